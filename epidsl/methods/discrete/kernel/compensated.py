"""Compensated arithmetic near 1: each value is a pair of a float and its rounding error (Dekker, 1971).

The pair for `1 - p` keeps all the digits of a tiny `p`, so `1 - (1 - p)^n` is accurate. Far from 1 the error is 0.
"""

import math

from numba.extending import register_jitable

from epidsl.ir.forms import scalars
from epidsl.runtime.jit import INNER

Pair = tuple[float, float]
OPERATIONS = ("plus", "minus", "negative", "times", "over", "power", "exp", "log", "sqrt", "choose")
OPERATIONS += ("minimum", "maximum")
_NEAR, _SERIES_BELOW = 1 / 64, 1 / 2048
_jitable = register_jitable(forceinline=True, **INNER)


@_jitable
def _is_near(value: float) -> bool:
    return abs(value - 1.0) < _NEAR


@_jitable
def _excess(a: Pair) -> float:
    return (a[0] - 1.0) + a[1]


@_jitable
def _above_one(excess: float) -> Pair:
    value = 1.0 + excess
    return value, excess - (value - 1.0)


@_jitable
def plus(a: Pair, b: Pair) -> Pair:
    """Only sums with 1 are corrected, so that `1 - 0.01 - 0.99` is still 0."""
    value = a[0] + b[0]
    has_one = abs(a[0]) == 1.0 or abs(b[0]) == 1.0
    if not _is_near(value):
        return (value + (a[1] + b[1]) if has_one else value), 0.0
    if not has_one and a[1] == 0.0 and b[1] == 0.0:
        return value, 0.0
    part = value - a[0]
    return value, ((a[0] - (value - part)) + (b[0] - part)) + (a[1] + b[1])


@_jitable
def negative(a: Pair) -> Pair:
    return -a[0], -a[1]


@_jitable
def minus(a: Pair, b: Pair) -> Pair:
    return plus(a, negative(b))


@_jitable
def times(a: Pair, b: Pair) -> Pair:
    if _is_near(a[0]) and _is_near(b[0]):
        return _above_one(_excess(a) + a[0] * _excess(b))
    return scalars.times(a[0], b[0]), 0.0


@_jitable
def over(a: Pair, b: Pair) -> Pair:
    value = scalars.over(a[0], b[0])
    return (value, ((a[0] - b[0]) + (a[1] - b[1])) / b[0] - (value - 1.0)) if _is_near(value) else (value, 0.0)


@_jitable
def exp(a: Pair) -> Pair:
    x = a[0]
    if abs(x) < _SERIES_BELOW:
        return _above_one(x + x * x * (0.5 + x * (1 / 6) + x * x * (1 / 24 + x * (1 / 120))))
    return _above_one(math.expm1(x)) if abs(x) < _NEAR else (scalars.exp(x), 0.0)


@_jitable
def log(a: Pair) -> Pair:
    x = _excess(a)
    if abs(x) < _SERIES_BELOW:
        return x - x * x * (0.5 - x * (1 / 3) + x * x * (0.25 - x * 0.2)), 0.0
    return (math.log1p(x) if _is_near(a[0]) else scalars.log(a[0])), 0.0


@_jitable
def power(a: Pair, b: Pair) -> Pair:
    if _is_near(a[0]) and math.isfinite(b[0]):
        return exp((b[0] * log(a)[0], 0.0))
    value = scalars.power(a[0], b[0])
    return exp((b[0] * log(a)[0], 0.0)) if _is_near(value) and 0.0 < a[0] < math.inf else (value, 0.0)


@_jitable
def sqrt(a: Pair) -> Pair:
    root = scalars.sqrt(a[0])
    return _above_one(_excess(a) / (1.0 + root)) if _is_near(a[0]) else (root, 0.0)


@_jitable
def choose(condition: Pair, a: Pair, b: Pair) -> Pair:
    return scalars.choose(condition[0], a[0], b[0]), a[1] if condition[0] != 0.0 else b[1]


@_jitable
def minimum(a: Pair, b: Pair) -> Pair:
    return a if a[0] < b[0] or a[0] != a[0] or (a[0] == b[0] and a[1] <= b[1]) else b


@_jitable
def maximum(a: Pair, b: Pair) -> Pair:
    return negative(minimum(negative(a), negative(b)))
