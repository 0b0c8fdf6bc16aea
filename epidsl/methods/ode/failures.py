"""Tells why a deterministic solve cannot start or go on: the line, the time and the state."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from epidsl.diagnostics.errors import RunError
from epidsl.diagnostics.records import Diagnostic, Span
from epidsl.methods import faults
from epidsl.methods.faults import Moment
from epidsl.methods.ode.kernel.records import DEEPEST, FEW, LOST, OdeRun, OdeStatus
from epidsl.methods.ode.plan import OdePlan
from epidsl.model import network as net
from epidsl.model.history import integrals
from epidsl.model.means import Guard, value_of_constant
from epidsl.syntax.spelling import number_text


def moment_of(plan: OdePlan, run: OdeRun) -> Moment:
    return Moment(plan.network, run.time, {node: run.state[register] for node, register in plan.unknowns.items()})


def _bad_law(moment: Moment, roots: Iterable[int]) -> Diagnostic | None:
    """The fault of a law whose arguments have made one of the roots no number."""
    network = moment.network
    for register in network.needs(root for root in roots if math.isnan(moment.value(root))):
        guard = network.nodes[register]
        if isinstance(guard, Guard) and moment.value(guard.operands[0]) < moment.value(guard.operands[1]):
            copies, *arguments = map(moment.value, guard.draw.operands)
            return faults.bad_draw(moment, guard.draw, [copies if copies < 0 else 1.0, *arguments], 2.0**53)
    return None


def _means_of(interventions: Iterable[net.Intervention]) -> list[int]:
    return [
        node
        for event in interventions
        for node in (
            *(step.amount for step in event.steps),
            *([event.trigger.length] if isinstance(event.trigger, net.Period) else []),
        )
    ]


def check_means(plan: OdePlan) -> None:
    """Refuses the faults that a mean would hide, as far as constants show them."""
    network = plan.network
    start = Moment(network, network.start, {node: plan.tables.initial[at] for node, at in plan.unknowns.items()})
    for state, initial in enumerate(network.initials):
        value = plan.tables.initial[state]
        if math.isnan(value) and (found := _bad_law(start, [initial.value])):
            raise RunError([found])
        if not math.isfinite(value) or (value < 0 and network.state(state).is_compartment):
            message = f"{network.state(state).name} cannot start at its mean, {number_text(value)}"
            raise RunError([Diagnostic("E0215", message, initial.span, "give a finite number of 0 or more")])
    for intervention in plan.steady:
        assert isinstance(intervention.trigger, net.Period)
        period = value_of_constant(network, intervention.trigger.length)
        if period is not None and not period > 0:
            raise RunError([faults.bad_trigger(start, intervention, period)])
        for step in intervention.steps:
            amount = value_of_constant(network, step.amount)
            counts = step.target is None or network.state(step.target).is_compartment
            if amount is not None and counts and not amount >= 0:
                raise RunError([faults.bad_amount(start, step, amount)])


def below_zero(plan: OdePlan, run: OdeRun) -> Diagnostic:
    network, state = plan.network, run.negative - 1
    changing = [
        arrow for arrow in network.transitions if any(state in arrow.change(outcome) for outcome in arrow.outcomes)
    ]
    changing.sort(key=lambda transition: (transition.arrow.kind != "as written", state not in transition.reactants))
    message = f"{network.state(state).name} has fallen below 0 by t = {number_text(run.negative_at)}"
    fix = "a rate after '=>' is integrated as written; make it vanish as its reactants run out"
    return Diagnostic("W0920", message, changing[0].arrow.span if changing else None, fix)


def diagnose(plan: OdePlan, run: OdeRun) -> Diagnostic:
    network, moment, faulty_index = plan.network, moment_of(plan, run), run.faulty_index
    match run.status:
        case OdeStatus.BAD_RATE:
            return faults.bad_rate(moment, network.transitions[faulty_index], run.faulty_value)
        case OdeStatus.BAD_BRANCHES:
            return faults.bad_branches(moment, network.transitions[faulty_index])
        case OdeStatus.BAD_AMOUNT:
            step = plan.actions[faulty_index]
            return _bad_law(moment, [step.amount]) or faults.bad_amount(moment, step, run.faulty_value)
        case OdeStatus.BAD_PERIOD:
            return faults.bad_trigger(
                moment, network.interventions[plan.tables.agenda_event[faulty_index]], run.faulty_value
            )
        case OdeStatus.BAD_CONDITION:
            return faults.bad_trigger(moment, network.interventions[faulty_index], run.faulty_value)
        case OdeStatus.BAD_DELAY:
            return faults.bad_delay(moment, network.interventions[faulty_index], run.faulty_value)
        case OdeStatus.QUEUE_FULL:
            return faults.too_much_history(moment)
        case OdeStatus.STUCK:
            steps = network.interventions[faulty_index].steps
            about = [step.target or step.source or 0 for step in steps]
            return faults.stuck(moment, network.interventions[faulty_index].event.span, about)
        case OdeStatus.CHATTER:
            return _chatter(plan, moment, plan.tables.held[faulty_index])
        case OdeStatus.ENDLESS_PASSAGE:
            timed_compartments = plan.timed_compartments[faulty_index]
            return faults.stuck(moment, timed_compartments.exits[0].arrow.span, [timed_compartments.state])
        case OdeStatus.NEEDS_ROOM:
            message = "the renewal equations need more steps than can be kept"
            fix = "look for a cycle of stays, or a change in time, that is far faster than the rest"
            return moment.fault(
                "E0922",
                plan.timed_compartments[0].exits[0].arrow.span,
                message,
                fix,
                [plan.timed_compartments[0].state],
            )
    return _bad_law(moment, _means_of(plan.steady)) or _bad_steady(plan, moment) or _no_step(plan, run, moment)


def _bad_steady(plan: OdePlan, moment: Moment) -> Diagnostic | None:
    for intervention in plan.steady:
        assert isinstance(intervention.trigger, net.Period)
        trigger, network = intervention.trigger, plan.network
        if not (trigger.first is None or trigger.first <= moment.time) or moment.time > trigger.last:
            continue
        if not (period := moment.value(trigger.length)) > 1e-9 * (moment.time - network.start):
            return faults.bad_trigger(moment, intervention, min(period, 0.0))
        for step in intervention.steps:
            counts = step.target is None or network.state(step.target).is_compartment
            if counts and not (amount := moment.value(step.amount)) > -1e-7:
                return faults.bad_amount(moment, step, amount)
    return None


def _chatter(plan: OdePlan, moment: Moment, switch: int) -> Diagnostic:
    network, program = plan.network, plan.program
    readers: list[tuple[Span, int]] = [
        *(
            (event.event.span, event.trigger.holds)
            for event in network.interventions
            if isinstance(event.trigger, net.Condition)
        ),
        *(
            (transition.arrow.value.span, transition.value)
            for transition in network.transitions
            if not transition.arrow.timed
        ),
        *(
            (transition.arrow.span, side.probability)
            for transition in network.transitions
            for side in transition.outcomes
            if side.probability
        ),
        *((event.event.span, step.amount) for event in plan.steady for step in event.steps),
        *((node.span, node.operands[0]) for node in network.nodes if isinstance(node, net.Integral)),
    ]
    sought = (
        {switch}
        if switch < plan.written
        else {side for sides in plan.thresholds for side in sides if not program.is_constant(side)}
    )
    found = (reader for reader in readers if sought.intersection(program.needs([program.node(reader[1])])))
    span, node = next(found, readers[-1])
    fix = "each side drives the state back to the other; smooth the switch, or give it two thresholds with 'on'"
    return moment.fault("E0920", span, "this switches back and forth without end", fix, [node])


def _no_step(plan: OdePlan, run: OdeRun, moment: Moment) -> Diagnostic:
    network = plan.network
    rates = run.values[plan.tables.firing] if network.transitions else np.empty(0)
    for transition, rate in zip(network.transitions, rates, strict=True):
        if not math.isfinite(rate):
            return faults.bad_rate(moment, transition, rate)
        if not np.isfinite(run.values[plan.fluxes[transition]]).all():
            return faults.bad_branches(moment, transition)
    for node in integrals(network):
        if not (len(rates) or plan.steady) or run.faulty_index == plan.unknowns[node]:
            return faults.bad_integral(moment, node)
    fix = "look for growth without bound, or for a rate that divides by something near 0"
    message = "the solution changes too fast for any step to follow"
    if plan.steady and not (len(rates) and np.isfinite(run.stages).all()):
        return moment.fault("E0921", plan.steady[0].event.span, message, fix, [plan.steady[0].steps[0].amount])
    fastest = network.transitions[int(np.argmax(abs(rates)))]
    return moment.fault("E0921", fastest.arrow.span, message, fix, [*fastest.reactants, fastest.value])


def trough_warnings(plan: OdePlan, run: OdeRun) -> Iterator[Diagnostic]:
    if run.wave[LOST]:
        name, span = _named(plan, run.wave[LOST] - 1)
        message = f"{name} grows again after falling below {run.resolution:.0e}, where it is not followed"
        if not run.is_relative:
            fix = "leave out atol, and small numbers keep their relative accuracy"
        elif run.resolution > 1e10 * DEEPEST:
            fix = "it then rests on the far tail of a stay, which is known only for a single law with no rival"
        else:
            fix = "numbers end there; if cases are brought in from outside, add an arrow for that"
        yield Diagnostic("W0924", f"{message}, so the time and size of that wave are unreliable", span, fix)
    elif run.wave[FEW]:
        name, span = _named(plan, run.wave[FEW] - 1)
        trough = f"{run.wave_from[FEW]:.2g} at t = {run.wave_at[FEW]:.4g}"
        message = f"a wave of {name} grows from {trough}, which is far less than one individual"
        fix = "a stochastic run would have died out; compare with the method exact, or add an arrow for imported cases"
        yield Diagnostic("W0923", message, span, fix)


def _named(plan: OdePlan, state: int) -> tuple[str, Span]:
    return plan.network.state(state).name, plan.network.initials[state].span
