"""The main loop in discrete time: fires the events that are due, records outputs, and takes the next step."""

import numpy as np

from epidsl.ir.forms.scalars import PROBABILITY_SLACK
from epidsl.methods.cohorts.kernel import branches, firing, pools, rivals
from epidsl.methods.cohorts.kernel.counts import inline_binomial, poisson
from epidsl.methods.discrete.kernel.records import StepRun, StepTables
from epidsl.methods.exact.general.kernel.bands import is_valid
from epidsl.methods.exact.general.kernel.conditions import test_conditions
from epidsl.methods.exact.general.kernel.events import act, fire_next_event
from epidsl.methods.exact.general.kernel.nodes import evaluate
from epidsl.runtime.batch import Status, fail, record_before
from epidsl.runtime.jit import hot, kernel, template

# Several exits whose sum is this close to 1 are meant to leave nobody behind.
_ROUNDING = 5e-16
# A count below this is a rounding error. If it makes a probability such as 100/S huge, the whole count leaves.
_TRACE = 1e-7


@template
def advance(tables: StepTables, run: StepRun) -> None:
    steps = 0
    while run.status == Status.GOING and steps < run.budget:
        steps += 1
        if not run.started:
            _start(tables, run)
            continue
        if run.watched_count:
            test_conditions(tables, run)
        if run.status != Status.GOING or fire_next_event(tables, run):
            continue
        if run.time == run.step:
            _store_latest(tables, run)
            if run.time == run.times[run.row] and _record(tables, run):
                continue
        run.time, run.just_paused = min(run.agenda_times[1], run.step + 1.0), 1
        if run.time == run.step + 1.0:
            _step(tables, run)


@kernel
def _start(tables: StepTables, run: StepRun) -> None:
    firing.start(tables, run)
    run.step = run.start
    # No bounds are kept here, so every condition is always watched.
    for condition in range(len(run.holds)):
        run.watched[condition] = condition
        result = tables.result[tables.rated + condition]
        run.low[result], run.high[result] = -np.inf, np.inf
    run.watched_count = len(run.holds)


@kernel
def _record(tables: StepTables, run: StepRun) -> bool:
    for index in range(len(tables.output_program)):
        evaluate(tables, run, tables.output_program[index], run.time)
    return record_before(run, run.time + 0.5)


@kernel
def _step(tables: StepTables, run: StepRun) -> None:
    _slide_windows(tables, run, int(run.step - run.start))
    run.step = run.time
    for phase in range(len(tables.phase_event)):
        if run.status == Status.GOING:
            run_phase(tables, run, phase)
    if run.clock_times[1] <= run.time and run.status == Status.GOING:
        _end_stays(tables, run)


@kernel
def _end_stays(tables: StepTables, run: StepRun) -> None:
    """Ends all the stays that are due at once. Only rival arrows see each other's changes of the state."""
    arrows = len(tables.branch_program)
    for arrow in range(tables.rated, arrows):
        run.remaining[arrow] = 0.0
    while run.clock_times[1] <= run.time:
        cohort = run.clock_owners[1]
        run.remaining[tables.rated + run.exits[cohort]] += pools.size(run, cohort)
        pools.shrink(run, cohort, pools.size(run, cohort))
    for arrow in range(tables.rated, arrows):
        firing.branch(tables, run, arrow, run.remaining[arrow], run.time)
    rivals.fire_all(tables, run)
    if run.status != Status.GOING:
        return
    for arrow in range(tables.rated, arrows):
        branches.apply(tables, run, arrow)
    firing.admit(tables, run, run.time, run.time)
    for pool in range(len(tables.pooled) if tables.fractional else 0):
        # Rounding must not leave a trace in a compartment that all have left.
        run.values[tables.pooled[pool]] = pools.total(run, pool)


@kernel
def _store_latest(tables: StepTables, run: StepRun) -> None:
    """Stores each var's value at the end of a step, after its events."""
    for window in range(len(tables.window_var)):
        run.latest[window] = run.values[tables.window_var[window]]


@kernel
def _slide_windows(tables: StepTables, run: StepRun, done: int) -> None:
    """Advances the sums of `past` by a step, without subtraction, so that they cannot drift or turn negative.

    Values are grouped in blocks as long as the window. A sum is a prefix of this block plus a suffix of the last one.
    """
    for window in range(len(tables.window_var) if done > 0 else 0):
        lag, span, waiting = tables.window_lag[window], tables.window_span[window], tables.window_start[window]
        run.history[waiting + (done - 1) % lag] = run.latest[window]
        entered = done - lag
        if entered < 0:
            continue
        value, block, index = run.history[waiting + entered % lag], waiting + lag, entered % span
        if index == 0:
            run.newer_sum[window] = 0.0
            for older in range(span - 2 if entered else -1, -1, -1):
                run.history[block + older] += run.history[block + older + 1]
        run.history[block + index] = value
        run.newer_sum[window] += value
        tail = run.history[block + index + 1] if entered >= span and index + 1 < span else 0.0
        run.values[tables.window_sum[window]] = run.newer_sum[window] + tail


@kernel
def run_phase(tables: StepTables, run: StepRun, phase: int) -> None:
    """Does the phase's actions in order, and then one multinomial draw of the exits from each compartment."""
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
    for index in range(tables.group_start[first], tables.group_start[end]):
        branches.apply(tables, run, tables.group_arrows[index])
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
    """Draws a multinomial as a sequence of binomials, each among those who have not yet left."""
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
    for index in range(first, end):
        arrow = tables.group_arrows[index]
        chance = run.chances[arrow]
        number = inline_binomial(tables, run, left, chance / (run.remaining[arrow] + staying)) if chance > 0.0 else 0.0
        left -= number
        firing.branch(tables, run, arrow, number, run.time)
