"""Keeps Ctrl-C from leaving a library half imported, which would spoil it for the rest of the user's process."""

import _signal  # type: ignore[import-not-found]
import _thread
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from traceback import walk_stack
from types import FrameType

_SECONDS_BETWEEN_TRIES = 0.01


@contextmanager
def whole_imports() -> Iterator[None]:
    """Holds `KeyboardInterrupt` back until any import that began within has ended. Also a decorator."""
    # The module `signal` only adds enums to these functions, which would take a tenth of the time of a short run.
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or _signal.getsignal(_signal.SIGINT) is not _signal.default_int_handler:
        yield
        return
    # Above this frame are contextlib's, and then the caller's.
    caller, waiting = sys._getframe(2), False

    def remind() -> None:
        if waiting:
            _thread.interrupt_main()

    def interrupt(_number: int, frame: FrameType | None) -> None:
        nonlocal waiting
        if not (waiting := _imports_under_way(frame) > _imports_under_way(caller)):
            raise KeyboardInterrupt
        threading.Timer(_SECONDS_BETWEEN_TRIES, remind).start()

    _signal.signal(_signal.SIGINT, interrupt)
    try:
        yield
    finally:
        is_owed, waiting = waiting, False
        _signal.signal(_signal.SIGINT, _signal.default_int_handler)
        if is_owed:
            raise KeyboardInterrupt


def _imports_under_way(frame: FrameType | None) -> int:
    return sum(each.f_code.co_filename.startswith("<frozen importlib") for each, _ in walk_stack(frame))
