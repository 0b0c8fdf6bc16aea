"""Reachability: warns of compartments that stay empty and arrows that never fire, whatever the parameters are."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import filterfalse
from typing import Any

from epidsl.diagnostics.collector import Collector, listing
from epidsl.ir.forms import intervals
from epidsl.ir.forms.intervals import Interval
from epidsl.model import network as net
from epidsl.model.evaluate import ANY, apply
from epidsl.model.expressions import Expr

_ZERO: Interval = (0.0, 0.0)
# A route is a list of nodes, and the states that can be filled once all those nodes can be non-zero.
Route = tuple[tuple[int, ...], Iterable[int]]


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
        if transition.arrow not in causes:
            continue
        if live.issuperset(_needs(transition)):
            del causes[transition.arrow]
        else:
            empty = [network.state(state).name for state in transition.reactants if state not in live]
            causes[transition.arrow] = f"nobody is ever in {listing(empty)}" if empty else "its rate is always 0"
    for arrow, cause in causes.items():
        found.report("W0411", arrow.span, f"this arrow can never fire: {cause}", "mend that, or remove the arrow")


def _needs(transition: net.Transition) -> tuple[int, ...]:
    return tuple(transition.reactants) if transition.arrow.timed else (*transition.reactants, transition.value)


def _present(*nodes: int | None) -> tuple[int, ...]:
    return tuple(node for node in nodes if node is not None)


def _routes(network: net.Network) -> Iterator[Route]:
    for state, initial in enumerate(network.initials):
        yield (initial.value,), (state,)
    for transition in network.transitions:
        needs = _needs(transition)
        for outcome in transition.outcomes:
            yield needs if outcome.probability is None else (*needs, outcome.probability), outcome.products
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
    nodes, live = network.nodes, set[int]()
    # What is tried again when a node comes alive. Sums with the same operands are tried as one.
    waiting: dict[int, list[Route | int | list[int]]] = defaultdict(list)
    sums: dict[tuple[int, ...], list[int]] = defaultdict(list)
    bounds, computed = [_ZERO] * len(nodes), []
    for node_id, node in enumerate(nodes[network.time :], network.time):
        if isinstance(node, net.Sum | net.WeightedSum):
            sums[node.operands].append(node_id)
        elif isinstance(node, net.Computed):
            computed.append(node_id)
        elif not isinstance(node, net.Constant) or not node.literal or node.value is None:
            live.add(node_id)
            bounds[node_id] = ANY
        elif node.value != 0:
            live.add(node_id)
            bounds[node_id] = node.value, node.value
    for operands, group in sums.items():
        for operand in operands:
            waiting[operand].append(group)
    for node_id in computed:
        for operand in nodes[node_id].operands:
            if operand not in live:
                waiting[operand].append(node_id)
    pending = [*computed, *(item for node_id in live for item in waiting.pop(node_id, ())), *_routes(network)]
    # The list grows while it is read.
    for item in pending:
        woken: Iterable[int] = ()
        if isinstance(item, tuple):
            if live.issuperset(item[0]):
                woken = item[1]
            else:
                waiting[next(filterfalse(live.__contains__, item[0]))].append(item)
        elif isinstance(item, list):
            woken = () if item[0] in live else item
        elif item not in live:
            shaped: Any = nodes[item]
            woken = (item,) if _can_be_nonzero(shaped.shape, tuple(map(bounds.__getitem__, shaped.operands))) else ()
        for node_id in woken:
            if node_id not in live:
                live.add(node_id)
                bounds[node_id] = ANY
                pending += waiting.pop(node_id, ())
    return live
