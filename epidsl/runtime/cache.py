"""Compiles generated source, as a module whose name is a hash of itself and of all else that shapes its machine code.

`runtime.jit` keeps that code on disk under the module's name. numba's own cache would notice changes in one file only.
"""

import gc
import hashlib
import re
import sys
import threading
from collections.abc import Callable
from functools import cache, lru_cache
from pathlib import Path
from types import ModuleType

import llvmlite
import numba
import numpy as np

from epidsl._version import __version__
from epidsl.io import store
from epidsl.runtime import numba_internals
from epidsl.runtime.background import in_background

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(r"^from (epidsl[\w.]*) import (\([^)]*|.*)", re.MULTILINE)
_NUMBA_SETTINGS = (
    *("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "USING_SVML"),
    *("DEBUGINFO_DEFAULT", "DEBUG_JIT", "DEBUG_NRT", "EXTEND_VARIABLE_LIFETIMES"),
)
_LOCK = threading.Lock()
_LOADED: dict[str, ModuleType] = {}


def load(source: str, announce: Callable[[], None]) -> ModuleType:
    """The source as a module. `announce` is called if it has to be compiled."""
    code, key = _keyed(source)
    if key not in _LOADED:
        in_background(lambda: _load(code, key, announce))
    return _LOADED[key]


def is_kept(source: str, function: str) -> bool:
    """Whether that function of the source is ready without compiling."""
    key = _keyed(source)[1]
    return key in _LOADED or store.fetch(f"epidsl_kernel_{key}.{function}") is not None


@lru_cache(maxsize=256)
def _keyed(source: str) -> tuple[str, str]:
    code = "".join(line for line in source.splitlines(keepends=True) if not line.lstrip().startswith("#"))
    return code, _key(code)


def _key(code: str) -> str:
    """A hash of the code, of each module of the package that it comes to import, and of the compiler."""
    texts, pending = {}, list(_imports(code))
    for path in pending:
        if path not in texts:
            texts[path] = _module_text(path)
            pending += _imports(texts[path])
    # The version is that in memory: after an upgrade, a process that still runs has newer files than code.
    versions = (__version__, numba.__version__, llvmlite.__version__, np.__version__, sys.version)
    settings = [getattr(numba.config, name, None) for name in _NUMBA_SETTINGS]
    compiler = (versions, settings, numba_internals.target())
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


def _load(code: str, key: str, announce: Callable[[], None]) -> None:
    with _LOCK:
        if key in _LOADED:
            return
        module = ModuleType(f"epidsl_kernel_{key}")
        # Cached functions find their globals again by the module's name.
        sys.modules[module.__name__] = module
        # Compiling makes millions of objects that last, and the collector would go through them again and again.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            with numba_internals.announcing(announce):
                exec(compile(code, f"<{module.__name__}>", "exec"), module.__dict__)
        finally:
            if was_collecting:
                gc.enable()
        _LOADED[key] = module
