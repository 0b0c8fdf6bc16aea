"""Finds the equilibria that lie along a curve, whatever their stability.

Newton's method has narrow basins beside a saddle. So the equations are relaxed to f(x) = r d(x), and solved for x and r
with w . x held at one level after another (continuation of a Newton homotopy: Allgower and Georg 1990, Numerical
Continuation Methods, chapter 11). An equilibrium lies wherever r changes sign.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from epidsl.analysis.dynamics import Steady, solved
from epidsl.analysis.program import Array, Floats, Function, jacobian_of

_SHARES = np.array([1e-4, 1e-3, 1e-2, 0.03, *np.linspace(0.06, 0.94, 16), 0.97, 0.99, 0.999, 0.9999])
_PREVALENCES = np.concatenate([np.geomspace(1e-9, 1e-3, 7)[:-1], np.geomspace(1e-3, 0.3, 18), np.linspace(0.36, 1, 9)])


def by_prevalence(steady: Steady, free: Floats, infected: Sequence[int], incidence: Function) -> Iterator[Floats]:
    """Guesses at the endemic states that branch from `free`. Here d is the `incidence`, which 1 - r scales."""
    weights = np.isin(np.arange(len(free)), infected).astype(float)
    levels = _PREVALENCES * max(free.sum(), steady.scale)
    start = free + levels[0] * weights / len(infected)
    return _near_zeros(_curve(steady, start, weights, levels, incidence))


def between(steady: Steady, first: Floats, second: Floats) -> Iterator[Floats]:
    """Guesses at what lies between two equilibria. Here r is the speed along the chord."""
    chord = second - first
    weights = chord / np.maximum(first + second, 1e-300) ** 2
    weights[first + second == 0] = 0
    levels = weights @ first + _SHARES * (weights @ chord)

    def along(x: Array) -> Array:
        return 0 * x + chord.reshape(-1, *[1] * (x.ndim - 1))

    return _near_zeros(_curve(steady, first + _SHARES[0] * chord, weights, levels, along))


def _curve(
    steady: Steady, start: Floats, weights: Floats, levels: Iterable[float], direction: Function
) -> Iterator[tuple[Floats, float]]:
    """Each x with its r, where d is the `direction`. It ends where it cannot be followed."""
    free = np.isin(np.arange(len(start)), steady.dynamics.dependent, invert=True).astype(float)
    x, rate = start, 0.0
    for level in levels:
        if (weights >= 0).all() and weights @ x > 0:
            x = np.where(weights > 0, x * level / (weights @ x), x)
        for _ in range(12):
            push, bend = free * direction(x), free[:, None] * jacobian_of(direction, x)
            matrix = np.block([[steady.jacobian(x) - rate * bend, -push[:, None]], [weights, 0.0]])
            target = np.append(rate * push - steady.residual(x), level - weights @ x)
            if not (np.isfinite(matrix).all() and np.isfinite(target).all() and push.any()):
                return
            # The unit of r is that which makes its column as large as the others, in the rows where it acts.
            unit = (np.abs(matrix[:-1, :-1]) @ np.abs(x))[push != 0].sum() / np.abs(push).sum() or 1.0
            units = np.append(np.maximum(x, 1e-6 * x[x > 0].min(initial=1.0)), unit)
            step = units * solved(matrix * units, target, np.ones_like(units))
            x, rate = np.maximum(x + step[:-1], 0.05 * x), rate + step[-1]
            if (np.abs(step[:-1]) <= 1e-3 * x + 1e-14 * x.max()).all():
                break
        else:
            return
        yield x, rate


def _near_zeros(curve: Iterable[tuple[Floats, float]]) -> Iterator[Floats]:
    """The states where r changes sign, and those on both sides of where it nears 0 and turns back."""
    with np.errstate(all="ignore"):
        points = list(curve)
    for index, ((before, low), (x, rate)) in enumerate(pairwise(points)):
        if low * rate < 0:
            yield before + low / (low - rate) * (x - before)
            yield from (before, x)
        elif index + 2 < len(points):
            after, high = points[index + 2]
            if rate * high > 0 and abs(rate) < min(abs(low), abs(high)):
                yield from (before, after)
