"""Finds the infected compartments, as those on a cycle of transmission."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property

import networkx as nx
import sympy
from sympy import Expr, Symbol

from epidsl.analysis.next_generation.terms import Match, Passage
from epidsl.analysis.program import value_of
from epidsl.diagnostics.collector import line_list, listing
from epidsl.symbolic.equations import substituted
from epidsl.symbolic.system import System

_DECLARE = "If that is wrong, name them in an 'infected' statement."

Cycle = tuple[set[Symbol], list[Passage]]


class Cycles:
    """The graph `moves` has the flows that need no contact, and `sizes` has the initial counts."""

    def __init__(self, system: System, passages: Sequence[Passage], values: Mapping[Symbol, float]) -> None:
        self.system, self.passages, self._values = system, passages, values
        self.contacts = [passage for passage in passages if passage.is_contact]
        self.moves = nx.DiGraph()
        self.moves.add_nodes_from(system.equations.compartments)
        self.moves.add_edges_from(
            (a, b) for way in passages if way.is_move for a in way.sources for b in way.flow.gives
        )
        self.sizes = {state: value_of(count, values) or 0.0 for state, count in system.initial.items()}

    def causes(self, without: Collection[Symbol]) -> nx.DiGraph:
        """Joins each compartment to those that it moves to, and to those whose inflow it drives."""
        graph = self.moves.copy()
        graph.add_edges_from((a, b) for way in self.passages for a in way.drivers for b in way.flow.gives)
        graph.remove_nodes_from(without)
        return graph

    def susceptible(self, infected: Collection[Symbol] = ()) -> set[Symbol]:
        """The sources of contacts that births enter or that start largest, and the sources that those move to."""
        contacts, system = self.contacts, self.system
        touched = {b for way in contacts for b in (*way.flow.gives, *(way.drivers - set(way.sources)))}
        taken = {a for way in contacts for a in way.sources if a not in infected}
        born = {b for way in self.passages if not way.sources and not way.drivers for b in way.flow.gives}
        whole = nx.Graph(self.moves)
        whole.add_edges_from((a, b) for way in contacts for a in way.sources for b in way.flow.gives)
        first = (taken - touched) & born
        for group in nx.connected_components(whole):
            members = [state for state in system.live if state in group and state in taken]
            if members:
                largest = max(members, key=lambda state: (state in first, self.sizes[state], state not in touched))
                family = system.families[largest]
                first |= {state for state in members if system.families[state] == family and state not in touched}
                first.add(largest)
        unharmed = self.moves.subgraph(set(self.moves) - touched - set(infected) | first)
        return (first | {state for start in first for state in nx.descendants(unharmed, start)}) & taken

    def deduce(self) -> tuple[set[Symbol], str, bool]:
        """The infected, how they were found, and whether that is sure."""
        system, cycles = self.system, self._without_susceptible()
        susceptible = self.susceptible({state for group, _ in cycles for state in group})
        causes = self.causes(susceptible)
        cycles += _closed(causes, self.contacts)
        births = filter(self._is_birth, self.passages)
        cycles = cycles or [cycle for cycle in _closed(causes, births) if self._ends(cycle[0])]
        found = {state for group, _ in cycles for state in group}
        found -= self._modifiers(found, cycles)
        if not found:
            how = f"No arrow takes individuals in proportion to those that it leads to. {_DECLARE}"
            return found, how, not self.contacts
        # Imported cases transmit as well, though no infection leads to them.
        families, progress = {system.families[state] for state in found}, self.moves.subgraph(causes)
        infections = [way for way in self.contacts if found.intersection(way.flow.gives)]
        drivers = {a for way in infections for a in way.drivers} - found - susceptible
        kin = {state for state in drivers if system.families[state] in families}
        found |= kin | {a for state in kin for a in nx.ancestors(progress, state) if system.families[a] in families}
        lines = line_list({way.flow.span for _, closing in cycles for way in closing})
        how = (
            "They are the compartments on a cycle of transmission: they drive, or lead to those that drive, "
            f"the arrows of infection ({lines})."
        )
        doubtful = [state.name for state in system.live if state in drivers - kin]
        if doubtful:
            how += f" Infection also grows with {listing(doubtful)}, taken to be uninfected. {_DECLARE}"
        taken = {a for way in self.contacts for a in way.sources if found.intersection(way.flow.gives)}
        reinfected = [state.name for state in system.live if state in found & taken]
        if reinfected:
            how += f" Those in {listing(reinfected)} can be infected anew, yet are taken to be infected. {_DECLARE}"
        unsourced = not any(way.is_contact for _, closing in cycles for way in closing)
        if unsourced:
            how += f" These take from no compartment of the susceptible. {_DECLARE}"
        return found, how, not (doubtful or reinfected or unsourced)

    def _modifiers(self, found: set[Symbol], cycles: Sequence[Cycle]) -> set[Symbol]:
        """The compartments that infection raises and that amplify it but cannot start it, such as fatigue."""
        kept = found & {b for _, closing in cycles for way in closing for b in way.flow.gives}
        into: dict[Symbol, list[Passage]] = {state: [] for state in found}
        for passage in self.passages:
            for target in found.intersection(passage.flow.gives):
                into[target].append(passage)
        pending = list(kept)
        while pending:
            for passage in into[pending.pop()]:
                causes = found & {*passage.drivers, *passage.sources}
                for cause in causes - kept:
                    others = _nobody((passage.drivers & found) - {cause})
                    if substituted(passage.flow.rate, others) != 0:
                        kept.add(cause)
                        pending.append(cause)
        return found - kept

    def _is_birth(self, passage: Passage) -> bool:
        """Whether it may be an infection of susceptibles so many that they are not counted."""
        if passage.flow.bare and self.system.equations.discrete:
            return False
        if passage.sources:
            return passage.match == Match.NONE
        return bool(passage.drivers) and substituted(passage.flow.rate, _nobody(passage.drivers)) == 0

    def _ends(self, group: set[Symbol]) -> bool:
        """Whether a few in the group would leave it. Nobody does in plain logistic growth, which is no infection."""
        exits = self.system.equations.exits
        leaving = (way.flow for way in self.passages if group.intersection(way.flow.takes))
        return not group.isdisjoint(exits) or any(
            substituted(flow.rate / source, _nobody(group)) != 0 for flow in leaving for source in group & {*flow.takes}
        )

    @cached_property
    def _remaindered(self) -> list[Passage]:
        return [way for way in self.passages if way.remainder != 1 and way.drivers]

    def _without_susceptible(self) -> list[Cycle]:
        """The cycles whose susceptible are a remainder such as `1 - I`. Hosts that breed logistically look the same."""
        if not self._remaindered:
            return []
        entered = {state for passage in self._remaindered for state in passage.flow.gives}
        entered = entered.union(*(nx.descendants(self.moves, state) for state in entered))
        causes = self.causes(self.susceptible() - entered)
        cycles = [cycle for cycle in _closed(causes, self._remaindered) if self._ends(cycle[0])]
        by_contact = _closed(causes, self.contacts)
        cycles = [cycle for cycle in cycles if not self._is_host(cycle, cycles, by_contact)]
        ill = {state for group, _ in cycles for state in group}
        # What grows only where another cycle does, such as caution, cannot grow from a few cases of its own.
        return [cycle for cycle in cycles if not all(_needs(passage, ill - cycle[0]) for passage in cycle[1])]

    def _is_host(self, cycle: Cycle, cycles: Sequence[Cycle], by_contact: Sequence[Cycle]) -> bool:
        group, others = cycle[0], [way for way in self._remaindered if cycle[0].isdisjoint(way.flow.gives)]
        if any(_needs_remainder(way.remainder, group) for way in others):
            return True
        is_rare = all(self._share(way.remainder, group) > 0.5 for way in cycle[1])
        if not is_rare and any(_needs(way, group) for way in others):
            return True
        for rival, closing in by_contact:
            preys = {a for way in closing for a in way.sources if a in group}
            if rival == group:
                if not is_rare and any(preys & way.drivers for way in cycle[1]):
                    return True
            elif not any(nx.has_path(self.moves, a, b) for a in preys for b in rival):
                is_strain = any(rival == other for other, _ in cycles)
                if not is_strain or (preys and not is_rare and not any(way.remainder.has(*rival) for way in cycle[1])):
                    return True
        return False

    def _share(self, remainder: Expr, group: set[Symbol]) -> float:
        """The fraction of the remainder that is left once the group's initial counts are taken from it."""
        start = {**self._values, **self.sizes}
        whole = value_of(remainder, start | dict.fromkeys(group, 0.0))
        return (value_of(remainder, start) or 0.0) / whole if whole else 0.0


def _nobody(group: Iterable[Symbol]) -> dict[Symbol, Expr]:
    return dict.fromkeys(group, sympy.S.Zero)


def _needs(passage: Passage, group: set[Symbol]) -> bool:
    return bool(passage.drivers & group) and substituted(passage.flow.rate, _nobody(group)) == 0


def _needs_remainder(remainder: Expr, group: set[Symbol]) -> bool:
    """Whether the group is what the remainder is taken from, as `N` is in `N - I`."""
    terms = (term for whole in remainder.atoms(sympy.Add) for term in whole.args if not term.could_extract_minus_sign())
    return any(term.as_independent(*group, as_Add=False)[1] in group and term.is_Symbol for term in terms)


def _closed(causes: nx.DiGraph, passages: Iterable[Passage]) -> list[Cycle]:
    """The strongly connected groups of compartments, each with the passages that lie within it."""
    passages, cycles = list(passages), []
    for group in nx.strongly_connected_components(causes):
        closing = [way for way in passages if group & {*way.flow.gives} and group & (way.drivers or {*way.sources})]
        cycles += [(group, closing)] if closing else []
    return cycles
