"""The next-generation matrices and the reproduction numbers as formulas."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce

import sympy
from sympy import Expr, ImmutableMatrix, Symbol

from epidsl.analysis.findings import EIGENVALUE, Matrices
from epidsl.symbolic.equations import derivatives, substituted
from epidsl.symbolic.field import Field, Ratio, TooHard, atoms_of, coefficients
from epidsl.symbolic.shorthand import Shorthand
from epidsl.symbolic.signs import Signs, decided, limit_parts
from epidsl.symbolic.steady import exit_rates, fluxes
from epidsl.symbolic.system import System
from epidsl.symbolic.tidy import Tidy

_MOST_SYMBOLS_OF_A_STEP = 18


@dataclass(frozen=True)
class Linearisation:
    """`rows` are the gains and then the losses of the `infected`, to be linearised at `state`."""

    system: System
    infected: tuple[Symbol, ...]
    rows: tuple[Expr, ...]
    state: Mapping[Symbol, Expr]
    known: Mapping[Symbol, float]
    shorthand: Shorthand | None = None

    def part(self, positions: Sequence[int]) -> "Linearisation":
        rows = tuple(self.rows[offset + k] for offset in (0, len(self.infected)) for k in positions)
        return replace(self, infected=tuple(self.infected[k] for k in positions), rows=rows)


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
        """An expression without a square root that is 0 where the reproduction number is 1."""
        return self.power - 1 if self.quadratic is None else self.quadratic[0] - self.quadratic[1] - 1

    @property
    def excess(self) -> Expr:
        """An expression with the sign of the reproduction number minus 1."""
        return self.balance if self.opposite else self.power - 1

    @property
    def preferred(self) -> tuple[Expr, ...]:
        """Subexpressions in terms of which other formulas are likely to be shorter."""
        return () if self.core is None or len(self.routes) > 8 else (self.core, self.power - 1)


class _SymbolicMatrices:
    def __init__(self, problem: Linearisation) -> None:
        system, size = problem.system, len(problem.infected)
        equations = system.equations
        per_head = {way.flux: way.flux for stay in equations.stays for way in stay.exits}
        jacobian = derivatives((row.xreplace(fluxes(equations, per_head)) for row in problem.rows), problem.infected)
        there = {**problem.state, **exit_rates(equations, problem.state, problem.known)}
        entries = jacobian.applyfunc(lambda entry: decided(substituted(entry, there), system.parameters)).tolist()
        entries = [list(map(problem.shorthand, row)) for row in entries] if problem.shorthand else entries
        self.field = Field([EIGENVALUE, *(entry for row in entries for entry in row), *limit_parts(system.parameters)])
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


def matrices(problem: Linearisation) -> Iterator[Matrices]:
    linear = _SymbolicMatrices(problem)
    parts = (linear.gains, linear.losses, linear.next_generation())
    yield Matrices(*(ImmutableMatrix([[linear.tidy(entry) for entry in row] for row in part]) for part in parts))


def strain_formula(problem: Linearisation) -> Iterator[StrainFormula]:
    linear = _SymbolicMatrices(problem)
    if _has_rank_one(linear.gains):
        yield (_nested if linear.is_dense else _by_routes)(linear, problem.infected)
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
    pivot = next((column for column, entry in enumerate(rows[0]) if entry), 0) if rows else 0
    return not any(row[j] * rows[0][pivot] - rows[0][j] * row[pivot] for row in rows[1:] for j in range(len(row)))


def _by_routes(linear: _SymbolicMatrices, infected: Sequence[Symbol]) -> StrainFormula:
    """The trace of V^-1 F: for each compartment, the time spent there by the rate of infecting from there."""
    caused = linear.field.solved(linear.losses, linear.gains)
    routes = [(compartment, caused[k][k]) for k, compartment in enumerate(infected) if caused[k][k]]
    if not routes:
        return StrainFormula(sympy.S.Zero)
    sides = zip(*((term.top, term.bottom) for _, term in routes), strict=True)
    top, bottom = (reduce(lambda a, b: a.gcd(b), side) for side in sides)
    common = Ratio.of(top, bottom) if len(routes) > 1 else routes[0][1]
    core = sympy.Add(*(linear.tidy(term / common) for _, term in routes))
    terms = tuple((compartment, linear.tidy(term)) for compartment, term in routes)
    return StrainFormula(linear.tidy(common) * core, 1, terms, core if len(routes) > 1 else None)


def _nested(linear: _SymbolicMatrices, infected: Sequence[Symbol]) -> StrainFormula:
    """As `_by_routes`, worked out with a symbol for each entry."""
    entries: dict[Expr, Ratio] = {}

    def named(entry: Ratio) -> Expr:
        entries[symbol := sympy.Dummy()] = entry
        return symbol if entry else sympy.S.Zero

    gains, losses = ([list(map(named, row)) for row in part] for part in (linear.gains, linear.losses))
    field = Field(entries)
    tidy, values = Tidy(field, Signs(field, {})), {symbol: linear.tidy(entry) for symbol, entry in entries.items()}
    caused = field.solved(*([list(map(field.of, row)) for row in part] for part in (losses, gains)))
    routes = tuple((state, tidy(caused[k][k]).xreplace(values)) for k, state in enumerate(infected) if caused[k][k])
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
        index, threshold = field.index[param], None
        if any(atom != param and atom.has(param) for atom in atoms_of(formula.power)):
            elasticity = param * derivatives([formula.power], [param])[0] / (formula.power * formula.degree)
            elasticity = elasticity if formula.quadratic else _tidied(elasticity, system)
        else:
            elasticity = tidy(field.of(param) * power.derivative(index) / (power * field.of(formula.degree)))
        excess = coefficients(field.of(balance).top, index)
        one_power = len(excess) == 2 or (len(excess) > 2 and all(term.is_zero() for term in excess[1:-1]))
        if one_power and not any(atom != param and atom.has(param) for atom in atoms_of(balance)):
            threshold = tidy(Ratio.of(-excess[0], excess[-1])) ** sympy.Rational(1, len(excess) - 1)
        yield param, elasticity, threshold


def _tidied(expr: Expr, system: System) -> Expr:
    with suppress(TooHard):
        field = Field([expr, *limit_parts(system.parameters)])
        return Tidy(field, Signs(field, system.parameters))(field.of(expr))
    return expr
