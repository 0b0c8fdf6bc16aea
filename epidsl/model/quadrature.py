"""The mean of a function of independent draws, E f(X1, …, Xn), by sums and quadrature.

A law on whole numbers is summed. Any other is written in its normal score z, x = F⁻¹(Φ(z)), so that
E f(X) = ∫ f(x(z)) φ(z) dz. The last such law takes adaptive Simpson quadrature, which finds kinks and jumps, and the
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
# As shares of E|f|: the error of one piece, what the ends of a range may still add, and the gap between two rules.
_PIECE, _TAIL, _GAP = 1e-11, 1e-9, 1e-5


class _Unsettled(ArithmeticError):
    """The mean does not exist, or would take too long."""


def expectation(function: Function, laws: Sequence[tuple[Form, Sequence[float]]]) -> float | None:
    """`function` takes an array for each law. None where no mean can be vouched for."""
    for reach in (8.0, 30.0):
        try:
            with np.errstate(all="ignore"):
                return _within(reach, function, laws)
        except ArithmeticError:
            continue
    return None


def _within(reach: float, function: Function, laws: Sequence[tuple[Form, Sequence[float]]]) -> float:
    """Over the values whose normal scores lie within the reach."""
    smooth = {place: one_draw(*law) for place, law in enumerate(laws) if not DISTRIBUTIONS[law[0]].discrete}
    last = max(smooth, default=None)
    results = []
    for step in (0.5, 0.37) if len(smooth) > 1 else (0.5,):
        rules = [
            _trapezoids(smooth[place], reach, step) if place in smooth else _atoms(*law, reach)
            for place, law in enumerate(laws)
            if place != last
        ]
        if math.prod(len(weights) for _, weights in rules) > _MOST_VALUES / (1 if last is None else 300):
            raise _Unsettled
        points = [it.reshape(-1, 1) for it in np.meshgrid(*(values for values, _ in rules))]
        weights = math.prod(np.meshgrid(*(weights for _, weights in rules)), start=np.ones(1)).reshape(-1, 1)

        def terms(z: np.ndarray, points: list[np.ndarray] = points, weights: np.ndarray = weights) -> np.ndarray:
            if last is None:
                return weights * function(points)
            return weights * function([*points[:last], _values(smooth[last], z), *points[last:]]) * stats.norm.pdf(z)

        # What the rarest points add shows whether the sums have converged.
        coarse = np.abs(terms(np.linspace(-reach, reach, 129))).sum(axis=1)
        if not coarse[weights[:, 0] < 1e-13 ** (reach / 8)].sum() <= _GAP / 10 * coarse.sum() < math.inf:
            raise _Unsettled
        exact = last is None
        results.append((terms(np.zeros(1)).sum(), coarse.sum()) if exact else _simpson(terms, reach, len(weights)))
    if abs(results[0][0] - results[-1][0]) > _GAP * results[-1][1]:
        raise _Unsettled
    return float(results[-1][0])


def _values(law: Any, z: np.ndarray) -> np.ndarray:
    tail = special.ndtr(-np.abs(z))
    return np.where(z < 0, law.ppf(tail), law.isf(tail))


def _trapezoids(law: Any, reach: float, step: float) -> Rule:
    z = np.arange(-reach, reach + step / 2, step)
    return _values(law, z), step * stats.norm.pdf(z)


def _atoms(form: Form, arguments: Sequence[float], reach: float) -> Rule:
    law = one_draw(form, arguments)
    if isinstance(law, Finite):
        values, weights = law.values, law.weights
    else:
        (low, high), spread = law.support(), reach**2 * (law.std() + 1)
        low, high = max(low, np.floor(law.mean() - spread)), min(high, law.mean() + spread)
        if not high - low < _MOST_VALUES:
            raise _Unsettled
        values = np.arange(low, high + 0.5)
        weights = law.pmf(values)
    return values[weights > 0], weights[weights > 0] / weights.sum()


def _simpson(terms: Callable[[np.ndarray], np.ndarray], reach: float, width: int) -> tuple[float, float]:
    """The integral of the sum of the `width` terms, and that of its absolute value."""
    length, total, size, spent = reach / 32, 0.0, 0.0, 0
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
    raise _Unsettled
