"""Evaluates nodes in Python: on arrays of recorded states, and by interval arithmetic."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from epidsl.distributions.record import FAR
from epidsl.distributions.table import DISTRIBUTIONS
from epidsl.ir.forms import curves, intervals
from epidsl.ir.forms.intervals import Interval
from epidsl.ir.operations import STRICT_ARRAYS
from epidsl.model import network as net
from epidsl.model.expressions import Expr, fold
from epidsl.model.shapes import slot_position

ANY: Interval = (-FAR, FAR)


def apply(shape: Expr, maths: Any, operands: Sequence[Any]) -> Any:
    with np.errstate(all="ignore"):
        return fold(shape, maths, lambda part: operands[slot_position(part)] if part.is_Symbol else float(part))


def on_states(
    network: net.Network, roots: Iterable[int], known: Mapping[int, Any], maths: Any = STRICT_ARRAYS
) -> dict[int, Any]:
    """The roots' values, given those of the states, counts, increases and time that they read."""
    values = dict(known)
    for node_id in network.needs(roots, stop=known.__contains__):
        if node_id in known:
            continue
        node = network.nodes[node_id]
        operands = [values[operand] for operand in node.operands]
        match node:
            case net.Constant():
                values[node_id] = node.value
            case net.Computed():
                values[node_id] = apply(node.shape, maths, operands)
            case net.Sum():
                with np.errstate(all="ignore"):
                    values[node_id] = sum(operands, 0.0)
            case net.Curve():
                values[node_id] = _sample(node, *operands)
    return values


def _sample(curve: net.Curve, times: Any) -> Any:
    with np.errstate(all="ignore"):
        return curves.sample(curve.linear, np.array(curve.knots), np.array(curve.heights), times)


def value_range(network: net.Network, root: int, leaf: Callable[[int], Interval]) -> Interval:
    """Bounds on a node over all draws, where `leaf` gives the bounds on each state and on the time."""
    ranges: dict[int, Interval] = {}
    for node_id in network.needs([root]):
        node = network.nodes[node_id]
        operands = [ranges[operand] for operand in node.operands]
        match node:
            case net.Constant():
                ranges[node_id] = intervals.UNKNOWN if node.value is None else (node.value, node.value)
            case net.Computed():
                ranges[node_id] = apply(node.shape, intervals, operands)
            case net.Sum():
                ranges[node_id] = reduce(intervals.plus, operands, (0.0, 0.0))
            case net.Curve():
                ranges[node_id] = _curve_range(node, operands[0])
            case net.Draw():
                ranges[node_id] = _support(node, operands)
            case _:
                ranges[node_id] = leaf(node_id)
    return ranges[root]


def _curve_range(curve: net.Curve, time: Interval) -> Interval:
    inside = (height for knot, height in zip(curve.knots, curve.heights, strict=True) if time[0] < knot <= time[1])
    heights = [*_sample(curve, np.array(time)), *inside]
    return float(np.min(heights)), float(np.max(heights))


def _support(draw: net.Draw, operands: Sequence[Interval]) -> Interval:
    copies, *arguments = operands
    distribution = DISTRIBUTIONS[draw.form]
    corners = list(zip(*arguments, strict=True))
    if distribution.takes_lists and not all(distribution.allows(*corner) for corner in corners):
        return intervals.UNKNOWN
    ends = [end for corner in corners for end in distribution.support(*corner)]
    return intervals.UNKNOWN if any(map(math.isnan, ends)) else intervals.times(copies, (min(ends), max(ends)))
