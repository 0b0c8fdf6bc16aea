"""Fires an arrow many times at once."""

import numpy as np

from epidsl.methods.cohorts.kernel import branches, entries, pools, rivals
from epidsl.methods.cohorts.kernel.records import BulkRun, BulkTables
from epidsl.methods.exact.general.kernel import clocks
from epidsl.methods.exact.general.kernel.start import start_run
from epidsl.runtime.jit import hot, kernel


def keep_cohorts(run: type[BulkRun]) -> None:
    clocks.register(run, entries.adjust)


@kernel
def start(tables: BulkTables, run: BulkRun) -> None:
    pools.empty_all(run)
    for arrow in range(len(run.waiting)):
        run.waiting[arrow] = 0.0
    start_run(tables, run)
    entries.enter_aged(tables, run)


@hot
def branch(tables: BulkTables, run: BulkRun, arrow: int, number: float, time: float) -> None:
    """Shares the firings out among the arrow's outcomes. Those of a rival arrow are left to wait for `rivals.fire`."""
    first, end = branches.row(tables.outcome_start, arrow)
    run.firings[first] = number
    if end - first > 1 or tables.branch_program[np.uint64(arrow)] >= 0:
        _share(tables, run, arrow, number, time)


@kernel
def _share(tables: BulkTables, run: BulkRun, arrow: int, number: float, time: float) -> None:
    if tables.rival_group[arrow] >= 0:
        run.waiting[arrow], number = number, 0.0
    if number > 0.0:
        branches.weigh(tables, run, arrow, time)
        branches.share(tables, run, arrow, number)
    else:
        for outcome in range(tables.outcome_start[arrow], tables.outcome_start[arrow + 1]):
            run.firings[outcome] = 0.0


@kernel
def take(tables: BulkTables, run: BulkRun) -> None:
    """Takes from the cohorts those whom other arrows took, as far as the cohorts have them yet."""
    for pool in range(len(tables.pooled)):
        number = min(run.taken[pool], pools.total(run, pool))
        run.taken[pool] = 0.0 if tables.stepped else run.taken[pool] - number
        pools.remove(tables, run, pool, number)


@kernel
def admit(tables: BulkTables, run: BulkRun, begin: float, end: float) -> None:
    for pool in range(len(tables.pooled)):
        _admit(tables, run, pool, begin, end)


@hot
def _admit(tables: BulkTables, run: BulkRun, pool: int, begin: float, end: float) -> None:
    number, run.entering[pool] = run.entering[pool], 0.0
    entries.enter(tables, run, tables.pooled[pool], number, begin, end)


@kernel
def release(tables: BulkTables, run: BulkRun, cohort: int) -> None:
    """The whole cohort leaves now."""
    arrow, number = tables.rated + run.exits[cohort], pools.size(run, cohort)
    run.last_arrow, run.last_event = arrow, -1
    pools.shrink(run, cohort, number)
    branch(tables, run, arrow, number, run.time)
    branches.apply(tables, run, arrow)
    if tables.rival_group[arrow] >= 0:
        rivals.fire(tables, run, tables.rival_group[arrow])
    for place in range(
        tables.clocked_start[tables.outcome_start[arrow]], tables.clocked_start[tables.outcome_start[arrow + 1]]
    ):
        _admit(tables, run, tables.pool[tables.clocked[place]], run.time, run.time)
