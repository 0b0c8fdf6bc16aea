"""Checks a request, and hands it to the optimiser or to the particle filter."""

import math
import secrets
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from epidsl.diagnostics.collector import listing
from epidsl.diagnostics.errors import UsageError
from epidsl.inference import likelihood
from epidsl.inference.density import LogDensity
from epidsl.inference.observations import Observations, calendar_of, observe, refusal
from epidsl.inference.optimisation.estimate import fit_ode
from epidsl.inference.optimisation.loss import DensityLoss
from epidsl.inference.outcome import FitOutcome, FitRequest, LogLikelihood, Sampling
from epidsl.inference.unknowns import choose_unknowns
from epidsl.io.series import Series
from epidsl.io.times.dates import readings
from epidsl.ir.forms.arrays import snap
from epidsl.methods import choice
from epidsl.methods.job import Watcher
from epidsl.methods.table import METHODS
from epidsl.model.front import with_values
from epidsl.model.network import Network
from epidsl.simulate.driver import thread_count, tolerance, whole_number
from epidsl.syntax.spelling import number_text

if TYPE_CHECKING:
    from epidsl.inference.particles.states import Filtered

_STARTS, _CHAINS, _ITERATIONS = 5, 3, 40
INTERVALS = ("profile", "hessian", "none")


def fit(network: Network, request: FitRequest, watcher: Watcher) -> FitOutcome:
    sampling = sampling_of(network, request)
    starts = count_or(request.starts, "starts", 1, _STARTS)
    if request.intervals not in (None, *(() if sampling else INTERVALS)):
        raise UsageError(f"intervals is {listing(INTERVALS, joint='or')}, and does not go with particles")
    seen = observations_of(network, request)
    loss = DensityLoss(density_of(network, request, seen, watcher), watcher, thread_count(request.threads))
    if sampling is None:
        outcome = fit_ode(network, loss, seen, starts, request.intervals or "profile", watcher)
    else:
        from epidsl.inference.particles.iterated import fit_particles

        outcome = fit_particles(network, loss, seen, sampling, watcher)
    return replace(outcome, warnings=(*seen.warnings, *outcome.warnings))


def observations_of(network: Network, request: FitRequest) -> Observations:
    """The data, without the rows after `as_of`."""
    return hidden_after(all_observations(network, request), network, request.as_of)


def all_observations(network: Network, request: FitRequest) -> Observations:
    rtol, atol = (tolerance(getattr(request, name), name, "ode") for name in ("rtol", "atol"))
    return replace(observe(network, request.data, request.start, request.weeks), rtol=rtol, atol=atol)


def hidden_after(seen: Observations, network: Network, as_of: object) -> Observations:
    if as_of is None:
        return seen
    series = seen.series
    last = time_of(as_of, series, network)
    known = series.head(int(series.times.searchsorted(last, side="right")))
    if np.isnan(known.values).all():
        cause = f"{series.name} has no values up to the time {number_text(last)}"
        raise refusal("E1220", cause, None, f"give a later --as-of; its times begin at {number_text(series.times[0])}")
    return replace(seen, series=known)


def time_of(moment: object, series: Series, network: Network) -> float:
    """The time that a number or a date stands for."""
    with suppress(ValueError):
        if isinstance(moment, Real | str) and not isinstance(moment, bool) and math.isfinite(number := float(moment)):
            return number
    date, calendar = readings(str(moment)).get("year first"), calendar_of(network, series)
    if date is None or calendar is None:
        raise UsageError(f"as_of is a time, or a date such as 2020-03-01 if the data have dates; not {moment!r}")
    return float(snap(np.array(calendar.time_of(date))))


def density_of(network: Network, request: FitRequest, seen: Observations, watcher: Watcher) -> LogDensity:
    unknowns = choose_unknowns(network, request.estimate)
    first = with_values(network, {unknown.name: unknown.first for unknown in unknowns})
    choice.choose(first, _method_of(network, request))
    return LogDensity(network, unknowns, seen, watcher)


def log_density(network: Network, request: FitRequest, watcher: Watcher) -> LogDensity:
    seen = observations_of(network, request)
    for warning in seen.warnings:
        watcher.warn(warning)
    return density_of(network, request, seen, Watcher())


def log_likelihood(network: Network, request: FitRequest, watcher: Watcher) -> LogLikelihood:
    sampling = sampling_of(network, request)
    seen = observations_of(network, request)
    for warning in seen.warnings:
        watcher.warn(warning)
    choice.choose(network, _method_of(network, request))
    if sampling is None:
        return LogLikelihood(likelihood.log_likelihood(network, seen, watcher))
    from epidsl.inference.particles.filtering import FILTERS, Filter, combined, too_noisy

    particles, count = Filter(network, seen, sampling, watcher), count_or(request.filters, "filters", 1, FILTERS)
    passes = []
    for done in range(count):
        watcher.working("filtering", done, count)
        passes.append(particles.run())
    for warning in too_noisy(passes, seen, sampling.particles):
        watcher.warn(warning)
    return LogLikelihood(*combined(passes))


def filter_states(network: Network, request: FitRequest, watcher: Watcher) -> "Filtered":
    from epidsl.inference.particles import states

    sampling, seen = sampling_of(network, request), observations_of(network, request)
    if sampling is None:
        raise UsageError("a filter needs a number of particles")
    for warning in seen.warnings:
        watcher.warn(warning)
    choice.choose(network, sampling.method)
    return states.filter_states(network, seen, sampling, watcher)


def _method_of(network: Network, request: FitRequest) -> str:
    if request.particles is None:
        return "ode"
    return request.method or ("sde" if network.spec.noises else "exact")


def sampling_of(network: Network, request: FitRequest) -> Sampling | None:
    """How the particles are to be run; None for the ODE model."""
    if request.particles is None:
        if request.iterations is not None:
            raise UsageError("iterations are those of a fit with particles; give particles too")
        if request.method not in (None, "ode") or request.dt is not None or request.filters is not None:
            raise UsageError("method, dt and filters are those of a particle filter; give particles too")
        return None
    method, random = _method_of(network, request), [name for name in METHODS if not METHODS[name].is_deterministic]
    if method not in random:
        raise UsageError(f"particles need a stochastic method, which is {listing(random, joint='or')}; not {method!r}")
    return Sampling(
        particles=count_or(request.particles, "particles", 2, 0),
        chains=count_or(request.starts, "starts", 2, _CHAINS),
        iterations=count_or(request.iterations, "iterations", 1, _ITERATIONS),
        seed=count_or(request.seed, "seed", 0, secrets.randbits(32)),
        method=method,
        dt=tolerance(request.dt, "dt", method),
        threads=thread_count(request.threads),
    )


def count_or(value: object, name: str, least: int, default: int) -> int:
    return default if value is None else whole_number(value, name, least)
