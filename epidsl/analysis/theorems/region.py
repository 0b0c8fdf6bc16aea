"""Positivity, and the weighted sums of compartments that are bounded.

Solutions stay non-negative if no empty compartment has a negative derivative (Nagumo's condition). A sum g with
g' ≤ a0 + a1 g + a2 g² stays below the largest root of the right-hand side, by the comparison theorem for ODEs.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import networkx as nx
import sympy
from sympy import Symbol
from sympy.logic.boolalg import Boolean

from epidsl.analysis.theorem_findings import Bound, Trend
from epidsl.analysis.theorems.exact import ExactSystem, NotProved
from epidsl.analysis.theorems.inequalities import Constraint, check_divisors, prove_nonnegative
from epidsl.symbolic.field import Ratio

Weights = dict[Symbol, Ratio]


@dataclass(frozen=True, eq=False)
class Plane:
    """A total that is conserved, or that `attracts`: it tends to its level, if need be from any positive start."""

    weights: Weights
    sides: tuple[Constraint, Constraint]
    needs_start: bool = False

    @property
    def level(self) -> Ratio:
        return self.sides[0].level

    @property
    def form(self) -> Ratio:
        return self.sides[0].form

    @property
    def attracts(self) -> bool:
        return self.sides[0].attracts


@dataclass(frozen=True, eq=False)
class _Sum:
    """A bounded sum. Its derivative is at most `change`, which falls linearly with each of its compartments."""

    weights: Weights
    change: Ratio


class Polyhedron:
    """What is known of where solutions go. Raises `NotProved` unless they stay non-negative.

    Each group of `floors` has a total that stays away from 0, in some cases only if it starts above 0.
    """

    def __init__(self, exact: ExactSystem) -> None:
        self.exact = exact
        self.constraints: list[Constraint] = []
        self.planes: list[Plane] = []
        self.floors: dict[tuple[Symbol, ...], bool] = {}
        self.bounded: set[Symbol] = set()
        self.bounds: list[Bound] = []
        self._sums: list[_Sum] = []
        check_divisors(exact)
        for name, count in exact.problem.remainders.items():
            self._add_remainder(name, exact.of(count))
        groups = [dict.fromkeys(group, exact.one) for group in _populations(exact) if not self.bounded >= {*group}]
        remainders, signs = list(self.constraints), list(exact.conditions)
        self._add_conserved(groups)
        self._add_bounded(groups)
        # Some models are meant for one region only, such as shares that add up to at most 1.
        self.assumed: list[Constraint] = []
        start = self._start()
        within = [side for side in self.constraints if side.is_upper or not side.attracts]
        within = [side for side in within if exact.value(exact.at(side.form, start)) >= 0]
        before = len(exact.conditions)
        for state, face in exact.faces:
            if not (found := prove_nonnegative(exact, face, remainders) or prove_nonnegative(exact, face, within)):
                raise NotProved(f"{exact.restored(state)} was not shown to stay non-negative")
            self.assumed += found.used
        self.positive_when = exact.reduced([*signs, *exact.conditions[before:]])

    def _start(self) -> dict[Symbol, Ratio]:
        exact = self.exact
        start = {
            state: exact.of(count) for state, count in exact.problem.system.initial.items() if state in exact.states
        }
        return start | {name: exact.at(exact.of(count), start) for name, count in exact.problem.remainders.items()}

    def scope(self, sides: Collection[Constraint] = ()) -> tuple[Boolean, ...]:
        """What a solution must satisfy at its start: the conserved totals, what positivity assumed, and these."""
        conserved = [side for plane in self.planes if not plane.attracts for side in plane.sides]
        return self.relations([*sides, *conserved, *self.assumed])

    def _add_remainder(self, name: Symbol, count: Ratio) -> None:
        exact = self.exact
        weights = {state: -exact.partial(count, state) for state in exact.states if state in exact.read_by(count)}
        level = count + self.total(weights)
        if not all(map(exact.is_positive, (level, *weights.values()))):
            raise NotProved("the susceptible are no remainder of a positive total")
        self._add_plane(weights | {name: exact.one}, level, False)
        self.bounded |= {name, *weights}
        written = {state: exact.written(weight) for state, weight in weights.items()}
        self.bounds.append(
            Bound(written, exact.written(level), "remainder", exact.written(-exact.rates[name]), sympy.S.Zero)
        )

    def total(self, weights: Weights) -> Ratio:
        return self.exact.sum(weight * self.exact.of(state) for state, weight in weights.items())

    def _add_plane(self, weights: Weights, level: Ratio, attracts: bool, needs_start: bool = False) -> None:
        upper, lower = (Constraint(self.total(weights), level, side, attracts) for side in (True, False))
        self.constraints += [upper, lower]
        self.planes.append(Plane(weights, (upper, lower), needs_start))
        if self.exact.is_positive(level):
            self.floors[tuple(weights)] = needs_start

    def _add_conserved(self, groups: Sequence[Weights]) -> None:
        exact, system = self.exact, self.exact.problem.system
        whole = [group for group in groups if not self._change(group)]
        totals = [
            {state: exact.of(n) for state, n in total.items()} for total in system.totals if min(total.values()) > 0
        ]
        for weights in (*whole, *(total for total in totals if not any(total.keys() <= g.keys() for g in whole))):
            self._try(weights)

    def _add_bounded(self, groups: Sequence[Weights]) -> None:
        exact = self.exact
        pending = [{state: exact.one for state in group if state in exact.live} for group in groups]
        for is_split in (False, True):
            while sum(self._try(group) or self._try_with_sources(group) for group in self._unbounded(pending)):
                pass
            pending = [{state: exact.one} for state in exact.live] if not is_split else []
        while fed := [state for state in exact.live if state not in self.bounded and self._is_fed_by_bounded(state)]:
            self.bounded.update(fed, (flux for flux, owner in exact.fluxes.items() if owner in fed))

    def _unbounded(self, groups: Sequence[Weights]) -> Iterator[Weights]:
        return (group for group in groups if not self.bounded >= group.keys())

    def _change(self, weights: Weights) -> Ratio:
        return self.exact.sum(weight * self.exact.rates[state] for state, weight in weights.items())

    def _try(self, weights: Weights, ceiling: Ratio | None = None) -> bool:
        """Bounds the sum if it can. Its derivative is at most any `ceiling` that is given."""
        with self.exact.aside() as conditions:
            found = self._bound(weights, self._change(weights) if ceiling is None else ceiling, conditions)
        if found:
            self.exact.conditions += conditions
            self.bounded.update(weights)
        return found

    def _bound(self, weights: Weights, change: Ratio, conditions: list[Ratio]) -> bool:
        exact, total = self.exact, self.total(weights)
        if (options := _majorant(exact, change, weights)) is None:
            return False
        a0, a1, a2 = (max(group, key=exact.value) for group in options)
        if exact.discrete and (a2 or not exact.is_nonnegative(exact.one + a1)):
            return False
        shown = [-sympy.Min(*(exact.written(-option) for option in group)) for group in options]
        written = {state: exact.written(weight) for state, weight in weights.items()}
        ceiling = sympy.Add(*(a * sum(n * x for x, n in written.items()) ** k for k, a in enumerate(shown) if k))
        is_exact = not self._change(weights) - (a0 + a1 * total + a2 * total * total)
        trend: Trend = "limit" if is_exact else "attracting"
        level: Ratio | None = None
        if not a0 and all(exact.value(option) <= 0 for option in (a1, a2)):
            if not all(exact.is_nonnegative(-option) for option in (*options[1], *options[2])):
                return False
            level = exact.sum(weight * exact.of(exact.problem.system.initial[x]) for x, weight in weights.items())
            trend, formula = "decreasing" if self._change(weights) else "conserved", exact.written(level)
        elif not exact.is_nonnegative(a0):
            return False
        elif not a2 and all(exact.is_positive(-option) for option in options[1]):
            level, formula = -a0 / a1, -shown[0] / shown[1]
        elif not all(exact.is_positive(-option) for option in options[2]):
            return False
        elif not a0 and exact.is_positive(a1):
            level, formula = -a1 / a2, -shown[1] / shown[2]
        else:
            formula = (shown[1] + sympy.sqrt(shown[1] ** 2 - 4 * shown[0] * shown[2])) / (-2 * shown[2])
        if level is not None and max(map(len, options)) == 1:
            formula = exact.written(level)
        derivative = sympy.Add(
            *(exact.written(a * exact.product(m)) for m, a in exact.terms(self._change(weights)).items())
        )
        self.bounds.append(Bound(written, formula, trend, derivative, shown[0] + ceiling, exact.reduced(conditions)))
        if level is not None:
            # The tangent at the bound lies above a parabola that opens downward.
            tangent = change - a2 * (total - level) ** 2 if trend in ("limit", "attracting") else change
            self._sums = [
                *(old for old in self._sums if old.weights.keys().isdisjoint(weights)),
                _Sum(weights, tangent),
            ]
        if level is not None and trend in ("conserved", "limit"):
            self._add_plane(weights, level, trend == "limit", trend == "limit" and not a0)
            return True
        if level is not None:
            self.constraints.append(Constraint(total, level, True, trend == "attracting", _choices(exact, options)))
        self._add_floor(weights)
        return True

    def _add_floor(self, weights: Weights) -> None:
        exact = self.exact
        with exact.aside() as conditions:
            if (options := _majorant(exact, -self._change(weights), weights)) is None:
                return
            a0, a1, a2 = (max(group, key=exact.value) for group in options)
            if not exact.is_positive(-(a0 or a1)) or (exact.discrete and (a2 or not exact.is_positive(exact.one - a1))):
                return
            if a0 and not a2 and exact.is_positive(a1):
                needed = (*conditions, *_choices(exact, options))
                self.constraints.append(Constraint(self.total(weights), -a0 / a1, False, True, needed))
        exact.conditions += [*conditions, *(() if a0 else _choices(exact, options))]
        self.floors[tuple(weights)] = not a0

    def _try_with_sources(self, group: Weights) -> bool:
        """Adds the group to the sums that feed it, with a weight so small that their losses outweigh its gains."""
        exact, change = self.exact, self._change(group)
        gains = {key: term for key, term in exact.terms(change).items() if exact.value(term) > 0}
        gains = {key: term for key, term in gains.items() if any(key) and not exact.factors(key).keys() <= {*group}}
        feeding = {symbol for key in gains for symbol in exact.factors(key)}
        sources = [old for old in self._sums if feeding & old.weights.keys() and old.weights.keys().isdisjoint(group)]
        supply = exact.sum(source.change for source in sources)
        losses = exact.terms(supply)
        if not gains or not all(key in losses and exact.value(losses[key]) < 0 for key in gains):
            return False
        # Half of a linear loss is kept, so that the whole sum still falls with that compartment.
        ratios = [-exact.of(2 if sum(map(abs, key)) == 1 else 1) * gains[key] / losses[key] for key in gains]
        weight = exact.one / exact.sum(_undominated(exact, ratios))
        weights = {state: n for source in sources for state, n in source.weights.items()} | dict.fromkeys(group, weight)
        return exact.is_positive(weight) and self._try(weights, supply + weight * change)

    def _is_fed_by_bounded(self, state: Symbol) -> bool:
        """Whether the compartment has a linear loss or a stay, and gains only from what is bounded."""
        exact = self.exact
        decays = has_stay = state in exact.fluxes.values()
        stays = (stay for stay in exact.problem.system.equations.stays if stay.compartment == state)
        with exact.aside() as conditions:
            for key, term in exact.terms(exact.of(next(stays).entries) if has_stay else exact.rates[state]).items():
                read = exact.factors(key).keys()
                if exact.factors(key) == {state: 1} and not has_stay:
                    decays = exact.is_positive(-term)
                elif not read <= {*self.bounded, *exact.shares} and not exact.is_nonnegative(-term):
                    return False
        exact.conditions += conditions if decays else []
        return decays

    def require_bounded(self) -> None:
        if free := [state for state in self.exact.live if state not in self.bounded]:
            raise NotProved(f"{free[0]} was not shown to stay bounded")

    def require_regular(self, positive: Collection[Symbol] = ()) -> list[tuple[Symbol, ...]]:
        """Shows that no divisor tends to 0. Returns the groups that must not start empty for that."""
        exact, starts = self.exact, []
        read = set().union(*map(exact.read_by, exact.rates.values()))
        for base in (base for symbol, base in exact.divisors.items() if symbol in read):
            terms = [exact.factors(key) for key, term in exact.terms(base).items() if exact.is_positive(term)]
            if any(factors.keys() <= {*positive, *exact.divisors} for factors in terms):
                continue
            floors = [group for group in self.floors if all({state: 1} in terms for state in group)]
            if not floors:
                raise NotProved("a sum that a rate divides by may tend to 0")
            starts += floors[:1] if self.floors[floors[0]] else []
        return starts

    def relations(self, sides: Collection[Constraint]) -> tuple[Boolean, ...]:
        """The constraints as conditions on the compartments. Both sides of a plane make an equation."""
        exact, relations = self.exact, []
        equal = [plane.sides for plane in self.planes if all(side in sides for side in plane.sides)]
        for side in dict.fromkeys(sides):
            kind = sympy.Eq if any(side in pair for pair in equal) else sympy.Le if side.is_upper else sympy.Ge
            if exact.read_by(side.total).isdisjoint(exact.problem.remainders):
                relations.append(kind(exact.written(side.total), exact.written(side.level), evaluate=False))
        remainders = (sympy.Ge(count, 0, evaluate=False) for count in exact.problem.remainders.values())
        return tuple(dict.fromkeys((*relations, *remainders)))


def _populations(exact: ExactSystem) -> list[list[Symbol]]:
    """The groups of compartments that individuals move among, as the terms that they share suggest."""
    graph, system = nx.Graph(), exact.problem.system
    graph.add_nodes_from(system.equations.compartments)
    for flow in (flow for flow in system.equations.flows if len(flow.takes) == len(flow.gives) == 1):
        graph.add_edges_from([(*flow.takes, *flow.gives)] if [*flow.takes.values()] == [*flow.gives.values()] else [])
    for change in system.changes.values():
        losers, gainers = ([state for state, n in change.items() if sign * n > 0] for sign in (-1, 1))
        losers = losers if len(losers) == 1 else [state for state in losers if state not in exact.problem.infected]
        if len(losers) == 1:
            fitting = [state for state in gainers if change[state] <= -change[losers[0]]]
            is_shared_out = sum(change[state] for state in fitting) <= -change[losers[0]]
            graph.add_edges_from((losers[0], state) for state in (fitting if is_shared_out else fitting[:1]))
    order = system.equations.compartments.index
    return sorted((sorted(group, key=order) for group in nx.connected_components(graph)), key=lambda g: order(g[0]))


def _majorant(exact: ExactSystem, change: Ratio, weights: Mapping[Symbol, Ratio]) -> list[list[Ratio]] | None:
    """Candidates for a0, a1 and a2, the greatest of which make change ≤ a0 + a1 g + a2 g² term by term."""
    kept: dict[tuple[Symbol, ...], Ratio] = {}
    for key, term in exact.terms(change).items():
        factors = exact.factors(key)
        members = tuple(state for state in weights for _ in range(factors.get(state, 0)))
        others = factors.keys() - weights.keys()
        if len(members) <= 2 and (not others or (others <= exact.shares.keys() and exact.is_positive(term))):
            kept[members] = kept.get(members, exact.zero) + term
        elif not exact.is_nonnegative(-term):
            return None
    linear = [kept.get((state,), exact.zero) / weight for state, weight in weights.items()]
    pairs = combinations_with_replacement(weights, 2) if any(len(members) == 2 for members in kept) else ()
    square = [kept.get((x, y), exact.zero) / (weights[x] * weights[y] * exact.of(1 + (x != y))) for x, y in pairs]
    return [[kept.get((), exact.zero)], _undominated(exact, linear), _undominated(exact, square or [exact.zero])]


def _undominated(exact: ExactSystem, options: Sequence[Ratio]) -> list[Ratio]:
    """Those that may be the greatest, for some values of the params."""
    kept: list[Ratio] = []
    for option in sorted(options, key=exact.value, reverse=True):
        if not any(exact.is_surely_nonnegative(other - option) for other in kept):
            kept = [*(other for other in kept if not exact.is_surely_nonnegative(option - other)), option]
    return kept


def _choices(exact: ExactSystem, options: Sequence[Sequence[Ratio]]) -> tuple[Ratio, ...]:
    """The conditions under which the options that are greatest at these values are so."""
    greatest = [max(group, key=exact.value) for group in options]
    return tuple(
        best - other for best, group in zip(greatest, options, strict=True) for other in group if other is not best
    )
