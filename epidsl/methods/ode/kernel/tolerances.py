"""The error that a step may make in each unknown.

It is relative, rtol · |y|, however small a state is (Hairer, Nørsett and Wanner, 1993, II.4, with Atol = 0), since a
state that has fallen far may grow again, and its error with it. `atol` is allowed only where no step could do better.
"""

import numpy as np

from epidsl.methods.ode.kernel.interpreter import slopes
from epidsl.methods.ode.kernel.records import DEEPEST, RAMPS, WIDTH, OdeRun, OdeTables
from epidsl.runtime.block import Floats
from epidsl.runtime.jit import hot, kernel

# A small state has this many times rtol in place of atol.
SMALL = 3.0
# A step of this share of the time resolves nothing more: it holds a kink or a jump.
_INSTANT = 1e-11
# The steps are exact for powers of the time below this.
_LOWEST_POWER = 3.5
_ROUNDING = 2.3e-16


@hot
def instant(run: OdeRun) -> float:
    return _INSTANT * max(abs(run.time), abs(run.start))


@hot
def rises_as_power(tables: OdeTables, before: float, after: float, early: float, late: float) -> bool:
    """Whether a state that had those values, and those slopes times the step, rises as a high power of the time.

    So does one that fills from 0 through a chain of others. What flows in next swamps its relative error.
    """
    if before == 0.0:
        return True
    reciprocal = after / late - before / early
    return early / before > 0.0 and 1.0 / (4.0 * tables.size + 16.0) < reciprocal < 1.0 / _LOWEST_POWER


@kernel
def set_scale(tables: OdeTables, run: OdeRun, first: Floats, last: Floats, blur: float) -> None:
    """`first` and `last` are the slopes at the two ends of the step, and `blur` is added to `atol`."""
    length, absolute = run.reach - run.time, run.atol + blur
    relative = tables.states if run.is_relative and length > instant(run) else 0
    for unknown in range(tables.size):
        before, after = run.state[unknown], run.trial[unknown]
        share, slack = run.rtol * max(abs(before), abs(after)), absolute
        if unknown < relative and SMALL * share < absolute:
            early, late = length * first[unknown], length * last[unknown]
            may_fill = run.is_filling[unknown] or (before == 0.0 and early == 0.0)
            if not (may_fill and rises_as_power(tables, before, after, early, late)):
                slack = SMALL * share + DEEPEST
        run.scale[unknown] = share + slack


@kernel
def find_rounding(tables: OdeTables, run: OdeRun) -> None:
    """Bounds what rounding does to each derivative at the present values, by running error analysis (Wilkinson).

    Where large terms cancel, as in N - S - R, a small state can be known no better than that.
    """
    code, errors, values = tables.rate_code, run.errors, run.values
    slopes(tables, values, run.partials)
    for place in range(tables.size + 1):
        errors[place] = _ROUNDING * abs(values[place])
    for line in range(len(code) // WIDTH):
        place = code[WIDTH * line + 1]
        total = _ROUNDING * abs(values[place])
        for operand in range(0 if code[WIDTH * line] == RAMPS else 3):
            carried = abs(run.partials[3 * line + operand]) * errors[code[WIDTH * line + 2 + operand]]
            total += carried if carried < np.inf else 0.0
        errors[place] = total if total < np.inf else 0.0
    for unknown in range(tables.size):
        total = 0.0
        for term in range(np.uint64(tables.flux_start[unknown]), np.uint64(tables.flux_start[unknown + 1])):
            total += abs(tables.deltas[term]) * errors[tables.fluxes[term]]
        run.rounding[unknown] = total


@kernel
def allows_rounding(tables: OdeTables, run: OdeRun, error: float) -> bool:
    """Widens the scales by the rounding if a small state is what keeps the step short, and tells whether it did."""
    is_due = error > (0.3 if run.rounding_matters else 1.0)
    if not (run.is_relative and is_due and error < np.inf and run.scale[run.faulty_index] < run.atol):
        return False
    find_rounding(tables, run)
    length = run.reach - run.time
    run.rounding_matters = length * run.rounding[run.faulty_index] > 0.1 * run.scale[run.faulty_index]
    for unknown in range(tables.states):
        run.scale[unknown] += min(length * run.rounding[unknown], run.atol)
    return True
