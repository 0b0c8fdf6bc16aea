"""Estimates from the ODE model how many firings a stochastic run has left. No result rests on this estimate."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from epidsl.diagnostics.errors import RunError
from epidsl.diagnostics.records import Diagnostic
from epidsl.methods.faults import Moment
from epidsl.methods.job import Job, Watcher
from epidsl.methods.ode import driver as ode
from epidsl.model import expressions as ex
from epidsl.model import network as net
from epidsl.model.shapes import slot

_ROWS, _RTOL, _ATOL = 64, 1e-4, 1e-4
# Each solve looks this much further than the last, so that growth is seen long before it overflows.
_FURTHER = 4
_ONLY_AFTER = ex.Apply.of("choose", ex.Apply.of("greater", slot(0), slot(1)), slot(2), slot(3))


@dataclass(frozen=True)
class Outlook:
    """The `firings` expected up to the time `by`, infinite if the ODE blows up, and their rate from then on."""

    firings: float
    by: float
    pace: float

    def until(self, end: float) -> float:
        return self.firings + (self.pace * (end - self.by) if end > self.by else 0.0)


class _Quiet(Watcher):
    def __init__(self, watcher: Watcher) -> None:
        self._watcher = watcher

    def warn(self, warning: Diagnostic) -> None:
        pass

    def compiling(self) -> None:
        self._watcher.compiling()


def forecast(job: Job, moment: Moment, stride: float, enough: float, seconds: float) -> Outlook | None:
    """Looks `stride` ahead, and then ever further: to the end, or to `enough` firings.

    If the limit cannot be followed that far within the seconds, gives what it has, which may be nothing.
    """
    network, counters = _from_now(moment)
    found, end, deadline = None, float(job.times[-1]), math.inf

    def in_time() -> bool:
        return time.thread_time() < deadline

    while found is None or (found.by < end and found.firings < enough):
        stride *= _FURTHER
        times = np.unique(np.linspace(moment.time, min(moment.time + stride, end), _ROWS))
        ahead = Job(network, times, counters, job.seed, 1, _Quiet(job.watcher), _RTOL, _ATOL)
        try:
            worker = ode.prepare(ahead, checked=False).make_worker()
            deadline = time.thread_time() + seconds
            firings = worker.simulate(0, 1, in_time)[0][0].sum(axis=1)
        except RunError as error:
            return Outlook(math.inf, times[-1], 0.0) if error.diagnostics[0].code == "E0921" else found
        if (seconds := deadline - time.thread_time()) < 0:
            return found
        row = min(int(np.count_nonzero(firings < enough)), len(times) - 1)
        found = Outlook(firings[row], times[row], (firings[row] - firings[row - 1]) / (times[row] - times[row - 1]))
    return found


def _from_now(moment: Moment) -> tuple[net.Network, list[int]]:
    """The network as if it started at this moment, and the nodes that between them count all firings.

    Stays and counts of firings begin anew. The events of this moment have fired already.
    """
    network = moment.network
    nodes = list(network.nodes)
    # In a sweep or a filter the kernel has other constants than the network.
    for index, value in moment.values.items():
        if network.constant(index) not in (None, value):
            nodes[index] = net.Constant(float(value), False)

    def added(node: net.Node) -> int:
        nodes.append(node)
        return len(nodes) - 1

    now, nothing = added(net.Constant(moment.time, True)), added(net.Constant(0.0, True))

    def later(step: net.Step) -> net.Step:
        idle = step.target if step.action.verb == "set" and step.target is not None else nothing
        return replace(step, amount=added(net.Computed(_ONLY_AFTER, (network.time, now, step.amount, idle))))

    def in_phase(event: net.Intervention) -> net.Intervention:
        trigger = event.trigger
        if isinstance(trigger, net.Period) and trigger.first is None and network.constant(trigger.length):
            trigger = replace(trigger, first=network.start)
        return replace(event, trigger=trigger, steps=tuple(map(later, event.steps)))

    transitions = tuple(replace(arrow, label=arrow.label or net.Firings("", ())) for arrow in network.transitions)
    known = {node: index for index, node in enumerate(nodes) if isinstance(node, net.Firings)}
    totals = dict.fromkeys(net.Firings(arrow.label.label, ()) for arrow in transitions if arrow.label)
    counters = [known[total] if total in known else added(total) for total in totals]
    initials = tuple(
        net.Initial(added(net.Constant(float(moment.values[state]), True)), initial.span, None, None)
        for state, initial in enumerate(network.initials)
    )
    events = tuple(map(in_phase, network.interventions))
    parts = {"transitions": transitions, "initials": initials, "interventions": events}
    return replace(network, nodes=tuple(nodes), start=moment.time, **parts), counters  # type: ignore[arg-type]
