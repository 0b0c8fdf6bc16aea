"""Stores each compartment's cohorts in a pool. No draw depends on a pool's capacity, so enlarging it keeps the path."""

import math

import numpy as np

from epidsl.methods.cohorts.kernel.counts import binomial
from epidsl.methods.cohorts.kernel.records import BulkRun, BulkTables
from epidsl.runtime.batch import Status, fail
from epidsl.runtime.jit import hot, kernel
from epidsl.runtime.random.bits import uniform
from epidsl.runtime.random.samplers import unit
from epidsl.runtime.trees import pick, set_time, set_weight


@kernel
def empty_all(run: BulkRun) -> None:
    for pool in range(len(run.used)):
        for slot in range(run.used[pool]):
            _weigh(run, pool * run.slots + slot, 0.0)
        run.used[pool], run.free_count[pool], run.entering[pool], run.taken[pool] = 0, 0, 0.0, 0.0
    for key in range(len(run.recent)):
        run.recent[key] = 0


@hot
def total(run: BulkRun, pool: int) -> float:
    return run.sizes[pool * run.tree_size]


@hot
def size(run: BulkRun, cohort: int) -> float:
    return run.sizes[cohort // run.slots * run.tree_size + run.first_size + cohort % run.slots]


@hot
def begins(run: BulkRun, cohort: int) -> float:
    return run.clock_times[len(run.clock_times) // 2 + cohort]


@kernel
def postpone(run: BulkRun, cohort: int, begin: float) -> None:
    set_time(run.clock_times, run.clock_owners, cohort, begin)


@kernel
def _weigh(run: BulkRun, cohort: int, number: float) -> None:
    first = cohort // run.slots * run.tree_size
    set_weight(run.sizes[first:], run.sizes_before[first:], run.first_size + cohort % run.slots, number)


@kernel
def shrink(run: BulkRun, cohort: int, number: float) -> None:
    left = size(run, cohort) - number
    _weigh(run, cohort, left)
    if left == 0.0:
        pool = cohort // run.slots
        postpone(run, cohort, np.inf)
        run.free[pool * run.slots + run.free_count[pool]] = cohort % run.slots
        run.free_count[pool] += 1


@kernel
def add(run: BulkRun, pool: int, exit: int, begin: float, end: float, number: float) -> None:
    if number <= 0.0:
        return
    first, key = pool * run.slots, _key(run, exit, begin)
    cohort = first + run.recent[key]
    present = size(run, cohort)
    if not (present > 0.0 and run.exits[cohort] == exit and run.ends[cohort] == end and begins(run, cohort) == begin):
        if run.free_count[pool] > 0:
            run.free_count[pool] -= 1
            cohort = first + run.free[first + run.free_count[pool]]
        elif run.used[pool] < run.slots:
            cohort = first + run.used[pool]
            run.used[pool] += 1
        else:
            fail(run, Status.NEEDS_ROOM, exit, 0.0)
            return
        present, run.exits[cohort], run.ends[cohort], run.recent[key] = 0.0, exit, end, cohort - first
        postpone(run, cohort, begin)
    _weigh(run, cohort, present + number)


@hot
def _key(run: BulkRun, exit: int, begin: float) -> np.uint64:
    bits = np.float64(begin).view(np.uint64)
    mixed = ((bits ^ (bits >> np.uint64(32))) + np.uint64(exit * 0x3C6EF372FE95)) * np.uint64(0x9E3779B97F4A7C15)
    return (mixed >> np.uint64(40)) & np.uint64(len(run.recent) - 1)


@kernel
def single_out(run: BulkRun, cohort: int) -> None:
    """Splits off the first member of a cohort to leave, and draws its exact leaving time."""
    begin, end, exit = begins(run, cohort), run.ends[cohort], run.exits[cohort]
    first = min(begin - (end - begin) * math.expm1(math.log(unit(run)) / size(run, cohort)), end)
    postpone(run, cohort, min(np.nextafter(first, np.inf), end))
    shrink(run, cohort, 1.0)
    add(run, cohort // run.slots, exit, first, first, 1.0)


@kernel
def remove(tables: BulkTables, run: BulkRun, pool: int, number: float) -> None:
    """Removes `number` occupants, chosen uniformly at random."""
    first, present = pool * run.slots, total(run, pool)
    if number > 0.0 and (tables.fractional or number >= present):
        for cohort in range(first, first + run.used[pool]):
            if size(run, cohort) > 0.0:
                shrink(run, cohort, size(run, cohort) * min(number / present, 1.0))
        return
    while number > 16 + run.used[pool] // 2:
        number -= _thin(tables, run, pool, number)
    for _ in range(int(number)):
        u = np.floor(uniform(run) * total(run, pool))
        shrink(run, first + pick(run.sizes_before[pool * run.tree_size :], run.first_size, u)[0], 1.0)


@kernel
def _thin(tables: BulkTables, run: BulkRun, pool: int, most: float) -> float:
    """Removes each occupant with the same probability, or nobody if that would exceed `most`. Returns the number."""
    first, chance, number = pool * run.slots, (most - 1.5 * math.sqrt(most)) / total(run, pool), 0.0
    for slot in range(run.used[pool]):
        run.chosen[slot] = binomial(tables, run, size(run, first + slot), chance)
        number += run.chosen[slot]
    if number > most:
        return 0.0
    for slot in range(run.used[pool]):
        if run.chosen[slot] > 0.0:
            shrink(run, first + slot, run.chosen[slot])
    return number
