"""Shares out a cohort among the branches of a timed arrow, when all of it leaves at one moment."""

import numpy as np

from epidsl.diagnostics.errors import RunError
from epidsl.ir.forms.scalars import PROBABILITY_SLACK
from epidsl.methods import faults
from epidsl.methods.faults import Moment
from epidsl.methods.ode.failures import moment_of
from epidsl.methods.ode.kernel.records import OdeRun
from epidsl.methods.ode.plan import OdePlan
from epidsl.model import network as net
from epidsl.results.ensemble import Floats

_MOST_STEPS = 2000


def depart(plan: OdePlan, run: OdeRun, transition: net.Transition, number: float) -> Floats:
    """Changes the state, and gives the number who took each branch."""
    if not number > 0:
        return np.zeros(len(transition.outcomes))
    registers = plan.shares[transition]
    if any(register < plan.tables.size and plan.program.moves(register) for register in plan.program.needs(registers)):
        taken = _one_by_one(plan, run, transition, number)
    else:
        if not _are_valid(run.values[registers], PROBABILITY_SLACK):
            raise RunError([faults.bad_branches(moment_of(plan, run), transition)])
        taken = number * run.values[registers]
    for node, change in _changes(plan, transition, taken).items():
        run.state[plan.unknowns[node]] += change
    return taken


def _are_valid(shares: Floats, slack: float) -> bool:
    return shares.min() >= -slack and abs(shares.sum() - 1) <= slack


def _changes(plan: OdePlan, transition: net.Transition, taken: Floats) -> dict[int, float]:
    """By node."""
    counts = list(plan.unknowns)[plan.network.time :]
    changes = {node: taken.sum() for node in counts if plan.network.nodes[node] in transition.counters}
    for outcome, number in zip(transition.outcomes, taken, strict=True):
        for state, delta in transition.change(outcome).items():
            changes[state] = changes.get(state, 0.0) + delta * number
    return changes


def _one_by_one(plan: OdePlan, run: OdeRun, transition: net.Transition, number: float) -> Floats:
    """Each who leaves sees the state that those before have made, as in the jump process."""
    # Imported only now, as SciPy's solvers take longer to import than most models to solve.
    from scipy.integrate import RK45

    before = moment_of(plan, run)
    nodes = [outcome.probability for outcome in transition.outcomes if outcome.probability is not None]

    def after(taken: Floats) -> Moment:
        changed = {node: before.values[node] + change for node, change in _changes(plan, transition, taken).items()}
        return Moment(plan.network, run.time, {**before.values, **changed})

    def shares(_gone: float, taken: Floats) -> Floats:
        return np.array(list(map(after(taken).value, nodes)))

    with np.errstate(all="ignore"):
        if not _are_valid(shares(0.0, np.zeros(len(nodes))), PROBABILITY_SLACK):
            raise RunError([faults.bad_branches(before, transition)])
        options = {"rtol": max(run.rtol, 1e-12), "atol": run.rtol * number / 100, "max_step": number / 8}
        solver = RK45(shares, 0.0, np.zeros(len(nodes)), number, first_step=number / 8, **options)
        for _ in range(_MOST_STEPS):
            solver.step()
            if solver.status == "finished":
                return solver.y
            if solver.status == "failed" or not _are_valid(solver.f, PROBABILITY_SLACK + 100 * run.rtol):
                raise RunError([faults.bad_branches(after(solver.y), transition)])
    message = "these branches switch back and forth without end"
    raise RunError([after(solver.y).fault("E0920", transition.arrow.span, message, "smooth the switch", nodes)])
