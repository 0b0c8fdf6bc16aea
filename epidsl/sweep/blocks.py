"""Cuts a sweep into blocks of points and runs, and evaluates those on threads or on a cluster."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

import numpy as np

from epidsl._version import __version__
from epidsl.diagnostics.errors import DiagnosedError, Error, RunError, UsageError
from epidsl.diagnostics.records import Diagnostic
from epidsl.methods.exact.many_points import PointsWorker, points_worker, with_starts
from epidsl.methods.job import Watcher
from epidsl.model.template import Binder, Template, origin_of
from epidsl.results.columns import UnknownColumnError, column_names
from epidsl.results.ensemble import Floats
from epidsl.runtime.background import on_threads
from epidsl.runtime.block import Flags
from epidsl.simulate.driver import Request, study_of
from epidsl.simulate.ensemble import run_ensemble
from epidsl.simulate.study import Study
from epidsl.sweep.design import Subject
from epidsl.sweep.metrics import Metric

_CELLS_PER_BLOCK = 1 << 19
_TASKS_PER_THREAD = 2
_SECONDS_FOR_NEW_WORKER = 30


@dataclass(frozen=True)
class SweepPlan:
    """All that is the same for every block. `rows` is the number of runs in the whole sweep."""

    subject: Subject
    names: tuple[str, ...]
    request: Request
    metrics: tuple[Metric, ...]
    rows: int


@dataclass(frozen=True, eq=False)
class SweepBlock:
    """These runs at each of some points: `numbers` are their indices in the sweep, `points` the values of the names."""

    scenario: str | None
    numbers: Sequence[int]
    points: Floats
    runs: range


@dataclass(eq=False)
class BlockResult:
    """`values` is (points, runs, metrics). Faults and warnings are by the point's index in the sweep."""

    values: Floats
    events: int = 0
    faults: dict[int, tuple[Diagnostic, ...]] = field(default_factory=dict)
    warnings: list[tuple[int, Diagnostic]] = field(default_factory=list)


class AbandonedError(Exception):
    """Nobody waits for the block any more."""


def binder_of(subject: Subject, scenario: str | None, names: Sequence[str]) -> Binder:
    return Binder(subject.spec, scenario, subject.settings, names, "--vary", subject.earlier)


def faults_of(error: Exception) -> tuple[Diagnostic, ...]:
    """A point may also make nonsense of a flag, as by ending before `--times` or having no such member."""
    if isinstance(error, DiagnosedError):
        return tuple(diagnostic for diagnostic in error.diagnostics if diagnostic.severity == "error")
    return (Diagnostic("E1203", str(error), None, "leave this point out, or ask for what the model has there"),)


@dataclass(frozen=True)
class _Shortcut:
    template: Template
    study: Study
    worker: PointsWorker


class Evaluator(Watcher):
    """Takes many points at once where the method allows, and else one by one, as `run` would.

    A point at which something goes wrong is always run on its own, which gives it the messages of `run`.
    """

    def __init__(self, plan: SweepPlan, networks: dict[str | None, Binder], compiling: Callable[[], None]) -> None:
        self._plan, self._announce = plan, compiling
        self._networks = networks
        self._shortcuts: dict[str | None, _Shortcut | None] = {}
        self._warnings: list[Diagnostic] = []
        self._wanted: Callable[[], bool] = lambda: True
        self._done, self._first_run, self._busy = 0, 0, lambda: 0.0

    @property
    def progress(self) -> float:
        """The runs done of the block under way."""
        return self._done + self._busy()

    def compiling(self) -> None:
        self._announce()

    def warn(self, warning: Diagnostic) -> None:
        self._warnings.append(warning)

    def running(self, done: float, runs: int) -> None:
        self._busy = lambda: max(0.0, done - self._first_run)
        if not self._wanted():
            raise AbandonedError

    def evaluate(self, block: SweepBlock, wanted: Callable[[], bool]) -> BlockResult:
        self._wanted, self._first_run = wanted, block.runs.start
        tally = BlockResult(np.full((len(block.points), len(block.runs), len(self._plan.metrics)), np.nan))
        left = np.ones(len(block.points), bool)
        for index in range(len(left)):
            if block.scenario in self._shortcuts:
                break
            left[index] = self._prepare(block, index, tally)
        if shortcut := self._shortcuts.get(block.scenario):
            left &= ~self._at_once(shortcut, block, tally)
        for index in np.flatnonzero(left).tolist():
            self._done = (len(left) - int(left[index:].sum())) * len(block.runs)
            self._alone(block, index, tally)
        self._done, self._busy = 0, lambda: 0.0
        return tally

    def _study(self, block: SweepBlock, index: int) -> Study:
        plan = self._plan
        if block.scenario not in self._networks:
            self._networks[block.scenario] = binder_of(plan.subject, block.scenario, plan.names)
        return study_of(self._networks[block.scenario].at(block.points[index].tolist()), plan.request)

    def _prepare(self, block: SweepBlock, index: int, tally: BlockResult) -> bool:
        """Looks for a shortcut from this point, and tells whether the point is sound so far."""
        self.running(0, 0)
        try:
            study = self._study(block, index)
            # A point that the template does not cover has nodes of its own, as where an `if` rules out a faulty law.
            template, worker = origin_of(study.network)[0], None
            template = None if study.fitted or study.outputs.has_reproduction else template
            if template and template.curves.keys().isdisjoint(study.network.needs(study.outputs.columns)):
                worker = points_worker(replace(study.job(self), runs=self._plan.rows), study.method, template)
        except (DiagnosedError, UsageError, UnknownColumnError) as error:
            tally.faults[block.numbers[index]] = faults_of(error)
            return False
        self._shortcuts[block.scenario] = _Shortcut(template, study, worker) if template and worker else None
        return True

    def _at_once(self, shortcut: _Shortcut, block: SweepBlock, tally: BlockResult) -> Flags:
        """Tells which points it has done."""
        study, nodes, runs = shortcut.study, shortcut.template.nodes, block.runs
        values, done = shortcut.template.values(block.points)
        values, whole = with_starts(shortcut.template, values)
        done &= whole
        self._busy = lambda: shortcut.worker.progress
        recorded, events, sound = shortcut.worker.simulate_points(values[done], runs, self._wanted)
        self.running(0, 0)
        done[done] = sound
        if not sound.all():
            recorded, events = recorded[sound.repeat(len(runs))], events[sound.repeat(len(runs))]
        read = set(study.network.needs(study.outputs.columns))
        constants = {
            node: values[done, k : k + 1].repeat(len(runs), axis=0) for node, k in nodes.items() if node in read
        }
        if study.outputs.drawn:
            from epidsl.simulate.observation_noise import ObservationNoise

            scatter = ObservationNoise(study.network, study.outputs, study.method, study.seed, self)
            try:
                recorded = scatter.appended(recorded, np.tile(runs, done.sum()), constants)
            except RunError:
                return np.zeros_like(done)
        columns = np.empty((len(recorded), len(study.outputs.times), len(study.outputs.columns)))
        study.outputs.fill(recorded, columns, constants)
        tally.values[done] = self._reduced(study, columns).reshape(-1, *tally.values.shape[1:])
        tally.events += int(events.sum())
        return done

    def _alone(self, block: SweepBlock, index: int, tally: BlockResult) -> None:
        self.running(0, 0)
        self._warnings = []
        try:
            study = self._study(block, index)
            prepared = study.prepare(self)
            columns, events = run_ensemble(prepared, study.outputs, block.runs, 1, self)
        except (DiagnosedError, UsageError, UnknownColumnError) as error:
            tally.faults[block.numbers[index]] = faults_of(error)
            return
        tally.values[index] = self._reduced(study, columns)
        tally.events += int(events.sum())
        tally.warnings += [(block.numbers[index], warning) for warning in self._warnings]

    def _reduced(self, study: Study, columns: Floats) -> Floats:
        names, times = column_names(study.outputs.variables), study.outputs.times
        return np.column_stack(
            [metric.of(times, columns[:, :, names.index(metric.column)]) for metric in self._plan.metrics]
        )


Take = Callable[[SweepBlock, BlockResult], None]


@dataclass(frozen=True, eq=False)
class Work:
    """`groups` has the indices of each scenario's points. A run needs `cells` numbers; `together` is the lane count."""

    plan: SweepPlan
    points: Floats
    groups: Sequence[tuple[str | None, Sequence[int]]]
    runs: int
    cells: int
    together: int

    def blocks(self, threads: int) -> Iterator[SweepBlock]:
        """The blocks shrink towards the end, so that all threads finish at about the same time."""
        left, most = self.plan.rows, max(1, _CELLS_PER_BLOCK // self.cells)
        fewest = min(self.together, -(-left // threads))
        for scenario, numbers in self.groups:
            done = 0
            while done < len(numbers) * self.runs:
                point, run = divmod(done, self.runs)
                size = min(max(fewest, left // (2 * threads - 1)), most)
                chosen = numbers[point : point + (1 if run else max(1, size // self.runs))]
                runs = range(run, min(run + size, self.runs))
                yield SweepBlock(scenario, chosen, self.points[chosen], runs)
                done, left = done + len(chosen) * len(runs), left - len(chosen) * len(runs)


def work_here(work: Work, networks: dict[str | None, Binder], threads: int, watcher: Watcher, take: Take) -> None:
    evaluators = [Evaluator(work.plan, networks, watcher.compiling) for _ in range(min(threads, work.plan.rows))]
    blocks, lock = work.blocks(len(evaluators)), threading.Lock()
    faults: list[BaseException] = []
    done, going = 0, True

    def serve(evaluator: Evaluator) -> None:
        nonlocal done, going
        try:
            while True:
                with lock:
                    block = next(blocks, None)
                if block is None:
                    return
                tally = evaluator.evaluate(block, lambda: going)
                with lock:
                    take(block, tally)
                    done += len(block.numbers) * len(block.runs)
        except BaseException as fault:
            faults.append(fault)
            going = False

    def report() -> None:
        watcher.running(min(done + sum(evaluator.progress for evaluator in evaluators), work.plan.rows), work.plan.rows)

    try:
        on_threads([partial(serve, evaluator) for evaluator in evaluators], report)
    finally:
        going = False
    if faults:
        raise faults[0]


def work_there(work: Work, cluster: object, threads: int, watcher: Watcher, take: Take) -> None:
    from epidsl.simulate.cluster.connection import connected, count_threads
    from epidsl.simulate.cluster.spread import collect, ship

    with connected(cluster, min(threads, work.plan.rows)) as client:
        most = _TASKS_PER_THREAD * count_threads(client, _SECONDS_FOR_NEW_WORKER)
        shipped, blocks, done = ship(client, work.plan), work.blocks(most), 0
        pending: deque = deque()
        try:
            while done < work.plan.rows:
                while len(pending) < 2 * most and (block := next(blocks, None)):
                    # Wrapped, so that Dask does not take the record apart.
                    task = partial(_evaluate, __version__, block)
                    pending.append((block, client.submit(task, shipped, pure=False)))
                tally = collect(client, pending[0][1], lambda: None)
                if isinstance(tally, Error):
                    raise tally
                block = pending.popleft()[0]
                take(block, tally)
                done += len(block.numbers) * len(block.runs)
                watcher.running(done, work.plan.rows)
        finally:
            for future in (shipped, *(future for _, future in pending)):
                future.release()


def _evaluate(version: str, block: SweepBlock, parcel: bytes) -> BlockResult | Error:
    """What a cluster's worker does. A fault travels as a value, since Dask would log it with a traceback."""
    from distributed import Reschedule

    from epidsl.simulate.cluster.task import cancellation, check_version

    is_cancelled = cancellation()
    try:
        check_version(version)
        return _evaluator(parcel, threading.get_ident()).evaluate(block, lambda: not is_cancelled())
    except Error as fault:
        return fault
    except AbandonedError:
        raise Reschedule from None


@lru_cache(maxsize=16)
def _evaluator(parcel: bytes, _thread: int) -> Evaluator:
    from epidsl.simulate.cluster.task import unpack

    return Evaluator(unpack(parcel), {}, lambda: None)
