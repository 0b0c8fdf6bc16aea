"""The rest of the stay of initial occupants who have an age.

For an age a, it lasts longer than r with the probability S(a + r) / S(a), where S is the stay's survival function.
"""

import heapq
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from epidsl.methods.ode.renewal.stays.distribution import NEGLIGIBLE, Atom, ContinuousPart, StayDistribution, tabulate
from epidsl.results.ensemble import Floats

_AGES = 2048
_ERROR = 1e-7
# Where the stay depends on the time of entry, ages are taken in bands, each with the law of its middle. These are
# their least and greatest number and the error that is allowed in one, at the usual tolerance.
_LEAST_BANDS, _MOST_BANDS, _BAND_ERROR = 16, 200, 3e-5


class ImpossibleInitialAge(Exception):
    def __init__(self, age: float) -> None:
        self.age = age


def remaining_distribution(
    ages: StayDistribution, law_at_age: Callable[[float], StayDistribution], varies: bool, coarseness: float
) -> tuple[StayDistribution, float]:
    """The law, and about how far off it may be."""
    atoms, spreads, error = [], [], ages.error
    for age in ages.atoms:
        law = law_at_age(age.stay)
        weight = _weights(law, np.array([age.stay]), np.array([age.chance]), law.lasting(np.array([age.stay])))
        atoms += [
            Atom(atom.exit, atom.stay - age.stay, atom.chance * weight[0])
            for atom in law.atoms
            if atom.stay >= age.stay
        ]
        spreads += [_older(spread, np.array([age.stay]), weight, 0.0) for spread in law.spreads]
    for spread in ages.spreads:
        grid = _grid(spread)
        cuts, worst = _bands(spread, grid, law_at_age, coarseness) if varies else ([grid[0], grid[-1]], 0.0)
        error = max(error, worst)
        for young, old in pairwise(cuts):
            edges = np.array([young, *grid[(young < grid) & (grid < old)], old])
            law = law_at_age((young + old) / 2)
            part = _of_band(spread, edges, law, _drifts(law_at_age(young), law, law_at_age(old), old - young))
            atoms += part.atoms
            spreads += part.spreads
    return StayDistribution(tuple(atoms), tuple(spreads)), max([error, *(spread.error for spread in spreads)])


def _grid(ages: ContinuousPart) -> Floats:
    """Fine where the ages lie, and finer towards the oldest, for whom the chance of having stayed may vanish."""
    edges = tabulate(ages, np.inf, 1e-8).edges
    edges = edges[edges >= min(ages.corners[0], edges[-2])]
    even = np.interp(np.linspace(0, len(edges) - 1, _AGES), np.arange(len(edges)), edges)
    return np.unique([*even, *edges, *(edges[-1] - (edges[-1] - edges[0]) * np.geomspace(1e-8, 0.02, 200))])


def _bands(
    ages: ContinuousPart, grid: Floats, law_at_age: Callable[[float], StayDistribution], coarseness: float
) -> tuple[list[float], float]:
    """Halves the bands over which the law changes most. Gives their ends, and the error of the worst."""

    def band(young: float, old: float) -> tuple[float, float, float]:
        chance = -np.diff(ages.tail(np.array([young, old])))[0]
        return -chance * _difference(law_at_age(young), law_at_age(old)), young, old

    cuts = np.unique(np.quantile(grid, np.linspace(0, 1, _LEAST_BANDS + 1))).tolist()
    bands = sorted(band(*ends) for ends in pairwise(cuts))
    while -bands[0][0] > _BAND_ERROR * coarseness**0.5 and len(bands) < _MOST_BANDS / coarseness**0.3:
        _, young, old = heapq.heappop(bands)
        heapq.heappush(bands, band(young, (young + old) / 2))
        heapq.heappush(bands, band((young + old) / 2, old))
    return [*sorted(young for _, young, _ in bands), cuts[-1]], -bands[0][0]


def _difference(first: StayDistribution, second: StayDistribution) -> float:
    """The area between their tails, exit by exit, as a share of that under both."""
    ends = [atom.stay for law in (first, second) for atom in law.atoms]
    ends += [spread.corners[-1] for law in (first, second) for spread in law.spreads]
    ends = [end for end in ends if end < np.inf]
    edges = np.unique([0.0, *ends, *(2 * max([1e-9, *ends]) * np.geomspace(1e-6, 1, 100))])
    ages, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    exits = {atom.exit for law in (first, second) for parts in (law.atoms, law.spreads) for atom in parts}
    ours, theirs = (np.array([law.by(exit).lasting(ages) for exit in exits]) for law in (first, second))
    return float((abs(ours - theirs) @ widths).sum() / (((ours + theirs) @ widths).sum() + 1e-300))


def _drifts(young: StayDistribution, middle: StayDistribution, old: StayDistribution, width: float) -> list[float]:
    """How fast the stay of each atom grows with the age, where it does so smoothly."""
    if not len(young.atoms) == len(middle.atoms) == len(old.atoms):
        return [0.0] * len(middle.atoms)
    return [
        (c.stay - a.stay) / width if abs(a.stay + c.stay - 2 * b.stay) < 0.5 * abs(c.stay - a.stay) else 0.0
        for a, b, c in zip(young.atoms, middle.atoms, old.atoms, strict=True)
    ]


def _of_band(ages: ContinuousPart, edges: Floats, law: StayDistribution, drifts: Sequence[float]) -> StayDistribution:
    centre = (edges[0] + edges[-1]) / 2
    # What is left of an atom's stay is a line in the age: its value at the centre, and its slope.
    lines = [(atom, atom.stay - centre, drift - 1) for atom, drift in zip(law.atoms, drifts, strict=True)]
    lasts = (centre - rest / slope for _, rest, slope in lines if slope)
    edges = np.unique([*edges, *(age for age in lasts if edges[0] < age < edges[-1])])
    middles = (edges[1:] + edges[:-1]) / 2
    chances = [atom.chance * (rest + slope * (middles - centre) >= -1e-12) for atom, rest, slope in lines]
    lasting = sum(chances, StayDistribution((), law.spreads).lasting(middles))
    weights = _weights(law, middles, -np.diff(ages.tail(edges)), lasting)
    atoms, spreads = [], [_older(spread, middles, weights, _ERROR) for spread in law.spreads]
    for (atom, rest, slope), chance in zip(lines, chances, strict=True):
        order = slice(None, None, -1 if slope > 0 else 1)
        rests, longer = (rest + slope * (edges - centre))[order], np.append(0.0, np.cumsum((chance * weights)[order]))
        if longer[-1] <= NEGLIGIBLE:
            continue
        if rest == np.inf or rests[0] - rests[-1] < 1e-9 * (abs(rest) + centre):
            atoms.append(Atom(atom.exit, max(round(rest, 11), 0.0), longer[-1]))
        else:
            tail = partial(_between, rests[::-1], longer[::-1])
            spreads.append(ContinuousPart(atom.exit, tail, (rests[-1], rests[0]), _ERROR / 10))
    return StayDistribution(tuple(atoms), tuple(spreads))


def _between(rests: Floats, tails: Floats, rest: Floats) -> Floats:
    return np.interp(rest, rests, tails)


def _weights(law: StayDistribution, ages: Floats, chances: Floats, lasting: Floats) -> Floats:
    impossible = ~(lasting > max(law.error / 100, 1e-290))
    if chances[impossible].sum() > 1e-6:
        raise ImpossibleInitialAge(ages[impossible][np.argmax(chances[impossible])])
    return np.where(impossible, 0.0, chances / np.where(impossible, 1.0, lasting))


def _older(spread: ContinuousPart, ages: Floats, weights: Floats, error: float) -> ContinuousPart:
    def tail(rest: Floats) -> Floats:
        return spread.tail(rest[..., None] + ages) @ weights

    corners = {corner - age for corner in spread.corners for age in (ages[0], ages[-1])}
    return ContinuousPart(spread.exit, tail, (*sorted(corners), spread.corners[-1]), max(error, spread.error))
