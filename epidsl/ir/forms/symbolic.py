"""The sympy forms of the operations that are more than one of sympy's own functions."""

from fractions import Fraction
from typing import Any

import sympy
from sympy import Expr
from sympy.logic.boolalg import Boolean

_LARGEST_EXACT_POWER = 64


class Round(sympy.Function):
    """The nearest whole number, with halves to even. It is flat between its steps."""

    is_integer = True

    @classmethod
    def eval(cls, x: Expr) -> Expr | None:
        if x.is_number and x.is_real:
            return sympy.Integer(round(Fraction(str(x if x.is_Rational else x.evalf(30)))))
        return None

    def fdiff(self, argindex: int = 1) -> Expr:
        return sympy.S.Zero


class LogGamma(sympy.Function):
    """log |Γ(x)|. sympy's own is complex below 0, and would work out every digit of a factorial."""

    def fdiff(self, argindex: int = 1) -> Expr:
        return sympy.polygamma(0, self.args[0], evaluate=False)

    def _eval_evalf(self, prec: int) -> Expr | None:
        x = self.args[0]._eval_evalf(prec) if self.args[0].is_number else None
        return None if x is None else sympy.re(sympy.loggamma(x))


class Logistic(sympy.Function):
    """1 / (1 + exp(-x)). Written out, it and its derivatives would overflow where it is steep."""

    is_positive = True

    @classmethod
    def eval(cls, x: Expr) -> Expr | None:
        return {sympy.S.Zero: sympy.S.Half, sympy.oo: sympy.S.One, -sympy.oo: sympy.S.Zero, sympy.nan: x}.get(x)

    def fdiff(self, argindex: int = 1) -> Expr:
        return self * Logistic(-self.args[0])

    def _eval_evalf(self, prec: int) -> Expr | None:
        return (1 / (1 + sympy.exp(-self.args[0])))._eval_evalf(prec) if self.args[0].is_number else None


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
