"""Prepares the methods `sde` and `langevin`, and drives their kernel through a group of runs at a time."""

from collections.abc import Callable
from functools import lru_cache
from types import ModuleType

import numpy as np
import psutil

from epidsl.diagnostics.errors import RunError, UsageError
from epidsl.diagnostics.records import Diagnostic
from epidsl.methods.job import Job, Prepared
from epidsl.methods.ode import failures as limit_failures
from epidsl.methods.ode.failures import check_means
from epidsl.methods.ode.kernel.records import OdeStatus
from epidsl.methods.ode.solver import ATOL, RTOL, link, load, new_ode_run
from epidsl.methods.particles import BufferFullError, ParticleJob, Population, Stage
from epidsl.methods.sde import failures
from epidsl.methods.sde.compiled import compile_step
from epidsl.methods.sde.kernel.records import Input, Paths
from epidsl.methods.sde.plan import NoisePlan, StepPlanner
from epidsl.methods.worker import KernelWorker
from epidsl.model.network import Network
from epidsl.results.ensemble import Floats
from epidsl.runtime.batch import Status
from epidsl.runtime.block import LINE, Counts, aligned_zeros
from epidsl.syntax.spelling import number_text

_MOST_LANES, _MOST_CELLS = 256, 1 << 21
_CELLS_PER_CALL = 50_000_000
# A run is given up if, at the pace of its latest steps, it would need more than _MOST_STEPS.
_STEPS_BETWEEN_REVIEWS, _MOST_STEPS = 500_000, 1e9


@lru_cache(maxsize=8)
def _plan(network: Network, demographic: bool, end: float, dt: float | None) -> NoisePlan:
    plan = StepPlanner(network, demographic, end, dt).plan
    check_means(plan.flow)
    return plan


def prepare_paths(job: Job, demographic: bool) -> Prepared:
    plan = _plan(job.network, demographic, float(job.times[-1]), job.dt)
    link(plan.flow.tables, job.watcher)
    kernel = load(LOOP, job.watcher)
    remark = f"step at most {number_text(plan.scheme.longest)}"
    return Prepared(lambda: PathWorker(job, plan, kernel), (remark,), lanes_for(plan))


def prepare(job: Job) -> Prepared:
    return prepare_paths(job, demographic=False)


def particles(request: ParticleJob) -> Population:
    return PathPopulation(request, prepare(request.job))


LOOP = """\
from epidsl.methods.ode.kernel.records import OdeTables, OdeRun
from epidsl.runtime.jit import entry
from epidsl.methods.sde.kernel import loop
from epidsl.methods.sde.kernel.records import Paths, StepScheme


@entry(OdeTables, StepScheme, Paths, OdeRun)
def advance(tables, scheme, run, solve):
    loop.advance(tables, scheme, run, solve)
"""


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
            run.lanes, run.steps = lanes, 0
            while not self._follow_group(wanted):
                # The group starts again, and takes the same paths.
                self.enlarge_queues()
                run.lanes, run.steps = lanes, 0
            run.index += lanes
        return output, run.events

    def carry_on(self, lanes: int, saved: Floats | None, time: float, key: Counts) -> tuple[Floats, Floats]:
        """Takes runs from the `saved` states or the start to that time. Gives their states and what is recorded."""
        run, now = self._paths, self._plan.flow.tables.size
        run.times, run.key = [time], key
        output, parts = self._begin(0, lanes), self._lasting(lanes)
        run.lanes, run.steps = lanes, int(saved is not None)
        if saved is not None:
            for part, columns in zip(
                parts, np.split(saved, np.cumsum([part.shape[1] for part in parts]), 1), strict=False
            ):
                part[:] = columns
            run.origin[:lanes], run.salt[:lanes] = np.random.default_rng(key).integers(1 << 63, size=(2, lanes))
            stop = self._cells[now + Input.STOP, :lanes] = np.minimum(run.pause[:lanes], time)
            self._cells[now + Input.BEFORE_STOP, :lanes] = np.nextafter(stop, -np.inf)
            self._cells[now + Input.NEXT_STEP], run.next_row[:] = self._plan.scheme.longest, 0
        if not self._follow_group(lambda: True):
            raise BufferFullError(Status.QUEUE_FULL)
        return np.hstack(parts), output[:, 0]

    def _lasting(self, lanes: int) -> list[np.ndarray]:
        """Views of all that a run needs to go on, each with a row for each lane."""
        run = self._paths
        by_lane = (run.pause, run.agenda_times, run.agenda_ticks, run.holds)
        rows = [array.reshape(run.stride, len(array) // run.stride)[:lanes] for array in by_lane]
        queues = self._solve.queue.reshape(self._lanes, self._solve.queue_room)[:lanes]
        return [self._cells[: self._plan.flow.tables.size + 1, :lanes].T, *rows, queues]

    def _follow_group(self, wanted: Callable[[], bool]) -> bool:
        """Raises the fault of the lowest-numbered run that fails, so after a fault the lanes before it go on.

        Returns False if the delayed events need more room.
        """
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
                return False
            if run.status not in (Status.GOING, Status.FINISHED):
                fault, run.lanes = self._fault(), 0 if run.status == Status.STUCK else run.faulty_index
                run.steps += 1
        if fault:
            raise fault
        return True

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


class PathPopulation(Population[PathWorker]):
    def __init__(self, request: ParticleJob, prepared: Prepared) -> None:
        super().__init__(request)
        if request.varying:
            raise UsageError("fit cannot give each particle its own params under sde or langevin; use sample")
        self._prepared, self.CHUNK = prepared, prepared.together
        self._parts: dict[int, Floats] = {}

    def _new_engine(self) -> PathWorker:
        worker = self._prepared.make_worker()
        assert isinstance(worker, PathWorker)
        for _ in self.request.shortages:
            worker.enlarge_queues()
        return worker

    def _prepare(self, stage: Stage, random: np.random.Generator) -> None:
        self._saved = None if stage.first else np.vstack([self._parts[first] for first in sorted(self._parts)])

    def _advance(self, engine: PathWorker, stage: Stage, chunk: slice, key: Counts) -> None:
        saved = None if self._saved is None else self._saved[stage.parents[chunk]]
        found = engine.carry_on(chunk.stop - chunk.start, saved, self.job.times[stage.index], key)
        self._parts[chunk.start], stage.recorded[chunk] = found
