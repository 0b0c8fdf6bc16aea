"""Equilibria on a switch of the rates, where the flows of its two sides balance.

On a surface h(x) = 0 the state follows x' = a f+(x) + (1 - a) f-(x), with the weight a in (0, 1) that keeps it there
(Filippov 1988, Differential Equations with Discontinuous Righthand Sides). Such an equilibrium is an ordinary one of a
larger system, which has a as a further unknown and h as its right-hand side.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, starmap

import numpy as np
import sympy
from scipy.linalg import null_space
from sympy import Expr, Symbol
from sympy.core.relational import Relational

from epidsl.analysis.dynamics import Dynamics, Steady
from epidsl.analysis.program import Evaluator, Floats, is_steep, jacobian_of
from epidsl.analysis.search.newton import continuum, same_state
from epidsl.analysis.spectrum.eigenvalues import Spectrum, of_matrix
from epidsl.symbolic.equations import Flow
from epidsl.symbolic.system import System

_MOST_SWITCHES, _MOST_TOGETHER = 8, 3


@dataclass(frozen=True)
class Switch:
    """`sides` has the truth of each comparison where `level` is above 0."""

    level: Expr
    sides: Mapping[Relational, bool]

    def taken(self, rate: Expr, above: bool) -> Expr:
        return rate.xreplace({test: sympy.S(truth == above) for test, truth in self.sides.items()})


def switches_of(system: System) -> list[Switch]:
    """The surfaces across which some rate jumps."""
    live, found = set(system.live), dict[Expr, dict[Relational, bool]]()
    rates = [] if system.equations.discrete else [flow.rate for flow in system.equations.flows]
    tests = set().union(*(rate.atoms(sympy.Lt, sympy.Le, sympy.Gt, sympy.Ge) for rate in rates))
    tests = {test for test in tests if test.free_symbols & live}
    for test in sorted(tests, key=sympy.default_sort_key):
        level = test.gts - test.lts
        is_negated = -level in found
        found.setdefault(-level if is_negated else level, {})[test] = not is_negated
    return [switch for switch in starmap(Switch, found.items()) if _jumps(system, switch)]


def _jumps(system: System, switch: Switch) -> bool:
    """Whether a rate jumps across the switch. That is tested at a few states on it, found by Newton's method."""
    rates = [flow.rate for flow in system.equations.flows if flow.rate.has(*switch.sides)]
    values = system.typical_values() | {way.flux: 1.0 for way in system.equations.all_exits}
    level = Evaluator([switch.level], system.live).bind(values)
    sides = Evaluator([switch.taken(rate, side) for side in (True, False) for rate in rates], system.live).bind(values)
    generator = np.random.default_rng(0)
    for scale in (1.0, 1e2, 1e4, 1e-2):
        x = scale * generator.uniform(0.1, 1, len(system.live))
        for _ in range(30):
            gradient, excess = jacobian_of(level, x)[0], level(x)[0]
            if not gradient.any() or is_steep(gradient):
                break
            if abs(excess) <= 1e-13 * np.abs(gradient) @ x:
                above, below = np.split(sides(x), 2)
                if (np.abs(above - below) > 1e-9 * np.abs(sides(1.1 * x)).max()).any():
                    return True
                break
            x = np.maximum(x - excess * gradient / (gradient @ gradient), 0)
    return False


class SwitchSurface:
    """Where all the `switches` are at their levels. A state of its `system` has their weights after the counts."""

    def __init__(self, system: System, switches: Sequence[Switch]) -> None:
        flows, weights = list(system.equations.flows), [Symbol(f"weight {k}") for k in range(len(switches))]
        for switch, weight in zip(switches, weights, strict=True):
            for index, flow in enumerate(flows):
                if flow.rate.has(*switch.sides):
                    above, below = (switch.taken(flow.rate, side) for side in (True, False))
                    flows[index] = replace(flow, rate=weight * above + (1 - weight) * below)
            flows.append(Flow(switch.level, {}, {weight: 1}, flows[0].span, bare=True))
        compartments = (*system.equations.compartments, *weights)
        equations = replace(system.equations, compartments=compartments, flows=tuple(flows))
        initial = {**system.initial, **dict.fromkeys(weights, sympy.S.Half)}
        self.system = replace(system, equations=equations, initial=initial)
        self.dynamics = Dynamics(self.system, totals_of=system)
        self.levels = Evaluator([switch.level for switch in switches], system.live)
        self.count = len(switches)


def surfaces_of(system: System) -> tuple[list[SwitchSurface], bool]:
    """Each switch, and where there are few, each meeting of them. Also whether those are all."""
    switches = switches_of(system)
    most = _MOST_TOGETHER if len(switches) <= _MOST_TOGETHER else 1
    groups = [group for size in range(1, most + 1) for group in combinations(switches[:_MOST_SWITCHES], size)]
    return [SwitchSurface(system, group) for group in groups], len(switches) <= _MOST_TOGETHER


class Sliding:
    """A surface at given values of the params."""

    def __init__(self, surface: SwitchSurface, values: Mapping[Symbol, float]) -> None:
        self._count, self._steady = surface.count, Steady(surface.dynamics, values)
        self._levels = surface.levels.bind(values)

    def equilibria(self, starts: Sequence[Floats], effort: float) -> Iterator[Floats]:
        """The equilibria that Newton's method reaches from the `starts`, and with some `effort` from random states."""
        generator, initial = np.random.default_rng(0), self._steady.initial[: -self._count]
        scale = max(float(x.sum()) for x in (initial, *starts)) or 1.0
        scattered = (scale * 10 ** generator.uniform(-2, 0, len(initial)) for _ in range(int(np.ceil(8 * effort))))
        for start in (*starts, *[initial] * bool(effort), *scattered):
            if (found := self._solved(start)) is not None:
                yield found[: -self._count]

    def _solved(self, start: Floats) -> Floats | None:
        # The weights may pass outside their range on the way, so a negative count only rules out the end.
        found = self._steady.polish(np.append(start, np.full(self._count, 0.5)))
        if found is None or (found < 0).any():
            return None
        weights = found[-self._count :]
        return found if (np.abs(weights - 0.5) < 0.5 - 1e-9).all() and not continuum(self._steady, found) else None

    def weighted(self, x: Floats) -> Floats | None:
        """The state with its weights, if it is an equilibrium on this surface."""
        if not (np.abs(self._levels(x)) <= 1e-7 * np.abs(jacobian_of(self._levels, x)) @ np.abs(x)).all():
            return None
        found = self._solved(x)
        return found if found is not None and same_state(found[: -self._count], x) else None

    def spectrum(self, weighted: Floats) -> Spectrum:
        """With x' = A x + B a and h = C x, the motion along the surface is (1 - B (C B)^-1 C) A, on the kernel of C."""
        lead = "It lies on a switch of the rates, where the flows of the two sides balance (a Filippov equilibrium)."
        if self._steady.laws or self._steady.dynamics.system.delayed:
            return Spectrum((), "marginal", (f"{lead} With timed arrows or lags its stability is not worked out.",))
        matrix, size = self._steady.dynamics.reduced(jacobian_of(self._steady.drift, weighted)), -self._count
        drift, jump, normal = matrix[:size, :size], matrix[:size, size:], matrix[size:, :size]
        pull = normal @ jump
        if is_steep(matrix) or np.linalg.norm(pull, -2) <= 1e-9 * (np.abs(normal) @ np.abs(jump)).max():
            return Spectrum((), "marginal", (f"{lead} The jump does not push across it, so paths may circle it.",))
        basis = null_space(normal)
        along = of_matrix(basis.T @ (drift - jump @ np.linalg.solve(pull, normal @ drift)) @ basis, np.abs(drift).max())
        if np.linalg.eigvals(pull).real.max() > 0:
            return Spectrum(along.roots, "unstable", (f"{lead} Those flows lead away from the switch.",))
        note = f"{lead} Both lead to the switch, and the eigenvalues are those of the motion along it."
        # Where switches meet, each must outweigh what the others do to it, or paths may spiral outward.
        is_sure = (2 * np.diag(pull) + np.abs(pull).sum(axis=1) < 0).all()
        return Spectrum(along.roots, along.verdict if is_sure or along.verdict == "unstable" else "marginal", (note,))
