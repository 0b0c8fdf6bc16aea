"""Method `ode` in continuous time: differential equations, or renewal equations where there are timed arrows."""

from functools import lru_cache

from epidsl.codegen import flow, flow_source
from epidsl.model.network import Network
from epidsl.simulate.ode import failures
from epidsl.simulate.ode.solver import OdeWorker, link
from epidsl.simulate.worker import Job, Prepared


def kernel_source(_network: Network) -> str:
    return f"{flow_source.operations_source()}\n\n# The loop, which all models share.\n{flow_source.LOOP}"


@lru_cache(maxsize=8)
def _plan(network: Network) -> flow.FlowPlan:
    plan = flow.plan(network)
    failures.check_means(network, plan)
    return plan


def prepare(job: Job) -> Prepared:
    plan = _plan(job.network)
    link(plan.tables, job.watcher)
    if plan.clocked:
        # Imported only now, as it brings parts of SciPy with it.
        from epidsl.simulate.ode.renewal import RenewalWorker

        renewal = RenewalWorker(job, plan)
        return Prepared(lambda: renewal)
    worker = OdeWorker(job, plan)
    return Prepared(lambda: worker)
