"""The nodes of a network as MathML, in the model's own names."""

import math
from collections import ChainMap
from collections.abc import Mapping
from functools import reduce
from itertools import pairwise

from epidsl.diagnostics.collector import Fault
from epidsl.diagnostics.records import Span
from epidsl.model import network as net
from epidsl.model.constants import Member
from epidsl.model.evaluate import apply
from epidsl.model.parameters import ConstantFolder
from epidsl.sbml import terms
from epidsl.sbml.names import Namer, as_id
from epidsl.sbml.terms import MATHML, MathTerm
from epidsl.syntax.spelling import member_name


def no_form(span: Span, what: str, fix: str) -> Fault:
    return Fault("E1105", span, f"{what} has no SBML form", fix)


class Nodes(ConstantFolder[MathTerm]):
    """`ids` has the SBML id of each member of each family; `counters` those of the counts that have come up."""

    faulty = 0.0

    def __init__(self, network: net.Network) -> None:
        super().__init__(network.constants, MATHML, is_strict=True)
        self.network = network
        self.namer = Namer()
        families = {**{name: network.constants.members[name] for name in network.spec.families}, **network.members}
        members = [(name, member) for name, family in families.items() for member in family]
        # A name that is an id already keeps it.
        members.sort(key=lambda key: as_id(member_name(*key)) != member_name(*key))
        self.ids = {key: self.namer.fresh(as_id(member_name(*key))) for key in members}
        self.counters: dict[net.Firings, str] = {}
        self.integrals: dict[int, tuple[str, MathTerm]] = {}
        states = enumerate(map(network.state, range(network.time)))
        self._names = {
            node_id: self.namer.fresh(as_id(state.name)) if state.is_hidden else self.ids[state.family, state.member]
            for node_id, state in states
        }
        for family in network.spec.of_kind("compartment", "let", "observe"):
            for member, node in network.members[family.name].items():
                if node > network.time:
                    self._names.setdefault(node, self.ids[family.name, member])
        self._terms: dict[int, MathTerm] = {}

    def state_id(self, state: int) -> str:
        return self._names[state]

    def term(self, root: int) -> MathTerm:
        for node_id in self.network.needs([root], stop=self._terms.__contains__):
            if node_id not in self._terms:
                self._terms[node_id] = self._input(node_id) if node_id <= self.network.time else self._inner(node_id)
        return self._terms[root]

    def definition(self, root: int, own_id: str) -> MathTerm:
        """The definition of a let, where `term` would give only its name."""
        term = self.term(root)
        return self._built(root, self._terms) if self._names.get(root) == own_id else term

    def after(self, root: int, changed: Mapping[int, MathTerm]) -> MathTerm:
        """The value once some states have been given new ones."""
        self.term(root)
        fresh = dict(changed)
        for node_id in self.network.needs([root]):
            operands = self.network.nodes[node_id].operands
            if not fresh.keys().isdisjoint(operands) and node_id not in self.network.history:
                fresh[node_id] = self._built(node_id, ChainMap(fresh, self._terms))
        return fresh.get(root, self._terms[root])

    def _input(self, node_id: int) -> MathTerm:
        if node_id == self.network.time:
            return terms.time(self.network.start)
        return terms.named(self._names[node_id], self.term(self.network.initials[node_id].value).initial)

    def _inner(self, node_id: int) -> MathTerm:
        term = self._built(node_id, self._terms)
        is_named = node_id in self._names and not isinstance(self.network.nodes[node_id], net.Constant)
        return terms.named(self._names[node_id], term.initial) if is_named else term

    def _built(self, node_id: int, known: Mapping[int, MathTerm]) -> MathTerm:
        node = self.network.nodes[node_id]
        operands = [known[operand] for operand in node.operands]
        match node:
            case net.Constant():
                return self.fold(*node.origin) if node.origin else terms.number(node.value or 0.0)
            case net.Computed():
                return apply(node.shape, MATHML, operands)
            case net.Sum():
                return self.total(operands)
            case net.WeightedSum():
                return self.total(self.weighted_terms(node, operands))
            case net.Curve():
                numbers = [self.fold(part, dict(node.origin[1])) for part in node.origin[0].operands]
                return _curve(node.linear, operands[0], numbers[: len(node.knots)], numbers[len(node.knots) :])
            case net.Firings():
                if node not in self.counters:
                    self.counters[node] = self.namer.fresh(as_id(node.name))
                return terms.named(self.counters[node], 0.0)
            case net.Lag():
                return terms.delay(*operands[:2])
            case net.Integral():
                if node_id not in self.integrals:
                    self.integrals[node_id] = self.namer.fresh("integral"), operands[0]
                return terms.named(self.integrals[node_id][0], 0.0)
        assert isinstance(node, net.Draw)
        raise no_form(node.span, "a random draw", "put a number, such as its mean, in its place")

    def number(self, value: float) -> MathTerm:
        return terms.number(value)

    def total(self, parts: list[MathTerm]) -> MathTerm:
        return reduce(MATHML.plus, parts) if parts else terms.number(0)

    def member(self, name: str, member: Member) -> MathTerm:
        value = self.network.constants.known(name, member)
        return terms.named(self.ids[name, member], math.nan if value is None else value)


def _curve(linear: bool, time: MathTerm, knots: list[MathTerm], heights: list[MathTerm]) -> MathTerm:
    result = heights[-1]
    for (start, end), (first, last) in reversed(list(zip(pairwise(knots), pairwise(heights), strict=True))):
        share = MATHML.over(MATHML.minus(time, start), MATHML.minus(end, start))
        piece = MATHML.plus(first, MATHML.times(MATHML.minus(last, first), share)) if linear else first
        result = MATHML.choose(MATHML.less(time, end), piece, result)
    return MATHML.choose(MATHML.less(time, knots[0]), heights[0], result) if linear else result
