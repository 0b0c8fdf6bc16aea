"""Checks a request, and hands it to the optimiser or to the particle filter."""

import secrets
from dataclasses import replace

from epidsl.diagnostics.errors import UsageError
from epidsl.inference import likelihood
from epidsl.inference.observations import observe
from epidsl.inference.optimisation.estimate import fit_ode
from epidsl.inference.outcome import FitOutcome, FitRequest, LogLikelihood, Sampling
from epidsl.inference.unknowns import choose_unknowns
from epidsl.methods import choice
from epidsl.methods.job import Watcher
from epidsl.model.front import with_values
from epidsl.model.network import Network
from epidsl.simulate.driver import whole_number

_STARTS, _CHAINS, _ITERATIONS = 5, 3, 40


def fit(network: Network, request: FitRequest, watcher: Watcher) -> FitOutcome:
    sampling = _sampling(request)
    starts = _count(request.starts, "starts", 1, _STARTS)
    seen = observe(network, request.data, request.start, request.weeks)
    unknowns = choose_unknowns(network, request.estimate)
    first = with_values(network, {unknown.name: unknown.first for unknown in unknowns})
    choice.choose(first, "exact" if sampling else "ode")
    loss = likelihood.Objective(network, unknowns, seen, watcher)
    if sampling is None:
        outcome = fit_ode(network, loss, seen, starts, watcher)
    else:
        from epidsl.inference.particles.iterated import fit_particles

        outcome = fit_particles(network, loss, seen, sampling, watcher)
    return replace(outcome, warnings=(*seen.warnings, *outcome.warnings))


def log_likelihood(network: Network, request: FitRequest, watcher: Watcher) -> LogLikelihood:
    sampling = _sampling(request)
    seen = observe(network, request.data, request.start, request.weeks)
    for warning in seen.warnings:
        watcher.warn(warning)
    choice.choose(network, "exact" if sampling else "ode")
    if sampling is None:
        return LogLikelihood(likelihood.log_likelihood(network, seen, watcher))
    from epidsl.inference.particles.filtering import FILTERS, Filter, combined, too_noisy

    particles = Filter(network, seen, sampling.particles, sampling.seed, watcher, None)
    passes = [particles.run() for _ in range(FILTERS)]
    for warning in too_noisy(passes, seen):
        watcher.warn(warning)
    return LogLikelihood(*combined(passes))


def _sampling(request: FitRequest) -> Sampling | None:
    if request.particles is None:
        if request.iterations is not None:
            raise UsageError("iterations are those of a fit with particles; give particles too")
        return None
    return Sampling(
        particles=_count(request.particles, "particles", 2, 0),
        chains=_count(request.starts, "starts", 2, _CHAINS),
        iterations=_count(request.iterations, "iterations", 1, _ITERATIONS),
        seed=_count(request.seed, "seed", 0, secrets.randbits(32)),
    )


def _count(value: object, name: str, least: int, default: int) -> int:
    return default if value is None else whole_number(value, name, least)
