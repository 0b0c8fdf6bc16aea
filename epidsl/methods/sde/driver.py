"""Prepares a job, or particles, for the methods `sde` and `langevin`."""

from functools import lru_cache

import numpy as np

from epidsl.diagnostics.errors import RunError, UsageError
from epidsl.methods.job import Job, Prepared
from epidsl.methods.obstacles import changing_stays
from epidsl.methods.ode.failures import check_means
from epidsl.methods.ode.solver import link, load
from epidsl.methods.particles import ParticleJob, Population, Stage
from epidsl.methods.sde.plan import NoisePlan, StepPlanner
from epidsl.methods.sde.stays import TimedArrows, TimedWorker, without_timed_arrows
from epidsl.methods.sde.worker import PathWorker, lanes_for
from epidsl.model.network import Network
from epidsl.results.ensemble import Floats
from epidsl.runtime.block import Counts
from epidsl.syntax.spelling import number_text


@lru_cache(maxsize=8)
def _plan(network: Network, demographic: bool, end: float, dt: float | None) -> NoisePlan:
    if found := changing_stays(network):
        raise RunError([found])
    plan = StepPlanner(without_timed_arrows(network), demographic, end, dt).plan
    check_means(plan.flow)
    return plan


def prepare_paths(job: Job, demographic: bool) -> Prepared:
    plan = _plan(job.network, demographic, float(job.times[-1]), job.dt)
    link(plan.flow.tables, job.watcher)
    kernel = load(LOOP, job.watcher)
    if job.network.exits():
        stays = TimedArrows(job, plan, demographic)
        remark = f"step at most {number_text(float(f'{min(plan.scheme.longest, stays.interval):.3g}'))}"
        return Prepared(lambda: TimedWorker(job, plan, kernel, stays), (remark,), stays.lanes)
    remark = f"step at most {number_text(plan.scheme.longest)}"
    return Prepared(lambda: PathWorker(job, plan, kernel), (remark,), lanes_for(plan))


def prepare(job: Job) -> Prepared:
    return prepare_paths(job, demographic=False)


def particles(request: ParticleJob) -> Population:
    return PathPopulation(request, prepare(request.job))


LOOP = """\
from epidsl.methods.ode.kernel.records import OdeTables, OdeRun
from epidsl.runtime.jit import entry
from epidsl.methods.sde.kernel import loop
from epidsl.methods.sde.kernel.records import Paths, StepScheme


@entry(OdeTables, StepScheme, Paths, OdeRun)
def advance(tables, scheme, run, solve):
    loop.advance(tables, scheme, run, solve)
"""


class PathPopulation(Population[PathWorker]):
    def __init__(self, request: ParticleJob, prepared: Prepared) -> None:
        super().__init__(request)
        if request.varying:
            raise UsageError("fit cannot give each particle its own params under sde or langevin; use sample")
        self._prepared, self.CHUNK = prepared, prepared.together
        self._parts: dict[int, Floats] = {}

    def _new_engine(self) -> PathWorker:
        worker = self._prepared.make_worker()
        assert isinstance(worker, PathWorker)
        for _ in self.request.shortages:
            worker.enlarge_queues()
        return worker

    def _prepare(self, stage: Stage, random: np.random.Generator) -> None:
        self._saved = None if stage.first else np.vstack([self._parts[first] for first in sorted(self._parts)])

    def _advance(self, engine: PathWorker, stage: Stage, chunk: slice, key: Counts) -> None:
        saved = None if self._saved is None else self._saved[stage.parents[chunk]]
        found = engine.carry_on(chunk.stop - chunk.start, saved, self._index, stage.index, key)
        self._parts[chunk.start], stage.recorded[chunk] = found
