"""The tables that a model reads: `labels(...)`, `table(...)`, `schedule(...)` and `interpolate(...)`."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise, starmap
from pathlib import Path, PurePath

import numpy as np

from epidsl.diagnostics.errors import FileError
from epidsl.io.cells import (
    MEND_DATE,
    Cell,
    NumberReader,
    Row,
    Rows,
    as_integer,
    has_row_numbers,
    is_header_word,
    is_heading,
    is_number,
    is_text,
    shortlist,
    squeeze,
    tidy,
    without_first_column,
    without_notes,
)
from epidsl.io.label_columns import label_columns
from epidsl.io.large_tables import Grid, LongTable, read_large
from epidsl.io.layouts import ArrayLayout, Key, LabelAxis, fill, read_array
from epidsl.io.sheets import Sheet, several_sheets, split_sheet
from epidsl.io.text import MEND_UNREADABLE, UNREADABLE, as_typed, decoded, locate, read_bytes
from epidsl.io.times.calendars import Calendar
from epidsl.io.times.clock import TimeRange
from epidsl.io.times.dates import read_dates
from epidsl.io.times.headings import ColumnHeading
from epidsl.io.times.periods import meanings

_OTHER_WORKBOOKS = (".xlsb", ".xls", ".ods", ".numbers")
_ZIP, _ENCRYPTED_OR_XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# A header is looked for in this many rows.
_MOST_ABOVE = 3
_ADD_HEADER = "head the column of labels with the word 'label'"


@contextmanager
def blaming_the_encoding() -> Iterator[None]:
    """Replaces the fix of an error that quotes text which could not be decoded, since that is its real cause."""
    try:
        yield
    except FileError as error:
        raise (FileError(error.cause, MEND_UNREADABLE) if UNREADABLE in error.cause else error) from None


@dataclass(frozen=True)
class TableFile:
    """The cells of a file. What they mean depends on which method the model calls for.

    `column` is the heading of the one to read among several, and `default` the value of members that have no entry.
    """

    # A large file is split into cells only if `large` has no answer. Until then this has its bytes and its name.
    content: Sheet | tuple[bytes, str]
    large: Grid | LongTable | None = field(default=None, compare=False)
    column: str | None = None
    default: float | None = None

    @cached_property
    def sheet(self) -> Sheet:
        return self.content if isinstance(self.content, Sheet) else _split(*self.content)

    @blaming_the_encoding()
    def labels(self, index_names: Sequence[str] = ()) -> tuple[str, ...]:
        """The labels in the first column, in order of first appearance.

        With several columns, the first row is a header if its corner is empty, if it has text above a column of
        numbers, or if its corner names the column; where the evidence is mixed or absent, the file is refused.
        With one column, the first cell is a header if it names the column, or if it is a word and all the others
        are integers; otherwise it is a label. A cell names the column if it is one of `index_names`, the file's
        stem (singular or plural) or a usual header word, such as age, group, label, name, id, patch or region.
        """
        if self.column is None:
            return (self.large and self.large.labels(index_names)) or read_labels(self.sheet, index_names)
        header, body, column = self._headed(self.column)
        narrow = ((header[column]._replace(text="label"),), *((row[column],) for row in body))
        return read_labels(replace(self.sheet, rows=narrow), index_names)

    @blaming_the_encoding()
    def values(self, axes: Sequence[Sequence[int | str]], index_names: Sequence[str]) -> np.ndarray:
        """The array with one dimension for each of `axes`, from a grid, a list or a long table.

        Entries are matched by label where the file has labels, and by position where it has none. A file with two
        valid readings that differ is refused.
        """
        indices = list(starmap(LabelAxis, zip(index_names, axes, strict=True)))
        if self.column is not None:
            return self._by_column(indices, *self._headed(self.column))
        if self.large and (array := self.large.values(indices, self.default)) is not None:
            return array
        try:
            return read_array(self.sheet, indices, self.default)
        except FileError:
            header, body = self.sheet.rows[0], self.sheet.rows[1:]
            labelled = label_columns(header, body, indices, (), self.sheet.name).values()
            others = [n for n, cell in enumerate(header) if n not in labelled and is_heading(cell.text)]
            numeric = [n for n in others if any(is_number(row[n].text) for row in body)]
            is_grid = any(axis.matches(header[n].text) for axis in indices for n in others)
            is_usual = len(header) == len(indices) + 1 and numeric == [len(indices)]
            if is_grid or is_usual or not numeric or not 0 < len(labelled) == len(indices):
                raise
        if len(numeric) > 1:
            cause = f"{self.sheet.name} has several columns of numbers: {shortlist([header[n].text for n in numeric])}"
            raise FileError(cause, f'choose one, as in table(…, column="{header[numeric[0]].text}")')
        return self._by_column(indices, header, body, numeric[0])

    def _headed(self, heading: str) -> tuple[Row, Rows, int]:
        """The header that has this heading, the rows below it, and the heading's position."""
        sheet = self.sheet
        comment = [(sheet.comment, 0)] if len(sheet.comment) == len(sheet.rows[0]) else []
        for header, first in [*((row, n) for n, row in enumerate(sheet.rows[:_MOST_ABOVE], 1)), *comment]:
            found = [n for n, cell in enumerate(header) if squeeze(cell.text) == squeeze(tidy(heading))]
            found = [n for n in found if header[n].text == heading] or found
            if len(found) > 1:
                raise FileError(f"{sheet.name}: {len(found)} columns are called '{heading}'", "keep one")
            if found and sheet.rows[first:]:
                return header, sheet.rows[first:], found[0]
        headings = shortlist([cell.text for cell in sheet.rows[0]], 12)
        raise FileError(f"{sheet.name} has no values under '{heading}'; it has {headings}", "name one of its headings")

    def _by_column(self, axes: Sequence[LabelAxis], header: Row, body: Rows, column: int) -> np.ndarray:
        labelled = label_columns(header, body, axes, [column], self.sheet.name)
        keys: list[Sequence[Key]] = []
        for axis in axes:
            if axis.name in labelled:
                keys.append([row[labelled[axis.name]] for row in body])
            elif len(axes) == 1 and len(axis) == len(body) and len(header) == 1:
                keys.append(range(len(axis)))
            else:
                cause = f"{self.sheet.name} has no column with the labels of {axis.name}: {shortlist(axis.members)}"
                raise FileError(cause, f"add one, headed '{axis.name}'")
        layout = ArrayLayout(f"the column '{header[column].text}'", [row[column] for row in body], keys)
        return fill(layout, axes, self.sheet, self.default)

    @blaming_the_encoding()
    def pairs(self, calendar: Calendar | None = None) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The strictly increasing times in one of two columns, and the values in the other."""
        *_, rows = self._time_rows()
        name, stamps = self.sheet.name, [time for time, _ in rows]
        dated = [
            time for time in stamps if not is_number(time.text) and meanings(time.text, ColumnHeading.of(""), None)
        ]
        if dated and not calendar:
            cause = f"{name}, {dated[0].location}: '{dated[0].text}' is a date, but the model's times are numbers"
            raise FileError(cause, "write the time since the model's time 0, or write dates in the model's 'time' line")
        numbers = NumberReader.for_cells(
            name, (cell for row in rows for cell in row[bool(dated) :]), self.sheet.separator
        )
        if dated and calendar:
            try:
                times = tuple(map(calendar.time_of, read_dates(stamps, calendar.origin.year, name)))
            except OverflowError:
                raise FileError(f"{name} has a date at the very end of the calendar", "delete that row") from None
            values = tuple(numbers.read(value) for _, value in rows)
        else:
            times, values = zip(*((numbers.read(time), numbers.read(value)) for time, value in rows), strict=True)
        for n in range(1, len(times)):
            if times[n] <= times[n - 1]:
                cell, previous = rows[n][0], rows[n - 1][0]
                raise FileError(
                    f"{self.sheet.name}, row {cell.row}: the time {cell.text} is not after {previous.text}",
                    "sort the rows by time, with each time once",
                )
        return times, values

    def doubt_of_times(self, timeline: TimeRange, calendar: Calendar | None = None) -> FileError | None:
        """Why the times of `pairs` may not be the model's."""
        name, (heading, other, rows), times = self.sheet.name, self._time_rows(), self.pairs(calendar)[0]
        fix = "write the time since the model's time 0, in its unit, under the heading 'time'"
        is_dated = not is_number(rows[0][0].text)
        if heading.differs_from(timeline.unit) and not is_dated:
            cause = f"the times are headed '{heading.text}', but the model's unit is '{timeline.unit}'"
        elif timeline.lies_apart_from(times[0], times[-1]) and len(times) > 1:
            cause = f"the times run from {times[0]:.12g} to {times[-1]:.12g}, far outside the model's {timeline}"
        elif is_dated:
            return None
        elif (
            not heading.is_about_time
            and other.is_about_time
            and other.counts == ColumnHeading.of(timeline.unit or "").counts
        ):
            cause = f"the times are taken from the first column, though the second is headed '{other.text}'"
        elif not heading.is_time and all(meanings(time.text, heading, None) for time, _ in rows):
            cause = f"'{rows[0][0].text}' looks like a date or a week, but is read as a number"
        else:
            return None
        return FileError(f"{name}: {cause}", fix)

    def _time_rows(self) -> tuple[ColumnHeading, ColumnHeading, Rows]:
        """The headings of the times and of the values, and the rows with the time first."""
        name, rows = self.sheet.name, without_notes(self.sheet.rows)
        if self.column is not None:
            header, body, column = self._headed(self.column)
            headings = {n: ColumnHeading.of(cell.text) for n, cell in enumerate(header) if n != column}
            times = [n for n in headings if headings[n].is_time] or [n for n in headings if headings[n].is_about_time]
            if len(times := times or list(headings)) != 1:
                raise FileError(f"{name}: it is not clear which column has the times", "head that column 'time'")
            rows = tuple((row[times[0]], row[column]) for row in body)
            return headings[times[0]], ColumnHeading.of(""), rows
        if len(rows[0]) == 3 and has_row_numbers(rows):
            rows = without_first_column(rows)
        if len(rows[0]) != 2:
            cause = f"{name} needs 2 columns, times and values, but has {len(rows[0])}"
            raise FileError(cause, "write one time and one value a row, such as 90,0.45")
        left, right = (ColumnHeading.of(cell.text) for cell in rows[0])
        if not ((is_heading(left.text) or not left.text) and is_text(right.text)):
            return ColumnHeading.of(""), ColumnHeading.of(""), rows
        if len(rows) == 1:
            raise FileError(f"{name} has a header but no times", "write one time and one value a row below it")
        if right.text.casefold() == "date" and not left.is_about_time:
            return right, left, tuple(row[::-1] for row in rows[1:])
        if left.is_about_time or not (right.is_time or right.text.casefold() in ("t", "day")):
            return left, right, rows[1:]
        if right.is_time:
            return right, left, tuple(row[::-1] for row in rows[1:])
        cause = f"{name}, row {rows[0][0].row}: the header '{left.text}, {right.text}' has the time second"
        raise FileError(cause, "put the times in the first column")


def read_table(path: Path) -> TableFile:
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
        from epidsl.io.workbooks import read_workbook

        return TableFile(read_workbook(data, name, sheet))
    return TableFile((data, name), large) if (large := read_large(data)) else TableFile(_split(data, name))


def _split(data: bytes, name: str) -> Sheet:
    return split_sheet(decoded(data, name), name)


def read_labels(sheet: Sheet, index_names: Sequence[str]) -> tuple[str, ...]:
    if len(sheet.titles) > 1:
        raise several_sheets(sheet.name, sheet.titles)
    rows = sheet.rows
    names = _column_names(sheet, index_names)
    if has_row_numbers(rows) and (_is_name(rows[0][1], names) or all(is_text(row[1].text) for row in rows[1:])):
        body = without_first_column(rows[1:])
    elif len(rows[0]) == 1:
        body = rows[_rows_above_list(sheet, names) :]
    else:
        _check_column(sheet, rows[1:], index_names)
        body = rows[1:] if _has_header(sheet, names) else rows
        _check_split(sheet, body, names)
    _check_rows(sheet, body)
    _check_letter_case(sheet, body)
    return tuple(dict.fromkeys(row[0].text for row in body))


def _column_names(sheet: Sheet, index_names: Sequence[str]) -> set[str]:
    stem = squeeze(PurePath(sheet.name).stem)
    singulars = {stem.removesuffix("s"), stem.removesuffix("es"), stem.replace("ies", "y")}
    plurals = {stem + "s", stem + "es", stem.removesuffix("y") + "ies"}
    return {*index_names, *(squeeze(name) for name in index_names if len(name) > 1), stem, *singulars, *plurals}


def _is_name(cell: Cell, names: set[str]) -> bool:
    # Letter case counts for one letter: `A` is a likely label of an index `a`.
    return is_header_word(cell.text) or (squeeze(cell.text) if len(cell.text) > 1 else cell.text) in names


def _heads_integers(rows: Rows) -> bool:
    return len(rows) > 1 and is_heading(rows[0][0].text) and all(as_integer(r[0].text) is not None for r in rows[1:])


def _rows_above_list(sheet: Sheet, names: set[str]) -> int:
    first, *rest = (row[0] for row in sheet.rows)
    if " " in first.text and rest and (_is_name(rest[0], names) or _heads_integers(sheet.rows[1:])):
        return 2
    if _is_name(first, names) or _heads_integers(sheet.rows):
        return 1
    gaps = [below.row - above.row > 1 for above, below in pairwise([first, *rest])]
    if " " in first.text and len(gaps) > 1 and gaps[0] and not any(gaps[1:]):
        raise _unclear(sheet, first, "a title")
    return 0


def _has_header(sheet: Sheet, names: set[str]) -> bool:
    (corner, *top), *body = sheet.rows
    side = [row[0].text for row in body]
    if not corner.text:
        return True
    if any(_heads_numbers(cell, [row[n] for row in body]) for n, cell in enumerate(top, 1)):
        is_square_of_numbers = len(body) == len(top) + 1 and all(map(is_number, side))
        # `child,2000*` is more likely a first row with a faulty number.
        is_like_values = not any(is_heading(cell.text) or cell.text in side for cell in top) and (
            len(top) == 1 or any(is_number(cell.text) for cell in top)
        )
        if (is_square_of_numbers or is_like_values) and not _is_name(corner, names):
            raise _unclear(sheet, corner, "a header")
        return True
    if corner.text in side:
        return False
    is_square_grid = len(top) > 1 and sorted(cell.text for cell in top) == sorted(side)
    if (_is_name(corner, names) and len(corner.text) > 1) or (_heads_integers(sheet.rows) and is_square_grid):
        return True
    has_numbers = any(is_number(cell.text) for cell in top)
    if _is_name(corner, names) and (not has_numbers or _heads_integers(sheet.rows)):
        return True
    if not has_numbers or is_square_grid or _is_name(corner, names) or _heads_integers(sheet.rows):
        raise _unclear(sheet, corner, "a header")
    return False


def _heads_numbers(heading: Cell, column: Sequence[Cell]) -> bool:
    return is_text(heading.text) and 2 * sum(is_number(cell.text) for cell in column) >= max(len(column), 1)


def _check_split(sheet: Sheet, body: Rows, names: set[str]) -> None:
    """Refuse a list of labels that may have been taken for a title and columns."""
    headerless = len(body) == len(sheet.rows)
    title = sheet.title
    if headerless and title and title.row + 1 == body[0][0].row and not _is_name(title, names):
        raise _unclear(sheet, title, "a title")
    if sheet.separator != " " or sheet.first_column_is_quoted or not all(row[-1].text.isdigit() for row in body):
        return
    has_words = any(is_text(cell.text) for row in body for cell in row)
    has_heading = not headerless and not is_number(sheet.rows[0][-1].text)
    repeats = len(sheet.rows[0]) == 2 and len({row[0].text for row in body}) < len(body)
    if has_words and (repeats or not has_heading):
        line = " ".join(cell.text for cell in body[0])
        raise FileError(
            f"{sheet.name}, row {body[0][0].row}: the label could be '{body[0][0].text}' or '{line}'",
            "put the labels in double quotes",
        )


def _check_column(sheet: Sheet, body: Rows, index_names: Sequence[str]) -> None:
    """Refuse a first column of values when the header puts the index over text in another."""
    corner, *top = sheet.rows[0]
    if corner.text in index_names or not all(is_number(row[0].text) for row in body):
        return
    for n, cell in enumerate(top, 1):
        if cell.text in index_names and any(is_text(row[n].text) for row in body):
            cause = f"{sheet.name}, {cell.location}: the column '{cell.text}' is not the first, which holds numbers"
            raise FileError(cause, "move the column of labels to the front")


def _check_letter_case(sheet: Sheet, body: Rows) -> None:
    """Refuses labels that differ only in case, unless all labels fill equally many rows, as in a long table."""
    if len(set(Counter(row[0].text for row in body).values())) == 1:
        return
    spellings: dict[str, str] = {}
    for cell, *_ in body:
        other = spellings.setdefault(cell.text.casefold(), cell.text)
        if other != cell.text:
            cause = f"{sheet.name}, {cell.location}: '{cell.text}' and '{other}' could be one label or two"
            raise FileError(cause, "spell each label one way")


def _check_rows(sheet: Sheet, body: Rows) -> None:
    if not body:
        raise FileError(f"{sheet.name} has a header but no labels", "write one label a row below it")
    for row in body:
        if not row[0].text:
            raise FileError(f"{sheet.name}, {row[0].location}: the label is missing", "write a label in every row")
        if UNREADABLE in row[0].text:
            raise FileError(
                f"{sheet.name}, {row[0].location}: the label '{row[0].text}' cannot be read", MEND_UNREADABLE
            )
        if "date" in (row[0].kind, body[0][0].kind) and "text" in (row[0].kind, body[0][0].kind):
            cell = row[0] if row[0].kind == "date" else body[0][0]
            raise FileError(f"{sheet.name}, {cell.location}: the label is the date {cell.text}", MEND_DATE)
    if _is_footer(body[-1], body[0]):
        last = body[-1][0]
        raise FileError(
            f"{sheet.name}, {last.location}: '{last.text}' could be a label or a footer",
            "delete the row, or give it values and a group's name",
        )


def _is_footer(row: Row, first: Row) -> bool:
    lacks_values = any(is_number(cell.text) for cell in first[1:]) and not any(cell.text for cell in row[1:])
    return lacks_values or squeeze(row[0].text) in ("total", "totals", "grandtotal")


def _unclear(sheet: Sheet, cell: Cell, alternative: str) -> FileError:
    return FileError(f"{sheet.name}, {cell.location}: '{cell.text}' could be a label or {alternative}", _ADD_HEADER)
