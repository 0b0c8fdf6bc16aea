"""Explains why a path cannot go on, with the line, time and state. `column` holds every row's value in its lane."""

import math
from collections.abc import Iterator

import numpy as np

from epidsl.diagnostics.records import Diagnostic, Span
from epidsl.ir.forms.scalars import PROBABILITY_SLACK
from epidsl.methods import faults
from epidsl.methods.faults import Moment
from epidsl.methods.sde.plan import RATE_SLACK, NoisePlan
from epidsl.model import network as net
from epidsl.results.ensemble import Floats
from epidsl.syntax.spelling import number_text

# Beyond this a state has run away, whatever then overflows first.
_HUGE = 1e100


def _moments(plan: NoisePlan, column: Floats) -> Iterator[Moment]:
    for rows in plan.stages:
        values = {node: float(column[rows[register]]) for node, register in plan.flow.unknowns.items()}
        yield Moment(plan.flow.network, float(column[rows[-1]]), values)


def diagnose(plan: NoisePlan, column: Floats) -> Diagnostic:
    moments = list(_moments(plan, column))
    for moment in moments:
        if not all(abs(value) < _HUGE for value in moment.values.values()):
            break
        if found := next(_invalid(plan, moment, is_start=moment is moments[0]), None):
            return found
    span, about = _fastest(moments[0])
    fix = "look for growth without bound, or for a rate that divides by something near 0"
    return moments[0].fault("E0961", span, "the path blows up, and no step can follow it", fix, about)


def crawling(plan: NoisePlan, column: Floats) -> Diagnostic:
    moment = next(_moments(plan, column))
    span, about = _fastest(moment)
    step = number_text(float(f"{2 * column[plan.scheme.half_step]:.2g}"))
    message = f"the steps are as short as {step}, and the run would need over a billion of them"
    fix = "look for a tiny dt, for a switch that chatters, or for a rate far faster than the rest"
    return moment.fault("E0962", span, message, fix, about)


def _firing(moment: Moment, transition: net.Transition) -> float:
    if transition.arrow.kind != "mass action":
        return moment.value(transition.value)
    with np.errstate(all="ignore"):
        ways = math.prod(np.float64(moment.values[state]) ** n for state, n in transition.reactants.items())
        return float(moment.value(transition.value) * ways) if ways else 0.0


def _invalid(plan: NoisePlan, moment: Moment, is_start: bool) -> Iterator[Diagnostic]:
    """Finds invalid rates and coefficients. At a step's inner stages, only undefined values count as invalid."""
    network, doubtful = moment.network, set(plan.system.doubtful if is_start else ())
    for number, transition in enumerate(network.transitions):
        firing, rate = _firing(moment, transition), moment.value(transition.value)
        if not math.isfinite(firing) or (number in doubtful and max(rate, firing) < -RATE_SLACK):
            yield faults.bad_rate(moment, transition, rate)
        nodes = [outcome.probability for outcome in transition.outcomes]
        shares = [moment.value(node) for node in nodes if node is not None] or [1.0]
        slack = PROBABILITY_SLACK if is_start else math.inf
        if firing and not (min(shares) >= -slack and abs(sum(shares) - 1) <= slack):
            yield faults.bad_branches(moment, transition)
    for diffusion in network.diffusions:
        if not math.isfinite(value := moment.value(diffusion.coefficient)):
            name, state = network.state(diffusion.state).name, "not a number" if math.isnan(value) else "infinite"
            message = f"the coefficient of {diffusion.process} in the equation of {name} is {state}"
            fix = "look for a division by 0, or for a root of what noise can take below 0; write sqrt(max(0, …))"
            yield moment.fault("E0960", diffusion.noise.span, message, fix, [diffusion.coefficient])


def _fastest(moment: Moment) -> tuple[Span, list[int]]:
    """The line of the largest term, and the nodes that it reads."""
    network = moment.network
    terms = [
        (_firing(moment, arrow), arrow.arrow.span, [*arrow.reactants, arrow.value]) for arrow in network.transitions
    ]
    terms += [
        (moment.value(term.coefficient), term.noise.span, [term.state, term.coefficient]) for term in network.diffusions
    ]
    terms += [(0.0, event.event.span, [step.amount for step in event.steps]) for event in network.interventions]
    terms += [(0.0, initial.span, [state]) for state, initial in enumerate(network.initials)]
    _, span, about = max(terms, key=lambda term: math.inf if math.isnan(term[0]) else abs(term[0]))
    return span, about
