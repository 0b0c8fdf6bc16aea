"""Finds the times at which `on` conditions become true, by bisection with interval arithmetic."""

import numpy as np

from epidsl.ir.forms import intervals, scalars
from epidsl.methods.exact.general.kernel import bands
from epidsl.methods.exact.general.kernel.nodes import bound_in_time, evaluate
from epidsl.methods.exact.general.kernel.records import MISS_COST, Run, Tables
from epidsl.runtime.batch import Status, fail
from epidsl.runtime.jit import kernel

# Just after a crossing, rounding can make a condition flicker. For this long, relative to the time, it is left alone.
_QUIET = 1e-11
_MOST_PROBES = 5_000_000


@kernel
def test_conditions(tables: Tables, run: Run) -> None:
    """Notes each condition that has become true. If a firing or an event made it so, it is prompt and fires first."""
    kept = 0
    for k in range(run.watched_count):
        condition = run.watched[k]
        reader = tables.rated + condition
        low, high = intervals.truth((run.low[tables.result[reader]], run.high[tables.result[reader]]))
        value = low if low == high else evaluate(tables, run, reader, run.time)
        if value != value:
            fail(run, Status.BAD_CONDITION, condition, value)
        if (value != 0.0) != run.holds[condition]:
            run.holds[condition] = value != 0.0
            run.quiet_until[condition] = run.time + _QUIET * abs(run.time) * run.just_paused
            if value != 0.0:
                run.pending[condition] += 1
                run.pending_count += 1
                run.is_prompt[condition] = not run.just_paused
        if low == high:
            run.is_watched[condition] = False
        else:
            run.watched[kept] = condition
            kept += 1
    run.watched_count = kept
    run.just_paused = 0


@kernel
def charge_watched(tables: Tables, run: Run) -> None:
    """A watched condition is tested after every firing. That is costly, so its bands narrow until they decide it."""
    for k in range(run.watched_count):
        if not tables.reads_time[run.watched[k]]:
            reader = tables.rated + run.watched[k]
            inputs = tables.inputs[tables.input_start[reader] : tables.input_start[reader + 1]]
            bands.charge(tables, run, reader, inputs, MISS_COST)


@kernel
def next_crossing(tables: Tables, run: Run, horizon: float) -> float:
    """The first moment up to `horizon` at which time alone changes a condition, or infinity."""
    earliest = np.inf
    for k in range(run.watched_count):
        condition = run.watched[k]
        if tables.reads_time[condition]:
            earliest = min(earliest, _search(tables, run, condition, min(horizon, earliest)))
    return earliest


@kernel
def _search(tables: Tables, run: Run, condition: int, horizon: float) -> float:
    """Skips each interval in which bounds prove that nothing changes, and halves the others, down to single floats."""
    reader = tables.rated + condition
    present = 1.0 if run.holds[condition] else 0.0
    start = max(np.nextafter(run.time, np.inf), run.quiet_until[condition])
    width = horizon - start
    for _ in range(_MOST_PROBES):
        if start > horizon:
            return np.inf
        end = min(start + width, horizon)
        least, most = intervals.truth(bound_in_time(tables, run, reader, start, end))
        if least != most and end > start:
            width = 0.5 * (end - start) if start + 0.5 * (end - start) < end else 0.0
            continue
        if least != most:
            least = scalars.unequal(evaluate(tables, run, reader, start), 0.0)
        if least != present:
            return start
        following = np.nextafter(end, np.inf)
        start, width = following, 2.0 * (following - start)
    fail(run, Status.UNDECIDED, condition, start)
    return np.inf
