"""Runs chains in turns, on threads or on a cluster, so that all have come about as far if the work is interrupted."""

import threading
import time
from collections import deque
from functools import lru_cache, partial

from epidsl._version import __version__
from epidsl.diagnostics.errors import Error
from epidsl.inference.sampling.chain import Chain
from epidsl.inference.sampling.target import Target
from epidsl.methods.job import Watcher
from epidsl.runtime.background import on_threads

_SECONDS_A_TURN, _SECONDS_A_TASK = 0.3, 5.0


def run_locally(target: Target, chains: list[Chain], threads: int, watcher: Watcher) -> None:
    waiting, stop, faults = deque(chains), threading.Event(), list[BaseException]()

    def serve() -> None:
        try:
            while not stop.is_set():
                try:
                    chain = waiting.popleft()
                except IndexError:
                    return
                _take_turn(target, chain, _SECONDS_A_TURN, stop)
                if chain.done < chain.length:
                    waiting.append(chain)
        except BaseException as fault:
            faults.append(fault)
            stop.set()

    try:
        on_threads([serve] * min(threads, len(chains)), partial(_report, chains, watcher))
    finally:
        stop.set()
        for sampler in target.samplers:
            sampler.stop = 1
    if faults:
        raise faults[0]


def run_remotely(target: Target, chains: list[Chain], cluster: object, threads: int, watcher: Watcher) -> None:
    from epidsl.simulate.cluster.connection import connected
    from epidsl.simulate.cluster.spread import collect, ship

    with connected(cluster, min(threads, len(chains))) as client:
        shipped = ship(client, target.problem)

        def submit(index: int) -> tuple:
            # Wrapped, so that Dask does not take the chain apart.
            return index, client.submit(partial(_remote_turn, __version__, chains[index]), shipped, pure=False)

        pending = deque(map(submit, range(len(chains))))
        try:
            while pending:
                outcome = collect(client, pending[0][1], partial(_report, chains, watcher))
                if isinstance(outcome, Error):
                    raise outcome
                index = pending.popleft()[0]
                chains[index] = outcome
                if outcome.done < outcome.length:
                    pending.append(submit(index))
        finally:
            for future in (shipped, *(future for _, future in pending)):
                future.release()


def _take_turn(target: Target, chain: Chain, seconds: float, stop: threading.Event) -> None:
    began, count = time.monotonic(), 1
    while chain.done < chain.length and not stop.is_set() and (now := time.monotonic()) < began + seconds:
        chain.advance(target, count, stop)
        count *= 2 if time.monotonic() < now + 0.1 else 1


def _report(chains: list[Chain], watcher: Watcher) -> None:
    stage = "warming up" if any(chain.done < chain.warmup for chain in chains) else "sampling"
    watcher.working(stage, sum(chain.done for chain in chains), sum(chain.length for chain in chains))


def _remote_turn(version: str, chain: Chain, parcel: bytes) -> Chain | Error:
    """What a cluster's worker does. A fault travels as a value, since Dask would log it with a traceback."""
    from epidsl.simulate.cluster.task import check_version

    try:
        check_version(version)
        _take_turn(_target(parcel), chain, _SECONDS_A_TASK, threading.Event())
    except Error as fault:
        return fault
    return chain


@lru_cache(maxsize=4)
def _target(parcel: bytes) -> Target:
    from epidsl.simulate.cluster.task import unpack

    return Target(unpack(parcel))
