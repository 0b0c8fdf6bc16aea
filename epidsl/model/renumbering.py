"""Gives a network further states. States come first among the nodes, so every node gets a new place."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from epidsl.diagnostics.records import Span
from epidsl.model import network as net


def with_states(
    network: net.Network, parts: Mapping[int, Sequence[net.State]]
) -> tuple[net.Network, dict[int, list[int]]]:
    """Each state that has parts becomes their sum, and the first part takes its initial value.

    Also gives the parts of each such sum. Arrows and actions still name the sum, which the caller must mend.
    """
    groups = [parts.get(state) or [network.state(state)] for state in range(network.time)]
    nodes: list[net.Node] = [*(state for group in groups for state in group), net.Time()]
    states = {node: place for place, node in enumerate(nodes)}
    places, chains = {network.time: len(nodes) - 1}, {}
    for state, group in enumerate(groups):
        places[state] = len(nodes) if state in parts else states[group[0]]
        if state in parts:
            chains[len(nodes)] = [states[it] for it in group]
            nodes.append(net.Sum(tuple(chains[len(nodes)])))
    for place, node in enumerate(network.nodes[network.time + 1 :], network.time + 1):
        places[place] = len(nodes)
        operands = tuple(places[it] for it in node.operands)
        nodes.append(replace(node, operands=operands) if operands else node)  # type: ignore[arg-type]
    nodes.append(net.Constant(0.0, True))
    initials = [
        net.Initial(len(nodes) - 1 if position else places[initial.value], initial.span, None, None)
        for initial, group in zip(network.initials, groups, strict=True)
        for position in range(len(group))
    ]
    renumbered = _renumbered(network, places)
    members = {name: dict(family) for name, family in renumbered.members.items()}
    for part in (it for group in parts.values() for it in group):
        members.setdefault(part.family, {})[part.member] = states[part]
    return replace(renumbered, nodes=tuple(nodes), members=members, initials=tuple(initials)), chains


def with_vars(network: net.Network, added: Sequence[net.State]) -> net.Network:
    """The vars follow the other states, and start at 0."""
    time = network.time
    places = {place: place + len(added) * (place >= time) for place in range(len(network.nodes))}
    nodes: list[Any] = [*network.nodes[:time], *added, *network.nodes[time:], net.Constant(0.0, True)]
    nodes = [replace(it, operands=tuple(map(places.get, it.operands))) if it.operands else it for it in nodes]
    initials = [replace(it, value=places[it.value], age=_moved(it.age, places)) for it in network.initials]
    initials += [net.Initial(len(nodes) - 1, Span(network.spec.source, 0, 0), None, None)] * len(added)
    return replace(_renumbered(network, places), nodes=tuple(nodes), initials=tuple(initials))


def _renumbered(network: net.Network, places: Mapping[int, int]) -> net.Network:
    """All but the nodes and the initial values."""
    return replace(
        network,
        members={name: {key: places[it] for key, it in family.items()} for name, family in network.members.items()},
        transitions=tuple(_transition(it, places) for it in network.transitions),
        interventions=tuple(_intervention(it, places) for it in network.interventions),
        phase_steps=tuple(_step(it, places) for it in network.phase_steps),
        diffusions=tuple(
            replace(it, state=places[it.state], coefficient=places[it.coefficient]) for it in network.diffusions
        ),
    )


def _moved(node: int | None, places: Mapping[int, int]) -> int | None:
    return None if node is None else places[node]


def _transition(transition: net.Transition, places: Mapping[int, int]) -> net.Transition:
    def side(copies: Mapping[int, int]) -> dict[int, int]:
        return {places[state]: n for state, n in copies.items()}

    outcomes = tuple(net.Outcome(_moved(it.probability, places), side(it.products)) for it in transition.outcomes)
    return replace(transition, reactants=side(transition.reactants), outcomes=outcomes, value=places[transition.value])


def _intervention(intervention: net.Intervention, places: Mapping[int, int]) -> net.Intervention:
    trigger = intervention.trigger
    if isinstance(trigger, net.Period):
        trigger = replace(trigger, length=places[trigger.length])
    elif isinstance(trigger, net.Condition):
        trigger = net.Condition(places[trigger.holds])
    return replace(intervention, trigger=trigger, steps=tuple(_step(it, places) for it in intervention.steps))


def _step(step: net.Step, places: Mapping[int, int]) -> net.Step:
    ends = _moved(step.source, places), _moved(step.target, places)
    return net.Step(step.action, places[step.amount], *ends, step.stands_for and _step(step.stands_for, places))
