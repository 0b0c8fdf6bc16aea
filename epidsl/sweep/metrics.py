"""What a sweep keeps of each run."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epidsl.diagnostics.collector import listing
from epidsl.diagnostics.errors import UsageError
from epidsl.diagnostics.records import Diagnostic
from epidsl.io.text import clean_text
from epidsl.results.columns import Variable, column_names, find
from epidsl.results.ensemble import Floats
from epidsl.syntax.spelling import member_name

R0 = "r0"
# A conserved total varies by no more than this share, from rounding.
_FLAT = 1e-12


def _time_of_peak(times: Floats, column: Floats) -> Floats:
    """NaN for a column that never changes, and so has no peak."""
    most, least = column.max(axis=1), column.min(axis=1)
    return np.where(np.isnan(most) | np.isclose(least, most, rtol=_FLAT, atol=0), np.nan, times[column.argmax(axis=1)])


def _first_time(times: Floats, column: Floats) -> Floats:
    holds = np.nan_to_num(column) != 0
    return np.where(holds.any(axis=1), times[holds.argmax(axis=1)], np.nan)


# Each takes the times and a column as (runs, times).
_REDUCTIONS: dict[str, Callable[[Floats, Floats], Floats]] = {
    "max": lambda _, column: column.max(axis=1),
    "min": lambda _, column: column.min(axis=1),
    "last": lambda _, column: column[:, -1],
    "mean": lambda _, column: np.ascontiguousarray(column).mean(axis=1),
    "argmax": _time_of_peak,
    "first": _first_time,
}
_CALL = re.compile(rf"({'|'.join(_REDUCTIONS)})\s*\((.+)\)")
_NAMED = re.compile(r"([^=(]+)=(.*)")
_MOST_BY_DEFAULT = 6


@dataclass(frozen=True)
class Metric:
    """`column` is None for R0."""

    name: str
    function: str
    column: str | None

    @property
    def formula(self) -> str:
        return R0 if self.column is None else f"{self.function}({self.column})"

    def of(self, times: Floats, column: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return _REDUCTIONS[self.function](times, column)

    def doubts(self, values: Floats, last_time: float) -> Iterator[tuple[int, Diagnostic]]:
        """For `values` as (points, runs): each point at which a run's `argmax` is not the time of a peak."""
        if self.function != "argmax":
            return
        flat = f"{self.column} never changes or is not a number, so {self.formula} is nan"
        rising = f"{self.column} is largest at the last output time, so {self.formula} may come before its peak"
        for code, marked, what, fix in (
            ("W1204", np.isnan(values), flat, "so is a mean over runs; --out has the time of each run that has a peak"),
            ("W1205", values == last_time, rising, "run for longer, with --until"),
        ):
            for point in np.flatnonzero(marked.any(axis=1)).tolist():
                share = f"in {marked[point].sum():,} of {len(marked[point]):,} runs, " * (len(marked[point]) > 1)
                yield point, Diagnostic(code, share + what, None, fix)


def metrics_of(given: object, variables: Sequence[Variable], taken: Iterable[str]) -> tuple[Metric, ...]:
    """`taken` are the names of the table's other columns. A family stands for each of its members."""
    if given is None:
        columns = column_names([variable for variable in variables if variable.kind == "observable"] or variables)[
            :_MOST_BY_DEFAULT
        ]
        given = [f"{function}({column})" for column in columns for function in ("max", "last")]
    metrics = [metric for name, text in _entries(given) for metric in _parsed(name, text, variables)]
    names = set(taken)
    for metric in metrics:
        if metric.name in names:
            raise UsageError(f"two columns would be called {metric.name}; name the metric, as in 'x={metric.formula}'")
        names.add(metric.name)
    if not metrics:
        raise UsageError("name at least one metric, such as 'peak=max(I)'")
    return tuple(metrics)


def conditions_in(given: object) -> list[str]:
    """The text within each `first(…)`."""
    calls = (_CALL.fullmatch(clean_text(text).strip()) for _, text in ([] if given is None else _entries(given)))
    return list(dict.fromkeys(call[2].strip() for call in calls if call and call[1] == "first"))


def _entries(given: object) -> list[tuple[str, str]]:
    if isinstance(given, Mapping) and all(isinstance(text, str) for pair in given.items() for text in pair):
        return list(given.items())
    texts: list[Any] = [given] if isinstance(given, str | Mapping) or not isinstance(given, Iterable) else list(given)
    if not all(isinstance(text, str) for text in texts):
        raise UsageError("metrics is a dict such as {'peak': 'max(I)'}, or a list such as ['max(I)', 'r0']")
    return [(named[1], named[2]) if (named := _NAMED.fullmatch(text)) else ("", text) for text in texts]


def _parsed(name: str, text: str, variables: Sequence[Variable]) -> list[Metric]:
    name, text = clean_text(name).strip(), clean_text(text).strip()
    if text.lower() == R0:
        return [Metric(name or R0, R0, None)]
    if not (call := _CALL.fullmatch(text)):
        functions = listing(list(_REDUCTIONS)[:-1], joint="or")
        raise UsageError(
            f"{text!r} is no metric; write r0, or {functions} of one column, as in 'peak=max(I)', or first(I > 10)"
        )
    variable, member = find(variables, call[2])
    members = variable.members if member is None else [member]
    named = [(member_name(name, one if member is None else ()), member_name(variable.name, one)) for one in members]
    return [Metric(own if name else f"{call[1]}({column})", call[1], column) for own, column in named]
