"""Global stability without a Lyapunov function: in the plane, and for monotone systems.

In the plane, a bounded solution tends to an equilibrium, a cycle or a loop of connecting orbits (Poincaré–Bendixson).
There is no cycle if div(B f) has one sign for some B > 0 (Dulac). A system that is cooperative and sublinear does not
expand Thompson's metric max |log(x / y)|, so a positive equilibrium that is stable attracts every positive state
(Zhao 2003, Dynamical Systems in Population Biology, chapter 2).
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, product
from math import isclose
from typing import Any

import networkx as nx
import sympy
from flint import fmpq, fmpq_poly
from sympy import Expr, Symbol

from epidsl.analysis.theorem_findings import Claim, Proof, star
from epidsl.analysis.theorems.exact import NotProved, Scalar
from epidsl.analysis.theorems.inequalities import Constraint, prove_nonnegative
from epidsl.analysis.theorems.limits import Core, concluded, dependence, eliminated, enclose, repels, set_point
from epidsl.analysis.theorems.linear import growth_sign
from epidsl.analysis.theorems.region import Polyhedron
from epidsl.symbolic.field import Poly, Ratio, coefficients

_LARGEST_MONOTONE = 40


class _Reduced:
    """The core in the `coordinates` that remain once each of its planes has eliminated a compartment."""

    def __init__(self, region: Polyhedron, core: Core) -> None:
        self.region, self.core, self.exact = region, core, region.exact
        self.dependent = eliminated(self.exact, core.inner, self.exact.problem.infected)
        self.coordinates = [name for name in core.rates if name not in self.dependent]
        self.sides = [side for plane in core.planes for side in plane.sides]
        self.jacobian = [[self.along(core.rates[row], name) for name in self.coordinates] for row in self.coordinates]

    def direction(self, name: Symbol) -> dict[Symbol, Ratio]:
        """How each compartment changes when this coordinate does."""
        following = {other: self.exact.partial(count, name) for other, count in self.dependent.items()}
        return {name: self.exact.one} | {other: slope for other, slope in following.items() if slope}

    def along(self, ratio: Ratio, name: Symbol) -> Ratio:
        return self.exact.sum(slope * self.exact.partial(ratio, x) for x, slope in self.direction(name).items())

    def partials(self, row: Symbol, name: Symbol, factor: Expr) -> dict[tuple[Symbol, Symbol], Expr]:
        """The same derivative for a claim, in the model's own compartments. A follower keeps the totals constant."""
        exact, direction = self.exact, self.direction(name)
        for plane in (plane for plane in self.core.planes if plane not in self.core.inner):
            follower = next(x for x in plane.weights if x not in self.core.rates)
            moved = exact.sum(n * direction.get(x, exact.zero) for x, n in plane.weights.items())
            direction[follower] = -moved / plane.weights[follower]
        return {(row, x): factor * exact.written(n) for x, n in direction.items() if x not in exact.problem.remainders}

    def nonnegative(self, ratio: Ratio, constraints: Sequence[Constraint] = ()) -> list[Constraint] | None:
        """The constraints that show it, if any do. On a simplex the numerator is first made homogeneous."""
        exact, ratio = self.exact, self.exact.whole(ratio)
        top = exact.field.whole(ratio.top)
        for plane in self.core.inner:
            terms, unit = exact.terms(top), self.region.total(plane.weights) / plane.level
            degrees = {key: sum(exact.factors(key).get(name, 0) for name in plane.weights) for key in terms}
            top = exact.sum(
                a * exact.product(key) * unit ** (max(degrees.values()) - degrees[key]) for key, a in terms.items()
            )
        for form in (ratio, top / exact.field.whole(ratio.bottom)):
            if found := prove_nonnegative(exact, form, constraints):
                return found.used
        return None


def by_monotonicity(region: Polyhedron, core: Core, guess: Mapping[Symbol, float]) -> Proof:
    if len(core.rates) > _LARGEST_MONOTONE:
        raise NotProved("the model is too large")
    system, exact = _Reduced(region, core), region.exact
    names, domain = system.coordinates, region.relations(system.sides)
    if not all(guess[name] > 0 for name in names) or set(names) & exact.problem.remainders.keys():
        raise NotProved("the equilibrium is not positive")
    claims = []
    for row, slopes in zip(names, system.jacobian, strict=True):
        pairs = list(zip(names, slopes, strict=True))
        if any(system.nonnegative(slope) is None for name, slope in pairs if name != row and slope):
            raise NotProved("the system is not cooperative")
        if system.nonnegative(core.rates[row] - exact.sum(slope * exact.of(name) for name, slope in pairs)) is None:
            raise NotProved("the system is not sublinear")
        claims += [Claim(sympy.S.Zero, sympy.S.Zero, domain, system.partials(row, x, -1)) for x in names if x != row]
        claims.append(Claim(-row, sympy.S.Zero, domain, _added([system.partials(row, x, x) for x in names])))
    starts = region.require_regular()
    state = enclose(exact, core, guess)
    if growth_sign(exact, system.jacobian) >= 0:
        raise NotProved("the equilibrium was not shown to be stable")
    numbers = {name: exact.number(count) for name, count in state.items()}
    proof = Proof("monotone", tuple(claims), domain, starts=tuple(starts), coordinates=tuple(names), state=numbers)
    return concluded(region, core, state, proof, names)


def _added(parts: Sequence[Mapping[tuple[Symbol, Symbol], Expr]]) -> dict[tuple[Symbol, Symbol], Expr]:
    return {key: sum(part.get(key, 0) for part in parts) for part in parts for key in part}


def by_dulac(region: Polyhedron, core: Core, guess: Mapping[Symbol, float]) -> Proof:
    exact = region.exact
    if len(core.rates) - len(core.inner) > 2:
        raise NotProved("more than two compartments act on one another")
    system = _Reduced(region, core)
    if len(system.coordinates) not in (1, 2) or set(system.coordinates) & exact.problem.remainders.keys():
        raise NotProved("more than two compartments act on one another")
    region.require_bounded()
    starts = region.require_regular()
    within = [side for side in region.constraints if side.attracts and exact.read_by(side.total) <= core.rates.keys()]
    within = [side for side in within if not any(side in plane.sides for plane in region.planes)]
    points = list(_equilibria(system, within))
    near = [x for x in points if all(isclose(exact.number(x[name]), guess[name], rel_tol=1e-6) for name in x)]
    if len(near) != 1:
        raise NotProved("the equilibrium was not found exactly")
    faces = _repelling_faces(system, [x for x in points if x is not near[0]], [x for x in core.rates if guess[x] > 0])
    set_point(exact, near[0])
    (a, *b), *lower = [list(map(exact.value, row)) for row in system.jacobian]
    if not (a + lower[0][1] < 0 and a * lower[0][1] - b[0] * lower[0][0] > 0 if lower else a < 0):
        raise NotProved("the equilibrium was not shown to be stable")
    state = {name: exact.zero if count == 0 else exact.of(star(name)) for name, count in near[0].items()}
    proof = Proof(
        "dulac",
        starts=(*starts, *faces),
        coordinates=tuple(system.coordinates),
        state={name: exact.number(count) for name, count in near[0].items()},
        **(_dulac_function(system, within) if lower else {}),
    )
    return concluded(region, core, state, proof, None)


def _dulac_function(system: _Reduced, within: Sequence[Constraint]) -> dict[str, Any]:
    """Tries B = 1 over a product of compartments, with or without the rates' divisors above it."""
    exact, rates = system.exact, system.core.rates
    trace = system.jacobian[0][0] + system.jacobian[1][1]
    divisors = [z for z in exact.divisors if any(z in exact.read_by(rate) for rate in rates.values())]
    names = sorted(rates, key=lambda name: name not in exact.problem.infected)
    subsets = [subset for size in range(len(names) + 1) for subset in combinations(names, size)]
    for above, below in product([(), *([divisors] if divisors else [])], subsets):
        multiplier = exact.one
        for name in (*above, *below):
            multiplier *= exact.of(name) ** (1 if name in above else -1)
        change = exact.sum(exact.partial(multiplier, name) * rate for name, rate in rates.items())
        divergence = trace + change / multiplier
        if (
            exact.at(exact.whole(divergence), system.dependent)
            and (used := system.nonnegative(-divergence, within)) is not None
        ):
            written, domain = exact.written(multiplier), system.region.relations([*system.sides, *used])
            claim = Claim(
                written, sympy.S.Zero, domain, _added([system.partials(x, x, written) for x in system.coordinates])
            )
            shown = sympy.Add(
                *(exact.written(a * exact.product(m)) for m, a in exact.terms(divergence * multiplier).items())
            )
            return {"claims": (claim,), "domain": domain, "multiplier": written, "divergence": shown}
    raise NotProved("no Dulac function was found")


def _equilibria(system: _Reduced, within: Sequence[Constraint]) -> Iterator[dict[Symbol, Scalar]]:
    """Every point that may be an equilibrium in the region, from the real roots of the resultants."""
    exact, names = system.exact, system.coordinates
    polys = [exact.at(exact.whole(system.core.rates[name]), system.dependent).top for name in names]
    indices = [exact.field.index[name] for name in names]
    if len(polys) == 2 and not polys[0].gcd(polys[1]).is_constant():
        raise NotProved("the equilibria are not isolated")
    alone = polys if len(polys) == 1 else [polys[0].resultant(polys[1], other) for other in reversed(indices)]
    for counts in product(*map(_real_roots, alone, indices)):
        set_point(exact, dict(zip(names, counts, strict=True)))
        if any(exact.is_clear(exact.field.whole(poly)) for poly in polys):
            continue
        point = {name: exact.value(system.dependent.get(name, exact.of(name))) for name in system.core.rates}
        set_point(exact, point)
        if not any(value < 0 for value in (*point.values(), *(exact.value(side.form) for side in within))):
            yield point


def _real_roots(poly: Poly, index: int) -> list[Scalar]:
    """The rational roots exactly, and an interval round each of the others."""
    if poly.is_zero():
        raise NotProved("the equilibria are not isolated")
    single = fmpq_poly([term.leading_coefficient() if term else fmpq(0) for term in coefficients(poly, index)])
    roots = []
    for factor, _ in single.factor()[1]:
        isolated: Any = [] if factor.degree() == 1 else factor.complex_roots()
        roots += [root.real for root, _ in isolated if root.imag.contains(0)] if isolated else [-factor[0] / factor[1]]
    return roots


def _repelling_faces(
    system: _Reduced, others: Sequence[Mapping[Symbol, Scalar]], present: Sequence[Symbol]
) -> list[tuple[Symbol, ...]]:
    """For each other equilibrium, a group that is empty there and grows nearby.

    Only solutions without that group can tend to it. If these faces are at most two lines, they hold no loop.
    """
    exact, rates, faces = system.exact, system.core.rates, []
    for point in others:
        set_point(exact, point)
        empty = {name: rates[name] for name in present if point[name] == 0}
        linear = {x: exact.sum(exact.of(y) for y in empty if exact.is_clear(exact.partial(rates[x], y))) for x in empty}
        blocks = nx.strongly_connected_components(dependence(exact, linear))
        groups = [*(tuple(name for name in empty if name in block) for block in blocks), tuple(empty)]
        groups.sort(key=lambda group: (group not in faces, list(map(str, group))))
        if not (face := next((group for group in groups if group and repels(exact, rates, group, {})), None)):
            raise NotProved("another equilibrium may attract solutions")
        faces += [face] if face not in faces else []
    if len(faces) > 2:
        raise NotProved("the boundary may hold a loop of connecting orbits")
    return faces
