"""Translates reactions into arrows that mean the same under every method, or else into differential equations."""

import math
from dataclasses import dataclass
from functools import cache
from random import Random
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol

from epidsl.ir.forms import intervals
from epidsl.ir.forms.intervals import Interval
from epidsl.model import expressions as ex
from epidsl.model.evaluate import ANY
from epidsl.sbml.events import SbmlEvent
from epidsl.sbml.formulas import is_negative, value_of, without_factor
from epidsl.sbml.quantities import Quantities, Reaction
from epidsl.syntax.builder import MOST_COPIES

_FROM_ZERO: Interval = (0.0, ANY[1])
Side = dict[Symbol, int]


class RateSigns:
    """Assumes that each state is non-negative, until its start, its derivative at 0 or an event shows otherwise."""

    def __init__(self, quantities: Quantities, events: list[SbmlEvent]) -> None:
        self._quantities = quantities
        self._ranges: dict[Symbol, Interval] = {ex.TIME: _FROM_ZERO}
        assumed: dict[Symbol, tuple[Expr, list[Expr]]] = {}
        for state in (quantity for quantity in quantities.all.values() if quantity.is_state):
            symbol, derivative = state.symbol, quantities.derivative(state)
            values = [event.assignments[symbol] for event in events if symbol in event.assignments]
            numbers = [quantities.initial_value(symbol), *map(quantities.at_start, values)]
            if derivative == 0 and not any(map(quantities.reads_of, values)) and not any(map(math.isnan, numbers)):
                self._ranges[symbol] = min(numbers), max(numbers)
            elif numbers[0] < 0:
                self._ranges[symbol] = ANY
            else:
                self._ranges[symbol], assumed[symbol] = _FROM_ZERO, (derivative, values)
        while lost := [symbol for symbol, changes in assumed.items() if not self._stays_non_negative(symbol, *changes)]:
            for symbol in lost:
                self._ranges[symbol] = ANY
                del assumed[symbol]

    def _stays_non_negative(self, symbol: Symbol, derivative: Expr, values: list[Expr]) -> bool:
        return self._range(derivative, {symbol: (0.0, 0.0)})[0] >= 0 and all(map(self.is_never_negative, values))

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


@dataclass(frozen=True)
class SbmlArrow:
    element: Any
    label: str
    reactants: Side
    products: Side
    is_mass_action: bool
    rate: Expr


def arrows_of(quantities: Quantities, signs: RateSigns) -> list[SbmlArrow]:
    """A species that some reaction changes by other than a whole number gets a `rate` instead, and is in no arrow."""
    for reaction in quantities.reactions:
        for species, copies in (*reaction.reactants.items(), *reaction.products.items()):
            if not (copies.is_Integer and 0 <= copies <= MOST_COPIES):
                quantities.all[species].rate = quantities.derivative(quantities.all[species])
    return [arrow for reaction in quantities.reactions for arrow in _arrows(quantities, signs, reaction)]


def _arrows(quantities: Quantities, signs: RateSigns, reaction: Reaction) -> list[SbmlArrow]:
    reactants, products = (
        {species: int(n) for species, n in side.items() if n != 0 and quantities.all[species].rate is None}
        for side in (reaction.reactants, reaction.products)
    )
    if reactants == products:
        return []
    element, label, law = reaction.element, reaction.symbol.name, quantities.all[reaction.symbol].rule

    def arrow(label: str, reactants: Side, products: Side, law: Expr) -> SbmlArrow:
        # `=>` needs its reactants present and SBML does not, so a catalyst is kept only under mass action.
        net = _net(reactants, products), _net(products, reactants)
        for taken, given in ((reactants, products), net):
            if (rate := _per_head(quantities, law, taken)) is not None and signs.is_never_negative(rate):
                return SbmlArrow(element, label, taken, given, True, rate)
        return SbmlArrow(element, label, *net, False, law)

    if element.getReversible() and (both := _directions(quantities, law, reactants, products)):
        reverse = quantities.namer.fresh(f"{label}_reverse")
        return [arrow(label, reactants, products, both[0]), arrow(reverse, products, reactants, both[1])]
    return [arrow(label, reactants, products, law)]


def _net(side: Side, other: Side) -> Side:
    return {species: n - other.get(species, 0) for species, n in side.items() if n > other.get(species, 0)}


def _directions(quantities: Quantities, law: Expr, reactants: Side, products: Side) -> tuple[Expr, Expr] | None:
    """The forward and backward rates, where the law is a difference and each part needs what it uses up."""
    used, made = _net(reactants, products), _net(products, reactants)

    def uses(rate: Expr, side: Side, other: Side) -> bool:
        factors = {species for species in (*side, *other) if without_factor(rate, species) is not None}
        return rate != 0 and factors >= side.keys() and (not other or not factors >= other.keys())

    for factor in sympy.Mul.make_args(law):
        if factor.is_Add and quantities.reads_of(factor):
            terms = [term * (law / factor) for term in factor.args]
            forward = sympy.Add(*(term for term in terms if not is_negative(term)))
            backward = sympy.Add(*(-term for term in terms if is_negative(term)))
            if uses(forward, used, made) and uses(backward, made, used):
                return forward, backward
    return None


def _per_head(quantities: Quantities, law: Expr, reactants: Side) -> Expr | None:
    """The mass-action rate, if the kinetic law has one. `2 A ->` is avoided, as it is A(A-1)/2 or A²/2 by method."""
    rate: Expr | None = law
    for species, copies in reactants.items():
        rate = without_factor(rate, species) if copies == 1 and rate is not None else None
    if rate is None or any(_vanishes_with(quantities, rate, species) for species in reactants):
        return None
    return rate


def _vanishes_with(quantities: Quantities, rate: Expr, species: Symbol) -> bool:
    """Whether the species may still be a factor, perhaps through a rule, which `->` would report as an error."""
    if species not in quantities.reads_of(rate):
        return False
    generic = Random(0)

    @cache
    def value(symbol: Symbol) -> float:
        rule = quantities.all[symbol].rule if symbol in quantities.all else None
        return value_of(rule, value) if rule is not None else 0.0 if symbol == species else generic.uniform(1, 2)

    without = value_of(rate, value)
    return without == 0 or not math.isfinite(without)
