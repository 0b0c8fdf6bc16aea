"""What the explicit and the implicit method share: the end of a step, the checks, the outputs and the stops.

A stop is a time at which the right-hand side may jump: an event, a knot of a curve, or the root of a switch.
"""

import math

import numpy as np

from epidsl.ir.forms.scalars import PROBABILITY_SLACK
from epidsl.methods.ode.kernel import lags, reactants, tolerances, troughs
from epidsl.methods.ode.kernel.events import next_delayed
from epidsl.methods.ode.kernel.interpreter import copy
from epidsl.methods.ode.kernel.records import DEEPEST, STAGES, OdeRun, OdeStatus, OdeTables, halt, interpolate, stage
from epidsl.methods.ode.kernel.switches import first_root, hides_pulse
from epidsl.runtime.block import Floats
from epidsl.runtime.jit import hot, kernel

# Just after a crossing, rounding can make a switch flicker. For this long, relative to the time, it is left alone.
_QUIET = 1e-11
# So many crossings within this share of the run are chatter.
_MANY_CROSSINGS, _BRIEF = 10_000, 1e-3
_NARROWEST_PULSE = 1e-14
# The stiff solver starts anew after each stop, which does not pay for fewer explicit steps than this.
FEWEST_STIFF_STEPS = 50.0
# How many tolerances below 0 a count or a rate's integral must lie for that to be more than the solver's error.
_BEYOND_ERROR = 100.0
# A state that sinks out of the range of floats is kept there, so that it shows if it grows again. It is given as 0.
_SINKING, _KEPT, _SHOWN = 1e-200, 0.01 * DEEPEST, 1e3 * DEEPEST


@kernel
def find_next_stop(tables: OdeTables, run: OdeRun) -> None:
    """After the last action at a stop, finishes the run or finds the next stop."""
    has_jumped = run.fired > 0 or run.quiet_until >= run.time or tables.knots[run.next_knot] <= run.time
    run.at_stop, run.fired = 0, 0
    if run.time >= run.end:
        for column in range(len(run.recorded)):
            unknown = run.recorded[column]
            run.output[(len(run.times) - 1) * len(run.recorded) + column] = _shown(run, unknown, run.state[unknown])
        halt(run, OdeStatus.FINISHED, 0, 0.0)
        return
    while tables.knots[run.next_knot] <= run.time:
        run.next_knot += 1
    run.stop = min(run.end, tables.knots[run.next_knot], next_delayed(run), run.agenda_times[1])
    if len(tables.lagged):
        run.stop = min(run.stop, lags.next_discontinuity(tables, run, has_jumped))
    if run.is_stiff and run.stop - run.time < FEWEST_STIFF_STEPS * run.explicit_step:
        run.is_stiff, run.step = 0, run.explicit_step
    if len(tables.live) + len(tables.pulse_code) > 0:
        copy(run.values, run.low)
        copy(run.values, run.high)
    for unknown in range(tables.states):
        run.is_filling[unknown] &= run.state[unknown] != 0.0
        run.has_individuals |= tables.is_compartment[unknown] and run.state[unknown] >= troughs.POPULATION
    run.suspect_count = 0
    for arrow in range(len(tables.firing)):
        if tables.varies[arrow] or run.values[tables.signed[arrow]] < 0.0:
            run.suspects[run.suspect_count] = arrow
            run.suspect_count += 1
        else:
            run.deficit[arrow] = 0.0
    if len(tables.scarce):
        reactants.hold_switches(tables, run)


@hot
def _shown(run: OdeRun, unknown: int, value: float) -> float:
    return 0.0 if abs(value) < _SHOWN < run.peak[unknown] else value


@kernel
def check_rates(tables: OdeTables, run: OdeRun, length: float) -> None:
    """Stops the run at a negative rate or at invalid branch probabilities, if they are beyond the solver's error."""
    values = run.values
    for suspect in range(run.suspect_count):
        arrow = np.int64(run.suspects[suspect])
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
def choose_end(tables: OdeTables, run: OdeRun) -> None:
    """Ends the next step at the next stop at the latest, and shortens it until it hides no pulse."""
    length = min(run.step, run.longest, run.stop - run.time)
    if len(tables.lagged):
        length = min(length, lags.longest_step(tables, run))
    if len(tables.pulse_code):
        while length > _NARROWEST_PULSE * (abs(run.time) + run.end - run.start) and hides_pulse(tables, run, length):
            length *= 0.5
    end = max(run.time + length, np.nextafter(run.time, np.inf))
    run.step_end = run.stop if end + 1e-6 * length >= run.stop else end


@kernel
def largest_error(run: OdeRun, errors: Floats) -> float:
    """The largest as a multiple of its scale, or infinity if any is no number. `faulty_index` gets its unknown."""
    worst, where = 0.0, 0
    for unknown in range(len(errors)):
        if not abs(errors[unknown]) <= worst * run.scale[unknown]:
            ratio = abs(errors[unknown]) / run.scale[unknown]
            worst, where = ratio if ratio == ratio else np.inf, unknown
    run.faulty_index = where
    return worst


@kernel
def reject(tables: OdeTables, run: OdeRun, factor: float, error: float) -> None:
    """Has the step tried again at that share of its length, unless it can be no shorter."""
    length = run.step_end - run.time
    run.step, run.rejected = factor * length, 1
    if length <= tolerances.instant(run) and reactants.runs_out(tables, run, stage(run, 0)):
        return
    if length <= 1e-15 * abs(run.time) + 1e-200:
        halt(run, OdeStatus.NO_STEP, run.faulty_index, error)


@hot
def needs_dense_output(tables: OdeTables, run: OdeRun) -> bool:
    return len(tables.live) + len(tables.lagged) > 0 or run.times[run.row] < run.step_end


@hot
def root_of_step(tables: OdeTables, run: OdeRun) -> float:
    return first_root(tables, run) if len(tables.live) else np.inf


@kernel
def accept(tables: OdeTables, run: OdeRun, root: float) -> None:
    """Moves to `trial`, or only as far as the `root` of a switch, and records the output times on the way."""
    length = run.step_end - run.time
    reached = min(root, run.step_end)
    _record(tables, run, reached)
    if len(tables.lagged):
        lags.remember(tables, run, reached)
    is_instant, ordinary = length <= tolerances.instant(run), troughs.lowest_ordinary(run)
    run.was_clipped, largest = 0, 0.0
    for unknown in range(tables.size):
        before, value = run.state[unknown], run.trial[unknown]
        if root == reached:
            value = interpolate(run.dense, unknown, (root - run.time) / length)
        # Most steps of most states are far from 0, and have been so for a while.
        is_far = min(before, value) > ordinary or (
            max(before, value) < -ordinary and not tables.is_compartment[unknown]
        )
        if not (is_far and run.is_ordinary[unknown]):
            value = _follow_small(tables, run, unknown, value, reached, is_instant)
        run.state[unknown], run.peak[unknown] = value, max(run.peak[unknown], abs(before), abs(value))
        largest = max(largest, max(before, value) * tables.is_compartment[unknown])
    run.time = reached
    run.has_individuals |= largest >= troughs.POPULATION
    if root == reached:
        _note_crossing(run, length)
    else:
        check_rates(tables, run, length)
        reactants.runs_out(tables, run, stage(run, STAGES - 1))
    if root == reached or reached == run.stop:
        run.at_stop, run.just_stopped = 1, 1


@hot
def _follow_small(tables: OdeTables, run: OdeRun, unknown: int, value: float, time: float, is_instant: bool) -> float:
    """Notes a trough, a rise from 0 or a fall below it. Gives the value that the step is to end with."""
    before, length = run.state[unknown], run.step_end - run.time
    if unknown < tables.states:
        if value < _SHOWN:
            run.was_clipped |= value < 0.0
            value = _kept_in_range(tables, run, unknown, value, time < run.step_end)
        early, late = length * stage(run, 0)[unknown], length * stage(run, STAGES - 1)[unknown]
        if run.is_filling[unknown] or (before == 0.0 and early == 0.0):
            run.is_filling[unknown] = tolerances.rises_as_power(tables, before, run.trial[unknown], early, late)
        run.is_filling[unknown] |= is_instant and abs(value) > 2.0 * abs(before)
        troughs.follow(tables, run, unknown, abs(before), abs(value))
    run.is_ordinary[unknown] = not run.is_filling[unknown] and run.trough[unknown] == np.inf
    if value < 0.0 and tables.is_compartment[unknown] and not run.negative:
        largest = max(run.peak[unknown], abs(before), -value)
        if value < -_BEYOND_ERROR * (run.atol + run.rtol * largest):
            run.negative, run.negative_at = unknown + 1, time
    return value


@kernel
def _record(tables: OdeTables, run: OdeRun, reached: float) -> None:
    length, width = run.step_end - run.time, len(run.recorded)
    while run.times[run.row] < reached:
        share = (run.times[run.row] - run.time) / length
        for column in range(width):
            unknown = run.recorded[column]
            value = interpolate(run.dense, unknown, share)
            if value < 0.0 and _is_error(tables, run, unknown, value):
                value = 0.0
            run.output[run.row * width + column] = _shown(run, unknown, value)
        run.row += 1


@kernel
def _is_error(tables: OdeTables, run: OdeRun, unknown: int, value: float) -> bool:
    """Whether only the step's error has taken a count to that value below 0."""
    if tables.stays_positive[unknown]:
        return True
    before, early = run.state[unknown], (run.step_end - run.time) * stage(run, 0)[unknown]
    was_going_up = before >= 0.0 and (early >= 0.0 or before + early > 0.0)
    return tables.is_compartment[unknown] and was_going_up and -value < run.scale[unknown]


@kernel
def _kept_in_range(tables: OdeTables, run: OdeRun, unknown: int, value: float, has_turned: bool) -> float:
    """The value to end a step with, where it has come out negative or close to underflow."""
    before = run.state[unknown]
    if 0.0 < abs(before) < _SINKING and run.is_relative and abs(value) < _SHOWN and value != before:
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
