"""Writing a file whole or not at all."""

import errno
import os
import re
import shutil
import stat
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import BinaryIO

from epidsl.diagnostics.errors import FileError
from epidsl.diagnostics.records import printable

StrPath = str | os.PathLike[str]

DRAFT_NAME = re.compile(r"\.epidsl-[0-9a-f]{12}\.tmp")
_DRAFTS: set[Path] = set()
_OWN_FILES = "/proc/self/fd"
# These may lead to a regular file that the shell has opened, perhaps to append to it.
_INHERITED = ("/dev/stdout", "/dev/stderr", "/dev/fd/")
_NO_SPACE = ("the disk is full", "free some space, or write to another disk")
_NO_PERMISSION = ("you have no permission", "choose another place, or change the permissions")
_IN_USE = "it is open in another program, or protected"
# On Windows a virus scanner or an indexer may hold a file for a moment.
_PAUSES = (0.05, 0.2, 0.5)
_EXPLANATIONS = {
    errno.ENOENT: ("its folder does not exist", "create the folder, or choose another"),
    errno.ENOTDIR: ("part of its path is a file, not a folder", "choose another path"),
    errno.EISDIR: ("it names a folder", "give the name of a file"),
    errno.EACCES: _NO_PERMISSION,
    errno.EPERM: _NO_PERMISSION,
    errno.ENOSPC: _NO_SPACE,
    errno.EDQUOT: _NO_SPACE,
}


def is_stream(path: StrPath) -> bool:
    """Whether the path is a device or a pipe, which must be written in place."""
    try:
        mode = os.stat(path).st_mode
    except (OSError, ValueError):
        return False
    return not stat.S_ISDIR(mode) and (not stat.S_ISREG(mode) or os.fspath(path).startswith(_INHERITED))


def check_writable(path: StrPath) -> None:
    """Raise now the FileError that `whole_file` would raise after the work is done. Changes nothing."""
    with explained_faults(path):
        target = _target(path)
        if not is_stream(path):
            # Only a trial tells: access rights know nothing of read-only mounts and the like.
            with _draft_beside(target) as draft:
                draft.touch(exist_ok=False)
            if sys.platform == "win32":
                _check_not_open(target, path)


def _check_not_open(target: Path, path: StrPath) -> None:
    try:
        with suppress(FileNotFoundError):
            open(target, "r+b").close()
    except PermissionError as fault:
        cause = printable(f"cannot write '{os.fspath(path)}': {_IN_USE}")
        raise FileError(cause, "close it there, or choose another name") from fault


@contextmanager
def whole_file(path: StrPath) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` only if the block ends without an exception."""
    with explained_faults(path):
        target = _target(path)
        if is_stream(path):
            with closed_pipes(), open(path, "ab") as stream:
                yield stream
            return
        with replacing(target, install=_replace_or_keep) as file:
            # The file may be new, or on a disk that keeps no permissions.
            with suppress(OSError):
                os.chmod(file.name, stat.S_IMODE(target.stat().st_mode))
            yield file


def _replace_or_keep(draft: Path, target: Path) -> None:
    """Keeps the result under another name if the old file was opened meanwhile, as in Excel on Windows."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            draft.replace(target)
            return
        time.sleep(pause)
    names = (target.with_stem(f"{target.stem}-{number}") for number in count(1))
    draft.rename(spare := next(name for name in names if not os.path.lexists(name)))
    cause = f"cannot replace '{target}': {_IN_USE}"
    raise FileError(printable(cause), printable(f"the new result is in '{spare}'"))


@contextmanager
def replacing(
    target: Path, mode: int = 0o666, install: Callable[[Path, Path], object] = os.replace
) -> Iterator[BinaryIO]:
    """A new file, which its `name` opens. If the system allows, it is in no folder until it is whole."""
    with _draft_beside(target) as draft, _nameless(target.parent, mode) as nameless:
        if nameless is None:
            draft.touch(mode, exist_ok=False)
        with open(draft if nameless is None else f"{_OWN_FILES}/{nameless}", "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if nameless is not None:
            _link(nameless, draft)
        install(draft, target)


def discard_drafts() -> None:
    """Deletes unfinished files, for a process that is about to end without unwinding."""
    for draft in list(_DRAFTS):
        with suppress(OSError):
            draft.unlink()


@contextmanager
def closed_pipes() -> Iterator[None]:
    """Raises BrokenPipeError on Windows too, which reports a pipe without a reader as an invalid argument."""
    try:
        yield
    except OSError as fault:
        if sys.platform == "win32" and fault.errno == errno.EINVAL:
            raise BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE)) from fault
        raise


@contextmanager
def explained_faults(path: StrPath) -> Iterator[None]:
    """Turn the system's faults into FileError, except a closed pipe, which only means that the reader has enough."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as fault:
        general = ((fault.strerror or str(fault)).lower(), "choose another place")
        cause, fix = _EXPLANATIONS.get(fault.errno or 0, general)
        raise FileError(printable(f"cannot write '{os.fspath(path)}': {cause}"), fix) from fault


def _target(path: StrPath) -> Path:
    """The file that the path leads to through any links, provided that it may be written."""
    text = os.fspath(path)
    if not text or "\0" in text:
        raise OSError("that is not a file's name")
    if os.path.basename(text) in ("", ".", "..") or os.path.isdir(text):
        raise OSError(errno.EISDIR, text)
    with suppress(FileNotFoundError):
        os.stat(text)  # Raises for a loop of links, or a name that is too long.
        if not os.access(text, os.W_OK):
            raise OSError(errno.EACCES, text)
    return Path(os.path.realpath(text))


@contextmanager
def _draft_beside(target: Path) -> Iterator[Path]:
    draft = target.with_name(f".epidsl-{os.urandom(6).hex()}.tmp")
    _DRAFTS.add(draft)
    try:
        yield draft
    finally:
        with suppress(OSError):
            draft.unlink()
        _DRAFTS.discard(draft)


@contextmanager
def _nameless(folder: Path, mode: int) -> Iterator[int | None]:
    """The descriptor of a file of which not even a kill leaves a trace. Linux has them, on most local disks."""
    descriptor = None
    if hasattr(os, "O_TMPFILE") and os.path.isdir(_OWN_FILES):
        with suppress(OSError):
            descriptor = os.open(folder, os.O_TMPFILE | os.O_RDWR, mode)
    try:
        yield descriptor
    finally:
        if descriptor is not None:
            os.close(descriptor)


def _link(descriptor: int, name: Path) -> None:
    source = f"{_OWN_FILES}/{descriptor}"
    try:
        # Only with a descriptor, which an absolute path ignores, does Python ask the system to follow the link.
        os.link(source, name, src_dir_fd=descriptor)
    except OSError:
        shutil.copy(source, name)
