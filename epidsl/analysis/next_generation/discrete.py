"""New infections in discrete time.

With T the step without them, the step is T + F, and V is 1 - T. So F has those of a step's new cases who last until
its end, wherever its later phases take them.
"""

from collections.abc import Sequence
from dataclasses import replace

import sympy
from sympy import Expr, Symbol

from epidsl.symbolic.equations import Flow, substituted, terms_of
from epidsl.symbolic.steps import Difference, Stage

Rows = dict[Symbol, Expr]


def split_step(steps: Difference, infected: Sequence[Symbol]) -> tuple[Rows, Rows, Difference]:
    """The gains and the losses of the infected, and the equations of the others when nobody is; all without imports."""
    ill, memory = set(infected), steps.memory()
    nobody = dict.fromkeys((*infected, *(it.flux for at in infected for it in steps.exits.get(at, ()))), sympy.S.Zero)

    def local(flow: Flow) -> Expr:
        return flow.rate - substituted(flow.rate, nobody) if ill.intersection(flow.gives) else flow.rate

    def old(flow: Flow) -> Expr:
        is_new = sum(n for it, n in flow.change.items() if it in ill) > 0
        return sympy.S.Zero if is_new else local(flow)

    def fading(stage: Stage) -> Stage:
        """An infected var keeps only what comes from its own last value."""
        if stage.var not in ill:
            return stage
        return replace(stage, value=sympy.Add(*(it for it in terms_of(stage.value) if it.has(stage.var))))

    whole = steps.of(steps.walk(memory=memory, adjust=local))
    rest = steps.of(steps.walk([fading(it) for it in steps.stages], memory, old)).rates
    without = whole.replaced(nobody)
    healthy = replace(
        without,
        compartments=tuple(it for it in steps.compartments if it not in ill),
        flows=tuple(it for it in without.flows if ill.isdisjoint(it.change)),
        exits={it: way for it, way in steps.exits.items() if it not in ill},
    )
    return {it: whole.rates[it] - rest[it] for it in infected}, {it: -rest[it] for it in infected}, healthy
