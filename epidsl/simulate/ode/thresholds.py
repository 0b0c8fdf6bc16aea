"""Decides whether a switch that chatters is a threshold along which the state can be let slide."""

from epidsl.codegen.flow import FlowPlan
from epidsl.codegen.flow_sliding import Threshold, compared
from epidsl.runtime.flow.records import Solve

_NEAR = 1e-6


def sliding_threshold(plan: FlowPlan, run: Solve) -> Threshold | None:
    """None if an `on` or another switch turns there too, as sliding would leave that one on one side for good."""
    tape, switch = plan.tape, int(plan.tables.held[run.culprit])
    threshold = compared(tape, switch)
    if threshold is None or switch >= plan.written or {threshold, threshold[::-1]} & set(plan.thresholds):
        return None
    conditions = set(tape.needs(plan.tables.condition.tolist()))
    read = _unknowns(plan, switch)
    for other in plan.tables.held.tolist():
        is_same = compared(tape, other) in (threshold, threshold[::-1]) and other not in conditions
        if other < plan.written and not is_same and _is_turning(plan, run, other) and read & _unknowns(plan, other):
            return None
    return threshold


def _unknowns(plan: FlowPlan, switch: int) -> set[int]:
    return {place for place in plan.tape.moving(plan.tape.operands[switch]) if place < plan.tables.size}


def _is_turning(plan: FlowPlan, run: Solve, switch: int) -> bool:
    (live,) = plan.tape.operands[switch]
    # The search for the turn has left the values of that moment in `low`.
    first, *others = run.low[list(plan.tape.operands[live])]
    second = others[0] if others else first.round()
    return abs(first - second) <= _NEAR * (abs(first) + abs(second) + _NEAR)
