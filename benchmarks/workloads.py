"""The models that the benchmarks run, as plain networks that any peer can be given."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Reaction:
    reactants: tuple[str, ...]
    products: tuple[str, ...]
    rate: float


@dataclass(frozen=True)
class Workload:
    """Mass action throughout, with no reactant twice, so that all simulators agree on the rates."""

    name: str
    initial: dict[str, int]
    reactions: tuple[Reaction, ...]
    until: float
    steps: int

    @property
    def watched(self) -> list[str]:
        """The recovered, or the oscillator's repressor."""
        return [name for name in self.initial if name.partition("_")[0] == "R"]

    def statistic(self, path: Mapping[str, ArrayLike]) -> float:
        """One number for a run, on whose mean all simulators must agree."""
        return float(sum(np.mean(path[name]) for name in self.watched))

    @property
    def text(self) -> str:
        lines = [f"time 0..{self.until}", *(f"compartment {name} = {count}" for name, count in self.initial.items())]
        for reaction in self.reactions:
            sides = (" + ".join(side) or "0" for side in (reaction.reactants, reaction.products))
            lines.append(f"{' -> '.join(sides)} @ {reaction.rate!r}")
        return "\n".join(lines)


def _sir(name: str, susceptible: int, infected: int, rates: tuple[float, float], until: float, steps: int) -> Workload:
    reactions = Reaction(("S", "I"), ("I", "I"), rates[0]), Reaction(("I",), ("R",), rates[1])
    return Workload(name, {"S": susceptible, "I": infected, "R": 0}, reactions, until, steps)


SIR_LARGE = _sir("sir_large", 999_000, 1000, (0.3 / 1e6, 0.1), 200, 200)
SIR_SMALL = _sir("sir_small", 999, 1, (1e-4, 0.01), 250, 10)


def _reactions(table: str) -> tuple[Reaction, ...]:
    rows = (line.replace("@", ">").split(">") for line in table.strip().splitlines())
    return tuple(Reaction(tuple(left.split()), tuple(right.split()), float(rate)) for left, right, rate in rows)


# The circadian oscillator of Vilar, Kueh, Barkai and Leibler (2002), with their rates.
VILAR = Workload(
    "vilar",
    {"Da": 1, "Dr": 1, "Dpa": 0, "Dpr": 0, "Ma": 0, "Mr": 0, "A": 0, "R": 0, "C": 0},
    _reactions("""
        Da A > Dpa @ 1
        Dr A > Dpr @ 1
        Dpa > Da A @ 50
        Dpr > Dr A @ 100
        Da > Da Ma @ 50
        Dr > Dr Mr @ 0.01
        Dpa > Dpa Ma @ 500
        Dpr > Dpr Mr @ 50
        Ma > Ma A @ 50
        Mr > Mr R @ 5
        A R > C @ 2
        C > R @ 1
        Ma > @ 10
        Mr > @ 0.5
        A > @ 1
        R > @ 0.2
    """),
    200,
    200,
)


def ring(patches: int) -> Workload:
    """Five arrows a patch, written out."""
    initial, reactions = {}, []
    for patch in range(patches):
        ill = 5 * (patch % 10 == 0)
        s, e, i, r = (f"{name}_{patch}" for name in "SEIR")
        initial |= {s: 2000 - ill, e: 0, i: ill, r: 0}
        reactions += [Reaction((s, i), (e, i), 0.4 / 2000), Reaction((e,), (i,), 0.25), Reaction((i,), (r,), 0.2)]
        reactions += [Reaction((i,), (f"I_{(patch + step) % patches}",), 0.01) for step in (1, -1)]
    return Workload(f"ring, K = {patches:,}", initial, tuple(reactions), 400, 10)


RING_FAMILY = """
time 0..400
param K = 1000
index p in 0..K-1
compartment S[p] = 2000 - if(mod(p, 10) == 0, 5, 0), E[p], I[p] = if(mod(p, 10) == 0, 5, 0), R[p]
S + I -> E + I @ 0.4 / 2000
E -> I @ 0.25
I -> R @ 0.2
I[p] -> I[mod(p + 1, K)] @ 0.01
I[p] -> I[mod(p - 1, K)] @ 0.01
"""

AGES_IN_PATCHES = """
time 0..300
index a, b in 1..16
index p in 0..99
param C[a,b] = 0.2 + 3 * exp(-abs(a - b))
compartment S[a,p] = 1000, E[a,p], I[a,p] = if(a == 8 and mod(p, 10) == 0, 5, 0), R[a,p]
let N[a,p] = S + E + I + R
S -> E @ 0.05 * sum(C[a,b] * I[b,p] / N[b,p] for b)
E -> I @ 0.25
I -> R @ 0.2
I[a,p] -> I[a, mod(p + 1, 100)] @ 0.01
I[a,p] -> I[a, mod(p - 1, 100)] @ 0.01
"""
