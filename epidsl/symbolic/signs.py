"""Proves the signs of polynomials from the params' ranges and from inequalities that are taken as given.

Each range or inequality becomes a change of variable onto the positive numbers. A polynomial whose coefficients then
all have one sign has that sign. The proof is of the interior; `may_vanish` looks at the ends of the ranges.
"""

import random
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import product

import flint
import sympy
from sympy import Expr, Symbol
from sympy.core.relational import Relational

from epidsl.symbolic.algebra import Parameter
from epidsl.symbolic.field import Field, Poly, Ratio, TooHard, cleared, coefficients, indices_in

_MOST_TERMS = 400_000
_SAMPLES = 16


def limit_parts(parameters: Mapping[Symbol, Parameter]) -> list[Expr]:
    """The ends of the params' ranges, which a field must contain for `Signs` to use it."""
    return [end for param in parameters.values() for end in param.limits or () if end.is_finite is not False]


def decided(expr: Expr, parameters: Mapping[Symbol, Parameter]) -> Expr:
    """Drops the cases that the params' ranges rule out, such as a negative capacity in `min(I, capacity)`."""
    outcomes = {}
    for test in (test for test in sympy.S(expr).atoms(Relational) if test.free_symbols <= parameters.keys()):
        field = Field([test.lhs - test.rhs, *limit_parts(parameters)])
        signs, difference = Signs(field, parameters), field.of(test.lhs - test.rhs)
        if (sign := signs.of_ratio(difference)) and not signs.may_vanish(difference.top):
            outcomes[test] = test.func(sign, 0)
    return expr.xreplace(outcomes) if outcomes else expr


def _coefficient_sign(poly: Poly) -> int:
    numbers = poly.coeffs()
    return 0 if not numbers else 1 if min(numbers) > 0 else -1 if max(numbers) < 0 else 0


class Signs:
    """Symbols other than the `parameters` are positive. A sign is 1 or -1, and 0 where none is proved."""

    def __init__(self, field: Field, parameters: Mapping[Symbol, Parameter]) -> None:
        self._field, self._parameters = field, parameters
        self._changes: list[tuple[int, Ratio]] = []
        self._unsigned: set[int] = set()
        self._ends: dict[int, list[Ratio]] = {}
        self._given: list[Poly] = []
        self._proved: dict[str, int] = {}
        self._points: list[list] = []
        # A range in terms of other params comes before theirs.
        for atom in sorted(field.atoms, key=lambda atom: all(end.is_number for end in self._range(atom) or ())):
            self._confine(field.index[atom], atom)

    def _range(self, atom: Expr) -> tuple[Expr, Expr] | None:
        param = self._parameters.get(atom)
        if param is not None:
            return param.limits or ((-sympy.oo, sympy.S.Zero) if (param.value or 0) < 0 else (sympy.S.Zero, sympy.oo))
        signed = atom.xreplace({symbol: self._signed(symbol) for symbol in atom.free_symbols})
        base, power = signed.as_base_exp()
        if (base - 1).is_positive and power.is_negative:
            return sympy.S.Zero, sympy.S.One
        return (sympy.S.Zero, sympy.oo) if signed.is_positive else None

    def _signed(self, symbol: Symbol) -> Symbol:
        ends = self._range(symbol) if symbol in self._parameters else (sympy.S.Zero,)
        return sympy.Dummy(positive=True) if ends and ends[0].is_nonnegative else sympy.Dummy(real=True)

    def _confine(self, index: int, atom: Expr) -> None:
        field, ends = self._field, self._range(atom)
        low, high = (None if end.is_finite is False else field.of(end) for end in ends or (sympy.oo, sympy.oo))
        own, param = field.of(atom), self._parameters.get(atom)
        if low is not None and high is not None:
            self._changes.append((index, (low + high * own) / (field.one + own)))
        elif high is not None:
            self._changes.append((index, high - own))
        elif low is None:
            self._unsigned.add(index)
        elif low:
            self._changes.append((index, low + own))
        if param is not None and (param.limits or param.value == 0):
            self._ends[index] = [end for end in (low, high) if end is not None]

    def of(self, poly: Poly) -> int:
        if poly.is_constant():
            return _coefficient_sign(poly)
        key = str(poly)
        if key not in self._proved:
            self._proved[key] = self._prove(poly)
        return self._proved[key]

    def of_ratio(self, ratio: Ratio) -> int:
        sign = 1
        for poly in (ratio.top, ratio.bottom):
            number, factors = poly.factor()
            sign *= (number > 0) - (number < 0)
            for factor, power in factors:
                sign *= self.of(factor) if power % 2 else 1
        return sign

    def _prove(self, poly: Poly) -> int:
        indices = indices_in(poly)
        if all(self._field.atoms[index].is_number for index in indices):
            return int(sympy.sign(self._field.expanded(poly).evalf(30)))
        if indices & self._unsigned or len({poly(*point) > 0 for point in self._samples()}) > 1:
            return 0
        with suppress(TooHard):
            return _coefficient_sign(self._changed(poly))
        return 0

    def _changed(self, poly: Poly) -> Poly:
        for index, value in self._changes:
            if len(poly) > _MOST_TERMS:
                raise TooHard("the formulas grow too large")
            if poly.degrees()[index] > 0:
                if _coefficient_sign(value.bottom) != 1:
                    raise TooHard("a range has a denominator of unknown sign")
                poly = cleared(poly, index, value)
        return poly

    def _samples(self) -> list[list]:
        """Points of the region, which refute most false claims at little cost."""
        generator = random.Random(0)
        while len(self._points) < _SAMPLES:
            point = [
                flint.fmpq(generator.randint(1, 9), 7) * flint.fmpq(8) ** generator.randint(-3, 3)
                for _ in self._field.atoms
            ]
            for index, value in reversed(self._changes):
                point[index] = value.top(*point) / value.bottom(*point)
            self._points.append(point)
        return self._points

    def assume(self, poly: Poly) -> None:
        """Takes the polynomial as positive from now on."""
        self._given.append(poly)
        options = []
        with suppress(TooHard):
            changed = self._changed(poly)
            if not indices_in(changed) & self._unsigned:
                options = self._thresholds(changed) or self._thresholds(self._in_proportion(changed))
        if options:
            *_, index, rest, slope = min(options, key=lambda option: option[:3])
            field, root = self._field, Ratio.of(-rest, slope)
            own = field.of(field.atoms[index])
            above = _coefficient_sign(slope) > 0
            self._changes.append((index, root * (field.one + own) if above else root / (field.one + own)))
        self._points = []
        self._proved = {key: sign for key, sign in self._proved.items() if sign} | {str(poly): 1, str(-poly): -1}

    def _thresholds(self, poly: Poly) -> list[tuple[bool, int, int, Poly, Poly]]:
        """The symbols in which the polynomial is linear, with a root that is always positive."""
        linear = [(index, coefficients(poly, index)) for index in indices_in(poly) if poly.degrees()[index] == 1]
        return [
            (index in self._ends, len(slope), index, rest, slope)
            for index, (rest, slope) in linear
            if _coefficient_sign(rest) * _coefficient_sign(slope) == -1
        ]

    def _in_proportion(self, poly: Poly) -> Poly:
        """Writes the rates of all routes of infection as multiples of the first, in which there is then a threshold."""
        gains, losses = ([powers for powers, n in poly.terms() if n * side > 0] for side in (1, -1))
        for routes, others in ((gains, losses), (losses, gains)):
            rates: list[int] = []
            unshared = [k for k in indices_in(poly) if not any(powers[k] for powers in others)]
            for index in sorted(unshared, key=lambda k: (k in self._ends, k)):
                if all(sum(powers[k] for k in (*rates, index)) <= 1 for powers in routes):
                    rates.append(index)
            if len(rates) > 1 and all(any(powers[k] for k in rates) for powers in routes):
                first, *rest = map(self._field.context.gen, rates)
                for index, rate in zip(rates[1:], rest, strict=True):
                    self._changes.append((index, self._field.whole(first * rate)))
                    poly = cleared(poly, *self._changes[-1])
                break
        return poly

    def may_vanish(self, poly: Poly) -> bool:
        """Whether a polynomial of one sign is 0 at some corner of the params' ranges that what is given allows."""
        if any(poly == given or poly == -given for given in self._given):
            return False
        closed = sorted(indices_in(poly) & self._ends.keys())
        if len(closed) > 6:
            return True
        for corner in product(*(self._ends[index] for index in closed)):
            at_corner = _at([poly, *self._given], closed, corner)
            if at_corner[0].is_zero() and not any(poly.is_zero() or self.of(poly) < 0 for poly in at_corner[1:]):
                return True
        return False


def _at(polys: Iterable[Poly], indices: Sequence[int], values: Sequence[Ratio]) -> list[Poly]:
    polys = list(polys)
    for index, value in zip(indices, values, strict=True):
        polys = [cleared(poly, index, value) for poly in polys]
    return polys
