"""Lowers `together` to steps that run in order, so that kernels need no support for simultaneous actions.

The members of an event become one event. It stores every amount in a hidden var, removes all who leave, makes the
assignments, and only then adds the arrivals. So nobody is moved twice, and no newcomer's clock is stopped.

Members with triggers of their own stay separate. Each becomes two events, one that computes amounts and one that
acts, and all of the first kind fire before any of the second.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import count, groupby

from epidsl.model import network as net
from epidsl.model.renumbering import with_vars
from epidsl.model.spec import Phase, indices_of, trigger_formulas
from epidsl.syntax.tree import Verb


def statements(network: net.Network) -> Iterator[list[net.Intervention]]:
    """The members of each event."""
    return (list(members) for _, members in groupby(network.interventions, lambda member: member.event))


def steps_of_phase(network: net.Network, phase: Phase) -> list[net.Step]:
    spans = {action.span for action in phase.actions}
    return [step for step in network.phase_steps if step.action.span in spans]


def by_trigger(members: Sequence[net.Intervention]) -> list[net.Intervention]:
    """The members of one event, joined where the indices of its head have the same values."""
    indices = indices_of(trigger_formulas(members[0].event.trigger))
    groups: dict[tuple, list[net.Intervention]] = {}
    for member in members:
        groups.setdefault(tuple(member.binding[index] for index in indices), []).append(member)
    return [replace(own[0], steps=tuple(step for member in own for step in member.steps)) for own in groups.values()]


def as_written(network: net.Network, steps: Iterable[net.Step]) -> list[net.Step]:
    """The steps as the user wrote them, for code that reads a network without running it."""
    written = (step.stands_for or step for step in steps)
    return [step for step in written if not (is_hidden(network, step.amount) or is_hidden(network, step.target))]


def written_steps(network: net.Network) -> list[net.Step]:
    return as_written(network, network.steps)


def is_bookkeeping(network: net.Network, step: net.Step) -> bool:
    """Whether the step only notes an amount, or passes on those whom an earlier step has taken."""
    if step.action.verb == "set":
        return is_hidden(network, step.target)
    return step.action.verb == "add" and step.action.source is not None


def is_hidden(network: net.Network, node: int | None) -> bool:
    return node is not None and node < network.time and network.state(node).is_hidden


def lower_together(network: net.Network) -> net.Network:
    phases = [phase for phase in network.spec.phases if phase.order == "together"]
    steps = [step for event in network.interventions if event.event.order == "together" for step in event.steps]
    steps += [step for phase in phases for step in steps_of_phase(network, phase)]
    if not steps:
        return network
    # Each step needs a var for its amount, and one with a source another for the number taken. One var is scratch.
    needed = 1 + len(steps) + sum(step.source is not None for step in steps)
    hidden = [net.State("the amount", (number,), False, True) for number in range(needed)]
    return _TogetherLowering(with_vars(network, hidden), network.time).network()


class _TogetherLowering:
    def __init__(self, network: net.Network, first_hidden: int) -> None:
        self._network = network
        self._copy, self._unused = first_hidden, count(first_hidden + 1)
        self._zero = network.initials[-1].value

    def network(self) -> net.Network:
        network, phase_steps = self._network, list[net.Step]()
        interventions = [event for members in statements(network) for event in self._event(members)]
        for phase in network.spec.phases:
            steps = steps_of_phase(network, phase)
            phase_steps += sum(self._stages(steps, False), ()) if phase.order == "together" else steps
        return replace(network, interventions=tuple(interventions), phase_steps=tuple(phase_steps))

    def _event(self, members: list[net.Intervention]) -> list[net.Intervention]:
        if members[0].event.order != "together":
            return members
        groups = by_trigger(members)
        if len(groups) == 1:
            return [replace(groups[0], steps=sum(self._stages(groups[0].steps, False), ()))]
        stages = zip(*(self._stages(group.steps, True) for group in groups), strict=True)
        return [replace(group, steps=steps) for stage in stages for group, steps in zip(groups, stage, strict=True)]

    def _stages(self, steps: Sequence[net.Step], apart: bool) -> tuple[tuple[net.Step, ...], tuple[net.Step, ...]]:
        """The steps that work out the amounts, and those that act. If `apart`, other members may act in between."""
        amounts, takes, sets, arrivals = (list[net.Step]() for _ in range(4))
        for step in steps:
            amount = next(self._unused)
            amounts.append(replace(_like(step, "set", step.amount, None, amount), stands_for=step))
            if step.source is None:
                (sets if step.action.verb == "set" else arrivals).append(replace(step, amount=amount))
                continue
            taken = next(self._unused)
            if apart:
                # A move out of a copy of the source limits the amount to what is there before anybody arrives.
                amounts += [
                    _like(step, "set", step.source, None, self._copy),
                    _like(step, "set", self._zero, None, taken),
                    _like(step, "move", amount, self._copy, taken),
                    _like(step, "set", taken, None, amount),
                ]
            if step.target is None:
                takes.append(replace(step, amount=amount))
            else:
                takes += [_like(step, "set", self._zero, None, taken), _like(step, "move", amount, step.source, taken)]
                arrivals.append(_like(step, "add", taken, None, step.target))
        return tuple(amounts), (*takes, *sets, *arrivals)


def _like(step: net.Step, verb: Verb, amount: int, source: int | None, target: int | None) -> net.Step:
    """A step with the source span of another, for messages."""
    return net.Step(replace(step.action, verb=verb), amount, source, target)
