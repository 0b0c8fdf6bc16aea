"""Dates in a model's text: times if its `time` line has dates, and otherwise arithmetic, with a warning."""

import re
from collections.abc import Iterator, Sequence
from datetime import date, datetime
from math import prod

from lark import Token

from epidsl.diagnostics.collector import Fault
from epidsl.diagnostics.records import Diagnostic, Source, Span
from epidsl.io.times.calendars import ISO_DATE, Calendar, iso_date
from epidsl.io.times.dates import is_unit
from epidsl.syntax import tree
from epidsl.syntax.spelling import number_text

ADVICE = "write it as 2024-03-15, in a model whose 'time' has dates, as in 'time 2024-01-01..2024-12-31'"
_WHOLE = re.compile(r"(\d{1,4})([-−/.])(\d\d?)(?:\2(\d{1,4}))?", re.ASCII)
_RUN = re.compile(r"\d+(?:\.\d+)?(?:[-−/]\d+(?:\.\d+)?)+", re.ASCII)


def calendar_of(time: tree.Time) -> Calendar | None:
    """None unless both ends of the `time` line are dates."""
    if not all(ISO_DATE.fullmatch(end.span.text) for end in (time.range.low, time.range.high)):
        return None
    if not is_unit(unit := time.unit or "day"):
        raise Fault("E0109", time.span, f"dates cannot be counted in the unit '{unit}'", "write day, week or year")
    return Calendar(_date(time.range.low.span), unit)


def time_of(span: Span, calendar: Calendar) -> float:
    try:
        return calendar.time_of(_date(span))
    except OverflowError:
        raise Fault("E0109", span, "this date lies at the very end of the calendar", "write an earlier one") from None


def _date(span: Span) -> datetime:
    try:
        found = iso_date(span.text)
    except ValueError:
        fix = "write the year, the month and a day that this month has, as in 2024-02-29"
        raise Fault("E0109", span, f"there is no date {span.text}", fix) from None
    assert found is not None
    return found


def joined(source: Source, tokens: Sequence[Token]) -> tuple[Token, ...]:
    """The tokens with one number in place of the five of each date."""
    kept: list[Token] = []
    for token in tokens:
        kept.append(token)
        first = kept[-5] if token.type == "NUMBER" and len(kept) >= 5 else None
        if (
            first
            and first.type == "NUMBER"
            and ISO_DATE.fullmatch(text := source.text[first.start_pos : token.end_pos])
        ):
            ends = token.end_line, token.end_column, token.end_pos
            kept[-5:] = [Token("NUMBER", text, first.start_pos, first.line, first.column, *ends)]
    return tuple(kept)


def is_date(text: str) -> bool:
    """Two-digit years, and months without a day, count only with a leading 0, which arithmetic would not have."""
    if not (match := _WHOLE.fullmatch(text)):
        return False
    first, mark, middle, last = match.groups()
    padded = any(len(part) == 2 and part[0] == "0" for part in (first, middle, last or ""))
    if last is None:
        return padded and mark != "." and len(first) == 4 and _exists(first, middle, "1")
    if len(first) == 4:
        return len(last) <= 2 and _exists(first, middle, last)
    # A rate such as 1/7/1000 is no date.
    year = last if len(last) == 4 and (padded or "1800" <= last < "2200") else f"20{last}" * (padded and len(last) == 2)
    return bool(year) and len(first) <= 2 and (_exists(year, middle, first) or _exists(year, first, middle))


def _exists(year: str, month: str, day: str) -> bool:
    try:
        date(int(year), int(month), int(day))
    except ValueError:
        return False
    return True


def warnings(source: Source, tokens: Sequence[Token], has_dates: bool) -> Iterator[Diagnostic]:
    """In a model that has dates, one that is spelled in another way is an error."""
    end = 0
    for token in tokens:
        start = token.start_pos or 0
        if token.type == "NUMBER" and start >= end and (run := _RUN.match(source.text, start)):
            end = run.end()
            if is_date(run[0]) and run[0] != token:
                first, *rest = map(float, re.split("[-−/]", run[0]))
                if "/" in run[0]:
                    operation, value = "division", number_text(first / prod(rest)) if all(rest) else "no number"
                else:
                    operation, value = "subtraction", number_text(first - sum(rest))
                message = f"'{run[0]}' is not read as a date: it is a {operation}, which gives {value}"
                fix = f"{ADVICE}; if the {operation} is meant, put spaces around its signs"
                if has_dates:
                    fix = f"write it as year-month-day, as in 2024-03-05; or put spaces around the {operation}'s signs"
                yield Diagnostic("E0109" if has_dates else "W0108", message, Span(source, run.start(), end), fix)
