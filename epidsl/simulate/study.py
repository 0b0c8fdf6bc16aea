"""A study is all that determines a set of runs, whether they are made here or on a cluster."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from epidsl.methods import choice
from epidsl.methods.job import Job, Prepared, Watcher
from epidsl.methods.table import METHODS
from epidsl.model.means import rough_means
from epidsl.model.network import Network
from epidsl.results.ensemble import Floats
from epidsl.runtime.block import Counts
from epidsl.simulate.outputs import Outputs


@dataclass(frozen=True, eq=False)
class Study:
    network: Network
    method: str
    tuning: Mapping[str, float | None]
    outputs: Outputs
    end: float
    seed: int
    runs: int

    @property
    def distinct_runs(self) -> int:
        return 1 if METHODS[self.method].is_deterministic and not self.outputs.drawn else self.runs

    @property
    def cells(self) -> int:
        """How many numbers one run adds to a result."""
        return len(self.outputs.times) * len(self.outputs.columns) + 1

    def job(self, watcher: Watcher) -> Job:
        times = self.outputs.windows.grid
        times = times if times[-1] == self.end else np.union1d(times, [self.end])
        return Job(self.network, times, self.outputs.recorded, self.seed, self.runs, watcher, **self.tuning)

    def prepare(self, watcher: Watcher) -> Prepared:
        for warning in rough_means(self.network) if not METHODS[self.method].counts_individuals else ():
            watcher.warn(warning)
        prepared = choice.implementation(self.network.spec, self.method).prepare(self.job(watcher))
        if not self.outputs.drawn:
            return prepared
        from epidsl.simulate.observation_noise import DrawingWorker, ObservationNoise, SharedSolution

        noise = ObservationNoise(self.network, self.outputs, self.method, self.seed, watcher)
        shared = SharedSolution(prepared.make_worker()) if METHODS[self.method].is_deterministic else None
        return replace(prepared, make_worker=lambda: DrawingWorker(shared or prepared.make_worker(), noise))


@dataclass(frozen=True, eq=False)
class Runs:
    """Consecutive runs from `first` on, and the remarks of the method that made them."""

    first: int
    values: Floats
    events: Counts
    remarks: tuple[str, ...]
