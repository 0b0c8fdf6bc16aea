"""Densities, quantiles and SciPy's frozen distributions, from the table. Arguments may be arrays.

Importing `scipy.stats` is slow, so this module is imported only by code that needs it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from epidsl.distributions.table import DISTRIBUTIONS, Form


@dataclass(frozen=True)
class Finite:
    """A distribution on a few values, which lie along the first axis. The weights need not add up to 1."""

    values: np.ndarray
    weights: np.ndarray

    def ppf(self, levels: Any) -> np.ndarray:
        """The quantiles, under SciPy's name for them."""
        sums = np.cumsum(self.weights, axis=0)
        if sums.ndim == 1:
            return self.values[np.searchsorted(sums[:-1], levels * sums[-1], side="right")]
        index, *values = np.broadcast_arrays(sum(passed <= levels * sums[-1] for passed in sums[:-1]), *self.values)
        return np.take_along_axis(np.array(values), index[None], axis=0)[0]


def one_draw(form: Form, arguments: Sequence[Any]) -> Any:
    """A frozen SciPy distribution with its `kinks`, or a `Finite`."""
    distribution, arrays = DISTRIBUTIONS[form], [np.asarray(argument, float)[()] for argument in arguments]
    if distribution.scipy is None:
        return Finite(*np.split(np.array(np.broadcast_arrays(*arrays)), 2))
    return _frozen(*distribution.scipy(*arrays), kinks=distribution.kinks(*arrays))


def sum_of_draws(form: Form, copies: Any, arguments: Sequence[Any]) -> Any:
    """As `one_draw`, but `Finite` where only one value is possible. Without a `scipy_sum`, `copies` must be 1."""
    distribution = DISTRIBUTIONS[form]
    if not any(map(np.ndim, (copies, *arguments))):
        value = distribution.certain(*arguments)
        if copies == 0 and distribution.allows(*arguments):
            value = 0.0
        if value is not None:
            return Finite(np.array([copies * value]), np.ones(1))
    return _frozen(*distribution.scipy_sum(copies, *arguments)) if distribution.scipy_sum else one_draw(form, arguments)


def _frozen(name: str, *arguments: Any, kinks: Sequence[float] = ()) -> Any:
    frozen = getattr(stats, name)(*arguments)
    frozen.kinks = kinks
    return frozen


def log_density(form: Form, values: Any, arguments: Sequence[Any]) -> np.ndarray:
    """The log density with its constants: NaN for arguments that are not allowed, -inf for an impossible value."""
    distribution, arguments = DISTRIBUTIONS[form], _corrected(form, arguments)
    with np.errstate(all="ignore"):
        if distribution.log_density:
            found = distribution.log_density(values, *arguments)
        else:
            found = _from_scipy(form, "logpmf" if distribution.discrete else "logpdf", values, arguments)
    if not np.isnan(found).any():
        return found
    # A distribution that has shrunk to one value gives that one for certain, and no other.
    only = distribution.degenerate_value(arguments)
    return np.where(np.isnan(only), found, np.where(values == only, 0.0, -np.inf))


def quantile(form: Form, levels: Any, arguments: Sequence[Any]) -> np.ndarray:
    only = DISTRIBUTIONS[form].degenerate_value(_corrected(form, arguments))
    with np.errstate(all="ignore"):
        return np.where(np.isnan(only), _from_scipy(form, "ppf", levels, arguments), only)


def mean(form: Form, arguments: Sequence[Any]) -> np.ndarray:
    distribution, arguments = DISTRIBUTIONS[form], _corrected(form, arguments)
    only = distribution.degenerate_value(arguments)
    with np.errstate(all="ignore"):
        invalid = sum(margin < 0 for margin in distribution.margins(arguments))
        return np.where(np.isnan(only) & (invalid == 0), distribution.mean(*arguments), only)


def _from_scipy(form: Form, method: str, points: Any, arguments: Sequence[Any]) -> np.ndarray:
    """A fit calls this often, so it does not freeze the distribution, which is slow."""
    scipy = DISTRIBUTIONS[form].scipy
    assert scipy is not None
    name, *converted = scipy(*_corrected(form, arguments, rounded=True))
    return getattr(getattr(stats, name), method)(points, *converted)


def _corrected(form: Form, arguments: Sequence[Any], rounded: bool = False) -> list[np.ndarray]:
    return [domain.corrected(value, rounded) for value, domain in DISTRIBUTIONS[form].with_domains(arguments)]
