"""Log densities as formulas that can be compiled and differentiated. Their values are those of `ir.traced`.

They agree with `Distribution.log_density_at` wherever they are numbers. Where they are NaN, that has the last word.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from operator import and_
from typing import Any

from epidsl.distributions.record import SOLVER_SLACK, Distribution, Domain
from epidsl.distributions.table import DISTRIBUTIONS, ROUNDED, TRUNCATED, ZERO_INFLATED, Form

_LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)
# Stirling's series for log Γ(z), in odd powers of 1/z. It is used this far to the right of the argument.
_STIRLING, _SHIFT = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188), 8
# Beyond this many standard deviations, a normal tail is Laplace's continued fraction.
_FAR_TAIL, _FRACTIONS = 4.0, 20


class NoFormula(Exception):
    """The distribution has no formula here."""


def _series(z: Any) -> Any:
    inverse = 1 / z
    return inverse * reduce(lambda total, term: term + total * (inverse * inverse), reversed(_STIRLING))


def _log_rising(x: Any, n: Any) -> Any:
    """log Γ(x + n) - log Γ(x). It keeps its digits for a huge x, and its derivative needs no digamma function."""
    z, end = x + _SHIFT, x + n
    # (x + k)(x + 7 - k) is x (x + 7) + k (7 - k), which halves the factors of the shift.
    low, high = x * (x + 7), end * (end + 7)
    ratio = (high * (high + 6) / (low * (low + 6))) * ((high + 10) * (high + 12) / ((low + 10) * (low + 12)))
    return (z - 0.5) * (n / z).log1p() + n * ((z + n).log() - 1) + (_series(z + n) - _series(z)) - ratio.log()


def _xlog(factor: Any, logarithm: Any) -> Any:
    """The product, which is 0 if the factor is."""
    return logarithm.mass(factor)


def _within(holds: Any, found: Any) -> Any:
    return holds.choose(found, -math.inf)


def _normal(x: Any, mean: Any, sd: Any) -> Any:
    score = (x - mean) / sd
    return -0.5 * score * score - (sd.log() + _LOG_ROOT_TAU)


def _lognormal(x: Any, mu: Any, sigma: Any) -> Any:
    return _within(x > 0, _normal(x.log(), mu, sigma) - x.log())


def _of_logs(mean: Any, sd: Any) -> tuple[Any, Any]:
    variance = ((sd / mean) * (sd / mean)).log1p()
    return mean.log() - 0.5 * variance, variance.sqrt()


def _gamma(x: Any, shape: Any, scale: Any) -> Any:
    if isinstance(shape, int):
        return _within(x >= 0, -x / scale - scale.log())
    return _within(x >= 0, _xlog(shape - 1, x.log()) - x / scale - (shape * scale.log() + shape.lgamma()))


def _weibull(x: Any, shape: Any, scale: Any) -> Any:
    logarithm = x.log() - scale.log()
    return _within(x >= 0, (shape / scale).log() + _xlog(shape - 1, logarithm) - (shape * logarithm).exp())


def _beta(x: Any, a: Any, b: Any) -> Any:
    found = _xlog(a - 1, x.log()) + _xlog(b - 1, (-x).log1p()) + (_log_rising(b, a) - a.lgamma())
    return _within((x >= 0) & (x <= 1), found)


def _triangular(x: Any, a: Any, mode: Any, b: Any) -> Any:
    height = (x < mode).choose((x - a) / (mode - a), (x > mode).choose((b - x) / (b - mode), 1.0))
    return _within((x >= a) & (x <= b), (2 * height / (b - a)).log())


def _student(x: Any, df: Any, centre: Any, scale: Any) -> Any:
    score = (x - centre) / scale
    constant = _log_rising(0.5 * df, 0.5) - 0.5 * (math.pi * df).log() - scale.log()
    return constant - 0.5 * (df + 1) * (score * score / df).log1p()


def _ways(count: Any, n: Any) -> tuple[Any, Any]:
    """The log of the binomial coefficient, and the number of the others. In the ODE model `n` is no whole number."""
    rest = (n > count).choose(n - count, 0.0)
    return _log_rising(rest + 1, count) - (count + 1).lgamma(), rest


def _binomial(count: Any, n: Any, p: Any) -> Any:
    ways, rest = _ways(count, n)
    return _within(n > count - SOLVER_SLACK, ways + _xlog(count, p.log()) + _xlog(rest, (-p).log1p()))


def _beta_binomial(count: Any, n: Any, mean: Any, size: Any) -> Any:
    ways, rest = _ways(count, n)
    parts = ((mean * size, count), ((1 - mean) * size, rest))
    found = ways + sum((terms > 0).choose(_log_rising(x, terms), 0.0) for x, terms in parts)
    return _within(n > count - SOLVER_SLACK, found - _log_rising(size, count + rest))


def _negative_binomial(count: Any, mean: Any, size: Any) -> Any:
    ways = _log_rising(size, count) - (count + 1).lgamma()
    return ways - size * (mean / size).log1p() + _xlog(count, (mean / (size + mean)).log())


def _geometric(count: Any, p: Any) -> Any:
    return _within(count >= 1, p.log() + _xlog(count - 1, (-p).log1p()))


_DENSITIES: dict[int, Callable[..., Any]] = {
    Form.UNIFORM: lambda x, a, b: _within((x >= a) & (x <= b), -(b - a).log()),
    Form.TRIANGULAR: _triangular,
    Form.BETA: _beta,
    Form.WEIBULL: _weibull,
    Form.NORMAL: _normal,
    Form.STUDENT_T: _student,
    Form.LOGNORMAL: _lognormal,
    Form.LOGNORMAL_MOMENTS: lambda x, mean, sd: _lognormal(x, *_of_logs(mean, sd)),
    Form.POISSON: lambda count, mean: _xlog(count, mean.log()) - mean - (count + 1).lgamma(),
    Form.BINOMIAL: _binomial,
    Form.BETA_BINOMIAL: _beta_binomial,
    Form.BERNOULLI: lambda x, p: _within(x <= 1, _xlog(x, p.log()) + _xlog(1 - x, (-p).log1p())),
    Form.NEGATIVE_BINOMIAL: _negative_binomial,
    Form.GEOMETRIC_P: _geometric,
    Form.GEOMETRIC_MEAN: lambda count, mean: _geometric(count, 1 / mean),
}


def _log_normal_tail(score: Any) -> Any:
    """log P(Z > score) for a standard normal Z."""
    far = score.maximum(_FAR_TAIL)
    fraction = reduce(lambda below, k: far + k / below, range(_FRACTIONS, 0, -1), far)
    near = (0.5 - 0.5 * (score.minimum(2 * _FAR_TAIL) * math.sqrt(0.5)).erf()).log()
    return (score > _FAR_TAIL).choose(-0.5 * far * far - _LOG_ROOT_TAU - fraction.log(), near)


def _score(form: int, x: Any, arguments: Sequence[Any]) -> Any:
    """The standard normal value that is as far into its tail as `x`. One that is infinite has no derivative."""
    if form not in (Form.NORMAL, Form.LOGNORMAL, Form.LOGNORMAL_MOMENTS):
        raise NoFormula
    mean, sd = _of_logs(*arguments) if form == Form.LOGNORMAL_MOMENTS else arguments
    x = x if form == Form.NORMAL else (x > 0).choose(x.log(), -math.inf)
    return (abs(x) < 1e100).choose((x - mean) / sd, x.sign() * 1e100)


def _log_between(form: int, low: Any, high: Any, arguments: Sequence[Any]) -> Any:
    """log P(low < X <= high), from the nearer tail so that it keeps its digits."""
    first, last = _score(form, low, arguments), _score(form, high, arguments)
    is_upper = first + last > 0
    larger = _log_normal_tail(is_upper.choose(first, -last))
    return larger + (-(_log_normal_tail(is_upper.choose(last, -first)) - larger).expm1()).log()


def _constant_share(form: int, arguments: Sequence[Any]) -> float | None:
    """The log of the share that `Truncated` keeps, if no argument can change."""
    if not all(argument.program.is_literal(argument.register) for argument in arguments):
        return None
    numbers = [argument.program.values[argument.register] for argument in arguments]
    whole, inner = DISTRIBUTIONS[Form(form)], DISTRIBUTIONS[Form(form - TRUNCATED)]
    median = whole.bound(numbers).ppf(0.5)
    return float(inner.log_density_at(median, numbers[:-2]) - whole.log_density_at(median, numbers))


def _log_density(form: int, x: Any, arguments: Sequence[Any]) -> Any:
    if form & ZERO_INFLATED:
        inner, zeros = DISTRIBUTIONS[Form(form - ZERO_INFLATED)], arguments[-1]
        found = _log_density(form - ZERO_INFLATED, x, arguments[:-1])
        at_zero = zeros + (1 - zeros) * found.exp() if inner.discrete else zeros + 0 * x
        return x.equal(0).choose(at_zero.log(), (-zeros).log1p() + found)
    if form & ROUNDED:
        return _log_between(form - ROUNDED, (x > 0).choose(x - 0.5, -math.inf), x + 0.5, arguments)
    if form & TRUNCATED:
        *given, low, high = arguments
        share = _constant_share(form, arguments)
        share = _log_between(form - TRUNCATED, low, high, given) if share is None else share
        return _within((x >= low) & (x <= high), _log_density(form - TRUNCATED, x, given) - share)
    if gamma := DISTRIBUTIONS[Form(form)].gamma:
        return _gamma(x, *gamma(*arguments))
    if form not in _DENSITIES:
        raise NoFormula
    return _DENSITIES[form](x, *arguments)


def _corrected(value: Any, domain: Domain) -> Any:
    """As `Domain.corrected`, without rounding."""
    if domain.low > -math.inf:
        value = ((value < domain.low) & (value > domain.low - SOLVER_SLACK)).choose(domain.low, value)
    if domain.high < math.inf:
        value = ((value > domain.high) & (value < domain.high + SOLVER_SLACK)).choose(domain.high, value)
    return value


def is_allowed(distribution: Distribution, arguments: Sequence[Any]) -> Any:
    """Whether the arguments are within their domains and in order. Those that must be whole need not be."""
    strict = [value > domain.low for value, domain in distribution.with_domains(arguments) if domain.excludes_low]
    return reduce(and_, [*strict, *(margin >= 0 for margin in distribution.margins(arguments))], True)


def log_density(form: Form, x: Any, arguments: Sequence[Any]) -> Any:
    """It is NaN where the arguments are not allowed. A discrete distribution's `x` must be a count."""
    distribution = DISTRIBUTIONS[form]
    arguments = [_corrected(value, domain) for value, domain in distribution.with_domains(arguments)]
    found = _log_density(form, x, arguments)
    return found.apply("provided", is_allowed(distribution, arguments), found)
