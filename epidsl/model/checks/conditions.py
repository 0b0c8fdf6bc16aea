"""The conditions of `on`."""

from epidsl.diagnostics.collector import Collector
from epidsl.model import expressions as ex
from epidsl.model import network as net
from epidsl.model.expressions import Expr
from epidsl.model.shapes import slot_position

_STEPWISE = {
    "floor",
    "ceil",
    "less",
    "at_most",
    "greater",
    "at_least",
    "equal",
    "unequal",
    "negation",
    "both",
    "either",
}


def check_conditions(network: net.Network, found: Collector) -> None:
    if network.spec.discrete:
        return
    conditions = {it.trigger.holds: it.event for it in network.interventions if isinstance(it.trigger, net.Condition)}
    smooth: set[int] = {network.time}
    fleeting: set[int] = set()
    for place in network.needs(conditions):
        node = network.nodes[place]
        if isinstance(node, net.Computed):
            is_smooth, is_fleeting = _is_smooth(node.shape, node, smooth), _has_instant(node, smooth, network.time)
        else:
            is_step = isinstance(node, net.Curve) and not node.linear
            is_smooth, is_fleeting = not is_step and not smooth.isdisjoint(node.operands), False
        smooth |= {place} if is_smooth else set()
        fleeting |= {place} if is_fleeting or not fleeting.isdisjoint(node.operands) else set()
    for event in (event for holds, event in conditions.items() if holds in fleeting):
        message = "this '==' holds for an instant of time, which rounding can make a stochastic run miss"
        found.report("W0605", event.span, message, "write '>=' or '<=', or use 'at' or 'every'")


def _is_smooth(part: Expr, node: net.Computed, smooth: set[int]) -> bool:
    """Whether it changes with the time other than by steps."""
    if part.is_Symbol:
        return node.operands[slot_position(part)] in smooth
    stepwise = isinstance(part, ex.Apply) and part.name in _STEPWISE
    return not stepwise and any(_is_smooth(operand, node, smooth) for operand in ex.operands(part))


def _has_instant(node: net.Computed, smooth: set[int], time: int) -> bool:
    """The time itself does take every value that it is compared with."""
    for part in ex.walk(node.shape):
        if isinstance(part, ex.Apply) and part.name == "equal":
            moving = [side for side in part.operands if _is_smooth(side, node, smooth)]
            if [node.operands[slot_position(side)] if side.is_Symbol else None for side in moving] not in ([], [time]):
                return True
    return False
