"""Solves an ODE model with the usual kernel, one step or action at a time, and keeps each on a tape for the adjoint.

A record has a header and the state before it. That of a step has the derivatives of its stages too.
"""

import numpy as np

from epidsl.inference.gradients.kernel.density import Density, Verdict, invoke
from epidsl.ir.forms.scalars import snap
from epidsl.methods.ode.kernel.interpreter import copy
from epidsl.methods.ode.kernel.records import STAGES, OdeRun, OdeStatus, OdeTables
from epidsl.runtime.block import Block, Flags, Floats, Indices
from epidsl.runtime.function_pointers import call, call_entry
from epidsl.runtime.jit import kernel

# PREVIOUS is where the record before starts, and OPENING the first step since the last stop. ACTION is -1 in a step.
# A step has its LENGTH, of which it keeps all until REACHED, and the first ROW of the output that it may record.
# CAUSE says what stops it, if that follows the parameters: the switch, knot or entry of the agenda with the number
# WHICH. An `every` then has had so many TICKS.
PREVIOUS, TIME, ACTION, OPENING, LENGTH, REACHED, ROW, CAUSE, WHICH, TICKS, HEADER = range(11)
NO_STOP, FIXED, SWITCH, KNOT, AGENDA = range(5)
# What `kernel.renewal` is asked to do.
BEGIN, STEP, BEGIN_ADJOINT, STEP_ADJOINT, STOP_ADJOINT = range(5)
# A state that would change by no more than this share in the whole run is at rest.
_AT_REST = 1e-6
_POWER_ITERATIONS = 12


class Tape(Block):
    # The addresses of the solver's kernel, and of the adjoint of the right-hand side.
    advance: int
    rates_adjoint: int
    most_steps: int
    may_fall_below_zero: int
    # The memory of the run, and what that is before a solve.
    memory: Floats
    blank: Floats

    # Each of the numbers that follow the parameters is the constant in `slots` at the same position. They are, in
    # order: the values of `registers`; the `knots` and `heights`, as indices into the curves; and the origin and
    # the last time of the `entries` of the agenda.
    slots: Indices
    registers: Indices
    knots: Indices
    heights: Indices
    entries: Indices
    fixed_knots: Floats
    # Whether the time of a switch, or of an entry of the agenda, follows the parameters.
    switch_moves: Flags
    entry_moves: Flags
    # The two registers that each switch compares. A rounding has a literal for the second.
    sides: Indices
    # The code of what stays the same between two stops.
    held_code: Indices
    # The registers that the machine code of the right-hand side passes over.
    skipped: Indices

    records: Floats
    # Where the last record starts, the one under way, and the first since the last stop.
    last: int
    current: int
    opening: int

    # With timed arrows: the addresses of `renewal.serve` and of its blocks, and each compartment's registers. For each
    # stage and compartment, the outflow if there were no hazard, and its adjoint.
    renewal: int
    past: int
    stays: int
    outflows: Indices
    hazards: Indices
    convolved: Floats
    convolved_adjoints: Floats

    # The adjoints: of the registers, of the state, of the curves' numbers, and of the origins in the agenda.
    adjoints: Floats
    costate: Floats
    curve_adjoints: Floats
    kept_curve_adjoints: Floats
    origin_adjoints: Floats
    # For each stage of a step, the adjoints of its derivatives from the dense output; then those of the step's start.
    seeds: Floats
    # The adjoints of each stage's state, followed by zeros.
    stage_adjoints: Floats
    weighted: Floats
    weights: Floats
    partials: Floats


@kernel
def ask_renewal(task: int, density: Density, tables: OdeTables, run: OdeRun, tape: Tape) -> float:
    return invoke(tape.renewal, (task, density, tables, run, tape, tape.past, tape.stays)) if tape.renewal else 0.0


@kernel
def _set_numbers(density: Density, tables: OdeTables, run: OdeRun, tape: Tape) -> None:
    constants, slots, knots = density.constants, tape.slots, tables.knots
    for index in range(len(tape.registers)):
        run.values[tape.registers[index]] = tables.initial[tape.registers[index]] = constants[slots[index]]
    copy(run.values[: tables.size], run.state)
    slots, count = slots[len(tape.registers) :], len(tape.fixed_knots)
    if len(tape.knots):
        copy(tape.fixed_knots, knots)
    for index in range(len(tape.knots)):
        knot = tables.curves[tape.knots[index]] = snap(constants[slots[index]], 0.0)
        position = count + index
        while position and knots[position - 1] > knot:
            knots[position] = knots[position - 1]
            position -= 1
        knots[position] = knot
    slots = slots[len(tape.knots) :]
    for index in range(len(tape.heights)):
        tables.curves[tape.heights[index]] = constants[slots[index]]
    slots = slots[len(tape.heights) :]
    for index in range(len(tape.entries)):
        tables.agenda_origin[tape.entries[index]] = snap(constants[slots[2 * index]], 0.0)
        tables.agenda_last[tape.entries[index]] = snap(constants[slots[2 * index + 1]], 0.0)


@kernel
def _note_cause(density: Density, tables: OdeTables, run: OdeRun, tape: Tape, record: Floats) -> None:
    """Finds what has stopped the solve."""
    time, cause, which = run.time, FIXED, 0
    causes = np.int64(time == run.end)
    for switch in range(len(tables.live) if run.crossed else 0):
        # The search for the root has left the values of that moment in `low`.
        if run.low[tables.live[switch]] != run.values[tables.held[switch]]:
            causes += 1
            cause, which = (SWITCH, switch) if tape.switch_moves[switch] else (cause, which)
    for index in range(len(tape.knots)):
        if tables.curves[tape.knots[index]] == time:
            cause, which = KNOT, np.int64(tape.knots[index])
    for index in range(run.next_knot, len(tables.knots)):
        if tables.knots[index] > time:
            break
        causes += tables.knots[index] == time
    for entry in range(len(tables.agenda_event)):
        if run.agenda_times[len(run.agenda_times) // 2 + entry] == time:
            causes += 1
            if tape.entry_moves[entry]:
                cause, which, record[TICKS] = AGENDA, entry, run.agenda_ticks[entry]
    density.has_tie |= cause != FIXED and causes > 1
    record[CAUSE], record[WHICH] = cause if time < run.end else FIXED, which


@kernel
def _longest_step(density: Density, tables: OdeTables, run: OdeRun, tape: Tape) -> float:
    """A state at rest would let the steps grow without end, though its derivatives by the parameters still move.

    The steps are then kept to a share of the shortest time scale, which the power method finds.
    """
    size, span = tables.size, run.end - run.start
    for unknown in range(tables.states):
        if abs(run.stages[unknown]) * span > _AT_REST * abs(run.state[unknown]):
            return np.inf
    vector, image, growth = tape.weighted, tape.costate, 1.0
    for unknown in range(size):
        vector[unknown] = 1.0 + 0.618 * (unknown * unknown % 7)
    for iteration in range(_POWER_ITERATIONS):
        call(tape.rates_adjoint, density.generated, 0, (run.values, vector, image, tape.adjoints))
        largest = 0.0
        for unknown in range(size):
            largest = max(largest, abs(image[unknown]))
        if not 0.0 < largest < np.inf:
            return np.inf
        for unknown in range(size):
            vector[unknown] = image[unknown] / largest
        growth *= largest ** (2.0 / _POWER_ITERATIONS) if 2 * iteration >= _POWER_ITERATIONS else 1.0
    return max(0.2 / growth, min(2.0 / growth, 1e-3 * span))


@kernel
def _is_rationed(tables: OdeTables, run: OdeRun, before: Floats) -> bool:
    """Whether a reactant has run out, so that the flows are no longer those of the rates."""
    for index in range(len(tables.scarce)):
        unknown = tables.scarce[index]
        if run.state[unknown] <= 0.0 and (before[unknown] > 0.0 or run.supply[unknown] > 0.0):
            return True
    return False


@kernel
def solve(density: Density, tables: OdeTables, run: OdeRun, tape: Tape) -> None:
    copy(tape.blank, tape.memory)
    _set_numbers(density, tables, run, tape)
    for index in range(len(tape.knots)):
        density.has_tie |= tables.curves[tape.knots[index]] == run.start
    ask_renewal(BEGIN, density, tables, run, tape)
    size, at = tables.size, 0
    width, tape.last = HEADER + (STAGES + 1) * size, -1
    while run.status == OdeStatus.GOING:
        if at + width > len(tape.records) or run.steps > tape.most_steps:
            return
        record, is_at_stop = tape.records[at:], run.at_stop or not run.steps
        record[PREVIOUS], record[TIME], record[ROW] = tape.last, run.time, run.row
        copy(run.state, record[HEADER:])
        copy(run.stages[:size], record[HEADER + size :])
        if tape.renewal and not is_at_stop:
            tape.current = at
            ask_renewal(STEP, density, tables, run, tape)
        else:
            call_entry(tape.advance, tables, run)
        if is_at_stop and run.at_stop:
            record[ACTION], tape.last, at = run.action - 1, at, at + HEADER + size
            if run.time == run.start and run.entry >= 0:
                density.has_tie |= tape.entry_moves[run.entry]
        elif is_at_stop:
            tape.opening, run.longest = at, _longest_step(density, tables, run, tape)
            # What they were at the stop would pass for their size in the estimate of rounding errors.
            for index in range(len(tape.skipped)):
                run.values[tape.skipped[index]] = 0.0
        elif _is_rationed(tables, run, record[HEADER:]) or (run.at_stop and run.time == record[TIME]):
            return
        elif run.time > record[TIME]:
            record[ACTION], record[OPENING], record[CAUSE] = -1, tape.opening, NO_STOP
            record[LENGTH], record[REACHED] = run.step_end - record[TIME], run.time
            if density.with_gradient:
                copy(run.stages[size:], record[HEADER + 2 * size :])
            if run.at_stop:
                _note_cause(density, tables, run, tape, record)
            tape.last, at = at, at + width
    if run.status == OdeStatus.FINISHED:
        density.verdict = (
            Verdict.INVALID.value if run.negative and not tape.may_fall_below_zero else Verdict.FOUND.value
        )
    elif run.status != OdeStatus.CHATTER and run.status != OdeStatus.NO_STEP:
        density.verdict = Verdict.INVALID.value
