"""Writes rational functions as a person would: factored, with each factor positive where its sign is known."""

import sympy
from sympy import Expr

from epidsl.symbolic.field import Field, Poly, Ratio, TooHard, as_number, coefficients, indices_in
from epidsl.symbolic.signs import Signs

MOST_TERMS = 600


class Tidy:
    def __init__(self, field: Field, signs: Signs) -> None:
        self._field, self._signs = field, signs
        self._aliases: list[tuple[Poly, Expr, Ratio]] = []

    def prefer(self, expr: Expr) -> None:
        """From now on the longest factor of this expression is written by way of the expression itself."""
        ratio = self._field.of(expr)
        longest, power = max(ratio.top.factor()[1], key=lambda pair: len(pair[0]), default=(ratio.top, 0))
        if power == 1 and len(longest) > 2:
            self._aliases.append((longest, expr, self._field.whole(longest) / ratio))

    def __call__(self, ratio: Ratio) -> Expr:
        named = sympy.S.One
        for poly, expr, rest in self._aliases if ratio else ():
            for side, power in ((ratio.top, 1), (ratio.bottom, -1)):
                if divmod(side, poly)[1].is_zero():
                    named, ratio = named * expr**power, ratio * (rest / self._field.whole(poly)) ** power
        return sympy.Mul(named, *self._factors(ratio))

    def _factors(self, ratio: Ratio) -> list[Expr]:
        number, unsigned = sympy.S.One, None
        parts: list[tuple[Poly, int]] = []
        for side, direction in ((ratio.top, 1), (ratio.bottom, -1)):
            content, factors = side.factor()
            number *= as_number(content) ** direction
            for factor, power in factors:
                if len(factor) > MOST_TERMS:
                    raise TooHard("the formulas grow too large")
                sign = self._signs.of(factor) if len(factor) > 1 else 1
                scale = _natural_scale(factor) * (sign or 1)
                number *= as_number(scale) ** int(power * direction)
                unsigned = len(parts) if not sign and power % 2 and unsigned is None else unsigned
                parts.append((factor / scale, int(power * direction)))
        if number < 0 and unsigned is not None:
            number, parts[unsigned] = -number, (-parts[unsigned][0], parts[unsigned][1])
        return [number, *(self._nested(poly) ** power for poly, power in parts)]

    def _nested(self, poly: Poly) -> Expr:
        """An irreducible polynomial, gathered by one symbol where both parts then factor and so get shorter."""
        best = self._field.expanded(poly)
        if not 3 <= len(poly) <= 60:
            return best
        splits = [(index, coefficients(poly, index)) for index in indices_in(poly) if poly.degrees()[index] == 1]
        sizes = [(sum(map(_factored_size, parts)), index, parts) for index, parts in splits]
        if sizes and (least := min(sizes, key=lambda entry: entry[:2]))[0] + 1 < _size(poly):
            rest, slope = (self(self._field.whole(part)) for part in least[2])
            return rest + slope * self._field.atoms[least[1]]
        return best


def _size(poly: Poly) -> int:
    return sum(max(1, sum(power > 0 for power in powers)) for powers in poly.monoms())


def _factored_size(poly: Poly) -> int:
    return sum(_size(factor) for factor, _ in poly.factor()[1])


def _natural_scale(poly: Poly) -> Poly:
    """FLINT makes coefficients whole, which turns `mu + 0.1428` into `5000*mu + 714`. This is what undoes that."""
    sizes = [abs(number) for number in poly.coeffs()]
    return sizes[0] if max(sizes) > 12 else sizes[0] / sizes[0]
