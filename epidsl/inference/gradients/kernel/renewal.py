"""Timed arrows on the tape: steps of the renewal kernel, and the adjoint of their convolutions with the past.

The flow through a timed arrow is exp(-H(t)) (Σ w(t) u + n g(t)): the weights w of `outflows.weigh` times the survivors
u = a exp(H) at the Gauss points of each step, and the density g for the n who were there at the start. So the adjoint
of a flow goes to the survivors of earlier steps, and from those to their stages. A step reads its own survivors too,
and its adjoint is summed as a series in that dependence.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from epidsl.inference.gradients.kernel import adjoint, stays
from epidsl.inference.gradients.kernel import tape as on
from epidsl.inference.gradients.kernel.density import Density, clear
from epidsl.inference.gradients.kernel.stays import ARGUMENTS, MOST_CELLS, Stays
from epidsl.inference.gradients.kernel.tape import HEADER, Tape
from epidsl.methods.ode.kernel.dormand_prince import STAGE_TIMES
from epidsl.methods.ode.kernel.interpreter import copy
from epidsl.methods.ode.kernel.records import STAGES, OdeRun, OdeStatus, OdeTables
from epidsl.methods.ode.renewal.kernel import memory, outflows
from epidsl.methods.ode.renewal.kernel import records as at
from epidsl.methods.ode.renewal.kernel.memory import NODES
from epidsl.methods.ode.renewal.kernel.records import History
from epidsl.runtime.block import Floats
from epidsl.runtime.jit import kernel, template
from epidsl.runtime.numba_internals import call_native

# A step reads the past at the times of its first six stages, and at its end if a compartment is counted anew there.
READINGS, _RECOUNT = STAGES, STAGES - 1
_POINTS = len(NODES)
_MOST_TERMS, _CONVERGED = 30, 1e-7
# The most that the summed hazard may rise in a step, for a cubic to follow the survivors.
_HAZARD_OF_A_STEP = 0.2


@intrinsic
def _call_entry(_typing: Any, _address: Any, tables: Any, run: Any, past: Any) -> Any:
    def lower(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        call_native(context, builder, arguments[0], (tables, run, past), arguments[1:])
        return context.get_dummy_value()

    return types.void(types.int64, tables, run, past), lower


@kernel
def _set_cells(past: History, own: Stays, is_deep: bool) -> None:
    for number in range(len(past.channels) // at.COLUMNS):
        row = memory.channel(past, number)
        law = own.laws[int(row[at.OWNER])]
        row[at.END] = row[at.CELL] + (own.cell_counts[law] if is_deep else own.near_counts[law])
    past.weighed_at = np.nan


@kernel
def _begin(density: Density, run: OdeRun, past: History, own: Stays) -> None:
    own.longest = np.inf
    for law in range(len(own.functions)):
        if not stays.tabulate(density, past, own, law, run.end - run.start):
            run.status = OdeStatus.NO_STEP.value
    _set_cells(past, own, np.bool_(False))
    past.pieces, past.mesh[0], past.lengths[0] = 0, run.start, 1.0
    for owner in range(len(past.states)):
        past.crest[owner] = past.fastest[owner] = past.retired[owner] = past.remote[owner] = past.reference[owner] = 0.0
        past.steep_until[owner], own.initial[owner] = -np.inf, run.state[past.states[owner]]
    for number in range(len(own.followed), len(past.channels) // at.COLUMNS):
        row = memory.channel(past, number)
        row[at.WEIGHT] = own.initial[int(row[at.OWNER])]


@kernel
def _step(tables: OdeTables, run: OdeRun, tape: Tape, past: History, own: Stays) -> None:
    owners, piece = len(past.states), past.pieces
    if piece + 3 > len(past.mesh):
        run.status = OdeStatus.NO_STEP.value
        return
    past.is_smooth, run.step = tape.current != tape.opening, min(run.step, own.longest)
    for owner in own.followed:
        hazard = abs(run.stages[(STAGES - 1) * tables.size * past.is_smooth + past.hazards[owner]])
        if hazard > 0.0:
            run.step = min(run.step, max(_HAZARD_OF_A_STEP / hazard, 1e-3 * own.longest))
    _call_entry(own.advance, tables, run, past)
    copy(run.stages[: tables.size], tape.records[tape.current + HEADER + tables.size :])
    for owner in range(owners):
        state = past.states[owner]
        has_changed = past.crest[owner] == run.state[state] and run.state[state] != run.trial[state] and not run.crossed
        own.is_recounted[piece * owners + owner] = has_changed and run.state[past.arrivals[owner]] == 0.0
        if past.remote[owner] > at.REMOTE:
            _set_cells(past, own, np.bool_(True))
            past.remote[owner], run.at_stop = 0.0, run.time == run.stop


@template
def _of_owner(values: Floats, past: History, owner: int) -> Floats:
    return values[_POINTS * len(past.mesh) * owner :]


@template
def _kept_weights(past: History, own: Stays, reading: int, law: int) -> Floats:
    return own.weights[_POINTS * len(past.mesh) * (law * READINGS + reading) :]


@kernel
def _begin_adjoint(past: History, own: Stays) -> None:
    own.pieces = past.pieces
    clear(own.initial_adjoints)
    for owner in own.followed:
        survivors, adjoints = _of_owner(own.survivors, past, owner), _of_owner(own.survivor_adjoints, past, owner)
        for piece in range(past.pieces):
            c = memory.terms(past, piece, owner)
            for point in range(_POINTS):
                x = NODES[point]
                hazard = c[4] + x * (c[5] + x * (c[6] + x * (c[7] + x * c[8])))
                rate = c[0] + x * (c[1] + x * (c[2] + x * c[3]))
                survivors[_POINTS * piece + point] = rate * math.exp(hazard) if hazard else rate
                adjoints[_POINTS * piece + point] = 0.0


@kernel
def _density_at(past: History, row: Floats, age: float, reading: int) -> float:
    """Or, for a recount, the chance of a longer stay."""
    cell = memory.cell_at(past, row, age)
    return memory.tail_at(past, cell, age, reading != _RECOUNT) if cell < row[at.END] else 0.0


@kernel
def _weigh(past: History, own: Stays, number: int, table: int, reading: int) -> float:
    """Finds the weights of a channel from one of its stay's tables, and gives that of the initial occupants."""
    row, time = own.row, own.times[past.pieces * READINGS + reading]
    copy(memory.channel(past, number), row)
    row[at.CELL], row[at.END] = row[at.CELL] + table * MOST_CELLS, row[at.END] + table * MOST_CELLS
    outflows.weigh(past, row, time, reading != _RECOUNT)
    return _density_at(past, row, time - row[at.FIRST], reading)


@kernel
def _convolved(past: History, own: Stays, owner: int, of_initial: float) -> float:
    weights, survivors = past.weights, _of_owner(own.survivors, past, owner)
    total = of_initial * own.initial[owner]
    for piece in range(np.uint64(past.oldest), np.uint64(past.newest + 1)):
        w, u = weights[np.uint64(_POINTS) * piece :], survivors[np.uint64(_POINTS) * piece :]
        total += (w[0] * u[0] + w[1] * u[1]) + (w[2] * u[2] + w[3] * u[3])
    return total


@kernel
def _read(past: History, own: Stays, reading: int, convolved: Floats) -> None:
    """Convolves the survivors of each compartment, and keeps the weights. Those with one stay are listed together."""
    law = -1
    for number in range(len(own.followed)):
        owner = own.followed[number]
        if own.laws[owner] != law:
            law = own.laws[owner]
            own.initial_weights[law * READINGS + reading] = _weigh(past, own, number, 0, reading)
            kept, first = _kept_weights(past, own, reading, law), _POINTS * past.oldest
            own.oldest[law * READINGS + reading] = past.oldest
            clear(kept[_POINTS * past.pieces : _POINTS * (past.pieces + 1)])
            copy(past.weights[first : _POINTS * (past.newest + 1)], kept[first:])
        convolved[owner] = _convolved(past, own, owner, own.initial_weights[law * READINGS + reading])


@kernel
def _scatter(density: Density, past: History, own: Stays, reading: int) -> None:
    """Takes the adjoints of a reading to the earlier survivors, the initial occupants and the stays' arguments."""
    adjoints = own.reading_adjoints[(past.pieces * READINGS + reading) * len(past.states) :]
    for owner in own.followed:
        law, factor = own.laws[owner], adjoints[owner]
        weights, survivors = _kept_weights(past, own, reading, law), _of_owner(own.survivor_adjoints, past, owner)
        own.initial_adjoints[owner] += factor * own.initial_weights[law * READINGS + reading]
        for index in range(np.uint64(_POINTS * own.oldest[law * READINGS + reading]), np.uint64(_POINTS * past.pieces)):
            survivors[index] += factor * weights[index]
    for argument in range(ARGUMENTS):
        law, of_initial = -1, 0.0
        for number in range(len(own.followed)):
            owner = own.followed[number]
            if own.is_free[own.laws[owner] * ARGUMENTS + argument]:
                if own.laws[owner] != law:
                    law, of_initial = own.laws[owner], _weigh(past, own, number, 1 + argument, reading)
                slot = own.slots[law * ARGUMENTS + argument]
                density.constant_adjoints[slot] += adjoints[owner] * _convolved(past, own, owner, of_initial)


@kernel
def _add_reading(past: History, own: Stays, reading: int, owner: int, factor: float) -> None:
    """Adds to the adjoint of a reading, and to those of the step's own survivors."""
    own.reading_adjoints[(past.pieces * READINGS + reading) * len(past.states) + owner] += factor
    weights, survivors = (
        _kept_weights(past, own, reading, own.laws[owner]),
        _of_owner(own.survivor_adjoints, past, owner),
    )
    for index in range(_POINTS * past.pieces, _POINTS * (past.pieces + 1)):
        survivors[index] += factor * weights[index]


@kernel
def _seed_survivors(tables: OdeTables, tape: Tape, past: History, own: Stays, is_first: bool) -> bool:
    """Moves the adjoints of the step's survivors to its stages. Tells whether they matter."""
    size, piece, weights, matters = tables.size, past.pieces, tape.weights, is_first
    for owner in own.followed:
        adjoints = _of_owner(own.survivor_adjoints, past, owner)[_POINTS * piece :]
        largest = max(abs(adjoints[0]), abs(adjoints[1]), abs(adjoints[2]), abs(adjoints[3]))
        own.sizes[owner] = largest if is_first else max(largest, own.sizes[owner])
        matters |= largest > _CONVERGED * own.sizes[owner]
    for point in range(_POINTS if matters else 0):
        adjoint.dense_weights(NODES[point], np.bool_(True), weights)
        adjoint.dense_weights(NODES[point], np.bool_(False), weights[STAGES:])
        for owner in own.followed:
            adjoints, index = _of_owner(own.survivor_adjoints, past, owner), _POINTS * piece + point
            hazard = memory.hazard_at(past, piece, owner, past.mesh[piece] + NODES[point] * past.lengths[piece])
            of_rate = adjoints[index] * math.exp(hazard) if hazard else adjoints[index]
            of_hazard, adjoints[index] = adjoints[index] * _of_owner(own.survivors, past, owner)[index], 0.0
            tape.seeds[STAGES * size + past.hazards[owner]] += of_hazard
            for number in range(STAGES):
                tape.seeds[number * size + past.arrivals[owner]] += of_rate * weights[number]
                tape.seeds[number * size + past.hazards[owner]] += (
                    of_hazard * past.lengths[piece] * weights[STAGES + number]
                )
    return matters


@kernel
def _recount_adjoint(density: Density, tape: Tape, past: History, own: Stays) -> None:
    """A compartment that is counted anew is a convolution too, with the chance of a longer stay."""
    piece, owners, is_read = past.pieces, len(past.states), False
    for owner in own.followed:
        if own.is_recounted[piece * owners + owner]:
            if not is_read:
                _read(past, own, _RECOUNT, tape.convolved)
            is_read, state = True, past.states[owner]
            factor = tape.costate[state] * math.exp(-memory.hazard_at(past, piece, owner, past.mesh[piece + 1]))
            tape.costate[past.hazards[owner]] -= factor * tape.convolved[owner]
            tape.costate[state] = 0.0
            _add_reading(past, own, _RECOUNT, owner, factor)
    if is_read:
        _scatter(density, past, own, _RECOUNT)


@kernel
def _step_adjoint(density: Density, tables: OdeTables, run: OdeRun, tape: Tape, past: History, own: Stays) -> None:
    record, owners, piece = tape.records[tape.current :], len(past.states), past.pieces - 1
    start, length, past.pieces = record[on.TIME], record[on.LENGTH], piece
    clear(own.reading_adjoints[piece * READINGS * owners : (piece + 1) * READINGS * owners])
    own.times[piece * READINGS + _RECOUNT] = record[on.REACHED]
    _recount_adjoint(density, tape, past, own)
    for reading in range(_RECOUNT):
        # The past is read just inside the step, as it was by the solver.
        inset = min(1e-13 * (abs(start) + abs(run.start)) + 1e-15 * (run.end - run.start), 0.5 * length)
        own.times[piece * READINGS + reading] = start + min(max(STAGE_TIMES[reading] * length, inset), length - inset)
        _read(past, own, reading, tape.convolved[reading * owners :])
    copy(tape.convolved[(STAGES - 2) * owners : (STAGES - 1) * owners], tape.convolved[(STAGES - 1) * owners :])
    adjoint.seed_step(density, tables, run, tape, record)
    clear(own.costate)
    for term in range(_MOST_TERMS):
        if not _seed_survivors(tables, tape, past, own, term == 0):
            break
        adjoint.sweep(density, tables, run, tape, record, np.bool_(True))
        for unknown in range(tables.size):
            own.costate[unknown] += tape.costate[unknown] if term < _MOST_TERMS - 1 else np.nan
        clear(tape.costate)
        for number in range(STAGES):
            for owner in own.followed:
                _add_reading(
                    past, own, min(number, STAGES - 2), owner, tape.convolved_adjoints[number * owners + owner]
                )
    copy(own.costate, tape.costate)
    for reading in range(_RECOUNT):
        _scatter(density, past, own, reading)
    for owner in range(owners if piece == 0 else 0):
        tape.costate[past.states[owner]] += own.initial_adjoints[owner]


@kernel
def _stop_adjoint(past: History, own: Stays) -> float:
    """What the jump of the arrivals at a stop adds to the adjoint of its time."""
    later, owners, total = past.pieces, len(past.states), 0.0
    time = past.mesh[later]
    for number in range(len(own.followed)):
        owner, row = own.followed[number], memory.channel(past, number)
        jump = memory.surviving(past, later - 1, owner, time, np.nan) - memory.surviving(
            past, later, owner, time, np.nan
        )
        jump *= math.exp(memory.hazard_at(past, later, owner, time))
        for reading in range(later * READINGS, own.pieces * READINGS):
            weight = _density_at(past, row, own.times[reading] - time, reading % READINGS)
            total += jump * weight * own.reading_adjoints[reading * owners + owner]
    return total


@template
def serve(task: int, density: Density, tables: OdeTables, run: OdeRun, tape: Tape, past: History, own: Stays) -> float:
    if task == on.BEGIN:
        _begin(density, run, past, own)
    elif task == on.STEP:
        _step(tables, run, tape, past, own)
    elif task == on.BEGIN_ADJOINT:
        _begin_adjoint(past, own)
    elif task == on.STEP_ADJOINT:
        _step_adjoint(density, tables, run, tape, past, own)
    else:
        return _stop_adjoint(past, own)
    return 0.0
