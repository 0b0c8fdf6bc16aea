"""Reads events, the actions of phases, and noise."""

from dataclasses import replace
from functools import partial

from epidsl.diagnostics.collector import Fault
from epidsl.model import usage
from epidsl.model.reader import Reader, check_bound, repeat_over
from epidsl.model.spec import Action, At, Event, Every, Formula, Kind, Noise, On, indices_of, trigger_formulas
from epidsl.syntax import tree


def read_event(reader: Reader, node: tree.Event) -> Event:
    trigger, actions = reader.found.together(
        partial(_trigger, reader, node.trigger), lambda: reader.found.every(partial(_action, reader), node.actions)
    )
    own = indices_of(trigger_formulas(trigger))
    formulas = [*trigger_formulas(trigger), *(formula for action in actions for formula in _formulas(action))]
    repeat = repeat_over(reader, formulas, node.where)
    for action in actions:
        if action.verb == "set":
            check_bound(action.amount, [*own, *indices_of([action.target])])
        for index in set(repeat.indices) - {*own, *indices_of(_formulas(action))}:
            message = f"this action runs once for each value of '{index}', which another action of its event uses"
            reader.found.report("W0604", action.span, message, "to run it once, give it an event of its own")
    return Event(node.span, repeat, trigger, tuple(actions), node.order)


def read_phase_action(reader: Reader, node: tree.Action) -> Action:
    action = _action(reader, node)
    if action.verb == "set":
        check_bound(action.amount, indices_of([action.target]))
    return replace(action, repeat=repeat_over(reader, _formulas(action), node.where))


def read_noise(reader: Reader, node: tree.Noise, discrete: bool) -> Noise:
    if discrete:
        raise Fault("E0701", node.span, "'noise' needs continuous time", "remove 'discrete', or draw in an action")
    process = reader.tag(node.process)
    members = reader.found.every(lambda term: reader.member(term[0], "compartment", "var"), node.terms)
    sizes = reader.found.every(lambda term: reader.formula(term[1], usage.NOISE), node.terms)
    repeat = repeat_over(reader, [process, *members, *sizes], node.where)
    return Noise(node.span, repeat, process, tuple(zip(members, sizes, strict=True)))


def _trigger(reader: Reader, node: tree.At | tree.Every | tree.On) -> At | Every | On:
    match node:
        case tree.At():
            return At(tuple(reader.found.every(lambda time: reader.formula(time, usage.CONSTANT), node.times)))
        case tree.Every():
            first, last = reader.found.every(lambda end: reader.optional(end, usage.CONSTANT), (node.first, node.last))
            return Every(reader.formula(node.period, usage.ACTION), first, last)
        case tree.On():
            return On(reader.formula(node.condition, usage.CONDITION), reader.optional(node.delay, usage.DELAY))


def _action(reader: Reader, node: tree.Action) -> Action:
    kinds: tuple[Kind, ...] = ("var", "compartment") if node.verb == "set" else ("compartment",)
    amount, source, target = reader.found.together(
        lambda: reader.formula(node.amount, usage.ACTION),
        lambda: reader.member(node.source, *kinds) if node.source else None,
        lambda: reader.member(node.target, *kinds) if node.target else None,
    )
    return Action(node.span, node.verb, amount, source, target)


def _formulas(action: Action) -> tuple[Formula | None, ...]:
    return action.source, action.target, action.amount
