"""What surrounds a step, whichever method takes it: its length, the checks, the outputs and the stops."""

import math

import numpy as np

from epidsl.maths.laws import PROBABILITY_SLACK
from epidsl.runtime.flow.rates import copy
from epidsl.runtime.flow.records import TERMS, Flow, Halt, Solve, halt
from epidsl.runtime.flow.switches import first_turn, hides_pulse, interpolate
from epidsl.runtime.jit import kernel

# Just after a crossing, rounding can make a switch flicker. For this long, relative to the time, it is left alone.
_QUIET = 1e-11
# So many crossings within this share of the run are chatter.
_MANY_CROSSINGS, _BRIEF = 10_000, 1e-3
_NARROWEST_PULSE = 1e-14
# How many tolerances below 0 a count or a rate's integral must lie for that to be more than the solver's error.
_BEYOND_ERROR = 100.0


@kernel
def set_out(net: Flow, run: Solve) -> None:
    """Follows the last action at a stop: finishes the run, or finds the next stop."""
    run.unsettled, run.fired = 0, 0
    if run.time >= run.end:
        for column in range(len(run.recorded)):
            run.output[(len(run.times) - 1) * len(run.recorded) + column] = run.state[run.recorded[column]]
        halt(run, Halt.FINISHED, 0, 0.0)
        return
    while net.knots[run.next_knot] <= run.time:
        run.next_knot += 1
    run.stop = min(run.end, net.knots[run.next_knot])
    for entry in range(len(run.agenda_times)):
        run.stop = min(run.stop, run.agenda_times[entry])
    copy(run.values, run.low)
    copy(run.values, run.high)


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
def judge(run: Solve, error: float) -> bool:
    """Tells whether a step with that error stands, and chooses the length of the next try."""
    length = run.reach - run.time
    factor = min(max(0.9 * math.pow(error + 1e-30, -0.2), 0.1), 1.0 if run.rejected else 8.0)
    if error <= 1.0:
        cut_short = run.reach == run.stop and factor >= 1.0
        run.step, run.rejected = max(factor * length, run.step if cut_short else 0.0), 0
        return True
    run.step, run.rejected = factor * length, 1
    if length <= 1e-15 * abs(run.time) + 1e-200:
        halt(run, Halt.NO_STEP, run.culprit, error)
    return False


@kernel
def conclude(net: Flow, run: Solve) -> None:
    """Takes the step in `dense` and `trial`, as far as the first turn of a switch. The values are those of its end."""
    length = run.reach - run.time
    turn = first_turn(net, run) if len(net.live) else np.inf
    reached = min(turn, run.reach)
    width = len(run.recorded)
    while run.times[run.row] < reached:
        share = (run.times[run.row] - run.time) / length
        for column in range(width):
            run.output[run.row * width + column] = interpolate(run.dense, run.recorded[column], share)
        run.row += 1
    for unknown in range(net.size):
        value = run.trial[unknown] if turn > reached else interpolate(run.dense, unknown, (turn - run.time) / length)
        run.state[unknown] = value
        run.peak[unknown] = max(run.peak[unknown], abs(run.dense[TERMS * unknown]), abs(value))
        is_below = value < -_BEYOND_ERROR * (run.atol + run.rtol * run.peak[unknown])
        if is_below and net.is_compartment[unknown] and not run.negative:
            run.negative, run.negative_at = unknown + 1, reached
    run.time = reached
    if turn == reached:
        _note_crossing(run, length)
    else:
        check_rates(net, run, length)
    if turn == reached or reached == run.stop:
        run.unsettled, run.just_stopped = 1, 1


@kernel
def _note_crossing(run: Solve, length: float) -> None:
    run.crossed = 1
    run.quiet_until = run.time + _QUIET * max(abs(run.time), length)
    run.crossings += 1
    if run.crossings == _MANY_CROSSINGS:
        if run.time - run.counted_since < _BRIEF * (run.end - run.start):
            halt(run, Halt.CHATTER, run.culprit, 0.0)
        run.crossings, run.counted_since = 0, run.time
