"""The distribution of the exit and stay of a compartment's entrants. `kernel.records` says what an atom is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import networkx as nx
import numpy as np

from epidsl.ir.forms.scalars import snap
from epidsl.methods.cohorts.points import draws_in, is_enumerable, points
from epidsl.model import network as net
from epidsl.runtime.block import Floats

# The stay of an atom for occupants of an age that nobody can reach.
IMPOSSIBLE = -np.inf
_TAIL, _FAR_TAIL = 1e-20, 1e-250
_MOST_PAIRS, _FEWEST_AGES = 1 << 21, 256
_CLASSES_A_FOLD = 1024
_HEAVY = 2e-3
_TAILS = np.geomspace(1e-12, 1e-2, 21)
# Difference equations would reach invalid stays in the far tail that no stochastic run does, so those are dropped.
_UNSEEN = 1e-9


@dataclass(frozen=True)
class StaySample:
    """Weighted points. Exits count from 0 within the compartment; an invalid stay is negative or NaN."""

    exits: Floats
    stays: Floats
    weights: Floats
    exact: bool = True

    def where(self, kept: Floats) -> "StaySample":
        return StaySample(self.exits[kept], self.stays[kept], self.weights[kept], self.exact)


def joined(parts: Sequence[StaySample]) -> StaySample:
    exits, stays, weights = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("exits", "stays", "weights")
    )
    return StaySample(exits, stays, weights, all(part.exact for part in parts))


class StayDistribution:
    """The distribution of one compartment's stays.

    With a `grid` they are counted in whole steps. It has the origin of the steps, their length, and a run's number.
    """

    def __init__(
        self,
        network: net.Network,
        state: int,
        exits: Sequence[net.Transition],
        reads_time: bool,
        grid: tuple[float, float, float] | None = None,
    ) -> None:
        self._network, self._state, self._exits = network, state, exits
        self._origin, self._step, self._horizon = grid or (0.0, 1.0, np.inf)
        self._stepped, self._roots = grid is not None, [exit.value for exit in exits]
        self.vars = [node for node in network.needs(self._roots) if node < network.time]
        self.reads_time = reads_time
        links = nx.Graph((k, -draw) for k, root in enumerate(self._roots) for draw in draws_in(network, [root]))
        links.add_nodes_from(range(len(exits)))
        self._independent = [sorted(k for k in group if k >= 0) for group in nx.connected_components(links)]
        self.is_enumerable = all(is_enumerable(network, [self._roots[k] for k in group]) for group in self._independent)

    def of_entrants(self, known: Mapping[int, float], entry: float, age: float = 0.0) -> StaySample:
        """The stays of those who enter at `entry`. They are followed for `age` beyond the length of the run."""
        known, tail = {**known, self._network.time: entry}, _FAR_TAIL if age else _TAIL
        if not self._stepped:
            found = points(self._network, self._roots, known, None, tail)
            stays = found.values - np.array([[entry * (exit.arrow.kind != "stay")] for exit in self._exits])
            return _earliest(stays, np.arange(len(self._exits)), found.weights, found.exact)
        parts = []
        for group in self._independent:
            rounded = partial(self._rounded, group, entry, self._horizon + age + 1)
            found = points(self._network, [self._roots[k] for k in group], known, partial(_rank, rounded), tail)
            parts.append(_earliest(rounded(found.values), np.array(group), found.weights, found.exact))
        return _first_of(parts, len(self._exits))

    def _rounded(self, group: Sequence[int], entry: float, longest: float, values: Floats) -> Floats:
        is_length = np.array([[self._exits[k].arrow.kind == "stay"] for k in group])
        ends = (values - np.where(is_length, 0.0, self._origin)) / self._step
        slack = 1e-14 * (np.nan_to_num(abs(ends), posinf=0.0) + abs(self._origin) / self._step * ~is_length)
        passed = np.floor(snap((entry - self._origin) / self._step, self._origin / self._step))
        steps = np.clip(np.ceil(ends - slack) - np.where(is_length, 0.0, passed), 1.0, longest)
        stays = values - np.where(is_length, 0.0, entry)
        return np.where(stays >= -1e-14 * abs(entry) * ~is_length, steps, stays)

    def of_occupants(self, known: Mapping[int, float]) -> tuple[StaySample, float]:
        """The remaining stays of initial occupants with ages, and the likeliest impossible age, or NaN if none is."""
        ages, chances, exact = self._ages()
        start, oldest = self._network.start, max(float(np.nanmax(ages, initial=0.0)), 1.0)
        sample = self.of_entrants(known, start, oldest)
        thin = _thinned if not (self._stepped or sample.exact) and len(ages) > 1 else lambda same: same
        sample = thin(sample)
        if not self._stepped:
            most = _FEWEST_AGES if self.reads_time else max(_MOST_PAIRS // len(sample.stays), _FEWEST_AGES)
            ages, chances = _coarser(ages, chances, most)
        parts, impossible = [], [(0.0, np.nan)]
        for age, chance in zip(ages, chances, strict=True):
            if self.reads_time:
                sample = thin(self.of_entrants(known, start - age * self._step, oldest))
            part = self._remaining(sample, age, chance)
            if part is None:
                impossible.append((chance, age * self._step))
            parts.append(part or StaySample(np.zeros(1, int), np.array([IMPOSSIBLE]), np.array([chance])))
            if self._stepped:
                parts = [merged(joined(parts))]
        found = joined(parts)
        return StaySample(found.exits, found.stays, found.weights, found.exact and exact), max(impossible)[1]

    def _ages(self) -> tuple[Floats, Floats, bool]:
        age = self._network.initials[self._state].age
        assert age is not None

        def in_steps(values: Floats) -> Floats:
            return np.floor(values[0] / self._step * (1 + 1e-14))

        label = (lambda values: np.nan_to_num(in_steps(values), nan=-1.0)) if self._stepped else None
        found = points(self._network, [age], {}, label, 1e-14)
        ages, indices = np.unique(in_steps(found.values) if self._stepped else found.values[0], return_inverse=True)
        chances = np.bincount(indices, found.weights)
        return ages[chances > 1e-13], chances[chances > 1e-13], found.exact

    def _remaining(self, sample: StaySample, age: float, chance: float) -> StaySample | None:
        """Conditions on the stay exceeding `age`. If no stay does, those that equal it end at the next opportunity."""
        lasting = sample.where((sample.stays > age) & (sample.weights > 0) & (age >= 0))
        if not len(lasting.stays):
            lasting = sample.where((sample.stays == age) & (sample.weights > 0) & (age >= 0))
        if not len(lasting.stays):
            return None
        stays = np.clip(lasting.stays - age, 1.0, self._horizon + 1) if self._stepped else lasting.stays - age
        return StaySample(lasting.exits, stays, lasting.weights / lasting.weights.sum() * chance, sample.exact)


def _rank(rounded: partial, values: Floats) -> Floats:
    stays = rounded(values)
    stays = np.where(stays >= 0, stays, -1.0)
    return stays.min(axis=0) * len(stays) + stays.argmin(axis=0)


def _earliest(stays: Floats, exits: Floats, weights: Floats, exact: bool) -> StaySample:
    return StaySample(exits[stays.argmin(axis=0)], stays.min(axis=0), weights, exact)


def merged(sample: StaySample) -> StaySample:
    """Merges equal points, and sorts by stay and then by exit. All invalid stays become one first point."""
    valid, invalid = sample.where((sample.stays >= 0) & (sample.weights > 0)), sample.where(~(sample.stays >= 0))
    order = np.lexsort((valid.exits, valid.stays))
    exits, stays = valid.exits[order], valid.stays[order]
    fresh = np.flatnonzero(np.append(True, (stays[1:] != stays[:-1]) | (exits[1:] != exits[:-1]))[: len(stays)])
    found = StaySample(exits[fresh], stays[fresh], np.add.reduceat(valid.weights[order], fresh), sample.exact)
    if not invalid.weights.sum() > 0:
        return found
    typical = invalid.where(np.array([invalid.weights.argmax()]))
    return joined([StaySample(typical.exits, typical.stays, invalid.weights.sum(keepdims=True)), found])


def _first_of(parts: Sequence[StaySample], exits: int) -> StaySample:
    """The distribution of the earliest of independent exits. A tie goes to the exit that was written first."""
    parts = [merged(part) for part in parts]
    ranks = [np.where(part.stays >= 0, part.stays, -1.0) * exits + part.exits for part in parts]
    winners = []
    for part, own in zip(parts, ranks, strict=True):
        weights = part.weights
        for other, theirs in zip(parts, ranks, strict=True):
            if other is not part:
                weights = weights * np.append(np.cumsum(other.weights[::-1])[::-1], 0.0)[np.searchsorted(theirs, own)]
        winners.append(StaySample(part.exits, part.stays, weights, part.exact))
    return merged(joined(winners))


def _thinned(sample: StaySample) -> StaySample:
    """Merges nearby stays in classes of equal width in log survival, which is equally accurate at every age."""
    sample = merged(sample.where(sample.stays >= 0))
    longer = np.cumsum(sample.weights[::-1])[::-1] - 0.5 * sample.weights
    classes = np.where(np.isinf(sample.stays), -1, np.floor(-np.log(longer) * _CLASSES_A_FOLD))
    keys = classes * (sample.exits.max(initial=0) + 1) + sample.exits
    _, firsts, indices = np.unique(keys, return_index=True, return_inverse=True)
    weights = np.bincount(indices, sample.weights)
    means = np.bincount(indices, sample.weights * sample.stays) / weights
    return StaySample(sample.exits[firsts], means, weights, sample.exact)


def _coarser(values: Floats, weights: Floats, most: int) -> tuple[Floats, Floats]:
    if len(values) <= most:
        return values, weights
    classes = np.unique(np.floor((np.cumsum(weights) - 0.5 * weights) * most), return_inverse=True)[1]
    sums = np.bincount(classes, weights)
    return np.bincount(classes, weights * values) / sums, sums


def atom_table(sample: StaySample, first_exit: int, bins: int | None, fractional: bool) -> Floats:
    """The table that a kernel reads. With `bins`, nearby stays become uniform ranges of the same mean and variance."""
    sample = merged(sample)
    if fractional:
        sample = sample.where((sample.stays >= 0) | (sample.weights > _UNSEEN))
    widths = np.zeros(len(sample.stays))
    if bins and len(widths) > 4 * bins:
        sample, widths = _binned(sample, bins)
    chances = sample.weights / np.cumsum(sample.weights[::-1])[::-1]
    return np.column_stack([sample.exits + first_exit, sample.stays, widths, chances])


def _binned(sample: StaySample, bins: int) -> tuple[StaySample, Floats]:
    alone = (sample.weights > _HEAVY) | ~np.isfinite(sample.stays) | (sample.stays < 0)
    light, single = sample.where(~alone), sample.where(alone)
    shares = np.cumsum(light.weights) / light.weights.sum()
    quantiles = np.interp([*_TAILS, *np.arange(1, bins) / bins, *(1 - _TAILS)], shares, light.stays)
    short, long = np.interp([1e-3, 1 - 1e-3], shares, light.stays)
    edges = np.unique([*quantiles, *np.linspace(short, long, bins)])
    keys = np.searchsorted(edges, light.stays) * (light.exits.max() + 1) + light.exits
    _, firsts, indices = np.unique(keys, return_index=True, return_inverse=True)
    weights = np.bincount(indices, light.weights)
    means = np.bincount(indices, light.weights * light.stays) / weights
    widths = np.sqrt(12 * np.bincount(indices, light.weights * (light.stays - means[indices]) ** 2) / weights)
    exits, stays = np.append(single.exits, light.exits[firsts]), np.append(single.stays, means)
    return StaySample(exits, stays, np.append(single.weights, weights)), np.append(np.zeros(len(single.stays)), widths)
