"""Picks the arrow of a candidate, accepts or rejects it, and fires it.

A mark is a uniform number scaled to a sum of weights: it picks the item into whose share of that sum it falls.
"""

import numpy as np

from epidsl.ir.forms.scalars import PROBABILITY_SLACK
from epidsl.methods.exact.general.kernel import bands, clocks
from epidsl.methods.exact.general.kernel.nodes import evaluate, ways
from epidsl.methods.exact.general.kernel.records import MISS_COST, Run, Tables
from epidsl.runtime.batch import LARGEST_COUNT, LARGEST_REAL, Status, fail
from epidsl.runtime.jit import hot, kernel
from epidsl.runtime.random.bits import uniform
from epidsl.runtime.trees import pick


@hot
def _pick_ahead(tables: Tables, run: Run) -> None:
    arrow, mark = pick(run.before, run.first_leaf, uniform(run) * run.weights[0])
    # Rounding can take a mark past the last arrow, which then rejects it.
    run.picked, run.mark = min(arrow, tables.rated - 1), mark if arrow < tables.rated else np.inf
    run.picked_floor = run.floor[np.uint64(run.picked)]


@hot
def candidate(tables: Tables, run: Run) -> int:
    """The arrow that the candidate firing of this moment falls on, or -1 if it is rejected.

    The next candidate is picked in advance, so that the processor can overlap the two. A new bound discards that pick.
    """
    if run.picked < 0:
        _pick_ahead(tables, run)
    arrow, mark, floor = run.picked, run.mark, run.picked_floor
    _pick_ahead(tables, run)
    return arrow if mark < floor or _is_accepted(tables, run, arrow, mark) else -1


@kernel
def _is_accepted(tables: Tables, run: Run, arrow: int, mark: float) -> bool:
    """The acceptance test. The rate is computed only if the reactants' counts and the bounds do not decide it."""
    factor, result = ways(tables, arrow, run.values), tables.result[arrow]
    if factor == 0.0 or (run.low[result] >= 0.0 and not factor * run.low[result] <= mark < factor * run.high[result]):
        reactants = tables.reactants[tables.reactant_start[arrow] : tables.reactant_start[arrow + 1]]
        bands.charge(tables, run, arrow, reactants, MISS_COST)
        return mark < factor * run.low[result]
    present = factor * evaluate(tables, run, arrow, run.time)
    if not bands.is_valid(present):
        fail(run, Status.BAD_RATE, arrow, present)
        return False
    inputs = tables.inputs[tables.input_start[arrow] : tables.input_start[arrow + 1]]
    bands.charge(tables, run, arrow, inputs, tables.evaluation_cost[arrow])
    return mark < present


@kernel
def weigh_branches(tables: Tables, run: Run, arrow: int, time: float) -> None:
    evaluate(tables, run, tables.branch_program[arrow], time)
    total = 0.0
    for outcome in range(tables.outcome_start[arrow], tables.outcome_start[arrow + 1]):
        probability = run.values[tables.probability[outcome]]
        total += probability if probability >= -PROBABILITY_SLACK else np.nan
    if not abs(total - 1.0) <= PROBABILITY_SLACK:
        fail(run, Status.BAD_BRANCHES, arrow, total)


@hot
def _branch(tables: Tables, run: Run, arrow: np.uint64) -> np.uint64:
    first, end = np.uint64(tables.outcome_start[arrow]), np.uint64(tables.outcome_start[arrow + np.uint64(1)])
    if tables.branch_program[arrow] >= 0:
        weigh_branches(tables, run, arrow, run.time)
    if end - first == 1:
        return first
    total = 0.0
    for outcome in range(first, end):
        total += run.values[tables.probability[outcome]]
    # The mark lies below the very sum that it is compared with, so a branch with probability 0 is never taken.
    mark, passed, chosen = uniform(run) * total, 0.0, first
    for outcome in range(first, end - np.uint64(1)):
        passed += run.values[tables.probability[outcome]]
        chosen += np.uint64(passed <= mark)
    return chosen


@kernel
def check_count(tables: Tables, run: Run, arrow: int, node: int, gain: float) -> None:
    """Checks for overflow before the gain is added, because the sum would be rounded."""
    if node < tables.time and not gain <= (LARGEST_REAL if tables.fractional else LARGEST_COUNT) - run.values[node]:
        fail(run, Status.OVERFLOW, arrow, gain)


@hot
def fire(tables: Tables, run: Run, arrow: int) -> None:
    outcome = _branch(tables, run, np.uint64(arrow))
    if run.status != Status.GOING:
        return
    run.fired += 1
    run.last_arrow, run.last_event = arrow, -1
    following = outcome + np.uint64(1)
    for k in range(np.uint64(tables.effect_start[outcome]), np.uint64(tables.effect_start[following])):
        node = tables.effects[k]
        value = run.values[node] + tables.deltas[k]
        if value >= LARGEST_COUNT:
            check_count(tables, run, arrow, node, tables.deltas[k])
        bands.put(tables, run, node, value)
    for k in range(np.uint64(tables.clocked_start[outcome]), np.uint64(tables.clocked_start[following])):
        clocks.adjust(tables, run, tables.clocked[k], tables.arrivals[k])
