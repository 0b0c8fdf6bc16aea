"""Delay equations by the method of steps: a lagged value is read from the dense output of the earlier steps.

No step is longer than the shortest lag, so it never reads itself. A jump at the time s comes back at s + tau, one
derivative higher, so those times are stops too, until the jump is beyond the order of the method (Bellen and Zennaro
2003, Numerical Methods for Delay Differential Equations).

`run.past` is a ring of pieces, each with a step's start, its length and the polynomials of the lagged unknowns. Piece 0
is the time before the start. A piece is dropped once the longest lag has passed it.
"""

import numpy as np

from epidsl.ir.forms.scalars import snap
from epidsl.methods.ode.kernel.records import TERMS, OdeRun, OdeStatus, OdeTables, enclose, halt, interpolate
from epidsl.runtime import queues
from epidsl.runtime.block import Floats
from epidsl.runtime.jit import hot, kernel, template

HEAD = 2
# A step spans at most so many earlier ones. Those were short for a reason, such as a pulse that its stages could miss.
_MOST_SPANNED = 8


@template
def _piece(tables: OdeTables, run: OdeRun, number: int) -> Floats:
    width = HEAD + TERMS * len(tables.lagged)
    at = number % (len(run.past) // width) * width
    return run.past[at : at + width]


@hot
def _arrival(tables: OdeTables, run: OdeRun, number: int, length: float) -> float:
    """When a lag of that length reaches the piece. The stops are computed in the same way, so they agree to the bit."""
    return snap(_piece(tables, run, number)[0] + length) if number < run.pieces else np.inf


@kernel
def begin(tables: OdeTables, run: OdeRun) -> None:
    piece, run.pieces = _piece(tables, run, 0), 1
    piece[0], piece[1] = run.start, np.inf
    for column in range(len(tables.lagged)):
        piece[HEAD + TERMS * column] = run.state[tables.lagged[column]]


@kernel
def read(tables: OdeTables, run: OdeRun, time: float, values: Floats) -> None:
    """Sets the lagged values. At a jump they are those after it if a step starts there, and before it if one ends."""
    for group in range(len(tables.lag_lengths)):
        length, number = tables.lag_lengths[group], run.cursors[group]
        while _arrival(tables, run, number + 1, length) < time:
            number += 1
        piece = _piece(tables, run, number)
        share = (time - length - piece[0]) / piece[1]
        for lag in range(tables.lag_start[group], tables.lag_start[group + 1]):
            column = tables.lag_columns[lag]
            value = interpolate(piece[HEAD:], column, min(max(share, 0.0), 1.0))
            values[tables.lag_registers[lag]] = (
                max(value, 0.0) if tables.stays_positive[tables.lagged[column]] else value
            )


@kernel
def bound(tables: OdeTables, run: OdeRun, first: float, last: float) -> None:
    """Sets `low` and `high` for the lagged values between those times of the step."""
    read(tables, run, first, run.low)
    read(tables, run, first, run.high)
    for group in range(len(tables.lag_lengths) if first < last else 0):
        length, number = tables.lag_lengths[group], run.cursors[group]
        while _arrival(tables, run, number + 1, length) < first:
            number += 1
        while number == 0 or _arrival(tables, run, number, length) < last:
            piece = _piece(tables, run, number)
            early = min(max((first - length - piece[0]) / piece[1], 0.0), 1.0)
            late = min(max((last - length - piece[0]) / piece[1], 0.0), 1.0)
            for lag in range(tables.lag_start[group], tables.lag_start[group + 1]):
                register, (low, high) = (
                    tables.lag_registers[lag],
                    enclose(piece[HEAD:], tables.lag_columns[lag], early, late),
                )
                run.low[register], run.high[register] = min(run.low[register], low), max(run.high[register], high)
            number += 1


@kernel
def longest_step(tables: OdeTables, run: OdeRun) -> float:
    longest = tables.lag_lengths[0]
    for group in range(len(tables.lag_lengths)):
        reach = _arrival(tables, run, run.cursors[group] + _MOST_SPANNED, tables.lag_lengths[group])
        longest = min(longest, reach - run.time)
    return longest


@kernel
def remember(tables: OdeTables, run: OdeRun, reached: float) -> None:
    """Keeps the dense output of the step under way, which is taken as far as `reached`."""
    if (run.pieces + 1 - run.cursors[len(run.cursors) - 1]) * (HEAD + TERMS * len(tables.lagged)) > len(run.past):
        halt(run, OdeStatus.QUEUE_FULL, 0, 0.0)
        return
    piece = _piece(tables, run, run.pieces)
    piece[0], piece[1] = run.time, run.step_end - run.time
    for column in range(len(tables.lagged)):
        for term in range(TERMS):
            piece[HEAD + TERMS * column + term] = run.dense[TERMS * tables.lagged[column] + term]
    run.pieces += 1
    for group in range(len(tables.lag_lengths)):
        while _arrival(tables, run, run.cursors[group] + 1, tables.lag_lengths[group]) <= reached:
            run.cursors[group] += 1


@kernel
def next_discontinuity(tables: OdeTables, run: OdeRun, is_new: bool) -> float:
    """Call this once at each stop. `is_new` says that more may have happened there than the return of an older jump."""
    queue, returns = run.discontinuities, np.inf
    while queues.earliest(queue) <= run.time:
        returns = min(returns, queue[queues.VALUE])
        queues.pop(queue)
    returns = 0.0 if is_new or returns == np.inf else returns
    for group in range(len(tables.lag_lengths) if returns < tables.most_returns else 0):
        time = snap(run.time + tables.lag_lengths[group])
        if run.time < time <= run.end and not queues.push(queue, time, 0.0, 0.0, returns + 1.0):
            halt(run, OdeStatus.QUEUE_FULL, 0, 0.0)
    return queues.earliest(queue)
