"""A system's rates as numbers, and Newton's method for its steady states.

In a steady state each timed arrow has a rate per head, which depends on the hazard of the other ways out. With those
rates, timed arrows or none, the steady states are those of an ODE.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, lstsq, null_space
from sympy import Rational, Symbol

from epidsl.analysis.program import Array, Evaluator, Floats, jacobian_of
from epidsl.analysis.stays.continuous import StayLaws
from epidsl.analysis.stays.discrete import StepLaws
from epidsl.symbolic.system import System

_ITERATIONS = 60
_BALANCE = 1e-11
# A larger system is solved by LU or QR factors, which take a small share of the time of singular values.
_MOST_FOR_SVD = 150
# For such a system, Newton's method gives up after this many steps of which none is the shortest so far.
_PATIENCE = 6
_NEARLY_NOBODY = Rational(1, 10**25)


class Dynamics:
    """The compiled rates, for any values of the params. A state is an array over the compartments that are not sinks.

    The conserved totals are those of `totals_of`, if that is given.
    """

    def __init__(self, system: System, totals_of: System | None = None) -> None:
        self.system = system
        equations, live = system.equations, system.live
        self.index = {symbol: row for row, symbol in enumerate(live)}
        self.stays = equations.stays
        self.variables = variables = [*live, *(way.flux for way in equations.all_exits)]
        self.flows = Evaluator([flow.rate for flow in equations.flows], variables)
        self.entries = Evaluator([stay.entries for stay in self.stays], variables)
        hazards = [stay.hazard.xreplace({stay.compartment: stay.compartment + _NEARLY_NOBODY}) for stay in self.stays]
        self.hazards = Evaluator(hazards, live)
        kind = StepLaws if equations.discrete else StayLaws
        self.laws = [kind(stay.exits, equations.draws) for stay in self.stays]
        self.initial = Evaluator([system.initial[state] for state in live])
        change = sparse.dok_array((len(live), len(equations.flows)))
        for column, flow in enumerate(equations.flows):
            for compartment in flow.change.keys() & self.index.keys():
                change[self.index[compartment], column] = flow.change[compartment]
        self.change = change.tocsr()
        self.gross = abs(self.change)
        totals = (totals_of or system).live_totals
        weights = [[float(total.get(state, 0)) for state in live] for total in totals]
        self.totals = np.array(weights).reshape(len(weights), len(live))
        self.dependent = [self.index[list(total)[-1]] for total in totals]
        self.independent = sorted(set(range(len(live))) - set(self.dependent))

    @cached_property
    def terms(self) -> tuple[Evaluator, Floats]:
        """The terms of the rates, and what each does to each count."""
        changes = self.system.changes
        effects = [[float(change[state]) for change in changes.values()] for state in self.system.live]
        return Evaluator(changes, self.variables), np.array(effects)

    def reduced(self, jacobian: Floats) -> Floats:
        """The Jacobian over the coordinates, with the others given by the conserved totals."""
        kept, given = self.independent, self.dependent
        follow = -self.totals[:, kept] / self.totals[range(len(given)), given][:, None]
        return jacobian[np.ix_(kept, kept)] + jacobian[np.ix_(kept, given)] @ follow


class Steady:
    """The dynamics at given values of the params."""

    def __init__(self, dynamics: Dynamics, values: Mapping[Symbol, float]) -> None:
        self.dynamics, self.values = dynamics, values
        self.flows = dynamics.flows.bind(values)
        self.entries = dynamics.entries.bind(values)
        self.hazards = dynamics.hazards.bind(values)
        self.laws = [laws.at(values) for laws in dynamics.laws]
        self.initial = dynamics.initial.numbers(values)
        self._last: dict[int, tuple[float, Array]] = {}
        self.amounts = dynamics.totals @ self.initial

    @cached_property
    def scale(self) -> float:
        return float(np.abs(self.initial).sum()) or 1.0

    def exit_rates(self, x: Array) -> list[Array]:
        """The rates per head of each stay's exits."""
        if not self.laws:
            return []
        hazards = self.hazards(x)
        flat = hazards.reshape(len(hazards), -1)
        rates = []
        for number, same in enumerate((flat == flat[:, :1]).all(axis=1)):
            law, level = self.laws[number], flat[number, 0].item()
            if not same or level.imag:
                rates.append(law.exit_rates(np.asarray(hazards[number])))
                continue
            # Most hazards are constant, so the last result is kept.
            if self._last.get(number, (None,))[0] != level:
                self._last[number] = level.real, law.exit_rates(np.asarray(level.real))
            rates.append(self._last[number][1].reshape(-1, *[1] * (x.ndim - 1)))
        return rates

    def extended(self, x: Array) -> Array:
        """The state, followed by the steady flux of each timed arrow."""
        index, stays = self.dynamics.index, self.dynamics.stays
        fluxes = [rates * x[index[stay.compartment]] for stay, rates in zip(stays, self.exit_rates(x), strict=True)]
        return np.concatenate([x, *fluxes]) if fluxes else x

    def drift(self, x: Array) -> Array:
        return self.dynamics.change @ self.flows(self.extended(x))

    def residual(self, x: Floats) -> Floats:
        """The right-hand side, with some rows replaced by the error in the conserved totals. It is 0 at equilibria."""
        residual = self.drift(x)
        residual[self.dynamics.dependent] = self.dynamics.totals @ x - self.amounts
        return residual

    def jacobian(self, x: Floats) -> Floats:
        """The Jacobian of `residual`."""
        jacobian = jacobian_of(self.drift, x)
        jacobian[self.dynamics.dependent] = self.dynamics.totals
        return jacobian

    def turnover(self, x: Floats, jacobian: Floats) -> Floats:
        """The size of the terms that cancel in each row of the residual."""
        through = self.dynamics.gross @ np.abs(self.flows(self.extended(x)))
        through[self.dynamics.dependent] = 0
        return through + np.abs(np.nan_to_num(jacobian, posinf=0, neginf=0)) @ np.abs(x)

    def balances(self, x: Floats, tolerance: float = _BALANCE) -> bool:
        with np.errstate(all="ignore"):
            residual = self.residual(x)
            allowed = tolerance * self.turnover(x, self.jacobian(x))
            return bool(np.isfinite(residual).all() and (np.abs(residual) <= allowed).all() and not self._creeps(x))

    def _creeps(self, x: Floats) -> bool:
        """Whether, at a huge state, small terms that are lost in rounding change a total that the large terms conserve.

        A population with arrivals and no deaths has no equilibrium, however well its huge flows seem to balance.
        """
        if np.abs(x).max(initial=0.0) < 1e3 * self.scale:
            return False
        program, effects = self.dynamics.terms
        terms = program.bind(self.values)(self.extended(x))
        small = np.abs(terms) < 1e-8 * np.abs(terms).max(initial=0.0)
        if not terms[small].any() or not np.isfinite(terms).all():
            return False
        parts = null_space(effects[:, ~small].T).T @ effects[:, small] * terms[small]
        allowed = 1e-2 * np.abs(parts).sum(axis=1) + 1e-10 * np.abs(terms[small]).sum()
        return bool((np.abs(parts.sum(axis=1)) > allowed).any())

    def polish(self, guess: Floats, positive: bool = False, per_head: bool = False) -> Floats | None:
        """The equilibrium that Newton's method reaches, if any.

        `positive` keeps the counts from falling below 0. `per_head` solves for growth rates, which avoids empty states.
        """
        x = np.array(guess, float)
        furthest = 1e12 * max(self.scale, 1e6, 1e-6 * np.abs(x).max(initial=0.0))
        with np.errstate(all="ignore"):
            shortest, last_gain = np.inf, 0
            for iteration in range(_ITERATIONS):
                step = self._step(x, per_head)
                if step is None:
                    return None
                if (length := np.abs(step).max(initial=0.0)) < shortest:
                    shortest, last_gain = length, iteration
                elif len(x) > _MOST_FOR_SVD and iteration - last_gain >= _PATIENCE:
                    break
                last, size = x, max(np.abs(x).max(initial=0.0), self.scale)
                x = np.maximum(x + step, x * (0.2 if per_head else 1e-3)) if positive else x + step
                if np.abs(x).max(initial=0.0) > furthest:
                    return None
                # The root has a clearly negative count, so the iteration is stuck at 0.
                if np.abs(x - last).max(initial=0.0) < 1e-10 * size and length > 1e-4 * size:
                    break
                small = np.abs(step) <= 1e-9 * np.abs(x) + 1e-14 * size
                if small.all() and (found := self._settled(x)) is not None:
                    return found
            return self._settled(x)

    def _step(self, x: Floats, per_head: bool) -> Floats | None:
        residual = self.residual(x)
        if not residual.any():
            return residual
        jacobian = self.jacobian(x)
        # An empty compartment that nothing enters stays exactly empty.
        empty = (x == 0) & (residual == 0)
        while (entered := empty & (jacobian[:, ~empty] != 0).any(axis=1)).any():
            empty &= ~entered
        if per_head:
            rows = [row for row in self.dynamics.independent if x[row] > 0]
            jacobian[rows, rows] -= residual[rows] / x[rows]
        matrix = jacobian[np.ix_(~empty, ~empty)]
        if not (np.isfinite(matrix).all() and np.isfinite(residual).all()):
            return None
        step = np.zeros_like(x)
        step[~empty] = -solved(matrix, residual[~empty], x[~empty])
        return step

    def _settled(self, x: Floats) -> Floats | None:
        """The state with counts that are 0 up to rounding set to 0, if that is an equilibrium."""
        size = max(np.abs(x).max(initial=0.0), self.scale)
        for least in (1e-8, 1e-13, 0.0):
            tiny = np.abs(x) < least * size
            if (tiny.any() or not least) and self.balances(cleaned := np.where(tiny, 0.0, x) + 0.0):
                return cleaned
        return None


def equilibrated(matrix: Floats, x: Floats) -> tuple[Floats, Floats, Floats]:
    """The matrix in units of the counts and with rows of one size, then those units and the rows' sizes."""
    units = np.maximum(np.abs(x), 1e-6 * np.abs(x).max(initial=0.0)) if x.any() else np.ones_like(x)
    rows = np.abs(matrix * units).max(axis=1, initial=0.0)
    rows[rows == 0] = 1
    return matrix * units / rows[:, None], units, rows


def solved(matrix: Floats, target: Floats, x: Floats) -> Floats:
    """The least-squares solution of smallest norm, measured relative to the counts `x`."""
    scaled, units, rows = equilibrated(matrix, x)
    if len(matrix) <= _MOST_FOR_SVD:
        return units * np.linalg.lstsq(scaled, target / rows, rcond=1e-14)[0]
    if matrix.shape[0] == matrix.shape[1]:
        factors, pivots, is_singular = lapack.dgetrf(scaled)
        if not is_singular and lapack.dgecon(factors, np.linalg.norm(scaled, 1))[0] > 1e-11:
            return units * lapack.dgetrs(factors, pivots, target / rows)[0]
    return units * lstsq(scaled, target / rows, 1e-14, check_finite=False, lapack_driver="gelsy")[0]
