"""Tells of a wave that has grown from less than one individual, or from less than the solver resolves."""

from collections.abc import Iterator

from epidsl.codegen.flow import FlowPlan
from epidsl.diagnostics.records import Diagnostic, Span
from epidsl.runtime.flow.records import DEEPEST, FEW, LOST, Solve

# A model in which no compartment ever holds so many is taken to be in shares, not in individuals.
_POPULATION = 20.0


def told(plan: FlowPlan, run: Solve) -> Iterator[Diagnostic]:
    if run.wave[LOST]:
        name, span = _named(plan, run.wave[LOST] - 1)
        message = f"{name} grows again after falling below {run.resolution:.0e}, where it is not followed"
        if not run.is_relative:
            fix = "leave out atol, and small numbers keep their relative accuracy"
        elif run.resolution > 1e10 * DEEPEST:
            fix = "it then rests on the far tail of a stay, which is known only for a single law with no rival"
        else:
            fix = "numbers end there; if cases are brought in from outside, add an arrow for that"
        yield Diagnostic("W0924", f"{message}, so the time and size of that wave are unreliable", span, fix)
    elif run.wave[FEW] and run.peak[plan.tables.is_compartment].max() >= _POPULATION:
        name, span = _named(plan, run.wave[FEW] - 1)
        trough = f"{run.wave_from[FEW]:.2g} at t = {run.wave_at[FEW]:.4g}"
        message = f"a wave of {name} grows from {trough}, which is far less than one individual"
        fix = "a stochastic run would have died out; compare with the method exact, or add an arrow for imported cases"
        yield Diagnostic("W0923", message, span, fix)


def _named(plan: FlowPlan, state: int) -> tuple[str, Span]:
    return plan.network.state(state).name, plan.network.initials[state].span
