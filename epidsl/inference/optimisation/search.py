"""Minimises a loss in a box, by L-BFGS-B (Byrd, Lu, Nocedal and Zhu 1995) from several starts, then Nelder–Mead.

The loss is minus a log-likelihood, so a rise of 0.5 marks one standard error.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.stats import qmc

from epidsl.inference.optimisation.loss import DensityLoss, Loss
from epidsl.inference.unknowns import Space

# The step of the finite differences, in standard errors. It is long, so that the solver's error does not matter.
_DIFFERENCE = 1e-2
_NEGLIGIBLE, _FINEST_TOLERANCE = 1e-4, 1e-5
_MOST_DESCENTS = 12
# Each start is the best of so many trial points for each parameter, up to a limit.
_TRIALS_A_PARAMETER, _MOST_TRIALS = 8, 24
_SPREAD, _SPREAD_OF_A_GUESS = 2.5, 10.0
# A first value may be wrong by powers of ten, as when a rate per person is given for a mass-action rate.
_FACTORS = 10.0 ** np.array([-9, -8, -7, -6, -5, -4, -3, -2, 2, 3])
_MOST_MOVES = 4
# A coordinate below the first has lost its likeness to a logarithm; an interval needs the second as room.
_LINEAR, _ROOM = 0.1, 6.0


@dataclass(frozen=True, eq=False)
class Optimum:
    point: np.ndarray
    loss: float
    converged: bool = True


def widths(loss: Loss, at: Optimum, box: Bounds) -> np.ndarray:
    """How far each coordinate alone can move before the loss changes by about 0.5; at most 1."""
    found = np.ones(len(at.point))
    for index, axis in enumerate(np.eye(len(found))):
        for step in (1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12):
            sides = [np.clip(at.point + sign * step * axis, box.lb, box.ub) for sign in (-1, 1)]
            rises = [loss(side) - at.loss for side in sides if side[index] != at.point[index]]
            # A tiny value beside a wall at 0 needs a step that is shorter than itself.
            is_too_long = math.inf in rises and step > abs(at.point[index]) > 0
            rises = [rise for rise in rises if math.isfinite(rise)]
            gradient = max(map(abs, rises), default=0.0) / step
            curvature = abs(sum(rises)) / step**2 if len(rises) == 2 else 0.0
            found[index] = 1 / math.sqrt(max(curvature, gradient, 1.0))
            if (found[index] >= step / 3 or step <= 1e-6) and not is_too_long:
                break
    return found


def beside_a_wall(loss: Loss, at: Optimum, box: Bounds, scale: np.ndarray) -> list[bool]:
    """For each coordinate, whether the loss is infinite a small part of its `scale` away, within the box."""
    return [
        any(math.isinf(loss(np.clip(at.point + sign * step, box.lb, box.ub))) for sign in (-1, 1))
        for step in np.diag(_DIFFERENCE * scale)
    ]


def descend(loss: Loss, start: Optimum, box: Bounds, scale: np.ndarray, tolerance: float) -> Optimum:
    """One run of L-BFGS-B in units of `scale`, until the gradient is below `tolerance`."""
    best = start

    def point_at(step: np.ndarray) -> np.ndarray:
        point = np.clip(start.point + step * scale, box.lb, box.ub)
        return np.where(step <= lower, box.lb, np.where(step >= upper, box.ub, point))

    def at(step: np.ndarray, known: float | None = None) -> float:
        nonlocal best
        value = known if known is not None else loss(point_at(step)) if step.any() else start.loss
        if value < best.loss:
            best = Optimum(point_at(step), value)
        return value - start.loss

    def with_gradient(step: np.ndarray) -> tuple[float, np.ndarray]:
        known, exact = loss.with_gradient(point_at(step)) if loss.with_gradient else (None, None)
        value, gradient = at(step, known), np.zeros(len(step))
        if math.isinf(value):
            # The line search backs away from a moderate wall, but gives up at an infinite one.
            return 1.0 + start.loss - best.loss, gradient
        if exact is not None and np.isfinite(exact).all():
            return value, exact * scale
        for index, axis in enumerate(np.eye(len(step))):
            sides = [np.clip(step + sign * difference * axis, lower, upper) for sign in (-1, 1)]
            rises = [(side[index], at(side)) for side in sides]
            (left, low), (right, high) = (rise if math.isfinite(rise[1]) else (step[index], value) for rise in rises)
            gradient[index] = (high - low) / (right - left) if right > left else 0.0
        return value, gradient

    difference = min(_DIFFERENCE, 100 * tolerance)
    lower, upper = (box.lb - start.point) / scale, (box.ub - start.point) / scale
    options = {
        "gtol": tolerance,
        "ftol": 1e-3 * tolerance**2,
        "maxiter": 40 + 10 * len(scale),
        "maxls": 10,
        "maxcor": 20,
    }
    minimize(with_gradient, 0 * scale, jac=True, method="L-BFGS-B", bounds=Bounds(lower, upper), options=options)
    return best


def settle(loss: Loss, start: Optimum, box: Bounds, tolerance: float = 1e-3) -> Optimum:
    """Descends, in units that are measured anew each time, until that gains nothing."""
    for _ in range(_MOST_DESCENTS):
        found = descend(loss, start, box, widths(loss, start, box), tolerance)
        if start.loss - found.loss < max(_NEGLIGIBLE, tolerance):
            return found
        start = found
    return Optimum(start.point, start.loss, converged=False)


def polish(loss: Loss, start: Optimum, box: Bounds) -> Optimum:
    """Goes on with Nelder–Mead, which needs no gradient, where a kink or an infinite loss stops L-BFGS-B."""
    for _ in range(4):
        start = _onto_bounds(loss, settle(loss, start, box), box)
        steps = 0.5 * widths(loss, start, box) * np.where(box.ub - start.point > start.point - box.lb, 1, -1)
        if loss.with_gradient and _is_stationary(loss.with_gradient(start.point)[1] * abs(steps), start.point, box):
            last = descend(loss, start, box, 2 * abs(steps), _FINEST_TOLERANCE)
            return Optimum(last.point, last.loss, start.converged)
        simplex = np.clip(start.point + np.vstack([0 * steps, np.diag(steps)]), box.lb, box.ub)
        options = {"initial_simplex": simplex, "xatol": math.inf, "fatol": 1e-7, "maxfev": 100 * len(steps)}
        with np.errstate(invalid="ignore"):
            found = minimize(loss, start.point, method="Nelder-Mead", bounds=box, options=options)
        gain = start.loss - found.fun
        start = Optimum(found.x, found.fun, start.converged) if gain > 1e-9 else start
        if gain < 10 * _NEGLIGIBLE:
            last = descend(loss, start, box, 2 * abs(steps), _FINEST_TOLERANCE)
            return Optimum(last.point, last.loss, start.converged)
    return Optimum(start.point, start.loss, converged=False)


def _is_stationary(gradient: np.ndarray, point: np.ndarray, box: Bounds) -> bool:
    is_held = np.where(gradient > 0, point <= box.lb, point >= box.ub)
    return bool((is_held | (abs(gradient) < 1e-2)).all())


def _onto_bounds(loss: Loss, best: Optimum, box: Bounds) -> Optimum:
    """Tries nearby bounds, since the loss may flatten towards one so that a descent stops short of it."""
    for index in range(len(best.point)):
        point = best.point.copy()
        point[index] = min(box.lb[index], box.ub[index], key=lambda end: abs(end - point[index]))
        if abs(point[index] - best.point[index]) < 2 and (value := loss(point)) < best.loss:
            best = Optimum(point, value, best.converged)
    return best


def search(loss: DensityLoss, space: Space, starts: int) -> Optimum | None:
    """The best of the descents from the first values and from the best of other points, near them and far."""
    box = Bounds(space.lower, space.upper)
    found = loss.each(
        "searching", lambda start: settle(loss, start, box, tolerance=0.03), starting_points(loss, starts)
    )
    return polish(loss, min(found, key=lambda optimum: optimum.loss), box) if found else None


def starting_points(loss: DensityLoss, starts: int) -> list[Optimum]:
    """The first values, and the best of a sample of others."""
    space = loss.space
    first = Optimum(space.first, loss(space.first))
    found = [first] if math.isfinite(first.loss) else []
    if len(found) == starts:
        return found
    size = len(space.first)
    spread = np.array([_SPREAD if unknown.given else _SPREAD_OF_A_GUESS for unknown in space.unknowns])
    low, high = np.maximum(space.first - spread, space.lower), np.minimum(space.first + spread, space.upper)
    shares = qmc.Sobol(size, seed=0).random_base2(
        math.ceil(math.log2(min(_TRIALS_A_PARAMETER * size, _MOST_TRIALS) * starts))
    )
    values = space.values(low + shares * (high - low))
    for index, unknown in enumerate(space.unknowns):
        if math.isfinite(unknown.high - unknown.low):
            # The second half of a Sobol sample is as even as the whole.
            half = len(shares) // 2
            values[half:, index] = unknown.low + shares[half:, index] * (unknown.high - unknown.low)
    # With many parameters, a prior is trusted to give the order of magnitude.
    unsure = [size <= 4 or not unknown.family.prior for unknown in space.unknowns]
    scaled = [space.values(space.first) * factor**axis for axis in np.eye(size)[unsure] for factor in _FACTORS]
    points = np.unique(np.clip(space.point(np.vstack([values, *scaled])), space.lower, space.upper), axis=0)
    trials = loss.each("looking for starts", lambda point: Optimum(point, loss(point)), list(points))
    trials.sort(key=lambda trial: trial.loss)
    return [*found, *(trial for trial in trials if math.isfinite(trial.loss))][:starts]


def locate(loss: DensityLoss, starts: int) -> Optimum | None:
    """The best point found. An estimate far from its first value is searched for again in a new `loss.space`."""
    best = search(loss, loss.space, starts)
    for _ in range(_MOST_MOVES):
        if best is None or not (misplaced := _misplaced(loss, best)).any():
            break
        values = loss.space.values(best.point)
        unknowns = zip(loss.space.unknowns, values.tolist(), misplaced, strict=True)
        space = loss.space = Space(
            [replace(unknown, first=value, given=True) if is_off else unknown for unknown, value, is_off in unknowns]
        )
        point = np.clip(space.point(values), space.lower, space.upper)
        kept = polish(loss, Optimum(point, loss(point)), Bounds(space.lower, space.upper))
        best = min(kept, search(loss, space, starts) or kept, key=lambda optimum: optimum.loss)
    return best


def _misplaced(loss: DensityLoss, best: Optimum) -> np.ndarray:
    """Marks the estimates that the coordinates do not suit, except those that drift towards 0 or infinity."""
    space = loss.space
    far = (abs(best.point) < _LINEAR) | space.is_at_its_reach(best.point, _ROOM)
    if not far.any():
        return far
    return far & (widths(loss, best, Bounds(space.lower, space.upper)) < 0.3 * np.minimum(abs(best.point), 1.0))
