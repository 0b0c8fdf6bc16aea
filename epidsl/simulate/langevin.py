"""Method `langevin`."""

from epidsl.diagnostics.errors import RunError
from epidsl.simulate.sde import prepare_paths
from epidsl.simulate.starts import not_counts
from epidsl.simulate.worker import Job, Prepared


def prepare(job: Job) -> Prepared:
    if told := not_counts(job.network):
        if told.severity == "error":
            raise RunError([told])
        job.watcher.warn(told)
    return prepare_paths(job, demographic=True)
