"""Divides a model's compartments into populations, and tells the hosts from their vectors."""

from collections.abc import Collection
from dataclasses import dataclass

import networkx as nx
import sympy
from sympy import Expr, Symbol

from epidsl.analysis.next_generation.terms import Passage
from epidsl.analysis.numeric import NumericSystem, Snapshot
from epidsl.analysis.program import Floats, jacobian_of

# A population whose members die this many times as fast as another's is taken for its vector.
_SHORTER_LIFE = 5


@dataclass(frozen=True)
class Hosts:
    """`contacts` are the flows that infect a susceptible host."""

    compartments: tuple[Symbol, ...]
    contacts: tuple[Passage, ...]

    def gains(self, state: Symbol) -> Expr:
        entering = (way for way in self.contacts if state in way.flow.gives)
        return sympy.Add(*(way.flow.gives[state] * way.flow.rate * way.remainder for way in entering))


def moves_of(model: NumericSystem) -> nx.DiGraph:
    """The graph of the flows that take individuals from one compartment to another. Counters are left unjoined."""
    graph, sinks = nx.DiGraph(), set(model.system.sinks)
    graph.add_nodes_from(model.system.equations.compartments)
    for way in (way for way in model.infection.passages if way.carries):
        targets = [state for state in way.flow.gives if state not in sinks] or way.flow.gives
        graph.add_edges_from((source, target) for source in way.sources for target in targets)
    return graph


def populations(model: NumericSystem, by_family: bool = False) -> list[list[Symbol]]:
    """The groups of compartments between which individuals move, in the model's order."""
    graph, order = moves_of(model).to_undirected(), model.system.equations.compartments
    graph.add_edges_from((state, model.system.families[state]) for state in order if by_family)
    groups = [[state for state in order if state in group] for group in nx.connected_components(graph)]
    return sorted(groups, key=lambda group: order.index(group[0]))


def hosts_of(snapshot: Snapshot, x: Floats) -> Hosts | None:
    """None if no flow infects anybody who was susceptible, as when the infected simply multiply."""
    model, ill = snapshot.model, set(snapshot.model.infection.compartments)
    entering = (way for way in model.infection.passages if not ill.isdisjoint(way.flow.gives))
    contacts = [way for way in entering if way.remainder != 1 or (way.drivers and not ill.issuperset(way.sources))]
    groups = [group for group in populations(model, by_family=True) if _into(group, contacts)]
    # What grows logistically, such as bacteria in water, also has a remainder in place of the susceptible.
    groups = [group for group in groups if any(way.sources for way in _into(group, contacts))] or groups
    if len(groups) > 1:
        deaths = [_death_rate(snapshot, x, set(group) - ill) for group in groups]
        if any(deaths):
            groups = [group for group, rate in zip(groups, deaths, strict=True) if rate <= _SHORTER_LIFE * min(deaths)]
        elif not any(way.drivers & {*group} for group in groups for way in _into(group, contacts)):
            groups = groups[:1]
    members = [state for group in groups for state in group]
    return Hosts(tuple(members), tuple(_into(members, contacts))) if groups else None


def _into(group: Collection[Symbol], contacts: list[Passage]) -> list[Passage]:
    return [way for way in contacts if any(state in group for state in way.sources or way.flow.gives)]


def _death_rate(snapshot: Snapshot, x: Floats, group: set[Symbol]) -> float:
    """The least rate per head, other than 0, at which the uninfected in the group leave the model."""
    model = snapshot.model
    rates = jacobian_of(lambda state: snapshot.flows(snapshot.extended(state)), x)
    moved = {(source, way.flow.rate) for way in model.infection.passages if way.flow.gives for source in way.sources}
    deaths = [
        abs(rates[row, model.dynamics.index[state]])
        for row, flow in enumerate(model.system.equations.flows)
        for state in group & flow.change.keys() & model.dynamics.index.keys()
        if len(flow.change) == 1 and (flow.bare or flow.takes) and (state, flow.rate) not in moved
    ]
    return min(filter(None, deaths), default=0.0)
