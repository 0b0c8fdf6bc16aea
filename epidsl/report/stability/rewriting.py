"""Shorter ways to write the same formulas, as a paper would."""

from dataclasses import replace
from functools import cache

import numpy as np
import sympy
from sympy import Expr, ImmutableMatrix, Symbol
from sympy.logic.boolalg import Boolean

from epidsl.analysis.findings import EIGENVALUE, Analysis, Equilibrium, Factor
from epidsl.analysis.program import Evaluator, value_of
from epidsl.symbolic.equations import derivatives, substituted
from epidsl.symbolic.shorthand import Shorthand, size_of, term_count
from epidsl.symbolic.steady import polynomial_in

# In operations, once the shorthand is in.
_LONGEST_ENTRY, _LONGEST_COEFFICIENT = 14, 60


def in_terms_of(equilibrium: Equilibrium, shorthand: Shorthand) -> Equilibrium:
    """With a strain's symbol wherever it makes a formula shorter."""

    @cache
    def short(expr: Expr) -> Expr:
        plain = shorthand.with_r0(expr)
        return plain if plain != expr or term_count(expr) > 400 else shorthand.with_r0(shorthand(expr))

    state = {
        name: count if count.formula is None else replace(count, formula=short(count.formula))
        for name, count in equilibrium.state.items()
    }
    factors = tuple(
        replace(
            factor,
            polynomial=sympy.Add(*map(short, sympy.Add.make_args(factor.polynomial))),
            hurwitz=tuple(map(short, factor.hurwitz)),
        )
        for factor in equilibrium.factors
    )
    jacobian = None if equilibrium.jacobian is None else equilibrium.jacobian.applyfunc(short)
    return replace(equilibrium, state=state, factors=factors, jacobian=jacobian)


def with_named_minors(equilibrium: Equilibrium) -> Equilibrium:
    """With a condition on a Hurwitz determinant written by that determinant's name, where the name is unique."""
    names = {minor: order for factor in equilibrium.factors for order, minor in enumerate(factor.hurwitz, 1)}
    orders = [len(factor.hurwitz) for factor in equilibrium.factors]

    def named(test: Boolean) -> Boolean:
        order = names.get(test.args[0]) if isinstance(test, sympy.Gt) and test.rhs == 0 else None
        is_unique = order and order > 1 and sum(length >= order for length in orders) == 1
        return sympy.Gt(Symbol(f"H_{order}"), 0, evaluate=False) if is_unique else test

    return replace(equilibrium, criteria=equilibrium.criteria and tuple(map(named, equilibrium.criteria)))


def within_length(equilibrium: Equilibrium, analysis: Analysis) -> Equilibrium:
    """As in a paper, a long Jacobian is written in the counts, and a long characteristic polynomial in numbers."""
    equations, jacobian = analysis.equations, equilibrium.jacobian
    given = {**analysis.params, **{name: count.value for name, count in equilibrium.state.items()}}
    values = {Symbol(name): value for name, value in given.items() if value is not None}
    if len(values) < len(given) or jacobian is None:
        return equilibrium

    def is_long(expr: Expr, most: int) -> bool:
        return size_of(expr) > 8 * most or (size_of(expr) > most and size_of(analysis.shorthand(expr)) > most)

    def in_numbers(expr: Expr) -> Expr:
        return expr if (value := value_of(expr, values)) is None else sympy.Float(value) if value else sympy.S.Zero

    def factor_in_numbers(factor: Factor) -> Factor:
        terms = coefficients(factor.polynomial, EIGENVALUE)
        if terms is None or not any(is_long(analysis.shorthand.with_r0(term), _LONGEST_COEFFICIENT) for term in terms):
            return factor
        polynomial = polynomial_in(EIGENVALUE, [sympy.S.One, *map(in_numbers, terms)])
        return replace(factor, polynomial=polynomial, hurwitz=tuple(map(in_numbers, factor.hurwitz)))

    states = list(map(Symbol, equilibrium.coordinates))
    is_whole = len(states) == len(equations.compartments) - len(analysis.sinks) <= 20 and not equations.discrete
    is_known = jacobian.free_symbols <= values.keys() and not equations.exits
    if (
        is_whole
        and is_known
        and (jacobian.has(sympy.Float) or any(is_long(entry, _LONGEST_ENTRY) for entry in jacobian))
    ):
        empty = {state: sympy.S.Zero for state in states if not values[state]}
        plain = derivatives((equations.rates[state] for state in states), states)
        plain = ImmutableMatrix(plain.applyfunc(lambda entry: substituted(entry, empty)))
        mine, found = (Evaluator(matrix).numbers(values) for matrix in (plain, jacobian))
        if np.allclose(mine, found, atol=1e-9 * np.abs(found).max()) and not any(
            is_long(entry, _LONGEST_ENTRY) for entry in plain
        ):
            jacobian = plain
    if any(is_long(entry, _LONGEST_COEFFICIENT) for entry in jacobian):
        jacobian = jacobian.applyfunc(in_numbers)
    return replace(equilibrium, jacobian=jacobian, factors=tuple(map(factor_in_numbers, equilibrium.factors)))


def coefficients(polynomial: Expr, variable: Symbol) -> list[Expr] | None:
    """Those after the leading 1, in falling powers; None unless it is written out in that way."""
    by_power: dict[int, Expr] = {}
    for term in sympy.Add.make_args(polynomial):
        coefficient, monomial = term.as_independent(variable, as_Add=False)
        base, power = (variable, sympy.S.Zero) if monomial == 1 else monomial.as_base_exp()
        if base != variable or not power.is_Integer or power < 0:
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
