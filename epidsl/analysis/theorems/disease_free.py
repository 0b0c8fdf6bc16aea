"""Global stability of the disease-free equilibrium, by comparison with a linear system.

If the infected obey x' ≤ (F - V) x wherever solutions end up, and R0 < 1, then they tend to 0, and a weighted sum of
them is a Lyapunov function (Shuai and van den Driessche 2013, SIAM J Appl Math 73:1513). Where that bound fails, a
linear programme seeks weights w with (w·x)' ≤ -Σ x directly. With stays the bound is a linear renewal equation.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import networkx as nx
import sympy
from sympy import ImmutableMatrix, Symbol

from epidsl.analysis.theorem_findings import Claim, Proof, Term
from epidsl.analysis.theorems.exact import ExactSystem, NotProved, Scalar
from epidsl.analysis.theorems.inequalities import Constraint, has_no_negative_term, prove_nonnegative
from epidsl.analysis.theorems.limits import State, constant_divisors, dependence, settle, with_margin
from epidsl.analysis.theorems.linear import growth_sign, solve
from epidsl.analysis.theorems.region import Polyhedron
from epidsl.symbolic.equations import substituted
from epidsl.symbolic.field import Ratio, TooHard

Matrix = list[list[Ratio]]

_LARGEST_WITH_FORMULAS = 10


class Elimination:
    """Proofs that the infection dies out. `state` is the disease-free equilibrium, where it is known exactly."""

    def __init__(self, region: Polyhedron) -> None:
        self.region, exact = region, region.exact
        self.exact, self.infected = exact, exact.problem.infected
        self.carriers = [*self.infected, *(flux for flux, owner in exact.fluxes.items() if owner in self.infected)]
        self.memory = {window: exact.of(steady) for window, steady in exact.problem.windows.items()}
        self.nobody = dict.fromkeys((*self.carriers, *self.memory), exact.zero)
        rates = (*(exact.rates[name] for name in self.infected), *self.memory.values())
        if any(exact.replaced(rate, self.nobody) for rate in rates):
            raise NotProved("the rates of the infected were not shown to vanish with them")
        region.require_bounded()
        self.state: State | None = None
        self.starts: list[tuple[Symbol, ...]] = []
        self.converges, self.constraints, self.tightest = False, list(region.constraints), list[Constraint]()
        with suppress(NotProved):
            self.state, self.starts = settle(region, self.nobody)
            self.converges = True
            self.tightest = self._susceptible_bounds(self.state)
            self.constraints += self.tightest
        if not self.converges:
            start = {name: exact.of(count) for name, count in exact.problem.start.items()} | self.nobody
            start |= {name: exact.at(exact.of(count), start) for name, count in exact.problem.remainders.items()}
            idle = start | dict.fromkeys(exact.fluxes, exact.zero)
            is_still = not any(start[x] for x in exact.fluxes.values())
            self.state = start if is_still and not any(exact.at(exact.rates[x], idle) for x in exact.live) else None

    def _susceptible_bounds(self, state: State) -> list[Constraint]:
        """The uninfected who do no better with infection than without tend to at most their disease-free counts."""
        exact = self.exact
        faces = {
            name: exact.replaced(exact.rates[name], self.nobody) for name in exact.live if name not in self.infected
        }
        with exact.aside() as conditions:
            kept = {x: face for x, face in faces.items() if has_no_negative_term(exact, face - exact.rates[x])}
            while unfit := [name for name, face in kept.items() if not self._is_linear_in(face, kept)]:
                kept = {name: face for name, face in kept.items() if name not in unfit}
            if growth_sign(exact, [[exact.partial(face, name) for name in kept] for face in kept.values()]) >= 0:
                return []
        return [Constraint(exact.of(name), state[name], True, True, tuple(conditions)) for name in kept]

    def _is_linear_in(self, ratio: Ratio, names: State) -> bool:
        return self.exact.read_by(ratio) <= names.keys() and all(sum(key) <= 1 for key in self.exact.terms(ratio))

    def _holds_on_every_path(self, side: Constraint) -> bool:
        """Whether no single event of the stochastic model takes the total the wrong way."""
        exact = self.exact
        weights = {name: exact.value(exact.partial(side.form, name)) for name in exact.states}
        changes = (flow.change.items() for flow in exact.problem.system.equations.flows)
        return not side.attracts and all(sum(weights[name] * n for name, n in change) >= 0 for change in changes)

    def _proved(self, gaps: Sequence[Ratio], unknown: Sequence[Ratio] = ()) -> tuple[list[Constraint], list[Scalar]]:
        """Shows that no gap is negative, with constraints that the stochastic model keeps too if those are enough."""
        exact, pathwise = self.exact, list(filter(self._holds_on_every_path, self.constraints))
        constants, planes = constant_divisors(exact, self.region.planes)
        choices = dict.fromkeys(map(tuple, (pathwise, self.tightest, self.constraints)))
        attempts = [(sides, State()) for sides in choices if len(constants) <= 2]
        attempts += [(sides, constants) for sides in choices if constants]
        used, weights = list[Constraint](), list[Scalar]()
        for gap in gaps:
            for constraints, values in attempts:
                parts = [exact.replaced(part, values) for part in (gap, *unknown)]
                with suppress(TooHard):
                    if found := prove_nonnegative(exact, parts[0], constraints, parts[1:]):
                        used += [*found.used, *(side for plane in planes for side in plane.sides if values)]
                        weights = found.weights
                        break
            else:
                raise NotProved("the growth of the infected was not bounded by a stable linear system")
        return used, weights

    def _proof(self, proof: Proof, used: list[Constraint]) -> Proof:
        """Adds the set on which the claims hold, and the solutions that the proof is about."""
        region, starts = self.region, list(self.starts)
        if any(side.attracts for side in used):
            starts += region.require_regular()
            starts += [tuple(plane.weights) for plane in region.planes if plane.needs_start]
        fixed = [side for side in used if not side.attracts]
        domain = region.relations(used)
        return replace(
            proof,
            claims=tuple(replace(claim, domain=domain) for claim in proof.claims),
            domain=domain,
            scope=region.scope(fixed) if self.converges else region.relations([*fixed, *region.assumed]),
            starts=tuple(dict.fromkeys(starts)),
            converges=self.converges,
            bounds_means=all(map(self._holds_on_every_path, (*used, *region.assumed)))
            and not self.exact.problem.remainders,
            coordinates=self.infected,
            followers=tuple(name for name in self.exact.problem.system.live if name not in self.infected),
            state={
                x: self.exact.number(n)
                for x, n in (self.state or {}).items()
                if self.converges and x in self.exact.live
            },
        )

    def _linearised(self, ratio: Ratio) -> Ratio:
        exact, state = self.exact, dict(self.state or {}) | self.nobody
        for symbol, meaning in (exact.shares | exact.unknowns).items():
            value = substituted(meaning, dict.fromkeys(self.carriers, sympy.S.Zero)).xreplace(exact.fixed)
            state |= {symbol: exact.of(value)} if value.is_Rational and symbol in exact.shares else {}
        slopes = [exact.at(exact.partial(ratio, name), state) for name in self.carriers]
        if any(map(exact.read_by, slopes)):
            raise NotProved("a rate has no derivative at the disease-free equilibrium that can be worked out exactly")
        return exact.sum(slope * exact.of(name) for slope, name in zip(slopes, self.carriers, strict=True))

    def _matrix(self, rows: Sequence[Ratio]) -> Matrix:
        """That of linear forms in the infected, with each timed arrow at its steady rate per head."""
        exact = self.exact
        steady = {
            flux: exact.per_head[flux] * exact.of(exact.fluxes[flux]) for flux in self.carriers[len(self.infected) :]
        }
        return [[exact.partial(exact.replaced(row, steady), name) for name in self.infected] for row in rows]

    def splitting(self) -> tuple[Matrix, Matrix]:
        """F and V. Their R0 is a threshold wherever F has no negative entry and V is a nonsingular M-matrix."""
        exact = self.exact
        losses = self._matrix([self._linearised(exact.of(exact.problem.losses[name])) for name in self.infected])
        matrix = self._matrix([self._linearised(exact.rates[name]) for name in self.infected])
        gains = [[a + v for a, v in zip(*pair, strict=True)] for pair in zip(matrix, losses, strict=True)]
        is_split = all(exact.is_nonnegative(entry) for row in gains for entry in row)
        if not is_split or growth_sign(exact, [[-entry for entry in row] for row in losses]) >= 0:
            raise NotProved("R0 was not shown to be a threshold")
        return gains, losses

    def by_matrix(self) -> Proof:
        """With the params as symbols, this proves that R0 < 1 is enough, whether or not it holds at these values."""
        exact, infected = self.exact, self.infected
        if self.state is None or self.memory:
            raise NotProved("the linear bound needs the disease-free equilibrium exactly, and no windows")
        if not exact.per_head.keys() >= {*self.carriers[len(infected) :]}:
            raise NotProved("the chance of outlasting a stay depends on the state")
        rows = [self._linearised(exact.rates[name]) for name in infected]
        stays = [stay for stay in exact.problem.system.equations.stays if stay.compartment in infected]
        inflows = [self._linearised(exact.of(stay.entries)) for stay in stays]
        own = {name: [name, *(flux for flux, owner in exact.fluxes.items() if owner == name)] for name in infected}
        inflows += [
            exact.replaced(row, dict.fromkeys(own[x], exact.zero)) for x, row in zip(infected, rows, strict=True)
        ]
        if not all(has_no_negative_term(exact, inflow) for inflow in inflows):
            raise NotProved("one infected compartment holds another back")
        used, _ = self._proved([row - exact.rates[name] for name, row in zip(infected, rows, strict=True)])
        matrix = self._matrix(rows)
        gains, losses = self.splitting()
        if not exact.general and growth_sign(exact, with_margin(exact, matrix)) >= 0:
            raise NotProved("R0 is not below 1")
        claims = [Claim(name, exact.written(row)) for name, row in zip(infected, rows, strict=True)]
        proof = Proof("matrix", tuple(claims), threshold="below")
        if not stays and (not exact.general or len(infected) <= _LARGEST_WITH_FORMULAS):
            with exact.aside():
                proof = replace(proof, matrix=ImmutableMatrix([list(map(exact.written, row)) for row in matrix]))
                proof = self._with_function(proof, self._weights(matrix, gains, losses), matrix)
        return self._proof(proof, used)

    def _weights(self, matrix: Matrix, gains: Matrix, losses: Matrix) -> list[Ratio]:
        """Positive weights w with w (F - V) ≤ 0 if R0 < 1. Where F has rank one, they are its row times V⁻¹."""
        exact, size = self.exact, len(matrix)
        row = next((row for row in gains if any(row)), None)
        if row and not any(
            a[i] * row[j] - a[j] * row[i] for a in gains for i in range(size) for j in range(i) if any(a)
        ):
            weights = solve(exact, list(zip(*losses, strict=True)), row)
            if all(weights):
                return [weight / weights[0] for weight in weights]
        linear = (exact.sum(a * exact.of(x) for a, x in zip(row, self.infected, strict=True)) for row in matrix)
        blocks = list(
            nx.strongly_connected_components(dependence(exact, dict(zip(self.infected, linear, strict=True))))
        )
        last = {max(map(self.infected.index, block)) for block in blocks}
        weights = solve(exact, list(zip(*matrix, strict=True)), [-exact.of(int(k in last)) for k in range(size)])
        return [weight / weights[0] for weight in weights] if len(blocks) == 1 else weights

    def _with_function(self, proof: Proof, weights: Sequence[Scalar], matrix: Matrix | None) -> Proof:
        exact = self.exact

        def terms(coefficients: Sequence[Scalar]) -> tuple[Term, ...]:
            pairs = zip(self.infected, coefficients, strict=True)
            return tuple(Term("plain", name, exact.written(a), exact.number(a)) for name, a in pairs if a)

        columns = zip(*matrix, strict=True) if matrix else ()
        falls = [-exact.sum(w * a for w, a in zip(weights, column, strict=True)) for column in columns]
        return replace(proof, function=terms(weights), decrease=terms(falls or [exact.one] * len(weights)))

    def by_weights(self) -> Proof:
        exact = self.exact
        if exact.general or len(self.carriers) > len(self.infected):
            raise NotProved("a direct search for weights needs the params' values, and no stays among the infected")
        total = exact.sum(map(exact.of, self.infected))
        # The past values in a window, each weighted by the steps that it has left there, change by this much.
        ageing = [steady - exact.of(window) for window, steady in self.memory.items()]
        used, weights = self._proved([-total], [-rate for rate in (*(exact.rates[x] for x in self.infected), *ageing)])
        weights, past = weights[: len(self.infected)], weights[len(self.infected) :]
        if not all(weight and exact.is_positive(weight) for weight in weights):
            raise NotProved("no positive weights were found")
        proof = self._with_function(Proof("comparison", has_memory=bool(ageing)), weights, None)
        function = sympy.Add(*(term.coefficient * term.argument for term in proof.function))
        stored = sum(exact.written(c) * exact.written(change) for c, change in zip(past, ageing, strict=True) if c)
        return self._proof(replace(proof, claims=(Claim(function, -exact.written(total) - stored),)), used)


def by_linearity(region: Polyhedron) -> Proof:
    """For a model whose blocks are linear or logistic one after another, such as immigration and death."""
    exact: ExactSystem = region.exact
    state, starts = settle(region, {})
    numbers = {name: exact.number(count) for name, count in state.items()}
    return Proof("linear", starts=tuple(starts), scope=region.scope(), state=numbers)
