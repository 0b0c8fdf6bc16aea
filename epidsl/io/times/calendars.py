"""Converts between dates and the time of a model whose `time` line has dates."""

import math
import re
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from epidsl.diagnostics.errors import UsageError
from epidsl.io.times.dates import elapsed, length_in_days, length_in_months, months_later

# A time as a number, or as a date.
Moment = float | str | date
ISO_DATE = re.compile(r"(\d{4})[-−](\d\d)[-−](\d\d)", re.ASCII)
# Rounding may leave a time just short of midnight, by up to so many days.
MIDNIGHT_SLACK = 1e-7


@dataclass(frozen=True)
class Calendar:
    """`origin` is the date of time 0. Months and years are those of the calendar, and so differ in length."""

    origin: datetime
    unit: str

    def time_of(self, moment: datetime) -> float:
        return float(elapsed(self.origin, moment, self.unit))

    def dates(self, times: np.ndarray) -> np.ndarray:
        """The day on which each time falls, or NaT outside the years 1 to 9999."""
        length = length_in_days(self.unit)
        days = times * length if length else np.array([self._days(time) for time in times.tolist()])
        days = np.floor(days + MIDNIGHT_SLACK)
        exists = (days >= (datetime.min - self.origin).days) & (days <= (datetime.max - self.origin).days)
        found = np.datetime64(self.origin, "D") + np.where(exists, days, 0).astype(np.int64)
        return np.where(exists, found, np.datetime64("NaT"))

    def _days(self, time: float) -> float:
        whole, months = math.floor(time), length_in_months(self.unit)
        try:
            before, after = (months_later(self.origin, count * months) - self.origin for count in (whole, whole + 1))
        except OverflowError:
            return math.nan
        return (before + (time - whole) * (after - before)) / timedelta(days=1)


def iso_date(text: str) -> datetime | None:
    """None unless the text is like 2024-03-15. Raises `ValueError` if the calendar has no such day."""
    found = ISO_DATE.fullmatch(text.strip())
    return datetime(int(found[1]), int(found[2]), int(found[3])) if found else None


def as_time(calendar: Calendar | None, value: Any, name: str) -> Any:
    """The time of an argument that is a date. Any other value comes back as it is."""
    if not isinstance(value, str | date | np.datetime64):
        return value
    try:
        moment = iso_date(value) if isinstance(value, str) else datetime.fromisoformat(str(value))
        if moment is None:
            return value
        if calendar:
            return calendar.time_of(moment.replace(tzinfo=None))
    except (ValueError, OverflowError):
        raise UsageError(f"{name} is {value}, but there is no such date") from None
    fix = "give a number, or write the model's 'time' with dates, as in 'time 2024-09-01..2024-12-22'"
    raise UsageError(f"{name} is the date {value}, but the model has no dates; {fix}")
