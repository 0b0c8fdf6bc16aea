"""Standard output and error, which may be closed, full, or read by someone who stops early."""

import io
import os
import sys
from contextlib import suppress
from typing import Any


class _Messages(io.FileIO):
    """The work goes on when nobody reads of it any more, as it may yet write a file."""

    def write(self, data: Any) -> int:
        with suppress(OSError):
            return super().write(data) or len(data)
        return len(data)


def make_forgiving() -> None:
    """For a process of our own. A closed stream is given somewhere to go, or the next file opened would become it."""
    while (spare := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(spare)
    sys.stdout = sys.stdout or open(1, "w", closefd=False)  # noqa: SIM115
    sys.stderr = io.TextIOWrapper(
        io.BufferedWriter(_Messages(2, "w", closefd=False)), getattr(sys.stderr, "encoding", None), line_buffering=True
    )


def drop_unwritten() -> None:
    """Otherwise the interpreter would try what is left of standard output again as it ends, and complain."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
