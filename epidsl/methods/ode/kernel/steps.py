"""What surrounds a step, whichever method takes it: its length, the checks, the outputs and the stops."""

import math

import numpy as np

from epidsl.ir.forms.scalars import PROBABILITY_SLACK
from epidsl.methods.ode.kernel import reactants, tolerances, troughs
from epidsl.methods.ode.kernel.interpreter import copy
from epidsl.methods.ode.kernel.records import DEEPEST, TERMS, OdeRun, OdeStatus, OdeTables, halt
from epidsl.methods.ode.kernel.switches import first_turn, hides_pulse, interpolate
from epidsl.runtime.jit import hot, kernel

# Just after a crossing, rounding can make a switch flicker. For this long, relative to the time, it is left alone.
_QUIET = 1e-11
# So many crossings within this share of the run are chatter.
_MANY_CROSSINGS, _BRIEF = 10_000, 1e-3
_NARROWEST_PULSE = 1e-14
# How many tolerances below 0 a count or a rate's integral must lie for that to be more than the solver's error.
_BEYOND_ERROR = 100.0
# A state that sinks out of the range of floats is kept there, so that it shows if it grows again. It is given as 0.
_SINKING, _KEPT, _SHOWN = 1e-200, 0.01 * DEEPEST, 1e3 * DEEPEST


@kernel
def set_out(tables: OdeTables, run: OdeRun) -> None:
    """Follows the last action at a stop: finishes the run, or finds the next stop."""
    run.unsettled, run.fired = 0, 0
    if run.time >= run.end:
        for column in range(len(run.recorded)):
            run.output[(len(run.times) - 1) * len(run.recorded) + column] = _shown(run.state[run.recorded[column]])
        halt(run, OdeStatus.FINISHED, 0, 0.0)
        return
    while tables.knots[run.next_knot] <= run.time:
        run.next_knot += 1
    run.stop = min(run.end, tables.knots[run.next_knot])
    for entry in range(len(run.agenda_times)):
        run.stop = min(run.stop, run.agenda_times[entry])
    copy(run.values, run.low)
    copy(run.values, run.high)
    for unknown in range(tables.states):
        run.is_filling[unknown] &= run.state[unknown] != 0.0
    if len(tables.scarce):
        reactants.hold_switches(tables, run)


@hot
def _shown(value: float) -> float:
    return 0.0 if abs(value) < _SHOWN else value


@kernel
def check_rates(tables: OdeTables, run: OdeRun, length: float) -> None:
    """Looks at the values that a step of that length has ended with."""
    values = run.values
    for arrow in range(len(tables.firing)):
        firing = values[tables.firing[arrow]]
        if values[tables.signed[arrow]] < 0.0 and firing < 0.0 and not (run.negative and tables.follows_counts[arrow]):
            run.deficit[arrow] -= firing * length
            if run.deficit[arrow] > _BEYOND_ERROR * (run.atol + run.rtol * run.peak[tables.gauge[arrow]]):
                halt(run, OdeStatus.BAD_RATE, arrow, firing)
        else:
            run.deficit[arrow] = 0.0
        if tables.branch_start[arrow] < tables.branch_start[arrow + 1] and abs(firing) > _BEYOND_ERROR * run.atol:
            total, slack = 0.0, PROBABILITY_SLACK + _BEYOND_ERROR * run.rtol
            for branch in range(tables.branch_start[arrow], tables.branch_start[arrow + 1]):
                probability = values[tables.branches[branch]]
                total += probability if probability >= -slack else np.nan
            if not abs(total - 1.0) <= slack:
                halt(run, OdeStatus.BAD_BRANCHES, arrow, total)


@kernel
def propose(tables: OdeTables, run: OdeRun) -> None:
    """Sets `reach`."""
    length = min(run.step, run.longest, run.stop - run.time)
    if len(tables.pulse_code):
        while length > _NARROWEST_PULSE * (abs(run.time) + run.end - run.start) and hides_pulse(tables, run, length):
            length *= 0.5
    reach = max(run.time + length, np.nextafter(run.time, np.inf))
    run.reach = run.stop if reach + 1e-6 * length >= run.stop else reach


@kernel
def judge(tables: OdeTables, run: OdeRun, error: float) -> bool:
    """Tells whether a step with that error stands, and chooses the length of the next try."""
    length = run.reach - run.time
    factor = min(max(0.9 * math.pow(error + 1e-30, -0.2), 0.1), 1.0 if run.rejected else 8.0)
    if error <= 1.0:
        cut_short = run.reach == run.stop and factor >= 1.0
        run.step, run.rejected = max(factor * length, run.step if cut_short else 0.0), 0
        return True
    run.step, run.rejected = factor * length, 1
    if length <= tolerances.instant(run) and reactants.runs_out(tables, run, run.stages):
        return False
    if length <= 1e-15 * abs(run.time) + 1e-200:
        halt(run, OdeStatus.NO_STEP, run.faulty_index, error)
    return False


@kernel
def conclude(tables: OdeTables, run: OdeRun) -> None:
    """Takes the step in `dense` and `trial`, as far as the first turn of a switch. The values are those of its end."""
    length = run.reach - run.time
    turn = first_turn(tables, run) if len(tables.live) else np.inf
    reached = min(turn, run.reach)
    _record(tables, run, reached)
    is_instant = length <= tolerances.instant(run)
    for unknown in range(tables.size):
        at = TERMS * unknown
        before, early = run.dense[at], run.dense[at + 1]
        late = early + 2.0 * run.dense[at + 2] + 3.0 * run.dense[at + 3] + 4.0 * run.dense[at + 4]
        value = run.trial[unknown] if turn > reached else interpolate(run.dense, unknown, (turn - run.time) / length)
        if unknown < tables.states:
            if value < _SHOWN:
                value = _kept_in_range(tables, run, unknown, value, turn == reached)
            if run.is_filling[unknown] or (before == 0.0 and early == 0.0):
                run.is_filling[unknown] = tolerances.rises_as_power(tables, before, run.trial[unknown], early, late)
            run.is_filling[unknown] |= is_instant and abs(value) > 2.0 * abs(before)
            troughs.follow(tables, run, unknown, abs(before), abs(value))
        run.state[unknown], run.sixth[unknown] = value, late / length
        run.peak[unknown] = max(run.peak[unknown], abs(before), abs(value))
        is_below = value < -_BEYOND_ERROR * (run.atol + run.rtol * run.peak[unknown])
        if is_below and tables.is_compartment[unknown] and not run.negative:
            run.negative, run.negative_at = unknown + 1, reached
    run.time = reached
    if turn == reached:
        _note_crossing(run, length)
    else:
        check_rates(tables, run, length)
        reactants.runs_out(tables, run, run.sixth)
    if turn == reached or reached == run.stop:
        run.unsettled, run.just_stopped = 1, 1


@kernel
def _record(tables: OdeTables, run: OdeRun, reached: float) -> None:
    length, width = run.reach - run.time, len(run.recorded)
    while run.times[run.row] < reached:
        share = (run.times[run.row] - run.time) / length
        for column in range(width):
            unknown = run.recorded[column]
            value = interpolate(run.dense, unknown, share)
            if value < 0.0 and _is_error(tables, run, unknown, value):
                value = 0.0
            run.output[run.row * width + column] = _shown(value)
        run.row += 1


@kernel
def _is_error(tables: OdeTables, run: OdeRun, unknown: int, value: float) -> bool:
    """Whether only the step's error has taken a count to that value below 0."""
    if tables.stays_positive[unknown]:
        return True
    before, early = run.dense[TERMS * unknown], run.dense[TERMS * unknown + 1]
    was_going_up = before >= 0.0 and (early >= 0.0 or before + early > 0.0)
    return tables.is_compartment[unknown] and was_going_up and -value < run.scale[unknown]


@kernel
def _kept_in_range(tables: OdeTables, run: OdeRun, unknown: int, value: float, has_turned: bool) -> float:
    """What a step ends with in place of a value that is negative or all but 0."""
    before = run.dense[TERMS * unknown]
    if 0.0 < abs(before) < _SINKING and run.is_relative and abs(value) < _SHOWN:
        return math.copysign(max(abs(value), _KEPT), before)
    # A switch may have turned because the count is below 0.
    if value < 0.0 and (tables.stays_positive[unknown] or not has_turned) and _is_error(tables, run, unknown, value):
        # What can only fade is never gone.
        fades = tables.stays_positive[unknown] and not (tables.is_scarce[unknown] or tables.hazard[unknown])
        return min(-value, before) if fades else 0.0
    return value


@kernel
def _note_crossing(run: OdeRun, length: float) -> None:
    run.crossed = 1
    run.quiet_until = run.time + _QUIET * max(abs(run.time), length)
    run.crossings += 1
    if run.crossings == _MANY_CROSSINGS:
        if run.time - run.counted_since < _BRIEF * (run.end - run.start):
            halt(run, OdeStatus.CHATTER, run.faulty_index, 0.0)
        run.crossings, run.counted_since = 0, run.time
