"""Reactions as arrows that mean the same under every method, or else as terms of differential equations."""

import math
from dataclasses import dataclass
from functools import cache
from random import Random
from typing import Any

import sympy
from sympy import Expr, Symbol

from epidsl.sbml.formulas import is_negative, value_of, without_factor
from epidsl.sbml.quantities import Quantities, Reaction
from epidsl.sbml.signs import Signs
from epidsl.syntax.builder import MOST_COPIES

Side = dict[Symbol, int]


@dataclass(frozen=True)
class Arrow:
    element: Any
    label: str
    reactants: Side
    products: Side
    is_mass_action: bool
    rate: Expr


def arrows_of(quantities: Quantities, signs: Signs) -> list[Arrow]:
    """A species that some reaction changes by other than a whole number gets a `rate` instead, and is in no arrow."""
    for reaction in quantities.reactions:
        for species, copies in (*reaction.reactants.items(), *reaction.products.items()):
            if not (copies.is_Integer and 0 <= copies <= MOST_COPIES):
                quantities.all[species].rate = sympy.Add(
                    *(it.change(species) * it.symbol for it in quantities.reactions)
                )
    return [arrow for reaction in quantities.reactions for arrow in _arrows(quantities, signs, reaction)]


def _arrows(quantities: Quantities, signs: Signs, reaction: Reaction) -> list[Arrow]:
    reactants, products = (
        {species: int(n) for species, n in side.items() if n != 0 and quantities.all[species].rate is None}
        for side in (reaction.reactants, reaction.products)
    )
    if reactants == products:
        return []
    element, label, law = reaction.element, reaction.symbol.name, quantities.all[reaction.symbol].rule

    def arrow(label: str, reactants: Side, products: Side, law: Expr) -> Arrow:
        # `=>` waits for its reactants and SBML does not, so one that is on both sides stays only under mass action.
        net = _net(reactants, products), _net(products, reactants)
        for taken, given in ((reactants, products), net):
            if (rate := _per_head(quantities, law, taken)) is not None and signs.is_never_negative(rate):
                return Arrow(element, label, taken, given, True, rate)
        return Arrow(element, label, *net, False, law)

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
        factors = {it for it in (*side, *other) if without_factor(rate, it) is not None}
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
    """`2 A ->` is never used: it is A(A-1)/2 to one method and A²/2 to another, and a kinetic law is one formula."""
    rate: Expr | None = law
    for species, copies in reactants.items():
        rate = without_factor(rate, species) if copies == 1 and rate is not None else None
    if rate is None or any(_vanishes_with(quantities, rate, species) for species in reactants):
        return None
    return rate


def _vanishes_with(quantities: Quantities, rate: Expr, species: Symbol) -> bool:
    """Whether the species may still be a factor, perhaps by way of a rule, which `->` would take for a slip."""
    if species not in quantities.reads_of(rate):
        return False
    generic = Random(0)

    @cache
    def value(symbol: Symbol) -> float:
        rule = quantities.all[symbol].rule if symbol in quantities.all else None
        return value_of(rule, value) if rule is not None else 0.0 if symbol == species else generic.uniform(1, 2)

    without = value_of(rate, value)
    return without == 0 or not math.isfinite(without)
