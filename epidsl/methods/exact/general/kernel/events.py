"""The agenda of `at` and `every`, and the actions of all events."""

import math

import numpy as np

from epidsl.ir.forms.scalars import snap
from epidsl.methods.exact.general.kernel import bands, clocks, history
from epidsl.methods.exact.general.kernel.nodes import evaluate
from epidsl.methods.exact.general.kernel.records import Run, Tables
from epidsl.runtime import queues
from epidsl.runtime.batch import ADD, LARGEST_COUNT, LARGEST_REAL, MOVE, REMOVE, SET, Status, fail
from epidsl.runtime.jit import kernel
from epidsl.runtime.trees import clear_times, set_time

_MOST_PERIODS_BEFORE_THE_START = 100_000_000


@kernel
def open_agenda(tables: Tables, run: Run) -> None:
    clear_times(run.agenda_times, run.agenda_owners)
    for entry in range(len(tables.agenda_event)):
        time, period = tables.agenda_origin[entry], tables.agenda_period[entry]
        run.agenda_ticks[entry] = 0.0
        if period < np.inf and time < run.start:
            run.agenda_ticks[entry] = max(np.floor((run.start - time) / period) - 1.0, 0.0)
        if tables.agenda_skips_origin[entry]:
            time = _following(tables, run, entry, time)
        for _ in range(_MOST_PERIODS_BEFORE_THE_START):
            if not time < run.start or run.status != Status.GOING:
                break
            time = _following(tables, run, entry, time)
        if time < run.start:
            fail(run, Status.BAD_PERIOD, entry, 0.0)
        _schedule(tables, run, entry, time)


@kernel
def _following(tables: Tables, run: Run, entry: int, time: float) -> float:
    """A fixed period is multiplied, not added up, so that rounding does not drift. An `at` has an infinite one."""
    if tables.agenda_program[entry] < 0:
        run.agenda_ticks[entry] += 1.0
        origin = tables.agenda_origin[entry]
        return snap(origin + run.agenda_ticks[entry] * tables.agenda_period[entry], origin)
    period = evaluate(tables, run, tables.agenda_program[entry], time)
    if not period >= 0.0:
        fail(run, Status.BAD_PERIOD, entry, period)
    return max(snap(time + period, time), time)


@kernel
def _schedule(tables: Tables, run: Run, entry: int, time: float) -> None:
    set_time(run.agenda_times, run.agenda_owners, entry, time if time <= tables.agenda_last[entry] else np.inf)


@kernel
def fire_next_event(tables: Tables, run: Run) -> bool:
    """Fires one of the events that are due now, if there is any. But for prompt ones, they go in file order."""
    if run.agenda_times[1] > run.time and run.pending_count == 0:
        return False
    entry, none = np.int64(run.agenda_owners[1]), len(tables.step_start)
    is_due = run.agenda_times[1] <= run.time and entry < len(tables.agenda_event)
    timed = np.int64(tables.agenda_event[entry]) if is_due else none
    delayed = int(run.queue[queues.RANK]) if queues.earliest(run.queue) <= run.time else none
    condition = _first_pending(run) if run.pending_count > 0 else -1
    if condition >= 0 and (run.is_prompt[condition] or tables.condition_event[condition] < min(timed, delayed)):
        run.pending[condition] -= 1
        run.pending_count -= 1
        _trigger(tables, run, condition)
    elif delayed < timed:
        history.dequeue(tables, run)
        act(tables, run, delayed)
    else:
        act(tables, run, timed)
        _schedule(tables, run, entry, _following(tables, run, entry, run.time))
    return True


@kernel
def _trigger(tables: Tables, run: Run, condition: int) -> None:
    event = tables.condition_event[condition]
    if tables.delay_program[condition] < 0:
        act(tables, run, event)
        return
    delay = evaluate(tables, run, tables.delay_program[condition], run.time)
    if not delay >= 0.0:
        fail(run, Status.BAD_DELAY, condition, delay)
    elif delay < np.inf:
        history.enqueue(tables, run, delay, float(event), event, 0.0)


@kernel
def _first_pending(run: Run) -> int:
    first = -1
    for condition in range(len(run.pending)):
        if run.pending[condition] > 0:
            if run.is_prompt[condition]:
                return condition
            first = condition if first < 0 else first
    return first


@kernel
def act(tables: Tables, run: Run, event: int) -> None:
    run.last_event, run.is_stale = event, 1
    for step in range(tables.step_start[event], tables.step_start[event + 1]):
        amount = evaluate(tables, run, tables.amount_program[step], run.time)
        verb, source, target = tables.verb[step], tables.source[step], np.int64(tables.target[step])
        sets_var, takes = verb == SET and not tables.is_compartment[target], verb in (REMOVE, MOVE)
        number = amount if tables.fractional else np.rint(amount) + 0.0
        if takes:
            number = run.values[source] if number > run.values[source] else number
        room = (LARGEST_REAL if tables.fractional else LARGEST_COUNT) - (run.values[target] if verb == ADD else 0.0)
        if not (math.isfinite(amount) if sets_var else 0.0 <= number <= room):
            fail(run, Status.BAD_AMOUNT, step, amount)
        if run.status != Status.GOING:
            return
        if sets_var:
            bands.put(tables, run, target, amount)
        if takes:
            _shift(tables, run, source, -number)
        if verb != REMOVE and not sets_var:
            _shift(tables, run, target, number - run.values[target] if verb == SET else number)


@kernel
def _shift(tables: Tables, run: Run, state: int, arrivals: float) -> None:
    bands.put(tables, run, state, run.values[state] + arrivals)
    for k in range(tables.tally_start[state], tables.tally_start[state + 1]):
        tally = np.int64(tables.tallies[k])
        bands.put(tables, run, tally, run.values[tally] + arrivals)
    if tables.exit_start[state] < tables.exit_start[state + 1]:
        clocks.adjust(tables, run, state, arrivals)
