"""Cuts a sweep into blocks, and shares those out among threads or over a cluster."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

from epidsl._version import __version__
from epidsl.diagnostics.errors import Error
from epidsl.methods.job import Watcher
from epidsl.model.template import Binder
from epidsl.results.ensemble import Floats
from epidsl.runtime.background import on_threads
from epidsl.sweep.points import AbandonedError, Block, Evaluator, Plan, Tally

_CELLS_PER_BLOCK = 1 << 19
_TASKS_PER_THREAD = 2
_SECONDS_FOR_NEW_WORKER = 30

Take = Callable[[Block, Tally], None]


@dataclass(frozen=True, eq=False)
class Work:
    """`groups` has the places of each scenario's points. A run takes up `cells`, and is fastest with `together`."""

    plan: Plan
    points: Floats
    groups: Sequence[tuple[str | None, Sequence[int]]]
    runs: int
    cells: int
    together: int

    def blocks(self, threads: int) -> Iterator[Block]:
        """They shrink towards the end, so that all threads finish at about the same time."""
        left, most = self.plan.rows, max(1, _CELLS_PER_BLOCK // self.cells)
        fewest = min(self.together, -(-left // threads))
        for scenario, numbers in self.groups:
            done = 0
            while done < len(numbers) * self.runs:
                point, run = divmod(done, self.runs)
                size = min(max(fewest, left // (2 * threads - 1)), most)
                chosen = numbers[point : point + (1 if run else max(1, size // self.runs))]
                runs = range(run, min(run + size, self.runs))
                yield Block(scenario, chosen, self.points[chosen], runs)
                done, left = done + len(chosen) * len(runs), left - len(chosen) * len(runs)


def work_here(work: Work, networks: dict[str | None, Binder], threads: int, watcher: Watcher, take: Take) -> None:
    evaluators = [Evaluator(work.plan, networks, watcher.compiling) for _ in range(min(threads, work.plan.rows))]
    blocks, lock = work.blocks(len(evaluators)), threading.Lock()
    faults: list[BaseException] = []
    done, going = 0, True

    def labour(evaluator: Evaluator) -> None:
        nonlocal done, going
        try:
            while True:
                with lock:
                    block = next(blocks, None)
                if block is None:
                    return
                tally = evaluator.evaluate(block, lambda: going)
                with lock:
                    take(block, tally)
                    done += len(block.numbers) * len(block.runs)
        except BaseException as fault:
            faults.append(fault)
            going = False

    def report() -> None:
        watcher.running(min(done + sum(it.progress for it in evaluators), work.plan.rows), work.plan.rows)

    try:
        on_threads([partial(labour, evaluator) for evaluator in evaluators], report)
    finally:
        going = False
    if faults:
        raise faults[0]


def work_there(work: Work, cluster: object, threads: int, watcher: Watcher, take: Take) -> None:
    from epidsl.simulate.cluster.connection import connected, count_threads
    from epidsl.simulate.cluster.spread import collect, ship

    with connected(cluster, min(threads, work.plan.rows)) as client:
        most = _TASKS_PER_THREAD * count_threads(client, _SECONDS_FOR_NEW_WORKER)
        shipped, blocks, done = ship(client, work.plan), work.blocks(most), 0
        pending: deque = deque()
        try:
            while done < work.plan.rows:
                while len(pending) < 2 * most and (block := next(blocks, None)):
                    # Wrapped, so that Dask does not take the record apart.
                    task = partial(_evaluate, __version__, block)
                    pending.append((block, client.submit(task, shipped, pure=False)))
                tally = collect(client, pending[0][1], lambda: None)
                if isinstance(tally, Error):
                    raise tally
                block = pending.popleft()[0]
                take(block, tally)
                done += len(block.numbers) * len(block.runs)
                watcher.running(done, work.plan.rows)
        finally:
            for future in (shipped, *(future for _, future in pending)):
                future.release()


def _evaluate(version: str, block: Block, parcel: bytes) -> Tally | Error:
    """What a cluster's worker does. A fault travels as a value, since Dask would log it with a traceback."""
    from distributed import Reschedule

    from epidsl.simulate.cluster.task import cancellation, check_version

    is_cancelled = cancellation()
    try:
        check_version(version)
        return _evaluator(parcel, threading.get_ident()).evaluate(block, lambda: not is_cancelled())
    except Error as fault:
        return fault
    except AbandonedError:
        raise Reschedule from None


@lru_cache(maxsize=16)
def _evaluator(parcel: bytes, _thread: int) -> Evaluator:
    from epidsl.simulate.cluster.parcel import unpack

    return Evaluator(unpack(parcel), {}, lambda: None)
