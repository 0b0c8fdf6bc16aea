"""Drives the kernel for Itô equations through a group of runs at a time."""

from collections.abc import Callable
from types import ModuleType

import numpy as np
import psutil

from epidsl.diagnostics.errors import RunError
from epidsl.diagnostics.records import Diagnostic
from epidsl.methods.job import Job
from epidsl.methods.ode import failures as limit_failures
from epidsl.methods.ode.kernel.records import OdeStatus
from epidsl.methods.ode.solver import ATOL, RTOL, new_ode_run
from epidsl.methods.particles import BufferFullError
from epidsl.methods.sde import failures
from epidsl.methods.sde.compiled import compile_step
from epidsl.methods.sde.kernel.records import Input, Paths
from epidsl.methods.sde.plan import NoisePlan
from epidsl.methods.worker import KernelWorker
from epidsl.results.ensemble import Floats
from epidsl.runtime.batch import Status
from epidsl.runtime.block import LINE, Counts, aligned_zeros

_MOST_LANES, _MOST_CELLS = 256, 1 << 21
_CELLS_PER_CALL = 50_000_000
# A run is given up if, at the pace of its latest steps, it would need more than _MOST_STEPS.
_STEPS_BETWEEN_REVIEWS, _MOST_STEPS = 500_000, 1e9


def lanes_for(plan: NoisePlan) -> int:
    return int(np.clip(_MOST_CELLS // len(plan.initial_rows), LINE, _MOST_LANES))


class PathWorker(KernelWorker):
    def __init__(self, job: Job, plan: NoisePlan, kernel: ModuleType) -> None:
        self._plan, self._kernel, self._lanes = plan, kernel, min(lanes_for(plan), job.runs)
        solve = self._solve = new_ode_run(job, plan.flow, RTOL, ATOL)
        solve.queue = np.zeros(solve.queue_room * self._lanes)
        # An odd number of lines keeps the rows from competing for the same few places in the processor's cache.
        stride = (-(-self._lanes // LINE) | 1) * LINE
        self._scheme = plan.scheme
        if self._lanes == _MOST_LANES and (compiled := compile_step(plan.scheme.code, plan.results, stride)):
            self._scheme, self._code = plan.scheme.copy(), compiled[1]
            self._scheme.code, self._scheme.function = compiled[0], compiled[1].address
        self._cells = aligned_zeros(len(plan.initial_rows) * stride).reshape(-1, stride)
        self._cells[:] = np.array(plan.initial_rows)[:, None]
        lengths = {
            **dict.fromkeys(("accepted", "origin", "salt", "next_row", "pause"), stride),
            **dict.fromkeys(("agenda_times", "agenda_ticks"), stride * len(solve.agenda_times)),
            **dict.fromkeys(("gain", "loss"), plan.flow.tables.size),
            **dict.fromkeys(("share", "cut"), int(plan.scheme.channel.max(initial=0)) + 1),
            "holds": stride * len(plan.flow.tables.condition),
            "operands": 3,
        }
        self._paths = Paths(
            cells=self._cells,
            stride=stride,
            recorded=solve.recorded,
            budget=1 + _CELLS_PER_CALL // (len(plan.scheme.code) * (stride + 4 * LINE)),
            **{field: np.zeros(length) for field, length in lengths.items()},
        )
        super().__init__(job, self._paths)

    @property
    def progress(self) -> float:
        run = self._paths
        if run.index >= run.last:
            return 0.0
        share = (run.time - run.start) / (run.times[-1] - run.start) if run.start < run.time < run.times[-1] else 0.0
        return run.index - run.first + share * run.lanes

    @property
    def _clocks(self) -> Floats:
        return self._cells[self._plan.flow.tables.size, : self._paths.lanes]

    def simulate(self, first: int, last: int, wanted: Callable[[], bool]) -> tuple[Floats, Counts]:
        run, output = self._paths, self._begin(first, last)
        while run.index < last and wanted():
            lanes = min(self._lanes, last - run.index)
            try:
                self._simulate_group(lanes, output[run.index - first :][:lanes], wanted)
                run.index += lanes
            except BufferFullError:
                # The group starts again, and takes the same paths.
                self.enlarge_queues()
        return output, run.events

    def _simulate_group(self, lanes: int, output: Floats, wanted: Callable[[], bool]) -> None:
        self._paths.lanes, self._paths.steps = lanes, 0
        self._follow_group(wanted)

    def carry_on(self, lanes: int, saved: Floats | None, last: int, index: int, key: Counts) -> tuple[Floats, Floats]:
        """Takes runs to the output time `index`, from their states `saved` at `last` or from the start.

        Returns their states, and what is recorded.
        """
        run = self._paths
        run.key = key
        self._begin(0, lanes)
        if saved is None:
            self._open(lanes)
        else:
            parts, run.lanes = self._lasting(lanes, last), lanes
            for part, columns in zip(
                parts, np.split(saved, np.cumsum([one.shape[1] for one in parts]), 1), strict=False
            ):
                part[:] = columns
            run.origin[:lanes], run.salt[:lanes] = np.random.default_rng(key).integers(1 << 63, size=(2, lanes))
        self._between_outputs(last, index, lambda: True)
        return np.hstack(self._lasting(lanes, index)), self._cells[run.recorded, :lanes].T

    def _open(self, lanes: int) -> None:
        run = self._paths
        run.lanes, run.steps, run.times = lanes, 0, [run.start]
        self._follow_group(lambda: True)

    def _between_outputs(self, last: int, index: int, wanted: Callable[[], bool]) -> None:
        if (time := self._job.times[index]) > self._paths.start:
            self._go_to(time, 0, wanted)

    def _go_to(self, time: float, leg: int, wanted: Callable[[], bool]) -> None:
        """Takes the open lanes on. Each `leg` of a run has random numbers of its own."""
        run, now, lanes = self._paths, self._plan.flow.tables.size, self._paths.lanes
        run.times, run.steps = [time], 1 + (leg << 30)
        stop = self._cells[now + Input.STOP, :lanes] = np.minimum(run.pause[:lanes], time)
        self._cells[now + Input.BEFORE_STOP, :lanes] = np.nextafter(stop, -np.inf)
        self._cells[now + Input.NEXT_STEP], run.next_row[:] = self._plan.scheme.longest, 0
        self._follow_group(wanted)

    def _lasting(self, lanes: int, index: int) -> list[np.ndarray]:
        """Views of all that a run needs to go on from that output time, each with a row for each lane."""
        run = self._paths
        by_lane = (run.pause, run.agenda_times, run.agenda_ticks, run.holds)
        rows = [array.reshape(run.stride, len(array) // run.stride)[:lanes] for array in by_lane]
        queues = self._solve.queue.reshape(self._lanes, self._solve.queue_room)[:lanes]
        return [self._cells[: self._plan.flow.tables.size + 1, :lanes].T, *rows, queues]

    def _follow_group(self, wanted: Callable[[], bool]) -> None:
        """Raises the fault of the lowest-numbered run that fails, so after a fault the lanes before it go on."""
        run, plan, fault = self._paths, self._plan, None
        run.status, reviewed = Status.GOING, (run.steps, run.start)
        while run.lanes and run.status != Status.FINISHED and wanted():
            run.status, self._solve.status = Status.GOING, OdeStatus.GOING
            self._kernel.advance(plan.flow.tables, self._scheme, run, self._solve)
            run.time = self._clocks.min()
            if run.status == Status.GOING and run.steps - reviewed[0] >= _STEPS_BETWEEN_REVIEWS:
                self._review(*reviewed)
                reviewed = run.steps, run.time
            is_full = self._solve.status == OdeStatus.QUEUE_FULL
            if is_full and 8 * self._solve.queue.nbytes <= psutil.virtual_memory().available:
                raise BufferFullError(Status.QUEUE_FULL)
            if run.status not in (Status.GOING, Status.FINISHED):
                fault, run.lanes = self._fault(), 0 if run.status == Status.STUCK else run.faulty_index
                run.steps += 1
        if fault:
            raise fault

    def enlarge_queues(self) -> None:
        solve = self._solve
        solve.queue, solve.queue_room = np.zeros(4 * len(solve.queue)), 4 * solve.queue_room

    def _review(self, steps: int, time: float) -> None:
        run = self._paths
        if (run.steps - steps) * (run.times[-1] - run.time) > _MOST_STEPS * (run.time - time):
            run.status, run.faulty_index = Status.STUCK, int(self._clocks.argmin())

    def _fault(self) -> RunError:
        run, found = self._paths, self._diagnose()
        where = f"{found.fix}\nthis was run {run.index + run.faulty_index} with seed {self._job.seed}"
        return RunError([Diagnostic(found.code, found.message, found.span, where)])

    def _diagnose(self) -> Diagnostic:
        run, plan = self._paths, self._plan
        if self._solve.status != OdeStatus.GOING:
            return limit_failures.diagnose(plan.flow, self._solve)
        column = self._cells[:, run.faulty_index]
        return failures.crawling(plan, column) if run.status == Status.STUCK else failures.diagnose(plan, column)
