"""Reduces the inequalities of feasibility and stability to the few that do not follow from the others."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import sympy
from sympy import Expr, Symbol
from sympy.logic.boolalg import Boolean

from epidsl.analysis.r0.formulas import StrainFormula
from epidsl.symbolic.field import Field, Poly, Ratio, TooHard, product_of
from epidsl.symbolic.signs import Signs
from epidsl.symbolic.tidy import Tidy

_READABLE_TERMS = 40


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
        powers = {symbol: (field.of(it.power), it.degree) for symbol, it in strains.items()}
        self._comparisons = [(field.of(it.excess), symbol, sympy.S.One) for symbol, it in strains.items()]
        self._comparisons += [
            (first[0] - second[0], a, b)
            for (a, first), (b, second) in combinations(powers.items(), 2)
            if first[1] == second[1]
        ]

    def result(self) -> tuple[Boolean, ...]:
        kept = [it.strict if any(factor in self._strict for factor in factors) else it for _, factors, it in self._kept]
        found = [it for it in dict.fromkeys((*kept, *self._others)) if it is not sympy.true]
        return (sympy.false,) if sympy.false in found else tuple(found)

    def add(self, condition: Boolean) -> None:
        self._others.append(condition)

    def sign(self, value: Ratio) -> int:
        """As far as it follows from what has been required or assumed; else 0."""
        sign, unknown = self._open(Requirement(value))
        return 0 if unknown else sign

    def assume(self, value: Ratio) -> None:
        """Takes the value as positive, without making that a condition."""
        sign, factors = self._open(Requirement(value))
        if factors:
            self._kept.append((sign * product_of(factors), factors, sympy.true))
            self._signs.assume(self._kept[-1][0])

    def relation(self, value: Ratio) -> Boolean:
        """That the value is positive, which is neither required nor assumed."""
        sign, factors = self._open(Requirement(value))
        return self._relation(sign * product_of(factors), True, None) if factors else sympy.S(sign > 0)

    def require(self, requirements: Sequence[Requirement]) -> None:
        """The simplest that is not yet proved is taken as given, and so on until none is left."""
        pending = [it for it in requirements if it.value or it.strict]
        while pending and sympy.false not in self._others:
            opened = [(it, *self._open(it)) for it in pending]
            undecided = [it for it in opened if it[2]]
            for requirement, sign, _ in (it for it in opened if not it[2]):
                self._close(requirement, sign)
            if not undecided:
                return
            requirement, sign, factors = min(undecided, key=lambda it: self._effort(it[2]))
            self._keep(requirement, sign, factors)
            self._close(requirement, 1)
            pending = [it[0] for it in undecided if it[0] is not requirement]

    def _effort(self, factors: list[Poly]) -> tuple[bool, int, int]:
        """R0 = 1 comes first, as much follows from it."""
        thresholds = (difference.top for difference, _, right in self._comparisons if difference and right == 1)
        known = len(factors) == 1 and any(divmod(it, factors[0])[1].is_zero() for it in thresholds)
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
            if len(parts) > 1 and all(it in unknown for it in parts):
                sign *= 1 if product == product_of(parts) else -1
                unknown = [it for it in unknown if it not in parts]
        return sign, unknown

    def _close(self, requirement: Requirement, sign: int) -> None:
        """What is left to ask of a requirement whose sign is settled: that no factor is 0."""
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
        for difference, left, right in (it for it in self._comparisons if it[0]):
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


def _leading_size(poly: Poly) -> Poly:
    size = abs(poly.leading_coefficient())
    return size if max(map(abs, poly.coeffs())) > 12 else 1
