"""Ordinary sympy expressions as text: in the language itself, and in Python."""

import keyword
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import sympy
from sympy import Basic, Expr
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from epidsl.ir.operations import FUNCTIONS

_LARGEST_PLAIN_FRACTION = 10_000
_SPELLINGS = {operation.symbolic: spelling for spelling, operation in FUNCTIONS.items()}


def as_epi(expr: Basic) -> str:
    """An expression or a condition as it may be pasted into a model."""
    return _EpiPrinter().doprint(expr)


def as_python(expr: Basic, names: Mapping[Basic, str]) -> str:
    """`names` comes from `python_names`. Functions are those of the module `math`."""
    return _PythonPrinter(names).doprint(expr)


def python_names(symbols: Iterable[sympy.Symbol], taken: Iterable[str] = ()) -> dict[Basic, str]:
    """A different identifier for each symbol: `I_0_1` for `I[0,1]`, `lambda_` for `lambda`."""
    used = {*keyword.kwlist, "math", "abs", "round", "min", "max", "__debug__", *taken}
    names = {}
    for symbol in sorted(symbols, key=lambda symbol: not symbol.name.isidentifier()):
        # Python takes identifiers with the same normal form for one.
        letters = unicodedata.normalize("NFKC", symbol.name)
        name = re.sub(" +", "_", "".join(c if f"x{c}".isidentifier() else " " for c in letters).strip())
        name = name if name.isidentifier() else f"x{name}"
        while name in used:
            name += "_"
        used.add(name)
        names[symbol] = name
    return names


def decimal_text(value: float) -> str:
    """The shortest text that gives the float."""
    return re.sub(r"e\+?(-?)0*(?=\d)", r"e\1", repr(float(value) + 0.0).removesuffix(".0"))


def is_decimal(number: Expr) -> bool:
    """Whether a number reads better as 0.35 than as 7/20. Thirds stay, and so do whole numbers of ordinary size."""
    if not number.is_Rational or not 1e-300 < abs(number) < 1e300:
        return False
    if number.is_Integer:
        return abs(number) >= 10**16
    return 10**20 % number.q == 0 or max(abs(number.p), number.q) > _LARGEST_PLAIN_FRACTION


class Readable:
    """For any sympy printer: fractions that came from decimals are printed as decimals again, and gains come first."""

    def _as_ordered_terms(self, expr: Expr, order: str | None = None) -> list[Expr]:
        return sorted(expr.as_ordered_terms(), key=lambda term: bool(term.as_coeff_Mul()[0].is_negative))

    def _print(self, expr: Any, **settings: Any) -> Any:
        if isinstance(expr, sympy.Rational) and is_decimal(expr):
            expr = sympy.Float(expr.p / expr.q)
        elif isinstance(expr, sympy.Mul) and is_decimal(expr.args[0]):
            expr = sympy.Mul(sympy.Float(expr.args[0].p / expr.args[0].q), *expr.args[1:], evaluate=False)
        return super()._print(expr, **settings)  # type: ignore[misc]


class _EpiPrinter(Readable, StrPrinter):
    power = "^"
    module = ""

    def _print_Symbol(self, symbol: sympy.Symbol) -> str:
        return symbol.name

    _print_Dummy = _print_Symbol

    def _print_Float(self, number: sympy.Float) -> str:
        return decimal_text(float(number))

    def _print_Pi(self, _: Expr) -> str:
        return f"{self.module}pi"

    def _print_Exp1(self, _: Expr) -> str:
        return f"{self.module}exp(1)"

    def _print_Infinity(self, _: Expr) -> str:
        return "(1/0)"

    _print_ComplexInfinity = _print_Infinity

    def _print_NegativeInfinity(self, _: Expr) -> str:
        return f"-{self._print(sympy.oo)}"

    def _print_NaN(self, _: Expr) -> str:
        return "math.nan" if self.module else "nan"

    def _print_ImaginaryUnit(self, _: Expr) -> str:
        return f"{self.module}sqrt(-1)"

    def _print_Pow(self, expr: sympy.Pow, rational: bool = False) -> str:
        base, exponent = expr.args
        if exponent is sympy.S.Half:
            return f"{self.module}sqrt({self._print(base)})"
        if exponent is sympy.S.NegativeOne:
            return f"1/{self._operand(base, PRECEDENCE['Mul'])}"
        if exponent == -sympy.S.Half:
            return f"1/{self.module}sqrt({self._print(base)})"
        return f"{self._operand(base, PRECEDENCE['Pow'])}{self.power}{self._operand(exponent, PRECEDENCE['Pow'])}"

    def _operand(self, expr: Expr, level: int) -> str:
        return self._print(expr) if is_decimal(expr) and expr > 0 else self.parenthesize(expr, level)

    def _print_Function(self, call: Expr) -> str:
        name = _SPELLINGS.get(call.func, call.func.__name__)
        return f"{self.module * hasattr(math, name)}{name}({self.stringify(call.args, ', ')})"

    _print_Min = _print_Max = _print_Function

    def _print_Piecewise(self, expr: sympy.Piecewise) -> str:
        *cases, (last, last_condition) = expr.args
        if last_condition is not sympy.true:
            cases, last = list(expr.args), sympy.S.Zero
        text = self._print(last)
        for value, condition in reversed(cases):
            text = self._choice(self._print(condition), self._print(value), text)
        return text

    def _choice(self, condition: str, then: str, otherwise: str) -> str:
        return f"if({condition}, {then}, {otherwise})"

    def _print_ITE(self, expr: Basic) -> str:
        return self._choice(*map(self._print, expr.args))

    def _print_Derivative(self, expr: sympy.Derivative) -> str:
        """This and an integral are for display only."""
        return f"d{self._print(expr.expr)}/d{self._print(expr.variables[0])}"

    def _print_Integral(self, expr: sympy.Integral) -> str:
        variable, *ends = (self._print(limit).replace("(1/0)", "infinity") for limit in expr.limits[-1])
        body = expr.func(expr.function, *expr.limits[:-1]) if expr.limits[1:] else expr.function
        return f"integral({self._print(body)} for {variable} in {'..'.join(ends)})"

    def _print_Heaviside(self, step: Expr) -> str:
        return self._print(step.rewrite(sympy.Piecewise))

    def _print_sign(self, call: Expr) -> str:
        argument = self._print(call.args[0])
        return self._choice(f"{argument} > 0", "1", self._choice(f"{argument} < 0", "-1", "0"))

    def _print_Relational(self, relation: Basic) -> str:
        return f"{self._print(relation.lhs)} {relation.rel_op} {self._print(relation.rhs)}"

    def _print_And(self, expr: Basic) -> str:
        return " and ".join(map(self._clause, expr.args))

    def _print_Or(self, expr: Basic) -> str:
        return " or ".join(map(self._clause, expr.args))

    def _print_Not(self, expr: Basic) -> str:
        return f"not ({self._print(expr.args[0])})"

    def _clause(self, expr: Basic) -> str:
        return f"({self._print(expr)})" if isinstance(expr, sympy.And | sympy.Or) else self._print(expr)

    def _print_BooleanTrue(self, _: Basic) -> str:
        return "0 < 1"

    def _print_BooleanFalse(self, _: Basic) -> str:
        return "1 < 0"


class _PythonPrinter(_EpiPrinter):
    power = "**"
    module = "math."

    def __init__(self, names: Mapping[Basic, str]) -> None:
        super().__init__()
        self._names = names

    def _print_Symbol(self, symbol: sympy.Symbol) -> str:
        return self._names[symbol]

    _print_Dummy = _print_Symbol

    def _print_Infinity(self, _: Expr) -> str:
        return "math.inf"

    _print_ComplexInfinity = _print_Infinity

    def _print_Logistic(self, call: Expr) -> str:
        return f"(1/(1 + math.exp(min({self._print(-call.args[0])}, 700))))"

    def _print_Mod(self, expr: Expr) -> str:
        return f"(({self._print(expr.args[0])}) % ({self._print(expr.args[1])}))"

    def _choice(self, condition: str, then: str, otherwise: str) -> str:
        return f"({then} if {condition} else {otherwise})"
