"""What surrounds a step, whichever method takes it: its length, the checks, the outputs and the stops."""

import math

import numpy as np

from epidsl.ir.forms.scalars import PROBABILITY_SLACK
from epidsl.methods.ode.kernel import reactants, tolerances, troughs
from epidsl.methods.ode.kernel.interpreter import copy
from epidsl.methods.ode.kernel.records import DEEPEST, TERMS, Flow, Halt, Solve, halt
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
def set_out(net: Flow, run: Solve) -> None:
    """Follows the last action at a stop: finishes the run, or finds the next stop."""
    run.unsettled, run.fired = 0, 0
    if run.time >= run.end:
        for column in range(len(run.recorded)):
            run.output[(len(run.times) - 1) * len(run.recorded) + column] = _shown(run.state[run.recorded[column]])
        halt(run, Halt.FINISHED, 0, 0.0)
        return
    while net.knots[run.next_knot] <= run.time:
        run.next_knot += 1
    run.stop = min(run.end, net.knots[run.next_knot])
    for entry in range(len(run.agenda_times)):
        run.stop = min(run.stop, run.agenda_times[entry])
    copy(run.values, run.low)
    copy(run.values, run.high)
    for unknown in range(net.states):
        run.is_filling[unknown] &= run.state[unknown] != 0.0
    if len(net.scarce):
        reactants.hold_switches(net, run)


@hot
def _shown(value: float) -> float:
    return 0.0 if abs(value) < _SHOWN else value


@kernel
def check_rates(net: Flow, run: Solve, length: float) -> None:
    """Looks at the values that a step of that length has ended with."""
    values = run.values
    for arrow in range(len(net.firing)):
        firing = values[net.firing[arrow]]
        if values[net.signed[arrow]] < 0.0 and firing < 0.0 and not (run.negative and net.follows_counts[arrow]):
            run.deficit[arrow] -= firing * length
            if run.deficit[arrow] > _BEYOND_ERROR * (run.atol + run.rtol * run.peak[net.gauge[arrow]]):
                halt(run, Halt.BAD_RATE, arrow, firing)
        else:
            run.deficit[arrow] = 0.0
        if net.branch_start[arrow] < net.branch_start[arrow + 1] and abs(firing) > _BEYOND_ERROR * run.atol:
            total, slack = 0.0, PROBABILITY_SLACK + _BEYOND_ERROR * run.rtol
            for branch in range(net.branch_start[arrow], net.branch_start[arrow + 1]):
                probability = values[net.branches[branch]]
                total += probability if probability >= -slack else np.nan
            if not abs(total - 1.0) <= slack:
                halt(run, Halt.BAD_BRANCHES, arrow, total)


@kernel
def propose(net: Flow, run: Solve) -> None:
    """Sets `reach`."""
    length = min(run.step, run.longest, run.stop - run.time)
    if len(net.pulse_code):
        while length > _NARROWEST_PULSE * (abs(run.time) + run.end - run.start) and hides_pulse(net, run, length):
            length *= 0.5
    reach = max(run.time + length, np.nextafter(run.time, np.inf))
    run.reach = run.stop if reach + 1e-6 * length >= run.stop else reach


@kernel
def judge(net: Flow, run: Solve, error: float) -> bool:
    """Tells whether a step with that error stands, and chooses the length of the next try."""
    length = run.reach - run.time
    factor = min(max(0.9 * math.pow(error + 1e-30, -0.2), 0.1), 1.0 if run.rejected else 8.0)
    if error <= 1.0:
        cut_short = run.reach == run.stop and factor >= 1.0
        run.step, run.rejected = max(factor * length, run.step if cut_short else 0.0), 0
        return True
    run.step, run.rejected = factor * length, 1
    if length <= tolerances.instant(run) and reactants.runs_out(net, run, run.stages):
        return False
    if length <= 1e-15 * abs(run.time) + 1e-200:
        halt(run, Halt.NO_STEP, run.culprit, error)
    return False


@kernel
def conclude(net: Flow, run: Solve) -> None:
    """Takes the step in `dense` and `trial`, as far as the first turn of a switch. The values are those of its end."""
    length = run.reach - run.time
    turn = first_turn(net, run) if len(net.live) else np.inf
    reached = min(turn, run.reach)
    _record(net, run, reached)
    is_instant = length <= tolerances.instant(run)
    for unknown in range(net.size):
        at = TERMS * unknown
        before, early = run.dense[at], run.dense[at + 1]
        late = early + 2.0 * run.dense[at + 2] + 3.0 * run.dense[at + 3] + 4.0 * run.dense[at + 4]
        value = run.trial[unknown] if turn > reached else interpolate(run.dense, unknown, (turn - run.time) / length)
        if unknown < net.states:
            if value < _SHOWN:
                value = _kept_in_range(net, run, unknown, value, turn == reached)
            if run.is_filling[unknown] or (before == 0.0 and early == 0.0):
                run.is_filling[unknown] = tolerances.rises_as_power(net, before, run.trial[unknown], early, late)
            run.is_filling[unknown] |= is_instant and abs(value) > 2.0 * abs(before)
            troughs.follow(net, run, unknown, abs(before), abs(value))
        run.state[unknown], run.sixth[unknown] = value, late / length
        run.peak[unknown] = max(run.peak[unknown], abs(before), abs(value))
        is_below = value < -_BEYOND_ERROR * (run.atol + run.rtol * run.peak[unknown])
        if is_below and net.is_compartment[unknown] and not run.negative:
            run.negative, run.negative_at = unknown + 1, reached
    run.time = reached
    if turn == reached:
        _note_crossing(run, length)
    else:
        check_rates(net, run, length)
        reactants.runs_out(net, run, run.sixth)
    if turn == reached or reached == run.stop:
        run.unsettled, run.just_stopped = 1, 1


@kernel
def _record(net: Flow, run: Solve, reached: float) -> None:
    length, width = run.reach - run.time, len(run.recorded)
    while run.times[run.row] < reached:
        share = (run.times[run.row] - run.time) / length
        for column in range(width):
            unknown = run.recorded[column]
            value = interpolate(run.dense, unknown, share)
            if value < 0.0 and _is_error(net, run, unknown, value):
                value = 0.0
            run.output[run.row * width + column] = _shown(value)
        run.row += 1


@kernel
def _is_error(net: Flow, run: Solve, unknown: int, value: float) -> bool:
    """Whether only the step's error has taken a count to that value below 0."""
    if net.stays_positive[unknown]:
        return True
    before, early = run.dense[TERMS * unknown], run.dense[TERMS * unknown + 1]
    was_going_up = before >= 0.0 and (early >= 0.0 or before + early > 0.0)
    return net.is_compartment[unknown] and was_going_up and -value < run.scale[unknown]


@kernel
def _kept_in_range(net: Flow, run: Solve, unknown: int, value: float, has_turned: bool) -> float:
    """What a step ends with in place of a value that is negative or all but 0."""
    before = run.dense[TERMS * unknown]
    if 0.0 < abs(before) < _SINKING and run.is_relative and abs(value) < _SHOWN:
        return math.copysign(max(abs(value), _KEPT), before)
    # A switch may have turned because the count is below 0.
    if value < 0.0 and (net.stays_positive[unknown] or not has_turned) and _is_error(net, run, unknown, value):
        # What can only fade is never gone.
        fades = net.stays_positive[unknown] and not (net.is_scarce[unknown] or net.hazard[unknown])
        return min(-value, before) if fades else 0.0
    return value


@kernel
def _note_crossing(run: Solve, length: float) -> None:
    run.crossed = 1
    run.quiet_until = run.time + _QUIET * max(abs(run.time), length)
    run.crossings += 1
    if run.crossings == _MANY_CROSSINGS:
        if run.time - run.counted_since < _BRIEF * (run.end - run.start):
            halt(run, Halt.CHATTER, run.culprit, 0.0)
        run.crossings, run.counted_since = 0, run.time
