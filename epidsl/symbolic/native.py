"""The language's operations as sympy's own, by the names of `epidsl.maths`, for `fold` to build with."""

import operator
from collections.abc import Callable
from typing import Any

import sympy
from sympy import Expr
from sympy.logic.boolalg import Boolean

_LARGEST_EXACT_POWER = 64


def as_condition(value: Any) -> Boolean:
    return value if isinstance(value, Boolean) and not isinstance(value, Expr) else sympy.Ne(value, 0)


def as_number(value: Any) -> Expr:
    return value if isinstance(value, Expr) else sympy.Piecewise((1, value), (0, True))


def _on_numbers(operation: Any) -> Callable[..., Any]:
    return lambda *operands: operation(*map(as_number, operands))


def _on_conditions(operation: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands: operation(*map(as_condition, operands))


def _power(base: Expr, exponent: Expr) -> Expr:
    """sympy would work out every digit of `0.9999^18250`."""
    if base.is_Number and exponent.is_Number and abs(exponent) > _LARGEST_EXACT_POWER:
        return sympy.Float(base, 17) ** sympy.Float(exponent, 17)
    return base**exponent


def choose(condition: Any, a: Any, b: Any) -> Expr:
    return sympy.Piecewise((as_number(a), as_condition(condition)), (as_number(b), True))


plus, minus, negative = map(_on_numbers, (operator.add, operator.sub, operator.neg))
times, over, power = map(_on_numbers, (operator.mul, operator.truediv, _power))
exp, log, sqrt, log10 = map(_on_numbers, (sympy.exp, sympy.log, sympy.sqrt, lambda x: sympy.log(x, 10)))
sin, cos, tan, tanh = map(_on_numbers, (sympy.sin, sympy.cos, sympy.tan, sympy.tanh))
absolute, floor, ceil = map(_on_numbers, (sympy.Abs, sympy.floor, sympy.ceiling))
minimum, maximum, mod = map(_on_numbers, (sympy.Min, sympy.Max, sympy.Mod))
less, at_most, greater, at_least = map(_on_numbers, (sympy.Lt, sympy.Le, sympy.Gt, sympy.Ge))
equal, unequal = map(_on_numbers, (sympy.Eq, sympy.Ne))
both, either, negation = map(_on_conditions, (sympy.And, sympy.Or, sympy.Not))
