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
from epidsl.inference.hierarchy import spreads_of
from epidsl.inference.likelihood import Quiet, log_likelihood, solve
from epidsl.inference.observations import Observations, draws_of, refusal
from epidsl.inference.optimisation.curvature import Curvature, curvature
from epidsl.inference.optimisation.loss import DensityLoss
from epidsl.inference.optimisation.profiles import ROOT_95, Profile, profile_all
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


def fit_ode(
    network: net.Network, loss: DensityLoss, seen: Observations, starts: int, intervals: str, watcher: Watcher
) -> FitOutcome:
    try:
        return _fit(network, loss, seen, starts, intervals, watcher)
    except KeyboardInterrupt:
        if (values := loss.best[1]) is None:
            raise
    watcher.saving()
    cause = "it was interrupted, so these are the best values so far, without intervals"
    doubt = not_converged(cause, "to go on from them, paste the scenario into the model and fit with --scenario")
    estimates = {
        name: Estimate(value, None, None) for name, value in zip(loss.density.names, values.tolist(), strict=True)
    }
    return replace(_outcome(network, loss, seen, estimates, [doubt], watcher), intervals="none")


def _fit(
    network: net.Network, loss: DensityLoss, seen: Observations, starts: int, intervals: str, watcher: Watcher
) -> FitOutcome:
    best = locate(loss, starts)
    if best is None:
        raise without_likelihood(loss, seen, watcher)
    space, box, names = loss.space, Bounds(loss.space.lower, loss.space.upper), loss.density.names
    best, profiles = profile_all(loss, best, space) if intervals == "profile" else (best, [])
    values, scale = space.values(best.point), widths(loss, best, box)
    estimates = [Estimate(value, None, None) for value in values.tolist()]
    curved = None if intervals == "none" else curvature(loss, best, box, scale)
    derivatives = space.derivatives(best.point)
    covariance = curved.covariance * np.outer(derivatives, derivatives) if curved else None
    doubts = list(_of_a_hierarchy(network, space, values))
    if not best.converged:
        fix = "these may not be the best values; start from others with --set, try more --starts, or give ranges"
        doubts.append(not_converged("it was still finding better values when it stopped", fix))
    if profiles:
        doubts += of_profiles(space, best, profiles, scale, beside_a_wall(loss, best, box, scale))
        estimates = [estimate_of(space, best.point, index, one.low, one.high) for index, one in enumerate(profiles)]
    else:
        doubts += _of_curvature(space, values, curved)
        if covariance is not None:
            estimates = list(map(_wald, space.unknowns, values.tolist(), np.sqrt(np.diag(covariance)).tolist()))
    paths = [np.array([step.point for step in profile.path]) for profile in profiles]
    return replace(
        _outcome(network, loss, seen, dict(zip(names, estimates, strict=True)), doubts, watcher),
        profiles={
            names[index]: (space.values(paths[index])[:, index], np.array([step.loss - best.loss for step in one.path]))
            for index, one in enumerate(profiles)
        },
        intervals=intervals,
        covariance=covariance,
    )


def _wald(unknown: Unknown, value: float, error: float) -> Estimate:
    """The interval is symmetric on the logit scale between two bounds, and on the log scale beside one."""
    below, above = value - unknown.low, unknown.high - value
    if not math.isfinite(error):
        return Estimate(value, None, None)
    if math.isinf(below) and math.isinf(above):
        return Estimate(value, value - ROOT_95 * error, value + ROOT_95 * error)
    factors = np.exp(np.array([-1, 1]) * min(ROOT_95 * error * (1 / below + 1 / above), 300))
    if math.isinf(below):
        return Estimate(value, *(unknown.high - above / factors).tolist())
    shrinking = 1.0 if math.isinf(above) else (below + above) / (below * factors + above)
    return Estimate(value, *(unknown.low + below * factors * shrinking).tolist())


def _outcome(
    network: net.Network,
    loss: DensityLoss,
    seen: Observations,
    estimates: dict[str, Estimate],
    doubts: Sequence[Diagnostic],
    watcher: Watcher,
) -> FitOutcome:
    values, quiet = [estimate.value for estimate in estimates.values()], Quiet(watcher)
    fitted = loss.network_at(values)
    return FitOutcome(
        network=network,
        series=seen.series,
        estimates=estimates,
        log_likelihood=LogLikelihood(log_likelihood(fitted, seen, quiet)),
        log_prior=float(loss.priors.log_density(np.array(values))) if loss.priors else None,
        converged=all(doubt.code != "W1220" for doubt in doubts),
        warnings=(*quiet.warnings, *doubts),
        profiles={},
        bands=_bands(fitted, seen, Quiet(watcher)),
    )


def without_likelihood(loss: DensityLoss, seen: Observations, watcher: Watcher) -> Exception:
    """The error when no start has a density. If the data are the cause, that is raised instead."""
    first = loss.network_at(loss.space.values(loss.space.first).tolist())
    log_likelihood(first, seen, Quiet(watcher), "with any params tried")
    return refusal("E1223", "no params were found that the priors allow", None, "start from others with --set")


def _of_a_hierarchy(network: net.Network, space: Space, values: np.ndarray) -> Iterator[Diagnostic]:
    for index in spreads_of(network, space.unknowns):
        unknown = space.unknowns[index]
        message = (
            f"'{unknown.name}' is the spread of a prior of other estimated params, so the joint mode understates it, "
            f"and may lie where that spread is 0; the estimate is {values[index]:.4g}"
        )
        yield Diagnostic("W1228", message, unknown.family.span, "use 'epidsl sample', which averages over those params")


def _of_curvature(space: Space, values: np.ndarray, curved: Curvature | None) -> Iterator[Diagnostic]:
    flat = {index for group in curved.flat for index in group} if curved else set()
    for index, (unknown, value) in enumerate(zip(space.unknowns, values.tolist(), strict=True)):
        if value in (unknown.low, unknown.high):
            yield on_bound(unknown, value)
        elif curved and index not in flat and math.isnan(curved.covariance[index, index]):
            yield _at_a_wall(unknown)
    for group in curved.flat if curved else ():
        unknowns = [space.unknowns[index] for index in group]
        yield _entangled(unknowns) if len(unknowns) > 1 else undetermined(unknowns[0], "say next to nothing about")


def _at_a_wall(unknown: Unknown) -> Diagnostic:
    message = (
        f"the estimate of '{unknown.name}' sits where the model is about to make no sense, or to rule the data out"
    )
    return Diagnostic("W1221", message, unknown.family.span, "take its interval as rough")


def _entangled(unknowns: Sequence[Unknown]) -> Diagnostic:
    names = listing(f"'{unknown.name}'" for unknown in unknowns)
    message = f"the data cannot tell {names} apart: a change in one is made up for by another"
    fix = "only a combination of them is estimated; give one a value or a prior, or add data of another kind"
    return Diagnostic("W1222", message, unknowns[0].family.span, fix)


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
    series = seen.series if times is seen.series.times else replace(seen.series, times=times)
    return tuple(
        Band(times, numeric.mean(form, given), *numeric.quantile(form, [[0.025], [0.975]], given))
        for form, given in zip(seen.forms, solve(network, replace(seen, series=series), watcher), strict=True)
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
    pairs = nx.Graph(
        pair for index, profile in enumerate(profiles) for pair in _confounded(index, profile, best, scale)
    )
    for group in map(sorted, nx.connected_components(pairs)):
        yield _entangled([unknowns[index] for index in group])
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
        yield _at_a_wall(unknown)
    elif profile.low is None and profile.high is None:
        yield undetermined(unknown, "rule out no value in the range of")
    elif profile.high is None and math.isinf(unknown.high):
        yield undetermined(unknown, "set no upper limit on")
    elif profile.low is None and math.isinf(unknown.low):
        yield undetermined(unknown, "set no lower limit on")
