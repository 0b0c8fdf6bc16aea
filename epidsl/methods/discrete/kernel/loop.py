"""The main loop for fixed steps: fires the events that are due, records outputs, and takes the next step."""

import math

import numpy as np

from epidsl.ir.forms.scalars import PROBABILITY_SLACK
from epidsl.methods.cohorts.kernel import branches, firing, pools
from epidsl.methods.cohorts.kernel.counts import binomial, inline_binomial, poisson
from epidsl.methods.discrete.kernel.records import StepRun, StepTables
from epidsl.methods.exact.general.kernel import history
from epidsl.methods.exact.general.kernel.bands import is_valid
from epidsl.methods.exact.general.kernel.conditions import test_conditions
from epidsl.methods.exact.general.kernel.events import act, fire_next_event
from epidsl.methods.exact.general.kernel.nodes import evaluate, rate
from epidsl.runtime.batch import Status, fail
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
        if len(tables.tracked):
            history.update(tables, run)
        if run.watched_count:
            test_conditions(tables, run)
        if run.status != Status.GOING or fire_next_event(tables, run):
            continue
        if run.time == run.step:
            _store_latest(tables, run)
        following = min(run.agenda_times[1], run.next_step)
        if (run.times[run.row] < following or tables.integrals) and _record(tables, run, following):
            continue
        run.time, run.just_paused = following, 1
        if following == run.next_step:
            _step(tables, run)


@kernel
def _start(tables: StepTables, run: StepRun) -> None:
    firing.start(tables, run)
    run.step, run.steps = run.start, 0
    _plan_next_step(tables, run)
    # No bounds are kept here, so every condition is always watched.
    for condition in range(len(run.holds)):
        run.watched[condition] = condition
        result = tables.result[tables.rated + condition]
        run.low[result], run.high[result] = -np.inf, np.inf
    run.watched_count = len(run.holds)


@hot
def _plan_next_step(tables: StepTables, run: StepRun) -> None:
    run.next_step = firing.end_of_step(tables, run.steps + 1.0) if tables.from_rates else run.step + 1.0


@kernel
def _record(tables: StepTables, run: StepRun, following: float) -> bool:
    for index in range(len(tables.output_program)):
        evaluate(tables, run, tables.output_program[index], run.time)
    return history.record_before(tables, run, following)


@kernel
def _step(tables: StepTables, run: StepRun) -> None:
    _slide_windows(tables, run, run.steps)
    if tables.from_rates:
        # Rates and branch probabilities are those of the start of the step.
        run.time = run.step
    run.step, run.steps = run.next_step, run.steps + 1
    _plan_next_step(tables, run)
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
    _fire_rivals(tables, run)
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
        elif tables.from_rates:
            _draw_exits_from_rates(tables, run, group)
        else:
            _draw_exits(tables, run, group)
    _fire_rivals(tables, run)
    if run.status != Status.GOING:
        return
    run.time = run.step
    for index in range(tables.group_start[first], tables.group_start[end]):
        branches.apply(tables, run, tables.group_arrows[index])
    if len(tables.pooled):
        firing.take(tables, run)
        firing.admit(tables, run, run.time, run.time)


@hot
def _fire_rivals(tables: StepTables, run: StepRun) -> None:
    for group in range(len(tables.rival_start) - 1):
        firing.fire_rivals(tables, run, group)


@hot
def _value(tables: StepTables, run: StepRun, arrow: int) -> float:
    result, (first, end) = tables.result[np.uint64(arrow)], branches.row(tables.program_start, arrow)
    if first == end and result != tables.time:
        return run.values[result]
    return evaluate(tables, run, arrow, run.time)


@kernel
def _draw_arrivals(tables: StepTables, run: StepRun, arrow: int) -> None:
    value = rate(tables, run, arrow, run.time) if tables.from_rates else _value(tables, run, arrow)
    mean = value * tables.step_length
    if is_valid(value):
        firing.branch(tables, run, arrow, mean if tables.fractional else poisson(tables, run, mean), run.time)
    else:
        fail(run, Status.BAD_RATE, arrow, value)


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


@kernel
def _draw_exits_from_rates(tables: StepTables, run: StepRun, group: int) -> None:
    """Draws how many leave, with the probability 1 - exp(-step * rate per head), and divides them by the rates."""
    first, end = branches.row(tables.group_start, group)
    present, total = run.values[tables.group_source[group]], 0.0
    for back in range(end - first):
        arrow = tables.group_arrows[end - np.uint64(1) - back]
        value = rate(tables, run, arrow, run.time)
        if not is_valid(value):
            fail(run, Status.BAD_RATE, arrow, value)
            return
        total += value
        run.chances[arrow], run.remaining[arrow] = value, total
    left = binomial(tables, run, present, -math.expm1(-tables.step_length * total / present)) if total > 0.0 else 0.0
    for index in range(first, end):
        arrow = tables.group_arrows[index]
        number = binomial(tables, run, left, run.chances[arrow] / run.remaining[arrow]) if left > 0.0 else 0.0
        left -= number
        firing.branch(tables, run, arrow, number, run.time)
