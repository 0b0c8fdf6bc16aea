"""A study is all that determines a set of runs, whether they are made here or on a cluster."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from epidsl.diagnostics.errors import ModelError, RunError
from epidsl.diagnostics.records import Diagnostic
from epidsl.methods import choice
from epidsl.methods.job import Job, Prepared, Watcher
from epidsl.methods.table import METHODS
from epidsl.model.means import rough_means
from epidsl.model.network import Network
from epidsl.results.ensemble import Floats
from epidsl.runtime.block import Counts
from epidsl.simulate.outputs import FinishedOutputs, Outputs

if TYPE_CHECKING:
    from epidsl.simulate.fitted import DrawBinder, Fitted


@dataclass(frozen=True, eq=False)
class Study:
    network: Network
    method: str
    tuning: Mapping[str, float | None]
    outputs: Outputs
    end: float
    seed: int
    runs: int
    fitted: "Fitted | None" = None
    # This takes the place of the method's own `prepare`, for runs that are conditional on data.
    source: Callable[[Job], Prepared] | None = None

    def with_draws(self, fitted: "Fitted | None") -> "Study":
        """The study in which each run takes a draw of the parameters, if there are any."""
        if fitted is None or not fitted.has_draws:
            return self
        return replace(self, fitted=fitted, outputs=FinishedOutputs(self.network, *self.outputs.arguments))

    @property
    def distinct_runs(self) -> int:
        are_alike = METHODS[self.method].is_deterministic and not self.outputs.drawn and not self.fitted
        return 1 if are_alike else self.runs

    @property
    def cells(self) -> int:
        """How many numbers one run adds to a result."""
        return len(self.outputs.times) * len(self.outputs.columns) + 1

    def job(self, watcher: Watcher) -> Job:
        times = self.outputs.windows.grid
        times = times if times[-1] == self.end else np.union1d(times, [self.end])
        network = self.network
        if network.earlier and METHODS[self.method].counts_individuals:
            from epidsl.simulate.fitted import with_rounded_counts

            network = with_rounded_counts(network)
        return Job(network, times, self.outputs.recorded, self.seed, self.runs, watcher, **self.tuning)

    def prepare(self, watcher: Watcher) -> Prepared:
        if self.fitted:
            from epidsl.simulate.fitted import DrawBinder

            binder, order = DrawBinder(self.network, self.fitted), self.fitted.order(self.seed)
            return Prepared(partial(_WorkerWithDraws, self, binder, order, _WarningOnce(watcher)))
        for warning in rough_means(self.network) if not METHODS[self.method].counts_individuals else ():
            watcher.warn(warning)
        prepared = (self.source or choice.implementation(self.network.spec, self.method).prepare)(self.job(watcher))
        if not self.outputs.drawn:
            return prepared
        from epidsl.simulate.observation_noise import DrawingWorker, ObservationNoise, SharedSolution

        noise = ObservationNoise(self.network, self.outputs, self.method, self.seed, watcher)
        shared = SharedSolution(prepared.make_worker()) if METHODS[self.method].is_deterministic else None
        return replace(prepared, make_worker=lambda: DrawingWorker(shared or prepared.make_worker(), noise))


class _WarningOnce(Watcher):
    def __init__(self, watcher: Watcher) -> None:
        self._watcher, self._told = watcher, set[tuple[str, int | None]]()

    def compiling(self) -> None:
        self._watcher.compiling()

    def warn(self, warning: Diagnostic) -> None:
        if (warning.code, warning.line) not in self._told:
            self._told.add((warning.code, warning.line))
            self._watcher.warn(warning)


class _WorkerWithDraws:
    """Makes each run as a study of its own, with the network of its draw. It gives the finished columns."""

    def __init__(self, study: Study, binder: "DrawBinder", order: Counts, watcher: Watcher) -> None:
        self._study, self._binder, self._order, self._watcher = study, binder, order, watcher
        self.progress = 0.0

    def simulate(self, first: int, last: int, wanted: Callable[[], bool]) -> tuple[Floats, Counts]:
        outputs, events = self._study.outputs, np.zeros(last - first, np.int64)
        values = np.zeros((last - first, len(outputs.times), len(outputs.columns)))
        for row, run in enumerate(range(first, last)):
            if not wanted():
                break
            self.progress, draw = row, int(self._order[run % len(self._order)])
            try:
                own = self._study_of(self._binder.at(draw))
                recorded, (events[row],) = own.prepare(self._watcher).make_worker().simulate(run, run + 1, wanted)
            except (ModelError, RunError) as error:
                raise self._binder.located(error, draw) from None
            own.outputs.fill(recorded, values[row : row + 1])
        self.progress = 0.0
        return values, events

    def _study_of(self, network: Network) -> Study:
        study = self._study
        outputs = Outputs(network, *study.outputs.arguments)
        if (network.start, outputs.variables) != (study.network.start, study.outputs.variables):
            message = "the draws change the start or the members of the model, so their runs cannot be compared"
            raise RunError(
                [Diagnostic("E1227", message, None, "give the params that decide those one value, with --set")]
            )
        return replace(study, network=network, outputs=outputs, runs=1, fitted=None)


@dataclass(frozen=True, eq=False)
class Runs:
    """Consecutive runs from `first` on, and the remarks of the method that made them."""

    first: int
    values: Floats
    events: Counts
    remarks: tuple[str, ...]
