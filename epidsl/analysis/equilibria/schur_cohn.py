"""The Schur–Cohn conditions, and the characteristic matrix of a step that looks back, as formulas."""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from operator import add
from typing import Any

import sympy
from sympy import Expr, Symbol

from epidsl.analysis.findings import EIGENVALUE
from epidsl.symbolic.equations import derivatives, substituted
from epidsl.symbolic.field import TooHard
from epidsl.symbolic.steady import fluxes, whole_steps
from epidsl.symbolic.steps import Difference
from epidsl.symbolic.system import System

_LONGEST_WRITTEN_OUT = 12


def schur_cohn_matrices(terms: Sequence[Any], zero: Any) -> Iterator[list[list[Any]]]:
    """All roots are inside the unit circle exactly when all their determinants are positive (Anderson and Jury, 1973).

    `terms` are a monic polynomial's coefficients, from the highest power down. The first two give P(1) and ±P(-1).
    """
    degree = len(terms) - 1
    yield [[reduce(add, terms)]]
    yield [[reduce(add, (-it if k % 2 else it for k, it in enumerate(terms)))]]
    for size in reversed(range(degree - 1, 0, -2)):
        for ends in ([-it for it in terms], terms):
            yield [
                [
                    (terms[j - i] if j >= i else zero) + (ends[degree - k] if (k := i + j + 1 - size) >= 0 else zero)
                    for j in range(size)
                ]
                for i in range(size)
            ]


def _powers(base: Expr, first: Expr, last: Expr) -> Expr:
    if base == 1:
        return last - first + 1
    if first.is_Integer and last.is_Integer and last <= _LONGEST_WRITTEN_OUT:
        return sympy.Add(*(base**it for it in range(first, last + 1)))
    return (base**first - base ** (last + 1)) / (1 - base)


def lookback_rows(
    system: System, equations: Difference, state: Mapping[Symbol, Expr], rates: Mapping[Symbol, Expr]
) -> tuple[list[Symbol | None], list[list[Expr]]]:
    """The matrix of `multipliers`, with the compartment that each row belongs to; a window's belongs to none."""
    unsteady, signals = equations.unsteady
    steady = {flux: substituted(it, state) for flux, it in fluxes(equations, rates).items()}
    there = {**state, **steady}
    there |= {it: substituted(value, there) for it, value in equations.memory().items()}
    unknowns, z = [*system.live, *steady, *signals], EIGENVALUE

    def slopes(expr: Expr) -> list[Expr]:
        return [substituted(it, there) for it in derivatives([expr], unknowns)]

    rows = {it: [-slope for slope in slopes(unsteady.rates[it])] for it in system.live if it not in equations.exits}
    diagonal = dict.fromkeys(rows, z - 1)
    for symbol, signal in signals.items():
        window = equations.windows[symbol]
        rows[symbol] = [-_powers(1 / z, window.first, window.last) * it for it in slopes(signal)]
    owners = {it: it for it in system.live}
    for stay in unsteady.stays:
        if (steps := whole_steps(stay, equations)) is None:
            raise TooHard("a stay in whole steps has no closed form")
        kept, entries = 1 - substituted(stay.hazard, there), substituted(stay.entries, there)
        for symbol, first in ((stay.compartment, sympy.S.Zero), (stay.exits[0].flux, steps - 1)):
            moved, still = (_powers(it, first, steps - 1) for it in (kept / z, kept))
            spared = entries * (still - moved) / (kept * (z - 1))
            pairs = zip(slopes(stay.hazard), slopes(stay.entries), strict=True)
            rows[symbol], owners[symbol] = [spared * dh - moved * du / z for dh, du in pairs], stay.compartment
    for place, symbol in enumerate(unknowns):
        rows[symbol][place] += diagonal.get(symbol, 1)
    return [owners.get(it) for it in unknowns], [rows[it] for it in unknowns]
