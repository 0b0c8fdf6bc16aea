"""The generator of the Itô equations applied to the sum of x - 1 - log(x), and a bound on it, term by term."""

from collections.abc import Iterator, Mapping
from itertools import islice, product

import sympy
from sympy import Expr, Symbol

from epidsl.symbolic.equations import terms_of
from epidsl.symbolic.field import Field
from epidsl.symbolic.signs import Signs, limit_parts
from epidsl.symbolic.system import System

_MOST_CHOICES = 2000


def generator(system: System) -> Expr:
    rates = system.equations.rates
    noise = ((term / it) ** 2 / 2 for process in system.noise for it, term in process.items() if it in rates)
    return sympy.Add(*((1 - 1 / it) * rate for it, rate in rates.items() if rate != 0), *noise)


def bound(system: System, values: Mapping[Symbol, float]) -> Iterator[Expr]:
    """Yields a constant that the generator never exceeds at positive counts, if one is proved.

    A sign that the params' ranges leave open is taken from the `values`, where they give it.
    """
    states = system.equations.compartments
    grouped: dict[Expr, Expr] = {}
    for term in terms_of(generator(system)):
        factor, part = term.as_independent(*states, as_Add=False)
        grouped[part] = grouped.get(part, 0) + factor

    def sign(expr: Expr) -> int:
        field = Field([expr, *limit_parts(system.parameters)])
        if not field.of(expr):
            return -1
        proved, value = Signs(field, system.parameters).of_ratio(field.of(expr)), sympy.S(expr.xreplace(values))
        return proved or (0 if not value.is_Number else 1 if value > 0 else -1)

    def is_positive(expr: Expr) -> bool:
        if not expr.has(*states):
            return expr != 0 and sign(expr) > 0
        if expr.is_Add or expr.is_Mul:
            return all(map(is_positive, expr.args))
        return expr.is_Symbol or isinstance(expr, sympy.exp) or (expr.is_Pow and is_positive(expr.base))

    total = grouped.pop(sympy.S.One, sympy.S.Zero)
    for part, factor in grouped.items():
        if not is_positive(part):
            return
        if (direction := sign(factor)) >= 0:
            most = next((it for it in _larger(part) if not it.has(*states)), None)
            if most is None:
                return
            total += (factor if direction else sympy.Max(0, factor)) * most
    yield sympy.Add(*terms_of(total))


def _larger(part: Expr) -> Iterator[Expr]:
    """What the positive term becomes when each sum that it divides by is cut down to one of its terms."""
    choices = []
    for factor in sympy.Mul.make_args(part):
        base, power = factor.as_base_exp()
        choices.append([it**power for it in terms_of(base)] if base.is_Add and power.is_negative else [factor])
    return (sympy.Mul(*it) for it in islice(product(*choices), _MOST_CHOICES))
