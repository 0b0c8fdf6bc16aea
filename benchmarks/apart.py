"""Work in a process of its own, which can have another CPU target or cache and can be stopped at a time limit."""

import multiprocessing
import os
import signal
import tempfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any, Self

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
# Without the features, numba would keep those of this machine.
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma,+bmi,+bmi2"}


class NoAnswer(Exception):
    """The message says why."""


class Apart:
    """The process keeps what `load` made, a dict of functions, for `call`."""

    def __init__(self, environment: Mapping[str, str] | None = None) -> None:
        context = multiprocessing.get_context("spawn")
        self._folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        self._pipe, theirs = context.Pipe()
        environment = {**ONE_THREAD, "TMPDIR": self._folder.name, **(environment or {})}
        self._process = context.Process(target=_serve, args=(theirs, environment))
        self._process.start()
        theirs.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        self._folder.cleanup()

    def stop(self) -> None:
        if self._process.is_alive():
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.kill()
        self._process.join()

    def load(self, loader: Callable, *arguments: object, limit: float) -> list[str]:
        return self.call(_load, loader, *arguments, limit=limit)

    def call(self, function: Callable | str, *arguments: object, limit: float) -> Any:
        try:
            self._pipe.send((function, arguments))
            failed, answer = self._pipe.recv() if self._pipe.poll(limit) else (True, f"over {limit:g} s")
        except (EOFError, OSError):
            failed, answer = True, "crashed"
        if failed:
            self.stop()
            raise NoAnswer(answer)
        return answer


_LOADED: dict[str, Callable] = {}


def _load(loader: Callable, *arguments: object) -> list[str]:
    _LOADED.update(loader(*arguments))
    return list(_LOADED)


def _serve(pipe: Connection, environment: Mapping[str, str]) -> None:
    os.setsid()
    os.environ.update(environment)
    with suppress(EOFError):
        while True:
            function, arguments = pipe.recv()
            try:
                pipe.send((False, _LOADED.get(function, function)(*arguments)))
            except Exception as fault:
                pipe.send((True, f"failed: {type(fault).__name__}: {' '.join(str(fault).split())[:200]}"))
