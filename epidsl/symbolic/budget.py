"""Runs symbolic work within a budget of processor time, which a busy machine does not use up faster than an idle one.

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
from contextlib import contextmanager, suppress
from io import BufferedReader
from typing import IO, Any, NamedTuple, Self, TypeVar, cast

import psutil

from epidsl.symbolic.field import TooHard

Found = TypeVar("Found")

_START = (
    "import signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); sys.path[:] = sys.argv[1:]; "
    "from epidsl.symbolic.budget import serve; serve()"
)
_OUT_OF_TIME = "the time for symbolic work ran out"
_PR_SET_PDEATHSIG = 1
_FAILED = "the algebra did not succeed"
# Idle threads of BLAS spin, and their time would count.
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")
# Windows has no timer of processor time, so there the worker allows itself this many times as much clock time.
_MOST_LOAD = 50


class _Reply(NamedTuple):
    """`used` is the processor time of the other process so far.

    The first reply to a request has that process's id, since on Windows the one that was started may be its launcher.
    Each later one has a result, and the last has the cause, if the work failed.
    """

    finished: bool
    content: Any
    used: float


class Budget:
    """A context manager. `left_out` gathers a sentence for each piece of work that was not finished."""

    def __init__(self, seconds: float) -> None:
        self.remaining = min(seconds, 1e6)
        self.left_out: list[str] = []
        self._process: subprocess.Popen[bytes] | None = None
        self._used = 0.0

    def __enter__(self) -> Self:
        if self.remaining > 0:
            self._start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()

    def _start(self) -> None:
        errors = None if os.environ.get("EPIDSL_TRACEBACK") else subprocess.DEVNULL
        command = [sys.executable, "-P", "-c", _START, *(str(path) or os.getcwd() for path in sys.path)]
        self._used = 0.0
        with suppress(OSError):
            self._process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=errors, env=os.environ | _ONE_THREAD
            )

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
        """What the work yields in its share of the time, and the cause if it did not finish."""
        if self.remaining <= 0.01:
            return [], _OUT_OF_TIME
        if self._process is None:
            self._start()
        if self._process is None:
            return [], "no process could be started for the algebra"
        began, allowed = self._used, self.remaining * share
        deadline = began + self.remaining
        replies: queue.SimpleQueue[_Reply] = queue.SimpleQueue()
        request = pickle.dumps(allowed) + pickle.dumps((work, arguments))
        threading.Thread(target=_exchange, args=(self._process, request, replies), daemon=True).start()
        found: list[Found] = []
        worker, has_begun = self._process.pid, False
        try:
            while True:
                try:
                    reply = replies.get(timeout=0.1)
                except queue.Empty:
                    reply = None
                self._used = max(self._used, reply.used if reply else _processor_time(worker, replies))
                # A late result is dropped even if it has arrived, so the moment of looking makes no difference.
                if self._used > deadline:
                    self._stop()
                    return found, _OUT_OF_TIME
                if reply is None:
                    continue
                if reply.finished:
                    if reply.content == _FAILED:
                        self._stop()
                    return found, reply.content
                if has_begun:
                    found.append(reply.content)
                else:
                    # Starting the process counts against the whole budget, but not against this share.
                    worker, has_begun, deadline = reply.content, True, min(deadline, reply.used + allowed)
        finally:
            self.remaining -= min(self._used, deadline) - began


def _processor_time(process: int, replies: queue.SimpleQueue[_Reply]) -> float:
    """The seconds that the process has used. It is 0 if unknown, or if a reply has come, which states its own time."""
    with suppress(psutil.Error, OSError):
        times = psutil.Process(process).cpu_times()
        if replies.empty():
            return times.user + times.system
    return 0.0


def _exchange(process: Any, request: bytes, replies: queue.SimpleQueue[_Reply]) -> None:
    try:
        process.stdin.write(request)
        process.stdin.flush()
        while not (reply := pickle.load(process.stdout)).finished:
            replies.put(reply)
        replies.put(reply)
    except Exception:
        replies.put(_Reply(True, _FAILED, 0.0))


def _reply(pipe: IO[bytes], finished: bool, content: Any) -> None:
    pipe.write(pickle.dumps(_Reply(finished, content, time.process_time())))
    pipe.flush()


@contextmanager
def _ending_after(seconds: float) -> Iterator[None]:
    """Ends this process after so much processor time, in case its parent is no longer there to do so."""
    if hasattr(signal, "setitimer"):
        signal.signal(signal.SIGPROF, signal.SIG_DFL)
        signal.setitimer(signal.ITIMER_PROF, seconds)
    else:
        faulthandler.dump_traceback_later(min(_MOST_LOAD * seconds, threading.TIMEOUT_MAX / 2), exit=True)
    try:
        yield
    finally:
        faulthandler.cancel_dump_traceback_later()
        if hasattr(signal, "setitimer"):
            signal.setitimer(signal.ITIMER_PROF, 0)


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
            _reply(replies, False, os.getpid())
            with _ending_after(allowed + 2):
                for found in work(*arguments):
                    _reply(replies, False, found)
        except TooHard as error:
            cause = str(error)
        except Exception:
            traceback.print_exc()
            cause = _FAILED
        _reply(replies, True, cause)
