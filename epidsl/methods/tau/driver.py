"""Method `tau`."""

import math
from dataclasses import replace

import numpy as np

from epidsl.diagnostics.errors import UsageError
from epidsl.methods.cohorts.tables import StayTables
from epidsl.methods.cohorts.worker import BulkWorker
from epidsl.methods.counts import with_whole_counts
from epidsl.methods.exact.general.runs import new_run, zeros
from epidsl.methods.job import Job, Prepared
from epidsl.methods.tau import plan as tau
from epidsl.methods.tau.kernel.records import LeapRun
from epidsl.model.network import Network
from epidsl.model.template import shared_plan
from epidsl.runtime import cache
from epidsl.syntax.spelling import number_text

_EPSILON = 0.03
_FEWEST_BINS, _MOST_BINS = 64, 512


def kernel_source(network: Network) -> str:
    return f"{tau.plan(network, _EPSILON, math.inf).source}\n\n# The loop, which all models share.\n{tau.LOOP}"


def prepare(job: Job) -> Prepared:
    epsilon = job.rtol or _EPSILON
    if epsilon >= 1:
        raise UsageError(f"rtol is {number_text(epsilon)}; under tau it is a share of each count, and must be below 1")
    whole, settings = with_whole_counts(job.network), (epsilon, job.dt or math.inf)
    plan = shared_plan(
        job.network, (tau, settings), whole, lambda: tau.plan(whole, *settings), lambda at: at.bind(whole)
    )
    job, tables = replace(job, network=whole), plan.tables
    stays = StayTables(job.network, tables, math.inf, int(np.clip(4 / epsilon, _FEWEST_BINS, _MOST_BINS)))
    shapes, loop = cache.load(plan.source, job.watcher.compiling), cache.load(tau.LOOP, job.watcher.compiling)
    tables.value_function, tables.bound_function = shapes.value.address, shapes.bound.address

    def make_worker() -> BulkWorker:
        by_arrow = zeros(len(plan.arrows), "rates", "expected", "ceiling", "is_critical", "has_chances")
        by_node = zeros(len(tables.initial), "shift", "spread", "loss")
        return BulkWorker(job, plan, loop, stays, new_run(LeapRun, plan, **by_arrow, **by_node))

    return Prepared(make_worker, (f"rtol {number_text(epsilon)}",))
