"""The shorthand that all parts of a report share: the model's own names, and each compartment's rate of leaving."""

import math
from collections.abc import Mapping

import sympy
from sympy import Expr, Symbol

from epidsl.analysis.context import Context, is_written
from epidsl.analysis.findings import Quantity, Reproduction
from epidsl.analysis.program import value_of
from epidsl.model.network import Network
from epidsl.symbolic.algebra import Algebra
from epidsl.symbolic.equations import derivatives, substituted, terms_of
from epidsl.symbolic.shorthand import Shorthand, size_of
from epidsl.symbolic.system import System
from epidsl.syntax.spelling import member_name

_MOST_NAMES = 60


def shorthand_of(network: Network, system: System) -> Shorthand:
    taken = frozenset((*network.spec.families, *(symbol.name for symbol in (*system.parameters, *system.initial))))
    shorthand = Shorthand(system.parameters, taken)
    if len(system.live) > _MOST_NAMES:
        return shorthand
    known = {*system.parameters, *system.equations.compartments}
    for symbol, meaning in sorted(_own_names(network).items(), key=lambda pair: size_of(pair[1])):
        is_worth_a_name = meaning.free_symbols and size_of(meaning) > (0 if meaning.is_Add else 1)
        if is_worth_a_name and meaning.free_symbols <= known and symbol not in known and shorthand(meaning).args:
            shorthand.define(symbol, shorthand(meaning), sought=True)
    if not system.equations.discrete:
        name_rates(shorthand, _leaving_rates(system))
    return shorthand


def name_rates(shorthand: Shorthand, rates: Mapping[Symbol, Expr]) -> None:
    """Names those rates of leaving that are sums as k1, k2 and so on, in the order of their compartments."""
    first = len(shorthand.sought)
    for rate in dict.fromkeys(map(shorthand, rates.values())):
        if rate.is_Add and rate.free_symbols and not any(term.could_extract_minus_sign() for term in rate.args):
            shorthand.define("k#", rate, sought=True, positive=shorthand.sign(rate) > 0)
    # A sum that contains another must be sought before it.
    shorthand.sought[first:] = sorted(shorthand.sought[first:], key=lambda k: -len(shorthand.definitions[k].args))


def values_with(shorthand: Shorthand, values: Mapping[Symbol, float], *exprs: Expr) -> dict[Symbol, float]:
    """The parameters' values, with those of the symbols that the expressions need."""
    values = dict(values)
    for symbol in shorthand.needed(exprs):
        if (value := value_of(shorthand.definitions[symbol], values)) is not None:
            values[symbol] = value
    return values


def checked(context: Context, formula: Expr | None, value: float | None, tolerance: float = 0.0) -> Quantity:
    """As `Context.quantity` for a formula in shorthand, and with an absolute `tolerance` that suits the value."""
    shorthand = context.shorthand
    if formula is not None:
        parts = [formula, *(shorthand.definitions[symbol] for symbol in shorthand.needed([formula]))]
        exact = value_of(formula, values_with(shorthand, context.values, formula))
        if not all(map(is_written, parts)) or exact is None or value is None:
            formula = None
        elif math.isclose(exact, value, rel_tol=1e-6, abs_tol=tolerance):
            value = exact
        else:
            formula = None
    return Quantity(formula, float(value) + 0.0 if context.has_values and value is not None else None)


def formula_of(context: Context, r0: Reproduction) -> Expr | None:
    """R0 in the symbols of its strains, if the shorthand has them."""
    symbols = [strain.symbol for strain in r0.strains]
    return sympy.Max(*symbols) if all(symbol in context.shorthand.definitions for symbol in symbols) else None


def name_counts(context: Context, state: Mapping[Symbol, Expr | None]) -> None:
    """Names the disease-free counts, such as S_0, and the infected compartments' rates of leaving there."""
    shorthand, infection = context.shorthand, context.model.infection
    for compartment, count in state.items():
        if count is not None:
            count = shorthand(count)
            is_long = count.free_symbols and size_of(count) > 1 and len(state) <= _MOST_NAMES
            name = f"{compartment.name}_0"
            context.free_state[compartment] = shorthand.define(name, count, positive=True) if is_long else count
    if len(state) <= _MOST_NAMES and not context.system.equations.discrete and None not in state.values():
        ordinary = [name for name in infection.compartments if name not in context.system.equations.exits]
        rates = {name: derivatives([infection.losses[name]], [name])[0] for name in ordinary}
        name_rates(shorthand, {name: substituted(rate, context.free_state) for name, rate in rates.items()})


def _own_names(network: Network) -> dict[Symbol, Expr]:
    """The lets, and the parameters that are derived from others."""
    algebra, found = Algebra(network), dict[Symbol, Expr]()
    for family in network.spec.of_kind("param", "let"):
        nodes = network.members.get(family.name)
        members = network.constants.members[family.name] if nodes is None else nodes
        for member in members if len(found) + len(members) <= _MOST_NAMES else ():
            meaning = algebra.named(family.name, member) if nodes is None else algebra.node(nodes[member])
            if isinstance(meaning, Expr) and meaning.args:
                found[Symbol(member_name(family.name, member))] = meaning
    return found


def _leaving_rates(system: System) -> dict[Symbol, Expr]:
    """The constant rates per head at which each compartment is left, summed."""
    states = {*system.live, *(way.flux for way in system.equations.all_exits)}
    found: dict[Symbol, dict[object, Expr]] = {state: {} for state in system.live}
    for flow in system.equations.flows:
        for state, change in flow.change.items():
            for term in terms_of(flow.rate) if flow.bare else [flow.rate]:
                rate = -change * term / state
                is_loss = not rate.could_extract_minus_sign() if flow.bare else change < 0
                if is_loss and state in found and rate.free_symbols.isdisjoint(states):
                    found[state][flow.span] = found[state].get(flow.span, 0) + rate
    # The branches of one arrow add up to its whole rate.
    return {
        state: sympy.Add(*(min(rate, sympy.expand(rate), key=size_of) for rate in rates.values()))
        for state, rates in found.items()
    }
