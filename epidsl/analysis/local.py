"""An equilibrium's Jacobian, characteristic polynomial and conditions of stability, as formulas."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import TypeVar

import numpy as np
import sympy
from sympy import Expr, ImmutableMatrix, Symbol
from sympy.logic.boolalg import Boolean

from epidsl.analysis.conditions import Conditions, Requirement
from epidsl.analysis.r0_formulas import StrainFormula
from epidsl.analysis.records import EIGENVALUE, Factor
from epidsl.analysis.spectrum import blocks_of
from epidsl.analysis.transforms import characteristic_rows
from epidsl.symbolic.equations import derivatives, substituted
from epidsl.symbolic.field import Field, Ratio, TooHard, coefficients
from epidsl.symbolic.signs import Signs, limit_parts
from epidsl.symbolic.steady import Branch, exit_rates
from epidsl.symbolic.system import System
from epidsl.symbolic.tidy import Tidy

Entry = TypeVar("Entry")

_LARGEST_BLOCK = 7
_LARGEST_TIMED_BLOCK = 14
_SHORT = 40


@dataclass(frozen=True)
class Local:
    """`strains` are those with a formula. `governed` has their compartments if this is where R0 is taken."""

    system: System
    branch: Branch
    continuum: int
    strains: Mapping[Symbol, StrainFormula]
    governed: Mapping[Symbol, tuple[Symbol, ...]]
    known: Mapping[Symbol, float]


@dataclass(frozen=True)
class Findings:
    """`criteria` have the strains' symbols."""

    jacobian: ImmutableMatrix | None = None
    factors: tuple[Factor, ...] = ()
    criteria: tuple[Boolean, ...] | None = None


def hurwitz_matrix(terms: Sequence[Entry], order: int, zero: Entry) -> list[list[Entry]]:
    """`terms` are a polynomial's coefficients, from the highest power down."""
    return [[terms[k] if 0 <= (k := 2 * j - i + 1) < len(terms) else zero for j in range(order)] for i in range(order)]


def hurwitz_determinants(terms: Sequence[Expr]) -> list[Expr]:
    """Written in the coefficients as they are, not multiplied out."""
    names = [sympy.S.One, *sympy.symbols(f"a1:{len(terms)}", cls=sympy.Dummy)]
    field = Field(names)
    minors = (
        field.determinant(hurwitz_matrix(list(map(field.of, names)), k, field.zero)) for k in range(1, len(terms))
    )
    tidy = Tidy(field, Signs(field, {}))
    return [tidy(minor).xreplace(dict(zip(names[1:], terms[1:], strict=True))) for minor in minors]


class _Work:
    def __init__(self, local: Local, entries: Sequence[Sequence[Expr]]) -> None:
        self.local, branch = local, local.branch
        self.guards = [substituted(it, branch.state) for it in branch.guards]
        self.rational = {symbol: it for symbol, it in local.strains.items() if len(it.routes) <= 8}
        exprs = [EIGENVALUE, *(it for row in entries for it in row), *branch.state.values(), *branch.coefficients]
        exprs += [*(it.power for it in self.rational.values()), *limit_parts(local.system.parameters)]
        self.field = Field(exprs)
        self.signs = Signs(self.field, local.system.parameters)
        self.tidy = Tidy(self.field, self.signs)
        for expr in (expr for it in self.rational.values() for expr in it.preferred):
            self.tidy.prefer(expr)
        self.matrix = [[self.field.of(entry) for entry in row] for row in entries]
        self.pattern = np.array([[bool(it) for it in row] for row in self.matrix], bool).reshape(
            len(entries), len(entries)
        )
        self.zeros = local.continuum
        self.factors: list[Factor] = []
        self.strains: list[Symbol] = []
        self.unreduced: list[Boolean] = []
        self._requirements: list[Iterator[Requirement]] = []

    def add_block(self, block: Sequence[int], names: tuple[str, ...], governor: Symbol | None) -> None:
        self.strains += [governor] if governor else []
        for terms in _polynomials(self, block) if len(block) <= _LARGEST_BLOCK else ():
            if self.zeros and len(terms) == 2 and not terms[1]:
                self.zeros -= 1
                self.factors.append(Factor(names, EIGENVALUE))
                continue
            written = _written(self, block, terms)
            polynomial = sympy.Add(*(term * EIGENVALUE**power for power, term in enumerate(reversed(written))))
            shown = hurwitz_determinants(written)
            self.factors.append(Factor(names, polynomial, tuple(shown)))
            self._requirements += [] if governor else [_hurwitz(self, terms, written, shown)]

    def part(self, block: Sequence[int]) -> list[list[Ratio]]:
        return [[self.matrix[i][j] for j in block] for i in block]

    def governor(self, compartments: Sequence[Symbol]) -> Symbol | None:
        """The strain whose number decides this block, by the theorem of van den Driessche and Watmough."""
        return next((it for it, own in self.local.governed.items() if set(own) == set(compartments)), None)

    def criteria(self) -> tuple[Boolean, ...]:
        branch, field = self.local.branch, self.field
        if branch.unknown is not None and not branch.root:
            raise TooHard("the equilibrium has no closed form")
        conditions = Conditions(field, Signs(field, self.local.system.parameters), self.tidy, self.rational)
        for guard in self.guards:
            conditions.add(guard)
        for symbol in self.strains:
            power = self.rational[symbol].power if symbol in self.rational else None
            if power is not None and all(it.is_Symbol for it in field.atoms):
                conditions.require([Requirement(field.one - field.of(power))])
            else:
                conditions.add(symbol < 1)
        feasible = [Requirement(field.of(count), strict=False) for count in branch.state.values()]
        # The constant terms come first, as it is they that give thresholds such as R0 = 1.
        conditions.require([*feasible, *map(next, self._requirements)])
        for requirement in sorted(chain(*self._requirements), key=lambda it: len(it.value)):
            conditions.require([requirement])
        found = (*conditions.result(), *self.unreduced)
        if not branch.root or sympy.false in found:
            return found
        # The signs were proved for a root that is real and positive.
        a, _, c = (self.signs.of_ratio(field.of(it)) for it in branch.coefficients)
        exists = [] if a * c < 0 and branch.root == a else [branch.discriminant > 0, branch.unknown > 0]
        return tuple(branch.closed(it, anywhere=bool(exists)) for it in (*exists, *found))


def findings(local: Local) -> Iterator[Findings]:
    """Yields ever more complete findings."""
    yield from _timed(local) if local.system.equations.exits else _ordinary(local)


def _ordinary(local: Local) -> Iterator[Findings]:
    system, branch = local.system, local.branch
    kept = system.coordinates
    slopes = derivatives((branch.equations.rates[it] for it in kept), system.live)
    follow = sympy.Matrix(len(system.live), len(kept), lambda i, j: int(system.live[i] == kept[j]))
    for total in system.live_totals:
        *others, given = total
        for other in others:
            follow[system.live.index(given), kept.index(other)] = -total[other] / total[given]
    work = _Work(local, [[substituted(entry, branch.state) for entry in row] for row in (slopes * follow).tolist()])
    found = Findings(ImmutableMatrix([[work.tidy(entry) for entry in row] for row in work.matrix]))
    yield found
    blocks = blocks_of(work.pattern)
    governors = [work.governor([kept[it] for it in block]) for block in blocks]
    if any(len(block) > _LARGEST_BLOCK and not it for block, it in zip(blocks, governors, strict=True)):
        raise TooHard("a block of the Jacobian is too large")
    for block, governor in zip(blocks, governors, strict=True):
        work.add_block(block, tuple(kept[it].name for it in block), governor)
    found = replace(found, factors=tuple(work.factors))
    yield found
    yield replace(found, criteria=work.criteria())


def _polynomials(work: _Work, block: Sequence[int]) -> Iterator[list[Ratio]]:
    """The coefficients of each irreducible factor of the block's characteristic polynomial."""
    field, place = work.field, work.field.place[EIGENVALUE]
    whole = field.zero
    for term in field.characteristic(work.part(block), EIGENVALUE):
        whole = whole * field.of(EIGENVALUE) + term
    for factor, power in sorted(whole.top.factor()[1], key=lambda it: it[0].degrees()[place]):
        *lower, lead = coefficients(factor, place)
        if lower:
            yield from [[field.one, *(Ratio.of(it, lead) for it in reversed(lower))]] * int(power)


def _written(work: _Work, block: Sequence[int], terms: Sequence[Ratio]) -> list[Expr]:
    """The coefficients: factored, or where that is long, in terms of the entries of the block."""
    long = [
        len(terms) == len(block) + 1 and max(map(len, (it for it, _ in term.top.factor()[1])), default=0) > _SHORT
        for term in terms
    ]
    if not any(long):
        return [work.tidy(term) for term in terms]
    names = [[sympy.Dummy() if it else sympy.S.Zero for it in row] for row in work.part(block)]
    pairs = zip(chain(*names), chain(*work.part(block)), strict=True)
    entries, field = {name: work.tidy(-it) for name, it in pairs if it}, Field([EIGENVALUE, *chain(*names)])
    general = field.characteristic([[-field.of(it) for it in row] for row in names], EIGENVALUE)
    tidy = Tidy(field, Signs(field, {}))
    return [
        tidy(it).xreplace(entries) if far else work.tidy(term)
        for it, term, far in zip(general, terms, long, strict=True)
    ]


def _hurwitz(work: _Work, terms: Sequence[Ratio], written: Sequence[Expr], shown: list[Expr]) -> Iterator[Requirement]:
    """By Liénard and Chipart, positive coefficients leave only every other determinant to ask about."""
    field, degree = work.field, len(terms) - 1
    yield from (Requirement(terms[k], written=written[k]) for k in range(degree, 0, -1))
    for order in range(degree - 1, 1, -2):
        if max(map(len, terms)) ** order > 1e9:
            work.unreduced.append(sympy.Gt(shown[order - 1], 0, evaluate=False))
            continue
        minor = field.determinant(hurwitz_matrix(terms, order, field.zero))
        yield Requirement(minor, written=shown[order - 1])


def _timed(local: Local) -> Iterator[Findings]:
    system, branch = local.system, local.branch
    rates = exit_rates(branch.equations, branch.state, local.known)
    owners, rows = characteristic_rows(system, branch.equations, branch.state, rates)
    work, decided = _Work(local, rows), True
    work.zeros += len(system.live_totals)
    for block in blocks_of(work.pattern):
        members = list(dict.fromkeys(owners[it] for it in block))
        names, governor = tuple(it.name for it in members), work.governor(members)
        if not any(it in branch.equations.exits for it in members) and len(block) <= _LARGEST_BLOCK:
            growth = work.field.of(EIGENVALUE)
            for i in block:
                work.matrix[i] = [growth - it if i == j else -it for j, it in enumerate(work.matrix[i])]
            work.add_block(block, names, governor)
        elif len(block) > _LARGEST_TIMED_BLOCK:
            raise TooHard("a block of the characteristic matrix is too large")
        elif (determinant := work.field.determinant(work.part(block))) - work.field.one:
            work.factors.append(Factor(names, _by_transforms(work, determinant)))
            work.strains += [governor] if governor else []
            decided &= governor is not None
    yield Findings(factors=tuple(work.factors))
    if not decided:
        raise TooHard("with timed arrows no finite list of inequalities decides where the roots lie")
    yield Findings(factors=tuple(work.factors), criteria=work.criteria())


def _by_transforms(work: _Work, determinant: Ratio) -> Expr:
    """Gathered by the transforms that it has."""
    field = work.field
    parts = [(sympy.S.One, determinant.top)]
    for atom in (it for it in field.atoms if it != EIGENVALUE and it.has(EIGENVALUE)):
        split = ((factor, enumerate(coefficients(poly, field.place[atom]))) for factor, poly in parts)
        parts = [(factor * atom**n, it) for factor, powers in split for n, it in powers if not it.is_zero()]
    return sympy.Add(*(factor * work.tidy(Ratio.of(poly, determinant.bottom)) for factor, poly in parts))
