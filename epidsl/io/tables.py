"""The tables that a model reads: `labels(...)`, `table(...)`, `schedule(...)` and `interpolate(...)`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from epidsl.diagnostics.errors import FileError
from epidsl.io.arrays import read_array
from epidsl.io.axes import Axis
from epidsl.io.cells import (
    NumberReader,
    Rows,
    has_row_numbers,
    is_heading,
    is_number,
    is_text,
    without_first_column,
    without_notes,
)
from epidsl.io.contents import read_bytes
from epidsl.io.labels import read_labels
from epidsl.io.locations import locate
from epidsl.io.sheets import Sheet, split_sheet
from epidsl.io.text import MEND_UNREADABLE, UNREADABLE, as_typed, decoded
from epidsl.io.times.clock import TimeRange
from epidsl.io.times.headings import Heading
from epidsl.io.times.periods import meanings

_OTHER_WORKBOOKS = (".xlsb", ".xls", ".ods", ".numbers")
_ZIP, _ENCRYPTED_OR_XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


@contextmanager
def blaming_the_encoding() -> Iterator[None]:
    """Where a fault quotes text that could not be decoded, that is its cause."""
    try:
        yield
    except FileError as error:
        raise (FileError(error.cause, MEND_UNREADABLE) if UNREADABLE in error.cause else error) from None


@dataclass(frozen=True)
class Table:
    """The cells of a file. What they mean depends on which method the model calls for."""

    sheet: Sheet

    @blaming_the_encoding()
    def labels(self, index_names: Sequence[str] = ()) -> tuple[str, ...]:
        """The labels in the first column, in order of first appearance.

        With several columns, the first row is a header if its corner is empty, if it has text above a column of
        numbers, or if its corner names the column; where the evidence is mixed or absent, the file is refused.
        With one column, the first cell is a header if it names the column, or if it is a word and all the others
        are integers; otherwise it is a label. A cell names the column if it is one of `index_names`, the file's
        stem (singular or plural) or a usual header word, such as age, group, label, name, id, patch or region.
        """
        return read_labels(self.sheet, index_names)

    @blaming_the_encoding()
    def values(self, axes: Sequence[Sequence[int | str]], index_names: Sequence[str]) -> np.ndarray:
        """The array with one dimension for each of `axes`, from a grid, a list or a long table.

        Entries are matched by label where the file has labels, and by position where it has none. A file with two
        valid readings that differ is refused.
        """
        return read_array(self.sheet, [Axis(name, members) for name, members in zip(index_names, axes, strict=True)])

    @blaming_the_encoding()
    def pairs(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The strictly increasing times in one of two columns, and the values in the other."""
        *_, rows = self._time_rows()
        for time, _ in rows:
            if not is_number(time.text) and meanings(time.text, Heading.of(""), None):
                cause = f"{self.sheet.name}, {time.place}: '{time.text}' is a date, but the model's times are numbers"
                raise FileError(cause, "write the time since the model's time 0, in its unit")
        numbers = NumberReader.for_cells(self.sheet.name, (cell for row in rows for cell in row), self.sheet.separator)
        times, values = zip(*((numbers.read(time), numbers.read(value)) for time, value in rows), strict=True)
        for n in range(1, len(times)):
            if times[n] <= times[n - 1]:
                cell, previous = rows[n][0], rows[n - 1][0]
                raise FileError(
                    f"{self.sheet.name}, row {cell.row}: the time {cell.text} is not after {previous.text}",
                    "sort the rows by time, with each time once",
                )
        return times, values

    def doubt_of_times(self, timeline: TimeRange) -> FileError | None:
        """Why the times of `pairs` may not be the model's."""
        name, (heading, other, rows), times = self.sheet.name, self._time_rows(), self.pairs()[0]
        fix = "write the time since the model's time 0, in its unit, under the heading 'time'"
        if heading.differs_from(timeline.unit):
            cause = f"the times are headed '{heading.text}', but the model's unit is '{timeline.unit}'"
        elif timeline.lies_apart_from(times[0], times[-1]) and len(times) > 1:
            cause = f"the times run from {times[0]:.12g} to {times[-1]:.12g}, far outside the model's {timeline}"
        elif (
            not heading.is_about_time and other.is_about_time and other.counts == Heading.of(timeline.unit or "").counts
        ):
            cause = f"the times are taken from the first column, though the second is headed '{other.text}'"
        elif not heading.is_time and all(meanings(time.text, heading, None) for time, _ in rows):
            cause = f"'{rows[0][0].text}' looks like a date or a week, but is read as a number"
        else:
            return None
        return FileError(f"{name}: {cause}", fix)

    def _time_rows(self) -> tuple[Heading, Heading, Rows]:
        """The headings of the times and of the values, and the rows with the time first."""
        name, rows = self.sheet.name, without_notes(self.sheet.rows)
        if len(rows[0]) == 3 and has_row_numbers(rows):
            rows = without_first_column(rows)
        if len(rows[0]) != 2:
            cause = f"{name} needs 2 columns, times and values, but has {len(rows[0])}"
            raise FileError(cause, "write one time and one value a row, such as 90,0.45")
        left, right = (Heading.of(cell.text) for cell in rows[0])
        if not ((is_heading(left.text) or not left.text) and is_text(right.text)):
            return Heading.of(""), Heading.of(""), rows
        if len(rows) == 1:
            raise FileError(f"{name} has a header but no times", "write one time and one value a row below it")
        if left.is_about_time or not (right.is_time or right.text.casefold() in ("t", "day")):
            return left, right, rows[1:]
        if right.is_time:
            return right, left, tuple(row[::-1] for row in rows[1:])
        cause = f"{name}, row {rows[0][0].row}: the header '{left.text}, {right.text}' has the time second"
        raise FileError(cause, "put the times in the first column")


def read_table(path: Path) -> Table:
    """The table in an Excel workbook, or in text whose cells are separated by commas, semicolons, tabs, bars or spaces.

    `book.xlsx#Name` is one sheet of a workbook.
    """
    file, sheet = locate(path)
    name, suffix = as_typed(str(path)), file.suffix.lower()
    data = read_bytes(file)
    if suffix in _OTHER_WORKBOOKS:
        raise FileError(f"{name} is a workbook of the kind {suffix}, which is not read", "save it as .xlsx or CSV")
    if data.startswith(_ENCRYPTED_OR_XLS):
        raise FileError(f"{name} has a password, or is an old .xls workbook", "save it as a plain .xlsx or as CSV")
    if suffix in (".xlsx", ".xlsm") or data.startswith(_ZIP):
        from epidsl.io.workbooks.cells import read_workbook

        return Table(read_workbook(data, name, sheet))
    return Table(split_sheet(decoded(data, name), name))
