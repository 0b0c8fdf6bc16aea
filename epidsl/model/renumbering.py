"""Adds states to a network. States come first among the nodes, so all other nodes get new ids."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from epidsl.diagnostics.records import Span
from epidsl.model import network as net


def with_states(
    network: net.Network, parts: Mapping[int, Sequence[net.State]]
) -> tuple[net.Network, dict[int, list[int]]]:
    """Replaces each state that has `parts` by their sum, and gives its initial value to the first part.

    Also returns the parts of each sum. Arrows and actions still name the sum, so the caller must redirect them.
    """
    groups = [parts.get(state) or [network.state(state)] for state in range(network.time)]
    nodes: list[net.Node] = [*(state for group in groups for state in group), net.Time()]
    states = {node: node_id for node_id, node in enumerate(nodes)}
    new_ids, chains = {network.time: len(nodes) - 1}, {}
    for state, group in enumerate(groups):
        new_ids[state] = len(nodes) if state in parts else states[group[0]]
        if state in parts:
            chains[len(nodes)] = [states[part] for part in group]
            nodes.append(net.Sum(tuple(chains[len(nodes)])))
    later = network.nodes[network.time + 1 :]
    new_ids.update({network.time + 1 + k: len(nodes) + k for k in range(len(later))})
    nodes += [_node(node, new_ids) for node in later]
    nodes.append(net.Constant(0.0, True))
    initials = [
        net.Initial(len(nodes) - 1 if position else new_ids[initial.value], initial.span, None, None)
        for initial, group in zip(network.initials, groups, strict=True)
        for position in range(len(group))
    ]
    renumbered = _renumbered(network, new_ids)
    members = {name: dict(family) for name, family in renumbered.members.items()}
    for part in (part for group in parts.values() for part in group):
        members.setdefault(part.family, {})[part.member] = states[part]
    return replace(renumbered, nodes=tuple(nodes), members=members, initials=tuple(initials)), chains


def with_vars(network: net.Network, added: Sequence[net.State]) -> net.Network:
    """The vars follow the other states, and start at 0."""
    time = network.time
    new_ids = {node_id: node_id + len(added) * (node_id >= time) for node_id in range(len(network.nodes))}
    nodes = [*network.nodes[:time], *added, *(_node(node, new_ids) for node in network.nodes[time:])]
    nodes.append(net.Constant(0.0, True))
    initials = [replace(old, value=new_ids[old.value], age=_moved(old.age, new_ids)) for old in network.initials]
    initials += [net.Initial(len(nodes) - 1, Span(network.spec.source, 0, 0), None, None)] * len(added)
    return replace(_renumbered(network, new_ids), nodes=tuple(nodes), initials=tuple(initials))


def _renumbered(network: net.Network, new_ids: Mapping[int, int]) -> net.Network:
    """All but the nodes and the initial values."""
    return replace(
        network,
        members={name: {key: new_ids[old] for key, old in family.items()} for name, family in network.members.items()},
        transitions=tuple(_transition(transition, new_ids) for transition in network.transitions),
        interventions=tuple(_intervention(event, new_ids) for event in network.interventions),
        phase_steps=tuple(_step(step, new_ids) for step in network.phase_steps),
        diffusions=tuple(
            replace(term, state=new_ids[term.state], coefficient=new_ids[term.coefficient])
            for term in network.diffusions
        ),
    )


def _node(node: Any, new_ids: Mapping[int, int]) -> net.Node:
    return replace(node, operands=tuple(map(new_ids.__getitem__, node.operands))) if node.operands else node


def _moved(node: int | None, new_ids: Mapping[int, int]) -> int | None:
    return None if node is None else new_ids[node]


def _transition(transition: net.Transition, new_ids: Mapping[int, int]) -> net.Transition:
    def side(copies: Mapping[int, int]) -> dict[int, int]:
        return {new_ids[state]: n for state, n in copies.items()}

    outcomes = tuple(net.Outcome(_moved(old.probability, new_ids), side(old.products)) for old in transition.outcomes)
    return replace(transition, reactants=side(transition.reactants), outcomes=outcomes, value=new_ids[transition.value])


def _intervention(intervention: net.Intervention, new_ids: Mapping[int, int]) -> net.Intervention:
    trigger = intervention.trigger
    if isinstance(trigger, net.Period):
        trigger = replace(trigger, length=new_ids[trigger.length])
    elif isinstance(trigger, net.Condition):
        trigger = net.Condition(new_ids[trigger.holds], _moved(trigger.delay, new_ids))
    return replace(intervention, trigger=trigger, steps=tuple(_step(step, new_ids) for step in intervention.steps))


def _step(step: net.Step, new_ids: Mapping[int, int]) -> net.Step:
    ends = _moved(step.source, new_ids), _moved(step.target, new_ids)
    return net.Step(step.action, new_ids[step.amount], *ends, step.stands_for and _step(step.stands_for, new_ids))
