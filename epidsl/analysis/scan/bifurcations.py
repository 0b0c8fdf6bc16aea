"""Locates the bifurcations between neighbouring stations of a branch."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.optimize import brentq

from epidsl.analysis.scan.continuation import Follower, Station

PointKind = Literal["transcritical", "fold", "hopf", "flip"]


@dataclass(frozen=True)
class Crossing:
    """`steadier` is the sign of the change in the param that takes the crossing root into the left half-plane.

    It is `decisive` if the branch is stable on one side of it.
    """

    kind: PointKind
    station: Station
    decisive: bool
    frequency: float | None = None
    steadier: int = 0


class _Lost(Exception):
    """The branch could not be found between two of its stations."""


def unstable_count(roots: np.ndarray) -> int:
    """Roots that only rounding puts on the right, as at a centre, do not count."""
    return int((roots.real > 1e-9 * np.abs(roots) + 1e-15 * np.abs(roots).max(initial=0)).sum())


def crossings(follower: Follower, ends: tuple[Station, Station], counts: tuple[int, int]) -> Iterator[Crossing]:
    """`counts` are the numbers of unstable roots at the two `ends`."""
    first, last = ends
    turns = first.tangent[-1] * last.tangent[-1] < 0
    if turns:
        scale = follower.scale(first.place)
        tip = _zero(follower, ends, lambda it: it.tangent[-1] / np.linalg.norm(it.tangent / scale))
        yield Crossing("fold", tip, min(counts) == 0)
    steadier = int(np.sign((last.value - first.value) * (counts[0] - counts[1])))
    paired = False
    for rank in range(min(counts), max(counts)):
        if paired:
            paired = False
            continue

        def root(station: Station, rank: int = rank) -> complex:
            roots = sorted(follower.at(station.value).spectrum(station.state).roots, key=lambda it: -it.real)
            return complex(roots[rank]) if rank < len(roots) else -1.0

        # A root that rounding hides at one end, as with a delay of almost 0, has not been seen to cross.
        if root(first).real * root(last).real >= 0:
            continue
        found = _zero(follower, ends, lambda station: root(station).real)
        crossing, swing = root(found), max(abs(root(first).real), abs(root(last).real))
        # At a kink of a rate a root may jump over the axis, which is none of these.
        if abs(crossing.real) > 1e-3 * swing:
            continue
        if abs(crossing.imag) == np.pi:
            yield Crossing("flip", found, rank == 0, np.pi, steadier)
            continue
        if abs(crossing.imag) > 1e-4 * swing:
            yield Crossing("hopf", found, rank == 0, abs(crossing.imag), steadier)
        elif not turns:
            yield Crossing("transcritical", found, rank == 0, None, steadier)
        paired = abs(crossing.imag) > 1e-4 * swing


def _zero(follower: Follower, ends: tuple[Station, Station], test: Callable[[Station], float]) -> Station:
    """The station between the ends at which `test` changes sign; failing that, the nearest to it that was reached."""
    chord = ends[1].place - ends[0].place
    tried = {share: (test(station), station) for share, station in zip((0.0, 1.0), ends, strict=True)}

    def tested(share: float) -> float:
        if share not in tried:
            station = follower.station(ends[0].place + share * chord, chord)
            if station is None:
                raise _Lost
            tried[share] = (test(station), station)
        return tried[share][0]

    if tested(0.0) * tested(1.0) < 0:
        try:
            return tried[brentq(tested, 0.0, 1.0, xtol=1e-13, disp=False)][1]
        except _Lost:
            pass
    return min(tried.values(), key=lambda pair: abs(pair[0]))[1]
