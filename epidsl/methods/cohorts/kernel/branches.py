"""Divides many firings of an arrow among its branches by a multinomial draw, and applies them to the counts."""

import numpy as np

from epidsl.ir.forms.scalars import PROBABILITY_SLACK
from epidsl.methods.cohorts.kernel.counts import binomial
from epidsl.methods.cohorts.kernel.records import BulkRun, BulkTables
from epidsl.methods.exact.general.kernel import bands
from epidsl.methods.exact.general.kernel.arrows import check_count, weigh_branches
from epidsl.methods.exact.general.kernel.nodes import evaluate
from epidsl.runtime.batch import LARGEST_COUNT
from epidsl.runtime.block import Indices
from epidsl.runtime.jit import hot, kernel

_MOST_EVENTS = 1 << 62


@hot
def row(starts: Indices, index: int) -> tuple[np.uint64, np.uint64]:
    """The start and end of a row of a flat table. They are unsigned, so numba skips its test for negative indices."""
    return np.uint64(starts[np.uint64(index)]), np.uint64(starts[np.uint64(index + 1)])


@kernel
def weigh(tables: BulkTables, run: BulkRun, arrow: int, time: float) -> None:
    """Stores the arrow's current branch probabilities, and stops the run if they are not valid."""
    if tables.branch_program[arrow] >= 0:
        weigh_branches(tables, run, arrow, time)
    for outcome in range(tables.outcome_start[arrow], tables.outcome_start[arrow + 1]):
        run.branch_chances[outcome] = max(run.values[tables.probability[outcome]], 0.0)


@kernel
def are_valid(tables: BulkTables, run: BulkRun, arrow: int) -> bool:
    """Whether the branch probabilities that were last computed lie in 0..1 and add up to 1."""
    total = 0.0
    for outcome in range(tables.outcome_start[arrow], tables.outcome_start[arrow + 1]):
        probability = run.values[tables.probability[outcome]]
        total += probability if probability >= -PROBABILITY_SLACK else np.nan
    return abs(total - 1.0) <= PROBABILITY_SLACK


@kernel
def extrapolate(tables: BulkTables, run: BulkRun, arrow: int) -> None:
    """Replaces each stored probability p0 with 2 p - p0, where p is its current value."""
    evaluate(tables, run, tables.branch_program[arrow], run.time)
    for outcome in range(tables.outcome_start[arrow], tables.outcome_start[arrow + 1]):
        further = 2.0 * run.values[tables.probability[outcome]] - run.branch_chances[outcome]
        if further == further:
            run.branch_chances[outcome] = max(further, 0.0)


@kernel
def share(tables: BulkTables, run: BulkRun, arrow: int, number: float) -> None:
    """Divides `number` firings among the branches, in proportion to the stored probabilities."""
    first, end = tables.outcome_start[arrow], tables.outcome_start[arrow + 1]
    for outcome in range(first, end):
        own, others = run.branch_chances[outcome], 0.0
        for later in range(outcome + 1, end):
            others += run.branch_chances[later]
        # The smaller probability is the one drawn, since rounding loses digits of one that is near 1.
        rarer = binomial(tables, run, number, min(own, others) / (own + others)) if min(own, others) > 0.0 else 0.0
        run.firings[outcome] = rarer if own < others else number - rarer
        number = number - rarer if own < others else rarer


@hot
def apply(tables: BulkTables, run: BulkRun, arrow: int) -> None:
    """Applies `run.firings` to the counts. The cohorts are updated later, by `firing.take` and `firing.admit`."""
    first, end = row(tables.outcome_start, arrow)
    for outcome in range(first, end):
        number = run.firings[outcome]
        if not tables.fractional:
            run.fired = min(run.fired + int(min(number, LARGEST_COUNT)), _MOST_EVENTS)
        first_effect, end_effect = row(tables.effect_start, outcome)
        for index in range(first_effect, end_effect):
            node = tables.effects[index]
            value = run.values[node] + number * tables.deltas[index]
            if not value < LARGEST_COUNT:
                check_count(tables, run, arrow, node, number * tables.deltas[index])
            if tables.stepped:
                run.values[node] = max(value, 0.0)
            else:
                bands.put(tables, run, node, value)
        if len(tables.pooled) == 0:
            continue
        for index in range(tables.clocked_start[outcome], tables.clocked_start[outcome + 1]):
            pool, arrivals = tables.pool[tables.clocked[index]], number * tables.arrivals[index]
            run.entering[pool] += max(arrivals, 0.0)
            run.taken[pool] -= min(arrivals, 0.0)
