"""The effective reproduction number along runs: the spectral radius of F V^-1 at each state and time.

It is the reproduction number at the initial state, with the initial state, the vars and the time left as symbols. So
the algebra is done once, and the matrices of all rows are computed together, by the complex step.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import cache

import numpy as np
import sympy
from sympy import Expr, Symbol

from epidsl.analysis.dynamics import Dynamics
from epidsl.analysis.next_generation.infection import find_infection
from epidsl.analysis.next_generation.matrices import generation_rows
from epidsl.analysis.numeric import check_size
from epidsl.analysis.program import Evaluator, Floats
from epidsl.diagnostics.errors import ModelError
from epidsl.diagnostics.records import Diagnostic
from epidsl.ir.backends.complex_step import STEEP
from epidsl.model import network as net
from epidsl.model.evaluate import on_states
from epidsl.model.means import value_of_constant, with_means
from epidsl.symbolic.algebra import Parameter, symbols_in
from epidsl.symbolic.system import FrozenAlgebra, in_force, without_delays

_STEP = 1e-80
_CELLS_AT_ONCE = 1 << 20


class EffectiveReproduction:
    """Raises `ModelError` for a model that has no reproduction number."""

    def __init__(self, network: net.Network, times: Floats) -> None:
        check_size(network)
        self._network = network
        periodic = [event for event in network.interventions if isinstance(event.trigger, net.Period)]
        # An `every` counts as a flow while it is in force, so each set of those has equations of its own.
        self._events = cache(lambda time: tuple(in_force(event, time) for event in periodic))
        spans: dict[tuple[bool, ...], list[float]] = {}
        for time in times.tolist():
            spans.setdefault(self._events(time), []).append(time)
        self._systems = {events: _with_infection(network, span) for events, span in spans.items()}

    def rebound(self, network: net.Network, changes: Mapping[str, float]) -> "EffectiveReproduction":
        """The same algebra for a network that differs only in the values of these parameters."""
        other, values = copy(self), {Symbol(name): value for name, value in changes.items()}
        other._network = network
        other._systems = {events: system.rebound(values) for events, system in self._systems.items()}
        return other

    def at(self, times: Floats, recorded: Mapping[int, Floats]) -> Floats:
        """`recorded` has each state and count by run and time. Where F and V give no threshold, the result is NaN."""
        shape = np.broadcast_shapes(times.shape, *map(np.shape, recorded.values()))
        result, events = np.empty(shape), list(map(self._events, times.tolist()))
        for key, system in self._systems.items():
            columns = np.array([own == key for own in events])
            known = {node: values[..., columns] for node, values in recorded.items()}
            known = on_states(self._network, system.nodes, known | {self._network.time: times[columns]})
            part = (*shape[:-1], int(columns.sum()))
            present = np.array([np.broadcast_to(known[node], part).ravel() for node in system.nodes])
            result[..., columns] = system.radii(present).reshape(part)
        return result


def _with_infection(network: net.Network, times: list[float]) -> "_Matrices":
    """Who infects whom is told at one time, and transmission may be switched off just then."""
    for time in dict.fromkeys(times[k * (len(times) - 1) // 4] for k in range(5)):
        if (matrices := _Matrices(network, time)).infected:
            return matrices
    span = next(node.span for node in network.nodes if isinstance(node, net.Reproduction))
    fix = "if the model has an infection, name its compartments, as in 'infected E, I'"
    raise ModelError([Diagnostic("E1090", "no infection was found, so there is no reproduction number", span, fix)])


class _PresentAlgebra(FrozenAlgebra):
    """Each state starts at a symbol of its own. `present` has those and the others that change in a run, by node."""

    def __init__(self, network: net.Network, time: float) -> None:
        means, first = with_means(network), len(network.nodes)
        starts = [value_of_constant(means, initial.value) or 0.0 for initial in means.initials]
        initials = [replace(initial, value=first + state) for state, initial in enumerate(network.initials)]
        nodes = (*network.nodes, *(net.Constant(start, False) for start in starts))
        super().__init__(replace(network, nodes=nodes, initials=tuple(initials)), time)
        self.present: dict[int, Symbol] = {}
        self._expressions |= {first + state: self._symbol(state, start) for state, start in enumerate(starts)}
        self.now = self._symbol(network.time, time)
        for index in network.needs(arrow.value for arrow in network.transitions) + self._read_otherwise():
            node = network.nodes[index]
            if isinstance(node, net.Curve | net.Firings | net.Integral) and index not in self.present:
                typical = max(node.heights, key=abs) if isinstance(node, net.Curve) else 0.0
                self._expressions[index] = self._symbol(index, typical)

    def _read_otherwise(self) -> list[int]:
        network = self.network
        shares = [outcome.probability or 0 for arrow in network.transitions for outcome in arrow.outcomes]
        return network.needs([*shares, *(step.amount for step in network.steps), *network.periods])

    def _symbol(self, node: int, value: float) -> Symbol:
        # Parameters are put in order by the family before the bracket, so the name must begin with one.
        symbol = self.present[node] = Symbol(f"{next(iter(self.network.spec.families))}[present {node}]")
        self.parameters[symbol] = Parameter(symbol, value, None)
        return symbol


class _Matrices:
    """F and V as functions of the values of `nodes`, which begin with the live compartments."""

    def __init__(self, network: net.Network, time: float) -> None:
        algebra = _PresentAlgebra(network, time)
        system = without_delays(algebra.network, time, algebra)
        infection = find_infection(system)
        self.infected = [system.live.index(state) for state in infection.compartments]
        if not self.infected:
            return
        rows, equations = generation_rows(system, infection, initially=True), system.equations
        of_stays = symbols_in(equations.written(way.duration) for way in equations.all_exits)
        read = symbols_in([*rows, *(stay.hazard for stay in equations.stays)]) | of_stays
        live = [algebra.states.index(state) for state in system.live]
        self.nodes = [*live, *(node for node, symbol in algebra.present.items() if symbol in read and node not in live)]
        self._symbols = [algebra.present[node] for node in self.nodes]
        self._of_stays = [row for row, symbol in enumerate(self._symbols) if symbol in of_stays]
        self._values, self._size, dynamics = system.values, len(live), Dynamics(system)
        self._stays = [(system.live.index(stay.compartment), law) for stay, law in zip(dynamics.stays, dynamics.laws)]  # noqa: B905
        hazards: list[Expr] = [sympy.cancel(stay.hazard) for stay in equations.stays]
        evaluator = Evaluator(rows, [*dynamics.variables, *self._symbols])
        self._evaluators = Evaluator(hazards, [*system.live, *self._symbols]), evaluator
        self._hazards, self._flows = (one.bind(self._values) for one in self._evaluators)
        self._at_once = max(1, _CELLS_AT_ONCE // (len(self.infected) * (evaluator.size + len(rows))))

    def rebound(self, changes: Mapping[Symbol, float]) -> "_Matrices":
        other = copy(self)
        other._values = {**self._values, **changes}
        other._hazards, other._flows = (one.bind(other._values) for one in self._evaluators)
        return other

    def radii(self, present: Floats) -> Floats:
        """`present` has a column for each state of a run."""
        result = np.empty(present.shape[1])
        with np.errstate(all="ignore"):
            for first in range(0, len(result), self._at_once):
                part = present[:, first : first + self._at_once]
                found = result[first : first + self._at_once] = self._radii(part)
                if (failed := np.flatnonzero(np.isnan(found))).size:
                    # Flows between two of the infected, as with reinfection, are no part of the growth of a few cases.
                    cleared = part[:, failed]
                    cleared[self.infected] = 0.0
                    result[first + failed] = self._radii(cleared)
        return result

    def _radii(self, present: Floats) -> Floats:
        count = len(self.infected)
        state = list(present[: self._size, :, None])
        for direction, row in zip(np.eye(count), self.infected, strict=True):
            state[row] = state[row] + 1j * _STEP * direction
        fluxes = [rate[:, None] * state[row] for row, rates in self._exit_rates(present) for rate in rates]
        variables = np.array(np.broadcast_arrays(*state, *fluxes, *present[..., None]), complex)
        derivatives = self._flows(variables).imag.transpose(1, 0, 2) / _STEP
        return _spectral_radii(derivatives[:, :count], derivatives[:, count:])

    def _exit_rates(self, present: Floats) -> list[tuple[int, Floats]]:
        """For each compartment with timed arrows, its row and the steady rate per head of each exit."""
        if not self._stays:
            return []
        hazards = self._hazards(np.concatenate([present[: self._size], present]))
        cases, case_of = np.unique(present[self._of_stays], axis=1, return_inverse=True)
        found = []
        for (row, laws), hazard in zip(self._stays, hazards, strict=True):
            parts = []
            for case, numbers in enumerate(cases.T):
                given = {self._symbols[at]: number for at, number in zip(self._of_stays, numbers, strict=True)}
                levels, level_of = np.unique(hazard[case_of.ravel() == case], return_inverse=True)
                parts.append(laws.at(self._values | given).exit_rates(levels).real[:, level_of])
            rates = np.empty((len(parts[0]), len(hazard)))
            rates[:, np.argsort(case_of.ravel(), kind="stable")] = np.concatenate(parts, axis=1)
            found.append((row, rates))
        return found


def _spectral_radii(gains: Floats, losses: Floats) -> Floats:
    """Those of F V^-1, for a stack of each. NaN unless F is not negative and V is a regular M-matrix."""
    identity = np.eye(gains.shape[1])
    slack = 1e-12 * np.abs(losses).max(axis=(1, 2), keepdims=True)
    is_finite = (np.abs(gains) < np.sqrt(STEEP)) & (np.abs(losses) < np.sqrt(STEEP))
    valid = (is_finite & (gains >= -slack) & (losses * (1 - identity) <= slack)).all(axis=(1, 2))
    valid &= np.linalg.slogdet(np.where(valid[:, None, None], losses, identity))[0] > 0
    inverse = np.linalg.inv(np.where(valid[:, None, None], losses, identity))
    lasting = inverse.sum(axis=1)
    valid &= ((lasting > 0) & (lasting * slack[:, 0] < 100)).all(axis=1)
    # Only the compartments that new infections enter give eigenvalues other than 0, and there is often just one.
    entered = np.flatnonzero(gains[valid].any(axis=(0, 2)))
    matrices, radii = gains[valid][:, entered] @ inverse[valid][:, :, entered], np.full(len(gains), np.nan)
    roots = np.linalg.eigvals(matrices) if len(entered) > 1 else matrices.reshape(len(matrices), len(entered))
    radii[valid] = np.abs(roots).max(axis=1, initial=0.0)
    return radii
