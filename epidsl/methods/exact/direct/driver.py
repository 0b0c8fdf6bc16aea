"""Drives the two kernels of the direct method: many runs in vector lanes, and the rest one at a time."""

from collections.abc import Callable, Mapping
from types import ModuleType

import numpy as np

from epidsl.diagnostics.errors import RunError
from epidsl.diagnostics.records import Diagnostic
from epidsl.methods import faults
from epidsl.methods.exact.direct import plan as direct
from epidsl.methods.exact.direct.interpreter import Interpreter
from epidsl.methods.exact.direct.kernel import lanes
from epidsl.methods.exact.direct.kernel.lanes import FEWEST_LANES, LANES, LaneRuns
from epidsl.methods.exact.direct.kernel.loop import BLOCK
from epidsl.methods.faults import Moment
from epidsl.methods.job import Job, Prepared
from epidsl.methods.runaway import Checkpoint, Runaway
from epidsl.methods.worker import KernelWorker
from epidsl.results.ensemble import Floats
from epidsl.runtime import cache
from epidsl.runtime.batch import LARGEST_COUNT, Status
from epidsl.runtime.block import Counts, Flags, aligned_zeros
from epidsl.runtime.random.counter_based import STEP

# These kernels do not check counts. They start far below 2^53, and stop where one more call could take a count past it.
MOST_AT_START, _NEAR_OVERFLOW = LARGEST_COUNT / 2, 9e15


def prepare(job: Job, plan: direct.DirectPlan) -> Prepared:
    if job.watcher.is_command and job.runs < 2 * FEWEST_LANES and not cache.is_kept(plan.source, "advance"):
        return Prepared(lambda: _Worker(job, plan, Interpreter(job, plan), None))
    lone, many = _compiled(job, plan)
    return Prepared(lambda: _Worker(job, plan, lone, many), together=LANES if many else 1)


def _compiled(job: Job, plan: direct.DirectPlan) -> tuple[ModuleType, ModuleType | None]:
    lone = cache.load(plan.source, job.watcher.compiling)
    many = cache.load(plan.lanes_source, job.watcher.compiling) if job.runs >= 2 * FEWEST_LANES else None
    return lone, many


class _Worker(KernelWorker):
    _run: LaneRuns

    def __init__(
        self, job: Job, plan: direct.DirectPlan, lone: ModuleType | Interpreter, many: ModuleType | None
    ) -> None:
        run = LaneRuns(initial=plan.initial, values=list(plan.initial), constants=plan.constants, budget=2_000_000)
        run.draws = aligned_zeros(3 * BLOCK)
        run.recorded = [plan.slots.index(node) for node in job.recorded]
        run.cells = aligned_zeros(lanes.FIRST_STATE + LANES * (len(plan.initial) + len(plan.constants)))
        run.lane_run, run.lane_row, run.missed = np.zeros((3, LANES))
        super().__init__(job, run)
        self._plan, self._lone, self._many = plan, lone, many
        self._ahead: float | None = None

    @property
    def progress(self) -> float:
        return super().progress if self._ahead is None else self._ahead

    def simulate(self, first: int, last: int, wanted: Callable[[], bool]) -> tuple[Floats, Counts]:
        run, output = self._run, self._begin(first, last)
        run.following = first
        if self._many and last - first >= FEWEST_LANES and self._suits_lanes():
            self._in_lanes(self._many, wanted)
            # Lanes are finished in order, so that the fault that is reported is that of the first run.
            for lane in np.argsort(run.lane_run):
                if run.lane_run[lane] >= 0:
                    self._take_over(lane)
                    self._drive(wanted)
            self._ahead = None
        if run.following < last:
            run.index, run.last, run.started = run.following, last, 0
            self._drive(wanted)
        return output, run.events

    def _suits_lanes(self) -> bool:
        run, states = self._run, len(self._plan.initial)
        points = run.points.reshape(-1, states + len(run.constants))[:, states:] if run.per_point else run.constants
        return bool((points[..., list(self._plan.coefficients)] >= 0).all())

    def _in_lanes(self, kernel: ModuleType, wanted: Callable[[], bool]) -> None:
        """Also stops if the oldest run runs away, or time stands still in any. The other kernel reports that."""
        run, runaway = self._run, Runaway(self._job, leaps=False)
        times, before = run.cells[lanes.TIME :][:LANES], np.full((2, LANES), np.nan)
        numbers = run.cells[lanes.FIRST_STATE :].reshape(-1, LANES)
        states = numbers[: len(run.values)]

        def look(_calls: int) -> Checkpoint:
            fired = run.passes - run.missed[oldest]
            return Checkpoint(self._moment(times[oldest], numbers[:, oldest]), fired, fired)

        while True:
            kernel.advance(run)
            busy, now = run.lane_run >= 0, np.array([run.lane_run, times])
            left = (run.times[-1] - times[busy]).sum() / ((run.times[-1] - run.start) or 1.0)
            self._ahead = run.following - run.first - left
            if run.status != Status.GOING or run.busy < FEWEST_LANES or not wanted():
                return
            oldest = np.where(busy, run.lane_run, run.last).argmin()
            if (busy & (now == before).all(axis=0)).any() or states.max() > _NEAR_OVERFLOW:
                return
            if runaway.verdict(run.lane_run[oldest], times[oldest], look):
                return
            before = now

    def _take_over(self, lane: int) -> None:
        run = self._run
        cells = run.cells[lane:]
        run.index, run.last, run.row = int(run.lane_run[lane]), int(run.lane_run[lane]) + 1, int(run.lane_row[lane])
        run.started, run.time, run.fired = 1, cells[lanes.TIME], run.passes - int(run.missed[lane])
        run.values[:], run.constants[:] = np.split(cells[lanes.FIRST_STATE :: LANES], [len(run.values)])
        words = cells.view(np.uint64)
        run.a, run.b = (int(words[lanes.ORIGIN]) - run.fired * STEP) % 2**64, int(words[lanes.KEY])
        run.drawn_from = run.fired - BLOCK

    def _advance(self) -> None:
        run = self._run
        self._lone.advance(run)
        if run.status == Status.GOING and run.values.max() > _NEAR_OVERFLOW:
            run.status = Status.OVERFLOW

    def _moment(self, time: float, numbers: Floats) -> Moment:
        """`numbers` has the states and then the constants."""
        nodes = (*self._plan.slots, *(node for node, _ in self._plan.origins))
        return Moment(self._job.network, float(time), dict(zip(nodes, numbers.tolist(), strict=True)))

    def look(self, _calls: int) -> Checkpoint:
        run = self._run
        return Checkpoint(self._moment(run.time, np.append(run.values, run.constants)), run.fired, run.fired)

    def _diagnose(self) -> Diagnostic:
        run = self._run
        moment = self._moment(run.time, np.append(run.values, run.constants))
        if run.status == Status.OVERFLOW:
            return faults.overflow(moment, faults.busiest(moment, growing=True))
        transition, rate = faults.worst_rate(moment)
        if run.status == Status.STUCK:
            return faults.stuck(moment, transition.arrow.span, transition.reactants)
        return faults.bad_rate(moment, transition, rate)


class DirectPointsWorker(_Worker):
    """Runs all points as one ensemble. A point's row has `columns` for constants, by node, and `starts`, by state."""

    def __init__(
        self, job: Job, columns: Mapping[int, int], starts: Mapping[int, int], plan: direct.DirectPlan | None = None
    ) -> None:
        plan = plan or direct.plan(job.network).bind(job.network)
        super().__init__(job, plan, *_compiled(job, plan))
        states, origins = len(self._plan.initial), self._plan.origins
        varied = {slot: columns[node] for slot, (node, _) in enumerate(origins, states) if node in columns}
        self._sources = {**starts, **varied}
        self._shares = [slot for slot, (_, is_share) in enumerate(origins, states) if is_share]

    def restart(self, start: float, end: float, key: Counts) -> None:
        """Makes the next runs go from `start` to `end`, with other random numbers."""
        run = self._run
        run.start, run.times, run.key = start, [end], key

    def simulate_points(self, values: Floats, runs: range, wanted: Callable[[], bool]) -> tuple[Floats, Counts, Flags]:
        run, table = self._run, np.tile([*self._plan.initial, *self._plan.constants], (len(values), 1))
        table[:, list(self._sources)] = values[:, list(self._sources.values())]
        table[:, self._shares] = np.maximum(table[:, self._shares], 0.0)
        run.points, run.per_point, run.first_of_point = table, len(runs), runs.start
        first, last, sound = 0, len(values) * len(runs), np.ones(len(values), bool)
        output = np.zeros((last, len(run.times), len(run.recorded)))
        events = np.zeros(last, np.int64)
        while first < last:
            try:
                recorded, fired = self.simulate(first, last, wanted)
                if first == 0:
                    return recorded, fired, sound
                following = last
            except RunError:
                # All the runs before the one that failed are complete.
                recorded, fired, self._ahead = run.output.reshape(last - first, *output.shape[1:]), run.events, None
                sound[run.index // len(runs)] = False
                following = (run.index // len(runs) + 1) * len(runs)
            output[first:following], events[first:following] = recorded[: following - first], fired[: following - first]
            first = following
        return output, events, sound
