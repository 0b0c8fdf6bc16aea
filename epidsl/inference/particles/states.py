"""The hidden states that the data imply: filtered, smoothed, and carried on into the future.

A filtered state is conditional on the rows so far, and a smoothed one on all rows. Smoothed paths are the ancestors of
the last particles (Kitagawa 1996), so few distinct ones are left at early times if there are many rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epidsl.diagnostics.records import Diagnostic
from epidsl.inference.observations import Observations
from epidsl.inference.outcome import LogLikelihood, Sampling
from epidsl.inference.particles.filtering import Filter, Pass, collapse, combined, too_noisy
from epidsl.methods.job import Watcher
from epidsl.model import network as net
from epidsl.model.evaluate import on_states
from epidsl.results.ensemble import Provenance
from epidsl.results.result import Result
from epidsl.simulate.outputs import Outputs
from epidsl.simulate.windows import inputs_of

# Fewer distinct ancestors than this give no trustworthy interval.
_FEWEST_ANCESTORS = 10


@dataclass(frozen=True, eq=False)
class Filtered:
    """What `Model.filter` returns. `filtered` and `smoothed` have an equally weighted run for each particle.

    `ess` has the effective number of particles at each of the times `t`, and `ancestors` the number of distinct
    particles from which the smoothed paths descend there.
    """

    t: np.ndarray
    filtered: Result
    smoothed: Result
    ess: np.ndarray
    ancestors: np.ndarray
    log_likelihood: LogLikelihood

    def __repr__(self) -> str:
        return f"<epidsl filter: log-likelihood {self.log_likelihood:.2f}, least ESS {self.ess.min():,.0f}>"


def filter_states(network: net.Network, seen: Observations, how: Sampling, watcher: Watcher) -> Filtered:
    times, families = seen.series.times, network.spec.of_kind("compartment", "var", "observe")
    # An observable that draws at random or is computed from whole runs has no value in a particle.
    outputs = Outputs(network, times, [family.name for family in families if _is_computed(network, family.name)])
    particles, inputs = Filter(network, seen, how, watcher, roots=outputs.columns), inputs_of(network, outputs.columns)
    particles.keep_genealogy(2 * len(times) * len(outputs.columns))
    filtered, smoothed = np.empty((2, how.particles, len(times), len(outputs.columns)))

    def fill(values: np.ndarray, known: dict[int, np.ndarray]) -> None:
        computed = on_states(network, outputs.columns, known)
        for column, node in enumerate(outputs.columns):
            values[..., column] = computed[node]

    def after_row(row: int) -> None:
        fill(filtered[:, row : row + 1], particles.known(inputs, row))
        watcher.working("filtering", row + 1, len(times))

    found = _whole(particles.with_room(lambda random: particles.filter(random, after_row=after_row)), seen, how)
    paths = particles.lineages(range(len(particles.grid)), np.arange(how.particles))
    fill(smoothed, particles.windows.known(inputs, lambda node, at: paths[:, at, particles.recorded.index(node)]))
    ancestors = particles.ancestors()[particles.windows.closes]
    for warning in too_noisy([found], seen, how.particles):
        watcher.warn(warning)
    if ancestors[0] < _FEWEST_ANCESTORS:
        last = seen.series.rows[np.flatnonzero(ancestors < _FEWEST_ANCESTORS)[-1]]
        message = f"up to row {last} of {seen.series.name}, the smoothed paths descend from fewer than 10 particles"
        watcher.warn(Diagnostic("W1223", f"{message}, so their spread is too small", None, "use more particles"))
    spec = network.spec
    title, unit = spec.title or spec.source.name, spec.timeline.unit if spec.timeline else None
    provenance = Provenance(title, unit, how.method, how.seed, network.scenario, network.settings)
    results = (
        Result(times, values, outputs.variables, np.zeros(how.particles), provenance) for values in (filtered, smoothed)
    )
    return Filtered(times, next(results), next(results), found.ess, ancestors, LogLikelihood(*combined([found])))


def _is_computed(network: net.Network, family: str) -> bool:
    nodes = network.needs(network.members[family].values())
    return not any(isinstance(network.nodes[node], net.Draw) for node in nodes)


def _whole(found: Pass, seen: Observations, how: Sampling) -> Pass:
    if found.lost is not None:
        raise collapse(seen, found.lost, how.particles)
    return found


def conditional_runs(
    network: net.Network,
    seen: Observations,
    how: Sampling,
    times: np.ndarray,
    recorded: Sequence[int],
    runs: int,
    watcher: Watcher,
) -> np.ndarray:
    """Runs that are conditional on the data, and go on freely after them, as (runs, times, recorded)."""
    particles = Filter(network, seen, how, watcher, roots=recorded, stops=times)
    particles.keep_genealogy(0)

    def work(random: np.random.Generator) -> np.ndarray:
        _whole(particles.filter(random), seen, how)
        particles.advance(len(particles.grid) - 1, random, {}, np.ones(how.particles, bool))
        return particles.lineages(
            particles.grid.searchsorted(times), np.resize(random.permutation(how.particles), runs)
        )

    return particles.with_room(work)[:, :, [particles.recorded.index(node) for node in recorded]]
