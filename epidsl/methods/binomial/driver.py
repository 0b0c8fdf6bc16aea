"""Prepares a job for the method `binomial`: in vector lanes where the model allows, and otherwise run by run."""

from dataclasses import replace

import numpy as np

from epidsl.diagnostics.errors import RunError, UsageError
from epidsl.ir.forms.arrays import snap
from epidsl.methods.counts import with_whole_counts
from epidsl.methods.discrete import driver as discrete
from epidsl.methods.discrete import plan as steps
from epidsl.methods.discrete.lanes.particles import in_lanes
from epidsl.methods.discrete.lanes.plan import plan_lanes
from epidsl.methods.discrete.lanes.worker import LaneWorker
from epidsl.methods.exact.general.particles import TablePopulation
from epidsl.methods.job import Job, Prepared
from epidsl.methods.obstacles import takes_two
from epidsl.methods.particles import ParticleJob, Population
from epidsl.model.network import Network
from epidsl.model.template import shared_plan
from epidsl.runtime.simd.samplers import LANES
from epidsl.syntax.spelling import number_text

_STEP, _MOST_STEPS = 0.25, 1e9
# A step such as 0.083333 stands for 1/12, and a time within this share of a step stands for the step's end.
_SLACK = 1e-4


def kernel_source(network: Network) -> str:
    source = steps.plan_from_rates(steps.lowered(network), _STEP).source
    return f"{source}\n\n# The loop, which all models share.\n{steps.LOOP}"


def prepare(job: Job) -> Prepared:
    job, step, between = _on_steps(job)
    remark = f"step {number_text(float(f'{step:.6g}'))}" + ", and rows between steps show the last one" * bool(between)
    if plan := plan_lanes(replace(job, network=with_whole_counts(job.network)), step):
        return Prepared(lambda: LaneWorker(job, plan), (remark,), LANES)
    return replace(_run_by_run(job, step), remarks=(remark,))


def particles(request: ParticleJob) -> Population:
    job, step, between = _on_steps(request.job)
    if between:
        raise UsageError(
            f"the time {number_text(between[0])} lies between two steps of {number_text(step)}; "
            "give a dt that divides the times of the data"
        )
    request = replace(request, job=job)
    return in_lanes(request, step) or TablePopulation(request, lambda: _run_by_run(job, step).make_worker(), False)


def _on_steps(job: Job) -> tuple[Job, float, list[float]]:
    """The job with its times moved onto the ends of steps, the step, and the times that lie between steps."""
    if found := takes_two(job.network):
        raise RunError([found])
    step, start = job.dt or _STEP, job.network.start
    if (job.times[-1] - start) / step > _MOST_STEPS:
        raise UsageError(f"dt is {number_text(step)}, so the run would take over a billion steps; give a longer one")
    if step < 1 and abs(round(1 / step) * step - 1) < _SLACK / 2:
        step = 1 / round(1 / step)
    numbers = (job.times - start) / step
    is_on_a_step = abs(numbers - np.rint(numbers)) <= _SLACK
    ends = np.where(np.rint(numbers) > 0, snap(start + np.rint(numbers) * step, start), start)
    times = np.where(is_on_a_step, np.maximum(ends, job.times), job.times)
    return replace(job, times=times), step, job.times[~is_on_a_step].tolist()


def _run_by_run(job: Job, step: float) -> Prepared:
    network = steps.lowered(with_whole_counts(job.network))
    key = steps.plan_from_rates, step, network.start
    plan = shared_plan(
        job.network, key, network, lambda: steps.plan_from_rates(network, step), lambda at: at.bind(network)
    )
    return discrete.prepare_workers(
        replace(job, network=network), plan, int((job.times[-1] - network.start) / step) + 1
    )
