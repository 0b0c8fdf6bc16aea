"""The models that the benchmarks run, as plain networks that any peer can be given."""

from dataclasses import dataclass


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
