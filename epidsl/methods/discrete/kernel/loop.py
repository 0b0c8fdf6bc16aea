"""The main loop: whatever is due now, then the outputs, then an event between steps or the next step."""

import numpy as np

from epidsl.methods.cohorts.kernel import branches, firing, pools, rivals
from epidsl.methods.discrete.kernel import windows
from epidsl.methods.discrete.kernel.phases import run_phase
from epidsl.methods.discrete.kernel.records import StepRun, StepTables
from epidsl.methods.exact.general.kernel.conditions import test_conditions
from epidsl.methods.exact.general.kernel.events import fire_next_event
from epidsl.methods.exact.general.kernel.nodes import evaluate
from epidsl.runtime.batch import Status, record_before
from epidsl.runtime.jit import kernel, template


@template
def advance(tables: StepTables, run: StepRun) -> None:
    steps = 0
    while run.status == Status.GOING and steps < run.budget:
        steps += 1
        if not run.started:
            _start(tables, run)
            continue
        if run.watched_count:
            test_conditions(tables, run)
        if run.status != Status.GOING or fire_next_event(tables, run):
            continue
        if run.time == run.step:
            windows.note(tables, run)
            if run.time == run.times[run.row] and _record(tables, run):
                continue
        run.time, run.just_paused = min(run.agenda_times[1], run.step + 1.0), 1
        if run.time == run.step + 1.0:
            _step(tables, run)


@kernel
def _start(tables: StepTables, run: StepRun) -> None:
    firing.start(tables, run)
    run.step = run.start
    # No bounds are kept here, so every condition is always watched.
    for condition in range(len(run.holds)):
        run.watched[condition] = condition
        result = tables.result[tables.rated + condition]
        run.low[result], run.high[result] = -np.inf, np.inf
    run.watched_count = len(run.holds)


@kernel
def _record(tables: StepTables, run: StepRun) -> bool:
    for place in range(len(tables.output_program)):
        evaluate(tables, run, tables.output_program[place], run.time)
    return record_before(run, run.time + 0.5)


@kernel
def _step(tables: StepTables, run: StepRun) -> None:
    windows.slide(tables, run, int(run.step - run.start))
    run.step = run.time
    for phase in range(len(tables.phase_event)):
        if run.status == Status.GOING:
            run_phase(tables, run, phase)
    if run.clock_times[1] <= run.time and run.status == Status.GOING:
        _end_stays(tables, run)


@kernel
def _end_stays(tables: StepTables, run: StepRun) -> None:
    """All leave at once, so their branches see no change of the state but that which their rivals make."""
    arrows = len(tables.branch_program)
    for arrow in range(tables.rated, arrows):
        run.remaining[arrow] = 0.0
    while run.clock_times[1] <= run.time:
        cohort = run.clock_owners[1]
        run.remaining[tables.rated + run.exits[cohort]] += pools.size(run, cohort)
        pools.shrink(run, cohort, pools.size(run, cohort))
    for arrow in range(tables.rated, arrows):
        firing.branch(tables, run, arrow, run.remaining[arrow], run.time)
    rivals.fire_all(tables, run)
    if run.status != Status.GOING:
        return
    for arrow in range(tables.rated, arrows):
        branches.apply(tables, run, arrow)
    firing.admit(tables, run, run.time, run.time)
    for pool in range(len(tables.pooled) if tables.fractional else 0):
        # Rounding must not leave a trace in a compartment that all have left.
        run.values[tables.pooled[pool]] = pools.total(run, pool)
