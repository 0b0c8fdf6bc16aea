"""Connects to the cluster that the user names, and checks that its workers can do the work."""

import asyncio
import logging
import re
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pkgutil import resolve_name
from typing import Any

from distributed import Client, Security
from distributed.comm import connect
from distributed.versions import VersionMismatchWarning

from epidsl._version import __version__
from epidsl.diagnostics.errors import UsageError
from epidsl.runtime.background import in_background
from epidsl.simulate.cluster.local import check_local_workers, local_cluster
from epidsl.simulate.cluster.task import lost_scheduler, other_version, unusable

_SECONDS_TO_CONNECT = 5
_SECONDS_FOR_FIRST_WORKER = 5
_ADDRESS = re.compile(r"((?!https?:)\w+://)?[^\s/]+:\d{1,5}/?")


@contextmanager
def connected(cluster: object, threads: int) -> Iterator[Client]:
    """`threads` is the size of a local cluster. A client of the user's is left open."""
    if isinstance(cluster, Client) and not cluster.asynchronous:
        yield _checked(cluster)
    elif not isinstance(cluster, str):
        raise UsageError(f"cluster is a scheduler's address, 'local' or a blocking distributed.Client, not {cluster!r}")
    else:
        with _quiet(), local_cluster(threads) if cluster == "local" else _reach(cluster) as client:
            yield _checked(client)


def count_threads(client: Client, patience: float) -> int:
    """Of all workers together. Waits for so many seconds if there is none."""
    deadline = time.monotonic() + patience
    while True:
        check_local_workers(client)
        if client.status != "running" or client.scheduler is None:
            raise lost_scheduler()
        try:
            if threads := sum(client.nthreads().values()):
                return threads
        except OSError:
            raise lost_scheduler() from None
        if time.monotonic() > deadline:
            fix = f"start some with 'dask worker {client.scheduler.address}', or wait until the queue has started them"
            raise unusable("the cluster has no workers", fix)
        time.sleep(0.1)


def _reach(address: str) -> Client:
    fix = "give the address that the scheduler printed, such as tcp://HOST:8786, or 'local'"
    if not _ADDRESS.fullmatch(address):
        raise unusable(f"{address!r} is not the address of a Dask scheduler", fix)
    try:
        in_background(lambda: asyncio.run(_greet(address.rstrip("/"))))
        with warnings.catch_warnings(action="ignore", category=VersionMismatchWarning):
            return Client(address.rstrip("/"), timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except Exception as fault:
        raise unusable(f"no Dask scheduler answers at {address}", f"check that it is running, and {fix}") from fault


async def _greet(address: str) -> None:
    """A client would wait for ever on a port that accepts the call and then says nothing."""
    async with asyncio.timeout(_SECONDS_TO_CONNECT):
        await (await connect(address, **Security().get_connection_args("client"))).close()


def _checked(client: Client) -> Client:
    count_threads(client, _SECONDS_FOR_FIRST_WORKER)
    try:
        _check_python(client)
        _check_epidsl(client)
    except OSError:
        raise lost_scheduler() from None
    return client


def _check_python(client: Client) -> None:
    ours = "{}.{}".format(*sys.version_info)
    versions: Any = client.get_versions()
    for who, found in _named(versions["workers"], versions["scheduler"]).items():
        if not (theirs := found["packages"]["python"]).startswith(f"{ours}."):
            raise other_version(who, "Python", theirs, ours)


def _check_epidsl(client: Client) -> None:
    """Asks the module that would be imported, with a function that any Python has."""
    question = resolve_name, "epidsl:__version__"
    try:
        scheduler = client.run_on_scheduler(*question)
    except ImportError as fault:
        scheduler = fault
    for who, theirs in _named(client.run(*question, on_error="return"), scheduler).items():
        # Any other fault is that of a worker that has just died.
        if isinstance(theirs, str | ImportError) and theirs != __version__:
            raise other_version(who, "epidsl", theirs if isinstance(theirs, str) else None, __version__)


def _named(workers: dict[str, Any], scheduler: Any) -> dict[str, Any]:
    return {f"the worker {address}": answer for address, answer in workers.items()} | {"the scheduler": scheduler}


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs, with tracebacks, faults that it mends or that are reported here in other words."""
    logger = logging.getLogger("distributed")
    levels = [handler.level for handler in logger.handlers]
    for handler in logger.handlers:
        handler.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for handler, level in zip(logger.handlers, levels, strict=False):
            handler.setLevel(level)
