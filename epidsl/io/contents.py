"""The bytes of a file or a pipe, without a wait or a size that has no end."""

import os
import stat
from pathlib import Path

from epidsl.diagnostics.errors import FileError

MOST_MEGABYTES = 64


def read_bytes(path: Path) -> bytes:
    limit = MOST_MEGABYTES * 2**20
    try:
        is_pipe = _is_pipe(path)
        with open(path, "rb", opener=_open_pipe if is_pipe else None) as file:
            data = file.read(limit + 1)
    except (FileNotFoundError, NotADirectoryError):
        raise FileError(f"{path} does not exist", "check the name and the folder") from None
    except OSError as error:
        raise FileError(f"{path} cannot be read: {error.strerror}", "check the name and the permissions") from None
    except ValueError:
        raise FileError(f"{str(path)!r} is not a possible file name", "check the name") from None
    if len(data) > limit:
        raise FileError(f"{path} is larger than {MOST_MEGABYTES} MB", "check that it is the right file")
    if is_pipe and not data:
        raise FileError(f"{path} is a pipe that nothing was written to", "write to it first, or name a file")
    return data


def _is_pipe(path: Path) -> bool:
    """Whether the path is a pipe rather than a regular file; anything else is refused."""
    mode = path.stat().st_mode
    if stat.S_ISDIR(mode):
        raise FileError(f"{path} is a folder", "name a file in it")
    if not (stat.S_ISREG(mode) or stat.S_ISFIFO(mode)):
        raise FileError(f"{path} is a device or a socket, not a file", "name a regular file")
    return stat.S_ISFIFO(mode)


def _open_pipe(name: str, flags: int) -> int:
    # A plain open would wait for ever on a named pipe that has no writer.
    descriptor = os.open(name, flags | getattr(os, "O_NONBLOCK", 0))
    if os.name == "posix":
        os.set_blocking(descriptor, True)
    return descriptor
