"""New infections in discrete time.

With T the step without them, the step is T + F, and V is 1 - T. So F has those of a step's new cases who last until
its end, wherever its later phases take them.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import sympy
from sympy import Expr, Symbol

from epidsl.diagnostics.records import Span
from epidsl.symbolic.equations import Flow, substituted, terms_of
from epidsl.symbolic.steps import Difference, StepStage

Rows = dict[Symbol, Expr]


def split_step(steps: Difference, infected: Sequence[Symbol], named: Collection[Span]) -> tuple[Rows, Rows, Difference]:
    """The gains and the losses of the infected, and the equations of the others when nobody is; all without imports."""
    ill, memory = set(infected), steps.memory()
    nobody = dict.fromkeys((*infected, *(way.flux for at in infected for way in steps.exits.get(at, ()))), sympy.S.Zero)

    def local(flow: Flow) -> Expr:
        return flow.rate - substituted(flow.rate, nobody) if ill.intersection(flow.gives) else flow.rate

    def old(flow: Flow) -> Expr:
        is_new = sum(n for state, n in flow.change.items() if state in ill) > 0
        return sympy.S.Zero if (flow.span in named if named else is_new) else local(flow)

    def fading(stage: StepStage) -> StepStage:
        """An infected var keeps only what comes from its own last value."""
        if stage.var not in ill:
            return stage
        return replace(stage, value=sympy.Add(*(term for term in terms_of(stage.value) if term.has(stage.var))))

    whole = steps.of(steps.walk(memory=memory, adjust=local))
    rest = steps.of(steps.walk([fading(stage) for stage in steps.stages], memory, old)).rates
    without = whole.replaced(nobody)
    healthy = replace(
        without,
        compartments=tuple(state for state in steps.compartments if state not in ill),
        flows=tuple(flow for flow in without.flows if ill.isdisjoint(flow.change)),
        exits={state: way for state, way in steps.exits.items() if state not in ill},
    )
    gains = {state: whole.rates[state] - rest[state] for state in infected}
    return gains, {state: -rest[state] for state in infected}, healthy
