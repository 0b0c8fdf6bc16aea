"""Exact samplers of the standard distributions. Callers have checked the arguments."""

import math

import numpy as np

from epidsl.runtime.batch import Stream
from epidsl.runtime.jit import kernel
from epidsl.runtime.random.bits import uniform

_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


@kernel
def unit(stream: Stream) -> float:
    """Uniform in (0, 1], so that its logarithm is finite."""
    return 1.0 - uniform(stream)


@kernel
def normal(stream: Stream) -> float:
    return math.sqrt(-2.0 * math.log(unit(stream))) * math.cos(2.0 * math.pi * unit(stream))


@kernel
def log_gamma(stream: Stream, shape: float) -> float:
    """The logarithm of a gamma draw with scale 1, which at a tiny shape would itself underflow."""
    return math.log(_gamma_from_one(stream, shape + 1.0)) + math.log(unit(stream)) / shape


@kernel
def gamma(stream: Stream, shape: float) -> float:
    return _gamma_from_one(stream, shape) if shape >= 1.0 else math.exp(log_gamma(stream, shape))


@kernel
def _gamma_from_one(stream: Stream, shape: float) -> float:
    """Marsaglia and Tsang (2000)."""
    d = shape - 1.0 / 3.0
    c = 1.0 / math.sqrt(9.0 * d)
    while True:
        z = normal(stream)
        root = 1.0 + c * z
        if root > 0.0:
            u, cube = unit(stream), root * root * root
            if u < 1.0 - 0.0331 * z * z * z * z or math.log(u) < 0.5 * z * z + d * (1.0 - cube + math.log(cube)):
                return d * cube


@kernel
def _stirling_error(k: float) -> float:
    """log k! less Stirling's formula for it, for k >= 1."""
    if k < 16.0:
        return math.lgamma(k + 1.0) - (k + 0.5) * math.log(k) + k - _HALF_LOG_TWO_PI
    square = k * k
    return (1.0 / 12.0 - (1.0 / 360.0 - (1.0 / 1260.0 - 1.0 / (1680.0 * square)) / square) / square) / k


@kernel
def _log_poisson(k: float, mean: float) -> float:
    """The log of a Poisson probability in Loader's (2000) form, in which no large terms cancel."""
    if k == 0.0:
        return -mean
    deviance = k * math.log1p((k - mean) / mean) - (k - mean)
    return -deviance - _stirling_error(k) - 0.5 * math.log(k) - _HALF_LOG_TWO_PI


@kernel
def poisson(stream: Stream, mean: float) -> float:
    """By inversion for a small mean, else by Hörmann's (1993) transformed rejection, PTRS."""
    if mean < 10.0:
        k, term, left = 0.0, math.exp(-mean), uniform(stream)
        while left >= term > 0.0:
            left -= term
            k += 1.0
            term *= mean / k
        return k
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        u, v = uniform(stream) - 0.5, unit(stream)
        edge = 0.5 - abs(u)
        k = np.floor((2.0 * a / edge + b) * u + mean + 0.43)
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2.0):
            return k
        if k >= 0.0 and math.log(v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)) <= _log_poisson(k, mean):
            return k


@kernel
def binomial(stream: Stream, n: float, p: float) -> float:
    successes = _binomial_to_half(stream, n, min(p, 1.0 - p))
    return successes if p <= 0.5 else n - successes


@kernel
def _binomial_to_half(stream: Stream, n: float, p: float) -> float:
    """By inversion for a small mean, else by Hörmann's (1993) transformed rejection, BTRS."""
    mean, rest = n * p, n * (1.0 - p)
    if mean < 10.0:
        k, term, left = 0.0, math.exp(n * math.log1p(-p)), uniform(stream)
        while left >= term > 0.0 and k < n:
            left -= term
            k += 1.0
            term *= (n - k + 1.0) * p / (k * (1.0 - p))
        return k
    sd = math.sqrt(mean * (1.0 - p))
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * p
    mode = np.floor((n + 1.0) * p)
    while True:
        u, v = uniform(stream) - 0.5, unit(stream)
        edge = 0.5 - abs(u)
        k = np.floor((2.0 * a / edge + b) * u + mean + 0.5)
        if not 0.0 <= k <= n:
            continue
        if edge >= 0.07 and v <= 0.92 - 4.2 / b:
            return k
        # A binomial probability is, up to a constant, that of two Poisson counts.
        relative = _log_poisson(k, mean) + _log_poisson(n - k, rest)
        relative -= _log_poisson(mode, mean) + _log_poisson(n - mode, rest)
        if math.log(v * (2.83 + 5.1 / b) * sd / (a / (edge * edge) + b)) <= relative:
            return k
