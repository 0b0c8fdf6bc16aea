"""Integrals over the past, by Gauss–Legendre quadrature: the arrivals who survive, and those left in a channel."""

import math

import numpy as np

from epidsl.methods.ode.kernel.interpreter import count_up_to
from epidsl.methods.ode.renewal.kernel import records as at
from epidsl.methods.ode.renewal.kernel.records import History
from epidsl.runtime.block import Floats
from epidsl.runtime.jit import hot, kernel, template

NODES, WEIGHTS = (np.polynomial.legendre.leggauss(4) + np.array([[1.0], [0.0]])) / 2
# A summed hazard that leaves nobody worth counting.
_ALL_LOST = 60.0
# The share of a sum below which older arrivals are left out.
_NEGLIGIBLE = 1e-15


@template
def channel(past: History, number: int) -> Floats:
    return past.channels[number * at.COLUMNS : (number + 1) * at.COLUMNS]


@template
def terms(past: History, piece: int, owner: int) -> Floats:
    first = (piece * len(past.states) + owner) * at.PIECE_TERMS
    return past.past[first : first + at.PIECE_TERMS]


@kernel
def piece_at(past: History, time: float) -> int:
    return max(count_up_to(past.mesh[: past.pieces + 1], time) - 1, 0)


@hot
def hazard_at(past: History, piece: int, owner: int, time: float) -> float:
    c, x = terms(past, piece, owner), (time - past.mesh[piece]) / past.lengths[piece]
    return c[4] + x * (c[5] + x * (c[6] + x * (c[7] + x * c[8])))


@hot
def _stride(past: History, piece: int, owner: int, entry: float, hazard: float) -> float:
    """The longest stretch from `entry` over which the quadrature can follow survival."""
    c = terms(past, piece, owner)
    rise = c[5] + c[6] + c[7] + c[8]
    if not (rise > 1.0 and abs(hazard) < np.inf):
        return np.inf
    lost = abs(hazard - hazard_at(past, piece, owner, entry))
    return max((1.0 + 0.2 * lost) / rise, 1e-14) * past.lengths[piece] + 1e-15 * abs(entry)


@hot
def surviving(past: History, piece: int, owner: int, entry: float, hazard: float) -> float:
    """The rate of arrivals at `entry`, less those lost by the time that the summed hazard is `hazard`, if given."""
    c, x = terms(past, piece, owner), (entry - past.mesh[piece]) / past.lengths[piece]
    rate = c[0] + x * (c[1] + x * (c[2] + x * c[3]))
    lost = hazard - hazard_at(past, piece, owner, entry)
    # A guess at the step under way may have the summed hazard fall.
    return rate * math.exp(min(-lost, 1.0)) if rate != 0.0 and lost != 0.0 and lost == lost else rate


@hot
def tail_at(past: History, cell: int, age: float, as_density: bool) -> float:
    width = past.cell_high[cell] - past.cell_low[cell]
    c, x = past.tails[cell * at.CELL_TERMS :], (age - past.cell_low[cell]) / width
    if as_density:
        return -(c[1] + x * (2 * c[2] + x * (3 * c[3] + x * (4 * c[4] + x * 5 * c[5])))) / width
    return c[0] + x * (c[1] + x * (c[2] + x * (c[3] + x * (c[4] + x * c[5]))))


@kernel
def cell_at(past: History, row: Floats, age: float) -> int:
    return int(row[at.CELL]) + count_up_to(past.cell_high[int(row[at.CELL]) : int(row[at.END])], age)


@kernel
def arrived(past: History, owner: int, first: float, last: float, hazard: float) -> float:
    total, piece = 0.0, piece_at(past, first)
    while piece <= past.pieces and first < last:
        piece_end = last if piece == past.pieces else min(last, past.mesh[piece + 1])
        end = min(piece_end, first + _stride(past, piece, owner, first, hazard))
        for point in range(len(NODES)):
            entry = first + NODES[point] * (end - first)
            total += WEIGHTS[point] * (end - first) * surviving(past, piece, owner, entry, hazard)
        first = end
        piece += not end < piece_end
    return total


@kernel
def convolve(past: History, row: Floats, time: float, hazard: float, as_density: bool) -> float:
    """Walks back through the pieces and on through the cells at once, so that each stretch has one of each."""
    owner, young, oldest = int(row[at.OWNER]), max(time - row[at.LAST], 0.0), time - row[at.FIRST]
    piece, cell, total, own = piece_at(past, time - young), cell_at(past, row, young), 0.0, 0.0
    while piece >= 0 and cell < row[at.END] and young < oldest:
        piece_end = time - past.mesh[piece]
        stride = _stride(past, piece, owner, time - young, hazard)
        if stride < np.inf and hazard - hazard_at(past, piece, owner, time - young) > _ALL_LOST:
            break
        tail = past.tails[cell * at.CELL_TERMS]
        if tail * past.fastest[owner] * (1.0 if as_density else oldest - young) < _NEGLIGIBLE * total:
            break
        before = total
        old = min(piece_end, past.cell_high[cell], oldest, young + stride + 1e-15 * young)
        for point in range(len(NODES)):
            age = young + NODES[point] * (old - young)
            weight = WEIGHTS[point] * (old - young) * tail_at(past, cell, age, as_density)
            if weight != 0.0:
                total += weight * surviving(past, piece, owner, time - age, hazard)
                own += weight if piece == past.pieces else 0.0
        if not as_density and tail < at.FAR_TAIL:
            past.in_far_tail += total - before
        young = old
        piece -= piece_end <= old
        cell += past.cell_high[cell] <= old
    if as_density:
        past.reliance[owner] = max(past.reliance[owner], own)
    return total


@kernel
def of_cohort(past: History, row: Floats, time: float, hazard: float, as_density: bool) -> float:
    age = time - row[at.FIRST]
    cell = cell_at(past, row, age)
    if cell >= row[at.END]:
        return 0.0
    found = row[at.WEIGHT] * math.exp(row[at.HAZARD] - hazard) * tail_at(past, cell, age, as_density)
    if not as_density and found > 0.0:
        # No other arrivals average the error of its cell, so a cohort counts sooner.
        past.in_far_tail += found * min(at.FAR_TAIL / past.tails[cell * at.CELL_TERMS], 1.0) ** 2
    return found


@hot
def entry_of(row: Floats, leaving: float) -> float:
    return row[at.FIRST] + (leaving - row[at.LEAVE]) / row[at.SLOPE]


@kernel
def remaining(past: History, row: Floats, time: float, hazard: float) -> float:
    """How many are in a channel. Those who are due all at once count until they are taken out."""
    kind = row[at.KIND]
    if kind == at.SPREAD:
        return convolve(past, row, time, hazard, kind != at.SPREAD)
    if kind == at.COHORT:
        return of_cohort(past, row, time, hazard, kind != at.COHORT)
    if kind == at.DUE:
        return row[at.WEIGHT] * math.exp(row[at.HAZARD] - hazard)
    if kind != at.LAG:
        return 0.0
    first, last = row[at.FIRST], min(row[at.LAST], time)
    if row[at.SLOPE] > 0.0:
        first = max(first, entry_of(row, time))
    elif row[at.SLOPE] < 0.0:
        last = min(last, entry_of(row, time))
    return row[at.WEIGHT] * arrived(past, int(row[at.OWNER]), first, last, hazard)
