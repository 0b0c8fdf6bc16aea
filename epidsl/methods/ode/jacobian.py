"""The tables of the stiff solver: the code of the exact Jacobian, and the pattern of its sparse LU factors.

The Jacobian is the stoichiometry times the gradients of the fluxes. The order of elimination is that of Markowitz
(1957): the next pivot is the one with the least product of the other entries in its row and in its column.
"""

import heapq
from collections import defaultdict

import numpy as np

from epidsl.ir.backends.table import encode
from epidsl.ir.derivatives import Derivative
from epidsl.ir.program import Program, Stage
from epidsl.methods.ode.kernel.records import HIGHEST_ORDER, Bdf
from epidsl.methods.ode.plan import OdePlan
from epidsl.runtime.block import flat

# Newton's iteration needs only a rough matrix. So in a large model a value that reads very many unknowns, such as the
# whole population, counts as constant, which keeps the matrix sparse.
_MOST_ENTRIES, _NARROWEST = 200_000, 50


def stiff_tables(plan: OdePlan) -> tuple[Bdf, float]:
    """The solver before its first step, and about how many multiplications a step takes."""
    rates, tables = plan.program, plan.tables
    # The values of the right-hand side are this program's inputs, so the Jacobian holds for any parameters.
    program = Program()
    copies = [program.input(Stage.STATE) for _ in range(len(rates))]
    derivative = Derivative(
        rates, {}, program, lambda at: program.literal(rates.values[at]) if rates.is_literal(at) else copies[at]
    )
    starts, fluxes, deltas = tables.flux_start.tolist(), tables.fluxes.tolist(), tables.deltas.tolist()
    unknowns = [unknown for unknown in range(tables.size) if rates.moves(unknown)]
    gradients = derivative.gradients(fluxes, unknowns, max(_NARROWEST, _MOST_ENTRIES // max(len(set(fluxes)), 1)))
    entries: list[dict[int, list[tuple[int, float]]]] = [defaultdict(list) for _ in range(tables.size)]
    for row, first, end in zip(entries, starts, starts[1:], strict=False):
        for flux, delta in zip(fluxes[first:end], deltas[first:end], strict=True):
            for column, partial in gradients.get(flux, {}).items() if delta else ():
                row[column].append((partial, delta))
    pivots, lower, upper, work = _eliminate([set(row) - {unknown} for unknown, row in enumerate(entries)])
    pattern = [[*lower[unknown], unknown, *sorted(upper[unknown])] for unknown in range(tables.size)]
    sums = [row.get(column, ()) for row, columns in zip(entries, pattern, strict=True) for column in columns]
    bdf = Bdf(pivots=pivots, values=program.values, weights=[weight for terms in sums for _, weight in terms])
    bdf.row_start, bdf.columns = flat(pattern)
    bdf.diagonal = bdf.row_start[:-1] + np.array([len(columns) for columns in lower], np.uint32)
    bdf.term_start, bdf.terms = flat([partial for partial, _ in terms] for terms in sums)
    bdf.code = encode(program, program.needs(bdf.terms.tolist()))
    bdf.jacobian, bdf.factors = np.zeros(len(sums)), np.zeros(len(sums))
    bdf.row, bdf.correction = np.zeros(tables.size), np.zeros(tables.size)
    bdf.differences = np.zeros((HIGHEST_ORDER + 2) * tables.size)
    # The matrix is made anew at about every eighth step.
    return bdf, 2 * len(sums) + (work + len(bdf.code)) / 8


def _eliminate(rows: list[set[int]]) -> tuple[list[int], list[list[int]], list[set[int]], int]:
    """From the entries off the diagonal: the pivots, the rows of L and of U, and the multiplications that they take."""
    columns: list[set[int]] = [set() for _ in rows]
    for row, entries in enumerate(rows):
        for column in entries:
            columns[column].add(row)
    waiting = sorted((len(rows[pivot]) * len(columns[pivot]), pivot) for pivot in range(len(rows)))
    costs: dict[int, int] = {}
    lower: list[list[int]] = [[] for _ in rows]
    while waiting:
        cost, pivot = heapq.heappop(waiting)
        if pivot in costs or cost != len(rows[pivot]) * len(columns[pivot]):
            continue
        costs[pivot] = cost
        for row in columns[pivot]:
            lower[row].append(pivot)
        for lines, crossing in ((rows, columns), (columns, rows)):
            for line in crossing[pivot]:
                lines[line] |= lines[pivot]
                lines[line] -= {line, pivot}
        for other in rows[pivot] | columns[pivot]:
            heapq.heappush(waiting, (len(rows[other]) * len(columns[other]), other))
    return list(costs), lower, rows, sum(costs.values())
