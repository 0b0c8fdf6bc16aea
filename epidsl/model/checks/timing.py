"""Checks of time: the conditions of `on`, the periods of `every`, and the range of a model in discrete time."""

from collections.abc import Iterator

from epidsl.diagnostics.collector import Collector
from epidsl.diagnostics.records import Diagnostic
from epidsl.ir.operations import OPERATIONS
from epidsl.model import expressions as ex
from epidsl.model import network as net
from epidsl.model.expressions import Expr
from epidsl.model.shapes import slot_position
from epidsl.model.spec import Every
from epidsl.syntax.spelling import number_text

_STEPWISE = {name for name, operation in OPERATIONS.items() if operation.kind != "arithmetic"}
_MOST_FIRINGS = 10_000_000_000


def check_conditions(network: net.Network, found: Collector) -> None:
    if network.spec.discrete:
        return
    conditions = {
        event.trigger.holds: event.event for event in network.interventions if isinstance(event.trigger, net.Condition)
    }
    smooth: set[int] = {network.time}
    momentary: set[int] = set()
    for node_id in network.needs(conditions):
        node = network.nodes[node_id]
        if isinstance(node, net.Computed):
            is_smooth, is_momentary = _is_smooth(node.shape, node, smooth), _has_instant(node, smooth, network.time)
        else:
            is_step = isinstance(node, net.Curve) and not node.linear
            is_smooth, is_momentary = not is_step and not smooth.isdisjoint(node.operands), False
        smooth |= {node_id} if is_smooth else set()
        momentary |= {node_id} if is_momentary or not momentary.isdisjoint(node.operands) else set()
    for event in (event for holds, event in conditions.items() if holds in momentary):
        message = "this '==' holds for an instant of time, which rounding can make a stochastic run miss"
        found.report("W0605", event.span, message, "write '>=' or '<=', or use 'at' or 'every'")


def _is_smooth(part: Expr, node: net.Computed, smooth: set[int]) -> bool:
    """Whether it changes with the time other than by steps."""
    if part.is_Symbol:
        return node.operands[slot_position(part)] in smooth
    stepwise = isinstance(part, ex.Apply) and part.name in _STEPWISE
    return not stepwise and any(_is_smooth(operand, node, smooth) for operand in ex.operands(part))


def _has_instant(node: net.Computed, smooth: set[int], time: int) -> bool:
    """Whether an `==` compares a continuously changing value, other than the time itself, which is hit exactly."""
    for part in ex.walk(node.shape):
        if isinstance(part, ex.Apply) and part.name == "equal":
            moving = [side for side in part.operands if _is_smooth(side, node, smooth)]
            if [node.operands[slot_position(side)] if side.is_Symbol else None for side in moving] not in ([], [time]):
                return True
    return False


def too_frequent(network: net.Network, end: float) -> Iterator[Diagnostic]:
    """The events with a fixed period that a run to this end could not get through."""
    for event in network.interventions:
        trigger, written = event.trigger, event.event.trigger
        if not (isinstance(trigger, net.Period) and isinstance(written, Every)):
            continue
        period, last = network.constant(trigger.length), min(end, trigger.last)
        first = network.start if trigger.first is None else max(trigger.first, network.start)
        if period and last - first > _MOST_FIRINGS * period:
            message = f"with the period {number_text(period)} this fires more than {_MOST_FIRINGS:,} times"
            fix = "give a longer period, or write an arrow with a rate"
            yield Diagnostic("E0602", f"{message} by t = {number_text(last)}", written.period.span, fix)


def check_discrete(network: net.Network, found: Collector) -> None:
    timeline = network.spec.timeline
    if timeline is None or timeline.limits is None or not timeline.discrete:
        return
    limits = timeline.limits
    for verb, time, formula in ("start", network.start, limits.low), ("end", network.end, limits.high):
        if time is not None and time % 1 > 0:
            message = f"discrete time cannot {verb} at {number_text(time)}"
            found.report("E0703", formula.span, message, "give a whole number, as time moves in steps of 1")
