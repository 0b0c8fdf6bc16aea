"""The NumPy forms of the operations that are more than one of NumPy's own functions. They agree with `scalars`."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np

from epidsl.ir.forms.scalars import CALENDAR_PARTS, DECIMAL_PARTS, QUOTIENT_SLACK, ROUNDING, is_rounded


def comparison(holds: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, holds(a, b))


def from_scipy(name: str) -> Callable[[Any], Any]:
    """SciPy takes long to import, so that waits for the first call."""
    return lambda a: getattr(import_module("scipy.special"), name)(a)


def power(a: Any, b: Any) -> Any:
    return np.where(np.isnan(a) | np.isnan(b), np.nan, np.power(a + 0.0, b))


def times(a: Any, b: Any) -> Any:
    product = np.multiply(a, b)
    return np.where(np.isnan(product) & (a == a) & (b == b), 0.0, product)


def mass(a: Any, b: Any) -> Any:
    return np.where(b == 0, 0.0, times(a, b))


def quotient(a: Any, b: Any) -> Any:
    return np.divide(a, b + 0.0)


def mod(a: Any, b: Any) -> Any:
    quotient = np.divide(a, b)
    is_multiple = abs(quotient - np.rint(quotient)) <= QUOTIENT_SLACK * abs(quotient)
    return np.where(is_multiple & is_rounded(b), 0.0, np.mod(a, b))


def over(a: Any, b: Any) -> Any:
    return np.where((a == 0) & (b == 0), 0.0, quotient(a, b))


def negation(a: Any) -> Any:
    return np.where(np.isnan(a), np.nan, a == 0)


def both(a: Any, b: Any) -> Any:
    return np.where((a == 0) | (b == 0), 0.0, np.where(np.isnan(a) | np.isnan(b), np.nan, 1.0))


def either(a: Any, b: Any) -> Any:
    return negation(both(negation(a), negation(b)))


def choose(condition: Any, a: Any, b: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, a, b))


def snap(times: Any, origin: float = 0.0) -> Any:
    slack, snapped = ROUNDING * np.maximum(abs(times), abs(origin)), times
    for parts in (CALENDAR_PARTS, DECIMAL_PARTS):
        nearest = np.rint(times * parts)
        snapped = np.where(abs(nearest - times * parts) <= slack * parts, nearest / parts + 0.0, snapped)
    return snapped
