"""Shares runs out among threads."""

import os
import threading
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Protocol, TypeVar

import numpy as np
import psutil

from epidsl.diagnostics.errors import RunError
from epidsl.diagnostics.records import Diagnostic
from epidsl.results.ensemble import Floats
from epidsl.runtime.block import Counts
from epidsl.simulate.outputs import Outputs

Made = TypeVar("Made")

_CELLS_PER_BATCH = 1 << 19
_SECONDS_BETWEEN_REPORTS = 0.1


class Watcher:
    """Is told how the work goes. This one passes on warnings alone."""

    def warn(self, warning: Diagnostic) -> None:
        warnings.warn(str(warning), RuntimeWarning, stacklevel=2)

    def compiling(self) -> None:
        pass

    def running(self, done: float, runs: int) -> None:
        pass


class Worker(Protocol):
    """One thread's means of simulating."""

    def simulate(self, first: int, last: int, wanted: Callable[[], bool]) -> tuple[Floats, Counts]:
        """What is recorded of runs `first` to `last - 1`, and their events. Gives up early once not `wanted`."""

    @property
    def progress(self) -> float:
        """The runs done of the batch under way, with the fraction of the present one."""


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_background(work: Callable[[], Made]) -> Made:
    """Keeps the main thread free to take Ctrl-C, which compiled code and LLVM would hold up or swallow."""
    outcome: list = []

    def attempt() -> None:
        try:
            outcome.extend((work(), None))
        except BaseException as error:
            outcome.extend((None, error))

    _wait([threading.Thread(target=attempt, daemon=True)], lambda: None)
    if outcome[1] is not None:
        raise outcome[1]
    return outcome[0]


def _wait(threads: list[threading.Thread], meanwhile: Callable[[], None]) -> None:
    for thread in threads:
        thread.start()
    for thread in threads:
        while thread.is_alive():
            thread.join(_SECONDS_BETWEEN_REPORTS)
            meanwhile()


def check_room(outputs: Outputs, runs: int) -> None:
    needed = 8 * runs * (len(outputs.times) * len(outputs.columns) + 1)
    if needed > (free := psutil.virtual_memory().available):
        message = f"the result would take {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB of memory is free"
        raise RunError([Diagnostic("E0803", message, None, "ask for fewer runs, times (--every) or columns (--vars)")])


def _batches(runs: int, threads: int, together: int, most: int) -> Iterator[tuple[int, int]]:
    """They shrink towards the end, so that all threads finish at about the same time."""
    first, fewest = 0, min(together, -(-runs // threads))
    while first < runs:
        share = (runs - first) // (2 * threads - 1)
        last = min(first + max(fewest, min(share, most) // together * together), runs)
        yield first, last
        first = last


def run_ensemble(
    make_worker: Callable[[], Worker], together: int, outputs: Outputs, runs: int, threads: int, watcher: Watcher
) -> tuple[Floats, Counts]:
    """If runs fail, raises the fault of the first of them, whichever thread meets its own sooner."""
    values = np.empty((runs, len(outputs.times), len(outputs.columns)))
    events = np.empty(runs, np.int64)
    cells = len(outputs.times) * max(len(outputs.columns), len(outputs.recorded), 1)
    batches = _batches(runs, threads, together, max(1, _CELLS_PER_BATCH // cells))
    workers = [make_worker() for _ in range(min(threads, runs))]
    faults: dict[int, BaseException] = {}
    lock, done, limit = threading.Lock(), 0, runs

    def is_wanted(first: int) -> bool:
        return first < limit

    def work(worker: Worker) -> None:
        nonlocal done, limit
        while True:
            with lock:
                first, last = next(batches, (runs, runs))
            if first >= limit:
                return
            try:
                recorded, events[first:last] = worker.simulate(first, last, partial(is_wanted, first))
                outputs.fill(recorded, values[first:last])
            except BaseException as fault:
                with lock:
                    faults[first], limit = fault, min(limit, first)
            with lock:
                done += last - first

    try:
        crew = [threading.Thread(target=work, args=(worker,), daemon=True) for worker in workers]
        _wait(crew, lambda: watcher.running(min(done + sum(worker.progress for worker in workers), runs), runs))
    finally:
        limit = 0
    if faults:
        raise faults[min(faults)]
    return values, events
