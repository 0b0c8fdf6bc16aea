"""Compiles generated source, and keeps the machine code on disk.

numba notices changes only in the file that it compiles. So each source gets a folder named by a hash of itself and of
all else that shapes its code.
"""

import atexit
import hashlib
import os
import re
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from types import ModuleType

import numba
from numba.core.registry import cpu_target

from epidsl.codegen.background import in_background
from epidsl.io.atomic import whole_file
from epidsl.io.folders import cache_folder

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(r"^from (epidsl[\w.]*) import (\([^)]*|.*)", re.MULTILINE)
_MOST_ENTRIES = 1000
_LOCK = threading.Lock()
_LOADED: dict[str, ModuleType] = {}


def load(source: str, announce: Callable[[], None]) -> ModuleType:
    """The source as a module. `announce` is called if it has to be compiled."""
    code, key = _keyed(source)
    if key not in _LOADED:
        in_background(lambda: _load(code, key, announce))
    return _LOADED[key]


@lru_cache(maxsize=256)
def _keyed(source: str) -> tuple[str, str]:
    code = "".join(line for line in source.splitlines(keepends=True) if not line.lstrip().startswith("#"))
    return code, _key(code)


def _load(code: str, key: str, announce: Callable[[], None]) -> None:
    """An entry may be damaged, or the folder not writable. A fault in the code itself comes up in the last try."""
    with _LOCK:
        for _ in range(2):
            if key in _LOADED:
                return
            try:
                _LOADED[key] = _import(code, cache_folder() / key, announce)
            except Exception:
                shutil.rmtree(cache_folder() / key, ignore_errors=True)
        if key not in _LOADED:
            _LOADED[key] = _import(code, _scratch() / key, announce)


@cache
def _scratch() -> Path:
    folder = tempfile.mkdtemp(prefix="epidsl-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _key(code: str) -> str:
    """A hash of the code, of each module of the package that it comes to import, and of the compiler."""
    texts, pending = {}, list(_imports(code))
    for path in pending:
        if path not in texts:
            texts[path] = _module_text(path)
            pending += _imports(texts[path])
    target = cpu_target.target_context.codegen().magic_tuple()
    compiler = (numba.__version__, sys.version, target, numba.config.BOUNDSCHECK, numba.config.OPT)
    return hashlib.sha256(repr((compiler, code, list(texts.values()))).encode()).hexdigest()[:32]


@cache
def _module_text(path: Path) -> str:
    return path.read_text(encoding="utf-8")


@cache
def _imports(code: str) -> tuple[Path, ...]:
    paths = []
    for module, names in _IMPORT.findall(code):
        base = _PACKAGE.joinpath(*module.split(".")[1:])
        paths += [base.with_suffix(".py"), *(base / f"{name}.py" for name in re.findall(r"\w+", names))]
    return tuple(path for path in paths if path.is_file())


def _evict(root: Path) -> None:
    """Makes room for one more entry, by dropping those that have gone unused the longest."""
    with suppress(OSError):
        entries = sorted((path.parent for path in root.glob(f"{'[0-9a-f]' * 32}/kernel.py")), key=os.path.getmtime)
        for folder in entries[: -_MOST_ENTRIES + 1]:
            shutil.rmtree(folder, ignore_errors=True)


def _import(code: str, folder: Path, announce: Callable[[], None]) -> ModuleType:
    path = folder / "kernel.py"
    if path.exists():
        with suppress(OSError):
            os.utime(folder)
    else:
        _evict(folder.parent)
        folder.mkdir(mode=0o700, exist_ok=True)
        with whole_file(path) as file:
            file.write(code.encode())
    module = ModuleType(f"epidsl_kernel_{folder.name}")
    module.__file__ = str(path)
    # Cached functions find their globals again by the module's name.
    sys.modules[module.__name__] = module
    with numba.core.event.install_listener("numba:compile", _Announcer(announce)):
        exec(compile(code, path, "exec"), module.__dict__)
    return module


class _Announcer(numba.core.event.Listener):
    def __init__(self, announce: Callable[[], None]) -> None:
        self._announce = announce

    def on_start(self, _event: object) -> None:
        self._announce()

    def on_end(self, _event: object) -> None:
        pass
