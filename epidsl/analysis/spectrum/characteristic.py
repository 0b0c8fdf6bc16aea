"""The characteristic matrix of an equilibrium with timed arrows, as numbers.

The unknowns are the disturbances of the counts and of the timed arrows' fluxes. A compartment with a stay has an inflow
u, and other ways out with the hazard h. Let L be the Laplace transform of its survival, or of an exit's density. Under
a disturbance that grows as exp(λt), its count, or that flux, changes by L(h + λ) du - u (L(h) - L(h + λ)) / λ dh.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from epidsl.analysis.dynamics import Steady
from epidsl.analysis.program import Array, Floats, jacobian_of
from epidsl.analysis.stays.continuous import StayLaw

# The rows that stages may add: where no other stay is left, and where the roots must still be searched for.
_MOST_ALONE, _MOST_BESIDE = 150, 24


@dataclass(frozen=True, eq=False)
class Delay:
    """`rows` maps the rows of its unknowns to 0 for the count, or to an exit's number from 1."""

    law: StayLaw
    rows: dict[int, int]
    hazard: float
    entries: float
    entry_gradient: Floats
    hazard_gradient: Floats

    def moved(self, index: dict[int, int], to: Floats) -> "Delay":
        rows = {index[row]: kind for row, kind in self.rows.items() if row in index}
        return replace(
            self, rows=rows, entry_gradient=self.entry_gradient @ to, hazard_gradient=self.hazard_gradient @ to
        )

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
    """`rates` is the Jacobian in the rows of the compartments without a stay, and `error_bound` its rounding error.

    `paces` has for each row the sum of the rates at which its own count changes it.
    """

    rates: Floats
    error_bound: Floats
    paces: Floats
    stays: tuple[Delay, ...]

    @staticmethod
    def at(steady: Steady, x: Floats) -> "Characteristic":
        dynamics, whole = steady.dynamics, steady.extended(x)
        flows, below = jacobian_of(steady.flows, whole), ((0, len(whole) - len(x)), (0, 0))
        rates, gross = np.pad(dynamics.change @ flows, below), np.pad(dynamics.gross @ np.abs(flows), below)
        entry_gradient = jacobian_of(steady.entries, whole)
        hazard_gradient = np.pad(jacobian_of(steady.hazards, x), below[::-1])
        entries, hazards = steady.entries(whole), steady.hazards(x)
        stays, row = [], len(x)
        for number, (stay, law) in enumerate(zip(dynamics.stays, steady.laws, strict=True)):
            rows = [dynamics.index[stay.compartment], *range(row, row + len(stay.exits))]
            row += len(stay.exits)
            rates[rows] = 0
            felt = hazard_gradient[number] if entries[number] else np.zeros(len(whole))
            kinds = {index: kind for kind, index in enumerate(rows)}
            stays.append(Delay(law, kinds, hazards[number], entries[number], entry_gradient[number], felt))
        # Only the derivatives by the counts depend on the state, which is known less accurately.
        error_bound = gross * np.where(np.arange(len(whole)) < len(x), 1e-10, 1e-13)
        return Characteristic(rates, error_bound, np.diag(gross), tuple(stays))

    @property
    def pattern(self) -> Array:
        pattern = self.rates != 0
        for stay in self.stays:
            pattern[list(stay.rows)] = (stay.entry_gradient != 0) | (stay.hazard_gradient != 0)
        return pattern

    def part(self, block: Sequence[int]) -> "Characteristic":
        index, within = {row: new for new, row in enumerate(block)}, np.ix_(block, block)
        selection = np.eye(len(self.rates))[:, block]
        stays = [stay.moved(index, selection) for stay in self.stays if index.keys() & stay.rows.keys()]
        return Characteristic(self.rates[within], self.error_bound[within], self.paces[block], tuple(stays))

    def log_determinant(self, growth: Array) -> Array:
        size = len(self.rates)
        chunks = np.array_split(growth, 1 + len(growth) * max(size**2, 1000) // 2_000_000)
        with np.errstate(all="ignore"):
            parts = [np.linalg.slogdet(self.matrices(chunk)) for chunk in chunks]
            return np.concatenate([magnitude + 1j * np.angle(sign) for sign, magnitude in parts])

    def matrices(self, growth: Array) -> Array:
        matrices = growth[:, None, None] * np.eye(len(self.rates)) - self.rates
        for stay in self.stays:
            moved, change = stay.responses(growth)
            for row, kind in stay.rows.items():
                spared = stay.entries * change[kind]
                matrices[:, row] = np.outer(spared, stay.hazard_gradient) - np.outer(moved[kind], stay.entry_gradient)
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
                bound[row] = most[kind] * np.abs(stay.entry_gradient) + spared * np.abs(stay.hazard_gradient)
        return float(np.abs(np.linalg.eigvals(bound)).max()) if np.isfinite(bound).all() else np.inf


def in_stages(whole: Characteristic) -> tuple[Characteristic, set[int]]:
    """Writes Erlang stays as chains of exponential stages, which removes the poles of their transforms.

    Returns the matrix in those unknowns, and the rows of the chains that have several stages.
    """
    chains = _chains(whole.stays)
    gone = {row for stay in chains for row in stay.rows}
    kept = [row for row in range(len(whole.rates)) if row not in gone]
    size = len(kept) + sum(map(len, chains.values()))
    old = np.zeros((len(whole.rates), size))
    old[kept, range(len(kept))] = 1
    indices = np.split(np.arange(size), np.cumsum([len(kept), *map(len, chains.values())]))[1:-1]
    for (stay, leaving), rows in zip(chains.items(), indices, strict=True):
        count, flux = stay.rows
        old[count, rows], old[flux, rows[-1]] = 1, leaving[-1]
    rates, error_bound, paces = np.zeros((size, size)), np.zeros((size, size)), np.zeros(size)
    rates[: len(kept)], error_bound[: len(kept)] = whole.rates[kept] @ old, whole.error_bound[kept] @ old
    paces[: len(kept)] = whole.paces[kept]
    for (stay, leaving), rows in zip(chains.items(), indices, strict=True):
        paces[rows] = leaving + stay.hazard
        counts = stay.entries * np.cumprod(leaving / paces[rows]) / leaving
        rates[rows] = -np.outer(counts, stay.hazard_gradient @ old)
        rates[rows[0]] += stay.entry_gradient @ old
        rates[rows, rows] -= paces[rows]
        rates[rows[1:], rows[:-1]] += leaving[:-1]
        error_bound[rows] = whole.error_bound[next(iter(stay.rows))] @ old + 1e-13 * np.abs(rates[rows])
    index = {row: new for new, row in enumerate(kept)}
    others = [stay.moved(index, old) for stay in whole.stays if stay not in chains]
    chained = {row for rows in indices if len(rows) > 1 for row in rows}
    return Characteristic(rates, error_bound, paces, tuple(others)), chained


def _chains(stays: tuple[Delay, ...]) -> dict[Delay, np.ndarray]:
    """The rate of leaving each stage, for as many stays as there is room for."""
    laws = sorted(((stay, stay.law.gamma) for stay in stays if stay.law.gamma), key=lambda pair: pair[1].stages)
    added = np.cumsum([law.stages - 2 for _, law in laws])
    most = _MOST_ALONE if len(laws) == len(stays) and added[-1] <= _MOST_ALONE else _MOST_BESIDE
    return {
        stay: np.array([rate for shape, rate in law.parts for _ in range(round(shape))])
        for (stay, law), rows in zip(laws, added, strict=True)
        if rows <= most
    }
