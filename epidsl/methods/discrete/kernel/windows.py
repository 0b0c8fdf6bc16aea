"""The sums of `past`.

A window's values come in blocks of its own length. Its sum is that of the present block so far, plus a tail of the
block before, whose tails are all added up once. Nothing is subtracted, so a sum cannot drift or turn negative.
"""

from epidsl.methods.discrete.kernel.records import StepRun, StepTables
from epidsl.runtime.jit import kernel


@kernel
def note(tables: StepTables, run: StepRun) -> None:
    """Keeps the values with which a step and its events have ended."""
    for window in range(len(tables.window_var)):
        run.latest[window] = run.values[tables.window_var[window]]


@kernel
def slide(tables: StepTables, run: StepRun, done: int) -> None:
    """Moves on to the step after the first `done`."""
    for window in range(len(tables.window_var) if done > 0 else 0):
        lag, span, waiting = tables.window_lag[window], tables.window_span[window], tables.window_start[window]
        run.history[waiting + (done - 1) % lag] = run.latest[window]
        entered = done - lag
        if entered < 0:
            continue
        value, block, place = run.history[waiting + entered % lag], waiting + lag, entered % span
        if place == 0:
            run.newer_sum[window] = 0.0
            for older in range(span - 2 if entered else -1, -1, -1):
                run.history[block + older] += run.history[block + older + 1]
        run.history[block + place] = value
        run.newer_sum[window] += value
        tail = run.history[block + place + 1] if entered >= span and place + 1 < span else 0.0
        run.values[tables.window_sum[window]] = run.newer_sum[window] + tail
