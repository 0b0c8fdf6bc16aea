"""Method `sde`, and what `langevin` shares with it."""

from functools import lru_cache

from epidsl.codegen import noise, noise_source
from epidsl.model.network import Network
from epidsl.simulate.job import Job, Prepared
from epidsl.simulate.ode.failures import check_means
from epidsl.simulate.ode.solver import link, load
from epidsl.simulate.sde.worker import PathWorker, lanes_for
from epidsl.syntax.spelling import number_text


@lru_cache(maxsize=8)
def _plan(network: Network, demographic: bool, end: float, dt: float | None) -> noise.NoisePlan:
    plan = noise.plan(network, demographic, end, dt)
    check_means(plan.flow)
    return plan


def prepare_paths(job: Job, demographic: bool) -> Prepared:
    plan = _plan(job.network, demographic, float(job.times[-1]), job.dt)
    link(plan.flow.tables, job.watcher)
    kernel = load(noise_source.LOOP, job.watcher)
    remark = f"step at most {number_text(plan.scheme.longest)}"
    return Prepared(lambda: PathWorker(job, plan, kernel), (remark,), lanes_for(plan))


def prepare(job: Job) -> Prepared:
    return prepare_paths(job, demographic=False)
