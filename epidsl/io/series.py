"""Reads a data file, which has a column of times or dates and a column for each quantity observed."""

import math
import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import chain, pairwise
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from epidsl.diagnostics.errors import FileError, UsageError
from epidsl.io.cells import Cell, NumberReader, Row, Rows, is_number, plain_dashes, shortlist, squeeze, tidy
from epidsl.io.label_columns import label_columns
from epidsl.io.layouts import LabelAxis
from epidsl.io.sheets import Sheet
from epidsl.io.tables import blaming_the_encoding, read_table
from epidsl.io.text import clean_text
from epidsl.io.times import periods
from epidsl.io.times.clock import HEAD_IT_TIME, Column, TimeColumns, TimeRange
from epidsl.io.times.dates import is_unit, read_dates
from epidsl.io.times.headings import ColumnHeading

_MISSING = re.compile(r"|[-—.?]+|#?n/?a|n\.a\.|<na>|nan|nat|null|\\n|none|missing", re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?(totals?|sum)\b.*", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Series:
    """`values` is (columns, times), with NaN where one is missing. The times rise; `rows` are those of the file.

    Where rows stand for weeks, months or the like, `periods` has the times at which each opens and then those at which
    each closes. `doubts` tell where the file could have been read in another way. In a long file each value
    has its own row, which `value_rows` has. `covariates` are columns that the model reads but does not predict.
    """

    name: str
    times: np.ndarray
    rows: tuple[int, ...]
    columns: tuple[str, ...]
    values: np.ndarray
    periods: np.ndarray | None = None
    doubts: tuple[FileError, ...] = ()
    value_rows: np.ndarray | None = None
    covariates: Mapping[str, np.ndarray] = field(default_factory=dict)
    # The date of time 0, where that is known.
    origin: datetime | None = None

    def row_of(self, column: int, time: int) -> int:
        return self.rows[time] if self.value_rows is None else int(self.value_rows[column, time])

    def head(self, count: int) -> "Series":
        """The first so many times."""
        periods, value_rows = (None if table is None else table[:, :count] for table in (self.periods, self.value_rows))
        covariates = {name: values[:count] for name, values in self.covariates.items()}
        kept = self.times[:count], self.rows[:count], self.columns, self.values[:, :count]
        return Series(self.name, *kept, periods, self.doubts, value_rows, covariates, self.origin)


@dataclass(frozen=True)
class FamilyColumn:
    """One member's values. A long file has them under `heading`, in the rows with these `labels`, by index."""

    heading: str
    labels: Mapping[LabelAxis, int]


@blaming_the_encoding()
def read_series(
    data: object,
    columns: Sequence[str],
    start: object,
    timeline: TimeRange,
    weeks: str | None = None,
    counts: Collection[str] = (),
    with_periods: bool = True,
    members: Mapping[str, FamilyColumn] | None = None,
    covariates: Sequence[str] = (),
) -> Series:
    """`data` is a path, a data frame or a dict of columns. `start` is the date of time 0, if the times are dates.

    `weeks` is a calendar, and `counts` are the columns of whole numbers. Only `incidence` needs the periods.
    `members` says how a long file has those of the columns and covariates that belong to families.
    """
    if weeks not in (None, *periods.CALENDARS):
        raise UsageError(f"weeks must be 'iso' or 'mmwr', not {weeks!r}")
    start = timeline.origin if start is None else start
    origins = None if start is None else _start_dates(start)
    if origins and timeline.origin and timeline.origin not in origins.values():
        raise UsageError(
            f"start is {start}, but the model's 'time' starts on {timeline.origin.date()}; leave start out"
        )
    sheet = read_table(Path(data)).sheet if isinstance(data, str | os.PathLike) else _sheet_of(data)
    names, members = list(dict.fromkeys([*columns, *covariates])), members or {}
    file, (header, body) = sheet.name, _split(sheet, [*names, *(member.heading for member in members.values())])
    stacked = {
        name: member
        for name, member in members.items()
        if not _positions(header, name, names) and _positions(header, member.heading, names)
    }
    positions = {
        name: _position(header, stacked[name].heading if name in stacked else name, names, file) for name in names
    }
    axes = list(dict.fromkeys(axis for name in columns if name in stacked for axis in stacked[name].labels))
    labelled = label_columns(header, body, axes, positions.values(), file)
    for name in (name for name in columns if name in stacked):
        for axis in (axis for axis in stacked[name].labels if axis.name not in labelled):
            cause = f"{file} has a column '{stacked[name].heading}', but none with the labels of {axis.name}"
            raise FileError(cause, f"add a column '{axis.name}', or give each member a column, such as '{name}'")
    taken = [*positions.values(), *labelled.values()]

    def read(rows: Rows, wanted: Sequence[str], may_repeat: bool) -> Series:
        own = {name: positions[name] for name in wanted}
        return _read(sheet, header, rows, own, taken, counts, origins, timeline, weeks, with_periods, may_repeat)

    if labelled:
        by_axis = {axis: labelled[axis.name] for axis in axes if axis.name in labelled}
        series = _read_long(read, body, names, stacked, by_axis, file)
    else:
        series = read(body, names, False)
    values = series.values[: len(columns)]
    if np.isnan(values).all():
        raise FileError(f"{file} has only missing values for {shortlist(columns)}", "fill some in")
    further = {name: series.values[names.index(name)] for name in covariates}
    origin = origins[weeks or "iso"] if origins else None
    return replace(series, columns=tuple(columns), values=values, covariates=further, origin=origin)


def _read_long(
    read: Callable[[Rows, Sequence[str], bool], Series],
    body: Rows,
    names: Sequence[str],
    stacked: Mapping[str, FamilyColumn],
    labelled: Mapping[LabelAxis, int],
    file: str,
) -> Series:
    """Reads the rows of each combination of labels as a file of their own, and joins those by their times."""
    wanted: dict[tuple[LabelAxis, ...], dict[tuple, list[str]]] = {}
    for name in names:
        labels = stacked[name].labels if name in stacked else {}
        axes = tuple(axis for axis in labelled if axis in labels)
        wanted.setdefault(axes, {}).setdefault(tuple(labels[axis] for axis in axes), []).append(name)
    parts, unknown = [], dict[str, None]()
    for axes, groups in wanted.items():
        rows: dict[tuple, list[Row]] = {}
        for row in body:
            cells = [(axis, row[labelled[axis]]) for axis in axes]
            key = tuple(axis.position(cell, file) if axis.matches(cell.text) else -1 for axis, cell in cells)
            rows.setdefault(key, []).append(row)
            unknown.update({cell.text: None for axis, cell in cells if cell.text and not axis.matches(cell.text)})
        for key, own in groups.items():
            if key not in rows:
                labels_text = ", ".join(f"{axis.name} = {axis.members[n]}" for axis, n in zip(axes, key, strict=True))
                raise FileError(f"{file} has no row for {labels_text}", "check its spelling, or add a row with NA")
            # A column without some index is written again for each of that index's labels.
            parts.append(read(tuple(rows[key]), own, len(axes) < len(labelled)))
    times = np.unique(np.concatenate([part.times for part in parts]))
    values, value_rows = np.full((len(names), len(times)), np.nan), np.zeros((len(names), len(times)), int)
    spans = np.zeros((2, len(times))) if all(part.periods is not None for part in parts) else None
    for part in parts:
        where = np.ix_(np.array([names.index(name) for name in part.columns]), times.searchsorted(part.times))
        values[where], value_rows[where] = part.values, part.rows
        if spans is not None:
            spans[:, where[1][0]] = part.periods
    doubts = list({doubt.cause: doubt for part in parts for doubt in part.doubts}.values())
    if unknown:
        cause = f"{file}: the rows for {shortlist(list(unknown))} are passed over, as the model has no such label"
        doubts.append(FileError(cause, "if they count, add the label to the index, or correct its spelling"))
    first_rows = tuple(np.where(value_rows > 0, value_rows, value_rows.max()).min(axis=0).tolist())
    return Series(file, times, first_rows, tuple(names), values, spans, tuple(doubts), value_rows)


def _read(
    sheet: Sheet,
    header: Row,
    body: Rows,
    wanted: Mapping[str, int],
    taken: Sequence[int],
    counts: Collection[str],
    origins: Mapping[str, datetime] | None,
    timeline: TimeRange,
    weeks: str | None,
    with_periods: bool,
    may_repeat: bool,
) -> Series:
    """Reads rows that have one time each. If they `may_repeat`, rows with the same time and values count as one."""
    file, columns, positions = sheet.name, list(wanted), list(wanted.values())
    time_columns = TimeColumns(header, body, taken, _rows_with_data(body, positions), weeks, file)
    origins = None if timeline.origin and not time_columns.go_by_dates() else origins
    clock, last_days = time_columns.dates() if origins else (time_columns.times(timeline), None)
    kept = _observations(body, clock, positions, file)
    stamps, cells = [clock.cells[n] for n in kept], [[body[n][position] for n in kept] for position in positions]
    whole = [cell for name, column in zip(columns, cells, strict=True) if name in counts for cell in column]
    numbers = NumberReader.for_cells(file, chain(stamps, *cells), sheet.separator, whole)
    if origins:
        beside = [(other.heading, [other.cells[n].text for n in kept]) for other in time_columns.columns]
        ends = [last_days.cells[n] for n in kept] if last_days else None
        times, *edges = _dated(stamps, ends, clock.heading, beside, origins, timeline, weeks, with_periods, file)
        doubts = list(_beside_dates(time_columns.named(), kept, times, file))
    else:
        times = np.array(list(map(numbers.read, stamps)))
        edges = [times, times + 1] if clock.has_years and not clock.heading.is_time else []
        doubts = list(_of_a_guess(clock.heading, times, timeline, file))
    values = np.array([[math.nan if _is_missing(cell) else numbers.read(cell) for cell in column] for column in cells])
    order = np.argsort(times, kind="stable").tolist()
    if may_repeat:
        filled = set(times[~np.isnan(values).all(axis=0)])
        order = [n for n in order if times[n] not in filled or not np.isnan(values[:, n]).all()]
        order = list({(times[n], values[:, n].tobytes()): n for n in order}.values())
    _check_order(stamps, order, times, edges, file)
    if timeline.lies_apart_from(times.min(), times.max()):
        fix = (
            "check the dates"
            if timeline.origin
            else "check --start"
            if origins
            else "give the times in the model's unit, or as dates with --start"
        )
        doubts.append(FileError(_far(clock.heading, times, timeline, file), f"{fix}; or lengthen the 'time' line"))
    rows, spans = tuple(stamps[n].row for n in order), np.array(edges)[:, order] if edges and with_periods else None
    return Series(file, times[order], rows, tuple(columns), values[:, order], spans, (*doubts, *numbers.doubts))


def _start_dates(start: object) -> dict[str, datetime]:
    """The date of time 0 in each calendar of weeks. They differ only if the start is given as a week."""
    found = periods.meanings(tidy(str(start)), ColumnHeading.of(""), None)
    if found and found.keys() <= periods.CALENDARS.keys():
        return {calendar: found.get(calendar, max(found.values())) for calendar in periods.CALENDARS}
    if len(set(found.values())) != 1:
        raise UsageError(f"start must be a date written as year-month-day, such as 2020-03-01; not {start!r}")
    return dict.fromkeys(periods.CALENDARS, max(found.values()))


def _sheet_of(data: Any) -> Sheet:
    """Makes a sheet of columns in memory, so that they meet the same rules as a file. The header is row 1."""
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
        tuple(_cell(value, row, column) for column, value in enumerate(values, 1))
        for row, values in enumerate(zip(*columns, strict=True), 1)
    )
    return Sheet("the data", ",", rows, None, (), False)


def _cell(value: object, row: int, column: int) -> Cell:
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    return Cell(tidy(clean_text(str(value))), row, column, "number" if is_real else "text")


def _is_missing(cell: Cell) -> bool:
    return bool(_MISSING.fullmatch(plain_dashes(cell.text)))


def _split(sheet: Sheet, columns: Sequence[str]) -> tuple[Row, Rows]:
    """The header and the rows below it. Of the rows above the numbers, the header names the most wanted columns."""
    wanted = set(map(squeeze, columns))
    candidates = [(sheet.comment, 0)] if len(sheet.comment) == len(sheet.rows[0]) else []
    is_named = any(_named(row, wanted) for row, _ in candidates)
    for number, row in enumerate(sheet.rows, 1):
        candidates.append((row, number))
        is_named = is_named or bool(_named(row, wanted))
        if is_named and any(is_number(cell.text) for cell in row):
            break
    header, number = max(reversed(candidates), key=lambda candidate: _named(candidate[0], wanted))
    return (header, sheet.rows[number:]) if _named(header, wanted) else (sheet.rows[0], sheet.rows[1:])


def _named(row: Row, wanted: set[str]) -> int:
    return len(wanted & {squeeze(cell.text) for cell in row})


def _positions(header: Row, column: str, columns: Sequence[str]) -> list[int]:
    return [n for n, cell in enumerate(header) if cell.text == column] or [
        n for n, cell in enumerate(header) if _loosely(cell.text) == _loosely(column) and cell.text not in columns
    ]


def _position(header: Row, column: str, columns: Sequence[str], file: str) -> int:
    positions = _positions(header, column, columns)
    if not positions:
        headings = shortlist([cell.text for cell in header], 12)
        cause = f"{file} has no column '{column}'; row {header[0].row} has {headings}"
        raise FileError(cause, "head each column with the name of its 'data' line")
    if len(positions) > 1:
        raise FileError(f"{file}, row {header[0].row}: {len(positions)} columns are called '{column}'", "keep one")
    return positions[0]


def _loosely(name: str) -> str:
    return squeeze(name).replace('"', "")


def _has_data(row: Row, positions: Sequence[int]) -> bool:
    return any(is_number(row[n].text) for n in positions)


def _rows_with_data(body: Rows, positions: Sequence[int]) -> Sequence[int]:
    """The indices of the rows with data, without totals unless every row says `Total`, as a region's name may."""
    filled = [n for n, row in enumerate(body) if _has_data(row, positions)]
    return [n for n in filled if not any(_TOTAL.fullmatch(cell.text) for cell in body[n])] or filled or range(len(body))


def _observations(body: Rows, clock: Column, positions: Sequence[int], file: str) -> list[int]:
    """The indices of the rows, other than remarks and a total at the foot."""
    kept = []
    for n, (row, stamp) in enumerate(zip(body, clock.cells, strict=True)):
        is_time = is_number(stamp.text) or periods.meanings(stamp.text, clock.heading, None)
        is_remark = not _has_data(row, positions) and not re.match(r"\d|#[A-Z]", stamp.text)
        is_total = any(_TOTAL.fullmatch(cell.text) for cell in row if cell.column <= stamp.column)
        if is_time or not (is_remark or is_total):
            if _is_missing(stamp):
                raise FileError(f"{file}, row {stamp.row}: the time is missing", "fill it in, or delete the row")
            kept.append(n)
    if not kept:
        raise FileError(f"{file} has no rows with a time", "write one row for each time below the header")
    return kept


def _dated(
    stamps: Sequence[Cell],
    ends: Sequence[Cell] | None,
    heading: ColumnHeading,
    beside: Sequence[tuple[ColumnHeading, list[str]]],
    origins: Mapping[str, datetime],
    timeline: TimeRange,
    weeks: str | None,
    with_periods: bool,
    file: str,
) -> np.ndarray:
    """The time of each row. If the rows are periods, their starts and their ends follow as two more rows."""
    unit, origin = timeline.unit or "day", origins[weeks or "iso"]
    if not is_unit(unit):
        cause = f"{file} has dates, but it is not known how long the model's unit '{unit}' is"
        raise FileError(cause, "write hour, day, week, month or year in the 'time' line, or give times as numbers")
    try:
        if any(periods.week_of(cell.text, periods.says_weeks(heading, weeks)) for cell in stamps[:3]):
            found = [(origins[name], dates) for name, dates in periods.read_weeks(stamps, heading, weeks, file).items()]
            doubt = "is a week, and the two calendars of weeks put the rows on different days"
        else:
            days = periods.read_days(stamps, heading, origin.year, file)
            if ends:
                days = periods.between(days.dates, read_dates(ends, origin.year, file))
            is_open = with_periods and not days.periods
            readings = periods.named_by_dates(days.dates, heading, beside, weeks) if is_open else [days]
            found = [(origin, dates) for dates in readings]
            doubt = "is a Sunday, which may start its week or end it"
        first, *others = (dates.since(zero, unit) for zero, dates in found)
    except OverflowError:
        raise FileError(f"{file} has a date at the very end of the calendar", "delete any stand-in date") from None
    if any((other != first).any() for other in others):
        raise FileError(f"{file}, row {stamps[0].row}: '{stamps[0].text}' {doubt}", periods.ASK_WEEKS)
    return first


def _beside_dates(named: Sequence[Column], kept: Sequence[int], times: np.ndarray, file: str) -> Iterator[FileError]:
    """Warns if a column headed as the time disagrees with the dates, which `--start` has asked for."""
    for column in named:
        own = Column(column.heading, (), [column.cells[n].text for n in kept]).numbers
        if own and not np.allclose(own, times, rtol=0, atol=0.01):
            cause = f"{file}: the times are taken from the dates, and the column '{column.heading.text}' has others"
            yield FileError(
                cause, "to read that column, leave out --start or the dates; or rename it, if it is not the time"
            )


def _of_a_guess(heading: ColumnHeading, times: np.ndarray, timeline: TimeRange, file: str) -> Iterator[FileError]:
    """Checks a column that was taken for the time without being headed so. It must lie near the model's times."""
    if heading.is_time:
        return
    is_outside = timeline.end is not None and times.min() > timeline.end
    if is_outside or timeline.is_outrun_by(times.max()):
        fix = f"for dates, or weeks under the heading 'week', give --start; {HEAD_IT_TIME}"
        doubt = FileError(_far(heading, times, timeline, file), fix)
        if is_outside or not heading.is_about_time:
            raise doubt
        yield doubt
    is_index = heading.text in ("", "index") and not np.array_equal(times - times[0], np.arange(len(times)))
    if not (
        heading.is_about_time
        or is_index
        or heading.text.removesuffix("s") == (timeline.unit or "").removesuffix("s") != ""
    ):
        which = f"'{heading.text}'" if heading.text else "the one without a heading"
        cause = f"{file} has no column 'time', so the only other column, {which}, is taken for it"
        yield FileError(cause, f"{HEAD_IT_TIME}; if not, add one that is")


def _far(heading: ColumnHeading, times: np.ndarray, timeline: TimeRange, file: str) -> str:
    own = f"the times from {times.min():.12g} to {times.max():.12g}"
    return f"{file}: '{heading.text}' gives {own}, far outside the model's {timeline}"


def _check_order(
    stamps: Sequence[Cell], order: Sequence[int], times: np.ndarray, edges: Sequence[np.ndarray], file: str
) -> None:
    for earlier, later in pairwise(order):
        if times[earlier] == times[later]:
            cell = stamps[later]
            cause = f"{file}, row {cell.row}: the time {cell.text} repeats row {stamps[earlier].row}"
            raise FileError(cause, "give each time one row")
    if edges:
        opens, closes = edges[0][order], edges[1][order]
        for n in np.flatnonzero(closes <= np.maximum(opens, np.r_[-np.inf, closes[:-1]]))[:1]:
            cause = f"{file}, row {stamps[order[n]].row}: the period ends before it starts, or lies within another"
            raise FileError(cause, "correct its dates, or delete the row")
