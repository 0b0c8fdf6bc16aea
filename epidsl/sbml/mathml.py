"""Reads libsbml's MathML as expressions. A function that the language lacks is rewritten with those it has."""

import math
from collections.abc import Callable, Mapping
from itertools import combinations, pairwise
from typing import Any

import sympy
from sympy import Expr

from epidsl.ir.operations import FUNCTIONS
from epidsl.model import expressions as ex
from epidsl.sbml.document import SbmlDocument, libsbml
from epidsl.sbml.formulas import ONE, ZERO, call, number, power, quotient
from epidsl.sbml.loading import MOST_PARTS

_MOST_NESTED_PIECES = 20
# How COPASI marks a function whose body is only a placeholder.
_DERIVATIVE_MARK = "wikipedia.org/wiki/Derivative"
_RANDOM_MARK = "sbml.org/annotations/distribution"


def _named(name: str) -> Callable[..., Expr]:
    return lambda x: call(name, x)


def _joined(name: str, empty: Expr) -> Callable[..., Expr]:
    return lambda *parts: call(name, *parts) if len(parts) > 1 else parts[0] if parts else empty


_exp, _log, _sqrt, _sin, _cos, _tan, _tanh = map(_named, ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh"))
_abs, _all, _any = _named("absolute"), _joined("both", ONE), _joined("either", ZERO)


def _chain(name: str) -> Callable[..., Expr]:
    return lambda *parts: _all(*(call(name, *pair) for pair in pairwise(parts)))


def _piecewise(*parts: Expr) -> Expr:
    if len(parts) > 2 * _MOST_NESTED_PIECES:
        # Halving keeps a long table of cases from being nested too deeply.
        half = len(parts) // 4 * 2
        in_first_half = _any_by_halves(parts[1:half:2])
        return call("choose", in_first_half, _piecewise(*parts[: half - 1]), _piecewise(*parts[half:]))
    result = parts[-1] if len(parts) % 2 else number(math.nan)
    for value, condition in reversed(list(zip(parts[::2], parts[1::2], strict=False))):
        result = value if condition == 1 else call("choose", condition, value, result)
    return result


def _any_by_halves(conditions: tuple[Expr, ...]) -> Expr:
    half = len(conditions) // 2
    if half < _MOST_NESTED_PIECES:
        return _any(*conditions)
    return _any(_any_by_halves(conditions[:half]), _any_by_halves(conditions[half:]))


def _truncated(a: Expr, b: Expr) -> Expr:
    ratio = quotient(a, b)
    return call("choose", call("less", ratio, ZERO), call("ceil", ratio), call("floor", ratio))


def _root(degree: Expr, x: Expr) -> Expr:
    return _sqrt(x) if degree == 2 else power(x, quotient(ONE, degree))


_HYPERBOLIC: dict[str, Callable[[Expr], Expr]] = {
    "ARCSINH": lambda x: call("choose", call("less", x, ZERO), -ONE, ONE) * _log(_abs(x) + _sqrt(x * x + 1)),
    "ARCCOSH": lambda x: _log(x + _sqrt(x * x - 1)),
    "ARCTANH": lambda x: _log(quotient(1 + x, 1 - x)) / 2,
}
_BY_NAME: dict[str, Callable[..., Expr]] = {
    "PLUS": sympy.Add,
    "TIMES": sympy.Mul,
    "MINUS": lambda a, b=None: -a if b is None else a - b,
    "DIVIDE": quotient,
    "POWER": power,
    "NAME_TIME": lambda: ex.TIME,
    "NAME_AVOGADRO": lambda: number(6.02214179e23),
    "CONSTANT_E": lambda: _exp(ONE),
    "CONSTANT_PI": lambda: sympy.pi,
    "CONSTANT_TRUE": lambda: ONE,
    "CONSTANT_FALSE": lambda: ZERO,
    "LOGICAL_AND": _all,
    "LOGICAL_OR": _any,
    "LOGICAL_NOT": _named("negation"),
    "LOGICAL_XOR": lambda *parts: call("mod", sympy.Add(*(call("unequal", part, ZERO) for part in parts)), 2 * ONE),
    "LOGICAL_IMPLIES": lambda a, b: _any(call("negation", a), b),
    "RELATIONAL_EQ": _chain("equal"),
    "RELATIONAL_NEQ": lambda *parts: _all(*(call("unequal", *pair) for pair in combinations(parts, 2))),
    "RELATIONAL_LT": _chain("less"),
    "RELATIONAL_LEQ": _chain("at_most"),
    "RELATIONAL_GT": _chain("greater"),
    "RELATIONAL_GEQ": _chain("at_least"),
}
_FUNCTIONS: dict[str, Callable[..., Expr]] = {
    **_HYPERBOLIC,
    **{op.mathml.upper(): _named(op.name) for op in FUNCTIONS.values() if op.mathml},
    "LOG": lambda base, x: call("log10", x) if base == 10 else _log(x) / _log(base),
    "POWER": power,
    "ROOT": _root,
    "PIECEWISE": _piecewise,
    "MIN": _joined("minimum", number(math.nan)),
    "MAX": _joined("maximum", number(math.nan)),
    "QUOTIENT": _truncated,
    "REM": lambda a, b: a - b * _truncated(a, b),
    "SEC": lambda x: 1 / _cos(x),
    "CSC": lambda x: 1 / _sin(x),
    "COT": lambda x: _cos(x) / _sin(x),
    "COTH": lambda x: 1 / _tanh(x),
    "SECH": lambda x: quotient(ONE, call("cosh", x)),
    "CSCH": lambda x: quotient(ONE, call("sinh", x)),
    "ARCSECH": lambda x: _HYPERBOLIC["ARCCOSH"](quotient(ONE, x)),
    "ARCCSCH": lambda x: _HYPERBOLIC["ARCSINH"](quotient(ONE, x)),
    "ARCCOTH": lambda x: _HYPERBOLIC["ARCTANH"](quotient(ONE, x)),
}
_OPERATIONS = {getattr(libsbml, f"AST_{name}"): build for name, build in _BY_NAME.items()}
_OPERATIONS |= {getattr(libsbml, f"AST_FUNCTION_{name}"): build for name, build in _FUNCTIONS.items()}
# The functions that the language lacks, where their argument is a number.
_OF_NUMBERS: dict[int, Callable[[float], float]] = {
    libsbml.AST_FUNCTION_FACTORIAL: lambda x: math.gamma(x + 1),
    libsbml.AST_FUNCTION_ARCSEC: lambda x: math.acos(1 / x),
    libsbml.AST_FUNCTION_ARCCSC: lambda x: math.asin(1 / x),
    libsbml.AST_FUNCTION_ARCCOT: lambda x: math.atan(1 / x),
}


class MathReader:
    """`meanings` has what each id stands for. Calls of the model's functions are written out.

    `rateOf(x)` is left as the call `rate`, for `Quantities` to work out.
    """

    def __init__(self, document: SbmlDocument, meanings: Mapping[str, Expr]) -> None:
        self._document = document
        self._meanings = meanings
        # Nested function calls can expand exponentially, so the work is limited.
        self._steps_left = MOST_PARTS + len(document.source.text)
        self._sizes: dict[Expr, int] = {}

    def read(self, element: Any, local: Mapping[str, Expr] | None = None) -> Expr:
        """The mathematics of a rule, a law, a trigger or the like."""
        if element.getMath() is None:
            raise self._document.invalid(element, f"this {element.getElementName()} has no mathematics")
        return self._read(element.getMath(), local or {}, element, ())

    def _read(self, node: Any, local: Mapping[str, Expr], element: Any, calling: tuple[str, ...]) -> Expr:
        self._steps_left -= 1
        if self._steps_left < 0 or self._size(expr := self._part(node, local, element, calling)) > MOST_PARTS:
            raise self._document.refusal(element, "a formula of this size", "name its parts with assignment rules")
        return expr

    def _size(self, expr: Expr) -> int:
        """How long the expression is once it is written out. The digits of an exact number count."""
        if expr not in self._sizes:
            own = (expr.p.bit_length() + expr.q.bit_length()) // 64 if expr.is_Rational else 0
            self._sizes[expr] = 1 + own + sum(map(self._size, ex.operands(expr)))
        return self._sizes[expr]

    def _part(self, node: Any, local: Mapping[str, Expr], element: Any, calling: tuple[str, ...]) -> Expr:
        kind, name = node.getType(), node.getName()
        if kind == libsbml.AST_RATIONAL:
            return quotient(number(node.getNumerator()), number(node.getDenominator()))
        if kind == libsbml.AST_REAL_E and math.isfinite(node.getMantissa()) and "e" not in repr(node.getMantissa()):
            return number(float(f"{node.getMantissa()!r}e{node.getExponent()}"))
        if node.isNumber():
            return number(node.getValue())
        if kind == libsbml.AST_NAME:
            if name not in local and name not in self._meanings:
                raise self._document.invalid(element, f"'{name}' is not declared")
            return local[name] if name in local else self._meanings[name]
        operands = [self._read(child, local, element, calling) for child in _children(node)]
        if kind == libsbml.AST_FUNCTION:
            return self._called(name, operands, element, calling)
        try:
            return self._operated(node, operands, element)
        except (TypeError, ValueError, ArithmeticError):
            message = f"the arguments of '{name or node.getOperatorName()}' do not fit it"
            raise self._document.invalid(element, message) from None

    def _operated(self, node: Any, operands: list[Expr], element: Any) -> Expr:
        kind = node.getType()
        if kind in _OPERATIONS:
            return _OPERATIONS[kind](*operands)
        if kind == libsbml.AST_FUNCTION_RATE_OF:
            return _named("rate")(*operands)
        if kind == libsbml.AST_FUNCTION_DELAY:
            value, lag = operands
            if lag == 0:
                return value
            raise self._document.refusal(element, "the function 'delay'", "write the delay as a timed arrow in .epi")
        if kind in _OF_NUMBERS and all(operand.is_Number for operand in operands):
            return number(_OF_NUMBERS[kind](*map(float, operands)))
        fix = "the language has no such function; write the formula without it"
        raise self._document.refusal(element, f"the function '{node.getName()}'", fix)

    def _called(self, name: str, operands: list[Expr], element: Any, calling: tuple[str, ...]) -> Expr:
        function = self._document.tree.getModel().getFunctionDefinition(name)
        if function is None or function.getBody() is None:
            raise self._document.invalid(element, f"the function '{name}' is not defined")
        if name in calling:
            raise self._document.invalid(function, f"the function '{name}' calls itself")
        if function.getNumArguments() != len(operands):
            raise self._document.invalid(element, f"'{name}' takes {function.getNumArguments()} arguments")
        annotation = function.getAnnotationString()
        if _RANDOM_MARK in annotation:
            raise self._document.refusal(element, f"the random function '{name}'", "write the draw as a law in .epi")
        if _DERIVATIVE_MARK in annotation and len(operands) == 1:
            message = f"'{name}' is taken as the rate of change, as its annotation says"
            self._document.warn(function, message, "a program that reads only its body gets no number from it")
            return call("rate", *operands)
        arguments = {function.getArgument(position).getName(): operand for position, operand in enumerate(operands)}
        return self._read(function.getBody(), arguments, element, (*calling, name))


def _children(node: Any) -> list[Any]:
    """libsbml makes a long sum or product a deep tree of pairs, which is undone here."""
    flat = node.getType() in (libsbml.AST_PLUS, libsbml.AST_TIMES)
    children, pending = [], [node]
    while pending:
        part = pending.pop()
        if part is node or (flat and part.getType() == node.getType()):
            pending += [part.getChild(position) for position in reversed(range(part.getNumChildren()))]
        else:
            children.append(part)
    return children
