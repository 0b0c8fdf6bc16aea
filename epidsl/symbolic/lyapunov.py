"""The generator of the Itô equations applied to the sum of x - 1 - log(x), and a bound on it, term by term.

Where Lf has a constant bound at all times and positive states, solutions stay positive and finite: Khasminskii's test
for explosion (Stochastic Stability of Differential Equations, chapter 3).
"""

import math
from collections.abc import Collection, Iterator, Mapping
from itertools import chain, islice, product

import sympy
from sympy import Expr, Symbol

from epidsl.ir.forms.intervals import Interval
from epidsl.symbolic.algebra import exact
from epidsl.symbolic.changing import range_of
from epidsl.symbolic.equations import terms_of
from epidsl.symbolic.field import Field
from epidsl.symbolic.signs import Signs, limit_parts
from epidsl.symbolic.system import System

_MOST_CHOICES = 2000


def generator(system: System) -> Expr:
    rates = system.equations.rates
    noise = ((term / x) ** 2 / 2 for process in system.noise for x, term in process.items() if x in rates)
    return sympy.Add(*((1 - 1 / x) * rate for x, rate in rates.items() if rate != 0), *noise)


def bound(system: System, values: Mapping[Symbol, float], ranges: Mapping[Symbol, Interval]) -> Iterator[Expr]:
    """Yields a constant that the generator never exceeds at positive counts, if one is proved.

    A sign that the params' ranges leave open is taken from the `values`, where they give it. The constant holds for
    all values of the symbols in `ranges`.
    """
    states = system.equations.compartments

    def sign(expr: Expr) -> int:
        field = Field([expr, *limit_parts(system.parameters)])
        if not field.of(expr):
            return -1
        proved, value = Signs(field, system.parameters).of_ratio(field.of(expr)), sympy.S(expr.xreplace(values))
        return proved or (0 if not value.is_Number else 1 if value > 0 else -1)

    def supremum(expr: Expr) -> Expr | None:
        """An upper bound over the ranges, taken term by term. None if it is infinite."""
        total = sympy.S.Zero
        for part, factor in _grouped(expr, ranges).items():
            direction, (low, high) = sign(factor) if part != 1 else 1, range_of(part, ranges)
            ends = [] if factor == 0 else [high] if direction > 0 else [low] if direction < 0 else [low, high]
            if not all(map(math.isfinite, ends)):
                return None
            total += sympy.Max(*(factor * exact(float(f"{end:.15g}")) for end in ends)) if ends else 0
        return total

    def is_positive(expr: Expr) -> bool:
        if not expr.has(*states, *ranges):
            return expr != 0 and sign(expr) > 0
        if expr in ranges:
            return ranges[expr][0] > 0
        if expr.is_Add or expr.is_Mul:
            return all(map(is_positive, expr.args))
        return expr.is_Symbol or isinstance(expr, sympy.exp) or (expr.is_Pow and is_positive(expr.base))

    grouped = _grouped(generator(system), states)
    total = grouped.pop(sympy.S.One, sympy.S.Zero)
    for part, factor in grouped.items():
        if not is_positive(part) or (greatest := supremum(factor)) is None:
            return
        if (direction := sign(greatest)) >= 0:
            most = next((larger for larger in _larger(part, states) if not larger.has(*states)), None)
            if most is None:
                return
            total += (greatest if direction else sympy.Max(0, greatest)) * most
    if (found := supremum(total)) is not None:
        yield sympy.Add(*terms_of(found))


def _grouped(expr: Expr, symbols: Collection[Symbol]) -> dict[Expr, Expr]:
    """Each part of a term that has these symbols, with the sum of its factors."""
    grouped: dict[Expr, Expr] = {}
    for term in terms_of(expr):
        factor, part = term.as_independent(*symbols, as_Add=False) if symbols else (term, sympy.S.One)
        grouped[part] = grouped.get(part, 0) + factor
    return grouped


def _larger(part: Expr, states: Collection[Symbol]) -> Iterator[Expr]:
    """What the positive term becomes when each sum that it divides by is cut down to one of its terms."""
    choices = []
    for factor in sympy.Mul.make_args(part):
        base, power = factor.as_base_exp()
        terms = _smaller(base, states) if base.is_Add and power.is_negative else [base]
        choices.append([term**power for term in terms])
    return (sympy.Mul(*factors) for factors in islice(product(*choices), _MOST_CHOICES))


def _smaller(expr: Expr, states: Collection[Symbol]) -> list[Expr]:
    """The positive terms of a sum. A constant such as 1 - p stays whole, since 1 alone would be larger."""
    if not (expr.has(*states) and (expr.is_Add or expr.is_Mul)):
        return [expr]
    parts = [_smaller(part, states) for part in expr.args]
    choices = chain(*parts) if expr.is_Add else (sympy.Mul(*factors) for factors in product(*parts))
    return list(islice(choices, _MOST_CHOICES))
