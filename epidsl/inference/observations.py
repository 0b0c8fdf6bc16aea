"""A model's `data` lines together with the data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epidsl.diagnostics.errors import FileError, RunError
from epidsl.diagnostics.records import Diagnostic, Span
from epidsl.distributions import numeric
from epidsl.distributions.table import DISTRIBUTIONS, Form
from epidsl.inference.cadence import odd_windows, spans_of
from epidsl.io.series import Series, read_series
from epidsl.io.times.clock import TimeRange
from epidsl.ir.forms.arrays import snap
from epidsl.model import network as net
from epidsl.model.evaluate import on_states
from epidsl.simulate.windows import Windows, inputs_of
from epidsl.syntax.spelling import member_name, number_text


def refusal(code: str, message: str, span: Span | None, fix: str) -> RunError:
    return RunError([Diagnostic(code, message, span, fix)])


def laws_of(network: net.Network) -> dict[str, net.Draw]:
    """The law of each column."""
    laws = {}
    for family in network.spec.of_kind("data"):
        for member, place in network.members[family.name].items():
            law = network.nodes[place]
            assert isinstance(law, net.Draw)
            laws[member_name(family.name, member)] = law
    return laws


def arguments_of(network: net.Network) -> list[int]:
    return [node for law in laws_of(network).values() for node in law.operands[1:]]


def windows_of(network: net.Network, series: Series) -> Windows:
    """The start is a param's to decide, and so is the length of a window, so these may differ from trial to trial."""
    return Windows(network, inputs_of(network, arguments_of(network)), series.times, *spans_of(series, network.start))


def arguments_at(network: net.Network, known: Mapping[int, Any]) -> list[list[np.ndarray]]:
    """The arguments of each column's law. The last axis is the row's."""
    values = on_states(network, arguments_of(network), known)
    shape = np.broadcast_shapes(*map(np.shape, known.values()))
    return [[np.broadcast_to(values[node], shape) for node in law.operands[1:]] for law in laws_of(network).values()]


@dataclass(frozen=True, eq=False)
class Observations:
    series: Series
    forms: tuple[Form, ...]
    spans: tuple[Span, ...]
    warnings: tuple[Diagnostic, ...]

    @property
    def count(self) -> int:
        return int(np.isfinite(self.series.values).sum())

    def log_densities(self, arguments: list[list[np.ndarray]], rows: slice = slice(None)) -> np.ndarray:
        """By column first and by row last; 0 for a missing value."""
        return np.array(
            [
                np.where(np.isnan(seen), 0.0, numeric.log_density(form, seen, given))
                for form, seen, given in zip(self.forms, self.series.values[:, rows], arguments, strict=True)
            ]
        )

    def place(self, column: int, row: int) -> str:
        series = self.series
        return f"{series.name}, row {series.rows[row]}: {series.columns[column]} is {_text(series, column, row)}"

    def no_law(self, column: int, row: int, arguments: list[float], when: str) -> Diagnostic:
        """Why one value has no density above 0."""
        law = DISTRIBUTIONS[self.forms[column]]
        given = ", ".join(f"{name} = {number_text(it)}" for name, it in zip(law.arguments, arguments, strict=True))
        message = f"{self.place(column, row)}, which {law.name}({given}) cannot give, {when}"
        fix = (
            "check the time of the first row, the initial counts and the params' values; 'incidence' is 0 at the start"
        )
        return Diagnostic("E1223", message, self.spans[column], fix)


def _text(series: Series, column: int, row: int) -> str:
    return f"{series.values[column, row]:.12g}"


def observe(network: net.Network, data: object, start: object, weeks: str | None) -> Observations:
    laws = laws_of(network)
    _check_laws(network, laws)
    timeline = TimeRange(network.spec.timeline.unit if network.spec.timeline else None, network.start, network.end)
    counts = [name for name, law in laws.items() if DISTRIBUTIONS[law.form].discrete]
    fires = any(isinstance(network.nodes[place], net.Firings) for place in network.needs(arguments_of(network)))
    try:
        series = read_series(data, list(laws), start, timeline, weeks, counts, with_periods=fires)
        periods = None if series.periods is None else snap(series.periods)
        series = replace(series, times=snap(series.times), periods=periods)
        _check_times(network, series)
        warnings = (
            *(Diagnostic("W1226", doubt.cause, None, doubt.fix) for doubt in series.doubts),
            *odd_windows(network, series, list(laws.values())),
        )
        forms, spans = tuple(it.form for it in laws.values()), tuple(it.span for it in laws.values())
        found = Observations(series, forms, spans, warnings)
        _check_counts(found)
    except FileError as error:
        raise refusal("E1220", error.cause, None, error.fix) from None
    return found


def _check_laws(network: net.Network, laws: Mapping[str, net.Draw]) -> None:
    if not laws:
        message = f"{network.spec.source.name} has no 'data' line, so it does not say how data scatter about it"
        raise refusal("E1221", message, None, "add one for each column, such as 'data cases ~ Poisson(I)'")
    for name, law in laws.items():
        nested = any(isinstance(network.nodes[place], net.Draw) for place in network.needs(law.operands))
        if nested or network.constant(law.operands[0]) != 1 or not DISTRIBUTIONS[law.form].scipy:
            fix = "write one law other than Choice or SumOf, with no law among its arguments"
            raise refusal("E1221", f"the likelihood of '{name}' cannot be computed", law.span, fix)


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
            cause = f"{found.place(column, int(wrong.argmax()))}, but {distribution.name} gives whole numbers from 0 up"
            raise FileError(cause, "correct it, write NA if it is missing, or use a law such as Normal")
