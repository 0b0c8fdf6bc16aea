"""Fits the ODE model: the best values, their intervals, and what the user must know before trusting them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import networkx as nx
import numpy as np
from scipy.optimize import Bounds

from epidsl.diagnostics.collector import listing
from epidsl.diagnostics.records import Diagnostic
from epidsl.distributions import numeric
from epidsl.inference.likelihood import Objective, Quiet, log_likelihood, solve
from epidsl.inference.observations import Observations, draws_of, refusal
from epidsl.inference.optimisation.profiles import Profile, profile_all
from epidsl.inference.optimisation.search import Optimum, beside_a_wall, locate, widths
from epidsl.inference.outcome import Band, Estimate, FitOutcome, LogLikelihood
from epidsl.inference.unknowns import Space, Unknown
from epidsl.methods.job import Watcher
from epidsl.model import network as net
from epidsl.syntax.spelling import number_text

_PLOTTED_TIMES = 300
# How many times further than on its own a param can move if another moves with it: a correlation of 0.9995.
_CONFOUNDED = 32.0
_FLAT = 1e-3
# An interval narrower than this in the search's coordinates, about a factor of e, determines its param all the same.
_NARROW = 1.0


def fit_ode(network: net.Network, loss: Objective, seen: Observations, starts: int, watcher: Watcher) -> FitOutcome:
    best = locate(loss, starts)
    space, box = loss.space, Bounds(loss.space.lower, loss.space.upper)
    if best is None:
        log_likelihood(
            loss.network_at(space.values(space.first).tolist()), seen, Quiet(watcher), "with any params tried"
        )
        raise refusal("E1223", "no params were found that the priors allow", None, "start from others with --set")
    best, profiles = profile_all(loss, best, space)
    values, quiet = space.values(best.point), Quiet(watcher)
    fitted, names = loss.network_at(values.tolist()), [unknown.name for unknown in space.unknowns]
    likelihood = LogLikelihood(log_likelihood(fitted, seen, quiet))
    prior = float(loss.priors.log_density(values))
    scale = widths(loss, best, box)
    doubts = list(of_profiles(space, best, profiles, scale, beside_a_wall(loss, best, box, scale)))
    paths = [np.array([step.point for step in profile.path]) for profile in profiles]
    return FitOutcome(
        network=network,
        series=seen.series,
        estimates={
            name: estimate_of(space, best.point, index, profile.low, profile.high)
            for index, (name, profile) in enumerate(zip(names, profiles, strict=True))
        },
        log_likelihood=likelihood,
        log_prior=prior if loss.priors else None,
        converged=all(doubt.code != "W1220" for doubt in doubts),
        warnings=(*quiet.warnings, *doubts),
        profiles={
            name: (space.values(paths[index])[:, index], np.array([step.loss - best.loss for step in profile.path]))
            for index, (name, profile) in enumerate(zip(names, profiles, strict=True))
        },
        bands=_bands(fitted, seen, Quiet(watcher)),
    )


def estimate_of(space: Space, point: np.ndarray, index: int, low: float | None, high: float | None) -> Estimate:
    """An interval that the data leave open ends where the param's range does, if that has an end."""
    unknown = space.unknowns[index]

    def value(coordinate: float | None, bound: float) -> float | None:
        if coordinate is None:
            return bound if math.isfinite(bound) else None
        return float(space.values(np.full(len(point), coordinate))[index])

    return Estimate(float(space.values(point)[index]), value(low, unknown.low), value(high, unknown.high))


def _bands(network: net.Network, seen: Observations, watcher: Watcher) -> tuple[Band, ...]:
    """The fitted mean and its band. `incidence` is defined only at the rows of the data; all else is drawn smoothly."""
    times = seen.series.times
    read = network.needs(node for draw in draws_of(network).values() for node in draw.operands)
    if seen.series.periods is None and not any(
        isinstance(network.nodes[index], net.Increase | net.Column) for index in read
    ):
        between = np.linspace(network.start, times[-1], _PLOTTED_TIMES)
        times = np.union1d(times, np.round(between) if network.spec.discrete else between)
    return tuple(
        Band(times, numeric.mean(form, given), *numeric.quantile(form, [[0.025], [0.975]], given))
        for form, given in zip(seen.forms, solve(network, replace(seen.series, times=times), watcher), strict=True)
    )


def not_converged(cause: str, fix: str) -> Diagnostic:
    return Diagnostic("W1220", f"the search did not converge: {cause}", None, fix)


def on_bound(unknown: Unknown, value: float) -> Diagnostic:
    message = f"the estimate of '{unknown.name}' sits on its bound, {number_text(value)}"
    fix = "the data would take it further; widen the range if that makes sense, and take its interval as rough"
    return Diagnostic("W1221", message, unknown.family.span, fix)


def undetermined(unknown: Unknown, what: str) -> Diagnostic:
    fix = "give it a value, a range or a prior, or add data that depend on it"
    return Diagnostic("W1222", f"the data {what} '{unknown.name}'", unknown.family.span, fix)


def of_profiles(
    space: Space, best: Optimum, profiles: Sequence[Profile], scale: np.ndarray, walled: Sequence[bool]
) -> Iterator[Diagnostic]:
    """The warnings that the profiles give. `walled` marks the estimates that have no likelihood just beside them."""
    unknowns, values = space.unknowns, space.values(best.point)
    if not best.converged:
        fix = "these may not be the best values; start from others with --set, try more --starts, or give ranges"
        yield not_converged("it was still finding better values when it stopped", fix)
    pairs = nx.Graph(
        pair for index, profile in enumerate(profiles) for pair in _confounded(index, profile, best, scale)
    )
    for group in map(sorted, nx.connected_components(pairs)):
        names = listing(f"'{unknowns[index].name}'" for index in group)
        message = f"the data cannot tell {names} apart: a change in one is made up for by another"
        fix = "only a combination of them is estimated; give one a value or a prior, or add data of another kind"
        yield Diagnostic("W1222", message, unknowns[group[0]].family.span, fix)
    for index, (unknown, profile) in enumerate(zip(unknowns, profiles, strict=True)):
        if index not in pairs:
            yield from _of_one(unknown, float(values[index]), profile, best, walled[index])


def _confounded(index: int, profile: Profile, best: Optimum, scale: np.ndarray) -> Iterator[tuple[int, int]]:
    if profile.low is not None and profile.high is not None and profile.high - profile.low < _NARROW:
        return
    for step in profile.path:
        root = math.sqrt(2 * max(step.loss - best.loss, 0.0))
        moves = abs(step.point - best.point) / scale / max(root, 0.1)
        # One that the data hardly bear on may drift without making up for anything.
        moves[scale == 1] = 0.0
        if moves[index] > _CONFOUNDED:
            yield from ((index, other) for other in np.flatnonzero(moves > _CONFOUNDED).tolist() if other != index)


def _of_one(unknown: Unknown, value: float, profile: Profile, best: Optimum, is_walled: bool) -> Iterator[Diagnostic]:
    if profile.low is None and profile.high is None and max(step.loss for step in profile.path) < best.loss + _FLAT:
        yield undetermined(unknown, "say nothing about")
    elif value in (unknown.low, unknown.high):
        yield on_bound(unknown, value)
    elif is_walled and best.converged:
        message = (
            f"the estimate of '{unknown.name}' sits where the model is about to make no sense, or to rule the data out"
        )
        yield Diagnostic("W1221", message, unknown.family.span, "take its interval as rough")
    elif profile.low is None and profile.high is None:
        yield undetermined(unknown, "rule out no value in the range of")
    elif profile.high is None and math.isinf(unknown.high):
        yield undetermined(unknown, "set no upper limit on")
    elif profile.low is None and math.isinf(unknown.low):
        yield undetermined(unknown, "set no lower limit on")
