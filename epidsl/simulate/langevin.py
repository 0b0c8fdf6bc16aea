"""Method `langevin`."""

from epidsl.simulate.sde import prepare_paths
from epidsl.simulate.worker import Job, Prepared


def prepare(job: Job) -> Prepared:
    return prepare_paths(job, demographic=True)
