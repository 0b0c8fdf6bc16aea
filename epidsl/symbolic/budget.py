"""Runs symbolic work within a time budget.

A call into sympy or FLINT cannot be interrupted, so the work is done in a process of its own, which is killed when its
time is up. That process is a fresh interpreter: it does not import the caller's script, and needs no fork.
"""

import ctypes
import faulthandler
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import suppress
from io import BufferedReader
from typing import IO, Any, Self, TypeVar, cast

from epidsl.symbolic.field import TooHard

Found = TypeVar("Found")

_START = (
    "import signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); sys.path[:] = sys.argv[1:]; "
    "from epidsl.symbolic.budget import serve; serve()"
)
_OUT_OF_TIME = "the time for symbolic work ran out"
_BEGUN = None
_PR_SET_PDEATHSIG = 1
_FAILED = "the algebra did not succeed"


class Budget:
    """A context manager. `left_out` gathers a sentence for each piece of work that was not finished."""

    def __init__(self, seconds: float) -> None:
        self.remaining = min(seconds, 1e6)
        self.left_out: list[str] = []
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        if self.remaining > 0:
            self._start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()

    def _start(self) -> None:
        errors = None if os.environ.get("EPIDSL_TRACEBACK") else subprocess.DEVNULL
        command = [sys.executable, "-P", "-c", _START, *(str(it) or os.getcwd() for it in sys.path)]
        with suppress(OSError):
            self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=errors)

    def _stop(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            process.kill()
            process.wait()
            for pipe in (process.stdin, process.stdout):
                with suppress(OSError):
                    if pipe:
                        pipe.close()

    def run(self, what: str | None, share: float, work: Callable[..., Iterator[Found]], *arguments: Any) -> list[Found]:
        """What the generator `work` yields within this share of the remaining time. `what` names it in `left_out`."""
        found, cause = self.attempt(share, work, *arguments)
        if cause and what:
            self.leave_out(what, cause)
        return found

    def leave_out(self, what: str, cause: str) -> None:
        sentence = f"{what}: left out, because {cause}."
        if sentence not in self.left_out:
            self.left_out.append(sentence)

    def attempt(
        self, share: float, work: Callable[..., Iterator[Found]], *arguments: Any
    ) -> tuple[list[Found], str | None]:
        """As `run`, with the cause if the work did not finish."""
        if self.remaining <= 0.01:
            return [], _OUT_OF_TIME
        began, allowed = time.monotonic(), self.remaining * share
        deadline = began + self.remaining
        if self._process is None:
            self._start()
        if self._process is None:
            return [], "no process could be started for the algebra"
        replies: queue.SimpleQueue[tuple[bool, Any]] = queue.SimpleQueue()
        request = pickle.dumps(allowed) + pickle.dumps((work, arguments))
        threading.Thread(target=_exchange, args=(self._process, request, replies), daemon=True).start()
        found: list[Found] = []
        try:
            while (left := deadline - time.monotonic()) > 0:
                with suppress(queue.Empty):
                    finished, reply = replies.get(timeout=min(left, 0.1))
                    if finished:
                        if reply == _FAILED:
                            self._stop()
                        return found, reply
                    if reply is _BEGUN:
                        # Starting the process counts against the whole budget, but not against this share.
                        deadline = min(deadline, time.monotonic() + allowed)
                    else:
                        found.append(reply)
            self._stop()
            return found, _OUT_OF_TIME
        finally:
            self.remaining -= time.monotonic() - began


def _exchange(process: Any, request: bytes, replies: queue.SimpleQueue[tuple[bool, Any]]) -> None:
    try:
        process.stdin.write(request)
        process.stdin.flush()
        while not (reply := pickle.load(process.stdout))[0]:
            replies.put(reply)
        replies.put(reply)
    except Exception:
        replies.put((True, _FAILED))


def _reply(pipe: IO[bytes], finished: bool, content: Any) -> None:
    pipe.write(pickle.dumps((finished, content)))
    pipe.flush()


def serve() -> None:
    """The other process. It ends when its input does. If its parent is killed, it ends at once on Linux, and
    elsewhere when its time is up."""
    if sys.platform == "linux":
        # The signal comes when the thread that started it ends, and a `Budget` stays within one thread.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
    requests, replies = cast(BufferedReader, sys.stdin.buffer), sys.stdout.buffer
    sys.stdout = sys.stderr
    sys.set_int_max_str_digits(0)
    while requests.peek(1):
        allowed, cause = pickle.load(requests), None
        try:
            work, arguments = pickle.load(requests)
            _reply(replies, False, _BEGUN)
            faulthandler.dump_traceback_later(allowed + 2, exit=True)
            for found in work(*arguments):
                _reply(replies, False, found)
        except TooHard as error:
            cause = str(error)
        except Exception:
            traceback.print_exc()
            cause = _FAILED
        faulthandler.cancel_dump_traceback_later()
        _reply(replies, True, cause)
