"""Method `langevin`."""

from epidsl.diagnostics.errors import RunError
from epidsl.simulate.job import Job, Prepared
from epidsl.simulate.sde.driver import prepare_paths
from epidsl.simulate.starts import not_counts


def prepare(job: Job) -> Prepared:
    if told := not_counts(job.network):
        if told.severity == "error":
            raise RunError([told])
        job.watcher.warn(told)
    return prepare_paths(job, demographic=True)
