"""The next-generation matrices F and V as numbers. R0 is the spectral radius of F V^-1."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy
from sympy import Expr, Symbol

from epidsl.analysis.dynamics import Steady
from epidsl.analysis.next_generation.infection import Infection
from epidsl.analysis.program import Array, Evaluator, Floats, is_steep, jacobian_of
from epidsl.analysis.spectrum.eigenvalues import blocks_of
from epidsl.symbolic.system import System


@dataclass(frozen=True, eq=False)
class Generations:
    """F and V over the infected compartments."""

    gains: Floats
    losses: Floats

    def part(self, rows: Sequence[int]) -> "Generations":
        return Generations(self.gains[np.ix_(rows, rows)], self.losses[np.ix_(rows, rows)])

    @property
    def fault(self) -> str | None:
        """Why the spectral radius would be no threshold, if so."""
        if is_steep(self.gains) or is_steep(self.losses):
            return "a rate of infection or recovery has no finite derivative where nobody is infected"
        slack = 1e-12 * np.abs(self.losses).max()
        if (self.gains < -slack).any() or (self.losses - np.diag(np.diag(self.losses)) > slack).any():
            return "some flows among the infected run backward, so the next-generation matrix does not apply"
        if np.linalg.eigvals(self.losses).real.min() <= 1e-2 * slack:
            return "some of the infected never stop being infected, so each may infect without limit"
        return None

    @property
    def matrix(self) -> Floats:
        return np.linalg.solve(self.losses.T, self.gains.T).T.astype(float)

    @property
    def radius(self) -> float:
        return float(np.abs(np.linalg.eigvals(self.matrix)).max())

    @property
    def rank(self) -> int:
        rows = np.abs(self.gains).max(axis=1, keepdims=True)
        return int(np.linalg.matrix_rank(self.gains / np.where(rows == 0, 1, rows), tol=1e-11))

    @property
    def routes(self) -> Floats:
        """Where F has rank 1, the infections that each compartment causes add up to the radius."""
        return np.diag(np.linalg.solve(self.losses, self.gains))


def generation_rows(system: System, infection: Infection, initially: bool) -> list[Expr]:
    """The gains, then the losses. At the initial state denominators are held, so that I/N is as written."""
    rows = [*(infection.initial_gains if initially else infection.gains).values(), *infection.losses.values()]
    if not initially:
        return rows
    counts = set(system.live)
    divisors = {power for row in rows for power in row.atoms(sympy.Pow) if power.exp.is_negative}
    held = {power: power.xreplace(system.initial) for power in divisors if power.free_symbols & counts}
    return [row.xreplace({power: size for power, size in held.items() if not size.has(sympy.zoo)}) for row in rows]


class NextGeneration:
    def __init__(self, system: System, infection: Infection, initially: bool = False) -> None:
        fluxes = [way.flux for stay in system.equations.stays for way in stay.exits]
        self.formulas = tuple(generation_rows(system, infection, initially))
        self.program = Evaluator(self.formulas, [*system.live, *fluxes])
        self._rows = [system.live.index(state) for state in infection.compartments]

    def flows_at(self, steady: Steady, x: Floats) -> Floats:
        """The gains and the losses themselves, which are 0 at an equilibrium without infection."""
        return self.program.bind(steady.values)(steady.extended(x))

    def at(self, steady: Steady, values: Mapping[Symbol, float], x: Floats) -> Generations:
        rows, rates, index = self.program.bind(values), steady.exit_rates(x), steady.dynamics.index

        def flows(infected: Array) -> Array:
            state = np.repeat(x[:, None].astype(complex), infected.shape[1], axis=1)
            state[self._rows] = infected
            stays = zip(steady.dynamics.stays, rates, strict=True)
            fluxes = [np.outer(rate, state[index[stay.compartment]]) for stay, rate in stays]
            return rows(np.concatenate([state, *fluxes]))

        return Generations(*np.split(jacobian_of(flows, x[self._rows]), 2))


def strains_of(typical: Generations) -> list[list[int]]:
    """The groups of infected compartments that reproduce among themselves."""
    groups = blocks_of((typical.gains != 0) | (typical.losses != 0))
    return [group for group in groups if typical.part(group).gains.any()] or [list(range(len(typical.gains)))]
