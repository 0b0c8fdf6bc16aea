"""Fires the events of an ODE model, with real amounts, in the order that the jump process would give them."""

import math

import numpy as np

from epidsl.ir.forms.scalars import snap
from epidsl.methods.ode.kernel import lags
from epidsl.methods.ode.kernel.interpreter import execute, refresh
from epidsl.methods.ode.kernel.records import OdeRun, OdeStatus, OdeTables, halt
from epidsl.runtime import queues
from epidsl.runtime.batch import ADD, MOVE, REMOVE, SET
from epidsl.runtime.block import Floats
from epidsl.runtime.jit import hot, kernel, template

_MOST_AT_ONE_TIME = 100_000
_MOST_PERIODS_BEFORE_THE_START = 100_000_000
# An amount may lie this many tolerances below 0, as a share of an empty compartment can.
_FORGIVEN = 1e3


@template
def _queue(run: OdeRun) -> Floats:
    return run.queue[run.queue_start : run.queue_start + run.queue_room]


@kernel
def open_agenda(tables: OdeTables, run: OdeRun) -> None:
    if run.queue_room:
        _queue(run)[0] = 0.0
    if len(tables.lagged):
        lags.begin(tables, run)
    refresh(tables, run, False)
    times = run.agenda_times[len(run.agenda_times) // 2 :]
    for node in range(len(run.agenda_times)):
        run.agenda_times[node] = np.inf
    for entry in range(len(tables.agenda_event)):
        time, period = tables.agenda_origin[entry], run.values[tables.agenda_period[entry]]
        if tables.agenda_is_fixed[entry] and period < np.inf and time < run.start:
            run.agenda_ticks[entry] = max(np.floor((run.start - time) / period) - 1.0, 0.0)
        _set_time(run, entry, time)
        if tables.agenda_skips_origin[entry]:
            _schedule_next(tables, run, entry)
        for _ in range(_MOST_PERIODS_BEFORE_THE_START):
            if not times[entry] < run.start or run.status != OdeStatus.GOING:
                break
            _schedule_next(tables, run, entry)
        if times[entry] < run.start:
            halt(run, OdeStatus.BAD_PERIOD, entry, period)
        if times[entry] > tables.agenda_last[entry]:
            _set_time(run, entry, np.inf)
    run.at_stop, run.just_stopped, run.entry, run.last_action = 1, 1, -1, -1


@kernel
def _set_time(run: OdeRun, entry: int, time: float) -> None:
    tree, node = run.agenda_times, len(run.agenda_times) // 2 + entry
    tree[node] = time
    while node > 1:
        node //= 2
        tree[node] = min(tree[2 * node], tree[2 * node + 1])


@kernel
def _first_due(run: OdeRun) -> int:
    """The first entry of the agenda whose time has come, or -1."""
    tree, node = run.agenda_times, 1
    if not tree[1] <= run.time:
        return -1
    while node < len(tree) // 2:
        node = 2 * node if tree[2 * node] <= run.time else 2 * node + 1
    return node - len(tree) // 2


@kernel
def _schedule_next(tables: OdeTables, run: OdeRun, entry: int) -> None:
    """A fixed period is multiplied, not added up, so that rounding does not drift. That of an `at` is infinite."""
    period, time = run.values[tables.agenda_period[entry]], run.agenda_times[len(run.agenda_times) // 2 + entry]
    if not period >= 0.0:
        halt(run, OdeStatus.BAD_PERIOD, entry, period)
    run.agenda_ticks[entry] += 1.0
    fixed = tables.agenda_origin[entry] + run.agenda_ticks[entry] * period
    time = max(snap(fixed if tables.agenda_is_fixed[entry] else time + period), time)
    _set_time(run, entry, time if time <= tables.agenda_last[entry] else np.inf)


@kernel
def _test_conditions(tables: OdeTables, run: OdeRun) -> None:
    """Notes each condition that has turned true. One that an event turned fires before any other event."""
    for condition in range(len(tables.condition)):
        value = run.values[tables.condition[condition]]
        if value != value:
            halt(run, OdeStatus.BAD_CONDITION, tables.condition_event[condition], value)
        if value != 0.0 and not run.holds[condition]:
            run.pending[condition] += 1
            run.is_prompt[condition] = not run.just_stopped
        run.holds[condition] = value != 0.0


@hot
def next_delayed(run: OdeRun) -> float:
    """When the next event acts whose `after` has begun."""
    return queues.earliest(_queue(run)) if run.queue_room else np.inf


@kernel
def _postpone(run: OdeRun, delay: float) -> None:
    time = max(snap(run.time + delay, run.time), run.time)
    if not delay >= 0.0:
        halt(run, OdeStatus.BAD_DELAY, run.event, delay)
    elif time <= run.end and not queues.push(_queue(run), time, float(run.event), 0.0, 0.0):
        halt(run, OdeStatus.QUEUE_FULL, 0, 0.0)


@kernel
def _begin_event(tables: OdeTables, run: OdeRun) -> bool:
    entry, condition = _first_due(run), -1
    for other in range(len(run.pending)):
        if run.pending[other] > 0 and (condition < 0 or (run.is_prompt[other] and not run.is_prompt[condition])):
            condition = other
    none = len(tables.action_start)
    timed = np.int64(tables.agenda_event[entry]) if entry >= 0 else none
    delayed = int(_queue(run)[queues.RANK]) if next_delayed(run) <= run.time else none
    waits = False
    if condition >= 0 and (run.is_prompt[condition] or tables.condition_event[condition] < min(timed, delayed)):
        run.pending[condition] -= 1
        run.event, waits = tables.condition_event[condition], tables.delay[condition] >= 0
    elif delayed < timed:
        queues.pop(_queue(run))
        run.event = delayed
    elif entry >= 0:
        run.event, run.entry = timed, entry
    else:
        return False
    if waits:
        _postpone(run, run.values[tables.delay[condition]])
    else:
        run.action, run.last_action = tables.action_start[run.event], tables.action_start[run.event + 1] - 1
    run.fired += 1
    if run.fired > _MOST_AT_ONE_TIME + 10 * len(tables.action_start):
        halt(run, OdeStatus.STUCK, run.event, 0.0)
    return True


@kernel
def _find_amount(tables: OdeTables, run: OdeRun, action: int) -> None:
    for k in range(tables.amount_input_start[action], tables.amount_input_start[action + 1]):
        run.values[tables.amount_inputs[k]] = run.state[tables.amount_inputs[k]]
    run.values[tables.size] = run.time
    code = tables.amount_code[tables.amount_code_start[action] : tables.amount_code_start[action + 1]]
    execute(tables, code, run.values, np.bool_(False))


@kernel
def _act(tables: OdeTables, run: OdeRun, action: int) -> None:
    amount, verb = run.values[tables.amount[action]], tables.verb[action]
    source, target = tables.source[action], tables.target[action]
    takes = verb in (REMOVE, MOVE)
    number = amount
    if takes and number > run.state[source]:
        number = max(run.state[source], 0.0)
    counts = takes or tables.is_compartment[target]
    slack = _FORGIVEN * run.atol + run.rtol * run.peak[source if takes else target]
    if not math.isfinite(number) or (counts and number < -slack):
        halt(run, OdeStatus.BAD_AMOUNT, action, amount)
        return
    run.moved = number = max(number, 0.0) if counts else number
    if takes:
        run.state[source] -= number
    if verb == SET:
        run.state[target] = number
    elif verb in (ADD, MOVE):
        run.state[target] += number


@hot
def _refreshed(tables: OdeTables, run: OdeRun, is_fresh: bool, is_needed: bool) -> bool:
    if is_needed and not is_fresh:
        refresh(tables, run, False)
    return is_fresh or is_needed


@kernel
def fire_next_action(tables: OdeTables, run: OdeRun) -> bool:
    """Does one of the actions that are due now, and tells whether there was any. If not, all values are up to date."""
    if run.crossed:
        refresh(tables, run, True)
        _test_conditions(tables, run)
        run.crossed = 0
    is_fresh = _refreshed(tables, run, False, tables.refreshes_always != 0)
    while run.action > run.last_action:
        if run.entry >= 0:
            is_fresh = _refreshed(tables, run, is_fresh, not tables.agenda_is_fixed[run.entry])
            _schedule_next(tables, run, run.entry)
            run.entry = -1
        _test_conditions(tables, run)
        run.just_stopped = 0
        if run.status != OdeStatus.GOING or not _begin_event(tables, run):
            _refreshed(tables, run, is_fresh, True)
            return False
    _refreshed(tables, run, is_fresh, tables.reads_all[run.action])
    _find_amount(tables, run, run.action)
    _act(tables, run, run.action)
    run.action += 1
    return run.status == OdeStatus.GOING
