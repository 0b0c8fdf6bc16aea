"""R0 where the rates are periodic in time (Bacaër and Guernaoui 2006, J Math Biol 53:421).

Along the periodic disease-free solution the infected obey w' = (F(t) - V(t)) w. R0 is the number r at which the
monodromy matrix of w' = (F(t) / r - V(t)) w has spectral radius 1 (Wang and Zhao 2008, J Dyn Diff Equat 20:699). That
matrix is a product of exponentials, by a commutator-free Magnus method of order 4 (Blanes and Moan 2006).
"""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.linalg import expm
from scipy.optimize import brentq
from sympy import Symbol

from epidsl.analysis.next_generation.matrices import Generations
from epidsl.analysis.numeric import NumericSystem, Snapshot
from epidsl.analysis.program import Array, Evaluator, Floats, is_steep
from epidsl.analysis.r0.forcing import common_period, jumps, period_formulas, with_forcing
from epidsl.analysis.r0.guards import detour_fault
from epidsl.symbolic.algebra import TIME
from epidsl.symbolic.system import System

_GAUSS = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
_WEIGHTS = 0.25 + np.array([[1, -1], [-1, 1]]) * math.sqrt(3) / 6
_FEWEST_STEPS, _MOST_ENTRIES, _MOST_COMPARTMENTS = 64, 3_000_000, 80
_STEP = 1e-60


class NotPeriodic(Exception):
    """The message says why there is no periodic R0, and completes "… since"."""


@dataclass(frozen=True)
class Cycle:
    """`numbers` are the strains'. `state` is the disease-free one at the start; `averaged` is R0 at mean rates."""

    period: float
    numbers: tuple[float, ...]
    state: Floats
    multipliers: tuple[complex, ...]
    averaged: float | None


@dataclass(frozen=True, eq=False)
class _Orbit:
    at: Callable[[Floats], Floats]
    multipliers: Array


class Seasonal:
    """Built once from a system that still has the time in its rates, for any values of the parameters."""

    def __init__(self, system: System, specialised: Callable[[System], System]) -> None:
        if len(system.changing) != 1 or not system.changing[0].startswith("rates depend on time"):
            raise NotPeriodic()
        forced, self.forcing = with_forcing(system)
        self.system, self._periods = system, period_formulas(self.forcing)
        causes = {
            "it is worked out for rates alone; --erlang puts stages in place of stays": system.equations.exits,
            "the rates read a lag": system.delayed,
            "the model is too large": len(system.live) > _MOST_COMPARTMENTS,
            "some parameters have no value": system.missing,
        }
        if self._periods is None:
            raise NotPeriodic()
        if cause := next((cause for cause, holds in causes.items() if holds), None):
            raise NotPeriodic(cause)
        self.model = model = NumericSystem(specialised(forced))
        infection, healthy = model.infection, model.infection.healthy
        if not model.infected:
            raise NotPeriodic()
        rows = (row.xreplace(self.forcing) for row in (*infection.gains.values(), *infection.losses.values()))
        drifts = [healthy.equations.rates[state].xreplace(self.forcing) for state in healthy.live]
        self._rows, self._drifts = Evaluator(rows, [*model.system.live, TIME]), Evaluator(drifts, [*healthy.live, TIME])
        self._functions, self._is_forced = (
            Evaluator(self.forcing.values(), [TIME]),
            any(rate.has(TIME) for rate in drifts),
        )
        read = {symbol for rate in drifts for symbol in rate.free_symbols} | set(model.healthy_params)
        self._healthy_params = [param for param in system.parameters if param in read]
        self._latest: tuple[tuple[float, ...], _Orbit] | None = None

    def at(self, changes: Mapping[Symbol, float]) -> Cycle:
        values, model = {**self.system.values, **changes}, self.model
        if (period := common_period(self._periods or [], values)) is None:
            raise NotPeriodic("the periods of the rates have no small common multiple")
        edges = jumps(self._functions, values, self.system.at, period)
        times, lengths = _grid(edges, 1024)
        means = self._functions.bind(values)(times.reshape(1, -1)) @ np.repeat(lengths, 2) / (2 * period)
        mean = Snapshot(model, {**values, **dict(zip(self.forcing, means.tolist(), strict=True))})
        if fault := detour_fault(mean):
            raise NotPeriodic(fault)
        key = (period, *(values[param] for param in self._healthy_params))
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self._orbit(mean, edges)
        orbit, steps, last = (
            self._latest[1],
            _FEWEST_STEPS * math.ceil(period / min(map(abs, self._lengths(values)))),
            None,
        )
        while True:
            times, lengths = _grid(edges, steps)
            gains, losses = self._matrices(values, orbit, times, lengths)
            guesses = last or [1.0] * len(model.strains)
            numbers = [_number(gains, losses, rows, guess) for rows, guess in zip(model.strains, guesses, strict=True)]
            is_last = 4 * gains.size > _MOST_ENTRIES or steps > 2**14
            if last and np.allclose(numbers, last, rtol=1e-5 if is_last else 2e-9, atol=0):
                break
            if last and is_last:
                raise NotPeriodic("the rates change too fast for it to be computed")
            last, steps = numbers, 2 * steps
        matrix, scale = _monodromy(gains - losses)
        own = np.linalg.eigvals(matrix)
        found = [*(own[np.abs(own) > 1e-8 * np.abs(own).max()] * np.exp(scale)), *orbit.multipliers]
        state = mean.embedded(orbit.at(edges[:1])[:, 0])
        return Cycle(
            period, tuple(numbers), state, tuple(sorted(map(complex, found), key=abs, reverse=True)), mean.radius
        )

    def _lengths(self, values: Mapping[Symbol, float]) -> list[float]:
        return [length for period in self._periods or () if (length := common_period([period], values))]

    def _orbit(self, mean: Snapshot, edges: Floats) -> _Orbit:
        """The periodic solution without infection, by Newton's method on the map of one period (shooting)."""
        if mean.disease_free is None or mean.is_empty(mean.disease_free):
            raise NotPeriodic("no disease-free state with anybody in it was found")
        x, totals = mean.disease_free[self.model.uninfected], self.model.healthy.totals
        drifts, size = self._drifts.bind(mean.values), len(x)

        def variation(t: float, y: Floats) -> Floats:
            points = np.vstack([y[:size, None] + 1j * _STEP * y[size:].reshape(size, size), np.full(size, t)])
            rates = drifts(points)
            return np.concatenate([rates[:, :1].real.ravel(), rates.imag.ravel() / _STEP])

        if not self._is_forced:
            jacobian = variation(0.0, np.concatenate([x, np.eye(size).ravel()]))[size:].reshape(size, size)
            roots = np.linalg.eigvals(self.model.healthy.reduced(jacobian))
            return _stable(_Orbit(lambda t: np.repeat(x[:, None], len(t), axis=1), np.exp(roots * np.ptp(edges))))
        for _ in range(12):
            pieces = _integrated(variation, edges, np.concatenate([x, np.eye(size).ravel()]), size)
            end, matrix = pieces[-1].y[:size, -1], pieces[-1].y[size:, -1].reshape(size, size)
            if (np.abs(end - x) <= 1e-9 * np.abs(x) + 1e-13 * x.max()).all():
                multipliers = np.linalg.eigvals(self.model.healthy.reduced(matrix))
                return _stable(_Orbit(lambda t, pieces=pieces: _along(pieces, edges, t)[:size], multipliers))  # type: ignore[misc]
            system, target = np.vstack([matrix - np.eye(size), totals]), np.append(x - end, np.zeros(len(totals)))
            x = np.maximum(x + np.linalg.lstsq(system, target, rcond=1e-8)[0], 0.01 * x)
        raise NotPeriodic("no periodic solution without infection was found")

    def _matrices(
        self, values: Mapping[Symbol, float], orbit: _Orbit, times: Floats, lengths: Floats
    ) -> tuple[Floats, Floats]:
        """The parts of each exponent that are due to F and to V, in the order of time."""
        model, count = self.model, len(self.model.infected)
        points = np.zeros((len(model.compartments) + 1, times.size, count), complex)
        points[model.uninfected], points[-1] = orbit.at(times.ravel())[..., None], times.reshape(-1, 1)
        points[model.infected] = 1j * _STEP * np.eye(count)[:, None]
        rows = self._rows.bind(values)(points)
        gains, losses = np.split(rows.imag.transpose(1, 0, 2) / _STEP, 2, axis=1)
        if is_steep(gains) or is_steep(losses) or np.abs(rows.real).max() > 1e-30:
            raise NotPeriodic("a rate of the infected is not smooth, or is not 0, where nobody is infected")
        worst = Generations(gains.min(axis=0), np.where(np.eye(count), losses.max(axis=0), losses.max(axis=0).clip(0)))
        if fault := worst.fault:
            raise NotPeriodic(fault)
        parts = (
            np.einsum("ab,n,nbij->naij", _WEIGHTS, lengths, part.reshape(-1, 2, count, count))
            for part in (gains, losses)
        )
        return next(parts).reshape(-1, count, count), next(parts).reshape(-1, count, count)


def _stable(orbit: _Orbit) -> _Orbit:
    if np.abs(orbit.multipliers).max(initial=0.0) > 1 + 1e-7:
        raise NotPeriodic("the periodic solution without infection is unstable even while nobody is infected")
    return replace(orbit, multipliers=orbit.multipliers[np.abs(orbit.multipliers) > 1e-8])


def _grid(edges: Floats, steps: int) -> tuple[Floats, Floats]:
    """The two Gauss nodes of each step, and the steps' lengths. No step contains a jump."""
    pieces = (
        np.linspace(a, b, 1 + steps // 16 + math.ceil(steps * (b - a) / np.ptp(edges)))[1:] for a, b in pairwise(edges)
    )
    ends = np.concatenate([edges[:1], *pieces])
    return ends[:-1, None] + np.diff(ends)[:, None] * _GAUSS, np.diff(ends)


def _integrated(rates: Callable[[float, Floats], Floats], edges: Floats, y: Floats, size: int) -> list:
    from scipy.integrate import solve_ivp

    pieces, errors = [], np.where(np.arange(len(y)) < size, 1e-13 * (y[:size].max() or 1.0), 1e-11)
    for a, b in pairwise(edges):

        def within(t: float, y: Floats, a: float = a, b: float = b) -> Floats:
            return rates(min(max(t, a + 1e-10 * (b - a)), b - 1e-10 * (b - a)), y)

        with warnings.catch_warnings(action="ignore"):
            piece = solve_ivp(
                within, (a, b), y, "LSODA", rtol=1e-11, atol=errors, dense_output=True, max_step=np.ptp(edges) / 100
            )
        if not piece.success or not np.isfinite(piece.y).all():
            raise NotPeriodic("the equations without infection could not be integrated")
        pieces.append(piece)
        y = piece.y[:, -1]
    return pieces


def _along(pieces: Sequence, edges: Floats, times: Floats) -> Floats:
    parts = np.split(times, np.searchsorted(times, edges[1:-1]))
    return np.hstack([piece.sol(part) for piece, part in zip(pieces, parts, strict=True) if len(part)])


def _monodromy(exponents: Floats) -> tuple[Floats, float]:
    """The product of the exponentials, as a scaled matrix and the logarithm of its scale, to avoid overflow."""
    size = exponents.shape[1]
    shifts = np.trace(exponents, axis1=1, axis2=2) / size if size == 1 else np.zeros(len(exponents))
    factors, scale = expm(exponents - shifts[:, None, None] * np.eye(size)), float(shifts.sum())
    while len(factors) > 1:
        factors = np.concatenate([factors, np.eye(size)[None]]) if len(factors) % 2 else factors
        factors = factors[1::2] @ factors[::2]
        sizes = np.abs(factors).max(axis=(1, 2))
        factors, scale = factors / sizes[:, None, None], scale + float(np.log(sizes).sum())
    return factors[0], scale


def _number(gains: Floats, losses: Floats, rows: Sequence[int], guess: float) -> float:
    gains, losses = (part[:, rows][:, :, rows] for part in (gains, losses))

    def growth(level: float) -> float:
        matrix, scale = _monodromy(gains * math.exp(-level) - losses)
        if not np.isfinite(matrix).all():
            raise NotPeriodic("the rates change too fast for it to be computed")
        return scale + math.log(np.abs(np.linalg.eigvals(matrix)).max() or 1e-300)

    if not gains.any() or not guess:
        return 0.0
    start, is_first = math.log(guess), guess == 1
    side = 1 if growth(start) > 0 else -1
    for step in (*([] if is_first else [1e-6, 1e-3]), 0.25, 1, 2, 4, 8, 16, 30):
        if growth(start + side * step) * side <= 0:
            return math.exp(brentq(growth, start, start + side * step, xtol=1e-12))
    if side > 0:
        raise NotPeriodic("some of the infected never stop being infected")
    return 0.0
