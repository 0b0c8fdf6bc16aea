"""The distribution of any stays at all: by listing every case if the draws are discrete, or else at Sobol points."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import qmc

from epidsl.methods.ode.renewal.stays import draws
from epidsl.methods.ode.renewal.stays.distribution import (
    NEGLIGIBLE,
    Atom,
    ContinuousPart,
    InvalidStay,
    StayDistribution,
)
from epidsl.model import network as net
from epidsl.results.ensemble import Floats

_MOST_CASES = 200_000
_MOST_NUMBERS = 1 << 24
_HARMLESS = 1e-6


class NotListable(Exception):
    pass


def cases(network: net.Network, roots: Sequence[int], known: Mapping[int, Any]) -> tuple[Floats, Floats]:
    """The roots' values as (roots, cases, times), and each case's chance. The time may be a row of several."""
    weights: list[Floats] = []

    def every_value(node_id: int, operands: list[Any]) -> Floats:
        if any(np.size(operand) > 1 for operand in operands):
            raise NotListable
        copies, *arguments = (float(np.ravel(operand)[0]) for operand in operands)
        node = network.nodes[node_id]
        assert isinstance(node, net.Draw)
        if (listed := draws.enumerated(node.form, arguments)) is None:
            raise NotListable
        values: Any = np.zeros(1)
        chances: Any = np.ones(1)
        for _ in range(int(copies)):
            values, which = np.unique(np.add.outer(values, listed[0]).round(12), return_inverse=True)
            chances = np.bincount(which.ravel(), np.outer(chances, listed[1]).ravel())
            values, chances = values[chances > NEGLIGIBLE], chances[chances > NEGLIGIBLE]
            if len(values) * math.prod(map(np.size, weights)) > _MOST_CASES:
                raise NotListable
        shape = (-1, *[1] * (len(weights) + 1))
        weights.append(chances.reshape(shape))
        return values.reshape(shape)

    values = draws.values_at(network, roots, known, every_value)
    chance = np.ones(1) * math.prod(weights)
    *values, _, _ = np.broadcast_arrays(*values, chance, known[network.time])
    return np.reshape(values, (len(roots), chance.size, -1)), chance.ravel()


def sampled_distribution(
    network: net.Network, roots: Sequence[int], known: Mapping[int, Any], less: Sequence[float], points: int, seed: int
) -> StayDistribution:
    """The stays are the roots' values, each less its number in `less`."""
    try:
        values, chances = cases(network, roots, known)
        stays, listed = values[:, :, 0], True
    except NotListable:
        stays, listed = _sample(network, roots, known, points, seed), False
        chances = np.full(stays.shape[1], 1 / stays.shape[1])
    stays = (stays - np.array(less)[:, None]).round(12)
    for exit, invalid in enumerate(~(stays >= 0)):
        if chances[invalid].sum() > _HARMLESS:
            raise InvalidStay(exit, stays[exit, invalid][0])
    stays = np.fmax(stays, 0.0)
    atoms, spreads = [], []
    for exit in range(len(roots)):
        wins = stays.argmin(axis=0) == exit
        ages, which, counts = np.unique(stays[exit, wins], return_inverse=True, return_counts=True)
        masses = np.bincount(which, chances[wins], len(ages))
        is_atom = listed | (counts > 8) | np.isinf(ages)
        atoms += [Atom(exit, *pair) for pair in zip(ages[is_atom], masses[is_atom], strict=True)]
        if not is_atom.all():
            spreads.append(_spread(exit, ages[~is_atom], masses[~is_atom], _sampling_error(stays[exit], wins)))
    return StayDistribution(tuple(atom for atom in atoms if atom.chance > NEGLIGIBLE), tuple(spreads))


def _sampling_error(stays: Floats, wins: np.ndarray) -> float:
    """Each half of the points is evenly spread too, and the whole lies half way between what the two give."""
    first, second = (np.sort(half[won]) for half, won in zip(np.split(stays, 2), np.split(wins, 2), strict=True))
    ages = first[:: max(len(first) // 1000, 1)]
    apart = np.searchsorted(first, ages) - np.searchsorted(second, ages)
    return max(abs(apart).max(initial=0) / len(stays), 0.3 * len(stays) ** -0.75)


def _spread(exit: int, ages: Floats, masses: Floats, error: float) -> ContinuousPart:
    """Each point's chance is smeared half way to its neighbours."""
    edges = np.concatenate([[ages[0] * (1 - 1e-8)], (ages[1:] + ages[:-1]) / 2, [ages[-1] * (1 + 1e-8) + 1e-12]])
    tails = np.append(np.cumsum(masses[::-1])[::-1], 0.0)
    return ContinuousPart(exit, lambda x: np.interp(x, edges, tails), (edges[0], edges[-1]), error)


def _sample(network: net.Network, roots: Sequence[int], known: Mapping[int, Any], points: int, seed: int) -> Floats:
    """A first pass with few points counts the draws; a sum of a random number of them needs one for each term."""
    used = 0

    def draw(levels: Floats, node_id: int, operands: list[Any]) -> Floats:
        nonlocal used
        node, (copies, *arguments) = network.nodes[node_id], operands
        assert isinstance(node, net.Draw)
        total = np.zeros(levels.shape[1])
        for term in range(int(np.nan_to_num(np.max(copies)))):
            total += np.where(term < copies, draws.quantiles(node.form, arguments, levels[used % len(levels)]), 0.0)
            used += 1
        return total

    draws.values_at(network, roots, known, partial(draw, np.array([[1e-7, 0.5, 1 - 1e-7]])))
    dimensions, used = min(max(used, 1), qmc.Sobol.MAXDIM), 0
    power = int(math.log2(min(points, _MOST_NUMBERS // dimensions)))
    levels = qmc.Sobol(dimensions, seed=seed, bits=52).random_base2(power).T
    values = draws.values_at(network, roots, known, partial(draw, levels))
    return np.array(np.broadcast_arrays(*values, levels[0])[:-1])
