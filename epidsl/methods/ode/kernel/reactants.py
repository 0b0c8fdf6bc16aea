"""The right-hand sides, in which a `->` arrow that lacks its reactants does not fire.

With a rate such as c / S the flow does not fade as S runs out. Once S is empty, its arrows take what comes in, up to
what they would take of a trace of S, and share it in that proportion. This is the limit of the jump process, and
Filippov's solution on the boundary S = 0.
"""

import numpy as np

from epidsl.methods.ode.kernel import lags
from epidsl.methods.ode.kernel.interpreter import add_up, copy, execute, is_sound, run_native
from epidsl.methods.ode.kernel.records import OdeRun, OdeTables
from epidsl.methods.ode.kernel.tolerances import instant
from epidsl.runtime.block import Floats
from epidsl.runtime.jit import hot, kernel

# A flow that a trace makes no larger than `_FADED` is one that fades with its reactant.
_TRACE, _FADED = 1e-100, 1e-40
_MOST_ROUNDS = 500
# Compartments that run out within this share of the same wait run out together.
_TOGETHER = 1e-6
# The largest hazard of a scarce compartment, times the length of the run.
_QUICKEST = 1e7
# Enough summed hazard to leave nobody.
CERTAIN_LOSS = 750.0


@hot
def _add_fluxes(tables: OdeTables, values: Floats, derivative: Floats) -> None:
    add_up(tables.flux_start, tables.fluxes, tables.deltas, values, derivative)


@kernel
def derive(tables: OdeTables, run: OdeRun, time: float, state: Floats, derivative: Floats) -> None:
    """Computes f(t, y), with the switches as `refresh` left them."""
    copy(state, run.values)
    run.values[tables.size] = time
    if len(tables.lagged):
        lags.read(tables, run, time, run.values)
    if len(tables.ramp_code):
        execute(tables, tables.ramp_code, run.values, False)
    is_done = run_native(tables, run.native_function, tables.rate_code, run.values, derivative) and is_sound(derivative)
    lacking = False
    for index in range(len(tables.scarce)):
        lacking |= state[tables.scarce[index]] <= 0.0
    if lacking or not is_done or len(tables.outflows):
        _derive_with_care(tables, run, state, derivative, is_done, lacking)


@kernel
def _derive_with_care(
    tables: OdeTables, run: OdeRun, state: Floats, derivative: Floats, is_done: bool, lacking: bool
) -> None:
    if not is_done:
        execute(tables, tables.rate_code, run.values, False)
    is_rationed = lacking and _stop_arrows(tables, run, state)
    if is_rationed:
        _ration(tables, run, state)
    if lacking or not is_done:
        _add_fluxes(tables, run.values, derivative)
    if len(tables.outflows):
        _limit_hazards(tables, run, state, derivative)
    if is_rationed:
        _balance(tables, run, state, derivative)
    if is_sound(derivative):
        return
    # A stage may lie just beyond 0, or beyond the switch that guards a root, where the solution itself never goes.
    copy(run.values, run.spare)
    for unknown in range(tables.size):
        if tables.is_compartment[unknown] and state[unknown] < 0.0:
            run.spare[unknown] = 0.0
    execute(tables, tables.full_code, run.spare, False)
    _add_fluxes(tables, run.spare, derivative)


@kernel
def hold_switches(tables: OdeTables, run: OdeRun) -> None:
    """Sets the switches as they would be with a trace in each empty compartment, as `if(S > 0, c / S, 0)` needs."""
    copy(run.values, run.traced)
    for index in range(len(tables.scarce)):
        run.traced[tables.scarce[index]] = max(run.state[tables.scarce[index]], _TRACE)
    execute(tables, tables.full_code, run.traced, False)


@kernel
def _stop_arrows(tables: OdeTables, run: OdeRun, state: Floats) -> bool:
    """Stops each arrow that lacks a reactant, and tells whether a trace of one might keep it going."""
    may_go = False
    for row in range(len(tables.needy)):
        for need in range(np.uint64(tables.need_start[row]), np.uint64(tables.need_start[row + 1])):
            held = state[tables.needs[need]]
            if held <= 0.0:
                is_regular = held == 0.0 and 0.0 < run.values[tables.signed[tables.needy[row]]] < np.inf
                may_go |= run.state[tables.needs[need]] >= 0.0 and not is_regular
                for flow in range(np.uint64(tables.flow_start[row]), np.uint64(tables.flow_start[row + 1])):
                    run.values[tables.flows[flow]] = 0.0
    return may_go


@kernel
def _sum_row(tables: OdeTables, values: Floats, unknown: int, sign: float) -> float:
    """With a sign of -1, what the arrows that need an unknown take of it; with 1, all else that changes it."""
    total = 0.0
    for term in range(np.uint64(tables.flux_start[unknown]), np.uint64(tables.flux_start[unknown + 1])):
        if (tables.deltas[term] < 0.0 and tables.is_needy[tables.fluxes[term]]) == (sign < 0.0):
            total += sign * tables.deltas[term] * values[tables.fluxes[term]]
    return total


@kernel
def _ration(tables: OdeTables, run: OdeRun, state: Floats) -> None:
    """What one empty compartment passes on may supply another, so this is repeated until no supply changes."""
    for index in range(len(tables.scarce)):
        run.supply[tables.scarce[index]] = run.served[tables.scarce[index]] = 0.0
    for number in range(_MOST_ROUNDS):
        changed = False
        for index in range(len(tables.scarce)):
            unknown = tables.scarce[index]
            if state[unknown] <= 0.0 and run.state[unknown] >= 0.0:
                supply = max(_sum_row(tables, run.values, unknown, 1.0), 0.0)
                changed |= abs(supply - run.supply[unknown]) > 1e-14 * supply
                run.supply[unknown] = supply
        if not changed:
            return
        if number == 0:
            _try_traces(tables, run, state, False)
        # Those who share a cap, as in c / (S + R), have traces in the ratio at which each loses what it gains.
        _try_traces(tables, run, state, True)
        _serve(tables, run, state)


@kernel
def _try_traces(tables: OdeTables, run: OdeRun, state: Floats, weighted: bool) -> None:
    """Finds the `demand` of the arrows on equal traces, or the share of it that is `served` on weighted ones."""
    copy(run.values[: tables.size + 1], run.traced)
    for lag in range(len(tables.lag_registers)):
        run.traced[tables.lag_registers[lag]] = run.values[tables.lag_registers[lag]]
    for index in range(len(tables.scarce)):
        unknown = tables.scarce[index]
        if state[unknown] <= 0.0:
            weight = run.supply[unknown] / run.demand[unknown] if weighted and run.demand[unknown] > _FADED else 1.0
            run.traced[unknown] = _TRACE * min(max(weight, 1e-30), 1e30)
    execute(tables, tables.rate_code, run.traced, False)
    for index in range(len(tables.scarce)):
        unknown = tables.scarce[index]
        if state[unknown] <= 0.0:
            demand, supply = _sum_row(tables, run.traced, unknown, -1.0), run.supply[unknown]
            if weighted:
                run.served[unknown] = supply / max(demand, supply) if supply > 0.0 else 0.0
            else:
                run.demand[unknown] = demand


@kernel
def _serve(tables: OdeTables, run: OdeRun, state: Floats) -> None:
    for row in range(len(tables.needy)):
        share = np.inf
        for need in range(np.uint64(tables.need_start[row]), np.uint64(tables.need_start[row + 1])):
            if state[tables.needs[need]] <= 0.0:
                share = min(share, run.served[tables.needs[need]])
        if share <= 1.0:
            goes = share > 0.0 and not abs(run.traced[tables.firing[tables.needy[row]]]) <= _FADED
            for flow in range(np.uint64(tables.flow_start[row]), np.uint64(tables.flow_start[row + 1])):
                run.values[tables.flows[flow]] = share * run.traced[tables.flows[flow]] if goes else 0.0


@kernel
def _limit_hazards(tables: OdeTables, run: OdeRun, state: Floats, derivative: Floats) -> None:
    """With a rate such as c / S the hazard has no bound. Those who are taken as they come start no clock instead."""
    most = _QUICKEST / (run.end - run.start)
    for index in range(len(tables.scarce)):
        unknown = tables.scarce[index]
        hazard = np.int64(tables.hazard[unknown])
        if hazard > 0 and state[unknown] > 0.0 and derivative[hazard] > most:
            derivative[hazard - 1] -= (derivative[hazard] - most) * state[unknown]
            derivative[hazard] = most


@kernel
def _balance(tables: OdeTables, run: OdeRun, state: Floats, derivative: Floats) -> None:
    """Keeps a compartment empty if it loses all that it gains."""
    for index in range(len(tables.scarce)):
        unknown = tables.scarce[index]
        if state[unknown] > 0.0:
            continue
        if abs(derivative[unknown]) < 1e-12 * run.supply[unknown]:
            derivative[unknown] = 0.0
        hazard = np.int64(tables.hazard[unknown])
        if hazard > 0:
            gain = max(derivative[unknown], 0.0)
            derivative[hazard - 1], derivative[hazard] = gain, _QUICKEST / (run.end - run.start) if gain else 0.0


@kernel
def runs_out(tables: OdeTables, run: OdeRun, derivative: Floats) -> bool:
    """Empties a compartment that would be empty in an instant, which ever shorter steps would never reach.

    All else moves on by as much, so totals are kept. Tells whether there was one.
    """
    wait = brief = instant(run)
    for unknown in range(tables.states):
        held = run.state[unknown]
        if 0.0 < held < -derivative[unknown] * wait and tables.is_compartment[unknown]:
            may_empty = tables.is_scarce[unknown] or (
                run.is_relative and held < run.atol and not tables.hazard[unknown]
            )
            wait = -held / derivative[unknown] if may_empty else wait
    if wait == brief:
        return False
    for unknown in range(tables.size):
        held = run.state[unknown]
        run.state[unknown] += wait * derivative[unknown]
        if tables.is_compartment[unknown] and held > 0.0 and run.state[unknown] < _TOGETHER * held:
            run.state[unknown] = 0.0
            if tables.hazard[unknown]:
                run.state[tables.hazard[unknown]] += CERTAIN_LOSS
    run.at_stop, run.just_stopped = 1, 1
    return True
