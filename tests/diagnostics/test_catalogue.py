"""Every code has an entry, a wrong model with its expected messages, and examples that do what they say.

After a change to a message, write the expected files anew with `EPIDSL_UPDATE_EXPECTED=1 pytest tests/diagnostics`.
"""

import os
import re
import shlex
import shutil
from pathlib import Path

import pytest

from epidsl.diagnostics.catalogue import entries, manual_page

ROOT = Path(__file__).parents[2]
ERRORS = ROOT / "tests" / "errors"
ENTRIES = entries()
# For the codes whose examples in the catalogue are command lines.
COMMANDS = {
    "E0106": "check",
    "E0803": "run --runs 1000000",
    "W0805": "run --until 1 --until 2",
    "E1202": "sweep --vary gamma=0..1:99999999",
    "E0810": "run --cluster http://localhost:8787/status",
}


def expect(path, text):
    if os.environ.get("EPIDSL_UPDATE_EXPECTED"):
        path.write_text(text, encoding="utf-8")
    assert text == path.read_text(encoding="utf-8")


def call(cli, command, model):
    name, *flags = shlex.split(command)
    if name == "show":
        return cli(name, *flags, model)
    return cli(name, model, *flags, *(["--seed", "1"] if name == "run" else []))


def codes_in(messages):
    return set(re.findall(r"(?:error|warning)\[(\w+)\]", messages))


def test_the_catalogue_has_exactly_the_codes_that_the_source_uses():
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "epidsl").rglob("*.py"))
    assert set(re.findall(r'"([EW]\d{4})"', source)) == set(ENTRIES)
    assert {path.stem for path in ERRORS.glob("*.epi")} == set(ENTRIES)


def test_the_manual_is_up_to_date():
    expect(ROOT / "docs" / "errors.md", manual_page())


@pytest.mark.parametrize("code", ENTRIES)
def test_a_wrong_model_gets_its_expected_messages(code, cli, monkeypatch):
    monkeypatch.chdir(ERRORS)
    outcome = call(cli, ENTRIES[code].command or COMMANDS[code], f"{code}.epi")
    assert code in codes_in(outcome.err)
    assert outcome.status == (1 if code.startswith("E") else 0)
    # What a run reports depends on its random stream, the machine's rounding or its memory.
    exact = ENTRIES[code].command == "check"
    messages = re.sub(r"epidsl: compiling.*\n", "", outcome.err)
    messages = messages if exact else re.sub(r"(?<= )-?\d[\d.,e+-]*(?<![.,])(?! \|)", "#", messages)
    expect(ERRORS / f"{code}.txt", messages.strip() + "\n")


@pytest.mark.parametrize("entry", ENTRIES.values(), ids=ENTRIES)
def test_the_wrong_example_has_the_code_and_the_right_one_has_none(entry, cli, here):
    for table in ERRORS.glob("*.csv"):
        shutil.copy(table, here)

    def outcome(example):
        if not entry.command:
            return cli(*shlex.split(example)[1:])
        Path("example.epi").write_text(example, encoding="utf-8")
        return call(cli, entry.command, "example.epi")

    assert entry.code in codes_in(outcome(entry.wrong).err)
    right = outcome(entry.right)
    assert (right.status, codes_in(right.err)) == (0, set())


def test_explain_prints_the_cause_and_both_examples(cli):
    outcome = cli("explain", "e0401")
    assert "mass action" in outcome.out
    assert "S -> I @ beta * S * I / 1000" in outcome.out
    assert "S => I @ beta * S * I / 1000" in outcome.out
    assert cli("explain", "E9999").status == 2
    assert cli("explain").out.count("\n") == len(ENTRIES)
