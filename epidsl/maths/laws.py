"""The probability laws: how each may be written, and what its arguments must satisfy."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

# Stands for infinity at the end of a support: a draw is always finite, and sums of these still are.
FAR = 1e100
# How far rounding may take a probability, or the sum of an arrow's, from where it belongs.
PROBABILITY_SLACK = 1e-9


class Form(IntEnum):
    """One way to write a law. Its arguments come in the order of `LAWS[form].arguments`."""

    UNIFORM = 0
    DISCRETE_UNIFORM = 1
    TRIANGULAR = 2
    BETA = 3
    WEIBULL = 4
    LOGNORMAL = 5
    LOGNORMAL_MOMENTS = 6
    CHOICE = 7
    # From here on, a sum of draws has a known law.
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


@dataclass(frozen=True)
class Law:
    """`continuous` makes the `scipy.stats` distribution of a law on the reals, given that module."""

    name: str
    arguments: tuple[str, ...]
    positional: bool
    needs: str
    accepts: Callable[..., bool]
    support: Callable[..., tuple[float, float]]
    continuous: Callable[..., Any] | None = None

    @property
    def usage(self) -> str:
        return f"{self.name}({', '.join(name if self.positional else f'{name}=' for name in self.arguments)})"

    def allows(self, *values: float) -> bool:
        return all(map(math.isfinite, values)) and self.accepts(*values)


def _whole(*values: float) -> bool:
    return all(value == math.floor(value) for value in values)


def _positive(*values: float) -> bool:
    return min(values) > 0


def _from_zero(*_: float) -> tuple[float, float]:
    return 0.0, FAR


def _from_one(*_: float) -> tuple[float, float]:
    return 1.0, FAR


def _weights(*values_then_weights: float) -> tuple[float, ...]:
    return values_then_weights[len(values_then_weights) // 2 :]


def _choice_support(*both: float) -> tuple[float, float]:
    possible = [value for value, weight in zip(both, _weights(*both), strict=False) if weight > 0]
    return min(possible), max(possible)


def _lognormal_by_moments(stats: Any, mean: float, sd: float) -> Any:
    variance = math.log1p((sd / mean) ** 2)
    return stats.lognorm(math.sqrt(variance), scale=mean * math.exp(-variance / 2))


def _gamma(first: str, second: str, continuous: Callable[..., Any]) -> Law:
    return Law("Gamma", (first, second), False, f"{first} > 0 and {second} > 0", _positive, _from_zero, continuous)


# fmt: off
LAWS: dict[Form, Law] = {
    Form.UNIFORM: Law(
        "Uniform", ("a", "b"), True, "a <= b", lambda a, b: a <= b, lambda a, b: (a, b),
        lambda stats, a, b: stats.uniform(a, b - a)),
    Form.TRIANGULAR: Law(
        "Triangular", ("a", "mode", "b"), True, "a <= mode <= b", lambda a, mode, b: a <= mode <= b,
        lambda a, mode, b: (a, b), lambda stats, a, mode, b: stats.triang((mode - a) / (b - a), a, b - a)),
    Form.BETA: Law(
        "Beta", ("a", "b"), True, "a > 0 and b > 0", _positive, lambda a, b: (0.0, 1.0),
        lambda stats, a, b: stats.beta(a, b)),
    Form.EXPONENTIAL_RATE: Law(
        "Exponential", ("rate",), False, "rate >= 0", lambda rate: rate >= 0, _from_zero,
        lambda stats, rate: stats.expon(scale=1 / rate)),
    Form.EXPONENTIAL_MEAN: Law(
        "Exponential", ("mean",), False, "mean > 0", _positive, _from_zero,
        lambda stats, mean: stats.expon(scale=mean)),
    Form.GAMMA_MEAN: _gamma("shape", "mean", lambda stats, shape, mean: stats.gamma(shape, scale=mean / shape)),
    Form.GAMMA_RATE: _gamma("shape", "rate", lambda stats, shape, rate: stats.gamma(shape, scale=1 / rate)),
    Form.GAMMA_SCALE: _gamma("shape", "scale", lambda stats, shape, scale: stats.gamma(shape, scale=scale)),
    Form.GAMMA_MOMENTS: _gamma("mean", "sd", lambda stats, mean, sd: stats.gamma((mean / sd)**2, scale=sd**2 / mean)),
    Form.WEIBULL: Law(
        "Weibull", ("shape", "scale"), False, "shape > 0 and scale > 0", _positive, _from_zero,
        lambda stats, shape, scale: stats.weibull_min(shape, scale=scale)),
    Form.NORMAL: Law(
        "Normal", ("mean", "sd"), True, "sd >= 0", lambda mean, sd: sd >= 0,
        lambda mean, sd: (-FAR, FAR) if sd else (mean, mean), lambda stats, mean, sd: stats.norm(mean, sd)),
    Form.LOGNORMAL: Law(
        "LogNormal", ("mu", "sigma"), False, "sigma >= 0", lambda mu, sigma: sigma >= 0, _from_zero,
        lambda stats, mu, sigma: stats.lognorm(sigma, scale=math.exp(mu))),
    Form.LOGNORMAL_MOMENTS: Law(
        "LogNormal", ("mean", "sd"), False, "mean > 0 and sd >= 0", lambda mean, sd: mean > 0 and sd >= 0,
        _from_zero, _lognormal_by_moments),
    Form.POISSON: Law("Poisson", ("mean",), True, "mean >= 0", lambda mean: mean >= 0, _from_zero),
    Form.BINOMIAL: Law(
        "Binomial", ("n", "p"), True, "a whole n >= 0, and p in 0..1",
        lambda n, p: _whole(n) and n >= 0 and 0 <= p <= 1, lambda n, p: (0.0, n)),
    Form.BERNOULLI: Law("Bernoulli", ("p",), True, "p in 0..1", lambda p: 0 <= p <= 1, lambda p: (0.0, 1.0)),
    Form.DISCRETE_UNIFORM: Law(
        "DiscreteUniform", ("a", "b"), True, "whole numbers a <= b", lambda a, b: _whole(a, b) and a <= b,
        lambda a, b: (a, b)),
    Form.GEOMETRIC_MEAN: Law("Geometric", ("mean",), False, "mean >= 1", lambda mean: mean >= 1, _from_one),
    Form.GEOMETRIC_P: Law("Geometric", ("p",), False, "0 < p <= 1", lambda p: 0 < p <= 1, _from_one),
    Form.NEGATIVE_BINOMIAL: Law(
        "NegBinomial", ("mean", "size"), False, "mean >= 0 and size > 0", lambda mean, size: mean >= 0 and size > 0,
        _from_zero),
    Form.CHOICE: Law(
        "Choice", ("values", "weights"), True, "weights >= 0, not all of them 0",
        lambda *both: min(_weights(*both)) >= 0 and max(_weights(*both)) > 0, _choice_support),
}
# fmt: on
