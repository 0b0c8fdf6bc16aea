"""What the values that are known before a run say against a method. Nothing here compiles."""

import math
from collections.abc import Iterator

import numpy as np

from epidsl.diagnostics.errors import RunError
from epidsl.diagnostics.records import Diagnostic, Span
from epidsl.distributions.table import DISTRIBUTIONS
from epidsl.ir.forms import scalars
from epidsl.ir.forms.scalars import PROBABILITY_SLACK
from epidsl.methods import faults
from epidsl.methods.table import Method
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
        found = next(_uncountable(network) if method.counts_individuals else _bad_means(network), None)
        needs_counts = method.demographic_noise and not method.counts_individuals
        if needs_counts and (told := not_counts(network)) and told.severity == "error":
            found = found or told
        return found or next(_first_firings(network, method), None)


def not_counts(network: net.Network) -> Diagnostic | None:
    """For `langevin`: an error if the compartments are shares, and a warning if a small one is not whole."""
    amounts = list(_amounts(with_means(network)))
    odd = [it for it in amounts if 0 < it[0] < _FEW and not math.isclose(it[0], round(it[0]), rel_tol=1e-9)]
    if not odd:
        return None
    amount, what, span = odd[0]
    told = f"langevin takes compartments as counts of individuals, and {what} {number_text(amount)}"
    # An arrow out of nothing may yet bring a population.
    is_fed = any(not it.reactants and not it.arrow.is_equation for it in network.transitions)
    if max(it[0] for it in amounts) <= 1 and (not is_fed or sum(it[0] for it in amounts) > 0.9):
        fix = "these look like shares, not counts; multiply them by the size of the population, or use ode or sde"
        return Diagnostic("E0963", told, span, fix)
    fix = "chance acts on so few as on whole individuals; give whole counts, not shares or densities, or use ode or sde"
    return Diagnostic("W0964", told, span, fix)


def _amounts(means: net.Network) -> Iterator[tuple[float, str, Span]]:
    """What the compartments that arrows change start with, and the fixed amounts that events give them."""
    arrows = [it for it in means.transitions if not it.arrow.is_equation]
    changed = {state for it in arrows for outcome in it.outcomes for state in it.change(outcome)}
    for state in sorted(changed):
        if (amount := value_of_constant(means, means.initials[state].value)) is not None:
            yield amount, f"{means.state(state).name} starts at", means.initials[state].span
    for event in means.interventions:
        for step in event.steps:
            if step.target in changed and (amount := value_of_constant(means, step.amount)) is not None:
                yield amount, f"{means.state(step.target or 0).name} is given", event.event.span


def _uncountable(network: net.Network) -> Iterator[Diagnostic]:
    counts = {state: network.constant(network.initials[state].value) for state in network.compartments}
    if any(it is not None and not (it < _SURELY_HELD and it == round(it)) for it in counts.values()):
        # Imported only now, as it brings numba with it.
        from epidsl.methods.counts import with_whole_counts

        try:
            with_whole_counts(network)
        except RunError as refusal:
            yield from refusal.diagnostics
    for state in (state for state, count in counts.items() if count is None):
        tried = _tried(network, network.initials[state].value)
        if tried and not any(math.isclose(it, np.rint(it), rel_tol=1e-12) for it in tried):
            yield faults.bad_initial(network, state, tried[1])


def _tried(network: net.Network, root: int) -> list[float]:
    """Some values of an expression whose draws are all on the reals."""
    draws = {it: node for it in network.needs([root]) if isinstance(node := network.nodes[it], net.Draw)}
    if any(DISTRIBUTIONS[it.form].discrete for it in draws.values()):
        return []
    means, places = means_of(network, list(draws))
    middles = [value_of_constant(means, it) or 0.5 for it in places]
    points = [{draw: probe * it for draw, it in zip(draws, middles, strict=True)} for probe in _PROBES]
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
    starts = [network.constant(it.value) for it in network.initials]
    if None in starts or any(_may_fire_by(network, it) for it in network.interventions):
        return
    values = {state: it or 0.0 for state, it in enumerate(starts)}
    values |= {place: 0.0 for place, it in enumerate(network.nodes) if isinstance(it, net.Firings)}
    moment = faults.Moment(network, network.start, values)
    arrows = [it for it in network.transitions if not (it.arrow.timed or it.arrow.is_equation)]
    arrows = [it for it in arrows if all(values[state] >= copies for state, copies in it.reactants.items())]
    if network.spec.discrete:
        yield from _too_likely(network, arrows)
        return
    rates = on_states(network, [it.value for it in arrows], {**values, network.time: network.start}, scalars)
    for arrow in arrows:
        rate, is_signed = float(rates[arrow.value]), arrow.arrow.kind == "as written" and not method.demographic_noise
        if not math.isfinite(rate) or (rate < -PROBABILITY_SLACK and not is_signed):
            yield faults.bad_rate(moment, arrow, rate)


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
