"""A stay's distribution as point masses (atoms) and continuous parts.

A kernel reads each continuous part's survival function as a piecewise quintic, interpolated at Chebyshev points.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from epidsl.methods.ode.kernel.records import DEEPEST
from epidsl.methods.ode.renewal.kernel.records import CELL_TERMS
from epidsl.results.ensemble import Floats

# A chance that is not worth keeping.
NEGLIGIBLE = 1e-14
# The relative error of a far tail, as a multiple of the absolute error of the rest.
_FAR = 100.0
# A Gauss rule of degree 7 follows the density over so many cells as closely as each cell's own quartic does.
_CELLS_PER_RULE = 4

_NODES = (1 - np.cos(np.linspace(0, np.pi, CELL_TERMS))) / 2
_CHECKS = (_NODES[1:] + _NODES[:-1]) / 2
_FIT = np.linalg.inv(np.vander(_NODES, increasing=True)).T
_AT_CHECKS = np.vander(_CHECKS, CELL_TERMS, increasing=True).T


@dataclass(frozen=True)
class Atom:
    exit: int
    stay: float
    chance: float


@dataclass(frozen=True, eq=False)
class ContinuousPart:
    """`tail` gives the chance of leaving by the exit after each age, atoms aside, to within `error`.

    `corners` are ages at which it may have a kink. After the last of them next to nothing is left.
    """

    exit: int
    tail: Callable[[Floats], Floats]
    corners: tuple[float, ...]
    error: float


@dataclass(frozen=True)
class StayDistribution:
    atoms: tuple[Atom, ...]
    spreads: tuple[ContinuousPart, ...] = ()

    def lasting(self, ages: Floats) -> Floats:
        """The chance of a stay that long or longer."""
        parts: list = [
            *(atom.chance * (atom.stay >= ages) for atom in self.atoms),
            *(spread.tail(ages) for spread in self.spreads),
        ]
        return sum(parts, np.zeros_like(ages))

    def by(self, exit: int) -> "StayDistribution":
        """The part that leaves by that exit."""
        return StayDistribution(
            tuple(atom for atom in self.atoms if atom.exit == exit),
            tuple(spread for spread in self.spreads if spread.exit == exit),
        )

    @property
    def error(self) -> float:
        return max((spread.error for spread in self.spreads), default=0.0)


class InvalidStay(Exception):
    def __init__(self, exit: int, stay: float) -> None:
        self.exit, self.stay = exit, stay


@dataclass(frozen=True)
class Cells:
    """Cell `k` goes from `edges[k]` to the next edge, and row `k` of `terms` is the tail in its share.

    `reach` has the longest stretch of ages, from each cell on, that is as smooth as a few cells are.
    """

    edges: Floats
    terms: Floats
    reach: Floats

    def jumps(self, tolerance: float) -> Floats:
        """The ages at which the density jumps."""
        widths = np.diff(self.edges)
        after = np.append(self.terms[:, 1] / widths, 0.0)
        before = np.append(0.0, self.terms @ np.arange(CELL_TERMS) / widths)
        shorter = np.minimum(np.append(widths, np.inf), np.append(np.inf, widths))
        return self.edges[abs(after - before) * shorter > 1e3 * tolerance]

    @cached_property
    def crests(self) -> list[tuple[float, float]]:
        """The middle and the width of each cell in which the density is higher than on either side."""
        widths = np.diff(self.edges)
        masses = -self.terms[:, 1:].sum(axis=1)
        density = np.pad(masses / widths, 1)
        highest = (density[1:-1] > density[:-2]) & (density[1:-1] >= density[2:]) & (masses > 1e-7)
        return list(zip((self.edges[:-1] + widths / 2)[highest], widths[highest], strict=True))


@lru_cache(maxsize=64)
def tabulate(spread: ContinuousPart, horizon: float, tolerance: float, deep: bool = False) -> Cells:
    """Halves cells until each fits. A tail only falls, so nothing can hide between the points that are tried.

    If `deep`, a tail that is known exactly is followed to a relative error, and on beyond its last corner.
    """
    deep = deep and not spread.error
    last = min(max(*spread.corners, 1e-9 * min(horizon, 1.0)), horizon)
    farther = []
    while deep and last < horizon and spread.tail(np.array([last]))[0] > DEEPEST:
        farther.append(last)
        last = min(1.1 * last, horizon)
    edges = np.unique(np.clip([0.0, *spread.corners, *farther, last], 0.0, last))
    lows, widths = edges[:-1], np.diff(edges)
    kept_lows, kept_terms = [], []
    while len(lows):
        values = spread.tail(lows[:, None] + widths[:, None] * np.concatenate([_NODES, _CHECKS]))
        terms = (values[:, :CELL_TERMS] - values[:, :1]) @ _FIT
        terms[:, 0] = values[:, 0]
        allowed = np.full(len(lows), max(tolerance, spread.error))
        if farther:
            allowed = np.minimum(allowed, _FAR * tolerance * values[:, 0] + DEEPEST)
        rough = abs(terms @ _AT_CHECKS - values[:, CELL_TERMS:]).max(axis=1) > allowed
        narrow = rough & (widths < 1e-9 * np.maximum(lows, min(last, 1.0)))
        terms[narrow, 1], terms[narrow, 2:] = values[narrow, CELL_TERMS - 1] - values[narrow, 0], 0.0
        split = rough & ~narrow
        kept_lows.append(lows[~split])
        kept_terms.append(terms[~split])
        lows, widths = np.append(lows[split], lows[split] + widths[split] / 2), np.tile(widths[split] / 2, 2)
    lows = np.concatenate(kept_lows)
    order = np.argsort(lows)
    edges, terms = np.append(lows[order], last), np.concatenate(kept_terms)[order]
    # The end of the table is a corner too, unless next to nothing is left there.
    corners = [corner for corner in spread.corners if corner < last or (last < horizon and terms[-1, 0] > 1e-9)]
    narrowest = np.minimum.accumulate(np.diff(edges)[::-1])[::-1]
    return Cells(edges, terms, np.where(edges[:-1] >= max(corners, default=0.0), _CELLS_PER_RULE * narrowest, 0.0))
