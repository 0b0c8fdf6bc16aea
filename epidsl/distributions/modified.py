"""The distributions that are made from another: `Truncated`, `Rounded` and `ZeroInflated`.

With F the distribution function of the inner one, theirs are (F(x) - F(a)) / (F(b) - F(a)) within a..b; F(k + 1/2) at
whole k >= 0; and p [x >= 0] + (1 - p) F(x). The arguments are the inner distribution's, followed by their own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import sympy

from epidsl.distributions.record import FAR, PROBABILITY, REAL, Distribution

# A mean is a sum if there are at most this many values, and else an integral over these normal scores.
_MOST_VALUES, _SCORES = 4096, np.linspace(-8, 8, 1025)


@dataclass(frozen=True, eq=False, kw_only=True)
class Modified(Distribution):
    """`holds` tests the arguments beyond their domains, and `condition` says in words what it asks."""

    inner: Distribution
    condition: str
    holds: Callable[..., bool] = lambda *_: True

    @property
    def needs(self) -> str:
        return ", and ".join(filter(None, [self.inner.needs, self.condition]))

    def allows(self, *arguments: float) -> bool:
        inner = arguments[: len(self.inner.arguments)]
        return self.inner.allows(*inner) and super().allows(*arguments) and self.holds(*arguments)

    def margins(self, arguments: Sequence[Any]) -> list[Any]:
        return [*self.inner.margins(arguments[: len(self.inner.arguments)]), *super().margins(arguments)]


def truncated(inner: Distribution) -> Distribution:
    def ends(low: Any, high: Any) -> tuple[Any, Any]:
        return (np.ceil(low), np.floor(high)) if inner.discrete else (low, high)

    def support(*arguments: float) -> tuple[float, float]:
        (least, most), (low, high) = inner.support(*arguments[:-2]), ends(*arguments[-2:])
        return float(np.fmax(least, low)), float(np.fmin(most, high))

    def holds(*arguments: float) -> bool:
        low, high = support(*arguments)
        return low < high or (low == high and (inner.discrete or inner.certain(*arguments[:-2]) is not None))

    def degenerate(*arguments: Any) -> tuple:
        """As the inner distribution shrinks to a value outside the range, this one shrinks to the nearest end."""
        only = inner.degenerate_value(arguments[:-2])
        return ~np.isnan(only), np.clip(only, *ends(*arguments[-2:]))

    def kinks(*arguments: float) -> list[float]:
        *given, low, high = arguments
        return [kink for kink in inner.kinks(*given) if np.all((low < kink) & (kink < high))]

    return _modified(
        "Truncated", inner, _Truncated, {"low": REAL, "high": REAL}, support=support, degenerate=degenerate,
        holds=holds, kinks=kinks, condition="a range from low to high in which the law often enough lies",
    )  # fmt: skip


def rounded(inner: Distribution) -> Distribution:
    def support(*arguments: float) -> tuple[float, float]:
        low, high = _nearest_count(np.array(inner.support(*arguments), float)).tolist()
        return low, high

    def degenerate(*arguments: Any) -> tuple:
        only = inner.degenerate_value(arguments)
        return ~np.isnan(only), _nearest_count(only)

    return _modified("Rounded", inner, _Rounded, {}, discrete=True, support=support, degenerate=degenerate)


def zero_inflated(inner: Distribution) -> Distribution:
    def support(*arguments: float) -> tuple[float, float]:
        low, high = inner.support(*arguments[:-1])
        return min(low, 0.0), max(high, 0.0)

    def degenerate(*arguments: Any) -> tuple:
        only = inner.degenerate_value(arguments[:-1])
        return (arguments[-1] == 1) | (only == 0), 0.0

    def log_density(values: Any, *arguments: Any) -> Any:
        """A zero has a probability, beside which the density of a continuous distribution there counts for nothing."""
        zeros, found = arguments[-1], inner.log_density_at(values, arguments[:-1])
        has_zeros = inner.discrete | (inner.degenerate_value(inner.corrected(arguments[:-1])) == 0) | np.isnan(found)
        at_zero = np.logaddexp(np.log(zeros), np.log1p(-zeros) + np.where(has_zeros, found, -np.inf))
        return np.where((zeros >= 0) & (zeros <= 1), np.where(values == 0, at_zero, np.log1p(-zeros) + found), np.nan)

    def transform(s: Any, *arguments: Any) -> Any:
        assert inner.transform is not None
        return arguments[-1] + (1 - arguments[-1]) * inner.transform(s, *arguments[:-1])

    return _modified(
        "ZeroInflated", inner, _ZeroInflated, {"zeros": PROBABILITY}, support=support, degenerate=degenerate,
        mean=lambda *arguments: (1 - arguments[-1]) * inner.mean(*arguments[:-1]), log_density=log_density,
        mean_is_formula=inner.mean_is_formula, transform=transform if inner.transform else None,
        mixed=not inner.discrete, condition="zeros in 0..1",
    )  # fmt: skip


def _modified(name: str, inner: Distribution, frozen: type, own: dict, **fields: Any) -> Distribution:
    def mean(*arguments: Any) -> Any:
        if any(isinstance(argument, sympy.Expr) for argument in arguments):
            return inner.mean(*arguments[: len(inner.arguments)])
        with np.errstate(all="ignore"):
            return frozen(inner, *arguments).mean()

    usual: dict[str, Any] = {"mean": mean, "mean_is_formula": False, "discrete": inner.discrete, "condition": ""}
    usual["scipy"] = lambda *arguments: (partial(frozen, inner), *arguments)
    return Modified(name + inner.name, {**inner.arguments, **own}, inner=inner, **usual | fields)


def _nearest_count(values: Any) -> Any:
    return np.maximum(np.rint(values), 0.0)


def _log_between(inner: Any, low: Any, high: Any) -> Any:
    """log P(low < X <= high), from the nearer tail so that it keeps its digits."""
    below = inner.logcdf(low)
    is_upper = below > np.log(0.5)
    larger = np.where(is_upper, inner.logsf(low), inner.logcdf(high))
    smaller = np.where(is_upper, inner.logsf(high), below)
    with np.errstate(all="ignore"):
        return np.where(larger == -np.inf, -np.inf, larger + np.log(-np.expm1(np.minimum(smaller - larger, 0.0))))


class _Frozen:
    """What epidsl uses of a frozen SciPy distribution. A subclass has `cdf`, `sf`, `ppf`, `isf` and `support`."""

    def __init__(self, inner: Distribution, *arguments: Any) -> None:
        self._inner = inner.bound(arguments[: len(inner.arguments)])
        self._discrete, self._shape = inner.discrete, np.broadcast_shapes(*map(np.shape, arguments))

    def __getattr__(self, name: str) -> Any:
        """Callers tell the two kinds apart by whether there is a `pdf` or a `pmf`."""
        density = "pmf" if self.__dict__.get("_discrete") else "pdf"
        if name == density:
            return lambda x: np.exp(self._log_density(x))
        if name == f"log{density}":
            return self._log_density
        if name in ("logcdf", "logsf"):
            return np.errstate(divide="ignore")(lambda x: np.log(getattr(self, name.removeprefix("log"))(x)))
        raise AttributeError(name)

    def expect(self, function: Callable[[Any], Any]) -> Any:
        from scipy.special import ndtr

        column = (-1, *[1] * len(self._shape))
        if self._discrete:
            low, high = self.ppf(1e-15), self.isf(1e-15)
            if (count := np.nan_to_num(high - low, posinf=FAR).max(initial=0) + 1) <= _MOST_VALUES:
                values = low + np.arange(count).reshape(column)
                return (function(values) * self.pmf(values)).sum(axis=0)
        scores = _SCORES.reshape(column)
        tails, weights = ndtr(-abs(scores)), np.exp(-(scores**2) / 2)
        return (function(np.where(scores < 0, self.ppf(tails), self.isf(tails))) * weights).sum(axis=0) / weights.sum()

    def mean(self) -> Any:
        return self.expect(lambda x: x)

    def median(self) -> Any:
        return self.ppf(0.5)

    def std(self) -> Any:
        centre = self.mean()
        return np.sqrt(self.expect(lambda x: (x - centre) ** 2))


class _Truncated(_Frozen):
    def __init__(self, inner: Distribution, *arguments: Any) -> None:
        super().__init__(inner, *arguments)
        low, high = (np.where(np.abs(end) >= FAR, np.copysign(np.inf, end), end) for end in arguments[-2:])
        self._low, self._high = (np.ceil(low), np.floor(high)) if inner.discrete else (low, high)
        self._below = self._low - inner.discrete
        mass = _log_between(self._inner, self._below, self._high)
        self._log_mass = np.where(np.isfinite(mass), mass, np.nan)

    def support(self) -> tuple[Any, Any]:
        low, high = self._inner.support()
        return np.maximum(low, self._low)[()], np.minimum(high, self._high)[()]

    def _log_density(self, x: Any) -> Any:
        found = self._inner.logpmf(x) if self._discrete else self._inner.logpdf(x)
        return np.where((x >= self._low) & (x <= self._high), found, -np.inf) - self._log_mass

    def cdf(self, x: Any) -> Any:
        return np.exp(_log_between(self._inner, self._below, np.clip(x, self._below, self._high)) - self._log_mass)

    def sf(self, x: Any) -> Any:
        return np.exp(_log_between(self._inner, np.clip(x, self._below, self._high), self._high) - self._log_mass)

    def ppf(self, levels: Any) -> Any:
        if self._discrete:
            return self._first(lambda x: ~(self.cdf(x) < levels))
        inner, low, part = self._inner, self._low, np.asarray(levels) * np.exp(self._log_mass)
        return self._quantile(inner.cdf(low) + part, inner.sf(low) - part)

    def isf(self, levels: Any) -> Any:
        if self._discrete:
            return self._first(lambda x: ~(self.sf(x) > levels))
        inner, high, part = self._inner, self._high, np.asarray(levels) * np.exp(self._log_mass)
        return self._quantile(inner.cdf(high) - part, inner.sf(high) + part)

    def _quantile(self, below: Any, above: Any) -> Any:
        """The inner distribution's quantile with these two tails, found from the smaller."""
        tail = np.clip(np.minimum(below, above), 0, 1)
        return np.clip(np.where(below < above, self._inner.ppf(tail), self._inner.isf(tail)), *self.support())

    def _first(self, is_reached: Callable[[Any], Any]) -> Any:
        """The least whole number that passes the test, by bisection. SciPy's quantiles fail far out in a tail."""
        low = self.support()[0] - 1.0
        high = low + 1.0
        while not (reached := is_reached(high) | ~(high - low < 2.0**53)).all():
            high = np.where(reached, high, 2 * high - low)
        while np.any(high - low > 1):
            middle = np.ceil((low + high) / 2)
            reached = is_reached(middle) | (middle == high)
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return (high + 0 * self._log_mass + 0 * reached)[()]


class _Rounded(_Frozen):
    def __init__(self, inner: Distribution, *arguments: Any) -> None:
        super().__init__(inner, *arguments)
        self._discrete = True

    def support(self) -> tuple[Any, Any]:
        low, high = self._inner.support()
        return _nearest_count(low), _nearest_count(high)

    def _log_density(self, x: Any) -> Any:
        found = _log_between(self._inner, np.where(x > 0, x - 0.5, -np.inf), x + 0.5)
        return np.where((x >= 0) & (x % 1 == 0), found, -np.inf)

    def cdf(self, x: Any) -> Any:
        return self._inner.cdf(np.where(np.less(x, 0), -np.inf, np.floor(x) + 0.5))

    def sf(self, x: Any) -> Any:
        return self._inner.sf(np.where(np.less(x, 0), -np.inf, np.floor(x) + 0.5))

    def ppf(self, levels: Any) -> Any:
        return _nearest_count(self._inner.ppf(levels))

    def isf(self, levels: Any) -> Any:
        return _nearest_count(self._inner.isf(levels))


class _ZeroInflated(_Frozen):
    def __init__(self, inner: Distribution, *arguments: Any) -> None:
        super().__init__(inner, *arguments)
        self._zeros = arguments[-1]

    def support(self) -> tuple[Any, Any]:
        low, high = self._inner.support()
        return np.minimum(low, 0), np.maximum(high, 0)

    def _log_density(self, x: Any) -> Any:
        with np.errstate(divide="ignore"):
            return np.log(self._zeros * np.equal(x, 0) + (1 - self._zeros) * self._inner.pmf(x))

    def cdf(self, x: Any) -> Any:
        return self._zeros * np.greater_equal(x, 0) + (1 - self._zeros) * self._inner.cdf(x)

    def sf(self, x: Any) -> Any:
        return self._zeros * np.less(x, 0) + (1 - self._zeros) * self._inner.sf(x)

    def ppf(self, levels: Any) -> Any:
        below, above = self._levels(levels)
        negative = np.where(below < 1, np.minimum(self._inner.ppf(below), 0), 0)
        return negative + np.where(above > 0, np.maximum(self._inner.ppf(above), 0), 0)

    def isf(self, levels: Any) -> Any:
        above, below = self._levels(levels)
        positive = np.where(above < 1, np.maximum(self._inner.isf(above), 0), 0)
        return positive + np.where(below > 0, np.minimum(self._inner.isf(below), 0), 0)

    def _levels(self, levels: Any) -> tuple[Any, Any]:
        """The inner distribution's level if the quantile lies before the zeros, and if it lies after them."""
        with np.errstate(all="ignore"):
            rest = np.maximum(1 - self._zeros, 1e-300)
            return np.clip(np.asarray(levels) / rest, 0, 1), np.clip((np.asarray(levels) - self._zeros) / rest, 0, 1)
