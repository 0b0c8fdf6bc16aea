"""A cluster on this machine, on loopback alone.

Its workers are plain subprocesses. Those of multiprocessing would import the user's script again.
"""

import asyncio
import logging
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from distributed import Client, LocalCluster, Worker

import epidsl._version
from epidsl.simulate.cluster.faults import unusable

_LOOPBACK = "127.0.0.1"
_ANY_PORT = f"{_LOOPBACK}:0"
# Kernels release the GIL, so threads do as well as processes, and share their memory and their compiling.
_MOST_PROCESSES = 4


@contextmanager
def local_cluster(threads: int) -> Iterator[Client]:
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="epidsl-", ignore_cleanup_errors=True))
        cluster = stack.enter_context(
            LocalCluster(
                n_workers=0,
                host=_LOOPBACK,
                protocol="tcp",
                dashboard_address=_ANY_PORT,
                scheduler_kwargs={"dashboard": False, "local_directory": folder},
                silence_logs=logging.CRITICAL,
            )
        )
        count = min(threads, _MOST_PROCESSES)
        shares = (len(range(place, threads, count)) for place in range(count))
        workers = [stack.enter_context(_worker(cluster.scheduler_address, share, folder)) for share in shares]
        client = stack.enter_context(Client(cluster, set_as_default=False))
        while len(client.nthreads()) < count:
            if any(worker.poll() is not None for worker in workers):
                raise unusable("a local worker could not start", "leave out the cluster: threads use every core too")
            time.sleep(0.05)
        yield client


@contextmanager
def _worker(scheduler: str, threads: int, folder: str) -> Iterator[subprocess.Popen]:
    paths = [str(Path(epidsl._version.__file__).parents[1]), *filter(None, sys.path)]
    with subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, scheduler, str(threads), folder],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)},
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


async def _serve(scheduler: str, threads: str, folder: str) -> None:
    options = {"host": _LOOPBACK, "dashboard_address": _ANY_PORT, "local_directory": folder, "memory_limit": 0}
    async with Worker(scheduler, nthreads=int(threads), death_timeout=60, **options) as worker:  # type: ignore[arg-type]
        await worker.finished()


def _end_with_parent() -> None:
    """The pipe closes however the parent ends."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    asyncio.run(_serve(*sys.argv[1:]))
