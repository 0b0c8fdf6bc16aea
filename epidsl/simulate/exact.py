"""Method `exact` in continuous time: picks the kernel, and drives it."""

from dataclasses import replace
from functools import lru_cache
from types import ModuleType

import numpy as np
import psutil

from epidsl.codegen import cache, direct, general, general_source
from epidsl.diagnostics.records import Diagnostic
from epidsl.model import network as net
from epidsl.runtime.batch import Status
from epidsl.runtime.general.records import Run
from epidsl.simulate import small
from epidsl.simulate.ageing import Ageing, ImpossibleAge
from epidsl.simulate.counts import with_whole_counts
from epidsl.simulate.general import diagnose, impossible_age, new_run
from epidsl.simulate.worker import Job, KernelWorker, Prepared

# Only the part of the arena that clocks come to fill takes up memory.
_FIRST_ARENA = 1 << 23
_LARGEST_ARENA = 1 << 29


def kernel_source(network: net.Network) -> str:
    if direct.suits(network):
        return direct.plan(network).source
    return (
        f"{general_source.shapes_source(network.spec)[0]}\n\n# The loop, which all models share.\n{general_source.LOOP}"
    )


@lru_cache(maxsize=8)
def _general_plan(network: net.Network) -> general.GeneralPlan | None:
    return None if direct.suits(network) else general.plan(network)


def prepare(job: Job) -> Prepared:
    """Compiles what the cache lacks, and gives the maker of a worker for each thread."""
    job, announce = replace(job, network=with_whole_counts(job.network)), job.watcher.compiling
    plan = _general_plan(job.network)
    if plan is None:
        return small.prepare(job)
    shapes, loop = cache.load(plan.source, announce), cache.load(general_source.LOOP, announce)
    plan.tables.value_function, plan.tables.bound_function = shapes.value.address, shapes.bound.address
    ageing = None
    if plan.tables.aged:
        ageing = Ageing(job.network, plan.tables, cache.load(general_source.AGEING, announce), job.seed)
    return Prepared(lambda: _GeneralWorker(job, plan, loop, ageing))


class _GeneralWorker(KernelWorker):
    _run: Run

    def __init__(self, job: Job, plan: general.GeneralPlan, kernel: ModuleType, ageing: Ageing | None) -> None:
        arena = np.empty(_FIRST_ARENA if len(plan.tables.fixed_stay) else 0)
        super().__init__(job, new_run(Run, plan, arena=arena))
        self._run.recorded = job.recorded
        self._plan, self._kernel, self._ageing = plan, kernel, ageing

    def _waiting(self) -> int:
        return int(self._run.live.sum())

    def _advance(self) -> None:
        run = self._run
        self._kernel.advance(self._plan.tables, run)
        if run.status == Status.NEEDS_AGES and self._ageing:
            run.status = Status.GOING
            try:
                self._ageing.place_occupants(run)
            except ImpossibleAge as fault:
                raise self._error(impossible_age(self._job.network, fault.state, fault.age)) from None
        size = 4 * len(run.arena)
        if run.status == Status.NEEDS_ROOM and size <= min(_LARGEST_ARENA, psutil.virtual_memory().available // 8):
            # The run starts again, and takes the same path.
            run.arena, run.arena_used, run.started, run.status = np.empty(size), 0, 0, Status.GOING
            run.capacity[:] = 0

    def _diagnose(self) -> Diagnostic:
        return diagnose(self._job.network, self._plan, self._run)
