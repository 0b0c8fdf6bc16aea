"""The bootstrap particle filter (Gordon, Salmond and Smith 1993), in which particles may also carry parameters.

The likelihood is estimated, without bias, by the product over the rows of the particles' mean weight.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from epidsl.diagnostics.errors import RunError
from epidsl.diagnostics.records import Diagnostic
from epidsl.distributions import numeric
from epidsl.inference.observations import Observations, arguments_at, arguments_of, windows_of
from epidsl.inference.particles.population import BufferFullError, Population
from epidsl.inference.particles.varying import ParticleParameters, with_rounded_counts
from epidsl.inference.unknowns import Priors, Space
from epidsl.methods.counts import with_whole_counts
from epidsl.methods.job import Job, Watcher
from epidsl.model import network as net
from epidsl.simulate.windows import inputs_of, recorded_for

FILTERS = 10
# What was recorded at the places in the grid that a row may still read, by particle and node.
History = dict[int, np.ndarray]


@dataclass(frozen=True, eq=False)
class Pass:
    """One pass through the data. `lost` is the first row that no particle could give; `points` are the last params."""

    log_likelihood: float
    lost: int | None
    points: np.ndarray | None


class Filter:
    """With a `space`, each particle has its own parameters, and a fault in a run ends only that particle."""

    def __init__(
        self, network: net.Network, seen: Observations, size: int, seed: int, watcher: Watcher, space: Space | None
    ) -> None:
        self.size, self.random = size, np.random.default_rng(seed)
        self._seen, self._space, self._windows = seen, space, windows_of(network, seen.series)
        self._read, recorded = inputs_of(network, arguments_of(network)), recorded_for(network, arguments_of(network))
        self._columns = {node: column for column, node in enumerate(recorded)}
        self._network = with_whole_counts(with_rounded_counts(network, space.unknowns) if space else network)
        self._population = Population(Job(self._network, self._windows.grid, recorded, seed, size, watcher), size)
        if space:
            self._varying = ParticleParameters(network, space.unknowns, self._population.engine.tables)
            self.priors = Priors(network, [unknown.key for unknown in space.unknowns])

    def run(self, points: np.ndarray | None = None, walk_sd: float = 0.0) -> Pass:
        """Over the whole pass each param takes a random walk with the standard deviation `walk_sd`."""
        seed = self.random.integers(1 << 63)
        while True:
            try:
                return self._run(np.random.default_rng(seed), points, walk_sd)
            except BufferFullError:
                # The same seed gives the same pass, so none is thrown away for what happened in it.
                self._population.make_room()

    def _run(self, random: np.random.Generator, points: np.ndarray | None, walk_sd: float) -> Pass:
        rows, total, lost = len(self._seen.series.times), 0.0, None
        history: History = {}
        self._population.begin(random)
        for row in range(rows):
            if walk_sd and points is not None:
                points = self._perturbed(
                    points, walk_sd * np.where(self._varying.initial_only, row == 0, rows**-0.5), random
                )
            arguments, alive = self._step(row, history, points, random)
            weights = np.where(alive, self._log_weights(row, arguments), -np.inf)
            if walk_sd and self._space and points is not None:
                weights = weights + self.priors.log_density(self._space.values(points)) / rows
            weights[~np.isfinite(weights)] = -np.inf
            if np.isinf(weights).all():
                total, lost, weights = -math.inf, row if lost is None else lost, np.where(alive, 0.0, -np.inf)
                if not (walk_sd and alive.any()):
                    break
            total += logsumexp(weights) - math.log(self.size)
            parents = _systematic(weights, random)
            history = self._resampled(row, history, parents, random)
            points = None if points is None else points[parents]
        return Pass(total, lost, points)

    def _perturbed(self, points: np.ndarray, sd: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """A step beyond a bound is reflected."""
        assert self._space is not None
        lower, width = self._space.lower, self._space.upper - self._space.lower
        return lower + width - abs((points + sd * random.standard_normal(points.shape) - lower) % (2 * width) - width)

    def _step(
        self, row: int, history: History, points: np.ndarray | None, random: np.random.Generator
    ) -> tuple[list[list[np.ndarray]], np.ndarray]:
        """Advances to the end of a row. Returns the distributions' arguments, and which particles got that far."""
        network, windows, rows = self._network, self._windows, slice(row, row + 1)
        known, alive, initial = {}, None, None
        if points is not None and self._space is not None:
            varying = self._varying
            constants = varying.constants(self._space.values(points))
            alive = varying.are_valid(constants, row == 0)
            self._population.set_constants(varying.nodes, constants)
            initial = (varying.initial_indices, varying.initial(constants)) if row == 0 else None
            known = varying.known(constants, self._seen.series.times[rows])
        first = windows.closes[row - 1] + 1 if row else 0
        if not row and windows.rows[0] and windows.grid[0] == network.start:
            # Only counts are read at the start, and nothing has fired by then.
            history[0], first = np.zeros((self.size, len(self._columns))), 1
        for index in range(first, windows.closes[row] + 1):
            if index > first:
                self._population.resample(np.arange(self.size), random)
            history[index] = self._population.advance(windows.grid[index], alive, initial if index == first else None)
        known |= windows.known(self._read, lambda node, at: history[at[0]][:, self._columns[node], None], rows)
        known[network.time] = np.broadcast_to(known[network.time], (self.size, 1))
        return arguments_at(network, known), np.ones(self.size, bool) if alive is None else alive

    def _resampled(self, row: int, history: History, parents: np.ndarray, random: np.random.Generator) -> History:
        """A particle takes its parent's history too, as far back as the next row reads."""
        self._population.resample(parents, random)
        windows = self._windows
        later = [indices[row + 1] for indices in (windows.rows, *windows.opens.values()) if row + 1 < len(indices)]
        oldest = min([windows.closes[row], *later])
        return {index: recorded[parents] for index, recorded in history.items() if index >= oldest}

    def _log_weights(self, row: int, arguments: list[list[np.ndarray]]) -> np.ndarray:
        terms = self._seen.log_densities(arguments, slice(row, row + 1))[..., 0]
        for column, particle in () if self._space else np.argwhere(np.isnan(terms))[:1]:
            given = [float(argument[particle, 0]) for argument in arguments[column]]
            raise RunError([self._seen.impossible_value(column, row, given, "as there is no such law")])
        return terms.sum(axis=0)

    def simulated_data(self, point: np.ndarray) -> np.ndarray:
        """Data as the model would give them, whatever was seen; by column, particle and row."""
        while True:
            try:
                return np.stack(list(self._draws(np.tile(point, (self.size, 1)))), axis=-1)
            except BufferFullError:
                self._population.make_room()

    def _draws(self, points: np.ndarray) -> Iterator[np.ndarray]:
        history: History = {}
        self._population.begin(self.random)
        for row in range(len(self._seen.series.times)):
            arguments, alive = self._step(row, history, points, self.random)
            shares = self.random.random((self.size, 1))
            drawn = [
                numeric.quantile(form, shares, given) for form, given in zip(self._seen.forms, arguments, strict=True)
            ]
            yield np.where(alive, np.array(drawn)[..., 0], np.nan)
            parents = _systematic(np.where(alive | ~alive.any(), 0.0, -np.inf), self.random)
            history = self._resampled(row, history, parents, self.random)


def _systematic(log_weights: np.ndarray, random: np.random.Generator) -> np.ndarray:
    sums = np.cumsum(np.exp(log_weights - log_weights.max()))
    marks = (np.arange(len(sums)) + 1 - random.random()) / len(sums) * sums[-1]
    return np.searchsorted(sums, marks)


def combined(passes: Sequence[Pass]) -> tuple[float, float]:
    """The log of the mean likelihood, which unlike each log is unbiased on its own scale; and its jackknife error."""
    logs = np.array([one.log_likelihood for one in passes])
    if np.isfinite(logs).sum() < 2:
        return float(logs.max()) - math.log(len(logs)), math.inf
    without = [logsumexp(np.delete(logs, index)) for index in range(len(logs))]
    return float(logsumexp(logs)) - math.log(len(logs)), float(np.std(without) * math.sqrt(len(logs) - 1))


def too_noisy(passes: Sequence[Pass], seen: Observations) -> list[Diagnostic]:
    """Where filters differ by much more than 1, their mean is too low and its error too small."""
    lost = [one.lost for one in passes if one.lost is not None]
    if lost:
        row = seen.series.rows[min(lost)]
        cause = f"in {len(lost)} of {len(passes)} filters no particle could give row {row} of {seen.series.name}"
    elif (spread := np.std([one.log_likelihood for one in passes], ddof=1)) > 2:
        cause = f"the log-likelihoods of {len(passes)} filters have a standard deviation of {spread:.1f}"
    else:
        return []
    fix = "use more particles, or a law with more scatter; the model may also fit these data badly"
    return [Diagnostic("W1223", f"{cause}, so the log-likelihood and its error are unreliable", None, fix)]
