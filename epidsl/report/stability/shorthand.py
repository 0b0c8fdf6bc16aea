"""Shorter ways to write the same formulas, as a paper would."""

from collections.abc import Iterator
from dataclasses import replace

import sympy
from sympy import Expr, Symbol

from epidsl.analysis.findings import Equilibrium, Factor, Reproduction


def in_terms_of(equilibrium: Equilibrium, reproduction: Reproduction | None) -> Equilibrium:
    """With a strain's symbol wherever it makes a formula shorter: `N/R0`."""
    strains = reproduction.strains if reproduction else ()
    rules = [rule for strain in strains for rule in _rules(strain.symbol, strain.number.formula)]

    def short(expr: Expr) -> Expr:
        for part, replacement in rules:
            if (other := expr.xreplace({part: replacement})) != expr:
                expr = min(expr, other, sympy.factor_terms(other), key=sympy.count_ops)
        return expr

    if not rules:
        return equilibrium
    state = {
        name: count if count.formula is None else replace(count, formula=short(count.formula))
        for name, count in equilibrium.state.items()
    }
    factors = tuple(
        Factor(
            factor.compartments,
            sympy.Add(*map(short, sympy.Add.make_args(factor.polynomial))),
            tuple(map(short, factor.hurwitz)),
        )
        for factor in equilibrium.factors
    )
    jacobian = None if equilibrium.jacobian is None else equilibrium.jacobian.applyfunc(short)
    return replace(equilibrium, state=state, factors=factors, jacobian=jacobian)


def _rules(symbol: Symbol, formula: Expr | None) -> Iterator[tuple[Expr, Expr]]:
    """Each sum among the factors of the number, in terms of the number."""
    for factor in () if formula is None else sympy.Mul.make_args(formula):
        if factor.is_Add and sympy.count_ops(factor) > 3:
            yield factor, symbol * factor / formula


def coefficients(polynomial: Expr, variable: Symbol) -> list[Expr] | None:
    """Those after the leading 1, in falling powers; None unless it is written out in that way."""
    by_power: dict[int, Expr] = {}
    for term in sympy.Add.make_args(polynomial):
        coefficient, power = term.as_coeff_exponent(variable)
        if coefficient.has(variable) or not power.is_Integer or power < 0:
            return None
        by_power[int(power)] = by_power.get(int(power), 0) + coefficient
    degree = max(by_power)
    return [by_power.get(power, sympy.S.Zero) for power in reversed(range(degree))] if by_power[degree] == 1 else None


def hurwitz_in(names: list[Symbol]) -> list[Expr]:
    """The Hurwitz determinants of the monic polynomial with these coefficients. The last is in the one before."""
    entries = {0: sympy.S.One, **dict(enumerate(names, 1))}
    matrix = sympy.Matrix(len(names), len(names), lambda row, column: entries.get(2 * column - row + 1, 0))
    minors = [matrix[:order, :order].det(method="laplace").expand() for order in range(1, len(names))]
    return [*minors, names[-1] * Symbol(f"H_{len(names) - 1}")]
