"""Fires an arrow many times at once."""

import numpy as np

from epidsl.runtime.batch import LARGEST_COUNT
from epidsl.runtime.block import Places
from epidsl.runtime.cohorts import entries, pools
from epidsl.runtime.cohorts.counts import binomial
from epidsl.runtime.cohorts.records import BulkRun, BulkTables
from epidsl.runtime.general import bands, keepers
from epidsl.runtime.general.arrows import check_count, weigh_branches
from epidsl.runtime.general.start import start_run
from epidsl.runtime.jit import hot, kernel

_MOST_EVENTS = 1 << 62


def keep_cohorts(run: type[BulkRun]) -> None:
    keepers.register(run, entries.adjust)


@kernel
def start(net: BulkTables, run: BulkRun) -> None:
    pools.empty_all(run)
    start_run(net, run)
    entries.enter_aged(net, run)


@hot
def row(starts: Places, index: int) -> tuple[np.uint64, np.uint64]:
    """The ends of a row of a flat table; unsigned, which spares each look-up the test for an index from the end."""
    return np.uint64(starts[np.uint64(index)]), np.uint64(starts[np.uint64(index + 1)])


@hot
def branch(net: BulkTables, run: BulkRun, arrow: int, number: float, time: float) -> None:
    """Shares the firings out among the arrow's outcomes."""
    first, end = row(net.outcome_start, arrow)
    run.firings[first] = number
    if end - first > 1 or net.branch_program[np.uint64(arrow)] >= 0:
        _share(net, run, arrow, number, time)


@kernel
def _share(net: BulkTables, run: BulkRun, arrow: int, number: float, time: float) -> None:
    first, end = net.outcome_start[arrow], net.outcome_start[arrow + 1]
    if number > 0.0 and net.branch_program[arrow] >= 0:
        weigh_branches(net, run, arrow, time)
    for outcome in range(first, end):
        own, others = max(run.values[net.probability[outcome]], 0.0), 0.0
        for later in range(outcome + 1, end):
            others += max(run.values[net.probability[later]], 0.0)
        # The smaller share is the one drawn, as it has all its digits.
        rarer = binomial(net, run, number, min(own, others) / (own + others)) if min(own, others) > 0.0 else 0.0
        run.firings[outcome] = rarer if own < others else number - rarer
        number = number - rarer if own < others else rarer


@hot
def apply(net: BulkTables, run: BulkRun, arrow: int) -> None:
    """Changes the counts by the firings that `branch` gave. The cohorts follow in `take` and `admit`."""
    first, end = row(net.outcome_start, arrow)
    for outcome in range(first, end):
        number = run.firings[outcome]
        if not net.fractional:
            run.fired = min(run.fired + int(min(number, LARGEST_COUNT)), _MOST_EVENTS)
        first_effect, end_effect = row(net.effect_start, outcome)
        for place in range(first_effect, end_effect):
            node = net.effects[place]
            value = run.values[node] + number * net.deltas[place]
            if not value < LARGEST_COUNT:
                check_count(net, run, arrow, node, number * net.deltas[place])
            if net.stepped:
                run.values[node] = max(value, 0.0)
            else:
                bands.put(net, run, node, value)
        if len(net.pooled) == 0:
            continue
        for place in range(net.clocked_start[outcome], net.clocked_start[outcome + 1]):
            pool, arrivals = net.pool[net.clocked[place]], number * net.arrivals[place]
            run.entering[pool] += max(arrivals, 0.0)
            run.taken[pool] -= min(arrivals, 0.0)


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
    apply(net, run, arrow)
    for place in range(net.clocked_start[net.outcome_start[arrow]], net.clocked_start[net.outcome_start[arrow + 1]]):
        _admit(net, run, net.pool[net.clocked[place]], run.time, run.time)
