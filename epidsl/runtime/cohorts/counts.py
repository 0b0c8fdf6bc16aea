"""Exact Poisson and binomial draws that are quicker than `samplers` at the small means of a short step."""

import math

import numpy as np

from epidsl.runtime import samplers
from epidsl.runtime.bits import uniform
from epidsl.runtime.cohorts.records import BulkRun, BulkTables
from epidsl.runtime.jit import hot, kernel

_WHOLE_MEANS, _PARTS, _WIDTH = 64, 32, 256
_SERIES_BELOW = 0.01


def poisson_tables() -> tuple[np.ndarray, np.ndarray]:
    """Distribution functions for each whole mean and then each part of 1, and where in them a search may start."""
    means = np.concatenate([np.arange(_WHOLE_MEANS), np.arange(_PARTS) / _PARTS])[:, None]
    sums = np.cumsum(np.cumprod(np.hstack([np.exp(-means), means / np.arange(1, _WIDTH)]), axis=1), axis=1)
    sums /= sums[:, -1:]
    return sums, np.array([np.searchsorted(row, np.arange(_WIDTH) / _WIDTH, side="right") for row in sums])


@hot
def _look_up(net: BulkTables, run: BulkRun, row: int) -> float:
    mark, first = uniform(run), np.uint64(row * _WIDTH)
    count = np.uint64(net.poisson_guide[first + np.uint64(np.int64(mark * _WIDTH))])
    while net.poisson_sums[first + count] <= mark:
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


@kernel
def poisson(net: BulkTables, run: BulkRun, mean: float) -> float:
    """Adds draws for the whole part of the mean, for its 32nds, and for the rest, which nearly always gives 0."""
    if mean >= _WHOLE_MEANS:
        return samplers.poisson(run, mean)
    parts = int(mean * _PARTS)
    count, rest = 0.0, mean - parts / _PARTS
    if parts > 0:
        count = _look_up(net, run, parts // _PARTS) + _look_up(net, run, _WHOLE_MEANS + parts % _PARTS)
    mark = uniform(run)
    return count if mark < 1.0 - rest else count + _invert(mark, rest)


@kernel
def _distinct(run: BulkRun, n: float, hits: float, mark: float) -> float:
    """How many of `n` individuals the hits fall on. The mark decides which hit is the first to repeat."""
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
    early, late = 1.0 + p / 2.0 + square * (1 / 3 + p / 4.0), 1 / 5 + p * (1 / 6) + square * (1 / 7 + p / 8.0)
    return p * (early + square * square * late)


@hot
def binomial(net: BulkTables, run: BulkRun, n: float, p: float) -> float:
    """For a small `p`, counts the individuals that a Poisson number of hits fall on. In the limit, gives the mean."""
    if n == 0.0 or p <= 0.0:
        return 0.0
    if p >= 1.0:
        return n
    if net.fractional:
        return n * p
    if p > 0.1 or n * p > _WHOLE_MEANS - 4.0:
        return samplers.binomial(run, n, p)
    hits, mark = poisson(net, run, n * _hazard(p)), uniform(run)
    return hits if hits * (hits - 1.0) < 2.0 * n * (1.0 - mark) else _distinct(run, n, hits, mark)
