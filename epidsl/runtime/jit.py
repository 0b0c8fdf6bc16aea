"""How kernels are compiled."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from numba import config, njit, types
from numba.extending import register_jitable

from epidsl.diagnostics.errors import Error
from epidsl.ir.forms import curves, intervals, scalars
from epidsl.runtime import numba_internals

if config.DISABLE_JIT:
    raise Error("NUMBA_DISABLE_JIT is set, but kernels run only as compiled code; unset it")

Function = TypeVar("Function", bound=Callable[..., Any])

OPTIONS = {"error_model": "numpy", **numba_internals.UNCOUNTED}
INNER = OPTIONS | numba_internals.FOR_KERNELS


def kernel(function: Function) -> Function:
    """A function that only other compiled functions call."""
    return numba_internals.as_annotated(function, **INNER)


def hot(function: Function) -> Function:
    """As `kernel`, for a small function on the path of every event, which is always inlined."""
    return numba_internals.as_annotated(function, forceinline=True, **INNER)


def template(function: Function) -> Function:
    """As `kernel`, for a loop that takes a model's own functions as arguments. It is compiled into its caller."""
    return njit(inline="always", **INNER)(function)


def entry(*arguments: Any) -> Callable[[Function], Function]:
    """A function that Python calls. It is compiled, or read from the cache, at once, and runs without the GIL."""
    signature = types.void(*(getattr(argument, "_numba_type_", argument) for argument in arguments))
    options = OPTIONS | numba_internals.FOR_PYTHON
    return lambda function: numba_internals.stored_njit(function, signature, nogil=True, **options)


def callback(signature: Any) -> Callable[[Function], Any]:
    """A function that a kernel calls by its address."""
    return lambda function: numba_internals.stored_cfunc(function, signature, **OPTIONS)


for _module in (scalars, intervals):
    for _, _function in inspect.getmembers(_module, inspect.isfunction):
        register_jitable(**INNER)(_function)
register_jitable(**INNER)(curves.on_piece)
