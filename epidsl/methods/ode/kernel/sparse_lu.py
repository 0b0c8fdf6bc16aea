"""Solves (I - c J) x = b by Gaussian elimination on a pattern that `jacobian.py` has worked out beforehand.

The pivots are on the diagonal, in a fixed order, as is usual in chemical kinetics (Sandu and others, 1996, J. Comput.
Phys. 129:101). The diagonal dominates as c shrinks, and Newton's iteration makes up for what rounding loses. With no
search for pivots, the result does not depend on the units of the unknowns, so large states cannot drown small ones.

A row has its entries of L in the order of elimination, then its pivot, then its entries of U.
"""

import numpy as np

from epidsl.methods.ode.kernel.records import Bdf
from epidsl.runtime.block import Floats
from epidsl.runtime.jit import kernel


@kernel
def factorise(bdf: Bdf, c: float) -> None:
    """Doolittle's method, a row at a time. `factors` gets the reciprocal of each pivot."""
    row, factors, columns, one = bdf.row, bdf.factors, bdf.columns, np.uint64(1)
    for step in range(len(bdf.pivots)):
        i = bdf.pivots[step]
        first, pivot, end = np.uint64(bdf.row_start[i]), np.uint64(bdf.diagonal[i]), np.uint64(bdf.row_start[i + one])
        for entry in range(first, end):
            row[columns[entry]] = -c * bdf.jacobian[entry]
        row[i] += 1.0
        for entry in range(first, pivot):
            k = columns[entry]
            factors[entry] = multiple = row[k] * factors[bdf.diagonal[k]]
            for other in range(np.uint64(bdf.diagonal[k]) + one, np.uint64(bdf.row_start[k + one])):
                row[columns[other]] -= multiple * factors[other]
        for entry in range(pivot + one, end):
            factors[entry] = row[columns[entry]]
        factors[pivot] = 1.0 / row[i]


@kernel
def solve(bdf: Bdf, x: Floats) -> None:
    """Puts the solution in place of the right-hand side."""
    factors, columns, one = bdf.factors, bdf.columns, np.uint64(1)
    for step in range(len(x)):
        i = bdf.pivots[step]
        total = x[i]
        for entry in range(np.uint64(bdf.row_start[i]), np.uint64(bdf.diagonal[i])):
            total -= factors[entry] * x[columns[entry]]
        x[i] = total
    for step in range(len(x)):
        i = bdf.pivots[np.uint64(len(x) - 1 - step)]
        total = x[i]
        for entry in range(np.uint64(bdf.diagonal[i]) + one, np.uint64(bdf.row_start[i + one])):
            total -= factors[entry] * x[columns[entry]]
        x[i] = total * factors[bdf.diagonal[i]]
