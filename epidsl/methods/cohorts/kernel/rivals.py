"""Fires rival arrows, whose firings change the state x that their own branch probabilities p(x) read.

The firings take place one by one in random order, and each sees the earlier ones. To save steps, interval arithmetic
gives a lower bound on each branch's probability over a batch. A firing whose uniform number falls below these bounds
does not need the state, so all such firings are drawn at once. This is thinning with a squeeze (Devroye, 1986, section
II.5), and it is exact. For n firings it costs O(log n) at a hard cap, and O(sqrt n) under a smooth one.

In the deterministic limit the numbers who took the branches grow as p(x), which the midpoint rule integrates.
"""

import math

import numpy as np

from epidsl.methods.cohorts.kernel import branches
from epidsl.methods.cohorts.kernel.counts import binomial
from epidsl.methods.cohorts.kernel.records import BulkRun, BulkTables
from epidsl.methods.exact.general.kernel.nodes import bound
from epidsl.runtime.batch import Status
from epidsl.runtime.block import Indices
from epidsl.runtime.jit import kernel
from epidsl.runtime.random.bits import uniform
from epidsl.runtime.random.samplers import unit

# A binomial count passes its mean by this many deviations and individuals less than once in 1e15 draws.
_FAR_SDS, _FAR_COUNT = 8.0, 16.0
# Branches that keep switching back and forth get this many exact batches. The rest then go in as many equal ones.
_MOST_BATCHES = 1 << 20
# Tolerances of the deterministic limit: on the relative change of a probability in a batch, on that change times the
# batch's share of the firings, and the size of a change that counts as rounding.
_CHANGE, _ERROR, _ROUNDING = 0.02, 1e-6, 1e-13
# The smallest batch grows from the first share to the second: quickly at each switch that it crosses, else slowly.
_FINEST, _COARSEST, _AT_A_SWITCH, _IN_ANY_CASE = 1e-15, 2.0**-16, 1.25, 1.0002


@kernel
def fire(tables: BulkTables, run: BulkRun) -> None:
    """Fires each arrow of `run.group` as often as `run.waiting` says, and leaves no firings to apply."""
    group = run.group
    arrows = tables.rivals[tables.rival_start[group] : tables.rival_start[group + 1]]
    if tables.fractional:
        _integrate(tables, run, group, arrows)
    else:
        _draw(tables, run, group, arrows)
    for arrow in arrows:
        run.waiting[arrow] = 0.0
        for outcome in range(tables.outcome_start[arrow], tables.outcome_start[arrow + 1]):
            run.firings[outcome] = 0.0


@kernel
def _weigh(tables: BulkTables, run: BulkRun, arrows: Indices) -> float:
    """Stores the current branch probabilities. Returns the number of waiting firings, or 0 after a fault."""
    total = 0.0
    for arrow in arrows:
        if run.waiting[arrow] > 0.0:
            total += run.waiting[arrow]
            branches.weigh(tables, run, arrow, run.time)
    return total if run.status == Status.GOING else 0.0


@kernel
def _bound_batch(tables: BulkTables, run: BulkRun, group: int, arrows: Indices, share: float) -> None:
    """Bounds the probabilities over a batch in which `share` of the waiting firings take place."""
    low, high = run.probe_low, run.probe_high
    for node in tables.rival_inputs[tables.rival_input_start[group] : tables.rival_input_start[group + 1]]:
        low[node] = high[node] = run.values[node]
    for arrow in arrows:
        for outcome in range(tables.outcome_start[arrow], tables.outcome_start[arrow + 1]):
            most = run.waiting[arrow] * share * run.branch_chances[outcome]
            if tables.fractional:
                most *= 1.0 + _CHANGE
            elif most > 0.0:
                most = min(np.ceil(most + _FAR_SDS * math.sqrt(most) + _FAR_COUNT), run.waiting[arrow])
            for index in range(tables.effect_start[outcome], tables.effect_start[outcome + 1]):
                node, change = tables.effects[index], most * tables.deltas[index]
                low[node], high[node] = max(low[node] + min(change, 0.0), 0.0), high[node] + max(change, 0.0)
    bound(tables, tables.rival_nodes[tables.rival_node_start[group] : tables.rival_node_start[group + 1]], low, high)


@kernel
def _go(tables: BulkTables, run: BulkRun, arrow: int, number: float) -> None:
    if number > 0.0 and run.status == Status.GOING:
        run.waiting[arrow] -= number
        branches.share(tables, run, arrow, number)
        branches.apply(tables, run, arrow)


@kernel
def _draw(tables: BulkTables, run: BulkRun, group: int, arrows: Indices) -> None:
    """Gives each firing a uniform time in 0..1. A batch ends at `share`, or at the first that the bounds leave open."""
    share, batches, total = 1.0, 0, _weigh(tables, run, arrows)
    while total > 0.0 and batches < _MOST_BATCHES:
        _bound_batch(tables, run, group, arrows, share)
        end, first, expected = share, -1, 0.0
        for arrow in arrows:
            doubt = _squeeze(tables, run, arrow) if run.waiting[arrow] > 0.0 else 0.0
            expected += run.waiting[arrow] * doubt * share
            run.doubted[arrow] = binomial(tables, run, run.waiting[arrow], doubt)
            if run.doubted[arrow] > 0.0:
                time = -math.expm1(math.log(unit(run)) / run.doubted[arrow])
                if time <= end:
                    end, first = time, np.int64(arrow)
        for arrow in arrows:
            _go(tables, run, arrow, binomial(tables, run, run.waiting[arrow] - run.doubted[arrow], end))
        if first >= 0:
            _go_alone(tables, run, first)
        share = min(max(share * (0.5 if expected > 2.0 else 2.0 if expected < 0.5 else 1.0), 4.0 / total), 1.0)
        batches, total = batches + 1, _weigh(tables, run, arrows)
    while total > 0.0:
        for arrow in arrows:
            _go(tables, run, arrow, binomial(tables, run, run.waiting[arrow], 1.0 / batches))
        batches, total = batches - 1, _weigh(tables, run, arrows)


@kernel
def _squeeze(tables: BulkTables, run: BulkRun, arrow: int) -> float:
    """Lowers the arrow's probabilities to their lower bounds, and returns the share of probability removed."""
    lost, total = 0.0, 0.0
    for outcome in range(tables.outcome_start[arrow], tables.outcome_start[arrow + 1]):
        present, least = run.branch_chances[outcome], run.probe_low[tables.probability[outcome]]
        run.branch_chances[outcome] = min(least, present) if least > 0.0 else 0.0
        lost, total = lost + (present - run.branch_chances[outcome]), total + present
    return lost / total


@kernel
def _go_alone(tables: BulkTables, run: BulkRun, arrow: int) -> None:
    """Fires once, choosing a branch in proportion to how far its current probability exceeds its lower bound."""
    first, end = tables.outcome_start[arrow], tables.outcome_start[arrow + 1]
    for outcome in range(first, end):
        run.earlier_chances[outcome] = run.branch_chances[outcome]
    branches.weigh(tables, run, arrow, run.time)
    total, chosen = 0.0, -1
    for outcome in range(first, end):
        excess = max(run.branch_chances[outcome] - run.earlier_chances[outcome], 0.0)
        total += excess
        if uniform(run) * total < excess:
            chosen = np.int64(outcome)
    # Only rounding can leave no excess at all.
    for outcome in range(first, end if chosen >= 0 else first):
        run.branch_chances[outcome] = 1.0 if outcome == chosen else 0.0
    _go(tables, run, arrow, 1.0)


@kernel
def _integrate(tables: BulkTables, run: BulkRun, group: int, arrows: Indices) -> None:
    """The deterministic limit, with adaptive steps. `batch` and `left` are shares of all the waiting firings."""
    batch, left, finest = 1.0, 1.0, _FINEST
    while _weigh(tables, run, arrows) > 0.0:
        batch = min(batch, left)
        change = _undue_change(tables, run, group, arrows, batch, left)
        while change > 0.0 and batch > finest:
            batch = max(0.5 * batch, finest)
            change = _undue_change(tables, run, group, arrows, batch, left)
        batch = min(batch, left)
        _step(tables, run, arrows, batch / left)
        left, finest = left - batch, min(finest * (_AT_A_SWITCH if change > _CHANGE else _IN_ANY_CASE), _COARSEST)
        batch = max(1.25 * batch, finest)


@kernel
def _undue_change(tables: BulkTables, run: BulkRun, group: int, arrows: Indices, batch: float, left: float) -> float:
    """The largest change of a probability over the batch among those that exceed the tolerance, or 0."""
    _bound_batch(tables, run, group, arrows, batch / left)
    allowed, greatest = min(_CHANGE, _ERROR / batch), 0.0
    for arrow in arrows:
        for outcome in range(tables.outcome_start[arrow], tables.outcome_start[arrow + 1]):
            width = run.probe_high[tables.probability[outcome]] - run.probe_low[tables.probability[outcome]]
            if run.waiting[arrow] > 0.0 and not width <= allowed * run.branch_chances[outcome] + _ROUNDING:
                greatest = max(greatest, width if width == width else 1.0)
    return greatest


@kernel
def _step(tables: BulkTables, run: BulkRun, arrows: Indices, share: float) -> None:
    """One step of the midpoint rule: half the batch at the current probabilities, and half at extrapolated ones."""
    for arrow in arrows:
        _go(tables, run, arrow, 0.5 * share * run.waiting[arrow])
    for arrow in arrows:
        if run.waiting[arrow] > 0.0:
            branches.extrapolate(tables, run, arrow)
    for arrow in arrows:
        _go(tables, run, arrow, share / (2.0 - share) * run.waiting[arrow])
