"""The agenda of `at` and `every`, and the actions of all events."""

import math

import numpy as np

from epidsl.ir.forms.scalars import snap
from epidsl.methods.exact.general.kernel import bands, keepers
from epidsl.methods.exact.general.kernel.nodes import evaluate
from epidsl.methods.exact.general.kernel.records import Run, Tables
from epidsl.runtime.batch import ADD, LARGEST_COUNT, LARGEST_REAL, MOVE, REMOVE, SET, Status, fail
from epidsl.runtime.jit import kernel
from epidsl.runtime.trees import clear_times, set_time

_MOST_PERIODS_BEFORE_THE_START = 100_000_000


@kernel
def open_agenda(net: Tables, run: Run) -> None:
    clear_times(run.agenda_times, run.agenda_owners)
    for entry in range(len(net.agenda_event)):
        time, period = net.agenda_origin[entry], net.agenda_period[entry]
        run.agenda_ticks[entry] = 0.0
        if period < np.inf and time < run.start:
            run.agenda_ticks[entry] = max(np.floor((run.start - time) / period) - 1.0, 0.0)
        if net.agenda_skips_origin[entry]:
            time = _following(net, run, entry, time)
        for _ in range(_MOST_PERIODS_BEFORE_THE_START):
            if not time < run.start or run.status != Status.GOING:
                break
            time = _following(net, run, entry, time)
        if time < run.start:
            fail(run, Status.BAD_PERIOD, entry, 0.0)
        _schedule(net, run, entry, time)


@kernel
def _following(net: Tables, run: Run, entry: int, time: float) -> float:
    """A fixed period is multiplied, not added up, so that rounding does not drift. An `at` has an endless one."""
    if net.agenda_program[entry] < 0:
        run.agenda_ticks[entry] += 1.0
        origin = net.agenda_origin[entry]
        return snap(origin + run.agenda_ticks[entry] * net.agenda_period[entry], origin)
    period = evaluate(net, run, net.agenda_program[entry], time)
    if not period >= 0.0:
        fail(run, Status.BAD_PERIOD, entry, period)
    return max(snap(time + period, time), time)


@kernel
def _schedule(net: Tables, run: Run, entry: int, time: float) -> None:
    set_time(run.agenda_times, run.agenda_owners, entry, time if time <= net.agenda_last[entry] else np.inf)


@kernel
def fire_next_event(net: Tables, run: Run) -> bool:
    """Fires one of the events that are due now, if there is any."""
    entry = np.int64(run.agenda_owners[1]) if run.agenda_times[1] <= run.time else -1
    condition = _first_pending(run) if run.pending_count > 0 else -1
    if condition >= 0 and (
        entry < 0 or run.is_prompt[condition] or net.condition_event[condition] < net.agenda_event[entry]
    ):
        run.pending[condition] -= 1
        run.pending_count -= 1
        act(net, run, net.condition_event[condition])
    elif entry >= 0:
        act(net, run, net.agenda_event[entry])
        _schedule(net, run, entry, _following(net, run, entry, run.time))
    return condition >= 0 or entry >= 0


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
def act(net: Tables, run: Run, event: int) -> None:
    run.last_event = event
    for step in range(net.step_start[event], net.step_start[event + 1]):
        amount = evaluate(net, run, net.amount_program[step], run.time)
        verb, source, target = net.verb[step], net.source[step], np.int64(net.target[step])
        sets_var, takes = verb == SET and not net.is_compartment[target], verb in (REMOVE, MOVE)
        number = amount if net.fractional else np.rint(amount) + 0.0
        if takes:
            number = run.values[source] if number > run.values[source] else number
        room = (LARGEST_REAL if net.fractional else LARGEST_COUNT) - (run.values[target] if verb == ADD else 0.0)
        if not (math.isfinite(amount) if sets_var else 0.0 <= number <= room):
            fail(run, Status.BAD_AMOUNT, step, amount)
        if run.status != Status.GOING:
            return
        if sets_var:
            bands.put(net, run, target, amount)
        if takes:
            _shift(net, run, source, -number)
        if verb != REMOVE and not sets_var:
            _shift(net, run, target, number - run.values[target] if verb == SET else number)


@kernel
def _shift(net: Tables, run: Run, state: int, arrivals: float) -> None:
    bands.put(net, run, state, run.values[state] + arrivals)
    for place in range(net.tally_start[state], net.tally_start[state + 1]):
        tally = np.int64(net.tallies[place])
        bands.put(net, run, tally, run.values[tally] + arrivals)
    if net.exit_start[state] < net.exit_start[state + 1]:
        keepers.adjust(net, run, state, arrivals)
