"""Keeps a band around each input, and the bounds of the rates over those bands.

A band doubles when its count leaves it, and halves when loose bounds have cost as much in exact evaluations as
changing it would. Both choices depend on the past alone, so the process stays exact.
"""

import math

import numpy as np

from epidsl.methods.exact.general.kernel.nodes import bound, evaluate, rate, ways, weighted_sum
from epidsl.methods.exact.general.kernel.records import WEIGHTED, Run, Tables
from epidsl.runtime.batch import Status, fail
from epidsl.runtime.block import Indices
from epidsl.runtime.jit import hot, kernel
from epidsl.runtime.trees import set_weight

# This is low enough for the sum of all rates not to overflow.
LARGEST_RATE = 1e290
_WIDEST_SHARE, _WIDEST_AT_ZERO = 0.5, 2.0
# A running sum is no count, so its width is in units of this share of its value.
_UNIT = 1.0 / 4096
# A running sum is added up anew once its rounding errors could exceed about 1e-11 of it.
_MOST_ROUNDED = 1e5
# Interval arithmetic may never prove that a rate which touches 0 stays above it. In a window this short, relative to
# the time, the two ends are taken as proof; each candidate within it is still evaluated and checked.
_SHORT_WINDOW = 1e-5
# A rate cannot be bounded if it needs this many tiny windows within the length of 100 short ones.
_MOST_SHORT_WINDOWS = 1_000_000


@hot
def is_valid(value: float) -> bool:
    return 0.0 <= value <= LARGEST_RATE


@kernel
def mark(run: Run, node: int) -> None:
    run.unsettled = 1
    if not run.is_moved[node]:
        run.is_moved[node] = True
        run.moved[run.moved_count] = node
        run.moved_count += 1


@kernel
def centre(tables: Tables, run: Run, node: int, width: float) -> None:
    value = run.values[node]
    if tables.kind[node] == WEIGHTED:
        run.width[node] = np.floor(min(width, _WIDEST_SHARE / _UNIT)) if math.isfinite(value) else 0.0
        share = math.copysign(_UNIT * run.width[node], value)
        run.low[node], run.high[node] = value * (1.0 - share), value * (1.0 + share)
        mark(run, node)
        return
    width = np.floor(min(width, _WIDEST_SHARE * value + _WIDEST_AT_ZERO)) if tables.is_count[node] else 0.0
    run.width[node], run.low[node], run.high[node] = width, value - min(width, abs(value)), value + width
    mark(run, node)


@hot
def put(tables: Tables, run: Run, node: int, value: float) -> None:
    """Changes an input. The band of an input that nothing reads is infinite, so it never moves."""
    run.values[node] = value
    if (value < run.low[node]) | (value > run.high[node]):
        _leave_band(tables, run, node)


@kernel
def _leave_band(tables: Tables, run: Run, node: int) -> None:
    """An input that a term of a running sum reads has a band of width 0, so each of its changes comes here."""
    centre(tables, run, node, 2.0 * run.width[node] + 1.0)
    for k in range(tables.follower_start[node], tables.follower_start[node + 1]):
        _update_term(tables, run, tables.followers[k])


@kernel
def _update_term(tables: Tables, run: Run, program: int) -> None:
    term, value = tables.result[program], evaluate(tables, run, program, run.time)
    change, run.terms[term] = value - run.terms[term], value
    if change == 0.0:
        return
    values, rounded, low, high = run.values, run.rounded, run.low, run.high
    sums = tables.column_sums[tables.column_start[term] : tables.column_start[term + 1]]
    weights = tables.column_weights[tables.column_start[term] : tables.column_start[term + 1]]
    for k in range(len(sums)):
        node, step = sums[k], weights[k] * change
        total = values[node] + step
        size = rounded[node] + abs(total) + abs(step)
        if not size < _MOST_ROUNDED * abs(total):
            total, size = weighted_sum(tables, node, run.terms, run.terms), 0.0
        values[node], rounded[node] = total, size
        if not ((low[node] <= total) & (total <= high[node])):
            centre(tables, run, node, 2.0 * run.width[node] + 1.0)


@kernel
def _restart_sums(tables: Tables, run: Run) -> None:
    for k in range(len(tables.term_programs)):
        program = tables.term_programs[k]
        run.terms[tables.result[program]] = evaluate(tables, run, program, run.time)
    for k in range(len(tables.running_sums)):
        node = tables.running_sums[k]
        run.values[node], run.rounded[node] = weighted_sum(tables, node, run.terms, run.terms), 0.0
        centre(tables, run, node, _WIDEST_SHARE / _UNIT)


@kernel
def open_window(tables: Tables, run: Run, width: float) -> None:
    """The window runs from now to just before `window_end`, which is never past the next knot of a curve."""
    while tables.knots[run.next_knot] <= run.time:
        run.next_knot += 1
    end = max(min(run.time + width, tables.knots[run.next_knot]), np.nextafter(run.time, np.inf))
    run.window_end, run.width[tables.time] = end, max(width, end - run.time)
    run.low[tables.time], run.high[tables.time] = run.time, np.nextafter(end, -np.inf)
    mark(run, tables.time)


@kernel
def open_all(tables: Tables, run: Run) -> None:
    _restart_sums(tables, run)
    for k in range(len(tables.watched_inputs)):
        node = tables.watched_inputs[k]
        centre(tables, run, node, math.sqrt(abs(run.values[node])))
    run.next_knot = 0
    open_window(tables, run, 1.0)
    for k in range(run.moved_count):
        run.is_moved[run.moved[k]] = False
    run.moved_count = 0
    mark(run, len(run.values))


@kernel
def _narrow(tables: Tables, run: Run, node: int) -> bool:
    """Halves an input's band, unless it is a single value already."""
    if not run.low[node] < run.high[node] or (node == tables.time and run.high[node] <= run.time):
        return False
    if node == tables.time:
        open_window(tables, run, 0.5 * (run.window_end - run.time))
    else:
        centre(tables, run, node, 0.5 * run.width[node])
    return True


@kernel
def charge(tables: Tables, run: Run, reader: int, inputs: Indices, cost: float) -> None:
    """Charges the cost of loose bounds to the inputs in rotation, and halves a band that has cost enough."""
    for _ in range(len(inputs)):
        count = run.charged[reader] = (run.charged[reader] + 1) & 0xFFFFFFF
        node = inputs[np.uint32(count) % np.uint32(len(inputs))]
        if run.low[node] < run.high[node]:
            run.wasted_cost[node] += cost
            if run.wasted_cost[node] > tables.refresh_cost[node]:
                run.wasted_cost[node] = 0.0
                _narrow(tables, run, node)
            return


@hot
def _rate_bounds(tables: Tables, run: Run, arrow: int) -> tuple[float, float]:
    most = ways(tables, arrow, run.high)
    if most == 0.0:
        return 0.0, 0.0
    low, high = run.low[tables.result[arrow]], run.high[tables.result[arrow]]
    if not low >= 0.0:
        return low, most * high
    return ways(tables, arrow, run.low) * low, most * high


@hot
def _publish(run: Run, arrow: int, low: float, high: float) -> None:
    run.floor[arrow], run.picked = low, -1
    set_weight(run.weights, run.before, run.first_leaf + arrow, high)


@kernel
def refresh(tables: Tables, run: Run) -> None:
    """Brings up to date all the bounds that depend on an input whose band has changed."""
    while run.moved_count > 0:
        run.moved_count -= 1
        node = run.moved[run.moved_count]
        run.is_moved[node] = False
        if node == len(run.values):
            _restart_sums(tables, run)
        bound(tables, tables.affected[tables.affected_start[node] : tables.affected_start[node + 1]], run.low, run.high)
        for k in range(tables.reader_start[node], tables.reader_start[node + 1]):
            reader = tables.readers[k]
            if reader >= tables.rated:
                _watch(run, reader - tables.rated)
                continue
            low, high = _rate_bounds(tables, run, reader)
            if is_valid(low) and is_valid(high):
                _publish(run, reader, low, high)
            elif not run.is_unproved[reader]:
                run.is_unproved[reader] = True
                run.unproved[run.unproved_count] = reader
                run.unproved_count += 1


@hot
def _watch(run: Run, condition: int) -> None:
    if not run.is_watched[condition]:
        run.is_watched[condition] = True
        run.watched[run.watched_count] = condition
        run.watched_count += 1


@kernel
def prove_rates(tables: Tables, run: Run) -> None:
    """Narrows bands until each rate is proved valid within them, or is found invalid in the present state."""
    while run.unproved_count > 0 and run.status == Status.GOING:
        arrow = run.unproved[run.unproved_count - 1]
        if _is_proved(tables, run, arrow):
            run.is_unproved[arrow] = False
            run.unproved_count -= 1
        else:
            refresh(tables, run)


@kernel
def _is_proved(tables: Tables, run: Run, arrow: int) -> bool:
    low, high = _rate_bounds(tables, run, arrow)
    if not (is_valid(low) and is_valid(high)):
        present = rate(tables, run, arrow, run.time)
        if not is_valid(present):
            fail(run, Status.BAD_RATE, arrow, present)
            return False
        shortest = _SHORT_WINDOW * max(1.0, run.time - run.start)
        if run.time > run.short_windows_since + 100.0 * shortest:
            run.short_windows, run.short_windows_since = 0, run.time
        run.short_windows += run.high[tables.time] > run.time and run.window_end - run.time < 0.1 * shortest
        if run.short_windows > _MOST_SHORT_WINDOWS:
            fail(run, Status.BAD_RATE, arrow, present)
            return False
        short = run.window_end - run.time <= shortest
        excused = short and low < 0.0 and is_valid(high) and is_valid(rate(tables, run, arrow, run.high[tables.time]))
        narrowed, waived = False, False
        for k in range(tables.input_start[arrow], tables.input_start[arrow + 1]):
            if excused and tables.inputs[k] == tables.time:
                waived = True
            else:
                narrowed |= _narrow(tables, run, tables.inputs[k])
        if narrowed:
            return False
        low, high = (0.0, high) if waived else (present, present)
    _publish(run, arrow, low, high)
    return True
