"""Tells why a run stopped: the line, the time and the state."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from epidsl.diagnostics.collector import listing
from epidsl.diagnostics.records import Diagnostic, Span
from epidsl.maths import scalars
from epidsl.model import network as net
from epidsl.model.evaluate import on_states
from epidsl.model.graph import law_fault
from epidsl.syntax.spelling import number_text

_NOT_A_NUMBER = "look for a root or a logarithm of a negative number, or for infinity less infinity"


@dataclass(frozen=True)
class Moment:
    """`values` has those of the states and of the counts of firings, by node."""

    network: net.Network
    time: float
    values: Mapping[int, float]

    def value(self, node: int) -> float:
        return float(on_states(self.network, [node], {**self.values, self.network.time: self.time}, scalars)[node])

    def rate(self, transition: net.Transition) -> float:
        ways = math.prod(math.comb(int(self.values[state]), copies) for state, copies in transition.reactants.items())
        return self.value(transition.value) * (ways if transition.arrow.kind == "mass action" else 1) if ways else 0.0

    def fault(self, code: str, span: Span, message: str, fix: str, about: Iterable[int]) -> Diagnostic:
        read = [(self.network.nodes[node], self.values.get(node)) for node in self.network.needs(about)]
        state = [
            f"{it.name} = {number_text(value or 0)}" for it, value in read if isinstance(it, net.State | net.Firings)
        ]
        advice = f"the state: {listing(state, most=16)}\n{fix}" if state else fix
        return Diagnostic(code, f"at t = {number_text(self.time)}, {message}", span, advice)


def _spelled(value: float) -> str:
    return "not a number" if math.isnan(value) else "infinite" if math.isinf(value) else number_text(value)


def bad_rate(moment: Moment, transition: net.Transition, rate: float) -> Diagnostic:
    fix = "a rate cannot be negative; write max(0, …) if it should stop there"
    if not rate < 0:
        fix = _NOT_A_NUMBER if math.isnan(rate) else "look for a division by 0, or for growth without bound"
    message = f"the rate of {moment.network.describe(transition)} is {_spelled(rate)}"
    return moment.fault("E0901", transition.arrow.value.span, message, fix, [*transition.reactants, transition.value])


def unbounded(moment: Moment, transition: net.Transition) -> Diagnostic:
    message = f"no bound can be found for the rate of {moment.network.describe(transition)}"
    fix = "under a root, a power or a logarithm, write max(0, …) around what comes close to 0"
    return moment.fault("E0910", transition.arrow.value.span, message, fix, [transition.value])


def worst_rate(moment: Moment) -> tuple[net.Transition, float]:
    """The first arrow whose rate is invalid, or else the fastest."""
    with np.errstate(all="ignore"):
        rates = [(it, moment.rate(it)) for it in moment.network.transitions if not it.arrow.timed]
    return max(rates, key=lambda pair: pair[1] if pair[1] >= 0 else math.inf)


def bad_branches(moment: Moment, transition: net.Transition) -> Diagnostic:
    nodes = [outcome.probability for outcome in transition.outcomes if outcome.probability is not None]
    branches = transition.arrow.branches
    message = f"the probabilities of these branches are {listing(_spelled(moment.value(node)) for node in nodes)}"
    span = branches[0].probability.span.to(branches[-1].probability.span)
    return moment.fault("E0902", span, message, "each must lie in 0..1, and they must add up to 1", nodes)


def bad_stay(moment: Moment, transition: net.Transition, stay: float) -> Diagnostic:
    message = f"somebody entered for whom the stay of {moment.network.describe(transition)} is {_spelled(stay)}"
    fix = (
        _NOT_A_NUMBER
        if math.isnan(stay)
        else "nobody can leave before entering; write the time of entry plus max(0, …)"
    )
    return moment.fault("E0903", transition.arrow.value.span, message, fix, [transition.value])


def bad_draw(moment: Moment, draw: net.Draw, operands: list[float], most: float) -> Diagnostic:
    copies, *arguments = operands
    found = law_fault("E0904", draw.form, arguments, draw.span).diagnostic
    message, fix = found.message, found.fix
    if not (0 <= copies <= most and copies.is_integer()):
        message, fix = f"'SumOf' cannot add {number_text(copies)} draws", f"give a whole number from 0 to {most:,.0f}"
    return moment.fault("E0904", draw.span, message, fix, draw.operands)


def bad_amount(moment: Moment, step: net.Step, amount: float) -> Diagnostic:
    fix = "a number of individuals lies between 0 and 2^53; write max(0, …) if it may fall below"
    message = f"the value for this '{step.action.verb}' is {_spelled(amount)}"
    about = [node for node in (step.amount, step.source, step.target) if node is not None]
    return moment.fault("E0905", step.action.amount.span, message, _NOT_A_NUMBER if math.isnan(amount) else fix, about)


def bad_trigger(moment: Moment, intervention: net.Intervention, value: float) -> Diagnostic:
    trigger = intervention.trigger
    if isinstance(trigger, net.Period):
        message = f"the period of this event is {_spelled(value)}"
        return moment.fault("E0906", intervention.event.span, message, "give a period above 0", [trigger.length])
    assert isinstance(trigger, net.Condition)
    if math.isnan(value):
        return moment.fault(
            "E0906", intervention.event.span, "this condition has no value", _NOT_A_NUMBER, [trigger.holds]
        )
    message = "it cannot be told when this condition turns, as its two sides stay within rounding of each other"
    return moment.fault("E0906", intervention.event.span, message, "simplify it, or leave a margin", [trigger.holds])


def bad_initial(network: net.Network, state: int, value: float) -> Diagnostic:
    message = f"{network.state(state).name} would start at {_spelled(value)}"
    fix = "this method counts whole individuals, from 0 to 2^53; round with floor(… + 0.5)"
    return Diagnostic("E0802", message, network.initials[state].span, fix)


def stuck(moment: Moment, span: Span, about: Iterable[int]) -> Diagnostic:
    fix = "look for growth without bound, for events that set each other off, or for stays or periods of 0"
    return moment.fault("E0907", span, "this keeps firing and time no longer advances", fix, about)
