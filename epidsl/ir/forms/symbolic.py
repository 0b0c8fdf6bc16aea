"""The sympy forms of the operations that are more than one of sympy's own functions."""

from typing import Any

import sympy
from sympy import Expr
from sympy.logic.boolalg import Boolean

_LARGEST_EXACT_POWER = 64


def as_condition(value: Any) -> Boolean:
    return value if isinstance(value, Boolean) and not isinstance(value, Expr) else sympy.Ne(value, 0)


def as_number(value: Any) -> Expr:
    return value if isinstance(value, Expr) else sympy.Piecewise((1, value), (0, True))


def power(base: Expr, exponent: Expr) -> Expr:
    """sympy would work out every digit of `0.9999^18250`."""
    if base.is_Number and exponent.is_Number and abs(exponent) > _LARGEST_EXACT_POWER:
        return sympy.Float(base, 17) ** sympy.Float(exponent, 17)
    return base**exponent


def choose(condition: Any, a: Any, b: Any) -> Expr:
    return sympy.Piecewise((as_number(a), as_condition(condition)), (as_number(b), True))
