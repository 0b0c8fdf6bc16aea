"""The next-generation matrices and the reproduction numbers as formulas."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce

import sympy
from sympy import Expr, ImmutableMatrix, Symbol

from epidsl.analysis.findings import EIGENVALUE, Matrices
from epidsl.symbolic.equations import derivatives, substituted
from epidsl.symbolic.field import Field, Ratio, TooHard, atoms_of, coefficients
from epidsl.symbolic.signs import Signs, decided, limit_parts
from epidsl.symbolic.steady import exit_rates, fluxes
from epidsl.symbolic.system import System
from epidsl.symbolic.tidy import Tidy

_MOST_SYMBOLS_OF_A_STEP = 18


@dataclass(frozen=True)
class Question:
    """`rows` are the gains and then the losses of the `infected`, to be linearised at `state`."""

    system: System
    infected: tuple[Symbol, ...]
    rows: tuple[Expr, ...]
    state: Mapping[Symbol, Expr]
    known: Mapping[Symbol, float]

    def part(self, places: Sequence[int]) -> "Question":
        rows = tuple(self.rows[offset + it] for offset in (0, len(self.infected)) for it in places)
        return Question(self.system, tuple(self.infected[it] for it in places), rows, self.state, self.known)


@dataclass(frozen=True)
class StrainFormula:
    """The number is the `degree`th root of `power`. `core` is the part of it that other formulas may well share.

    A `nested` one is written in the entries of F and V, and is too large to multiply out. Where `power` is a root of
    a `quadratic`, that has the sum and the product of the roots, and `opposite` says that the other is negative.
    """

    power: Expr
    degree: int = 1
    routes: tuple[tuple[Symbol, Expr], ...] = ()
    core: Expr | None = None
    nested: bool = False
    quadratic: tuple[Expr, Expr] | None = None
    opposite: bool = False

    @property
    def number(self) -> Expr:
        return sympy.Pow(self.power, sympy.Rational(1, self.degree))

    @property
    def balance(self) -> Expr:
        """0 where the number is 1, and without a square root."""
        return self.power - 1 if self.quadratic is None else self.quadratic[0] - self.quadratic[1] - 1

    @property
    def excess(self) -> Expr:
        """Has the sign of the number less 1."""
        return self.balance if self.opposite else self.power - 1

    @property
    def preferred(self) -> tuple[Expr, ...]:
        """What makes other formulas shorter where they are written by way of it."""
        return () if self.core is None or len(self.routes) > 8 else (self.core, self.power - 1)


class _Linearised:
    def __init__(self, question: Question) -> None:
        system, size = question.system, len(question.infected)
        equations = system.equations
        per_head = {it.flux: it.flux for stay in equations.stays for it in stay.exits}
        slopes = derivatives((row.xreplace(fluxes(equations, per_head)) for row in question.rows), question.infected)
        there = {**question.state, **exit_rates(equations, question.state, question.known)}
        entries = [[decided(substituted(entry, there), system.parameters) for entry in row] for row in slopes.tolist()]
        self.field = Field([EIGENVALUE, *(it for row in entries for it in row), *limit_parts(system.parameters)])
        self.signs = Signs(self.field, system.parameters)
        self.tidy = Tidy(self.field, self.signs)
        ratios = [[self.field.of(entry) for entry in row] for row in entries]
        self.gains, self.losses = ratios[:size], ratios[size:]
        # Each phase of a step multiplies the terms of every entry.
        self.is_dense = equations.discrete and len(self.field.atoms) > _MOST_SYMBOLS_OF_A_STEP

    def next_generation(self) -> list[list[Ratio]]:
        if self.is_dense:
            raise TooHard("the formulas grow too large")
        return _transposed(self.field.solved(_transposed(self.losses), _transposed(self.gains)))


def _transposed(matrix: Sequence[Sequence[Ratio]]) -> list[list[Ratio]]:
    return [list(column) for column in zip(*matrix, strict=True)]


def matrices(question: Question) -> Iterator[Matrices]:
    linear = _Linearised(question)
    parts = (linear.gains, linear.losses, linear.next_generation())
    yield Matrices(*(ImmutableMatrix([[linear.tidy(entry) for entry in row] for row in part]) for part in parts))


def strain_formula(question: Question) -> Iterator[StrainFormula]:
    linear = _Linearised(question)
    if _has_rank_one(linear.gains):
        yield (_nested if linear.is_dense else _by_routes)(linear, question.infected)
        return
    whole, entered = linear.next_generation(), [row for row, gains in enumerate(linear.gains) if any(gains)]
    terms = linear.field.characteristic([[whole[i][j] for j in entered] for i in entered], EIGENVALUE)
    present = [power for power, term in enumerate(terms) if term]
    degree = math.gcd(*present)
    if not degree:
        yield StrainFormula(sympy.S.Zero)
        return
    terms = terms[: present[-1] + 1 : degree]
    if len(terms) == 2:
        yield StrainFormula(linear.tidy(-terms[1]), degree)
    elif len(terms) == 3:
        trace, product = linear.tidy(-terms[1]), linear.tidy(terms[2])
        power, opposite = (trace + sympy.sqrt(trace**2 - 4 * product)) / 2, linear.signs.of_ratio(terms[2]) < 0
        yield StrainFormula(power, degree, quadratic=(trace, product), opposite=opposite)
    else:
        raise TooHard(f"it is the largest root of a polynomial of degree {len(terms) - 1}")


def _has_rank_one(matrix: Sequence[Sequence[Ratio]]) -> bool:
    rows = [row for row in matrix if any(row)]
    pivot = next((column for column, it in enumerate(rows[0]) if it), 0) if rows else 0
    return not any(row[j] * rows[0][pivot] - rows[0][j] * row[pivot] for row in rows[1:] for j in range(len(row)))


def _by_routes(linear: _Linearised, infected: Sequence[Symbol]) -> StrainFormula:
    """The trace of V^-1 F: for each compartment, the time spent there by the rate of infecting from there."""
    caused = linear.field.solved(linear.losses, linear.gains)
    routes = [(compartment, caused[k][k]) for k, compartment in enumerate(infected) if caused[k][k]]
    if not routes:
        return StrainFormula(sympy.S.Zero)
    top, bottom = (
        reduce(lambda a, b: a.gcd(b), sides) for sides in zip(*((it.top, it.bottom) for _, it in routes), strict=True)
    )
    common = Ratio.of(top, bottom) if len(routes) > 1 else routes[0][1]
    core = sympy.Add(*(linear.tidy(term / common) for _, term in routes))
    terms = tuple((compartment, linear.tidy(term)) for compartment, term in routes)
    return StrainFormula(linear.tidy(common) * core, 1, terms, core if len(routes) > 1 else None)


def _nested(linear: _Linearised, infected: Sequence[Symbol]) -> StrainFormula:
    """As `_by_routes`, worked out with a symbol for each entry."""
    entries: dict[Expr, Ratio] = {}

    def named(entry: Ratio) -> Expr:
        entries[symbol := sympy.Dummy()] = entry
        return symbol if entry else sympy.S.Zero

    gains, losses = ([list(map(named, row)) for row in part] for part in (linear.gains, linear.losses))
    field = Field(entries)
    tidy, values = Tidy(field, Signs(field, {})), {symbol: linear.tidy(it) for symbol, it in entries.items()}
    caused = field.solved(*([list(map(field.of, row)) for row in part] for part in (losses, gains)))
    routes = tuple((it, tidy(caused[k][k]).xreplace(values)) for k, it in enumerate(infected) if caused[k][k])
    return StrainFormula(sympy.Add(*(term for _, term in routes)), 1, routes, nested=True)


def sensitivity_formulas(
    system: System, formula: StrainFormula, params: Sequence[Symbol]
) -> Iterator[tuple[Symbol, Expr | None, Expr | None]]:
    """For each param the elasticity, and its value at which the number is 1."""
    balance = formula.balance
    field = Field([formula.power, balance, *params, *limit_parts(system.parameters)])
    tidy, power = Tidy(field, Signs(field, system.parameters)), field.of(formula.power)
    for expr in formula.preferred:
        tidy.prefer(expr)
    for param in params:
        place, threshold = field.place[param], None
        if any(atom != param and atom.has(param) for atom in atoms_of(formula.power)):
            elasticity = param * derivatives([formula.power], [param])[0] / (formula.power * formula.degree)
            elasticity = elasticity if formula.quadratic else _tidied(elasticity, system)
        else:
            elasticity = tidy(field.of(param) * power.derivative(place) / (power * field.of(formula.degree)))
        excess = coefficients(field.of(balance).top, place)
        one_power = len(excess) == 2 or (len(excess) > 2 and all(it.is_zero() for it in excess[1:-1]))
        if one_power and not any(atom != param and atom.has(param) for atom in atoms_of(balance)):
            threshold = tidy(Ratio.of(-excess[0], excess[-1])) ** sympy.Rational(1, len(excess) - 1)
        yield param, elasticity, threshold


def _tidied(expr: Expr, system: System) -> Expr:
    with suppress(TooHard):
        field = Field([expr, *limit_parts(system.parameters)])
        return Tidy(field, Signs(field, system.parameters))(field.of(expr))
    return expr
