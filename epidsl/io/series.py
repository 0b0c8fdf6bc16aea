"""A data file: a column of times or dates, and a column for each thing observed."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from epidsl.diagnostics.errors import FileError, UsageError
from epidsl.io.cells import Cell, NumberReader, Row, Rows, is_number, plain_dashes, shortlist, squeeze, tidy
from epidsl.io.series_dates import elapsed, is_unit, read_dates, readings, singular
from epidsl.io.sheets import Sheet
from epidsl.io.tables import blaming_the_encoding, read_table
from epidsl.io.text import clean_text

_MISSING = re.compile(r"|[-—.?]+|#?n/?a|n\.a\.|<na>|nan|nat|null|\\n|none|missing", re.IGNORECASE)
_TIME = re.compile(r"(t|time)( ?[(\[]?(?P<unit>[a-z]{3,})[)\]]?)?")
_DATE = re.compile("date|datum|fecha|дата")
_TOTAL = re.compile(r"(grand )?(totals?|sum)\b.*", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Series:
    """`values` is (columns, times), with NaN where one is missing. The times rise; `rows` are those of the file."""

    name: str
    times: np.ndarray
    rows: tuple[int, ...]
    columns: tuple[str, ...]
    values: np.ndarray


@blaming_the_encoding()
def read_series(data: object, columns: Sequence[str], start: object, unit: str | None) -> Series:
    """`data` is a path, a data frame or a dict of columns. `start` is the date of time 0, if the times are dates."""
    origin = None if start is None else _start_date(start)
    sheet = read_table(Path(data)).sheet if isinstance(data, str | os.PathLike) else _sheet_of(data)
    header, body = _split(sheet, columns)
    places = [_place(header, column, columns, sheet.name) for column in columns]
    clock = _time_column(header, body, places, origin is not None, unit, sheet.name)
    body = _observations(body, clock, places, sheet.name)
    stamps = [row[clock] for row in body]
    numbers = NumberReader.for_cells(sheet.name, (row[n] for row in body for n in (clock, *places)), sheet.separator)
    times = list(map(numbers.read, stamps)) if origin is None else _dates(stamps, origin, unit or "day", sheet.name)
    order = np.argsort(times, kind="stable").tolist()
    for earlier, later in pairwise(order):
        if times[earlier] == times[later]:
            cell = stamps[later]
            cause = f"{sheet.name}, row {cell.row}: the time {cell.text} repeats row {stamps[earlier].row}"
            raise FileError(cause, "give each time one row")
    values = np.array([[math.nan if _is_missing(row[n]) else numbers.read(row[n]) for row in body] for n in places])
    if np.isnan(values).all():
        raise FileError(f"{sheet.name} has only missing values for {shortlist(columns)}", "fill some in")
    rows = tuple(stamps[n].row for n in order)
    return Series(sheet.name, np.array(times)[order], rows, tuple(columns), values[:, order])


def _start_date(start: object) -> datetime:
    meanings = set(readings(tidy(str(start))).values())
    if len(meanings) != 1:
        raise UsageError(f"start must be a date written as year-month-day, such as 2020-03-01; not {start!r}")
    return meanings.pop()


def _sheet_of(data: Any) -> Sheet:
    """Columns in memory meet the same rules as a file, in which the header is row 1."""
    if hasattr(data, "reset_index") and hasattr(data, "columns"):
        is_plain = data.index.name is None and data.index.dtype.kind == "i"
        data = data if is_plain or data.index.name in data.columns else data.reset_index()
    elif not isinstance(data, Mapping):
        raise UsageError(f"data must be a path, a data frame or a dict of columns, not {type(data).__name__}")
    if not len(data) or any(np.ndim(values) != 1 for _, values in data.items()):
        raise UsageError("each column of data must be a list of values")
    columns = [[name, *values] for name, values in data.items()]
    if len(set(map(len, columns))) > 1:
        raise UsageError("the columns of data must have the same length")
    rows = tuple(
        tuple(Cell(tidy(clean_text(str(value))), row, column) for column, value in enumerate(values, 1))
        for row, values in enumerate(zip(*columns, strict=True), 1)
    )
    return Sheet("the data", ",", rows, None, (), False)


def _is_missing(cell: Cell) -> bool:
    return bool(_MISSING.fullmatch(plain_dashes(cell.text)))


def _split(sheet: Sheet, columns: Sequence[str]) -> tuple[Row, Rows]:
    """The header is the last of the rows that name most of the columns before any number; NumPy makes it a comment."""
    wanted = set(map(squeeze, columns))
    candidates = [(sheet.comment, 0)] if len(sheet.comment) == len(sheet.rows[0]) else []
    is_named = any(_named(row, wanted) for row, _ in candidates)
    for number, row in enumerate(sheet.rows, 1):
        candidates.append((row, number))
        is_named = is_named or bool(_named(row, wanted))
        if is_named and any(is_number(cell.text) for cell in row):
            break
    header, number = max(reversed(candidates), key=lambda it: _named(it[0], wanted))
    return (header, sheet.rows[number:]) if _named(header, wanted) else (sheet.rows[0], sheet.rows[1:])


def _named(row: Row, wanted: set[str]) -> int:
    return len(wanted & {squeeze(cell.text) for cell in row})


def _place(header: Row, column: str, columns: Sequence[str], file: str) -> int:
    places = [n for n, cell in enumerate(header) if cell.text == column] or [
        n for n, cell in enumerate(header) if _loosely(cell.text) == _loosely(column) and cell.text not in columns
    ]
    if not places:
        cause = f"{file} has no column '{column}'; row {header[0].row} has {shortlist([it.text for it in header], 12)}"
        raise FileError(cause, "head each column with the name of its 'data' line")
    if len(places) > 1:
        raise FileError(f"{file}, row {header[0].row}: {len(places)} columns are called '{column}'", "keep one")
    return places[0]


def _loosely(name: str) -> str:
    return squeeze(name).replace('"', "")


def _time_column(header: Row, body: Rows, taken: Sequence[int], dated: bool, unit: str | None, file: str) -> int:
    free = [n for n in range(len(header)) if n not in taken and any(row[n].text for row in body)]
    if not free:
        raise FileError(f"{file} has no times", "add a column 'time' or 'date', and a row for each observation")
    dates = [n for n in free if 2 * sum(bool(readings(row[n].text)) for row in body[:20]) >= len(body[:20])]
    names = {n: header[n].text.casefold().replace("_", " ") for n in free}
    dates = dates or [n for n in free if dated and _DATE.search(names[n])]
    numeric = [n for n in free if n not in dates]
    if dated:
        found = [n for n in dates if names[n] in ("date", "time", "t")] or dates
        if not found:
            raise FileError(f"{file} has no column of dates, but a start date is given", "leave out --start")
    else:
        found = (
            [n for n in numeric if (it := _TIME.fullmatch(names[n])) and is_unit(it["unit"] or "day")]
            or [n for n in numeric if singular(names[n]) == singular(unit or "")]
            or [n for n in numeric if is_unit(names[n]) and len(names[n]) > 1]
        )
        if dates and not found:
            cell = body[0][dates[0]]
            cause = f"{file}, row {cell.row}: '{cell.text}' is a date, and it is not known which date is time 0"
            raise FileError(cause, "give that date with --start, as in --start 2020-03-01")
        found = found or [n for n in numeric if names[n]] or numeric
    if len(found) > 1:
        cause = f"{file}: the time could be any of the columns {shortlist([header[n].text for n in found])}"
        raise FileError(cause, f"call the right one '{'date' if dated else 'time'}'")
    if not dated:
        _check_unit(names[found[0]], unit, file)
    return found[0]


def _check_unit(heading: str, unit: str | None, file: str) -> None:
    own = (named["unit"] if (named := _TIME.fullmatch(heading)) else heading) or ""
    if unit and is_unit(unit) and is_unit(own) and singular(own)[0:2] != singular(unit)[0:2] and len(unit) > 2:
        cause = f"{file}: the times are headed '{heading}', but the model's unit is '{unit}'"
        raise FileError(cause, "give the times in the model's unit, under the heading 'time'")


def _observations(body: Rows, clock: int, places: Sequence[int], file: str) -> Rows:
    """Leaves out remarks, and a total at the foot."""
    kept = []
    for row in body:
        stamp, is_empty = row[clock], not any(is_number(row[n].text) for n in places)
        is_time = is_number(stamp.text) or readings(stamp.text)
        is_remark = is_empty and not re.match(r"\d|#[A-Z]", stamp.text)
        if is_time or not (is_remark or any(_TOTAL.fullmatch(cell.text) for cell in row[: clock + 1])):
            if _is_missing(stamp):
                raise FileError(f"{file}, row {stamp.row}: the time is missing", "fill it in, or delete the row")
            kept.append(row)
    if not kept:
        raise FileError(f"{file} has no rows with a time", "write one row for each time below the header")
    return tuple(kept)


def _dates(stamps: Sequence[Cell], origin: datetime, unit: str, file: str) -> list[float]:
    if not is_unit(unit):
        cause = f"{file} has dates, but it is not known how long the model's unit '{unit}' is"
        raise FileError(cause, "write hour, day, week, month or year in the 'time' line, or give times as numbers")
    try:
        return [elapsed(origin, date, unit) for date in read_dates(stamps, origin.year, file)]
    except OverflowError:
        raise FileError(f"{file} has a date at the very end of the calendar", "delete any stand-in date") from None
