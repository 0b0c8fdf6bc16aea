"""Drives the kernels through one solve of y' = f(t, y), and compiles f to machine code where that pays."""

import math
import time
from collections.abc import Callable
from types import ModuleType

import numpy as np
import psutil

from epidsl.diagnostics.errors import RunError
from epidsl.diagnostics.records import Diagnostic
from epidsl.ir.backends import llvm, table
from epidsl.ir.backends.opcodes import WIDTH
from epidsl.methods import faults
from epidsl.methods.job import Job, Watcher
from epidsl.methods.ode import failures
from epidsl.methods.ode.jacobian import stiff_tables
from epidsl.methods.ode.kernel.lags import HEAD
from epidsl.methods.ode.kernel.records import DEEPEST, STAGES, TERMS, Bdf, OdeRun, OdeStatus, OdeTables
from epidsl.methods.ode.plan import OdePlan
from epidsl.results.ensemble import Floats
from epidsl.runtime import cache, queues
from epidsl.runtime.block import Counts
from epidsl.runtime.trees import time_tree_size

# Unless atol is given, it serves only where `kernel.tolerances` cannot ask for a relative error.
RTOL, ATOL = 1e-8, 1e-10
# With timed arrows: the error of the whole solution, as a share of each column's peak.
RENEWAL_RTOL = 1e-4
# Below this a state is no longer followed, as floats soon end.
_RESOLVED = 1e3 * DEEPEST
# Rounding leaves nothing to gain below this.
_FINEST = 1e-14
_WORDS_PER_CALL = 20_000_000
# Code of up to so many instructions is compiled at once, and up to so many after it has been interpreted for as many
# steps as take about as long as compiling. The results are the same either way.
_COMPILED_AT_ONCE, _MOST_COMPILED, _STEPS_OF_COMPILING = 3000, 200_000, 1500
# The explicit steps that cost as much as the stiff solver's start, and as the making of a large model's Jacobian.
_STEPS_OF_STARTING, _STEPS_OF_DIFFERENTIATING, _LARGE = 200, 5000, 20_000
_MOST_COPIED = 10_000
_FIRST_ROOM = 256
_KERNELS: dict[str, ModuleType] = {}

_HEAD = """\
from epidsl.methods.ode.kernel import loop
from epidsl.methods.ode.kernel.records import Bdf, OdeRun, OdeTables
from epidsl.runtime.jit import entry
"""
LOOP = f"""{_HEAD}

@entry(OdeTables, OdeRun)
def advance(tables, run):
    loop.advance(tables, run)
"""
_STIFF_LOOP = f"""{_HEAD}

@entry(OdeTables, OdeRun, Bdf)
def advance(tables, run, bdf):
    loop.advance_stiff(tables, run, bdf)
"""


def load(source: str, watcher: Watcher) -> ModuleType:
    """Spares a repeated solve the hashing of the source."""
    if source not in _KERNELS:
        _KERNELS[source] = cache.load(source, watcher.compiling)
    return _KERNELS[source]


def link(tables: OdeTables, watcher: Watcher) -> None:
    if not tables.partial_function:
        tables.value_function = load(table.values_source(), watcher).value.address
        others = load(table.bounds_and_partials_source(), watcher)
        tables.bound_function, tables.partial_function = others.bound.address, others.partial.address


def _blank_run(tables: OdeTables) -> OdeRun:
    size, instructions = tables.size, len(tables.rate_code) // WIDTH
    lengths = {
        **dict.fromkeys(("values", "spare", "low", "high", "least", "most", "errors", "traced"), len(tables.initial)),
        **dict.fromkeys(("state", "trial", "scratch", "scale", "peak", "is_filling", "is_ordinary", "is_gone"), size),
        **dict.fromkeys(("supply", "demand", "served"), size * bool(len(tables.scarce))),
        **dict.fromkeys(("trough_at", "regrows"), 2 * size),
        **dict.fromkeys(("wave", "wave_from", "wave_at"), 2),
        **dict.fromkeys(("holds", "pending", "is_prompt"), len(tables.condition)),
        **dict.fromkeys(("agenda_times", "agenda_ticks"), time_tree_size(len(tables.agenda_event))),
        "partials": 3 * instructions,
        "cursors": len(tables.lag_lengths),
        "stages": STAGES * size,
        "dense": TERMS * size,
        **dict.fromkeys(("deficit", "suspects"), len(tables.firing)),
    }
    return OdeRun(
        budget=1 + _WORDS_PER_CALL // (len(tables.full_code) + len(tables.weights) // 4 + 20 * size + 200),
        trough=np.full(2 * size, np.inf),
        quiet_until=-math.inf,
        patience=12,
        worth_switching=_STEPS_OF_STARTING if instructions < _LARGE else _STEPS_OF_DIFFERENTIATING,
        **{name: np.zeros(length) for name, length in lengths.items()},
    ).packed()


def new_ode_run(job: Job, plan: OdePlan, rtol: float, atol: float) -> OdeRun:
    """A small solve takes less time than setting it up, so one that is asked for again is copied whole."""
    request = rtol, atol, job.atol, job.dt, job.recorded, plan.cache.get("room")
    tables, times, last_request, ready = plan.cache.get("last", (None,) * 4)
    is_repeated = tables is plan.tables and times is job.times and last_request == request
    if not is_repeated or len(job.times) * len(job.recorded) > _MOST_COPIED:
        plan.cache["last"] = plan.tables, job.times, request, None
        return _set_up(job, plan, rtol, atol)
    if ready is None:
        ready = _set_up(job, plan, rtol, atol).packed()
        plan.cache["last"] = tables, times, request, ready
    run: OdeRun = ready.clone()
    return run


def _set_up(job: Job, plan: OdePlan, rtol: float, atol: float) -> OdeRun:
    tables, start, end = plan.tables, job.network.start, job.times[-1]
    if "run" not in plan.cache:
        plan.cache["room"] = _FIRST_ROOM if len(tables.lagged) or (tables.delay >= 0).any() else 0
        plan.cache["run"] = _blank_run(tables)
    run: OdeRun = plan.cache["run"].clone(
        start=start,
        end=end,
        time=start,
        rtol=max(rtol, _FINEST),
        atol=atol * tables.unit,
        is_relative=job.atol is None,
        resolution=_RESOLVED if job.atol is None else atol * tables.unit,
        longest=job.dt or math.inf,
        step=1e-4 * (end - start),
        counted_since=start,
    )
    run.times, run.recorded = job.times, [plan.unknowns[node] for node in job.recorded]
    run.output = np.zeros(len(job.times) * len(job.recorded))
    run.values[:], run.state[:] = tables.initial, tables.initial[: tables.size]
    if room := plan.cache.get("room"):
        run.queue, run.queue_room, run.discontinuities = np.zeros(room), room, np.zeros(room)
        run.past = np.zeros(room // queues.WIDTH * (HEAD + TERMS * len(tables.lagged)))
    return run


def grow_queues(plan: OdePlan) -> bool:
    """Gives the runs to come more room for their past and their delayed events, if there is memory for it."""
    room = 4 * plan.cache["room"]
    if 16 * room * (2 + TERMS * len(plan.tables.lagged)) > psutil.virtual_memory().available:
        return False
    plan.cache["room"] = room
    return True


class Solver:
    """A subclass takes `run` further in `_advance`. There is one run, whatever its number."""

    def __init__(self, job: Job, plan: OdePlan, run: OdeRun) -> None:
        self.run = run
        self.warnings: list[Diagnostic] = []
        # The error that the warnings tell of.
        self.admitted = 0.0
        self._job, self._plan = job, plan
        self._bdf: Bdf | None = None

    @property
    def progress(self) -> float:
        run = self.run
        return (run.time - run.start) / (run.end - run.start) if run.time < run.end else 0.0

    @property
    def rows(self) -> Floats:
        return self.run.output.reshape(len(self._job.times), len(self._job.recorded))

    def finish(self, wanted: Callable[[], bool]) -> None:
        run, shared, stall_watch = self.run, self._plan.cache, StallWatch(self._plan, self.run)

        def goes_on() -> bool:
            stall_watch.check()
            return wanted()

        while run.status == OdeStatus.GOING and goes_on():
            if "native" in shared or self._compile_rates():
                run.native_function = shared["native"].address
                self._advance(goes_on)
            else:
                shared["interpreted"] = shared.get("interpreted", 0) - run.steps
                self._advance(goes_on)
                shared["interpreted"] += run.steps

    def _compile_rates(self) -> bool:
        tables, shared = self._plan.tables, self._plan.cache
        most = _MOST_COMPILED if shared.get("interpreted", 0) > _STEPS_OF_COMPILING else _COMPILED_AT_ONCE
        if len(tables.weights) or len(tables.rate_code) // WIDTH + len(tables.fluxes) // 2 > most:
            return False
        shared["native"] = llvm.compile_code(tables.rate_code, tables.flux_start, tables.fluxes, tables.deltas)
        return True

    def _stiff_solver(self) -> Bdf | None:
        """None if its steps would cost more than the explicit ones that lie ahead."""
        run, tables, shared = self.run, self._plan.tables, self._plan.cache
        if self._bdf is None:
            if "stiff" not in shared:
                blank, cost = stiff_tables(self._plan)
                is_small = len(blank.code) // WIDTH + len(blank.terms) <= 2 * _COMPILED_AT_ONCE
                code = llvm.compile_code(blank.code, blank.term_start, blank.terms, blank.weights) if is_small else None
                blank.native_function = code.address if code else 0
                shared["stiff"] = blank.packed(), cost, code
            blank, cost, _ = shared["stiff"]
            self._bdf = blank.clone()
            explicit = STAGES * (len(tables.rate_code) // WIDTH + len(tables.fluxes) + 10 * tables.size)
            explicit += STAGES * len(tables.weights) // 8
            run.worth_switching = max(run.worth_switching, _STEPS_OF_STARTING * cost / explicit)
            run.is_stiff = run.end - run.time >= run.worth_switching * run.step
        return self._bdf if run.is_stiff else None

    def result(self) -> tuple[Floats, Counts]:
        """Gives the warnings too, and raises the fault if there was one."""
        run, arrows = self.run, self._job.network.spec.arrows
        # Without such an arrow it is the solver's error, which beside a large population can be well above atol.
        fell = run.negative and any(arrow.kind == "as written" or arrow.is_equation for arrow in arrows)
        doubts = [failures.below_zero(self._plan, run)] if fell else []
        for warning in (*self.warnings, *doubts, *failures.trough_warnings(self._plan, run)):
            self._job.watcher.warn(warning)
        if run.status > OdeStatus.FINISHED:
            raise RunError([failures.diagnose(self._plan, run)])
        return self.rows[None], np.zeros(1, np.int64)

    def _advance(self, wanted: Callable[[], bool]) -> None:
        raise NotImplementedError


class OdeSolver(Solver):
    def __init__(self, job: Job, plan: OdePlan) -> None:
        super().__init__(job, plan, new_ode_run(job, plan, job.rtol or RTOL, job.atol or ATOL))

    def _advance(self, _wanted: Callable[[], bool]) -> None:
        run, tables, watcher = self.run, self._plan.tables, self._job.watcher
        last = run.steps + run.budget
        while run.status == OdeStatus.GOING and run.steps < last:
            if run.is_stiff and not run.at_stop and (bdf := self._stiff_solver()):
                load(_STIFF_LOOP, watcher).advance(tables, run, bdf)
            else:
                load(LOOP, watcher).advance(tables, run)


# Steps differ in cost ten-thousandfold, so work is counted in seconds of the processor. This is about four months.
_HOPELESS = 1e7
# The first look comes after both of these, and each later one after twice as many.
_FIRST_SECONDS, _FIRST_CALLS = 0.75, 16
# Steps that come out of a transient grow by far more than this from one look to the next.
_RECOVERY = 8


class StallWatch:
    """Gives up a solve whose steps stay so short that it could never end."""

    def __init__(self, plan: OdePlan, run: OdeRun) -> None:
        self._plan, self._run, self._began, self._calls = plan, run, 0.0, 0
        self._due = _FIRST_SECONDS, _FIRST_CALLS
        self._looks: list[tuple[float, float]] = []

    def check(self) -> None:
        """Between steps, or calls of the kernel."""
        self._calls += 1
        # Most solves end in one call, and are spared the cost of reading the clock.
        if self._calls == 2:
            self._began = time.thread_time()
        if self._calls < self._due[1] or (spent := time.thread_time() - self._began) < self._due[0]:
            return
        run, self._due = self._run, (2 * spent, 2 * self._calls)
        self._looks.append((spent, run.time))
        if len(self._looks) < 3:
            return
        (_, first), (spent_before, second), _ = self._looks[-3:]
        stride, left = run.time - second, run.end - run.time
        if stride <= _RECOVERY * (second - first) and (spent - spent_before) * left > _HOPELESS * stride:
            raise RunError(
                [faults.crawling(failures.moment_of(self._plan, run), self._due_event(stride), "months or more")]
            )

    def _due_event(self, stride: float) -> int:
        """The event that is keeping the steps short, or -1."""
        run = self._run
        if not len(self._plan.tables.agenda_event) or run.agenda_times.min() > run.time + stride:
            return -1
        return int(self._plan.tables.agenda_event[np.argmin(run.agenda_times[len(run.agenda_times) // 2 :])])
