"""Finds the branch of an `if` that the parameters select. The graph keeps both, so that its structure is fixed."""

import math
from collections.abc import Callable, Container, Iterable, Sequence
from functools import cache

from epidsl.ir.forms import intervals
from epidsl.model import expressions as ex
from epidsl.model import network as net
from epidsl.model.evaluate import apply
from epidsl.model.expressions import Expr
from epidsl.model.shapes import slot_position


def is_choice(expr: Expr) -> bool:
    return isinstance(expr, ex.Apply) and expr.name == "choose"


@cache
def _has_choice(shape: Expr) -> bool:
    return any(map(is_choice, ex.walk(shape)))


def rebuilt(part: Expr, change: Callable[[Expr], Expr]) -> Expr:
    """The same operation, on what `change` makes of each operand."""
    inner = [operand if operand.is_Number else change(operand) for operand in ex.operands(part)]
    return ex.Apply.of(part.name, *inner) if isinstance(part, ex.Apply) else part.func(*inner, evaluate=False)


def taken(shape: Expr, known: Sequence[float | None]) -> Expr:
    """The shape with each `if` that the known operands decide replaced by the side that it takes."""
    if not _has_choice(shape):
        return shape
    if is_choice(shape):
        condition, chosen, otherwise = shape.operands
        ranges = [(-math.inf, math.inf) if value is None else (value, value) for value in known]
        low, high = intervals.truth(apply(condition, intervals, ranges))
        if low == high:
            return taken(chosen if low else otherwise, known)
    return rebuilt(shape, lambda part: taken(part, known))


def slots_of(shape: Expr) -> set[int]:
    return {slot_position(part) for part in ex.walk(shape) if part.is_Symbol}


def live_needs(network: net.Network, roots: Iterable[int], varying: Container[int] = ()) -> list[int]:
    """As `Network.needs`, without untaken branches. The `varying` constants are treated as unknown."""
    seen = set(roots)
    pending = list(seen)
    while pending:
        node = network.nodes[pending.pop()]
        operands = set(node.operands)
        if isinstance(node, net.Computed) and _has_choice(node.shape):
            known = [None if operand in varying else network.constant(operand) for operand in node.operands]
            operands = {node.operands[position] for position in slots_of(taken(node.shape, known))}
        pending += operands - seen
        seen |= operands
    return sorted(seen)
