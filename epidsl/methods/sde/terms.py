"""A model as Itô equations: the terms of its drift and of its noise, as registers of its ODE program."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np

from epidsl.ir.forms.intervals import Interval
from epidsl.methods.ode.plan import OdePlan
from epidsl.methods.sde.reactants import Flow, Reactants
from epidsl.model import network as net
from epidsl.model.evaluate import ANY, on_states, value_range
from epidsl.model.history import integrals

_SPARE_SAMPLES = 8
_LONGEST_CHAIN = 12


@dataclass(frozen=True)
class ItoTerm:
    """Each unknown in `changes` gains that multiple of the value at `register`, times dt or the dW of `process`.

    The terms of one `channel` may keep a total between them. An arrow's noise is the root of its `variance`.
    """

    register: int
    changes: Mapping[int, float]
    channel: int
    process: int | None = None
    variance: int | None = None


@dataclass(frozen=True)
class ItoEquations:
    """`drift` has a register for each unknown. The first `declared` processes are those of `noise` statements.

    `floored` are the unknowns that cannot be negative, and `doubtful` the transitions whose rate might be.
    The `drained` compartments have an arrow whose rate per head has no bound as they empty.
    """

    terms: tuple[ItoTerm, ...]
    drift: tuple[int, ...]
    declared: int
    processes: int
    floored: frozenset[int]
    doubtful: tuple[int, ...]
    drained: frozenset[int]


def equations(plan: OdePlan, demographic: bool, small: float) -> ItoEquations:
    """`small` is a negligible count."""
    network, model = plan.network, plan.program
    floored = _floored(network)
    doubtful = [
        number
        for number, transition in enumerate(network.transitions)
        if not transition.arrow.is_equation
        and (demographic or transition.arrow.kind == "mass action")
        and not _range(network, transition.value, floored)[0] >= 0
    ]
    terms = _declared_terms(plan)
    declared = processes = len({term.process for term in terms})
    channel, unsafe = len(network.diffusions), {network.transitions[number] for number in doubtful}
    reactants = Reactants(plan, demographic, small)
    for transition, flux, changes in reactants.corrected(_flows(plan)):
        channel += 1
        if transition is None or transition.arrow.is_equation:
            terms.append(ItoTerm(flux, changes, channel))
            continue
        as_written = list(transition.reactants) if transition.arrow.kind == "as written" else []
        # A reactant that the arrow uses up is guarded by the floor at 0, which is smoother than a switch.
        catalysts = [state for state in as_written if changes.get(state, 0) >= 0]
        terms.append(ItoTerm(_needing(plan, flux, catalysts), changes, channel))
        if demographic and changes:
            variance = _needing(plan, flux, as_written)
            if transition in unsafe or transition.outcomes[1:]:
                variance = model.maximum(variance, model.literal(0.0))
            terms.append(ItoTerm(model.sqrt(variance), changes, channel, processes, variance))
            processes += 1
    return ItoEquations(
        tuple(terms), _drift(plan, terms), declared, processes, floored, tuple(doubtful), reactants.drained
    )


def _needing(plan: OdePlan, flux: int, reactants: list[int]) -> int:
    model = plan.program
    return reduce(model.mass, (model.greater(state, model.literal(0.0)) for state in reactants), flux)


def _flows(plan: OdePlan) -> list[Flow]:
    """Each branch of each arrow. Then, with no arrow, the integrands and the events with a random period."""
    network, tables = plan.network, plan.tables
    counters = {network.nodes[node]: register for node, register in plan.unknowns.items() if node > network.time}
    owners = np.repeat(np.arange(tables.size), np.diff(tables.flux_start.astype(int))).tolist()
    rest = Counter(dict(zip(zip(owners, tables.fluxes.tolist(), strict=True), tables.deltas.tolist(), strict=True)))
    flows: list[Flow] = []
    for transition in network.transitions:
        counted = {counters[counter]: 1.0 for counter in transition.counters if counter in counters}
        for outcome, flux in zip(transition.outcomes, plan.fluxes[transition], strict=True):
            change = transition.change(outcome)
            flows.append((transition, flux, {**change, **dict(sorted(counted.items()))}))
            rest.subtract({(state, flux): delta for state, delta in change.items()})
    steady = [(state, flux, delta) for (state, flux), delta in rest.items() if delta and state < network.time]
    for node in integrals(network):
        flows.append((None, plan.program.node(network.nodes[node].operands[0]), {plan.unknowns[node]: 1.0}))
    flows += _steady_flows(plan, steady)
    for _, _, changes in flows:
        for state, delta in list(changes.items()):
            if (tally := counters.get(tally_of(state, delta > 0))) is not None:
                changes[tally] = abs(delta)
    return flows


def tally_of(state: int, gains: bool) -> net.Firings:
    """A network with this node counts in it all that flows into the compartment, or all that flows out."""
    return net.Firings("all gains" if gains else "all losses", (str(state),))


def _steady_flows(plan: OdePlan, entries: list[tuple[int, int, int]]) -> list[Flow]:
    """The two ends of a `move`, which the program has as opposite amounts at one frequency, become one flow."""
    model = plan.program
    flows: dict[int, Counter[int]] = {}
    for state, flux, delta in entries:
        flows.setdefault(flux, Counter())[state] += delta
    for flux in list(flows):
        if flux in flows and len(operands := model.operands[flux]) == 2:
            opposite = model.mass(model.negative(operands[0]), operands[1])
            if opposite != flux:
                flows[flux].subtract(flows.pop(opposite, {}))
    return [(None, flux, dict(changes)) for flux, changes in flows.items()]


def _drift(plan: OdePlan, terms: list[ItoTerm]) -> tuple[int, ...]:
    model = plan.program
    sides: list[tuple[list[int], list[int]]] = [([], []) for _ in range(plan.tables.size)]
    for term in terms:
        for unknown, delta in term.changes.items() if term.process is None else ():
            sides[unknown][delta < 0].append(model.times(model.literal(float(abs(delta))), term.register))

    def balance(gains: list[int], losses: list[int]) -> int:
        # In a chain each product joins its sum, but a derivative has to go through the whole of it.
        if len(gains) + len(losses) > _LONGEST_CHAIN:
            return model.minus(model.total(gains), model.total(losses))
        return reduce(model.minus, losses, reduce(model.plus, gains, model.literal(0.0)))

    return tuple(balance(*side) for side in sides)


def _declared_terms(plan: OdePlan) -> list[ItoTerm]:
    diffusions = plan.network.diffusions
    by_process: dict[str, list[int]] = {}
    for number, diffusion in enumerate(diffusions):
        by_process.setdefault(diffusion.process, []).append(number)
    terms = []
    for process, numbers in enumerate(by_process.values()):
        leaders = _balanced_groups(plan.network, [diffusions[number] for number in numbers])
        for number, leader in zip(numbers, leaders, strict=True):
            changes = {diffusions[number].state: float(diffusions[number].sign)}
            terms.append(ItoTerm(plan.noises[number], changes, numbers[leader], process))
    return terms


def _balanced_groups(network: net.Network, diffusions: list[net.Diffusion]) -> list[int]:
    """For each term of one process, the first of those with which it can cancel, as seen at some arbitrary states."""
    if len(diffusions) == 1:
        return [0]
    count, generator = len(diffusions) + _SPARE_SAMPLES, np.random.default_rng(0)
    roots = [term.coefficient for term in diffusions]
    scales = np.geomspace(0.1, 1e4, count)
    inputs = [node for node in network.needs(roots) if isinstance(network.nodes[node], net.State | net.Firings)]
    known = {node: scales * generator.uniform(0.1, 1, count) for node in inputs}
    values = on_states(network, roots, known | {network.time: network.start + generator.permutation(scales)})
    sizes = np.array([np.broadcast_to(term.sign * values[term.coefficient], count) for term in diffusions], float)
    sizes[:, ~np.isfinite(sizes).all(axis=0)] = 0
    for axis in (0, 1):
        sizes /= np.maximum(abs(sizes).max(axis=axis, keepdims=True), 1e-300)
    # Terms are tied where the projection onto the combinations that vanish mixes them.
    tied = abs(sizes @ np.linalg.pinv(sizes, 1e-11)) > 1e-7
    leaders = list(range(len(diffusions)))
    for term in range(len(diffusions)):
        group = np.flatnonzero(tied[term])
        if ((sizes[group] > 0).any(axis=0) & (sizes[group] < 0).any(axis=0)).any():
            leaders[term] = leaders[group[0]]
    return leaders


def _range(network: net.Network, root: int, floored: frozenset[int], empty: int | None = None) -> Interval:
    def leaf(node: int) -> Interval:
        if node == network.time:
            return network.start, ANY[1]
        return (0.0, 0.0) if node == empty else (0.0, ANY[1]) if node in floored else ANY

    with np.errstate(all="ignore"):
        return value_range(network, root, leaf)


def _floored(network: net.Network) -> frozenset[int]:
    """The compartments, and each var that nothing can take below 0: there its noise vanishes and it does not fall."""
    compartments = frozenset(network.compartments)
    pushes: dict[int, list[int]] = {state: [network.initials[state].value] for state in range(network.time)}
    for transition in network.transitions:
        for state in transition.outcomes[0].products if transition.arrow.is_equation else ():
            pushes[state].append(transition.value)
    coefficients: dict[int, list[int]] = {}
    for diffusion in network.diffusions:
        coefficients.setdefault(diffusion.state, []).append(diffusion.coefficient)
    steps = [step for event in network.interventions for step in event.steps]
    return compartments | {
        var
        for var in coefficients.keys() - compartments
        if all(_range(network, node, compartments, var) == (0, 0) for node in coefficients[var])
        and all(_range(network, node, compartments, var)[0] >= 0 for node in pushes[var])
        and all(_range(network, step.amount, compartments | {var})[0] >= 0 for step in steps if step.target == var)
    }
