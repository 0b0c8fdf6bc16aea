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
from epidsl.analysis.program import Program, value_of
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


def find_infection(system: System) -> Infection:
    steps = system.equations
    if not isinstance(steps, Difference):
        return _of_flows(system, steps)
    # Who infects whom is told from the arrows as written, before one phase is put into the next.
    arrows = steps.walk(memory=steps.memory(moving=False), moving=False).flows
    found = _of_flows(system, Equations(steps.compartments, arrows, steps.exits, steps.draws))
    gains, losses, healthy = split_step(steps, found.compartments)
    return replace(
        found, gains=gains, initial_gains=gains, losses=losses, healthy=replace(found.healthy, equations=healthy)
    )


def _of_flows(system: System, equations: Equations) -> Infection:
    values = system.typical_values()
    compartments = set(equations.compartments)
    known = values | {it.flux: 1.0 for way in equations.exits.values() for it in way}
    passages = [replace(it, drivers=_drivers(it, compartments, known)) for it in passages_of(equations, values)]
    cycles = Cycles(system, passages, values)
    if system.declared:
        found, how, sure = set(system.declared), "They are named by the model's 'infected' statement.", True
    else:
        found, how, sure = cycles.deduce()
    infected = tuple(it for it in system.live if it in found)
    return _split(cycles, equations, infected, Infected(tuple(it.name for it in infected), how, sure))


def _drivers(passage: Passage, compartments: set[Symbol], values: Mapping[Symbol, float]) -> frozenset[Symbol]:
    """Those without whom there is no flow, and those who raise it when they are alone with its sources."""
    read = list(passage.flow.rate.free_symbols & compartments)
    sources = set(passage.sources) if len(passage.sources) == 1 else set()
    if not set(read) - sources:
        return frozenset()
    rate = Program([passage.flow.rate], read).bind(values)
    each, found = np.eye(len(read)), np.zeros(len(read), bool)
    # The smallest size is for shares, where a factor such as `1 - caution` ends the flow at 1.
    for size in (1.0, 1e4, 1e-3):
        needed = (rate(size * (1 - each))[0] == 0) & (rate(np.full(len(read), size))[0] != 0)
        base = size * (needed | np.array([it in sources for it in read]))
        found |= needed | ((rate(base[:, None] + size * each)[0] > rate(base)[0] * (1 + 1e-12)) & (base == 0))
    return frozenset(it for it, drives in zip(read, found, strict=True) if drives) - sources


def _carriage(cycles: Cycles, ill: set[Symbol]) -> nx.DiGraph:
    """The moves that take individuals from one infected compartment to another."""
    links = nx.DiGraph()
    links.add_nodes_from(ill)
    moves = (it for it in cycles.passages if it.carries and it.is_move)
    links.add_edges_from((a, b) for it in moves for a in it.sources for b in it.flow.gives if a in ill and b in ill)
    return links


def _new_infections(cycles: Cycles, ill: set[Symbol]) -> set[int]:
    """The places of those passages that are new infections.

    An equation does not show whether `k*I` in another compartment is progress, shedding or infection. It counts as
    a transition, as papers have it, unless its cycle would then have no infection.
    """
    entering = {place: it for place, it in enumerate(cycles.passages) if ill.intersection(it.flow.gives)}
    shed = {b for it in entering.values() if it.match == Match.NONE and it.sources for b in it.flow.gives}

    def doubt(passage: Passage) -> Match:
        breeds = passage.flow.bare and passage.remainder != 1 and passage.drivers == set(passage.flow.gives)
        return Match.NONE if breeds and passage.drivers <= shed else passage.match

    def adds(passage: Passage) -> bool:
        flow = passage.flow
        if flow.bare:
            return not passage.sources or not ill.issuperset(passage.sources)
        return sum(flow.gives[it] for it in ill & {*flow.gives}) > sum(
            flow.takes.get(it, 1) for it in passage.sources if it in ill
        )

    new = {place for place, it in entering.items() if not doubt(it) and adds(it)}
    doubtful = {place: it for place, it in entering.items() if doubt(it)}
    if not doubtful:
        return new
    links, hosts = _carriage(cycles, ill), {b for place in new for b in entering[place].flow.gives if b in ill}
    hosts = hosts.union(*(nx.descendants(links, it) for it in hosts))
    for group in nx.strongly_connected_components(cycles.causes(set(cycles.moves) - ill)):
        within = {
            place: it
            for place, it in entering.items()
            if group.intersection(it.flow.gives) and group & {*it.drivers, *it.sources}
        }
        if new.isdisjoint(within):
            most = max(map(doubt, within.values()), default=Match.EXACT)
            new |= {place for place, it in within.items() if most and doubt(it) == most}
        else:
            # Hosts who multiply are born infected.
            births = (place for place, it in within.items() if it.match == Match.NONE and not it.sources)
            new |= {place for place in births if hosts.issuperset(within[place].flow.gives)}
    return new


def _relocated(cycles: Cycles, infected: Sequence[Symbol]) -> dict[Symbol, Expr]:
    """The initial state with each of the infected put where the nearest infection would have taken them from."""
    system, ill = cycles.system, set(infected)
    links = _carriage(cycles, ill)
    counted = {it for total in system.totals for it in total}
    links.add_edges_from(cycles.moves.subgraph(ill & counted).edges)
    origins: dict[Symbol, list[Symbol]] = {}
    for passage in (it for it in cycles.passages if it.is_contact or not cycles.contacts):
        sources = [it for it in passage.sources if it not in ill and passage.carries]
        targets = sorted((it for it in passage.flow.gives if it in ill), key=lambda it: it not in counted)
        # One who is infected enters one compartment. What else the arrow gives, such as a token, was nobody before.
        for target in targets[: sum(passage.flow.takes.get(it, 1) for it in passage.sources)]:
            origins.setdefault(target, []).extend(sources)
    initial = {it: count for it, count in system.initial.items() if it not in ill}
    for compartment in (it for it in infected if system.initial[it] != 0):
        behind = nx.single_source_shortest_path_length(links.reverse(copy=False), compartment)
        if not any(origins.get(it) for it in behind):
            behind = dict.fromkeys((it for it in infected if system.families[it] == system.families[compartment]), 0)
        member = _subscripts(compartment)
        options = [(steps, source) for it, steps in behind.items() for source in origins.get(it, ())]
        options.sort(key=lambda it: (it[0], _subscripts(it[1]) != member, -cycles.sizes[it[1]]))
        for place, share in _keeping_totals(system, ill, compartment, [it[1] for it in options]):
            initial[place] += share * system.initial[compartment]
    return initial


def _keeping_totals(
    system: System, ill: set[Symbol], compartment: Symbol, sources: Sequence[Symbol]
) -> Iterator[tuple[Symbol, Expr]]:
    """Where one of the compartment is put, so that every conserved total stays as it is: in a source, if that does."""
    totals = system.live_totals

    def weights(of: Symbol) -> list[Expr]:
        return [total.get(of, sympy.S.Zero) for total in totals]

    wanted = weights(compartment)
    if (source := next((it for it in sources if weights(it) == wanted), None)) is not None:
        yield source, sympy.S.One
    elif any(wanted) and (others := [it for it in system.live if it not in ill and any(weights(it))]):
        for places in filter(None, ([it for it in others if it in sources], others)):
            shares, error = nnls(np.array(list(map(weights, places)), float).T, np.array(wanted, float))
            if error < 1e-9:
                exact = (sympy.Rational(it).limit_denominator(10**6) for it in shares)
                yield from zip(places, exact, strict=True)
                return


def _subscripts(compartment: Symbol) -> str:
    return compartment.name.partition("[")[2]


def _split(cycles: Cycles, equations: Equations, infected: tuple[Symbol, ...], account: Infected) -> Infection:
    system, ill = cycles.system, set(infected)
    values, new = system.typical_values() | system.values, _new_infections(cycles, ill)
    nobody = dict.fromkeys(
        (*infected, *(it.flux for state in infected for it in equations.exits.get(state, ()))), sympy.S.Zero
    )
    gains, initial_gains, losses = ({it: list[Expr]() for it in infected} for _ in range(3))
    imports, remaining = [], []
    incidence = {it: list[Expr]() for it in equations.compartments}
    for place, passage in enumerate(cycles.passages):
        flow, remainder = passage.flow, passage.remainder
        left = substituted(flow.rate, nobody)
        powers = (it for it in left.atoms(sympy.Pow) if it.base == 0 and (value_of(it.exp, values) or 0) > 0)
        left, free = left.xreplace(dict.fromkeys(powers, sympy.S.Zero)), substituted(remainder, nobody)
        if free == 0:
            flow, left, remainder = replace(flow, rate=flow.rate * remainder), sympy.S.Zero, sympy.S.One
        added = ill.intersection(flow.gives)
        if added and left != 0:
            imports.append((passage, left * free))
        elif left != 0 and ill.isdisjoint(flow.takes):
            remaining.append(replace(flow, rate=left * free))
        rate = flow.rate - left if added else flow.rate
        if place in new:
            for compartment, change in (dict.fromkeys(passage.sources, -1) | flow.change).items():
                incidence[compartment].append(change * rate * remainder)
        for compartment in added:
            if place in new:
                gains[compartment].append(flow.gives[compartment] * rate * remainder)
                held = substituted(remainder, system.initial)
                initial_gains[compartment].append(flow.gives[compartment] * rate * held)
            else:
                losses[compartment].append(-flow.gives[compartment] * rate * remainder)
        for compartment in ill.intersection(flow.takes):
            losses[compartment].append(flow.takes[compartment] * rate)
    # An import that is written as a gain here and a loss there is set aside at both ends.
    taken = {(a, term) for it, left in imports if not it.flow.takes for a in it.sources for term in terms_of(left)}
    remaining = [it for it in remaining if it.gives or not any((a, it.rate) in taken for a in it.takes)]
    others = tuple(it for it in equations.compartments if it not in ill)
    exits = {it: way for it, way in equations.exits.items() if it not in ill}
    healthy = replace(equations, compartments=others, flows=tuple(remaining), exits=exits)
    infections = [cycles.passages[it] for it in new] + [it for it in cycles.contacts if ill & {*it.flow.gives}]
    infections = [it for it in infections if not ill.issuperset(it.sources) or it.remainder != 1]
    remainders = [it.remainder for it in infections if it.remainder != 1]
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
        not infections or any(substituted(it, empty) != 0 for it in remainders),
        _summed(incidence),
    )


def _summed(rows: Mapping[Symbol, Sequence[Expr]]) -> dict[Symbol, Expr]:
    return {compartment: sympy.Add(*terms) for compartment, terms in rows.items()}


def _detours(cycles: Cycles, ill: set[Symbol], imports: Sequence[tuple[Passage, Expr]]) -> dict[Symbol, Expr]:
    """What looks like an import is none if it comes from a compartment that the infected fill."""
    if not imports or not cycles.system.declared:
        return {}
    susceptible = cycles.susceptible(ill)
    # A compartment that only the infected fill is not where the susceptible are, though it be the only one reinfected.
    fed = {b for it in cycles.passages if ill.isdisjoint(it.sources) and not it.drivers & ill for b in it.flow.gives}
    susceptible = {it for it in susceptible if it in fed or cycles.sizes[it]}
    if any(susceptible.intersection(it.sources) for it, _ in imports):
        # A force of infection from outside acts on the recovered and the vaccinated as well.
        susceptible |= {a for it in cycles.contacts for a in it.sources if a not in ill}
    causes = cycles.causes(susceptible)
    filled = set().union(*(nx.descendants(causes, it) for it in ill)) - ill
    found: dict[Symbol, Expr] = {}
    for passage, left in imports:
        for origin in (it for it in cycles.system.live if it in filled and it in {*passage.sources, *passage.drivers}):
            found[origin] = found.get(origin, 0) + left
    return found
