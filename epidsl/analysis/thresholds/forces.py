"""Reduces the equations of an equilibrium to one polynomial in the force of infection.

Once each nonlinear rate per head is given a name, such as lambda = beta I / N, the equations are linear in the counts.
Their solution is put back into the definitions of those forces, and all forces but the first are eliminated.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import sympy
from sympy import Expr, Symbol

from epidsl.symbolic.algebra import exact
from epidsl.symbolic.equations import substituted, terms_of
from epidsl.symbolic.field import Field, Poly, Ratio, TooHard, atoms_of, coefficients
from epidsl.symbolic.shorthand import Shorthand, with_symbol
from epidsl.symbolic.system import System

Terms = dict[Expr, Expr]
_MOST_FORCES, _MOST_ACTIVE = 4, 10


@dataclass(frozen=True)
class Problem:
    """`rates` are the steady derivatives, of which `incidence` is the part that is due to new infections."""

    system: System
    infected: tuple[Symbol, ...]
    rates: Mapping[Symbol, Expr]
    incidence: Mapping[Symbol, Expr]
    populations: Sequence[Sequence[Symbol]]
    free: Mapping[Symbol, Expr]
    shorthand: Shorthand


@dataclass(frozen=True)
class Reduced:
    """The first force is a root of each of some of the `factors`, whose coefficients have the highest power first.

    `gain` is the force that a small force gives back, per unit. `state` is empty if a resultant was needed.
    """

    shorthand: Shorthand
    forces: dict[Symbol, Expr]
    factors: list[list[Expr]]
    gain: Expr | None
    state: dict[Symbol, Expr]


def reduced(problem: Problem, values: Mapping[Symbol, float] | None = None) -> Reduced:
    """With `values` the coefficients are numbers, and a resultant may be taken."""
    live, short = problem.system.live, problem.shorthand
    rates, incidence = _with_constant_totals(problem)
    if any(atom not in live and atom.has(*live) for rate in rates.values() for atom in atoms_of(rate)):
        raise TooHard("the rates are not rational in the compartments")
    forces, rows = _linear_in_counts(rates, incidence, problem.infected, short)
    for total in problem.system.live_totals:
        rows[list(total)[-1]] = sum(n * state for state, n in total.items()) - problem.system.amount(total)
    written, unknowns = forces, [*live, *forces]
    if values is not None:
        rows, forces, short = _fixed(rows, short, values), _fixed(forces, short, values), Shorthand()
    active = [
        state
        for state in live
        if any(key.has(state) and key != state for row in rows.values() for key in _terms(row, unknowns))
    ]
    if len(active) > _MOST_ACTIVE:
        raise TooHard("too many compartments are subject to a force of infection")
    passive = _solved({state: rows[state] for state in live if state not in active}, unknowns, short)
    rows = {state: _gathered(rows[state].xreplace(passive), unknowns, short) for state in active}
    given = {}
    for symbol, force in forces.items():
        top, bottom = (
            _gathered(part.xreplace(passive), unknowns, short) for part in sympy.fraction(sympy.together(force))
        )
        given[symbol] = top / bottom
    field = Field([*rows.values(), *given.values(), *forces, *active])
    nothing = dict.fromkeys(active, sympy.S.Zero)
    matrix = [[field.of(row).derivative(field.index[state]) for state in active] for row in rows.values()]
    counts = field.solved(matrix, [[-field.of(row.xreplace(nothing))] for row in rows.values()]) if active else []
    ratios = {symbol: field.of(force / symbol) for symbol, force in given.items()}
    for state, (count,) in zip(active, counts, strict=True):
        ratios = {symbol: ratio.substituted(field.index[state], count) for symbol, ratio in ratios.items()}
    others, ratios = _eliminated(field, ratios)
    main = field.index[next(iter(forces))]
    if len(ratios) > 1:
        if values is None:
            raise TooHard("the forces of infection cannot be eliminated one by one")
        return Reduced(
            problem.shorthand, written, _factors(field, _resultant(field, ratios, main), main, short), None, {}
        )
    (ratio,) = ratios.values()
    gain = None if ratio.bottom.subs({main: 0}).is_zero() else field.plain(ratio.substituted(main, field.zero))
    found = {**dict(reversed(others.items())), **{state: count for state, (count,) in zip(active, counts, strict=True)}}
    state = {name: short(short.tidied(field.plain(value))) for name, value in found.items()} | passive
    return Reduced(problem.shorthand, written, _factors(field, (field.one - ratio).top, main, short), gain, state)


def _fixed(rows: Mapping[Symbol, Expr], short: Shorthand, values: Mapping[Symbol, float]) -> dict[Symbol, Expr]:
    """The rows in rational numbers, to which any root or exponential is rounded."""
    numbers = {symbol: exact(value) for symbol, value in values.items()}
    rows = {key: short.expanded(row).xreplace(numbers) for key, row in rows.items()}
    constants = {part for row in rows.values() for part in row.atoms(sympy.Pow, sympy.Function) if part.is_number}
    return {key: row.xreplace({part: exact(float(part)) for part in constants}) for key, row in rows.items()}


def _with_constant_totals(problem: Problem) -> tuple[dict[Symbol, Expr], dict[Symbol, Expr]]:
    """Puts its size for each population that has one size at every equilibrium with anybody in it."""
    rates, incidence, short = dict(problem.rates), dict(problem.incidence), problem.shorthand
    for group in problem.populations:
        whole, size = sympy.Add(*group), sympy.Dummy()
        if len(group) < 2 or all(with_symbol(rate, size, whole) == rate for rate in rates.values()):
            continue
        change = sympy.Add(*(rates[state] for state in group)).xreplace({group[0]: size - whole + group[0]})
        field = Field([change, size])
        top = field.of(change).top
        powers = [n for n, part in enumerate(coefficients(top, field.index[size])) if not part.is_zero()] or [0]
        if (
            not field.expanded(top).has(*rates)
            and powers[-1] - powers[0] <= 1
            and all(map(problem.free.__contains__, group))
        ):
            plain = short.tidied(short.expanded(sympy.Add(*(problem.free[state] for state in group))))
            amount = short.named("N_#", short(plain), longest=2)
            rates, incidence = (
                {key: with_symbol(row, amount, whole) for key, row in rows.items()} for rows in (rates, incidence)
            )
    return rates, incidence


def _terms(expr: Expr, unknowns: Iterable[Symbol]) -> Terms:
    """The coefficient of each product of unknowns in the expression."""
    found: Terms = {}
    unknowns = set(unknowns)
    for term in terms_of(expr):
        coefficient, key = term.as_independent(*(term.free_symbols & unknowns), as_Add=False)
        found[key] = found.get(key, 0) + coefficient
    return {key: value for key, value in found.items() if not _is_zero(value)}


def _is_zero(expr: Expr) -> bool:
    return not Field([expr]).of(expr) if expr.is_Add else expr == 0


def _is_linear(key: Expr) -> bool:
    return bool(key.is_Symbol or key == 1)


def _linear_in_counts(
    rates: Mapping[Symbol, Expr], incidence: Mapping[Symbol, Expr], infected: Sequence[Symbol], short: Shorthand
) -> tuple[dict[Symbol, Expr], dict[Symbol, Expr]]:
    """The forces, and the rates written with them. New infections are taken first, so the first force is theirs."""
    live, forces = list(rates), dict[Symbol, Expr]()
    order = sorted(live, key=infected.__contains__)
    parts = [(state, _terms(incidence[state], live), True) for state in order]
    parts += [(state, _terms(rates[state] - incidence[state], live), False) for state in order]
    rows = dict.fromkeys(live, sympy.S.Zero)
    patterns: list[tuple[Expr, Terms]] = []
    for _ in range(_MOST_FORCES + 1):
        for state, terms, is_new in parts:
            for name, pattern in patterns:
                if pattern.keys() <= terms.keys() and (is_new or not all(map(_is_linear, pattern))):
                    share = short.tidied(terms[key := next(iter(pattern))] / pattern[key])
                    if all(_is_zero(terms[key] - share * pattern[key]) for key in pattern):
                        rows[state] += share * name
                        for key in pattern:
                            del terms[key]
        pending = [(state, terms) for state, terms, _ in parts if not all(map(_is_linear, terms))]
        if not pending:
            break
        force = next((force for state, terms in pending if (force := _force(state, terms, infected)) is not None), None)
        if force is None or len(forces) == _MOST_FORCES:
            raise TooHard("its rates have too many different nonlinear parts")
        symbol = short.fresh("lambda_#" if forces or "λ" in short.taken else "lambda")
        symbol = (
            symbol
            if symbol.name in ("lambda", f"lambda_{len(forces) + 1}")
            else short.fresh(f"lambda_{len(forces) + 1}")
        )
        short.taken |= {symbol.name}
        forces[symbol] = short.tidied(force)
        patterns += [(symbol * count, _terms(force * count, live)) for count in (*live, sympy.S.One)]
    if not forces:
        raise TooHard("its rates are linear")
    for state, terms, _ in parts:
        rows[state] += sympy.Add(*(short(value) * key for key, value in terms.items()))
    return forces, rows


def _force(state: Symbol, terms: Terms, infected: Sequence[Symbol]) -> Expr | None:
    """The rate per head of the compartment's nonlinear losses; or a gain without its susceptible, such as N - I."""
    nobody = dict.fromkeys(infected, sympy.S.Zero)
    if state in infected and any(map(_is_linear, terms)):
        factors = sympy.Mul.make_args(sympy.factor(sympy.Add(*(value * key for key, value in terms.items()))))
        remainders = [
            part for part in factors if part.is_Add and part.has(*infected) and substituted(part, nobody) != 0
        ]
        if len(remainders) == 1 and substituted(force := sympy.Mul(*factors) / remainders[0], nobody) == 0:
            return -force if force.could_extract_minus_sign() else force
    own = [
        -value * key / state
        for key, value in terms.items()
        if not _is_linear(key) and key.as_powers_dict().get(state, 0) >= 1
    ]
    return sympy.Add(*own) if own else None


def _solved(rows: Mapping[Symbol, Expr], unknowns: Sequence[Symbol], short: Shorthand) -> dict[Symbol, Expr]:
    """The compartments on which no force acts, each as a sum of products of the other unknowns."""
    terms = [_terms(row, unknowns) for row in rows.values()]
    keys = list(dict.fromkeys(key for row in terms for key in row if key not in rows))
    field = Field(value for row in terms for value in row.values())
    matrix, targets = (
        [[field.of(row.get(key, sympy.S.Zero)) for key in part] for row in terms] for part in (rows, keys)
    )
    found = {}
    for state, row in zip(rows, field.solved(matrix, targets), strict=True):
        shares = (_named(field.plain(-share), short, 8) for share in row)
        found[state] = sympy.Add(*(share * key for share, key in zip(shares, keys, strict=True)))
    return found


def _named(value: Expr, short: Shorthand, longest: int) -> Expr:
    value = short(short.tidied(value))
    sign = -1 if value.could_extract_minus_sign() and short.sign(value) <= 0 else short.sign(value) or 1
    return sign * short.named("C#", short.tidied(sign * value), longest)


def _gathered(expr: Expr, unknowns: Sequence[Symbol], short: Shorthand) -> Expr:
    """The polynomial with one term for each product of unknowns. Long coefficients are given names."""
    return sympy.Add(*(_named(value, short, 12) * key for key, value in _terms(expr, unknowns).items()))


def _eliminated(field: Field, ratios: dict[Symbol, Ratio]) -> tuple[dict[Symbol, Ratio], dict[Symbol, Ratio]]:
    """Each ratio is 1 at an equilibrium. Returns the forces that could be solved for, and the ratios that are left."""
    solved: dict[Symbol, Ratio] = {}
    for symbol in reversed(list(ratios)[1:]):
        for row in sorted(ratios, key=lambda row: row != symbol):
            if len(parts := coefficients((field.one - ratios[row]).top, field.index[symbol])) == 2:
                solved[symbol] = Ratio.of(-parts[0], parts[1])
                ratios = {
                    key: ratio.substituted(field.index[symbol], solved[symbol])
                    for key, ratio in ratios.items()
                    if key != row
                }
                break
    return solved, ratios


def _resultant(field: Field, ratios: Mapping[Symbol, Ratio], main: int) -> Poly:
    polys = [(field.one - ratio).top for ratio in ratios.values()]
    others = {index for poly in polys for index, degree in enumerate(poly.degrees()) if degree > 0} - {main}
    if len(polys) != 2 or len(others) != 1 or math.prod(poly.total_degree() for poly in polys) > 200:
        raise TooHard("the forces of infection cannot be eliminated")
    return polys[0].resultant(polys[1], others.pop())


def _factors(field: Field, poly: Poly, main: int, short: Shorthand) -> list[list[Expr]]:
    """The factors that may be 0 at a positive force."""

    def kept() -> Iterator[list[Expr]]:
        for factor, _ in poly.factor()[1]:
            parts = coefficients(factor, main)
            if len(parts) > 1 and not parts[0].is_zero():
                sizes = [abs(number) for number in factor.coeffs()]
                scale = abs(parts[-1].leading_coefficient()) if max(sizes) > 12 else 1
                yield [short.tidied(field.expanded(part / scale)) for part in reversed(parts)]

    found = list(kept())
    if len(found) == 1:
        return found
    return [parts for parts in found if {short.sign(part) for part in parts if part != 0} not in ({1}, {-1})] or found
