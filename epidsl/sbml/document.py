"""An SBML file as libsbml holds it, and messages that point into it."""

import re
from dataclasses import dataclass, field
from typing import Any

from epidsl.diagnostics.collector import Collector, Fault
from epidsl.diagnostics.records import Source, Span
from epidsl.io.extras import require

libsbml = require("SBML", "libsbml")

# Where a file that epidsl wrote keeps the span of its runs, which SBML has no place for.
OWN_NAMESPACE = "urn:epidsl:sbml:1"
SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800, "year": 31557600}


@dataclass
class SbmlDocument:
    """`own` has the attributes of epidsl's annotation. `tree` must outlive the objects that come from it."""

    source: Source
    found: Collector
    tree: Any = None
    own: dict[str, str] = field(default_factory=dict)
    _starts: list[int] = field(default_factory=lambda: [0])

    def __post_init__(self) -> None:
        self._starts += [match.end() for match in re.finditer("\n", self.source.text)]

    def at(self, line: int, column: int = 0) -> Span:
        """The span of the tag at or before a line and column. Columns count from 0."""
        row = min(max(line, 1), len(self._starts)) - 1
        text = self.source.lines[row]
        start = text.rfind("<", 0, column + 1)
        start = len(text) - len(text.lstrip()) if start < 0 else start
        return Span(
            self.source, self._starts[row] + start, self._starts[row] + (text.find(">", start) + 1 or len(text))
        )

    def place(self, element: Any) -> Span:
        return self.at(element.getLine(), element.getColumn())

    def invalid(self, element: Any, message: str) -> Fault:
        return invalid_at(self.place(element), message)

    def refusal(self, element: Any, what: str, fix: str) -> Fault:
        return refusal_at(self.place(element), what, fix)

    def warn(self, element: Any, message: str, fix: str) -> None:
        self.found.report("W1104", self.place(element), message, fix)


def invalid_at(span: Span, message: str) -> Fault:
    return Fault("E1102", span, f"this is not valid SBML: {message}", "mend it in the program that wrote the file")


def refusal_at(span: Span, what: str, fix: str) -> Fault:
    return Fault("E1103", span, f"epidsl cannot honour {what}", fix)
