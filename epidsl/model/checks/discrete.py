"""What discrete time asks of a model's time range."""

from epidsl.diagnostics.collector import Collector
from epidsl.model import network as net
from epidsl.syntax.spelling import number_text


def check_discrete(network: net.Network, found: Collector) -> None:
    timeline = network.spec.timeline
    if timeline is None or timeline.limits is None or not timeline.discrete:
        return
    for verb, time, formula in (
        ("start", network.start, timeline.limits.low),
        ("end", network.end, timeline.limits.high),
    ):
        if time is not None and time % 1 > 0:
            message = f"discrete time cannot {verb} at {number_text(time)}"
            found.report("E0703", formula.span, message, "give a whole number, as time moves in steps of 1")
