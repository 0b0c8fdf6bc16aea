"""A priority queue of things that are due at some time: a binary heap in a flat array.

Cell 0 has the number of entries. Entry n, from 1 up, has the `WIDTH` cells from `n * WIDTH` on, and its children are
2n and 2n + 1. Entries leave by their time, and in a tie by their rank.
"""

import numpy as np

from epidsl.runtime.block import Floats
from epidsl.runtime.jit import hot, kernel

WIDTH = 4
# The cells of the first entry.
TIME, RANK, TARGET, VALUE = range(WIDTH, 2 * WIDTH)


@hot
def earliest(queue: Floats) -> float:
    return queue[TIME] if queue[0] > 0.0 else np.inf


@hot
def _precedes(queue: Floats, entry: int, time: float, rank: float) -> bool:
    return queue[WIDTH * entry] < time or (queue[WIDTH * entry] == time and queue[WIDTH * entry + 1] <= rank)


@hot
def _copy(queue: Floats, source: int, target: int) -> None:
    for cell in range(WIDTH):
        queue[WIDTH * target + cell] = queue[WIDTH * source + cell]


@kernel
def push(queue: Floats, time: float, rank: float, target: float, value: float) -> bool:
    """Gives False, and changes nothing, if the queue is full."""
    entry = int(queue[0]) + 1
    if WIDTH * (entry + 1) > len(queue):
        return False
    queue[0] = entry
    while entry > 1 and not _precedes(queue, entry // 2, time, rank):
        _copy(queue, entry // 2, entry)
        entry //= 2
    at = WIDTH * entry
    queue[at], queue[at + 1], queue[at + 2], queue[at + 3] = time, rank, target, value
    return True


@kernel
def pop(queue: Floats) -> None:
    """Removes the first entry."""
    last, entry = int(queue[0]), 1
    queue[0] = last - 1
    while 2 * entry < last:
        child = 2 * entry
        if child + 1 < last and not _precedes(queue, child, queue[WIDTH * (child + 1)], queue[WIDTH * (child + 1) + 1]):
            child += 1
        if not _precedes(queue, child, queue[WIDTH * last], queue[WIDTH * last + 1]):
            break
        _copy(queue, child, entry)
        entry = child
    _copy(queue, last, entry)
