"""The fit of the deterministic limit."""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import Bounds

from epidsl.distributions import numeric
from epidsl.inference.likelihood import Posterior, Quiet, log_likelihood, solve
from epidsl.inference.observations import Observations, laws_of, refusal
from epidsl.inference.optimisation import findings
from epidsl.inference.optimisation.profiles import profile_all
from epidsl.inference.optimisation.rescaling import locate
from epidsl.inference.optimisation.search import beside_a_wall, widths
from epidsl.inference.outcome import Band, Estimate, LogLikelihood, Outcome
from epidsl.inference.unknowns import Space
from epidsl.methods.job import Watcher
from epidsl.model import network as net

_PLOTTED_TIMES = 300


def fit_limit(network: net.Network, loss: Posterior, seen: Observations, starts: int, watcher: Watcher) -> Outcome:
    best = locate(loss, starts)
    space, box = loss.space, Bounds(loss.space.lower, loss.space.upper)
    if best is None:
        log_likelihood(
            loss.network_at(space.values(space.first).tolist()), seen, Quiet(watcher), "with any params tried"
        )
        raise refusal("E1223", "no params were found that the priors allow", None, "start from others with --set")
    best, profiles = profile_all(loss, best, space)
    values, quiet = space.values(best.point), Quiet(watcher)
    fitted, names = loss.network_at(values.tolist()), [it.name for it in space.unknowns]
    likelihood = LogLikelihood(log_likelihood(fitted, seen, quiet))
    prior = float(loss.priors.log_density(values))
    scale = widths(loss, best, box)
    doubts = list(findings.of_profiles(space, best, profiles, scale, beside_a_wall(loss, best, box, scale)))
    paths = [np.array([it.point for it in profile.path]) for profile in profiles]
    return Outcome(
        network=network,
        series=seen.series,
        estimates={
            name: estimate_of(space, best.point, place, profile.low, profile.high)
            for place, (name, profile) in enumerate(zip(names, profiles, strict=True))
        },
        log_likelihood=likelihood,
        log_prior=prior if loss.priors else None,
        converged=all(it.code != "W1220" for it in doubts),
        warnings=(*quiet.warnings, *doubts),
        profiles={
            name: (space.values(paths[place])[:, place], np.array([it.loss - best.loss for it in profile.path]))
            for place, (name, profile) in enumerate(zip(names, profiles, strict=True))
        },
        bands=_bands(fitted, seen, Quiet(watcher)),
    )


def estimate_of(space: Space, point: np.ndarray, place: int, low: float | None, high: float | None) -> Estimate:
    """An interval that the data leave open ends where the param's range does, if that has an end."""
    unknown = space.unknowns[place]

    def value(coordinate: float | None, bound: float) -> float | None:
        if coordinate is None:
            return bound if math.isfinite(bound) else None
        return float(space.values(np.full(len(point), coordinate))[place])

    return Estimate(float(space.values(point)[place]), value(low, unknown.low), value(high, unknown.high))


def _bands(network: net.Network, seen: Observations, watcher: Watcher) -> tuple[Band, ...]:
    """`incidence` has a meaning only between the rows of the data; all else is drawn smoothly."""
    times = seen.series.times
    read = network.needs(node for law in laws_of(network).values() for node in law.operands)
    if seen.series.periods is None and not any(isinstance(network.nodes[place], net.Increase) for place in read):
        between = np.linspace(network.start, times[-1], _PLOTTED_TIMES)
        times = np.union1d(times, np.round(between) if network.spec.discrete else between)
    return tuple(
        Band(times, numeric.mean(form, given), *numeric.quantile(form, [[0.025], [0.975]], given))
        for form, given in zip(seen.forms, solve(network, replace(seen.series, times=times), watcher), strict=True)
    )
