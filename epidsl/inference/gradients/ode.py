"""Prepares the solve of differential equations and its adjoint, for `kernel.tape` and `kernel.adjoint`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from epidsl.inference.gradients.kernel.tape import HEADER, Tape
from epidsl.inference.gradients.program import DensityProgram, NodeLowering, NotCompiled, is_jump
from epidsl.ir import linear
from epidsl.ir.adjoints import adjoints
from epidsl.ir.backends.routine import Routine, Store
from epidsl.ir.backends.table import HOLD, HOLD_SIDE, RAMPS, STEPS, encode
from epidsl.ir.operations import OPERATIONS, Dot
from epidsl.ir.program import Program, Stage
from epidsl.ir.traced import Traced
from epidsl.methods.agenda import agenda
from epidsl.methods.job import Job
from epidsl.methods.ode import solver
from epidsl.methods.ode.driver import plan_of
from epidsl.methods.ode.kernel.records import STAGES
from epidsl.methods.ode.plan import OdePlan
from epidsl.model.template import with_times
from epidsl.runtime.block import Block, Floats
from epidsl.runtime.numba_internals import address_of

_SOURCE = """\
from numba import float64

from epidsl.inference.gradients.kernel import adjoint, tape
from epidsl.inference.gradients.kernel.density import Density
from epidsl.methods.ode.kernel.records import OdeRun, OdeTables
from epidsl.runtime.jit import callback

SIGNATURE = float64(*(block._numba_type_ for block in (Density, OdeTables, OdeRun, tape.Tape)))


@callback(SIGNATURE)
def solve(density, tables, run, records):
    tape.solve(density, tables, run, records)
    return 0.0


@callback(SIGNATURE)
def solve_adjoint(density, tables, run, records):
    adjoint.solve_adjoint(density, tables, run, records)
    return 0.0
"""
# A solve that needs more steps is stiff, and is left to the general solver. Only what a tape uses takes up memory.
_MOST_STEPS, _MOST_WORDS = 50_000, 40_000_000
# Larger right-hand sides take too long to compile.
_MOST_TERMS = 300_000
# With timed arrows: the error of one step, as a share of that of the whole solution.
_PER_STEP = 1e-2
_PRODUCTS = {OPERATIONS["times"], OPERATIONS["mass"]}


class OdeAdjoint:
    """`has_jumps` tells whether the recorded values may jump as the parameters change."""

    # The share by which the log-likelihood may differ from that of the general solver.
    accuracy = 1e-5

    def __init__(self, program: DensityProgram, job: Job) -> None:
        self._program, self._job = program, job
        plan = self._plan = plan_of(job.network, ())
        if job.network.delays or len(plan.tables.lagged):
            raise NotCompiled("'after', or 'lag' in a rate")
        if len(plan.program) + np.count_nonzero(plan.tables.weights) > _MOST_TERMS:
            raise NotCompiled("its size")
        self._outflows = {register for timed in plan.timed_compartments for register in timed.outflows}
        self._timed = None
        if plan.timed_compartments:
            # Imported only now, as it brings parts of SciPy with it.
            from epidsl.inference.gradients.renewal import TimedArrows

            self._timed, self.accuracy = TimedArrows(program, plan, job), solver.RENEWAL_RTOL
        self._tape = Tape(most_steps=_MOST_STEPS, may_fall_below_zero=1)
        slots = [*self._plan_registers(), *self._plan_curves(), *self._plan_agenda()]
        program.modelled += [value.register for value in slots]
        self._tape.slots = list(map(program.constant, slots))
        self._changing = self._followers()
        self._plan_stops()
        self.has_jumps = self._has_jumps()
        self._rates, self._rates_adjoint, self._tape.skipped = _compile_rates(plan, self._changing)
        solver.link(plan.tables, job.watcher)
        self._tape.advance = address_of(solver.load(solver.LOOP, job.watcher).advance)
        self._tape.rates_adjoint = self._rates_adjoint.address
        self.kernel = solver.load(_SOURCE, job.watcher)

    def _plan_registers(self) -> list[Traced]:
        program, plan, rates = self._program, self._plan, self._plan.program
        registers = [register for register, stage in enumerate(rates.stages) if stage == Stage.PARAMETER]
        values = dict(zip(registers, program.traced(rates, registers), strict=True))
        for register in values.keys() & plan.tables.signed.tolist():
            program.is_valid &= values[register] >= 0
        # The plan holds while each value that it has asked about is on the same side of 0 and of 1.
        for register in rates.guarded:
            value, first = values[register], program.values[values[register].register]
            for holds, held in ((value.equal(0), first == 0), (value.equal(1), first == 1), (value > 0, first > 0)):
                program.plan_holds &= holds.equal(held)
        lower = NodeLowering(program, plan.network, {}, None, is_strict=False)
        initials = (Traced(program, lower(initial.value)) for initial in plan.network.initials)
        values |= {state: value for state, value in enumerate(initials) if not program.is_literal(value.register)}
        self._tape.registers = list(values)
        return list(values.values())

    def _plan_curves(self) -> list[Traced]:
        program, plan, tables = self._program, self._plan, self._plan.tables
        nodes: list[Any] = list(plan.network.nodes)
        for index, registers in program.template.curves.items():
            traced, half = program.of_template(registers), len(registers) // 2
            nodes[index] = replace(nodes[index], knots=traced[:half], heights=traced[half:])
        network = replace(plan.network, nodes=tuple(nodes))
        knots, heights, fixed = dict[int, Traced](), dict[int, Traced](), {math.inf}
        self._changing_curves = set()
        for curve, numbers in enumerate(plan.program.curves):
            row = numbers(network)
            for index, number in enumerate(row, int(tables.curve_start[curve])):
                is_knot = index - tables.curve_start[curve] < len(row) // 2
                if isinstance(number, Traced) and not program.is_literal(number.register):
                    (knots if is_knot else heights)[index] = number
                    self._changing_curves.add(curve)
                elif is_knot:
                    fixed.add(tables.curves[index])
        self._tape.knots, self._tape.heights, self._tape.fixed_knots = list(knots), list(heights), sorted(fixed)
        return [*knots.values(), *heights.values()]

    def _plan_agenda(self) -> list[Traced]:
        program, plan = self._program, self._plan
        events = list(plan.network.interventions)
        for index, registers in program.template.moments.items():
            if index in plan.steady_events:
                raise NotCompiled("the times of an event with a random period")
            events[index] = with_times(events[index], program.of_template(registers))
        entries = agenda(replace(plan.network, interventions=tuple(events)))
        entries = [entry for entry in entries if entry.event not in plan.steady_events]
        zero = Traced(program, program.literal(0.0))
        times = [[zero + entry.origin, zero + entry.last] for entry in entries]
        changes = [[not program.is_literal(time.register) for time in pair] for pair in times]
        self._origin_moves, self._has_moving_end = [origin for origin, _ in changes], any(last for _, last in changes)
        self._tape.entries = moving = [index for index, pair in enumerate(changes) if any(pair)]
        return [time for index in moving for time in times[index]]

    def _followers(self) -> set[int]:
        """The registers that follow the parameters smoothly. A switch does not."""
        plan, rates, tables = self._plan, self._plan.program, self._plan.tables
        found = {*self._tape.registers.tolist(), *filter(rates.moves, range(tables.size)), *self._outflows}
        while True:
            for register, (operation, operands) in enumerate(zip(rates.operations, rates.operands, strict=True)):
                is_curve = operation in (STEPS, RAMPS) and rates.values[operands[1]] in self._changing_curves
                if is_curve or (operation not in (HOLD, HOLD_SIDE) and not found.isdisjoint(operands)):
                    found.add(register)
            actions = zip(plan.actions, tables.amount.tolist(), strict=True)
            changed = {
                at for step, amount in actions if {amount, step.source} & found for at in (step.source, step.target)
            }
            if changed - {None} <= found:
                return found
            found.update(register for register in changed if register is not None)

    def _plan_stops(self) -> None:
        rates, tables, tape = self._plan.program, self._plan.tables, self._tape
        periods = [period in self._changing for period in tables.agenda_period.tolist()]
        tape.entry_moves = np.logical_or(periods, self._origin_moves)
        if (tape.entry_moves & ~tables.agenda_is_fixed).any():
            raise NotCompiled("a period that changes in a run")
        tape.switch_moves = [live in self._changing for live in tables.live.tolist()]
        tape.sides = [(*rates.operands[live], rates.literal(0.0))[:2] for live in tables.live.tolist()]
        tape.held_code = encode(rates, (register for register, stage in enumerate(rates.stages) if stage == Stage.HELD))

    def _has_jumps(self) -> bool:
        """A switch in a rate moves the solution smoothly. An event that moves past a row of the data does not."""
        plan, rates, tables = self._plan, self._plan.program, self._plan.tables
        felt = {*rates.needs([*tables.fluxes.tolist(), *tables.condition.tolist()])} - {*tables.live.tolist()}
        felt.update(rates.needs(tables.amount.tolist()))
        moving = tables.agenda_event[self._tape.entry_moves].tolist()
        for event, condition in zip(tables.condition_event.tolist(), tables.condition.tolist(), strict=True):
            moving += [] if self._changing.isdisjoint(rates.needs([condition])) else [event]
        steps = [step for event in moving for step in plan.network.interventions[event].steps]
        is_seen = any({step.source, step.target}.intersection(self._job.recorded) for step in steps)
        return is_seen or self._has_moving_end or any(is_jump(rates.operations[at]) for at in felt & self._changing)

    def settle(self, blocks: Sequence[Any]) -> None:
        """Counts may go below 0 only in a model that takes them there at the point that has just been solved."""
        arrows = self._job.network.spec.arrows
        can_fall = any(arrow.kind == "as written" or arrow.is_equation for arrow in arrows)
        self._tape.may_fall_below_zero = blocks[2].may_fall_below_zero = bool(blocks[1].negative) or not can_fall

    def blocks(self, output: Floats, rtol: float | None) -> list[Block]:
        """Tables, a run, a tape and what that refers to, for one thread. The run records in `output`."""
        plan, job, size = self._plan, self._job, self._plan.tables.size
        tables, tape = plan.tables.copy(), self._tape.copy()
        for name in ("initial", "agenda_origin", "agenda_last", "curves"):
            setattr(tables, name, np.array(getattr(tables, name, ())))
        tables.knots = [*tape.fixed_knots, *tape.knots] if len(tape.knots) else tables.knots
        if self._timed:
            rtol = _PER_STEP * min(job.rtol or 1.0, solver.RENEWAL_RTOL)
        run = solver.new_ode_run(job, plan, rtol or solver.RTOL, job.atol or solver.ATOL)
        run.budget, run.worth_switching, run.native_function, run.output = 1, math.inf, self._rates.address, output
        tape.memory = run._memory.view(float)
        tape.blank = tape.memory.copy()
        tape.records = np.empty(min(_MOST_WORDS, _MOST_STEPS * (HEADER + (STAGES + 1) * size)))
        lengths = {
            **dict.fromkeys(("costate", "weighted"), size),
            **dict.fromkeys(("curve_adjoints", "kept_curve_adjoints"), len(tables.curves)),
            "adjoints": len(tables.initial),
            "origin_adjoints": len(tables.agenda_event),
            "seeds": (STAGES + 1) * size,
            "stage_adjoints": 2 * STAGES * size,
            "weights": 2 * STAGES,
            "partials": 3,
        }
        for name, length in lengths.items():
            setattr(tape, name, np.zeros(length))
        return [tables, run, tape, *(self._timed.attach(tape) if self._timed else ())]


def _compile_rates(plan: OdePlan, changing: set[int]) -> tuple[Routine, Routine, list[int]]:
    """The right-hand side as `ir.backends.llvm` would have it, its adjoint, and the registers that the first skips.

    The adjoint takes the values and the adjoints of the derivatives. It gives those of the unknowns, and adds to those
    of all else that it reads.
    """
    rates, tables = plan.program, plan.tables
    shown = [*tables.fluxes.tolist(), *tables.firing.tolist(), *tables.signed.tolist(), *tables.branches.tolist()]
    computed = [register for register in rates.moving(shown) if rates.operations[register] not in (None, RAMPS)]
    starts, fluxes, deltas = tables.flux_start.tolist(), tables.fluxes.tolist(), tables.deltas.tolist()
    read = {*fluxes, *(operand for register in computed for operand in rates.operands[register])}.difference(computed)

    def copied(is_plain: bool) -> tuple[Program, dict[int, int], list[int]]:
        """With plain products `0 * inf` is NaN, for which the solver has another way."""
        program = Program()
        copies = {
            at: program.literal(rates.values[at]) if rates.is_literal(at) else program.input(Stage.STATE)
            for at in sorted(read)
        }
        for register in computed:
            operation: Any = rates.operations[register]
            operation = OPERATIONS["product"] if is_plain and operation in _PRODUCTS else operation
            operands = [copies[operand] for operand in rates.operands[register]]
            if isinstance(operation, Dot):
                pairs = zip(operation.weights.tolist(), operands, strict=True)
                copies[register] = program.total([_scaled(program, *pair) for pair in pairs if pair[0]])
            else:
                copies[register] = program.apply(operation, *operands)
        sums = []
        for first, end in pairwise(starts):
            terms = [(delta, copies[flux]) for flux, delta in zip(fluxes[first:end], deltas[first:end], strict=True)]
            sums.append(program.total([_scaled(program, *term) for term in terms if term[0]]))
        return program, copies, sums

    inputs = [register for register in sorted(read) if not rates.is_literal(register)]
    program, copies, sums = copied(is_plain=True)
    loads = {copies[register]: (1, register) for register in inputs}
    stores = [Store((2, unknown), total) for unknown, total in enumerate(sums)]
    # A value within a long sum is not kept, so that the sum can be computed as a whole.
    roots = [*sums, *(copies[register] for register in set(shown) & set(computed))]
    kept = linear.needs(program, roots, linear.long_sums(program, roots))
    stores += [Store((1, register), copies[register]) for register in computed if copies[register] in kept]
    forward = Routine(program, 3, loads, stores, finds_sums=True)
    skipped = [register for register in computed if copies[register] not in kept]

    is_finite = not any(_may_be_undefined(rates, register) for register in computed)
    program, copies, sums = (program, copies, sums) if is_finite else copied(is_plain=False)
    seeds = [program.input(Stage.STATE) for _ in sums]
    active = {copies[register] for register in inputs if register in changing}
    found, zero = adjoints(program, zip(sums, seeds, strict=True), active, is_finite), program.literal(0.0)
    loads = {copies[register]: (0, register) for register in inputs} | {seed: (1, at) for at, seed in enumerate(seeds)}
    stores = [Store((2, unknown), found.get(copies.get(unknown, zero), zero)) for unknown in range(tables.size)]
    stores += [Store((3, at), found[copies[at]], True) for at in inputs if at > tables.size and copies[at] in found]
    return forward, Routine(program, 4, loads, stores, finds_sums=True), skipped


def _scaled(program: Program, factor: float, register: int) -> int:
    if abs(factor) == 1:
        return register if factor > 0 else program.negative(register)
    return program.product(program.literal(factor), register)


def _may_be_undefined(rates: Program, register: int) -> bool:
    """Whether an instruction or its derivative may be infinite or undefined for finite operands."""
    operation: Any = rates.operations[register]
    if operation.name == "over":
        divisor = rates.operands[register][1]
        return not (rates.is_literal(divisor) and rates.values[divisor])
    return operation.name not in ("plus", "minus", "negative", "times", "mass", "dot", "sin", "cos", "tanh")
