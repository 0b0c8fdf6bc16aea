"""The main loop for a group of runs, each with its own time and step size.

When a run reaches an event it pauses, and the ODE kernel's code handles that event for its lane alone.
"""

import numpy as np

from epidsl.methods.ode.kernel.events import fire_next_action, next_delayed, open_agenda
from epidsl.methods.ode.kernel.interpreter import count_up_to, refresh
from epidsl.methods.ode.kernel.records import OdeRun, OdeStatus, OdeTables
from epidsl.methods.ode.kernel.switches import first_root, hides_pulse
from epidsl.methods.sde.kernel import vectors
from epidsl.methods.sde.kernel.records import Input, Paths, StepScheme
from epidsl.runtime.batch import Status
from epidsl.runtime.jit import hot, kernel, template
from epidsl.runtime.random.bits import begin_run

# Just after a crossing, rounding can make a switch flicker. For this long, relative to the time, it is left alone.
_QUIET = 1e-11
# How far ahead functions of time are searched, and the narrowest pulse that is looked for, in longest steps.
_FARTHEST, _NARROWEST = 32.0, 1e-6
# After so many rounds an unknown may no longer spend what it gains in the same step, which ends any cycle of cuts.
_HOPEFUL_ROUNDS = 30
_ROUNDING = 1e-14


@template
def advance(tables: OdeTables, scheme: StepScheme, run: Paths, solve: OdeRun) -> None:
    """Round 0 initialises the lanes, and each later round tries one step in every lane."""
    for _ in range(run.budget):
        if run.steps > 0:
            vectors.draw_normals(tables, scheme, run)
            vectors.execute(tables, scheme, run)
            vectors.take_accepted_steps(tables, scheme, run)
        busy = False
        for lane in range(run.lanes):
            if run.steps > 0 and run.accepted[np.uint64(lane)] != 0.0:
                busy = True
            elif run.steps == 0 or run.next_row[lane] < len(run.times):
                busy = True
                solve.queue_start = lane * solve.queue_room
                if run.steps == 0:
                    _open(tables, scheme, run, solve, lane)
                if run.steps == 0 or _conclude(tables, scheme, run, solve, lane):
                    settle_lane(tables, scheme, run, solve, lane)
                if run.status != Status.GOING or solve.status != OdeStatus.GOING:
                    run.status, run.faulty_index = Status.BAD_RATE.value, lane
                    return
                _record(tables, run, lane)
        run.steps += 1
        if not busy:
            run.status = Status.FINISHED.value
            return


@hot
def _open(tables: OdeTables, scheme: StepScheme, run: Paths, solve: OdeRun, lane: int) -> None:
    leader = run.index
    run.index = leader + lane
    begin_run(run)
    run.index, run.origin[lane], run.salt[lane], run.next_row[lane] = leader, run.a, run.b, 0
    run.cells[tables.size * run.stride + lane] = run.start
    run.cells[(tables.size + Input.NEXT_STEP.value) * run.stride + lane] = scheme.longest
    open_lane(tables, solve)


@hot
def _conclude(tables: OdeTables, scheme: StepScheme, run: Paths, solve: OdeRun, lane: int) -> bool:
    """Handles a step that failed, overdrew a count or reached a stop. Returns whether events must be checked."""
    cells, stride = run.cells, run.stride
    if cells[scheme.error * stride + lane] > 1.0:
        return False
    if not cells[scheme.margin * stride + lane] >= 0.0:
        run.status = Status.BAD_RATE.value
        return False
    now = cells[scheme.later * stride + lane]
    pausing = now >= run.pause[lane] or cells[scheme.switched * stride + lane] != 0.0
    if cells[scheme.lowest * stride + lane] < 0.0:
        stop_at_zero(scheme, run, lane)
        pausing = pausing or len(tables.condition) > 0
    if pausing:
        resume_lane(tables, scheme, run, solve, lane)
    for unknown in range(tables.size):
        cells[unknown * stride + lane] = cells[scheme.reached[unknown] * stride + lane]
    cells[tables.size * stride + lane] = now
    return pausing


@hot
def _record(tables: OdeTables, run: Paths, lane: int) -> None:
    """Writes the rows that are due, and sets the lane's next stop."""
    rows, width, row = len(run.times), len(run.recorded), run.next_row[lane]
    time = tables.size * run.stride
    while row < rows and run.times[row] <= run.cells[time + lane]:
        offset = ((run.index + lane - run.first) * rows + row) * width
        for column in range(width):
            run.output[offset + column] = run.cells[run.recorded[column] * run.stride + lane]
        row += 1
    run.next_row[lane] = row
    stop = min(run.times[min(row, rows - 1)], run.pause[lane])
    run.cells[time + Input.STOP.value * run.stride + lane] = stop
    run.cells[time + Input.BEFORE_STOP.value * run.stride + lane] = np.nextafter(stop, -np.inf)


@kernel
def open_lane(tables: OdeTables, solve: OdeRun) -> None:
    solve.time, solve.action = solve.start, 0
    for unknown in range(tables.size):
        solve.state[unknown] = tables.initial[unknown]
    for entry in range(len(solve.agenda_ticks)):
        solve.agenda_ticks[entry] = 0.0
    for condition in range(len(solve.holds)):
        solve.holds[condition], solve.pending[condition] = False, 0
    open_agenda(tables, solve)


@kernel
def resume_lane(tables: OdeTables, scheme: StepScheme, run: Paths, solve: OdeRun, lane: int) -> None:
    """Loads a lane into `solve`. Switches are set from before the step, so that crossing an equality is noticed."""
    entries, conditions = len(solve.agenda_times), len(solve.holds)
    for entry in range(entries):
        solve.agenda_times[entry] = run.agenda_times[lane * entries + entry]
        solve.agenda_ticks[entry] = run.agenda_ticks[lane * entries + entry]
    for condition in range(conditions):
        solve.holds[condition], solve.pending[condition] = run.holds[lane * conditions + condition], 0
    for unknown in range(tables.size):
        solve.state[unknown] = run.cells[unknown * run.stride + lane]
    solve.time = run.cells[tables.size * run.stride + lane]
    refresh(tables, solve, np.bool_(False))
    for unknown in range(tables.size):
        solve.state[unknown] = run.cells[scheme.reached[unknown] * run.stride + lane]
    solve.time = run.cells[scheme.later * run.stride + lane]
    solve.crossed, solve.just_stopped, solve.entry, solve.action, solve.last_action = 1, 1, -1, 0, -1


@kernel
def settle_lane(tables: OdeTables, scheme: StepScheme, run: Paths, solve: OdeRun, lane: int) -> None:
    """Fires the events that are due, and copies the state back to the lane."""
    solve.fired = 0
    while fire_next_action(tables, solve):
        pass
    entries, conditions = len(solve.agenda_times), len(solve.holds)
    solve.step_end = min(tables.knots[count_up_to(tables.knots, solve.time)], solve.end, next_delayed(solve))
    for entry in range(entries):
        run.agenda_times[lane * entries + entry] = solve.agenda_times[entry]
        run.agenda_ticks[lane * entries + entry] = solve.agenda_ticks[entry]
        solve.step_end = min(solve.step_end, solve.agenda_times[entry])
    for condition in range(conditions):
        run.holds[lane * conditions + condition] = solve.holds[condition]
    for unknown in range(tables.size):
        run.cells[unknown * run.stride + lane] = solve.state[unknown]
    if solve.status == 0 and solve.step_end > solve.time and len(tables.live) + len(tables.pulse_code) > 0:
        _look_ahead(tables, solve, scheme.longest)
    run.pause[lane] = solve.step_end


@kernel
def _look_ahead(tables: OdeTables, solve: OdeRun, longest: float) -> None:
    """Shortens `step_end` to the first root of a switch that depends on time alone, or to the start of a pulse."""
    for index in range(len(solve.values)):
        solve.low[index] = solve.high[index] = solve.values[index]
    if len(tables.pulse_code) > 0:
        length = min(solve.step_end - solve.time, _FARTHEST * longest)
        while length > _NARROWEST * longest and hides_pulse(tables, solve, length):
            length *= 0.5
        if length < solve.step_end - solve.time:
            solve.step_end = max(solve.time + length, np.nextafter(solve.time, np.inf))
    solve.quiet_until = solve.time + _QUIET * abs(solve.time)
    solve.step_end = min(solve.step_end, first_root(tables, solve))


@kernel
def _move(scheme: StepScheme, run: Paths, lane: int, move: int) -> float:
    size = scheme.delta[move] * run.cells[scheme.amount[move] * run.stride + lane]
    return size * run.cells[scheme.half_step * run.stride + lane] if scheme.is_rate[move] else size


@kernel
def stop_at_zero(scheme: StepScheme, run: Paths, lane: int) -> None:
    """Keeps the lane's counts from going below 0 by scaling down whole channels, which conserves totals."""
    cells, gain, loss, share, cut = run.cells, run.gain, run.loss, run.share, run.cut
    for channel in range(len(share)):
        share[channel], cut[channel] = 1.0, 1.0
    for attempt in range(_HOPEFUL_ROUNDS + len(gain) + 2):
        for unknown in range(len(gain)):
            gain[unknown], loss[unknown] = 0.0, 0.0
        for move in range(len(scheme.delta)):
            size = share[scheme.channel[move]] * _move(scheme, run, lane, move)
            gain[scheme.unknown[move]] += max(size, 0.0)
            loss[scheme.unknown[move]] -= min(size, 0.0)
        overdrawn = False
        for move in range(len(scheme.delta)):
            spender, owner = scheme.unknown[move], scheme.channel[move]
            present = cells[spender * run.stride + lane]
            means = present + gain[spender]
            short = scheme.is_floored[spender] and means < loss[spender] * (1.0 - _ROUNDING)
            if short and _move(scheme, run, lane, move) < 0.0:
                cut[owner] = min(cut[owner], (means if attempt < _HOPEFUL_ROUNDS else present) / loss[spender])
                overdrawn = True
        if not overdrawn:
            break
        for channel in range(len(share)):
            share[channel], cut[channel] = share[channel] * cut[channel], 1.0
    for unknown in range(len(gain)):
        left = cells[unknown * run.stride + lane] + gain[unknown] - loss[unknown]
        is_empty = scheme.is_floored[unknown] and left < _ROUNDING * loss[unknown]
        cells[scheme.reached[unknown] * run.stride + lane] = 0.0 if is_empty else left
