"""Iterated filtering (IF2): filters in which the params wander, less and less, and so are selected by the data."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from epidsl.diagnostics.records import Diagnostic
from epidsl.inference.likelihood import Posterior
from epidsl.inference.observations import Observations, refusal
from epidsl.inference.optimisation import findings
from epidsl.inference.optimisation.estimate import estimate_of
from epidsl.inference.optimisation.profiles import ROOT_95
from epidsl.inference.optimisation.rescaling import locate
from epidsl.inference.outcome import Band, Estimate, LogLikelihood, Outcome, Sampling
from epidsl.inference.particles.filtering import FILTERS, Filter, Pass, combined, too_noisy
from epidsl.inference.particles.surface import Surface, survey
from epidsl.inference.particles.varying import with_rounded_counts
from epidsl.inference.unknowns import Space
from epidsl.methods.job import Watcher
from epidsl.model.network import Network

# How far a param wanders in the first pass and in the last, as a share of its value.
_FIRST_WANDER, _LAST_WANDER = 0.4, 0.02
_STARTS_OF_THE_LIMIT = 3
# A log-likelihood that is lower by this much is as good.
_NO_WORSE = 0.01


def fit_particles(network: Network, loss: Posterior, seen: Observations, how: Sampling, watcher: Watcher) -> Outcome:
    limit = locate(loss, _STARTS_OF_THE_LIMIT)
    space = loss.space
    origins = np.array([space.first, limit.point if limit else space.first])
    first = loss.network_at(space.values(space.first).tolist())
    particles = Filter(first, seen, how.particles, how.seed, watcher, space)
    ends = np.array([_chain(particles, origins, how, chain, watcher) for chain in range(how.chains)])
    point = ends.mean(axis=0)

    def prior(at: np.ndarray) -> float:
        return float(loss.priors.log_density(space.values(at)))

    def height(at: np.ndarray) -> float:
        return particles.run(np.tile(at, (how.particles, 1))).log_likelihood + prior(at)

    def filters(at: np.ndarray) -> list[Pass]:
        return [particles.run(np.tile(at, (how.particles, 1))) for _ in range(FILTERS)]

    passes = filters(point)
    if all(it.lost is not None for it in passes):
        raise _all_lost(loss.network_at(space.values(point).tolist()), seen, space, how, watcher, passes[0].lost or 0)
    surface = survey(height, point, space, particles.random)
    doubts = list(_doubts(space, ends, surface))
    errors = space.values(ends).std(axis=0, ddof=1) / math.sqrt(how.chains)
    estimates = {
        it.name: replace(_estimate(space, point, place, surface), error=float(errors[place]))
        for place, it in enumerate(space.unknowns)
    }
    profiles = _profiles(space, point, surface) if surface else {}
    # A swarm is reflected at a bound, so its mean never reaches one. Those that the limit sits on are tried.
    for place in np.flatnonzero((origins[1] <= space.lower) | (origins[1] >= space.upper)) if limit else ():
        edge, unknown = np.where(np.arange(len(point)) == place, origins[1], point), space.unknowns[place]
        tried = filters(edge)
        if combined(tried)[0] + prior(edge) > combined(passes)[0] + prior(point) - _NO_WORSE:
            point, passes, value = edge, tried, float(space.values(edge)[place])
            estimates[unknown.name] = _moved(estimates[unknown.name], value)
            doubts = list(dict.fromkeys([*doubts, findings.on_bound(unknown, value)]))
    return Outcome(
        network=network,
        series=seen.series,
        estimates=estimates,
        log_likelihood=LogLikelihood(*combined(passes)),
        log_prior=prior(point) if loss.priors else None,
        converged=all(it.code != "W1220" for it in doubts),
        warnings=(*doubts, *too_noisy(passes, seen)),
        profiles=profiles,
        bands=tuple(
            Band(seen.series.times, np.nanmean(drawn, axis=0), *np.nanquantile(drawn, [0.025, 0.975], axis=0))
            for drawn in particles.simulated_data(point)
        ),
        sampling=how,
    )


def _chain(particles: Filter, origins: np.ndarray, how: Sampling, chain: int, watcher: Watcher) -> np.ndarray:
    """The mean of the swarm over the last quarter of the passes."""
    points, means = np.resize(origins, (how.particles, origins.shape[1])), []
    for iteration, wander in enumerate(np.geomspace(_FIRST_WANDER, _LAST_WANDER, how.iterations)):
        watcher.running(chain * how.iterations + iteration, how.chains * how.iterations)
        found = particles.run(points, wander).points
        assert found is not None
        points = found
        means.append(points.mean(axis=0))
    return np.mean(means[-math.ceil(len(means) / 4) :], axis=0)


def _all_lost(
    network: Network, seen: Observations, space: Space, how: Sampling, watcher: Watcher, row: int
) -> Exception:
    """A plain filter raises the fault that has ended the particles, if any has."""
    Filter(with_rounded_counts(network, space.unknowns), seen, how.particles, how.seed, watcher, None).run()
    message = f"no particle could give row {seen.series.rows[row]} of {seen.series.name}, with any params tried"
    return refusal(
        "E1223", message, seen.spans[0], "use more particles, other first values, or a law with more scatter"
    )


def _estimate(space: Space, point: np.ndarray, place: int, surface: Surface | None) -> Estimate:
    if surface is None:
        return Estimate(float(space.values(point)[place]), None, None)
    reach = ROOT_95 * math.sqrt(surface.covariance[place, place])
    return estimate_of(space, point, place, point[place] - reach, point[place] + reach)


def _moved(estimate: Estimate, bound: float) -> Estimate:
    low = None if estimate.low is None else min(estimate.low, bound)
    high = None if estimate.high is None else max(estimate.high, bound)
    return replace(estimate, value=bound, low=low, high=high)


def _profiles(space: Space, point: np.ndarray, surface: Surface) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    roots = np.linspace(-2.4, 2.4, 49)
    points = point + roots[:, None] * np.sqrt(np.diag(surface.covariance))
    inside = (space.lower <= points) & (points <= space.upper)
    return {
        it.name: (space.values(points)[inside[:, place], place], roots[inside[:, place]] ** 2 / 2)
        for place, it in enumerate(space.unknowns)
    }


def _doubts(space: Space, ends: np.ndarray, surface: Surface | None) -> Iterator[Diagnostic]:
    more = "use more --iterations or --particles, or start from these estimates with --set"
    if surface is None:
        message = "no peak of the likelihood stands out from the filter's noise, so there are no intervals"
        fix = "the data may not tell the params apart, or one may sit on a bound; estimate fewer, or use more particles"
        yield Diagnostic("W1222", message, None, fix)
        return
    peak = ends.mean(axis=0) + surface.shift
    beyond = np.flatnonzero((peak <= space.lower) | (peak >= space.upper))
    for place in beyond:
        yield findings.on_bound(space.unknowns[place], space.values(peak)[place])
    if (ends.std(axis=0, ddof=1) > np.sqrt(np.diag(surface.covariance))).any():
        yield findings.not_converged("its chains ended more than a standard error apart", more)
    elif surface.gain > 0.5 and not len(beyond):
        yield findings.not_converged(f"the log-likelihood seems {surface.gain:.1f} higher nearby", more)
