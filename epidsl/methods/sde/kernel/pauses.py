"""Takes one lane at a time through the events of the deterministic kernel, and finds when it must next pause."""

import numpy as np

from epidsl.methods.ode.kernel.events import open_agenda, settle_once
from epidsl.methods.ode.kernel.interpreter import count_up_to, refresh
from epidsl.methods.ode.kernel.records import OdeRun, OdeTables
from epidsl.methods.ode.kernel.switches import first_turn, hides_pulse
from epidsl.methods.sde.kernel.records import Paths, Scheme
from epidsl.runtime.jit import kernel

# Just after a crossing, rounding can make a switch flicker. For this long, relative to the time, it is left alone.
_QUIET = 1e-11
# How far ahead functions of time are searched, and the narrowest pulse that is looked for, in longest steps.
_FARTHEST, _NARROWEST = 32.0, 1e-6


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
def resume_lane(tables: OdeTables, scheme: Scheme, run: Paths, solve: OdeRun, lane: int) -> None:
    """The switches are set as they were before the lane's step, so that a crossing of an equality is seen."""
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
def settle_lane(tables: OdeTables, scheme: Scheme, run: Paths, solve: OdeRun, lane: int) -> None:
    """Fires what is due, and hands the state back to the lane."""
    solve.fired = 0
    while settle_once(tables, solve):
        pass
    entries, conditions = len(solve.agenda_times), len(solve.holds)
    solve.reach = min(tables.knots[count_up_to(tables.knots, solve.time)], solve.end)
    for entry in range(entries):
        run.agenda_times[lane * entries + entry] = solve.agenda_times[entry]
        run.agenda_ticks[lane * entries + entry] = solve.agenda_ticks[entry]
        solve.reach = min(solve.reach, solve.agenda_times[entry])
    for condition in range(conditions):
        run.holds[lane * conditions + condition] = solve.holds[condition]
    for unknown in range(tables.size):
        run.cells[unknown * run.stride + lane] = solve.state[unknown]
    if solve.status == 0 and solve.reach > solve.time and len(tables.live) + len(tables.pulse_code) > 0:
        _look_ahead(tables, solve, scheme.longest)
    run.pause[lane] = solve.reach


@kernel
def _look_ahead(tables: OdeTables, solve: OdeRun, longest: float) -> None:
    """Brings `reach` forward to the first turn of a switch of time, or to where a pulse begins."""
    for place in range(len(solve.values)):
        solve.low[place] = solve.high[place] = solve.values[place]
    if len(tables.pulse_code) > 0:
        length = min(solve.reach - solve.time, _FARTHEST * longest)
        while length > _NARROWEST * longest and hides_pulse(tables, solve, length):
            length *= 0.5
        if length < solve.reach - solve.time:
            solve.reach = max(solve.time + length, np.nextafter(solve.time, np.inf))
    solve.quiet_until = solve.time + _QUIET * abs(solve.time)
    solve.reach = min(solve.reach, first_turn(tables, solve))
