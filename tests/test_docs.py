"""The manual's examples work. The blocks of a page run in order, in one folder.

An `epi` block is a whole model; if its first line is a comment such as `# sir.epi`, it is saved under that name.
A `csv` block is saved under the name after `csv`. In a `sh` block each line that starts with `epidsl` is run.
"""

import re
import shlex
from pathlib import Path

import pytest

import epidsl

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    return re.findall(r"^```(epi|csv|python|sh)\b *(\S*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_examples_run(page, cli, here):
    scope = {}
    for language, name, text in blocks(page):
        if language == "csv":
            Path(name).write_text(text, encoding="utf-8")
        elif language == "python":
            exec(text, scope)
        elif language == "epi":
            assert epidsl.parse(text).warnings == ()
            if named := re.match(r"# (\S+\.epi)\n", text):
                Path(named[1]).write_text(text, encoding="utf-8")
        else:
            for line in re.findall(r"^epidsl (.*)", text.replace("\\\n", " "), re.M):
                command, _, file = line.partition(" > ")
                outcome = cli(*shlex.split(command, comments=True))
                assert outcome.status == 0, outcome.err
                if file:
                    Path(file.split()[0]).write_text(outcome.out, encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
