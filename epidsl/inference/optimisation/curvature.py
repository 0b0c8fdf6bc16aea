"""The Hessian of a loss at its minimum, whose inverse is the covariance of the estimates (Wald's approximation)."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.optimize import Bounds

from epidsl.inference.optimisation.loss import Loss
from epidsl.inference.optimisation.search import Optimum

# The step of the differences, in widths.
_STEP = 0.05
# A direction is flat if the loss rises this much less along it than along one parameter, or than over a factor of e.
_FLAT = 1e-4


@dataclass(frozen=True, eq=False)
class Curvature:
    """`covariance` is NaN for a parameter on a bound, and for those of each group in `flat`, which has no minimum."""

    covariance: np.ndarray
    flat: Sequence[Sequence[int]]


def hessian(loss: Loss, at: Optimum, scale: np.ndarray, free: Sequence[int]) -> np.ndarray:
    """By central differences, in units of `scale`, among the `free` coordinates. It is not finite beside a wall."""
    steps = np.diag(_STEP * scale)[list(free)]
    with np.errstate(invalid="ignore"):
        if loss.with_gradient:
            sides = [[loss.with_gradient(at.point + sign * step) for sign in (1, -1)] for step in steps]
            rows = [(up[1] - down[1] + 0 * (up[0] + down[0])) * scale for up, down in sides]
            found = np.reshape(rows, (len(steps), len(scale)))[:, list(free)] / (2 * _STEP)
            return (found + found.T) / 2

        def rise(step: np.ndarray) -> float:
            return (loss(at.point + step) + loss(at.point - step) - 2 * at.loss) / _STEP**2

        found = np.diag([rise(step) for step in steps])
        for i, j in combinations(range(len(steps)), 2):
            found[i, j] = found[j, i] = (rise(steps[i] + steps[j]) - found[i, i] - found[j, j]) / 2
    return found


def curvature(loss: Loss, best: Optimum, box: Bounds, scale: np.ndarray) -> Curvature:
    room = np.minimum(best.point - box.lb, box.ub - best.point)
    # Close to a bound the steps are shorter, and on it the parameter is held fixed.
    free, short = np.flatnonzero(room > 1e-2 * _STEP * scale), np.minimum(scale, room / (2 * _STEP))
    found = hessian(loss, best, short, free.tolist()) * np.outer(*[scale[free] / short[free]] * 2)
    finite = np.isfinite(np.diag(found))
    finite[finite] = np.isfinite(found[np.ix_(finite, finite)]).all(axis=0)
    free, found = free[finite], found[np.ix_(finite, finite)]
    eigenvalues, vectors = np.linalg.eigh(found)
    is_flat = eigenvalues < _FLAT
    flat = [free[abs(vector) > 0.05].tolist() for vector in vectors.T[is_flat]]
    kept = vectors[:, ~is_flat] * scale[free, None]
    covariance = np.full((len(scale), len(scale)), np.nan)
    covariance[np.ix_(free, free)] = kept / eigenvalues[~is_flat] @ kept.T
    for group in flat:
        covariance[group, :] = covariance[:, group] = np.nan
    return Curvature(covariance, flat)
