"""Lists the moments of a run, each with its routine and with the numbers that all runs share then."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from epidsl.diagnostics.records import Diagnostic
from epidsl.ir.forms.arrays import snap
from epidsl.ir.operations import ARRAYS
from epidsl.ir.program import Stage
from epidsl.methods.agenda import AgendaEntry, agenda
from epidsl.methods.discrete.lanes import kernel
from epidsl.methods.discrete.lanes.kernel import RECORD, Kernel, Row
from epidsl.methods.discrete.lanes.program import Lowering, UnsuitedError
from epidsl.methods.discrete.lanes.routines import Explanation, RoutineBuilder
from epidsl.methods.faults import Moment
from epidsl.methods.job import Job
from epidsl.model import network as net
from epidsl.model.evaluate import on_states
from epidsl.model.history import integrals, read_by_dynamics
from epidsl.runtime.block import LINE, Counts, Floats, aligned_zeros
from epidsl.runtime.simd import machine

# Beyond these, compiling takes seconds and the tables hundreds of megabytes.
_MOST_ARROWS, _MOST_INSTRUCTIONS, _MOST_NUMBERS = 400, 4000, 20_000_000


@dataclass(frozen=True, eq=False)
class LanePlan:
    """`rows` has the row of each node that is part of the state. `ends` has the moment of each output time."""

    network: net.Network
    kernel: Kernel
    code: machine.VectorCode
    rows: Mapping[int, int]
    moments: Counts
    times: Floats
    table: Floats
    ends: Counts
    explanations: list[list[Explanation]]

    def new_state(self, runs: int) -> Floats:
        """With a column for each run, and spare ones up to a whole vector."""
        stride = -(-runs // LINE) * LINE
        state = aligned_zeros((Row.NODES + len(self.rows)) * stride).reshape(-1, stride)
        for node, initial in enumerate(self.network.initials):
            state[self.rows[node]] = self.network.constant(initial.value) or 0.0
        return state

    def advance(self, state: Floats, runs: range, moments: range, scratch: Floats, output: Floats | None) -> None:
        """`runs` are columns of the state, from a multiple of the vectors' width on. `output` begins with the first."""
        if runs and moments:
            arrays = state.ctypes.data + runs.start * state.itemsize, state.shape[1], len(runs), scratch.ctypes.data
            schedule = self.moments.ctypes.data, moments.start, moments.stop, self.table.ctypes.data
            self.code.function(
                *arrays, *schedule, *((0, 0) if output is None else (output.ctypes.data, output[0].size))
            )

    def diagnose(self, column: Floats) -> Diagnostic:
        at = int(self.moments[:, 2].searchsorted(column[Row.FAULTY_MOMENT]))
        moment = Moment(self.network, float(self.times[at]), {node: column[row] for node, row in self.rows.items()})
        return self.explanations[self.moments[at, 0]][int(column[Row.FAULT]) - 1](moment, column[Row.FAULTY_VALUE])


def plan_lanes(job: Job, step: float | None, varying: Collection[int] = (), records: bool = True) -> LanePlan | None:
    """None if the model does not suit. `step` is None in discrete time. Each run has its own `varying` constants."""
    network = job.network
    arrows, periods = network.transitions, [network.constant(entry.period) for entry in agenda(network) if entry.period]
    is_plain = not any(arrow.arrow.timed or arrow.arrow.is_equation for arrow in arrows) and None not in periods
    if not is_plain or len(arrows) > _MOST_ARROWS or len(network.interventions) > _MOST_ARROWS:
        return None
    if any(isinstance(event.trigger, net.Condition) for event in network.interventions):
        return None
    if integrals(network) or read_by_dynamics(network):
        return None
    try:
        with np.errstate(all="ignore"):
            return _Scheduler(job, step, varying).plan(records)
    except UnsuitedError:
        return None


class _Scheduler:
    def __init__(self, job: Job, step: float | None, varying: Collection[int]) -> None:
        self._job, self._network, self._step = job, job.network, step
        self._lowering = Lowering(job.network, varying)
        self._fired = self._lowering.program.input(Stage.STATE)
        self._builders: list[RoutineBuilder] = []
        # For each series of moments: the routine, when it acts, and the time that it reads. Ties go in this order.
        self._series: list[tuple[int, Floats, Floats]] = []

    def _routine(self) -> RoutineBuilder:
        self._builders.append(RoutineBuilder(self._network, self._lowering, self._fired))
        return self._builders[-1]

    def _schedule(self, times: Floats, read: Floats | None = None) -> None:
        """For the latest routine."""
        self._series.append((len(self._builders) - 1, times, times if read is None else read))

    def _plan_steps(self) -> None:
        network, step = self._network, self._step
        grid = self._regular(network.start, step or 1.0, 0, math.inf)
        phases = network.spec.phases
        for phase in phases:
            spans = [action.span for action in phase.actions]
            if steps := [step for step in network.phase_steps if step.action.span in spans]:
                self._routine().act(steps)
                self._schedule(grid[1:])
            self._routine().fire([arrow for arrow in network.transitions if arrow.arrow in phase.arrows], step)
            self._schedule(grid[1:])
        in_phases = {arrow for phase in phases for arrow in phase.arrows}
        if (others := [arrow for arrow in network.transitions if arrow.arrow not in in_phases]) or not phases:
            self._routine().fire(others, step)
            self._schedule(grid[1:], grid[1:] if step is None else grid[:-1])

    def _regular(self, origin: float, period: float, first: int, last: float) -> Floats:
        start, end = self._network.start, min(last, self._job.times[-1])
        if not (origin <= end and math.isfinite(period)):
            return np.array([origin] if first == 0 and start <= origin <= end else [])
        first, stop = max(first, math.floor((start - origin) / period) - 1), math.floor((end - origin) / period) + 2
        if stop - first > _MOST_NUMBERS // 8:
            raise UnsuitedError
        times = snap(origin + np.arange(first, stop) * period, origin)
        times[: first == 0] = origin
        return times[(times >= start) & (times <= end)]

    def _times_of(self, entry: AgendaEntry) -> Floats:
        period = self._network.constant(entry.period) or math.inf
        return self._regular(entry.origin, period, int(entry.skips_origin), entry.last)

    def plan(self, records: bool) -> LanePlan:
        network, job = self._network, self._job
        if any(network.constant(initial.value) is None for initial in network.initials):
            self._routine().draw_initial_values()
            self._schedule(np.array([network.start]))
        self._plan_steps()
        entries = agenda(network)
        for number, event in enumerate(network.interventions):
            self._routine().act(event.steps)
            self._schedule(np.concatenate([[], *(self._times_of(entry) for entry in entries if entry.event == number)]))
        rows = {node: Row.NODES + k for k, node in enumerate(self._lowering.inputs)}
        routines = tuple(builder.finish() for builder in self._builders)
        if not rows.keys() >= set(job.recorded) or sum(len(one.instructions) for one in routines) > _MOST_INSTRUCTIONS:
            raise UnsuitedError
        if sum(len(times) * (len(self._builders[k].shared) + 4) for k, times, _ in self._series) > _MOST_NUMBERS:
            raise UnsuitedError
        tables = [self._table(self._builders[k], read) for k, _, read in self._series]
        starts = np.cumsum([0, *(table.size for table in tables)])
        offsets = [start + np.arange(len(table)) * table.shape[1] for start, table in zip(starts, tables, strict=False)]
        offsets.append(np.arange(len(job.times)) * len(job.recorded))
        series = [*self._series, (RECORD, job.times, job.times)]
        order = np.argsort(np.concatenate([times for _, times, _ in series]), kind="stable")
        numbers = np.concatenate([np.full(len(times), k) for k, times, _ in series])[order]
        description = Kernel(routines, tuple(int(rows[node]) for node in job.recorded) if records else ())
        return LanePlan(
            network,
            description,
            machine.load(kernel.write, description, kernel.ARGUMENTS, draws=True),
            rows,
            np.column_stack([numbers, np.concatenate(offsets)[order], np.cumsum(numbers != RECORD)]).astype(np.int64),
            np.concatenate([read for _, _, read in series])[order],
            np.concatenate([table.ravel() for table in tables]),
            np.flatnonzero(numbers == RECORD),
            [builder.explanations for builder in self._builders],
        )

    def _table(self, builder: RoutineBuilder, times: Floats) -> Floats:
        lowering, network = self._lowering, self._network
        curves = on_states(network, lowering.curves.values(), {network.time: times})
        known = {**lowering.numbers, lowering.time: times, **{k: curves[node] for k, node in lowering.curves.items()}}
        table = np.empty((len(times), len(builder.shared)))
        for column, values in enumerate(lowering.program.evaluate(ARRAYS, builder.shared, known)):
            table[:, column] = values
        return table
