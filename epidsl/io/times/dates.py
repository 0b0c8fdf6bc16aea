"""Dates as people write them, and their distance from the start in a model's unit of time."""

import calendar
import re
from collections.abc import Sequence
from datetime import MAXYEAR, MINYEAR, datetime, timedelta

from epidsl.diagnostics.errors import FileError
from epidsl.io.cells import Cell, plain_dashes

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_CLOCK = re.compile(r"(?:t|,? )(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(?:z|utc|gmt|[+-]\d\d:?\d\d)?$")
_COMPACT = re.compile(r"((?:1[6-9]|2[01])\d\d)(0[1-9]|1[0-2])([0-3]\d)")
_PARTS = re.compile(r"[a-z]+|[0-9]+")
_SHAPE = re.compile(r"[a-z0-9]+([-/., ]+[a-z0-9]+){1,2}\.?")
_ORDINAL = re.compile(r"(?<=\d)(st|nd|rd|th)\b")
_DAYS = {"second": 1 / 86400, "minute": 1 / 1440, "hour": 1 / 24, "h": 1 / 24, "day": 1, "d": 1, "week": 7}
_CALENDAR = {"month": 1, "quarter": 3, "year": 12, "yr": 12}
_ISO = "write dates as year-month-day, such as 2020-03-01"


def singular(unit: str) -> str:
    return unit.casefold().removesuffix("s")


def is_unit(word: str) -> bool:
    return singular(word) in _DAYS or singular(word) in _CALENDAR


def length_in_days(unit: str) -> float | None:
    """None for months and years, whose lengths differ."""
    return _DAYS.get(singular(unit))


def length_in_months(unit: str) -> int:
    return _CALENDAR[singular(unit)]


def readings(text: str, near: int = 2000) -> dict[str, datetime]:
    """What the text may mean, by the order of its parts. A year of two digits is the one closest to `near`."""
    text = _ORDINAL.sub("", _WEEKDAY.sub("", plain_dashes(text).casefold()))
    clock = timedelta()
    if found := _CLOCK.search(text):
        hour = int(found[1]) % 12 + 12 * (found[4] == "pm") if found[4] else int(found[1])
        text, clock = text[: found.start()], timedelta(hours=hour, minutes=int(found[2]), seconds=float(found[3] or 0))
    meanings = {}
    for order, (year, month, day) in _orders(text).items():
        whole_year = int(year) if len(year) == 4 else near + (int(year) - near + 50) % 100 - 50
        try:
            if len(year) in (2, 4):
                meanings[order] = datetime(whole_year, month_number(month), int(day)) + clock
        except (ValueError, OverflowError):
            continue
    return meanings


def _orders(text: str) -> dict[str, tuple[str, str, str]]:
    if found := _COMPACT.fullmatch(text):
        return {"year first": (found[1], found[2], found[3])}
    parts = _PARTS.findall(text) if _SHAPE.fullmatch(text) and len(text) < 40 else []
    match parts:
        case [year, month] if len(year) == 4 and year.isdigit() and ("-" in text or month.isalpha()):
            return {"month": (year, month, "1")}
        case [month, year] if len(year) == 4 and year.isdigit() and (month.isalpha() or "/" in text):
            return {"month": (year, month, "1")}
        case [year, month, day] if len(year) == 4 and year.isdigit():
            return {"year first": (year, month, day)}
        case [first, second, year] if year.isdigit() and (first.isalpha() or second.isalpha()):
            return {"named": (year, first, second) if first.isalpha() else (year, second, first)}
        case [first, second, year] if year.isdigit():
            orders = {"day first": (year, second, first), "month first": (year, first, second)}
            return orders | ({"short year first": (first, second, year)} if len(year) == 2 and "-" in text else {})
    return {}


def month_number(text: str) -> int:
    if text.isdigit():
        return int(text)
    months = enumerate(_MONTHS.split(), 1)
    return next((number for number, name in months if len(text) > 2 and name.startswith(text)), 0)


def read_dates(cells: Sequence[Cell], near: int, file: str) -> list[datetime]:
    """The date in each cell. Day and month must be in one order throughout, and some row must show which."""
    meanings = [readings(cell.text, near) for cell in cells]
    orders = {"day first", "month first", "short year first"}
    for cell, found in zip(cells, meanings, strict=True):
        if not found:
            raise FileError(f"{file}, row {cell.row}: '{cell.text}' is not a date", _ISO)
        if not found.keys() & {"year first", "named", "month"}:
            if not orders & found.keys():
                cause = f"{file}, row {cell.row}: '{cell.text}' has day and month in another order than the rows above"
                raise FileError(cause, _ISO)
            orders &= found.keys()
    dates = []
    for cell, found in zip(cells, meanings, strict=True):
        first, *others = sorted({found[order] for order in orders & found.keys()} or set(found.values()))
        if others:
            cause = f"{file}, row {cell.row}: '{cell.text}' could be {first:%d %B %Y} or {others[0]:%d %B %Y}"
            raise FileError(cause, _ISO)
        dates.append(first)
    return dates


def elapsed(start: datetime, date: datetime, unit: str) -> float:
    """The time from `start` to `date`. Months and years are the calendar's, so their same day is a whole number."""
    if singular(unit) in _DAYS:
        return (date - start) / timedelta(days=_DAYS[singular(unit)])
    months = _CALENDAR[singular(unit)]
    whole = (12 * (date.year - start.year) + date.month - start.month) // months
    whole -= months_later(start, whole * months) > date
    before, after = months_later(start, whole * months), months_later(start, (whole + 1) * months)
    return whole + (date - before) / (after - before)


def months_later(start: datetime, months: int) -> datetime:
    year, month = divmod(12 * start.year + start.month - 1 + months, 12)
    if not MINYEAR <= year <= MAXYEAR:
        raise OverflowError
    return start.replace(year=year, month=month + 1, day=min(start.day, calendar.monthrange(year, month + 1)[1]))
