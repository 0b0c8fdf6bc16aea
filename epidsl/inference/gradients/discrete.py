"""Writes a step of discrete time as one program, for `kernel.discrete`: its phases, its arrows, and then its events.

Step 0 has only the events of the start.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from epidsl.inference.gradients.kernel.discrete import Iteration
from epidsl.inference.gradients.program import DensityProgram, NodeLowering, NotCompiled
from epidsl.ir.forms.scalars import PROBABILITY_SLACK
from epidsl.ir.program import Stage
from epidsl.ir.traced import Traced, register_of
from epidsl.methods.discrete.difference_equations import mean_network
from epidsl.methods.job import Job
from epidsl.methods.ode.solver import load
from epidsl.methods.output_times import require_whole_steps
from epidsl.model import network as net
from epidsl.runtime.block import Block, Floats

_SOURCE = """\
from numba import float64, int64

from epidsl.inference.gradients.kernel import discrete
from epidsl.inference.gradients.kernel.density import Density
from epidsl.runtime.jit import callback

SIGNATURE = float64(Density._numba_type_, discrete.Iteration._numba_type_, int64, int64)


@callback(SIGNATURE)
def solve(density, iteration, _run, _tape):
    discrete.solve(density, iteration)
    return 0.0


@callback(SIGNATURE)
def solve_adjoint(density, iteration, _run, _tape):
    discrete.solve_adjoint(density, iteration)
    return 0.0
"""


class DiscreteAdjoint:
    """It serves as `OdeAdjoint` does. The jumps of its steps are those of the program."""

    accuracy, has_jumps = 1e-7, False

    def __init__(self, program: DensityProgram, job: Job) -> None:
        require_whole_steps(job.network.start, job.times)
        self._program, network = program, mean_network(job.network)
        self._network, self._times = network, np.arange(network.start, job.times[-1] + 1)
        if network.exits():
            raise NotCompiled("stays in discrete time")
        nodes = [index for index, node in enumerate(network.nodes) if isinstance(node, net.State | net.Firings)]
        self._state = {node: self._input() for node in nodes}
        self._given = {network.time: program.column(self._times)}
        self._is_valid: Any = True
        before, (windows, self._windows) = dict(self._state), self._slide_windows()
        initials = self._values(initial.value for initial in network.initials)
        program.keeps_digits = True
        self._step()
        self._is_valid |= self._column(self._times == network.start)
        is_step = self._column(self._times > network.start)
        self._state = {node: is_step.choose(value, before[node]) for node, value in self._state.items()}
        for index, event in enumerate(network.interventions):
            self._fire(event.steps, self._column(self._is_due(index, event.trigger)))
        program.keeps_digits = False

        inputs = [value.register for value in (*before.values(), *windows)]
        after = [*self._state.values(), *(value for window in self._windows.values() for value in window)]
        results = [value.register for value in (*after, *map(self._value, job.recorded))]
        seeds, steps = [program.input(Stage.STATE) for _ in results], len(self._times)
        own = self._iteration = Iteration(size=len(inputs), recorded=len(job.recorded))
        step, own.table = program.routine(steps, inputs, [*results, register_of(program, self._is_valid)], [])
        adjoint, own.adjoint_table = program.routine(steps, [*inputs, *seeds], [], [*zip(results, seeds, strict=True)])
        self._routines, own.step, own.step_adjoint = (step, adjoint), step.address, adjoint.address
        zeros = [program.constant(0.0)] * (len(inputs) - len(initials))
        own.slots = [*map(program.constant, initials), *zeros]
        own.rows = np.where(np.isin(self._times, job.times), job.times.searchsorted(self._times), -1)
        self.kernel = load(_SOURCE, job.watcher)

    def _input(self) -> Traced:
        return Traced(self._program, self._program.input(Stage.STATE))

    def _column(self, values: Any) -> Traced:
        return Traced(self._program, self._program.column(values))

    def _value(self, node: int) -> Traced:
        return self._values([node])[0]

    def _values(self, nodes: Iterable[int]) -> list[Traced]:
        """For the present state."""
        program, network = self._program, self._network
        known = self._given | {node: value.register for node, value in self._state.items()}
        for index, window in self._windows.items():
            var, newest, _ = network.nodes[index].operands
            known[index] = program.total(
                [value.register for value in [self._state[var], *window][int(network.constant(newest) or 0) :]]
            )
        lower = NodeLowering(program, network, known, self._times, is_strict=False)
        return [Traced(program, lower(node)) for node in nodes]

    def _slide_windows(self) -> tuple[list[Traced], dict[int, list[Traced]]]:
        """The earlier values that each `past` keeps, as they come into a step and as they are during it."""
        network, inputs, windows = self._network, [], {}
        has_past = self._column(self._times > network.start + 1)
        for index, node in enumerate(network.nodes):
            if isinstance(node, net.Past):
                kept = [
                    self._input() for _ in range(int(min(network.constant(node.operands[2]) or 0, len(self._times))))
                ]
                windows[index] = [has_past.choose(self._state[node.operands[0]], 0.0), *kept][: len(kept)]
                inputs += kept
        return inputs, windows

    def _step(self) -> None:
        network, phases = self._network, self._network.spec.phases
        for phase in phases:
            spans = [action.span for action in phase.actions]
            self._act([step for step in network.phase_steps if step.action.span in spans])
            self._move([transition for transition in network.transitions if transition.arrow in phase.arrows])
        in_phases = {arrow for phase in phases for arrow in phase.arrows}
        self._move([transition for transition in network.transitions if transition.arrow not in in_phases])

    def _act(self, steps: Sequence[net.Step]) -> None:
        for step in steps:
            amount, state = self._value(step.amount), self._state
            sets_var = step.action.verb == "set" and not self._network.state(step.target or 0).is_compartment
            if step.source is not None:
                amount = amount.minimum(state[step.source])
                state[step.source] -= amount
            self._is_valid &= (abs(amount) < math.inf) & (sets_var or amount >= 0)
            if step.target is not None:
                state[step.target] = amount if step.action.verb == "set" else state[step.target] + amount

    def _move(self, transitions: Sequence[net.Transition]) -> None:
        """All the arrows of a phase at once."""
        network, before, totals = self._network, dict(self._state), dict[int, Any]()
        chances = [at.probability for arrow in transitions for at in arrow.outcomes if at.probability is not None]
        counters = {network.nodes[node]: node for node in before if node >= network.time}
        if not {*network.compartments, *counters.values()}.isdisjoint(network.needs(chances)):
            raise NotCompiled("branches that follow the counts")
        nodes = [*chances, *(transition.value for transition in transitions)]
        values = dict(zip(nodes, self._values(nodes), strict=True))
        for transition in transitions:
            value, source = values[transition.value], next(iter(transition.reactants), None)
            number = value if source is None else value.mass(before[source])
            self._is_valid &= (number >= -PROBABILITY_SLACK) & (number < math.inf)
            if source is not None:
                totals[source] = totals.get(source, 0.0) + value
            shares = [1.0 if at.probability is None else values[at.probability] for at in transition.outcomes]
            if len(shares) > 1:
                self._is_valid &= abs(sum(shares) - 1) <= PROBABILITY_SLACK
            for outcome, share in zip(transition.outcomes, shares, strict=True):
                self._is_valid &= share >= -PROBABILITY_SLACK
                for node, delta in transition.change(outcome).items():
                    self._state[node] += number * (share * delta)
            for counter in transition.counters & counters.keys():
                self._state[counters[counter]] += number
        for source, total in totals.items():
            self._is_valid &= (total <= 1 + PROBABILITY_SLACK) | (before[source] <= 0)

    def _fire(self, steps: Sequence[net.Step], is_due: Traced) -> None:
        before, was_valid, self._is_valid = dict(self._state), self._is_valid, True
        self._act(steps)
        self._is_valid = was_valid & is_due.choose(self._is_valid, 1.0)
        for node, value in before.items():
            if self._state[node] is not value:
                self._state[node] = is_due.choose(self._state[node], value)

    def _is_due(self, event: int, trigger: net.Timetable | net.Period | net.Condition) -> np.ndarray:
        network, template = self._network, self._program.template
        if isinstance(trigger, net.Condition) or event in template.moments:
            raise NotCompiled("events in discrete time whose times can change")
        if isinstance(trigger, net.Timetable):
            times = np.array(trigger.times)
        elif (period := network.constant(trigger.length)) and period >= 1 and trigger.length not in template.nodes:
            first = network.start + period if trigger.first is None else trigger.first
            times = (
                np.arange(first, min(trigger.last, self._times[-1]) + 0.5, period) if first < math.inf else np.zeros(0)
            )
        else:
            raise NotCompiled("a period that can change")
        if (times % 1).any() or len(set(times)) < len(times):
            raise NotCompiled("events between two steps")
        return np.isin(self._times, times)

    def settle(self, _blocks: Sequence[Any]) -> None:
        """No count can go below 0."""

    def blocks(self, _output: Floats, _rtol: float | None) -> list[Block]:
        own = self._iteration.copy()
        own.path = np.zeros((len(own.rows) + 1) * (own.size + own.recorded + 1))
        own.inputs, own.costate = np.zeros(2 * own.size + own.recorded), np.zeros(own.size)
        return [own] * 3
