"""Follows a branch of equilibria through a parameter's range, by pseudo-arclength continuation (Keller 1977).

Each step predicts along the tangent, then solves f(x, p) = 0 by Newton's method in the plane normal to it. A point's
`vector` is x followed by p. Lengths are relative to each entry, so one step length serves counts of millions and rates
of 1e-9. Empty compartments are held at 0, which keeps the branch regular where another crosses it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import lstsq

from epidsl.analysis.numeric import NumericSystem, Snapshot
from epidsl.analysis.scan.ranges import Range

_LONGEST_STEP, _SHORTEST_STEP, _SHORTEST_AT_BOUNDARY = 0.1, 1e-11, 1e-5
_LEAST_COSINE, _NEAR = 0.985, 0.01
_MOST_STEPS, _MOST_ITERATIONS = 1500, 10
_SINGULAR = 1e-13


@dataclass(frozen=True)
class CurvePoint:
    """A point of a branch. `tangent` points in the direction in which the branch is listed."""

    vector: np.ndarray
    tangent: np.ndarray

    @property
    def value(self) -> float:
        return float(self.vector[-1])

    @property
    def state(self) -> np.ndarray:
        return self.vector[:-1]


def snapshots(system: NumericSystem, varied: Range) -> Callable[[float], Snapshot]:
    return lru_cache(64)(lambda value: system.at(varied.setting(value)))


class Continuation:
    """Follows the branch through `seed`. A continuum of equilibria, or an equilibrium on a switch, is followed by plain
    steps in the parameter."""

    def __init__(self, at: Callable[[float], Snapshot], varied: Range, seed: np.ndarray) -> None:
        self.at, self.range, self.seed = at, varied, seed
        self.free = np.append(seed[:-1] != 0, True)
        self._size = float(np.abs(seed[:-1]).max(initial=0)) or 1.0
        self.slides = at(seed[-1]).on_switch(seed[:-1]) is not None
        self.continuum = self.slides or at(seed[-1]).continuum(seed[:-1]) > 0

    def scale(self, vector: np.ndarray) -> np.ndarray:
        counts = np.abs(vector[:-1])
        floor = 1e-2 * max(counts.max(initial=0), 1e-3 * self._size)
        return np.append(counts + floor, min(5 * (abs(vector[-1]) + self.range.least), self.range.span / 4))

    def _linearised(self, vector: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residual and its derivatives by the free entries, with rows of like size."""
        state, value = vector[:-1], float(vector[-1])
        nudged = value + 1e-7 * scale[-1] * (1 if value < self.range.low + self.range.span / 2 else -1)
        residual = self.at(value).residual(state)
        by_param = (self.at(nudged).residual(state) - residual) / (nudged - value)
        jacobian = (np.column_stack([self.at(value).jacobian(state), by_param]) * scale)[:, self.free]
        sizes = np.abs(jacobian).max(axis=1, initial=0)
        sizes[sizes == 0] = 1
        return residual / sizes, jacobian / sizes[:, None]

    def corrected(self, guess: np.ndarray, heading: np.ndarray) -> CurvePoint | None:
        """The point where the branch meets the plane through `guess` that is normal to `heading`."""
        if self.continuum:
            return self._representative(guess, heading)
        vector, scale = guess.copy(), self.scale(guess)
        normal = _unit((heading / scale)[self.free])
        for _ in range(_MOST_ITERATIONS):
            if not self.range.low < vector[-1] < self.range.high:
                return None
            residual, jacobian = self._linearised(vector, scale)
            if not np.isfinite(jacobian).all() or not np.isfinite(residual).all():
                return None
            # The second column gives the tangent.
            sides = np.column_stack([np.append(-residual, 0), np.append(np.zeros_like(residual), 1)])
            step, tangent = lstsq(np.vstack([jacobian, normal]), sides, cond=_SINGULAR, lapack_driver="gelsy")[0].T
            vector[self.free] += step * scale[self.free]
            if np.abs(step).max() < 1e-8:
                return CurvePoint(vector, self._whole(tangent) * scale) if np.abs(residual).max() < 1e-7 else None
            if np.abs(step).max() > 1:
                return None
        return None

    def _whole(self, part: np.ndarray) -> np.ndarray:
        whole = np.zeros(len(self.free))
        whole[self.free] = part
        return whole

    def _representative(self, guess: np.ndarray, heading: np.ndarray) -> CurvePoint | None:
        if not self.range.low < guess[-1] < self.range.high:
            return None
        found = self.at(guess[-1]).equilibria(starts=[guess[:-1]], effort=0)
        found = [state for state in found if (self.at(guess[-1]).on_switch(state) is not None) == self.slides]
        alike = [np.append(state, guess[-1]) for state in found if ((state != 0) == self.free[:-1]).all()]
        if not alike:
            return None
        vector = min(alike, key=lambda point: np.abs((point - guess) / self.scale(guess)).max())
        return CurvePoint(vector, np.sign(heading[-1]) * along_param(vector))

    def branch(self) -> tuple[list[CurvePoint], bool]:
        """The points from one end of the branch to the other, and whether both ends were reached."""
        first = self.corrected(self.seed, along_param(self.seed))
        if first is None:
            return [], False
        onward, whole = self.walk(first)
        if len(onward) > 1 and onward[-1] is first:
            return onward, whole
        back, whole_back = self.walk(CurvePoint(first.vector, -first.tangent))
        return [*(CurvePoint(point.vector, -point.tangent) for point in back[:0:-1]), *onward], whole and whole_back

    def walk(self, first: CurvePoint) -> tuple[list[CurvePoint], bool]:
        """The points from this one onward, and whether an end was reached."""
        curve, length = [first], _LONGEST_STEP / 4
        for _ in range(_MOST_STEPS):
            last = curve[-1]
            found, at_end = self._step(last, length)
            outside = found is not None and bool((found.state < 0).any())
            if found is None or outside:
                length /= 4
                if length < (_SHORTEST_AT_BOUNDARY if outside else _SHORTEST_STEP):
                    return curve, True
                continue
            if len(curve) > 8 and self._closes(first, last, found):
                return [*curve, first], True
            curve.append(found)
            if at_end or np.abs(found.state).max(initial=0) > 1e15 * self._size:
                return curve, True
            length = min(2 * length, _LONGEST_STEP)
        return curve, False

    def _step(self, last: CurvePoint, length: float) -> tuple[CurvePoint | None, bool]:
        scale = self.scale(last.vector)
        heading = _unit(last.tangent / scale)
        guess = last.vector + length * heading * scale
        end = float(np.clip(guess[-1], *self.range.inner))
        at_end = end != guess[-1]
        if at_end:
            guess = last.vector + (end - last.value) / last.tangent[-1] * last.tangent
        found = self.corrected(guess, np.sign(heading[-1]) * along_param(guess) if at_end else last.tangent)
        if found is None or self.continuum:
            return found, at_end
        strayed = np.linalg.norm((found.vector - guess) / scale) > 0.3 * length + 1e-8
        return (None if strayed or _unit(found.tangent / scale) @ heading < _LEAST_COSINE else found), at_end

    def _closes(self, first: CurvePoint, last: CurvePoint, found: CurvePoint) -> bool:
        scale = self.scale(first.vector)
        ahead = [float(((point.vector - first.vector) / scale) @ (first.tangent / scale)) for point in (last, found)]
        return ahead[0] < 0 <= ahead[1] and self.passes([last, found], first.vector)

    def passes(self, curve: list[CurvePoint], vector: np.ndarray) -> bool:
        """Whether the vector lies on this stretch of the branch."""
        if ((vector[:-1] != 0) != self.free[:-1]).any():
            return False
        if (self.at(vector[-1]).on_switch(vector[:-1]) is not None) != self.slides:
            return False
        points = (np.array([point.vector for point in (*curve, curve[-1])]) - vector) / self.scale(vector)
        starts, chords = points[:-1], np.diff(points, axis=0)
        shares = np.clip(-(starts * chords).sum(axis=1) / ((chords**2).sum(axis=1) + 1e-300), 0, 1)
        nearest = int(np.linalg.norm(starts + shares[:, None] * chords, axis=1).argmin())
        offset = starts[nearest] + shares[nearest] * chords[nearest]
        if np.linalg.norm(offset) > _NEAR or self.continuum:
            return bool(np.linalg.norm(offset) <= _NEAR)
        # Another branch may be as near as the chord is.
        found = self.corrected(vector + offset * self.scale(vector), curve[nearest].tangent)
        if found is None:
            return True
        apart, heading = (found.vector - vector) / self.scale(vector), _unit(found.tangent / self.scale(vector))
        aside = np.linalg.norm(apart - (apart @ heading) * heading)
        return bool(np.linalg.norm(apart) < _NEAR and aside < 1e-5 + 0.1 * abs(apart @ heading))


def along_param(vector: np.ndarray) -> np.ndarray:
    return np.append(np.zeros(len(vector) - 1), 1.0)


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / np.linalg.norm(vector)
