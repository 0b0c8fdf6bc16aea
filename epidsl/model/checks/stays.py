"""Checks of timed arrows: negative stays, loops of zero length, and arrows that another always precedes."""

import math

import networkx as nx
import numpy as np

from epidsl.diagnostics.collector import Collector
from epidsl.distributions.record import FAR
from epidsl.ir.forms import intervals
from epidsl.ir.forms.intervals import Interval
from epidsl.model import network as net
from epidsl.model.evaluate import ANY, value_range
from epidsl.model.spec import Arrow
from epidsl.syntax.spelling import number_text

_ENTRY_TIMES_TRIED = 24


def check_stays(network: net.Network, found: Collector) -> None:
    exits = network.exits()
    stays = {transition: _stay_range(network, transition) for group in exits.values() for transition in group}
    for transition, (shortest, longest) in stays.items():
        span = transition.arrow.value.span
        if longest < 0:
            length = f"is {number_text(longest)}" if shortest == longest else "is always negative"
            message = f"the stay of {network.describe(transition)} {length}, so it would end before it began"
            found.report("E0405", span, message, "after '@' write the time of entry plus a stay of 0 or more")
        elif not shortest >= 0 and _may_be_negative(network, transition):
            fix = "write the time of entry plus max(0, …), or use a law such as Gamma that is never negative"
            if transition.arrow.kind == "leaving time":
                fix = "this is the moment of leaving, not the stay; "
                fix += "write the time of entry plus max(0, …) or plus a stay"
            found.report("W0405", span, "this can come before the time of entry, which stops the run", fix)
    _check_loops(network, [transition for transition, stay in stays.items() if stay == (0, 0)], found)
    _check_preempted(exits, stays, found)
    clocked = {network.state(state).family for state in exits}
    for state, initial in enumerate(network.initials):
        if initial.age_span and network.state(state).family not in clocked:
            message = f"no timed arrow leaves '{network.state(state).family}', so these ages change nothing"
            found.report("W0409", initial.age_span, message, "remove 'aged', or add a timed arrow")


def _stay_range(network: net.Network, transition: net.Transition, entry: float | None = None) -> Interval:
    """Bounds on a stay: for any time of entry and any vars, or for the given time with the vars' initial values."""
    time = (network.start, FAR) if entry is None else (entry, entry)

    def leaf(node: int) -> Interval:
        if node == network.time:
            return time
        if entry is None or node > network.time:
            return ANY
        # An initial value that reads a state is an error, which another check reports.
        return value_range(network, network.initials[node].value, lambda _: ANY)

    if transition.arrow.kind == "leaving time" and transition.value == network.time:
        return 0.0, 0.0
    value = value_range(network, transition.value, leaf)
    return value if transition.arrow.kind == "stay" else intervals.minus(value, time)


def _may_be_negative(network: net.Network, transition: net.Transition) -> bool:
    """Ranges over all times of entry are too wide for `ceil(T)` or `2 * T`, so single times are tried."""
    end = network.end if network.end is not None else network.start + 1000
    uses_entry = transition.arrow.kind == "leaving time" or network.time in network.needs([transition.value])
    entries = np.linspace(network.start, end, _ENTRY_TIMES_TRIED if uses_entry else 1)
    return any(_stay_range(network, transition, entry)[0] < 0 for entry in entries if not math.isnan(entry))


def _check_loops(network: net.Network, instant: list[net.Transition], found: Collector) -> None:
    graph = nx.DiGraph()
    for transition in reversed(instant):
        (source,) = transition.reactants
        # Of equal stays the first in the file wins, so an earlier arrow replaces a later one.
        graph.remove_edges_from(list(graph.out_edges(source)) if source in graph else [])
        for outcome in transition.outcomes:
            if network.constant(outcome.probability) != 0:
                graph.add_edges_from((source, target, {"arrow": transition.arrow}) for target in outcome.products)
    for component in nx.strongly_connected_components(graph):
        first = min(component)
        if len(component) > 1 or graph.has_edge(first, first):
            steps = nx.find_cycle(graph.subgraph(component), first)
            chain = " -> ".join(network.state(state).name for state in (steps[0][0], *(step[1] for step in steps)))
            message = f"every stay on the loop {chain} has length 0, so time could not go on"
            span = graph.edges[steps[0]]["arrow"].value.span
            found.report("E0406", span, message, "give one of them a length above 0")


def _check_preempted(
    exits: dict[int, list[net.Transition]], stays: dict[net.Transition, Interval], found: Collector
) -> None:
    beaten_by: dict[Arrow, Arrow] = {}
    can_win: set[Arrow] = set()
    for group in exits.values():
        for position, transition in enumerate(group):
            shortest = stays[transition][0]
            rivals = [other for other in group[:position] if stays[other][1] <= shortest]
            rivals += [other for other in group[position + 1 :] if stays[other][1] < shortest]
            if rivals:
                beaten_by[transition.arrow] = rivals[0].arrow
            else:
                can_win.add(transition.arrow)
    for arrow, rival in beaten_by.items():
        if arrow not in can_win:
            message = f"this arrow can never fire: the stay on {rival.span.line_text} always ends first"
            fix = "to share out those who leave, use branches: '<p; A> + <1 - p; B>'"
            found.report("W0411", arrow.span, message, fix)
