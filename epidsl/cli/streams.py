"""Standard output and error, which may be closed, full, or read by someone who stops early."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any


class _Messages(io.RawIOBase):
    """Standard error, with failed writes ignored, since the command may still have a file to write.

    The bytes go to the interpreter's own raw stream, which alone can write Unicode to a Windows console (PEP 528).
    """

    def __init__(self, raw: Any) -> None:
        self._raw = raw

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._raw.fileno()

    def isatty(self) -> bool:
        return self._raw.isatty()

    def write(self, data: Any) -> int:
        with suppress(OSError):
            return self._raw.write(data) or len(data)
        return len(data)


class _Piped:
    """A stream, or its buffer, on which a closed pipe raises `BrokenPipeError` on Windows too."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        from epidsl.io.atomic import closed_pipes

        found = getattr(self._stream, name)
        if name in ("write", "writelines", "flush"):
            return closed_pipes()(found)
        return _Piped(found) if name == "buffer" else found


@contextmanager
def as_on_any_system() -> Iterator[None]:
    """A file or a pipe gets UTF-8 rather than the system's code page, unless PYTHONIOENCODING names an encoding."""
    is_chosen = bool(os.environ.get("PYTHONIOENCODING", "").partition(":")[0])
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding=None if is_chosen or stream.isatty() else "utf-8", errors="backslashreplace")
    output: Any = _Piped(sys.stdout) if sys.platform == "win32" and not sys.stdout.isatty() else sys.stdout
    with redirect_stdout(output):
        yield


def print_document(text: str) -> None:
    """Redirected output gets the bytes that `--out` would write, and a terminal gets its own encoding."""
    from epidsl.results.files import write_chunks

    if sys.stdout.isatty():
        sys.stdout.write(text)
    else:
        write_chunks([text], "-")


def make_forgiving() -> None:
    """Opens the null device for each closed standard stream, or else the next file opened would take its number."""
    while (spare := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(spare)
    sys.stdout = sys.stdout or open(1, "w", closefd=False)  # noqa: SIM115
    buffer = getattr(sys.stderr, "buffer", None) or io.FileIO(2, "w", closefd=False)
    messages = io.BufferedWriter(_Messages(getattr(buffer, "raw", buffer)))
    sys.stderr = io.TextIOWrapper(messages, getattr(sys.stderr, "encoding", None), line_buffering=True)


def drop_unwritten() -> None:
    """Discards output that cannot be written, which the interpreter would otherwise retry at exit and complain of."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
