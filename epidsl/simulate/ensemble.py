"""Shares runs out among threads."""

import os
import threading
import time
from collections.abc import Iterator
from functools import partial

import numpy as np

from epidsl.methods.job import Prepared, Watcher, Worker
from epidsl.results.ensemble import Floats
from epidsl.runtime.background import SECONDS_BETWEEN_LOOKS, on_threads
from epidsl.runtime.block import Counts
from epidsl.simulate.outputs import Outputs

_CELLS_PER_BATCH = 1 << 19


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _batches(runs: range, threads: int, together: int, most: int) -> Iterator[tuple[int, int]]:
    """The batches shrink towards the end, so that all threads finish at about the same time."""
    first, fewest = runs.start, min(together, -(-len(runs) // threads))
    while first < runs.stop:
        share = (runs.stop - first) // (2 * threads - 1)
        last = min(first + max(fewest, min(share, most) // together * together), runs.stop)
        yield first, last
        first = last


def run_ensemble(
    prepared: Prepared, outputs: Outputs, runs: range, threads: int, watcher: Watcher, total: int = 0
) -> tuple[Floats, Counts]:
    """Progress is reported out of `total` runs. If several runs fail, the fault raised is that of the first."""
    values = np.empty((len(runs), len(outputs.times), len(outputs.columns)))
    events = np.empty(len(runs), np.int64)
    cells = len(outputs.windows.grid) * max(len(outputs.columns), len(outputs.recorded), 1)
    batches = _batches(runs, threads, prepared.together, max(1, _CELLS_PER_BATCH // cells))
    workers = [prepared.make_worker() for _ in range(min(threads, len(runs)))]
    faults: dict[int, BaseException] = {}
    lock, done, limit, reported = threading.Lock(), runs.start, runs.stop, time.monotonic()

    def report() -> None:
        nonlocal reported
        if (now := time.monotonic()) - reported >= SECONDS_BETWEEN_LOOKS:
            reported = now
            watcher.running(min(done + sum(worker.progress for worker in workers), runs.stop), total or runs.stop)

    def is_wanted(first: int) -> bool:
        if len(workers) == 1:
            report()
        return first < limit

    def work(worker: Worker) -> None:
        nonlocal done, limit
        while True:
            with lock:
                first, last = next(batches, (runs.stop, runs.stop))
            if first >= limit:
                return
            rows = slice(first - runs.start, last - runs.start)
            try:
                recorded, events[rows] = worker.simulate(first, last, partial(is_wanted, first))
                outputs.fill(recorded, values[rows])
            except BaseException as fault:
                with lock:
                    faults[first], limit = fault, min(limit, first)
            with lock:
                done += last - first

    try:
        if len(workers) == 1:
            # A kernel returns often enough for this thread to take Ctrl-C itself.
            work(workers[0])
        else:
            on_threads([partial(work, worker) for worker in workers], report)
    finally:
        limit = 0
    if faults:
        raise faults[min(faults)]
    return values, events
