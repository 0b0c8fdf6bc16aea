"""Iterated filtering, IF2 (Ionides, Nguyen, Atchadé, Stoev and King 2015).

Each particle's parameters take a random walk whose steps shrink from pass to pass, and resampling selects among them.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from epidsl.diagnostics.records import Diagnostic
from epidsl.inference.observations import Observations, refusal
from epidsl.inference.optimisation.estimate import estimate_of, not_converged, on_bound
from epidsl.inference.optimisation.loss import DensityLoss
from epidsl.inference.optimisation.profiles import ROOT_95
from epidsl.inference.optimisation.search import locate
from epidsl.inference.outcome import Band, Estimate, FitOutcome, LogLikelihood, Sampling
from epidsl.inference.particles.filtering import FILTERS, Filter, Pass, combined, too_noisy
from epidsl.inference.particles.varying import estimated_counts, with_rounded
from epidsl.inference.unknowns import Space
from epidsl.methods.job import Watcher
from epidsl.model.network import Network

# The radius of the region that is sampled, in standard errors.
_RADIUS = 2.5
_FIRST_ERROR, _LARGEST_ERROR = 0.1, 3.0
_MOST_ROUNDS, _POINTS_A_TERM, _FEWEST_POINTS = 6, 4, 32
_MOST_CHANGE = 3.0
# The standard deviation of a parameter's random walk in the first pass and in the last, as a share of its value.
_FIRST_WALK_SD, _LAST_WALK_SD = 0.4, 0.02
_ODE_STARTS = 3
# A log-likelihood that is lower by this much is as good.
_NO_WORSE = 0.01


@dataclass(frozen=True, eq=False)
class Quadratic:
    """`gain` is how much higher than at the centre the quadratic is at its peak, which is at `shift` from there."""

    covariance: np.ndarray
    shift: np.ndarray
    gain: float


def survey(
    log_likelihood: Callable[[np.ndarray], float], centre: np.ndarray, space: Space, random: np.random.Generator
) -> Quadratic | None:
    """Fits a quadratic to noisy log-likelihoods, each time in the region that the last fit found. None if no peak
    shows.
    """
    size = len(centre)
    pairs = np.triu_indices(size)
    count = max(_FEWEST_POINTS, _POINTS_A_TERM * (1 + size + len(pairs[0])))
    axes = _FIRST_ERROR * np.eye(size)
    for _ in range(_MOST_ROUNDS):
        points = np.clip(centre + _in_a_ball(count, size, random) @ axes.T, space.lower, space.upper)
        values = np.array([log_likelihood(point) for point in points])
        found = np.isfinite(values)
        if 2 * found.sum() < count:
            axes = axes / _MOST_CHANGE
            continue
        steps = np.linalg.solve(axes, (points - centre)[found].T).T
        terms = np.column_stack([np.ones(len(steps)), steps, steps[:, pairs[0]] * steps[:, pairs[1]]])
        weights, curvature = np.linalg.lstsq(terms, values[found])[0], np.zeros((size, size))
        curvature[pairs] = -weights[1 + size :]
        eigenvalues, directions = np.linalg.eigh(curvature + curvature.T)
        axes = axes @ directions / np.sqrt(np.clip(eigenvalues, _MOST_CHANGE**-2, _MOST_CHANGE**2))
        if np.linalg.norm(axes, 2) > _LARGEST_ERROR:
            return None
        if eigenvalues.min() > 0.5 and eigenvalues.max() < 2:
            gradient = weights[1 : 1 + size] @ directions / np.sqrt(eigenvalues)
            return Quadratic(axes @ axes.T, axes @ gradient, float(gradient @ gradient / 2))
    return None


def _in_a_ball(count: int, size: int, random: np.random.Generator) -> np.ndarray:
    """In opposite pairs, so that a skew does not leak into the curvature."""
    half = random.standard_normal((count // 2, size))
    half *= (_RADIUS * np.sqrt(random.random(len(half))) / np.linalg.norm(half, axis=1))[:, None]
    return np.vstack([half, -half])


def fit_particles(
    network: Network, loss: DensityLoss, seen: Observations, how: Sampling, watcher: Watcher
) -> FitOutcome:
    limit = locate(loss, _ODE_STARTS)
    space = loss.space
    origins = np.array([space.first, limit.point if limit else space.first])
    first = loss.network_at(space.values(space.first).tolist())
    particles = Filter(with_rounded(first, estimated_counts(first, space.unknowns)), seen, how, watcher, space)
    ends = np.array([_chain(particles, origins, how, chain, watcher) for chain in range(how.chains)])
    point = ends.mean(axis=0)

    def prior(at: np.ndarray) -> float:
        return float(loss.priors.log_density(space.values(at)))

    def log_posterior(at: np.ndarray) -> float:
        return particles.run(np.tile(at, (how.particles, 1))).log_likelihood + prior(at)

    def filters(at: np.ndarray) -> list[Pass]:
        return [particles.run(np.tile(at, (how.particles, 1))) for _ in range(FILTERS)]

    passes = filters(point)
    if all(one.lost is not None for one in passes):
        raise _all_lost(loss.network_at(space.values(point).tolist()), seen, space, how, watcher, passes[0].lost or 0)
    surface = survey(log_posterior, point, space, particles.random)
    doubts = list(_doubts(space, ends, surface))
    errors = space.values(ends).std(axis=0, ddof=1) / math.sqrt(how.chains)
    estimates = {
        unknown.name: replace(_estimate(space, point, index, surface), error=float(errors[index]))
        for index, unknown in enumerate(space.unknowns)
    }
    profiles = _profiles(space, point, surface) if surface else {}
    # The walk is reflected at a bound, so its mean never reaches one. The bounds that the ODE fit sits on are tried.
    for index in np.flatnonzero((origins[1] <= space.lower) | (origins[1] >= space.upper)) if limit else ():
        edge, unknown = np.where(np.arange(len(point)) == index, origins[1], point), space.unknowns[index]
        tried = filters(edge)
        if combined(tried)[0] + prior(edge) > combined(passes)[0] + prior(point) - _NO_WORSE:
            point, passes, value = edge, tried, float(space.values(edge)[index])
            estimates[unknown.name] = _moved(estimates[unknown.name], value)
            doubts = list(dict.fromkeys([*doubts, on_bound(unknown, value)]))
    return FitOutcome(
        network=network,
        series=seen.series,
        estimates=estimates,
        log_likelihood=LogLikelihood(*combined(passes)),
        log_prior=prior(point) if loss.priors else None,
        converged=all(doubt.code != "W1220" for doubt in doubts),
        warnings=(*doubts, *too_noisy(passes, seen, how.particles)),
        profiles=profiles,
        bands=tuple(
            Band(seen.series.times, np.nanmean(drawn, axis=0), *np.nanquantile(drawn, [0.025, 0.975], axis=0))
            for drawn in particles.simulated_data(point)
        ),
        sampling=how,
    )


def _chain(particles: Filter, origins: np.ndarray, how: Sampling, chain: int, watcher: Watcher) -> np.ndarray:
    """The mean of the particles' parameters over the last quarter of the passes."""
    points, means = np.resize(origins, (how.particles, origins.shape[1])), []
    for iteration, walk_sd in enumerate(np.geomspace(_FIRST_WALK_SD, _LAST_WALK_SD, how.iterations)):
        watcher.running(chain * how.iterations + iteration, how.chains * how.iterations)
        found = particles.run(points, walk_sd).points
        assert found is not None
        points = found
        means.append(points.mean(axis=0))
    return np.mean(means[-math.ceil(len(means) / 4) :], axis=0)


def _all_lost(
    network: Network, seen: Observations, space: Space, how: Sampling, watcher: Watcher, row: int
) -> Exception:
    """The error when no particle survives. A plain filter is run first, to raise any fault that ended them."""
    Filter(with_rounded(network, estimated_counts(network, space.unknowns)), seen, how, watcher).run()
    message = f"no particle could give row {seen.series.rows[row]} of {seen.series.name}, with any params tried"
    return refusal(
        "E1223", message, seen.spans[0], "use more particles, other first values, or a law with more scatter"
    )


def _estimate(space: Space, point: np.ndarray, index: int, surface: Quadratic | None) -> Estimate:
    if surface is None:
        return Estimate(float(space.values(point)[index]), None, None)
    reach = ROOT_95 * math.sqrt(surface.covariance[index, index])
    return estimate_of(space, point, index, point[index] - reach, point[index] + reach)


def _moved(estimate: Estimate, bound: float) -> Estimate:
    low = None if estimate.low is None else min(estimate.low, bound)
    high = None if estimate.high is None else max(estimate.high, bound)
    return replace(estimate, value=bound, low=low, high=high)


def _profiles(space: Space, point: np.ndarray, surface: Quadratic) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    roots = np.linspace(-2.4, 2.4, 49)
    points = point + roots[:, None] * np.sqrt(np.diag(surface.covariance))
    inside = (space.lower <= points) & (points <= space.upper)
    return {
        unknown.name: (space.values(points)[inside[:, index], index], roots[inside[:, index]] ** 2 / 2)
        for index, unknown in enumerate(space.unknowns)
    }


def _doubts(space: Space, ends: np.ndarray, surface: Quadratic | None) -> Iterator[Diagnostic]:
    more = "use more --iterations or --particles, or start from these estimates with --set"
    if surface is None:
        message = "no peak of the likelihood stands out from the filter's noise, so there are no intervals"
        fix = "the data may not tell the params apart, or one may sit on a bound; estimate fewer, or use more particles"
        yield Diagnostic("W1222", message, None, fix)
        return
    peak = ends.mean(axis=0) + surface.shift
    beyond = np.flatnonzero((peak <= space.lower) | (peak >= space.upper))
    for index in beyond:
        yield on_bound(space.unknowns[index], space.values(peak)[index])
    if (ends.std(axis=0, ddof=1) > np.sqrt(np.diag(surface.covariance))).any():
        yield not_converged("its chains ended more than a standard error apart", more)
    elif surface.gain > 0.5 and not len(beyond):
        yield not_converged(f"the log-likelihood seems {surface.gain:.1f} higher nearby", more)
