"""The bootstrap particle filter (Gordon, Salmond and Smith 1993), in which particles may also carry parameters.

The likelihood is estimated, without bias, by the product over the rows of the particles' mean weight.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from epidsl.diagnostics.errors import RunError
from epidsl.diagnostics.records import Diagnostic
from epidsl.distributions import numeric
from epidsl.inference.observations import Observations, arguments_at, arguments_of, refusal, spans_of
from epidsl.inference.outcome import Sampling
from epidsl.inference.particles.varying import ParticleParameters
from epidsl.inference.unknowns import Priors, Space
from epidsl.methods import choice
from epidsl.methods.job import Job, Watcher
from epidsl.methods.particles import BufferFullError, ParticleJob, Population
from epidsl.model import network as net
from epidsl.simulate.windows import Windows, inputs_of, recorded_for

Found = TypeVar("Found")

FILTERS = 10
# The standard deviation of a filter's log-likelihood that it is best to aim at, and one that is too much.
BEST_SD, _MOST_SD = 1.0, 2.0
MORE_PARTICLES = "use more particles, or a law with more scatter; the model may also fit these data badly"


@dataclass(frozen=True, eq=False)
class Pass:
    """One pass through the data. `lost` is the first row that no particle could give; `points` are the last params.

    `ess` has the effective number of particles at each row, 1 / Σ w², where the weights w add up to 1.
    """

    log_likelihood: float
    lost: int | None
    points: np.ndarray | None
    ess: np.ndarray


class Filter:
    """With a `space`, each particle has its own parameters, and a fault in a run ends only that particle.

    The particles also record what the nodes `roots` need, and also stop at the times `stops`. Both are among `grid`.
    `shortages` is as in `ParticleJob`; filters of one model may share it.
    """

    def __init__(
        self,
        network: net.Network,
        seen: Observations,
        how: Sampling,
        watcher: Watcher,
        space: Space | None = None,
        roots: Sequence[int] = (),
        stops: Sequence[float] | np.ndarray = (),
        shortages: list[int] | None = None,
    ) -> None:
        self.size, self.random = how.particles, np.random.default_rng(how.seed)
        self._network, self._seen, self._space, series = network, seen, space, seen.series
        arguments = arguments_of(network)
        self._read, self.recorded = inputs_of(network, arguments), recorded_for(network, [*arguments, *roots])
        inputs = inputs_of(network, [*arguments, *roots])
        self.windows = Windows(network, inputs, series.times, *spans_of(series, network.start), series.covariates)
        self.grid = np.union1d(self.windows.grid, stops)
        self._in_grid = self.grid.searchsorted(self.windows.grid)
        self._columns = {node: column for column, node in enumerate(self.recorded)}
        self._varying = ParticleParameters(network, space.unknowns) if space else None
        self._priors = Priors(network, [unknown.key for unknown in space.unknowns]) if space else None
        job = Job(network, self.grid, self.recorded, how.seed, self.size, watcher, dt=how.dt)
        varying = self._varying.nodes if self._varying else frozenset[int]()
        self._request = ParticleJob(job, how.threads, varying, [] if shortages is None else shortages)
        self._method = choice.implementation(network.spec, how.method)
        self._population: Population = self._method.particles(self._request)
        # What was recorded at the indices of the grid that a row may still read, by particle and node.
        self._history: dict[int, np.ndarray] = {}
        self._parents: np.ndarray | None = None
        self._next = 0
        # If it is a list, it gains for each index of the grid the particles' parents and what they recorded.
        self._genealogy: list[tuple[np.ndarray | None, np.ndarray]] | None = None

    def with_room(self, work: Callable[[np.random.Generator], Found]) -> Found:
        """Does a pass, again with the same seed if it needs more room, so that none is dropped for its outcome."""
        seed = self.random.integers(1 << 63)
        while True:
            self._population.begin()
            self._history, self._parents, self._next = {}, None, 0
            self._genealogy = None if self._genealogy is None else []
            try:
                return work(np.random.default_rng(seed))
            except BufferFullError as full:
                self._request.shortages.append(full.status)
                self._population = self._method.particles(self._request)

    def run(self, points: np.ndarray | None = None, walk_sd: float = 0.0) -> Pass:
        """Over the whole pass each param takes a random walk with the standard deviation `walk_sd`."""
        return self.with_room(lambda random: self.filter(random, points, walk_sd))

    def filter(
        self,
        random: np.random.Generator,
        points: np.ndarray | None = None,
        walk_sd: float = 0.0,
        after_row: Callable[[int], None] = lambda _: None,
    ) -> Pass:
        rows, total, lost = len(self._seen.series.times), 0.0, None
        ess = np.zeros(rows)
        for row in range(rows):
            if walk_sd and points is not None and self._varying:
                sds = walk_sd * np.where(self._varying.initial_only, row == 0, rows**-0.5)
                points = self._perturbed(points, sds, random)
            known, alive = self._step(row, points, random)
            logs = self._log_weights(row, known)
            if walk_sd and self._space and self._priors is not None and points is not None:
                logs = logs + self._priors.log_density(self._space.values(points)) / rows
            logs = np.where(alive & np.isfinite(logs), logs, -np.inf)
            if (highest := logs.max()) == -math.inf:
                total, lost = -math.inf, row if lost is None else lost
                if not (walk_sd and alive.any()):
                    break
                logs, highest = np.where(alive, 0.0, -np.inf), 0.0
            weights = np.exp(logs - highest)
            total, ess[row] = total + highest + math.log(weights.mean()), weights.sum() ** 2 / (weights**2).sum()
            parents = self._resample(weights, random)
            points = None if points is None else points[parents]
            after_row(row)
            self._forget(row)
        return Pass(total, lost, points, ess)

    def _perturbed(self, points: np.ndarray, sd: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """A step beyond a bound is reflected."""
        assert self._space is not None
        lower, width = self._space.lower, self._space.upper - self._space.lower
        return lower + width - abs((points + sd * random.standard_normal(points.shape) - lower) % (2 * width) - width)

    def advance(self, last: int, random: np.random.Generator, constants: dict, alive: np.ndarray) -> None:
        """Takes the particles through the grid up to that index."""
        for index in range(self._next, last + 1):
            recorded = self._history[index] = self._population.advance(index, self._parents, constants, alive, random)
            if self._genealogy is not None:
                self._genealogy.append((self._parents, recorded))
            self._parents, self._next = None, index + 1

    def _step(self, row: int, points: np.ndarray | None, random: np.random.Generator) -> tuple[dict, np.ndarray]:
        """Advances to the end of a row. Returns what the `data` lines read, and which particles got that far."""
        known, constants, alive = {}, {}, np.ones(self.size, bool)
        if points is not None and self._space and self._varying:
            constants = dict(self._varying.constants(self._space.values(points)))
            alive = self._varying.are_valid(constants, self.size, row == 0)
            known = self._varying.known(constants, self._seen.series.times[row : row + 1])
        self.advance(self._in_grid[self.windows.closes[row]], random, constants, alive)
        return known | self.known(self._read, row), alive

    def known(self, nodes: Sequence[int], row: int) -> dict[int, np.ndarray]:
        """The time and those inputs at the present row, with an axis for the particles and one for the row."""

        def read(node: int, at: np.ndarray) -> np.ndarray:
            return self._history[self._in_grid[at[0]]][:, self._columns[node], None]

        return self.windows.known(nodes, read, slice(row, row + 1))

    def _resample(self, weights: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Systematic resampling (Kitagawa 1996). A particle takes its parent's history too."""
        sums = np.cumsum(weights)
        passed = np.minimum(sums / sums[-1] * self.size + random.random(), self.size).astype(np.int64)
        # A particle's parent is the number of those whose offspring all come before it.
        parents = np.cumsum(np.bincount(passed, minlength=self.size + 1)[: self.size])
        self._history = {index: recorded.take(parents, axis=0) for index, recorded in self._history.items()}
        self._parents = parents if self._parents is None else self._parents[parents]
        return parents

    def _forget(self, row: int) -> None:
        windows = self.windows
        later = [indices[row + 1] for indices in (windows.rows, *windows.opens.values()) if row + 1 < len(indices)]
        oldest = self._in_grid[min([windows.closes[row], *later])]
        self._history = {index: recorded for index, recorded in self._history.items() if index >= oldest}

    def _log_weights(self, row: int, known: dict[int, np.ndarray]) -> np.ndarray:
        """Where the data read a single count, its few values are weighed in place of the many particles."""
        own, lookup = [node for node, values in known.items() if np.ndim(values) == 2], None
        if (
            len(own) == 1
            and np.ptp(counts := known[own[0]][:, 0]) < self.size / 2
            and (np.rint(counts) == counts).all()
        ):
            lookup = (counts - counts.min()).astype(np.int64)
            known = known | {own[0]: np.arange(counts.min(), counts.max() + 1)[:, None]}
        arguments = arguments_at(self._network, known | {self._network.time: known[self._network.time][None]})
        terms = self._seen.log_densities(arguments, slice(row, row + 1))[..., 0]
        logs = terms.sum(axis=0) if lookup is None else terms.sum(axis=0)[lookup]
        if not self._space and np.isnan(logs).any():
            at = np.isnan(logs).argmax() if lookup is None else lookup[np.isnan(logs).argmax()]
            column = int(np.isnan(terms[:, at]).argmax())
            given = [float(argument[at, 0]) for argument in arguments[column]]
            raise RunError([self._seen.impossible_value(column, row, given, "as there is no such law")])
        return np.asarray(logs)

    def keep_genealogy(self, floats_more: int) -> None:
        """The caller will need so many floats more for each particle."""
        self._population.require_room(len(self.grid) * (len(self.recorded) + 1) + floats_more)
        self._genealogy = []

    def _traced(self, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """From the last index of the grid back: the ancestors of the chosen particles, and what all recorded."""
        chosen = chosen if self._parents is None else self._parents[chosen]
        for parents, recorded in reversed(self._genealogy or []):
            yield chosen, recorded
            chosen = chosen if parents is None else parents[chosen]

    def lineages(self, indices: Sequence[int] | np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """What the ancestors of the `chosen` particles recorded at those indices, as (particles, indices, nodes)."""
        paths = [recorded[ancestors] for ancestors, recorded in self._traced(chosen)]
        return np.stack([paths[-1 - index] for index in indices], axis=1)

    def ancestors(self) -> np.ndarray:
        """For each index of the grid, how many particles have descendants now."""
        return np.array([len(np.unique(ancestors)) for ancestors, _ in self._traced(np.arange(self.size))])[::-1]

    def simulated_data(self, point: np.ndarray | None) -> np.ndarray:
        """Data as the model would give them, given all the rows before each; by column, particle and row."""
        points = None if point is None else np.tile(point, (self.size, 1))
        return self.with_room(lambda random: np.stack(list(self._draws(points, random)), axis=-1))

    def _draws(self, points: np.ndarray | None, random: np.random.Generator) -> Iterator[np.ndarray]:
        network = self._network
        for row in range(len(self._seen.series.times)):
            known, alive = self._step(row, points, random)
            arguments = arguments_at(network, known | {network.time: np.tile(known[network.time], (self.size, 1))})
            shares = random.random((self.size, 1))
            drawn = [
                numeric.quantile(form, shares, given) for form, given in zip(self._seen.forms, arguments, strict=True)
            ]
            yield np.where(alive, np.array(drawn)[..., 0], np.nan)
            logs = self._log_weights(row, known)
            logs = np.where(alive & np.isfinite(logs), logs, -np.inf)
            # A row that no particle could give is passed over.
            self._resample(
                np.exp(logs - logs.max()) if logs.max() > -math.inf else 1.0 * (alive | ~alive.any()), random
            )
            self._forget(row)


def combined(passes: Sequence[Pass]) -> tuple[float, float]:
    """The log of the mean likelihood, which unlike each log is unbiased on its own scale; and its jackknife error."""
    logs = np.array([one.log_likelihood for one in passes])
    if np.isfinite(logs).sum() < 2:
        return float(logs.max()) - math.log(len(logs)), math.inf if len(logs) > 1 else math.nan
    without = [np.logaddexp.reduce(np.delete(logs, index)) for index in range(len(logs))]
    mean = float(logs.max()) + math.log(np.exp(logs - logs.max()).mean())
    return mean, float(np.std(without) * math.sqrt(len(logs) - 1))


def too_noisy(passes: Sequence[Pass], seen: Observations, size: int, most_sd: float = _MOST_SD) -> list[Diagnostic]:
    """Where filters differ by much more than 1, their mean is too low and its error too small."""
    if lost := [one.lost for one in passes if one.lost is not None]:
        row = seen.series.rows[min(lost)]
        cause = f"in {len(lost)} of {len(passes)} filters no particle could give row {row} of {seen.series.name}"
        return [
            Diagnostic("W1223", f"{cause}, so the log-likelihood and its error are unreliable", None, MORE_PARTICLES)
        ]
    if len(passes) > 1:
        spread = float(np.std([one.log_likelihood for one in passes], ddof=1))
        cause = f"the log-likelihoods of {len(passes)} filters have a standard deviation of {spread:.1f}"
    else:
        # This is the variance if each row's particles were independent draws, and so a lower bound.
        spread = math.sqrt(max(np.sum(1 / passes[0].ess - 1 / size), 0.0))
        cause = f"so few particles have weight that the log-likelihood has a standard deviation of {spread:.1f} or more"
    if spread <= most_sd:
        return []
    # The variance falls in proportion to the number of particles.
    fix = f"about {float(f'{size * (spread / BEST_SD) ** 2:.1g}'):,.0f} particles would bring that down to 1\n"
    hardest = seen.series.rows[np.mean([one.ess for one in passes], axis=0).argmin()]
    fix += (
        f"the fewest have weight at row {hardest} of {seen.series.name}: check that row, or use a law with more scatter"
    )
    return [Diagnostic("W1223", f"{cause}, so the log-likelihood and its error are unreliable", None, fix)]


def collapse(seen: Observations, row: int, size: int) -> RunError:
    where = f"row {seen.series.rows[row]} of {seen.series.name}"
    message = f"the filter has collapsed: none of {size:,} particles could give {where}"
    return refusal("E1223", message, seen.spans[0], MORE_PARTICLES)
