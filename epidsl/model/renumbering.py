"""Splits states of a network into parts. States come first among the nodes, so every node gets a new place."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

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
    members = {name: {key: places[it] for key, it in family.items()} for name, family in network.members.items()}
    for part in (it for group in parts.values() for it in group):
        members.setdefault(part.family, {})[part.member] = states[part]
    renumbered = replace(
        network,
        nodes=tuple(nodes),
        members=members,
        initials=tuple(initials),
        transitions=tuple(_transition(it, places) for it in network.transitions),
        interventions=tuple(_intervention(it, places) for it in network.interventions),
        diffusions=tuple(
            replace(it, state=places[it.state], coefficient=places[it.coefficient]) for it in network.diffusions
        ),
    )
    return renumbered, chains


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
    steps = tuple(
        net.Step(it.action, places[it.amount], _moved(it.source, places), _moved(it.target, places))
        for it in intervention.steps
    )
    return replace(intervention, trigger=trigger, steps=steps)
