"""A phase: its actions, and then all its arrows at once."""

import numpy as np

from epidsl.ir.forms.scalars import PROBABILITY_SLACK
from epidsl.methods.cohorts.kernel import branches, firing, rivals
from epidsl.methods.cohorts.kernel.counts import inline_binomial, poisson
from epidsl.methods.discrete.kernel.records import StepRun, StepTables
from epidsl.methods.exact.general.kernel.bands import is_valid
from epidsl.methods.exact.general.kernel.events import act
from epidsl.methods.exact.general.kernel.nodes import evaluate
from epidsl.runtime.batch import Status, fail
from epidsl.runtime.jit import hot, kernel

# Several exits whose sum is this close to 1 are meant to leave nobody behind.
_ROUNDING = 5e-16
# What rounding leaves in a compartment would make a probability such as 100/S huge. Such a trace simply leaves.
_TRACE = 1e-7


@kernel
def run_phase(tables: StepTables, run: StepRun, phase: int) -> None:
    event = tables.phase_event[phase]
    if tables.step_start[event] < tables.step_start[event + 1]:
        act(tables, run, event)
    first, end = tables.phase_start[phase], tables.phase_start[phase + 1]
    for group in range(first, end):
        if tables.group_source[group] < 0:
            _draw_arrivals(tables, run, tables.group_arrows[tables.group_start[group]])
        else:
            _draw_exits(tables, run, group)
    if len(tables.rivals):
        rivals.fire_all(tables, run)
    if run.status != Status.GOING:
        return
    for place in range(tables.group_start[first], tables.group_start[end]):
        branches.apply(tables, run, tables.group_arrows[place])
    if len(tables.pooled):
        firing.take(tables, run)
        firing.admit(tables, run, run.time, run.time)


@hot
def _value(tables: StepTables, run: StepRun, arrow: int) -> float:
    result, (first, end) = tables.result[np.uint64(arrow)], branches.row(tables.program_start, arrow)
    if first == end and result != tables.time:
        return run.values[result]
    return evaluate(tables, run, arrow, run.time)


@kernel
def _draw_arrivals(tables: StepTables, run: StepRun, arrow: int) -> None:
    mean = _value(tables, run, arrow)
    if is_valid(mean):
        firing.branch(tables, run, arrow, mean if tables.fractional else poisson(tables, run, mean), run.time)
    else:
        fail(run, Status.BAD_RATE, arrow, mean)


@hot
def _draw_exits(tables: StepTables, run: StepRun, group: int) -> None:
    """One multinomial draw, as binomial ones among those who are left."""
    first, end = branches.row(tables.group_start, group)
    left = run.values[np.uint64(tables.group_source[np.uint64(group)])]
    total = 0.0
    for back in range(end - first):
        arrow = tables.group_arrows[end - np.uint64(1) - back]
        chance = _value(tables, run, arrow) if left > 0.0 else 0.0
        if tables.fractional and left < _TRACE and 1.0 / _TRACE < chance < np.inf:
            chance = 1.0 - total
        total += max(chance, 0.0)
        run.chances[arrow], run.remaining[arrow] = chance, total
        if not (chance >= -_ROUNDING and total <= 1.0 + PROBABILITY_SLACK):
            fail(run, Status.BAD_RATE, arrow, chance)
            return
    staying = 1.0 - total if 1.0 - total > _ROUNDING * (np.int64(end - first) - 1) else 0.0
    for place in range(first, end):
        arrow = tables.group_arrows[place]
        chance = run.chances[arrow]
        number = inline_binomial(tables, run, left, chance / (run.remaining[arrow] + staying)) if chance > 0.0 else 0.0
        left -= number
        firing.branch(tables, run, arrow, number, run.time)
