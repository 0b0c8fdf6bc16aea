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
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from weakref import WeakKeyDictionary

import psutil
from distributed import Client, LocalCluster, Worker

import epidsl._version
from epidsl.simulate.cluster.task import unusable

_LOOPBACK = "127.0.0.1"
_ANY_PORT = f"{_LOOPBACK}:0"
# Kernels release the GIL, so threads do as well as processes, and share their memory and their compiling.
_MOST_PROCESSES = 4
_WORKERS: WeakKeyDictionary[Client, list[subprocess.Popen]] = WeakKeyDictionary()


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
        shares = (len(range(k, threads, count)) for k in range(count))
        workers = [stack.enter_context(_worker(cluster.scheduler_address, share, folder)) for share in shares]
        client = stack.enter_context(Client(cluster, set_as_default=False))
        while len(client.nthreads()) < count:
            if any(worker.poll() is not None for worker in workers):
                raise unusable("a local worker could not start", "leave out the cluster: threads use every core too")
            time.sleep(0.05)
        _WORKERS[client] = workers
        yield client


def check_local_workers(client: Client) -> None:
    """Raises if this is a local cluster whose workers have all died, since none will come in their place."""
    statuses = [worker.poll() for worker in _WORKERS.get(client, ())]
    if statuses and None not in statuses:
        who, status = "the local worker" if len(statuses) == 1 else "every local worker", statuses[-1] or 0
        how = f"killed by signal {-status}" if status < 0 else f"with exit status {status}"
        fix = "the system may have run out of memory; use fewer --threads, or leave out the cluster"
        raise unusable(f"{who} died, {how}", fix)


@contextmanager
def _worker(scheduler: str, threads: int, folder: str) -> Iterator[subprocess.Popen]:
    paths = [str(Path(epidsl._version.__file__).parents[1]), *filter(None, sys.path)]
    with subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, str(os.getpid()), scheduler, str(threads), folder],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        # Either keeps Ctrl-C from the workers, the second on Windows.
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    ) as process:
        try:
            yield process
        finally:
            process.kill()


async def _serve(scheduler: str, threads: str, folder: str) -> None:
    options = {"host": _LOOPBACK, "dashboard_address": _ANY_PORT, "local_directory": folder, "memory_limit": 0}
    async with Worker(scheduler, nthreads=int(threads), death_timeout=60, **options) as worker:  # type: ignore[arg-type]
        await worker.finished()


def _end_with(parent: int) -> None:
    """It polls, since on Windows a thread that waits on a pipe stalls the loading of BLAS (numpy's issue 24290)."""
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.25)
    os._exit(0)


if __name__ == "__main__":
    threading.Thread(target=_end_with, args=(int(sys.argv[1]),), daemon=True).start()
    asyncio.run(_serve(*sys.argv[2:]))
