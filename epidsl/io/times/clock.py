"""Finds the column of times in a data file. One not headed as such is taken only if nothing speaks against it."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from operator import itemgetter

from epidsl.diagnostics.errors import FileError
from epidsl.io.cells import Cell, Row, Rows, as_integer, is_number, plain_dashes, shortlist
from epidsl.io.times.dates import elapsed, is_unit, month_number
from epidsl.io.times.headings import UNITS, ColumnHeading
from epidsl.io.times.periods import CALENDARS, meanings, says_weeks, week_number, week_of

_SAMPLE = 20
_YEARS = range(1600, 2200)
# A count in each unit begins again after these numbers.
_LAST = {"hour": (23, 24), "day": range(28, 32), "week": (52, 53), "month": (12,), "quarter": (4,)}
_MOST = {"day": 31, "week": 53, "month": 12, "quarter": 4}
_PARTS: dict[str | None, Callable[[datetime], set[int]]] = {
    "day": lambda date: {date.day},
    "week": lambda date: {week_number(date, calendar) for calendar in CALENDARS},
    "month": lambda date: {date.month},
}
# How many times as long as the model's own `time` the data may last, before a guess at their column is in doubt.
_FAR = 10
HEAD_IT_TIME = "if that column is the model's time, head it 'time'"


@dataclass(frozen=True)
class TimeRange:
    """What the model's `time` line says. `end` is None where it has none, and `origin` where it has no dates."""

    unit: str | None
    start: float = 0.0
    end: float | None = None
    origin: datetime | None = None

    def __str__(self) -> str:
        return f"{self.start:g}..{self.end:g}"

    def lies_apart_from(self, first: float, last: float) -> bool:
        """Whether the gap between this range and those times is longer than the range itself."""
        return self.end is not None and max(first - self.end, self.start - last) > self.end - self.start

    def is_outrun_by(self, last: float) -> bool:
        return self.end is not None and last - self.start > _FAR * (self.end - self.start)


@dataclass(frozen=True, eq=False)
class Column:
    """`cells` has one for each row. `texts` are those of the rows that have data, by which the column is judged."""

    heading: ColumnHeading
    cells: Row
    texts: list[str]

    @property
    def numbers(self) -> list[float]:
        """A rough reading of the numbers, for choosing among columns. It is empty unless all are plain numbers."""
        try:
            return [float(plain_dashes(text).replace(",", ".")) for text in self.texts]
        except ValueError:
            return []

    @property
    def has_years(self) -> bool:
        return _is_part(self, "year")


class TimeColumns:
    """The columns that no `data` line takes. `judged` are the indices in `body` of the rows that have data."""

    def __init__(
        self, header: Row, body: Rows, taken: Sequence[int], judged: Sequence[int], weeks: str | None, file: str
    ) -> None:
        self._file, self._weeks, self._judged = file, weeks, judged
        self.columns = [
            self._column(ColumnHeading.of(header[n].text), tuple(row[n] for row in body))
            for n in range(len(header))
            if n not in taken and any(row[n].text for row in body)
        ]
        if not self.columns:
            raise FileError(f"{file} has no times", "add a column 'time' or 'date', and a row for each observation")
        written = list(filter(self._has_dates, self.columns))
        self._numeric = [column for column in self.columns if column not in written]
        # A date that is the same in all rows is that of the report.
        changing = [column for column in written if len(set(column.texts)) > 1 or len(judged) < 2]
        self._dates = changing or list(self._joined())
        self._constant = [column for column in written if column not in self._dates]

    def _column(self, heading: ColumnHeading, cells: Row) -> Column:
        return Column(heading, cells, [cells[row].text for row in self._judged])

    def _has_dates(self, column: Column) -> bool:
        sample, heading = column.texts[:_SAMPLE], column.heading
        # Only a heading makes a week of a number such as 202052, unless nothing else could be the time.
        weeks = self._weeks if heading.is_about_time or len(self.columns) == 1 else None
        dated = [
            meanings(text, heading, weeks) or week_of(text, says_weeks(heading, weeks) or not is_number(text))
            for text in sample
        ]
        return 2 * sum(map(bool, dated)) >= len(sample)

    def _joined(self) -> Iterator[Column]:
        """The dates that columns of years, weeks, months and days make together."""
        parts = {unit: [column for column in self._numeric if _is_part(column, unit)] for unit in _MOST}
        for year in (column for column in self._numeric if column.has_years):
            weeks = [week for week in parts["week"] if len({week.heading.calendar, year.heading.calendar} - {None}) < 2]
            if parts["month"] and parts["day"]:
                yield self._join("{}-{:02}-{:02}", year, parts["month"][0], parts["day"][0])
            elif weeks:
                yield from (self._join("{}-{:02}", year, week) for week in weeks)
            elif parts["month"]:
                yield self._join("{}-{:02}", year, parts["month"][0])
            elif parts["quarter"]:
                yield self._join("{}-Q{}", year, parts["quarter"][0])

    def _join(self, form: str, *parts: Column) -> Column:
        def joined(*cells: Cell) -> Cell:
            numbers = [_part_number(cell.text, part.heading.unit) for cell, part in zip(cells, parts, strict=True)]
            text = form.format(*numbers) if all(numbers) else " ".join(cell.text for cell in cells).strip()
            return Cell(text, cells[0].row, cells[0].column)

        heading = ColumnHeading.of(" + ".join(part.heading.text for part in parts))
        return self._column(heading, tuple(map(joined, *(part.cells for part in parts))))

    def go_by_dates(self) -> bool:
        """Whether a model with dates takes the times from dates. Several rows on one day need a column of times."""
        if not self._dates:
            return not self.named() and any(column.has_years for column in self._numeric)
        return any(map(_is_distinct, self._dates)) or not self.named()

    def dates(self) -> tuple[Column, Column | None]:
        """The column of dates; or that of the first days of periods, with that of their last."""
        years = [column for column in self._numeric if column.has_years and _is_distinct(column)]
        found = self._dates or [self._join("{0}-01-01/{0}-12-31", column) for column in years] or self._constant
        found = found or [column for column in self._numeric if column.heading.words & {"date", "start", "end"}]
        if not found:
            fix = "leave out --start; weeks and months are dates only if the file has their years"
            raise FileError(f"{self._file} has no column of dates, but a start date is given", fix)
        found = list(filter(_is_distinct, found)) or found
        found = [one for one in found if one.heading.is_time or one.heading.text.casefold() == "date"] or found
        found = [column for column in found if self._weeks and column.heading.calendar == self._weeks] or found
        # A date says more than the number of its week does, and the two are compared later.
        found = [column for column in found if not week_of(column.texts[0], column.heading.unit == "week")] or found
        starts, ends = ([column for column in found if edge in column.heading.words] for edge in ("start", "end"))
        if len(starts) == 1 and len({tuple(column.texts) for column in ends}) == 1 and len(starts + ends) == len(found):
            return starts[0], ends[0]
        if {column.heading.calendar for column in found} == set(CALENDARS):
            raise FileError(f"{self._file} has weeks in two calendars", "choose one with --weeks iso or --weeks mmwr")
        return self._only(found, "date"), None

    def named(self) -> list[Column]:
        return [column for column in self._numeric if column.heading.is_time and any(map(is_number, column.texts))]

    def times(self, timeline: TimeRange) -> Column:
        """The column of numbers that is the model's time."""
        named, unit = self.named(), ColumnHeading.of(timeline.unit or "").counts
        in_unit = [column for column in named if not column.heading.differs_from(timeline.unit)]
        if named:
            return self._in_unit(self._only(in_unit or named, "time"), timeline)
        if dates := [column for column in self._dates if column.heading.is_time]:
            raise self._needs_start(dates[0], None)
        numeric = [column for column in self._numeric if any(map(is_number, column.texts))] or self._numeric
        own = (timeline.unit or "").casefold().removesuffix("s")
        found = [
            column
            for column in numeric
            if column.heading.text == "T"
            or (unit and column.heading.counts == unit)
            or (own and column.heading.text.casefold().removesuffix("s") == own)
        ] or [column for column in numeric if column.heading.is_about_time]
        if self._dates and (len(found) != 1 or found[0].heading.differs_from(timeline.unit)):
            raise self._needs_start(self._dates[0], None)
        if self._constant and not found:
            raise self._needs_start(self._constant[0], None)
        column = self._only(found or [column for column in numeric if column.heading.text] or numeric, "time")
        if self._dates and not any(self._keeps_step(column, dates, timeline) for dates in self._dates):
            raise self._needs_start(self._dates[0], column)
        self._check_calendar(self._in_unit(column, timeline), timeline)
        return column

    def _only(self, found: Sequence[Column], name: str) -> Column:
        if len({(tuple(column.texts), column.heading.words & {"start", "end"}) for column in found}) > 1:
            headings = shortlist([column.heading.text for column in found])
            cause = f"{self._file}: the time could be any of the columns {headings}"
            raise FileError(cause, f"call the right one '{name}', and no other")
        return found[0]

    def _in_unit(self, column: Column, timeline: TimeRange) -> Column:
        if column.heading.differs_from(timeline.unit):
            cause = (
                f"{self._file}: the times are headed '{column.heading.text}', but the model's unit is '{timeline.unit}'"
            )
            raise FileError(cause, "give the times in the model's unit, under the heading 'time'")
        return column

    def _needs_start(self, dates: Column, rival: Column | None) -> FileError:
        cell, heading = dates.cells[self._judged[0]], dates.heading
        is_week = week_of(cell.text, says_weeks(heading, self._weeks))
        what = f"'{cell.text}' under '{heading.text}' is a {'week' if is_week else 'date'}"
        cause = f"{self._file}, row {cell.row}: {what}, and it is not known which date is time 0"
        fix = "give that date with --start, as in --start 2020-03-01"
        fix += ", and the calendar with --weeks iso or --weeks mmwr" if is_week and not self._weeks else ""
        fix += f"\n'{rival.heading.text}' may be only a part of the date; {HEAD_IT_TIME}" if rival else ""
        return FileError(cause, fix)

    def _keeps_step(self, column: Column, dates: Column, timeline: TimeRange) -> bool:
        """Whether the numbers advance as the dates do, and are not merely the dates' own days, weeks or months."""
        numbers, unit = column.numbers, column.heading.counts or timeline.unit or "day"
        read = [meanings(text, dates.heading, self._weeks) for text in dates.texts]
        if not numbers or not _is_distinct(column) or not is_unit(unit):
            return False
        if not _is_distinct(dates) and _begins_with(numbers, timeline):
            # Days within weeks, say. These need only be in order.
            ordered = sorted(zip(numbers, read, strict=True), key=itemgetter(0))
            by_number = [min(dates.values()) for _, dates in ordered if dates]
            return by_number == sorted(by_number)
        for order in set().union(*read):
            dated = [(number, dates) for number, dates in zip(numbers, read, strict=True) if dates]
            pairs = [(number, dates.get(order) or max(dates.values())) for number, dates in dated]
            pairs = [(number, date) for number, date in pairs if date.year in _YEARS]
            gaps = (elapsed(pairs[0][1], date, unit) - number + pairs[0][0] for number, date in pairs)
            if pairs and all(abs(gap) < 1 for gap in gaps):
                is_part = unit in _PARTS and all(number in _PARTS[unit](date) for number, date in pairs)
                if not is_part or _begins_with(numbers, timeline):
                    return True
        return False

    def _check_calendar(self, column: Column, timeline: TimeRange) -> None:
        """Refuses numbers that begin again with each month or year."""
        numbers, unit = column.numbers, column.heading.counts
        if not numbers or unit is None:
            return
        name = column.heading.text
        fix = f"give dates, or a column of years too, with --start; or {HEAD_IT_TIME}"
        for order in (numbers, numbers[::-1]):
            falls = [(earlier, later) for earlier, later in pairwise(order) if later < earlier]
            is_turn = [earlier in _LAST.get(unit, ()) and later <= 1 for earlier, later in falls]
            # With a gap at the turn of the year, a file in order still has just one fall, of more than half a year.
            is_leap = len(falls) == 1 < len(order) - 2 and order[-1] < order[0] <= max(order) <= _MOST.get(unit, 0)
            if falls and 2 * len(falls) < len(order) and (all(is_turn) or is_leap):
                cause = f"{self._file}: '{name}' goes from {falls[0][0]:g} back to {falls[0][1]:g}, as on a calendar"
                raise FileError(cause, fix)
        for other in self._numeric:
            coarser = other.heading.counts
            if coarser and UNITS.index(coarser) > UNITS.index(unit) and other.numbers:
                by_time = [coarse for _, coarse in sorted(zip(numbers, other.numbers, strict=True))]
                is_part = (unit, coarser) == ("day", "month") and _is_part(column, unit) and _is_part(other, coarser)
                if by_time != sorted(by_time) or (is_part and not _begins_with(numbers, timeline)):
                    raise FileError(f"{self._file}: '{name}' may count within each '{other.heading.text}'", fix)


def _begins_with(numbers: Sequence[float], timeline: TimeRange) -> bool:
    """Whether the numbers begin at the model's start, so that days of the month also count from that start."""
    return 0 <= min(numbers) - timeline.start <= 1


def _is_distinct(column: Column) -> bool:
    return len(set(column.texts)) == len(column.texts)


def _part_number(text: str, unit: str | None) -> int:
    """The number of a year, quarter, month, week or day, or 0 if the text has none."""
    text = text.casefold()
    if unit == "month" and text.isalpha():
        return month_number(text)
    return as_integer(re.sub(r"^(week|wk|kw|w|q) ?", "", text)) or 0


def _is_part(column: Column, unit: str) -> bool:
    """Whether the column has that part of a date. A cell without a number gets its own message later."""
    if column.heading.counts != unit:
        return False
    numbers = [number for text in column.texts if (number := _part_number(text, unit)) or is_number(text)]
    allowed = _YEARS if unit == "year" else range(1, _MOST[unit] + 1)
    return bool(numbers) and all(number in allowed for number in numbers)
