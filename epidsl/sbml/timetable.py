"""Writes a network's events as SBML events."""

import math
from collections.abc import Iterator

from epidsl.model import network as net
from epidsl.model.spec import At, Every, Formula
from epidsl.sbml import terms
from epidsl.sbml.nodes import Nodes, no_form
from epidsl.sbml.terms import MATHML, Markup, MathTerm, child

# A trigger, and what firing assigns besides the actions.
Trigger = tuple[MathTerm, dict[str, MathTerm]]


def kept_states(network: net.Network) -> set[int]:
    """All but the hidden vars that an event sets and uses up within one firing."""
    kept = {state for state in range(network.time) if not network.state(state).is_hidden}
    for intervention in network.interventions:
        targets = {step.target for step in intervention.steps}
        kept |= {step.amount for step in intervention.steps if step.amount < network.time} - targets
    return kept


def write_events(nodes: Nodes, markup: Markup) -> None:
    """Priorities keep the order of firing, and values are taken when an event's turn comes."""
    network = nodes.network

    def waits_its_turn(event: net.Intervention) -> bool:
        """An `on` that another event sets off goes before those that are due."""
        if not isinstance(event.trigger, net.Condition) or event.trigger.delay is not None:
            return True
        return network.time in network.needs([event.trigger.holds])

    ordered = sorted(network.interventions, key=waits_its_turn)
    events = [(event, trigger) for event in ordered for trigger in _triggers(nodes, markup, event)]
    kept = kept_states(network)
    for index, (intervention, (condition, own)) in enumerate(events):
        element = markup.add("event", id=nodes.namer.fresh(f"event_{index + 1}"), useValuesFromTriggerTime=False)
        child(element, "trigger", condition, initialValue=False, persistent=True)
        if isinstance(intervention.trigger, net.Condition) and intervention.trigger.delay is not None:
            child(element, "delay", nodes.term(intervention.trigger.delay))
        if len(events) > 1:
            child(element, "priority", terms.number(len(events) - index))
        composed = _composed(nodes, intervention)
        values = {nodes.state_id(state): value for state, value in composed.items() if state in kept} | own
        assignments = child(element, "listOfEventAssignments")
        for name, value in values.items():
            child(assignments, "eventAssignment", value, variable=name)


def _triggers(nodes: Nodes, markup: Markup, intervention: net.Intervention) -> Iterator[Trigger]:
    trigger, written, start = intervention.trigger, intervention.event.trigger, nodes.network.start
    now = terms.time(start)

    def moment(formula: Formula | None, value: float) -> MathTerm:
        return nodes.fold(formula.expr, intervention.binding) if formula else terms.number(value)

    if isinstance(trigger, net.Condition):
        yield nodes.term(trigger.holds), {}
    elif isinstance(trigger, net.Timetable) and isinstance(written, At):
        for formula, time in zip(written.times, trigger.times, strict=True):
            if not time < start:
                yield MATHML.at_least(now, moment(formula, time)), {}
    elif isinstance(trigger, net.Period) and isinstance(written, Every):
        length = nodes.term(trigger.length)
        if any(index <= nodes.network.time for index in nodes.network.needs([trigger.length])):
            raise no_form(written.period.span, "a period that changes", "write the event with 'on' and a var")
        first = start if trigger.first is None else trigger.first
        skipped = 1 if trigger.first is None else math.ceil(max(0.0, (start - first) / length.initial))
        name = nodes.namer.fresh(f"periods_{intervention.event.span.line}")
        markup.add("parameter", id=name, value=skipped, constant=False)
        ticks = terms.named(name, skipped)
        due = MATHML.times(ticks, length)
        due = MATHML.plus(moment(written.first, first), due) if written.first or first else due
        condition = MATHML.at_least(now, due)
        if math.isfinite(trigger.last):
            # Rounding must not lose a firing that falls on the last moment.
            last = MATHML.plus(moment(written.last, trigger.last), MATHML.times(terms.number(1e-9), length))
            condition = MATHML.both(condition, MATHML.at_most(due, last))
        yield condition, {name: MATHML.plus(ticks, terms.number(1))}


def _composed(nodes: Nodes, intervention: net.Intervention) -> dict[int, MathTerm]:
    """The actions, which run in order, as assignments that are made at once."""
    values: dict[int, MathTerm] = {}
    for step in intervention.steps:
        amount = nodes.after(step.amount, values)
        if step.source is not None:
            present = nodes.after(step.source, values)
            amount = MATHML.minimum(amount, present)
            values[step.source] = MATHML.minus(present, amount)
        if step.target is not None:
            is_set = step.action.verb == "set"
            values[step.target] = amount if is_set else MATHML.plus(nodes.after(step.target, values), amount)
    return values
