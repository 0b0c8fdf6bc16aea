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


def _frozen(name: Any, *arguments: Any, kinks: Sequence[float] = ()) -> Any:
    frozen = (getattr(stats, name) if isinstance(name, str) else name)(*arguments)
    frozen.kinks = kinks
    return frozen


def log_density(form: Form, values: Any, arguments: Sequence[Any]) -> np.ndarray:
    return DISTRIBUTIONS[form].log_density_at(values, arguments)


def quantile(form: Form, levels: Any, arguments: Sequence[Any]) -> np.ndarray:
    distribution = DISTRIBUTIONS[form]
    only = distribution.degenerate_value(distribution.corrected(arguments))
    with np.errstate(all="ignore"):
        return np.where(np.isnan(only), distribution.bound(arguments).ppf(levels), only)


def mean(form: Form, arguments: Sequence[Any]) -> np.ndarray:
    distribution = DISTRIBUTIONS[form]
    arguments = distribution.corrected(arguments)
    only = distribution.degenerate_value(arguments)
    with np.errstate(all="ignore"):
        invalid = sum(margin < 0 for margin in distribution.margins(arguments))
        return np.where(np.isnan(only) & (invalid == 0), distribution.mean(*arguments), only)
