"""Source texts, spans within them, and diagnostics."""

import unicodedata
from bisect import bisect_right
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

_EXCERPT_WIDTH = 160


@dataclass(frozen=True, eq=False)
class Source:
    """A model's text, with `\\n` line ends, under the name that messages give it."""

    name: str
    text: str = field(repr=False)

    @cached_property
    def lines(self) -> list[str]:
        return self.text.split("\n")

    @cached_property
    def _line_starts(self) -> list[int]:
        return [0, *(offset + 1 for offset, character in enumerate(self.text) if character == "\n")]

    def locate(self, offset: int) -> tuple[int, int]:
        """The line and column of a character, both counted from 1."""
        line = bisect_right(self._line_starts, offset)
        return line, offset - self._line_starts[line - 1] + 1


@dataclass(frozen=True, eq=False)
class Included(Source):
    """The text of a file that another includes at `via`. Its own tables and includes are in `folder`."""

    via: "Span"
    folder: Path


@dataclass(frozen=True)
class Span:
    source: Source
    start: int
    end: int

    @property
    def line(self) -> int:
        return self.source.locate(self.start)[0]

    @property
    def column(self) -> int:
        return self.source.locate(self.start)[1]

    @property
    def text(self) -> str:
        """What the span covers, on one line."""
        return " ".join(self.source.text[self.start : self.end].split())

    @property
    def line_text(self) -> str:
        """`line 3`, or in an included file `line 3 of seir.epi`."""
        return f"line {self.line}" + (f" of {self.source.name}" if isinstance(self.source, Included) else "")

    @property
    def route(self) -> list["Span"]:
        """The includes through which the span is reached, outermost first, and then the span itself."""
        return [*self.source.via.route, self] if isinstance(self.source, Included) else [self]

    @property
    def order(self) -> list[tuple[int, int]]:
        """Sorts spans as they stand once each included file is put in its place."""
        return [span.source.locate(span.start) for span in self.route]

    def holds(self, other: "Span") -> bool:
        return other.source is self.source and self.start <= other.start and other.end <= self.end

    def to(self, last: "Span") -> "Span":
        return Span(self.source, self.start, last.end)


@dataclass(frozen=True)
class Diagnostic:
    """An error, or a warning if the code starts with `W`. `epidsl explain` knows every code."""

    code: str
    message: str
    span: Span | None
    fix: str

    @property
    def severity(self) -> str:
        return "warning" if self.code.startswith("W") else "error"

    @property
    def file(self) -> str | None:
        return self.span.source.name if self.span else None

    @property
    def line(self) -> int | None:
        return self.span.line if self.span else None

    @property
    def column(self) -> int | None:
        return self.span.column if self.span else None

    def __str__(self) -> str:
        location = f"{self.file}:{self.line}:{self.column}" if self.span else "epidsl"
        rows = [f"{location}: {self.severity}[{self.code}]: {self.message}"]
        if self.span:
            rows += _excerpt(self.span)
            rows += [f"      = included from {via.source.name}:{via.line}" for via in self.span.route[-2::-1]]
        rows += [f"      = {advice}" for advice in self.fix.split("\n")]
        return "\n".join(printable(row) for row in rows)


def printable(text: str) -> str:
    """The text with a mark in place of each control character, so that it cannot steer a terminal."""
    return "".join(
        character if character.isprintable() else " " if character.isspace() else "\ufffd" for character in text
    )


def _excerpt(span: Span) -> list[str]:
    line = span.source.lines[span.line - 1]
    start = span.column - 1
    skipped = max(0, start - _EXCERPT_WIDTH // 2) if len(line) > _EXCERPT_WIDTH else 0
    line, start = line[skipped : skipped + _EXCERPT_WIDTH], start - skipped
    carets = "^" * max(1, _width(line[start : start + span.end - span.start]))
    return [f"{span.line:>5} | {line}".rstrip(), f"      | {' ' * _width(line[:start])}{carets}"]


def _width(text: str) -> int:
    return sum(
        0 if unicodedata.combining(character) else 2 if unicodedata.east_asian_width(character) in "WF" else 1
        for character in text
    )
