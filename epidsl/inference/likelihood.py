"""The likelihood of the data under the ODE model: the product of the densities of all values, given one solution."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from epidsl.diagnostics.errors import DiagnosedError, RunError
from epidsl.diagnostics.records import Diagnostic
from epidsl.distributions import numeric
from epidsl.inference.gradients.compiled import MachineDensity
from epidsl.inference.gradients.program import NotCompiled
from epidsl.inference.observations import Observations, arguments_at, arguments_of, refusal, windows_of
from epidsl.inference.unknowns import Priors, Space, Unknown
from epidsl.io.series import Series
from epidsl.methods import choice
from epidsl.methods.job import Job, Watcher
from epidsl.methods.ode.solver import RENEWAL_RTOL, RTOL
from epidsl.model.means import rough_means
from epidsl.model.network import Network, Transition
from epidsl.model.template import Binder, origin_of
from epidsl.simulate.windows import Windows, inputs_of, recorded_for
from epidsl.syntax.spelling import number_text

# A trial far from the answer may make a solve all but endless. It gets some times the calls that the best one took.
_FEWEST_CALLS, _TIMES_THE_BEST = 300, 20
# Machine code is checked at the first values, and at others that differ from those by about this share.
_PROBE = 0.01
_BELOW_ZERO = "W0920"
# How much finer the solution is by which a log-likelihood is checked, and by how much the two may differ.
_FINER, _SOLVER_ERROR = 30.0, 0.1


class Quiet(Watcher):
    """Keeps the warnings of the last solve, as those of trial points concern nobody."""

    def __init__(self, watcher: Watcher) -> None:
        self._watcher = watcher
        self.warnings: list[Diagnostic] = []

    def warn(self, warning: Diagnostic) -> None:
        self.warnings.append(warning)

    def compiling(self) -> None:
        self._watcher.compiling()


class CallBudget:
    """Counts the calls of a solver, and tells it to give up after too many."""

    def __init__(self, most: float = math.inf) -> None:
        self.most, self.calls = most, 0

    def __call__(self) -> bool:
        self.calls += 1
        return self.calls <= self.most


@lru_cache(maxsize=8)
def _recording(network: Network, series: Series) -> tuple[Windows, np.ndarray, list[int], list[int]]:
    """The times and nodes that a solve must record, and the inputs of the laws. A template's networks share them."""
    windows, roots = windows_of(network, series), arguments_of(network)
    return windows, np.union1d([network.start], windows.grid), recorded_for(network, roots), inputs_of(network, roots)


def solve(
    network: Network, seen: Observations, watcher: Watcher, trial: CallBudget | None = None, finer: bool = False
) -> list[list[np.ndarray]]:
    """The arguments of each column's law in each row. The solution for a `trial` is not checked by a second one."""
    budget, series = trial or CallBudget(), seen.series
    if series.times[0] < network.start:
        raise refusal("E1223", "the model starts after the first row of the data", None, "start it earlier")
    template, _ = origin_of(network)
    windows, grid, recorded, inputs = _recording(template.network if template else network, series)
    job = Job(network, grid, recorded, 0, 1, watcher, seen.rtol, seen.atol)
    if finer:
        rtol = seen.rtol or (RENEWAL_RTOL if network.exits() else RTOL)
        job = replace(job, rtol=rtol / _FINER)
    prepare = choice.implementation(network.spec, "ode").prepare
    prepared = prepare(job) if network.spec.discrete else prepare(job, checked=trial is None)
    output, _ = prepared.make_worker().simulate(0, 1, budget)
    if budget.calls > budget.most:
        raise refusal("E1223", "the model takes too long to solve with these params", None, "start from other values")
    paths = dict(zip(recorded, output[0, -len(windows.grid) :].T, strict=True))
    return arguments_at(network, windows.known(inputs, lambda node, rows: paths[node][rows]))


def log_likelihood(network: Network, seen: Observations, watcher: Watcher, when: str | None = None) -> float:
    """Raises where a law has invalid arguments; and if it is told `when` this is, where a value is impossible."""
    for warning in rough_means(network):
        watcher.warn(warning)
    arguments = solve(network, seen, watcher)
    terms = seen.log_densities(arguments)
    for column, row in np.argwhere(~np.isfinite(terms) if when else np.isnan(terms))[:1]:
        given = [float(argument[row]) for argument in arguments[column]]
        raise RunError([seen.impossible_value(column, row, given, when or "with these params")])
    if when is None and not network.spec.discrete and (doubt := _unresolved(network, seen, arguments, watcher)):
        watcher.warn(doubt)
    return float(terms.sum())


def _unresolved(
    network: Network, seen: Observations, arguments: list[list[np.ndarray]], watcher: Watcher
) -> Diagnostic | None:
    """A value far out in the tail of its law, as a case long after an epidemic is, magnifies the solver's error."""
    terms = seen.log_densities(arguments)
    means = np.array([numeric.mean(form, given) for form, given in zip(seen.forms, arguments, strict=True)])
    gaps = np.where(np.isneginf(terms) & (means == 0), np.inf, 0.0)
    if np.isfinite(terms).all():
        with suppress(DiagnosedError):
            finer = seen.log_densities(solve(network, seen, Quiet(watcher), CallBudget(), finer=True))
            gaps = np.nan_to_num(finer - terms, nan=np.inf, posinf=np.inf, neginf=np.inf)
    if abs(gaps.sum()) <= _SOLVER_ERROR:
        return None
    column, row = map(int, np.unravel_index(abs(gaps).argmax(), gaps.shape))
    message = f"{seen.location(column, row)}, which the model all but rules out, so the log-likelihood is unreliable"
    fix = "the solver cannot resolve so small a chance; add a background to the law's mean, or check the row"
    return Diagnostic("W1224", message, seen.spans[column], fix)


class Objective:
    """The log-likelihood and priors as functions of the unknowns, and the `space` in which the model allows them."""

    def __init__(self, network: Network, unknowns: Sequence[Unknown], seen: Observations, watcher: Watcher) -> None:
        self.network_at = Binder.of(network, [unknown.name for unknown in unknowns]).at
        self.priors = Priors(network, [unknown.key for unknown in unknowns])
        self._seen, self._watcher = seen, watcher
        self._best, self._most_calls, self._may_fall_below_zero = -math.inf, math.inf, True
        self.machine = self._compiled(unknowns)
        self.space = Space(self._within_the_model(unknowns))
        if self.machine:
            self.machine.low[:], self.machine.high[:] = np.array([(one.low, one.high) for one in self.space.unknowns]).T

    def _compiled(self, unknowns: Sequence[Unknown]) -> MachineDensity | None:
        """None unless the model allows machine code, and that agrees with the general solver at two points."""
        first, low, high = np.array([(unknown.first, unknown.low, unknown.high) for unknown in unknowns]).T
        try:
            machine = MachineDensity(self.network_at(first.tolist()), self.priors, self._seen, self._watcher)
        except (NotCompiled, DiagnosedError):
            return None
        shifts = _PROBE * np.where(first, abs(first), 1.0) / np.sqrt(2 + np.arange(len(first)))
        for point in (first, np.clip(first + np.where(first - shifts > low, -shifts, shifts), low, high)):
            if (found := machine.log_likelihood(point)) is None and point is first:
                return None
            tolerance, solved = max(machine.accuracy, 10 * (self._seen.rtol or 0)), self._solved(point)
            if found is not None and not np.isclose(found, solved, tolerance, tolerance, equal_nan=True):
                return None
        return machine

    def log_likelihood(self, values: np.ndarray) -> float:
        """NaN where the model or a law makes no sense."""
        found = self.machine.log_likelihood(values) if self.machine else None
        return self._solved(values) if found is None else found

    def _solved(self, values: np.ndarray) -> float:
        quiet, budget = Quiet(self._watcher), CallBudget(self._most_calls)
        try:
            network = self.network_at(values.tolist())
            if any(_has_negative_rate(network, transition) for transition in network.transitions):
                return math.nan
            arguments = solve(network, self._seen, quiet, budget)
        except DiagnosedError:
            return math.nan
        fell = any(warning.code == _BELOW_ZERO for warning in quiet.warnings)
        if fell and not self._may_fall_below_zero:
            return math.nan
        found = float(self._seen.log_densities(arguments).sum())
        if found >= self._best:
            # Counts may go below 0 only in a model that takes them there with the values that it was given.
            self._best, self._may_fall_below_zero = found, fell
            self._most_calls = max(_FEWEST_CALLS, _TIMES_THE_BEST * budget.calls)
        return found

    def _within_the_model(self, unknowns: Sequence[Unknown]) -> list[Unknown]:
        """A range ends at 0 or 1 if the model makes no sense beyond, as for a rate or a probability."""
        first = np.array([unknown.first for unknown in unknowns])

        def works(place: int, value: float) -> bool:
            return not math.isnan(self.log_likelihood(np.where(np.arange(len(first)) == place, value, first)))

        if not works(0, first[0]):
            return list(unknowns)
        found = []
        for place, unknown in enumerate(unknowns):
            _check_movable(unknown, partial(works, place))
            size = unknown.first or 1.0
            is_positive = unknown.low < 0 <= unknown.first and not any(works(place, -size * by) for by in (1e-3, 1.0))
            is_share = unknown.first <= 1 < unknown.high and not works(place, 1.001) and works(place, 0.999)
            found.append(
                replace(unknown, low=0.0 if is_positive else unknown.low, high=1.0 if is_share else unknown.high)
            )
        return found


def _check_movable(unknown: Unknown, works: Callable[[float], bool]) -> None:
    """A search that cannot leave its first value would give that as the estimate, with an interval of no width."""
    sizes = [min(abs(unknown.first), unknown.high - unknown.low)] if unknown.first else [1.0, 1e-10]
    if not any(works(unknown.first + sign * size * 1e-5 / math.pi) for size in sizes for sign in (1, -1)):
        message = (
            f"the model makes sense with {unknown.name} = {number_text(unknown.first)} but with no value near that"
        )
        fix = "for a whole number, fit with each value by --set and compare the log-likelihoods"
        fix += "\nof shares that add up to 1, write the last as 1 less the others"
        raise refusal("E1222", f"{message}, so it cannot be estimated", unknown.family.span, fix)


def _has_negative_rate(network: Network, transition: Transition) -> bool:
    return transition.arrow.kind == "mass action" and (network.constant(transition.value) or 0) < 0
