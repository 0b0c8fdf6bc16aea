"""Steps from one stop to the next, with the flows through timed arrows read from the past (the method of steps).

A stay that is shorter than the step makes the step depend on itself, and it is then repeated until it converges.
"""

import numpy as np

from epidsl.methods.ode.kernel import bdf as implicit
from epidsl.methods.ode.kernel import dormand_prince, steps, tolerances
from epidsl.methods.ode.kernel.reactants import derive
from epidsl.methods.ode.kernel.records import DEEPEST, STAGES, TERMS, Bdf, OdeRun, OdeStatus, OdeTables, halt, stage
from epidsl.methods.ode.renewal.kernel import memory, outflows
from epidsl.methods.ode.renewal.kernel import records as at
from epidsl.methods.ode.renewal.kernel.records import History
from epidsl.runtime.block import Floats
from epidsl.runtime.jit import kernel

_MOST_PASSAGES = 5000
_MOST_ROUNDS = 5
# A compartment that has shrunk to this share is counted anew, or the errors of its peak would swamp what is left.
_SHRUNK = 0.01
# In a trough, which is below this share of the peak, the errors of many such falls would add up. It is counted sooner.
_TROUGH, _SHRUNK_IN_TROUGH = 1e-4, 0.3
# The quadrature that a step of Dormand and Prince amounts to.
_NODES = np.array([1e-9, 3 / 10, 4 / 5, 8 / 9, 1 - 1e-9])
_WEIGHTS = np.array([35 / 384, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84])


@kernel
def derive_with_past(
    tables: OdeTables, run: OdeRun, past: History, time: float, state: Floats, derivative: Floats
) -> None:
    # The past is read just inside the step, so that rounding cannot put a jump at either end on the wrong side.
    inset = min(1e-13 * (abs(time) + abs(run.start)) + 1e-15 * (run.end - run.start), 0.5 * (run.step_end - run.time))
    inside, passes, total = min(max(time, run.time + inset), run.step_end - inset), -1, 0.0
    for exit in range(len(past.outflows)):
        run.values[past.outflows[exit]] = 0.0
    for number in range(len(past.channels) // at.COLUMNS):
        row = memory.channel(past, number)
        owner = int(row[at.OWNER])
        # Survival is far too sensitive to the summed hazard for an implicit method's trial values.
        hazard = memory.hazard_at(past, past.pieces, owner, inside) if run.is_stiff else state[past.hazards[owner]]
        flow = outflows.leaving(past, row, inside, hazard)
        run.values[int(row[at.OUTFLOW])] += flow
        total += abs(flow)
        passes = owner if row[at.KIND] == at.PASS else passes
    past.busiest = max(past.busiest, total)
    derive(tables, run, time, state, derivative)
    if passes >= 0 and not _pass_through(tables, run, past, time, state, derivative):
        halt(run, OdeStatus.ENDLESS_PASSAGE, passes, 0.0)


@kernel
def _pass_through(
    tables: OdeTables, run: OdeRun, past: History, time: float, state: Floats, derivative: Floats
) -> bool:
    """Adds those whose stay is 0, who may arrive at another such stay, until the flows no longer change."""
    for exit in range(len(past.outflows)):
        past.scheduled[exit] = run.values[past.outflows[exit]]
    before = 0.0
    for _ in range(_MOST_PASSAGES):
        total = 0.0
        for exit in range(len(past.outflows)):
            run.values[past.outflows[exit]] = past.scheduled[exit]
        for number in range(len(past.channels) // at.COLUMNS):
            row = memory.channel(past, number)
            if row[at.KIND] == at.PASS:
                flow = row[at.WEIGHT] * derivative[past.arrivals[int(row[at.OWNER])]]
                run.values[int(row[at.OUTFLOW])] += flow
                total += abs(flow)
        derive(tables, run, time, state, derivative)
        if not abs(total - before) > 1e-14 * total:
            return True
        before = total
    return False


@kernel
def _skips_pulse(run: OdeRun, past: History, row: Floats) -> bool:
    """Whether the step's stages would miss some of the arrivals that it spans at the channel's lag."""
    owner, first, last = int(row[at.OWNER]), memory.entry_of(row, run.time), memory.entry_of(row, run.step_end)
    first, last = max(min(first, last), row[at.FIRST]), min(max(first, last), row[at.LAST], run.time)
    if not first < last or memory.piece_at(past, last) - memory.piece_at(past, first) < 3:
        return False
    seen = 0.0
    for point in range(len(_NODES)):
        entry = first + _NODES[point] * (last - first)
        seen += _WEIGHTS[point] * memory.surviving(past, memory.piece_at(past, entry), owner, entry, np.nan)
    whole = memory.arrived(past, owner, first, last, np.nan)
    held = abs(run.state[past.states[owner]])
    is_followed = run.is_relative and held > 0.0 and not run.is_filling[past.states[owner]]
    allowed = run.rtol * (held + abs(whole))
    allowed += min(run.atol, tolerances.SMALL * allowed + DEEPEST) if is_followed else run.atol
    return row[at.WEIGHT] * abs(seen * (last - first) - whole) > 10.0 * allowed


@kernel
def _shorten(run: OdeRun, past: History) -> None:
    for number in range(len(past.channels) // at.COLUMNS):
        row = memory.channel(past, number)
        if row[at.KIND] == at.COHORT:
            owner = int(row[at.OWNER])
            left = memory.remaining(past, row, run.time, run.state[past.hazards[owner]])
            if past.is_deep and left < 1e-14 * run.state[past.states[owner]]:
                continue
            ahead = memory.cell_at(past, row, run.time - row[at.FIRST]) + 1
            if ahead < row[at.END] and row[at.FIRST] + past.cell_high[ahead] > run.time:
                run.step_end = min(run.step_end, row[at.FIRST] + past.cell_high[ahead])
        elif row[at.KIND] == at.CREST or (row[at.KIND] == at.LAG and row[at.SLOPE] != 0.0):
            shortest = max(row[at.HAZARD], 1e-12 * abs(run.time))
            while run.step_end - run.time > shortest and _skips_pulse(run, past, row):
                run.step_end = run.time + 0.5 * (run.step_end - run.time)


@kernel
def _guess(run: OdeRun, past: History) -> None:
    """Extrapolates the last step's arrivals and summed hazard over this step."""
    piece, length = past.pieces, run.step_end - run.time
    past.mesh[piece], past.lengths[piece] = run.time, length
    for owner in range(len(past.states)):
        c = memory.terms(past, piece, owner)
        for term in range(at.PIECE_TERMS):
            c[term] = 0.0
        c[at.RATE_TERMS] = run.state[past.hazards[owner]]
        if past.is_smooth:
            b, x = memory.terms(past, piece - 1, owner), length / past.lengths[piece - 1]
            c[0] = b[0] + b[1] + b[2] + b[3]
            c[1], c[2], c[3] = (b[1] + 2 * b[2] + 3 * b[3]) * x, (b[2] + 3 * b[3]) * x * x, b[3] * x * x * x
            c[at.RATE_TERMS + 1] = (b[5] + 2 * b[6] + 3 * b[7] + 4 * b[8]) * x
        past.reliance[owner] = 0.0
        outflows.note_survivors(past, owner)
    past.busiest = 0.0


@kernel
def _remember(run: OdeRun, past: History, owner: int) -> None:
    """Puts the step's own interpolant in place of the guess."""
    c, length = memory.terms(past, past.pieces, owner), run.step_end - run.time
    past.lengths[past.pieces] = length
    for term in range(TERMS):
        c[at.RATE_TERMS + term] = run.dense[TERMS * past.hazards[owner] + term]
        if term:
            c[term - 1] = term * run.dense[TERMS * past.arrivals[owner] + term] / length
    past.fastest[owner] = max(past.fastest[owner], abs(c[0]) + abs(c[1]) + abs(c[2]) + abs(c[3]))
    outflows.note_survivors(past, owner)


@kernel
def _revise(run: OdeRun, past: History) -> float:
    """Remembers the step, and tells by how many tolerances it differs from the guess."""
    worst, length = 0.0, run.step_end - run.time
    for owner in range(len(past.states)):
        hazard = run.trial[past.hazards[owner]]
        middle, change = run.time + 0.5 * length, 0.0
        early, late = 0.0, 0.0
        if past.reliance[owner] > 0.0:
            early = memory.arrived(past, owner, run.time, middle, hazard)
            late = memory.arrived(past, owner, middle, run.step_end, hazard)
        _remember(run, past, owner)
        if past.reliance[owner] > 0.0:
            change = abs(early - memory.arrived(past, owner, run.time, middle, hazard))
            change += abs(late - memory.arrived(past, owner, middle, run.step_end, hazard))
        worst = max(worst, past.reliance[owner] * change / run.scale[past.states[owner]])
    return worst


@kernel
def _blur(run: OdeRun, past: History) -> float:
    """The time of a jump in the past is known only to rounding, and no step can do better than that."""
    return 1e-14 * abs(run.step_end) * past.busiest


@kernel
def _error(tables: OdeTables, run: OdeRun, past: History) -> float:
    tolerances.set_scale(tables, run, _blur(run, past))
    _scale_memory(run, past)
    error = dormand_prince.error(run)
    if not tolerances.allows_rounding(tables, run, error):
        return error
    _scale_memory(run, past)
    return dormand_prince.error(run)


@kernel
def _scale_memory(run: OdeRun, past: History) -> None:
    """Arrivals and summed hazards need be no more accurate than the compartment that they make up."""
    for owner in range(len(past.states)):
        state, arrivals = past.states[owner], past.arrivals[owner]
        run.scale[arrivals] = run.scale[state] + run.rtol * abs(run.trial[arrivals] - run.state[arrivals])
        held = max(abs(run.state[state]), abs(run.trial[state]))
        # A rate such as c / S is a hazard without bound as S fills from 0.
        slack = run.atol if run.state[state] == 0.0 else 0.0
        is_unresolved = run.state[state] == 0.0 and run.step_end - run.time <= tolerances.instant(run)
        run.scale[past.hazards[owner]] = 1.0 if is_unresolved else min((run.scale[state] + slack) / (held + slack), 1.0)


@kernel
def _attempt(tables: OdeTables, run: OdeRun, past: History) -> float:
    """Gives the step's error. A stay shorter than the step makes it depend on itself, and it is then repeated."""
    derive_with_past(tables, run, past, run.time, run.state, stage(run, 0))
    for _ in range(_MOST_ROUNDS):
        for number in range(1, STAGES):
            derive_with_past(
                tables, run, past, dormand_prince.prepare_stage(run, number), run.trial, stage(run, number)
            )
        error = _error(tables, run, past)
        dormand_prince.fit_dense_output(run)
        if not error < np.inf or _revise(run, past) <= 0.1:
            return error
    return max(error, 10.0)


@kernel
def recount(run: OdeRun, past: History, owner: int) -> None:
    total = past.in_far_tail = 0.0
    for number in range(len(past.channels) // at.COLUMNS):
        row = memory.channel(past, number)
        if row[at.OWNER] == owner:
            total += memory.remaining(past, row, run.time, run.state[past.hazards[owner]])
    run.state[past.states[owner]] = past.crest[owner] = max(total, 0.0)
    past.remote[owner] = past.in_far_tail / total if total > 0.0 else 0.0
    # Few arrivals would be lost in the sum of many.
    past.retired[owner] += run.state[past.arrivals[owner]]
    run.state[past.arrivals[owner]] = 0.0


@kernel
def derive_after_stop(tables: OdeTables, run: OdeRun, past: History) -> None:
    """Puts the derivatives just after a stop in the first stage."""
    past.is_smooth, run.step_end = 0, run.stop
    _guess(run, past)
    derive_with_past(tables, run, past, run.time, run.state, stage(run, 0))


@kernel
def choose_end(tables: OdeTables, run: OdeRun, past: History) -> None:
    steps.choose_end(tables, run)
    _shorten(run, past)
    _guess(run, past)


@kernel
def accept(tables: OdeTables, run: OdeRun, past: History, root: float) -> None:
    steps.accept(tables, run, root)
    past.pieces, past.is_smooth = past.pieces + 1, 1
    past.mesh[past.pieces], past.lengths[past.pieces] = run.time, 1.0
    for owner in range(len(past.states)):
        held = run.state[past.states[owner]]
        past.crest[owner] = max(past.crest[owner], abs(held))
        is_low = run.is_relative and not run.is_stiff and held < _TROUGH * run.peak[past.states[owner]]
        has_shrunk = held < (_SHRUNK_IN_TROUGH if is_low else _SHRUNK) * past.crest[owner]
        if has_shrunk and past.crest[owner] > (DEEPEST if run.is_relative else run.atol) and not run.crossed:
            recount(run, past, owner)
            if past.remote[owner] > at.REMOTE and run.is_relative and not past.is_deep:
                run.at_stop, run.just_stopped = 1, 1


@kernel
def _may_step(run: OdeRun, past: History) -> bool:
    return run.status == OdeStatus.GOING and not run.at_stop and past.pieces + 2 < len(past.mesh)


@kernel
def advance(tables: OdeTables, run: OdeRun, past: History) -> None:
    for _ in range(run.budget):
        if run.is_stiff or not _may_step(run, past):
            return
        run.steps += 1
        choose_end(tables, run, past)
        if dormand_prince.accepts(tables, run, _attempt(tables, run, past)):
            dormand_prince.watch_stiffness(run)
            accept(tables, run, past, steps.root_of_step(tables, run))


@kernel
def _remember_iterate(run: OdeRun, past: History, bdf: Bdf) -> None:
    implicit.fit_dense_output(run, bdf)
    for owner in range(len(past.states)):
        _remember(run, past, owner)


@kernel
def advance_stiff(tables: OdeTables, run: OdeRun, past: History, bdf: Bdf) -> None:
    """Each of Newton's iterations reads the arrivals of the one before, so a step that depends on itself converges."""
    for _ in range(run.budget):
        if not (run.is_stiff and _may_step(run, past)):
            return
        run.steps += 1
        blur = _blur(run, past)
        choose_end(tables, run, past)
        if not bdf.order:
            derive_with_past(tables, run, past, run.time, run.state, stage(run, 0))
            implicit.start(run, bdf)
        implicit.predict(tables, run, bdf, blur)
        _scale_memory(run, past)
        for owner in range(len(past.states)):
            run.scale[past.hazards[owner]] += run.rtol * abs(run.trial[past.hazards[owner]])
        iterates = True
        while iterates:
            _remember_iterate(run, past, bdf)
            derive_with_past(tables, run, past, run.step_end, run.trial, stage(run, 1))
            iterates = implicit.iterate(tables, run, bdf)
        if implicit.accepts(tables, run, bdf):
            _remember_iterate(run, past, bdf)
            root = steps.root_of_step(tables, run)
            if not implicit.aims_at_root(run, bdf, root):
                accept(tables, run, past, root)
                implicit.move_on(run, bdf)
        implicit.review(run, bdf)
