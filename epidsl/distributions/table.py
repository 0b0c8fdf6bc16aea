"""The table of distributions.

To add one, give it a `Form` and a record here, and a sampler in `runtime/random/draws.py`.
The densities are those of `scipy.stats`, whose manual gives each one's formula.
SciPy is imported only where it is used, since `check` needs none of it.
"""

from collections.abc import Callable
from enum import IntEnum
from functools import cache
from typing import Any

import numpy as np
import sympy

from epidsl.distributions.record import (
    COUNT,
    FAR,
    INTEGER,
    NON_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    REAL,
    SOLVER_SLACK,
    Categorical,
    Distribution,
    Domain,
    outcomes,
)

# These are added to a plain form. `Truncated` applies first and `ZeroInflated` last.
TRUNCATED, ROUNDED, ZERO_INFLATED = 64, 128, 256
MODIFIERS = {"Truncated": TRUNCATED, "Rounded": ROUNDED, "ZeroInflated": ZERO_INFLATED}


class Form(IntEnum):
    """The number by which kernels know each way to write a distribution. A new one takes the next number."""

    UNIFORM = 0
    DISCRETE_UNIFORM = 1
    TRIANGULAR = 2
    BETA = 3
    WEIBULL = 4
    LOGNORMAL = 5
    LOGNORMAL_MOMENTS = 6
    CHOICE = 7
    EXPONENTIAL_RATE = 8
    EXPONENTIAL_MEAN = 9
    GAMMA_MEAN = 10
    GAMMA_RATE = 11
    GAMMA_SCALE = 12
    GAMMA_MOMENTS = 13
    NORMAL = 14
    POISSON = 15
    BINOMIAL = 16
    BERNOULLI = 17
    GEOMETRIC_MEAN = 18
    GEOMETRIC_P = 19
    NEGATIVE_BINOMIAL = 20
    BETA_BINOMIAL = 21
    STUDENT_T = 22

    @classmethod
    def _missing_(cls, value: Any) -> "Form | None":
        """A form with modifiers is a member too, though iteration does not list it."""
        if not TRUNCATED <= value < 2 * ZERO_INFLATED:
            return None
        form = int.__new__(cls, value)
        form._name_, form._value_ = f"{cls(value % TRUNCATED).name}_{value}", value
        return form

    def __reduce_ex__(self, _protocol: Any) -> tuple:
        return Form, (int(self),)


class _Table(dict[Form, Distribution]):
    def __missing__(self, form: Form) -> Distribution:
        return _modified(form)


@cache
def _modified(form: Form) -> Distribution:
    from epidsl.distributions import modified

    makers = {TRUNCATED: modified.truncated, ROUNDED: modified.rounded, ZERO_INFLATED: modified.zero_inflated}
    last = max(modifier for modifier in makers if form & modifier)
    return makers[last](DISTRIBUTIONS[Form(form - last)])


def _exp(x: Any) -> Any:
    return sympy.exp(x) if isinstance(x, sympy.Expr) else np.exp(x)


def _gamma_function(x: Any) -> Any:
    return sympy.gamma(x) if isinstance(x, sympy.Expr) else _special().gamma(x)


def _special() -> Any:
    from scipy import special

    return special


def _gamma(arguments: dict[str, Domain], gamma: Callable[..., tuple], **fields: Any) -> Distribution:
    def scipy_sum(copies: Any, *given: Any) -> tuple:
        shape, scale = gamma(*given)
        return "gamma", copies * shape, 0, scale

    def transform(s: Any, *given: Any) -> Any:
        shape, scale = gamma(*given)
        return (1 + scale * s) ** -shape

    fields = {"name": "Gamma", "scipy": lambda *given: scipy_sum(1, *given), **fields}
    return Distribution(arguments=arguments, scipy_sum=scipy_sum, transform=transform, gamma=gamma, **fields)


def _exponential(argument: str, domain: Domain, mean: Callable[[Any], Any]) -> Distribution:
    return _gamma(
        {argument: domain}, lambda x: (1, mean(x)), name="Exponential", mean=mean,
        scipy=lambda x: ("expon", 0, mean(x)), degenerate=lambda x: ((x == 0) | (x == np.inf), mean(x)),
    )  # fmt: skip


def _geometric(argument: str, domain: Domain, mean: Callable[[Any], Any], p: Callable[[Any], Any]) -> Distribution:
    return Distribution(
        "Geometric", {argument: domain}, mean, lambda x: ("geom", p(x)),
        lambda copies, x: ("nbinom", copies, p(x), copies), support=lambda x: (1.0, FAR), discrete=True,
        degenerate=lambda x: (x == 1, 1.0), transform=lambda s, x: p(x) * _exp(-s) / (1 - (1 - p(x)) * _exp(-s)),
    )  # fmt: skip


def _lognormal_by_moments(mean: Any, sd: Any) -> tuple:
    variance = np.log1p((sd / mean) ** 2)
    return "lognorm", np.sqrt(variance), 0, mean * np.exp(-variance / 2)


def _choice_mean(*arguments: Any) -> Any:
    pairs = outcomes(arguments)
    return sum(value * weight for value, weight in pairs) / sum(weight for _, weight in pairs)


def _choice_support(*arguments: float) -> tuple[float, float]:
    possible = [value for value, weight in outcomes(arguments) if weight > 0]
    return min(possible), max(possible)


def _choice_transform(s: Any, *arguments: Any) -> Any:
    total = sum(weight for _, weight in outcomes(arguments))
    return sum(weight / total * _exp(-s * value) for value, weight in outcomes(arguments))


def _log_poisson(count: Any, mean: Any) -> Any:
    """This is several times as fast as SciPy's, which checks its arguments."""
    return np.where(mean >= 0, _special().xlogy(count, mean) - mean - _special().gammaln(count + 1), np.nan)


def _log_binomial(count: Any, n: Any, p: Any) -> Any:
    """In the ODE model `n` is no whole number, which SciPy refuses."""
    special, rest = _special(), np.maximum(n - count, 0.0)
    ways = -np.log1p(count + rest) - special.betaln(count + 1, rest + 1)
    found = np.where(n > count - SOLVER_SLACK, ways + special.xlogy(count, p) + special.xlog1py(rest, -p), -np.inf)
    return np.where((n >= 0) & (p >= 0) & (p <= 1), found, np.nan)


def _log_negative_binomial(count: Any, mean: Any, size: Any) -> Any:
    """This keeps its digits as `size` grows without end, which happens on data that are not overdispersed."""
    ways = -np.log(size + count) - _special().betaln(count + 1, size)
    found = ways - size * np.log1p(mean / size) + _special().xlogy(count, mean / (size + mean))
    return np.where((mean >= 0) & (size > 0), found, np.nan)


def _log_beta_binomial(count: Any, n: Any, mean: Any, size: Any) -> Any:
    """As for the two above, `n` need not be whole and `size` may be huge."""
    special, rest = _special(), np.maximum(n - count, 0.0)

    def log_rising(x: Any, terms: Any) -> Any:
        return np.where(terms > 0, special.gammaln(terms) - special.betaln(x, terms), 0.0)

    ways = -np.log1p(count + rest) - special.betaln(count + 1, rest + 1)
    found = ways + log_rising(mean * size, count) + log_rising((1 - mean) * size, rest) - log_rising(size, count + rest)
    found = np.where(n > count - SOLVER_SLACK, found, -np.inf)
    return np.where((n >= 0) & (mean >= 0) & (mean <= 1) & (size > 0), found, np.nan)


# fmt: off
DISTRIBUTIONS: dict[Form, Distribution] = _Table({
    Form.UNIFORM: Distribution(
        "Uniform", {"a": REAL, "b": REAL}, positional=True, ordered=True, support=lambda a, b: (a, b),
        mean=lambda a, b: (a + b) / 2, scipy=lambda a, b: ("uniform", a, b - a), degenerate=lambda a, b: (a == b, a),
        transform=lambda s, a, b: _exp(-s * a) if a == b else (_exp(-s * a) - _exp(-s * b)) / (s * (b - a))),
    Form.TRIANGULAR: Distribution(
        "Triangular", {"a": REAL, "mode": REAL, "b": REAL}, positional=True, ordered=True,
        support=lambda a, mode, b: (a, b), mean=lambda a, mode, b: (a + mode + b) / 3,
        scipy=lambda a, mode, b: ("triang", (mode - a) / (b - a), a, b - a), kinks=lambda a, mode, b: [mode],
        degenerate=lambda a, mode, b: ((a == mode) & (mode == b), a)),
    Form.BETA: Distribution(
        "Beta", {"a": POSITIVE, "b": POSITIVE}, positional=True, support=lambda a, b: (0.0, 1.0),
        mean=lambda a, b: a / (a + b), scipy=lambda a, b: ("beta", a, b),
        degenerate=lambda a, b: ((a == 0) | (b == 0), np.sign(a))),
    Form.EXPONENTIAL_RATE: _exponential("rate", NON_NEGATIVE, lambda rate: 1 / rate),
    Form.EXPONENTIAL_MEAN: _exponential("mean", POSITIVE, lambda mean: mean),
    Form.GAMMA_MEAN: _gamma(
        {"shape": POSITIVE, "mean": POSITIVE}, lambda shape, mean: (shape, mean / shape),
        mean=lambda shape, mean: mean, degenerate=lambda shape, mean: (mean == 0, 0.0)),
    Form.GAMMA_RATE: _gamma(
        {"shape": POSITIVE, "rate": POSITIVE}, lambda shape, rate: (shape, 1 / rate),
        mean=lambda shape, rate: shape / rate, degenerate=lambda shape, rate: ((shape == 0) | (rate == np.inf), 0.0)),
    Form.GAMMA_SCALE: _gamma(
        {"shape": POSITIVE, "scale": POSITIVE}, lambda shape, scale: (shape, scale),
        mean=lambda shape, scale: shape * scale, degenerate=lambda shape, scale: ((shape == 0) | (scale == 0), 0.0)),
    Form.GAMMA_MOMENTS: _gamma(
        {"mean": POSITIVE, "sd": POSITIVE}, lambda mean, sd: ((mean / sd)**2, sd**2 / mean),
        mean=lambda mean, sd: mean, degenerate=lambda mean, sd: ((mean == 0) | (sd == 0), mean)),
    Form.WEIBULL: Distribution(
        "Weibull", {"shape": POSITIVE, "scale": POSITIVE},
        mean=lambda shape, scale: scale * _gamma_function(1 + 1 / shape),
        scipy=lambda shape, scale: ("weibull_min", shape, 0, scale), degenerate=lambda shape, scale: (scale == 0, 0.0)),
    Form.NORMAL: Distribution(
        "Normal", {"mean": REAL, "sd": NON_NEGATIVE}, positional=True, mean=lambda mean, sd: mean,
        support=lambda mean, sd: (-FAR, FAR) if sd else (mean, mean), scipy=lambda mean, sd: ("norm", mean, sd),
        scipy_sum=lambda copies, mean, sd: ("norm", copies * mean, np.sqrt(copies) * sd),
        degenerate=lambda mean, sd: (sd == 0, mean)),
    Form.STUDENT_T: Distribution(
        "StudentT", {"df": POSITIVE, "centre": REAL, "scale": NON_NEGATIVE}, positional=True,
        mean=lambda df, centre, scale: centre, scipy=lambda df, centre, scale: ("t", df, centre, scale),
        support=lambda df, centre, scale: (-FAR, FAR) if scale else (centre, centre),
        degenerate=lambda df, centre, scale: (scale == 0, centre)),
    Form.LOGNORMAL: Distribution(
        "LogNormal", {"mu": REAL, "sigma": NON_NEGATIVE}, mean=lambda mu, sigma: _exp(mu + sigma**2 / 2),
        scipy=lambda mu, sigma: ("lognorm", sigma, 0, np.exp(mu)),
        degenerate=lambda mu, sigma: ((sigma == 0) | (mu == -np.inf), np.exp(mu))),
    Form.LOGNORMAL_MOMENTS: Distribution(
        "LogNormal", {"mean": POSITIVE, "sd": NON_NEGATIVE}, mean=lambda mean, sd: mean, scipy=_lognormal_by_moments,
        degenerate=lambda mean, sd: ((mean == 0) | (sd == 0), mean)),

    Form.POISSON: Distribution(
        "Poisson", {"mean": NON_NEGATIVE}, positional=True, discrete=True, mean=lambda mean: mean,
        scipy=lambda mean: ("poisson", mean), scipy_sum=lambda copies, mean: ("poisson", copies * mean),
        log_density=_log_poisson, transform=lambda s, mean: _exp(mean * (_exp(-s) - 1)),
        degenerate=lambda mean: (mean == 0, 0.0)),
    Form.BINOMIAL: Distribution(
        "Binomial", {"n": COUNT, "p": PROBABILITY}, positional=True, discrete=True, support=lambda n, p: (0.0, n),
        mean=lambda n, p: n * p, scipy=lambda n, p: ("binom", n, p),
        scipy_sum=lambda copies, n, p: ("binom", copies * n, p), log_density=_log_binomial,
        transform=lambda s, n, p: (1 - p + p * _exp(-s))**n, degenerate=lambda n, p: (n == 0, 0.0)),
    Form.BETA_BINOMIAL: Distribution(
        "BetaBinomial", {"n": COUNT, "mean": PROBABILITY, "size": POSITIVE}, unnamed=1, discrete=True,
        support=lambda n, mean, size: (0.0, n), mean=lambda n, mean, size: n * mean, log_density=_log_beta_binomial,
        scipy=lambda n, mean, size: ("betabinom", n, mean * size, (1 - mean) * size),
        degenerate=lambda n, mean, size: ((n == 0) | (mean == 0) | (mean == 1), np.where(n == 0, 0.0, n * mean))),
    Form.BERNOULLI: Distribution(
        "Bernoulli", {"p": PROBABILITY}, positional=True, discrete=True, support=lambda p: (0.0, 1.0),
        mean=lambda p: p, scipy=lambda p: ("bernoulli", p), scipy_sum=lambda copies, p: ("binom", copies, p),
        transform=lambda s, p: 1 - p + p * _exp(-s)),
    Form.DISCRETE_UNIFORM: Distribution(
        "DiscreteUniform", {"a": INTEGER, "b": INTEGER}, positional=True, ordered=True, discrete=True,
        support=lambda a, b: (a, b), mean=lambda a, b: (a + b) / 2, scipy=lambda a, b: ("randint", a, b + 1),
        transform=lambda s, a, b: (_exp(-s * a) - _exp(-s * (b + 1))) / ((1 - _exp(-s)) * (b - a + 1))),
    Form.GEOMETRIC_MEAN: _geometric("mean", Domain("{} >= 1", 1), lambda mean: mean, lambda mean: 1 / mean),
    Form.GEOMETRIC_P: _geometric("p", Domain("0 < {} <= 1", 0, 1, excludes_low=True), lambda p: 1 / p, lambda p: p),
    Form.NEGATIVE_BINOMIAL: Distribution(
        "NegBinomial", {"mean": NON_NEGATIVE, "size": POSITIVE}, discrete=True, mean=lambda mean, size: mean,
        scipy=lambda mean, size: ("nbinom", size, size / (size + mean)),
        scipy_sum=lambda copies, mean, size: ("nbinom", copies * size, size / (size + mean)),
        log_density=_log_negative_binomial, transform=lambda s, mean, size: (1 + mean / size * (1 - _exp(-s)))**-size,
        degenerate=lambda mean, size: (mean == 0, 0.0)),
    Form.CHOICE: Categorical(
        "Choice", {"values": REAL, "weights": NON_NEGATIVE}, positional=True, discrete=True, support=_choice_support,
        mean=_choice_mean, scipy=None, transform=_choice_transform),
})
# fmt: on
