"""Method `ode` in continuous time: differential equations, or renewal equations where there are timed arrows."""

from epidsl.codegen import flow_source
from epidsl.model.network import Network
from epidsl.simulate.job import Job, Prepared
from epidsl.simulate.ode.attempts import Attempts


def kernel_source(_network: Network) -> str:
    return f"{flow_source.operations_source()}\n\n# The loop, which all models share.\n{flow_source.LOOP}"


def prepare(job: Job, checked: bool = True) -> Prepared:
    """Unless `checked`, renewal equations are solved once, and the error of the whole solution is not estimated."""
    worker = Attempts(job, checked)
    return Prepared(lambda: worker)
