"""Keeps the integrals and the lagged values of a run. Both are called tracked nodes here.

Between two changes of the state an integral is a line: its value at the last change, plus the integrand times the time
since. An integrand that also reads the time is integrated by adaptive Simpson quadrature before time passes.

Each change of a lagged value's source waits in the run's queue for the length of the lag, and is then applied. So the
queue holds the changes of one lag's length, however long the run.
"""

import math

import numpy as np

from epidsl.ir.forms.scalars import snap
from epidsl.methods.exact.general.kernel import bands
from epidsl.methods.exact.general.kernel.nodes import bound_in_time, evaluate, line
from epidsl.methods.exact.general.kernel.records import Run, Tables
from epidsl.runtime import batch, queues
from epidsl.runtime.batch import Status, fail
from epidsl.runtime.block import Indices
from epidsl.runtime.jit import hot, kernel, template
from epidsl.runtime.trees import set_time

# Changes are ranked in the order in which they came, from here up. That is before any event, whose rank is its number.
_FIRST_RANK = -(2.0**53)
# A panel's error, relative to the integrand's size times the whole interval.
_TOLERANCE = 1e-11
# Bounds that leave room for a pulse between the samples split a panel, down to this share of the time so far.
_NARROWEST_PULSE = 1e-5
_MOST_PANELS = 5_000_000


@kernel
def enqueue(tables: Tables, run: Run, delay: float, rank: float, target: int, value: float) -> None:
    time = max(snap(run.time + delay, run.time), run.time if rank >= 0.0 else np.nextafter(run.time, np.inf))
    if not queues.push(run.queue, time, rank, float(target), value):
        fail(run, Status.QUEUE_FULL, 0, 0.0)
    _publish_queue(tables, run)


@kernel
def dequeue(tables: Tables, run: Run) -> None:
    queues.pop(run.queue)
    _publish_queue(tables, run)


@hot
def _publish_queue(tables: Tables, run: Run) -> None:
    """The queue is the entry after the agenda's last, so that every kernel stops for it."""
    set_time(run.agenda_times, run.agenda_owners, len(tables.agenda_event), queues.earliest(run.queue))


@kernel
def begin(tables: Tables, run: Run) -> None:
    run.queue[0], run.rank, run.tracked_up_to, run.is_stale = 0.0, _FIRST_RANK, 0, 1
    for item in range(len(tables.tracked)):
        if item < tables.integrals:
            _set_line(tables, run, item, run.start, 0.0, 0.0)
        else:
            initial = evaluate(tables, run, tables.tracked_program[item], run.start)
            run.values[tables.tracked[item]] = run.latest_source[item] = initial


@kernel
def update(tables: Tables, run: Run) -> None:
    """Applies the lagged changes that are due, and notes what has changed since the last call."""
    everything = run.is_stale or run.fired > run.tracked_up_to + 1 or not tables.fires_singly
    while queues.earliest(run.queue) <= run.time and run.queue[queues.RANK] < 0.0:
        node = int(run.queue[queues.TARGET])
        bands.put(tables, run, node, run.queue[queues.VALUE])
        dequeue(tables, run)
        if not everything:
            _note_readers(tables, run, node)
    if everything:
        for item in range(tables.timed_integrals, len(tables.tracked)):
            _note(tables, run, item)
    elif run.fired > run.tracked_up_to:
        first, end = tables.outcome_start[run.last_arrow], tables.outcome_start[run.last_arrow + 1]
        for k in range(tables.effect_start[first], tables.effect_start[end]):
            _note_readers(tables, run, tables.effects[k])
    run.tracked_up_to, run.is_stale = run.fired, 0


@kernel
def _note_readers(tables: Tables, run: Run, node: int) -> None:
    for k in range(tables.tracker_start[node], tables.tracker_start[node + 1]):
        _note(tables, run, tables.trackers[k])


@kernel
def _note(tables: Tables, run: Run, item: int) -> None:
    value = evaluate(tables, run, tables.tracked_program[item], run.time)
    if item < tables.integrals:
        _turn_line(tables, run, item, run.time, value)
    elif value != run.latest_source[item]:
        run.latest_source[item], run.rank = value, run.rank + 1.0
        enqueue(tables, run, tables.lag_length[item], run.rank, tables.tracked[item], value)


@template
def _line_of(tables: Tables, item: int) -> Indices:
    node = tables.tracked[item]
    return tables.operands[tables.operand_start[node] : tables.operand_start[node + 1]]


@kernel
def _turn_line(tables: Tables, run: Run, item: int, time: float, slope: float) -> None:
    numbers = _line_of(tables, item)
    if slope != run.values[numbers[2]]:
        _set_line(tables, run, item, time, line(run.values, numbers, time), slope)
        if tables.is_integral_read:
            bands.mark(run, tables.time)


@kernel
def _set_line(tables: Tables, run: Run, item: int, time: float, value: float, slope: float) -> None:
    numbers = _line_of(tables, item)
    for array in (run.values, run.low, run.high, run.probe_low, run.probe_high):
        array[numbers[0]], array[numbers[1]], array[numbers[2]] = time, value, slope


@kernel
def integrate_leap(tables: Tables, run: Run, start: float, end: float) -> None:
    """The midpoint rule for a leap. It is called in the middle, and takes the present state for the whole leap."""
    for item in range(tables.timed_integrals, tables.integrals):
        _turn_line(tables, run, item, start, evaluate(tables, run, tables.tracked_program[item], run.time))
    _integrate_to(tables, run, end)


@hot
def record_before(tables: Tables, run: Run, time: float) -> bool:
    """Call this before time passes. It writes the rows before `time`, and tells whether the run is then over."""
    if tables.integrals:
        return _record_with_integrals(tables, run, time)
    return time > run.times[np.uint64(run.row)] and batch.record_before(run, time)


@kernel
def _record_with_integrals(tables: Tables, run: Run, time: float) -> bool:
    while run.status == Status.GOING:
        until = min(run.times[run.row], time)
        _integrate_to(tables, run, until)
        if run.status != Status.GOING or until == time:
            break
        for item in range(tables.integrals):
            run.values[tables.tracked[item]] = line(run.values, _line_of(tables, item), until)
        if batch.record_before(run, np.nextafter(until, np.inf)):
            return True
    return run.status != Status.GOING


@kernel
def _integrate_to(tables: Tables, run: Run, end: float) -> None:
    for item in range(tables.timed_integrals):
        numbers = _line_of(tables, item)
        start, value = run.values[numbers[0]], run.values[numbers[1]]
        if end > start:
            _set_line(tables, run, item, end, value + _quadrature(tables, run, item, start, end), 0.0)


@kernel
def _quadrature(tables: Tables, run: Run, item: int, start: float, end: float) -> float:
    """Simpson's rule on one panel and on its halves gives the error, and Richardson extrapolation the value."""
    program, total, whole = tables.tracked_program[item], 0.0, end - start
    width = whole
    for _ in range(_MOST_PANELS):
        last = min(start + width, end)
        width, inside = last - start, max(np.nextafter(last, -np.inf), start)
        a, e = evaluate(tables, run, program, start), evaluate(tables, run, program, inside)
        b = evaluate(tables, run, program, start + 0.25 * width)
        c = evaluate(tables, run, program, min(start + 0.5 * width, inside))
        d = evaluate(tables, run, program, min(start + 0.75 * width, inside))
        coarse, fine = width * (a + 4.0 * c + e) / 6.0, width * (a + 4.0 * (b + d) + 2.0 * c + e) / 12.0
        if not math.isfinite(fine):
            return fine
        least, most = min(a, b, c, d, e), max(a, b, c, d, e)
        size = max(abs(least), abs(most))
        is_rough = abs(fine - coarse) > _TOLERANCE * size * whole
        if not is_rough and width > _NARROWEST_PULSE * (end - run.start):
            low, high = bound_in_time(tables, run, program, start, inside)
            slack = most - least + 1e-3 * size + 1e-300
            is_rough = low < least - slack or high > most + slack
        if is_rough and start < start + 0.25 * width:
            width *= 0.5
            continue
        total += fine + (fine - coarse) / 15.0
        if last == end:
            return total
        start, width = last, 2.0 * width
    fail(run, Status.BAD_INTEGRAL, tables.tracked[item], start)
    return np.nan
