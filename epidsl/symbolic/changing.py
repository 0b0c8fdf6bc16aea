"""Whether a model changes with time or by events, and its equations at all times at once.

In those, whatever changes is a symbol within a range, which comes from interval arithmetic at the params' values.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol

from epidsl.diagnostics.collector import line_list, listing
from epidsl.diagnostics.records import Span
from epidsl.ir.forms import intervals
from epidsl.ir.forms.intervals import Interval
from epidsl.ir.forms.symbolic import as_number
from epidsl.ir.operations import SYMPY, backend_of
from epidsl.model import network as net
from epidsl.model.evaluate import apply
from epidsl.symbolic.algebra import TIME, Algebra, exact

_ANYTHING = (-math.inf, math.inf)
# Periodic functions have no value at infinity, so their argument is cut off far away.
_PERIODIC, _FAR = ("sin", "cos", "mod"), 1e300


def changes_after(
    algebra: Algebra, at: float, in_force: Sequence[net.Intervention], held: Collection[Symbol]
) -> tuple[str, ...]:
    """Clauses that say how the model differs from its equations frozen at `at`, which read the `held` vars and counts.

    An event that only moves individuals once, or on a condition, changes the state and not the equations.
    """
    network, found = algebra.network, []
    timed = [span for span, value in _time_dependent(algebra, in_force) if _varies(value, algebra, at)]
    if timed:
        found.append(f"rates depend on time ({line_list(timed)})")
    steps = [step for event in network.interventions for step in event.steps]
    written = {algebra.states[step.target] for step in steps if step.target is not None}
    if names := [var.name for var in held if var in written]:
        found.append(f"events set {listing(names, most=12)}")
    if names := [var.name for var in held if var not in algebra.states]:
        found.append(f"rates depend on {listing(names, most=12)}")
    if pulsed := [event.event.span for event in network.interventions if _is_unsteady(event, algebra, at)]:
        found.append(f"an 'every' acts in pulses, or for a time only ({line_list(pulsed)})")
    return tuple(found)


def _time_dependent(algebra: Algebra, in_force: Sequence[net.Intervention]) -> Iterator[tuple[Span, Expr]]:
    network = algebra.network
    steps = [*network.phase_steps, *(step for event in in_force for step in event.steps)]
    nodes = [(step.action.span, step.amount, False) for step in steps]
    nodes += [(term.noise.span, term.coefficient, False) for term in network.diffusions]
    for transition in network.transitions:
        span = transition.arrow.span
        nodes.append((span, transition.value, transition.arrow.kind == "leaving time"))
        nodes += [(span, way.probability, False) for way in transition.outcomes if way.probability is not None]
    if network.time not in network.needs(node for _, node, _ in nodes):
        return
    for span, node, is_moment in nodes:
        value = algebra.node(node) - TIME * int(is_moment)
        draws = [algebra.draws[symbol] for symbol in value.free_symbols & algebra.draws.keys()]
        parts = [value, *(algebra.node(operand) for draw in draws for operand in draw.operands)]
        yield from ((span, part) for part in parts if part.has(TIME))


def _varies(value: Expr, algebra: Algebra, at: float) -> bool:
    """Whether the value changes after `at`. A schedule past its last knot does not, nor does a wave of amplitude 0."""
    later = sympy.Dummy(nonnegative=True)
    return bool(value.xreplace({**algebra.values(), TIME: exact(at) + later}).has(later))


def _is_unsteady(event: net.Intervention, algebra: Algebra, at: float) -> bool:
    """An `every` is a steady flow only if its period is random or is one step, and it neither starts nor ends later."""
    period, network = event.trigger, algebra.network
    if not isinstance(period, net.Period) or period.last < at:
        return False
    ends = {end for step in event.steps for end in (step.source, step.target) if end is not None}
    if ends.isdisjoint(network.flowing):
        return False
    length = algebra.node(period.length).xreplace(algebra.values())
    is_even = sympy.S(length).has(*algebra.draws) or (network.spec.discrete and length == 1)
    starts_later = period.first is not None and period.first > at + network.spec.discrete
    return not is_even or period.last < math.inf or starts_later


class Changing(Algebra):
    """`ranges` has the symbols that stand for what changes. A factor that is constant stays in the params."""

    def __init__(self, network: net.Network) -> None:
        super().__init__(network)
        self.ranges: dict[Symbol, Interval] = {}
        self._operations = backend_of(lambda operation: partial(self._operate, operation.name))
        self._symbols: dict[object, Symbol] = {}
        self._counts = {self.states[state] for state in network.flowing}
        self._expressions[network.time] = self._within("time", (network.start, math.inf))
        steps = [step for event in network.interventions for step in event.steps]
        for state, symbol in enumerate(self.states):
            if symbol not in self._counts:
                self._expressions[state] = self._var(state, steps)

    def _var(self, state: int, steps: list[net.Step]) -> Expr:
        steps = [step for step in steps if state in (step.source, step.target)]
        first = self.network.initials[state].value
        values = [self.network.constant(node) for node in (first, *(step.amount for step in steps))]
        known = [value for value in values if value is not None]
        if not steps and known:
            return self.node(first)
        is_listed = len(known) == len(values) and all(step.action.verb == "set" for step in steps)
        return self._within(state, (min(known), max(known)) if is_listed else _ANYTHING)

    def _within(self, key: object, limits: Interval) -> Symbol:
        symbol = self._symbols.setdefault(key, sympy.Dummy())
        self.ranges[symbol] = limits
        return symbol

    def _build(self, node: net.Node, operands: list[Expr]) -> Expr:
        if isinstance(node, net.Computed):
            return as_number(apply(node.shape, self._operations, operands))
        if isinstance(node, net.Curve):
            return self._within(node, (min(node.heights), max(node.heights)))
        if isinstance(node, net.Constant | net.Sum | net.WeightedSum):
            return super()._build(node, operands)
        return self._within(node, (0.0, math.inf) if isinstance(node, net.Firings) else _ANYTHING)

    def _operate(self, name: str, *operands: Any) -> Any:
        read = set().union(*(operand.free_symbols for operand in operands))
        if read & self.ranges.keys() and not read & self._counts and name not in ("times", "over", "negative"):
            first, *others = map(self._range, operands)
            first = tuple(np.clip(first, -_FAR, _FAR)) if name in _PERIODIC else first
            return self._within((name, operands), getattr(intervals, name)(first, *others))
        if name == "choose" and operands[0] in self.ranges:
            truth = self._operate("unequal", operands[0], sympy.S.Zero)
            taken, other = (as_number(operand) for operand in operands[1:])
            return truth * taken + self._operate("negation", truth) * other
        return getattr(SYMPY, name)(*operands)

    def _range(self, expr: Any) -> Interval:
        return range_of(as_number(expr).xreplace(self.values()), self.ranges)


def range_of(expr: Expr, ranges: Mapping[Symbol, Interval]) -> Interval:
    """The range of sums, products and powers of numbers and these symbols. An unknown end is infinite or NaN."""
    if expr.is_number:
        return (float(expr), float(expr)) if expr.is_extended_real else intervals.UNKNOWN
    if not (expr.is_Add or expr.is_Mul or expr.is_Pow):
        return ranges.get(expr, _ANYTHING)
    operation = intervals.plus if expr.is_Add else intervals.times if expr.is_Mul else intervals.power
    with np.errstate(all="ignore"):
        return reduce(operation, (range_of(part, ranges) for part in expr.args))
