"""Drives the kernel for ordinary differential equations."""

import math
import time
from collections.abc import Callable
from types import ModuleType

import numpy as np

from epidsl.diagnostics.errors import RunError
from epidsl.diagnostics.records import Diagnostic
from epidsl.methods import faults
from epidsl.methods.job import Job, Watcher
from epidsl.methods.ode import failures, table
from epidsl.methods.ode.failures import moment_of
from epidsl.methods.ode.kernel.dormand_prince import STAGES
from epidsl.methods.ode.kernel.records import DEEPEST, TERMS, WIDTH, OdeRun, OdeStatus, OdeTables
from epidsl.methods.ode.plan import OdePlan
from epidsl.results.ensemble import Floats
from epidsl.runtime import cache
from epidsl.runtime.block import Counts

# Unless atol is given, it serves only where `methods.ode.kernel.tolerances` cannot ask for a relative error.
RTOL, ATOL = 1e-8, 1e-10
# With timed arrows: the error of the whole solution, as a share of each column's peak.
RENEWAL_RTOL = 1e-4
# Below this a state is no longer followed, as floats soon end.
_RESOLVED = 1e3 * DEEPEST
# Rounding leaves nothing to gain below this.
_FINEST = 1e-14
_INSTRUCTIONS_PER_CALL = 20_000_000
_KERNELS: dict[str, ModuleType] = {}


def load(source: str, watcher: Watcher) -> ModuleType:
    """Spares a repeated solve the hashing of the source."""
    if source not in _KERNELS:
        _KERNELS[source] = cache.load(source, watcher.compiling)
    return _KERNELS[source]


def link(tables: OdeTables, watcher: Watcher) -> None:
    operations = load(table.operations_source(), watcher)
    tables.value_function, tables.bound_function = operations.value.address, operations.bound.address
    tables.slope_function = operations.slope.address


def new_ode_run(job: Job, plan: OdePlan, rtol: float, atol: float) -> OdeRun:
    tables, start, end = plan.tables, job.network.start, job.times[-1]
    size, places, conditions, entries = (
        tables.size,
        len(tables.initial),
        len(tables.condition),
        len(tables.agenda_event),
    )
    lengths = {
        **dict.fromkeys(("spare", "low", "high", "least", "most", "errors", "traced"), places),
        **dict.fromkeys(("trial", "sixth", "scale", "peak", "is_filling", "rounding", "is_gone"), size),
        **dict.fromkeys(("supply", "demand", "served"), size * bool(len(tables.scarce))),
        **dict.fromkeys(("trough_at", "regrows"), 2 * size),
        **dict.fromkeys(("wave", "wave_from", "wave_at"), 2),
        "partials": 3 * len(tables.rate_code) // WIDTH,
        **dict.fromkeys(("holds", "pending", "is_prompt"), conditions),
        **dict.fromkeys(("agenda_times", "agenda_ticks"), entries),
        "stages": STAGES * size,
        "dense": TERMS * size,
        "deficit": len(tables.firing),
    }
    run = OdeRun(
        budget=1 + _INSTRUCTIONS_PER_CALL // (len(tables.full_code) + 20 * size + 200),
        start=start,
        end=end,
        time=start,
        times=job.times,
        recorded=[plan.unknowns[node] for node in job.recorded],
        rtol=max(rtol, _FINEST),
        atol=atol,
        is_relative=job.atol is None,
        resolution=_RESOLVED if job.atol is None else atol,
        trough=np.full(2 * size, np.inf),
        longest=job.dt or math.inf,
        step=1e-4 * (end - start),
        quiet_until=-math.inf,
        counted_since=start,
        output=np.zeros(len(job.times) * len(job.recorded)),
        state=tables.initial[:size].copy(),
        values=tables.initial.copy(),
    )
    run.allot({field: length for field, length in lengths.items() if length})
    return run


class Solver:
    """A subclass takes `run` further in `_advance`. There is one run, whatever its number."""

    def __init__(self, job: Job, plan: OdePlan, run: OdeRun, kernel: ModuleType) -> None:
        self.run = run
        self.warnings: list[Diagnostic] = []
        # The error that the warnings tell of.
        self.admitted = 0.0
        self._job, self._plan, self._kernel = job, plan, kernel
        kernel.open_agenda(plan.tables, run)

    @property
    def progress(self) -> float:
        run = self.run
        return (run.time - run.start) / (run.end - run.start) if run.time < run.end else 0.0

    @property
    def rows(self) -> Floats:
        return self.run.output.reshape(len(self._job.times), len(self._job.recorded))

    def finish(self, wanted: Callable[[], bool]) -> None:
        crawl = Crawl(self._plan, self.run)

        def goes_on() -> bool:
            crawl.check()
            return wanted()

        while self.run.status == OdeStatus.GOING and goes_on():
            self._advance(goes_on)

    def result(self) -> tuple[Floats, Counts]:
        """Gives the warnings too, and raises the fault if there was one."""
        run = self.run
        # Without such an arrow it is the solver's error, which beside a large population can be well above atol.
        fell = run.negative and any(it.kind == "as written" or it.is_equation for it in self._job.network.spec.arrows)
        doubts = [failures.below_zero(self._plan, run)] if fell else []
        for warning in (*self.warnings, *doubts, *failures.trough_warnings(self._plan, run)):
            self._job.watcher.warn(warning)
        if run.status not in (OdeStatus.GOING, OdeStatus.FINISHED):
            raise RunError([failures.diagnose(self._plan, run)])
        return self.rows[None], np.zeros(1, np.int64)

    def _advance(self, wanted: Callable[[], bool]) -> None:
        raise NotImplementedError


class OdeSolver(Solver):
    def __init__(self, job: Job, plan: OdePlan) -> None:
        run = new_ode_run(job, plan, job.rtol or RTOL, job.atol or ATOL)
        super().__init__(job, plan, run, load(table.LOOP, job.watcher))

    def _advance(self, wanted: Callable[[], bool]) -> None:
        self._kernel.advance(self._plan.tables, self.run)
        if self.run.status == OdeStatus.STIFF:
            # Imported only now, as SciPy's solvers take longer to import than most models to solve.
            from epidsl.methods.ode.stiff import StiffSystem, solve_to_stop

            explicit_step = self.run.step
            solve_to_stop(StiffSystem(self._plan.tables, self.run, self._kernel), wanted)
            self.run.step = explicit_step


# Steps differ in cost ten-thousandfold, so work is counted in seconds of the processor. This is about four months.
_HOPELESS = 1e7
# The first look comes after both of these, and each later one after twice as many.
_FIRST_SECONDS, _FIRST_CALLS = 0.75, 16
# Steps that come out of a transient grow by far more than this from one look to the next.
_RECOVERY = 8


class Crawl:
    def __init__(self, plan: OdePlan, run: OdeRun) -> None:
        self._plan, self._run, self._began, self._calls = plan, run, time.thread_time(), 0
        self._due = _FIRST_SECONDS, _FIRST_CALLS
        self._looks: list[tuple[float, float]] = []

    def check(self) -> None:
        """Between steps, or calls of the kernel."""
        self._calls += 1
        if self._calls < self._due[1] or (spent := time.thread_time() - self._began) < self._due[0]:
            return
        run, self._due = self._run, (2 * spent, 2 * self._calls)
        self._looks.append((spent, run.time))
        if len(self._looks) < 3:
            return
        (_, first), (spent_before, second), _ = self._looks[-3:]
        stride, left = run.time - second, run.end - run.time
        if stride <= _RECOVERY * (second - first) and (spent - spent_before) * left > _HOPELESS * stride:
            raise RunError([faults.crawling(moment_of(self._plan, run), self._due_event(stride), "months or more")])

    def _due_event(self, stride: float) -> int:
        """The event that is keeping the steps short, or -1."""
        run = self._run
        if not len(self._plan.tables.agenda_event) or run.agenda_times.min() > run.time + stride:
            return -1
        return int(self._plan.tables.agenda_event[np.argmin(run.agenda_times)])
