"""Tells why a run stopped: the line, the time and the state."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import networkx as nx
import numpy as np

from epidsl.diagnostics.collector import line_list, listing
from epidsl.diagnostics.records import Diagnostic, Span
from epidsl.ir.forms import scalars
from epidsl.model import network as net
from epidsl.model.checks.subscripts import absent_member
from epidsl.model.evaluate import on_states
from epidsl.model.graph import law_fault
from epidsl.model.history import lags_within_a_run
from epidsl.model.means import means_of
from epidsl.model.together import is_hidden
from epidsl.syntax.spelling import number_text

_NOT_A_NUMBER = "look for a root or a logarithm of a negative number, or for infinity less infinity"


@dataclass(frozen=True)
class Moment:
    """A run at one time. `values` has the states and the counts of firings, by node."""

    network: net.Network
    time: float
    values: Mapping[int, float]

    def value(self, node: int) -> float:
        return float(on_states(self.network, [node], {**self.values, self.network.time: self.time}, scalars)[node])

    def rate(self, transition: net.Transition) -> float:
        ways = math.prod(math.comb(int(self.values[state]), copies) for state, copies in transition.reactants.items())
        return self.value(transition.value) * (ways if transition.arrow.kind == "mass action" else 1) if ways else 0.0

    def fault(self, code: str, span: Span, message: str, fix: str, about: Iterable[int]) -> Diagnostic:
        about = list(about)
        # A run stops at the step of a subscript, or within rounding of it.
        if absent := absent_member(self.network, about, self.time + np.array([0, 1e-9]) * max(1, abs(self.time))):
            return absent
        shown = (node for node in self.network.needs(about) if not is_hidden(self.network, node))
        read = [(self.network.nodes[node], number_text(self.values.get(node) or 0)) for node in shown]
        state = [f"{node.name} = {value}" for node, value in read if isinstance(node, net.State | net.Firings)]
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
        rates = [(arrow, moment.rate(arrow)) for arrow in moment.network.transitions if not arrow.arrow.timed]
    return max(rates, key=lambda pair: pair[1] if pair[1] >= 0 else math.inf)


def bad_branches(moment: Moment, transition: net.Transition) -> Diagnostic:
    nodes = [outcome.probability for outcome in transition.outcomes if outcome.probability is not None]
    branches = transition.arrow.branches
    message = f"the probabilities of these branches are {listing(_spelled(moment.value(node)) for node in nodes)}"
    span = branches[0].probability.span.to(branches[-1].probability.span)
    return moment.fault("E0902", span, message, "each must lie in 0..1, and they must add up to 1", nodes)


def bad_stay(moment: Moment, transition: net.Transition, stay: float) -> Diagnostic:
    message = f"somebody entered for whom the stay of {moment.network.describe(transition)} is {_spelled(stay)}"
    fix = "nobody can leave before entering; write the time of entry plus max(0, …)"
    fix = _NOT_A_NUMBER if math.isnan(stay) else fix
    return moment.fault("E0903", transition.arrow.value.span, message, fix, [transition.value])


def bad_draw(moment: Moment, draw: net.Draw, operands: list[float], most: float) -> Diagnostic:
    copies, *arguments = operands
    found = law_fault("E0904", draw.form, arguments, draw.span).diagnostic
    message, fix = found.message, found.fix
    if not (0 <= copies <= most and copies.is_integer()):
        message, fix = f"'SumOf' cannot add {number_text(copies)} draws", f"give a whole number from 0 to {most:,.0f}"
    return moment.fault("E0904", draw.span, message, fix, draw.operands)


def bad_amount(moment: Moment, step: net.Step, amount: float) -> Diagnostic:
    step = step.stands_for or step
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
    message = "it cannot be told when this condition turns, as its two sides stay within rounding of each other"
    fix = "simplify it, or leave a margin"
    if math.isnan(value):
        message, fix = "this condition has no value", _NOT_A_NUMBER
    return moment.fault("E0906", intervention.event.span, message, fix, [trigger.holds])


def bad_delay(moment: Moment, intervention: net.Intervention, delay: float) -> Diagnostic:
    assert isinstance(intervention.trigger, net.Condition)
    fix = _NOT_A_NUMBER if math.isnan(delay) else "an event cannot act before its condition turns; write max(0, …)"
    message = f"the delay of this event is {_spelled(delay)}"
    return moment.fault("E0906", intervention.event.span, message, fix, [intervention.trigger.delay or 0])


def bad_integral(moment: Moment, node: int) -> Diagnostic:
    integral = moment.network.nodes[node]
    assert isinstance(integral, net.Integral)
    fix = "look for a division by something near 0, a root or a logarithm below 0, or a very fast oscillation"
    message = "this integral cannot be computed any further"
    return moment.fault("E0910", integral.span, message, fix, [node, *integral.operands])


def too_much_history(moment: Moment) -> Diagnostic:
    network = moment.network
    spans = [lag.span for node in lags_within_a_run(network) if isinstance(lag := network.nodes[node], net.Lag)]
    spans += [event.event.span for event in network.interventions if getattr(event.trigger, "delay", None) is not None]
    fix = "look for growth without bound; for a population this large, use the method ode"
    return moment.fault("E0909", spans[0], "there is no memory for all that has happened within this delay", fix, [])


def bad_initial(network: net.Network, state: int, value: float) -> Diagnostic:
    message = f"{network.state(state).name} would start at {_spelled(value)}"
    fix = "this method counts whole individuals, from 0 to 2^53; round with floor(… + 0.5)"
    return Diagnostic("E0802", message, network.initials[state].span, fix)


def overflow(moment: Moment, transition: net.Transition) -> Diagnostic:
    message = f"{moment.network.describe(transition)} makes a count too large to keep"
    about = [state for outcome in transition.outcomes for state in outcome.products]
    fix = "look for growth without bound; individuals are counted up to 2^53"
    return moment.fault("E0941", transition.arrow.span, message, fix, about)


def busiest(moment: Moment, growing: bool = False) -> net.Transition:
    """The arrow that fires most; if `growing`, of those that add to the population. A stay counts by its mean."""
    network = moment.network
    means, roots = means_of(network, [arrow.value for arrow in network.transitions])
    values = on_states(means, roots, {**moment.values, network.time: moment.time})

    def weight(transition: net.Transition, value: float) -> tuple[bool, float]:
        if transition.arrow.timed:
            value = 1 / max(value - moment.time * (transition.arrow.kind == "leaving time"), 1e-100)
        ways = math.prod(np.float64(moment.values[state]) ** n for state, n in transition.reactants.items())
        rate = abs(value) * (min(ways, 1) if transition.arrow.kind == "as written" else ways)
        adds = any(sum(transition.change(outcome).values()) > 0 for outcome in transition.outcomes)
        return growing and adds and rate > 0, rate if rate > 0 else 0.0

    pairs = zip(network.transitions, (float(values[root]) for root in roots), strict=True)
    with np.errstate(all="ignore"):
        return max(pairs, key=lambda pair: weight(*pair))[0]


def explosion(moment: Moment, firings: float, by: float) -> Diagnostic:
    transition, by = busiest(moment, growing=True), float(f"{by:.4g}")
    course = "blows up" if math.isinf(firings) else f"has {firings:.0e} more firings"
    message = f"the run explodes through {moment.network.describe(transition)}"
    fix = f"from here the deterministic limit {course} by about t = {number_text(by)}\n"
    fix += "look for growth without bound; if it is meant, end the run sooner, or use the method tau or ode"
    return moment.fault("E0911", transition.arrow.span, message, fix, [*transition.reactants, transition.value])


def crawling(moment: Moment, event: int, need: str) -> Diagnostic:
    """`event` is the intervention that fired last, or -1."""
    if event >= 0 or not moment.network.transitions:
        intervention = moment.network.interventions[event]
        span, about = intervention.event.span, [step.target or step.source or 0 for step in intervention.steps]
    else:
        transition = busiest(moment)
        span, about = transition.arrow.span, [*transition.reactants, transition.value]
    message = f"time advances so slowly here that the run would need {need}"
    fix = f"{_feedback_loop(moment.network, span)}look for a huge or wildly varying rate, or for a tiny stay or period"
    return moment.fault("E0907", span, message, fix, about)


def stuck(moment: Moment, span: Span, about: Iterable[int]) -> Diagnostic:
    fix = _feedback_loop(moment.network, span)
    fix += "look for growth without bound, for events that set each other off, or for stays or periods of 0"
    return moment.fault("E0907", span, "this keeps firing and time no longer advances", fix, about)


def _feedback_loop(network: net.Network, span: Span) -> str:
    """Names the other `on` events and timed arrows that can both set this one off and be set off by it."""
    graph = nx.DiGraph()
    graph.add_node(span)
    for event in network.interventions:
        if isinstance(event.trigger, net.Condition):
            graph.add_edges_from((node, event.event.span) for node in network.needs([event.trigger.holds]))
            changed = {state for step in event.steps for state in (step.source, step.target)} - {None}
            graph.add_edges_from((event.event.span, state) for state in changed)
    for state, exits in network.exits().items():
        for exit in exits:
            graph.add_edge(state, exit.arrow.span)
            graph.add_edges_from((exit.arrow.span, new) for outcome in exit.outcomes for new in outcome.products)
    loop = nx.descendants(graph, span) & nx.ancestors(graph, span)
    others = [member for member in loop if isinstance(member, Span) and member.line_text != span.line_text]
    return f"it is on a loop with {line_list(others)}\n" if others else ""
