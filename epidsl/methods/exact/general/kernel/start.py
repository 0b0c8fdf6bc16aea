"""Starts a run. Whatever the previous run left that could change the path is cleared."""

import math

import numpy as np

from epidsl.methods.exact.general.kernel import bands, clocks, events, history
from epidsl.methods.exact.general.kernel.nodes import evaluate
from epidsl.methods.exact.general.kernel.records import Run, Tables
from epidsl.runtime.batch import LARGEST_COUNT, Status, fail
from epidsl.runtime.block import Counts, Floats
from epidsl.runtime.jit import kernel
from epidsl.runtime.random.bits import begin_run
from epidsl.runtime.trees import clear_times


@kernel
def start_run(tables: Tables, run: Run) -> None:
    begin_run(run)
    _clear(tables, run)
    _draw_initial_state(tables, run)
    if run.status != Status.GOING:
        return
    for state in range(tables.time):
        for k in range(tables.tally_start[state], tables.tally_start[state + 1]):
            run.values[tables.tallies[k]] += run.values[state]
    history.begin(tables, run)
    for state in range(tables.time):
        if tables.exit_start[state] < tables.exit_start[state + 1] and tables.age_program[state] < 0:
            clocks.adjust(tables, run, state, run.values[state])
    bands.open_all(tables, run)
    events.open_agenda(tables, run)
    if tables.aged:
        fail(run, Status.NEEDS_AGES, 0, 0.0)


@kernel
def _clear(tables: Tables, run: Run) -> None:
    for node in range(len(run.values)):
        run.values[node], run.wasted_cost[node] = tables.initial[node], 0.0
    for arrow in range(tables.rated):
        run.charged[arrow], run.is_unproved[arrow] = 0, False
    for exit in range(len(run.length)):
        run.head[exit], run.length[exit], run.live[exit] = 0, 0, 0
    for condition in range(len(run.holds)):
        run.holds[condition], run.is_watched[condition] = False, False
        run.pending[condition], run.quiet_until[condition] = 0, -np.inf
        run.charged[tables.rated + condition] = 0
    clear_times(run.clock_times, run.clock_owners)
    run.picked, run.short_windows, run.short_windows_since = -1, 0, run.start
    run.unproved_count, run.watched_count, run.pending_count, run.last_event = 0, 0, 0, -1
    run.jump, run.drawn_for, run.clocks_at, run.just_paused = np.inf, 0.0, np.nan, 1


@kernel
def _draw_initial_state(tables: Tables, run: Run) -> None:
    for state in range(tables.time):
        if tables.initial_program[state] >= 0:
            value = evaluate(tables, run, tables.initial_program[state], run.time)
            count = value if tables.fractional else np.rint(value) + 0.0
            whole = 0.0 <= count <= LARGEST_COUNT and abs(value - count) <= 1e-12 * count
            if not (whole if tables.is_compartment[state] else math.isfinite(value)):
                fail(run, Status.BAD_INITIAL, state, value)
            run.values[state] = count if tables.is_compartment[state] else value


@kernel
def draw_ages(tables: Tables, run: Run, state: int, ages: Floats) -> None:
    for occupant in range(len(ages)):
        ages[occupant] = evaluate(tables, run, tables.age_program[state], run.start)


@kernel
def draw_remaining(
    tables: Tables, run: Run, state: int, ages: Floats, tries: int, leaving: Floats, exits: Counts
) -> None:
    """Draws stays until one is as long as the age, for each occupant whose leaving time is still NaN.

    The number of tries halves whenever they run out, so that impossible ages cost little.
    """
    for occupant in range(len(ages)):
        if not np.isnan(leaving[occupant]):
            continue
        for _ in range(tries):
            exit, time = clocks.first_exit(tables, run, state, run.start - ages[occupant])
            if run.status != Status.GOING:
                return
            if time >= run.start:
                leaving[occupant], exits[occupant] = time, exit
                break
        else:
            tries //= 2


@kernel
def queue_occupants(tables: Tables, run: Run, leaving: Floats, exits: Counts) -> None:
    """The leaving times must be in order."""
    for occupant in range(len(leaving)):
        clocks.push(tables, run, exits[occupant], leaving[occupant])
