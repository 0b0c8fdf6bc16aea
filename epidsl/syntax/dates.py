"""Finds dates, which the language would read as arithmetic."""

import re
from collections.abc import Iterator, Sequence
from datetime import date
from math import prod

from lark import Token

from epidsl.diagnostics.records import Diagnostic, Source, Span
from epidsl.syntax.spelling import number_text

ADVICE = "write the time since the start of the model, as in 'at 74'"
_WHOLE = re.compile(r"(\d{1,4})([-−/.])(\d\d?)(?:\2(\d{1,4}))?", re.ASCII)
_RUN = re.compile(r"\d+(?:\.\d+)?(?:[-−/]\d+(?:\.\d+)?)+", re.ASCII)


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


def warnings(source: Source, tokens: Sequence[Token]) -> Iterator[Diagnostic]:
    end = 0
    for token in tokens:
        start = token.start_pos or 0
        if token.type == "NUMBER" and start >= end and (run := _RUN.match(source.text, start)):
            end = run.end()
            if is_date(run[0]):
                first, *rest = map(float, re.split("[-−/]", run[0]))
                if "/" in run[0]:
                    operation, value = "division", number_text(first / prod(rest)) if all(rest) else "no number"
                else:
                    operation, value = "subtraction", number_text(first - sum(rest))
                message = f"'{run[0]}' is not read as a date: it is a {operation}, which gives {value}"
                fix = f"{ADVICE}; if the {operation} is meant, put spaces around its signs"
                yield Diagnostic("W0108", message, Span(source, run.start(), end), fix)
