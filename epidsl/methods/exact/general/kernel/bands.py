"""Keeps a band around each input, and the bounds of the rates over those bands.

A band doubles when its count leaves it, and halves when loose bounds have cost as much in exact evaluations as
changing it would. Either choice looks only at the past, and so leaves the process exact.
"""

import math

import numpy as np

from epidsl.methods.exact.general.kernel.nodes import bound, rate, ways
from epidsl.methods.exact.general.kernel.records import Run, Tables
from epidsl.runtime.batch import Status, fail
from epidsl.runtime.block import Indices
from epidsl.runtime.jit import hot, kernel
from epidsl.runtime.trees import set_weight

# Leaves room for the sum of all rates.
LARGEST_RATE = 1e290
_WIDEST_SHARE, _WIDEST_AT_ZERO = 0.5, 2.0
# Interval arithmetic may never prove that a rate which touches 0 stays above it. In a window this short, relative to
# the time, the two ends are taken as proof; each candidate within it is still evaluated and checked.
_SHORT_WINDOW = 1e-5
# Windows that may be tried within 100 short ones, after which a rate counts as one that cannot be bounded.
_MOST_DOUBTS = 1_000_000


@hot
def is_valid(value: float) -> bool:
    return 0.0 <= value <= LARGEST_RATE


@kernel
def _mark(run: Run, node: int) -> None:
    run.unsettled = 1
    if not run.is_moved[node]:
        run.is_moved[node] = True
        run.moved[run.moved_count] = node
        run.moved_count += 1


@kernel
def centre(tables: Tables, run: Run, node: int, width: float) -> None:
    value = run.values[node]
    width = np.floor(min(width, _WIDEST_SHARE * value + _WIDEST_AT_ZERO)) if tables.is_count[node] else 0.0
    run.width[node], run.low[node], run.high[node] = width, value - min(width, abs(value)), value + width
    _mark(run, node)


@hot
def put(tables: Tables, run: Run, node: int, value: float) -> None:
    """Changes an input. One that nothing reads has an endless band."""
    run.values[node] = value
    if (value < run.low[node]) | (value > run.high[node]):
        centre(tables, run, node, 2.0 * run.width[node] + 1.0)


@kernel
def open_window(tables: Tables, run: Run, width: float) -> None:
    """The window runs from now to just before `window_end`, which is never past the next knot of a curve."""
    while tables.knots[run.next_knot] <= run.time:
        run.next_knot += 1
    end = max(min(run.time + width, tables.knots[run.next_knot]), np.nextafter(run.time, np.inf))
    run.window_end, run.width[tables.time] = end, max(width, end - run.time)
    run.low[tables.time], run.high[tables.time] = run.time, np.nextafter(end, -np.inf)
    _mark(run, tables.time)


@kernel
def open_all(tables: Tables, run: Run) -> None:
    for place in range(len(tables.watched_inputs)):
        node = tables.watched_inputs[place]
        centre(tables, run, node, math.sqrt(abs(run.values[node])))
    run.next_knot = 0
    open_window(tables, run, 1.0)
    for place in range(run.moved_count):
        run.is_moved[run.moved[place]] = False
    run.moved_count = 0
    _mark(run, len(run.values))


@kernel
def _narrow(tables: Tables, run: Run, node: int) -> bool:
    """Halves an input's band, unless it is a single value already."""
    if run.low[node] == run.high[node] or (node == tables.time and run.high[node] <= run.time):
        return False
    if node == tables.time:
        open_window(tables, run, 0.5 * (run.window_end - run.time))
    else:
        centre(tables, run, node, 0.5 * run.width[node])
    return True


@kernel
def charge(tables: Tables, run: Run, reader: int, suspects: Indices, cost: float) -> None:
    """Puts the cost of loose bounds down to one of the suspects, each in its turn. One that has cost enough narrows."""
    for _ in range(len(suspects)):
        turn = run.turn[reader] = (run.turn[reader] + 1) & 0xFFFFFFF
        node = suspects[np.uint32(turn) % np.uint32(len(suspects))]
        if run.low[node] < run.high[node]:
            run.debt[node] += cost
            if run.debt[node] > tables.refresh_cost[node]:
                run.debt[node] = 0.0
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
        bound(tables, tables.affected[tables.affected_start[node] : tables.affected_start[node + 1]], run.low, run.high)
        for place in range(tables.reader_start[node], tables.reader_start[node + 1]):
            reader = tables.readers[place]
            if reader >= tables.rated:
                _watch(run, reader - tables.rated)
                continue
            low, high = _rate_bounds(tables, run, reader)
            if is_valid(low) and is_valid(high):
                _publish(run, reader, low, high)
            elif not run.is_doubtful[reader]:
                run.is_doubtful[reader] = True
                run.doubtful[run.doubtful_count] = reader
                run.doubtful_count += 1


@hot
def _watch(run: Run, condition: int) -> None:
    if not run.is_watched[condition]:
        run.is_watched[condition] = True
        run.watched[run.watched_count] = condition
        run.watched_count += 1


@kernel
def resolve_doubts(tables: Tables, run: Run) -> None:
    """Narrows bands until each rate is proved valid within them, or is found invalid as things stand."""
    while run.doubtful_count > 0 and run.status == Status.GOING:
        arrow = run.doubtful[run.doubtful_count - 1]
        if _is_resolved(tables, run, arrow):
            run.is_doubtful[arrow] = False
            run.doubtful_count -= 1
        else:
            refresh(tables, run)


@kernel
def _is_resolved(tables: Tables, run: Run, arrow: int) -> bool:
    low, high = _rate_bounds(tables, run, arrow)
    if not (is_valid(low) and is_valid(high)):
        present = rate(tables, run, arrow, run.time)
        if not is_valid(present):
            fail(run, Status.BAD_RATE, arrow, present)
            return False
        shortest = _SHORT_WINDOW * max(1.0, run.time - run.start)
        if run.time > run.doubts_since + 100.0 * shortest:
            run.doubts, run.doubts_since = 0, run.time
        run.doubts += run.high[tables.time] > run.time and run.window_end - run.time < 0.1 * shortest
        if run.doubts > _MOST_DOUBTS:
            fail(run, Status.BAD_RATE, arrow, present)
            return False
        short = run.window_end - run.time <= shortest
        excused = short and low < 0.0 and is_valid(high) and is_valid(rate(tables, run, arrow, run.high[tables.time]))
        narrowed, waived = False, False
        for place in range(tables.input_start[arrow], tables.input_start[arrow + 1]):
            if excused and tables.inputs[place] == tables.time:
                waived = True
            else:
                narrowed |= _narrow(tables, run, tables.inputs[place])
        if narrowed:
            return False
        low, high = (0.0, high) if waived else (present, present)
    _publish(run, arrow, low, high)
    return True
