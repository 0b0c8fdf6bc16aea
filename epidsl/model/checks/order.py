"""Warns where the order in which the members of a family act at one moment changes the result.

That one member reads what another writes is not enough for a warning: a total may be conserved, and factors commute.
So the actions are run forwards and backwards on a few trial states, and the results are compared.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np

from epidsl.diagnostics.collector import Collector
from epidsl.diagnostics.records import Span
from epidsl.distributions.table import DISTRIBUTIONS
from epidsl.ir.forms import scalars
from epidsl.model import network as net
from epidsl.model.evaluate import on_states
from epidsl.model.spec import trigger_formulas
from epidsl.model.together import by_trigger, statements, steps_of_phase

Steps = Sequence[net.Step]
Values = dict[int, np.ndarray]

_MOST_MEMBERS_TRIED, _MOST_TICKS, _MOST_MOMENTS = 40, 64, 8
# The sizes of the states that are tried, after the initial state and one in which every count is the population.
_SCALES = np.repeat(10.0 ** np.arange(-2, 8), 3)


def check_together(network: net.Network, found: Collector) -> None:
    """Refuses what `together` cannot do for members that have triggers of their own."""
    for members in (members for members in statements(network) if members[0].event.order == "together"):
        groups, event = by_trigger(members), members[0].event
        if len(groups) == 1:
            continue
        head, fix = trigger_formulas(event.trigger)[0], "give all members one trigger, or write 'in turn'"
        periods = [network.nodes[group.trigger.length] for group in groups if isinstance(group.trigger, net.Period)]
        if head and not all(isinstance(period, net.Constant) for period in periods):
            found.report("E0607", head.span, "'together' needs a fixed period where each member has its own", fix)
        delays = [group.trigger.delay for group in groups if isinstance(group.trigger, net.Condition)]
        if any(isinstance(network.nodes[node], net.Draw) for node in network.needs(filter(None, delays))):
            found.report("E0607", event.span, "'together' cannot draw a delay where each member has its own 'on'", fix)
        clocked, filled = network.exits().keys(), set[int | None]()
        for group in groups:
            if both := clocked & filled & {step.source for step in group.steps}:
                message = f"members with triggers of their own cannot fill and empty {network.state(min(both)).name}"
                found.report("E0607", event.span, f"{message} together, as it has a timed arrow", fix)
            filled.update(step.target for step in group.steps)


def check_order(network: net.Network, found: Collector) -> None:
    for members in (members for members in statements(network) if len(members) > 1 and members[0].event.order is None):
        if _interacting(network, [member.steps for member in members]):
            for group in _coinciding(network, members):
                _check(network, group, members[0].event.span, "the head of the event", found)
    for phase in (phase for phase in network.spec.phases if phase.order is None):
        steps = steps_of_phase(network, phase)
        for action in phase.actions:
            own = [[step] for step in steps if step.action is action]
            _check(network, own, action.span, f"'phase {phase.name}'", found)


def _coinciding(network: net.Network, members: Sequence[net.Intervention]) -> list[list[Steps]]:
    """The largest groups of members that fire at one moment."""
    firing: dict[object, list[int]] = defaultdict(list)
    trial = _Trial(network)
    for index, member in enumerate(members):
        for moment in dict.fromkeys(_moments(network, member.trigger, trial)):
            firing[moment].append(index)
    groups = sorted(dict.fromkeys(map(tuple, firing.values())), key=len, reverse=True)
    return [[members[index].steps for index in group] for group in groups[:_MOST_MOMENTS]]


def _moments(network: net.Network, trigger: net.Timetable | net.Period | net.Condition, trial: "_Trial") -> Iterator:
    """The times of firing. Where those are unknown, a key that is equal for triggers that may fire together."""
    if isinstance(trigger, net.Timetable):
        yield from (time for time in trigger.times if network.start <= time < math.inf)
    elif isinstance(trigger, net.Condition):
        yield "step" if network.spec.discrete else trigger
        if trial.value(trigger.holds, trial.before)[0]:
            yield network.start
    elif period := network.constant(trigger.length):
        first = network.start + period if trigger.first is None else trigger.first
        first += period * np.ceil(max(network.start - first, 0.0) / period) if first < network.start else 0.0
        times = (float(scalars.snap(first + tick * period)) for tick in range(_MOST_TICKS))
        yield from (time for time in times if time <= trigger.last and time < math.inf)
    else:
        # Each member draws its own period, so only those that are not random stay in step.
        draws = any(isinstance(network.nodes[node], net.Draw) for node in network.needs([trigger.length]))
        if network.spec.discrete or not draws:
            yield "step" if network.spec.discrete else trigger
        if trigger.first is not None:
            yield trigger.first


def _interacting(network: net.Network, members: Sequence[Steps]) -> list[int]:
    """The indices of the first few members that read or set what an earlier one wrote, and of those earlier ones."""
    writers: dict[int | None, int] = {}
    involved: set[int] = set()
    for index, steps in enumerate(members):
        read = network.needs(step.amount for step in steps)
        ends = (step.target if step.action.verb == "set" else step.source for step in steps)
        if earlier := {writers[state] for state in chain(read, ends) if state is not None and state in writers}:
            involved |= {index, *sorted(earlier)[-2:]}
        if len(involved) >= _MOST_MEMBERS_TRIED:
            break
        writers |= {state: index for step in steps for state in (step.source, step.target)}
    return sorted(involved)


def _check(network: net.Network, members: Sequence[Steps], span: Span, head: str, found: Collector) -> None:
    members = [members[index] for index in _interacting(network, members)]
    if not members:
        return
    trial = _Trial(network)
    forwards, backwards = dict(trial.before), dict(trial.before)
    for steps in reversed(members):
        trial.act(steps, backwards)
    misled = []
    for steps in members:
        found_state = dict(forwards)
        in_turn, alone = trial.act(steps, forwards), trial.act(steps, dict(trial.before))
        misled.append((steps, found_state, _differ(in_turn, alone).any(axis=0)))
    matters = _differ(list(forwards.values()), list(backwards.values())).any(axis=0)
    for steps, state, differs in misled:
        if (differs & matters).any():
            ends = (end for step in steps for end in (step.source, step.target) if end is not None)
            used = [*network.needs(step.amount for step in steps), *ends]
            changed = (node for node in used if node < network.time and state[node] is not trial.before[node])
            name = network.state(next(changed)).name
            message = f"the members fire in turn, and one reads {name} after another has changed it"
            fix = f"write 'together' after {head} to work out all amounts first, or 'in turn' if this order is meant"
            found.report("W0606", span, message, fix)
            return


def _differ(these: Sequence[np.ndarray], those: Sequence[np.ndarray]) -> np.ndarray:
    return np.abs(np.subtract(these, those)) > 1e-9 * np.maximum(np.abs(these), np.abs(those))


class _Trial:
    """Runs actions on all trial states at once: each value is an array with an entry for each state.

    Amounts are capped at the source's count only in the first two states, as the others are not of the model's size.
    """

    def __init__(self, network: net.Network) -> None:
        self._network = network
        self._random = np.random.default_rng(0)
        self._size = 2 + len(_SCALES)
        self._capped = np.arange(self._size) < 2
        self._noise: dict[int, np.ndarray] = defaultdict(lambda: np.where(self._capped, 1.0, self._spread(0.0, 2.0)))
        self._unknown: dict[int, np.ndarray] = defaultdict(lambda: self._spread(0.0, 1.0))
        end = network.start + 1000 if network.end is None else network.end
        self.before = {network.time: np.append(network.start, self._spread(network.start, end)[1:])}
        starts = [self.value(initial.value, self.before)[0] for initial in network.initials]
        population = sum(starts[state] for state in network.compartments)
        for state, start in enumerate(starts):
            usual = max(population, 1.0) if network.state(state).is_compartment else start or 1.0
            self.before[state] = np.append(start, (self._spread(1.0, 10.0)[1:] * np.append(usual / 5, _SCALES)))

    def _spread(self, low: float, high: float) -> np.ndarray:
        return self._random.uniform(low, high, self._size)

    def value(self, root: int, state: Values) -> np.ndarray:
        network, known = self._network, {}
        for index in network.needs([root]):
            node = network.nodes[index]
            if index in state:
                known[index] = state[index]
            elif isinstance(node, net.Draw):
                known = on_states(network, node.operands, known)
                known[index] = self._draw(node, [known[operand] for operand in node.operands]) * self._noise[index]
            elif isinstance(node, net.Past):
                known[index] = self._unknown[index] + state[node.operands[0]] * (not network.constant(node.operands[1]))
            elif isinstance(node, net.Lag | net.Integral) or (not node.operands and network.constant(index) is None):
                known[index] = self._unknown[index]
        return np.broadcast_to(on_states(network, [root], known)[root], self._size)

    def _draw(self, draw: net.Draw, operands: list[np.ndarray]) -> np.ndarray:
        """A stand-in for a draw that is near its mean but depends on every argument."""
        copies, *arguments = (np.broadcast_to(operand, self._size) for operand in operands)
        return copies * (DISTRIBUTIONS[draw.form].mean(*arguments) + 1e-6 * sum(arguments) * ~self._capped)

    def act(self, steps: Iterable[net.Step], state: Values) -> list[np.ndarray]:
        """Changes the state, and gives what each step did."""
        done = []
        for step in steps:
            amount = self.value(step.amount, state)
            if step.source is not None:
                amount = np.where(self._capped, np.minimum(amount, state[step.source]), amount)
                state[step.source] = state[step.source] - amount
            if step.target is not None and step.action.verb == "set":
                done.append(amount - state[step.target])
                state[step.target] = amount
            elif step.target is not None:
                state[step.target] = state[step.target] + amount
            done.append(amount)
        return done
