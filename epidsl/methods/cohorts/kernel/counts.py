"""Exact Poisson and binomial draws for small means, by inversion with guide tables (Devroye, 1986, section III.2).

A Poisson count is the sum of three: for the whole part of its mean, for the 32nds, and for the rest. A Binomial(n, p)
count is the number of individuals who are hit when Poisson(-n log(1 - p)) hits fall on n of them at random.
"""

import math

import numpy as np

from epidsl.methods.cohorts.kernel.records import BulkRun, BulkTables
from epidsl.runtime.jit import hot, kernel
from epidsl.runtime.random import samplers
from epidsl.runtime.random.bits import uniform

_WHOLE_MEANS, _PARTS, _WIDTH = 64, 32, 256
_SERIES_BELOW = 0.016


def poisson_tables() -> tuple[np.ndarray, np.ndarray]:
    """The distribution functions for each whole mean and each 32nd of 1, and the guide tables for searching them."""
    means = np.concatenate([np.arange(_WHOLE_MEANS), np.arange(_PARTS) / _PARTS])[:, None]
    sums = np.cumsum(np.cumprod(np.hstack([np.exp(-means), means / np.arange(1, _WIDTH)]), axis=1), axis=1)
    sums = sums / sums[:, -1:]
    return sums, np.array([np.searchsorted(row, np.arange(_WIDTH) / _WIDTH, side="right") for row in sums])


@hot
def _look_up(tables: BulkTables, run: BulkRun, row: int) -> float:
    u, first = uniform(run), np.uint64(row * _WIDTH)
    count = np.uint64(tables.poisson_guide[first + np.uint64(np.int64(u * _WIDTH))])
    while tables.poisson_sums[first + count] <= u:
        count += np.uint64(1)
    return np.float64(np.int64(count))


@kernel
def _invert(u: float, mean: float) -> float:
    count, term = 0.0, math.exp(-mean)
    while u >= term > 0.0:
        u -= term
        count += 1.0
        term *= mean / count
    return count


@hot
def _from_tables(tables: BulkTables, run: BulkRun, mean: float) -> tuple[float, float]:
    """A Poisson draw for the mean rounded down to a 32nd, and the remainder of the mean."""
    parts = np.uint64(int(mean * _PARTS))
    whole = _look_up(tables, run, parts // np.uint64(_PARTS))
    return whole + _look_up(tables, run, _WHOLE_MEANS + parts % np.uint64(_PARTS)), mean - np.int64(parts) / _PARTS


@kernel
def poisson(tables: BulkTables, run: BulkRun, mean: float) -> float:
    if mean >= _WHOLE_MEANS:
        return samplers.poisson(run, mean)
    count, rest = _from_tables(tables, run, mean)
    u = uniform(run)
    return count if u < 1.0 - rest else count + _invert(u, rest)


@kernel
def _distinct(run: BulkRun, n: float, hits: float, rest: float, u: float) -> float:
    """How many of `n` individuals are hit. The uniform number `u` decides further hits and the first repeated one."""
    none = math.exp(-rest)
    if u < none:
        u /= none
    else:
        hits, u = hits + _invert(u, rest), uniform(run)
    found, clear = 0.0, 1.0
    for _ in range(int(hits)):
        clear *= 1.0 - found / n
        if u < clear:
            found += 1.0
        else:
            u, clear = uniform(run), 1.0
    return found


@hot
def _hazard(p: float) -> float:
    if p >= _SERIES_BELOW:
        return -math.log1p(-p)
    square = p * p
    early = 1.0 + p / 2.0 + square * (1 / 3 + p / 4.0)
    late = 1 / 5 + p * (1 / 6) + square * (1 / 7 + p / 8.0 + square * (1 / 9))
    return p * (early + square * square * late)


@hot
def inline_binomial(tables: BulkTables, run: BulkRun, n: float, p: float) -> float:
    """A Binomial(n, p) draw, or its mean in the deterministic limit."""
    if (n > 0.0) & (p > 0.0) & (p <= 0.1) & (n * p < _WHOLE_MEANS - 4.0) & (tables.fractional == 0):
        hits, rest = _from_tables(tables, run, n * _hazard(p))
        u = uniform(run)
        plain = hits * (hits - 1.0) < 2.0 * n * (1.0 - rest - u)
        return hits if plain else _distinct(run, n, hits, rest, u)
    if n == 0.0 or p <= 0.0:
        return 0.0
    if p >= 1.0:
        return n
    return n * p if tables.fractional else samplers.binomial(run, n, p)


@kernel
def binomial(tables: BulkTables, run: BulkRun, n: float, p: float) -> float:
    return inline_binomial(tables, run, n, p)
