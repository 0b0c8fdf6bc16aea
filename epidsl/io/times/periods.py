"""Rows that stand for a week, a month or another period, as health agencies write them.

Weeks have two calendars. Those of ISO 8601 begin on a Monday, and the CDC's, of the MMWR, on a Sunday. In both, week 1
is the one that has the 4th of January, so they agree neither on the days nor on which years have a week 53.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np

from epidsl.diagnostics.errors import FileError
from epidsl.io.cells import Cell, as_integer, plain_dashes
from epidsl.io.times.dates import elapsed, months_later, read_dates, readings
from epidsl.io.times.headings import ColumnHeading

# The first day of a week, as `datetime.weekday` has it.
CALENDARS = {"iso": 0, "mmwr": 6}
ASK_WEEKS = "add --weeks iso for weeks from Monday (ECDC, RKI, UKHSA), or --weeks mmwr for weeks from Sunday (CDC)"

_DAY, _WEEK = timedelta(days=1), timedelta(days=7)
_YEAR, _MARK = r"(?P<year>(1[6-9]|2[01])\d\d)", r"(?P<mark>(week|wk|kw|ew|w)\.? ?)"
_WEEKS = [
    re.compile(rf"{_YEAR}([-/_ ]?{_MARK}|[-/_ ]|(?=\d\d))(?P<week>\d\d?)(\.0)?", re.ASCII),
    re.compile(rf"{_MARK}?(?P<week>\d\d?)(,? |[-/_]){_YEAR}", re.ASCII),
]
_MONTH = re.compile(rf"{_YEAR}(?:[/_ ]?|-?m)(?P<month>0[1-9]|1[0-2])(\.0)?", re.ASCII)
_QUARTER = re.compile(rf"{_YEAR}[- ]?q(?P<quarter>[1-4])|q(?P<first>[1-4])[-/ ](?P<then>[12]\d\d\d)", re.ASCII)
_RANGE = re.compile(r"(\d{4}-\d\d-\d\d)(?:/| - | to )(\d{4}-\d\d-\d\d)")


@dataclass(frozen=True)
class Dates:
    """The date of each row and, where rows stand for periods, the moments at which each opens and closes."""

    dates: Sequence[datetime]
    periods: Sequence[tuple[datetime, datetime]] | None = None

    @classmethod
    def of_periods(cls, periods: Sequence[tuple[datetime, datetime]]) -> "Dates":
        return cls([first for first, _ in periods], periods)

    def since(self, start: datetime, unit: str) -> np.ndarray:
        """The times of the dates, and below them those at which the periods open and close."""
        rows = (self.dates, *zip(*self.periods or (), strict=True))
        return np.array([[elapsed(start, date, unit) for date in row] for row in rows])


def week_of(text: str, is_week: bool) -> tuple[int, int] | None:
    """The year and the week. Without a `W`, as in `2020-11`, it takes `is_week` to tell this from a month."""
    for form in _WEEKS:
        if (found := form.fullmatch(plain_dashes(text).casefold())) and (is_week or found["mark"]):
            return int(found["year"]), int(found["week"])
    return None


def first_day(year: int, week: int, calendar: str) -> datetime | None:
    """The first day of a numbered week, or None if that year has no such week."""
    date = _week_one(year, calendar) + (week - 1) * _WEEK
    return date if week > 0 and date < _week_one(year + 1, calendar) else None


def week_number(date: datetime, calendar: str) -> int:
    middle = date + (3 - (date.weekday() - CALENDARS[calendar]) % 7) * _DAY
    return (middle.timetuple().tm_yday + 6) // 7


def _week_one(year: int, calendar: str) -> datetime:
    fourth = datetime(year, 1, 4)
    return fourth - (fourth.weekday() - CALENDARS[calendar]) % 7 * _DAY


def says_weeks(heading: ColumnHeading, weeks: str | None) -> bool:
    return heading.unit == "week" or (weeks is not None and heading.unit not in ("month", "quarter"))


def meanings(text: str, heading: ColumnHeading, weeks: str | None) -> dict[str, datetime]:
    """The dates that a cell may name, or with which its period may begin, by calendar or by the order of its parts."""
    if week := week_of(text, says_weeks(heading, weeks)):
        return {calendar: date for calendar in CALENDARS if (date := first_day(*week, calendar))}
    period = _period(text, heading)
    return {"year first": period[0]} if period else readings(text)


def _period(text: str, heading: ColumnHeading) -> tuple[datetime, datetime] | None:
    """A month, a quarter or a range of days."""
    text = plain_dashes(text).casefold()
    if found := _RANGE.fullmatch(text):
        first, last = (readings(part).get("year first") for part in found.groups())
        return (first, last + _DAY) if first and last and first <= last < datetime.max - _DAY else None
    if found := _QUARTER.fullmatch(text):
        quarter = int(found["quarter"] or found["first"])
        return _months(datetime(int(found["year"] or found["then"]), 3 * quarter - 2, 1), 3)
    if (found := _MONTH.fullmatch(text)) and (heading.unit == "month" or "m" in text):
        return _months(datetime(int(found["year"]), int(found["month"]), 1), 1)
    month = readings(text).get("month")
    return _months(month, 1) if month and month.year < datetime.max.year else None


def _months(first: datetime, months: int) -> tuple[datetime, datetime]:
    return first, months_later(first, months)


def read_weeks(stamps: Sequence[Cell], heading: ColumnHeading, weeks: str | None, file: str) -> dict[str, Dates]:
    """The weeks in each calendar that they may be in."""
    numbered = []
    for cell in stamps:
        if (week := week_of(cell.text, True)) is None:
            raise FileError(f"{file}, row {cell.row}: '{cell.text}' is not a week", "write weeks such as 2020-W09")
        numbered.append(week)
    said = weeks or heading.calendar
    firsts = {
        calendar: [first_day(*week, calendar) for week in numbered] for calendar in ([said] if said else CALENDARS)
    }
    if all(None in dates for dates in firsts.values()):
        calendar, dates = next(iter(firsts.items()))
        cell, (year, number) = stamps[dates.index(None)], numbered[dates.index(None)]
        cause = f"{file}, row {cell.row}: {year} has no week {number} in the calendar '{calendar}'"
        raise FileError(cause, "give each week the year that its calendar gives it, and check --weeks")
    found = {
        calendar: Dates.of_periods([(date, date + _WEEK) for date in dates if date])
        for calendar, dates in firsts.items()
        if None not in dates
    }
    # 2020-W09 is how ISO writes a week. But a file that leaves out ISO's week 53 may well be the CDC's.
    skips = any(
        (number, later) == (52, (year + 1, 1)) and first_day(year, 53, "iso") and not first_day(year, 53, "mmwr")
        for (year, number), later in pairwise(sorted(numbered))
    )
    is_iso = all(re.fullmatch(r"\d{4}-?w\d\d", plain_dashes(cell.text).casefold()) for cell in stamps)
    return {"iso": found["iso"]} if is_iso and "iso" in found and not skips else found


def read_days(stamps: Sequence[Cell], heading: ColumnHeading, near: int, file: str) -> Dates:
    """Dates, or periods other than numbered weeks."""
    periods = [_period(cell.text, heading) for cell in stamps]
    if all(periods):
        return Dates.of_periods([period for period in periods if period])
    for cell, period in zip(stamps, periods, strict=True):
        if not period and not readings(cell.text) and week_of(cell.text, True):
            cause = f"{file}, row {cell.row}: '{cell.text}' is not a date, though it may be a week"
            raise FileError(cause, f"if the rows are weeks, {ASK_WEEKS}")
    dates = read_dates(stamps, near, file)
    if any(periods):
        cell = stamps[next(row for row, period in enumerate(periods) if period)]
        raise FileError(f"{file}, row {cell.row}: '{cell.text}' is a period among dates", "write all rows in one way")
    return Dates(dates)


def between(firsts: Sequence[datetime], lasts: Sequence[datetime]) -> Dates:
    """Periods from their first and last days. A period includes its last day, unless the next begins on that day."""
    is_shared = not set(firsts).isdisjoint(last for first, last in zip(firsts, lasts, strict=True) if last != first)
    return Dates.of_periods([(first, last + _DAY * (not is_shared)) for first, last in zip(firsts, lasts, strict=True)])


def named_by_dates(
    dates: Sequence[datetime],
    heading: ColumnHeading,
    beside: Sequence[tuple[ColumnHeading, list[str]]],
    weeks: str | None,
) -> list[Dates]:
    """What the dates may stand for, given their heading and the columns beside them. A Sunday may have two readings."""
    gaps = [later - earlier for earlier, later in pairwise(sorted(dates))]
    begins = heading.plain and "start" in heading.words
    months = {"month": 1, "quarter": 3, "year": 12}.get(heading.unit or "")
    if not months and gaps and 28 * _DAY <= min(gaps) <= 31 * _DAY:
        months = 1 if begins or any(other.counts == "month" for other, _ in beside) else None
    if months and "end" not in heading.words and all(date.day == 1 for date in dates):
        return [Dates.of_periods([_months(date, months) for date in dates])]
    edges = _edges_of_weeks(dates, heading, beside, weeks)
    if not edges and begins and gaps and min(gaps) > _DAY:
        return [Dates.of_periods([(date, date + min(gaps)) for date in dates])]
    periods = {"start": (0, 1), "end": (-1, 0)}
    found = [[(date + periods[edge][0] * _WEEK, date + periods[edge][1] * _WEEK) for date in dates] for edge in edges]
    return [Dates(dates, spans) for spans in found] or [Dates(dates)]


def _edges_of_weeks(
    dates: Sequence[datetime],
    heading: ColumnHeading,
    beside: Sequence[tuple[ColumnHeading, list[str]]],
    weeks: str | None,
) -> set[str]:
    """Whether the dates start their weeks or end them; neither, if nothing says that the rows are weeks."""
    if heading.unit == "week" and (named := heading.words & {"start", "end"}):
        return set(named)
    weekdays = {date.weekday() for date in dates}
    said = weeks or heading.calendar
    edges = {
        (calendar, edge)
        for calendar in ([said] if said else CALENDARS)
        for edge, day in (("start", 0), ("end", 6))
        if weekdays == {(CALENDARS[calendar] + day) % 7}
    }
    numbered = {
        edge
        for other, texts in beside
        for calendar, edge in edges
        if other.unit == "week" or week_of(texts[0], False)
        if other.calendar in (None, calendar) and len(dates) > 1
        if list(map(_number_of_week, texts)) == [week_number(date, calendar) for date in dates]
    }
    return numbered or ({edge for _, edge in edges} if heading.unit == "week" or weeks else set())


def _number_of_week(text: str) -> int | None:
    return week[1] if (week := week_of(text, True)) else as_integer(text)
