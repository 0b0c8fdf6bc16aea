"""Ends the process promptly after Ctrl-C, or a signal to terminate, and leaves nothing behind.

The main thread unwinds if it can. But it may be deep in a library's own code, or a library may swallow the exception,
so another thread ends the process a moment later in any case.
"""

import os
import select
import signal
import socket
import sys
import threading
import time
from contextlib import suppress
from typing import NoReturn

_SECONDS_TO_UNWIND, _SECONDS_TO_SAVE = 0.4, 120.0
_SHOW_CURSOR = b"\r\x1b[2K\x1b[?25h"
_ENDING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_LEAVING = threading.Lock()
_received: list[int] = []
_patience = [_SECONDS_TO_UNWIND]


def guard() -> None:
    """Installs the signal handlers. A signal that the parent process had us ignore, as `nohup` does, stays ignored."""
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.detach(), warn_on_full_buffer=False)
    threading.Thread(target=_stand_by, args=(receiver,), daemon=True).start()
    for number in _ENDING:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _unwind)


def stop_unwinding() -> None:
    """From now on a signal ends the process at once, since the interpreter would print an exception."""
    for number in _ENDING:
        if signal.getsignal(number) == _unwind:
            signal.signal(number, lambda number, _frame: _leave(number))
    if _received:
        _leave(_received[0])


def allow_time_to_save() -> None:
    """For a command that writes what it has found so far when it is interrupted."""
    _patience[0] = _SECONDS_TO_SAVE


def has_come() -> bool:
    return bool(_received)


def _unwind(number: int, _frame: object) -> None:
    """Raises `KeyboardInterrupt` only once, so that a second signal does not cut the clearing up short."""
    _received.append(number)
    if len(_received) == 1:
        # Where a library cannot pass the exception on, it prints it and goes on, perhaps with half a file.
        sys.unraisablehook = lambda _: _leave(number, unwound=False)
        sys.excepthook = lambda *_: _leave(number, unwound=False)
        raise KeyboardInterrupt


def _stand_by(receiver: socket.socket) -> None:
    while (number := receiver.recv(1)[0]) not in _ENDING:
        pass
    time.sleep(_SECONDS_TO_UNWIND)
    # A second signal ends the wait.
    select.select([receiver], [], [], _patience[0] - _SECONDS_TO_UNWIND)
    _leave(number, unwound=False)


def _leave(number: int, unwound: bool = True) -> NoReturn:
    """Exits at once. A thread may be deep in LLVM, and an orderly exit would wait for it or crash."""
    with _LEAVING:
        if atomic := sys.modules.get("epidsl.io.atomic"):
            with suppress(AttributeError):
                atomic.discard_drafts()
        if "subprocess" in sys.modules:
            _end_children()
        with suppress(OSError):
            # A progress bar hides the cursor.
            os.write(2, _SHOW_CURSOR * (not unwound and os.isatty(2)) + b"epidsl: interrupted\n")
        os._exit(128 + number)


def _end_children() -> None:
    with suppress(Exception):
        import psutil

        for child in psutil.Process().children():
            with suppress(psutil.Error):
                child.kill()
