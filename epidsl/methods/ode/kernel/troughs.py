"""Notices a wave that grows out of a trough by itself, with nothing brought in from a state that is not small.

A trough is of the kind FEW if far below one individual, where a stochastic run would die out, and LOST if below the
solver's `resolution`. A small state's minimum is kept. If only small states feed the state as it rises again, and it
goes on to a large value, `run.wave` records the state, and the solver's caller warns the user.
"""

import numpy as np

from epidsl.methods.ode.kernel.interpreter import copy, execute
from epidsl.methods.ode.kernel.records import FEW, LOST, OdeRun, OdeTables
from epidsl.runtime.jit import hot, kernel

# A model in which no compartment has yet held so many is taken to be in shares, not in individuals.
POPULATION = 20.0
# For FEW, in individuals: a trough is below the first, a small state below the second, and a wave reaches the third.
_FAR_LESS, _NOBODY, _WAVE = 0.01, 0.1, 2.0
# For LOST, as multiples of `resolution`: where a trough ends, the bound of a small state, and what a wave reaches.
_IN_VIEW, _AS_LOST, _REGROWN = 10.0, 1e4, 1e4


@hot
def lowest_ordinary(run: OdeRun) -> float:
    """A state that stays above this enters no trough."""
    return max(_FAR_LESS * run.has_individuals, _REGROWN * run.resolution)


@hot
def follow(tables: OdeTables, run: OdeRun, unknown: int, before: float, after: float) -> None:
    """Updates both kinds of trough for a step from |y| = `before` to `after`. `run.peak` must not have the step yet."""
    if (before < _FAR_LESS or run.trough[unknown] < np.inf) and tables.is_compartment[unknown] and run.has_individuals:
        _follow(tables, run, FEW, unknown, before, after, _FAR_LESS, _WAVE)
    if before < _REGROWN * run.resolution:
        _follow(tables, run, LOST, unknown, before, after, _IN_VIEW * run.resolution, _REGROWN * run.resolution)


@hot
def _follow(
    tables: OdeTables, run: OdeRun, kind: int, unknown: int, before: float, after: float, low: float, high: float
) -> None:
    """A trough lasts while the state is below `low`. A state that regrows from there to `high` is a wave."""
    at = kind * tables.size + unknown
    if before < low:
        run.regrows[at] = False
        # A state that has only risen from 0 is in no trough: it must have fallen from a peak, or have started small.
        if before == 0.0:
            run.trough[at] = np.inf
        elif before < run.trough[at] and (before < run.peak[unknown] or run.time == run.start):
            run.trough[at], run.trough_at[at] = before, run.time
        if after >= low and run.trough[at] < (low if kind == FEW else run.resolution):
            run.regrows[at] = _feeds_itself(tables, run, kind, unknown)
    if after >= low and not run.regrows[at]:
        run.trough[at] = np.inf
    elif after >= high:
        # A step that starts so high follows an event, and then the wave is the event's.
        if before < high and not run.wave[kind]:
            run.wave[kind], run.wave_from[kind], run.wave_at[kind] = unknown + 1, run.trough[at], run.trough_at[at]
        run.trough[at], run.regrows[at] = np.inf, False


@kernel
def _feeds_itself(tables: OdeTables, run: OdeRun, kind: int, unknown: int) -> bool:
    """Whether the state is in a set of small states that has no inflow once all its members are set to 0.

    `is_gone` marks the set. Members that still change are dropped until none does. For FEW the rest must total below 1.
    """
    small, values = _NOBODY if kind == FEW else _AS_LOST * run.resolution, run.spare
    for other in range(tables.states):
        is_small = abs(run.values[other]) < small and (kind == LOST or tables.is_compartment[other])
        run.is_gone[other] = is_small or other == unknown
    while run.is_gone[unknown]:
        copy(run.values, values)
        total, is_closed = 0.0, True
        for other in range(tables.states):
            if run.is_gone[other]:
                total, values[other] = total + abs(values[other]), 0.0
        for exit in range(len(tables.outflows)):
            if run.is_gone[tables.outflow_source[exit]]:
                values[tables.outflows[exit]] = 0.0
        execute(tables, tables.rate_code, values, False)
        for other in range(tables.states):
            gain = 0.0
            for term in range(np.uint64(tables.flux_start[other]), np.uint64(tables.flux_start[other + 1])):
                gain += tables.deltas[term] * values[tables.fluxes[term]]
            if run.is_gone[other] and gain != 0.0:
                run.is_gone[other] = is_closed = False
        if is_closed:
            return kind == LOST or total < 1.0
    return False
