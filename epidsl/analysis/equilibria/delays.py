"""The characteristic function of a delay equation at an equilibrium.

If x' = f(x(t), x(t - tau_1), ...) has the derivatives A and B_k there, it is det(λI - A - Σ B_k exp(-λ tau_k))
(Hale and Verduyn Lunel 1993, Introduction to Functional Differential Equations).
"""

from collections.abc import Iterator, Mapping

import numpy as np
import sympy
from sympy import Expr, Symbol

from epidsl.analysis.findings import EIGENVALUE, Factor
from epidsl.analysis.spectrum.eigenvalues import blocks_of
from epidsl.symbolic.equations import derivatives, substituted
from epidsl.symbolic.system import System

_LARGEST_BLOCK = 6


def characteristic_factors(system: System, state: Mapping[Symbol, Expr]) -> Iterator[tuple[Factor, ...]]:
    """A factor for each diagonal block, unless one is too large to write out."""
    assert system.delayed is not None
    lags, live, rates = system.lags, system.live, system.delayed.equations.rates
    there = {**state, **{symbol: state[source] for symbol, (source, _) in lags.items()}}
    partials = derivatives((rates[name] for name in live), [*live, *lags]).applyfunc(lambda x: substituted(x, there))
    delays = {length: sympy.Dummy() for _, length in lags.values()}
    matrix = EIGENVALUE * sympy.eye(len(live)) - partials[:, : len(live)]
    for column, (source, length) in enumerate(lags.values(), len(live)):
        matrix[:, live.index(source)] -= partials[:, column] * delays[length]
    blocks = blocks_of(np.array(matrix.tolist()) != 0)
    if max(map(len, blocks)) > _LARGEST_BLOCK:
        return
    exponentials = {delay: sympy.exp(-EIGENVALUE * length) for length, delay in delays.items()}
    factors = []
    for block in blocks:
        determinant = sympy.expand(matrix.extract(block, block).det(method="berkowitz"))
        by_delay = sympy.collect(determinant, list(exponentials), lambda x: sympy.collect(x, EIGENVALUE, sympy.factor))
        factors.append(Factor(tuple(live[row].name for row in block), by_delay.xreplace(exponentials)))
    yield tuple(factors)
