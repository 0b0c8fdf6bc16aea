"""A plain, slow simulator to compare the product with. It follows the language's reference and shares no code.

Each individual is an object, each rate is computed anew at each step, and rates that vary in time are thinned against
a ceiling that the model gives.
"""

import math
import random
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

State = Mapping[str, float]
# Each branch has a probability, from the state and the time, and all of its products.
Branches = Sequence[tuple[Callable[[State, float], float], Sequence[str]]]


@dataclass
class Arrow:
    """Its rate is `value(state) * season(t)`, with a season in 0..1; under mass action, times the reactants' ways."""

    reactants: Sequence[str]
    branches: Branches
    value: Callable[[State], float]
    season: Callable[[float], float] = lambda t: 1.0
    mass_action: bool = True


@dataclass
class TimedArrow:
    source: str
    branches: Branches
    stay: Callable[[random.Random, State, float], float]


@dataclass
class Event:
    """It fires at its `times`, or when its `condition` of the state turns true."""

    act: Callable[["Simulation"], None]
    times: Sequence[float] = ()
    condition: Callable[[State], bool] | None = None


@dataclass
class Model:
    compartments: dict[str, int]
    variables: dict[str, float] = field(default_factory=dict)
    ages: dict[str, Callable[[random.Random], float]] = field(default_factory=dict)
    arrows: list[Arrow] = field(default_factory=list)
    timed: list[TimedArrow] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)


@dataclass(eq=False)
class Individual:
    leaves: float = math.inf
    by: TimedArrow | None = None


class Simulation:
    def __init__(self, model: Model, rng: random.Random) -> None:
        self.model, self.rng, self.t, self.firings = model, rng, 0.0, 0
        self.state = dict.fromkeys(model.compartments, 0) | model.variables
        self.occupants: dict[str, list[Individual]] = {name: [] for name in model.compartments}
        self.held: set[int] = set()
        for name, count in model.compartments.items():
            for _ in range(count):
                self._enter(name, model.ages[name](rng) if name in model.ages else 0.0)

    def add(self, name: str, count: int) -> None:
        for _ in range(count):
            self._enter(name, 0.0)

    def remove(self, name: str, count: int) -> int:
        count = min(count, self.state[name])
        for _ in range(count):
            self.occupants[name].pop(self.rng.randrange(len(self.occupants[name])))
        self.state[name] -= count
        return count

    def _enter(self, name: str, age: float) -> None:
        entry, individual = self.t - age, None
        while individual is None or individual.leaves < self.t:
            individual = Individual()
            for arrow in self.model.timed:
                leaves = entry + arrow.stay(self.rng, self.state, entry) if arrow.source == name else math.inf
                if leaves < individual.leaves:
                    individual = Individual(leaves, arrow)
        self.occupants[name].append(individual)
        self.state[name] += 1

    def states_at(self, times: Sequence[float]) -> list[dict[str, float]]:
        events = self.model.events
        agenda = sorted((time, place) for place, event in enumerate(events) for time in event.times)
        clocked = list(dict.fromkeys(arrow.source for arrow in self.model.timed))
        rows: list[dict[str, float]] = []
        self._test_conditions()
        while True:
            ceilings = [self._ceiling(arrow) for arrow in self.model.arrows]
            jump = self.t + self.rng.expovariate(sum(ceilings)) if any(ceilings) else math.inf
            clock = min((it.leaves for name in clocked for it in self.occupants[name]), default=math.inf)
            due = agenda[0][0] if agenda else math.inf
            self.t = min(jump, clock, due)
            while times[len(rows)] < self.t:
                rows.append({**self.state, "firings": self.firings})
                if len(rows) == len(times):
                    return rows
            if due == self.t:
                events[agenda.pop(0)[1]].act(self)
            elif clock == self.t:
                for individual in [it for name in clocked for it in self.occupants[name] if it.leaves == clock]:
                    self._leave(individual)
            else:
                (arrow,) = self.rng.choices(self.model.arrows, ceilings)
                if self.rng.random() < arrow.season(self.t):
                    self._fire(arrow)
            self._test_conditions()

    def _ceiling(self, arrow: Arrow) -> float:
        ways = math.prod(math.comb(self.state[name], arrow.reactants.count(name)) for name in set(arrow.reactants))
        return arrow.value(self.state) * (ways if arrow.mass_action else 1) if ways else 0.0

    def _products(self, branches: Branches) -> Sequence[str]:
        self.firings += 1
        return self.rng.choices(branches, [chance(self.state, self.t) for chance, _ in branches])[0][1]

    def _fire(self, arrow: Arrow) -> None:
        before, after = Counter(arrow.reactants), Counter(self._products(arrow.branches))
        for name, count in (before - after).items():
            self.remove(name, count)
        for name, count in (after - before).items():
            self.add(name, count)

    def _leave(self, individual: Individual) -> None:
        products = self._products(individual.by.branches)
        self.occupants[individual.by.source].remove(individual)
        self.state[individual.by.source] -= 1
        for name in products:
            self.add(name, 1)

    def _test_conditions(self) -> None:
        events = self.model.events
        holding = {place for place, event in enumerate(events) if event.condition and event.condition(self.state)}
        turned, self.held = sorted(holding - self.held), holding
        for place in turned:
            events[place].act(self)
            self._test_conditions()
