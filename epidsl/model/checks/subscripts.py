"""Finds where a subscript that follows the time names no member."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from epidsl.diagnostics.collector import listing
from epidsl.diagnostics.records import Diagnostic
from epidsl.ir.operations import ARRAYS
from epidsl.model import expressions as ex
from epidsl.model import network as net
from epidsl.model.evaluate import apply, on_states
from epidsl.model.expressions import Expr
from epidsl.model.shapes import slot_position
from epidsl.model.spec import Limits
from epidsl.syntax.spelling import number_text


def absent_member(network: net.Network, roots: Iterable[int], times: np.ndarray) -> Diagnostic | None:
    """The error for the first of the times at which the roots need a member that does not exist.

    The side of an `if` that the time and the parameters rule out is not needed.
    """
    if not network.spec.lookups:
        return None
    roots = list(roots)
    nodes = network.needs(roots)
    timed = {network.time}
    for node_id in nodes:
        node = network.nodes[node_id]
        is_computed = isinstance(node, net.Computed | net.Sum | net.Curve) and timed.issuperset(node.operands)
        timed |= {node_id} if is_computed or network.constant(node_id) is not None else set()
    values = on_states(network, timed, {network.time: times}, ARRAYS)
    needed = dict.fromkeys(roots, np.ones(len(times), bool))
    faults: list[tuple[int, int, float]] = []

    def value(part: Expr, node: net.Node) -> Any:
        """No number where the part reads more than the time."""
        operands = [values.get(operand, np.nan) for operand in node.operands]
        return np.broadcast_to(apply(part, ARRAYS, operands), times.shape)

    def opened(part: Expr, node: net.Node) -> tuple[Expr, net.Node]:
        """A large part of a shape has a node of its own."""
        inner = network.nodes[node.operands[slot_position(part)]] if part.is_Symbol else None
        return (inner.shape, inner) if isinstance(inner, net.Computed) else (part, node)

    def reads(part: Expr, node: net.Node, live: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        name, operands = getattr(part, "name", None), ex.operands(part)
        if part.is_Symbol:
            yield node.operands[slot_position(part)], live
        elif name == "provided" and (rows := np.flatnonzero(live & (value(operands[0], node) == 0))).size:
            tests, holder = opened(operands[0], node)
            lower_test, inner = opened(tests.operands[0], holder)
            number, subscript = value(tests.operands[-1], holder)[0], value(lower_test.operands[1], inner)[rows[0]]
            faults.append((int(rows[0]), int(number) - 1, subscript))
        elif name == "choose":
            holds = value(operands[0], node)
            for side, rows in zip(operands, (live, live & (holds != 0), live & ~(abs(holds) > 0)), strict=True):
                yield from reads(side, node, rows)
        else:
            for operand in operands:
                yield from reads(operand, node, live)

    for node_id in reversed(nodes):
        node, live = network.nodes[node_id], needed.get(node_id)
        # Other kinds of node may read their operands at other times.
        if live is not None and isinstance(node, net.Computed | net.Sum | net.WeightedSum | net.Draw):
            whole = ((operand, live) for operand in node.operands)
            read = reads(node.shape, node, live) if isinstance(node, net.Computed) else whole
            for operand, rows in read:
                needed[operand] = needed.get(operand, False) | rows
    if not faults:
        return None
    row, number, subscript = min(faults)
    lookup = network.spec.lookups[number]
    domain = network.constants.domains[lookup.index]
    is_range = isinstance(network.spec.indices[lookup.index].values, Limits)
    members = f"{domain[0]}..{domain[-1]}" if is_range else listing(map(str, domain))
    message = f"at t = {number_text(times[row])}, '{lookup.family}' has no member {number_text(subscript)}"
    fix = "lengthen the index, end the run sooner, or cap the subscript with min(…)"
    fix = fix if subscript % 1 == 0 else "round the subscript with floor(…)"
    return Diagnostic("E0310", message, lookup.span, f"'{lookup.index}' runs over {members}; {fix}")
