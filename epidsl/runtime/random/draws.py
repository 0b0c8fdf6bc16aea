"""Draws from the distributions as the language writes them. Invalid arguments give NaN."""

import math

import numpy as np

from epidsl.distributions.table import DISTRIBUTIONS, ROUNDED, TRUNCATED, ZERO_INFLATED, Form
from epidsl.runtime.batch import Batch, Stream
from epidsl.runtime.block import Counts, Floats, Indices
from epidsl.runtime.jit import kernel
from epidsl.runtime.random import samplers
from epidsl.runtime.random.bits import begin_run, uniform

MOST_TERMS = 1e8
# A truncated distribution is drawn by rejection, which gives up after so many tries.
_MOST_TRIES = 20_000_000
# `_closed_sum` draws these forms, and `_single` draws the others.
_KNOWN_SUMS = tuple(int(form) for form, distribution in DISTRIBUTIONS.items() if distribution.scipy_sum)


@kernel
def draw(stream: Stream, form: int, values: Floats, operands: Indices) -> float:
    """The operands are the indices in `values` of the number of draws to add, and then of the arguments."""
    copies = values[operands[0]]
    if not (copies >= 0.0 and copies == np.floor(copies) and math.isfinite(copies)):
        return np.nan
    for k in range(1, len(operands)):
        if not math.isfinite(values[operands[k]]):
            return np.nan
    if copies == 0.0:
        return 0.0
    last = len(operands) - 1
    x, y, z = values[operands[1]], values[operands[min(2, last)]], values[operands[min(3, last)]]
    if form in _KNOWN_SUMS:
        return _closed_sum(stream, form, copies, x, y)
    if copies > MOST_TERMS:
        return np.nan
    total = 0.0
    for _ in range(int(copies)):
        if form >= TRUNCATED:
            total += _modified(stream, form, x, y, z, values, operands)
        else:
            total += _choice(stream, values, operands) if form == Form.CHOICE else _single(stream, form, x, y, z)
        if math.isnan(total):
            break
    return total


@kernel
def _modified(stream: Stream, form: int, x: float, y: float, z: float, values: Floats, operands: Indices) -> float:
    """The last operands are the two ends of the range, and then the probability of a zero, where the form has them."""
    plain, last, zeros, low, high = form % TRUNCATED, len(operands) - 1, 0.0, -np.inf, np.inf
    if form & ZERO_INFLATED:
        zeros, last = values[operands[last]], last - 1
    if form & TRUNCATED:
        low, high = values[operands[last - 1]], values[operands[last]]
    if not (0.0 <= zeros <= 1.0 and low <= high):
        return np.nan
    for _ in range(_MOST_TRIES):
        value = _closed_sum(stream, plain, 1.0, x, y) if plain in _KNOWN_SUMS else _single(stream, plain, x, y, z)
        if math.isnan(value):
            break
        if low <= value <= high:
            if zeros > 0.0 and uniform(stream) < zeros:
                return 0.0
            return max(np.rint(value), 0.0) if form & ROUNDED else value
    return np.nan


@kernel
def _single(stream: Stream, form: int, x: float, y: float, z: float) -> float:
    if form == Form.UNIFORM and x <= y:
        return min(x + (y - x) * uniform(stream), y)
    if form == Form.DISCRETE_UNIFORM and x <= y and x == np.floor(x) and y == np.floor(y):
        return x + np.floor((y - x + 1.0) * uniform(stream))
    if form == Form.TRIANGULAR and x <= y <= z:
        along = (z - x) * uniform(stream)
        return x + math.sqrt(along * (y - x)) if along < y - x else z - math.sqrt((z - x - along) * (z - y))
    if form == Form.BETA and x > 0.0 and y > 0.0:
        return _beta(stream, x, y)
    if form == Form.BETA_BINOMIAL and x >= 0.0 and x == np.floor(x) and 0.0 <= y <= 1.0 and z > 0.0:
        return samplers.binomial(stream, x, _beta(stream, y * z, (1.0 - y) * z) if 0.0 < y < 1.0 else y)
    if form == Form.STUDENT_T and x > 0.0 and z >= 0.0:
        spread = z * math.sqrt(0.5 * x) * math.exp(-0.5 * samplers.log_gamma(stream, 0.5 * x))
        return y + spread * samplers.normal(stream)
    if form == Form.WEIBULL and x > 0.0 and y > 0.0:
        return y * abs(math.log(samplers.unit(stream))) ** (1.0 / x)
    if form == Form.LOGNORMAL and y >= 0.0:
        return math.exp(x + y * samplers.normal(stream))
    if form == Form.LOGNORMAL_MOMENTS and x > 0.0 and y >= 0.0:
        variance = math.log1p((y / x) * (y / x))
        return x * math.exp(math.sqrt(variance) * samplers.normal(stream) - 0.5 * variance)
    return np.nan


@kernel
def _beta(stream: Stream, a: float, b: float) -> float:
    return 1.0 / (1.0 + math.exp(samplers.log_gamma(stream, b) - samplers.log_gamma(stream, a)))


@kernel
def _choice(stream: Stream, values: Floats, operands: Indices) -> float:
    options = (len(operands) - 1) // 2
    total = 0.0
    for option in range(1, options + 1):
        weight = values[operands[options + option]]
        total += weight if weight >= 0.0 else np.nan
    mark, passed = uniform(stream) * total, 0.0
    for option in range(1, options + 1):
        passed += values[operands[options + option]]
        if mark < passed:
            return values[operands[option]]
    return np.nan


@kernel
def _closed_sum(stream: Stream, form: int, n: float, x: float, y: float) -> float:
    """Draws a sum of `n` draws at once, where that sum has a known distribution."""
    if form == Form.EXPONENTIAL_RATE and x >= 0.0:
        return samplers.gamma(stream, n) / abs(x)
    if form == Form.EXPONENTIAL_MEAN and x > 0.0:
        return samplers.gamma(stream, n) * x
    if form == Form.GAMMA_MOMENTS and x > 0.0 and y > 0.0:
        return samplers.gamma(stream, n * (x / y) * (x / y)) * y * y / x
    if Form.GAMMA_MEAN <= form <= Form.GAMMA_SCALE and x > 0.0 and y > 0.0:
        scale = y / x if form == Form.GAMMA_MEAN else 1.0 / y if form == Form.GAMMA_RATE else y
        return samplers.gamma(stream, n * x) * scale
    if form == Form.NORMAL and y >= 0.0:
        return n * x + math.sqrt(n) * y * samplers.normal(stream)
    if form == Form.POISSON and x >= 0.0:
        return _poisson(stream, n * x)
    if form == Form.BINOMIAL and x >= 0.0 and x == np.floor(x) and 0.0 <= y <= 1.0 and math.isfinite(n * x):
        return samplers.binomial(stream, n * x, y)
    if form == Form.BERNOULLI and 0.0 <= x <= 1.0:
        return samplers.binomial(stream, n, x)
    if form == Form.GEOMETRIC_MEAN and x >= 1.0:
        return n + _poisson(stream, samplers.gamma(stream, n) * (x - 1.0))
    if form == Form.GEOMETRIC_P and 0.0 < x <= 1.0:
        return n + _poisson(stream, samplers.gamma(stream, n) * (1.0 - x) / x)
    if form == Form.NEGATIVE_BINOMIAL and x >= 0.0 and y > 0.0:
        return _poisson(stream, samplers.gamma(stream, n * y) * x / y)
    return np.nan


@kernel
def _poisson(stream: Stream, mean: float) -> float:
    return samplers.poisson(stream, mean) if math.isfinite(mean) else mean


class Draws(Batch):
    """The draws of a `data` line for the runs in `numbers`. `arguments` is (runs, times, operands)."""

    form: int
    numbers: Counts
    arguments: Floats
    operands: Indices


@kernel
def draw_all(run: Draws) -> None:
    rows, width = len(run.times), len(run.operands)
    for k in range(len(run.numbers)):
        run.index = run.numbers[k]
        begin_run(run)
        for cell in range(k * rows, (k + 1) * rows):
            for operand in range(width):
                run.values[operand] = run.arguments[cell * width + operand]
            run.output[cell] = draw(run, run.form, run.values, run.operands)
