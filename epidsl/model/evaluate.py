"""Values of nodes outside a kernel: on recorded states, and as ranges."""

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
        return fold(shape, maths, lambda symbol: operands[slot_position(symbol)])


def on_states(
    network: net.Network, roots: Iterable[int], known: Mapping[int, Any], maths: Any = STRICT_ARRAYS
) -> dict[int, Any]:
    """The roots' values, given those of the states, counts, increases and time that they read."""
    values = dict(known)
    for place in network.needs(roots, stop=known.__contains__):
        if place in known:
            continue
        node = network.nodes[place]
        operands = [values[operand] for operand in node.operands]
        match node:
            case net.Constant():
                values[place] = node.value
            case net.Computed():
                values[place] = apply(node.shape, maths, operands)
            case net.Sum():
                with np.errstate(all="ignore"):
                    values[place] = sum(operands, 0.0)
            case net.Curve():
                with np.errstate(all="ignore"):
                    values[place] = curves.sample(node.linear, np.array(node.knots), np.array(node.heights), *operands)
    return values


def value_range(network: net.Network, root: int, leaf: Callable[[int], Interval]) -> Interval:
    """All that a node can come to over any draws, with its states and the time within what `leaf` gives."""
    ranges: dict[int, Interval] = {}
    for place in network.needs([root]):
        node = network.nodes[place]
        operands = [ranges[operand] for operand in node.operands]
        match node:
            case net.Constant():
                ranges[place] = intervals.UNKNOWN if node.value is None else (node.value, node.value)
            case net.Computed():
                ranges[place] = apply(node.shape, intervals, operands)
            case net.Sum():
                ranges[place] = reduce(intervals.plus, operands, (0.0, 0.0))
            case net.Curve():
                ranges[place] = _curve_range(node, operands[0])
            case net.Draw():
                ranges[place] = _support(node, operands)
            case _:
                ranges[place] = leaf(place)
    return ranges[root]


def _curve_range(curve: net.Curve, time: Interval) -> Interval:
    with np.errstate(all="ignore"):
        ends = curves.sample(curve.linear, np.array(curve.knots), np.array(curve.heights), np.array(time))
    heights = [
        *ends,
        *(height for knot, height in zip(curve.knots, curve.heights, strict=True) if time[0] < knot <= time[1]),
    ]
    return float(np.min(heights)), float(np.max(heights))


def _support(draw: net.Draw, operands: Sequence[Interval]) -> Interval:
    copies, *arguments = operands
    law = DISTRIBUTIONS[draw.form]
    corners = list(zip(*arguments, strict=True))
    if law.takes_lists and not all(law.allows(*corner) for corner in corners):
        return intervals.UNKNOWN
    ends = [end for corner in corners for end in law.support(*corner)]
    return intervals.UNKNOWN if any(map(math.isnan, ends)) else intervals.times(copies, (min(ends), max(ends)))
