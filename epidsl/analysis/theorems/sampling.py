"""Tests what was proved at random states, in floats and from the model's own flows.

It shares no code with the proofs, so a mistake in them would have to be repeated here to go unnoticed.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cache

import numpy as np
import sympy
from sympy import Symbol
from sympy.logic.boolalg import Boolean

from epidsl.analysis.program import Array, Evaluator, Floats, Function, jacobian_of
from epidsl.analysis.theorem_findings import Claim
from epidsl.ir.forms.intervals import Interval
from epidsl.symbolic.equations import Equations, terms_of

_POINTS, _FEWEST, _ROUNDS = 400, 20, 100
_TOLERANCE, _STEP = 1e-9, 1e-80


class Sampler:
    """`others` has the range of each further symbol that the flows read. Counts are drawn round `typical` states."""

    def __init__(
        self,
        equations: Equations,
        values: Mapping[Symbol, float],
        others: Mapping[Symbol, Interval],
        typical: Sequence[Mapping[Symbol, float]],
    ) -> None:
        self._values, self._others, self._typical = values, others, typical
        self.variables, self._count = [*equations.compartments, *others], len(equations.compartments)
        self._row = {symbol: row for row, symbol in enumerate(self.variables)}
        # The terms are kept apart, so that their sizes show how much rounding to allow for.
        terms = [(term, flow.change) for flow in equations.flows for term in terms_of(flow.rate)]
        self._flows, changes = self._bound(term for term, _ in terms), [change for _, change in terms]
        self._change = np.array([[change.get(name, 0) for change in changes] for name in self.variables], float)
        self.points = cache(self._points)

    def _bound(self, exprs: Iterable[sympy.Basic]) -> Function:
        return Evaluator(exprs, self.variables).bind(self._values)

    def _points(self, domain: tuple[Boolean, ...]) -> Floats:
        """States over many orders of magnitude, each scaled in turn to meet the linear conditions of the domain."""
        generator, size = np.random.default_rng(0), len(self.variables)
        centres = np.abs([[state.get(name, 0.0) for state in self._typical] for name in self.variables])
        centres = np.where(centres > 0, centres, np.where(centres.any(axis=0), centres.max(axis=0), 1.0))
        x = centres[:, generator.integers(len(self._typical), size=_POINTS)]
        x *= 10 ** (generator.choice([0.1, 1, 3], _POINTS) * generator.uniform(-1, 1, (size, _POINTS)))
        for symbol, (low, high) in self._others.items():
            row = self._row[symbol]
            x[row] = generator.uniform(low, high, _POINTS) if np.isfinite(high - low) else max(low, 0) + x[row]
        gaps = self._bound(test.lhs - test.rhs for test in domain)
        sides = list(zip(domain, jacobian_of(gaps, np.ones(size)), -gaps(np.zeros(size)), strict=True))
        for _ in range(_ROUNDS):
            is_met = np.ones(_POINTS, bool)
            for test, weights, level in sides:
                total = weights @ x
                beyond = {"<": total - level, ">": level - total, "=": abs(total - level)}[test.rel_op[0]]
                is_out = beyond > 1e-14 * abs(level)
                factors = level / total[is_out]
                # Most points go well inside an inequality, and the others stay close to its edge.
                inward = 1 - (test.rel_op != "==") * generator.choice([1e-3, 0.3, 1], len(factors)) * generator.random()
                x[np.ix_(weights != 0, is_out)] *= np.where(factors < 1, factors * inward, factors / inward)
                is_met &= ~is_out
            if is_met.all():
                break
        return x[:, is_met & (x[: self._count] >= 0).all(axis=0)]

    def _derivative(self, function: Function, x: Floats, symbol: Symbol) -> Array:
        moved = x.astype(complex)
        moved[self._row[symbol]] += 1j * _STEP
        return function(moved).imag / _STEP

    def excess(self, claim: Claim) -> Floats:
        """By how much the claim fails at each point, relative to the size of its terms. It is NaN where undefined."""
        x, function = self.points(claim.domain), self._bound([claim.function])
        flows, ceiling = self._flows(x), self._bound([claim.ceiling])(x)[0]
        total, size = -ceiling, np.abs(ceiling)
        read = claim.function.free_symbols & self._row.keys()
        parts = [(self._derivative(function, x, name)[0], name, flows) for name in read]
        for (name, by), factor in claim.partials.items():
            parts.append((self._bound([factor])(x)[0], name, self._derivative(self._flows, x, by)))
        for factor, name, rates in parts:
            change = self._change[self._row[name]]
            own = np.flatnonzero(change)
            total = total + factor * (change[own] @ rates[own])
            size = size + np.abs(factor) * (np.abs(change[own]) @ np.abs(rates[own]))
        return total / np.where(size == 0, 1.0, size)

    def confirms(self, claims: Iterable[Claim]) -> bool:
        with np.errstate(all="ignore"):
            results = (excess[np.isfinite(excess)] for excess in map(self.excess, claims))
            return all(len(excess) >= _FEWEST and (excess <= _TOLERANCE).all() for excess in results)

    def counterexample(self, claim: Claim) -> dict[Symbol, float] | None:
        """A state at which the claim clearly fails."""
        with np.errstate(all="ignore"):
            failing = np.flatnonzero(self.excess(claim) > 1e-3)
        x = self.points(claim.domain)
        return dict(zip(self.variables, x[:, failing[0]].tolist(), strict=True)) if len(failing) else None
