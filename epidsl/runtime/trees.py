"""Two trees in flat arrays: a sum tree picks an item by its weight, and a tournament tree gives the earliest time."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from epidsl.runtime.block import Floats, Indices
from epidsl.runtime.jit import hot, kernel
from epidsl.runtime.numba_internals import first_item

FAN = 8


def weight_tree_size(items: int) -> tuple[int, int]:
    """The index of the first leaf, and the length of the arrays. The children of `n` are `8n + 1` to `8n + 8`."""
    inner, leaves = 1, FAN
    while leaves < items:
        inner, leaves = inner + leaves, leaves * FAN
    return inner, inner + leaves


@kernel
def set_weight(weights: Floats, before: Floats, leaf: int, weight: float) -> None:
    """`before` has the weight of each node's elder siblings. Sums are made anew, so no rounding builds up."""
    node = np.uint64(leaf)
    while weights[node] != weight:
        weights[node] = weight
        if node == 0:
            return
        node = (node - np.uint64(1)) // np.uint64(FAN)
        weight = 0.0
        for child in range(1, FAN + 1):
            sibling = node * np.uint64(FAN) + np.uint64(child)
            before[sibling] = weight
            weight += weights[sibling]


@intrinsic
def _count_at_most(_typing: Any, array: Any, _start: Any, _mark: Any) -> Any:
    """How many of `FAN` consecutive numbers are at most the mark, in one comparison of vectors."""

    def lower(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.DoubleType(), FAN)
        first = builder.gep(first_item(context, builder, array, arguments[0]), [arguments[1]])
        marks = vector(ir.Undefined)
        for lane in range(FAN):
            marks = builder.insert_element(marks, arguments[2], ir.IntType(32)(lane))
        passed = builder.fcmp_ordered("<=", builder.load(builder.bitcast(first, vector.as_pointer()), align=8), marks)
        return builder.zext(builder.ctpop(builder.bitcast(passed, ir.IntType(FAN))), ir.IntType(64))

    return types.uint64(array, types.uint64, types.float64), lower


@hot
def pick(before: Floats, first_leaf: int, mark: float) -> tuple[int, float]:
    """The item on which a mark in [0, total) falls, and how far into that item's weight it is."""
    node = np.uint64(0)
    while node < np.uint64(first_leaf):
        node *= np.uint64(FAN)
        node += _count_at_most(before, node + np.uint64(1), mark)
        mark -= before[node]
    return np.int64(node) - first_leaf, mark


def time_tree_size(items: int) -> int:
    """The arrays' length. The root is 1, the children of `n` are `2n` and `2n + 1`, the leaves the last half."""
    return 2 << max(items - 1, 0).bit_length()


@kernel
def clear_times(times: Floats, owners: Indices) -> None:
    for node in range(len(times)):
        times[node] = np.inf
        owners[node] = 0


@hot
def set_time(times: Floats, owners: Indices, item: int, time: float) -> None:
    """Afterwards `times[1]` is the earliest time and `owners[1]` its item. In a tie the first item wins."""
    node, owner = np.uint64(len(times) // 2 + item), np.uint32(item)
    while True:
        times[node], owners[node] = time, owner
        if node == 1:
            return
        sibling = node ^ np.uint64(1)
        rival, rival_owner = times[sibling], owners[sibling]
        wins = (rival < time) | ((rival == time) & (sibling < node))
        owner = rival_owner if wins else owner
        time = rival if rival < time else time
        node >>= np.uint64(1)
