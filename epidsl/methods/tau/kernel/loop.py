"""The main loop: leaps while that pays, and takes a spell of exact steps when it does not."""

import numpy as np

from epidsl.methods.cohorts.kernel import firing, pools
from epidsl.methods.exact.general.kernel import arrows
from epidsl.methods.exact.general.kernel.loop import amid_clocks, draw_jump, pause_now, settle
from epidsl.methods.tau.kernel.leap import leap
from epidsl.methods.tau.kernel.records import LeapRun, LeapTables
from epidsl.methods.tau.kernel.step_size import leap_end
from epidsl.runtime.batch import Status, record_before
from epidsl.runtime.jit import hot, kernel, template

_SPELL = 4


@template
def advance(tables: LeapTables, run: LeapRun) -> None:
    steps = 0
    while run.status == Status.GOING and steps < run.budget:
        steps += 1
        if not run.started:
            firing.start(tables, run)
            run.stride, run.exact_steps = np.inf, 0
            steps += len(run.values) // 16
        elif run.unsettled and not amid_clocks(run) and not settle(tables, run):
            continue
        elif run.exact_steps > 0 or min(run.clock_times[1], run.pause) <= run.time:
            _exact_step(tables, run)
        elif not record_before(run, np.nextafter(run.time, np.inf)):
            _try_leap(tables, run)
            steps += int(tables.worth)


@kernel
def _try_leap(tables: LeapTables, run: LeapRun) -> None:
    end = leap_end(tables, run, min(run.pause, run.times[run.row], run.time + tables.longest))
    if end == run.time:
        run.exact_steps = _SPELL * int(tables.worth)
        return
    leap(tables, run, end)
    run.unsettled, run.jump, run.drawn_for, run.clocks_at = 1, np.inf, -1.0, np.nan
    if run.time >= run.pause:
        pause_now(tables, run)


@hot
def _exact_step(tables: LeapTables, run: LeapRun) -> None:
    clock, pause = run.clock_times[1], run.pause
    time = min(run.jump, clock, pause)
    if time > run.times[np.uint64(run.row)] and record_before(run, time):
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
