"""The linear chain trick: each stay is approximated by a chain of exponential stages with the same mean."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise, product

import sympy

from epidsl.diagnostics.collector import Collector, Fault
from epidsl.diagnostics.errors import UsageError
from epidsl.diagnostics.records import Diagnostic, Span
from epidsl.model import expressions as ex
from epidsl.model import network as net
from epidsl.model.means import value_of_constant, with_means
from epidsl.model.renumbering import with_states
from epidsl.model.shapes import slot
from epidsl.model.together import written_steps
from epidsl.symbolic.algebra import Algebra

MOST_STAGES = 1000


def with_stages(network: net.Network, stages: int) -> net.Network:
    """The network without timed arrows. Its `warnings` gain one that says that it is an approximation.

    A compartment `X` with a stay becomes the states `X_stage[1]` and so on, and its entry in `members` is their sum.
    `spec` stays as written, so a network that is built anew from it needs its stages again.
    Raises `ModelError` for what stages cannot stand in for.
    """
    if not 1 <= stages <= MOST_STAGES:
        raise UsageError(f"erlang must be a whole number from 1 to {MOST_STAGES}, not {stages}")
    if not network.exits():
        return network
    _check(network)
    return _Stager(_with_mean_stays(network), stages).network()


def _refusal(span: Span, what: str, fix: str) -> Diagnostic:
    return Fault("E1107", span, f"Erlang stages cannot stand in for {what}", fix).diagnostic


def _check(network: net.Network) -> None:
    found, exits, algebra = Collector(), network.exits(), Algebra(network)
    for first, *others in exits.values():
        span, stay = first.arrow.span, algebra.node(first.value)
        if network.spec.discrete:
            found.add(_refusal(span, "a stay in discrete time", "write the model in continuous time"))
        elif others:
            found.add(_refusal(others[0].arrow.span, "two stays that compete", "write one stay, with branches"))
        elif any(index <= network.time for index in network.needs([first.value])) or first.arrow.kind != "stay":
            found.add(_refusal(span, "a stay that depends on the time or a var", "write 'T + stay', in params"))
        elif not _is_linear(stay, [draw for draw in algebra.draws if stay.has(draw)]):
            found.add(_refusal(span, "a stay whose mean has no plain formula", "write the stay as one law"))
    for transition in network.transitions:
        if any(copies > 1 and state in exits for state, copies in transition.reactants.items()):
            span = transition.arrow.span
            found.add(_refusal(span, "a stay whose occupants meet in pairs", "use '=>' and one reactant"))
    for step in written_steps(network):
        if step.source in exits or (step.action.verb == "set" and step.target in exits):
            found.add(_refusal(step.action.span, "a stay that an event cuts short", "use an arrow with a rate"))
    for diffusion in (noise for noise in network.diffusions if noise.state in exits):
        found.add(_refusal(diffusion.noise.span, "a stay in a compartment with noise", "remove the noise"))
    found.raise_if_failed()


def _is_linear(stay: sympy.Expr, draws: list[sympy.Dummy]) -> bool:
    return not draws or (bool(stay.is_polynomial(*draws)) and all(sympy.degree(stay, draw) <= 1 for draw in draws))


def _with_mean_stays(network: net.Network) -> net.Network:
    timed = [transition for transition in network.transitions if transition.arrow.timed]
    # `with_means` replaces draws in initial values, so the stays are passed to it as initial values.
    carriers = tuple(net.Initial(transition.value, transition.arrow.span, None, None) for transition in timed)
    carried = with_means(replace(network, initials=carriers, interventions=()))
    means = {way: replace(way, value=mean.value) for way, mean in zip(timed, carried.initials, strict=True)}
    transitions = tuple(means.get(transition, transition) for transition in network.transitions)
    network = replace(network, nodes=carried.nodes, transitions=transitions)
    found = Collector()
    for transition in means.values():
        mean = value_of_constant(network, transition.value)
        if mean is not None and not mean > 0:
            found.add(_refusal(transition.arrow.span, "a stay of no length", "lead its arrivals straight on"))
    found.raise_if_failed()
    return network


class _Stager:
    def __init__(self, network: net.Network, stages: int) -> None:
        self._stages = stages
        exits = network.exits()
        parts = {state: self._parts(network, state) for state in exits}
        self._network, self._chains = with_states(network, parts)
        self._nodes = list(self._network.nodes)

    def _parts(self, network: net.Network, state: int) -> list[net.State]:
        whole = network.state(state)
        family = f"{whole.family}_stage"
        while family in network.spec.families:
            family += "_"
        return [net.State(family, (*whole.member, stage + 1), True) for stage in range(self._stages)]

    def network(self) -> net.Network:
        network, spec = self._network, self._network.spec
        transitions: list[net.Transition] = []
        for transition in network.transitions:
            transitions += self._chain(transition) if transition.arrow.timed else self._spread(transition)
        interventions = [
            replace(event, steps=tuple(replace(step, target=self._entrance(step.target)) for step in event.steps))
            for event in network.interventions
        ]
        message = (
            f"this is an approximation: each stay is replaced by an Erlang law of {self._stages} "
            f"stage{'s' * (self._stages > 1)} with the same mean, and initial occupants start in the first"
        )
        fix = "K stages give a stay a standard deviation of mean/sqrt(K); see whether the results change with K"
        warning = Diagnostic("W1108", message, next(arrow.span for arrow in spec.arrows if arrow.timed), fix)
        return replace(
            network,
            nodes=tuple(self._nodes),
            transitions=tuple(transitions),
            interventions=tuple(interventions),
            warnings=(*network.warnings, warning),
        )

    def _add(self, node: net.Node) -> int:
        self._nodes.append(node)
        return len(self._nodes) - 1

    def _ratio(self, *operands: int) -> int:
        """The product of all but the last, over the last."""
        *above, below = map(slot, range(len(operands)))
        return self._add(net.Computed(ex.multiply([*above, ex.reciprocal(below)]), operands))

    def _entrance(self, node: int | None) -> int | None:
        return self._chains[node][0] if node in self._chains else node

    def _entering(self, outcome: net.Outcome, staying: Mapping[int, int]) -> net.Outcome:
        """New entrants begin in the first stage. An individual on both sides of an arrow keeps its stage."""
        products: Counter[int] = Counter()
        for node, copies in outcome.products.items():
            kept = int(node in staying)
            products[staying.get(node, node)] += kept
            products[self._chains.get(node, [node])[0]] += copies - kept
        return replace(outcome, products=dict(+products))

    def _chain(self, transition: net.Transition) -> Iterator[net.Transition]:
        (whole,) = transition.reactants
        chain, arrow = self._chains[whole], replace(transition.arrow, kind="mass action")
        rate = self._ratio(self._add(net.Constant(float(self._stages), True)), transition.value)
        for stage, following in pairwise(chain):
            yield net.Transition(arrow, None, {stage: 1}, (net.Outcome(None, {following: 1}),), rate)
        outcomes = tuple(self._entering(outcome, {}) for outcome in transition.outcomes)
        yield net.Transition(arrow, transition.label, {chain[-1]: 1}, outcomes, rate)

    def _spread(self, transition: net.Transition) -> Iterator[net.Transition]:
        """One arrow for each stage that a reactant can be in."""
        wholes = [node for node in transition.reactants if node in self._chains]
        for stages in product(*(self._chains[whole] for whole in wholes)):
            chosen, value = dict(zip(wholes, stages, strict=True)), transition.value
            for whole, stage in chosen.items() if transition.arrow.kind == "as written" else ():
                value = self._ratio(value, stage, whole)
            reactants = {chosen.get(node, node): copies for node, copies in transition.reactants.items()}
            outcomes = tuple(self._entering(outcome, chosen) for outcome in transition.outcomes)
            yield replace(transition, reactants=reactants, outcomes=outcomes, value=value)
