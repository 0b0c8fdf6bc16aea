"""Evaluates nodes in Python: on arrays of recorded states, and by interval arithmetic."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from epidsl.distributions.record import FAR
from epidsl.distributions.table import DISTRIBUTIONS
from epidsl.ir.forms import curves, intervals
from epidsl.ir.forms.intervals import Interval
from epidsl.ir.operations import STRICT_ARRAYS, Backend, Operation
from epidsl.model import network as net
from epidsl.model.expressions import Expr, fold, walk
from epidsl.model.shapes import slot_position

ANY: Interval = (-FAR, FAR)
# A long product would nest closures deeper than Python allows.
_DEEPEST_CLOSURE = 100


# A part of a shape, as a function of a back end and the shape's operands.
_Function = Callable[[Any, Sequence[Any]], Any]


class _Closures(Backend[_Function]):
    def apply(self, operation: Operation, *parts: _Function) -> _Function:
        name = operation.name
        if len(parts) == 2:
            a, b = parts
            return lambda maths, operands: getattr(maths, name)(a(maths, operands), b(maths, operands))
        return lambda maths, operands: getattr(maths, name)(*[part(maths, operands) for part in parts])


def _leaf(part: Expr) -> _Function:
    if not part.is_Symbol:
        return lambda _maths, _operands: float(part)
    position = slot_position(part)
    return lambda _maths, operands: operands[position]


@lru_cache(maxsize=4096)
def _function(shape: Expr) -> _Function:
    """Walks the shape once, however many nodes have it."""
    if sum(1 for _ in walk(shape)) > _DEEPEST_CLOSURE:
        return lambda maths, operands: fold(shape, maths, lambda part: _leaf(part)(maths, operands))
    return fold(shape, _Closures(), _leaf)


def apply(shape: Expr, maths: Any, operands: Sequence[Any]) -> Any:
    with np.errstate(all="ignore"):
        return _function(shape)(maths, operands)


def on_states(
    network: net.Network, roots: Iterable[int], known: Mapping[int, Any], maths: Any = STRICT_ARRAYS
) -> dict[int, Any]:
    """The roots' values, given those of the states, counts, increases and time that they read.

    A lag or an integral that is not given has the value that it has at the start of a run.
    """
    with np.errstate(all="ignore"):
        return _on_states(network, roots, known, maths)


def _on_states(network: net.Network, roots: Iterable[int], known: Mapping[int, Any], maths: Any) -> dict[int, Any]:
    values = dict(known)
    vectors: dict[tuple[int, ...], np.ndarray] = {}
    for node_id in network.needs(roots, stop=known.__contains__):
        if node_id in known:
            continue
        node = network.nodes[node_id]
        if isinstance(node, net.WeightedSum):
            if (vector := vectors.get(node.operands)) is None:
                vector = vectors[node.operands] = _stacked([values[operand] for operand in node.operands])
            values[node_id] = _dot(vector, node.weights)
            continue
        operands = [values[operand] for operand in node.operands]
        match node:
            case net.Constant():
                values[node_id] = node.value
            case net.Computed():
                values[node_id] = _function(node.shape)(maths, operands)
            case net.Sum():
                values[node_id] = sum(operands, 0.0)
            case net.Curve():
                values[node_id] = _sample(node, *operands)
            case net.Lag() | net.Integral():
                values[node_id] = operands[0] if isinstance(node, net.Lag) else 0.0
    return values


def _stacked(terms: Sequence[Any]) -> np.ndarray:
    """The terms along the last axis."""
    if all(isinstance(term, float) for term in terms):
        return np.array(terms)
    return np.stack(np.broadcast_arrays(*terms), axis=-1)


def _dot(vector: np.ndarray, weights: np.ndarray) -> Any:
    total = vector @ weights
    is_defined = total == total
    return total if is_defined is np.True_ or is_defined.all() else vector[..., weights != 0] @ weights[weights != 0]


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
            case net.WeightedSum():
                terms = (intervals.times((weight, weight), ranges[operand]) for weight, operand in node.terms())
                ranges[node_id] = reduce(intervals.plus, terms, (0.0, 0.0))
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
