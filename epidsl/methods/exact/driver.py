"""Method `exact` in continuous time: picks the kernel, and drives it."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from types import ModuleType
from typing import Any

import numpy as np
import psutil

from epidsl.diagnostics.records import Diagnostic
from epidsl.methods.counts import with_whole_counts
from epidsl.methods.exact.direct import driver as small
from epidsl.methods.exact.direct import plan as direct
from epidsl.methods.exact.direct.particles import DirectPopulation
from epidsl.methods.exact.general import plan as general
from epidsl.methods.exact.general import source as general_source
from epidsl.methods.exact.general.ageing import Ageing, ImpossibleAgeError
from epidsl.methods.exact.general.kernel.records import Run
from epidsl.methods.exact.general.particles import TablePopulation
from epidsl.methods.exact.general.runs import TableWorker, diagnose, impossible_age, new_run
from epidsl.methods.job import Job, Prepared
from epidsl.methods.particles import ParticleJob, Population
from epidsl.model import network as net
from epidsl.model.template import shared_plan
from epidsl.runtime import cache
from epidsl.runtime.batch import Status

# The arena holds the clocks. Only the part that they fill takes up memory.
_FIRST_ARENA = 1 << 23
_LARGEST_ARENA = 1 << 29
_SMALL_ARENA = 128


def kernel_source(network: net.Network) -> str:
    if direct.suits(network):
        return direct.plan(network).source
    shapes, _ = general_source.shapes_source(network.spec)
    return f"{shapes}\n\n# The loop, which all models share.\n{general_source.LOOP}"


def is_small(network: net.Network) -> bool:
    starts = (network.constant(initial.value) or 0.0 for initial in network.initials)
    return direct.suits(network) and max(starts, default=0.0) <= small.MOST_AT_START


@lru_cache(maxsize=8)
def _plan(network: net.Network) -> direct.DirectPlan | general.GeneralPlan:
    whole = with_whole_counts(network)
    kernel: Any = direct if is_small(whole) else general
    return shared_plan(network, kernel, whole, lambda: kernel.plan(whole), lambda plan: plan.bind(whole))


def prepare(job: Job) -> Prepared:
    """Compiles what the cache lacks, and gives the maker of a worker for each thread."""
    plan, job = _plan(job.network), replace(job, network=with_whole_counts(job.network))
    return small.prepare(job, plan) if isinstance(plan, direct.DirectPlan) else Prepared(_worker_maker(job, plan))


def particles(request: ParticleJob) -> Population:
    job = replace(request.job, network=with_whole_counts(request.job.network))
    if is_small(job.network):
        return DirectPopulation(replace(request, job=job))
    return TablePopulation(request, lambda: table_worker(job), has_bands=True)


def table_worker(job: Job) -> TableWorker:
    """A worker of the general kernel, however small the network, with tables of its own."""
    job = replace(job, network=with_whole_counts(job.network))
    return _worker_maker(job, general.plan(job.network).bind(job.network))()


def _worker_maker(job: Job, plan: general.GeneralPlan) -> Callable[[], TableWorker]:
    announce = job.watcher.compiling
    shapes, loop = cache.load(plan.source, announce), cache.load(general_source.LOOP, announce)
    plan.tables.value_function, plan.tables.bound_function = shapes.value.address, shapes.bound.address
    ageing = None
    if plan.tables.aged:
        ageing = Ageing(job.network, plan.tables, cache.load(general_source.AGEING, announce), job.seed)
    return lambda: _GeneralWorker(job, plan, loop, ageing)


class _GeneralWorker(TableWorker):
    _run: Run

    def __init__(self, job: Job, plan: general.GeneralPlan, kernel: ModuleType, ageing: Ageing | None) -> None:
        arena = np.empty(_FIRST_ARENA if len(plan.tables.fixed_stay) else 0)
        super().__init__(job, plan, kernel, new_run(Run, plan, arena=arena))
        self._ageing = ageing
        self._impossible: ImpossibleAgeError | None = None

    def attend(self) -> None:
        run, self._impossible = self._run, None
        if run.status == Status.NEEDS_AGES and self._ageing:
            run.status = Status.GOING
            try:
                self._ageing.start_clocks(run)
            except ImpossibleAgeError as fault:
                run.status, self._impossible = Status.BAD_STAY, fault

    def shrink(self) -> None:
        self._run.arena = np.zeros(min(len(self._run.arena), _SMALL_ARENA))

    def enlarge(self) -> None:
        self._run.arena = np.zeros(2 * len(self._run.arena))

    def _waiting(self) -> int:
        return int(self._run.live.sum())

    def _advance(self) -> None:
        run = self._run
        self.kernel.advance(self.plan.tables, run)
        self.attend()
        size = 4 * len(run.arena)
        if run.status == Status.NEEDS_ROOM and size <= min(_LARGEST_ARENA, psutil.virtual_memory().available // 8):
            # The run starts again, and takes the same path.
            run.arena, run.arena_used, run.started, run.status = np.empty(size), 0, 0, Status.GOING
            run.capacity[:] = 0

    def _diagnose(self) -> Diagnostic:
        if self._impossible:
            return impossible_age(self._job.network, self._impossible.state, self._impossible.age)
        return diagnose(self._job.network, self.plan, self._run)
