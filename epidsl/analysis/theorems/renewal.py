"""One compartment with a stay and an inflow f(X): the criterion J f'(y) < 1, and a Poisson bound.

With K(a) the chance of being there at age a and J its integral, an equilibrium has y = J f(y), and its characteristic
equation is 1 = f'(y) ∫ K(a) exp(-λa) da (Pichugin, Pertsev, Topchii and Loginov 2018). This needs a hazard of other
ways out that does not depend on X.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import sympy
from sympy import Expr, Symbol

from epidsl.analysis.context import Context
from epidsl.analysis.program import Floats, jacobian_of
from epidsl.analysis.theorem_findings import Renewal
from epidsl.symbolic.field import TooHard
from epidsl.symbolic.laws import stay_mean, stay_transform
from epidsl.symbolic.steady import pieces_of
from epidsl.symbolic.system import System


def renewal_of(context: Context, states: Sequence[Floats | None]) -> tuple[Renewal, bool] | None:
    """The result at these equilibria, and whether the inflow is shown never to be negative. None for other models."""
    system, snapshot = context.system, context.snapshot
    equations = system.equations
    if equations.discrete or len(system.live) != 1 or len(equations.stays) != 1 or not context.has_values:
        return None
    (stay,), (law,) = equations.stays, snapshot.laws
    if stay.hazard.has(stay.compartment) or stay.entries.has(*(way.flux for way in stay.exits)):
        return None
    mean = float(law.transforms(snapshot.hazards(np.ones(1)))[1][0])
    formula = None
    if len(stay.exits) == 1 and stay.hazard == 0:
        formula = stay_mean(stay.exits[0].duration, equations.draws)
    elif len(stay.exits) == 1 and (spared := stay_transform(stay.exits[0].duration, equations.draws, stay.hazard)):
        formula = (1 - spared) / stay.hazard

    def inflow(x: Floats) -> Floats:
        return snapshot.entries(np.concatenate([x, *[0 * x] * len(stay.exits)]))

    def gain(x: Floats | None) -> float | None:
        if x is None or x[0] < 0:
            return None
        left, middle, right = (mean * jacobian_of(inflow, x * side)[0, 0] for side in (1 - 1e-8, 1, 1 + 1e-8))
        return float(middle) if abs(left - right) < 1e-5 * (1 + abs(middle)) and snapshot.balances(x) else None

    ((least, greatest),) = context.budget.run(None, 0.2, _extremes, system) or [(-math.inf, math.inf)]
    # The same values again, at counts over many orders of magnitude.
    counts = np.append(0, np.geomspace(1e-3, 1e12, 2000))
    sampled = inflow(counts[None])[0]
    is_single = all(flow.gives.get(stay.compartment, 1) == 1 for flow in equations.flows)
    is_bounded = is_single and math.isfinite(greatest) and bool((sampled <= greatest * (1 + 1e-12)).all())
    shown = context.quantity(formula, mean).formula
    found = Renewal(
        stay.compartment, stay.entries, mean, shown, tuple(map(gain, states)), greatest if is_bounded else None
    )
    return found, least >= 0 and bool((sampled >= 0).all())


def _extremes(system: System) -> Iterator[tuple[float, float]]:
    """The infimum and supremum of an inflow that is rational in pieces, from its ends, kinks and flat points."""
    (count,), found = system.live, []
    for piece, guards in pieces_of(system.fixed(system.parameters).equations):
        inflow = sympy.S(piece.stays[0].entries)
        tests = [guard.lhs - guard.rhs for guard in guards]
        cuts = sorted({sympy.S.Zero}.union(*(_zeros_and_poles(part, count) for part in (inflow.diff(count), *tests))))
        for low, high in pairwise([*cuts, sympy.oo]):
            inner = low + 1 if high is sympy.oo else (low + high) / 2
            if all(guard.subs(count, inner) for guard in guards):
                found += [_limit(inflow, count, low, "+"), _limit(inflow, count, high, "-")]
            if all(guard.subs(count, low) for guard in guards):
                found.append(_limit(inflow, count, low, "+"))
    yield min(found), max(found)


def _zeros_and_poles(expr: Expr, count: Symbol) -> set[Expr]:
    if not expr.is_rational_function(count):
        raise TooHard("the inflow is not rational in pieces")
    polys = (sympy.Poly(side, count) for side in sympy.fraction(sympy.cancel(expr)))
    return {root for poly in polys if poly.degree() > 0 for root in poly.real_roots() if root > 0}


def _limit(inflow: Expr, count: Symbol, end: Expr, side: str) -> float:
    value = inflow.subs(count, end) if end.is_finite else sympy.nan
    return float(value if value.is_finite else sympy.limit(inflow, count, end, side))
