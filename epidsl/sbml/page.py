"""The lines of a converted model, each with the place in the SBML file that it comes from."""

import html
import re
import textwrap
from typing import Any

from epidsl.diagnostics.records import printable
from epidsl.model.files import Converted
from epidsl.model.network import Network
from epidsl.sbml.document import Document

_WIDTH = 118
_PARAGRAPH_END = re.compile(r"</(?:\w+:)?(?:p|div|h\d|li|tr|pre)>|<(?:\w+:)?br\s*/?>")


class Page:
    def __init__(self, document: Document) -> None:
        self._document = document
        self._lines: list[str] = []
        self._places: list[tuple[int, int]] = []

    def line(self, text: str, element: Any) -> None:
        span = self._document.place(element)
        self._lines.append(text)
        self._places.append((span.line, span.column))

    def gap(self) -> None:
        if self._lines and self._lines[-1]:
            self.line("", self._document.tree)

    def comment(self, text: str) -> None:
        for row in textwrap.wrap(one_line(text), _WIDTH, break_long_words=False, break_on_hyphens=False):
            self.line(f"# {row}", self._document.tree)

    def notes(self, element: Any) -> None:
        for paragraph in _PARAGRAPH_END.split(element.getNotesString()):
            self.comment(html.unescape(re.sub(r"<[^<>]*>", "", paragraph)))

    def statement(self, text: str, element: Any) -> None:
        """With the element's notes above it, and its name beside it where that says more than its id."""
        self.notes(element)
        name = one_line(element.getName())
        is_news = re.sub(r"[\W_]", "", name) not in ("", element.getId().replace("_", ""))
        self.line(f"{text}  # {name}" if is_news else text, element)

    def source(self) -> Converted:
        self.gap()
        original, warnings = self._document.source, self._document.found.in_order()
        return Converted(original.name, "\n".join(self._lines), original, tuple(self._places), warnings)


def one_line(text: str) -> str:
    return printable(" ".join(text.split()))


def with_settings(network: Network) -> str:
    """The text of a converted model, with the value of each `--set` in its declaration."""
    text, edits = network.spec.source.text, {}
    for name, assignments in network.constants.assignments.items():
        family = network.spec.families[name]
        if assignments and assignments[-1] is not family.assignment:
            end = family.assignment.span.end if family.assignment else family.span.end
            edits[family.span.end, end] = f" = {assignments[-1].value.span.text}"
    for (start, end), value in sorted(edits.items(), reverse=True):
        text = text[:start] + value + text[end:]
    return text
