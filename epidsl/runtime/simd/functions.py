"""The language's operations on vectors, with the rules of `ir.forms.scalars` for 0, infinity and NaN.

exp and log reduce the argument by powers of 2 and sum a series (Cody and Waite, 1980). They lose a few last bits.
"""

import math
import operator
from collections.abc import Callable, Sequence

import numpy as np

from epidsl.runtime.simd.code import Vector

_LOG_TWO_HIGH, _LOG_TWO_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ONE, _TWO_TO_THE_52, _MANTISSA = 0x3FF << 52, 0x433 << 52, (1 << 52) - 1
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.uint64))
_SMALLEST_NORMAL = 2.0**-1022


def polynomial(terms: Sequence[float], x: Vector) -> Vector:
    """From the constant term up, by Estrin's scheme, whose parts the processor can overlap."""
    parts = [x.code.floats(term) for term in terms]
    while len(parts) > 1:
        pairs = [high.call("fmuladd", x, low) for low, high in zip(parts[::2], parts[1::2], strict=False)]
        parts, x = pairs + parts[2 * len(pairs) :], x * x
    return parts[0]


def _exponential(x: Vector) -> tuple[Vector, Vector]:
    """A power of 2 and a number e, such that exp(x) is the power times 1 + e, for x from -708 to 709."""
    shifted = x.call("fmuladd", 1 / math.log(2), 2.0**52 + 1023)
    whole = shifted - (2.0**52 + 1023)
    rest = whole.call("fmuladd", -_LOG_TWO_LOW, whole.call("fmuladd", -_LOG_TWO_HIGH, x))
    series = polynomial([1 / math.factorial(k) for k in range(2, 14)], rest)
    return (shifted.bits() << 52).bits(), (rest * rest).call("fmuladd", series, rest)


def moderate_exp(x: Vector) -> Vector:
    """For x from -708 to 709."""
    power, excess = _exponential(x)
    return power.call("fmuladd", excess, power)


def exp(x: Vector) -> Vector:
    return (x < -708.0).choose(0.0, (x > 709.4).choose(math.inf, moderate_exp(x)))


def expm1(x: Vector) -> Vector:
    power, excess = _exponential(x)
    return (x < -708.0).choose(-1.0, (x > 709.4).choose(math.inf, power.call("fmuladd", excess, power - 1.0)))


def normal_log(x: Vector, excess: Vector | None = None) -> Vector:
    """For a positive float of full precision. `excess` is x - 1, where that is known to more digits."""
    shifted = x.bits() + (_ONE - _ROOT_HALF)
    doublings = ((shifted >> 52) | _TWO_TO_THE_52).bits() - (2.0**52 + 1023)
    fraction = ((shifted & _MANTISSA) + _ROOT_HALF).bits() - 1.0
    if excess is not None:
        fraction = doublings.equals(0.0).choose(excess, fraction)
    s = fraction / (fraction + 2.0)
    return s.call("fmuladd", polynomial([2 / (2 * k + 1) for k in range(10)], s * s), doublings * math.log(2))


def normal_log1p(x: Vector) -> Vector:
    """For a finite x above -1."""
    return normal_log(x + 1.0, x)


def _with_ends(x: Vector, logarithm: Vector) -> Vector:
    return (x > 0.0).choose((x < math.inf).choose(logarithm, x), x.equals(0.0).choose(-math.inf, math.nan))


def log(x: Vector) -> Vector:
    is_tiny = x < _SMALLEST_NORMAL
    return _with_ends(x, normal_log(is_tiny.choose(x * 2.0**54, x)) - is_tiny.choose(54 * math.log(2), 0.0))


def log1p(x: Vector) -> Vector:
    return _with_ends(x + 1.0, normal_log1p(x))


def _times(a: Vector, b: Vector) -> Vector:
    product = a * b
    return (~product.equals(product) & a.equals(a) & b.equals(b)).choose(0.0, product)


def _less(a: Vector, b: Vector) -> Vector:
    return (a < b).choose(1.0, (a >= b).choose(0.0, math.nan))


def _at_most(a: Vector, b: Vector) -> Vector:
    return (a <= b).choose(1.0, (a > b).choose(0.0, math.nan))


def _equal(a: Vector, b: Vector) -> Vector:
    return _at_most(a, b) * _at_most(b, a)


def _negation(a: Vector) -> Vector:
    return _equal(a, a.code.floats(0.0))


def _both(a: Vector, b: Vector) -> Vector:
    return (a.equals(0.0) | b.equals(0.0)).choose(0.0, (a.equals(a) & b.equals(b)).choose(1.0, math.nan))


def _power(a: Vector, b: Vector) -> Vector:
    """The C library's, lane by lane, since that alone gives whole powers exactly."""
    return (a.equals(a) & b.equals(b)).choose((a + 0.0).call("pow", b), math.nan)


FORMS: dict[str, Callable[..., Vector]] = {
    "plus": operator.add,
    "minus": operator.sub,
    "negative": operator.neg,
    "product": operator.mul,
    "absolute": abs,
    "times": _times,
    "mass": lambda a, b: (b.equals(0.0) | (a.equals(0.0) & b.equals(b))).choose(0.0, a * b),
    "quotient": lambda a, b: a / (b + 0.0),
    "over": lambda a, b: (a.equals(0.0) & b.equals(0.0)).choose(0.0, a / (b + 0.0)),
    "power": _power,
    "exp": exp,
    "expm1": expm1,
    "log": log,
    "log1p": log1p,
    **{name: operator.methodcaller("call", name) for name in ("sqrt", "floor", "ceil", "rint", "sin", "cos", "log10")},
    "minimum": lambda a, b: a.equals(a).choose((a < b).choose(a, b), a),
    "maximum": lambda a, b: a.equals(a).choose((a > b).choose(a, b), a),
    "less": _less,
    "at_most": _at_most,
    "greater": lambda a, b: _less(b, a),
    "at_least": lambda a, b: _at_most(b, a),
    "equal": _equal,
    "unequal": lambda a, b: 1.0 - _equal(a, b),
    "negation": _negation,
    "both": _both,
    "either": lambda a, b: _negation(_both(_negation(a), _negation(b))),
    "choose": lambda condition, a, b: condition.equals(0.0).choose(b, condition.equals(condition).choose(a, math.nan)),
}
