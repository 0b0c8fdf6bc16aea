"""The exact kernels, each with one run that is taken from one output time to the next."""

from types import ModuleType
from typing import Any

import numpy as np

from epidsl.codegen import cache, general, general_source
from epidsl.diagnostics.errors import RunError
from epidsl.diagnostics.records import Diagnostic
from epidsl.runtime.batch import Status
from epidsl.runtime.general.records import Run
from epidsl.runtime.trees import FAN
from epidsl.simulate import discrete
from epidsl.simulate.ageing import Ageing, ImpossibleAge
from epidsl.simulate.general import diagnose, impossible_age, new_run
from epidsl.simulate.worker import Job

# Every particle carries these, so they start far smaller than in a lone run.
_FIRST_ARENA, _RECENT_COHORTS = 128, 256
_CALLS_BEFORE_STUCK = 100


class Cramped(Exception):
    """A particle has no room for its clocks."""


class Engine:
    def __init__(self, run: Run, tables: Any, kernel: ModuleType) -> None:
        self.run, self.tables = run, tables
        # This spares each call the look at its arguments' types, which takes longer than a short step.
        self.advance = kernel.advance.get_overload(kernel.advance.signatures[0])

    def finish(self) -> None:
        """Takes a run that `advance` has left unfinished to the output time. Raises `RunError` or `Cramped`."""
        run, calls, time = self.run, 0, self.run.time
        self._attend()
        while run.status == Status.GOING:
            self.advance(self.tables, run)
            self._attend()
            calls, time = (calls + 1 if run.time == time else 0), run.time
            if calls > _CALLS_BEFORE_STUCK and run.status == Status.GOING:
                run.status = Status.STUCK
        if run.status == Status.NEEDS_ROOM:
            raise Cramped
        if run.status != Status.FINISHED:
            raise RunError([self._diagnose()])

    def make_room(self) -> None:
        raise NotImplementedError

    def _attend(self) -> None:
        raise NotImplementedError

    def _diagnose(self) -> Diagnostic:
        raise NotImplementedError


class _Continuous(Engine):
    def __init__(self, job: Job) -> None:
        self._network, self._plan, announce = job.network, general.plan(job.network), job.watcher.compiling
        tables, shapes = self._plan.tables, cache.load(self._plan.source, announce)
        tables.value_function, tables.bound_function = shapes.value.address, shapes.bound.address
        run = new_run(Run, self._plan, arena=np.zeros(_FIRST_ARENA if len(tables.fixed_stay) else 0))
        run.recorded = job.recorded
        super().__init__(run, tables, cache.load(general_source.LOOP, announce))
        self._ageing = None
        if tables.aged:
            self._ageing = Ageing(job.network, tables, cache.load(general_source.AGEING, announce), job.seed)

    def make_room(self) -> None:
        self.run.arena = np.zeros(2 * len(self.run.arena))

    def _attend(self) -> None:
        if self.run.status == Status.NEEDS_AGES and self._ageing:
            self.run.status = Status.GOING
            try:
                self._ageing.place_occupants(self.run)
            except ImpossibleAge as fault:
                raise RunError([impossible_age(self._network, fault.state, fault.age)]) from None

    def _diagnose(self) -> Diagnostic:
        return diagnose(self._network, self._plan, self.run)


class _Discrete(Engine):
    """The kernel calls back into its worker for tables of stays, so the worker's own run is the one to use."""

    def __init__(self, job: Job) -> None:
        worker: Any = discrete.prepare_steps(job, fractional=False).make_worker()
        super().__init__(worker._run, worker._plan.tables, worker._kernel)
        worker._run.recent = worker._run.recent[:_RECENT_COHORTS]
        self._worker = worker

    def make_room(self) -> None:
        self._worker._make_room(FAN * self.run.slots)

    def _attend(self) -> None:
        if self._worker._failure:
            raise self._worker._failure

    def _diagnose(self) -> Diagnostic:
        return self._worker._diagnose()


def engine_for(job: Job) -> Engine:
    return _Discrete(job) if job.network.spec.discrete else _Continuous(job)
