"""Builds the tables of the tau-leaping kernel from a network, and prepares its workers."""

import math
from dataclasses import replace

import numpy as np

from epidsl.diagnostics.errors import UsageError
from epidsl.methods.cohorts.tables import StayTables, plan_pools, plan_rivals
from epidsl.methods.cohorts.worker import BulkWorker, link
from epidsl.methods.counts import with_whole_counts
from epidsl.methods.exact.general.particles import TablePopulation
from epidsl.methods.exact.general.plan import GeneralPlan, Planner
from epidsl.methods.exact.general.runs import new_run, zeros
from epidsl.methods.exact.general.source import shapes_source
from epidsl.methods.job import Job, Prepared
from epidsl.methods.particles import ParticleJob, Population
from epidsl.methods.tau.clocks_first import ClocksFirstWorker, starts_with_clocks
from epidsl.methods.tau.kernel.records import LeapRun, LeapTables
from epidsl.model.network import Network
from epidsl.model.template import shared_plan
from epidsl.syntax.spelling import number_text

_EPSILON = 0.03
_FEWEST_BINS, _MOST_BINS = 64, 512
LOOP = """\
from epidsl.runtime.jit import entry
from epidsl.methods.tau.kernel import leap
from epidsl.methods.tau.kernel.records import LeapRun, LeapTables


@entry(LeapTables, LeapRun)
def advance(tables, run):
    leap.advance(tables, run)
"""

_STEPS_A_LEAP, _STEPS_AN_ARROW = 12, 2


def kernel_source(network: Network) -> str:
    return f"{_plan(network, _EPSILON, math.inf).source}\n\n# The loop, which all models share.\n{LOOP}"


def prepare(job: Job, leaps_only: bool = False) -> Prepared:
    epsilon = job.rtol or _EPSILON
    if epsilon >= 1:
        raise UsageError(f"rtol is {number_text(epsilon)}; under tau it is a share of each count, and must be below 1")
    whole, settings = with_whole_counts(job.network), (epsilon, job.dt or math.inf)
    plan = shared_plan(
        job.network, (_plan, settings), whole, lambda: _plan(whole, *settings), lambda at: at.bind(whole)
    )
    job, tables = replace(job, network=whole), plan.tables
    stays = StayTables(job.network, tables, math.inf, int(np.clip(4 / epsilon, _FEWEST_BINS, _MOST_BINS)))
    # Whoever tunes the leaps is given leaps.
    clocks_first = not (leaps_only or job.rtol or job.dt) and starts_with_clocks(whole)
    loop = None if clocks_first else link(plan, LOOP, job.watcher)

    def make_worker() -> BulkWorker:
        by_arrow = zeros(len(plan.arrows), "rates", "expected", "ceiling", "is_critical", "has_chances")
        by_node = zeros(len(tables.initial), "mean_change", "variance", "loss")
        run = new_run(LeapRun, plan, **by_arrow, **by_node)
        return BulkWorker(job, plan, loop, stays, run) if loop else ClocksFirstWorker(job, plan, stays, run, LOOP)

    return Prepared(make_worker, (f"rtol {number_text(epsilon)}",))


def particles(request: ParticleJob) -> Population:
    return TablePopulation(request, lambda: prepare(request.job, leaps_only=True).make_worker(), has_bands=True)


def _plan(network: Network, epsilon: float, longest: float) -> GeneralPlan:
    tables = LeapTables(epsilon=epsilon, longest=longest)
    planner = Planner(network, tables)
    found, programs = planner.finish(*shapes_source(network.spec, bound_branches=True)), planner.programs
    plan_pools(network, tables)
    # Outside a leap only a cohort fires an arrow many times at once, and it does so alone.
    plan_rivals(network, planner, [[arrow] for arrow in range(tables.rated, len(found.arrows))], tables)
    tables.branches_read_state = [
        program >= 0 and bool(set(programs.inputs(program)) - {network.time}) for program in tables.branch_program
    ]
    readers = [*range(tables.rated + len(found.conditions)), *tables.branch_program[tables.branch_program >= 0]]
    inputs = {node for reader in readers for node in programs.inputs(reader)}
    tables.bounded = sorted({node for reader in readers for node in programs.rows[reader]})
    tables.follows_time = network.time in inputs
    tables.watched_inputs = sorted((inputs | set(tables.watched_inputs.tolist())) - {network.time})
    tables.changing = np.unique(tables.effects)
    integrated = [node for program in tables.tracked_program for node in programs.inputs(program)]
    tables.is_guarded = np.isin(np.arange(planner.size), [*tables.watched_inputs, *tables.pooled, *integrated])
    tables.leap_cost = _STEPS_A_LEAP + _STEPS_AN_ARROW * len(found.arrows)
    return replace(found, stopping=found.curves)
