"""What a cluster's worker does, the parcel in which a study reaches it, and what can be wrong with a cluster."""

import pickle
import threading
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from io import BytesIO
from typing import Any

import cloudpickle  # type: ignore[import-untyped]
import sympy
from distributed import Reschedule, get_worker

from epidsl._version import __version__
from epidsl.diagnostics.errors import Error, RunError
from epidsl.diagnostics.records import Diagnostic
from epidsl.methods.job import Prepared, Watcher
from epidsl.simulate.ensemble import run_ensemble
from epidsl.simulate.study import Runs, Study

_CACHED_FUNCTION = type(cache(abs))
_PREPARING = threading.Lock()


@dataclass(frozen=True)
class Answer:
    """A fault is returned and not raised, since Dask would log it with a traceback."""

    outcome: Runs | Error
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
        values, events = run_ensemble(prepared, study.outputs, range(first, last), 1, watcher)
    except Error as fault:
        return Answer(fault)
    return Answer(Runs(first, values, events, prepared.remarks), tuple(warnings))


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


def pack(study: object) -> bytes:
    """The model's text, its tables and its checked network as bytes, so that a worker reads no file."""
    image = BytesIO()
    _Packer(image).dump(study)
    return zlib.compress(image.getbuffer(), 1)


def unpack(parcel: bytes) -> Any:
    return pickle.loads(zlib.decompress(parcel))


class _Packer(cloudpickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        # sympy would simplify these as it reads them back, and so cancel I/I or reorder a sum.
        if isinstance(thing, sympy.Add | sympy.Mul | sympy.Pow):
            return _as_written, (type(thing), thing.args)
        if isinstance(thing, _CACHED_FUNCTION):
            return cache, (thing.__wrapped__,)
        return super().reducer_override(thing)


def _as_written(operation: type, operands: tuple) -> sympy.Expr:
    return operation(*operands, evaluate=False)


def unusable(message: str, fix: str) -> RunError:
    return RunError([Diagnostic("E0810", message, None, fix)])


def other_version(who: str, what: str, theirs: str | None, ours: str) -> RunError:
    has = f"has {what} {theirs}" if theirs else f"does not have {what}"
    return unusable(f"{who} {has}, and this is {what} {ours}", f"install {what} {ours} there, and start it again")


def lost_scheduler() -> RunError:
    fix = "check that it is still running, and that nobody restarted the cluster or closed the client"
    return unusable("the scheduler went away or cancelled the runs", fix)
