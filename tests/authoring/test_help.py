import re
import shlex

import pytest

from epidsl.cli import commands

COMMANDS = [command.__name__.rpartition(".")[2] for command in commands._COMMANDS]


@pytest.mark.parametrize("command", [[], *([name] for name in COMMANDS)], ids=["epidsl", *COMMANDS])
def test_help_ends_in_an_example_that_can_be_pasted(command, cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "60")
    outcome = cli(*command, "--help")
    example = re.search(r"\nexample: epidsl (.*)\n\Z", outcome.out)
    assert outcome.status == 0
    assert example
    arguments = shlex.split(example[1].partition(" > ")[0])
    assert arguments[: len(command)] == command
    assert commands._parser().parse_args(arguments).execute
