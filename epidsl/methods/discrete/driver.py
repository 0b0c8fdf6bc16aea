"""Method `exact` in discrete time: the chain of multinomials."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from epidsl.diagnostics.records import Diagnostic
from epidsl.methods import faults
from epidsl.methods.cohorts.tables import StayTables
from epidsl.methods.cohorts.worker import BulkWorker, link
from epidsl.methods.counts import with_whole_counts
from epidsl.methods.discrete import plan as discrete
from epidsl.methods.discrete.kernel.records import StepRun
from epidsl.methods.exact.general.particles import TablePopulation
from epidsl.methods.exact.general.plan import GeneralPlan
from epidsl.methods.exact.general.runs import moment_of, new_run, zeros
from epidsl.methods.job import Job, Prepared
from epidsl.methods.output_times import require_whole_steps
from epidsl.methods.particles import ParticleJob, Population
from epidsl.model import network as net
from epidsl.model.template import shared_plan
from epidsl.runtime.batch import Status

_WORK_A_CALL = 400_000


def kernel_source(network: net.Network) -> str:
    source = discrete.plan(discrete.lowered(network), network, (), 1, False).source
    return f"{source}\n\n# The loop, which all models share.\n{discrete.LOOP}"


def prepare(job: Job) -> Prepared:
    return prepare_steps(job, with_whole_counts(job.network), fractional=False)


def particles(request: ParticleJob) -> Population:
    # Imported only now, since runs do without the lanes.
    from epidsl.methods.discrete.lanes.particles import in_lanes

    require_whole_steps(request.job.network.start, request.job.times)
    return in_lanes(request, None) or TablePopulation(request, lambda: prepare(request.job).make_worker(), False)


def prepare_steps(job: Job, written: net.Network, fractional: bool) -> Prepared:
    """`written` stands for the job's network. If `fractional`, each count that the kernel would draw is its mean."""
    require_whole_steps(job.network.start, job.times)
    network, steps = discrete.lowered(written), int(job.times[-1] - job.network.start)
    settings = tuple(job.recorded), steps, fractional
    compile_plan: Callable[[], GeneralPlan] = partial(discrete.plan, network, written, *settings)
    plan = shared_plan(job.network, (discrete, settings), network, compile_plan, lambda plan: plan.bind(network))
    return prepare_workers(replace(job, network=network), plan, steps)


def prepare_workers(job: Job, plan: GeneralPlan, steps: int) -> Prepared:
    """For any plan of the kernel with fixed steps. The job has the `lowered` network."""
    tables = plan.tables
    stays, loop = StayTables(job.network, tables, steps, None), link(plan, discrete.LOOP, job.watcher)

    def make_worker() -> BulkWorker:
        by_arrow = zeros(len(plan.arrows), "chances", "remaining")
        by_window = zeros(len(tables.window_var), "latest", "newer_sum")
        run = new_run(StepRun, plan, history=np.zeros(tables.window_start[-1]), **by_arrow, **by_window)
        run.budget = 1 + _WORK_A_CALL // (len(plan.arrows) + 1)
        return _StepWorker(job, plan, loop, stays, run)

    return Prepared(make_worker, stays.remarks)


class _StepWorker(BulkWorker):
    def _diagnose(self) -> Diagnostic:
        run, network = self._run, self._job.network
        if run.status != Status.BAD_RATE or self.plan.tables.from_rates:
            return super()._diagnose()
        transition, moment = self.plan.arrows[run.faulty_index], moment_of(network, run)
        if not transition.reactants or not run.faulty_value >= 0:
            return faults.bad_rate(moment, transition, run.faulty_value)
        tables = self.plan.tables
        groups = np.split(tables.group_arrows, tables.group_start[1:-1])
        exits = [self.plan.arrows[arrow] for group in groups if run.faulty_index in group for arrow in group]
        return discrete.too_likely(moment, exits)
