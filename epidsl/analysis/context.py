"""What the parts of a report share: the system, its numbers, and the time that is left for algebra."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import sympy
from sympy import Basic, Expr, Symbol

from epidsl.analysis.findings import Quantity
from epidsl.analysis.numeric import NumericSystem, Snapshot
from epidsl.analysis.program import Floats, Program, value_of
from epidsl.symbolic.budget import Budget
from epidsl.symbolic.steady import Branch, branches

# Beyond this many compartments, elimination and symbolic Jacobians only use up the time.
MOST_FOR_ALGEBRA = 120


def is_written(expr: Basic) -> bool:
    """Whether the language can say it."""
    return not (
        expr.atoms(sympy.Dummy)
        or expr.has(sympy.gamma, sympy.polygamma, sympy.Derivative, sympy.nan, sympy.zoo, sympy.I)
    )


class Context:
    """Where params have no value, `snapshot` is at typical ones: that tells formulas apart, but is never reported."""

    def __init__(self, model: NumericSystem, budget: Budget) -> None:
        self.model, self.system, self.budget = model, model.system, budget
        self.has_values = not self.system.missing
        self.values = self.system.values if self.has_values else self.system.typical_values()
        self.snapshot = Snapshot(model, self.values)
        self.notes: list[str] = []

    def quantity(self, formula: Expr | None, value: float | None) -> Quantity:
        """A formula is given only if it gives the number."""
        if formula is not None and not is_written(formula):
            formula = None
        if formula is not None and value is not None:
            exact = value_of(formula, self.values)
            formula = formula if exact is not None and math.isclose(exact, value, rel_tol=1e-6, abs_tol=1e-9) else None
        if self.has_values:
            return Quantity(formula, None if value is None else float(value) + 0.0)
        return Quantity(formula, None if formula is None else value_of(formula, self.system.values))

    def agrees(
        self, formulas: sympy.MatrixBase, numbers: Floats, further: Mapping[Symbol, float] | None = None
    ) -> bool:
        values = {**self.values, **(further or {})}
        if not formulas.free_symbols <= values.keys():
            return False
        exact = Program(formulas).numbers(values)
        return np.allclose(exact, numbers.ravel(), rtol=1e-5, atol=1e-9 * np.abs(numbers).max(initial=0.0))

    def exit_rates(self, x: Floats) -> dict[Symbol, float]:
        """The rate per head of each timed arrow, by the symbol that stands for it where it has no formula."""
        pairs = zip(self.model.dynamics.stays, self.snapshot.exit_rates(x), strict=True)
        return {way.flux: float(rate) for stay, rates in pairs for way, rate in zip(stay.exits, rates, strict=True)}

    @cached_property
    def constant_rates(self) -> dict[Symbol, float]:
        """Those of the stays that depend on no param and no count."""
        equations, rates = self.system.equations, self.exit_rates(self.snapshot.initial)
        fixed = [it for it in equations.stays if it.hazard.is_number]
        fixed = [it for it in fixed if not any(equations.written(way.duration).has(*self.values) for way in it.exits)]
        return {way.flux: rates[way.flux] for stay in fixed for way in stay.exits}

    @cached_property
    def healthy_branches(self) -> list[Branch] | None:
        """The disease-free equilibria, with imports set aside. None if they were not found."""
        infection, what = self.model.infection, "Formulas for the disease-free equilibria"
        if len(self.system.live) > 4 * MOST_FOR_ALGEBRA:
            self.budget.leave_out(what, "the model is too large")
            return None
        found = self.budget.run(what, 0.25, branches, infection.healthy, self.constant_rates, (), False, ())
        nobody = dict.fromkeys(infection.compartments, sympy.S.Zero)
        return [it.within(self.system, nobody) for it in found[0]] if found else None

    def states_of(self, branch: Branch, near: Floats | None = None) -> list[Floats]:
        """The real states that a branch gives at the values."""
        values: Mapping[Symbol, float] = {
            **self.values,
            **self.exit_rates(self.snapshot.initial if near is None else near),
        }
        formulas = [branch.state[it] for it in self.system.live]
        if branch.unknown is None:
            states = [Program(formulas).numbers(values)]
        else:
            state = Program(formulas, [branch.unknown]).bind(values)
            states = [
                state(np.array([root])) for root in _roots(Program(branch.coefficients).numbers(values), branch.root)
            ]
        guards = Program(branch.guards, self.system.live).bind(values)
        return [it for it in states if np.isfinite(it).all() and guards(it).all()]

    def branch_of(self, x: Floats, among: list[Branch]) -> Branch | None:
        size = np.abs(x).max(initial=0.0)
        close = (
            it for it in among if any(np.allclose(y, x, rtol=1e-6, atol=1e-11 * size) for y in self.states_of(it, x))
        )
        return next(close, None)


def _roots(terms: Floats, side: int) -> list[float]:
    if not np.isfinite(terms).all() or (side and not terms[0]):
        return []
    real = sorted(float(it.real) for it in np.roots(terms) if abs(it.imag) <= 1e-7 * abs(it))
    return real if not side or not real else [real[-1] if side * terms[0] > 0 else real[0]]
