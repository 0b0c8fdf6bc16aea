"""Finds what a step must not pass over: the root of a switch, and a pulse that falls between its stages.

Both are found by bisection with interval arithmetic (Moore, 1966), which proves that a stretch holds none. So two
crossings within one step are not missed, as they would be by a test of the signs at its ends.
"""

import numpy as np

from epidsl.ir.backends.opcodes import WIDTH
from epidsl.methods.ode.kernel import lags
from epidsl.methods.ode.kernel.interpreter import bound, execute
from epidsl.methods.ode.kernel.records import OdeRun, OdeTables, enclose
from epidsl.runtime.jit import kernel

# Bounds cannot separate two sides of a comparison that stay close.
# After so many probes, a short stretch is judged by its end.
_THOROUGH_PROBES = 600
_SHORT = 1 / 64
# The times of the stages that count in a step's error, as shares of the step.
_SAMPLES = (0.0, 0.3, 0.8, 1.0)
# Bounds may be loose at every length. In a step shorter than this share of the run, a pulse has to be found.
_SUSPICION_SUFFICES = 1e-5
_HALVINGS = 50


@kernel
def _may_change(tables: OdeTables, run: OdeRun, first: float, last: float) -> int:
    """A switch that may differ from its held value between those times of the step, or -1 if bounds rule that out."""
    dense, length = run.dense, run.step_end - run.time
    early, late = (first - run.time) / length, (last - run.time) / length
    for register in range(len(tables.watched)):
        unknown = tables.watched[register]
        run.low[unknown], run.high[unknown] = enclose(dense, unknown, early, late)
    if len(tables.lagged):
        lags.bound(tables, run, first, last)
    run.low[tables.size], run.high[tables.size] = first, last
    if first == last:
        execute(tables, tables.watch_code, run.low, False)
    else:
        bound(tables, tables.watch_code, run.low, run.high)
    for switch in range(len(tables.live)):
        low, held = run.low[tables.live[switch]], run.values[tables.held[switch]]
        high = low if first == last else run.high[tables.live[switch]]
        if not (low == held == high or (low != low and held != held)):
            return switch
    return -1


@kernel
def first_root(tables: OdeTables, run: OdeRun) -> float:
    """The first time in the step at which a switch has changed, or infinity. `faulty_index` gets that switch."""
    start = max(np.nextafter(run.time, np.inf), run.quiet_until)
    width, probes = run.step_end - start, 0
    while start <= run.step_end:
        end = min(start + width, run.step_end)
        probes += 1
        switch = _may_change(tables, run, start, end)
        if switch >= 0 and end == start:
            run.faulty_index = switch
            return start
        hasty = probes > _THOROUGH_PROBES and end - start <= _SHORT * (run.step_end - run.time)
        if switch >= 0 and not (hasty and _may_change(tables, run, end, end) < 0):
            width = 0.5 * (end - start) if start + 0.5 * (end - start) < end else 0.0
            continue
        following = np.nextafter(end, np.inf)
        start, width = following, 2.0 * (following - start)
    return np.inf


@kernel
def hides_pulse(tables: OdeTables, run: OdeRun, length: float) -> bool:
    """Whether some function of time can go well beyond all that the stages of such a step would see of it."""
    code = tables.pulse_code
    for share in _SAMPLES:
        run.low[tables.size] = run.time + share * length
        execute(tables, code, run.low, False)
        for at in range(1, len(code), WIDTH):
            register, value = code[at], run.low[code[at]]
            run.least[register] = min(run.least[register], value) if share else value
            run.most[register] = max(run.most[register], value) if share else value
    run.low[tables.size], run.high[tables.size] = run.time, run.time + length
    bound(tables, code, run.low, run.high)
    for at in range(1, len(code), WIDTH):
        register = code[at]
        least, most = run.least[register], run.most[register]
        slack = 0.5 * (most - least) + 0.01 * max(abs(least), abs(most)) + 1e-30
        run.least[register], run.most[register] = least - slack, most + slack
        if not (run.low[register] < least - slack or run.high[register] > most + slack):
            continue
        if length > _SUSPICION_SUFFICES * (run.end - run.start) or _finds_pulse(tables, run, register, length):
            return True
        _excess(tables, run, register, run.time, run.time + length)
    return False


@kernel
def _excess(tables: OdeTables, run: OdeRun, register: int, first: float, last: float) -> float:
    """How far the bounds of a value between those times go beyond its `least` and `most`."""
    run.low[tables.size], run.high[tables.size] = first, last
    bound(tables, tables.pulse_code, run.low, run.high)
    return max(run.least[register] - run.low[register], run.high[register] - run.most[register])


@kernel
def _finds_pulse(tables: OdeTables, run: OdeRun, register: int, length: float) -> bool:
    """Follows the half with the greater excess down to a single moment."""
    first = run.time
    for _ in range(_HALVINGS):
        length *= 0.5
        early = _excess(tables, run, register, first, first + length)
        late = _excess(tables, run, register, first + length, first + 2 * length)
        if early <= 0.0 and late <= 0.0:
            return False
        first += length if late > early or early != early else 0.0
    return _excess(tables, run, register, first, first) > 0.0
