"""Tells from the arrows which compartments are infected, and which flows are new infections or imports."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import networkx as nx
import numpy as np
import sympy
from sympy import Expr, Symbol

from epidsl.analysis.program import Program, value_of
from epidsl.analysis.records import Infected
from epidsl.analysis.step_infection import split_step
from epidsl.diagnostics.collector import line_list, listing
from epidsl.symbolic.equations import Equations, Flow, substituted, terms_of
from epidsl.symbolic.steps import Difference
from epidsl.symbolic.system import System

_DECLARE = "If that is wrong, name them in an 'infected' statement."


@dataclass(frozen=True)
class Infection:
    """`gains` are the new infections into each infected compartment, and `losses` its other flows, outward.

    Both leave out the `imports`. `healthy` is the system of the others when nobody is infected; it starts with the
    infected counted among the susceptible.
    """

    compartments: tuple[Symbol, ...]
    account: Infected
    gains: Mapping[Symbol, Expr]
    losses: Mapping[Symbol, Expr]
    imports: tuple[Expr, ...]
    healthy: System


@dataclass(frozen=True)
class _Passage:
    """A flow with those whom it comes from, and the compartments other than those that it grows with."""

    flow: Flow
    sources: tuple[Symbol, ...]
    drivers: frozenset[Symbol] = frozenset()

    @property
    def is_contact(self) -> bool:
        return bool(self.sources and self.drivers and self.flow.gives)

    @property
    def is_move(self) -> bool:
        """Whether some go this way without any contact, as with reactivation beside reinfection."""
        return not self.is_contact or substituted(self.flow.rate, dict.fromkeys(self.drivers, sympy.S.Zero)) != 0


def find_infection(system: System) -> Infection:
    steps = system.equations
    if not isinstance(steps, Difference):
        return _of_flows(system)
    # Who infects whom is told from the arrows as written, before one phase is put into the next.
    arrows = steps.walk(memory=steps.memory(moving=False), moving=False).flows
    found = _of_flows(replace(system, equations=Equations(steps.compartments, arrows, steps.exits, steps.draws)))
    gains, losses, healthy = split_step(steps, found.compartments)
    return replace(found, gains=gains, losses=losses, healthy=replace(found.healthy, equations=healthy))


def _of_flows(system: System) -> Infection:
    values = system.typical_values()
    passages = _with_drivers(system, _passages(system, values), values)
    moves = nx.DiGraph()
    moves.add_nodes_from(system.equations.compartments)
    moves.add_edges_from((a, b) for it in passages if it.is_move for a in it.sources for b in it.flow.gives)
    sizes = {it: value_of(count, values) or 0.0 for it, count in system.initial.items()}
    if system.declared:
        found, how, sure = set(system.declared), "They are named by the model's 'infected' statement.", True
    else:
        found, how, sure = _deduce(system, passages, moves, sizes)
    infected = tuple(it for it in system.live if it in found)
    account = Infected(tuple(it.name for it in infected), how, sure)
    return _split(system, passages, infected, account, _relocated(system, passages, moves, infected, sizes))


def _passages(system: System, values: Mapping[Symbol, float]) -> list[_Passage]:
    """Bare flows are split into terms, and a gain comes from those who lose by the same term."""
    moving = [*system.equations.compartments, *(it.flux for way in system.equations.exits.values() for it in way)]
    whole = [_Passage(flow, tuple(flow.takes)) for flow in system.equations.flows if not flow.bare]
    pieces: dict[Expr, list[Flow]] = {}
    for flow in (it for it in system.equations.flows if it.bare):
        grouped: dict[Expr, Expr] = {}
        for term in terms_of(flow.rate):
            factor, part = term.as_independent(*moving, as_Add=False)
            grouped[part] = grouped.get(part, 0) + factor
        for part, factor in grouped.items():
            backward = (value_of(factor, values) or 0) < 0
            turned = replace(flow, rate=-factor * part, takes=flow.gives, gives=flow.takes)
            pieces.setdefault(part, []).append(turned if backward else replace(flow, rate=factor * part))
    for part, group in pieces.items():
        losers = dict.fromkeys(it for flow in group for it in flow.takes if part.has(it) or not part.is_Atom)
        for flow in group:
            whole.append(_Passage(flow, tuple(flow.takes or (it for it in losers if it not in flow.gives))))
    return whole


def _with_drivers(system: System, passages: Sequence[_Passage], values: Mapping[Symbol, float]) -> list[_Passage]:
    compartments = set(system.equations.compartments)
    fluxes = {it.flux: 1.0 for way in system.equations.exits.values() for it in way}
    return [replace(it, drivers=_drivers(it, compartments, {**values, **fluxes})) for it in passages]


def _drivers(passage: _Passage, compartments: set[Symbol], values: Mapping[Symbol, float]) -> frozenset[Symbol]:
    """Those without whom there is no flow, and those who raise it when they are alone with its sources."""
    read = list(passage.flow.rate.free_symbols & compartments)
    sources = set(passage.sources) if len(passage.sources) == 1 else set()
    if not set(read) - sources:
        return frozenset()
    rate = Program([passage.flow.rate], read).bind(values)
    each, found = np.eye(len(read)), np.zeros(len(read), bool)
    for size in (1.0, 1e4):
        needed = (rate(size * (1 - each))[0] == 0) & (rate(np.full(len(read), size))[0] != 0)
        base = size * (needed | np.array([it in sources for it in read]))
        found |= needed | ((rate(base[:, None] + size * each)[0] > rate(base)[0] * (1 + 1e-12)) & (base == 0))
    return frozenset(it for it, drives in zip(read, found, strict=True) if drives) - sources


def _susceptible(
    system: System, passages: Sequence[_Passage], moves: nx.DiGraph, sizes: Mapping[Symbol, float]
) -> set[Symbol]:
    """Of those whom contacts take, the ones that births enter or that start largest, and where they go unharmed."""
    contacts = [it for it in passages if it.is_contact]
    touched = {b for it in contacts for b in (*it.flow.gives, *(it.drivers - set(it.sources)))}
    taken = {a for it in contacts for a in it.sources}
    born = {b for it in passages if not it.sources and not it.drivers for b in it.flow.gives}
    whole = nx.Graph(moves)
    whole.add_edges_from((a, b) for it in contacts for a in it.sources for b in it.flow.gives)
    first = (taken - touched) & born
    for group in nx.connected_components(whole):
        members = [it for it in system.live if it in group and it in taken]
        if members:
            largest = max(members, key=lambda it: (it in first, sizes[it], it not in touched))
            first |= {it for it in members if system.families[it] == system.families[largest] and it not in touched}
            first.add(largest)
    unharmed = moves.subgraph(set(moves) - touched | first)
    return (first | {it for start in first for it in nx.descendants(unharmed, start)}) & taken


def _deduce(
    system: System, passages: Sequence[_Passage], moves: nx.DiGraph, sizes: Mapping[Symbol, float]
) -> tuple[set[Symbol], str, bool]:
    susceptible = _susceptible(system, passages, moves, sizes)
    contacts = [it for it in passages if it.is_contact]
    progress = nx.DiGraph(moves.subgraph(set(moves) - susceptible))
    causes = progress.copy()
    for passage in passages:
        causes.add_edges_from(
            (a, b) for a in passage.drivers - susceptible for b in set(passage.flow.gives) - susceptible
        )
    found: set[Symbol] = set()
    lines = set()
    for group in nx.strongly_connected_components(causes):
        if closing := [it for it in contacts if it.drivers & group and group.intersection(it.flow.gives)]:
            found |= group
            lines |= {it.flow.span.line for it in closing}
    if not found:
        return found, f"No arrow takes individuals in proportion to those that it leads to. {_DECLARE}", not contacts
    # Imported cases transmit as well, though no infection leads to them.
    families = {system.families[it] for it in found}
    drivers = {a for it in contacts if found.intersection(it.flow.gives) for a in it.drivers} - found - susceptible
    kin = {it for it in drivers if system.families[it] in families}
    found |= kin | {a for it in kin for a in nx.ancestors(progress, it) if system.families[a] in families}
    how = (
        "They are the compartments on a cycle of transmission: they drive, or lead to those that drive, "
        f"the arrows of infection ({line_list(lines)})."
    )
    doubtful = [it.name for it in system.live if it in drivers - kin]
    if doubtful:
        how += f" Infection also grows with {listing(doubtful)}, taken to be uninfected. {_DECLARE}"
    taken = {a for it in contacts for a in it.sources if found.intersection(it.flow.gives)}
    reinfected = [it.name for it in system.live if it in found & taken]
    if reinfected:
        how += f" Those in {listing(reinfected)} can be infected anew, yet are taken to be infected. {_DECLARE}"
    return found, how, not doubtful and not reinfected


def _relocated(
    system: System,
    passages: Sequence[_Passage],
    moves: nx.DiGraph,
    infected: Sequence[Symbol],
    sizes: Mapping[Symbol, float],
) -> dict[Symbol, Expr]:
    """The initial state with each of the infected put where the nearest infection would have taken them from."""
    ill = set(infected)
    links = nx.DiGraph(moves.subgraph(ill))
    origins: dict[Symbol, list[Symbol]] = {}
    for passage in sorted(passages, key=lambda it: not it.is_contact):
        for target in ill.intersection(passage.flow.gives):
            if passage.is_contact or not any(it.is_contact for it in passages):
                origins.setdefault(target, []).extend(it for it in passage.sources if it not in ill)
    initial = {it: count for it, count in system.initial.items() if it not in ill}
    for compartment in (it for it in infected if system.initial[it] != 0):
        behind = nx.single_source_shortest_path_length(links.reverse(copy=False), compartment)
        if not any(origins.get(it) for it in behind):
            behind = dict.fromkeys((it for it in infected if system.families[it] == system.families[compartment]), 0)
        options = [(steps, source) for it, steps in behind.items() for source in origins.get(it, ())]
        if options:
            member = _subscripts(compartment)
            _, source = min(options, key=lambda it: (it[0], _subscripts(it[1]) != member, -sizes[it[1]]))
            initial[source] += system.initial[compartment]
    return initial


def _subscripts(compartment: Symbol) -> str:
    return compartment.name.partition("[")[2]


def _split(
    system: System,
    passages: Iterable[_Passage],
    infected: tuple[Symbol, ...],
    account: Infected,
    initial: Mapping[Symbol, Expr],
) -> Infection:
    equations, ill, values = system.equations, set(infected), system.typical_values() | system.values
    nobody = dict.fromkeys(
        (*infected, *(it.flux for state in infected for it in equations.exits.get(state, ()))), sympy.S.Zero
    )
    gains: dict[Symbol, list[Expr]] = {it: [] for it in infected}
    losses: dict[Symbol, list[Expr]] = {it: [] for it in infected}
    imports, remaining = [], []
    for passage in passages:
        flow = passage.flow
        left = substituted(flow.rate, nobody)
        powers = (it for it in left.atoms(sympy.Pow) if it.base == 0 and (value_of(it.exp, values) or 0) > 0)
        left = left.xreplace(dict.fromkeys(powers, sympy.S.Zero))
        added = sum(n for it, n in flow.gives.items() if it in ill)
        if added and left != 0:
            imports.append(left)
        elif left != 0 and ill.isdisjoint(flow.takes):
            remaining.append(replace(flow, rate=left))
        rate = flow.rate - left if added else flow.rate
        is_new = added > sum(flow.takes.get(it, 1) for it in passage.sources if it in ill)
        for compartment in ill.intersection(flow.gives):
            (gains if is_new else losses)[compartment].append((1 if is_new else -1) * flow.gives[compartment] * rate)
        for compartment in ill.intersection(flow.takes):
            losses[compartment].append(flow.takes[compartment] * rate)
    others = tuple(it for it in equations.compartments if it not in ill)
    exits = {it: way for it, way in equations.exits.items() if it not in ill}
    healthy = replace(equations, compartments=others, flows=tuple(remaining), exits=exits)
    return Infection(
        infected,
        account,
        {it: sympy.Add(*terms) for it, terms in gains.items()},
        {it: sympy.Add(*terms) for it, terms in losses.items()},
        tuple(imports),
        replace(system, equations=healthy, initial=initial),
    )
