"""Reads the terms of differential equations as flows between compartments.

This is the first step of the next-generation method (van den Driessche and Watmough 2002, Math Biosci 180:29), which
writes each equation as x' = F(x) - V(x). Every right-hand side is multiplied out, so the result is the same however it
was factored. The terms that make up one flow are then put together again: `b*I - b*I^2` is the infection `b*I` of
the susceptible share `1 - I`, which has no equation of its own.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property

import sympy
from sympy import Expr, Symbol

from epidsl.analysis.program import value_of
from epidsl.symbolic.equations import Equations, Flow, substituted, terms_of


class Match(IntEnum):
    """How well a loss accounts for a gain that is proportional to one compartment."""

    EXACT = 0
    MULTIPLE = 1
    NONE = 2


@dataclass(frozen=True)
class Passage:
    """A flow with those whom it comes from, and the compartments other than those that it grows with.

    Where the susceptible have no compartment, `remainder` stands for them, as `N - E - I - R` does, and multiplies
    the flow's rate. A flow that `carries` individuals takes them from its sources, which shedding does not.
    """

    flow: Flow
    sources: tuple[Symbol, ...]
    drivers: frozenset[Symbol] = frozenset()
    remainder: Expr = sympy.S.One
    match: Match = Match.EXACT
    carries: bool = True

    @property
    def is_contact(self) -> bool:
        return bool(self.sources and self.drivers and self.flow.gives)

    @property
    def is_move(self) -> bool:
        """Whether some go this way without any contact, as with reactivation beside reinfection."""
        return not self.is_contact or substituted(self.flow.rate, dict.fromkeys(self.drivers, sympy.S.Zero)) != 0


@dataclass(eq=False)
class _Term:
    """`coefficient * part` in the equation of `row`, where `part` has all that depends on the state.

    `params` are the factors of the coefficient's numerator. The `corrections` belong to the same flow as this term.
    """

    row: Symbol
    coefficient: Expr
    part: Expr
    origin: Flow
    is_gain: bool
    params: frozenset[Expr]
    corrects: "_Term | None" = None
    corrections: list["_Term"] = field(default_factory=list)

    @property
    def is_linear(self) -> bool:
        return bool(self.part.is_Symbol)

    @cached_property
    def is_own(self) -> bool:
        """Whether it vanishes with the compartment of its equation, as an outflow must."""
        return bool(substituted(self.part, {self.row: sympy.S.Zero}) == 0)

    def family(self) -> list["_Term"]:
        return [self, *(member for term in self.corrections for member in term.family())]

    @cached_property
    def factored(self) -> tuple[Expr, Expr]:
        """The factor common to this term and its corrections, and the sum that multiplies it; no coefficient."""
        members = self.family()
        if len(members) == 1:
            return self.part, sympy.S.One
        powers = [term.part.as_powers_dict() for term in members]
        bases = {base for base in set().union(*powers) if all(sympy.S(each.get(base, 0)).is_number for each in powers)}
        common = sympy.Mul(*(base ** min(held.get(base, 0) for held in powers) for base in bases))
        return common, sympy.Add(*(term.coefficient / self.coefficient * term.part / common for term in members))


def passages_of(equations: Equations, values: Mapping[Symbol, float]) -> list[Passage]:
    """The flows as passages, not yet with their drivers. Each term has the sign that it has at the `values`."""
    moving = {*equations.compartments, *(arrow.flux for way in equations.exits.values() for arrow in way)}
    written = [flow for flow in equations.flows if flow.bare or (not flow.takes and _is_difference(flow.rate, moving))]
    known = set(map(id, written))
    arrows = [way for flow in equations.flows if id(flow) not in known for way in _both_ways(flow)]
    losses = [flow for flow in arrows if len(flow.takes) == 1 and not flow.gives]
    found = [Passage(flow, tuple(flow.takes)) if flow.takes else _inflow(flow, losses, moving) for flow in arrows]
    return [*found, *_Table(written, losses if written else [], moving, values).passages()]


def _is_difference(expr: Expr, moving: set[Symbol]) -> bool:
    """Whether it is a sum that takes counts away, as `N - I` does and `1 - exp(-I)` does not."""
    terms = (term for term in expr.args if expr.is_Add and term.could_extract_minus_sign())
    return any(term.free_symbols & moving and not _is_transcendental(term, moving) for term in terms)


def _is_transcendental(term: Expr, moving: set[Symbol]) -> bool:
    return any(power.exp.free_symbols & moving for power in term.atoms(sympy.exp, sympy.Pow))


def _both_ways(flow: Flow) -> list[Flow]:
    """A reversible reaction, such as `S => I @ b*S*I - g*I`, is two flows."""
    if not (flow.takes and flow.gives and flow.rate.atoms(sympy.Add)):
        return [flow]
    terms = terms_of(flow.rate)
    forward = [each for each in terms if not each.free_symbols.isdisjoint(flow.takes)]
    backward = sympy.Add(*(-each for each in terms if each.free_symbols.isdisjoint(flow.takes)))
    if not forward or backward.free_symbols.isdisjoint(flow.gives) or backward.could_extract_minus_sign():
        return [flow]
    return [replace(flow, rate=sympy.Add(*forward)), replace(flow, rate=backward, takes=flow.gives, gives=flow.takes)]


def _inflow(flow: Flow, losses: Sequence[Flow], moving: set[Symbol]) -> Passage:
    """An arrow that takes nobody. Files of SBML often write `E -> I` as `E -> 0` and `0 -> I`."""
    if flow.from_nowhere and len(terms := set(terms_of(flow.rate))) <= 8:
        read = flow.rate.free_symbols - set(flow.gives)
        for loss in (loss for loss in losses if read.issuperset(loss.takes)):
            if terms <= set(terms_of(loss.rate)):
                return Passage(flow, tuple(loss.takes))
    return _with_remainder(flow, moving)


def _with_remainder(flow: Flow, moving: set[Symbol]) -> Passage:
    def is_remainder(factor: Expr) -> bool:
        base, power = factor.as_base_exp()
        sums = base.args if isinstance(base, sympy.Max) else [base]
        return not power.is_negative and any(_is_difference(part, moving) for part in sums)

    factors = sympy.Mul.make_args(flow.rate)
    force = sympy.Mul(*(factor for factor in factors if not is_remainder(factor)))
    if not force.free_symbols & moving:
        return Passage(flow, ())
    return Passage(replace(flow, rate=force), (), remainder=sympy.Mul(*filter(is_remainder, factors)))


def _expanded(rate: Expr, moving: set[Symbol]) -> Iterator[tuple[Expr, Expr]]:
    """Each term's coefficient and part. A probability such as `1 - exp(-b*I)` stays whole."""
    chances = (pair for pair in rate.atoms(sympy.Add) - {rate} if len(pair.args) == 2 and _is_chance(pair, moving))
    held = {chance: sympy.Dummy() for chance in chances}
    back = {dummy: chance for chance, dummy in held.items()}
    for term in terms_of(rate.xreplace(held)):
        coefficient, part = term.as_independent(*(term.free_symbols & (moving | back.keys())), as_Add=False)
        for factor in sympy.Mul.make_args(part):
            if factor in back and back[factor].as_independent(*moving, as_Add=True)[0].could_extract_minus_sign():
                coefficient, part = -coefficient, part / factor * -back[factor]
        yield coefficient, part.xreplace(back)


def _is_chance(pair: Expr, moving: set[Symbol]) -> bool:
    constant, varying = sorted(pair.args, key=lambda term: bool(term.free_symbols & moving))
    return not constant.free_symbols & moving and _is_transcendental(varying, moving)


def _params(coefficient: Expr) -> frozenset[Expr]:
    powers = coefficient.as_powers_dict().items()
    return frozenset(base for base, power in powers if base.free_symbols and not sympy.S(power).is_negative)


def _is_multiple(term: _Term, base: _Term) -> bool:
    """Whether it is `p * base`, as in `(1 - p) * base` multiplied out."""
    return term.params > base.params and not sympy.denom(term.coefficient / base.coefficient).free_symbols


def _reductions(part: Expr) -> Iterator[tuple[Expr, Expr]]:
    """The parts that are left without one factor, or without one quotient such as `I/N`, each with that factor."""
    factors = [factor.as_base_exp() for factor in sympy.Mul.make_args(part) if factor != 1]
    divisors = [base for base, power in factors if power.is_negative]
    for base, power in factors:
        if not power.is_negative:
            factor = base if power.is_Integer else base**power
            yield from ((part * divisor / factor, factor) for divisor in (1, *divisors))


class _Table:
    """The terms of all the equations. The arrows that only remove, the `losses`, may account for a gain too."""

    def __init__(
        self, flows: Iterable[Flow], losses: Iterable[Flow], moving: set[Symbol], values: Mapping[Symbol, float]
    ) -> None:
        self._moving, self._values = moving, values
        self._own = self._read(flows)
        self._by_part: dict[Expr, list[_Term]] = defaultdict(list)
        self._index(self._own)
        self._own = self._merged()
        self._by_part.clear()
        self._index([*self._own, *self._read(losses)])
        rows: dict[Symbol, list[_Term]] = defaultdict(list)
        for term in self._own:
            rows[term.row].append(term)
        for terms in rows.values():
            self._gather(terms)

    def _read(self, flows: Iterable[Flow]) -> list[_Term]:
        return [
            _Term(row, n * coefficient, part, flow, self._is_positive(n * coefficient), _params(coefficient))
            for flow in flows
            for coefficient, part in _expanded(flow.rate, self._moving)
            for row, n in flow.change.items()
        ]

    def _is_positive(self, coefficient: Expr) -> bool:
        return (value_of(coefficient, self._values) or 0) >= 0

    def _index(self, terms: Iterable[_Term]) -> None:
        for term in terms:
            self._by_part[term.part].append(term)

    def _merged(self) -> list[_Term]:
        """The terms, with those joined that can only be one flow, such as the two of `(1 - p) * beta * S * I`."""
        groups: dict[tuple[Symbol, Expr], list[_Term]] = defaultdict(list)
        for term in self._own:
            groups[term.row, term.part].append(term)
        mixed = {key for key, terms in groups.items() if len({each.is_gain for each in terms}) == 2}
        shares: dict[Symbol, set[Expr]] = defaultdict(set)
        merged: dict[tuple[Symbol, Expr], list[_Term]] = {}
        # A loss of the compartment itself is a share of a gain only if a higher term has the same share.
        for row, part in sorted((key for key in groups if key in mixed), key=lambda key: key[0] == key[1]):
            terms, merged[row, part] = sorted(groups[row, part], key=lambda term: len(term.params)), []
            mirrored = any((term.row, part) in mixed and term.row != row for term in self._by_part[part])
            is_one_flow = not terms[0].is_own or (mirrored and part != row)
            while terms:
                base, *rest = terms
                ratios = {term: term.coefficient / base.coefficient for term in rest if _is_multiple(term, base)}
                if part == row:
                    ratios = {term: ratio for term, ratio in ratios.items() if base.is_gain and ratio in shares[row]}
                if all(term.is_gain == base.is_gain for term in ratios):
                    ratios = {}
                shares[row].update(ratios.values())
                merged[row, part].append(self._scaled(base, ratios.values()))
                terms = [term for term in rest if term not in ratios]
            base, *rest = merged[row, part]
            if is_one_flow and len({term.is_gain for term in merged[row, part]}) == 2:
                whole = sympy.Add(base.coefficient, *(term.coefficient for term in rest))
                params = base.params.union(*(term.params for term in rest))
                merged[row, part] = [replace(base, coefficient=whole, is_gain=self._is_positive(whole), params=params)]
        return [term for key, terms in groups.items() for term in merged.get(key, terms) if term.coefficient != 0]

    def _scaled(self, base: _Term, ratios: Collection[Expr]) -> _Term:
        coefficient = base.coefficient * sympy.Add(1, *ratios)
        return replace(base, coefficient=coefficient, is_gain=self._is_positive(coefficient)) if ratios else base

    def _mirrors(self, term: _Term, exact: bool) -> list[_Term]:
        """The terms of other equations that have the same part and the other sign."""
        others = [twin for twin in self._by_part[term.part] if twin.is_gain != term.is_gain and twin.row != term.row]
        opposite = -term.coefficient if exact and others else None
        return [other for other in others if not exact or other.coefficient == opposite]

    def _gather(self, terms: Sequence[_Term]) -> None:
        """Attaches each term that is no flow by itself, such as the `-b*I^2` of `b*I*(1 - I)`, to its flow."""
        by_part: dict[Expr, list[_Term]] = defaultdict(list)
        by_rest: dict[Expr, list[_Term]] = defaultdict(list)
        for term in terms:
            by_part[term.part].append(term)
            for rest, factor in _reductions(term.part) if term.is_gain else ():
                if rest * factor == term.part and rest != 1 and factor.is_Symbol:
                    by_rest[rest].append(term)
        # A factor of the whole equation, such as a scale of time, does not show which terms belong together.
        everywhere = frozenset.intersection(*(each.params for each in terms))
        for term in sorted(terms, key=lambda term: term.is_gain):
            options = [
                (other, factor)
                for rest, factor in _reductions(term.part)
                for other in (*by_part[rest], *(by_rest[rest] if not term.is_gain else ()))
                if other.is_gain != term.is_gain and other.part != term.part and other.part != 1
                if self._corrects(term, other, factor, everywhere)
            ]
            if options:
                term.corrects = min(options, key=lambda option: self._distance(term, option[0]))[0]
                term.corrects.corrections.append(term)
        for constant in (each for each in by_part[sympy.S.One] if each.is_gain):
            self._gather_import(constant, terms)

    @staticmethod
    def _distance(term: _Term, other: _Term) -> tuple[int, bool]:
        return len(term.params ^ other.params), any(each.part == term.part for each in other.corrections)

    def _corrects(self, term: _Term, other: _Term, factor: Expr, everywhere: frozenset[Expr]) -> bool:
        rows = [{mirror.row for mirror in self._mirrors(each, other.is_linear)} for each in (term, other)]
        is_longer = any(rest == other.part for rest, _ in _reductions(term.part))
        if is_longer and any(not other.is_linear or factor not in (term.row, row) for row in rows[0] & rows[1]):
            return True
        mine, theirs = term.params - everywhere, other.params - everywhere
        is_related = bool(mine & theirs) or not (mine or theirs) or (not mine and len(theirs) == 1)
        if term.is_gain:
            is_second = other.corrects is not None or (factor == term.row == other.part and bool(mine & theirs))
            return is_second and is_related and not self._mirrors(term, True)
        if not term.is_own:
            return True
        taken = (mirror for mirror in self._mirrors(other, False) if mirror.is_own and not other.is_linear)
        has_source = any(mirror.params & other.params or mirror.coefficient == -other.coefficient for mirror in taken)
        # Those whom an infection takes may be shared out, so that no one gain equals their loss.
        shares = [gain for gain in self._mirrors(term, False) if gain.params >= term.params and other.part != term.row]
        return is_related and not (has_source or self._mirrors(term, True) or (shares and other.is_linear))

    @staticmethod
    def _gather_import(constant: _Term, terms: Sequence[_Term]) -> None:
        """In `(b*I + e) * (1 - I)`, the term `-e*I` is no recovery, since `e` acts on the same remainder as `b*I`."""
        losses = (term for term in terms if not (term.is_gain or term.corrects or term.corrections))
        free = {loss.coefficient * loss.part: loss for loss in losses}
        for infection in (each for each in terms if each.is_gain and each.corrections and each is not constant):
            wanted = [constant.coefficient * part for part in sympy.Add.make_args(infection.factored[1]) if part != 1]
            if all(part in free for part in wanted):
                constant.corrections = [free[part] for part in wanted]
                for term in constant.corrections:
                    term.corrects = constant
                return

    def passages(self) -> Iterator[Passage]:
        for term in (each for each in self._own if each.corrects is None):
            common, bracket = term.factored
            rate, origin = term.coefficient * common, replace(term.origin, takes={}, gives={}, bare=True)
            if not term.is_gain:
                yield Passage(replace(origin, rate=-rate * bracket, takes={term.row: 1}), (term.row,))
                continue
            flow = replace(origin, rate=rate * bracket, gives={term.row: 1})
            if term.is_linear and not term.corrections:
                yield self._linear(term, flow)
            elif sources := self._sources(term):
                yield Passage(flow, sources)
            elif term.corrections:
                yield Passage(replace(flow, rate=rate), (), remainder=bracket)
            else:
                yield _with_remainder(flow, self._moving)

    def _sources(self, term: _Term) -> tuple[Symbol, ...]:
        losses = [loss for loss in self._mirrors(term, term.is_linear) if loss.corrects is None and term.part != 1]
        if term.corrections:
            losses = [loss for loss in losses if {x.part for x in loss.family()} == {x.part for x in term.family()}]
        exact = [loss for loss in losses if loss.coefficient == -term.coefficient]
        own = [loss for loss in exact if loss.is_own]
        return tuple(dict.fromkeys(loss.row for loss in own or exact or losses))

    def _linear(self, term: _Term, flow: Flow) -> Passage:
        """A gain in proportion to one compartment: a move from there, or else shedding or a birth."""
        origin = term.part
        exact = [loss.row for loss in self._mirrors(term, True) if loss.corrects is None]
        if exact:
            return Passage(flow, (origin,) if origin in exact else tuple(exact[:1]))
        losses = [loss for loss in self._by_part[origin] if loss.row == origin and not loss.is_gain]
        sources = (origin,) if losses and origin != term.row else ()
        like = [loss for loss in losses if loss.params and loss.params <= term.params]
        size = value_of(term.coefficient, self._values) or 0
        carries = any(size <= -(value_of(loss.coefficient, self._values) or 0) for loss in like)
        is_within = (
            sources
            and not term.params
            and any(loss.coefficient.is_number and size < -loss.coefficient for loss in losses)
        )
        match = Match.MULTIPLE if like or is_within else Match.NONE
        return Passage(flow, sources, match=match if losses else Match.EXACT, carries=carries)
