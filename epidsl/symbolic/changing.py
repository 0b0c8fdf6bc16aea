"""A model's equations at all times at once: whatever changes with time or by events is a symbol within a range.

The ranges come from interval arithmetic, at the params' values, over all times from the start.
"""

import math
from collections.abc import Mapping
from functools import partial, reduce
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol

from epidsl.ir.forms import intervals
from epidsl.ir.forms.intervals import Interval
from epidsl.ir.forms.symbolic import as_number
from epidsl.ir.operations import SYMPY, backend_of
from epidsl.model import network as net
from epidsl.model.evaluate import apply
from epidsl.symbolic.algebra import Algebra

_ANYTHING = (-math.inf, math.inf)
# These repeat, and give no number at infinity, so their argument is cut off far away.
_PERIODIC, _FAR = ("sin", "cos", "mod"), 1e300


class Changing(Algebra):
    """`ranges` has the symbols that stand for what changes. A factor that is constant stays in the params."""

    def __init__(self, network: net.Network) -> None:
        super().__init__(network)
        self.ranges: dict[Symbol, Interval] = {}
        self._operations = backend_of(lambda operation: partial(self._operate, operation.name))
        self._symbols: dict[object, Symbol] = {}
        self._counts = {self.states[it] for it in network.flowing}
        self._expressions[network.time] = self._within("time", (network.start, math.inf))
        steps = [step for event in network.interventions for step in event.steps]
        for state, symbol in enumerate(self.states):
            if symbol not in self._counts:
                self._expressions[state] = self._var(state, [it for it in steps if state in (it.source, it.target)])

    def _var(self, state: int, steps: list[net.Step]) -> Expr:
        first = self.network.initials[state].value
        values = [self.network.constant(it) for it in (first, *(step.amount for step in steps))]
        known = [it for it in values if it is not None]
        if not steps and known:
            return self.node(first)
        is_listed = len(known) == len(values) and all(it.action.verb == "set" for it in steps)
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
        if isinstance(node, net.Constant | net.Sum):
            return super()._build(node, operands)
        return self._within(node, (0.0, math.inf) if isinstance(node, net.Firings) else _ANYTHING)

    def _operate(self, name: str, *operands: Any) -> Any:
        read = set().union(*(it.free_symbols for it in operands))
        if read & self.ranges.keys() and not read & self._counts and name not in ("times", "over", "negative"):
            first, *others = map(self._range, operands)
            first = tuple(np.clip(first, -_FAR, _FAR)) if name in _PERIODIC else first
            return self._within((name, operands), getattr(intervals, name)(first, *others))
        if name == "choose" and operands[0] in self.ranges:
            truth = self._operate("unequal", operands[0], sympy.S.Zero)
            taken, other = (as_number(it) for it in operands[1:])
            return truth * taken + self._operate("negation", truth) * other
        return getattr(SYMPY, name)(*operands)

    def _range(self, expr: Any) -> Interval:
        return range_of(as_number(expr).xreplace(self.values()), self.ranges)


def range_of(expr: Expr, ranges: Mapping[Symbol, Interval]) -> Interval:
    """Of sums, products and powers of numbers and those symbols. An end that is unknown is infinite or NaN."""
    if expr.is_number:
        return (float(expr), float(expr)) if expr.is_extended_real else intervals.UNKNOWN
    if not (expr.is_Add or expr.is_Mul or expr.is_Pow):
        return ranges.get(expr, _ANYTHING)
    operation = intervals.plus if expr.is_Add else intervals.times if expr.is_Mul else intervals.power
    with np.errstate(all="ignore"):
        return reduce(operation, (range_of(it, ranges) for it in expr.args))
