"""Method `sde`, and what `langevin` shares with it."""

from functools import lru_cache

from epidsl.methods.job import Job, Prepared
from epidsl.methods.ode.failures import check_means
from epidsl.methods.ode.solver import link, load
from epidsl.methods.sde import plan as noise
from epidsl.methods.sde.worker import PathWorker, lanes_for
from epidsl.model.network import Network
from epidsl.syntax.spelling import number_text


@lru_cache(maxsize=8)
def _plan(network: Network, demographic: bool, end: float, dt: float | None) -> noise.NoisePlan:
    plan = noise.plan(network, demographic, end, dt)
    check_means(plan.flow)
    return plan


def prepare_paths(job: Job, demographic: bool) -> Prepared:
    plan = _plan(job.network, demographic, float(job.times[-1]), job.dt)
    link(plan.flow.tables, job.watcher)
    kernel = load(LOOP, job.watcher)
    remark = f"step at most {number_text(plan.scheme.longest)}"
    return Prepared(lambda: PathWorker(job, plan, kernel), (remark,), lanes_for(plan))


def prepare(job: Job) -> Prepared:
    return prepare_paths(job, demographic=False)


LOOP = """\
from epidsl.methods.ode.kernel.records import OdeTables, OdeRun
from epidsl.runtime.jit import entry
from epidsl.methods.sde.kernel import loop
from epidsl.methods.sde.kernel.records import Paths, Scheme


@entry(OdeTables, Scheme, Paths, OdeRun)
def advance(tables, scheme, run, solve):
    loop.advance(tables, scheme, run, solve)
"""
