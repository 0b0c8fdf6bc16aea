"""The language's laws as `scipy.stats` distributions. Arguments may be arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from epidsl.maths.laws import LAWS, Form
from epidsl.results.ensemble import Floats

_GAMMAS = (Form.GAMMA_MEAN, Form.GAMMA_RATE, Form.GAMMA_SCALE, Form.GAMMA_MOMENTS)
_EXPONENTIALS = (Form.EXPONENTIAL_RATE, Form.EXPONENTIAL_MEAN)


@dataclass(frozen=True)
class Finite:
    """A law on a few values, which lie along the first axis."""

    values: Floats
    weights: Floats

    def ppf(self, quantiles: Floats) -> Floats:
        values, weights = (it.reshape(len(it), -1) for it in (self.values, self.weights))
        places = (np.cumsum(weights, axis=0)[:-1] <= quantiles * weights.sum(axis=0)).sum(axis=0)
        return np.take_along_axis(np.broadcast_to(values, (len(values), len(places))), places[None], axis=0)[0]


def has_known_sums(form: Form) -> bool:
    return form >= Form.EXPONENTIAL_RATE


def is_continuous(form: Form) -> bool:
    return LAWS[form].continuous is not None


def distribution(form: Form, copies: Any, arguments: list[Any]) -> Any:
    """That of the sum of `copies` draws; they must be 1 unless the law `has_known_sums`."""
    x, y = arguments[0], arguments[-1]
    if np.ndim(copies) == 0 and not any(map(np.ndim, arguments)):
        if not LAWS[form].allows(*arguments):
            return _certain(np.nan)
        low, high = LAWS[form].support(*arguments)
        if low == high or copies == 0:
            return _certain(copies * low)
        if form is Form.EXPONENTIAL_RATE and x == 0:
            return _certain(np.inf)
        if form in (Form.LOGNORMAL, Form.LOGNORMAL_MOMENTS) and y == 0:
            return _certain(np.exp(x) if form is Form.LOGNORMAL else x)
    match form:
        case Form.CHOICE:
            both = np.array(np.broadcast_arrays(*arguments))
            return Finite(both[: len(both) // 2], both[len(both) // 2 :])
        case Form.DISCRETE_UNIFORM:
            return stats.randint(x, y + 1)
        case Form.LOGNORMAL:
            return stats.lognorm(y, scale=np.exp(x))
        case Form.LOGNORMAL_MOMENTS:
            return stats.lognorm(np.sqrt(np.log1p((y / x) ** 2)), scale=x / np.sqrt(1 + (y / x) ** 2))
        case Form.NORMAL:
            return stats.norm(copies * x, np.sqrt(copies) * y)
        case Form.POISSON:
            return stats.poisson(copies * x)
        case Form.BINOMIAL | Form.BERNOULLI:
            return stats.binom(copies * (x if form is Form.BINOMIAL else 1), y)
        case Form.GEOMETRIC_MEAN | Form.GEOMETRIC_P:
            return stats.nbinom(copies, x if form is Form.GEOMETRIC_P else 1 / x, loc=copies)
        case Form.NEGATIVE_BINOMIAL:
            return stats.nbinom(copies * y, y / (x + y))
    continuous = LAWS[form].continuous
    assert continuous is not None
    one = continuous(stats, *arguments)
    if form in _GAMMAS or form in _EXPONENTIALS:
        return stats.gamma(copies * one.mean() ** 2 / one.var(), scale=one.var() / one.mean())
    return one


def _certain(value: float) -> Finite:
    return Finite(np.array([value]), np.ones(1))
