"""Random bits from Doty-Humphrey's SFC64, and the uniform and exponential draws that every firing needs."""

import math

import numpy as np

from epidsl.runtime.batch import Batch, Stream
from epidsl.runtime.block import Word
from epidsl.runtime.jit import hot, kernel
from epidsl.runtime.random.counter_based import mix

_LAYERS = 256
_TAIL = 7.69711747013104972


def _ziggurat() -> np.ndarray:
    """The widths of layers of equal area under exp(-x), from the base, which includes the tail, up to 0."""
    area = (_TAIL + 1) * math.exp(-_TAIL)
    widths = [_TAIL + 1, _TAIL]
    while len(widths) < _LAYERS:
        widths.append(-math.log(math.exp(-widths[-1]) + area / widths[-1]))
    return np.array([*widths, 0.0])


_WIDTHS = _ziggurat()
_HEIGHTS = np.exp(-_WIDTHS)


@hot
def next_word(stream: Stream) -> Word:
    a, b, c = stream.a, stream.b, stream.c
    word = a + b + stream.counter
    stream.a = b ^ (b >> np.uint64(11))
    stream.b = c + (c << np.uint64(3))
    stream.c = ((c << np.uint64(24)) | (c >> np.uint64(40))) + word
    stream.counter += np.uint64(1)
    return word


@kernel
def begin_run(run: Batch) -> None:
    """Gives the run a stream that depends on the seed and the run's number alone."""
    first, second, third = np.uint64(run.key[0]), np.uint64(run.key[1]), np.uint64(run.key[2])
    run.a = mix(mix(np.uint64(run.index) + first, second), third)
    run.b = mix(run.a + second, first)
    run.c = mix(run.b + third, second)
    run.counter = np.uint64(1)
    run.started, run.row, run.fired, run.time = 1, 0, 0, run.start


@hot
def _to_uniform(word: Word) -> float:
    """In [0, 1)."""
    return np.int64(word >> np.uint64(11)) * 2.0**-53


@hot
def uniform(stream: Stream) -> float:
    return _to_uniform(next_word(stream))


@hot
def exponential(stream: Stream) -> float:
    """Marsaglia and Tsang's ziggurat."""
    word = next_word(stream)
    layer = word & np.uint64(_LAYERS - 1)
    x = _to_uniform(word) * _WIDTHS[layer]
    return x if x < _WIDTHS[layer + np.uint64(1)] else _exponential_edge(layer, x, stream)


@kernel
def _exponential_edge(layer: int, x: float, stream: Stream) -> float:
    if layer == 0:
        return _TAIL - math.log1p(-uniform(stream))
    if _HEIGHTS[layer] + uniform(stream) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer]) < math.exp(-x):
        return x
    return -math.log1p(-uniform(stream))
