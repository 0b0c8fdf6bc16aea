"""Compiles modules of vector code, and keeps their machine code on disk."""

import ctypes
import hashlib
import inspect
import threading
from collections.abc import Callable, Hashable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numpy as np
from llvmlite import binding, ir
from numba import config

from epidsl._version import __version__
from epidsl.io import store
from epidsl.runtime.simd.code import WIDTH, WORD, Code, declare
from epidsl.runtime.simd.samplers import COUNTS_A_DRAW, SIGNATURE, write_samplers

_MOST_LOADED = 64
_LOCK = threading.Lock()


class VectorCode:
    """`function` takes addresses and whole numbers, and runs without the GIL. It lasts as long as this object."""

    def __init__(self, objects: list[bytes], arguments: int) -> None:
        self._engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _machine())
        for content in objects:
            self._engine.add_object_file(binding.ObjectFileRef.from_data(content))
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address("advance")
        self.function = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * arguments)(self.address)


_LOADED: dict[Hashable, VectorCode] = {}


def load(write: Callable[[ir.Module, Any], None], description: Hashable, arguments: int, draws: bool) -> VectorCode:
    """The function `advance` of the module that `write` makes from the description, with the samplers if it `draws`."""
    with _LOCK:
        if (write, description) not in _LOADED:
            if len(_LOADED) >= _MOST_LOADED:
                _LOADED.clear()
            objects = [_compiled(write, description), *([_compiled(write_samplers)] if draws else [])]
            _LOADED[write, description] = VectorCode(objects, arguments)
        return _LOADED[write, description]


@cache
def _processor() -> tuple[str, str]:
    """numba's settings choose it, so that all kernels are for the same one."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    features = config.CPU_FEATURES
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    return config.CPU_NAME or binding.get_host_cpu_name(), features


def _machine() -> Any:
    name, features = _processor()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(name, features, opt=2, codemodel="jitdefault", jit=True)


@cache
def _sources(write: Callable[..., None]) -> list[bytes]:
    return [path.read_bytes() for path in (Path(inspect.getfile(write)), *sorted(Path(__file__).parent.glob("*.py")))]


def _compiled(write: Callable[..., None], *description: Hashable) -> bytes:
    made_from = __version__, llvmlite.__version__, _processor(), write.__name__, _sources(write), description
    name = f"vector code {hashlib.sha256(repr(made_from).encode()).hexdigest()}"
    if (content := store.fetch(name)) is None:
        module, machine = ir.Module(), _machine()
        module.triple, module.data_layout = binding.get_process_triple(), str(machine.target_data)
        write(module, *description)
        store.keep(name, content := machine.emit_object(binding.parse_assembly(str(module))))
    return content


def _write_binomials(module: ir.Module, _description: None) -> None:
    code = Code(module, "advance", [WORD, WORD, *SIGNATURE])
    rows, stride, lanes, counter, origins, keys, *arrays = code.arguments
    with code.each(rows) as row:
        own = [code.at(array, code.builder.mul(row, stride)) for array in arrays]
        count = code.builder.add(counter, code.builder.mul(row, WORD(COUNTS_A_DRAW)))
        code.builder.call(declare(module, "draw_binomial", SIGNATURE), [lanes, count, origins, keys, *own])
    code.builder.ret_void()


def binomials(n: np.ndarray, p: Any, origins: np.ndarray, keys: np.ndarray, first: int) -> np.ndarray:
    """A draw for each entry of `n`, which has a column for each run. Row k has draw number `first + k` of the runs.

    `origins` and `keys` have the runs' streams, and spare entries up to a whole vector.
    """
    rows, lanes = n.shape
    table = np.zeros((3, rows, -(-lanes // WIDTH) * WIDTH))
    table[1, :, :lanes], table[2, :, :lanes] = n, p
    addresses = (array.ctypes.data for array in (origins, keys, *table))
    load(_write_binomials, None, 9, draws=True).function(rows, table.shape[2], lanes, first * COUNTS_A_DRAW, *addresses)
    return table[0, :, :lanes]
