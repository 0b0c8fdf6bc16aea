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
from epidsl.analysis.scan.continuation import Follower, Station, snapshots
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
    """A transcritical point is `backward` if the branch that it gives off lies on the side where `state` is the
    steadier. `frequency` is the angular one of a Hopf point."""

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
    follower: Follower
    stations: list[Station]
    branch: Branch
    crossings: list[Crossing]


def scan(system: NumericSystem, varied: Range) -> Scan:
    with np.errstate(all="ignore"):
        return _Scanner(system, varied).run()


def _search_values(varied: Range) -> list[float]:
    """The offsets keep them off round numbers, where a model is likeliest to be degenerate."""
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

    def run(self) -> Scan:
        pending: list[Probe] = [(value, []) for value in _search_values(self.range)]
        searched: list[float] = []
        for value, starts in pending:
            low, high = self.range.inner
            apart = 1e-4 * min(abs(value), self.range.span)
            if low <= value <= high and all(abs(value - it) > apart for it in searched):
                effort = _LATER_EFFORT if searched else _FIRST_EFFORT
                searched.append(value)
                for state in self.at(value).equilibria(starts, effort):
                    pending += self._follow(np.append(state, value))
        found = [self._point(track, it) for track in self.tracks for it in track.crossings] + list(self._corners())
        points: list[Point] = []
        for point in sorted(found, key=lambda it: (not it.changes_stability, it.direction is None)):
            if not any(it.kind == point.kind and math.isclose(it.value, point.value, rel_tol=1e-8) for it in points):
                points.append(point)
        names = tuple(self.at(self.range.typical).compartments)
        branches = tuple(track.branch for track in self.tracks)
        return Scan(
            self.range,
            names,
            branches,
            tuple(sorted(points, key=lambda it: it.value)),
            tuple(dict.fromkeys(self.notes)),
        )

    def _follow(self, seed: np.ndarray) -> list[Probe]:
        """Takes up the branch through the seed if it is new. Gives the values near which more may be found."""
        if any(track.follower.passes(track.stations, seed) for track in self.tracks):
            return []
        if len(self.tracks) == _MOST_BRANCHES:
            self.notes.append(f"Only the first {_MOST_BRANCHES} branches were followed.")
            return []
        follower = Follower(self.at, self.range, seed)
        stations, whole = follower.branch()
        if not whole:
            self.notes.append(f"A branch through {number_text(seed[-1])} could not be followed to its ends.")
        if len(stations) < 2:
            return []
        track = self._track(follower, stations)
        self.tracks.append(track)
        forks = [it.station for it in track.crossings if it.kind == "transcritical"] + self._loose_ends(track)
        return [probe for fork in forks for probe in self._probes(follower, fork)]

    def _probes(self, follower: Follower, fork: Station) -> list[Probe]:
        """On both sides, from states a little way along the direction in which another branch may leave."""
        scale = follower.scale(fork.place)
        slopes = np.nan_to_num(self.at(fork.value).jacobian(fork.state) * scale[:-1], posinf=0, neginf=0)
        leaving = np.linalg.svd(slopes)[2][-1] * scale[:-1]
        starts = [fork.state + length * leaving for length in (-0.1, -3e-3, 3e-3, 0.1)]
        feasible = [np.maximum(it, 0) for it in starts if (it > -1e-9 * scale[:-1]).all()]
        return [(fork.value + side * scale[-1], feasible) for side in (-2e-3, 2e-3)]

    def _track(self, follower: Follower, stations: list[Station]) -> _Track:
        spectra = [self.at(it.value).spectrum(it.state) for it in stations]
        counts = [unstable_count(np.asarray(it.roots, complex)) for it in spectra]
        samples, found = [_sample(stations[0], spectra[0].verdict)], []
        for ends, pair, spectrum in zip(pairwise(stations), pairwise(counts), spectra[1:], strict=True):
            between = list(crossings(follower, ends, pair))
            between.sort(
                key=lambda it: np.linalg.norm((it.station.place - ends[0].place) / follower.scale(ends[0].place))
            )
            samples += [_sample(it.station, "marginal" if it.decisive else "unstable") for it in between]
            samples.append(_sample(ends[1], spectrum.verdict))
            found += between
        kind = self.at(follower.seed[-1]).kind(follower.seed[:-1])
        return _Track(follower, stations, Branch(kind, tuple(samples)), found)

    def _loose_ends(self, track: _Track) -> list[Station]:
        """The ends of a branch that lie within the range, with their tangents pointing back along it."""
        first, last = track.stations[0], track.stations[-1]
        ends = [] if first is last else [first, Station(last.place, -last.tangent)]
        return [it for it in ends if not any(math.isclose(it.value, edge, rel_tol=1e-9) for edge in self.range.inner)]

    def _point(self, track: _Track, crossing: Crossing) -> Point:
        station = crossing.station
        r0 = guarded_r0(self.at(station.value))
        point = Point(
            crossing.kind, station.value, tuple(station.state.tolist()), track.branch.kind, r0, crossing.decisive
        )
        if crossing.kind != "transcritical":
            return replace(point, frequency=crossing.frequency)
        ends = [end for other in self.tracks if other is not track for end in self._loose_ends(other)]
        sides = {int(np.sign(end.tangent[-1])) for end in ends if _meet(track.follower, station, end, 2e-3)}
        if not sides:
            return point
        return replace(point, direction="backward" if crossing.steadier in sides else "forward")

    def _corners(self) -> Iterator[Point]:
        """Where a rate has a kink, two branches may end in one point from the same side: a fold that is not smooth."""
        ends = [(track, end) for track in self.tracks for end in self._loose_ends(track)]
        for (track, one), (other, two) in combinations(ends, 2):
            alike = (track.follower.free == other.follower.free).all()
            if alike and _meet(track.follower, one, two, 1e-7) and one.tangent[-1] * two.tangent[-1] > 0:
                decisive = any(self.at(it.value).spectrum(it.state).verdict == "stable" for it in (one, two))
                yield self._point(track, Crossing("fold", one, decisive))


def _meet(follower: Follower, one: Station, other: Station, within: float) -> bool:
    return bool(np.abs((one.place - other.place) / follower.scale(one.place)).max() < within)


def _sample(station: Station, verdict: Verdict) -> Sample:
    return Sample(station.value, tuple(station.state.tolist()), verdict)
