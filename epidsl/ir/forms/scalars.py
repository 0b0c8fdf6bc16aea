"""The language's operations on single numbers, as kernels compute them.

Zero wins over infinity, in `0/0` and in `0 * (1/0)` alike: that is the rule for an empty group. Nothing else hides
a NaN, not even a comparison, so an undefined value always reaches a check. Truth is 1 or 0.
"""

import math

import numpy as np

ROUNDING = 1e-14
QUOTIENT_SLACK = 1e-15
# How far rounding may take a probability, or the sum of an arrow's, from where it belongs.
PROBABILITY_SLACK = 1e-9
DECIMAL_PARTS = 1e6
# A multiple of 7, 12, 24, 30, 52, 360, 365 and 365.25.
CALENDAR_PARTS = 360.0 * 7 * 13 * 73 * 487


def plus(a: float, b: float) -> float:
    return a + b


def minus(a: float, b: float) -> float:
    return a - b


def negative(a: float) -> float:
    return -a


def times(a: float, b: float) -> float:
    product = a * b
    return 0.0 if (product != product) & (a == a) & (b == b) else product


def over(a: float, b: float) -> float:
    # Adding 0 turns -0 into 0, so that the sign of an infinite quotient is that of `a`.
    return 0.0 if (a == 0.0) & (b == 0.0) else np.divide(a, b + 0.0)


def product(a: float, b: float) -> float:
    return a * b


def quotient(a: float, b: float) -> float:
    return np.divide(a, b + 0.0)


def mass(a: float, b: float) -> float:
    return 0.0 if b == 0.0 else times(a, b)


def power(a: float, b: float) -> float:
    if a != a or b != b:
        return np.nan
    return a * a if b == 2.0 else np.power(a + 0.0, b)


def exp(a: float) -> float:
    return np.exp(a)


def log(a: float) -> float:
    return np.log(a)


def log10(a: float) -> float:
    return np.log10(a)


def sqrt(a: float) -> float:
    return np.sqrt(a)


def sin(a: float) -> float:
    return np.sin(a)


def cos(a: float) -> float:
    return np.cos(a)


def tan(a: float) -> float:
    return np.tan(a)


def tanh(a: float) -> float:
    return np.tanh(a)


def sinh(a: float) -> float:
    return np.sinh(a)


def cosh(a: float) -> float:
    return np.cosh(a)


def asin(a: float) -> float:
    return np.arcsin(a)


def acos(a: float) -> float:
    return np.arccos(a)


def atan(a: float) -> float:
    return np.arctan(a)


def expm1(a: float) -> float:
    return np.expm1(a)


def log1p(a: float) -> float:
    return np.log1p(a)


def logit(a: float) -> float:
    return np.log(np.divide(a, 1.0 - a))


def logistic(a: float) -> float:
    return 1.0 / (1.0 + np.exp(-a))


def erf(a: float) -> float:
    return math.erf(a)


def lgamma(a: float) -> float:
    """log |Γ(a)|. Python's own function raises an exception at a pole and on overflow."""
    return np.inf if (a <= 0.0 and a == np.floor(a)) or a > 2.5e305 else math.lgamma(a)


def polygamma(order: float, a: float) -> float:
    """The derivative of `lgamma` of that order plus 1, by Abramowitz and Stegun's 6.4.6 and 6.4.11."""
    if not (order >= 0.0 and order == np.floor(order) and order < 100.0 and a > -1e4):
        return np.nan
    near = 0.0
    while a < 20.0 + order:
        near += np.power(a + 0.0, -1.0 - order)
        a += 1.0
    # The sum of the asymptotic series, in units of order! / a^order.
    series, term, k = 0.5 / a, (order + 1.0) / (2.0 * a * a), 2.0
    for bernoulli in (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6):
        series += bernoulli * term
        term *= (order + k) * (order + k + 1.0) / ((k + 1.0) * (k + 2.0) * a * a)
        k += 2.0
    series += 1.0 / order if order else -np.log(a)
    return np.power(-1.0, order + 1.0) * math.gamma(order + 1.0) * (near + series * np.power(a, -order))


def absolute(a: float) -> float:
    return abs(a)


def floor(a: float) -> float:
    return np.floor(a)


def ceil(a: float) -> float:
    return np.ceil(a)


def rint(a: float) -> float:
    return np.rint(a) + 0.0


def sign(a: float) -> float:
    return greater(a, 0.0) - less(a, 0.0)


def minimum(a: float, b: float) -> float:
    return a if (a <= b) | (a != a) else b


def maximum(a: float, b: float) -> float:
    return a if (a >= b) | (a != a) else b


def mod(a: float, b: float) -> float:
    """0 where `a` is a multiple of `b` but for the rounding of `b`, so that mod(1, 0.1) and mod(0.3, 0.1) are 0."""
    quotient = np.divide(a, b)
    is_multiple = abs(quotient - np.rint(quotient)) <= QUOTIENT_SLACK * abs(quotient)
    return 0.0 if is_multiple & is_rounded(b) else np.mod(a, b)


def is_rounded(number: float) -> bool:
    """Whole numbers, halves, quarters and the like are held exactly."""
    return np.floor(1024.0 * number) < 1024.0 * number


def less(a: float, b: float) -> float:
    return 1.0 if a < b else 0.0 if a >= b else np.nan


def at_most(a: float, b: float) -> float:
    return 1.0 if a <= b else 0.0 if a > b else np.nan


def greater(a: float, b: float) -> float:
    return less(b, a)


def at_least(a: float, b: float) -> float:
    return at_most(b, a)


def equal(a: float, b: float) -> float:
    return at_most(a, b) * at_most(b, a)


def unequal(a: float, b: float) -> float:
    return 1.0 - equal(a, b)


def negation(a: float) -> float:
    return equal(a, 0.0)


def both(a: float, b: float) -> float:
    return 0.0 if a == 0.0 or b == 0.0 else 1.0 if a == a and b == b else np.nan


def either(a: float, b: float) -> float:
    return negation(both(negation(a), negation(b)))


def choose(condition: float, a: float, b: float) -> float:
    return b if condition == 0.0 else a if condition == condition else np.nan


def provided(condition: float, a: float) -> float:
    return choose(condition, a, np.nan)


def snap(time: float, origin: float = 0.0) -> float:
    """Takes a time that rounding has moved off a short decimal, or a fraction of the calendar, back to it.

    So 0.1 + 0.2 happens at 0.3, and 5 * (1/12) at 5/12. A time that was reckoned from a distant `origin`, as
    -179.7 + 180 is, has the rounding of that origin.
    """
    slack = ROUNDING * max(abs(time), abs(origin))
    for parts in (DECIMAL_PARTS, CALENDAR_PARTS):
        nearest = np.rint(time * parts)
        if abs(nearest - time * parts) <= slack * parts:
            return nearest / parts + 0.0
    return time
