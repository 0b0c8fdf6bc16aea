"""Repeats a command whenever its model, or a table or a file that the model includes, is saved.

The files are polled by name. That sees a save by renaming, a file that comes back, and a change on a network drive.
"""

import os
import re
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from epidsl import _bundled
from epidsl.diagnostics.errors import DiagnosedError, Error, FileError, UsageError
from epidsl.diagnostics.records import printable
from epidsl.io.text import locate, read_text

_POLL_SECONDS = 0.1
# The text is searched rather than parsed, so that the tables of a model with errors are watched too.
_FILE_ARGUMENT = re.compile(r'\(\s*["“„”«]([^"“”»\n]+)')
_INCLUDE = re.compile(r'^\s*include\s*["“„”«]([^"“”»\n]+)', re.MULTILINE)

Stamps = dict[Path, tuple[int, ...] | None]


def watch(model: str, work: Callable[[], None]) -> NoReturn:
    """Only Ctrl-C ends it."""
    path = Path(model)
    if not path.is_file():
        advice = "'epidsl models NAME > my.epi' copies a bundled model"
        raise UsageError(f"--watch needs a file to watch, and '{model}' is none; {advice}")
    while True:
        # Taken before the work, so that a save during a long run is not missed.
        stamps = _stamps([path]) | _stamps(_named_files(path))
        _attempt(work)
        sys.stdout.flush()
        _say(f"watching {', '.join(map(str, stamps))}; Ctrl-C stops")
        changed = _await_change(stamps)
        print(file=sys.stderr)
        _say(f"{changed} changed at {time.strftime('%H:%M:%S')}")


def _attempt(work: Callable[[], None]) -> None:
    try:
        work()
    except DiagnosedError as error:
        print(error, file=sys.stderr)
    except BrokenPipeError:
        raise
    except (Error, OSError) as error:
        _say(f"error: {error}")


def _say(text: str) -> None:
    print(f"epidsl: {printable(text)}", file=sys.stderr, flush=True)


def _named_files(model: Path) -> list[Path]:
    """The model's includes, those of the includes, and the tables of all."""
    texts, tables = {os.path.realpath(model): model}, []
    pending = [model]
    for path in pending:
        with suppress(FileError):
            text = read_text(path)
            tables += [locate(path.parent / name)[0] for name in _FILE_ARGUMENT.findall(text)]
            for name in _INCLUDE.findall(text):
                inner = locate(path.parent / name)[0]
                is_bundled = name in _bundled.models() and not inner.is_file()
                if not is_bundled and texts.setdefault(os.path.realpath(inner), inner) is inner:
                    pending.append(inner)
    return [*pending[1:], *tables]


def _stamps(paths: Iterable[Path]) -> Stamps:
    stamps: Stamps = dict.fromkeys(paths)
    for path in stamps:
        with suppress(OSError):
            status = path.stat()
            stamps[path] = (status.st_ino, status.st_size, status.st_mtime_ns)
    return stamps


def _await_change(before: Stamps) -> Path:
    """Returns once the files differ from `before` and have come to rest, since a save may take several steps."""
    previous = before
    while True:
        time.sleep(_POLL_SECONDS)
        now = _stamps(before)
        if now == previous != before:
            return next(path for path in now if now[path] != before[path])
        previous = now
