"""Rational functions of many symbols, on FLINT, which factors in milliseconds what takes sympy minutes.

Whatever is not rational, such as `exp(-mu*tau)`, counts as one more symbol.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import flint
import sympy
from sympy import Expr

from epidsl.symbolic.algebra import exact

Poly = Any

_MOST_PRODUCTS = 30_000_000


class TooHard(Exception):
    """Symbolic work that is not worth going on with. The message completes "… because"."""


def times(first: Poly, second: Poly) -> Poly:
    if len(first) * len(second) > _MOST_PRODUCTS:
        raise TooHard("the formulas grow too large")
    return first * second


def product_of(factors: Iterable[Poly]) -> Poly:
    return reduce(times, factors)


@dataclass(frozen=True, eq=False)
class Ratio:
    """A quotient of polynomials, in lowest terms."""

    top: Poly
    bottom: Poly

    @staticmethod
    def of(top: Poly, bottom: Poly) -> "Ratio":
        if bottom.is_zero():
            raise TooHard("a rate is 0/0 there")
        common = top.gcd(bottom) * bottom.leading_coefficient()
        return Ratio(top / common, bottom / common)

    def __bool__(self) -> bool:
        return not self.top.is_zero()

    def __len__(self) -> int:
        return len(self.top) + len(self.bottom)

    def __neg__(self) -> "Ratio":
        return Ratio(-self.top, self.bottom)

    def __add__(self, other: "Ratio") -> "Ratio":
        if not (self and other):
            return self or other
        common = self.bottom.gcd(other.bottom)
        mine, theirs = self.bottom / common, other.bottom / common
        return Ratio.of(times(self.top, theirs) + times(other.top, mine), times(self.bottom, theirs))

    def __sub__(self, other: "Ratio") -> "Ratio":
        return self + -other

    def __mul__(self, other: "Ratio") -> "Ratio":
        return Ratio.of(times(self.top, other.top), times(self.bottom, other.bottom))

    def __truediv__(self, other: "Ratio") -> "Ratio":
        return self * Ratio(other.bottom, other.top)

    def __pow__(self, power: int) -> "Ratio":
        top, bottom = (self.top, self.bottom) if power >= 0 else (self.bottom, self.top)
        return Ratio.of(top ** abs(power), bottom ** abs(power))

    def derivative(self, index: int) -> "Ratio":
        top = self.top.derivative(index) * self.bottom - self.top * self.bottom.derivative(index)
        return Ratio.of(top, self.bottom**2)

    def substituted(self, index: int, value: "Ratio") -> "Ratio":
        excess = max(self.top.degrees()[index], 0) - self.bottom.degrees()[index]
        ratio = Ratio.of(cleared(self.top, index, value), cleared(self.bottom, index, value))
        return ratio * Ratio(value.bottom**0, value.bottom) ** int(excess)


def coefficients(poly: Poly, index: int) -> list[Poly]:
    """The coefficients of each power of one symbol, lowest power first."""
    found, symbol = [], poly.context().gen(index)
    while not poly.is_zero():
        found.append(poly.subs({index: 0}))
        poly = (poly - found[-1]) / symbol
    return found


def cleared(poly: Poly, index: int, value: Ratio) -> Poly:
    """The polynomial with the value for one symbol, times the power of its denominator that keeps it a polynomial."""
    if poly.degrees()[index] <= 0:
        return poly
    *lower, result = coefficients(poly, index)
    scale = value.bottom
    for coefficient in reversed(lower):
        result, scale = times(result, value.top) + times(coefficient, scale), times(scale, value.bottom)
    return result


def indices_in(poly: Poly) -> set[int]:
    return {index for index, degree in enumerate(poly.degrees()) if degree > 0}


def _is_whole_power(expr: Expr) -> bool:
    return bool(expr.is_Pow and expr.exp.is_Integer and abs(expr.exp) <= 64)


def atoms_of(expr: Expr) -> Iterator[Expr]:
    if expr.is_Add or expr.is_Mul or _is_whole_power(expr):
        for part in expr.args:
            yield from atoms_of(part)
    elif expr.has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo):
        raise TooHard("a rate is 0/0 or infinite there")
    elif not expr.is_Number:
        yield expr


class Field:
    """The field of rational functions in the symbols and other atoms of the given expressions."""

    def __init__(self, exprs: Iterable[Expr]) -> None:
        found = {atom for expr in exprs for atom in atoms_of(sympy.S(expr))}
        self.atoms: list[Expr] = sorted(found, key=sympy.default_sort_key)
        self.index = {atom: index for index, atom in enumerate(self.atoms)}
        self.context = flint.fmpq_mpoly_ctx.get(("x", max(1, len(self.atoms))), "lex")
        self._known: dict[Expr, Ratio] = {}
        self.zero, self.one = self.of(sympy.S.Zero), self.of(sympy.S.One)

    def whole(self, poly: Poly) -> Ratio:
        return Ratio(poly, self.context.constant(1))

    def of(self, expr: Expr) -> Ratio:
        if expr not in self._known:
            self._known[expr] = self._convert(sympy.S(expr))
        return self._known[expr]

    def _convert(self, expr: Expr) -> Ratio:
        if expr.is_Number:
            number = expr if expr.is_Rational else exact(float(expr))
            return self.whole(self.context.constant(flint.fmpq(int(number.p), int(number.q))))
        if _is_whole_power(expr):
            return self.of(expr.base) ** int(expr.exp)
        if not (expr.is_Add or expr.is_Mul):
            return self.whole(self.context.gen(self.index[expr]))
        result, *others = map(self.of, expr.args)
        for other in others:
            result = result + other if expr.is_Add else result * other
        return result

    def expanded(self, poly: Poly) -> Expr:
        powers = ([atom ** int(n) for atom, n in zip(self.atoms, row, strict=False) if n] for row in poly.monoms())
        return sympy.Add(*(sympy.Mul(as_number(a), *row) for a, row in zip(poly.coeffs(), powers, strict=True)))

    def plain(self, ratio: Ratio) -> Expr:
        return self.expanded(ratio.top) / self.expanded(ratio.bottom)

    def solved(self, matrix: Sequence[Sequence[Ratio]], targets: Sequence[Sequence[Ratio]]) -> list[list[Ratio]]:
        """The matrix's inverse times the targets."""
        size = len(matrix)
        rows = [[*left, *right] for left, right in zip(matrix, targets, strict=True)]
        for column in range(size):
            pivot = next((row for row in range(column, size) if rows[row][column]), None)
            if pivot is None:
                raise TooHard("the matrix of transitions is singular")
            rows[column], rows[pivot] = rows[pivot], rows[column]
            lead = rows[column] = [entry / rows[column][column] for entry in rows[column]]
            for row in (k for k in range(size) if k != column and rows[k][column]):
                share = rows[row][column]
                rows[row] = [mine - share * its if its else mine for mine, its in zip(rows[row], lead, strict=True)]
        return [row[size:] for row in rows]

    def determinant(self, matrix: Sequence[Sequence[Ratio]]) -> Ratio:
        """Laplace expansion with each minor computed once. It needs no division, and is quick on a sparse matrix."""
        minors, scale = {0: self.one.top}, self.one.top
        for row in matrix:
            common = self.one.top
            for entry in row:
                common = times(common, entry.bottom / common.gcd(entry.bottom))
            entries = [(column, times(entry.top, common / entry.bottom)) for column, entry in enumerate(row) if entry]
            grown: dict[int, Poly] = {}
            for used, minor in minors.items():
                for column, entry in (pair for pair in entries if not used >> pair[0] & 1):
                    term = times(minor, entry) * (-1) ** (used >> column).bit_count()
                    grown[used | 1 << column] = grown.get(used | 1 << column, 0) + term
            minors, scale = grown, times(scale, common)
            if len(minors) > 20_000:
                raise TooHard("the matrix is too large")
        return Ratio.of(sum(minors.values(), self.zero.top), scale)

    def characteristic(self, matrix: Sequence[Sequence[Ratio]], symbol: Expr) -> list[Ratio]:
        """The coefficients of the characteristic polynomial in `symbol`, from the leading 1 down."""
        own = self.of(symbol)
        shifted = [[own - entry if i == j else -entry for j, entry in enumerate(row)] for i, row in enumerate(matrix)]
        whole = self.determinant(shifted)
        return [Ratio.of(term, whole.bottom) for term in reversed(coefficients(whole.top, self.index[symbol]))]


def as_number(fraction: Any) -> Expr:
    return sympy.Rational(int(fraction.p), int(fraction.q))
