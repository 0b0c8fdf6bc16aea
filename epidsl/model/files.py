"""Finds and reads a model's file."""

from dataclasses import dataclass, field
from os import PathLike, fspath
from pathlib import Path

from epidsl import _bundled
from epidsl.diagnostics.collector import suggest
from epidsl.diagnostics.errors import FileError, ModelError
from epidsl.diagnostics.records import Diagnostic, Source
from epidsl.io.text import as_typed, read_text


@dataclass(frozen=True, eq=False)
class Converted(Source):
    """Text that was made from another file, into which messages then point.

    `positions` has the line and column in `original` of each line of the text; `warnings` are those of the conversion.
    """

    original: Source = field(repr=False)
    positions: tuple[tuple[int, int], ...] = field(repr=False)
    warnings: tuple[Diagnostic, ...]

    @property
    def lines(self) -> list[str]:
        return self.original.lines

    def locate(self, offset: int) -> tuple[int, int]:
        return self.positions[super().locate(offset)[0] - 1]


def open_model(name: str | PathLike[str]) -> tuple[Source, Path]:
    """The text of a file, or else of the bundled model with that name; and the folder of its tables."""
    given, bundled = fspath(name), _bundled.models()
    path = Path(given)
    try:
        absent = not path.exists()
    except (OSError, ValueError):
        absent = True
    if given in bundled and (absent or path.is_dir()):
        path, given = bundled[given], bundled[given].name
    elif absent:
        fix = suggest(path.stem, bundled, "check the path; 'epidsl models' lists the bundled models")
        if path.stem in bundled:
            fix = f"for the bundled model write '{path.stem}' alone"
        raise ModelError([Diagnostic("E0106", f"there is no file or bundled model '{as_typed(given)}'", None, fix)])
    try:
        return Source(as_typed(given), read_text(path)), path.parent
    except FileError as error:
        raise ModelError([Diagnostic("E0106", error.cause, None, error.fix)]) from None
