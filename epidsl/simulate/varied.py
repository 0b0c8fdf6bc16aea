"""Runs of one network at many values of its constants, with no new plan for each."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from epidsl.codegen import direct
from epidsl.diagnostics.errors import RunError
from epidsl.model import network as net
from epidsl.results.ensemble import Floats
from epidsl.runtime.batch import LARGEST_COUNT
from epidsl.runtime.block import Counts, Flags
from epidsl.simulate import exact, small
from epidsl.simulate.counts import with_whole_counts
from epidsl.simulate.worker import Job


class PointsWorker(Protocol):
    def simulate_points(self, values: Floats, runs: range, wanted: Callable[[], bool]) -> tuple[Floats, Counts, Flags]:
        """`values` has a row for each point. Gives what is recorded, the events, and the points at which all went well.

        The first two are over the runs of the first point, then those of the second, and so on.
        """

    @property
    def progress(self) -> float:
        """The runs done of the call under way."""


def points_worker(job: Job, method: str, nodes: Sequence[int]) -> PointsWorker | None:
    """For one thread. None where a method works more out from the constants than is brought up to date here."""
    network, columns = job.network, {node: column for column, node in enumerate(nodes)}
    if method != "exact" or network.spec.discrete or any(it.age is not None for it in network.initials):
        return None
    starts = {state: columns[it.value] for state, it in enumerate(network.initials) if it.value in columns}
    if direct.suits(network):
        return small.points_worker(replace(job, network=with_whole_counts(network)), columns, starts)
    return _General(job, columns, starts)


def round_counts(network: net.Network, nodes: Sequence[int], values: Floats) -> Flags:
    """Does to the rows what `with_whole_counts` does to a network, and tells which of them it would accept."""
    initial = {network.initials[state].value for state in network.compartments}
    columns = [column for column, node in enumerate(nodes) if node in initial]
    counts, whole = values[:, columns], np.rint(values[:, columns])
    values[:, columns] = whole
    with np.errstate(invalid="ignore"):
        return ((np.abs(counts - whole) <= 1e-12 * whole) & (whole <= LARGEST_COUNT)).all(axis=1)


class _General:
    """Writes each point's numbers into the tables of the general kernel."""

    def __init__(self, job: Job, columns: Mapping[int, int], starts: Mapping[int, int]) -> None:
        self._job, self._columns, self._starts, self._done = job, columns, starts, 0
        self._renew()

    def _renew(self) -> None:
        # Plans are kept by the network's identity, so a copy gets tables that nobody else reads.
        network, columns = replace(self._job.network), self._columns
        self._worker: Any = exact.prepare(replace(self._job, network=network)).make_worker()
        plan, run = self._worker._plan, self._worker._run
        tables = plan.tables
        stays = [it.value if it.arrow.kind == "stay" else None for it in plan.arrows[tables.rated :]]
        triggers = [network.interventions[event].trigger for event in tables.agenda_event]
        periods = [it.length if isinstance(it, net.Period) else None for it in triggers]
        copies = [
            (tables.initial, {**columns, **self._starts}),
            *((array, columns) for array in (run.low, run.high, run.probe_low, run.probe_high)),
            (tables.fixed_stay, {place: columns[it] for place, it in enumerate(stays) if it in columns}),
            (tables.agenda_period, {place: columns[it] for place, it in enumerate(periods) if it in columns}),
        ]
        self._copies = [(array, np.array([*it]), np.array([*it.values()])) for array, it in copies if it]

    @property
    def progress(self) -> float:
        return self._done + self._worker.progress

    def simulate_points(self, values: Floats, runs: range, wanted: Callable[[], bool]) -> tuple[Floats, Counts, Flags]:
        output = np.zeros((len(values), len(runs), len(self._job.times), len(self._job.recorded)))
        events, sound = np.zeros(output.shape[:2], np.int64), np.ones(len(values), bool)
        for point, row in enumerate(values):
            self._done = point * len(runs)
            for array, places, sources in self._copies:
                array[places] = row[sources]
            try:
                output[point], events[point] = self._worker.simulate(runs.start, runs.stop, wanted)
            except RunError:
                sound[point] = False
                self._renew()
        return output.reshape(events.size, *output.shape[2:]), events.ravel(), sound
