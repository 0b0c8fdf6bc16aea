"""How kernels are compiled."""

import inspect
import pickle
from collections.abc import Callable
from typing import Any, TypeVar

from numba import config, njit, types
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.compiler import CompileResult
from numba.extending import register_jitable

from epidsl.diagnostics.errors import Error
from epidsl.io import store
from epidsl.maths import curves, intervals, scalars
from epidsl.runtime.parts import PartCompiler

if config.DISABLE_JIT:
    raise Error("NUMBA_DISABLE_JIT is set, but kernels run only as compiled code; unset it")

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so they go without reference counts, which would cost more than an event does.
OPTIONS = {"error_model": "numpy", "_nrt": False}
INNER = {**OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "pipeline_class": PartCompiler}


def _as_annotated(dispatcher: Any) -> Any:
    """Makes an argument annotated `int` an int64. numba would compile once more for each other kind of integer."""
    whole = [parameter.annotation is int for parameter in inspect.signature(dispatcher.py_func).parameters.values()]
    compile_for = dispatcher.get_call_template
    dispatcher.get_call_template = lambda kinds, named: compile_for(
        tuple(types.int64 if is_whole else kind for is_whole, kind in zip(whole, kinds, strict=True)), named
    )
    return dispatcher


def kernel(function: Function) -> Function:
    """A function that only other compiled functions call."""
    return _as_annotated(njit(**INNER)(function))


def hot(function: Function) -> Function:
    """As `kernel`, for a small function on the path of every event, which is always inlined."""
    return _as_annotated(njit(forceinline=True, **INNER)(function))


def template(function: Function) -> Function:
    """As `kernel`, for a loop that takes a model's own functions as arguments. It is compiled into its caller."""
    return njit(inline="always", **INNER)(function)


class _Stored(NullCache):
    """Keeps a function's machine code under its module's name, which `codegen.cache` makes a hash of all that matters.

    numba's own cache checks no content, follows NUMBA_CACHE_DIR, and cannot read a folder that it cannot write.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"

    def load_overload(self, _signature: Any, context: Any) -> Any:
        content = store.fetch(self._name)
        return content and CompileResult._rebuild(context, *pickle.loads(content))

    def save_overload(self, _signature: Any, compiled: Any) -> None:
        # Such code has addresses of this process in it.
        if not compiled.library.has_dynamic_globals:
            store.keep(self._name, serialize.dumps(compiled._reduce()))


def entry(*arguments: Any) -> Callable[[Function], Function]:
    """A function that Python calls. It is compiled, or read from the cache, at once, and runs without the GIL."""
    signature = types.void(*(getattr(argument, "_numba_type_", argument) for argument in arguments))

    def compile_now(function: Function) -> Any:
        dispatcher = njit(nogil=True, no_cfunc_wrapper=True, **OPTIONS)(function)
        dispatcher._cache = _Stored(function)
        dispatcher.compile(signature)
        dispatcher.disable_compile()
        return dispatcher

    return compile_now


def callback(signature: Any) -> Callable[[Function], Any]:
    """A function that a kernel calls by its address."""

    def compile_now(function: Function) -> Any:
        compiled = CFunc(function, (signature.args, signature.return_type), locals={}, options=OPTIONS)
        compiled._cache = _Stored(function)
        compiled.compile()
        return compiled

    return compile_now


for _module in (scalars, intervals):
    for _, _function in inspect.getmembers(_module, inspect.isfunction):
        register_jitable(**INNER)(_function)
register_jitable(**INNER)(curves.on_piece)
