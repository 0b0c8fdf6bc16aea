"""Shorter ways to write the same formulas, as a paper would."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache

import sympy
from sympy import Expr, Symbol

from epidsl.analysis.findings import Equilibrium, Factor, Reproduction
from epidsl.symbolic.field import Field, TooHard
from epidsl.symbolic.shorthand import size_of, term_count
from epidsl.symbolic.signs import Signs
from epidsl.symbolic.tidy import Tidy

_MOST_TERMS = 3000


def in_terms_of(equilibrium: Equilibrium, reproduction: Reproduction | None) -> Equilibrium:
    """With a strain's symbol wherever it makes a formula shorter, as in `N/R0` and `mu*(R0 - 1)/beta`."""
    strains = [strain for strain in (reproduction.strains if reproduction else ()) if strain.number.formula is not None]
    rules = [rule for strain in strains[:4] for rule in _rules(strain.symbol, strain.number.formula)]

    @cache
    def short(expr: Expr) -> Expr:
        if term_count(expr) <= _MOST_TERMS and size_of(expr) > 1:
            for meaning, name in rules:
                with suppress(TooHard):
                    expr = min(expr, _by_way_of(expr, meaning, name), key=size_of)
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


def _rules(symbol: Symbol, formula: Expr) -> Iterator[tuple[Expr, Expr]]:
    """Pairs of a rational expression and the same in terms of the symbol."""
    roots = {part.exp.q for part in sympy.Mul.make_args(formula) if part.is_Pow and part.exp.is_Rational}
    degree = max(roots, default=1)
    if term_count(power := formula**degree) <= _MOST_TERMS and formula.free_symbols:
        yield from ((power - 1, symbol**degree - 1), (power, symbol**degree))


def _by_way_of(expr: Expr, meaning: Expr, name: Expr) -> Expr:
    """The expression as a multiple or a fraction of `name`, if it shares a factor with that one's meaning."""
    if not meaning.free_symbols & expr.free_symbols:
        return expr
    field = Field([expr, meaning])
    whole, part = field.of(expr), field.of(meaning)
    for side, power in ((whole.top, 1), (whole.bottom, -1)):
        if whole and part and not side.gcd(part.top).is_constant() and len(rest := whole / part**power) < len(whole):
            return name**power * Tidy(field, Signs(field, {}))(rest)
    return expr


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
