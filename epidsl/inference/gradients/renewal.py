"""Prepares timed arrows for `kernel.renewal`. Each compartment must have one, whose stay is one smooth distribution."""

import math
from typing import Any

import numpy as np

from epidsl.distributions import formulas
from epidsl.distributions.table import DISTRIBUTIONS, Form
from epidsl.inference.gradients.kernel.renewal import READINGS
from epidsl.inference.gradients.kernel.stays import ARGUMENTS, MOST_CELLS, Stays
from epidsl.inference.gradients.kernel.tape import Tape
from epidsl.inference.gradients.program import DensityProgram, NodeLowering, NotCompiled
from epidsl.ir.backends.routine import Routine
from epidsl.ir.program import Stage
from epidsl.ir.traced import Traced
from epidsl.methods.job import Job
from epidsl.methods.ode.kernel.records import STAGES
from epidsl.methods.ode.plan import OdePlan, TimedCompartment
from epidsl.methods.ode.renewal import source
from epidsl.methods.ode.renewal.channels import Channels
from epidsl.methods.ode.renewal.kernel import records as at
from epidsl.methods.ode.solver import load
from epidsl.model import network as net
from epidsl.runtime.numba_internals import address_of

_SOURCE = """\
from numba import float64, int64

from epidsl.inference.gradients.kernel import renewal
from epidsl.inference.gradients.kernel.density import Density
from epidsl.inference.gradients.kernel.stays import Stays
from epidsl.inference.gradients.kernel.tape import Tape
from epidsl.methods.ode.kernel.records import OdeRun, OdeTables
from epidsl.methods.ode.renewal.kernel.records import History
from epidsl.runtime.jit import callback


@callback(float64(int64, *(block._numba_type_ for block in (Density, OdeTables, OdeRun, Tape, History, Stays))))
def serve(task, density, tables, run, tape, past, own):
    return renewal.serve(task, density, tables, run, tape, past, own)
"""
_SMOOTH = ("Exponential", "Gamma", "LogNormal", "Weibull")
_MOST_PIECES = 4096


class TimedArrows:
    def __init__(self, program: DensityProgram, plan: OdePlan, job: Job) -> None:
        self._program, self._plan, self._job = program, plan, job
        network, timed = plan.network, plan.timed_compartments
        if {node for step in plan.actions for node in (step.source, step.target)} & {each.state for each in timed}:
            raise NotCompiled("an event that changes a compartment with a timed arrow")
        lower, read = NodeLowering(program, network, {}, None, is_strict=False), _influences(plan, job)
        laws = {owner: _law(network, lower, each) for owner, each in enumerate(timed) if read & {*each.outflows}}
        distinct = list(dict.fromkeys(laws.values()))
        self._stays = stays = Stays(advance=address_of(load(source.LOOP, job.watcher).advance))
        stays.laws = [distinct.index(laws[owner]) if owner in laws else 0 for owner in range(len(timed))]
        stays.followed = sorted(laws, key=stays.laws.__getitem__)
        arguments = [(*registers, program.literal(0.0))[:ARGUMENTS] for _, registers in distinct]
        stays.slots = [program.constant(Traced(program, register)) for row in arguments for register in row]
        stays.is_free = [not program.is_literal(register) for row in arguments for register in row]
        for form, registers in distinct:
            program.is_valid &= formulas.is_allowed(DISTRIBUTIONS[form], [Traced(program, at) for at in registers])
        self._routines = {form: self._log_density(form) for form, _ in distinct}
        stays.functions = [self._routines[form].address for form, _ in distinct]
        self._is_occupied = [lower(network.initials[each.state].value) != program.literal(0.0) for each in timed]
        self._serve = load(_SOURCE, job.watcher).serve.address

    def _log_density(self, form: Form) -> Routine:
        program = self._program
        age, *arguments = inputs = [Traced(program, program.input(Stage.STATE)) for _ in range(1 + ARGUMENTS)]
        found = formulas.log_density(form, age, arguments[: len(DISTRIBUTIONS[form].arguments)]).register
        return program.routine(0, [each.register for each in inputs], [found], [(found, program.literal(1.0))])[0]

    def attach(self, tape: Tape) -> tuple[Any, Stays]:
        """Gives a thread's tape a past and stays of its own."""
        timed, start, stays = self._plan.timed_compartments, self._job.network.start, self._stays.copy()
        past, owners, laws = Channels(timed, start, self._job.times[-1], 0.0).past, len(timed), len(stays.functions)
        rows = [(at.SPREAD, owner) for owner in stays.followed]
        rows += [(at.COHORT, owner) for owner in stays.followed if self._is_occupied[owner]]
        channels = np.zeros((len(rows), at.COLUMNS))
        channels[:, at.FIRST], channels[:, at.LAST] = start, math.inf
        for row, (kind, owner) in zip(channels, rows, strict=True):
            first_cell = stays.laws[owner] * (1 + ARGUMENTS) * MOST_CELLS
            row[[at.KIND, at.OWNER, at.OUTFLOW, at.CELL]] = kind, owner, timed[owner].outflows[0], first_cell
        past.channels, cells, points = channels, laws * (1 + ARGUMENTS) * MOST_CELLS, 4 * _MOST_PIECES
        lengths = {
            past: {
                **dict.fromkeys(("mesh", "lengths"), _MOST_PIECES),
                **dict.fromkeys(("cell_low", "cell_high", "cell_reach"), cells),
                "tails": cells * at.CELL_TERMS,
                "past": _MOST_PIECES * owners * at.PIECE_TERMS,
                "weights": points,
            },
            stays: {
                **dict.fromkeys(("cell_counts", "near_counts"), laws),
                **dict.fromkeys(("inputs", "results", "samples"), (1 + ARGUMENTS) * at.CELL_TERMS),
                **dict.fromkeys(("initial", "initial_adjoints", "sizes"), owners),
                **dict.fromkeys(("survivors", "survivor_adjoints"), owners * points),
                **dict.fromkeys(("initial_weights", "oldest"), laws * READINGS),
                "is_recounted": _MOST_PIECES * owners,
                "times": _MOST_PIECES * READINGS,
                "reading_adjoints": _MOST_PIECES * READINGS * owners,
                "weights": laws * READINGS * points,
                "costate": self._plan.tables.size,
                "row": at.COLUMNS,
            },
            tape: dict.fromkeys(("convolved", "convolved_adjoints"), STAGES * owners),
        }
        for block, own in lengths.items():
            for name, length in own.items():
                setattr(block, name, np.zeros(length))
        tape.renewal, tape.past, tape.stays = self._serve, past._address, stays._address
        tape.outflows, tape.hazards = [each.outflows[0] for each in timed], past.hazards
        return past, stays


def _law(network: net.Network, lower: NodeLowering, timed: TimedCompartment) -> tuple[Form, tuple[int, ...]]:
    """The distribution of a compartment's stay, and the registers of its arguments."""
    (exit, *others), draw = timed.exits, network.nodes[timed.exits[0].value]
    if others or exit.arrow.kind != "stay" or network.initials[timed.state].age is not None:
        raise NotCompiled("stays that compete, end at a set time or have begun before the start")
    is_one = isinstance(draw, net.Draw) and network.constant(draw.operands[0]) == 1
    if not (is_one and isinstance(draw, net.Draw) and DISTRIBUTIONS[draw.form].name in _SMOOTH):
        raise NotCompiled("a stay that is not one smooth distribution")
    return draw.form, tuple(map(lower, draw.operands[1:]))


def _influences(plan: OdePlan, job: Job) -> set[int]:
    """The registers that can change what is recorded."""
    tables, program = plan.tables, plan.program
    starts, fluxes = tables.flux_start.tolist(), tables.fluxes.tolist()
    sources = {unknown: fluxes[starts[unknown] : starts[unknown + 1]] for unknown in range(tables.size)}
    sources |= {
        at: [each.arrivals, each.hazard, each.state] for each in plan.timed_compartments for at in each.outflows
    }
    pending = [*(plan.unknowns[node] for node in job.recorded), *tables.amount.tolist(), *tables.condition.tolist()]
    pending += [*tables.source.tolist(), *tables.agenda_period.tolist()]
    found = set()
    while pending:
        if (register := pending.pop()) not in found:
            found.add(register)
            pending += sources.get(register, program.operands[register])
    return found
