"""The direct method for many runs at once, one in each lane of the processor's vectors.

A run meets the same numbers and the same arithmetic here as in `loop`, so either kernel may take it over from the
other. This one stops when it has too few runs left to be the faster, or meets a fault; `loop` does the rest.
"""

from collections.abc import Callable

import numpy as np

from epidsl.methods.exact.direct.kernel.loop import DirectRun, begin_at_point
from epidsl.runtime.batch import Status, record_before
from epidsl.runtime.block import Counts, Floats
from epidsl.runtime.jit import hot, kernel, template
from epidsl.runtime.random.counter_based import (
    STEP,
    as_float,
    as_word,
    first_round,
    second_round,
    to_waits_and_marks,
    trailing_zeros,
)

LANES = 32
FEWEST_LANES = 8
# The first rows of `cells`, before the states and the constants. `BIT`, `ORIGIN` and `KEY` hold the bits of integers.
TIME, OUTPUT_TIME, BIT, ORIGIN, KEY, WAIT, MARK, _SPARE, FIRST_STATE = (row * LANES for row in range(9))


class LaneRuns(DirectRun):
    """`cells` has a column for each lane: in one array, LLVM can see that no two of them overlap.

    An idle lane has -1 in `lane_run` and no `BIT`. `following` is the first run that no lane has had. A lane's run has
    fired once for each of the `passes`, but for those that it has `missed`.
    """

    cells: Floats
    lane_run: Counts
    lane_row: Counts
    missed: Counts
    passes: int
    following: int
    busy: int


@kernel
def _refill(run: LaneRuns, lane: int) -> None:
    cells = run.cells
    if run.following >= run.last:
        run.lane_run[lane], cells[BIT + lane], cells[OUTPUT_TIME + lane] = -1, 0.0, -np.inf
        return
    run.index = run.lane_run[lane] = run.following
    run.following += 1
    run.busy += 1
    begin_at_point(run)
    run.lane_row[lane], run.missed[lane], cells[OUTPUT_TIME + lane] = 0, run.passes, run.times[0]
    cells[TIME + lane], cells[BIT + lane] = run.start, as_float(np.uint64(1 << lane))
    cells[ORIGIN + lane], cells[KEY + lane] = as_float(run.a), as_float(run.b)
    states = len(run.initial)
    for slot in range(states):
        cells[FIRST_STATE + slot * LANES + lane] = run.initial[slot]
    for k in range(len(run.constants)):
        cells[FIRST_STATE + (states + k) * LANES + lane] = run.constants[k]


@kernel
def _serve_held_lane(run: LaneRuns, lane: int) -> None:
    """Records the rows of a lane whose next event lies beyond an output time, or reports its invalid rates."""
    cells = run.cells
    cells[ORIGIN + lane] = as_float(as_word(cells[ORIGIN + lane]) - np.uint64(STEP))
    run.missed[lane] += 1
    if not cells[WAIT + lane] > 0.0:
        run.status = Status.BAD_RATE.value
        return
    run.index, run.row, run.fired = run.lane_run[lane], run.lane_row[lane], run.passes - run.missed[lane]
    for slot in range(len(run.values)):
        run.values[slot] = cells[FIRST_STATE + slot * LANES + lane]
    status = run.status
    if record_before(run, cells[TIME + lane] + cells[WAIT + lane]):
        run.status = status
        run.busy -= 1
        _refill(run, lane)
    else:
        run.lane_row[lane], cells[OUTPUT_TIME + lane] = run.row, run.times[run.row]


@hot
def _draw(cells: Floats) -> None:
    """Computes `word_at` for all lanes, one round in each loop. A lane that is then held gets its draws back."""
    for lane in range(LANES):
        origin = as_word(cells[ORIGIN + lane])
        cells[WAIT + lane], cells[ORIGIN + lane] = as_float(first_round(origin)), as_float(origin + np.uint64(STEP))
    for lane in range(LANES):
        cells[WAIT + lane] = as_float(second_round(as_word(cells[WAIT + lane]), as_word(cells[KEY + lane])))
    to_waits_and_marks(cells, WAIT, LANES)


@template
def advance(run: LaneRuns, load: Callable, rates: Callable, fire: Callable) -> None:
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
            wait = cells[WAIT + lane] / abs(sums[-1])
            cells[WAIT + lane] = wait = wait if least >= 0.0 else np.nan
            # An infinite rate gives a wait of 0.
            goes = (wait > 0.0) & (cells[TIME + lane] + wait <= cells[OUTPUT_TIME + lane])
            # A held lane adds 0, since a store under a mask is slow on some processors.
            fire(cells, lane, goes, sums, cells[MARK + lane] * sums[-1])
            cells[TIME + lane] += wait if goes else 0.0
            held |= as_word(cells[BIT + lane]) & (np.uint64(goes) - np.uint64(1))
        run.passes += 1
        while held:
            _serve_held_lane(run, trailing_zeros(held))
            held &= held - np.uint64(1)
