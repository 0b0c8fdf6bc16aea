"""A counter-based generator: number n is a hash of n. It has no calls or tables, so loops over it vectorise."""

import math
from typing import Any

import numpy as np
from llvmlite.ir import FunctionType, IntType
from numba import types
from numba.extending import intrinsic

from epidsl.runtime.block import Floats, Word
from epidsl.runtime.jit import hot

# 2^64 over the golden ratio.
STEP = 0x9E3779B97F4A7C15
_ONE = 0x3FF << 52
_MANTISSA = (1 << 52) - 1
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.uint64))
_TWO_TO_THE_52 = 0x433 << 52
_LOG_TWO = math.log(2)
# The series of 2 artanh(s) / s in powers of s^2, economised by Chebyshev's method to an error of 5e-18.
_EARLY_TERMS = (2.0, 0.666666666666667, 0.39999999999899505, 0.28571428625975487)
_LATE_TERMS = (0.22222211134795078, 0.1818288912526188, 0.1533172160055169, 0.14616449685088906)


def _bitcast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def as_float(_typing: Any, _word: Any) -> Any:
    return types.float64(types.uint64), _bitcast


@intrinsic
def as_word(_typing: Any, _number: Any) -> Any:
    return types.uint64(types.float64), _bitcast


@intrinsic
def trailing_zeros(_typing: Any, word: Any) -> Any:
    return word(word), lambda _context, builder, _signature, arguments: builder.cttz(arguments[0], IntType(1)(0))


@intrinsic
def times_plus(_typing: Any, _a: Any, _b: Any, _c: Any) -> Any:
    """`a * b + c`, in one instruction where the processor has it."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        kind = arguments[0].type
        function = builder.module.declare_intrinsic("llvm.fmuladd", [kind], FunctionType(kind, [kind] * 3))
        return builder.call(function, arguments)

    return types.float64(types.float64, types.float64, types.float64), emit


@hot
def first_round(word: Word) -> Word:
    return (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)


@hot
def second_round(word: Word, key: Word) -> Word:
    word = ((word ^ (word >> np.uint64(27))) + key) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@hot
def mix(word: Word, key: Word) -> Word:
    """The finaliser of SplitMix64 (Steele, Lea and Flood, 2014), with a key between its two rounds."""
    return second_round(first_round(word), key)


@hot
def _to_uniform(word: Word) -> float:
    """In (0, 1), on a grid of 2^52 points."""
    return as_float(np.uint64(_ONE) | (word >> np.uint64(12))) - (1.0 - 2.0**-53)


@hot
def word_at(origin: Word, key: Word, counter: int) -> Word:
    return mix(origin + np.uint64(counter) * np.uint64(STEP), key)


@hot
def to_pair(word: Word) -> tuple[float, float]:
    """Two uniform numbers: the word picks one of the 2^64 points of a golden-ratio lattice in the unit square.

    That costs less than a second word, and gives each rectangle its area to within the grid.
    """
    return _to_uniform(word), _to_uniform(word * np.uint64(STEP))


@hot
def _split_log(x: float) -> tuple[float, float]:
    """Gives `whole` and `s`, such that -log x = whole + 2 artanh s, and |s| < 0.172."""
    shifted = as_word(x) + np.uint64(_ONE - _ROOT_HALF)
    halvings = (2.0**52 + 1023.0) - as_float(np.uint64(_TWO_TO_THE_52) | (shifted >> np.uint64(52)))
    mantissa = as_float((shifted & np.uint64(_MANTISSA)) + np.uint64(_ROOT_HALF))
    return _LOG_TWO * halvings, (1.0 - mantissa) / (1.0 + mantissa)


@hot
def cubic(terms: tuple, z: float) -> float:
    """With the first four terms, from the constant up, by Estrin's scheme."""
    return times_plus(z * z, times_plus(z, terms[3], terms[2]), times_plus(z, terms[1], terms[0]))


@hot
def _join_log(whole: float, s: float) -> float:
    z = s * s
    return times_plus(s, times_plus((z * z) * (z * z), cubic(_LATE_TERMS, z), cubic(_EARLY_TERMS, z)), whole)


@hot
def minus_log(x: float) -> float:
    """For a normal positive float, to within a few units in the last place."""
    whole, s = _split_log(x)
    return _join_log(whole, s)


@hot
def to_waits_and_marks(cells: Floats, waits: int, size: int) -> None:
    """Turns the row of words at `waits` into exponential numbers, with uniform ones in the next row.

    A third row is scratch space. The loops are short, so that the processor can overlap many passes of each.
    """
    marks, spare = waits + size, waits + 2 * size
    for k in range(size):
        cells[waits + k], cells[marks + k] = to_pair(as_word(cells[waits + k]))
    for k in range(size):
        cells[spare + k], cells[waits + k] = _split_log(cells[waits + k])
    for k in range(size):
        cells[waits + k] = _join_log(cells[spare + k], cells[waits + k])
