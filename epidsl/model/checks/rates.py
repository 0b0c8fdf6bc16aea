"""Checks of rates, differential equations and branch probabilities."""

from functools import reduce

from epidsl.diagnostics.collector import Collector, listing
from epidsl.ir.forms.scalars import PROBABILITY_SLACK
from epidsl.model import expressions as ex
from epidsl.model import network as net
from epidsl.model.expressions import Expr
from epidsl.model.shapes import slot_position
from epidsl.model.sides import is_choice
from epidsl.model.spec import Arrow
from epidsl.syntax.spelling import number_text

# The power of each compartment that is a factor. None stands for a written 0, of which everything is a factor.
Powers = dict[int, float] | None


def check_rates(network: net.Network, found: Collector) -> None:
    suspects = _suspects(network)
    with_reactants = [transition for transition in network.transitions if transition.arrow in suspects]
    powers: dict[int, Powers] = {}
    for node in network.needs(transition.value for transition in with_reactants):
        powers[node] = _powers(network, node, powers)
    for transition in with_reactants:
        factors = powers[transition.value] or {}
        if twice := [network.state(state).name for state in transition.reactants if factors.get(state, 0) >= 1]:
            names = listing(twice)
            message = f"'->' multiplies this rate by {names}, which the rate already has as a factor"
            fix = f"either leave {names} out of the rate,\nor write '=>', which takes the rate as it stands"
            found.report("E0401", transition.arrow.value.span, message, fix)
    for transition in network.transitions:
        rate = network.constant(transition.value)
        if rate is not None and not rate >= 0 and not (transition.arrow.timed or transition.arrow.is_equation):
            message = f"the rate of {network.describe(transition)} is {number_text(rate)}, which stops a stochastic run"
            fix = "give a rate of 0 or more, or turn the arrow round"
            found.report("W0408", transition.arrow.value.span, message, fix)


def _suspects(network: net.Network) -> set[Arrow]:
    """The mass-action arrows whose rate names the family of a reactant, other than as a divisor."""
    spec, known = network.spec, dict[str, tuple[set[str], set[str]]]()

    def families(expr: Expr) -> tuple[set[str], set[str]]:
        """Those that may have a positive power in the expression, and those that may have a negative one."""
        if isinstance(expr, ex.Reference):
            return known.get(expr.name, ({expr.name}, set()))
        parts = [families(operand) for operand in ex.operands(expr)]
        above, below = (set().union(*(part[side] for part in parts)) for side in range(2))
        return (below, above) if ex.is_reciprocal(expr) else (above | below,) * 2 if expr.is_Pow else (above, below)

    for name in network.constants.order:
        if name in spec.families and spec.families[name].kind == "let":
            known[name] = families(spec.families[name].formula.expr)
    return {
        arrow
        for arrow in spec.arrows
        if arrow.kind == "mass action"
        and not families(arrow.value.expr)[0].isdisjoint(term.member.expr.name for term in arrow.reactants)
    }


def _powers(network: net.Network, node_id: int, known: dict[int, Powers]) -> Powers:
    node = network.nodes[node_id]

    def within(part: Expr) -> Powers:
        if part.is_Symbol:
            return known[node.operands[slot_position(part)]]
        if part.is_Mul:
            return reduce(_product, map(within, part.args))
        if part.is_Add or is_choice(part):
            return reduce(_common, map(within, part.args if part.is_Add else part.operands[1:]))
        if part.is_Pow:
            base, exponent = part.args
            times = network.constant(node.operands[slot_position(exponent)]) if exponent.is_Symbol else None
            times = -1.0 if ex.is_reciprocal(part) else times
            return {state: power * (times or 0.0) for state, power in (within(base) or {}).items()}
        return {}

    match node:
        case net.State(is_compartment=True):
            return {node_id: 1.0}
        case net.Constant(value=0.0, literal=True):
            return None
        case net.Sum():
            return reduce(_common, (known[operand] for operand in node.operands), None)
        case net.WeightedSum():
            return reduce(_common, (known[operand] for _, operand in node.terms()), None)
        case net.Computed():
            return within(node.shape)
    return {}


def _product(a: Powers, b: Powers) -> Powers:
    return None if a is None or b is None else {state: a.get(state, 0) + b.get(state, 0) for state in a | b}


def _common(a: Powers, b: Powers) -> Powers:
    if a is None or b is None:
        return b if a is None else a
    return {state: power for state in a | b if (power := min(a.get(state, 0), b.get(state, 0)))}


def check_equations(network: net.Network, found: Collector) -> None:
    """An equation gives the whole derivative, so nothing else may add to it."""
    equations = [transition for transition in network.transitions if transition.arrow.is_equation]
    first = {state: equation for equation in reversed(equations) for state in equation.outcomes[0].products}
    for transition in network.transitions if first else ():
        changed = {state for outcome in transition.outcomes for state in transition.change(outcome)}
        for state in sorted(changed.union(transition.reactants if transition.arrow.timed else ()) & first.keys()):
            if first[state] is not transition:
                name, line = network.state(state).name, first[state].arrow.span.line_text
                message = f"this changes {name}, whose whole derivative is the equation on {line}"
                found.report("E0412", transition.arrow.span, message, "make it a term of that equation")


def check_branches(network: net.Network, found: Collector) -> None:
    for transition in network.transitions:
        branches = transition.arrow.branches
        if not branches:
            continue
        which = f" in {network.describe(transition)}" if transition.arrow.repeat.indices else ""
        values = [network.constant(outcome.probability) for outcome in transition.outcomes]
        known = [(branch, value) for branch, value in zip(branches, values, strict=True) if value is not None]
        outside = [(branch, value) for branch, value in known if not abs(value - 0.5) <= 0.5 + PROBABILITY_SLACK]
        for branch, value in outside:
            message = f"this probability is {number_text(value)}{which}"
            found.report("E0402", branch.probability.span, message, "a probability lies in 0..1")
        total = sum(value for _, value in known)
        if not outside and len(known) == len(branches) and abs(total - 1) > PROBABILITY_SLACK:
            span = branches[0].probability.span.to(branches[-1].probability.span)
            message = f"these probabilities add up to {number_text(total)}{which}, not 1"
            found.report("E0403", span, message, "write the last as 1 minus the others; '<p; 0>' removes an individual")
