"""The periods of `every`."""

from collections.abc import Iterator

from epidsl.diagnostics.records import Diagnostic
from epidsl.model import network as net
from epidsl.model.spec import Every
from epidsl.syntax.spelling import number_text

_MOST_FIRINGS = 10_000_000_000


def too_frequent(network: net.Network, end: float) -> Iterator[Diagnostic]:
    """The events with a fixed period that a run to this end could not get through."""
    for it in network.interventions:
        trigger, written = it.trigger, it.event.trigger
        if not (isinstance(trigger, net.Period) and isinstance(written, Every)):
            continue
        period, last = network.constant(trigger.length), min(end, trigger.last)
        first = network.start if trigger.first is None else max(trigger.first, network.start)
        if period and last - first > _MOST_FIRINGS * period:
            message = f"with the period {number_text(period)} this fires more than {_MOST_FIRINGS:,} times"
            fix = "give a longer period, or write an arrow with a rate"
            yield Diagnostic("E0602", f"{message} by t = {number_text(last)}", written.period.span, fix)
