"""Tells whether the equations at one time are the model's own from then on."""

from collections.abc import Collection, Iterator, Sequence

import sympy
from sympy import Expr, Symbol

from epidsl.diagnostics.collector import line_list, listing
from epidsl.diagnostics.records import Span
from epidsl.model import network as net
from epidsl.symbolic.algebra import TIME, Algebra, exact


def changes_after(
    algebra: Algebra, at: float, in_force: Sequence[net.Intervention], held: Collection[Symbol]
) -> tuple[str, ...]:
    """What makes the model differ from its equations frozen at `at`, in clauses. These read the `held` vars and counts.

    An event that only moves individuals once, or on a condition, changes the state and not the equations.
    """
    network, found = algebra.network, []
    timed = [span.line for span, value in _time_dependent(algebra, in_force) if _varies(value, algebra, at)]
    if timed:
        found.append(f"rates depend on time ({line_list(timed)})")
    written = {
        algebra.states[it.target] for event in network.interventions for it in event.steps if it.target is not None
    }
    if names := [it.name for it in held if it in written]:
        found.append(f"events set {listing(names, most=12)}")
    if names := [it.name for it in held if it not in algebra.states]:
        found.append(f"rates depend on {listing(names, most=12)}")
    if pulsed := [it.event.span.line for it in network.interventions if _is_unsteady(it, algebra, at)]:
        found.append(f"an 'every' acts in pulses, or for a time only ({line_list(pulsed)})")
    return tuple(found)


def _time_dependent(algebra: Algebra, in_force: Sequence[net.Intervention]) -> Iterator[tuple[Span, Expr]]:
    network = algebra.network
    steps = [*network.phase_steps, *(step for it in in_force for step in it.steps)]
    nodes = [(it.action.span, it.amount, False) for it in steps]
    nodes += [(it.noise.span, it.coefficient, False) for it in network.diffusions]
    for it in network.transitions:
        nodes.append((it.arrow.span, it.value, it.arrow.kind == "leaving time"))
        nodes += [(it.arrow.span, way.probability, False) for way in it.outcomes if way.probability is not None]
    if network.time not in network.needs(node for _, node, _ in nodes):
        return
    for span, node, is_moment in nodes:
        value = algebra.node(node) - TIME * int(is_moment)
        draws = [algebra.draws[it] for it in value.free_symbols & algebra.draws.keys()]
        parts = [value, *(algebra.node(operand) for it in draws for operand in it.operands)]
        yield from ((span, it) for it in parts if it.has(TIME))


def _varies(value: Expr, algebra: Algebra, at: float) -> bool:
    """Whether it still changes after `at`, as a schedule does not past its last knot, nor a wave of amplitude 0."""
    later = sympy.Dummy(nonnegative=True)
    known = {
        it: exact(param.value)
        for it in value.free_symbols
        if (param := algebra.parameters.get(it)) and param.value is not None
    }
    return bool(value.xreplace({**known, TIME: exact(at) + later}).has(later))


def _is_unsteady(event: net.Intervention, algebra: Algebra, at: float) -> bool:
    """An `every` is a steady flow only if its period is random or is one step, and it neither starts nor ends later."""
    period, network = event.trigger, algebra.network
    if not isinstance(period, net.Period) or period.last < at:
        return False
    ends = {it for step in event.steps for it in (step.source, step.target) if it is not None}
    if ends.isdisjoint(network.flowing):
        return False
    length = algebra.node(period.length).xreplace(algebra.values())
    is_even = sympy.S(length).has(*algebra.draws) or (network.spec.discrete and length == 1)
    return (
        not is_even
        or period.last < float("inf")
        or (period.first is not None and period.first > at + network.spec.discrete)
    )
