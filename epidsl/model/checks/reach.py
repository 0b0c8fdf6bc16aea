"""Reachability: warns of compartments that stay empty and arrows that never fire, whatever the parameters are."""

from collections.abc import Iterator
from functools import cache

import networkx as nx

from epidsl.diagnostics.collector import Collector, listing
from epidsl.ir.forms import intervals
from epidsl.ir.forms.intervals import Interval
from epidsl.model import network as net
from epidsl.model.evaluate import ANY, apply
from epidsl.model.expressions import Expr

_ZERO: Interval = (0.0, 0.0)
# A route is a list of nodes, and the states that can be filled once all those nodes can be non-zero.
Route = tuple[tuple[int, ...], tuple[int, ...]]


def check_reach(network: net.Network, found: Collector) -> None:
    live = _live_nodes(network)
    for family in network.spec.of_kind("compartment"):
        members = network.members[family.name].values()
        if empty := [network.state(state).name for state in members if state not in live]:
            names = f"'{family.name}'" if len(empty) == len(members) else listing(empty, most=4)
            fix = "give it an initial count, or see that an arrow or an event that can fire leads to it"
            found.report("W0410", family.span, f"nothing can ever reach {names}", fix)
    arrows = [arrow for arrow in network.spec.arrows if not arrow.is_equation]
    causes = dict.fromkeys(arrows, "its 'where' lets no combination through")
    for transition in network.transitions:
        empty = [network.state(state).name for state in transition.reactants if state not in live]
        if live.issuperset(_needs(transition)):
            causes.pop(transition.arrow, None)
        elif transition.arrow in causes:
            causes[transition.arrow] = f"nobody is ever in {listing(empty)}" if empty else "its rate is always 0"
    for arrow, cause in causes.items():
        found.report("W0411", arrow.span, f"this arrow can never fire: {cause}", "mend that, or remove the arrow")


def _needs(transition: net.Transition) -> tuple[int, ...]:
    return (*transition.reactants, *([] if transition.arrow.timed else [transition.value]))


def _present(*nodes: int | None) -> tuple[int, ...]:
    return tuple(node for node in nodes if node is not None)


def _routes(network: net.Network) -> Iterator[Route]:
    for state, initial in enumerate(network.initials):
        yield (initial.value,), (state,)
    for transition in network.transitions:
        for outcome in transition.outcomes:
            yield (*_needs(transition), *_present(outcome.probability)), tuple(outcome.products)
    for intervention in network.interventions:
        condition = intervention.trigger.holds if isinstance(intervention.trigger, net.Condition) else None
        for step in intervention.steps:
            yield _present(condition, step.amount, step.source), _present(step.target)
    for step in network.phase_steps:
        yield _present(step.amount, step.source), _present(step.target)
    for diffusion in network.diffusions:
        yield (diffusion.coefficient,), (diffusion.state,)


@cache
def _can_be_nonzero(shape: Expr, operands: tuple[Interval, ...]) -> bool:
    return apply(shape, intervals, operands) != _ZERO


def _live_nodes(network: net.Network) -> set[int]:
    """The nodes that can be non-zero, as a least fixed point found with a worklist."""
    live: set[int] = set()

    def bounds(node_id: int) -> Interval:
        node = network.nodes[node_id]
        if isinstance(node, net.Constant) and node.literal and node.value is not None:
            return node.value, node.value
        return ANY if node_id in live else _ZERO

    def comes_alive(node: net.Node) -> bool:
        match node:
            case net.State():
                return False
            case net.Constant():
                return not (node.literal and node.value == 0)
            case net.Sum():
                return not live.isdisjoint(node.operands)
            case net.Computed():
                return _can_be_nonzero(node.shape, tuple(map(bounds, node.operands)))
        return True

    routes = list(dict.fromkeys(_routes(network)))
    feeds = nx.DiGraph()
    feeds.add_nodes_from(range(len(network.nodes)))
    feeds.add_edges_from((operand, node_id) for node_id, node in enumerate(network.nodes) for operand in node.operands)
    feeds.add_edges_from((need, route) for route in routes for need in route[0])
    pending: list[int | Route] = [*routes, *reversed(range(len(network.nodes)))]
    while pending:
        item = pending.pop()
        if isinstance(item, int):
            woken = [item] if item not in live and comes_alive(network.nodes[item]) else []
        else:
            woken = [state for state in item[1] if state not in live] if live.issuperset(item[0]) else []
        live.update(woken)
        pending += [follower for node_id in woken for follower in feeds.successors(node_id)]
    return live
