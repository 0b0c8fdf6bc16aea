"""The leaving times of those who wait for a timed arrow.

Each exit has a queue of the individuals for whom it comes first. With a fixed stay they leave in the order in which
they came, so the queue is a ring, in which a cancelled entry is NaN. Any other queue is a four-way heap.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from epidsl.ir.forms.scalars import snap
from epidsl.methods.exact.general.kernel.nodes import evaluate
from epidsl.methods.exact.general.kernel.records import Run, Tables
from epidsl.runtime.batch import Status, fail
from epidsl.runtime.block import Floats
from epidsl.runtime.jit import INNER, hot, kernel
from epidsl.runtime.random.bits import uniform
from epidsl.runtime.trees import set_time

_SMALLEST_QUEUE = 16
_ENTRIES_PER_LIVE = 4


@hot
def _is_ring(tables: Tables, exit: int) -> bool:
    return not np.isnan(tables.fixed_stay[exit])


@hot
def _index(run: Run, exit: int, position: int) -> np.uint64:
    return np.uint64(run.offset[exit] + ((run.head[exit] + position) & (run.capacity[exit] - 1)))


@hot
def _publish_first(run: Run, exit: int) -> None:
    first = run.arena[_index(run, exit, 0)] if run.length[exit] > 0 else np.inf
    set_time(run.clock_times, run.clock_owners, exit, first)


@kernel
def _grow(run: Run, exit: int) -> bool:
    """Moves a queue to a part of the arena that is twice as large. The order stays, so the path does too."""
    capacity = max(2 * run.capacity[exit], _SMALLEST_QUEUE)
    if run.arena_used + capacity > len(run.arena):
        fail(run, Status.NEEDS_ROOM, exit, 0.0)
        return False
    for position in range(run.length[exit]):
        run.arena[run.arena_used + position] = run.arena[_index(run, exit, position)]
    run.offset[exit], run.capacity[exit], run.head[exit] = run.arena_used, capacity, 0
    run.arena_used += capacity
    return True


@hot
def _sift_up(arena: Floats, offset: int, position: int, time: float) -> int:
    while position > 0 and arena[np.uint64(offset + ((position - 1) >> 2))] > time:
        arena[np.uint64(offset + position)] = arena[np.uint64(offset + ((position - 1) >> 2))]
        position = (position - 1) >> 2
    arena[np.uint64(offset + position)] = time
    return position


@kernel
def _heap_remove(run: Run, exit: int, position: int) -> None:
    """Bottom-up deletion: the hole sinks to a leaf and is refilled from there, with few unpredictable branches."""
    arena, offset = run.arena, run.offset[exit]
    last = run.length[exit] = run.length[exit] - 1
    while 4 * position + 1 <= last:
        least = 4 * position + 1
        earliest = arena[np.uint64(offset + least)]
        for sibling in range(2, 5):
            child = min(4 * position + sibling, last)
            time = arena[np.uint64(offset + child)]
            least = child if time < earliest else least
            earliest = time if time < earliest else earliest
        arena[np.uint64(offset + position)] = earliest
        position = least
    if position < last:
        _sift_up(arena, offset, position, arena[np.uint64(offset + last)])


@hot
def push(tables: Tables, run: Run, exit: int, time: float) -> None:
    position = run.length[exit]
    if position == run.capacity[exit] and not _grow(run, exit):
        return
    run.length[exit] += 1
    run.live[exit] += 1
    if _is_ring(tables, exit):
        run.arena[_index(run, exit, position)] = time
    else:
        position = _sift_up(run.arena, run.offset[exit], position, time)
    if position == 0:
        _publish_first(run, exit)


@hot
def pop(tables: Tables, run: Run, exit: int) -> None:
    run.live[exit] -= 1
    if _is_ring(tables, exit):
        passed, length = 1, run.length[exit]
        while passed < length and np.isnan(run.arena[_index(run, exit, passed)]):
            passed += 1
        run.head[exit] += passed
        run.length[exit] = length - passed
    else:
        _heap_remove(run, exit, 0)
    _publish_first(run, exit)


@kernel
def _compact(run: Run, exit: int) -> None:
    kept = 0
    for position in range(run.length[exit]):
        time = run.arena[_index(run, exit, position)]
        run.arena[_index(run, exit, kept)] = time
        kept += not np.isnan(time)
    run.length[exit] = kept


@kernel
def cancel(tables: Tables, run: Run, state: int) -> None:
    """Cancels the clock of one occupant, who is chosen uniformly at random."""
    exit, last = np.int64(tables.exit_start[state]), tables.exit_start[state + 1] - 1
    if exit < last:
        occupants = 0
        for other in range(exit, last + 1):
            occupants += run.live[other]
        chosen = int(uniform(run) * occupants)
        while chosen >= run.live[exit]:
            chosen -= run.live[exit]
            exit += 1
    position = int(uniform(run) * run.length[exit])
    while np.isnan(run.arena[_index(run, exit, position)]):
        position = int(uniform(run) * run.length[exit])
    if position == 0:
        pop(tables, run, exit)
        return
    run.live[exit] -= 1
    if not _is_ring(tables, exit):
        _heap_remove(run, exit, position)
        return
    run.arena[_index(run, exit, position)] = np.nan
    if run.length[exit] > _ENTRIES_PER_LIVE * run.live[exit] + _SMALLEST_QUEUE:
        _compact(run, exit)


@hot
def first_exit(tables: Tables, run: Run, state: int, entry: float) -> tuple[int, float]:
    """The exit that an individual who enters then will take, and when. In a tie the first exit wins."""
    winner, earliest = np.int64(tables.exit_start[state]), np.inf
    for exit in range(tables.exit_start[state], tables.exit_start[state + 1]):
        stay = tables.fixed_stay[exit]
        time = entry + stay
        if np.isnan(stay):
            value = evaluate(tables, run, tables.stay_program[exit], entry)
            stay, time = (value, entry + value) if tables.stay_is_length[exit] else (snap(value) - snap(entry), value)
            if not stay >= 0.0:
                fail(run, Status.BAD_STAY, tables.rated + exit, stay)
        time = max(snap(time, entry), entry)
        if time < earliest:
            winner, earliest = np.int64(exit), time
    return winner, earliest


@kernel
def _adjust_each(tables: Tables, run: Run, state: int, arrivals: int) -> None:
    """Starts that many clocks in a compartment with timed arrows, or cancels as many if the number is negative."""
    # Queues double, and leave their old parts of the arena behind.
    if 2 * arrivals > len(run.arena):
        fail(run, Status.NEEDS_ROOM, tables.exit_start[state], 0.0)
    for _ in range(abs(arrivals)):
        if run.status != Status.GOING:
            return
        if arrivals < 0:
            cancel(tables, run, state)
        else:
            exit, time = first_exit(tables, run, state, run.time)
            push(tables, run, exit, time)


_KEEPERS: dict[Any, Callable] = {Run._numba_type_: _adjust_each}


def register(run: type[Run], keeper: Callable) -> None:
    """Lets another type of run keep its clocks in its own way, such as in cohorts."""
    _KEEPERS[run._numba_type_] = keeper


def adjust(tables: Tables, run: Run, state: int, arrivals: float) -> None:
    """Starts that many clocks in a compartment, or cancels as many if the number is negative. For kernels only."""
    raise NotImplementedError


@overload(adjust, jit_options={**INNER, "forceinline": True}, strict=False)
def _by_kind_of_run(tables: Any, run: Any, state: Any, arrivals: Any) -> Callable:
    keeper = _KEEPERS[run]
    return lambda tables, run, state, arrivals: keeper(tables, run, state, arrivals)
