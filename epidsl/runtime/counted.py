"""Random numbers that are functions of a counter, and free of calls and tables, so that loops over them vectorise."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from epidsl.runtime.block import Word
from epidsl.runtime.jit import hot

_ONE = 0x3FF << 52
_MANTISSA = (1 << 52) - 1
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.uint64))
_TWO_TO_THE_52 = 0x433 << 52
_LOG_TWO = math.log(2)


def _bitcast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def as_float(_typing: Any, _word: Any) -> Any:
    return types.float64(types.uint64), _bitcast


@intrinsic
def as_word(_typing: Any, _number: Any) -> Any:
    return types.uint64(types.float64), _bitcast


@hot
def mix(word: Word, key: Word) -> Word:
    """The finaliser of SplitMix64 (Steele, Lea and Flood, 2014), with a key between its two rounds."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = ((word ^ (word >> np.uint64(27))) + key) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@hot
def uniform_at(origin: Word, key: Word, counter: int) -> float:
    """In (0, 1), on a grid of 2^52 points."""
    word = mix(origin + np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15), key)
    return as_float(np.uint64(_ONE) | (word >> np.uint64(12))) - (1.0 - 2.0**-53)


@hot
def minus_log(x: float) -> float:
    """For a normal positive float, to within a few units in the last place."""
    shifted = as_word(x) + np.uint64(_ONE - _ROOT_HALF)
    exponent = as_float(np.uint64(_TWO_TO_THE_52) | (shifted >> np.uint64(52))) - (2.0**52 + 1023.0)
    mantissa = as_float((shifted & np.uint64(_MANTISSA)) + np.uint64(_ROOT_HALF))
    # log m = 2 artanh s, and |s| < 0.172
    s = (mantissa - 1.0) / (mantissa + 1.0)
    z = s * s
    w = z * z
    even = 2.0 + w * (2.0 / 5.0 + w * (2.0 / 9.0 + w * (2.0 / 13.0 + w * (2.0 / 17.0))))
    odd = 2.0 / 3.0 + w * (2.0 / 7.0 + w * (2.0 / 11.0 + w * (2.0 / 15.0 + w * (2.0 / 19.0))))
    return -_LOG_TWO * exponent - s * (even + z * odd)
