"""An equilibrium's Jacobian, characteristic polynomial and conditions of stability, as formulas.

By the Routh–Hurwitz criterion, all roots of λ^n + a1 λ^(n-1) + … + an have negative real parts exactly when all the
leading minors of its Hurwitz matrix are positive (Gantmacher 1959, The Theory of Matrices, chapter 15).
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain
from operator import add
from typing import Any, TypeVar

import numpy as np
import sympy
from sympy import Expr, ImmutableMatrix, Symbol
from sympy.logic.boolalg import Boolean

from epidsl.analysis.equilibria.conditions import Conditions, QuadraticRoot, Requirement
from epidsl.analysis.equilibria.transforms import characteristic_rows, lookback_rows
from epidsl.analysis.findings import EIGENVALUE, Factor
from epidsl.analysis.r0.formulas import StrainFormula
from epidsl.analysis.spectrum.eigenvalues import blocks_of
from epidsl.symbolic.equations import derivatives, substituted
from epidsl.symbolic.field import Field, Ratio, TooHard, coefficients, indices_in
from epidsl.symbolic.shorthand import term_count
from epidsl.symbolic.signs import Signs, decided, limit_parts
from epidsl.symbolic.steady import Branch, exit_rates, polynomial_in
from epidsl.symbolic.steps import Difference
from epidsl.symbolic.system import System
from epidsl.symbolic.tidy import Tidy

Entry = TypeVar("Entry")

_LARGEST_BLOCK = 7
_LARGEST_TIMED_BLOCK = 14
_SHORT, _MOST_TERMS = 40, 10_000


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
class LocalFormulas:
    """`criteria` have the strains' symbols and the branch's unknown. `closed` are the same without the unknown."""

    jacobian: ImmutableMatrix | None = None
    factors: tuple[Factor, ...] = ()
    criteria: tuple[Boolean, ...] | None = None
    closed: tuple[Boolean, ...] = ()


def hurwitz_matrix(terms: Sequence[Entry], order: int, zero: Entry) -> list[list[Entry]]:
    """`terms` are a polynomial's coefficients, from the highest power down."""
    return [[terms[k] if 0 <= (k := 2 * j - i + 1) < len(terms) else zero for j in range(order)] for i in range(order)]


def schur_cohn_matrices(terms: Sequence[Any], zero: Any) -> Iterator[list[list[Any]]]:
    """All roots are inside the unit circle exactly when all their determinants are positive (Anderson and Jury, 1973).

    `terms` are a monic polynomial's coefficients, from the highest power down. The first two give P(1) and ±P(-1).
    """
    degree = len(terms) - 1
    yield [[reduce(add, terms)]]
    yield [[reduce(add, (-term if k % 2 else term for k, term in enumerate(terms)))]]
    for size in reversed(range(degree - 1, 0, -2)):
        for ends in ([-term for term in terms], terms):
            yield [
                [
                    (terms[j - i] if j >= i else zero) + (ends[degree - k] if (k := i + j + 1 - size) >= 0 else zero)
                    for j in range(size)
                ]
                for i in range(size)
            ]


def hurwitz_determinants(terms: Sequence[Expr]) -> list[Expr]:
    """The Hurwitz determinants, written in the coefficients as they are and not multiplied out."""
    names = [sympy.S.One, *sympy.symbols(f"a1:{len(terms)}", cls=sympy.Dummy)]
    field = Field(names)
    entries = list(map(field.of, names))
    minors = (field.determinant(hurwitz_matrix(entries, k, field.zero)) for k in range(1, len(terms)))
    tidy = Tidy(field, Signs(field, {}))
    return [tidy(minor).xreplace(dict(zip(names[1:], terms[1:], strict=True))) for minor in minors]


class _Work:
    def __init__(self, local: Local, entries: Sequence[Sequence[Expr]]) -> None:
        self.local, branch = local, local.branch
        entries = [[decided(entry, local.system.parameters) for entry in row] for row in entries]
        self.guards = [substituted(guard, branch.state) for guard in branch.guards]
        short = {name: r for name, r in local.strains.items() if term_count(r.power) <= _MOST_TERMS}
        self.rational = {name: r for name, r in short.items() if len(r.routes) <= 8 and not r.nested}
        exprs = [EIGENVALUE, *(entry for row in entries for entry in row), *branch.state.values(), *branch.coefficients]
        exprs += [part for strain in self.rational.values() for part in (strain.power, strain.excess)]
        self.field = Field([*exprs, *limit_parts(local.system.parameters)])
        self.signs = Signs(self.field, local.system.parameters)
        self.tidy = Tidy(self.field, self.signs)
        for expr in (expr for strain in self.rational.values() for expr in strain.preferred):
            self.tidy.prefer(expr)
        self.matrix = [[self.field.of(entry) for entry in row] for row in entries]
        self.pattern = np.array(list(map(bool, chain(*self.matrix))), bool).reshape(len(entries), len(entries))
        self.zeros = local.continuum
        self.factors: list[Factor] = []
        self.undecided = False
        self.strains: list[Symbol] = []
        self.unreduced: list[Boolean] = []
        self._requirements: list[Iterator[Requirement]] = []
        self._implied: list[Ratio] = []

    def add_block(self, block: Sequence[int], names: tuple[str, ...], governor: Symbol | None) -> None:
        self.strains += [governor] if governor else []
        for terms in _polynomials(self, block) if len(block) <= _LARGEST_BLOCK else ():
            if self.is_neutral(terms, names):
                continue
            written = _written(self, block, terms)
            polynomial = polynomial_in(EIGENVALUE, written)
            if self.local.system.equations.discrete:
                self.add_schur_cohn(Factor(names, polynomial), terms, governor is None)
                continue
            shown = hurwitz_determinants(written)
            self.factors.append(Factor(names, polynomial, tuple(shown)))
            self._requirements += [] if governor else [_hurwitz(self, terms, written, shown)]

    def is_neutral(self, terms: Sequence[Ratio], names: tuple[str, ...]) -> bool:
        """Whether the factor's root is due to a continuum or a conserved total. If so, the factor is recorded."""
        root = int(self.local.system.equations.discrete)
        if not self.zeros or len(terms) != 2 or terms[1] + self.field.of(root):
            return False
        self.zeros -= 1
        self.factors.append(Factor(names, EIGENVALUE - root))
        return True

    def add_schur_cohn(self, factor: Factor, terms: Sequence[Ratio], decides: bool) -> None:
        if max(map(len, terms)) ** (len(terms) - 2) > 1e7:
            self.factors.append(factor)
            self.undecided |= decides
            return
        minors = [self.field.determinant(matrix) for matrix in schur_cohn_matrices(terms, self.field.zero)]
        shown = [] if max(map(len, minors)) > 5 * _SHORT else minors
        self.factors.append(replace(factor, hurwitz=tuple(map(self.tidy, shown))))
        self._requirements += [map(Requirement, minors)] * decides

    def part(self, block: Sequence[int]) -> list[list[Ratio]]:
        return [[self.matrix[i][j] for j in block] for i in block]

    def governor(self, compartments: Sequence[Symbol]) -> Symbol | None:
        """The strain whose number decides this block, by the theorem of van den Driessche and Watmough."""
        return next((symbol for symbol, own in self.local.governed.items() if set(own) == set(compartments)), None)

    def concluded(self, found: LocalFormulas) -> LocalFormulas:
        """Adds the conditions of feasibility and stability."""
        branch = self.local.branch
        if branch.unknown is not None and not branch.root:
            raise TooHard("the equilibrium has no closed form")
        if self.undecided:
            raise TooHard("the Schur–Cohn determinants grow too large")
        following = _following(self.local.system, branch)
        self._implied = [self.field.of(branch.state[name]) for name in following]
        counts = [count for name, count in branch.state.items() if name not in following]
        feasible = [Requirement(self.field.of(count), strict=False) for count in counts]
        # The constant terms come first, as it is they that give thresholds such as R0 = 1.
        first = [*feasible, *map(next, self._requirements)]
        later = sorted(chain(*self._requirements), key=lambda need: len(need.value))
        if not branch.root:
            criteria = self._reduced([], first, later)
            return replace(found, criteria=criteria, closed=criteria)
        root = QuadraticRoot(branch, self.field, self._fresh)
        needed, given = root.existence()
        criteria = self._reduced(given, [*needed, *root.undecided(first)], root.undecided(later))
        closed = tuple(branch.closed(criterion, anywhere=not root.is_always_real) for criterion in criteria)
        return replace(found, criteria=criteria, closed=closed)

    def _fresh(self) -> Conditions:
        return Conditions(self.field, Signs(self.field, self.local.system.parameters), self.tidy, self.rational)

    def _reduced(self, given: list[Boolean], first: list[Requirement], later: list[Requirement]) -> tuple[Boolean, ...]:
        conditions = self._begun(given, first)
        if len(conditions.necessary) > 1:
            # A condition that was found late may imply earlier ones, so the reduction is repeated with it first.
            conditions = self._begun(given, [*conditions.necessary, *first])
        for requirement in later:
            conditions.require([requirement])
        for condition in self.unreduced:
            conditions.add(condition)
        return conditions.result()

    def _begun(self, given: list[Boolean], requirements: list[Requirement]) -> Conditions:
        field, conditions = self.field, self._fresh()
        for condition in (*given, *self.guards):
            conditions.add(condition)
        for symbol in self.strains:
            power = self.rational[symbol].power if symbol in self.rational else None
            if power is not None and all(atom.is_Symbol for atom in field.atoms):
                conditions.require([Requirement(field.one - field.of(power))])
            else:
                conditions.add(symbol < 1)
        conditions.require(requirements)
        for count in filter(None, self._implied):
            conditions.assume(count)
        return conditions


def _following(system: System, branch: Branch) -> list[Symbol]:
    """The uninfected, if they cannot be negative at an endemic equilibrium at which the infected are not.

    That is so when they obey linear equations with a Metzler matrix whose columns have negative sums.
    """
    equations, others = branch.equations, [name for name in system.live if name not in system.kept]
    if equations.discrete or equations.exits or all(branch.state[name] == 0 for name in system.kept):
        return []
    rates = [equations.rates[name] for name in others]
    matrix = derivatives(rates, others)
    if not others or matrix.has(*others):
        return []
    terms = [substituted(rate, dict.fromkeys(others, sympy.S.Zero)) for rate in rates]
    terms += [entry for (row, column), entry in matrix.todok().items() if row != column]
    losses = [-sum(matrix.col(column)) for column in range(len(others))]
    field = Field([*terms, *losses, *limit_parts(system.parameters)])
    signs = Signs(field, system.parameters)
    needed = [*filter(None, map(field.of, terms)), *map(field.of, losses)]
    return others if all(ratio and signs.of_ratio(ratio) > 0 for ratio in needed) else []


def findings(local: Local) -> Iterator[LocalFormulas]:
    """Yields the Jacobian, then with its factors, then with the conditions, as the time may run out between them."""
    equations = local.system.equations
    if isinstance(equations, Difference) and equations.has_memory:
        yield from _looking_back(local, equations)
    else:
        yield from _timed(local) if equations.exits else _ordinary(local)


def _ordinary(local: Local) -> Iterator[LocalFormulas]:
    system, branch = local.system, local.branch
    kept = system.coordinates
    partials = derivatives((branch.equations.rates[state] for state in kept), system.live)
    follow = sympy.Matrix(len(system.live), len(kept), lambda i, j: int(system.live[i] == kept[j]))
    for total in system.live_totals:
        *others, given = total
        for other in others:
            follow[system.live.index(given), kept.index(other)] = -total[other] / total[given]
    matrix = partials * follow + sympy.eye(len(kept)) * int(system.equations.discrete)
    work = _Work(local, [[substituted(entry, branch.state) for entry in row] for row in matrix.tolist()])
    found = LocalFormulas(ImmutableMatrix([[work.tidy(entry) for entry in row] for row in work.matrix]))
    yield found
    blocks = blocks_of(work.pattern)
    governors = [work.governor([kept[row] for row in block]) for block in blocks]
    if any(len(block) > _LARGEST_BLOCK and not governor for block, governor in zip(blocks, governors, strict=True)):
        raise TooHard("a block of the Jacobian is too large")
    for block, governor in zip(blocks, governors, strict=True):
        work.add_block(block, tuple(kept[row].name for row in block), governor)
    found = replace(found, factors=tuple(work.factors))
    yield found
    yield work.concluded(found)


def _polynomials(work: _Work, block: Sequence[int]) -> Iterator[list[Ratio]]:
    """The coefficients of each irreducible factor of the block's characteristic polynomial."""
    field, whole = work.field, work.field.zero
    for term in field.characteristic(work.part(block), EIGENVALUE):
        whole = whole * field.of(EIGENVALUE) + term
    return _irreducible(field, whole)


def _irreducible(field: Field, whole: Ratio) -> Iterator[list[Ratio]]:
    index = field.index[EIGENVALUE]
    for factor, power in sorted(whole.top.factor()[1], key=lambda pair: pair[0].degrees()[index]):
        *lower, lead = coefficients(factor, index)
        if lower:
            yield from [[field.one, *(Ratio.of(term, lead) for term in reversed(lower))]] * int(power)


def _written(work: _Work, block: Sequence[int], terms: Sequence[Ratio]) -> list[Expr]:
    """The coefficients: factored, or where that is long, in terms of the entries of the block."""
    sizes = [max((len(factor) for factor, _ in term.top.factor()[1]), default=0) for term in terms]
    long = [len(terms) == len(block) + 1 and size > _SHORT for size in sizes]
    if not any(long):
        return [work.tidy(term) for term in terms]
    names = [[sympy.Dummy() if entry else sympy.S.Zero for entry in row] for row in work.part(block)]
    pairs = zip(chain(*names), chain(*work.part(block)), strict=True)
    entries, field = {name: work.tidy(-entry) for name, entry in pairs if entry}, Field([EIGENVALUE, *chain(*names)])
    general = field.characteristic([[-field.of(entry) for entry in row] for row in names], EIGENVALUE)
    tidy = Tidy(field, Signs(field, {}))
    choices = zip(general, terms, long, strict=True)
    return [tidy(short).xreplace(entries) if far else work.tidy(term) for short, term, far in choices]


def _hurwitz(work: _Work, terms: Sequence[Ratio], written: Sequence[Expr], shown: list[Expr]) -> Iterator[Requirement]:
    """By Liénard and Chipart, positive coefficients leave only every second determinant to be tested."""
    field, degree = work.field, len(terms) - 1
    yield from (Requirement(terms[k], written=written[k]) for k in range(degree, 0, -1))
    for order in range(degree - 1, 1, -2):
        is_large = max(map(len, terms)) ** order > 1e9
        minor = None if is_large else field.determinant(hurwitz_matrix(terms, order, field.zero))
        if minor is None or len(minor) > _MOST_TERMS:
            work.unreduced.append(sympy.Gt(shown[order - 1], 0, evaluate=False))
        else:
            yield Requirement(minor, written=shown[order - 1])


def _timed(local: Local) -> Iterator[LocalFormulas]:
    system, branch = local.system, local.branch
    rates = exit_rates(branch.equations, branch.state, local.known)
    owners, rows = characteristic_rows(system, branch.equations, branch.state, rates)
    work, conclusive = _Work(local, rows), True
    work.zeros += len(system.live_totals)
    for block in blocks_of(work.pattern):
        members = list(dict.fromkeys(owners[row] for row in block))
        names, governor = tuple(state.name for state in members), work.governor(members)
        if not any(state in branch.equations.exits for state in members) and len(block) <= _LARGEST_BLOCK:
            growth = work.field.of(EIGENVALUE)
            for i in block:
                work.matrix[i] = [growth - entry if i == j else -entry for j, entry in enumerate(work.matrix[i])]
            work.add_block(block, names, governor)
        elif len(block) > _LARGEST_TIMED_BLOCK:
            raise TooHard("a block of the characteristic matrix is too large")
        elif (determinant := work.field.determinant(work.part(block))) - work.field.one:
            work.factors.append(Factor(names, _by_transforms(work, determinant)))
            work.strains += [governor] if governor else []
            conclusive &= governor is not None
    yield LocalFormulas(factors=tuple(work.factors))
    if not conclusive:
        raise TooHard("the characteristic function has the transform of a stay; with --erlang it is a polynomial")
    yield work.concluded(LocalFormulas(factors=tuple(work.factors)))


def _looking_back(local: Local, equations: Difference) -> Iterator[LocalFormulas]:
    system, branch = local.system, local.branch
    owners, rows = lookback_rows(system, equations, branch.state, exit_rates(equations, branch.state, local.known))
    work, conclusive = _Work(local, rows), True
    work.zeros += len(system.live_totals)
    far = {work.field.index[atom] for atom in work.field.atoms if atom != EIGENVALUE and atom.has(EIGENVALUE)}
    for block in blocks_of(work.pattern):
        members = list(dict.fromkeys(owner for row in block if (owner := owners[row]) is not None))
        names, governor = tuple(state.name for state in members), work.governor(members)
        if len(block) > _LARGEST_TIMED_BLOCK:
            raise TooHard("a block of the characteristic matrix is too large")
        determinant = work.field.determinant(work.part(block))
        work.strains += [governor] if governor else []
        if far & indices_in(determinant.top):
            work.factors.append(Factor(names, _by_transforms(work, determinant)))
            conclusive &= governor is not None
            continue
        for terms in _irreducible(work.field, determinant):
            if terms[-1] and not work.is_neutral(terms, names):
                polynomial = polynomial_in(EIGENVALUE, list(map(work.tidy, terms)))
                work.add_schur_cohn(Factor(names, polynomial), terms, governor is None)
    yield LocalFormulas(factors=tuple(work.factors))
    if not conclusive:
        cause = "a window or a stay is long or is a param, and the Schur–Cohn conditions are as many as its steps"
        raise TooHard(cause)
    yield work.concluded(LocalFormulas(factors=tuple(work.factors)))


def _by_transforms(work: _Work, determinant: Ratio) -> Expr:
    """The determinant, with its terms collected by the stays' transforms and by powers of the eigenvalue."""
    field = work.field
    parts = [(sympy.S.One, determinant.top)]
    divides = field.index[EIGENVALUE] in indices_in(determinant.bottom)
    for atom in (atom for atom in field.atoms if atom.has(EIGENVALUE) and not (divides and atom == EIGENVALUE)):
        split = ((factor, enumerate(coefficients(poly, field.index[atom]))) for factor, poly in parts)
        parts = [(factor * atom**n, part) for factor, powers in split for n, part in powers if not part.is_zero()]
    return sympy.Add(*(factor * work.tidy(Ratio.of(poly, determinant.bottom)) for factor, poly in parts))
