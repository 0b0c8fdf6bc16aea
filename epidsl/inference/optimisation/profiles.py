"""Profile likelihood intervals (Venzon and Moolgavkar 1988).

The profile of one parameter is the least loss over all the others. A 95% interval ends where it has risen by 1.92.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, brentq

from epidsl.inference.optimisation.loss import DensityLoss, Loss
from epidsl.inference.optimisation.search import Optimum, descend, polish, settle, widths
from epidsl.inference.unknowns import Space

# The root of twice the rise of the loss at the ends of a 95% interval.
ROOT_95 = 1.959963984540054
_ROOT_A_STEP = 0.7
_LONGEST_STEP = 2.0
_MOST_STEPS = 40
_BETTER = 0.01
_MOST_RESTARTS = 3
# How far, in its own widths, a param is moved to make room for the one that is profiled.
_EVASIONS = 0.5 * 2.0 ** np.arange(7)


@dataclass(frozen=True, eq=False)
class Profile:
    """`path` is in the order of the param. An end is None where the loss never rises enough."""

    path: tuple[Optimum, ...]
    low: float | None
    high: float | None


class _Better(Exception):
    def __init__(self, found: Optimum) -> None:
        self.found = found


def profile_all(loss: DensityLoss, best: Optimum, space: Space) -> tuple[Optimum, list[Profile]]:
    """The optimum and each parameter's profile. If a profile finds a better optimum, all start again from there."""
    restarts, box = 0, Bounds(space.lower, space.upper)
    while True:
        try:
            scale = widths(loss, best, box)
            may_restart = restarts < _MOST_RESTARTS
            walks = [_Walk(loss, best, space, scale, index, may_restart) for index in range(len(scale))]
            profiles = loss.each("profiling", _Walk.profile, walks)
        except _Better as better:
            best, restarts = polish(loss, better.found, box), restarts + 1
            continue
        is_least = all(step.loss > best.loss - _BETTER for profile in profiles for step in profile.path)
        return Optimum(best.point, best.loss, best.converged and is_least), profiles


class _Held:
    """The loss as a function of the other parameters, while one is held at a value."""

    def __init__(self, loss: Loss, index: int, value: float) -> None:
        self._loss, self._index, self._value, self.met_a_wall = loss, index, value, False
        self.with_gradient = self._with_gradient if loss.with_gradient else None

    def __call__(self, others: np.ndarray) -> float:
        found = self._loss(np.insert(others, self._index, self._value))
        self.met_a_wall |= math.isinf(found)
        return found

    def _with_gradient(self, others: np.ndarray) -> tuple[float, np.ndarray]:
        assert self._loss.with_gradient
        found, gradient = self._loss.with_gradient(np.insert(others, self._index, self._value))
        self.met_a_wall |= math.isinf(found)
        return found, np.delete(gradient, self._index)


class _Walk:
    def __init__(self, loss: Loss, best: Optimum, space: Space, scale: np.ndarray, index: int, restarts: bool) -> None:
        self._loss, self._best, self._space, self._scale, self._index = loss, best, space, scale, index
        self._restarts, self._box = restarts, Bounds(space.lower, space.upper)
        self._others = np.arange(len(scale)) != index
        self._path = {float(best.point[index]): best}

    def profile(self) -> Profile:
        low, high = self._end(self._box.lb[self._index]), self._end(self._box.ub[self._index])
        return Profile(tuple(step for _, step in sorted(self._path.items()) if math.isfinite(step.loss)), low, high)

    def _end(self, bound: float) -> float | None:
        here, root, step = float(self._best.point[self._index]), 0.0, _ROOT_A_STEP * self._scale[self._index]
        for _ in range(_MOST_STEPS):
            if here == bound:
                return None
            there = float(bound if abs(bound - here) <= step else here + math.copysign(step, bound - here))
            further = self._root(there)
            if further >= ROOT_95:
                end = brentq(lambda value: self._root(value) - ROOT_95, here, there, xtol=2e-4 * abs(there - here))
                return None if self._is_held_back(end) else end
            step = min(step * _ROOT_A_STEP / max(further - root, _ROOT_A_STEP / 3), _LONGEST_STEP)
            here, root = there, further
        return None

    def _is_held_back(self, value: float) -> bool:
        """Whether the loss has risen only because another param could follow no further than the search goes."""
        point = self._path[value].point
        at_reach = np.flatnonzero(self._space.is_at_its_reach(point) & self._others)
        inward = (point - np.sign(point) * np.eye(len(point))[index] for index in at_reach)
        return any(self._loss(moved) > self._path[value].loss + _BETTER for moved in inward)

    def _root(self, value: float) -> float:
        if value not in self._path:
            self._path[value] = found = self._least(value)
            if self._restarts and found.loss < self._best.loss - _BETTER:
                raise _Better(found)
        return min(math.sqrt(2 * max(self._path[value].loss - self._best.loss, 0.0)), 5 * ROOT_95)

    def _least(self, value: float) -> Optimum:
        loss = _Held(self._loss, self._index, value)
        scale = self._scale[self._others]
        box = Bounds(self._box.lb[self._others], self._box.ub[self._others])
        guesses = [np.clip(guess[self._others], box.lb, box.ub) for guess in self._guesses(value)]
        found = min((Optimum(guess, loss(guess)) for guess in guesses), key=lambda start: start.loss)
        if math.isinf(found.loss):
            evasions = (Optimum(moved, loss(moved)) for moved in _around(guesses[0], scale, box))
            found = next((evasion for evasion in evasions if math.isfinite(evasion.loss)), found)
        if self._others.any() and math.isfinite(found.loss):
            start, found = found, descend(loss, found, box, scale, tolerance=3e-3)
            # A descent that stops short narrows the interval: at a wall, or where its units no longer fit.
            if loss.met_a_wall:
                found = polish(loss, found, box)
            elif start.loss - found.loss > 0.05:
                found = settle(loss, found, box, tolerance=3e-3)
        return Optimum(np.insert(found.point, self._index, value), found.loss)

    def _guesses(self, value: float) -> list[np.ndarray]:
        """The nearest point of the path, and the line through it and the next nearest."""
        known = sorted(
            (seen for seen in self._path if math.isfinite(self._path[seen].loss)), key=lambda seen: abs(seen - value)
        )
        near = self._path[known[0]].point
        if len(known) == 1 or not self._others.any():
            return [near]
        return [near, near + (self._path[known[1]].point - near) * (value - known[0]) / (known[1] - known[0])]


def _around(point: np.ndarray, scale: np.ndarray, box: Bounds) -> Iterator[np.ndarray]:
    """Points ever further away, along each axis and along the diagonal."""
    directions = [*np.diag(scale), *([scale] if len(scale) > 1 else [])]
    for reach in _EVASIONS:
        yield from (
            np.clip(point + sign * reach * direction, box.lb, box.ub) for direction in directions for sign in (-1, 1)
        )
