"""Fires an arrow many times at once."""

import numpy as np

from epidsl.methods.cohorts.kernel import branches, entries, pools, rivals
from epidsl.methods.cohorts.kernel.records import BulkRun, BulkTables
from epidsl.methods.exact.general.kernel import keepers
from epidsl.methods.exact.general.kernel.start import start_run
from epidsl.runtime.jit import hot, kernel


def keep_cohorts(run: type[BulkRun]) -> None:
    keepers.register(run, entries.adjust)


@kernel
def start(net: BulkTables, run: BulkRun) -> None:
    pools.empty_all(run)
    for arrow in range(len(run.waiting)):
        run.waiting[arrow] = 0.0
    start_run(net, run)
    entries.enter_aged(net, run)


@hot
def branch(net: BulkTables, run: BulkRun, arrow: int, number: float, time: float) -> None:
    """Shares the firings out among the arrow's outcomes. Those of a rival arrow are left to wait for `rivals.fire`."""
    first, end = branches.row(net.outcome_start, arrow)
    run.firings[first] = number
    if end - first > 1 or net.branch_program[np.uint64(arrow)] >= 0:
        _share(net, run, arrow, number, time)


@kernel
def _share(net: BulkTables, run: BulkRun, arrow: int, number: float, time: float) -> None:
    if net.rival_group[arrow] >= 0:
        run.waiting[arrow], number = number, 0.0
    if number > 0.0:
        branches.weigh(net, run, arrow, time)
        branches.share(net, run, arrow, number)
    else:
        for outcome in range(net.outcome_start[arrow], net.outcome_start[arrow + 1]):
            run.firings[outcome] = 0.0


@kernel
def take(net: BulkTables, run: BulkRun) -> None:
    """Takes from the cohorts those whom other arrows took, as far as the cohorts have them yet."""
    for pool in range(len(net.pooled)):
        number = min(run.taken[pool], pools.total(run, pool))
        run.taken[pool] = 0.0 if net.stepped else run.taken[pool] - number
        pools.remove(net, run, pool, number)


@kernel
def admit(net: BulkTables, run: BulkRun, begin: float, end: float) -> None:
    for pool in range(len(net.pooled)):
        _admit(net, run, pool, begin, end)


@hot
def _admit(net: BulkTables, run: BulkRun, pool: int, begin: float, end: float) -> None:
    number, run.entering[pool] = run.entering[pool], 0.0
    entries.enter(net, run, net.pooled[pool], number, begin, end)


@kernel
def release(net: BulkTables, run: BulkRun, cohort: int) -> None:
    """The whole cohort leaves now."""
    arrow, number = net.rated + run.exits[cohort], pools.size(run, cohort)
    run.last_arrow, run.last_event = arrow, -1
    pools.shrink(run, cohort, number)
    branch(net, run, arrow, number, run.time)
    branches.apply(net, run, arrow)
    if net.rival_group[arrow] >= 0:
        rivals.fire(net, run, net.rival_group[arrow])
    for place in range(net.clocked_start[net.outcome_start[arrow]], net.clocked_start[net.outcome_start[arrow + 1]]):
        _admit(net, run, net.pool[net.clocked[place]], run.time, run.time)
