"""The main loop. Each step takes the earliest of the next candidate firing, the next clock and the next pause."""

import numpy as np

from epidsl.methods.exact.general.kernel import arrows, bands, clocks, history
from epidsl.methods.exact.general.kernel.conditions import charge_watched, next_crossing, test_conditions
from epidsl.methods.exact.general.kernel.events import fire_next_event
from epidsl.methods.exact.general.kernel.records import Run, Tables
from epidsl.methods.exact.general.kernel.start import start_run
from epidsl.runtime.batch import Status
from epidsl.runtime.jit import hot, kernel, template
from epidsl.runtime.random.bits import exponential

_WIDEST_WINDOW = 1e300
_FEW_WATCHED = 4


@template
def advance(tables: Tables, run: Run) -> None:
    steps = 0
    while run.status == Status.GOING and steps < run.budget:
        steps += 1
        if not run.started:
            start_run(tables, run)
            steps += len(run.values) // 16
            continue
        if run.unsettled and not amid_clocks(run) and not settle(tables, run):
            continue
        jump, clock, pause = run.jump, run.clock_times[1], run.pause
        time = min(jump, clock, pause)
        # Recording draws no random number, so the output times cannot change the path.
        if history.record_before(tables, run, time):
            continue
        run.time = time
        if pause == time:
            pause_now(tables, run)
            continue
        if clock == time:
            exit = np.int64(run.clock_owners[1])
            clocks.pop(tables, run, exit)
            arrow, run.clocks_at = tables.rated + exit, time
        else:
            arrow = arrows.candidate(tables, run)
            draw_jump(run)
        if arrow >= 0:
            arrows.fire(tables, run, arrow)


@hot
def amid_clocks(run: Run) -> bool:
    """Clocks that run out together all fire before any condition is tested."""
    return run.clock_times[1] == run.clocks_at


@hot
def draw_jump(run: Run) -> None:
    total = run.drawn_for = run.weights[0]
    run.jump = run.time + exponential(run) / total if total > 0.0 else np.inf


@kernel
def pause_now(tables: Tables, run: Run) -> None:
    run.unsettled, run.just_paused = 1, 1
    if run.time >= run.window_end:
        bands.open_window(tables, run, min(2.0 * run.width[tables.time], _WIDEST_WINDOW))


@kernel
def settle(tables: Tables, run: Run) -> bool:
    """Updates bounds and conditions, and plans the next pause. Gives False if it fired an event that was due."""
    run.clocks_at = np.nan
    if len(tables.tracked):
        history.update(tables, run)
    if run.watched_count > _FEW_WATCHED:
        charge_watched(tables, run)
    bands.refresh(tables, run)
    test_conditions(tables, run)
    if run.status != Status.GOING or fire_next_event(tables, run):
        return False
    run.pause, end = np.inf, run.times[len(run.times) - 1]
    if run.clock_times[1] <= run.time:
        return True
    if run.time >= end:
        run.jump = np.inf
        return True
    # A rate may be invalid between two events of one instant, so rates are checked only when time is about to pass.
    bands.prove_rates(tables, run)
    # An exponential wait has no memory, so the next candidate may be drawn anew.
    if run.weights[0] != run.drawn_for:
        draw_jump(run)
    run.pause = min(run.agenda_times[1], run.window_end)
    run.unsettled = run.watched_count > 0 or len(tables.tracked) > tables.timed_integrals
    if run.watched_count > 0:
        horizon = min(run.jump, run.clock_times[1], run.agenda_times[1], run.high[tables.time], end)
        run.pause = min(run.pause, next_crossing(tables, run, horizon))
    return run.status == Status.GOING
