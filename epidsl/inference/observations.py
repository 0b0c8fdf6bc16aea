"""Pairs a model's `data` lines with the columns of a data file, and gives the log density of each value."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from epidsl.diagnostics.errors import FileError, RunError
from epidsl.diagnostics.records import Diagnostic, Span
from epidsl.distributions import numeric
from epidsl.distributions.table import DISTRIBUTIONS, Form
from epidsl.io.layouts import LabelAxis
from epidsl.io.series import FamilyColumn, Series, read_series
from epidsl.io.times.calendars import Calendar
from epidsl.io.times.clock import TimeRange
from epidsl.ir.forms.arrays import snap
from epidsl.model import network as net
from epidsl.model.checks.subscripts import absent_member
from epidsl.model.evaluate import on_states
from epidsl.simulate.windows import Windows, inputs_of, over
from epidsl.syntax.spelling import member_name, number_text

# Windows within this factor count as equally long. January is 1.11 times as long as February.
_ALIKE = 1.125
# This many equal windows in a row are a change in how often the data were reported, and not a gap.
_SETTLED = 4


def refusal(code: str, message: str, span: Span | None, fix: str) -> RunError:
    return RunError([Diagnostic(code, message, span, fix)])


def calendar_of(network: net.Network, series: Series) -> Calendar | None:
    """The model's dates, or else those of the data."""
    unit = network.spec.timeline.unit if network.spec.timeline else None
    return network.spec.calendar or (Calendar(series.origin, unit or "day") if series.origin else None)


def draws_of(network: net.Network) -> dict[str, net.Draw]:
    """The distribution of each column, by the column's name."""
    draws = {}
    for family in network.spec.of_kind("data"):
        for member, node in network.members[family.name].items():
            draw = network.nodes[node]
            assert isinstance(draw, net.Draw)
            draws[member_name(family.name, member)] = draw
    return draws


def arguments_of(network: net.Network) -> list[int]:
    return [node for draw in draws_of(network).values() for node in draw.operands[1:]]


def windows_of(network: net.Network, series: Series) -> Windows:
    """The time that each row covers. Parameters may set the start or a window's length, so this can vary in a fit."""
    inputs = inputs_of(network, arguments_of(network))
    return Windows(network, inputs, series.times, *spans_of(series, network.start), series.covariates)


def arguments_at(network: net.Network, known: Mapping[int, Any]) -> list[list[np.ndarray]]:
    """The arguments of each column's distribution. The last axis is the row."""
    values = on_states(network, arguments_of(network), known)
    shape = np.broadcast_shapes(*map(np.shape, known.values()))
    return [[np.broadcast_to(values[node], shape) for node in draw.operands[1:]] for draw in draws_of(network).values()]


@dataclass(frozen=True, eq=False)
class Observations:
    """`rtol` and `atol` say how finely the ODE model is solved to be compared with the data."""

    series: Series
    forms: tuple[Form, ...]
    spans: tuple[Span, ...]
    warnings: tuple[Diagnostic, ...]
    rtol: float | None = None
    atol: float | None = None

    @property
    def count(self) -> int:
        return int(np.isfinite(self.series.values).sum())

    def log_densities(self, arguments: list[list[np.ndarray]], rows: slice = slice(None)) -> np.ndarray:
        """The log density of each value, or 0 if it is missing, with the columns first and the rows last."""
        return np.array(
            [
                np.where(np.isnan(seen), 0.0, numeric.log_density(form, seen, given))
                for form, seen, given in zip(self.forms, self.series.values[:, rows], arguments, strict=True)
            ]
        )

    def location(self, column: int, row: int) -> str:
        series = self.series
        return (
            f"{series.name}, row {series.row_of(column, row)}: {series.columns[column]} is {_text(series, column, row)}"
        )

    def impossible_value(self, column: int, row: int, arguments: list[float], when: str) -> Diagnostic:
        """The error for a value whose density is not above 0."""
        distribution = DISTRIBUTIONS[self.forms[column]]
        given = ", ".join(map("{} = {}".format, distribution.arguments, map(number_text, arguments)))
        message = f"{self.location(column, row)}, which {distribution.name}({given}) cannot give, {when}"
        fix = (
            "check the time of the first row, the initial counts and the params' values; 'incidence' is 0 at the start"
        )
        return Diagnostic("E1223", message, self.spans[column], fix)


def _text(series: Series, column: int, row: int) -> str:
    return f"{series.values[column, row]:.12g}"


def observe(network: net.Network, data: object, start: object, weeks: str | None) -> Observations:
    draws = draws_of(network)
    _check_draws(network, draws)
    timeline = TimeRange(network.spec.timeline.unit if network.spec.timeline else None, network.start, network.end)
    timeline = replace(timeline, origin=network.spec.calendar.origin) if network.spec.calendar else timeline
    counts = [name for name, draw in draws.items() if DISTRIBUTIONS[draw.form].discrete]
    fires = any(isinstance(network.nodes[node], net.Firings) for node in network.needs(arguments_of(network)))
    try:
        members, covariates = _members(network), [column.name for column in columns_of(network, draws.values())]
        series = read_series(data, list(draws), start, timeline, weeks, counts, fires, members, covariates)
        periods = None if series.periods is None else snap(series.periods)
        series = replace(series, times=snap(series.times), periods=periods)
        _check_times(network, series)
        if absent := absent_member(network, arguments_of(network), series.times):
            raise RunError([absent])
        warnings = (
            *(Diagnostic("W1226", doubt.cause, None, doubt.fix) for doubt in series.doubts),
            *odd_windows(network, series, list(draws.values())),
        )
        forms, spans = tuple(draw.form for draw in draws.values()), tuple(draw.span for draw in draws.values())
        found = Observations(series, forms, spans, warnings)
        _check_counts(found)
        _check_covariates(network, found, list(draws.values()))
    except FileError as error:
        raise refusal("E1220", error.cause, None, error.fix) from None
    return found


def columns_of(network: net.Network, draws: Iterable[net.Draw]) -> list[net.Column]:
    """What these distributions read with `column(…)`."""
    nodes = (network.nodes[node] for node in network.needs(operand for draw in draws for operand in draw.operands))
    return list(dict.fromkeys(node for node in nodes if isinstance(node, net.Column)))


def _members(network: net.Network) -> dict[str, FamilyColumn]:
    domains = network.constants.domains
    axis = cache(lambda index: LabelAxis(index, domains[index]))
    columns = columns_of(network, draws_of(network).values()) + [
        net.Column(family.name, tuple(zip(family.repeat.indices, member, strict=True)))
        for family in network.spec.of_kind("data")
        for member in network.members[family.name]
    ]
    return {
        column.name: FamilyColumn(
            column.heading, {axis(name): domains[name].index(label) for name, label in column.labels}
        )
        for column in columns
        if column.labels
    }


def _check_covariates(network: net.Network, found: Observations, draws: Sequence[net.Draw]) -> None:
    for index, draw in enumerate(draws) if found.series.covariates else ():
        for column in columns_of(network, [draw]):
            lacking = np.isnan(found.series.covariates[column.name]) & ~np.isnan(found.series.values[index])
            if lacking.any():
                cause = f"{found.location(index, int(lacking.argmax()))}, but '{column.heading}' is missing"
                raise FileError(cause, "fill it in, or write NA for both")


def _check_draws(network: net.Network, draws: Mapping[str, net.Draw]) -> None:
    if not draws:
        message = f"{network.spec.source.name} has no 'data' line, so it does not say how data scatter about it"
        raise refusal("E1221", message, None, "add one for each column, such as 'data cases ~ Poisson(I)'")
    for name, draw in draws.items():
        nested = any(isinstance(network.nodes[node], net.Draw) for node in network.needs(draw.operands))
        if nested or network.constant(draw.operands[0]) != 1 or not DISTRIBUTIONS[draw.form].scipy:
            fix = "write one law other than Choice or SumOf, with no law among its arguments"
            raise refusal("E1221", f"the likelihood of '{name}' cannot be computed", draw.span, fix)


def _check_times(network: net.Network, series: Series) -> None:
    for time, row, *edges in zip(series.times, series.rows, *spans_of(series, network.start), strict=True):
        where = f"{series.name}, row {row}: the time {number_text(time)}"
        if time < network.start:
            cause = f"{where} is before the model starts at {number_text(network.start)}"
            raise FileError(cause, "start the model earlier, or delete the row")
        if network.spec.discrete and time % 1:
            raise FileError(f"{where} is between two steps of the model", "in discrete time, give whole times")
        if network.spec.discrete and series.periods is not None and any(edge % 1 for edge in edges):
            cause = f"{series.name}, row {row}: the period begins or ends between two steps of the model"
            raise FileError(cause, "write the model in a unit that divides the periods, such as days")


def _check_counts(found: Observations) -> None:
    for column, (form, values) in enumerate(zip(found.forms, found.series.values, strict=True)):
        distribution = DISTRIBUTIONS[form]
        wrong = (values % 1 > 0) | ((values < 0) & (not distribution.may_be_negative))
        if distribution.discrete and wrong.any():
            cause = (
                f"{found.location(column, int(wrong.argmax()))}, but {distribution.name} gives whole numbers from 0 up"
            )
            raise FileError(cause, "correct it, write NA if it is missing, or use a law such as Normal")


def spans_of(series: Series, start: float) -> tuple[np.ndarray, np.ndarray]:
    """When each row's window opens, and when it closes."""
    if series.periods is None:
        return np.r_[start, series.times[:-1]], series.times
    return np.maximum(series.periods[0], start), series.periods[1]


def odd_windows(network: net.Network, series: Series, draws: Sequence[net.Draw]) -> Iterator[Diagnostic]:
    """Warns where a row's `incidence` is unlikely to cover what the row counts, at most once for each `data` line."""
    opens, closes = spans_of(series, network.start)
    told: set[object] = set()
    for name, draw, values in zip(series.columns, draws, series.values, strict=True):
        increases = [index for index in network.needs(draw.operands) if isinstance(network.nodes[index], net.Increase)]
        if draw.span in told or all(over(network, index) for index in increases):
            continue
        found = _sparse(series, name, values, opens, closes) or _unlike(series, values, opens, closes)
        if found and found not in told:
            told |= {draw.span, found}
            yield Diagnostic("W1225", found[0], draw.span, found[1])


def _sparse(
    series: Series, name: str, values: np.ndarray, opens: np.ndarray, closes: np.ndarray
) -> tuple[str, str] | None:
    """A column that is filled in only every so many rows probably counts all the time between them."""
    filled = np.flatnonzero(~np.isnan(values))
    skipped = np.diff(filled, prepend=-1)[filled > 0] - 1
    is_steady = (skipped[2:] > 0) & (skipped[2:] == skipped[1:-1]) & (skipped[2:] == skipped[:-2])
    is_mostly = skipped.sum() > 1 and np.mean(skipped > 0) >= 0.75
    if not (is_mostly or (is_steady & (skipped[2:] > 1)).any()):
        return None
    index = len(filled) - len(skipped) + np.flatnonzero(skipped)[-1]
    row, since = filled[index], closes[filled[index - 1]] if index else opens[0]
    own, whole = closes[row] - opens[row], closes[row] - since
    message = (
        f"{series.name}: '{name}' has values in only some rows, and 'incidence' covers just the row's own time: "
        f"{own:.4g} of the {whole:.4g} that lead up to row {series.rows[row]}"
    )
    return message, f"if each value counts all that time, write incidence(…, over={whole:.4g})"


def _unlike(series: Series, values: np.ndarray, opens: np.ndarray, closes: np.ndarray) -> tuple[str, str] | None:
    lengths = closes - opens
    # A count of 0 at the very start is what a run gives.
    rows = np.flatnonzero(~np.isnan(values) & ((lengths > 0) | (values != 0)))
    if not (lengths[rows] > 0).any():
        return None
    if series.periods is None:
        usual, indices = _odd_ones(lengths[rows])
        odd = rows[indices].tolist()
    else:
        odd = [row for row in rows if series.periods[0, row] < opens[row]]
        usual = np.diff(series.periods, axis=0)[0, odd[0] if odd else 0]
    if not odd:
        return None
    row = odd[0]
    message = (
        f"{series.name}, row {series.rows[row]}: 'incidence' covers the time from {opens[row]:.6g} to "
        f"{closes[row]:.6g}, which is {lengths[row]:.4g} where other rows have {usual:.4g}"
    )
    if len(odd) > 1:
        message += f"; the like holds for {len(odd) - 1} more"
    if lengths[row] > usual:
        fix = f"if each value counts only the last {usual:.4g}, write incidence(…, over={usual:.4g})"
        return message, f"{fix}, or add a row with NA at the time {closes[row] - usual:.6g}"
    if row == 0:
        return message, "the model starts too late for that row; start it earlier, or write NA there"
    return (
        message,
        f"check that row's time; if each value counts the last {usual:.4g}, write incidence(…, over={usual:.4g})",
    )


def _odd_ones(lengths: np.ndarray) -> tuple[float, list[int]]:
    """The usual length, and the indices of those unlike it. Among irregular visits, only a far longer one is odd."""
    ranked = np.sort(lengths[lengths > 0])
    usual = ranked[(len(ranked) - 1) // 2]
    is_odd = _differ(lengths, usual)
    if (~is_odd).sum() <= min(len(ranked) // 2, 2):
        is_odd = (lengths == 0) | (lengths >= 2 * ranked[-2])
    runs = np.split(np.arange(len(lengths)), np.flatnonzero(_differ(lengths[1:], lengths[:-1])) + 1)
    return usual, [index for run in runs if len(run) < _SETTLED for index in run if is_odd[index]]


def _differ(lengths: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.maximum(lengths, others) > _ALIKE * np.minimum(lengths, others)
