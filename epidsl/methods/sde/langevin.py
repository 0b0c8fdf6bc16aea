"""Method `langevin`: the chemical Langevin equation (Gillespie, 2000), with noise sqrt(rate) dW on each arrow."""

from epidsl.diagnostics.errors import RunError
from epidsl.methods.job import Job, Prepared
from epidsl.methods.obstacles import not_counts
from epidsl.methods.particles import ParticleJob, Population
from epidsl.methods.sde.driver import PathPopulation, prepare_paths


def prepare(job: Job) -> Prepared:
    if told := not_counts(job.network):
        if told.severity == "error":
            raise RunError([told])
        job.watcher.warn(told)
    return prepare_paths(job, demographic=True)


def particles(request: ParticleJob) -> Population:
    return PathPopulation(request, prepare(request.job))
