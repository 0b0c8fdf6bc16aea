"""From a model and data to the draws of several chains, with what must be said of their convergence."""

import math
import secrets
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real

import numpy as np
import psutil

from epidsl.diagnostics.collector import listing
from epidsl.diagnostics.errors import UsageError
from epidsl.diagnostics.records import Diagnostic
from epidsl.inference.density import objective_of
from epidsl.inference.driver import count_or, density_of, observations_of, sampling_of
from epidsl.inference.likelihood import Quiet, log_likelihood
from epidsl.inference.observations import refusal
from epidsl.inference.optimisation.loss import DensityLoss
from epidsl.inference.outcome import FitRequest
from epidsl.inference.sampling import convergence
from epidsl.inference.sampling.chain import Chain
from epidsl.inference.sampling.metropolis import MetropolisChain
from epidsl.inference.sampling.running import run_locally, run_remotely
from epidsl.inference.sampling.target import Problem, Target, find_modes, laplace_factor
from epidsl.inference.unknowns import DeclaredParameter, Unknown, choose_unknowns, program_of
from epidsl.io.extras import require
from epidsl.methods.job import Watcher
from epidsl.model.network import Network
from epidsl.simulate.driver import thread_count

SAMPLERS = {"nuts": "NUTS", "metropolis": "adaptive Metropolis"}
_CHAINS, _DRAWS, _ACCEPTANCE = 4, 1000, 0.8
_WARMUP = {"nuts": 500, "metropolis": 1000}
# Vehtari and others' limits.
_MOST_RHAT, _LEAST_ESS = 1.01, 400


@dataclass(frozen=True)
class SampleRequest:
    """The arguments of `Model.sample` that `Model.fit` does not have."""

    chains: int | None = None
    draws: int | None = None
    warmup: int | None = None
    sampler: str | None = None
    acceptance: float | None = None
    cluster: object = None


@dataclass(eq=False)
class Sample:
    """`values` is (chains, draws, parameters), and each of `statistics` is (chains, draws)."""

    problem: Problem
    values: np.ndarray
    statistics: Mapping[str, np.ndarray]
    sampler: str
    warmup: int
    seed: int
    particles: int | None
    warnings: tuple[Diagnostic, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(unknown.name for unknown in self.problem.unknowns)

    @property
    def divergences(self) -> int:
        return int(np.sum(self.statistics.get("diverging", 0)))

    @cached_property
    def summary(self) -> dict[str, dict[str, float]]:
        found = {}
        for name, draws in zip(self.names, np.moveaxis(self.values, 2, 0), strict=True):
            low, median, high = np.quantile(draws, [0.025, 0.5, 0.975]).tolist()
            sd = float(draws.std(ddof=1)) if draws.size > 1 else math.nan
            found[name] = {"mean": float(draws.mean()), "sd": sd, "q025": low, "q50": median, "q975": high}
            found[name] |= {"ess": convergence.bulk_ess(draws), "ess_tail": convergence.tail_ess(draws)}
            found[name]["rhat"] = convergence.rhat(draws)
        return found


def sample(network: Network, request: FitRequest, how: SampleRequest, watcher: Watcher) -> Sample:
    """After Ctrl-C it gives the draws so far, if the warm-up is over."""
    count, draws = count_or(how.chains, "chains", 1, _CHAINS), count_or(how.draws, "draws", 1, _DRAWS)
    seed, threads = count_or(request.seed, "seed", 0, secrets.randbits(32)), thread_count(request.threads)
    _check_request(request, how)
    filtering = sampling_of(network, request)
    seen = observations_of(network, request)
    _check_priors(network, choose_unknowns(network, request.estimate))
    density = density_of(network, request, seen, watcher)
    sampler = how.sampler or ("nuts" if density.is_exact and request.particles is None else "metropolis")
    warmup = count_or(how.warmup, "warmup", 0, _WARMUP[sampler])
    _check_room(count * (warmup + draws) * len(density.names))
    loss = DensityLoss(density, watcher, threads)
    problem, estimator = Problem(network, loss.space.unknowns, seen), None
    if filtering is not None:
        from epidsl.inference.particles.marginal import LikelihoodEstimator

        filtering = replace(filtering, seed=seed, threads=max(threads // count, 1))
        estimator = LikelihoodEstimator(network, problem.unknowns, seen, filtering)
        problem = replace(
            problem, make_estimator=partial(LikelihoodEstimator, network, problem.unknowns, seen, filtering)
        )
    target, modes = find_modes(problem, loss, watcher)
    if estimator:
        # This compiles the kernels, and raises any fault that the chains would take for a likelihood of 0.
        estimator.filter_at(target.coordinates.values(modes[0].point)[0], seed, watcher).run()
    make_chain: Callable[..., Chain] = MetropolisChain
    if sampler == "nuts":
        from epidsl.inference.sampling.nuts import NutsChain, load_kernel

        load_kernel(watcher.compiling)
        make_chain = partial(NutsChain, acceptance=how.acceptance or _ACCEPTANCE)
    factor, seeds = laplace_factor(target, modes[0]), np.random.SeedSequence(seed).spawn(count)
    chains = [
        make_chain(modes[index % len(modes)].point, factor, seeds[index], warmup, draws) for index in range(count)
    ]
    doubts = list(seen.warnings)
    try:
        if how.cluster is not None:
            run_remotely(target, chains, how.cluster, threads, watcher)
        else:
            is_compiled = (sampler == "nuts" and density.is_exact) or request.particles is not None
            run_locally(target, chains, threads if is_compiled else loss.useful_threads, watcher)
    except KeyboardInterrupt:
        if not any(chain.kept for chain in chains):
            raise
        watcher.saving()
    chains, kept = _longest_rectangle(chains)
    rows = slice(warmup, warmup + kept)
    statistics = np.array([chain.statistics[rows] for chain in chains])
    by_name = dict(zip(chains[0].STATISTICS, np.moveaxis(statistics, 2, 0), strict=True))
    values = np.array([chain.values[rows] for chain in chains])
    found = Sample(target.problem, values, by_name, sampler, warmup, seed, request.particles)
    doubts = [
        *_doubts(found, count * draws, how.acceptance or _ACCEPTANCE),
        *doubts,
        *_of_the_model(found, target, watcher),
    ]
    if estimator and kept == draws:
        doubts += estimator.advice(np.median(values, axis=(0, 1)))
    found.warnings = tuple(doubts)
    return found


def _check_request(request: FitRequest, how: SampleRequest) -> None:
    if how.sampler not in (None, *SAMPLERS):
        raise UsageError(f"sampler is nuts or metropolis, not {how.sampler!r}")
    if how.acceptance is not None and not (isinstance(how.acceptance, Real) and 0 < float(how.acceptance) < 1):
        raise UsageError(f"acceptance must lie between 0 and 1, as 0.95 does, but it is {how.acceptance!r}")
    if request.particles is not None and how.sampler == "nuts":
        raise UsageError("a particle filter has no gradient, so its sampler is metropolis")
    if how.cluster is not None:
        require("a cluster", "distributed")


def _check_priors(network: Network, unknowns: Sequence[Unknown]) -> None:
    parameters = program_of(network, [unknown.key for unknown in unknowns])
    first = np.array([unknown.first for unknown in unknowns])
    for unknown in (unknown for unknown in unknowns if not unknown.family.prior):
        ends = DeclaredParameter(parameters, unknown.family, unknown.member).ends
        if not ends or not np.isfinite(parameters.at(ends, first)).all():
            message = f"'{unknown.family.name}' has neither a prior nor a finite range, so it has no posterior"
            fix = f"add one to its declaration, as in '{unknown.family.name} ~ LogNormal(mu=0, sigma=1)' or 'in 0..5'"
            raise refusal("E1226", message, unknown.family.span, fix)


def _check_room(numbers: int) -> None:
    needed, free = 5 * 8 * numbers, psutil.virtual_memory().available
    if needed > free:
        message = f"the draws would take {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB is free"
        raise refusal("E0803", message, None, "ask for fewer draws or chains")


def _longest_rectangle(chains: Sequence[Chain]) -> tuple[list[Chain], int]:
    """The chains, and the number of draws from each, that keep the most draws of an interrupted run."""
    lengths = [chain.kept for chain in chains]
    kept = max(lengths, key=lambda length: length * sum(other >= length for other in lengths))
    return [chain for chain, length in zip(chains, lengths, strict=True) if length >= kept], kept


def _doubts(found: Sample, wanted: int, acceptance: float) -> Iterator[Diagnostic]:
    summary, total = found.summary, found.values[:, :, 0].size

    def some(names: Sequence[str]) -> str:
        return listing((f"'{name}'" for name in names), most=5)

    apart = [name for name, row in summary.items() if row["rhat"] > _MOST_RHAT]
    # Draws that are too few to judge, or all the same, have no effective size.
    sizes = {name: np.nan_to_num([row["ess"], row["ess_tail"]]).min() for name, row in summary.items()}
    few = [name for name, size in sizes.items() if size < _LEAST_ESS]
    causes = [f"it was interrupted after {total:,} of {wanted:,} draws"] * (total < wanted)
    if apart:
        worst = np.max([summary[name]["rhat"] for name in apart])
        causes.append(
            f"the chains disagree on {some(apart)} (R-hat up to {worst:.3f}, where {_MOST_RHAT} is the limit)"
        )
    if few:
        least = min(sizes.values())
        causes.append(
            f"there are too few effective draws of {some(few)} (as few as {least:.0f}, of {_LEAST_ESS} needed)"
        )
    if causes:
        fix = "run it again with more --draws and --warmup"
        fix += ", or more --particles" * (found.particles is not None)
        fix += "\nif the chains still disagree, look at their traces with --plot: there may be several modes," * bool(
            apart
        )
        fix += "\nor params that the data cannot tell apart, which need narrower priors" * bool(apart)
        yield Diagnostic("W1229", f"the sampler has not converged: {'; '.join(causes)}", None, fix)
    if found.divergences:
        message = (
            f"{found.divergences:,} of {total:,} transitions diverged, so part of the posterior may have been missed"
        )
        fix = f"try --acceptance {1 - (1 - acceptance) / 4:.4g}; end each range where the model stops making sense"
        yield Diagnostic("W1230", message, None, fix)


def _of_the_model(found: Sample, target: Target, watcher: Watcher) -> list[Diagnostic]:
    """What a fit would warn of, at the draw with the highest density."""
    quiet = Quiet(watcher)
    if found.particles is None:
        best = found.values.reshape(-1, len(found.names))[found.statistics["lp"].argmax()]
        log_likelihood(objective_of(target.density).network_at(best.tolist()), found.problem.seen, quiet)
    return quiet.warnings
