"""The cache on disk: bytes under a name, which come back exactly as they were stored or not at all.

An entry is one file, written whole, so processes need no lock. What it holds is run, so it counts only if it is the
user's own and its digest fits both its name and its content. Any fault costs only the time to make the entry again.
"""

import os
import re
import stat
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

import platformdirs

from epidsl.io.atomic import DRAFT_NAME, replacing

MOST_BYTES = 256_000_000
_OURS = re.compile(rf"[0-9a-f]{{32}}\.epidsl|{DRAFT_NAME.pattern}")
_DIGEST_BYTES = sha256().digest_size
# Windows has neither owners nor modes of this kind, and keeps the user's folders private itself.
_USER = os.geteuid() if hasattr(os, "geteuid") else None
_OTHERS = stat.S_IRWXG | stat.S_IRWXO


def fetch(name: str) -> bytes | None:
    with suppress(OSError):
        path = _path(name)
        with open(path, "rb", opener=_without_waiting) as file:
            if not _is_trusted(os.fstat(file.fileno())):
                return None
            digest, content = file.read(_DIGEST_BYTES), file.read()
        if digest == _digest(name, content):
            with suppress(OSError):
                os.utime(path)
            return content
    return None


def keep(name: str, content: bytes) -> None:
    with suppress(OSError):
        path = _path(name)
        _make_private(path.parent)
        _evict(path.parent, MOST_BYTES - _DIGEST_BYTES - len(content))
        with replacing(path, mode=0o600) as file:
            file.write(_digest(name, content) + content)


def _path(name: str) -> Path:
    return _folder() / f"{sha256(f'{_USER} {name}'.encode()).hexdigest()[:32]}.epidsl"


def _folder() -> Path:
    if chosen := os.environ.get("EPIDSL_CACHE"):
        return Path(os.path.expanduser(chosen))
    with suppress(RuntimeError):
        if (usual := platformdirs.user_cache_path("epidsl")).is_absolute():
            return usual
    raise FileNotFoundError("the user has no home")


def _without_waiting(path: str, flags: int) -> int:
    """Opens without blocking, since opening a pipe would wait for a writer."""
    return os.open(path, flags | getattr(os, "O_NONBLOCK", 0))


def _is_trusted(status: os.stat_result) -> bool:
    is_own = _USER is None or (status.st_uid == _USER and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))
    return is_own and stat.S_ISREG(status.st_mode) and status.st_size <= MOST_BYTES


def _digest(name: str, content: bytes) -> bytes:
    return sha256(sha256(name.encode()).digest() + content).digest()


def _make_private(folder: Path) -> None:
    """Closes the folder to other users, unless it has other uses or another owner. Each entry is private anyway."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    if status.st_uid == _USER and status.st_mode & _OTHERS and all(map(_OURS.fullmatch, os.listdir(folder))):
        with suppress(OSError):
            folder.chmod(stat.S_IMODE(status.st_mode) & ~_OTHERS)


def _evict(folder: Path, room: int) -> None:
    """Keeps the entries that were used last, as far as they fit."""
    entries = {}
    for name in filter(_OURS.fullmatch, os.listdir(folder)):
        with suppress(OSError):
            entries[name] = (folder / name).lstat()
    for name in sorted(entries, key=lambda name: -entries[name].st_mtime_ns):
        if (room := room - entries[name].st_size) < 0:
            with suppress(OSError):
                (folder / name).unlink()
