"""Tabulates a stay's distribution from its log density, as the cells that the renewal kernel reads.

In each cell the density is interpolated by a quartic at five Gauss points, and the chance of a longer stay is its
integral from the far end. The derivatives by the distribution's arguments have tables of their own, on the same cells.
"""

import math

import numpy as np

from epidsl.inference.gradients.kernel.density import Density
from epidsl.methods.ode.renewal.kernel.records import CELL_TERMS, History
from epidsl.runtime.block import Block, Counts, Flags, Floats, Indices
from epidsl.runtime.function_pointers import call
from epidsl.runtime.jit import kernel

ARGUMENTS, MOST_CELLS = 2, 600
_POINTS = CELL_TERMS - 1
_NODES = (np.polynomial.legendre.leggauss(_POINTS)[0] + 1) / 2
# Row k has the weights of the values at the nodes in the coefficient of x^k.
_FIT = np.linalg.inv(np.vander(_NODES, increasing=True))
# The error of a cell at its end, times its width: as a chance, and as the most that it may be of the cell's own.
_ERROR, _RELATIVE_ERROR = 1e-8, 1e-4
# The chances at which the near cells end, and all of them; and how far the total may be from 1.
_NEAR, _FARTHEST, _TOTAL_ERROR = 1e-12, 1e-100, 1e-6


class Stays(Block):
    """A law is the distribution of one or more stays. The `followed` owners are those whose departures matter."""

    advance: int
    followed: Counts
    laws: Counts
    # For each law: the address of its log density, and the constants that are its arguments.
    functions: Counts
    slots: Indices
    is_free: Flags
    cell_counts: Counts
    near_counts: Counts
    # The longest step that can miss no law.
    longest: float
    # An age and the arguments; the derivatives of the log density by those, and its value; and a cell's samples.
    inputs: Floats
    results: Floats
    samples: Floats

    # All below are for `kernel.renewal`, by piece, reading, owner or law.
    pieces: int
    initial: Floats
    initial_adjoints: Floats
    is_recounted: Flags
    survivors: Floats
    survivor_adjoints: Floats
    times: Floats
    reading_adjoints: Floats
    weights: Floats
    initial_weights: Floats
    oldest: Counts
    sizes: Floats
    costate: Floats
    row: Floats


@kernel
def _density(density: Density, own: Stays, law: int, age: float) -> float:
    own.inputs[0] = age
    arrays = density.constants, density.table, own.inputs, density.constant_adjoints, own.results
    call(own.functions[law], density.generated, 0, arrays)
    return math.exp(own.results[1 + ARGUMENTS])


@kernel
def _fit(density: Density, past: History, own: Stays, law: int, cell: int, low: float, width: float) -> float:
    """Fills a cell of each table with the fall of the chance from its start. Gives the density's error at its end."""
    for point in range(_POINTS):
        own.samples[point] = value = _density(density, own, law, low + _NODES[point] * width)
        for argument in range(1, 1 + ARGUMENTS):
            own.samples[argument * _POINTS + point] = value * own.results[argument] if value else 0.0
    error = -_density(density, own, law, low + width)
    for table in range(1 + ARGUMENTS):
        at = cell + table * MOST_CELLS
        past.cell_low[at], past.cell_high[at], total = low, low + width, 0.0
        for power in range(_POINTS):
            coefficient = 0.0
            for point in range(_POINTS):
                coefficient += _FIT[power, point] * own.samples[table * _POINTS + point]
            past.tails[at * CELL_TERMS + power + 1] = -width * coefficient / (power + 1)
            total += width * coefficient / (power + 1)
            error += 0.0 if table else coefficient
        past.tails[at * CELL_TERMS] = total
    return abs(error)


@kernel
def tabulate(density: Density, past: History, own: Stays, law: int, horizon: float) -> bool:
    """Tells whether it has succeeded. The cells grow and shrink as the steps of a solver do."""
    for argument in range(ARGUMENTS):
        own.inputs[1 + argument] = density.constants[own.slots[law * ARGUMENTS + argument]]
    first, count, low, width = law * (1 + ARGUMENTS) * MOST_CELLS, 0, 0.0, 1e-3 * horizon
    total = beyond = highest = 0.0
    while count < MOST_CELLS:
        error = width * _fit(density, past, own, law, first + count, low, width)
        chance, is_falling = past.tails[(first + count) * CELL_TERMS], own.results[0] < 0.0
        allowed = min(_ERROR, _RELATIVE_ERROR * chance) if is_falling and count else _ERROR
        factor = min(max(0.8 * (allowed / (error + 1e-300)) ** (1 / 6), 0.2), 2.0)
        if not error <= allowed:
            if not (width > 1e-200 and error < np.inf):
                return False
            width *= factor
            continue
        count, total, highest = count + 1, total + chance, max(highest, chance / width if low > 1e-3 * horizon else 0.0)
        low, width, beyond = low + width, width * factor, beyond + chance * (low + width > horizon)
        if total > 0.5 and (chance < _FARTHEST or chance < _NEAR * beyond):
            break
    own.cell_counts[law] = own.near_counts[law] = count
    reach = np.inf
    for cell in range(first + count - 1, first - 1, -1):
        reach = min(reach, 3.0 * (past.cell_high[cell] - past.cell_low[cell]))
        for at in range(cell, cell + (1 + ARGUMENTS) * MOST_CELLS, MOST_CELLS):
            past.tails[at * CELL_TERMS] += past.tails[(at + 1) * CELL_TERMS] if cell < first + count - 1 else 0.0
            past.cell_reach[at] = reach
        if past.tails[cell * CELL_TERMS] < _NEAR:
            own.near_counts[law] = cell - first
    own.longest = min(own.longest, 1.0 / highest if highest else horizon)
    return abs(total - 1.0) < _TOTAL_ERROR
