"""The mean of a function of independent draws, E f(X1, …, Xn), by sums and quadrature.

A discrete distribution is summed. A continuous one is written in its normal score z, x = F⁻¹(Φ(z)), so that
E f(X) = ∫ f(x(z)) φ(z) dz. The last of those takes adaptive Simpson quadrature, which finds kinks and jumps, and the
others the trapezoidal rule (Davis and Rabinowitz, Methods of Numerical Integration, 1984).
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special, stats

from epidsl.distributions.numeric import Finite, one_draw
from epidsl.distributions.table import DISTRIBUTIONS, Form

Function = Callable[[Sequence[np.ndarray]], Any]
Rule = tuple[np.ndarray, np.ndarray]

_MOST_VALUES, _MOST_HALVINGS = 5_000_000, 45
# Tolerances relative to E|f|: for one subinterval, for the truncated tails, and for the difference of two rules.
_PIECE, _TAIL, _GAP = 1e-11, 1e-9, 1e-5


class _NoConvergence(ArithmeticError):
    """The mean does not exist, or would take too long."""


def expectation(function: Function, distributions: Sequence[tuple[Form, Sequence[float]]]) -> float | None:
    """`function` takes an array for each distribution. The result is None if the quadrature does not converge."""
    for cutoff in (8.0, 30.0):
        try:
            with np.errstate(all="ignore"):
                return _within(cutoff, function, distributions)
        except ArithmeticError:
            continue
    return None


def _within(cutoff: float, function: Function, distributions: Sequence[tuple[Form, Sequence[float]]]) -> float:
    """The mean over the values whose normal scores lie within ±cutoff."""
    smooth = {k: one_draw(*draw) for k, draw in enumerate(distributions) if not DISTRIBUTIONS[draw[0]].discrete}
    last = max(smooth, default=None)
    results = []
    for step in (0.5, 0.37) if len(smooth) > 1 else (0.5,):
        rules = [
            _trapezoids(smooth[position], cutoff, step) if position in smooth else _atoms(*distribution, cutoff)
            for position, distribution in enumerate(distributions)
            if position != last
        ]
        if math.prod(len(weights) for _, weights in rules) > _MOST_VALUES / (1 if last is None else 300):
            raise _NoConvergence
        points = [grid.reshape(-1, 1) for grid in np.meshgrid(*(values for values, _ in rules))]
        weights = math.prod(np.meshgrid(*(weights for _, weights in rules)), start=np.ones(1)).reshape(-1, 1)

        def terms(z: np.ndarray, points: list[np.ndarray] = points, weights: np.ndarray = weights) -> np.ndarray:
            if last is None:
                return weights * function(points)
            return weights * function([*points[:last], _values(smooth[last], z), *points[last:]]) * stats.norm.pdf(z)

        # What the rarest points add shows whether the sums have converged.
        coarse = np.abs(terms(np.linspace(-cutoff, cutoff, 129))).sum(axis=1)
        if not coarse[weights[:, 0] < 1e-13 ** (cutoff / 8)].sum() <= _GAP / 10 * coarse.sum() < math.inf:
            raise _NoConvergence
        exact = last is None
        results.append((terms(np.zeros(1)).sum(), coarse.sum()) if exact else _simpson(terms, cutoff, len(weights)))
    if abs(results[0][0] - results[-1][0]) > _GAP * results[-1][1]:
        raise _NoConvergence
    return float(results[-1][0])


def _values(distribution: Any, z: np.ndarray) -> np.ndarray:
    tail = special.ndtr(-np.abs(z))
    return np.where(z < 0, distribution.ppf(tail), distribution.isf(tail))


def _trapezoids(distribution: Any, cutoff: float, step: float) -> Rule:
    z = np.arange(-cutoff, cutoff + step / 2, step)
    return _values(distribution, z), step * stats.norm.pdf(z)


def _atoms(form: Form, arguments: Sequence[float], cutoff: float) -> Rule:
    distribution = one_draw(form, arguments)
    if isinstance(distribution, Finite):
        values, weights = distribution.values, distribution.weights
    else:
        (low, high), spread = distribution.support(), cutoff**2 * (distribution.std() + 1)
        low, high = max(low, np.floor(distribution.mean() - spread)), min(high, distribution.mean() + spread)
        if not high - low < _MOST_VALUES:
            raise _NoConvergence
        values = np.arange(low, high + 0.5)
        weights = distribution.pmf(values)
    return values[weights > 0], weights[weights > 0] / weights.sum()


def _simpson(terms: Callable[[np.ndarray], np.ndarray], cutoff: float, width: int) -> tuple[float, float]:
    """The integral of the sum of the `width` terms, and that of its absolute value."""
    length, total, size, spent = cutoff / 32, 0.0, 0.0, 0
    starts = np.arange(-32, 32) * length
    for halvings in range(_MOST_HALVINGS):
        if (spent := spent + 5 * len(starts) * width) > _MOST_VALUES:
            break
        z = starts[:, None] + np.linspace(0, length, 5)
        values = terms(z.ravel()).sum(axis=0).reshape(z.shape)
        whole, halves = values @ [1, 0, 4, 0, 1] * length / 6, values @ [1, 4, 2, 4, 1] * length / 12
        size = max(size, np.abs(values).mean(axis=1).sum() * length)
        if not math.isfinite(size) or (halvings == 0 and abs(values[0, 0]) + abs(values[-1, -1]) > _TAIL * size):
            break
        done = np.abs(halves - whole) <= _PIECE * size
        total += (halves + (halves - whole) / 15)[done].sum()
        length /= 2
        starts = np.concatenate([starts[~done], starts[~done] + length])
        if not len(starts):
            return total, size
    raise _NoConvergence
