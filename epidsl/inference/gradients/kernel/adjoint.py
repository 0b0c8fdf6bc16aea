"""The discrete adjoint of a solve: reverse-mode differentiation of the accepted Runge–Kutta steps and their outputs.

With λ the adjoint of a step's result, those of its stages are ξ_i = J_iᵀ h (b_i λ + Σ_j a_ji ξ_j), where J_i is the
Jacobian at stage i, and that of its start is λ + Σ ξ_i (Hager, Numerische Mathematik 87, 2000; Sandu, 2006).

A stop at the time τ has the adjoint λ⁻·f⁻ - λ⁺·f⁺, from the two sides of its actions. If τ is a root of g(t, y), it
moves by -δg / (dg/dt) (Galán, Feehery and Barton, Applied Numerical Mathematics 31, 1999).
"""

import math

import numpy as np

from epidsl.inference.gradients.kernel import tape as at
from epidsl.inference.gradients.kernel.density import Density, clear
from epidsl.inference.gradients.kernel.tape import HEADER, Tape, ask_renewal
from epidsl.ir.backends.opcodes import DOT, HOLD, HOLD_SIDE, RAMPS, STEPS, WIDTH
from epidsl.methods.ode.kernel.dormand_prince import DENSE, STAGE_TIMES, TABLEAU
from epidsl.methods.ode.kernel.interpreter import copy, count_up_to, execute, refresh
from epidsl.methods.ode.kernel.records import STAGES, OdeRun, OdeTables
from epidsl.runtime.batch import ADD, MOVE, REMOVE, SET
from epidsl.runtime.block import Floats, Indices
from epidsl.runtime.function_pointers import call
from epidsl.runtime.jit import hot, kernel

_RISE, _TOP = np.append(TABLEAU[STAGES - 1], 0.0), np.array([DENSE[0], 0.0, *DENSE[1:]])
# Row i has the weight of stage i in the states of the six later ones.
_LATER = np.array([[*TABLEAU[number + 1 :, number], *[0.0] * number] for number in range(STAGES - 1)])
# A root within this share of the time after a stop is a consequence of that stop.
_INSTANT = 1e-10


@kernel
def dense_weights(share: float, is_derivative: bool, weights: Floats) -> None:
    """The weight of each stage in the dense output at that share of a step, or in its derivative."""
    s, rest = share, 1.0 - share
    rise, top, first, last = s * s * (3.0 - 2.0 * s), (s * rest) ** 2, s * rest * rest, -s * s * rest
    if is_derivative:
        rise, top, first, last = (
            6.0 * s * rest,
            2.0 * s * rest * (rest - s),
            rest * (rest - 2.0 * s),
            s * (s - 2.0 * rest),
        )
    for number in range(STAGES):
        weights[number] = rise * _RISE[number] + top * _TOP[number]
    weights[0] += first
    weights[STAGES - 1] += last


@kernel
def _curve_adjoint(tables: OdeTables, tape: Tape, line: Indices, time: float, within: float) -> None:
    """Takes the adjoint of a curve's value to its heights, its knots and the time. `within` tells the piece."""
    adjoint, first = tape.adjoints[line[1]], np.int64(tables.curve_start[line[3]])
    row, adjoints = tables.curves[first : tables.curve_start[line[3] + 1]], tape.curve_adjoints[first:]
    knots = len(row) // 2
    passed = count_up_to(row[:knots], within)
    tape.adjoints[line[1]] = 0.0
    if line[0] == STEPS or passed == 0 or passed == knots:
        adjoints[knots + max(passed - 1, 0)] += adjoint
        return
    length = row[passed] - row[passed - 1]
    share, pull = (time - row[passed - 1]) / length, adjoint * (row[knots + passed] - row[knots + passed - 1]) / length
    adjoints[knots + passed - 1] += adjoint * (1.0 - share)
    adjoints[knots + passed] += adjoint * share
    adjoints[passed - 1] -= pull * (1.0 - share)
    adjoints[passed] -= pull * share
    tape.adjoints[tables.size] += pull


@kernel
def _reverse(tables: OdeTables, run: OdeRun, tape: Tape, code: Indices, within: float) -> None:
    """Interprets code backwards, which moves the adjoints of its results to what it reads."""
    adjoints = tape.adjoints
    for first in range(len(code) - WIDTH, -1, -WIDTH):
        line = code[first:]
        operation, adjoint = line[0], adjoints[line[1]]
        if adjoint == 0.0:
            continue
        if operation in (STEPS, RAMPS):
            _curve_adjoint(tables, tape, line, run.values[tables.size], within)
            continue
        adjoints[line[1]] = 0.0
        if operation == DOT:
            weights = tables.weights[tables.weight_start[line[1]] : tables.weight_start[line[1] + 1]]
            terms = tables.terms[tables.term_start[line[1]] : tables.term_start[line[1] + 1]]
            for k in range(len(weights)):
                adjoints[np.int64(terms[k]) if len(terms) else np.int64(line[2]) + k] += weights[k] * adjoint
        elif operation != HOLD and operation != HOLD_SIDE:
            clear(tape.partials)
            call(tables.partial_function, operation, 0, (line[2:], run.values, tape.partials))
            for operand in range(3):
                if tape.partials[operand] != 0.0:
                    adjoints[line[2 + operand]] += tape.partials[operand] * adjoint


@kernel
def _collect(tables: OdeTables, tape: Tape) -> float:
    """Moves the adjoints of the unknowns' registers to the costate, and gives that of the time."""
    for unknown in range(tables.size):
        tape.costate[unknown] += tape.adjoints[unknown]
    of_time = tape.adjoints[tables.size]
    clear(tape.adjoints[: tables.size + 1])
    return of_time


@kernel
def _restore(tables: OdeTables, run: OdeRun, record: Floats) -> None:
    run.time = record[at.TIME]
    copy(record[HEADER : HEADER + tables.size], run.state)
    refresh(tables, run, np.bool_(False))


@kernel
def _action(tables: OdeTables, run: OdeRun, tape: Tape, record: Floats) -> float:
    """Undoes `events._act`. Gives the adjoint of the time, on which an amount may depend."""
    _restore(tables, run, record)
    action, costate, adjoint = int(record[at.ACTION]), tape.costate, 0.0
    verb, source, target = tables.verb[action], tables.source[action], tables.target[action]
    code = tables.amount_code[tables.amount_code_start[action] : tables.amount_code_start[action + 1]]
    execute(tables, code, run.values, np.bool_(False))
    amount, takes = run.values[tables.amount[action]], verb in (REMOVE, MOVE)
    if verb in (ADD, MOVE, SET):
        adjoint = costate[target]
        costate[target] *= verb != SET
    adjoint -= costate[source] if takes else 0.0
    if takes and amount > run.state[source]:
        costate[source] += adjoint
    else:
        tape.adjoints[tables.amount[action]] += adjoint
    _reverse(tables, run, tape, tables.full_code if tables.reads_all[action] else code, run.time)
    return _collect(tables, tape)


@kernel
def _along(record: Floats, size: int, weights: Floats, adjoints: Floats) -> float:
    """The product of those adjoints with a weighted sum of the step's stages. A state that rests counts for nothing."""
    total = 0.0
    for unknown in range(size):
        derivative = 0.0
        for number in range(STAGES):
            derivative += weights[number] * record[HEADER + (number + 1) * size + unknown]
        total += derivative * adjoints[unknown] if derivative != 0.0 else 0.0
    return total


@kernel
def _seed_switch(tables: OdeTables, run: OdeRun, tape: Tape, switch: int, adjoint: float, within: float) -> None:
    """Adds that multiple of the gradient of what a switch compares or rounds to the adjoints."""
    tape.adjoints[tape.sides[2 * switch]] += adjoint
    tape.adjoints[tape.sides[2 * switch + 1]] -= adjoint
    _reverse(tables, run, tape, tables.watch_code, within)


@kernel
def _stop(tables: OdeTables, run: OdeRun, tape: Tape, record: Floats, later: float) -> float:
    """Gives the adjoint of a stop's time to its cause. `later` is the part of it from after the step.

    Returns what is left for the stop before.
    """
    size, weights, cause, which = tables.size, tape.weights, record[at.CAUSE], int(record[at.WHICH])
    time, length = record[at.REACHED], record[at.LENGTH]
    share, within = (time - record[at.TIME]) / length, 0.5 * (record[at.TIME] + time)
    dense_weights(share, np.bool_(True), weights)
    adjoint = later + _along(record, size, weights, tape.costate)
    if cause == at.KNOT:
        tape.curve_adjoints[which] += adjoint
    elif cause == at.AGENDA:
        tape.origin_adjoints[which] += adjoint
        tape.adjoints[tables.agenda_period[which]] += adjoint * record[at.TICKS]
    if cause != at.SWITCH or adjoint == 0.0:
        return 0.0
    dense_weights(share, np.bool_(False), tape.weights[STAGES:])
    for unknown in range(size):
        run.values[unknown] = record[HEADER + unknown]
        for number in range(STAGES):
            run.values[unknown] += length * weights[STAGES + number] * record[HEADER + (number + 1) * size + unknown]
    run.values[size] = time
    execute(tables, tables.watch_code, run.values, np.bool_(False))
    # The gradient is found once to learn dg/dt, which must leave the adjoints as they were.
    copy(tape.adjoints, run.spare)
    copy(tape.curve_adjoints, tape.kept_curve_adjoints)
    _seed_switch(tables, run, tape, which, 1.0, within)
    of_state = _along(record, size, weights, tape.adjoints)
    rate = of_state + tape.adjoints[size]
    copy(run.spare, tape.adjoints)
    copy(tape.kept_curve_adjoints, tape.curve_adjoints)
    is_instant = time - tape.records[int(record[at.OPENING]) + at.TIME] <= _INSTANT * (abs(time) + length)
    if is_instant and (of_state != 0.0 or rate == 0.0):
        return adjoint
    _seed_switch(tables, run, tape, which, -adjoint / rate, within)
    _collect(tables, tape)
    return 0.0


@hot
def _seed_outputs(density: Density, run: OdeRun, tape: Tape, record: Floats, size: int) -> bool:
    """Adds the step's outputs to the adjoints of its start and of its stages. Tells whether it has any."""
    row, width, length, seeds = int(record[at.ROW]), len(run.recorded), record[at.LENGTH], tape.seeds
    while run.times[row] < record[at.REACHED]:
        dense_weights((run.times[row] - record[at.TIME]) / length, np.bool_(False), tape.weights)
        for column in range(width):
            unknown, adjoint = np.uint64(run.recorded[column]), density.output_adjoints[np.uint64(row * width + column)]
            seeds[np.uint64(STAGES * size) + unknown] += adjoint
            for number in range(STAGES):
                seeds[np.uint64(number * size) + unknown] += length * tape.weights[number] * adjoint
        row += 1
    return row > record[at.ROW]


@hot
def _stage(density: Density, tables: OdeTables, run: OdeRun, tape: Tape, record: Floats, number: int) -> None:
    """From the adjoint of a stage's derivatives, which is in `weighted`, finds that of its state."""
    size, length, values = np.uint64(tables.size), record[at.LENGTH], run.values
    y, a = record[HEADER:], TABLEAU[number]
    a1, a2, a3, a4, a5, a6 = length * a[0], length * a[1], length * a[2], length * a[3], length * a[4], length * a[5]
    s2, s3, s4 = size + size, np.uint64(3) * size, np.uint64(4) * size
    for i in range(size):
        early = (a1 * y[size + i] + a2 * y[s2 + i]) + (a3 * y[s3 + i] + a4 * y[s4 + i])
        values[i] = y[i] + (early + (a5 * y[s4 + size + i] + a6 * y[s4 + s2 + i]))
    time = values[size] = record[at.TIME] + STAGE_TIMES[number] * length
    if len(tables.ramp_code):
        execute(tables, tables.ramp_code, values, np.bool_(False))
    found = tape.stage_adjoints[number * tables.size :]
    owners = len(tape.outflows)
    for owner in range(owners):
        hazard = values[tape.hazards[owner]]
        # The share that survives is kept where the adjoint will be.
        surviving = tape.convolved_adjoints[number * owners + owner] = math.exp(-hazard) if hazard else 1.0
        values[tape.outflows[owner]] = surviving * tape.convolved[number * owners + owner]
    call(tape.rates_adjoint, density.generated, 0, (values, tape.weighted, found, tape.adjoints))
    for owner in range(owners):
        adjoint, tape.adjoints[tape.outflows[owner]] = tape.adjoints[tape.outflows[owner]], 0.0
        tape.convolved_adjoints[number * owners + owner] *= adjoint
        found[tape.hazards[owner]] -= adjoint * values[tape.outflows[owner]]
    for first in range(0, len(tables.ramp_code), WIDTH):
        _curve_adjoint(tables, tape, tables.ramp_code[first:], time, record[at.TIME] + 0.5 * length)
    tape.adjoints[size] = 0.0


@kernel
def seed_step(density: Density, tables: OdeTables, run: OdeRun, tape: Tape, record: Floats) -> bool:
    """Gives the stages the adjoints of all that is read from the step's dense output. Tells whether there is any."""
    size, length, costate, seeds = tables.size, record[at.LENGTH], tape.costate, tape.seeds
    is_seeded = _seed_outputs(density, run, tape, record, size)
    if record[at.REACHED] - record[at.TIME] < length:
        dense_weights((record[at.REACHED] - record[at.TIME]) / length, np.bool_(False), tape.weights)
        for unknown in range(size):
            seeds[STAGES * size + unknown] += costate[unknown]
            for number in range(STAGES):
                seeds[number * size + unknown] += length * tape.weights[number] * costate[unknown]
        clear(costate)
        is_seeded = True
    return is_seeded


@kernel
def sweep(density: Density, tables: OdeTables, run: OdeRun, tape: Tape, record: Floats, is_seeded: bool) -> None:
    """Takes the costate from the end of a step to its start, and uses up the seeds."""
    size, length, costate, seeds, weighted = tables.size, record[at.LENGTH], tape.costate, tape.seeds, tape.weighted
    n, xi = np.uint64(size), tape.stage_adjoints
    # The state of the last stage is the step's result, so the two share their adjoint.
    result = xi[(STAGES - 1) * size : STAGES * size]
    if is_seeded:
        copy(seeds[(STAGES - 1) * size : STAGES * size], weighted)
        _stage(density, tables, run, tape, record, STAGES - 1)
    for i in range(n):
        result[i] = costate[i] + (result[i] if is_seeded else 0.0)
    n2, n3, n4 = n + n, np.uint64(3) * n, np.uint64(4) * n
    for number in range(STAGES - 2, -1, -1):
        x, own, a = xi[(number + 1) * size :], seeds[number * size :], _LATER[number]
        a1, a2, a3, a4, a5, a6 = (
            length * a[0],
            length * a[1],
            length * a[2],
            length * a[3],
            length * a[4],
            length * a[5],
        )
        for i in range(n):
            late = (a3 * x[n2 + i] + a4 * x[n3 + i]) + (a5 * x[n4 + i] + a6 * x[n4 + n + i])
            weighted[i] = (own[i] + late) + (a1 * x[i] + a2 * x[n + i])
        _stage(density, tables, run, tape, record, number)
    start = seeds[STAGES * size :]
    for i in range(n):
        early = (xi[i] + xi[n + i]) + (xi[n2 + i] + xi[n3 + i])
        costate[i] = early + ((xi[n4 + i] + xi[n4 + n + i]) + (result[i] + start[i]))
    if is_seeded:
        clear(seeds)


@kernel
def _give_back(density: Density, tape: Tape) -> None:
    """The adjoint of `tape._set_numbers`."""
    adjoints, slots = density.constant_adjoints, tape.slots
    copy(tape.costate, tape.adjoints)
    for index in range(len(tape.registers)):
        adjoints[slots[index]] += tape.adjoints[tape.registers[index]]
    slots = slots[len(tape.registers) :]
    for index in range(len(tape.knots)):
        adjoints[slots[index]] += tape.curve_adjoints[tape.knots[index]]
    slots = slots[len(tape.knots) :]
    for index in range(len(tape.heights)):
        adjoints[slots[index]] += tape.curve_adjoints[tape.heights[index]]
    slots = slots[len(tape.heights) :]
    for index in range(len(tape.entries)):
        adjoints[slots[2 * index]] += tape.origin_adjoints[tape.entries[index]]


@kernel
def solve_adjoint(density: Density, tables: OdeTables, run: OdeRun, tape: Tape) -> None:
    for adjoints in (tape.adjoints, tape.costate, tape.curve_adjoints, tape.origin_adjoints):
        clear(adjoints)
    for column in range(len(run.recorded)):
        tape.costate[run.recorded[column]] += density.output_adjoints[(len(run.times) - 1) * len(run.recorded) + column]
    ask_renewal(at.BEGIN_ADJOINT, density, tables, run, tape)
    position, of_time, size = tape.last, 0.0, tables.size
    while position >= 0:
        record = tape.records[position:]
        if record[at.ACTION] >= 0:
            of_time += _action(tables, run, tape, record)
        else:
            opening = tape.records[int(record[at.OPENING]) :]
            if record[at.CAUSE] != at.NO_STOP:
                _restore(tables, run, opening)
                if record[at.CAUSE] == at.FIXED:
                    of_time = 0.0
                else:
                    of_time += ask_renewal(at.STOP_ADJOINT, density, tables, run, tape)
                    of_time = _stop(tables, run, tape, record, of_time)
            if tape.renewal:
                tape.current = position
                ask_renewal(at.STEP_ADJOINT, density, tables, run, tape)
            else:
                sweep(density, tables, run, tape, record, seed_step(density, tables, run, tape, record))
            if position == record[at.OPENING]:
                # What is held between two stops was computed at the first of them.
                copy(record[HEADER : HEADER + size], run.values)
                _reverse(tables, run, tape, tape.held_code, record[at.TIME])
                _collect(tables, tape)
                dense_weights(0.0, np.bool_(True), tape.weights)
                of_time -= _along(record, size, tape.weights, tape.costate)
        position = int(record[at.PREVIOUS])
    _give_back(density, tape)
