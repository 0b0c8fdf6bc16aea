"""The direct method for many runs at once, one in each lane of the processor's vectors.

A run meets the same numbers and the same arithmetic here as in `direct`, so either kernel may take it over from the
other. This one stops when it has too few runs left to be the faster, or meets a fault; `direct` does the rest.
"""

from collections.abc import Callable

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from epidsl.runtime.batch import Status, record_before
from epidsl.runtime.block import Counts, Floats
from epidsl.runtime.counted import as_float, as_word, minus_log, uniform_at
from epidsl.runtime.direct import DirectRun, begin_at_point
from epidsl.runtime.jit import hot, kernel, template

TWO_STEPS = 2 * 0x9E3779B97F4A7C15 % 2**64
LANES = 32
FEWEST_LANES = 8
# The first rows of `cells`. The states and then the constants follow. `ORIGIN` and `KEY` hold the bits of integers.
TIME, LATER, OUTPUT_TIME, FIRED, ORIGIN, KEY, WAIT, MARK, FIRST_STATE = (row * LANES for row in range(9))


class LaneRuns(DirectRun):
    """`cells` has a column for each lane: in one array, LLVM can see that no two of them overlap.

    `lane_run` is -1 for an idle lane. `following` is the first run that no lane has had.
    """

    cells: Floats
    lane_run: Counts
    lane_row: Counts
    following: int
    busy: int


@kernel
def _refill(run: LaneRuns, lane: int) -> None:
    cells = run.cells
    if run.following >= run.last:
        run.lane_run[lane], cells[OUTPUT_TIME + lane] = -1, -np.inf
        return
    run.index = run.lane_run[lane] = run.following
    run.following += 1
    run.busy += 1
    begin_at_point(run)
    run.lane_row[lane], cells[OUTPUT_TIME + lane] = 0, run.times[0]
    cells[TIME + lane], cells[FIRED + lane] = run.start, 0.0
    cells[ORIGIN + lane], cells[KEY + lane] = as_float(run.a), as_float(run.b)
    states = len(run.initial)
    for slot in range(states):
        cells[FIRST_STATE + slot * LANES + lane] = run.initial[slot]
    for place in range(len(run.constants)):
        cells[FIRST_STATE + (states + place) * LANES + lane] = run.constants[place]


@kernel
def _attend(run: LaneRuns, lane: int) -> None:
    """Sees to a lane whose next event lies beyond an output time, or whose rates are invalid."""
    cells = run.cells
    cells[ORIGIN + lane] = as_float(as_word(cells[ORIGIN + lane]) - np.uint64(TWO_STEPS))
    if np.isnan(cells[LATER + lane]):
        run.status = Status.BAD_RATE.value
        return
    run.index, run.row, run.fired = run.lane_run[lane], run.lane_row[lane], np.int64(cells[FIRED + lane])
    for slot in range(len(run.values)):
        run.values[slot] = cells[FIRST_STATE + slot * LANES + lane]
    status = run.status
    if record_before(run, cells[LATER + lane]):
        run.status = status
        run.busy -= 1
        _refill(run, lane)
    else:
        run.lane_row[lane], cells[OUTPUT_TIME + lane] = run.row, run.times[run.row]


@hot
def _draw(cells: Floats) -> None:
    """In short loops of its own, whose passes the processor can overlap. `_attend` takes a held lane's draws back."""
    for lane in range(LANES):
        origin, key = as_word(cells[ORIGIN + lane]), as_word(cells[KEY + lane])
        cells[WAIT + lane], cells[MARK + lane] = uniform_at(origin, key, 0), uniform_at(origin, key, 1)
        cells[ORIGIN + lane] = as_float(origin + np.uint64(TWO_STEPS))
    for lane in range(LANES):
        cells[WAIT + lane] = minus_log(cells[WAIT + lane])


@template
def advance(run: LaneRuns, load: Callable, store: Callable, rates: Callable, fire: Callable) -> None:
    cells = run.cells
    if run.following == run.first:
        run.busy = 0
        for lane in range(LANES):
            _refill(run, lane)
    for _ in range(run.budget // LANES):
        if run.status != Status.GOING or run.busy < FEWEST_LANES:
            return
        _draw(cells)
        held = np.uint64(0)
        for lane in range(LANES):
            state, constants = load(cells, lane)
            sums, least = rates(state, constants)
            time, fired = cells[TIME + lane], cells[FIRED + lane]
            later = time + cells[WAIT + lane] / abs(sums[-1])
            cells[LATER + lane] = later = later if (least >= 0.0) & (sums[-1] < np.inf) else np.nan
            goes = later <= cells[OUTPUT_TIME + lane]
            store(cells, lane, goes, fire(state, sums, cells[MARK + lane] * sums[-1]), state)
            cells[TIME + lane], cells[FIRED + lane] = later if goes else time, fired + (1.0 if goes else 0.0)
            held |= np.uint64((not goes) & (cells[OUTPUT_TIME + lane] > -np.inf)) << np.uint64(lane)
        while held:
            _attend(run, trailing_zeros(held))
            held &= held - np.uint64(1)
