"""The branches of equilibria over a param's range, and their bifurcations."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations, pairwise
from typing import Literal

import numpy as np

from epidsl.analysis.findings import Kind, Verdict
from epidsl.analysis.numeric import NumericSystem
from epidsl.analysis.r0.guards import guarded_r0
from epidsl.analysis.scan.bifurcations import Crossing, PointKind, crossings, unstable_count
from epidsl.analysis.scan.continuation import Continuation, CurvePoint, snapshots
from epidsl.analysis.scan.ranges import Range
from epidsl.syntax.spelling import number_text

Direction = Literal["forward", "backward"]
# A value of the param to search at, with states to start from.
Probe = tuple[float, list[np.ndarray]]

_MOST_BRANCHES = 40
_EVEN_SEARCHES, _LOGARITHMIC_SEARCHES = 5, 3
_FIRST_EFFORT, _LATER_EFFORT = 0.5, 0.125


@dataclass(frozen=True)
class Point:
    """A bifurcation. A transcritical one is `backward` if the new branch lies on the side where `state` is stable.
    `frequency` is the angular frequency of a Hopf point."""

    kind: PointKind
    value: float
    state: tuple[float, ...]
    on: Kind
    r0: float | None
    changes_stability: bool
    direction: Direction | None = None
    frequency: float | None = None


@dataclass(frozen=True)
class Sample:
    value: float
    state: tuple[float, ...]
    verdict: Verdict


@dataclass(frozen=True)
class Branch:
    kind: Kind
    samples: tuple[Sample, ...]


@dataclass(frozen=True)
class Scan:
    """States are over `compartments`."""

    range: Range
    compartments: tuple[str, ...]
    branches: tuple[Branch, ...]
    points: tuple[Point, ...]
    notes: tuple[str, ...]


@dataclass(frozen=True)
class _Track:
    continuation: Continuation
    curve: list[CurvePoint]
    branch: Branch
    crossings: list[Crossing]


def scan(system: NumericSystem, varied: Range, probes: list[Probe] | None = None) -> Scan:
    """With `probes` there is no search: only the branches through these, and those that they meet, are followed."""
    with np.errstate(all="ignore"):
        return _Scanner(system, varied).run(probes)


def _search_values(varied: Range) -> list[float]:
    """The values at which to search. They avoid round numbers, where a model is most often degenerate."""
    low, high = varied.inner
    values = [low + (high - low) * (step + 0.4871) / _EVEN_SEARCHES for step in range(_EVEN_SEARCHES)]
    if low > 0 and high > 30 * low:
        values += np.geomspace(low, high / 20, _LOGARITHMIC_SEARCHES + 1)[1:].tolist()
    near_own = varied.typical + 1.3e-3 * min(abs(varied.typical), varied.high - varied.typical)
    return [near_own, *values, low + 1.3e-3 * varied.span, high - 1.3e-3 * varied.span]


class _Scanner:
    def __init__(self, system: NumericSystem, varied: Range) -> None:
        self.range = varied
        self.at = snapshots(system, varied)
        self.tracks: list[_Track] = []
        self.notes: list[str] = []

    def run(self, probes: list[Probe] | None) -> Scan:
        pending = list(probes or [(value, []) for value in _search_values(self.range)])
        searched: list[float] = []
        for value, starts in pending:
            low, high = self.range.inner
            apart = 1e-4 * min(abs(value), self.range.span)
            if low <= value <= high and all(abs(value - other) > apart for other in searched):
                effort = 0.0 if probes else _LATER_EFFORT if searched else _FIRST_EFFORT
                searched.append(value)
                for state in self.at(value).equilibria(starts, effort):
                    pending += self._follow(np.append(state, value))
        found = [self._point(track, crossing) for track in self.tracks for crossing in track.crossings]
        found += self._corners()
        points: list[Point] = []
        for point in sorted(found, key=lambda point: (not point.changes_stability, point.direction is None)):
            if not any(math.isclose(old.value, point.value, rel_tol=1e-8) for old in points if old.kind == point.kind):
                points.append(point)
        names = tuple(self.at(self.range.typical).compartments)
        branches = tuple(track.branch for track in self.tracks)
        points.sort(key=lambda point: point.value)
        return Scan(self.range, names, branches, tuple(points), tuple(dict.fromkeys(self.notes)))

    def _follow(self, seed: np.ndarray) -> list[Probe]:
        """Takes up the branch through the seed if it is new. Gives the values near which more may be found."""
        if any(track.continuation.passes(track.curve, seed) for track in self.tracks):
            return []
        if len(self.tracks) == _MOST_BRANCHES:
            self.notes.append(f"Only the first {_MOST_BRANCHES} branches were followed.")
            return []
        continuation = Continuation(self.at, self.range, seed)
        curve, whole = continuation.branch()
        if not whole:
            self.notes.append(f"A branch through {number_text(seed[-1])} could not be followed to its ends.")
        if len(curve) < 2:
            return []
        track = self._track(continuation, curve)
        self.tracks.append(track)
        forks = [crossing.point for crossing in track.crossings if crossing.kind == "transcritical"] + self._loose_ends(
            track
        )
        return [probe for fork in forks for probe in self._probes(continuation, fork)]

    def _probes(self, continuation: Continuation, fork: CurvePoint) -> list[Probe]:
        """Searches on both sides of a branching point, from states along the Jacobian's null vector."""
        scale = continuation.scale(fork.vector)
        jacobian = np.nan_to_num(self.at(fork.value).jacobian(fork.state) * scale[:-1], posinf=0, neginf=0)
        leaving = np.linalg.svd(jacobian)[2][-1] * scale[:-1]
        starts = [fork.state + length * leaving for length in (-0.1, -3e-3, 3e-3, 0.1)]
        feasible = [np.maximum(start, 0) for start in starts if (start > -1e-9 * scale[:-1]).all()]
        return [(fork.value + side * scale[-1], feasible) for side in (-2e-3, 2e-3)]

    def _track(self, continuation: Continuation, curve: list[CurvePoint]) -> _Track:
        spectra = [self.at(point.value).spectrum(point.state) for point in curve]
        counts = [unstable_count(np.asarray(spectrum.roots, complex)) for spectrum in spectra]
        samples, found = [_sample(curve[0], spectra[0].verdict)], []
        for ends, pair, spectrum in zip(pairwise(curve), pairwise(counts), spectra[1:], strict=True):
            between = list(crossings(continuation, ends, pair))
            start, scale = ends[0].vector, continuation.scale(ends[0].vector)
            between.sort(key=lambda crossing: np.linalg.norm((crossing.point.vector - start) / scale))
            samples += [_sample(event.point, "marginal" if event.decisive else "unstable") for event in between]
            samples.append(_sample(ends[1], spectrum.verdict))
            found += between
        kind = self.at(continuation.seed[-1]).kind(continuation.seed[:-1])
        return _Track(continuation, curve, Branch(kind, tuple(samples)), found)

    def _loose_ends(self, track: _Track) -> list[CurvePoint]:
        """The ends of a branch that lie within the range, with their tangents pointing back along it."""
        first, last = track.curve[0], track.curve[-1]
        ends = [] if first is last else [first, CurvePoint(last.vector, -last.tangent)]
        return [end for end in ends if not any(math.isclose(end.value, edge) for edge in self.range.inner)]

    def _point(self, track: _Track, crossing: Crossing) -> Point:
        located = crossing.point
        r0 = guarded_r0(self.at(located.value))
        point = Point(
            crossing.kind, located.value, tuple(located.state.tolist()), track.branch.kind, r0, crossing.decisive
        )
        if crossing.kind != "transcritical":
            return replace(point, frequency=crossing.frequency)
        ends = [end for other in self.tracks if other is not track for end in self._loose_ends(other)]
        sides = {int(np.sign(end.tangent[-1])) for end in ends if _meet(track.continuation, located, end, 2e-3)}
        if not sides:
            return point
        return replace(point, direction="backward" if crossing.stable_side in sides else "forward")

    def _corners(self) -> Iterator[Point]:
        """Where a rate has a kink, two branches may end in one point from the same side: a fold that is not smooth."""
        ends = [(track, end) for track in self.tracks for end in self._loose_ends(track)]
        for (track, one), (other, two) in combinations(ends, 2):
            alike = (track.continuation.free == other.continuation.free).all()
            if alike and _meet(track.continuation, one, two, 1e-7) and one.tangent[-1] * two.tangent[-1] > 0:
                decisive = any(self.at(end.value).spectrum(end.state).verdict == "stable" for end in (one, two))
                yield self._point(track, Crossing("fold", one, decisive))


def _meet(continuation: Continuation, one: CurvePoint, other: CurvePoint, within: float) -> bool:
    return bool(np.abs((one.vector - other.vector) / continuation.scale(one.vector)).max() < within)


def _sample(located: CurvePoint, verdict: Verdict) -> Sample:
    return Sample(located.value, tuple(located.state.tolist()), verdict)
