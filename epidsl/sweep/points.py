"""The metrics of a block of points and runs, on one thread."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from epidsl.diagnostics.errors import DiagnosedError, RunError, UsageError
from epidsl.diagnostics.records import Diagnostic
from epidsl.methods.exact.many_points import PointsWorker, points_worker, with_starts
from epidsl.methods.job import Watcher
from epidsl.model.template import Binder, Template, origin_of
from epidsl.results.columns import UnknownColumnError, column_names
from epidsl.results.ensemble import Floats
from epidsl.runtime.block import Flags
from epidsl.simulate.driver import Request, study_of
from epidsl.simulate.ensemble import run_ensemble
from epidsl.simulate.study import Study
from epidsl.sweep.design import Subject
from epidsl.sweep.metrics import Metric


@dataclass(frozen=True)
class Plan:
    """All that is the same for every block. `rows` is the number of runs in the whole sweep."""

    subject: Subject
    names: tuple[str, ...]
    request: Request
    metrics: tuple[Metric, ...]
    rows: int


@dataclass(frozen=True, eq=False)
class Block:
    """These runs at each of some points: `numbers` are their places in the sweep, `points` the values of the names."""

    scenario: str | None
    numbers: Sequence[int]
    points: Floats
    runs: range


@dataclass(eq=False)
class Tally:
    """`values` is (points, runs, metrics). Faults and warnings are by the point's place in the sweep."""

    values: Floats
    events: int = 0
    faults: dict[int, tuple[Diagnostic, ...]] = field(default_factory=dict)
    warnings: list[tuple[int, Diagnostic]] = field(default_factory=list)


class AbandonedError(Exception):
    """Nobody waits for the block any more."""


def binder_of(subject: Subject, scenario: str | None, names: Sequence[str]) -> Binder:
    return Binder(subject.spec, scenario, subject.settings, names, "--vary")


def faults_of(error: Exception) -> tuple[Diagnostic, ...]:
    """A point may also make nonsense of a flag, as by ending before `--times` or having no such member."""
    if isinstance(error, DiagnosedError):
        return tuple(it for it in error.diagnostics if it.severity == "error")
    return (Diagnostic("E1203", str(error), None, "leave this point out, or ask for what the model has there"),)


@dataclass(frozen=True)
class _Shortcut:
    template: Template
    study: Study
    worker: PointsWorker


class Evaluator(Watcher):
    """Takes many points at once where the method allows, and else one by one, as `run` would.

    So does it with any point at which something goes wrong, which gives that point the messages of `run`.
    """

    def __init__(self, plan: Plan, networks: dict[str | None, Binder], compiling: Callable[[], None]) -> None:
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

    def evaluate(self, block: Block, wanted: Callable[[], bool]) -> Tally:
        self._wanted, self._first_run = wanted, block.runs.start
        tally = Tally(np.full((len(block.points), len(block.runs), len(self._plan.metrics)), np.nan))
        left = np.ones(len(block.points), bool)
        for place in range(len(left)):
            if block.scenario in self._shortcuts:
                break
            left[place] = self._prepare(block, place, tally)
        if shortcut := self._shortcuts.get(block.scenario):
            left &= ~self._at_once(shortcut, block, tally)
        for place in np.flatnonzero(left).tolist():
            self._done = (len(left) - int(left[place:].sum())) * len(block.runs)
            self._alone(block, place, tally)
        self._done, self._busy = 0, lambda: 0.0
        return tally

    def _study(self, block: Block, place: int) -> Study:
        plan = self._plan
        if block.scenario not in self._networks:
            self._networks[block.scenario] = binder_of(plan.subject, block.scenario, plan.names)
        return study_of(self._networks[block.scenario].at(block.points[place].tolist()), plan.request)

    def _prepare(self, block: Block, place: int, tally: Tally) -> bool:
        """Looks for a shortcut from this point, and tells whether the point is sound so far."""
        self.running(0, 0)
        try:
            study = self._study(block, place)
            # A point that the template does not cover has nodes of its own, as where an `if` rules out a faulty law.
            template, worker = origin_of(study.network)[0], None
            if template and template.curves.keys().isdisjoint(study.network.needs(study.outputs.columns)):
                worker = points_worker(replace(study.job(self), runs=self._plan.rows), study.method, template)
        except (DiagnosedError, UsageError, UnknownColumnError) as error:
            tally.faults[block.numbers[place]] = faults_of(error)
            return False
        self._shortcuts[block.scenario] = _Shortcut(template, study, worker) if template and worker else None
        return True

    def _at_once(self, shortcut: _Shortcut, block: Block, tally: Tally) -> Flags:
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
        constants = {it: values[done, k : k + 1].repeat(len(runs), axis=0) for it, k in nodes.items() if it in read}
        if study.outputs.drawn:
            from epidsl.simulate.observation_noise import Scatter

            scatter = Scatter(study.network, study.outputs, study.method, study.seed, self)
            try:
                recorded = scatter.appended(recorded, np.tile(runs, done.sum()), constants)
            except RunError:
                return np.zeros_like(done)
        columns = np.empty((len(recorded), len(study.outputs.times), len(study.outputs.columns)))
        study.outputs.fill(recorded, columns, constants)
        tally.values[done] = self._reduced(study, columns).reshape(-1, *tally.values.shape[1:])
        tally.events += int(events.sum())
        return done

    def _alone(self, block: Block, place: int, tally: Tally) -> None:
        self.running(0, 0)
        self._warnings = []
        try:
            study = self._study(block, place)
            prepared = study.prepare(self)
            columns, events = run_ensemble(prepared.make_worker, prepared.together, study.outputs, block.runs, 1, self)
        except (DiagnosedError, UsageError, UnknownColumnError) as error:
            tally.faults[block.numbers[place]] = faults_of(error)
            return
        tally.values[place] = self._reduced(study, columns)
        tally.events += int(events.sum())
        tally.warnings += [(block.numbers[place], it) for it in self._warnings]

    def _reduced(self, study: Study, columns: Floats) -> Floats:
        names, times = column_names(study.outputs.variables), study.outputs.times
        return np.column_stack([it.of(times, columns[:, :, names.index(it.column)]) for it in self._plan.metrics])
