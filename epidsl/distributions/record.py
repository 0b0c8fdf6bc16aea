"""What is known of a distribution, and what follows from that. SciPy is imported only when it is needed."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

# This stands for infinity at the end of a support, because a draw is always finite and so is a sum of draws.
FAR = 1e100
# A solver's error may take an argument this far outside its domain, as when a count dies out.
SOLVER_SLACK = 1e-6


@dataclass(frozen=True)
class Domain:
    """The values that an argument may have. `text` says so in a message, with `{}` for the argument's name."""

    text: str = ""
    low: float = -math.inf
    high: float = math.inf
    excludes_low: bool = False
    whole: bool = False

    def __contains__(self, value: float) -> bool:
        inside = math.isfinite(value) and self.low <= value <= self.high
        return inside and not (self.excludes_low and value == self.low) and not (self.whole and value % 1)

    def corrected(self, values: Any, rounded: bool = True) -> np.ndarray:
        """Moves values that a solver left just outside to the nearest end, and rounds those that must be whole."""
        values = np.asarray(values, float)
        if self.low > -math.inf:
            values = np.where((values < self.low) & (values > self.low - SOLVER_SLACK), self.low, values)
        if self.high < math.inf:
            values = np.where((values > self.high) & (values < self.high + SOLVER_SLACK), self.high, values)
        return np.rint(values) if rounded and self.whole else values


REAL = Domain()
INTEGER = Domain(whole=True)
POSITIVE = Domain("{} > 0", 0, excludes_low=True)
NON_NEGATIVE = Domain("{} >= 0", 0)
COUNT = Domain("a whole {} >= 0", 0, whole=True)
PROBABILITY = Domain("{} in 0..1", 0, 1)


@dataclass(frozen=True, eq=False)
class Distribution:
    """One way to write a distribution. Each function takes the arguments last, in their order."""

    name: str
    arguments: Mapping[str, Domain]
    # The mean, from numbers, arrays or sympy expressions.
    mean: Callable[..., Any]
    # The name in `scipy.stats`, or a class like a frozen distribution, then the arguments. They may be arrays.
    scipy: Callable[..., tuple] | None
    # The same for the sum of `copies` draws, where it is known. The sampler then draws that sum at once.
    scipy_sum: Callable[..., tuple] | None = None
    support: Callable[..., tuple[float, float]] = lambda *_: (0.0, FAR)
    discrete: bool = False
    # Arguments must be named unless every textbook gives them in the same order.
    positional: bool = False
    # This many arguments at the start may go without their names even so.
    unnamed: int = 0
    # The arguments must not decrease, as in a <= mode <= b.
    ordered: bool = False
    # Whether there is only one value, and that value. This covers the limits that a data line reaches when nobody is
    # ill, where an argument may be just outside its domain and another may be 0/0.
    degenerate: Callable[..., tuple] = lambda *_: (False, math.nan)
    # The log density at `value`, where SciPy's will not do.
    log_density: Callable[..., Any] | None = None
    # The points inside the support at which the density is not smooth.
    kinks: Callable[..., Sequence[float]] = lambda *_: ()
    # The Laplace transform E[exp(-s X)] at `s`, in sympy, where it has a closed form.
    transform: Callable[..., Any] | None = None
    # The shape and the scale, if this is a gamma distribution.
    gamma: Callable[..., tuple] | None = None
    # If not, `mean` is found numerically, and for sympy expressions it is only a rough stand-in.
    mean_is_formula: bool = True
    # Whether one value has a probability while the others have a density.
    mixed: bool = False

    takes_lists = False

    @property
    def most_unnamed(self) -> int:
        return len(self.arguments) if self.positional else self.unnamed

    @property
    def usage(self) -> str:
        names = (name + "=" * (index >= self.most_unnamed) for index, name in enumerate(self.arguments))
        return f"{self.name}({', '.join(names)})"

    @property
    def needs(self) -> str:
        """What the arguments must satisfy, in words."""
        if self.ordered:
            return "whole numbers " * self.discrete + " <= ".join(self.arguments)
        return " and ".join(domain.text.format(name) for name, domain in self.arguments.items() if domain.text)

    @property
    def may_be_negative(self) -> bool:
        return self.support(*(domain.low for domain in self.arguments.values()))[0] < 0

    def with_domains(self, arguments: Sequence[Any]) -> list[tuple[Any, Domain]]:
        return list(zip(arguments, self.arguments.values(), strict=True))

    def allows(self, *arguments: float) -> bool:
        in_order = not self.ordered or list(arguments) == sorted(arguments)
        return in_order and all(value in domain for value, domain in self.with_domains(arguments))

    def margins(self, arguments: Sequence[Any]) -> list[Any]:
        """The differences that must not be negative, from numbers, arrays or sympy expressions."""
        found = [later - earlier for earlier, later in pairwise(arguments)] if self.ordered else []
        for value, domain in self.with_domains(arguments):
            found += [value - domain.low] if domain.low > -math.inf else []
            found += [domain.high - value] if domain.high < math.inf else []
        return found

    def degenerate_value(self, arguments: Sequence[Any]) -> np.ndarray:
        """The only value for each element of the arguments, and NaN where more than one is possible."""
        arrays = [np.asarray(argument, float) for argument in arguments]
        with np.errstate(all="ignore"):
            holds, value = self.degenerate(*arrays)
        for array, domain in self.with_domains(arrays):
            holds = holds & ~(array < domain.low)
        return np.where(holds, value, np.nan)

    def corrected(self, arguments: Sequence[Any], rounded: bool = False) -> list[np.ndarray]:
        return [domain.corrected(value, rounded) for value, domain in self.with_domains(arguments)]

    def bound(self, arguments: Sequence[Any]) -> Any:
        """SciPy's methods with these arguments filled in. Freezing does the same, but is too slow for a fit."""
        assert self.scipy is not None
        name, *converted = self.scipy(*self.corrected(arguments, rounded=True))
        return _Bound(name, converted) if isinstance(name, str) else name(*converted)

    def log_density_at(self, values: Any, arguments: Sequence[Any]) -> np.ndarray:
        """The log density with its constants: NaN for arguments that are not allowed, -inf for an impossible value."""
        arguments = self.corrected(arguments)
        with np.errstate(all="ignore"):
            if self.log_density:
                found = self.log_density(values, *arguments)
            else:
                found = getattr(self.bound(arguments), "logpmf" if self.discrete else "logpdf")(values)
        if not np.isnan(found).any():
            return found
        # A distribution that has shrunk to one value gives that one for certain, and no other.
        only = self.degenerate_value(arguments)
        return np.where(np.isnan(only), found, np.where(values == only, 0.0, -np.inf))

    def certain(self, *arguments: float) -> float | None:
        """The value of a draw that can have only one, or None. It is NaN if the arguments are not allowed."""
        if not self.allows(*arguments):
            return math.nan
        low, high = self.support(*arguments)
        if low == high:
            return low
        value = float(self.degenerate_value(arguments))
        return None if math.isnan(value) else value


class _Bound:
    def __init__(self, name: str, arguments: Sequence[Any]) -> None:
        from scipy import stats

        self._family, self._arguments = getattr(stats, name), arguments

    def __getattr__(self, method: str) -> Callable[..., Any]:
        return partial(self._call, getattr(self._family, method))

    def _call(self, method: Callable[..., Any], *points: Any) -> Any:
        return method(*points, *self._arguments)


class Categorical(Distribution):
    """A distribution that is written as two lists. Its arguments are all the values, and then all their weights."""

    takes_lists = True
    needs = "weights >= 0, not all of them 0"

    def with_domains(self, arguments: Sequence[Any]) -> list[tuple[Any, Domain]]:
        domains = [domain for domain in self.arguments.values() for _ in outcomes(arguments)]
        return list(zip(arguments, domains, strict=True))

    def allows(self, *arguments: float) -> bool:
        return super().allows(*arguments) and any(weight for _, weight in outcomes(arguments))


def outcomes(arguments: Sequence[Any]) -> list[tuple[Any, Any]]:
    """Each value of a categorical distribution, with its weight."""
    half = len(arguments) // 2
    return list(zip(arguments[:half], arguments[half:], strict=True))
