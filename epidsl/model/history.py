"""`lag` and `integral`: the values that depend on a run's past.

A lag is pushed down to the leaves of its expression: lag(f(x, t), tau) is f(lag(x, tau), max(t - tau, start)). So a
`Lag` node is only ever of a state, a count of firings, an integral or the reproduction number, and a method need keep
the past of nothing else.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
import sympy

from epidsl.diagnostics.records import Span
from epidsl.ir.forms import scalars
from epidsl.model import expressions as ex
from epidsl.model import network as net
from epidsl.model.constants import Binding
from epidsl.model.expressions import Expr
from epidsl.model.renumbering import with_vars
from epidsl.model.shapes import slot

EARLIER_TIME = ex.Apply.of("maximum", ex.add((slot(0), ex.negated(slot(1)))), slot(2))
_HAS_A_PAST = net.State | net.Firings | net.Integral | net.Reproduction


class Lagging:
    """Adds lagged copies of nodes to a graph. `fixed` collects the expressions whose values the copies hold."""

    def __init__(
        self, nodes: Sequence[net.Node], add: Callable[[net.Node], int], start: float, fixed: set[Expr]
    ) -> None:
        self._nodes, self._add, self._start, self._fixed = nodes, add, start, fixed
        self._copies: dict[int, dict[int, int]] = {}

    def of(self, root: int, length: int, span: Span) -> int:
        """The node for what `root` was as long ago as the constant node `length` says."""
        copies, needed, pending = self._copies.setdefault(length, {}), set[int](), [root]
        for index in pending:
            if index not in copies and index not in needed:
                needed.add(index)
                node = self._nodes[index]
                pending += () if isinstance(node, net.Integral | net.Lag | net.Curve) else node.operands
        for index in sorted(needed):
            copies[index] = self._copy(index, length, span)
        return copies[root]

    def _value(self, constant: int) -> float:
        node = self._nodes[constant]
        return node.value if isinstance(node, net.Constant) and node.value is not None else math.nan

    def _copy(self, index: int, length: int, span: Span) -> int:
        node, add = self._nodes[index], self._add
        if isinstance(node, _HAS_A_PAST):
            return add(net.Lag((index, length), span))
        if isinstance(node, net.Lag):
            return add(net.Lag((node.operands[0], add(self._sum(node.operands[1], length))), span))
        if isinstance(node, net.Time):
            return add(net.Computed(EARLIER_TIME, (index, length, add(net.Constant(self._start, True)))))
        if isinstance(node, net.Curve):
            return add(self._shifted(node, length))
        operands = tuple(map(self._copies[length].__getitem__, node.operands))
        return add(replace(node, operands=operands)) if operands else index  # type: ignore[arg-type]

    def _written(self, constant: int, binding: Binding) -> tuple[Expr, Binding]:
        """The constant's expression and the joint binding, or its value if the same index has another value there."""
        origin = getattr(self._nodes[constant], "origin", None)
        if origin and all(binding.get(index, value) == value for index, value in origin[1].items()):
            return origin[0], {**binding, **origin[1]}
        return _exactly(self._value(constant)), binding

    def _sum(self, first: int, second: int) -> net.Constant:
        if math.isnan(total := self._value(first) + self._value(second)):
            return net.Constant(None, False)
        inner, binding = self._written(first, {})
        outer, binding = self._written(second, binding)
        return net.Constant(float(scalars.snap(total)), False, (ex.add((inner, outer)), binding))

    def _shifted(self, curve: net.Curve, length: int) -> net.Curve:
        """The curve moved to the right, and held at its initial value until the start has come round."""
        start, shift, size = self._start, self._value(length), len(curve.knots)
        if not np.isfinite([shift, start, *curve.knots, *curve.heights]).all():
            return curve
        times, values = curve.origin[0].operands[:size], curve.origin[0].operands[size:]
        self._fixed.update(times)
        passed = bisect_right(curve.knots, start)
        before = max(passed - 1, 0)
        height, value = curve.heights[before], values[before]
        if curve.linear and 0 < passed < size:
            share = (start - curve.knots[before]) / (curve.knots[passed] - curve.knots[before])
            height = height + (curve.heights[passed] - height) * share
            value = ex.add((value, ex.multiply((ex.add((values[passed], ex.negated(value))), _exactly(share)))))
        by, binding = self._written(length, dict(curve.origin[1]))
        moved = [ex.add((time, by)) for time in (_exactly(start), *times[passed:])]
        origin = ex.Curve.of(curve.origin[0].name, *moved, value, *values[passed:]), tuple(binding.items())
        knots = tuple(float(scalars.snap(knot + shift)) for knot in (start, *curve.knots[passed:]))
        return replace(curve, knots=knots, heights=(height, *curve.heights[passed:]), origin=origin)


def _exactly(number: float) -> Expr:
    return sympy.Rational(repr(number))


def keep_initial_values(network: net.Network) -> net.Network:
    """Gives a lag a hidden var with its state's initial value, if an event could change that before the first row."""
    lags = [node for index in network.history if isinstance(node := network.nodes[index], net.Lag)]
    if not lags:
        return network
    changed = {state for event in network.interventions for step in event.steps for state in (step.source, step.target)}
    states = sorted({lag.operands[0] for lag in lags if lag.operands[0] in changed})
    if not states:
        return network
    holders = {state: network.time + position for position, state in enumerate(states)}
    grown = with_vars(network, [net.State("the initial value", (state,), False, True) for state in states])
    initials = [replace(grown.initials[state], age=None, age_span=None) for state in states]
    nodes = [
        replace(node, operands=(*node.operands, holders[node.operands[0]]))
        if isinstance(node, net.Lag) and node.operands[0] in holders
        else node
        for node in grown.nodes
    ]
    return replace(grown, nodes=tuple(nodes), initials=(*grown.initials[: network.time], *initials))


def length_of(network: net.Network, lag: int) -> float:
    return network.constant(network.nodes[lag].operands[1]) or 0.0


def integrals(network: net.Network) -> list[int]:
    return [index for index in network.history if isinstance(network.nodes[index], net.Integral)]


def read_by_dynamics(network: net.Network) -> list[int]:
    """The lags and integrals that a rate, an event or the like reads, and that thus change the course of a run."""
    if not network.history:
        return []
    arrows, triggers = network.transitions, [event.trigger for event in network.interventions]
    roots = [arrow.value for arrow in arrows] + [step.amount for step in network.steps]
    roots += [outcome.probability for arrow in arrows for outcome in arrow.outcomes if outcome.probability is not None]
    roots += [trigger.holds for trigger in triggers if isinstance(trigger, net.Condition)]
    roots += [*network.periods, *network.delays, *(term.coefficient for term in network.diffusions)]
    return among(network, roots)


def lags_within_a_run(network: net.Network) -> list[int]:
    """The lags that a kernel must follow. Any other is read off the recorded rows afterwards."""
    needed = among(network, [*read_by_dynamics(network), *integrals(network)])
    return [index for index in needed if isinstance(network.nodes[index], net.Lag)]


def among(network: net.Network, roots: Iterable[int]) -> list[int]:
    """The lags and integrals that the roots are computed from."""
    return sorted(set(network.history).intersection(network.needs(roots))) if network.history else []
