"""The events that time sets off, as all kernels list them."""

import math
from typing import NamedTuple

from epidsl.model import network as net
from epidsl.runtime.batch import ADD, MOVE, REMOVE, SET

VERBS = {"add": ADD, "remove": REMOVE, "move": MOVE, "set": SET}


class AgendaEntry(NamedTuple):
    """One time of an `at`, or an `every` with the node of its period. Without `from`, that skips its origin."""

    event: int
    origin: float
    skips_origin: bool = False
    last: float = math.inf
    period: int | None = None


def agenda(network: net.Network) -> list[AgendaEntry]:
    entries = []
    for event, intervention in enumerate(network.interventions):
        trigger = intervention.trigger
        if isinstance(trigger, net.Timetable):
            entries += [AgendaEntry(event, time) for time in trigger.times]
        elif isinstance(trigger, net.Period):
            origin = network.start if trigger.first is None else trigger.first
            entries.append(AgendaEntry(event, origin, trigger.first is None, trigger.last, trigger.length))
    return entries
