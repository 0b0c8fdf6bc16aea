"""The exact distribution of stays that are independent and linear in their draws, perhaps between a floor and a cap.

A sum of draws is found by convolution with the FFT. The earliest of several exits wins, as with competing risks.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from epidsl.distributions.numeric import one_draw
from epidsl.distributions.table import DISTRIBUTIONS
from epidsl.ir.forms import scalars
from epidsl.ir.operations import Backend, Operation
from epidsl.methods.ode.renewal.stays import draws
from epidsl.methods.ode.renewal.stays.distribution import (
    NEGLIGIBLE,
    Atom,
    ContinuousPart,
    InvalidStay,
    StayDistribution,
)
from epidsl.model import network as net
from epidsl.model.evaluate import on_states
from epidsl.results.ensemble import Floats

_GRID = 1 << 18
_GRID_ERROR = 1e-8
# A smaller chance of a negative stay, as with a Normal far from 0, counts as a stay of 0.
_HARMLESS = 1e-6


class NotLinear(Exception):
    pass


@dataclass(frozen=True)
class _Affine:
    """`offset` plus multiples of draws, by their ids, kept between `floor` and `cap`."""

    offset: float
    factors: Mapping[int, float] = field(default_factory=dict)
    floor: float = -math.inf
    cap: float = math.inf

    def __add__(self, other: Any) -> "_Affine":
        if not isinstance(other, _Affine):
            return _Affine(self.offset + other, self.factors, self.floor + other, self.cap + other)
        if any(math.isfinite(limit) for line in (self, other) for limit in (line.floor, line.cap)):
            raise NotLinear
        both = {
            node_id: self.factors.get(node_id, 0) + other.factors.get(node_id, 0)
            for node_id in {*self.factors, *other.factors}
        }
        if not all(both.values()):
            raise NotLinear
        return _Affine(self.offset + other.offset, both)

    def __mul__(self, factor: Any) -> Any:
        if isinstance(factor, _Affine) or not math.isfinite(factor):
            raise NotLinear
        factors = {node_id: factor * weight for node_id, weight in self.factors.items()}
        return (
            _Affine(factor * self.offset, factors, *sorted((factor * self.floor, factor * self.cap))) if factor else 0.0
        )

    __radd__, __rmul__ = __add__, __mul__


class _AffineBackend(Backend[Any]):
    """The back end for lines and numbers."""

    def apply(self, operation: Operation, *operands: Any) -> Any:
        name = operation.name
        lines = [operand for operand in operands if isinstance(operand, _Affine)]
        first, last = operands[0], operands[-1]
        if not lines or (name == "choose" and not isinstance(first, _Affine)):
            return getattr(scalars, name)(
                *(operand if isinstance(operand, _Affine) else float(operand) for operand in operands)
            )
        if name in ("plus", "minus"):
            return first + (last if name == "plus" else last * -1.0)
        if name in ("times", "negative"):
            return first * (last if name == "times" else -1.0)
        if name == "over" and not isinstance(last, _Affine) and last:
            return first * (1 / last)
        if name in ("minimum", "maximum") and len(lines) == 1:
            limit, pick = float(last if first is lines[0] else first), min if name == "minimum" else max
            return replace(lines[0], floor=pick(lines[0].floor, limit), cap=pick(lines[0].cap, limit))
        raise NotLinear


@dataclass(frozen=True)
class _Marginal:
    """The law of one exit's stay, were there no other: atoms, and perhaps a continuous part."""

    stays: Floats
    chances: Floats
    spread: ContinuousPart | None = None

    def beyond(self, ages: Floats, inclusive: bool = False) -> Floats:
        later = np.append(np.cumsum(self.chances[::-1])[::-1], 0.0)
        atoms = later[np.searchsorted(self.stays, ages, side="left" if inclusive else "right")]
        return atoms + self.spread.tail(ages) if self.spread else atoms


def linear_distribution(
    network: net.Network, roots: Sequence[int], known: Mapping[int, Any], less: Sequence[float]
) -> StayDistribution:
    """The stays are the roots' values, each less its number in `less`. Raises `NotLinear`."""
    values, laws = dict(known), {}
    for node_id in network.needs(roots):
        node = network.nodes[node_id]
        if isinstance(node, net.Draw):
            values = on_states(network, node.operands, values, _AffineBackend())
            copies, *arguments = operands = [values[operand] for operand in node.operands]
            if any(isinstance(operand, _Affine) for operand in operands):
                raise NotLinear
            only = DISTRIBUTIONS[node.form].certain(*map(float, arguments)) if copies else 0.0
            values[node_id] = _Affine(0.0, {node_id: 1.0}) if only is None else copies * only
            laws[node_id] = (node.form, [float(argument) for argument in arguments], int(copies))
    values = on_states(network, roots, values, _AffineBackend())
    stays = [values[root] + -entry for root, entry in zip(roots, less, strict=True)]
    used = [node_id for stay in stays if isinstance(stay, _Affine) for node_id in stay.factors]
    if len(set(used)) < len(used):
        raise NotLinear
    with np.errstate(all="ignore"):
        return _earliest([_marginal(exit, stay, laws) for exit, stay in enumerate(stays)])


def _marginal(exit: int, line: Any, laws: Mapping[int, tuple]) -> _Marginal:
    if not isinstance(line, _Affine):
        return _atoms(exit, np.array([float(line)]), np.ones(1))
    terms: list[tuple] = [(factor, *laws[node_id]) for node_id, factor in line.factors.items()]
    factor, form, arguments, copies = terms[0]
    single = len(terms) == 1 and copies == 1
    if single and (listed := draws.enumerated(form, arguments)):
        return _atoms(exit, np.clip(line.offset + factor * listed[0], line.floor, line.cap), listed[1])
    if any(DISTRIBUTIONS[term[1]].discrete for term in terms):
        raise NotLinear
    tail, low, high = _scaled(factor, form, arguments) if single else _summed(terms)
    floor, cap = max(line.floor, 0.0), line.cap
    below, above = 1 - float(tail(floor - line.offset)), float(tail(cap - line.offset))
    if (line.floor < 0 and below > _HARMLESS) or cap < 0:
        raise InvalidStay(exit, min(max(line.floor, (line.offset + low) / 2), cap))
    corners = tuple(np.clip([line.offset + low, line.offset + high], floor, cap))
    error = 0.0 if single else _GRID_ERROR
    spread = ContinuousPart(exit, lambda ages: tail(np.clip(ages, floor, cap) - line.offset) - above, corners, error)
    return _Marginal(np.array([floor, cap]), np.array([below, above]), spread)


def _atoms(exit: int, stays: Floats, chances: Floats) -> _Marginal:
    stays = np.array([scalars.snap(stay) if math.isfinite(stay) else stay for stay in stays])
    if len(invalid := stays[~(stays >= 0)]) and chances[~(stays >= 0)].sum() > _HARMLESS:
        raise InvalidStay(exit, invalid[0])
    order = np.argsort(stays)
    return _Marginal(np.fmax(stays[order], 0.0), chances[order])


def _scaled(factor: float, form: Any, arguments: Sequence[float]) -> tuple[Callable[[Any], Any], float, float]:
    """The tail of a multiple of a draw, and the ends of all but a negligible part of it."""
    law = one_draw(form, arguments)
    least, most = law.support()
    ends = least if math.isfinite(least) else law.ppf(NEGLIGIBLE), most if math.isfinite(most) else law.isf(NEGLIGIBLE)
    low, high = sorted(factor * float(end) for end in ends)
    return lambda x: (law.sf if factor > 0 else law.cdf)(x / factor), low, high


def _summed(terms: Sequence[tuple]) -> tuple[Callable[[Any], Any], float, float]:
    """As `_scaled`, for a sum of draws, by convolution on a fine grid."""
    parts = [(*_scaled(factor, form, arguments), copies) for factor, form, arguments, copies in terms]
    low, high = (sum(part[end] * part[3] for part in parts) for end in (1, 2))
    count = sum(part[3] for part in parts)
    width = (high - low) / (_GRID - 2 * count) if 4 * count < _GRID else math.inf
    spectrum, coarsest = 1.0, 1.0
    for tail, first, last, copies in parts:
        masses = -np.diff(tail(first + width * np.arange(math.ceil((last - first) / width) + 1)))
        coarsest = min(coarsest, masses.max(initial=0.0) if len(masses) else 1.0)
        spectrum = spectrum * np.fft.rfft(masses, _GRID) ** copies
    if coarsest > 0.01:
        # The tails are so long that the grid cannot show the bulk.
        raise NotLinear
    tails = np.append(np.cumsum(np.fft.irfft(spectrum, _GRID)[::-1])[::-1], 0.0).clip(0, 1)
    edges = low + width * (np.arange(_GRID + 1) + (count - 1) / 2)
    return lambda x: np.interp(x, edges, tails, left=1.0), low, high


def _earliest(exits: Sequence[_Marginal]) -> StayDistribution:
    atoms, spreads = [], []
    for exit, own in enumerate(exits):
        chances = own.chances
        for rival, other in enumerate(exits):
            chances = chances * (other.beyond(own.stays, inclusive=rival > exit) if rival != exit else 1.0)
        atoms += [Atom(exit, *pair) for pair in zip(own.stays, chances, strict=True) if pair[1] > NEGLIGIBLE]
        if own.spread:
            rivals = [other for other in exits if other is not own]
            spreads.append(_winning(own.spread, rivals) if rivals else own.spread)
    return StayDistribution(tuple(atoms), tuple(spreads))


def _winning(own: ContinuousPart, rivals: Sequence[_Marginal]) -> ContinuousPart:
    """The part of a continuous stay that ends before those of the rivals."""
    smooth = [rival.spread for rival in rivals if rival.spread]
    jumps = [stay for rival in rivals for stay in rival.stays if stay < own.corners[-1]]
    grading = np.concatenate([np.linspace(0, 1, 1 << 13), np.geomspace(1e-12, 1, 1 << 15)]) if smooth else np.arange(2)
    grids = [spread.corners[0] + (spread.corners[-1] - spread.corners[0]) * grading for spread in (own, *smooth)]
    ages = np.unique(np.concatenate([*grids, jumps]))
    ages = np.append(ages, 2 * ages[-1] + 1)
    levels = np.append(own.tail(ages[:-1]), 0.0)
    unbeaten = math.prod(rival.beyond((ages[1:] + ages[:-1]) / 2) for rival in rivals)
    tails = np.append(np.cumsum((-np.diff(levels) * unbeaten)[::-1])[::-1], 0.0)
    corners = sorted(
        {*own.corners, *jumps, *(age for spread in smooth for age in spread.corners if age < own.corners[-1])}
    )
    error = _GRID_ERROR if smooth else own.error
    return ContinuousPart(own.exit, lambda x: np.interp(own.tail(x), levels[::-1], tails[::-1]), tuple(corners), error)
