"""Tau-leaping by the weak trapezoidal rule of Anderson and Mattingly (2011), which is of second order.

The first half fires at the rates of the start. The second fires at twice those of the middle, less those of the start.
Branch probabilities that read the state are taken in the same way. Where leaps do not pay, exact steps are taken.
"""

import numpy as np

from epidsl.methods.cohorts.kernel import branches, firing, pools
from epidsl.methods.cohorts.kernel.counts import binomial, poisson
from epidsl.methods.exact.general.kernel import arrows, history
from epidsl.methods.exact.general.kernel.bands import is_valid
from epidsl.methods.exact.general.kernel.loop import amid_clocks, draw_jump, pause_now, settle
from epidsl.methods.exact.general.kernel.nodes import evaluate, rate
from epidsl.methods.tau.kernel.records import LeapRun, LeapTables
from epidsl.methods.tau.kernel.step_size import leap_end
from epidsl.runtime.batch import Status, fail
from epidsl.runtime.jit import hot, kernel, template
from epidsl.runtime.random.bits import exponential, uniform
from epidsl.runtime.trees import clear_times

# An individual may pass through this many timed arrows in half a leap. Further ones wait for its end.
_MOST_PASSES = 8
# After a leap is rejected, exact steps are taken for this many times the cost of a leap.
_PATIENCE = 4


@kernel
def leap(tables: LeapTables, run: LeapRun, end: float) -> None:
    """Leaps to `end`, or to the first candidate firing of a critical arrow if that comes sooner."""
    ceiling = 0.0
    for arrow in range(tables.rated):
        ceiling += run.ceiling[arrow]
    candidate = run.time + exponential(run) / ceiling if ceiling > 0.0 else np.inf
    end = min(end, candidate)
    start, middle = run.time, run.time + 0.5 * (end - run.time)
    _note_branches(tables, run)
    # Arrows with a rate pick among the occupants of the start and of the end, so all are at risk for the right time.
    _fire(tables, run, middle)
    firing.take(tables, run)
    _pass_through(tables, run, middle)
    history.integrate_leap(tables, run, start, end)
    _extrapolate(tables, run)
    _leave(tables, run, end)
    _fire(tables, run, end)
    _pass_through(tables, run, end)
    if candidate == end and run.status == Status.GOING:
        _try_critical(tables, run, uniform(run) * ceiling)


@kernel
def _present_rate(tables: LeapTables, run: LeapRun, arrow: int) -> float:
    present = rate(tables, run, arrow, run.time)
    if is_valid(present):
        return present
    fail(run, Status.BAD_RATE, arrow, present)
    return 0.0


@kernel
def _note_branches(tables: LeapTables, run: LeapRun) -> None:
    """Stores the branch probabilities before any arrow fires, so that the order of the arrows does not matter."""
    for arrow in range(len(run.expected)):
        if tables.branches_read_state[arrow]:
            evaluate(tables, run, tables.branch_program[arrow], run.time)
            for outcome in range(tables.outcome_start[arrow], tables.outcome_start[arrow + 1]):
                run.branch_chances[outcome] = max(run.values[tables.probability[outcome]], 0.0)
            run.has_chances[arrow] = branches.are_valid(tables, run, arrow)


@kernel
def _extrapolate(tables: LeapTables, run: LeapRun) -> None:
    for arrow in range(len(run.expected)):
        if run.has_chances[arrow]:
            branches.extrapolate(tables, run, arrow)
            run.has_chances[arrow] = branches.are_valid(tables, run, arrow)
    for arrow in range(tables.rated):
        if not run.is_critical[arrow]:
            run.rates[arrow] = max(2.0 * _present_rate(tables, run, arrow) - run.rates[arrow], 0.0)


@kernel
def _fire(tables: LeapTables, run: LeapRun, end: float) -> None:
    for arrow in range(tables.rated):
        if run.is_critical[arrow] or run.rates[arrow] == 0.0:
            continue
        number = poisson(tables, run, run.rates[arrow] * (end - run.time))
        # The choice of the leap makes it all but impossible that this limit binds.
        outcomes = tables.outcome_start[arrow], tables.outcome_start[arrow + 1]
        for index in range(tables.effect_start[outcomes[0]], tables.effect_start[outcomes[1]]):
            if tables.deltas[index] < 0.0:
                number = min(number, np.floor(run.values[tables.effects[index]] / -tables.deltas[index]))
        _fire_many(tables, run, arrow, number, end)


@kernel
def _fire_many(tables: LeapTables, run: LeapRun, arrow: int, number: float, end: float) -> None:
    if number > 0.0 and run.status == Status.GOING:
        if not run.has_chances[arrow]:
            branches.weigh(tables, run, arrow, 0.5 * (run.time + end))
        branches.share(tables, run, arrow, number)
        branches.apply(tables, run, arrow)


@kernel
def _pass_through(tables: LeapTables, run: LeapRun, end: float) -> None:
    """Advances the cohorts and the time to `end`."""
    for _ in range(_MOST_PASSES):
        firing.admit(tables, run, run.time, end)
        firing.take(tables, run)
        if not run.clock_times[1] < end:
            break
        _leave(tables, run, end)
    run.time = end
    firing.admit(tables, run, end, end)


@kernel
def _leave(tables: LeapTables, run: LeapRun, end: float) -> None:
    for arrow in range(tables.rated, len(run.expected)):
        run.expected[arrow] = 0.0
    while run.clock_times[1] < end:
        cohort = run.clock_owners[1]
        begin, last, number = run.clock_times[1], run.ends[cohort], pools.size(run, cohort)
        if last > end:
            number = binomial(tables, run, number, (end - begin) / (last - begin))
            pools.postpone(run, cohort, np.nextafter(end, np.inf))
        run.expected[tables.rated + run.exits[cohort]] += number
        pools.shrink(run, cohort, number)
    for arrow in range(tables.rated, len(run.expected)):
        _fire_many(tables, run, arrow, run.expected[arrow], end)


@kernel
def _try_critical(tables: LeapTables, run: LeapRun, mark: float) -> None:
    for arrow in range(tables.rated):
        if mark < run.ceiling[arrow]:
            if mark < _present_rate(tables, run, arrow):
                arrows.fire(tables, run, arrow)
            return
        mark -= run.ceiling[arrow]


@template
def advance(tables: LeapTables, run: LeapRun) -> None:
    steps = 0
    while run.status == Status.GOING and steps < run.budget:
        steps += 1
        if not run.started:
            firing.start(tables, run)
            run.proposed_length, run.exact_steps = np.inf, 0
            steps += len(run.values) // 16
        elif run.has_clocks:
            _adopt_clocks(tables, run)
        elif run.unsettled and not amid_clocks(run) and not settle(tables, run):
            continue
        elif run.exact_steps > 0 or min(run.clock_times[1], run.pause) <= run.time:
            _exact_step(tables, run)
        elif not history.record_before(tables, run, np.nextafter(run.time, np.inf)):
            _try_leap(tables, run)
            steps += int(tables.leap_cost)


@kernel
def _adopt_clocks(tables: LeapTables, run: LeapRun) -> None:
    """Makes each clock a cohort of one."""
    pools.empty_all(run)
    clear_times(run.clock_times, run.clock_owners)
    for pool in range(len(tables.pooled)):
        for exit in range(tables.exit_start[tables.pooled[pool]], tables.exit_start[tables.pooled[pool] + 1]):
            for position in range(run.length[exit]):
                time = run.arena[run.offset[exit] + ((run.head[exit] + position) & (run.capacity[exit] - 1))]
                pools.add(run, pool, exit, time, time, 1.0 if time == time else 0.0)
    run.has_clocks, run.proposed_length, run.exact_steps = 0, np.inf, 0


@kernel
def _try_leap(tables: LeapTables, run: LeapRun) -> None:
    end = leap_end(tables, run, min(run.pause, run.times[run.row], run.time + tables.longest))
    if end == run.time:
        run.exact_steps = _PATIENCE * int(tables.leap_cost)
        return
    leap(tables, run, end)
    run.unsettled, run.jump, run.drawn_for, run.clocks_at = 1, np.inf, -1.0, np.nan
    if run.time >= run.pause:
        pause_now(tables, run)


@hot
def _exact_step(tables: LeapTables, run: LeapRun) -> None:
    clock, pause = run.clock_times[1], run.pause
    time = min(run.jump, clock, pause)
    if history.record_before(tables, run, time):
        return
    run.time = time
    run.exact_steps -= 1
    if pause == time:
        pause_now(tables, run)
    elif clock == time:
        cohort, run.clocks_at = run.clock_owners[1], time
        if run.ends[cohort] > time:
            pools.single_out(run, cohort)
        else:
            firing.release(tables, run, cohort)
    else:
        arrow = arrows.candidate(tables, run)
        draw_jump(run)
        if arrow >= 0:
            arrows.fire(tables, run, arrow)
