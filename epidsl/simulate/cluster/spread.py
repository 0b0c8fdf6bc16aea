"""Hands runs to a cluster, and takes them back in order."""

import warnings
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any

from distributed import Client, Future, KilledWorker

from epidsl._version import __version__
from epidsl.diagnostics.errors import Error
from epidsl.methods.job import Watcher
from epidsl.simulate.cluster.connection import count_threads
from epidsl.simulate.cluster.local import check_local_workers
from epidsl.simulate.cluster.task import Answer, lost_scheduler, pack, simulate_runs, unusable
from epidsl.simulate.study import Runs, Study

_CELLS_PER_TASK = 1 << 20
_TASKS_PER_THREAD = 4
_SECONDS_FOR_NEW_WORKER = 30


def ship(client: Client, study: object) -> Future:
    """Sends the study as a task, because scattered data would be lost with the worker that holds it."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return client.submit(bytes, pack(study), pure=False)


def collect(client: Client, future: Future, meanwhile: Callable[[], None]) -> Any:
    """Waits for a task. Raises `RunError` if the cluster fails."""
    patience = 0.5
    while True:
        was_done = future.done()
        try:
            return future.result(timeout=patience)
        except TimeoutError:
            # Dask counts the transfer against the timeout too, and starts it anew each time.
            patience = 2 * patience if was_done else 0.5
            count_threads(client, _SECONDS_FOR_NEW_WORKER)
            meanwhile()
        except KilledWorker:
            check_local_workers(client)
            fix = "look in their logs; they may need more memory, or a longer time limit"
            raise unusable("one worker after another died on the same runs", fix) from None
        except (CancelledError, OSError):
            raise lost_scheduler() from None
        except Exception as fault:
            fix = "check that each worker has enough memory, and the same packages as this machine"
            raise unusable(f"a worker failed ({type(fault).__name__})", fix) from fault


def spread(client: Client, study: Study, watcher: Watcher) -> Iterator[Runs]:
    """Few tasks are out at any time, so that finished runs do not pile up. The first fault is that of the first run."""
    runs, shipped = study.distinct_runs, ship(client, study)
    pending: deque[tuple[Future, int]] = deque()
    given, taken, warned = 0, 0, set()

    def report() -> None:
        watcher.running(taken + sum(size for future, size in pending if future.done()), runs)

    try:
        while taken < runs:
            most_tasks = _TASKS_PER_THREAD * count_threads(client, _SECONDS_FOR_NEW_WORKER)
            size = max(1, min(runs // most_tasks, _CELLS_PER_TASK // study.cells))
            while given < runs and len(pending) < most_tasks:
                batch = range(given, min(given + size, runs))
                arguments = __version__, shipped, batch.start, batch.stop
                pending.append((client.submit(simulate_runs, *arguments, pure=False, priority=-given), len(batch)))
                given = batch.stop
            answer: Answer = collect(client, pending[0][0], report)
            for warning in answer.warnings:
                if str(warning) not in warned:
                    warned.add(str(warning))
                    watcher.warn(warning)
            if isinstance(answer.outcome, Error):
                raise answer.outcome
            taken += pending.popleft()[1]
            report()
            yield answer.outcome
    finally:
        for future in (shipped, *(future for future, _ in pending)):
            future.release()
