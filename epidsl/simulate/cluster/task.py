"""What a cluster's worker does."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

from distributed import Reschedule, get_worker

from epidsl._version import __version__
from epidsl.diagnostics.errors import Error
from epidsl.diagnostics.records import Diagnostic
from epidsl.methods.job import Prepared, Watcher
from epidsl.simulate.cluster.faults import other_version
from epidsl.simulate.cluster.parcel import unpack
from epidsl.simulate.ensemble import run_ensemble
from epidsl.simulate.study import Piece, Study

_PREPARING = threading.Lock()


@dataclass(frozen=True)
class Answer:
    """A fault travels as a value, since Dask would log it with a traceback."""

    outcome: Piece | Error
    warnings: tuple[Diagnostic, ...] = ()


def check_version(version: str) -> None:
    """It is checked in each task too, as a worker may join at any time."""
    if version != __version__:
        raise other_version(f"the worker {get_worker().address}", "epidsl", __version__, version)


def cancellation() -> Callable[[], bool]:
    """A test of whether the task under way has been cancelled."""
    worker = get_worker()
    key = worker.get_current_task()
    return lambda: getattr(worker.state.tasks.get(key), "state", "cancelled") == "cancelled"


def simulate_runs(version: str, parcel: bytes, first: int, last: int) -> Answer:
    watcher = _Abandoning(cancellation())
    try:
        check_version(version)
        with _PREPARING:
            study, prepared, warnings = _prepared(parcel)
        values, events = run_ensemble(
            prepared.make_worker, prepared.together, study.outputs, range(first, last), 1, watcher
        )
    except Error as fault:
        return Answer(fault)
    return Answer(Piece(first, values, events, prepared.remarks), tuple(warnings))


@lru_cache(maxsize=4)
def _prepared(parcel: bytes) -> tuple[Study, Prepared, list[Diagnostic]]:
    study, watcher = unpack(parcel), _Collecting()
    return study, study.prepare(watcher), watcher.warnings


class _Collecting(Watcher):
    def __init__(self) -> None:
        self.warnings: list[Diagnostic] = []

    def warn(self, warning: Diagnostic) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)


class _Abandoning(Watcher):
    """Frees the worker when nobody waits for the runs any more, as after Ctrl-C."""

    def __init__(self, is_cancelled: Callable[[], bool]) -> None:
        self._is_cancelled = is_cancelled

    def running(self, done: float, runs: int) -> None:
        if self._is_cancelled():
            raise Reschedule
