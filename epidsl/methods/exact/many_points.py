"""Runs of one network at many values of its constants, with no new plan for each."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Protocol

import numpy as np

from epidsl.diagnostics.errors import RunError
from epidsl.methods.counts import with_whole_counts
from epidsl.methods.exact import driver as exact
from epidsl.methods.exact.direct import driver as small
from epidsl.methods.job import Job
from epidsl.model import network as net
from epidsl.model.template import Template
from epidsl.results.ensemble import Floats
from epidsl.runtime.block import Counts, Flags


class PointsWorker(Protocol):
    def simulate_points(self, values: Floats, runs: range, wanted: Callable[[], bool]) -> tuple[Floats, Counts, Flags]:
        """`values` has a row for each point. Gives what is recorded, the events, and the points at which all went well.

        The first two are over the runs of the first point, then those of the second, and so on.
        """

    @property
    def progress(self) -> float:
        """The runs done of the call under way."""


def points_worker(job: Job, method: str, template: Template) -> PointsWorker | None:
    """A worker for one thread, or None if the method derives more from the constants than is updated here."""
    network, columns = job.network, template.nodes
    if method != "exact" or network.spec.discrete or any(initial.age is not None for initial in network.initials):
        return None
    changing = _changing_states(template)
    starts = {state: k - len(changing) for k, state in enumerate(changing)}
    if exact.is_small(network):
        return small.DirectPointsWorker(replace(job, network=with_whole_counts(network)), columns, starts)
    return _General(job, template, starts)


def with_starts(template: Template, values: Floats) -> tuple[Floats, Flags]:
    """Appends the initial values to each row, and tells in which rows `with_whole_counts` would accept them."""
    network, states = template.network, _changing_states(template)
    starts = values[:, [template.nodes[network.initials[state].value] for state in states]]
    is_count = np.array([network.state(state).is_compartment for state in states], bool)
    counts, whole = starts[:, is_count], np.rint(starts[:, is_count])
    starts[:, is_count] = whole
    with np.errstate(invalid="ignore"):
        accepted = (np.abs(counts - whole) <= 1e-12 * whole) & (whole <= small.MOST_AT_START)
    return np.hstack([values, starts]), accepted.all(axis=1)


def _changing_states(template: Template) -> list[int]:
    return [state for state, initial in enumerate(template.network.initials) if initial.value in template.nodes]


class _General:
    """Writes each point's numbers into the tables of the general kernel."""

    def __init__(self, job: Job, template: Template, starts: Mapping[int, int]) -> None:
        self._job, self._template, self._starts, self._done = job, template, starts, 0
        self._renew()

    def _renew(self) -> None:
        network, columns = self._job.network, dict(self._template.nodes)
        self._worker = exact.table_worker(self._job)
        plan, run, tables = self._worker.plan, self._worker.run, self._worker.plan.tables
        stays = [arrow.value if arrow.arrow.kind == "stay" else None for arrow in plan.arrows[tables.rated :]]
        triggers = [network.interventions[event].trigger for event in tables.agenda_event]
        periods = [trigger.length if isinstance(trigger, net.Period) else None for trigger in triggers]
        origins: dict[int, int] = {}
        lasts: dict[int, int] = {}
        for event, times in self._template.moments.items():
            entries = np.flatnonzero(tables.agenda_event == event).tolist()
            origins |= dict(zip(entries, times, strict=False))
            lasts |= {entries[0]: times[1]} if isinstance(triggers[entries[0]], net.Period) else {}
        for node, numbers in self._template.curves.items():
            operands = tables.operands[tables.operand_start[node] : tables.operand_start[node + 1]].tolist()
            columns |= dict(zip(operands, numbers, strict=False))
        copies = [
            (tables.agenda_origin, origins),
            (tables.agenda_last, lasts),
            (tables.initial, {**columns, **self._starts}),
            *((array, columns) for array in (run.low, run.high, run.probe_low, run.probe_high)),
            (tables.fixed_stay, {k: columns[node] for k, node in enumerate(stays) if node in columns}),
            (tables.agenda_period, {k: columns[node] for k, node in enumerate(periods) if node in columns}),
        ]
        self._copies = [(array, np.array([*pairs]), np.array([*pairs.values()])) for array, pairs in copies if pairs]
        self._tables = tables
        self._knots: list[int] = []
        for node in plan.stopping if self._template.curves else ():
            numbers = tables.operands[tables.operand_start[node] : tables.operand_start[node + 1]].tolist()
            self._knots += numbers[: len(numbers) // 2]

    @property
    def progress(self) -> float:
        return self._done + self._worker.progress

    def simulate_points(self, values: Floats, runs: range, wanted: Callable[[], bool]) -> tuple[Floats, Counts, Flags]:
        output = np.zeros((len(values), len(runs), len(self._job.times), len(self._job.recorded)))
        events, sound = np.zeros(output.shape[:2], np.int64), np.ones(len(values), bool)
        for point, row in enumerate(values):
            self._done = point * len(runs)
            for array, targets, sources in self._copies:
                array[targets] = row[sources]
            if self._knots:
                self._tables.knots = [*sorted(set(self._tables.initial[self._knots].tolist())), np.inf]
            try:
                output[point], events[point] = self._worker.simulate(runs.start, runs.stop, wanted)
            except RunError:
                sound[point] = False
                self._renew()
        return output.reshape(events.size, *output.shape[2:]), events.ravel(), sound
