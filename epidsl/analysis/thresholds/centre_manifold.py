"""Castillo-Chavez and Song's coefficients a and b as formulas. `bifurcation` defines them, and finds their numbers."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import networkx as nx
import sympy
from sympy import Expr, Symbol
from sympy.logic.boolalg import Boolean

from epidsl.symbolic.equations import derivatives, substituted
from epidsl.symbolic.field import Field, Ratio, TooHard, coefficients
from epidsl.symbolic.shorthand import Shorthand, rebuilt, size_of, term_count
from epidsl.symbolic.signs import decided
from epidsl.symbolic.system import System

_ALONG = sympy.Dummy("along")


@dataclass(frozen=True)
class Coefficients:
    """`vectors` are the symbols for the entries of w, of v, and of u, which is v scaled to be 1 where w is."""

    shorthand: Shorthand
    critical: Expr
    a: Expr
    b: Expr
    vectors: tuple[Symbol, ...]
    backward_when: tuple[Boolean, ...]


def coefficient_formulas(
    system: System, infected: list[Symbol], pivot: Symbol, free: Mapping[Symbol, Expr], param: Symbol, short: Shorthand
) -> Iterator[Coefficients]:
    """`free` is the disease-free state. The right eigenvector is 1 in the compartment `pivot`."""
    # Shorthand that contains the parameter has other values at the threshold, and is written out.
    moving = [symbol for symbol in short.definitions if short.expanded(symbol).has(param)]
    steady = short.copy()
    steady.sought = [symbol for symbol in short.sought if symbol not in moving]
    free = {state: short.expanded(count, moving) for state, count in free.items()}
    rates, before = system.equations.rates, set(short.definitions)

    def there(expr: Expr) -> Expr:
        return steady(decided(substituted(expr, free), system.parameters))

    growth = derivatives((rates[state] for state in infected), infected).applyfunc(there)
    value = _root(growth, param, steady)
    critical = short.define(f"{param.name}_c", short.with_r0(value), positive=True)
    block, rest = growth.xreplace({param: critical}), [k for k, state in enumerate(infected) if state != pivot]
    w, u = (
        _null_vector(letter, matrix[rest, :], infected, {pivot: sympy.S.One}, short, steady, True)
        for letter, matrix in (("w", block), ("u", block.T))
    )
    totals = {list(total)[-1]: sum(n * state for state, n in total.items()) for total in system.live_totals}
    rows = derivatives((totals.get(state, rates[state]) for state in system.live if state not in infected), system.live)
    w = _null_vector("w", rows.applyfunc(there).xreplace({param: critical}), system.live, w, short, steady, False)
    terms: dict[Expr, Expr] = {}
    for flow in system.equations.flows:
        weight = sympy.Add(*(u[state] * n for state, n in flow.change.items() if state in u))
        if weight != 0 and not _is_linear(flow.rate, w):
            moved = _moved(flow.rate, free, w, short)
            second = substituted(derivatives(derivatives([moved], [_ALONG]), [_ALONG])[0], {_ALONG: sympy.S.Zero})
            second = steady(short.tidied(decided(second, system.parameters).xreplace({param: critical})))
            terms[second] = terms.get(second, 0) + weight
    a = sympy.Add(*(second * weight for second, weight in terms.items()))
    a = min(a, sympy.factor_terms(a), *([steady(short.tidied(a))] if term_count(a) < 100 else []), key=size_of)
    left, right = (sympy.Matrix([vector[state] for state in infected]) for vector in (u, w))
    b = steady(short.tidied(left.dot(growth.diff(param).xreplace({param: critical}) * right)))
    scale = short.define(f"v_{pivot}", 1 / left.dot(right), positive=True)
    vectors = tuple(symbol for symbol in short.definitions if symbol not in before and symbol != critical)
    yield Coefficients(short, critical, scale * a, scale * b, vectors, _positive_when(a, vectors, short, steady))


def _root(growth: sympy.Matrix, param: Symbol, shorthand: Shorthand) -> Expr:
    """The value of the parameter at which the matrix is singular."""
    field = Field([*growth, param])
    determinant = field.determinant([list(map(field.of, row)) for row in growth.tolist()]).top
    factors = [coefficients(factor, field.index[param]) for factor, _ in determinant.factor()[1]]
    factors = [parts for parts in factors if len(parts) > 1 and not parts[0].is_zero()]
    if len(factors) != 1 or not all(part.is_zero() for part in factors[0][1:-1]):
        raise TooHard(f"the critical value of {param} has no closed form")
    power = shorthand.tidied(field.plain(Ratio.of(-factors[0][0], factors[0][-1])))
    return shorthand(power) ** sympy.Rational(1, len(factors[0]) - 1)


def _null_vector(
    letter: str,
    matrix: sympy.Matrix,
    states: Sequence[Symbol],
    known: Mapping[Symbol, Expr],
    short: Shorthand,
    steady: Shorthand,
    is_positive: bool,
) -> dict[Symbol, Expr]:
    """The entries that are not `known`, one for each row. Each is named, and written in those found before it."""
    found, columns = dict(known), [k for k, state in enumerate(states) if state not in known]
    graph = nx.DiGraph(
        (j, i) for i in range(len(columns)) for j, k in enumerate(columns) if i == j or matrix[i, k] != 0
    )
    groups = nx.condensation(graph)
    for group in nx.lexicographical_topological_sort(groups, lambda node: min(groups.nodes[node]["members"])):
        rows = sorted(groups.nodes[group]["members"])
        part = matrix.extract(rows, [columns[row] for row in rows])
        target = -matrix[rows, :] * sympy.Matrix([found.get(state, 0) for state in states])
        field = Field([*part, *target])
        solution = field.solved(*([list(map(field.of, row)) for row in side.tolist()] for side in (part, target)))
        for row, (entry,) in zip(rows, solution, strict=True):
            state, value = states[columns[row]], steady(short.tidied(field.plain(entry)))
            found[state] = short.define(f"{letter}_{state}", value, positive=is_positive) if value.args else value
    return found


def _is_linear(expr: Expr, states: Mapping[Symbol, Expr]) -> bool:
    keys = (term.as_independent(*states, as_Add=False)[1] for term in sympy.Add.make_args(expr))
    return all(key == 1 or key.is_Symbol or (key.is_Add and _is_linear(key, states)) for key in keys)


def _moved(expr: Expr, free: Mapping[Symbol, Expr], w: Mapping[Symbol, Expr], short: Shorthand) -> Expr:
    """The expression along the line through the disease-free state. A long sum of entries of w is given a name."""
    if expr.free_symbols.isdisjoint(w):
        return expr
    if not (expr.is_Symbol or (expr.is_Add and _is_linear(expr, w))):
        return rebuilt(expr, [_moved(part, free, w, short) for part in expr.args])
    direction = expr.xreplace(w) - expr.xreplace(dict.fromkeys(w, sympy.S.Zero))
    if size_of(direction) > 2:
        known = (symbol for symbol, meaning in short.definitions.items() if meaning == direction)
        direction = next(known, None) or short.define("W#", direction)
    return expr.xreplace(free) + _ALONG * direction


def _positive_when(a: Expr, vectors: Sequence[Symbol], short: Shorthand, steady: Shorthand) -> tuple[Boolean, ...]:
    """The condition a > 0 without its factors of known sign, and in the parameters if that is short."""
    if a == 0:
        return (sympy.false,)
    if term_count(plain := short.expanded(a, vectors)) <= 2000 and size_of(plain := short.tidied(plain)) <= 80:
        a = steady(plain)
    signs = {factor: short.sign(factor) for factor in sympy.Mul.make_args(a)}
    unknown = (factor.base if factor.is_Pow and factor.exp == -1 else factor for factor in signs if not signs[factor])
    rest = math.prod(filter(None, signs.values())) * sympy.Mul(*unknown)
    if rest.is_number:
        return () if rest > 0 else (sympy.false,)
    losses = sympy.Add(*(-term for term in sympy.Add.make_args(rest) if term.could_extract_minus_sign()))
    return (sympy.Gt(rest + losses, losses, evaluate=False),)
