"""Locates the bifurcations between two points of a branch, by Brent's method on the real part of a root."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.optimize import brentq

from epidsl.analysis.scan.continuation import Continuation, CurvePoint

PointKind = Literal["transcritical", "fold", "hopf", "flip"]
Segment = tuple[CurvePoint, CurvePoint]


@dataclass(frozen=True)
class Crossing:
    """A bifurcation. `stable_side` is the sign of the change in the parameter that gives the crossing root a negative
    real part. It is `decisive` if the branch is stable on one side."""

    kind: PointKind
    point: CurvePoint
    decisive: bool
    frequency: float | None = None
    stable_side: int = 0


class _Lost(Exception):
    """The branch could not be found between two of its points."""


def unstable_count(roots: np.ndarray) -> int:
    """Roots that only rounding puts on the right, as at a centre, do not count."""
    return int((roots.real > 1e-9 * np.abs(roots) + 1e-15 * np.abs(roots).max(initial=0)).sum())


def crossings(continuation: Continuation, ends: Segment, counts: tuple[int, int]) -> Iterator[Crossing]:
    """`counts` are the numbers of unstable roots at the two `ends`."""
    first, last = ends
    folds = first.tangent[-1] * last.tangent[-1] < 0
    if folds:
        scale = continuation.scale(first.vector)
        tip = _zero(continuation, ends, lambda point: point.tangent[-1] / np.linalg.norm(point.tangent / scale))
        yield Crossing("fold", tip, min(counts) == 0)
    stable_side = int(np.sign((last.value - first.value) * (counts[0] - counts[1])))
    paired = False
    for rank in range(min(counts), max(counts)):
        if paired:
            paired = False
            continue

        def root(point: CurvePoint, rank: int = rank) -> complex:
            roots = sorted(continuation.at(point.value).spectrum(point.state).roots, key=lambda z: -z.real)
            return complex(roots[rank]) if rank < len(roots) else -1.0

        # A root that rounding hides at one end, as with a delay of almost 0, has not been seen to cross.
        if root(first).real * root(last).real >= 0:
            continue
        found = _zero(continuation, ends, lambda point: root(point).real)
        crossing, swing = root(found), max(abs(root(first).real), abs(root(last).real))
        # At a kink of a rate a root may jump over the axis, which is none of these.
        if abs(crossing.real) > 1e-3 * swing:
            continue
        if abs(crossing.imag) == np.pi:
            yield Crossing("flip", found, rank == 0, np.pi, stable_side)
            continue
        if abs(crossing.imag) > 1e-4 * swing:
            yield Crossing("hopf", found, rank == 0, abs(crossing.imag), stable_side)
        elif not folds:
            yield Crossing("transcritical", found, rank == 0, None, stable_side)
        paired = abs(crossing.imag) > 1e-4 * swing


def _zero(continuation: Continuation, ends: Segment, test: Callable[[CurvePoint], float]) -> CurvePoint:
    """The point between the ends at which `test` changes sign; failing that, the nearest to it that was reached."""
    chord = ends[1].vector - ends[0].vector
    tried = {share: (test(point), point) for share, point in zip((0.0, 1.0), ends, strict=True)}

    def tested(share: float) -> float:
        if share not in tried:
            point = continuation.corrected(ends[0].vector + share * chord, chord)
            if point is None:
                raise _Lost
            tried[share] = (test(point), point)
        return tried[share][0]

    if tested(0.0) * tested(1.0) < 0:
        try:
            return tried[brentq(tested, 0.0, 1.0, xtol=1e-13, disp=False)][1]
        except _Lost:
            pass
    return min(tried.values(), key=lambda pair: abs(pair[0]))[1]
