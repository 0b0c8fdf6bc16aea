"""All that decides a set of runs, wherever they are made."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from epidsl.model.network import Network
from epidsl.results.ensemble import Floats
from epidsl.runtime.block import Counts
from epidsl.simulate import methods
from epidsl.simulate.ensemble import Watcher
from epidsl.simulate.outputs import Outputs
from epidsl.simulate.worker import Job, Prepared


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
        return 1 if self.method == "ode" else self.runs

    @property
    def cells(self) -> int:
        """How many numbers one run adds to a result."""
        return len(self.outputs.times) * len(self.outputs.columns) + 1

    def prepare(self, watcher: Watcher) -> Prepared:
        times = self.outputs.times
        times = times if times[-1] == self.end else np.union1d(times, [self.end])
        job = Job(self.network, times, self.outputs.recorded, self.seed, self.runs, watcher, **self.tuning)
        return methods.implementation(self.network.spec, self.method).prepare(job)


@dataclass(frozen=True, eq=False)
class Piece:
    """Consecutive runs from `first` on, and the remarks of the method that made them."""

    first: int
    values: Floats
    events: Counts
    remarks: tuple[str, ...]
