"""Reads what each code means from `codes/`, for `epidsl explain` and for the manual."""

import textwrap
import tomllib
from dataclasses import dataclass
from difflib import ndiff
from pathlib import Path

_PAGE_HEAD = """\
# Errors and warnings

<!-- Written by `epidsl explain --markdown` from epidsl/diagnostics/codes/. -->

`epidsl explain CODE` prints any entry of this page. A code that starts with `W` is a warning, and the model still runs.
Codes from E0801 up come from a run, not from `check`.
"""


@dataclass(frozen=True)
class CodeEntry:
    """`wrong` is a model for which `command` gives the code. With no command, the examples are command lines."""

    code: str
    title: str
    cause: str
    wrong: str
    right: str
    command: str = "check"

    def __str__(self) -> str:
        wrong, right = (textwrap.indent(example.strip(), "    ") for example in (self.wrong, self.right))
        return f"{self.code}: {self.title}\n\n{textwrap.fill(self.cause, 80)}\n\nWrong:\n\n{wrong}\n\nRight:\n\n{right}"

    def markdown(self) -> str:
        """Shows the right example as a diff against the wrong one."""
        lines = ndiff(self.wrong.strip().splitlines(), self.right.strip().splitlines())
        change = "\n".join(line.rstrip() for line in lines if not line.startswith("?"))
        return f"## {self.code}: {self.title}\n\n{textwrap.fill(self.cause, 120)}\n\n```diff\n{change}\n```\n"


def entries() -> dict[str, CodeEntry]:
    tables = (tomllib.loads(path.read_text(encoding="utf-8")) for path in Path(__file__).parent.glob("codes/*.toml"))
    found = [CodeEntry(code, **fields) for table in tables for code, fields in table.items()]
    return {entry.code: entry for entry in sorted(found, key=lambda entry: (entry.code[1:], entry.code))}


def manual_page() -> str:
    return "\n".join([_PAGE_HEAD, *(entry.markdown() for entry in entries().values())])
