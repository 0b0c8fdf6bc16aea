"""Tables of the exits and stays of those who enter a compartment. `kernel.records` says what an atom is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import networkx as nx
import numpy as np

from epidsl.methods.cohorts.points import draws_in, is_enumerable, points
from epidsl.model import network as net
from epidsl.runtime.block import Floats

# The stay of an atom for occupants of an age that nobody can reach.
IMPOSSIBLE = -np.inf
_TAIL, _FAR_TAIL = 1e-20, 1e-250
_MOST_PAIRS, _FEWEST_AGES = 1 << 21, 256
_CLASSES_A_FOLD = 1024


@dataclass(frozen=True)
class Fates:
    """Weighted points. Exits count from 0 within the compartment; an invalid stay is negative or NaN."""

    exits: Floats
    stays: Floats
    weights: Floats
    exact: bool = True

    def where(self, kept: Floats) -> "Fates":
        return Fates(self.exits[kept], self.stays[kept], self.weights[kept], self.exact)


def joined(parts: Sequence[Fates]) -> Fates:
    exits, stays, weights = (
        np.concatenate([getattr(it, name) for it in parts]) for name in ("exits", "stays", "weights")
    )
    return Fates(exits, stays, weights, all(it.exact for it in parts))


class Stays:
    """The law of one compartment's stays; in discrete time in whole steps, of which a run has `horizon`."""

    def __init__(
        self, network: net.Network, state: int, exits: Sequence[net.Transition], horizon: float, reads_time: bool
    ) -> None:
        self._network, self._state, self._exits, self._horizon = network, state, exits, horizon
        self._stepped, self._roots = network.spec.discrete, [it.value for it in exits]
        self.vars = [node for node in network.needs(self._roots) if node < network.time]
        self.reads_time = reads_time
        links = nx.Graph((k, -draw) for k, root in enumerate(self._roots) for draw in draws_in(network, [root]))
        links.add_nodes_from(range(len(exits)))
        self._independent = [sorted(k for k in group if k >= 0) for group in nx.connected_components(links)]
        self.is_enumerable = all(is_enumerable(network, [self._roots[k] for k in it]) for it in self._independent)

    def of_entrants(self, known: Mapping[int, float], entry: float, age: float = 0.0) -> Fates:
        """They may be followed for `age` longer than the run lasts."""
        known, tail = {**known, self._network.time: entry}, _FAR_TAIL if age else _TAIL
        if not self._stepped:
            found = points(self._network, self._roots, known, None, tail)
            stays = found.values - np.array([[entry * (it.arrow.kind != "stay")] for it in self._exits])
            return _earliest(stays, np.arange(len(self._exits)), found.weights, found.exact)
        parts = []
        for group in self._independent:
            rounded = partial(self._rounded, group, entry, self._horizon + age + 1)
            found = points(self._network, [self._roots[k] for k in group], known, partial(_rank, rounded), tail)
            parts.append(_earliest(rounded(found.values), np.array(group), found.weights, found.exact))
        return _first_of(parts, len(self._exits))

    def _rounded(self, group: Sequence[int], entry: float, longest: float, values: Floats) -> Floats:
        is_length = np.array([[self._exits[k].arrow.kind == "stay"] for k in group])
        forgiven = values * (1 - 1e-14 * np.sign(values))
        steps = np.clip(np.ceil(forgiven) - np.where(is_length, 0.0, np.floor(entry)), 1.0, longest)
        stays = values - np.where(is_length, 0.0, entry)
        return np.where(stays >= -1e-14 * abs(entry) * ~is_length, steps, stays)

    def of_occupants(self, known: Mapping[int, float]) -> tuple[Fates, float]:
        """What remains for those who have an age at the start; and the likeliest age that is impossible, if any is."""
        ages, chances, exact = self._ages()
        start, oldest = self._network.start, max(float(np.nanmax(ages, initial=0.0)), 1.0)
        fates = self.of_entrants(known, start, oldest)
        thin = _thinned if not (self._stepped or fates.exact) and len(ages) > 1 else lambda it: it
        fates = thin(fates)
        if not self._stepped:
            most = _FEWEST_AGES if self.reads_time else max(_MOST_PAIRS // len(fates.stays), _FEWEST_AGES)
            ages, chances = _coarser(ages, chances, most)
        parts, impossible = [], [(0.0, np.nan)]
        for age, chance in zip(ages, chances, strict=True):
            if self.reads_time:
                fates = thin(self.of_entrants(known, start - age, oldest))
            part = self._remaining(fates, age, chance)
            if part is None:
                impossible.append((chance, age))
            parts.append(part or Fates(np.zeros(1, int), np.array([IMPOSSIBLE]), np.array([chance])))
            if self._stepped:
                parts = [merged(joined(parts))]
        found = joined(parts)
        return Fates(found.exits, found.stays, found.weights, found.exact and exact), max(impossible)[1]

    def _ages(self) -> tuple[Floats, Floats, bool]:
        age = self._network.initials[self._state].age
        assert age is not None
        label = (lambda values: np.nan_to_num(np.floor(values[0]), nan=-1.0)) if self._stepped else None
        found = points(self._network, [age], {}, label, 1e-14)
        ages, places = np.unique(np.floor(found.values[0]) if self._stepped else found.values[0], return_inverse=True)
        chances = np.bincount(places, found.weights)
        return ages[chances > 1e-13], chances[chances > 1e-13], found.exact

    def _remaining(self, fates: Fates, age: float, chance: float) -> Fates | None:
        """In discrete time those whose stay is their age have left; if that is everybody, they take one more step."""
        lasting = fates.where((fates.stays > age) & (fates.weights > 0) & (age >= 0))
        if not len(lasting.stays):
            lasting = fates.where((fates.stays == age) & (fates.weights > 0) & (age >= 0))
        if not len(lasting.stays):
            return None
        stays = np.clip(lasting.stays - age, 1.0, self._horizon + 1) if self._stepped else lasting.stays - age
        return Fates(lasting.exits, stays, lasting.weights / lasting.weights.sum() * chance, fates.exact)


def _rank(rounded: partial, values: Floats) -> Floats:
    stays = rounded(values)
    stays = np.where(stays >= 0, stays, -1.0)
    return stays.min(axis=0) * len(stays) + stays.argmin(axis=0)


def _earliest(stays: Floats, exits: Floats, weights: Floats, exact: bool) -> Fates:
    return Fates(exits[stays.argmin(axis=0)], stays.min(axis=0), weights, exact)


def merged(fates: Fates) -> Fates:
    """One point for each stay and exit, in that order. The invalid come first, as the likeliest of them."""
    valid, invalid = fates.where((fates.stays >= 0) & (fates.weights > 0)), fates.where(~(fates.stays >= 0))
    order = np.lexsort((valid.exits, valid.stays))
    exits, stays = valid.exits[order], valid.stays[order]
    fresh = np.flatnonzero(np.append(True, (stays[1:] != stays[:-1]) | (exits[1:] != exits[:-1]))[: len(stays)])
    found = Fates(exits[fresh], stays[fresh], np.add.reduceat(valid.weights[order], fresh), fates.exact)
    if not invalid.weights.sum() > 0:
        return found
    typical = invalid.where(np.array([invalid.weights.argmax()]))
    return joined([Fates(typical.exits, typical.stays, invalid.weights.sum(keepdims=True)), found])


def _first_of(parts: Sequence[Fates], exits: int) -> Fates:
    """The earliest of independent exits, and of equals the first."""
    parts = [merged(part) for part in parts]
    ranks = [np.where(it.stays >= 0, it.stays, -1.0) * exits + it.exits for it in parts]
    winners = []
    for part, own in zip(parts, ranks, strict=True):
        weights = part.weights
        for other, theirs in zip(parts, ranks, strict=True):
            if other is not part:
                weights = weights * np.append(np.cumsum(other.weights[::-1])[::-1], 0.0)[np.searchsorted(theirs, own)]
        winners.append(Fates(part.exits, part.stays, weights, part.exact))
    return merged(joined(winners))


def _thinned(fates: Fates) -> Fates:
    """Joins neighbouring valid stays. Each class is a like share of those who stay that long, so it suits any age."""
    fates = merged(fates.where(fates.stays >= 0))
    longer = np.cumsum(fates.weights[::-1])[::-1] - 0.5 * fates.weights
    classes = np.where(np.isinf(fates.stays), -1, np.floor(-np.log(longer) * _CLASSES_A_FOLD))
    keys = classes * (fates.exits.max(initial=0) + 1) + fates.exits
    _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
    weights = np.bincount(places, fates.weights)
    return Fates(fates.exits[firsts], np.bincount(places, fates.weights * fates.stays) / weights, weights, fates.exact)


def _coarser(values: Floats, weights: Floats, most: int) -> tuple[Floats, Floats]:
    if len(values) <= most:
        return values, weights
    classes = np.unique(np.floor((np.cumsum(weights) - 0.5 * weights) * most), return_inverse=True)[1]
    sums = np.bincount(classes, weights)
    return np.bincount(classes, weights * values) / sums, sums
