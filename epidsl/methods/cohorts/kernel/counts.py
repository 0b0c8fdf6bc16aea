"""Exact Poisson and binomial draws that are quicker than `samplers` at the small means of a short step."""

import math

import numpy as np

from epidsl.methods.cohorts.kernel.records import BulkRun, BulkTables
from epidsl.runtime.jit import hot, kernel
from epidsl.runtime.random import samplers
from epidsl.runtime.random.bits import uniform

_WHOLE_MEANS, _PARTS, _WIDTH = 64, 32, 256
_SERIES_BELOW = 0.016


def poisson_tables() -> tuple[np.ndarray, np.ndarray]:
    """Distribution functions for each whole mean and then each part of 1, and where in them a search may start."""
    means = np.concatenate([np.arange(_WHOLE_MEANS), np.arange(_PARTS) / _PARTS])[:, None]
    sums = np.cumsum(np.cumprod(np.hstack([np.exp(-means), means / np.arange(1, _WIDTH)]), axis=1), axis=1)
    sums = sums / sums[:, -1:]
    return sums, np.array([np.searchsorted(row, np.arange(_WIDTH) / _WIDTH, side="right") for row in sums])


@hot
def _look_up(tables: BulkTables, run: BulkRun, row: int) -> float:
    mark, first = uniform(run), np.uint64(row * _WIDTH)
    count = np.uint64(tables.poisson_guide[first + np.uint64(np.int64(mark * _WIDTH))])
    while tables.poisson_sums[first + count] <= mark:
        count += np.uint64(1)
    return np.float64(np.int64(count))


@kernel
def _invert(mark: float, mean: float) -> float:
    count, term = 0.0, math.exp(-mean)
    while mark >= term > 0.0:
        mark -= term
        count += 1.0
        term *= mean / count
    return count


@hot
def _tabled(tables: BulkTables, run: BulkRun, mean: float) -> tuple[float, float]:
    """A draw for the whole part of the mean and its 32nds; and the rest of the mean, which nearly always adds 0."""
    parts = np.uint64(int(mean * _PARTS))
    whole = _look_up(tables, run, parts // np.uint64(_PARTS))
    return whole + _look_up(tables, run, _WHOLE_MEANS + parts % np.uint64(_PARTS)), mean - np.int64(parts) / _PARTS


@kernel
def poisson(tables: BulkTables, run: BulkRun, mean: float) -> float:
    if mean >= _WHOLE_MEANS:
        return samplers.poisson(run, mean)
    count, rest = _tabled(tables, run, mean)
    mark = uniform(run)
    return count if mark < 1.0 - rest else count + _invert(mark, rest)


@kernel
def _distinct(run: BulkRun, n: float, hits: float, rest: float, mark: float) -> float:
    """How many of `n` individuals the hits fall on. The mark decides if `rest` adds any, and which first repeats."""
    none = math.exp(-rest)
    if mark < none:
        mark /= none
    else:
        hits, mark = hits + _invert(mark, rest), uniform(run)
    found, clear = 0.0, 1.0
    for _ in range(int(hits)):
        clear *= 1.0 - found / n
        if mark < clear:
            found += 1.0
        else:
            mark, clear = uniform(run), 1.0
    return found


@hot
def _hazard(p: float) -> float:
    if p >= _SERIES_BELOW:
        return -math.log1p(-p)
    square = p * p
    early, late = (
        1.0 + p / 2.0 + square * (1 / 3 + p / 4.0),
        1 / 5 + p * (1 / 6) + square * (1 / 7 + p / 8.0 + square * (1 / 9)),
    )
    return p * (early + square * square * late)


@hot
def inline_binomial(tables: BulkTables, run: BulkRun, n: float, p: float) -> float:
    """For a small `p`, counts the individuals that a Poisson number of hits fall on. In the limit, gives the mean."""
    if (n > 0.0) & (p > 0.0) & (p <= 0.1) & (n * p < _WHOLE_MEANS - 4.0) & (tables.fractional == 0):
        hits, rest = _tabled(tables, run, n * _hazard(p))
        mark = uniform(run)
        plain = hits * (hits - 1.0) < 2.0 * n * (1.0 - rest - mark)
        return hits if plain else _distinct(run, n, hits, rest, mark)
    if n == 0.0 or p <= 0.0:
        return 0.0
    if p >= 1.0:
        return n
    return n * p if tables.fractional else samplers.binomial(run, n, p)


@kernel
def binomial(tables: BulkTables, run: BulkRun, n: float, p: float) -> float:
    return inline_binomial(tables, run, n, p)
