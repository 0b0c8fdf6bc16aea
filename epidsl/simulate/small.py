"""Drives the two kernels for small networks."""

from collections.abc import Callable
from types import ModuleType

import numpy as np

from epidsl.codegen import cache, direct
from epidsl.diagnostics.records import Diagnostic
from epidsl.results.ensemble import Floats
from epidsl.runtime import lanes
from epidsl.runtime.batch import Status
from epidsl.runtime.block import Counts
from epidsl.runtime.direct import BLOCK
from epidsl.runtime.lanes import FEWEST_LANES, LANES, LaneRuns
from epidsl.simulate import faults
from epidsl.simulate.faults import Moment
from epidsl.simulate.worker import Job, KernelWorker, Prepared


def prepare(job: Job) -> Prepared:
    plan = direct.plan(job.network)
    lone = cache.load(plan.source, job.watcher.compiling)
    many = cache.load(plan.lanes_source, job.watcher.compiling) if job.runs >= 2 * FEWEST_LANES else None
    return Prepared(lambda: _Worker(job, plan, lone, many), together=LANES if many else 1)


class _Worker(KernelWorker):
    _run: LaneRuns

    def __init__(self, job: Job, plan: direct.DirectPlan, lone: ModuleType, many: ModuleType | None) -> None:
        run = LaneRuns(initial=plan.initial, values=list(plan.initial), constants=plan.constants, budget=2_000_000)
        run.draws = np.zeros(2 * BLOCK)
        run.recorded = [plan.slots.index(node) for node in job.recorded]
        run.cells = _aligned_zeros(lanes.FIRST_STATE + LANES * (len(plan.initial) + len(plan.constants)))
        run.lane_run, run.lane_row = np.zeros(LANES), np.zeros(LANES)
        super().__init__(job, run)
        self._plan, self._lone, self._many = plan, lone, many
        self._ahead: float | None = None

    @property
    def progress(self) -> float:
        return super().progress if self._ahead is None else self._ahead

    def simulate(self, first: int, last: int, wanted: Callable[[], bool]) -> tuple[Floats, Counts]:
        run, output = self._run, self._begin(first, last)
        run.following = first
        if self._many and last - first >= FEWEST_LANES:
            self._in_lanes(self._many, wanted)
            # In order, so that the first run with a fault is the one to tell of it.
            for lane in np.argsort(run.lane_run):
                if run.lane_run[lane] >= 0:
                    self._take_over(lane)
                    self._drive(wanted)
            self._ahead = None
        if run.following < last:
            run.index, run.last, run.started = run.following, last, 0
            self._drive(wanted)
        return output, run.events

    def _in_lanes(self, kernel: ModuleType, wanted: Callable[[], bool]) -> None:
        """Also stops if time stands still in a lane. The other kernel tells whether that run is stuck."""
        run = self._run
        times, before = run.cells[lanes.TIME :][:LANES], np.full((2, LANES), np.nan)
        while True:
            kernel.advance(run)
            busy, now = run.lane_run >= 0, np.array([run.lane_run, times])
            left = (run.times[-1] - times[busy]).sum() / ((run.times[-1] - run.start) or 1.0)
            self._ahead = run.following - run.first - left
            stands_still = (busy & (now == before).all(axis=0)).any()
            if run.status != Status.GOING or run.busy < FEWEST_LANES or stands_still or not wanted():
                return
            before = now

    def _take_over(self, lane: int) -> None:
        run = self._run
        cells = run.cells[lane:]
        run.index, run.last, run.row = int(run.lane_run[lane]), int(run.lane_run[lane]) + 1, int(run.lane_row[lane])
        run.started, run.time, run.fired = 1, cells[lanes.TIME], int(cells[lanes.FIRED])
        run.values[:] = cells[lanes.FIRST_STATE :: LANES][: len(run.values)]
        words = cells.view(np.uint64)
        run.a, run.b = (int(words[lanes.ORIGIN]) - run.fired * lanes.TWO_STEPS) % 2**64, int(words[lanes.KEY])
        run.drawn_from = run.fired - BLOCK

    def _advance(self) -> None:
        self._lone.advance(self._run)

    def _diagnose(self) -> Diagnostic:
        run = self._run
        moment = Moment(self._job.network, run.time, dict(zip(self._plan.slots, run.values, strict=True)))
        transition, rate = faults.worst_rate(moment)
        if run.status == Status.STUCK:
            return faults.stuck(moment, transition.arrow.span, transition.reactants)
        return faults.bad_rate(moment, transition, rate)


def _aligned_zeros(size: int) -> Floats:
    """Starts on a cache line, so that no vector straddles two."""
    padded = np.zeros(size + 8)
    return padded[-padded.ctypes.data % 64 // 8 :][:size]
