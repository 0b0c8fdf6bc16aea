"""The characteristic matrix of an equilibrium with timed arrows, as numbers.

The unknowns are the disturbances of the counts and of the timed arrows' fluxes. A compartment with a clock has entries
u and a hazard h of other ways out. With L the transform of its survival, or of an exit's density, its count, or that
flux, answers a disturbance that grows as exp(λt) with L(h + λ) du - u (L(h) - L(h + λ)) / λ dh.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from epidsl.analysis.dynamics import Steady
from epidsl.analysis.program import Array, Floats, slopes
from epidsl.analysis.stays.continuous import StayLaw


@dataclass(frozen=True, eq=False)
class Delay:
    """`rows` maps the rows of its unknowns to 0 for the count, or to an exit's number from 1."""

    law: StayLaw
    rows: dict[int, int]
    hazard: float
    entries: float
    entry_slopes: Floats
    hazard_slopes: Floats

    def transforms(self, growth: Array) -> Array:
        exits, lasting = self.law.transforms(self.hazard + growth)
        return np.concatenate([lasting[None], exits])

    def responses(self, growth: Array) -> tuple[Array, Array]:
        """L(h + λ) and (L(h) - L(h + λ)) / λ. Near 0, where that cancels, it is the line through two points."""
        least = 1e-6 / self.law.span
        values = self.transforms(np.append(growth, [0, 1j * least]))
        moved, still, beside = values[:, :-2], values[:, -2:-1], values[:, -1:]
        near = (still - beside) / (1j * least)
        return moved, np.where(np.abs(growth) < least, near.real + near.imag / least * growth, (still - moved) / growth)

    def largest(self, edge: float, radius: float) -> Floats:
        """A bound on the transforms, for real parts above `edge` and moduli above `radius`."""
        gamma, inside = self.law.gamma, -edge <= self.law.reach + self.hazard
        most = self.transforms(np.array([edge]))[:, 0] if inside or not gamma else np.full(2, np.inf)
        if gamma:
            factors = [(rate / _distance(rate + self.hazard, edge, radius)) ** shape for shape, rate in gamma.parts]
            most[1] = min(most[1], np.exp(-gamma.shift * (edge + self.hazard)) * np.prod(factors))
        most[0] = min(most[0], (1 + most[1:].sum()) / _distance(self.hazard, edge, radius))
        return most


def _distance(rate: Floats | float, edge: float, radius: float) -> Floats:
    """A lower bound on |λ + rate|, for real parts above `edge` and moduli above `radius`."""
    return np.where(rate > 0, np.sqrt(radius**2 + rate * (rate + 2 * edge)), np.maximum(radius + rate, 0))


@dataclass(frozen=True, eq=False)
class Characteristic:
    """`rates` is the Jacobian in the rows of the compartments without a clock, and `doubt` its rounding error.

    `paces` has for each row the sum of the rates at which its own count changes it.
    """

    rates: Floats
    doubt: Floats
    paces: Floats
    stays: tuple[Delay, ...]

    @staticmethod
    def at(steady: Steady, x: Floats) -> "Characteristic":
        dynamics, whole = steady.dynamics, steady.extended(x)
        flows, below = slopes(steady.flows, whole), ((0, len(whole) - len(x)), (0, 0))
        rates, gross = np.pad(dynamics.change @ flows, below), np.pad(dynamics.gross @ np.abs(flows), below)
        entry_slopes, hazard_slopes = slopes(steady.entries, whole), np.pad(slopes(steady.hazards, x), below[::-1])
        entries, hazards = steady.entries(whole), steady.hazards(x)
        stays, row = [], len(x)
        for number, (stay, law) in enumerate(zip(dynamics.stays, steady.laws, strict=True)):
            rows = [dynamics.place[stay.compartment], *range(row, row + len(stay.exits))]
            row += len(stay.exits)
            rates[rows] = 0
            felt = hazard_slopes[number] if entries[number] else np.zeros(len(whole))
            kinds = {it: kind for kind, it in enumerate(rows)}
            stays.append(Delay(law, kinds, hazards[number], entries[number], entry_slopes[number], felt))
        # Only the slopes by the counts hang on the state, which is known less well.
        doubt = gross * np.where(np.arange(len(whole)) < len(x), 1e-10, 1e-13)
        return Characteristic(rates, doubt, np.diag(gross), tuple(stays))

    @property
    def pattern(self) -> Array:
        pattern = self.rates != 0
        for stay in self.stays:
            pattern[list(stay.rows)] = (stay.entry_slopes != 0) | (stay.hazard_slopes != 0)
        return pattern

    def part(self, block: Sequence[int]) -> "Characteristic":
        place, within = {row: new for new, row in enumerate(block)}, np.ix_(block, block)
        stays = [
            replace(it, rows=rows, entry_slopes=it.entry_slopes[block], hazard_slopes=it.hazard_slopes[block])
            for it in self.stays
            if (rows := {place[row]: kind for row, kind in it.rows.items() if row in place})
        ]
        return Characteristic(self.rates[within], self.doubt[within], self.paces[block], tuple(stays))

    def log_determinant(self, growth: Array) -> Array:
        size = len(self.rates)
        chunks = np.array_split(growth, 1 + len(growth) * max(size**2, 1000) // 2_000_000)
        with np.errstate(all="ignore"):
            parts = [np.linalg.slogdet(self._matrices(chunk)) for chunk in chunks]
            return np.concatenate([magnitude + 1j * np.angle(sign) for sign, magnitude in parts])

    def _matrices(self, growth: Array) -> Array:
        matrices = growth[:, None, None] * np.eye(len(self.rates)) - self.rates
        for stay in self.stays:
            moved, change = stay.responses(growth)
            for row, kind in stay.rows.items():
                spared = stay.entries * change[kind]
                matrices[:, row] = np.outer(spared, stay.hazard_slopes) - np.outer(moved[kind], stay.entry_slopes)
                matrices[:, row, row] += 1
        return matrices

    def gain(self, edge: float, radius: float) -> float:
        """Below 1, there is no root with a real part above `edge` and a modulus above `radius`."""
        own = np.diag(self.rates)
        bound = np.abs(self.rates - np.diag(own)) / _distance(-own, edge, radius)[:, None]
        for stay in self.stays:
            most, still = stay.largest(edge, radius), stay.transforms(np.zeros(1))[:, 0]
            for row, kind in stay.rows.items():
                spared = abs(stay.entries) * (still[kind] + most[kind]) / radius
                bound[row] = most[kind] * np.abs(stay.entry_slopes) + spared * np.abs(stay.hazard_slopes)
        return float(np.abs(np.linalg.eigvals(bound)).max()) if np.isfinite(bound).all() else np.inf
