"""The flow out of a channel, which for a continuous stay is the convolution of its density with the past arrivals.

This is product integration (Linz, 1985, Analytical and Numerical Methods for Volterra Equations, chapter 8). The
survivors of each piece are interpolated at its Gauss points, and the density is integrated against the Lagrange
polynomials of those. The weights depend on no compartment, so members of a family that have one stay share them.
"""

import math

import numpy as np

from epidsl.methods.ode.renewal.kernel import memory
from epidsl.methods.ode.renewal.kernel import records as at
from epidsl.methods.ode.renewal.kernel.memory import NODES, WEIGHTS
from epidsl.methods.ode.renewal.kernel.records import History
from epidsl.runtime.block import Floats
from epidsl.runtime.jit import kernel

# Row k has the coefficients of x^k in the Lagrange polynomials.
_LAGRANGE = np.linalg.inv(np.vander(NODES, increasing=True))
# A piece is steep if the summed hazard rises by more than this, since a cubic then cannot follow survival.
_STEEP = 0.3
# The survivors are referred to a later time before they could overflow.
_FARTHEST = 50.0


@kernel
def note_survivors(past: History, owner: int) -> None:
    """Brings the survivors of the step under way up to date with its polynomials."""
    piece, c = past.pieces, memory.terms(past, past.pieces, owner)
    if c[at.RATE_TERMS] - past.reference[owner] > _FARTHEST:
        factor = math.exp(past.reference[owner] - c[at.RATE_TERMS])
        past.reference[owner] = c[at.RATE_TERMS]
        for earlier in range(piece):
            for point in range(len(NODES)):
                memory.terms(past, earlier, owner)[at.SURVIVORS + point] *= factor
    rise = abs(c[5]) + abs(c[6]) + abs(c[7]) + abs(c[8])
    if not rise <= _STEEP:
        past.steep_until[owner] = max(past.steep_until[owner], past.mesh[piece] + past.lengths[piece])
    for point in range(len(NODES)):
        x = NODES[point]
        gained = c[4] - past.reference[owner] + x * (c[5] + x * (c[6] + x * (c[7] + x * c[8])))
        rate = c[0] + x * (c[1] + x * (c[2] + x * c[3]))
        c[at.SURVIVORS + point] = rate * math.exp(gained) if gained != 0.0 and rise <= _STEEP else rate
    past.weighed_at = np.nan


@kernel
def weigh(past: History, row: Floats, time: float, as_density: bool) -> None:
    """Walks back through the pieces and on through the cells at once. Unless `as_density`, it weighs by the tail."""
    young, oldest, end = max(time - row[at.LAST], 0.0), time - row[at.FIRST], int(row[at.END])
    piece, cell = memory.piece_at(past, time - young), memory.cell_at(past, row, young)
    past.newest = piece
    while piece >= 0 and cell < end and young < oldest:
        old, length, weights = time - past.mesh[piece], past.lengths[piece], past.weights[np.uint64(4 * piece) :]
        if length <= past.cell_reach[cell] and abs(old - young - length) < 1e-9 * length and old <= oldest:
            for point in range(len(NODES) - 1, -1, -1):
                age = old - NODES[point] * length
                while cell < end - 1 and past.cell_high[cell] <= age:
                    cell += 1
                density = memory.tail_at(past, cell, age, as_density) * (age < past.cell_high[cell])
                weights[point] = WEIGHTS[point] * length * density
            while cell < end and past.cell_high[cell] <= old:
                cell += 1
        else:
            m0 = m1 = m2 = m3 = 0.0
            while cell < end and young < min(old, oldest):
                until = min(old, oldest, past.cell_high[cell])
                for point in range(len(NODES)):
                    age = young + NODES[point] * (until - young)
                    mass = WEIGHTS[point] * (until - young) * memory.tail_at(past, cell, age, as_density)
                    x = (old - age) / length
                    m0, m1, m2, m3 = m0 + mass, m1 + mass * x, m2 + mass * x * x, m3 + mass * x * x * x
                young = until
                cell += past.cell_high[cell] <= until
            for point in range(len(NODES)):
                basis = _LAGRANGE[:, point]
                weights[point] = m0 * basis[0] + m1 * basis[1] + m2 * basis[2] + m3 * basis[3]
        young, piece = max(old, young), piece - 1
    past.oldest, past.weighed_at = piece + 1, time
    past.weighed_for[0], past.weighed_for[1], past.weighed_for[2] = row[at.CELL], row[at.FIRST], row[at.LAST]


@kernel
def _convolved(past: History, row: Floats, time: float, hazard: float) -> float:
    owner, key = int(row[at.OWNER]), past.weighed_for
    # Far tails are summed only as far as they matter, which differs between compartments.
    if past.is_deep or past.steep_until[owner] > time - past.cell_high[int(row[at.END]) - 1]:
        return memory.convolve(past, row, time, hazard, np.bool_(True))
    if not (time == past.weighed_at and key[0] == row[at.CELL] and key[1] == row[at.FIRST] and key[2] == row[at.LAST]):
        weigh(past, row, time, np.bool_(True))
    total, stride = 0.0, np.uint64(len(past.states) * at.PIECE_TERMS)
    first = np.uint64(owner * at.PIECE_TERMS + at.SURVIVORS)
    for piece in range(np.uint64(past.oldest), np.uint64(past.newest + 1)):
        w, s = past.weights[np.uint64(4) * piece :], past.past[piece * stride + first :]
        total += (w[0] * s[0] + w[1] * s[1]) + (w[2] * s[2] + w[3] * s[3])
    if past.oldest <= past.pieces == past.newest:
        w = past.weights[4 * past.pieces :]
        past.reliance[owner] = max(past.reliance[owner], w[0] + w[1] + w[2] + w[3])
    return total * math.exp(past.reference[owner] - hazard)


@kernel
def leaving(past: History, row: Floats, time: float, hazard: float) -> float:
    """The flow out of a channel, when its owner's summed hazard is `hazard`."""
    if row[at.KIND] == at.SPREAD:
        return _convolved(past, row, time, hazard)
    if row[at.KIND] == at.COHORT:
        return memory.of_cohort(past, row, time, hazard, row[at.KIND] == at.COHORT)
    if row[at.KIND] != at.LAG or row[at.SLOPE] == 0.0:
        return 0.0
    entry, owner = memory.entry_of(row, time), int(row[at.OWNER])
    if not row[at.FIRST] <= entry < row[at.LAST]:
        return 0.0
    piece = memory.piece_at(past, entry)
    if piece == past.pieces:
        past.reliance[owner] = 1.0
    return row[at.WEIGHT] * memory.surviving(past, piece, owner, entry, hazard) / abs(row[at.SLOPE])
