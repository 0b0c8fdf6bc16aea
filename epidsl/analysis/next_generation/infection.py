"""Tells from the arrows which compartments are infected, and which flows are new infections or imports.

The infected obey x' = F(x) - V(x), where F has the new infections and V all other flows (van den Driessche and
Watmough 2002, Math Biosci 180:29).
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import networkx as nx
import numpy as np
import sympy
from scipy.optimize import nnls
from sympy import Expr, Symbol

from epidsl.analysis.findings import Infected
from epidsl.analysis.next_generation.cycles import Cycles
from epidsl.analysis.next_generation.discrete import split_step
from epidsl.analysis.next_generation.terms import Match, Passage, passages_of
from epidsl.analysis.program import Evaluator, value_of
from epidsl.symbolic.equations import Equations, substituted, terms_of
from epidsl.symbolic.steps import Difference
from epidsl.symbolic.system import System


@dataclass(frozen=True)
class Infection:
    """`gains` are the new infections into each infected compartment, and `losses` its other flows, outward.

    Both leave out the `imports`. `initial_gains` have each remainder, such as `1 - I`, at its initial value. `healthy`
    is the system of the others when nobody is infected; it starts with the infected counted among the susceptible.
    `detours` has the flows into the infected from each other compartment that infection passes through. Where the
    susceptible are `uncounted`, there are some to infect though every compartment is empty. `incidence` is what
    infection does to each compartment, the susceptible included.
    """

    compartments: tuple[Symbol, ...]
    account: Infected
    gains: Mapping[Symbol, Expr]
    initial_gains: Mapping[Symbol, Expr]
    losses: Mapping[Symbol, Expr]
    imports: tuple[Expr, ...]
    healthy: System
    detours: Mapping[Symbol, Expr]
    uncounted: bool
    incidence: Mapping[Symbol, Expr]
    passages: tuple[Passage, ...]


def find_infection(system: System) -> Infection:
    steps = system.equations
    if not isinstance(steps, Difference):
        return _of_flows(system, steps)
    # Who infects whom is told from the arrows as written, before one phase is put into the next.
    arrows = steps.walk(memory=steps.memory(moving=False), moving=False).flows
    found = _of_flows(system, Equations(steps.compartments, arrows, steps.exits, steps.draws))
    gains, losses, healthy = split_step(steps, found.compartments, system.infections)
    return replace(
        found, gains=gains, initial_gains=gains, losses=losses, healthy=replace(found.healthy, equations=healthy)
    )


def _of_flows(system: System, equations: Equations) -> Infection:
    values = system.typical_values()
    compartments = set(equations.compartments)
    known = values | {arrow.flux: 1.0 for way in equations.exits.values() for arrow in way}
    passages = [replace(way, drivers=_drivers(way, compartments, known)) for way in passages_of(equations, values)]
    cycles = Cycles(system, passages, values)
    if system.declared:
        found, how, sure = set(system.declared), "They are named by the model's 'infected' statement.", True
    else:
        found, how, sure = cycles.deduce()
    infected = tuple(state for state in system.live if state in found)
    return _split(cycles, equations, infected, Infected(tuple(state.name for state in infected), how, sure))


def _drivers(passage: Passage, compartments: set[Symbol], values: Mapping[Symbol, float]) -> frozenset[Symbol]:
    """The compartments that the flow needs, or that raise it when they are alone with its sources."""
    read = list(passage.flow.rate.free_symbols & compartments)
    sources = set(passage.sources) if len(passage.sources) == 1 else set()
    if not set(read) - sources:
        return frozenset()
    rate = Evaluator([passage.flow.rate], read).bind(values)
    # The axes are the compartment, the size and the trial. Trial k changes compartment k, and the last changes none.
    # The smallest size is for shares, where a factor such as `1 - caution` ends the flow at 1.
    each, sizes = np.eye(len(read), len(read) + 1)[:, None], np.array([[1.0], [1e4], [1e-3]])
    without = rate(sizes * (1 - each))[0]
    needed = (without[:, :-1] == 0) & (without[:, -1:] != 0)
    base = sizes * (needed | np.array([state in sources for state in read]))
    raised = rate(base.T[..., None] + sizes * each)[0]
    found = (needed | ((raised[:, :-1] > raised[:, -1:] * (1 + 1e-12)) & (base == 0))).any(axis=0)
    return frozenset(state for state, drives in zip(read, found, strict=True) if drives) - sources


def _carriage(cycles: Cycles, ill: set[Symbol]) -> nx.DiGraph:
    """The graph of the flows that take individuals from one infected compartment to another."""
    links = nx.DiGraph()
    links.add_nodes_from(ill)
    moves = (way for way in cycles.passages if way.carries and way.is_move)
    links.add_edges_from((a, b) for way in moves for a in way.sources for b in way.flow.gives if a in ill and b in ill)
    return links


def _new_infections(cycles: Cycles, ill: set[Symbol]) -> set[int]:
    """The indices of the passages that are new infections.

    An equation does not show whether `k*I` in another compartment is progress, shedding or infection. It counts as
    a transition, as papers have it, unless its cycle would then have no infection.
    """
    entering = {index: way for index, way in enumerate(cycles.passages) if ill.intersection(way.flow.gives)}
    if named := cycles.system.infections:
        return {index for index, way in entering.items() if way.flow.span in named}
    shed = {b for way in entering.values() if way.match == Match.NONE and way.sources for b in way.flow.gives}

    def doubt(passage: Passage) -> Match:
        breeds = passage.flow.bare and passage.remainder != 1 and passage.drivers == set(passage.flow.gives)
        return Match.NONE if breeds and passage.drivers <= shed else passage.match

    def adds(passage: Passage) -> bool:
        flow = passage.flow
        if flow.bare:
            return not passage.sources or not ill.issuperset(passage.sources)
        return sum(flow.gives[state] for state in ill & {*flow.gives}) > sum(
            flow.takes.get(state, 1) for state in passage.sources if state in ill
        )

    new = {index for index, way in entering.items() if not doubt(way) and adds(way)}
    doubtful = {index: way for index, way in entering.items() if doubt(way)}
    if not doubtful:
        return new
    links, hosts = _carriage(cycles, ill), {b for index in new for b in entering[index].flow.gives if b in ill}
    hosts = hosts.union(*(nx.descendants(links, host) for host in hosts))
    for group in nx.strongly_connected_components(cycles.causes(set(cycles.moves) - ill)):
        within = {
            index: way
            for index, way in entering.items()
            if group.intersection(way.flow.gives) and group & {*way.drivers, *way.sources}
        }
        if new.isdisjoint(within):
            most = max(map(doubt, within.values()), default=Match.EXACT)
            new |= {index for index, way in within.items() if most and doubt(way) == most}
        else:
            # Hosts who multiply are born infected.
            births = (index for index, way in within.items() if way.match == Match.NONE and not way.sources)
            new |= {index for index in births if hosts.issuperset(within[index].flow.gives)}
    return new


def _relocated(cycles: Cycles, infected: Sequence[Symbol]) -> dict[Symbol, Expr]:
    """The initial state with the infected returned to the susceptible compartments that they came from."""
    system, ill = cycles.system, set(infected)
    links = _carriage(cycles, ill)
    counted = {state for total in system.totals for state in total}
    links.add_edges_from(cycles.moves.subgraph(ill & counted).edges)
    origins: dict[Symbol, list[Symbol]] = {}
    for passage in (way for way in cycles.passages if way.is_contact or not cycles.contacts):
        sources = [state for state in passage.sources if state not in ill and passage.carries]
        targets = sorted(filter(ill.__contains__, passage.flow.gives), key=lambda state: state not in counted)
        # One who is infected enters one compartment. What else the arrow gives, such as a token, was nobody before.
        for target in targets[: sum(passage.flow.takes.get(state, 1) for state in passage.sources)]:
            origins.setdefault(target, []).extend(sources)
    initial = {state: count for state, count in system.initial.items() if state not in ill}
    for compartment in (state for state in infected if system.initial[state] != 0):
        behind = nx.single_source_shortest_path_length(links.reverse(copy=False), compartment)
        if not any(origins.get(state) for state in behind):
            behind = {state: 0 for state in infected if system.families[state] == system.families[compartment]}
        member = _subscripts(compartment)
        options = [(steps, source) for state, steps in behind.items() for source in origins.get(state, ())]
        options.sort(key=lambda option: (option[0], _subscripts(option[1]) != member, -cycles.sizes[option[1]]))
        for index, share in _keeping_totals(system, ill, compartment, [option[1] for option in options]):
            initial[index] += share * system.initial[compartment]
    return initial


def _keeping_totals(
    system: System, ill: set[Symbol], compartment: Symbol, sources: Sequence[Symbol]
) -> Iterator[tuple[Symbol, Expr]]:
    """The compartments, with shares, to which an individual is returned so that conserved totals do not change."""
    totals = system.live_totals

    def weights(of: Symbol) -> list[Expr]:
        return [total.get(of, sympy.S.Zero) for total in totals]

    wanted = weights(compartment)
    if (source := next((state for state in sources if weights(state) == wanted), None)) is not None:
        yield source, sympy.S.One
    elif any(wanted) and (others := [state for state in system.live if state not in ill and any(weights(state))]):
        for targets in filter(None, ([state for state in others if state in sources], others)):
            shares, error = nnls(np.array(list(map(weights, targets)), float).T, np.array(wanted, float))
            if error < 1e-9:
                exact = (sympy.Rational(share).limit_denominator(10**6) for share in shares)
                yield from zip(targets, exact, strict=True)
                return


def _subscripts(compartment: Symbol) -> str:
    return compartment.name.partition("[")[2]


def _split(cycles: Cycles, equations: Equations, infected: tuple[Symbol, ...], account: Infected) -> Infection:
    system, ill = cycles.system, set(infected)
    values, new = system.typical_values() | system.values, _new_infections(cycles, ill)
    nobody = dict.fromkeys(
        (*infected, *(way.flux for state in infected for way in equations.exits.get(state, ()))), sympy.S.Zero
    )
    gains, initial_gains, losses = ({state: list[Expr]() for state in infected} for _ in range(3))
    imports, remaining = [], []
    incidence = {state: list[Expr]() for state in equations.compartments}
    for index, passage in enumerate(cycles.passages):
        flow, remainder = passage.flow, passage.remainder
        left = substituted(flow.rate, nobody)
        powers = (term for term in left.atoms(sympy.Pow) if term.base == 0 and (value_of(term.exp, values) or 0) > 0)
        left, free = left.xreplace(dict.fromkeys(powers, sympy.S.Zero)), substituted(remainder, nobody)
        if free == 0:
            flow, left, remainder = replace(flow, rate=flow.rate * remainder), sympy.S.Zero, sympy.S.One
        added = ill.intersection(flow.gives)
        if added and left != 0:
            imports.append((passage, left * free))
        elif left != 0 and ill.isdisjoint(flow.takes):
            remaining.append(replace(flow, rate=left * free))
        rate = flow.rate - left if added else flow.rate
        if index in new:
            for compartment, change in (dict.fromkeys(passage.sources, -1) | flow.change).items():
                incidence[compartment].append(change * rate * remainder)
        for compartment in added:
            if index in new:
                gains[compartment].append(flow.gives[compartment] * rate * remainder)
                held = substituted(remainder, system.initial)
                initial_gains[compartment].append(flow.gives[compartment] * rate * held)
            else:
                losses[compartment].append(-flow.gives[compartment] * rate * remainder)
        for compartment in ill.intersection(flow.takes):
            losses[compartment].append(flow.takes[compartment] * rate)
    # An import that is written as a gain here and a loss there is set aside at both ends.
    taken = {(a, term) for way, left in imports if not way.flow.takes for a in way.sources for term in terms_of(left)}
    remaining = [other for other in remaining if other.gives or not any((a, other.rate) in taken for a in other.takes)]
    others = tuple(state for state in equations.compartments if state not in ill)
    exits = {state: way for state, way in equations.exits.items() if state not in ill}
    healthy = replace(equations, compartments=others, flows=tuple(remaining), exits=exits)
    infections = [cycles.passages[k] for k in new] + [way for way in cycles.contacts if ill & {*way.flow.gives}]
    infections = [way for way in infections if not ill.issuperset(way.sources) or way.remainder != 1]
    remainders = [way.remainder for way in infections if way.remainder != 1]
    empty = dict.fromkeys(equations.compartments, sympy.S.Zero)
    return Infection(
        infected,
        account,
        _summed(gains),
        _summed(initial_gains),
        _summed(losses),
        tuple(left for _, left in imports),
        replace(system, equations=healthy, initial=_relocated(cycles, infected)),
        _detours(cycles, ill, imports),
        not infections or any(substituted(expr, empty) != 0 for expr in remainders),
        _summed(incidence),
        tuple(cycles.passages),
    )


def _summed(rows: Mapping[Symbol, Sequence[Expr]]) -> dict[Symbol, Expr]:
    return {compartment: sympy.Add(*terms) for compartment, terms in rows.items()}


def _detours(cycles: Cycles, ill: set[Symbol], imports: Sequence[tuple[Passage, Expr]]) -> dict[Symbol, Expr]:
    """The apparent imports that come from a compartment which the infected fill, and so are no imports."""
    if not imports or not cycles.system.declared:
        return {}
    susceptible = cycles.susceptible(ill)
    # A compartment that only the infected fill is not where the susceptible are, though it be the only one reinfected.
    fed = {b for way in cycles.passages if ill.isdisjoint({*way.sources, *way.drivers}) for b in way.flow.gives}
    susceptible = {state for state in susceptible if state in fed or cycles.sizes[state]}
    if any(susceptible.intersection(way.sources) for way, _ in imports):
        # A force of infection from outside acts on the recovered and the vaccinated as well.
        susceptible |= {a for way in cycles.contacts for a in way.sources if a not in ill}
    causes = cycles.causes(susceptible)
    filled = set().union(*(nx.descendants(causes, state) for state in ill)) - ill
    found, live = dict[Symbol, Expr](), cycles.system.live
    for passage, left in imports:
        for origin in sorted(filled & {*passage.sources, *passage.drivers} & {*live}, key=live.index):
            found[origin] = found.get(origin, 0) + left
    return found
