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
    """`moves` joins compartments between which some pass without a contact. `sizes` are the initial counts."""

    def __init__(self, system: System, passages: Sequence[Passage], values: Mapping[Symbol, float]) -> None:
        self.system, self.passages, self._values = system, passages, values
        self.contacts = [it for it in passages if it.is_contact]
        self.moves = nx.DiGraph()
        self.moves.add_nodes_from(system.equations.compartments)
        self.moves.add_edges_from((a, b) for it in passages if it.is_move for a in it.sources for b in it.flow.gives)
        self.sizes = {it: value_of(count, values) or 0.0 for it, count in system.initial.items()}

    def causes(self, without: Collection[Symbol]) -> nx.DiGraph:
        """Joins each compartment to those that it moves to, and to those whose inflow it drives."""
        graph = self.moves.copy()
        graph.add_edges_from((a, b) for it in self.passages for a in it.drivers for b in it.flow.gives)
        graph.remove_nodes_from(without)
        return graph

    def susceptible(self, infected: Collection[Symbol] = ()) -> set[Symbol]:
        """Of those whom contacts take, the ones that births enter or that start largest, and where they go unharmed."""
        contacts, system = self.contacts, self.system
        touched = {b for it in contacts for b in (*it.flow.gives, *(it.drivers - set(it.sources)))}
        taken = {a for it in contacts for a in it.sources if a not in infected}
        born = {b for it in self.passages if not it.sources and not it.drivers for b in it.flow.gives}
        whole = nx.Graph(self.moves)
        whole.add_edges_from((a, b) for it in contacts for a in it.sources for b in it.flow.gives)
        first = (taken - touched) & born
        for group in nx.connected_components(whole):
            members = [it for it in system.live if it in group and it in taken]
            if members:
                largest = max(members, key=lambda it: (it in first, self.sizes[it], it not in touched))
                family = system.families[largest]
                first |= {it for it in members if system.families[it] == family and it not in touched}
                first.add(largest)
        unharmed = self.moves.subgraph(set(self.moves) - touched - set(infected) | first)
        return (first | {it for start in first for it in nx.descendants(unharmed, start)}) & taken

    def deduce(self) -> tuple[set[Symbol], str, bool]:
        """The infected, how they were found, and whether that is sure."""
        system, cycles = self.system, self._without_susceptible()
        susceptible = self.susceptible({it for group, _ in cycles for it in group})
        causes = self.causes(susceptible)
        cycles += _closed(causes, self.contacts)
        cycles = cycles or [it for it in _closed(causes, filter(self._is_birth, self.passages)) if self._ends(it[0])]
        found = {it for group, _ in cycles for it in group}
        found -= self._modifiers(found, cycles)
        if not found:
            how = f"No arrow takes individuals in proportion to those that it leads to. {_DECLARE}"
            return found, how, not self.contacts
        # Imported cases transmit as well, though no infection leads to them.
        families, progress = {system.families[it] for it in found}, self.moves.subgraph(causes)
        infections = [it for it in self.contacts if found.intersection(it.flow.gives)]
        drivers = {a for it in infections for a in it.drivers} - found - susceptible
        kin = {it for it in drivers if system.families[it] in families}
        found |= kin | {a for it in kin for a in nx.ancestors(progress, it) if system.families[a] in families}
        lines = line_list({it.flow.span.line for _, closing in cycles for it in closing})
        how = (
            "They are the compartments on a cycle of transmission: they drive, or lead to those that drive, "
            f"the arrows of infection ({lines})."
        )
        doubtful = [it.name for it in system.live if it in drivers - kin]
        if doubtful:
            how += f" Infection also grows with {listing(doubtful)}, taken to be uninfected. {_DECLARE}"
        taken = {a for it in self.contacts for a in it.sources if found.intersection(it.flow.gives)}
        reinfected = [it.name for it in system.live if it in found & taken]
        if reinfected:
            how += f" Those in {listing(reinfected)} can be infected anew, yet are taken to be infected. {_DECLARE}"
        unsourced = not any(it.is_contact for _, closing in cycles for it in closing)
        if unsourced:
            how += f" These take from no compartment of the susceptible. {_DECLARE}"
        return found, how, not (doubtful or reinfected or unsourced)

    def _modifiers(self, found: set[Symbol], cycles: Sequence[Cycle]) -> set[Symbol]:
        """Those that infection raises and that raise infection, but start none alone, such as a level of fatigue."""
        kept = found & {b for _, closing in cycles for it in closing for b in it.flow.gives}
        into: dict[Symbol, list[Passage]] = {it: [] for it in found}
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
        leaving = (it.flow for it in self.passages if group.intersection(it.flow.takes))
        return not group.isdisjoint(exits) or any(
            substituted(flow.rate / source, _nobody(group)) != 0 for flow in leaving for source in group & {*flow.takes}
        )

    @cached_property
    def _remaindered(self) -> list[Passage]:
        return [it for it in self.passages if it.remainder != 1 and it.drivers]

    def _without_susceptible(self) -> list[Cycle]:
        """The cycles whose susceptible are a remainder such as `1 - I`. Hosts that breed logistically look the same."""
        if not self._remaindered:
            return []
        entered = {it for passage in self._remaindered for it in passage.flow.gives}
        entered = entered.union(*(nx.descendants(self.moves, it) for it in entered))
        causes = self.causes(self.susceptible() - entered)
        cycles = [it for it in _closed(causes, self._remaindered) if self._ends(it[0])]
        by_contact = _closed(causes, self.contacts)
        cycles = [it for it in cycles if not self._is_host(it, cycles, by_contact)]
        ill = {it for group, _ in cycles for it in group}
        # What grows only where another cycle does, such as caution, cannot grow from a few cases of its own.
        return [it for it in cycles if not all(_needs(passage, ill - it[0]) for passage in it[1])]

    def _is_host(self, cycle: Cycle, cycles: Sequence[Cycle], by_contact: Sequence[Cycle]) -> bool:
        group, others = cycle[0], [it for it in self._remaindered if cycle[0].isdisjoint(it.flow.gives)]
        if any(_needs_remainder(it.remainder, group) for it in others):
            return True
        is_rare = all(self._share(it.remainder, group) > 0.5 for it in cycle[1])
        if not is_rare and any(_needs(it, group) for it in others):
            return True
        for rival, closing in by_contact:
            preys = {a for it in closing for a in it.sources if a in group}
            if rival == group:
                if not is_rare and any(preys & it.drivers for it in cycle[1]):
                    return True
            elif not any(nx.has_path(self.moves, a, b) for a in preys for b in rival):
                is_strain = any(rival == other for other, _ in cycles)
                if not is_strain or (preys and not is_rare and not any(it.remainder.has(*rival) for it in cycle[1])):
                    return True
        return False

    def _share(self, remainder: Expr, group: set[Symbol]) -> float:
        """How much of the remainder the group's initial counts leave."""
        start = {**self._values, **self.sizes}
        whole = value_of(remainder, start | dict.fromkeys(group, 0.0))
        return (value_of(remainder, start) or 0.0) / whole if whole else 0.0


def _nobody(group: Iterable[Symbol]) -> dict[Symbol, Expr]:
    return dict.fromkeys(group, sympy.S.Zero)


def _needs(passage: Passage, group: set[Symbol]) -> bool:
    return bool(passage.drivers & group) and substituted(passage.flow.rate, _nobody(group)) == 0


def _needs_remainder(remainder: Expr, group: set[Symbol]) -> bool:
    """Whether the group is what the remainder is taken from, as `N` is in `N - I`."""
    terms = (it for whole in remainder.atoms(sympy.Add) for it in whole.args if not it.could_extract_minus_sign())
    return any(it.as_independent(*group, as_Add=False)[1] in group and it.is_Symbol for it in terms)


def _closed(causes: nx.DiGraph, passages: Iterable[Passage]) -> list[Cycle]:
    """The groups of compartments that lead to one another, each with those of the passages that lie within it."""
    passages, cycles = list(passages), []
    for group in nx.strongly_connected_components(causes):
        closing = [it for it in passages if group.intersection(it.flow.gives) and group & (it.drivers or {*it.sources})]
        cycles += [(group, closing)] if closing else []
    return cycles
