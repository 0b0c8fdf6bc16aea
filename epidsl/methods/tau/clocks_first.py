"""Begins a run of a modest population with the exact kernel, and hands it over to leaps once it has proved long.

An exact step among cohorts takes several times as long as one among clocks, so where leaps are short, a model with
timed arrows is quicker without them. The handing over depends only on the run's past, and so adds no bias.
"""

from types import SimpleNamespace

import numpy as np

from epidsl.methods.cohorts.tables import StayTables
from epidsl.methods.cohorts.worker import BulkWorker, link
from epidsl.methods.exact.general import source as general
from epidsl.methods.exact.general.kernel.records import Run, Tables
from epidsl.methods.exact.general.plan import GeneralPlan
from epidsl.methods.job import Job
from epidsl.methods.tau.kernel.records import LeapRun
from epidsl.model.network import Network
from epidsl.runtime import cache
from epidsl.runtime.batch import Status
from epidsl.runtime.trees import time_tree_size

# For each arrow: the individuals, and the firings, up to which a whole run of leaps costs more than exact steps do.
_MOST_INDIVIDUALS, _MOST_FIRINGS = 50_000, 300_000
# The arena has room for this many times the clocks that may run before leaps take over.
_SPARE = 8


def starts_with_clocks(network: Network) -> bool:
    counts = [network.constant(network.initials[state].value) for state in network.compartments]
    if not network.exits() or None in counts or any(initial.age is not None for initial in network.initials):
        return False
    return sum(count or 0.0 for count in counts) <= _MOST_INDIVIDUALS * len(network.transitions)


class ClocksFirstWorker(BulkWorker):
    """The general kernel reads the same tables and run, whose first fields are its own. `leaps` is the other loop."""

    _run: LeapRun

    def __init__(self, job: Job, plan: GeneralPlan, stays: StayTables, run: LeapRun, leaps: str) -> None:
        super().__init__(job, plan, link(plan, general.LOOP, job.watcher), stays, run)
        self._exact, self._leaps_source = self.kernel, leaps
        self._as_general = [
            SimpleNamespace(_numba_type_=kind._numba_type_, _address=block._address)
            for kind, block in ((Tables, plan.tables), (Run, run))
        ]
        self._most_firings = _MOST_FIRINGS * len(plan.arrows)
        run.arena = np.empty(min(_SPARE * self._most_firings, 1 << 27))
        size = time_tree_size(len(plan.tables.fixed_stay))
        self._clock_tree = np.zeros(size), np.zeros(size, np.uint32)
        # The run for which the clocks had no room. It starts again with leaps.
        self._too_large = -1

    def _waiting(self) -> int:
        return int(self._run.live.sum())

    def _advance(self) -> None:
        run, last = self._run, self._run.last
        if not run.started:
            self._leaps = run.index == self._too_large
            run.has_clocks, run.arena_used, run.capacity[:] = 0, 0, 0
            if self._leaps:
                self._hand_over(0)
            else:
                run.clock_times, run.clock_owners = self._clock_tree
        # One run at a time, so that the moment of handing over does not depend on the runs before.
        run.last = run.index + 1
        if self._leaps:
            super()._advance()
        else:
            self._exact.advance(*self._as_general)
            if run.status == Status.NEEDS_ROOM:
                self._too_large, run.started, run.status = run.index, 0, Status.GOING
            elif run.status == Status.GOING and run.fired > self._most_firings:
                self._leaps, run.has_clocks = True, 1
                self._hand_over(int(run.live.max()))
        run.last = last
        if run.status == Status.FINISHED and run.index < last:
            run.status = Status.GOING

    def _hand_over(self, clocks: int) -> None:
        self.kernel = cache.load(self._leaps_source, self._job.watcher.compiling)
        self._make_room(max(self._run.slots, 1 << (2 * clocks).bit_length()))
