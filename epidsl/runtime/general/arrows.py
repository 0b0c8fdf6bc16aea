"""Fires arrows."""

import numpy as np

from epidsl.maths.laws import PROBABILITY_SLACK
from epidsl.runtime.batch import Status, fail
from epidsl.runtime.bits import uniform
from epidsl.runtime.general import bands, keepers
from epidsl.runtime.general.nodes import evaluate, rate
from epidsl.runtime.general.records import Run, Tables
from epidsl.runtime.jit import hot, kernel
from epidsl.runtime.trees import pick


@hot
def candidate(net: Tables, run: Run) -> int:
    """The arrow that the candidate firing of this moment falls on, or -1 if it is thinned away."""
    arrow, mark = pick(run.before, run.first_leaf, uniform(run) * run.weights[0])
    if arrow >= net.rated:
        return -1
    return arrow if mark < run.floor[np.uint64(arrow)] or _passes(net, run, arrow, mark) else -1


@kernel
def _passes(net: Tables, run: Run, arrow: int, mark: float) -> bool:
    present = rate(net, run, arrow, run.time)
    if not bands.is_valid(present):
        fail(run, Status.BAD_RATE, arrow, present)
        return False
    bands.note_miss(net, run, arrow)
    return mark < present


@kernel
def weigh_branches(net: Tables, run: Run, arrow: int, time: float) -> None:
    evaluate(net, run, net.branch_program[arrow], time)
    total = 0.0
    for outcome in range(net.outcome_start[arrow], net.outcome_start[arrow + 1]):
        probability = run.values[net.probability[outcome]]
        total += probability if probability >= -PROBABILITY_SLACK else np.nan
    if not abs(total - 1.0) <= PROBABILITY_SLACK:
        fail(run, Status.BAD_BRANCHES, arrow, total)


@hot
def _branch(net: Tables, run: Run, arrow: np.uint64) -> np.uint64:
    first, end = np.uint64(net.outcome_start[arrow]), np.uint64(net.outcome_start[arrow + np.uint64(1)])
    if net.branch_program[arrow] >= 0:
        weigh_branches(net, run, arrow, run.time)
    if end - first == 1:
        return first
    total = 0.0
    for outcome in range(first, end):
        total += run.values[net.probability[outcome]]
    # The mark lies below the very sum that it is compared with, so a branch with probability 0 is never taken.
    mark, passed, chosen = uniform(run) * total, 0.0, first
    for outcome in range(first, end - np.uint64(1)):
        passed += run.values[net.probability[outcome]]
        chosen += np.uint64(passed <= mark)
    return chosen


@hot
def fire(net: Tables, run: Run, arrow: int) -> None:
    outcome = _branch(net, run, np.uint64(arrow))
    if run.status != Status.GOING:
        return
    run.fired += 1
    run.last_arrow, run.last_event = arrow, -1
    following = outcome + np.uint64(1)
    for place in range(np.uint64(net.effect_start[outcome]), np.uint64(net.effect_start[following])):
        node = net.effects[place]
        bands.put(net, run, node, run.values[node] + net.deltas[place])
    for place in range(np.uint64(net.clocked_start[outcome]), np.uint64(net.clocked_start[following])):
        keepers.adjust(net, run, net.clocked[place], net.arrivals[place])
