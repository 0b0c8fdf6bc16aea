"""The operations of `scalars`, on intervals.

A result holds every value that `scalars` gives for arguments within the intervals. Where one of those values may be
NaN, the result is `UNKNOWN`. Floating-point operations are monotone, so the ends need no outward rounding.
"""

import numpy as np

from epidsl.ir.forms import scalars

Interval = tuple[float, float]

UNKNOWN = (np.nan, np.nan)
_ANYTHING = (-np.inf, np.inf)
# Where `lgamma` is least among the positive numbers.
_LGAMMA_MINIMUM = 1.4616321449683623


def between(a: float, b: float) -> Interval:
    return (a, b) if a <= b else (b, a) if b < a else UNKNOWN


def _hull(a: Interval, b: Interval) -> Interval:
    return scalars.minimum(a[0], b[0]), scalars.maximum(a[1], b[1])


def _holds_zero(a: Interval) -> bool:
    return a[0] <= 0.0 <= a[1]


def plus(a: Interval, b: Interval) -> Interval:
    if (a[1] == np.inf and b[0] == -np.inf) or (a[0] == -np.inf and b[1] == np.inf):
        return UNKNOWN
    return a[0] + b[0], a[1] + b[1]


def negative(a: Interval) -> Interval:
    return -a[1], -a[0]


def minus(a: Interval, b: Interval) -> Interval:
    return plus(a, negative(b))


def times(a: Interval, b: Interval) -> Interval:
    if a[0] >= 0.0 and b[0] >= 0.0 and a[1] * b[1] < np.inf:
        return a[0] * b[0], a[1] * b[1]
    return _hull(
        between(scalars.times(a[0], b[0]), scalars.times(a[0], b[1])),
        between(scalars.times(a[1], b[0]), scalars.times(a[1], b[1])),
    )


def over(a: Interval, b: Interval) -> Interval:
    if a[0] >= 0.0 and b[0] > 0.0 and a[1] < np.inf:
        return np.divide(a[0], b[1]), np.divide(a[1], b[0])
    corners = _hull(
        between(scalars.over(a[0], b[0]), scalars.over(a[0], b[1])),
        between(scalars.over(a[1], b[0]), scalars.over(a[1], b[1])),
    )
    crosses_pole = b[0] < 0.0 <= b[1] and (a[0] != 0.0 or a[1] != 0.0)
    return _hull(corners, _ANYTHING) if crosses_pole else corners


def _is_bounded(a: Interval) -> bool:
    return -np.inf < a[0] and a[1] < np.inf


def product(a: Interval, b: Interval) -> Interval:
    is_undefined = (_holds_zero(a) and not _is_bounded(b)) or (_holds_zero(b) and not _is_bounded(a))
    return UNKNOWN if is_undefined else times(a, b)


def quotient(a: Interval, b: Interval) -> Interval:
    return UNKNOWN if _holds_zero(a) and _holds_zero(b) else over(a, b)


def mass(a: Interval, b: Interval) -> Interval:
    return times(a, b)


def power(a: Interval, b: Interval) -> Interval:
    corners = _hull(
        between(scalars.power(a[0], b[0]), scalars.power(a[0], b[1])),
        between(scalars.power(a[1], b[0]), scalars.power(a[1], b[1])),
    )
    if a[0] >= 0.0:
        return corners
    if b[0] != b[1] or b[0] != np.floor(b[0]) or abs(b[0]) == np.inf:
        return UNKNOWN
    if not _holds_zero(a):
        return corners
    at_zero = scalars.power(0.0, b[0])
    return _hull(corners, _ANYTHING if b[0] < 0.0 and b[0] % 2.0 == 1.0 else (at_zero, at_zero))


def exp(a: Interval) -> Interval:
    return between(np.exp(a[0]), np.exp(a[1]))


def log(a: Interval) -> Interval:
    return between(np.log(a[0]), np.log(a[1]))


def log10(a: Interval) -> Interval:
    return between(np.log10(a[0]), np.log10(a[1]))


def sqrt(a: Interval) -> Interval:
    return between(np.sqrt(a[0]), np.sqrt(a[1]))


def _wave(a: Interval, ends: Interval, crest: float) -> Interval:
    if a[0] == a[1] or ends[0] != ends[0]:
        return ends
    first, last = (a[0] - crest) / (2.0 * np.pi), (a[1] - crest) / (2.0 * np.pi)
    return -1.0 if np.ceil(first - 0.5) <= last - 0.5 else ends[0], 1.0 if np.ceil(first) <= last else ends[1]


def sin(a: Interval) -> Interval:
    return _wave(a, between(np.sin(a[0]), np.sin(a[1])), np.pi / 2.0)


def cos(a: Interval) -> Interval:
    return _wave(a, between(np.cos(a[0]), np.cos(a[1])), 0.0)


def tan(a: Interval) -> Interval:
    first, last = np.tan(a[0]), np.tan(a[1])
    ends = between(first, last)
    return ends if a[1] - a[0] < 3.0 and first <= last else _hull(ends, _ANYTHING)


def tanh(a: Interval) -> Interval:
    return between(np.tanh(a[0]), np.tanh(a[1]))


def sinh(a: Interval) -> Interval:
    return between(scalars.sinh(a[0]), scalars.sinh(a[1]))


def asin(a: Interval) -> Interval:
    return between(scalars.asin(a[0]), scalars.asin(a[1]))


def acos(a: Interval) -> Interval:
    return between(scalars.acos(a[0]), scalars.acos(a[1]))


def atan(a: Interval) -> Interval:
    return between(scalars.atan(a[0]), scalars.atan(a[1]))


def expm1(a: Interval) -> Interval:
    return between(scalars.expm1(a[0]), scalars.expm1(a[1]))


def log1p(a: Interval) -> Interval:
    return between(scalars.log1p(a[0]), scalars.log1p(a[1]))


def logit(a: Interval) -> Interval:
    return between(scalars.logit(a[0]), scalars.logit(a[1]))


def logistic(a: Interval) -> Interval:
    return between(scalars.logistic(a[0]), scalars.logistic(a[1]))


def erf(a: Interval) -> Interval:
    return between(scalars.erf(a[0]), scalars.erf(a[1]))


def cosh(a: Interval) -> Interval:
    low, high = absolute(a)
    return np.cosh(low), np.cosh(high)


def lgamma(a: Interval) -> Interval:
    """Its last digits are not monotone, so the ends are moved outwards."""
    ends = between(scalars.lgamma(a[0]), scalars.lgamma(a[1]))
    if not a[0] < a[1]:
        return ends
    if a[0] < 0.0:
        return _ANYTHING
    low = scalars.lgamma(_LGAMMA_MINIMUM) if a[0] <= _LGAMMA_MINIMUM <= a[1] else ends[0]
    return low * (1.0 - 1e-14) - 1e-14, ends[1] * (1.0 + 1e-14) + 1e-14


def polygamma(order: Interval, a: Interval) -> Interval:
    """Only derivatives use it, and nothing bounds those."""
    value = scalars.polygamma(order[0], a[0]) if order[0] == order[1] and a[0] == a[1] else np.nan
    return value, value


def absolute(a: Interval) -> Interval:
    ends = between(abs(a[0]), abs(a[1]))
    return (0.0, ends[1]) if _holds_zero(a) else ends


def floor(a: Interval) -> Interval:
    return np.floor(a[0]), np.floor(a[1])


def ceil(a: Interval) -> Interval:
    return np.ceil(a[0]), np.ceil(a[1])


def rint(a: Interval) -> Interval:
    return between(scalars.rint(a[0]), scalars.rint(a[1]))


def sign(a: Interval) -> Interval:
    return between(scalars.sign(a[0]), scalars.sign(a[1]))


def minimum(a: Interval, b: Interval) -> Interval:
    return scalars.minimum(a[0], b[0]), scalars.minimum(a[1], b[1])


def maximum(a: Interval, b: Interval) -> Interval:
    return scalars.maximum(a[0], b[0]), scalars.maximum(a[1], b[1])


def mod(a: Interval, b: Interval) -> Interval:
    first, last = scalars.mod(a[0], b[0]), scalars.mod(a[1], b[0])
    if first != first or last != last or _holds_zero(b):
        return UNKNOWN
    if b[0] == b[1] and a[1] - a[0] < 0.5 * abs(b[0]) and first <= last:
        return first, last
    return _hull((0.0, 0.0), b)


def less(a: Interval, b: Interval) -> Interval:
    return scalars.less(a[1], b[0]), scalars.less(a[0], b[1])


def at_most(a: Interval, b: Interval) -> Interval:
    return scalars.at_most(a[1], b[0]), scalars.at_most(a[0], b[1])


def greater(a: Interval, b: Interval) -> Interval:
    return less(b, a)


def at_least(a: Interval, b: Interval) -> Interval:
    return at_most(b, a)


def equal(a: Interval, b: Interval) -> Interval:
    up, down = at_most(a, b), at_most(b, a)
    return up[0] * down[0], up[1] * down[1]


def unequal(a: Interval, b: Interval) -> Interval:
    same = equal(a, b)
    return 1.0 - same[1], 1.0 - same[0]


def truth(a: Interval) -> Interval:
    return unequal(a, (0.0, 0.0))


def negation(a: Interval) -> Interval:
    return equal(a, (0.0, 0.0))


def both(a: Interval, b: Interval) -> Interval:
    first, second = truth(a), truth(b)
    if first[1] == 0.0 or second[1] == 0.0:
        return 0.0, 0.0
    return minimum(first, second)


def either(a: Interval, b: Interval) -> Interval:
    return negation(both(negation(a), negation(b)))


def choose(condition: Interval, a: Interval, b: Interval) -> Interval:
    low, high = truth(condition)
    return UNKNOWN if low != low else a if low == 1.0 else b if high == 0.0 else _hull(a, b)


def provided(condition: Interval, a: Interval) -> Interval:
    return a if truth(condition)[0] == 1.0 else UNKNOWN
