"""Finds, from the values that are known before a run, faults that would stop a method. Nothing here compiles."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from epidsl.diagnostics.errors import RunError
from epidsl.diagnostics.records import Diagnostic, Span
from epidsl.distributions.table import DISTRIBUTIONS
from epidsl.ir.forms import scalars
from epidsl.ir.forms.scalars import PROBABILITY_SLACK
from epidsl.methods import faults
from epidsl.methods.table import Method
from epidsl.model import history
from epidsl.model import network as net
from epidsl.model.evaluate import on_states
from epidsl.model.means import means_of, value_of_constant, with_means
from epidsl.syntax.spelling import number_text

# Under langevin a count below this changes by whole individuals.
_FEW = 20.0
# A draw on the reals is tried at its mean times each of these.
_PROBES = (0.7310585, 1.0137931, 1.2599211)
_SURELY_HELD = 1e15


def obstacle(network: net.Network, method: Method) -> Diagnostic | None:
    """A fault that every run of the method would meet at once."""
    if network.missing:
        return None
    with np.errstate(all="ignore"):
        starts = _uncountable(network) if method.counts_individuals else _bad_means(network)
        found = None if _starts_whole(network) else next(starts, None)
        needs_counts = method.demographic_noise and not method.counts_individuals
        if needs_counts and (told := not_counts(network)) and told.severity == "error":
            found = found or told
        found = found or (None if method.takes_two else takes_two(network))
        found = found or (None if method.has_changing_stays else changing_stays(network))
        return found or next(_first_firings(network, method), None)


def _starts_whole(network: net.Network) -> bool:
    """Whether every state starts at a count, as most do. That spares a large model the closer checks."""
    starts = map(network.constant, {initial.value for initial in network.initials})
    return all(start is not None and 0 <= start < _SURELY_HELD and start % 1 == 0 for start in starts)


def sources_of(arrow: net.Transition) -> list[int]:
    """The compartment of each individual that a firing may take away."""
    changes = [arrow.change(outcome) for outcome in arrow.outcomes]
    return [state for state in arrow.reactants for _ in range(-min(change.get(state, 0) for change in changes))]


def takes_two(network: net.Network) -> Diagnostic | None:
    """For `binomial`, whose arrows each need one compartment that they have a rate per head of."""
    for arrow in network.transitions:
        if sum(arrow.reactants.values()) > 1 and len(sources_of(arrow)) > 1:
            message = f"the method binomial cannot honour {network.describe(arrow)}, which takes more than one away"
            return Diagnostic("E0801", message, arrow.arrow.span, "use the method exact or tau")
    return None


def limitations(network: net.Network, method: Method) -> Iterator[tuple[str, Span]]:
    """What the method cannot do with the model's lags and integrals, and where that is written."""
    if not network.history or network.spec.discrete:
        return
    nodes: Any = network.nodes
    lags = history.lags_within_a_run(network)
    if lags and not method.has_lags:
        yield "cannot honour a 'lag' in a rate, an event or an integral", nodes[lags[0]].span
    elif method.counts_individuals:
        for lag in [lag for lag in lags if isinstance(nodes[nodes[lag].operands[0]], net.Integral)][:1]:
            yield "can take the 'lag' of an integral only in 'observe' and 'data'", nodes[lag].span
        integrands = [nodes[integral].operands[0] for integral in history.integrals(network)]
        read = {*history.read_by_dynamics(network), *history.among(network, integrands)}
        for integral in sorted(read.intersection(timed_integrals(network)))[:1]:
            yield "can use the integral of what depends on the time only in 'observe' and 'data'", nodes[integral].span


def timed_integrals(network: net.Network) -> list[int]:
    """The integrals whose integrand changes between two changes of the state. In discrete time none does."""
    integrals = set() if network.spec.discrete else set(history.integrals(network))
    moving = {network.time}
    for index in network.needs(integrals):
        if not moving.isdisjoint(network.nodes[index].operands) or index in integrals:
            moving.add(index)
    return sorted(index for index in integrals if network.nodes[index].operands[0] in moving)


def changing_stays(network: net.Network) -> Diagnostic | None:
    """For `sde` and `langevin`, in which the cohorts of all runs leave by one fixed table."""
    shaken = {diffusion.state for diffusion in network.diffusions}
    fed = {step.target for event in network.interventions for step in event.steps}
    for arrow in (arrow for arrow in network.transitions if arrow.arrow.timed):
        chances = [outcome.probability for outcome in arrow.outcomes if outcome.probability is not None]
        read = [network.nodes[node] for node in network.needs(chances)]
        if arrow.arrow.kind != "stay" or network.needs([arrow.value])[0] <= network.time:
            what = "a stay that reads a var or the time of entry"
        elif any(
            isinstance(node, net.Firings) or (isinstance(node, net.State) and node.is_compartment) for node in read
        ):
            what = "a timed arrow whose branches read counts"
        elif shaken & fed & arrow.reactants.keys():
            what = "a timed arrow out of a compartment that both noise and events add to"
        else:
            continue
        fix = "use the method ode, which leaves any noise out, or without noise exact"
        return Diagnostic("E0801", f"the methods sde and langevin cannot honour {what}", arrow.arrow.span, fix)
    return None


def not_counts(network: net.Network) -> Diagnostic | None:
    """For `langevin`: an error if the compartments are shares, and a warning if a small one is not whole."""
    if not network.interventions and _starts_whole(network):
        return None
    amounts = list(_amounts(with_means(network)))
    small = [entry for entry in amounts if 0 < entry[0] < _FEW]
    odd = [entry for entry in small if not math.isclose(entry[0], round(entry[0]), rel_tol=1e-9)]
    if not odd:
        return None
    amount, what, span = odd[0]
    told = f"langevin takes compartments as counts of individuals, and {what} {number_text(amount)}"
    # An arrow out of nothing may yet bring a population.
    is_fed = any(not arrow.reactants and not arrow.arrow.is_equation for arrow in network.transitions)
    if max(entry[0] for entry in amounts) <= 1 and (not is_fed or sum(entry[0] for entry in amounts) > 0.9):
        fix = "these look like shares, not counts; multiply them by the size of the population, or use ode or sde"
        return Diagnostic("E0963", told, span, fix)
    fix = "chance acts on so few as on whole individuals; give whole counts, not shares or densities, or use ode or sde"
    return Diagnostic("W0964", told, span, fix)


def _amounts(means: net.Network) -> Iterator[tuple[float, str, Span]]:
    """What the compartments that arrows change start with, and the fixed amounts that events give them."""
    arrows = [arrow for arrow in means.transitions if not arrow.arrow.is_equation]
    changed = {state for arrow in arrows for outcome in arrow.outcomes for state in arrow.change(outcome)}
    for state in sorted(changed):
        if (amount := value_of_constant(means, means.initials[state].value)) is not None:
            yield amount, f"{means.state(state).name} starts at", means.initials[state].span
    for event in means.interventions:
        for step in event.steps:
            if step.target in changed and (amount := value_of_constant(means, step.amount)) is not None:
                yield amount, f"{means.state(step.target or 0).name} is given", event.event.span


def _uncountable(network: net.Network) -> Iterator[Diagnostic]:
    counts = {state: network.constant(network.initials[state].value) for state in network.compartments}
    if any(count is not None and not (count < _SURELY_HELD and count == round(count)) for count in counts.values()):
        # Imported only now, as it brings numba with it.
        from epidsl.methods.counts import with_whole_counts

        try:
            with_whole_counts(network)
        except RunError as refusal:
            yield from refusal.diagnostics
    for state in (state for state, count in counts.items() if count is None):
        tried = _tried(network, network.initials[state].value)
        if tried and not any(math.isclose(value, np.rint(value), rel_tol=1e-12) for value in tried):
            yield faults.bad_initial(network, state, tried[1])


def _tried(network: net.Network, root: int) -> list[float]:
    """Some values of an expression whose draws are all on the reals."""
    draws = {index: node for index in network.needs([root]) if isinstance(node := network.nodes[index], net.Draw)}
    if any(DISTRIBUTIONS[draw.form].discrete for draw in draws.values()):
        return []
    means, mean_nodes = means_of(network, list(draws))
    middles = [value_of_constant(means, node) or 0.5 for node in mean_nodes]
    points = [{draw: probe * middle for draw, middle in zip(draws, middles, strict=True)} for probe in _PROBES]
    return [float(on_states(network, [root], point, scalars)[root]) for point in points]


def _bad_means(network: net.Network) -> Iterator[Diagnostic]:
    means = with_means(network)
    for state in network.compartments:
        mean = value_of_constant(means, means.initials[state].value)
        if mean is not None and not 0 <= mean < math.inf:
            message = f"{network.state(state).name} cannot start at its mean, {number_text(mean)}"
            yield Diagnostic("E0215", message, network.initials[state].span, "give a finite number of 0 or more")


def _first_firings(network: net.Network, method: Method) -> Iterator[Diagnostic]:
    """Arrows that have their reactants at the start, but no valid rate."""
    moment, arrows = _first_arrows(network)
    if network.spec.discrete:
        yield from _too_likely(network, [arrow for arrow, _ in arrows])
        return
    for arrow, rate in arrows:
        if not math.isfinite(rate) or arrow.arrow.kind != "as written" or method.demographic_noise:
            yield faults.bad_rate(moment, arrow, rate)


@lru_cache(maxsize=1)
def _first_arrows(network: net.Network) -> tuple[faults.Moment, list[tuple[net.Transition, float]]]:
    """The start, and the arrows that have their reactants then. In continuous time, only those with a doubtful rate."""
    starts = [network.constant(initial.value) for initial in network.initials]
    values = {state: start or 0.0 for state, start in enumerate(starts)}
    values |= {index: 0.0 for index, node in enumerate(network.nodes) if isinstance(node, net.Firings)}
    moment = faults.Moment(network, network.start, values)
    if None in starts or any(_may_fire_by(network, event) for event in network.interventions):
        return moment, []
    rated = {arrow for arrow in network.spec.arrows if not (arrow.timed or arrow.is_equation)}
    arrows = [arrow for arrow in network.transitions if arrow.arrow in rated]
    rates: dict[int, float] = {}
    if not network.spec.discrete:
        rates = on_states(network, {arrow.value for arrow in arrows}, {**values, network.time: network.start}, scalars)
        arrows = [arrow for arrow in arrows if not -PROBABILITY_SLACK <= rates[arrow.value] < math.inf]
    ready = (arrow for arrow in arrows if all(values[state] >= copies for state, copies in arrow.reactants.items()))
    return moment, [(arrow, float(rates.get(arrow.value, 0.0))) for arrow in ready]


def _may_fire_by(network: net.Network, event: net.Intervention) -> bool:
    """Whether it may come before the first firing of an arrow."""
    trigger, first = event.trigger, network.start + network.spec.discrete
    if isinstance(trigger, net.Timetable):
        return any(time <= first for time in trigger.times)
    if isinstance(trigger, net.Period) and not network.spec.discrete:
        return trigger.first is not None and trigger.first <= first
    return True


def _too_likely(network: net.Network, arrows: list[net.Transition]) -> Iterator[Diagnostic]:
    """In the first step of a model without phases, by the probabilities that are constant."""
    totals = [0.0] * network.time
    for arrow in arrows if not network.spec.phases else ():
        for source in arrow.reactants:
            totals[source] += network.constant(arrow.value) or 0.0
            if totals[source] > 1 + PROBABILITY_SLACK:
                message = f"the probabilities of leaving {network.state(source).name} add up to more than 1"
                yield Diagnostic("E0940", message, arrow.arrow.value.span, "a rate r is the probability 1 - exp(-r)")
