"""The error that a step may make in each unknown, which is its `scale`.

The scale is relative, rtol · |y|, however small a state is (Hairer, Nørsett and Wanner, 1993, II.4, with Atol = 0),
since a state that has fallen far may grow again, and its error with it. By default `atol` is allowed only where no step
could do better: while a state fills from 0, across a kink, and where rounding is larger.
"""

import numpy as np

from epidsl.ir.backends.opcodes import DOT, RAMPS, WIDTH
from epidsl.methods.ode.kernel.interpreter import find_partials, signed_dot
from epidsl.methods.ode.kernel.records import DEEPEST, STAGES, OdeRun, OdeTables, stage
from epidsl.runtime.jit import hot, kernel

# A small state has this many times rtol in place of atol.
SMALL = 3.0
# A step of this share of the time resolves nothing more, so it holds a kink or a jump.
_INSTANT = 1e-11
# The steps are exact for powers of the time below this.
_LOWEST_POWER = 3.5
_ROUNDING = 2.3e-16


@hot
def instant(run: OdeRun) -> float:
    return _INSTANT * max(abs(run.time), abs(run.start))


@hot
def rises_as_power(tables: OdeTables, before: float, after: float, early: float, late: float) -> bool:
    """Whether a state rises as a high power of the time. `early` and `late` are its derivatives times the step.

    A state that fills from 0 through a chain of others does so. What flows in next swamps its relative error.
    """
    # Close to underflow the values are too rough for the test.
    if abs(before) < 1e-250:
        return True
    reciprocal = after / late - before / early
    return early / before > 0.0 and 1.0 / (4.0 * tables.size + 16.0) < reciprocal < 1.0 / _LOWEST_POWER


@kernel
def set_scale(tables: OdeTables, run: OdeRun, blur: float) -> None:
    """The first and the last stage have the derivatives at the two ends of the step. `blur` is added to `atol`."""
    length, absolute, rtol = run.step_end - run.time, run.atol + blur, run.rtol
    relative = tables.states if run.is_relative and length > instant(run) else 0
    for unknown in range(tables.size):
        before, after = run.state[unknown], run.trial[unknown]
        share, slack = rtol * max(abs(before), abs(after)), absolute
        if unknown < relative and SMALL * share < absolute:
            early, late = length * stage(run, 0)[unknown], length * stage(run, STAGES - 1)[unknown]
            may_fill = run.is_filling[unknown] or (
                before == 0.0 and (early == 0.0 or (early < 0.0 and tables.stays_positive[unknown]))
            )
            # Timed arrows repeat the errors of a state's first rise later on, so those are not followed.
            is_noise = len(tables.outflows) > 0 and tables.initial[unknown] == 0.0 and run.peak[unknown] < absolute
            if not (is_noise or (may_fill and rises_as_power(tables, before, after, early, late))):
                slack = SMALL * share + DEEPEST
        run.scale[unknown] = share + slack


@kernel
def widen_by_rounding(tables: OdeTables, run: OdeRun) -> None:
    """Adds to each scale what rounding may do to the step, by running error analysis (Wilkinson), but at most `atol`.

    Where large terms cancel, as in N - S - R, a small state can be known no better than that.
    """
    code, errors, values = tables.rate_code, run.errors, run.values
    find_partials(tables, values, run.partials)
    for register in range(tables.size + 1):
        errors[register] = _ROUNDING * abs(values[register])
    for line in range(len(code) // WIDTH):
        register = code[WIDTH * line + 1]
        total = _ROUNDING * abs(values[register])
        for operand in range(0 if code[WIDTH * line] == RAMPS else 3):
            carried = abs(run.partials[3 * line + operand]) * errors[code[WIDTH * line + 2 + operand]]
            total += carried if carried < np.inf else 0.0
        if code[WIDTH * line] == DOT:
            total += signed_dot(tables, np.int64(register), np.int64(code[WIDTH * line + 2]), errors, errors, -1.0)
        errors[register] = total if total < np.inf else 0.0
    run.rounding_matters = 0
    for unknown in range(tables.states):
        total = 0.0
        for term in range(np.uint64(tables.flux_start[unknown]), np.uint64(tables.flux_start[unknown + 1])):
            total += abs(tables.deltas[term]) * errors[tables.fluxes[term]]
        allowed = min((run.step_end - run.time) * total, run.atol)
        run.rounding_matters |= allowed > 0.1 * run.scale[unknown] and run.scale[unknown] < run.atol
        run.scale[unknown] += allowed


@kernel
def allows_rounding(tables: OdeTables, run: OdeRun, error: float) -> bool:
    """Widens the scales by the rounding if a small state is what keeps the step short, and tells whether it did."""
    is_due = error > (0.3 if run.rounding_matters else 1.0)
    if not (run.is_relative and is_due and error < np.inf and run.scale[run.faulty_index] < run.atol):
        return False
    widen_by_rounding(tables, run)
    return True
