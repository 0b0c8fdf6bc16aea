"""The expressions of an imported model. Sums and products are sympy's, so that compartment sizes cancel."""

import math
from collections.abc import Callable, Collection, Mapping

import numpy as np
import sympy
from sympy import Expr, Symbol

from epidsl.ir.operations import OPERATIONS, STRICT_ARRAYS
from epidsl.model import expressions as ex
from epidsl.symbolic.printing import decimal_text

ZERO, ONE = sympy.S.Zero, sympy.S.One
call = ex.Apply.of

_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(8)
_SIGNS = {"less": "<", "at_most": "<=", "greater": ">", "at_least": ">=", "equal": "==", "unequal": "!="}
_INFIX = {"either": ("or", _OR), "both": ("and", _AND), **{name: (sign, _COMPARISON) for name, sign in _SIGNS.items()}}
_SHORT = 10


def number(value: float) -> Expr:
    if math.isfinite(value):
        return sympy.Rational(repr(float(value)))
    return call("sqrt", -ONE) if math.isnan(value) else int(math.copysign(1, value)) * quotient(ONE, ZERO)


def quotient(a: Expr, b: Expr) -> Expr:
    return call("over", a, b) if b == 0 else a / b


def power(base: Expr, exponent: Expr) -> Expr:
    """sympy would split `(t/1000)^200` into parts that overflow."""
    return base**exponent if base.is_Symbol and exponent.is_Integer else call("power", base, exponent)


def substituted(expr: Expr, values: Mapping[Expr, Expr]) -> Expr:
    """As `xreplace`, but a divisor that becomes 0 stays one; sympy would make it a complex infinity."""
    if expr in values or not expr.has_xfree(set(values)):
        return values.get(expr, expr)
    parts = [substituted(part, values) for part in expr.args]
    return call("power", *parts) if expr.is_Pow and parts[0].is_Number else expr.func(*parts)


def value_of(expr: Expr, symbol_value: Callable[[Symbol], float]) -> float:
    def leaf(part: Expr) -> float:
        return symbol_value(part) if part.is_Symbol else float(part)

    with np.errstate(all="ignore"):
        return float(ex.fold(expr, STRICT_ARRAYS, leaf))


def without_factor(expr: Expr, symbol: Symbol) -> Expr | None:
    """The expression over the symbol, if that is a factor of each of its terms."""
    base, exponent = expr.args if expr.is_Pow else (expr, ONE)
    if base == symbol and exponent > 0:
        return expr / symbol
    parts = [without_factor(part, symbol) for part in expr.args] if expr.is_Add or expr.is_Mul else []
    if expr.is_Add and None not in parts:
        return sympy.Add(*parts)
    for position, part in enumerate(parts if expr.is_Mul else ()):
        if part is not None:
            return sympy.Mul(*expr.args[:position], part, *expr.args[position + 1 :])
    return None


class Printer:
    """Writes `.epi`, with the factors that are in `varying` last, as modellers do."""

    def __init__(self, varying: Collection[Symbol]) -> None:
        self._varying = varying

    def text(self, expr: Expr, level: int = _OR) -> str:
        text, own = self._written(expr)
        return f"({text})" if own < level else text

    def _written(self, expr: Expr) -> tuple[str, int]:
        if expr.is_Symbol or expr is sympy.pi:
            return str(expr), _ATOM
        if expr.is_Add:
            terms = sorted(expr.args, key=lambda term: (is_negative(term), term.is_Number))
            signed = (("-", -term) if is_negative(term) else ("+", term) for term in terms[1:])
            rest = (f" {sign} {self.text(term, _PRODUCT)}" for sign, term in signed)
            return self.text(terms[0], _SUM) + "".join(rest), _SUM
        if isinstance(expr, ex.Apply):
            return self._applied(expr.name, expr.operands)
        if expr.is_Pow and expr.args[1] > 0:
            return self._applied("power", expr.args)
        return self._product(expr)

    def _applied(self, name: str, operands: tuple[Expr, ...]) -> tuple[str, int]:
        if name in _INFIX:
            sign, level = _INFIX[name]
            return f" {sign} ".join(self.text(operand, level + 1) for operand in operands), level
        if name == "negation":
            return f"not {self.text(operands[0], _ATOM)}", _NOT
        if name in ("power", "over"):
            sign, level = ("^", _POWER) if name == "power" else (" / ", _SUM)
            return sign.join(self.text(operand, _ATOM) for operand in operands), level
        return f"{OPERATIONS[name].spelling}({', '.join(map(self.text, operands))})", _ATOM

    def _product(self, expr: Expr) -> tuple[str, int]:
        coefficient, factors = expr.as_coeff_mul()
        above, below = _fraction(abs(coefficient))
        for factor in sorted(factors, key=lambda factor: not factor.free_symbols.isdisjoint(self._varying)):
            if factor.is_Pow and factor.args[1] < 0:
                below.append(self.text(1 / factor, _POWER))
            else:
                above.append(self.text(factor, _POWER))
        text = " / ".join([" * ".join(above) or "1", *below])
        return (f"-{text}", _SUM) if coefficient < 0 else (text, _PRODUCT if factors or below else _ATOM)


def is_negative(term: Expr) -> bool:
    return bool(term.as_coeff_Mul()[0] < 0)


def _fraction(size: Expr) -> tuple[list[str], list[str]]:
    """The factors that a number adds to a numerator and a denominator, as in 0.25, 1 / 5.2 and 2 / 3."""
    if size == 1:
        return [], []
    if math.isinf(float(size)):
        return ["1"], ["0"]
    if number(float(size)) != size and float(size) > 1e-300:
        if number(float(1 / size)) == 1 / size and len(decimal_text(float(1 / size))) <= _SHORT:
            return [], [decimal_text(float(1 / size))]
        if max(size.p, size.q) < 10**_SHORT:
            return [str(size.p)], [str(size.q)]
    return [decimal_text(float(size))], []
