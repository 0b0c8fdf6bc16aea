"""The constants of a network that follow the estimated params, so that each particle can have its own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epidsl.inference.observations import refusal
from epidsl.inference.unknowns import Unknown, program_of
from epidsl.ir.forms import curves
from epidsl.ir.forms.scalars import PROBABILITY_SLACK
from epidsl.methods.particles import Constants
from epidsl.model import network as net
from epidsl.model.template import compile_template


class ParticleParameters:
    """`nodes` are the constants and the curves that differ among the particles.

    A parameter is `initial_only` if it affects nothing but the initial state.
    """

    def __init__(self, network: net.Network, unknowns: Sequence[Unknown]) -> None:
        self._network, self._unknowns = network, unknowns
        parameters = self._parameters = program_of(network, [unknown.key for unknown in unknowns])
        registers: dict[int, list[int]] = {}
        for index, node in enumerate(network.nodes):
            if isinstance(node, net.Constant) and node.origin and parameters.is_read_by(node.origin[0]):
                registers[index] = [parameters.lower(*node.origin)]
            elif isinstance(node, net.Curve) and parameters.is_read_by(node.origin[0]):
                numbers = [parameters.lower(part, dict(node.origin[1])) for part in node.origin[0].operands]
                if timing := set().union(*map(parameters.positions, numbers[: len(node.knots)])):
                    raise _fixed(unknowns[min(timing)], "a time of a 'schedule' or an 'interpolate'")
                registers[index] = numbers[len(node.knots) :]
        read = {index: set().union(*map(parameters.positions, own)) for index, own in registers.items()}
        reached = [{index for index in read if position in read[index]} for position in range(len(unknowns))]
        self._registers = {index: own for index, own in registers.items() if read[index]}
        self.nodes = frozenset(self._registers)
        of_initials = set(network.needs(initial.value for initial in network.initials))
        self.initial_only = np.array([indices <= of_initials for indices in reached])
        self._chances = self.nodes & {
            outcome.probability for arrow in network.transitions for outcome in arrow.outcomes
        }
        self._check_timing(reached)

    def _check_timing(self, reached: Sequence[set[int]]) -> None:
        network = self._network
        periods = {event.trigger.length for event in network.interventions if isinstance(event.trigger, net.Period)}
        ages = {state: age for state, initial in enumerate(network.initials) if (age := initial.age) is not None}
        stays = [arrow.value for state, exits in network.exits().items() if state in ages for arrow in exits]
        of_ages = set(network.needs([*stays, *ages.values()]))
        for unknown, indices in zip(self._unknowns, reached, strict=True):
            template = compile_template(network, [unknown.name])
            if indices & periods or template is None or template.moments:
                raise _fixed(unknown, "the model's structure or the time of an event")
            if indices & of_ages:
                raise _fixed(unknown, "the stay of occupants who start with an age")

    def constants(self, values: np.ndarray) -> Constants:
        """From the parameters by particle."""
        columns = iter(self._parameters.at([k for own in self._registers.values() for k in own], values))
        found = {}
        for index, own in self._registers.items():
            table = np.column_stack([np.broadcast_to(next(columns), len(values)) for _ in own]).astype(float)
            found[index] = table if isinstance(self._network.nodes[index], net.Curve) else table[:, 0]
        return found

    def known(self, constants: Constants, times: np.ndarray) -> dict[int, np.ndarray]:
        """The values of the nodes, by particle and time."""
        known = {}
        for index, values in constants.items():
            if isinstance(curve := self._network.nodes[index], net.Curve):
                # A curve is linear in its heights.
                knots = np.array(curve.knots)
                known[index] = values @ [curves.sample(curve.linear, knots, unit, times) for unit in np.eye(len(knots))]
            else:
                known[index] = values[:, None]
        return known

    def are_valid(self, constants: Constants, size: int, at_start: bool) -> np.ndarray:
        """The kernels leave these two checks of constants to the compiler."""
        valid = np.ones(size, bool)
        for node in self._chances:
            valid &= constants[node] >= -PROBABILITY_SLACK
        for state, initial in enumerate(self._network.initials if at_start else ()):
            if (values := constants.get(initial.value)) is not None:
                valid &= np.isfinite(values) & ((values >= -0.5) | (not self._network.state(state).is_compartment))
        return valid


def estimated_counts(network: net.Network, unknowns: Sequence[Unknown]) -> list[int]:
    """The nodes of the initial counts that follow an estimated parameter, which may take any real value."""
    parameters = program_of(network, [unknown.key for unknown in unknowns])
    nodes = {index: network.nodes[index] for index in (network.initials[state].value for state in network.compartments)}
    origins = {index: node.origin for index, node in nodes.items() if isinstance(node, net.Constant) and node.origin}
    return [index for index, origin in origins.items() if parameters.positions(parameters.lower(*origin))]


def with_rounded(network: net.Network, counts: Sequence[int]) -> net.Network:
    nodes: list[Any] = list(network.nodes)
    for index in counts:
        nodes[index] = replace(nodes[index], value=float(round(nodes[index].value)))
    return replace(network, nodes=tuple(nodes)) if counts else network


def _fixed(unknown: Unknown, what: str) -> Exception:
    message = f"'{unknown.name}' decides {what}, so particles cannot estimate it"
    return refusal("E1222", message, unknown.family.span, "give it a value, or estimate it without --particles")
