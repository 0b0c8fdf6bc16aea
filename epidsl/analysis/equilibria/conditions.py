"""Reduces the inequalities of feasibility and stability to the few that do not follow from the others."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import combinations

import numpy as np
import sympy
from flint import fmpq
from sympy import Expr, Symbol
from sympy.logic.boolalg import Boolean

from epidsl.analysis.r0.formulas import StrainFormula
from epidsl.symbolic.field import Field, Poly, Ratio, TooHard, coefficients, indices_in, product_of
from epidsl.symbolic.signs import Signs
from epidsl.symbolic.steady import Branch
from epidsl.symbolic.tidy import Tidy

_READABLE_TERMS = 40
_MOST_PARAMS, _MOST_TERMS = 8, 400


@dataclass(frozen=True, eq=False)
class Requirement:
    """`value` must be positive, or if not `strict` at least 0. `written` is a short way to write a long one."""

    value: Ratio
    strict: bool = True
    written: Expr | None = None


class Conditions:
    """Gathers conditions in the params and in the symbols of the `strains`.

    `necessary` are the requirements that were kept, each without the factors whose sign was known by then.
    """

    def __init__(self, field: Field, signs: Signs, tidy: Tidy, strains: Mapping[Symbol, StrainFormula]) -> None:
        self._field, self._signs, self._tidy = field, signs, tidy
        self._kept: list[tuple[Poly, list[Poly], Boolean]] = []
        self._strict: list[Poly] = []
        self.necessary: list[Requirement] = []
        self._others: list[Boolean] = []
        self._factored: dict[Requirement, tuple[int, list[tuple[Poly, int]]]] = {}
        powers = {symbol: (field.of(strain.power), strain.degree) for symbol, strain in strains.items()}
        self._comparisons = [(field.of(strain.excess), symbol, sympy.S.One) for symbol, strain in strains.items()]
        self._comparisons += [
            (first[0] - second[0], a, b)
            for (a, first), (b, second) in combinations(powers.items(), 2)
            if first[1] == second[1]
        ]

    def result(self) -> tuple[Boolean, ...]:
        tests = [(test, parts) for _, parts, test in self._independent() if test is not sympy.true]
        kept = [test.strict if any(part in self._strict for part in parts) else test for test, parts in tests]
        found = [condition for condition in dict.fromkeys((*kept, *self._others)) if condition is not sympy.true]
        return (sympy.false,) if sympy.false in found else tuple(found)

    def _independent(self) -> list[tuple[Poly, list[Poly], Boolean]]:
        """The conditions that were kept, without those that the others imply. The longest are tried first."""
        kept, context = list(self._kept), self._field.context
        for entry in sorted(kept, key=lambda entry: -len(entry[0])):
            stated = [other[0] for other in kept if other is not entry and other[2] is not sympy.true]
            others = [poly for poly in stated if len(poly) <= _READABLE_TERMS]
            symbols = set().union(*map(indices_in, (entry[0], *others)))
            is_small = entry[2] is not sympy.true and others and len(entry[0]) <= _READABLE_TERMS
            if not is_small or any(self._signs.of(context.gen(index)) <= 0 for index in symbols):
                continue
            if any(_is_combination(entry[0] * factor, others) for factor in (1, *others)):
                kept = [other for other in kept if other is not entry]
        return kept

    def add(self, condition: Boolean) -> None:
        self._others.append(condition)

    def sign(self, value: Ratio) -> int:
        """The sign, if it follows from what has been required or assumed, and otherwise 0."""
        sign, unknown = self._open(Requirement(value))
        return 0 if unknown else sign

    def assume(self, value: Ratio) -> None:
        """Takes the value as positive, without making that a condition."""
        sign, factors = self._open(Requirement(value))
        if factors:
            self._kept.append((sign * product_of(factors), factors, sympy.true))
            self._signs.assume(self._kept[-1][0])

    def relation(self, value: Ratio) -> Boolean:
        """The condition that the value is positive. It is neither required nor assumed."""
        sign, factors = self._open(Requirement(value))
        return self._relation(sign * product_of(factors), True, None) if factors else sympy.S(sign > 0)

    def require(self, requirements: Sequence[Requirement]) -> None:
        """The simplest that is not yet proved is taken as given, and so on until none is left."""
        pending = [wanted for wanted in requirements if wanted.value or wanted.strict]
        while pending and sympy.false not in self._others:
            opened = [(wanted, *self._open(wanted)) for wanted in pending]
            undecided = [entry for entry in opened if entry[2]]
            for requirement, sign, _ in (entry for entry in opened if not entry[2]):
                self._close(requirement, sign)
            if not undecided:
                return
            requirement, sign, factors = min(undecided, key=lambda entry: self._effort(entry[2]))
            self._keep(requirement, sign, factors)
            self._close(requirement, 1)
            pending = [entry[0] for entry in undecided if entry[0] is not requirement]

    def _effort(self, factors: list[Poly]) -> tuple[bool, int, int]:
        """A key that sorts simple conditions first, and before all a comparison of R0 with 1, which implies many."""
        thresholds = (difference.top for difference, _, right in self._comparisons if difference and right == 1)
        known = len(factors) == 1 and any(divmod(threshold, factors[0])[1].is_zero() for threshold in thresholds)
        return not known, len(factors), sum(map(len, factors))

    def _factors(self, requirement: Requirement) -> tuple[int, list[tuple[Poly, int]]]:
        if requirement not in self._factored:
            (top, above), (bottom, below) = requirement.value.top.factor(), requirement.value.bottom.factor()
            self._factored[requirement] = (top * bottom > 0) - (top * bottom < 0), [*above, *below]
        return self._factored[requirement]

    def _open(self, requirement: Requirement) -> tuple[int, list[Poly]]:
        """The sign of the factors whose sign is known, and the others."""
        sign, factors = self._factors(requirement)
        unknown = []
        for factor in (factor for factor, power in factors if power % 2):
            if known := self._signs.of(factor):
                sign *= known
            else:
                unknown.append(factor)
        for product, parts, _ in self._kept:
            if len(parts) > 1 and all(part in unknown for part in parts):
                sign *= 1 if product == product_of(parts) else -1
                unknown = [factor for factor in unknown if factor not in parts]
        return sign, unknown

    def _close(self, requirement: Requirement, sign: int) -> None:
        """Once the sign of a requirement is known, it remains to require that no factor is 0."""
        if sign <= 0:
            self.add(sympy.false)
        elif requirement.strict:
            for factor, power in self._factors(requirement)[1]:
                self._strict.append(factor)
                known = self._signs.of(factor)
                if known and self._signs.may_vanish(factor):
                    self.add(self._relation(known * factor, True, None))
                    self._signs.assume(known * factor)
                elif not known and power % 2 == 0 and len(factor) <= _READABLE_TERMS:
                    self.add(sympy.Ne(self._tidy(self._field.whole(factor)), 0))

    def _keep(self, requirement: Requirement, sign: int, factors: list[Poly]) -> None:
        product = sign * product_of(factors)
        self._kept.append((product, factors, self._relation(product, requirement.strict, requirement.written)))
        self.necessary.append(replace(requirement, value=self._field.whole(product)))
        self._signs.assume(product)

    def _relation(self, poly: Poly, strict: bool, written: Expr | None) -> Boolean:
        above, below = (sympy.Gt, sympy.Lt) if strict else (sympy.Ge, sympy.Le)
        for difference, left, right in (entry for entry in self._comparisons if entry[0]):
            if divmod(difference.top, poly)[1].is_zero():
                sign = self._signs.of_ratio(difference / self._field.whole(poly))
                if sign:
                    return above(left, right) if sign > 0 else below(left, right) if right == 1 else above(right, left)
        if len(poly) > _READABLE_TERMS and written is not None:
            return above(written, 0, evaluate=False)
        if len(poly) > 20 * _READABLE_TERMS:
            raise TooHard("the formulas grow too large")
        gains = self._field.context.from_dict({powers: n for powers, n in poly.terms() if n > 0})
        scale = self._field.whole(self._field.context.constant(_leading_size(poly)))
        more, less = (self._tidy(self._field.whole(side) / scale) for side in (gains, gains - poly))
        return below(less, more) if more.is_number else above(more, less)


def _is_combination(target: Poly, given: Sequence[Poly]) -> bool:
    """Whether the target is a sum of positive terms and of the given polynomials times positive terms.

    A linear programme suggests the terms, and exact subtraction confirms them.
    """
    from scipy.optimize import linprog

    shifts = {
        (number, tuple(int(a - b) for a, b in zip(wanted, own, strict=True)))
        for number, poly in enumerate(given)
        for own, size in poly.terms()
        for wanted, needed in target.terms()
        if size < 0 and needed < 0
    }
    context = target.context()
    parts = [given[k] * context.from_dict({shift: 1}) for k, shift in sorted(shifts) if min(shift) >= 0]
    if not 0 < len(parts) <= 200:
        return False
    tables = [poly.to_dict() for poly in (*parts, target)]
    matrix = np.array([[float(table.get(row, 0)) for table in tables] for row in sorted(set().union(*tables))])
    result = linprog(np.ones(len(parts)), matrix[:, :-1], matrix[:, -1])
    for part, size in zip(parts, result.x, strict=True) if result.success else ():
        target -= part * fmpq(*Fraction(max(size, 0)).limit_denominator(1000).as_integer_ratio())
    return bool(result.success and all(size > 0 for size in target.coeffs()))


def _leading_size(poly: Poly) -> Poly:
    size = abs(poly.leading_coefficient())
    return size if max(map(abs, poly.coeffs())) > 12 else 1


class QuadraticRoot:
    """Conditions on an equilibrium whose unknown is a root of a quadratic, without the square root where possible.

    As on paper, the quadratic is solved for a param instead. Many signs are then plain, since the unknown is positive
    and the quadratic's derivative has the sign of the square root. `fresh` gives conditions that assume nothing yet.
    """

    def __init__(self, branch: Branch, field: Field, fresh: Callable[[], Conditions]) -> None:
        self._branch, self._field, self._fresh, self._plain = branch, field, fresh, fresh()
        self._terms = [field.of(term) for term in branch.coefficients]
        self._signs = list(map(self._plain.sign, self._terms))
        self._unknown = field.index[branch.unknown]
        whole = field.of(branch.polynomial)
        slope = whole.derivative(self._unknown) * field.of(branch.root)
        solved = [
            (index, Ratio.of(-parts[0], parts[1]))
            for index in sorted(indices_in(whole.top) - {self._unknown})
            if field.atoms[index].is_Symbol and len(parts := coefficients(whole.top, index)) == 2
        ]
        self._trials = [(*pair, fresh()) for pair in sorted(solved, key=lambda pair: len(pair[1]))[:_MOST_PARAMS]]
        for index, value, trial in self._trials:
            if sign := self._plain.sign(own := field.of(field.atoms[index])):
                trial.assume(own.substituted(index, value) * field.of(sign))
            trial.assume(slope.substituted(index, value))

    @property
    def is_always_real(self) -> bool:
        return self._signs[0] * self._signs[2] < 0

    def existence(self) -> tuple[list[Requirement], list[Boolean]]:
        """The conditions for the root to be real and positive."""
        branch, (_, b, c), (lead, middle, last) = self._branch, self._terms, self._signs
        real = sympy.Gt(branch.discriminant, 0, evaluate=False)
        if self.is_always_real and branch.root == lead:
            return [], []
        if lead <= 0:
            return [], [real, sympy.Gt(branch.unknown, 0)]
        if branch.root < 0 or last > 0:
            return [Requirement(c), Requirement(-b)], [real]
        below = self._fresh()
        below.assume(c)
        if middle > 0 or below.sign(b) > 0:
            return [Requirement(-c)], []
        return [], [self._plain.relation(-c) | (self._plain.relation(-b) & real)]

    def undecided(self, requirements: Iterable[Requirement]) -> list[Requirement]:
        """Drops the requirements that hold wherever the root exists and the earlier ones hold."""
        left = []
        for requirement in requirements:
            value, sign = requirement.value, 0
            if self._unknown in indices_in(value.top) | indices_in(value.bottom) and len(value) <= _MOST_TERMS:
                sign = self._sign(value)
            if sign <= 0:
                left.append(Requirement(-self._field.one) if sign else requirement)
        return left

    def _sign(self, value: Ratio) -> int:
        """The sign of the value. If none is proved, the value is taken as positive from now on."""
        tried = []
        for index, param, trial in self._trials:
            tried.append((trial, value.substituted(index, param)))
            if sign := trial.sign(tried[-1][1]):
                return sign
        for trial, written in tried:
            trial.assume(written)
        return 0
