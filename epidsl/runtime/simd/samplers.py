"""Exact samplers that fill a row with one draw for each run.

Counts with a small mean are found by inversion, and others by Hörmann's (1993) transformed rejection, BTRS and PTRS.
Gamma draws are Marsaglia and Tsang's (2000), and normal ones Box and Muller's. A first pass over the row settles the
draws that a cheap test accepts. The rest are gathered into full vectors, again and again until none is left.

A random number is a function of the run's two keys and of a counter, as in `random.counter_based`, so a run's draws
do not depend on the other runs. Arguments that a distribution does not allow give NaN.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from llvmlite import ir

from epidsl.runtime.simd.code import FLOAT, POINTER, WIDTH, WORD, Code, Vector
from epidsl.runtime.simd.functions import moderate_exp, normal_log, normal_log1p, polynomial

# The most runs in a row, and the values of the counter that one draw may use.
LANES, COUNTS_A_DRAW = 256, 256
# The number of runs, the counter, the rows of the two keys, the row of the draws, and those of two arguments.
SIGNATURE = (WORD, WORD, *[POINTER] * 5)

_STEP = 0x9E3779B97F4A7C15
_INVERSION_BELOW, _MOST_TERMS, _TERMS_A_PASS = 30.0, 128, 4
# The sum of the probabilities may be this short of 1 by rounding.
_SHORTFALL = 2.0**-42
# Stands in the row for a draw that is not yet settled.
_OPEN = -math.inf

# Gives the first or the second pair of uniform numbers of an attempt.
Uniforms = Callable[[int], tuple[Vector, Vector]]


def uniform_pair(origin: Vector, key: Vector, counter: Any) -> tuple[Vector, Vector]:
    """Two numbers in (0, 1): those of `counter_based.to_pair` for `counter_based.word_at`."""
    word = origin + origin.code.broadcast(origin.code.builder.mul(counter, WORD(_STEP)))
    word = (word ^ (word >> 30)) * 0xBF58476D1CE4E5B9
    word = ((word ^ (word >> 27)) + key) * 0x94D049BB133111EB
    word = word ^ (word >> 31)
    first, second = (((bits >> 12) | (0x3FF << 52)).bits() - (1.0 - 2.0**-53) for bits in (word, word * _STEP))
    return first, second


def normal_pair(u: Vector, v: Vector) -> tuple[Vector, Vector]:
    radius, half = (normal_log(u) * -2.0).call("sqrt"), (v - 0.5) * math.pi
    sine = half * polynomial([(-1) ** k / math.factorial(2 * k + 1) for k in range(10)], half * half)
    cosine = polynomial([(-1) ** k / math.factorial(2 * k) for k in range(11)], half * half)
    return radius * (1.0 - 2.0 * sine * sine), radius * 2.0 * sine * cosine


def _stirling_error(x: Vector) -> Vector:
    """log((x - 1)!) less Stirling's formula for it. Counts below 10 are too rare here for its error to matter."""
    reciprocal = 1.0 / x
    return reciprocal * polynomial([1 / 12, -1 / 360, 1 / 1260, -1 / 1680], reciprocal * reciprocal)


def _inverted(u: Vector, is_wanted: Vector, first: Vector, slope: Vector, offset: Vector) -> Vector:
    """The count at which the probabilities add up to `u`. That of k is that of k - 1 times slope / k + offset."""
    code, builder = u.code, u.code.builder
    table = builder.module.globals.get("reciprocals")
    if table is None:
        kind = ir.ArrayType(FLOAT, _MOST_TERMS)
        table = ir.GlobalVariable(builder.module, kind, "reciprocals")
        table.initializer, table.global_constant = kind([1 / k for k in range(1, _MOST_TERMS + 1)]), True
        table.linkage = "private"

    def add_terms(done: Any, left: Vector, term: Vector, count: Vector) -> tuple:
        for k in range(_TERMS_A_PASS):
            # The sign bit tells whether the sum has passed u.
            count = count + ((left.bits() >> 63) ^ 1)
            reciprocal = builder.load(builder.gep(table, [WORD(0), builder.add(done, WORD(k))]))
            term = term * slope.call("fmuladd", code.broadcast(reciprocal), offset)
            left = left - term
        done = builder.add(done, WORD(_TERMS_A_PASS))
        goes_on = builder.and_((left >= 0.0).any(), builder.icmp_signed("<", done, WORD(_MOST_TERMS)))
        return goes_on, done, left, term, count

    left, zero = is_wanted.choose(u * (1.0 - _SHORTFALL) - first, -1.0), code.floats(0.0)
    count = code.repeat(add_terms, WORD(0), left, is_wanted.choose(first, 0.0), zero.bits())[-1]
    return (count | (0x433 << 52)).bits() - 2.0**52


def _by_mean(u: Vector, mean: Vector, invert: Callable[[Vector], Vector], propose: Callable[[], Vector]) -> Vector:
    """The first pass for a count. The probability of 0 is at least 1 less the mean, which often settles it."""
    code, is_large = u.code, mean >= _INVERSION_BELOW
    is_small = (mean < _INVERSION_BELOW) & (u > 1.0 - mean)
    (count,) = code.when(is_small.any(), lambda: [is_small.choose(invert(is_small), 0.0)], code.floats(0.0))
    return code.when(is_large.any(), lambda: [is_large.choose(propose(), count)], count)[0]


class _Hat:
    """Hörmann's transformation of a uniform number, which gives a `count` and the `height` of the hat there."""

    def __init__(self, u: Vector, a: Vector, b: Vector, centre: Vector) -> None:
        self.edge = 0.5 - abs(u - 0.5)
        steep = a / self.edge
        self.count = ((steep + steep + b) * (u - 0.5) + centre).call("floor")
        self._steep, self._b = steep, b

    def height(self) -> Vector:
        return self._steep / self.edge + self._b


def _binomial_hat(u: Vector, n: Vector, p: Vector) -> tuple[_Hat, Vector, Vector]:
    sd = (n * p * (1.0 - p)).call("sqrt")
    b = sd * 2.53 + 1.15
    return _Hat(u, b * 0.0248 + p * 0.01 - 0.0873, b, n * p + 0.5), sd, b


def _rarer_side(attempt: Callable[..., Vector], uniforms: Uniforms, n: Vector, p: Vector) -> Vector:
    """Counts the failures where p is above a half. Of nobody none succeed, whatever p is."""
    count = attempt(uniforms, n, (p > 0.5).choose(1.0 - p, p))
    return n.equals(0.0).choose(0.0, ((p > 0.5) & (count >= 0.0)).choose(n - count, count))


def _binomial_first(uniforms: Uniforms, n: Vector, p: Vector) -> Vector:
    u, v = uniforms(0)

    def invert(is_small: Vector) -> Vector:
        odds = is_small.choose(p / (1.0 - p), 0.0)
        return _inverted(u, is_small, moderate_exp(n * normal_log1p(-p)), is_small.choose((n + 1.0) * odds, 0.0), -odds)

    def propose() -> Vector:
        hat, _, b = _binomial_hat(u, n, p)
        return ((hat.edge >= 0.07) & ((0.92 - v) * b >= 4.2)).choose(hat.count, _OPEN)

    is_valid = (n >= 0.0) & (n <= 1e300) & (p >= 0.0)
    return is_valid.choose(_by_mean(u, n * p, invert, propose), math.nan)


def _binomial_again(uniforms: Uniforms, n: Vector, p: Vector) -> Vector:
    """Compares with the probability relative to the mode's, written so that no large terms cancel."""
    u, v = uniforms(0)
    hat, sd, b = _binomial_hat(u, n, p)
    mode, k = ((n + 1.0) * p).call("floor"), hat.count
    apart, rest, rest_at_mode = k - mode, n - k + 1.0, n - mode + 1.0
    relative = (k + 0.5) * normal_log1p(-apart / (k + 1.0)) + (rest - 0.5) * normal_log1p(apart / rest)
    relative += apart * normal_log(p * rest_at_mode / ((1.0 - p) * (mode + 1.0)))
    relative += _stirling_error(mode + 1.0) + _stirling_error(rest_at_mode)
    relative -= _stirling_error(k + 1.0) + _stirling_error(rest)
    level = normal_log(v * (b * 2.83 + 5.1) * sd / (b * hat.height()))
    is_sure = (hat.edge >= 0.07) & ((0.92 - v) * b >= 4.2)
    return (is_sure | ((k >= 0.0) & (k <= n) & (level <= relative))).choose(k, _OPEN)


def _poisson_hat(u: Vector, v: Vector, mean: Vector) -> tuple[_Hat, Vector, Vector]:
    b = mean.call("sqrt") * 2.53 + 0.931
    hat = _Hat(u, b * 0.02483 - 0.059, b, mean + 0.43)
    return hat, b, (hat.edge >= 0.07) & ((0.9277 - v) * (b - 2.0) >= 3.6224)


def _poisson_first(uniforms: Uniforms, mean: Vector) -> Vector:
    u, v = uniforms(0)

    def invert(is_small: Vector) -> Vector:
        return _inverted(u, is_small, moderate_exp(-mean), is_small.choose(mean, 0.0), u.code.floats(0.0))

    def propose() -> Vector:
        hat, _, is_sure = _poisson_hat(u, v, mean)
        return is_sure.choose(hat.count, _OPEN)

    return ((mean >= 0.0) & (mean <= 1e300)).choose(_by_mean(u, mean, invert, propose), math.nan)


def _poisson_again(uniforms: Uniforms, mean: Vector) -> Vector:
    u, v = uniforms(0)
    hat, b, is_sure = _poisson_hat(u, v, mean)
    k, above = hat.count, hat.count + 1.0 - mean
    density = above + k * normal_log1p(-above / (k + 1.0)) - _stirling_error(k + 1.0)
    level = v * (1.1328 / (b - 3.4) + 1.1239) * ((k + 1.0) * (2 * math.pi)).call("sqrt") / hat.height()
    return (is_sure | ((k >= 0.0) & (normal_log(level) <= density))).choose(k, _OPEN)


def _gamma(uniforms: Uniforms, shape: Vector) -> Vector:
    """For a shape of 1 or more, and a scale of 1."""
    z, (u, _) = normal_pair(*uniforms(0))[0], uniforms(1)
    d = shape - 1 / 3
    x = z / (d * 9.0).call("sqrt")
    excess = x * (x * (x + 3.0) + 3.0)
    is_accepted = (x > -1.0) & (normal_log(u) < z * z * 0.5 + d * (normal_log1p(x) * 3.0 - excess))
    draw = is_accepted.choose(d * (x + 1.0) * (x + 1.0) * (x + 1.0), _OPEN)
    return ((shape >= 1.0) & (shape <= 1e300)).choose(draw, math.nan)


@dataclass(frozen=True)
class Sampler:
    """`first` and `again` make an attempt. The first call of `again` has the same numbers as that of `first`."""

    arguments: int
    first: Callable[..., Vector]
    again: Callable[..., Vector] | None = None


SAMPLERS = {
    "draw_uniform": Sampler(0, lambda uniforms: uniforms(0)[0]),
    "draw_normal": Sampler(0, lambda uniforms: normal_pair(*uniforms(0))[0]),
    "draw_gamma": Sampler(1, _gamma, _gamma),
    "draw_poisson": Sampler(1, _poisson_first, _poisson_again),
    "draw_binomial": Sampler(2, partial(_rarer_side, _binomial_first), partial(_rarer_side, _binomial_again)),
}


def write_samplers(module: ir.Module) -> None:
    for name, sampler in SAMPLERS.items():
        _write(Code(module, name, SIGNATURE), sampler)


def _write(code: Code, sampler: Sampler) -> None:
    builder, (lanes, counter, origins, keys, draws, *rows) = code.builder, code.arguments
    rows, pending = rows[: sampler.arguments], builder.alloca(WORD, LANES + WIDTH)

    def attempt(function: Callable[..., Vector], read: Callable[[Any], Vector], count: Any) -> Vector:
        origin, key = read(origins).bits(), read(keys).bits()
        return function(lambda k: uniform_pair(origin, key, builder.add(count, WORD(k))), *map(read, rows))

    def keep_open(drawn: Vector, indices: list[Any], is_real: Any, kept: Any) -> Any:
        """Appends each open lane to the list without a branch, which could not be predicted."""
        flags = builder.and_(drawn.equals(_OPEN).flags(), is_real)
        for lane, index in enumerate(indices):
            builder.store(index, code.at(pending, kept))
            kept = builder.add(kept, builder.and_(builder.lshr(flags, WORD(lane)), WORD(1)))
        return kept

    def first_pass(at: Any, kept: Any) -> tuple:
        drawn = attempt(sampler.first, lambda row: code.load(row, at), counter)
        code.store(drawn, draws, at)

        def keep() -> list[Any]:
            return [keep_open(drawn, [builder.add(at, WORD(lane)) for lane in range(WIDTH)], WORD(-1), kept)]

        (now_kept,) = code.when(drawn.equals(_OPEN).any(), keep, kept) if sampler.again else (kept,)
        following = builder.add(at, WORD(WIDTH))
        return builder.icmp_signed("<", following, lanes), following, now_kept

    def later_pass(waiting: Any, count: Any) -> tuple:
        # The last vector is filled up with copies of the last lane.
        last = builder.load(code.at(pending, waiting, -1))
        for lane in range(WIDTH - 1):
            builder.store(last, code.at(pending, waiting, lane))

        def one_vector(at: Any, kept: Any) -> tuple:
            assert sampler.again
            indices = [builder.load(code.at(pending, at, lane)) for lane in range(WIDTH)]
            drawn = attempt(
                sampler.again, lambda row: code.joined([builder.load(code.at(row, k)) for k in indices]), count
            )
            for lane, index in enumerate(indices):
                builder.store(drawn.lane(lane), code.at(draws, index))
            following = builder.add(at, WORD(WIDTH))
            has_more = builder.icmp_signed("<", following, waiting)
            real = builder.select(has_more, WORD(WIDTH), builder.sub(waiting, at))
            return (
                has_more,
                following,
                keep_open(drawn, indices, builder.sub(builder.shl(WORD(1), real), WORD(1)), kept),
            )

        kept = code.repeat(one_vector, WORD(0), WORD(0))[1]
        return builder.icmp_signed(">", kept, WORD(0)), kept, builder.add(count, WORD(2))

    waiting = code.repeat(first_pass, WORD(0), WORD(0))[1]
    if sampler.again:
        with builder.if_then(builder.icmp_signed(">", waiting, WORD(0))):
            code.repeat(later_pass, waiting, counter)
    builder.ret_void()
