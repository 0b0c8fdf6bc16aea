"""What the parts of a report share: the system, its numbers, and the time that is left for algebra."""

import math
from collections.abc import Mapping
from functools import cached_property, partial

import numpy as np
import sympy
from sympy import Basic, Expr, Symbol

from epidsl.analysis.findings import Quantity
from epidsl.analysis.numeric import NumericSystem, Snapshot
from epidsl.analysis.program import Evaluator, Floats, value_of
from epidsl.symbolic.budget import Budget
from epidsl.symbolic.equations import Exit
from epidsl.symbolic.shorthand import Shorthand
from epidsl.symbolic.steady import Branch, branches

# Beyond this many compartments, elimination and symbolic Jacobians only use up the time.
MOST_FOR_ALGEBRA = 120


def is_written(expr: Basic) -> bool:
    """Whether the expression can be written in a model."""
    unwritable = (sympy.Dummy, sympy.gamma, sympy.polygamma, sympy.Derivative, sympy.nan, sympy.zoo, sympy.I)
    return not expr.has(*unwritable)


class Context:
    """Where params have no value, `snapshot` uses generic ones to tell formulas apart. These are never reported."""

    def __init__(self, model: NumericSystem, budget: Budget) -> None:
        self.model, self.system, self.budget = model, model.system, budget
        self.has_values = not self.system.missing
        self.values = self.system.values if self.has_values else self.system.typical_values()
        self.snapshot = Snapshot(model, self.values)
        self.notes: list[str] = []
        self.shorthand = Shorthand(self.system.parameters)
        # The disease-free state at which R0 is taken, in shorthand. A count that has no formula is missing.
        self.free_state: dict[Symbol, Expr] = {}

    def quantity(self, formula: Expr | None, value: float | None) -> Quantity:
        """Pairs a formula with its value. The formula is dropped unless it reproduces the value."""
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
        exact = Evaluator(formulas).numbers(values)
        return np.allclose(exact, numbers.ravel(), rtol=1e-5, atol=1e-9 * np.abs(numbers).max(initial=0.0))

    def exit_rates(self, x: Floats) -> dict[Symbol, float]:
        """The rate per head of each timed arrow, by the symbol that stands for it where it has no formula."""
        pairs = zip(self.model.dynamics.stays, self.snapshot.exit_rates(x), strict=True)
        return {way.flux: float(rate) for stay, rates in pairs for way, rate in zip(stay.exits, rates, strict=True)}

    @cached_property
    def constant_rates(self) -> dict[Symbol, float]:
        """The exit rates of the stays that depend on no param and no count."""
        equations, rates = self.system.equations, self.exit_rates(self.snapshot.initial)

        def has_params(way: Exit) -> bool:
            return bool(equations.written(way.duration).has(*self.values))

        fixed = [stay for stay in equations.stays if stay.hazard.is_number and not any(map(has_params, stay.exits))]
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
        return [branch.within(self.system, nobody) for branch in found[0]] if found else None

    def states_of(self, branch: Branch, near: Floats | None = None) -> list[Floats]:
        """The real states that a branch gives at the values."""
        values = {**self.values, **self.exit_rates(self.snapshot.initial if near is None else near)}
        formulas = [branch.state[state] for state in self.system.live]
        if branch.unknown is None:
            states = [Evaluator(formulas).numbers(values)]
        else:
            state = Evaluator(formulas, [branch.unknown]).bind(values)
            roots = _roots(Evaluator(branch.coefficients).numbers(values), branch.root)
            states = [state(np.array([root])) for root in roots]
        guards = Evaluator(branch.guards, self.system.live).bind(values)
        return [x for x in states if np.isfinite(x).all() and guards(x).all()]

    def branch_of(self, x: Floats, among: list[Branch]) -> Branch | None:
        is_close = partial(np.allclose, b=x, rtol=1e-6, atol=1e-11 * np.abs(x).max(initial=0.0))
        return next((branch for branch in among if any(map(is_close, self.states_of(branch, x)))), None)


def _roots(terms: Floats, side: int) -> list[float]:
    if not np.isfinite(terms).all() or (side and not terms[0]):
        return []
    real = sorted(float(root.real) for root in np.roots(terms) if abs(root.imag) <= 1e-7 * abs(root))
    return real if not side or not real else [real[-1] if side * terms[0] > 0 else real[0]]
