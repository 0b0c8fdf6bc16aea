"""Evaluates many sympy expressions at once on arrays, with their derivatives.

Derivatives are by the complex step, which is exact to rounding. numpy orders complex numbers by their real parts
first, so at a kink the step gives the derivative towards larger counts.
"""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray
from scipy import special
from sympy import Basic, Symbol

from epidsl.maths import arrays

Floats = NDArray[np.float64]
Array = NDArray[Any]
Function = Callable[[Array], Array]

_STEP = 1e-80
# Stands for an infinite slope, but leaves 0 when it is multiplied by 0.
_STEEP = 1e60


def _remainder(a: Any, b: Any) -> Any:
    """The value is that of a run, and a complex step carries the slope."""
    rest = arrays.mod(np.real(a), np.real(b))
    steps = a - np.real(a) - (b - np.real(b)) * np.rint((np.real(a) - rest) / np.real(b))
    return rest + steps


def _product(*factors: Any) -> Any:
    return reduce(operator.mul, factors)


def _quotient(*factors: Any) -> Any:
    """0/0 in a rate is 0."""
    result = _product(*factors)
    if np.isfinite(result).all():
        return result
    return np.where(reduce(np.logical_or, [factor == 0 for factor in factors]), 0.0, result)


def _power(base: Any, exponent: Any) -> Any:
    """At 0, where the complex step would give the slope of a chord, a power is flat or infinitely steep."""
    result = np.power(base, exponent)
    if not np.iscomplexobj(base) or not (edge := (base.real == 0) & (np.real(exponent) > 0) & (exponent != 1)).any():
        return result
    return np.where(edge, base * np.where(np.real(exponent) < 1, _STEEP, 0), result)


def _cases(*values_and_conditions: Any) -> Any:
    result: Any = np.nan
    for place in range(len(values_and_conditions) - 2, -1, -2):
        result = np.where(values_and_conditions[place + 1], values_and_conditions[place], result)
    return result


_OPERATIONS: dict[Any, Callable[..., Any]] = {
    sympy.Add: lambda *terms: reduce(operator.add, terms),
    sympy.Mul: _product,
    sympy.Pow: np.power,
    sympy.Piecewise: _cases,
    sympy.exp: np.exp,
    sympy.log: np.log,
    sympy.sin: np.sin,
    sympy.cos: np.cos,
    sympy.tan: np.tan,
    sympy.cot: lambda a: 1 / np.tan(a),
    sympy.tanh: np.tanh,
    sympy.gamma: special.gamma,
    sympy.re: lambda a: a,
    sympy.Abs: lambda a: np.where(a < 0, -a, a),
    sympy.floor: lambda a: np.floor(np.real(a)),
    sympy.ceiling: lambda a: np.ceil(np.real(a)),
    sympy.Mod: _remainder,
    sympy.Min: lambda *values: reduce(np.minimum, values),
    sympy.Max: lambda *values: reduce(np.maximum, values),
    sympy.Lt: np.less,
    sympy.Le: np.less_equal,
    sympy.Gt: np.greater,
    sympy.Ge: np.greater_equal,
    sympy.Eq: lambda a, b: np.real(a) == np.real(b),
    sympy.Ne: lambda a, b: np.real(a) != np.real(b),
    sympy.And: lambda *values: reduce(np.logical_and, values),
    sympy.Or: lambda *values: reduce(np.logical_or, values),
    sympy.Not: np.logical_not,
    sympy.ITE: np.where,
}


def _precise(expr: Basic) -> tuple[Callable[..., Any], list[Basic]] | None:
    """An operation and its operands that keep the digits of `1 - (1 - p)^n`, `1 - exp(-x)` and `log(1 - p)`.

    numpy's `log1p` loses them for complex numbers.
    """
    if isinstance(expr, sympy.log) and expr.args[0].is_Add and expr.args[0].as_coeff_Add()[0] == 1:
        return special.log1p, [expr.args[0] - 1]
    if not expr.is_Add or len(expr.args) != 2 or abs(sign := expr.as_coeff_Add()[0]) != 1:
        return None
    powers = [it.as_base_exp() for it in sympy.Mul.make_args((sign - expr) * sign)]
    if all(power.is_Number for _, power in powers) or not all(
        base is sympy.E or (base.is_Add and base.as_coeff_Add()[0] == 1) or (base.is_Number and 0 < base < 1)
        for base, _ in powers
    ):
        return None
    lead = -float(sign)

    def complement(*pairs: Any) -> Any:
        logs = [_quotient(special.log1p(excess), power) for excess, power in zip(pairs[::2], pairs[1::2], strict=True)]
        return lead * np.expm1(reduce(operator.add, logs))

    return complement, [part for base, power in powers for part in (base - 1, power)]


def _joined_powers(product: Basic) -> Basic:
    """`I * I^(p - 1)` as `I^p`, which has a value and a slope at 0."""
    bases = [base for it in product.args if (base := it.as_base_exp()[0]).is_Symbol]
    if len(set(bases)) == len(bases):
        return product
    powers: dict[Basic, Basic] = {}
    for base, exponent in (it.as_base_exp() for it in product.args):
        powers[base] = powers.get(base, 0) + exponent
    return sympy.Mul(*(base**exponent for base, exponent in powers.items()))


class Program:
    """Any symbol that is not among the `variables` is a param."""

    def __init__(self, outputs: Iterable[Basic], variables: Sequence[Symbol] = ()) -> None:
        self._places: dict[Basic, int] = {symbol: place for place, symbol in enumerate(variables)}
        self._count = len(variables)
        self._varying = set(range(self._count))
        self._start: list[Any] = [None] * self._count
        self._params: dict[Symbol, int] = {}
        self._once: list[tuple[int, Callable[..., Any], list[int]]] = []
        self._each_time: list[tuple[int, Callable[..., Any], list[int]]] = []
        self._outputs = [self._place(sympy.S(output)) for output in outputs]

    @property
    def size(self) -> int:
        return len(self._start)

    def _place(self, expr: Basic) -> int:
        if expr in self._places:
            return self._places[expr]
        if expr.is_Mul and (joined := _joined_powers(expr)) != expr:
            return self._places.setdefault(expr, self._place(joined))
        parts = [part for pair in expr.args for part in pair] if isinstance(expr, sympy.Piecewise) else expr.args
        precise = _precise(expr)
        operands = [self._place(part) for part in (precise[1] if precise else parts)]
        place = self._places[expr] = len(self._start)
        self._start.append(None)
        if expr.is_Symbol:
            self._params[expr] = place
        elif not operands:
            self._start[place] = _number(expr)
        else:
            divides = expr.is_Mul and any(part.is_Pow and part.exp.is_negative for part in parts)
            operation = _quotient if divides else _OPERATIONS.get(expr.func, lambda *_: np.nan)
            operation = _power if expr.is_Pow and not (expr.exp.is_Integer and expr.exp < 3) else operation
            step = (place, precise[0] if precise else operation, operands)
            if self._varying.isdisjoint(operands):
                self._once.append(step)
            else:
                self._varying.add(place)
                self._each_time.append(step)
        return place

    def bind(self, values: Mapping[Symbol, float]) -> Function:
        """A function from the variables to the outputs, both along the first axis."""
        known = list(self._start)
        for symbol, place in self._params.items():
            known[place] = np.float64(values[symbol])
        _run(self._once, known)

        def evaluate(variables: Array) -> Array:
            slots = list(known)
            slots[: self._count] = variables
            _run(self._each_time, slots)
            results = np.empty((len(self._outputs), *variables.shape[1:]), variables.dtype)
            for row, place in enumerate(self._outputs):
                results[row] = slots[place]
            return results

        return evaluate

    def numbers(self, values: Mapping[Symbol, float]) -> Floats:
        """The outputs of a program without variables."""
        return self.bind(values)(np.empty(0))


def _run(steps: Sequence[tuple[int, Callable[..., Any], list[int]]], slots: list[Any]) -> None:
    with np.errstate(all="ignore"):
        for place, operation, operands in steps:
            slots[place] = operation(*[slots[operand] for operand in operands])


def _number(atom: Basic) -> Any:
    if atom in (sympy.true, sympy.false):
        return np.bool_(bool(atom))
    return np.float64(float(atom) if atom.is_extended_real else np.inf if atom is sympy.zoo else np.nan)


def value_of(expr: Basic, values: Mapping[Symbol, float]) -> float | None:
    """None if a param has no value, or the result is no finite real number. A condition is 1 or 0."""
    if not expr.free_symbols <= values.keys():
        return None
    value = float(Program([expr]).numbers(values)[0])
    return value + 0.0 if np.isfinite(value) else None


def is_steep(matrix: Floats) -> bool:
    """Whether some of these slopes are infinite or undefined."""
    return not (np.abs(matrix) < np.sqrt(_STEEP)).all()


def slopes(function: Function, point: Floats) -> Floats:
    """The Jacobian of the function at the point."""
    with np.errstate(all="ignore"):
        return function(point[:, None] + 1j * _STEP * np.eye(len(point))).imag / _STEP
