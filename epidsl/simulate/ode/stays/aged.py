"""What is left of the stays of initial occupants who have an age, given that each has stayed that long."""

from collections.abc import Callable
from functools import partial

import numpy as np

from epidsl.results.ensemble import Floats
from epidsl.simulate.ode.stays.law import NEGLIGIBLE, Atom, Law, Spread, tabulate

_AGES = 2048
_ERROR = 1e-7
# Where the stay depends on the time of entry, ages are taken in so many bands, each with the law of its middle.
_BANDS, _BANDED_ERROR = 32, 2e-4


class ImpossibleAge(Exception):
    def __init__(self, age: float) -> None:
        self.age = age


def remaining_law(ages: Law, law_at_age: Callable[[float], Law], varies: bool) -> tuple[Law, float]:
    """The law, and about how far off it may be."""
    atoms, spreads, error = [], [], ages.error
    for age in ages.atoms:
        law = law_at_age(age.stay)
        weight = _weights(law, np.array([age.stay]), np.array([age.chance]))
        atoms += [Atom(it.exit, it.stay - age.stay, it.chance * weight[0]) for it in law.atoms if it.stay >= age.stay]
        spreads += [_older(it, np.array([age.stay]), weight, 0.0) for it in law.spreads]
    for spread in ages.spreads:
        bands = np.array_split(_grid(spread), _BANDS if varies else 1)
        laws = [law_at_age(float(np.median(band))) for band in bands]
        for number, (band, law) in enumerate(zip(bands, laws, strict=True)):
            spreads += _of_band(spread, np.append(band, bands[number + 1][0] if bands[number + 1 :] else []), law)
        probes = np.linspace(0, 2 * spread.corners[-1], 1000)
        if any(not np.allclose(law.lasting(probes), laws[0].lasting(probes), atol=1e-9) for law in laws[1:]):
            error = _BANDED_ERROR
    return Law(tuple(atoms), tuple(spreads)), max([error, *(spread.error for spread in spreads)])


def _grid(ages: Spread) -> Floats:
    """Fine where the ages lie, and finer towards the oldest, for whom the chance of having stayed may vanish."""
    edges = tabulate(ages, np.inf, 1e-8).edges
    edges = edges[edges >= min(ages.corners[0], edges[-2])]
    even = np.interp(np.linspace(0, len(edges) - 1, _AGES), np.arange(len(edges)), edges)
    return np.unique([*even, *edges, *(edges[-1] - (edges[-1] - edges[0]) * np.geomspace(1e-8, 0.02, 200))])


def _of_band(ages: Spread, edges: Floats, law: Law) -> list[Spread]:
    edges = np.unique([*edges, *(it.stay for it in law.atoms if edges[0] < it.stay < edges[-1])])
    middles = (edges[1:] + edges[:-1]) / 2
    weights = _weights(law, middles, -np.diff(ages.tail(edges)))
    younger = np.append(0.0, np.cumsum(weights))
    spreads = [_older(it, middles, weights, _ERROR) for it in law.spreads]
    for atom in law.atoms:
        if atom.stay > edges[0] and atom.chance * younger[-1] > NEGLIGIBLE:
            corners = [atom.stay - age for age in (edges[-1], edges[0])]
            tail = partial(_until_atom, atom.stay, edges, atom.chance * younger)
            spreads.append(Spread(atom.exit, tail, tuple(corners), _ERROR / 10))
    return spreads


def _until_atom(stay: float, ages: Floats, younger: Floats, rest: Floats) -> Floats:
    return np.interp(stay - rest, ages, younger)


def _weights(law: Law, ages: Floats, chances: Floats) -> Floats:
    lasting = law.lasting(ages)
    impossible = ~(lasting > max(law.error / 100, 1e-290))
    if chances[impossible].sum() > 1e-6:
        raise ImpossibleAge(ages[impossible][np.argmax(chances[impossible])])
    return np.where(impossible, 0.0, chances / np.where(impossible, 1.0, lasting))


def _older(spread: Spread, ages: Floats, weights: Floats, error: float) -> Spread:
    def tail(rest: Floats) -> Floats:
        return spread.tail(rest[..., None] + ages) @ weights

    corners = {corner - age for corner in spread.corners for age in (ages[0], ages[-1])}
    return Spread(spread.exit, tail, (*sorted(corners), spread.corners[-1]), max(error, spread.error))
