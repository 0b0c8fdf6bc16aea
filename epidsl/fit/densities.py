"""The laws of data and of priors: their log densities, constants included, and their quantiles."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special, stats

from epidsl.maths.laws import Form
from epidsl.simulate.scatter import vanishes


def _lognormal(mean: Any, sd: Any) -> tuple:
    variance = np.log1p((sd / mean) ** 2)
    return np.sqrt(variance), 0, mean * np.exp(-variance / 2)


# SciPy's distribution for each form, and its arguments from those of the form.
_LAWS: dict[Form, tuple[Any, Callable[..., tuple]]] = {
    Form.UNIFORM: (stats.uniform, lambda a, b: (a, b - a)),
    Form.TRIANGULAR: (stats.triang, lambda a, mode, b: ((mode - a) / (b - a), a, b - a)),
    Form.BETA: (stats.beta, lambda a, b: (a, b)),
    Form.WEIBULL: (stats.weibull_min, lambda shape, scale: (shape, 0, scale)),
    Form.LOGNORMAL: (stats.lognorm, lambda mu, sigma: (sigma, 0, np.exp(mu))),
    Form.LOGNORMAL_MOMENTS: (stats.lognorm, _lognormal),
    Form.EXPONENTIAL_RATE: (stats.expon, lambda rate: (0, 1 / rate)),
    Form.EXPONENTIAL_MEAN: (stats.expon, lambda mean: (0, mean)),
    Form.GAMMA_MEAN: (stats.gamma, lambda shape, mean: (shape, 0, mean / shape)),
    Form.GAMMA_RATE: (stats.gamma, lambda shape, rate: (shape, 0, 1 / rate)),
    Form.GAMMA_SCALE: (stats.gamma, lambda shape, scale: (shape, 0, scale)),
    Form.GAMMA_MOMENTS: (stats.gamma, lambda mean, sd: ((mean / sd) ** 2, 0, sd**2 / mean)),
    Form.NORMAL: (stats.norm, lambda mean, sd: (mean, sd)),
    Form.POISSON: (stats.poisson, lambda mean: (mean,)),
    Form.BINOMIAL: (stats.binom, lambda n, p: (np.rint(n), p)),
    Form.BERNOULLI: (stats.bernoulli, lambda p: (p,)),
    Form.DISCRETE_UNIFORM: (stats.randint, lambda a, b: (np.rint(a), np.rint(b) + 1)),
    Form.GEOMETRIC_MEAN: (stats.geom, lambda mean: (1 / mean,)),
    Form.GEOMETRIC_P: (stats.geom, lambda p: (p,)),
    Form.NEGATIVE_BINOMIAL: (stats.nbinom, lambda mean, size: (size, size / (size + mean))),
}
# A solver's error may take a count that has died out this far below 0.
_SLACK = 1e-6


def has_density(form: Form) -> bool:
    return form in _LAWS


def is_count(form: Form) -> bool:
    return isinstance(_LAWS[form][0], stats.rv_discrete)


def log_density(form: Form, values: Any, arguments: Sequence[Any]) -> np.ndarray:
    """NaN where there is no law with those arguments, and minus infinity where it cannot give the value."""
    law, convert = _LAWS[form]
    with np.errstate(all="ignore"):
        given = _cleaned(form, arguments)
        if form in _COUNTS:
            found = _COUNTS[form](values, *given)
        else:
            found = (law.logpmf if is_count(form) else law.logpdf)(values, *convert(*given))
        if not np.isnan(found).any():
            return found
        # A law that has shrunk to one value gives that one for certain, and no other.
        only = _only_value(form, given)
        return np.where(np.isnan(only), found, np.where(values == only, 0.0, -np.inf))


def quantile(form: Form, share: Any, arguments: Sequence[Any]) -> np.ndarray:
    law, convert = _LAWS[form]
    with np.errstate(all="ignore"):
        only = _only_value(form, arguments)
        return np.where(np.isnan(only), law.ppf(share, *convert(*_cleaned(form, arguments))), only)


def mean(form: Form, arguments: Sequence[Any]) -> np.ndarray:
    law, convert = _LAWS[form]
    with np.errstate(all="ignore"):
        given, only = _cleaned(form, arguments), _only_value(form, arguments)
        found = given[0] * given[1] if form is Form.BINOMIAL else law.mean(*convert(*given))
        return np.where(np.isnan(only), found, only)


def _only_value(form: Form, arguments: Sequence[Any]) -> np.ndarray:
    """The value of a law that has no scatter, as in a run where nobody is ill any more; elsewhere NaN."""
    first, last = np.asarray(arguments[0], float), np.asarray(arguments[-1], float)
    only: Any = np.nan
    if form in (Form.NORMAL, Form.LOGNORMAL, Form.LOGNORMAL_MOMENTS, Form.GAMMA_MOMENTS):
        is_sharp = (last == 0) & ((first >= 0) | (form in (Form.NORMAL, Form.LOGNORMAL)))
        only = np.where(is_sharp, np.exp(first) if form is Form.LOGNORMAL else first, np.nan)
    elif form in (Form.UNIFORM, Form.TRIANGULAR):
        only = np.where(first == last, first, np.nan)
    elif form is Form.BETA:
        only = np.where((last == 0) & (first > 0), 1.0, np.nan)
    return np.where(vanishes(form, arguments), 0.0, only)


def _cleaned(form: Form, arguments: Sequence[Any]) -> list[np.ndarray]:
    given = [np.asarray(argument, float) for argument in arguments]
    return [np.where((it < 0) & (it > -_SLACK), 0.0, it) for it in given] if is_count(form) else given


def _poisson(count: Any, mean: Any) -> np.ndarray:
    return np.where(mean >= 0, special.xlogy(count, mean) - mean - special.gammaln(count + 1), np.nan)


def _binomial(count: Any, n: Any, p: Any) -> np.ndarray:
    """In the deterministic limit `n` is no whole number, which SciPy refuses."""
    rest = np.maximum(n - count, 0.0)
    ways = -np.log1p(count + rest) - special.betaln(count + 1, rest + 1)
    found = np.where(n > count - _SLACK, ways + special.xlogy(count, p) + special.xlog1py(rest, -p), -np.inf)
    return np.where((n >= 0) & (p >= 0) & (p <= 1), found, np.nan)


def _negative_binomial(count: Any, mean: Any, size: Any) -> np.ndarray:
    """Keeps its digits as `size` grows without end, which it does on data that are not overdispersed."""
    ways = -np.log(size + count) - special.betaln(count + 1, size)
    found = ways - size * np.log1p(mean / size) + special.xlogy(count, mean / (size + mean))
    return np.where((mean >= 0) & (size > 0), found, np.nan)


_COUNTS: dict[Form, Callable[..., np.ndarray]] = {
    Form.POISSON: _poisson,
    Form.BINOMIAL: _binomial,
    Form.NEGATIVE_BINOMIAL: _negative_binomial,
}
