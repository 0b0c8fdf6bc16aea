"""Lets each kind of run keep the clocks of timed arrows in its own way: one by one, or in cohorts."""

from collections.abc import Callable
from typing import Any

from numba.extending import overload

from epidsl.methods.exact.general.kernel import clocks
from epidsl.methods.exact.general.kernel.records import Run, Tables
from epidsl.runtime.jit import INNER

_KEEPERS: dict[Any, Callable] = {Run._numba_type_: clocks.adjust}


def register(run: type[Run], keeper: Callable) -> None:
    _KEEPERS[run._numba_type_] = keeper


def adjust(tables: Tables, run: Run, state: int, arrivals: float) -> None:
    """Starts that many clocks in a compartment, or cancels as many if the number is negative. For kernels only."""
    raise NotImplementedError


@overload(adjust, jit_options={**INNER, "forceinline": True}, strict=False)
def _by_kind_of_run(tables: Any, run: Any, state: Any, arrivals: Any) -> Callable:
    keeper = _KEEPERS[run]
    return lambda tables, run, state, arrivals: keeper(tables, run, state, arrivals)
