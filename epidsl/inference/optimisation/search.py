"""Finds the least value of a loss in a box. The loss is minus a log-likelihood, so 0.5 is one standard error."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.stats import qmc

from epidsl.inference.unknowns import Space

Loss = Callable[[np.ndarray], float]

# In standard errors. It is long, so that a solver's error does not spoil the slopes.
_DIFFERENCE = 1e-2
_NEGLIGIBLE, _FINEST_SLOPE = 1e-4, 1e-5
_MOST_DESCENTS = 12
_TRIALS_A_START = 8
_SPREAD, _SPREAD_OF_A_GUESS = 2.5, 10.0
# A first value may be in other units, as a rate for each head is where one for each pair is meant.
_FACTORS = 10.0 ** np.array([-9, -8, -7, -6, -5, -4, -3, -2, 2, 3])


@dataclass(frozen=True, eq=False)
class Optimum:
    point: np.ndarray
    loss: float
    converged: bool = True


def widths(loss: Loss, at: Optimum, box: Bounds) -> np.ndarray:
    """How far each coordinate alone can move before the loss changes by about 0.5; at most 1."""
    found = np.ones(len(at.point))
    for place, axis in enumerate(np.eye(len(found))):
        for step in (1e-2, 1e-4, 1e-6):
            sides = [np.clip(at.point + sign * step * axis, box.lb, box.ub) for sign in (-1, 1)]
            rises = [loss(side) - at.loss for side in sides if side[place] != at.point[place]]
            rises = [rise for rise in rises if math.isfinite(rise)]
            slope = max(map(abs, rises), default=0.0) / step
            curvature = abs(sum(rises)) / step**2 if len(rises) == 2 else 0.0
            found[place] = 1 / math.sqrt(max(curvature, slope, 1.0))
            if found[place] >= step / 3:
                break
    return found


def beside_a_wall(loss: Loss, at: Optimum, box: Bounds, scale: np.ndarray) -> list[bool]:
    """For each coordinate, whether the loss is infinite a small part of its `scale` away, within the box."""
    return [
        any(math.isinf(loss(np.clip(at.point + sign * step, box.lb, box.ub))) for sign in (-1, 1))
        for step in np.diag(_DIFFERENCE * scale)
    ]


def descend(loss: Loss, start: Optimum, box: Bounds, scale: np.ndarray, slope: float) -> Optimum:
    """One run of L-BFGS-B in units of `scale`, until the gradient is below `slope`."""
    best = start

    def at(step: np.ndarray) -> float:
        nonlocal best
        point = np.clip(start.point + step * scale, box.lb, box.ub)
        point = np.where(step <= lower, box.lb, np.where(step >= upper, box.ub, point))
        value = loss(point) if step.any() else start.loss
        if value < best.loss:
            best = Optimum(point, value)
        return value - start.loss

    def with_gradient(step: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = at(step), np.zeros(len(step))
        if math.isinf(value):
            # The line search backs away from a moderate wall, but gives up at an infinite one.
            return 1.0 + start.loss - best.loss, gradient
        for place, axis in enumerate(np.eye(len(step))):
            sides = [np.clip(step + sign * difference * axis, lower, upper) for sign in (-1, 1)]
            rises = [(side[place], at(side)) for side in sides]
            (left, low), (right, high) = (it if math.isfinite(it[1]) else (step[place], value) for it in rises)
            gradient[place] = (high - low) / (right - left) if right > left else 0.0
        return value, gradient

    difference = min(_DIFFERENCE, 100 * slope)
    lower, upper = (box.lb - start.point) / scale, (box.ub - start.point) / scale
    options = {"gtol": slope, "ftol": 1e-3 * slope**2, "maxiter": 40 + 10 * len(scale), "maxls": 10, "maxcor": 20}
    minimize(with_gradient, 0 * scale, jac=True, method="L-BFGS-B", bounds=Bounds(lower, upper), options=options)
    return best


def settle(loss: Loss, start: Optimum, box: Bounds, slope: float = 1e-3) -> Optimum:
    """Descends, in units that are measured anew each time, until that gains nothing."""
    for _ in range(_MOST_DESCENTS):
        found = descend(loss, start, box, widths(loss, start, box), slope)
        if start.loss - found.loss < max(_NEGLIGIBLE, slope):
            return found
        start = found
    return Optimum(start.point, start.loss, converged=False)


def polish(loss: Loss, start: Optimum, box: Bounds) -> Optimum:
    """Nelder and Mead's method needs no slopes, so it goes on where a kink or a wall stops a descent."""
    for _ in range(4):
        start = _onto_bounds(loss, settle(loss, start, box), box)
        steps = 0.5 * widths(loss, start, box) * np.where(box.ub - start.point > start.point - box.lb, 1, -1)
        simplex = np.clip(start.point + np.vstack([0 * steps, np.diag(steps)]), box.lb, box.ub)
        options = {"initial_simplex": simplex, "xatol": math.inf, "fatol": 1e-7, "maxfev": 100 * len(steps)}
        with np.errstate(invalid="ignore"):
            found = minimize(loss, start.point, method="Nelder-Mead", bounds=box, options=options)
        gain = start.loss - found.fun
        start = Optimum(found.x, found.fun, start.converged) if gain > 1e-9 else start
        if gain < 10 * _NEGLIGIBLE:
            last = descend(loss, start, box, 2 * abs(steps), _FINEST_SLOPE)
            return Optimum(last.point, last.loss, start.converged)
    return Optimum(start.point, start.loss, converged=False)


def _onto_bounds(loss: Loss, best: Optimum, box: Bounds) -> Optimum:
    """A slope may flatten towards a bound, so that a descent stops short of it."""
    for place in range(len(best.point)):
        point = best.point.copy()
        point[place] = min(box.lb[place], box.ub[place], key=lambda end: abs(end - point[place]))
        if abs(point[place] - best.point[place]) < 2 and (value := loss(point)) < best.loss:
            best = Optimum(point, value, best.converged)
    return best


def search(loss: Loss, space: Space, starts: int) -> Optimum | None:
    """The best of the descents from the first values and from the best of other points, near them and far."""
    box = Bounds(space.lower, space.upper)
    found = [settle(loss, start, box, slope=0.03) for start in _starts(loss, space, starts)]
    return polish(loss, min(found, key=lambda it: it.loss), box) if found else None


def _starts(loss: Loss, space: Space, starts: int) -> list[Optimum]:
    first = Optimum(space.first, loss(space.first))
    found = [first] if math.isfinite(first.loss) else []
    if len(found) == starts:
        return found
    size = len(space.first)
    spread = np.array([_SPREAD if it.given else _SPREAD_OF_A_GUESS for it in space.unknowns])
    low, high = np.maximum(space.first - spread, space.lower), np.minimum(space.first + spread, space.upper)
    shares = qmc.Sobol(size, seed=0).random_base2(math.ceil(math.log2(_TRIALS_A_START * starts * size)))
    values = space.values(low + shares * (high - low))
    for place, it in enumerate(space.unknowns):
        if math.isfinite(it.high - it.low):
            # The second half of a Sobol sample is as even as the whole.
            half = len(shares) // 2
            values[half:, place] = it.low + shares[half:, place] * (it.high - it.low)
    scaled = [space.values(space.first) * factor**axis for axis in np.eye(size) for factor in _FACTORS]
    points = np.unique(np.clip(space.point(np.vstack([values, scaled])), space.lower, space.upper), axis=0)
    trials = sorted((Optimum(point, loss(point)) for point in points), key=lambda it: it.loss)
    return [*found, *(it for it in trials if math.isfinite(it.loss))][:starts]
