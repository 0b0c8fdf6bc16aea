"""The constants of a network that follow the estimated params, so that each particle can have its own."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count, islice
from typing import Any

import numpy as np

from epidsl.inference.observations import refusal
from epidsl.inference.unknowns import Unknown, program_of
from epidsl.ir.forms import curves
from epidsl.ir.forms.scalars import PROBABILITY_SLACK
from epidsl.methods.cohorts.kernel.records import CERTAIN, DRAWN
from epidsl.model import network as net
from epidsl.model.template import compile_template


class ParticleParameters:
    """`nodes` are the constants' indices among a kernel's values, and `initial_indices` those in its initial values.

    A parameter is `initial_only` if it affects nothing but the initial state.
    """

    def __init__(self, network: net.Network, unknowns: Sequence[Unknown], tables: Any) -> None:
        self._network, self._unknowns = network, unknowns
        parameters = self._parameters = program_of(network, [unknown.key for unknown in unknowns])
        self._registers = {
            index: parameters.lower(*node.origin)
            for index, node in enumerate(network.nodes)
            if isinstance(node, net.Constant) and node.origin and parameters.is_read_by(node.origin[0])
        }
        self._heights: dict[int, list[int]] = {}
        self._locate_heights(tables)
        read = {index: parameters.positions(register) for index, register in self._registers.items()}
        reached = [{index for index in read if position in read[index]} for position in range(len(unknowns))]
        self._indices = sorted(set().union(*reached))
        self.nodes = [node_index for node_index in self._indices if node_index < len(tables.initial)]
        self._states = [state for state, initial in enumerate(network.initials) if initial.value in self.nodes]
        self.initial_indices = [*self.nodes, *self._states]
        of_initials = set(network.needs(initial.value for initial in network.initials))
        self.initial_only = np.array([indices <= of_initials for indices in reached])
        chances = {outcome.probability for transition in network.transitions for outcome in transition.outcomes}
        self._chances = [column for column, node_index in enumerate(self.nodes) if node_index in chances]
        self._check_timing(reached)
        self._loosen(tables)

    def _locate_heights(self, tables: Any) -> None:
        """A kernel keeps the numbers of a curve as further nodes: its times, and then its heights."""
        spare = count(len(tables.initial))
        for node_index, curve in enumerate(self._network.nodes):
            if isinstance(curve, net.Curve):
                numbers = [self._parameters.lower(part, dict(curve.origin[1])) for part in curve.origin[0].operands]
                if read := set().union(*map(self._parameters.positions, numbers[: len(curve.knots)])):
                    raise _fixed(self._unknowns[min(read)], "a time of a 'schedule' or an 'interpolate'")
                indices = tables.operands[
                    tables.operand_start[node_index] : tables.operand_start[node_index + 1]
                ].tolist()
                # One that only the data read is not in the kernel.
                self._heights[node_index] = indices[len(curve.knots) :] or list(islice(spare, len(curve.knots)))
                self._registers |= zip(self._heights[node_index], numbers[len(curve.knots) :], strict=True)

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

    def _loosen(self, tables: Any) -> None:
        """Makes the kernel compute what it would take from tables that are for one value of the params."""
        network, varying = self._network, set(self.nodes)
        varying.update(curve for curve, heights in self._heights.items() if set(heights) & set(self.nodes))
        for state, exits in network.exits().items():
            if varying.intersection(network.needs(arrow.value for arrow in exits)):
                tables.fixed_stay[tables.exit_start[state] : tables.exit_start[state + 1]] = np.nan
                if network.spec.discrete and tables.stay_kind[state] != CERTAIN:
                    tables.stay_kind[state] = DRAWN
        if network.spec.discrete:
            # The second half holds what rounding took from each of the first values.
            tables.initial[len(tables.initial) // 2 :][self.nodes] = 0.0

    def constants(self, values: np.ndarray) -> np.ndarray:
        """By particle and node, from the params by particle."""
        columns = self._parameters.at([self._registers[index] for index in self._indices], values)
        return np.array(columns, float).reshape(len(columns), len(values)).T

    def known(self, constants: np.ndarray, times: np.ndarray) -> dict[int, np.ndarray]:
        """The values of the network's own nodes, by particle and time."""
        known = dict(zip(self._indices, constants.T[..., None], strict=True))
        for node_index, heights in self._heights.items():
            curve = self._network.nodes[node_index]
            if isinstance(curve, net.Curve) and known.keys() & heights:
                # A curve is linear in its heights.
                parts = [
                    curves.sample(curve.linear, np.array(curve.knots), unit, times) for unit in np.eye(len(heights))
                ]
                own = [known.get(node, value) for node, value in zip(heights, curve.heights, strict=True)]
                known[node_index] = sum(height * part for height, part in zip(own, parts, strict=True))
        return known

    def initial(self, constants: np.ndarray) -> np.ndarray:
        """By particle and initial place. A count of individuals is rounded."""
        network = self._network
        states = constants[:, [self.nodes.index(network.initials[state].value) for state in self._states]]
        return np.hstack([constants[:, : len(self.nodes)], np.where(self._counted(), np.rint(states), states)])

    def are_valid(self, constants: np.ndarray, at_start: bool) -> np.ndarray:
        """The kernels leave these two checks of constants to the compiler."""
        valid = np.asarray((constants[:, self._chances] >= -PROBABILITY_SLACK).all(axis=1))
        if at_start:
            states = self.initial(constants)[:, len(self.nodes) :]
            valid &= (np.isfinite(states) & ((states >= 0) | ~self._counted())).all(axis=1)
        return valid

    def _counted(self) -> np.ndarray:
        return np.array([self._network.state(state).is_compartment for state in self._states], bool)


def with_rounded_counts(network: net.Network, unknowns: Sequence[Unknown]) -> net.Network:
    """A param that is estimated takes any real value, so an initial count that follows it is rounded."""
    nodes: list[Any] = list(network.nodes)
    parameters = program_of(network, [unknown.key for unknown in unknowns])
    for initial in (network.initials[state] for state in network.compartments):
        node = nodes[initial.value]
        is_constant = isinstance(node, net.Constant) and node.origin and node.value is not None
        if is_constant and parameters.positions(parameters.lower(*node.origin)):
            nodes[initial.value] = replace(node, value=float(round(node.value)))
    return replace(network, nodes=tuple(nodes))


def _fixed(unknown: Unknown, what: str) -> Exception:
    message = f"'{unknown.name}' decides {what}, so particles cannot estimate it"
    return refusal("E1222", message, unknown.family.span, "give it a value, or estimate it without --particles")
