"""Runs a model at the points of a design, and gives a table of metrics with one row for each run."""

import secrets
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from epidsl.diagnostics.errors import ModelError, RunError, UsageError
from epidsl.diagnostics.records import Diagnostic
from epidsl.io.extras import require
from epidsl.methods.exact.direct import plan as direct
from epidsl.methods.exact.direct.kernel.lanes import LANES
from epidsl.methods.job import Watcher
from epidsl.model.network import Network
from epidsl.model.resolve import with_observable
from epidsl.model.scenarios import overridden
from epidsl.results.ensemble import Floats, Provenance
from epidsl.results.wording import counted
from epidsl.simulate.driver import Request, study_of, thread_count, whole_number
from epidsl.simulate.fitted import Fitted
from epidsl.simulate.memory import check_room
from epidsl.simulate.outputs import Outputs
from epidsl.sweep.blocks import BlockResult, SweepBlock, SweepPlan, Work, binder_of, faults_of, work_here, work_there
from epidsl.sweep.design import DESIGNS, NO_SCENARIO, Design, Subject, check_size, design_of
from epidsl.sweep.metrics import Metric, conditions_in, metrics_of

RUN, CHANGE = "run", "_change"


@dataclass(frozen=True)
class SweepRequest:
    """The arguments of `Model.sweep` that `Model.run` does not have."""

    vary: object
    metrics: object
    sample: object
    design: object
    baseline: object = None


@dataclass(frozen=True, eq=False)
class Table:
    """`values` is (points, runs, metrics), with NaN at the points that have `faults`."""

    design: Design
    metrics: tuple[Metric, ...]
    values: Floats
    events: int
    faults: Mapping[int, tuple[Diagnostic, ...]]
    model_warnings: tuple[Diagnostic, ...]
    run_warnings: tuple[Diagnostic, ...]
    provenance: Provenance

    @property
    def columns(self) -> tuple[str, ...]:
        return (*(axis.name for axis in self.design.axes), RUN, *(metric.name for metric in self.metrics))

    @property
    def choices(self) -> list[str]:
        """How the sweep was made, as phrases."""
        sample = [f"{DESIGNS[self.design.sampler]} sample"] if self.design.sampler else []
        simulated = any(metric.column for metric in self.metrics)
        return [*sample, *self.provenance.choices[0 if simulated else 1 :]]


def sweep(subject: Subject, question: SweepRequest, request: Request, watcher: Watcher) -> Table:
    """Raises the fault of the first point if all of them fail."""
    runs, threads = whole_number(request.runs, "runs", 1), thread_count(request.threads)
    seed = secrets.randbits(32) if request.seed is None else whole_number(request.seed, "seed", 0)
    design = design_of(subject, question.vary, question.sample, question.design, seed)
    check_size(len(design.points) * runs)
    references = None if question.baseline is None else _baseline_points(design, question.baseline)
    for condition in conditions_in(question.metrics):
        if condition not in subject.spec.families:
            subject = replace(subject, spec=with_observable(subject.spec, condition, "--metric"))
    sweeper = _Sweeper(subject, design, watcher)
    undone, network = sweeper.undone_scenarios(), sweeper.first_network()
    variables = Outputs(network, np.zeros(1), None).variables
    metrics = metrics_of(question.metrics, variables, [RUN, *(axis.name for axis in design.axes)])
    values = np.full((len(design.points), runs, len(metrics)), np.nan)
    simulated, method = np.array([metric.column is not None for metric in metrics]), "none"
    if not simulated.all():
        values[:, :, ~simulated] = sweeper.r0(request.fitted, seed, runs)[:, :, np.newaxis]
    if simulated.any() and len(sweeper.located_faults()) < len(values):
        times = list(request.times) if isinstance(request.times, Iterable) else request.times
        columns = [metric.column for metric in metrics if metric.column]
        settled = replace(request, seed=seed, times=times, vars=columns, cluster=None)
        method, values[:, :, simulated] = sweeper.simulate(network, settled, metrics, threads, request.cluster)
    faults = sweeper.located_faults()
    if len(faults) == len(values):
        raise RunError(faults[0])
    values[list(faults)] = np.nan
    if references is not None:
        with np.errstate(invalid="ignore"):
            values = np.concatenate([values, values - values[references]], axis=2)
        metrics += tuple(
            Metric(metric.name + CHANGE, f"change in {metric.function}", metric.column) for metric in metrics
        )
        columns = [RUN, *(axis.name for axis in design.axes), *(metric.name for metric in metrics)]
        for name in (name for name in columns if columns.count(name) > 1):
            raise UsageError(f"two columns would be called {name}; give the metric another name")
    spec, settings = subject.spec, tuple(setting.text for setting in subject.settings)
    title, unit = spec.title or spec.source.name, spec.timeline.unit if spec.timeline else None
    provenance = Provenance(title, unit, method, seed, subject.scenario, settings)
    doubts = (*undone, *sweeper.located_warnings())
    return Table(design, metrics, values, sweeper.events, faults, network.warnings, doubts, provenance)


def _baseline_points(design: Design, name: object) -> list[int]:
    """For each point, that which differs from it only in having the baseline's scenario."""
    position, axis = next(((n, axis) for n, axis in enumerate(design.axes) if axis.labels), (0, None))
    if axis is None or name not in axis.labels:
        raise UsageError(
            f"the baseline must be one of the scenarios that are varied, as in --vary scenario={name},other"
        )
    numbers = {tuple(point): number for number, point in enumerate(design.points.tolist())}
    points = design.points.copy()
    points[:, position] = axis.labels.index(str(name))
    return [numbers[tuple(point)] for point in points.tolist()]


class _Sweeper:
    def __init__(self, subject: Subject, design: Design, watcher: Watcher) -> None:
        self._subject, self._design, self._watcher = subject, design, watcher
        self._names = tuple(axis.name for axis in design.axes if not axis.labels)
        self._points = design.points[:, [not axis.labels for axis in design.axes]]
        self._groups = _groups(subject, design)
        self._networks = {name: binder_of(subject, name, self._names) for name, _ in self._groups}
        # By point; a fault comes with the first run of its block.
        self._faults: dict[int, tuple[int, tuple[Diagnostic, ...]]] = {}
        self._warnings: dict[tuple[str, int | None], dict[int, Diagnostic]] = {}
        self.events = 0

    def undone_scenarios(self) -> list[Diagnostic]:
        """Warnings for the values of a scenario that the settings or the varied parameters override."""
        found = []
        for scenario, numbers in self._groups:
            with suppress(ModelError):
                found += overridden(self._networks[scenario].at(self._points[numbers[0]].tolist()))
        return list(dict.fromkeys(found))

    def first_network(self) -> Network:
        first = None
        for scenario, numbers in self._groups:
            for number in numbers:
                try:
                    return self._networks[scenario].at(self._points[number].tolist())
                except ModelError as error:
                    first = first or self._located(number, faults_of(error))
        raise ModelError(first or ())

    def simulate(
        self, network: Network, request: Request, metrics: Sequence[Metric], threads: int, cluster: object
    ) -> tuple[str, Floats]:
        study = study_of(network, request)
        check_room(study, min(threads, study.distinct_runs), threads)
        runs, metrics = study.distinct_runs, tuple(metric for metric in metrics if metric.column)
        plan = SweepPlan(self._subject, self._names, request, metrics, len(self._points) * runs)
        cells = len(study.outputs.times) * max(len(study.outputs.columns), len(study.outputs.recorded))
        together = LANES if study.method == "exact" and direct.suits(network) else 1
        work = Work(plan, self._points, self._groups, runs, cells, together)
        values = np.empty((len(self._points), runs, len(metrics)))

        def take(block: SweepBlock, tally: BlockResult) -> None:
            values[block.numbers, block.runs.start : block.runs.stop] = tally.values
            self.events += tally.events
            for number, faults in tally.faults.items():
                if block.runs.start < self._faults.get(number, (runs,))[0]:
                    self._faults[number] = block.runs.start, faults
            for number, warning in tally.warnings:
                self._warn(number, warning)

        if cluster is None:
            work_here(work, self._networks, threads, self._watcher, take)
        else:
            require("a cluster", "distributed")
            work_there(work, cluster, threads, self._watcher, take)
        for index, metric in enumerate(metrics):
            for number, warning in metric.doubts(values[:, :, index], study.outputs.times[-1]):
                if number not in self._faults:
                    self._warn(number, warning)
        return study.method, values

    def r0(self, fitted: Fitted | None, seed: int, runs: int) -> Floats:
        """By point and run; or by point alone, if the runs have no draws."""
        from epidsl.sweep.r0 import R0Evaluator, r0_of_draws

        draws = np.resize(fitted.order(seed), runs).tolist() if fitted and fitted.has_draws else []
        values, done = np.full((len(self._points), len(draws) or 1), np.nan), 0
        for scenario, numbers in self._groups:
            binder = self._networks[scenario]
            reproduction = R0Evaluator(binder)
            for number in numbers:
                self._watcher.running(done := done + 1, len(values))
                try:
                    value, warning = reproduction.at(point := self._points[number].tolist())
                    if value is not None:
                        values[number] = r0_of_draws(binder.at(point), fitted, draws) if fitted and draws else value
                except ModelError as error:
                    self._faults[number] = (0, faults_of(error))
                    continue
                if warning and number not in self._faults:
                    self._warn(number, warning)
        return values

    def located_faults(self) -> dict[int, tuple[Diagnostic, ...]]:
        return {number: self._located(number, self._faults[number][1]) for number in sorted(self._faults)}

    def located_warnings(self) -> tuple[Diagnostic, ...]:
        """Each warning once, with the first point that gave it."""
        given = [
            self._located(min(by_point), [by_point[min(by_point)]], len(by_point) - 1)[0]
            for by_point in self._warnings.values()
        ]
        return tuple(sorted(given, key=str))

    def _warn(self, number: int, warning: Diagnostic) -> None:
        self._warnings.setdefault((warning.code, warning.line), {}).setdefault(number, warning)

    def _located(self, number: int, found: Iterable[Diagnostic], others: int = 0) -> tuple[Diagnostic, ...]:
        elsewhere = f", and at {counted(others, 'other point')}" if others else ""
        where = f"this was at {self._design.describe(number)}{elsewhere}"
        return tuple(replace(diagnostic, fix=f"{diagnostic.fix}\n{where}") for diagnostic in found)


def _groups(subject: Subject, design: Design) -> list[tuple[str | None, list[int]]]:
    for axis, column in zip(design.axes, design.points.T, strict=True):
        if axis.labels:
            names = [
                None if label == NO_SCENARIO and label not in subject.spec.scenarios else label for label in axis.labels
            ]
            return [(name, np.flatnonzero(column == index).tolist()) for index, name in enumerate(names)]
    return [(subject.scenario, list(range(len(design.points))))]
