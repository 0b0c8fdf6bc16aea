"""Which rates are sure not to be negative. Method `ode` stops at a negative rate of `->`, where SBML goes on."""

import math

import numpy as np
import sympy
from sympy import Expr, Symbol

from epidsl.ir.forms import intervals
from epidsl.ir.forms.intervals import Interval
from epidsl.model import expressions as ex
from epidsl.model.evaluate import ANY
from epidsl.sbml.events import Event
from epidsl.sbml.quantities import Quantities, Quantity

_FROM_ZERO: Interval = (0.0, ANY[1])


class Signs:
    """Takes each state not to be negative, until its start, its derivative at 0 or an event says otherwise."""

    def __init__(self, quantities: Quantities, events: list[Event]) -> None:
        self._quantities = quantities
        self._ranges: dict[Symbol, Interval] = {ex.TIME: _FROM_ZERO}
        doubts: dict[Symbol, tuple[Expr, list[Expr]]] = {}
        for state in (it for it in quantities.all.values() if it.is_state):
            symbol, slope = state.symbol, self._slope(state)
            values = [event.assignments[symbol] for event in events if symbol in event.assignments]
            numbers = [quantities.initial_value(symbol), *map(quantities.at_start, values)]
            if slope == 0 and not any(map(quantities.reads_of, values)) and not any(map(math.isnan, numbers)):
                self._ranges[symbol] = min(numbers), max(numbers)
            elif numbers[0] < 0:
                self._ranges[symbol] = ANY
            else:
                self._ranges[symbol], doubts[symbol] = _FROM_ZERO, (slope, values)
        while lost := [it for it, (slope, values) in doubts.items() if not self._stays_up(it, slope, values)]:
            for symbol in lost:
                self._ranges[symbol] = ANY
                del doubts[symbol]

    def _slope(self, state: Quantity) -> Expr:
        if state.rate is not None:
            return state.rate
        reactions = (it for it in self._quantities.reactions if state.symbol in (*it.reactants, *it.products))
        return sympy.Add(*(it.change(state.symbol) * it.symbol for it in reactions))

    def _stays_up(self, symbol: Symbol, slope: Expr, values: list[Expr]) -> bool:
        return self._range(slope, {symbol: (0.0, 0.0)})[0] >= 0 and all(map(self.is_never_negative, values))

    def is_never_negative(self, expr: Expr) -> bool:
        return self._range(expr, {})[0] >= 0

    def _range(self, expr: Expr, known: dict[Symbol, Interval]) -> Interval:
        def leaf(part: Expr) -> Interval:
            if not part.is_Symbol:
                return float(part), float(part)
            if part not in known:
                known[part] = self._ranges.get(part) or self._derived(part, known)
            return known[part]

        with np.errstate(all="ignore"):
            return ex.fold(expr, intervals, leaf)

    def _derived(self, symbol: Symbol, known: dict[Symbol, Interval]) -> Interval:
        if self._quantities.reads(symbol):
            return self._range(self._quantities.all[symbol].rule, known)
        value = self._quantities.initial_value(symbol)
        return _FROM_ZERO if math.isnan(value) else (value, value)
