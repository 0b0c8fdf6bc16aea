"""A plain, slow simulator to compare the product with. It follows the language's reference and shares no code.

Each individual is an object, each rate is computed anew at each step, and rates that vary in time are thinned against
a ceiling that the model gives. In discrete time each individual draws its own fate in each phase.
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
    """It fires at its `times`, which may be drawn, or when its `condition` of the state turns true."""

    act: Callable[["Simulation"], None]
    times: Callable[[random.Random], Sequence[float]] = lambda rng: ()
    condition: Callable[[State], bool] | None = None


@dataclass
class Phase:
    act: Callable[["Steps"], None]
    arrows: list[Arrow]


@dataclass
class Model:
    compartments: dict[str, int]
    variables: dict[str, float] = field(default_factory=dict)
    ages: dict[str, Callable[[random.Random], float]] = field(default_factory=dict)
    arrows: list[Arrow] = field(default_factory=list)
    timed: list[TimedArrow] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    phases: list[Phase] = field(default_factory=list)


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
        while individual is None or self._has_left(individual):
            individual = Individual()
            for arrow in self.model.timed:
                leaves = self._leaving(entry, arrow) if arrow.source == name else math.inf
                if leaves < individual.leaves:
                    individual = Individual(leaves, arrow)
        self.occupants[name].append(individual)
        self.state[name] += 1

    def _leaving(self, entry: float, arrow: TimedArrow) -> float:
        return entry + arrow.stay(self.rng, self.state, entry)

    def _has_left(self, individual: Individual) -> bool:
        return individual.leaves < self.t

    def _agenda(self) -> list[tuple[float, int]]:
        return sorted((time, place) for place, event in enumerate(self.model.events) for time in event.times(self.rng))

    def states_at(self, times: Sequence[float]) -> list[dict[str, float]]:
        events, agenda = self.model.events, self._agenda()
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
        self._turn(Counter(arrow.reactants), Counter(self._products(arrow.branches)))

    def _turn(self, before: Counter, after: Counter) -> None:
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

    def _turned(self) -> list[int]:
        events = self.model.events
        holding = {place for place, event in enumerate(events) if event.condition and event.condition(self.state)}
        turned, self.held = sorted(holding - self.held), holding
        return turned

    def _test_conditions(self) -> None:
        for place in self._turned():
            self.model.events[place].act(self)
            self._test_conditions()


class Steps(Simulation):
    """Discrete time. An arrow's rate is the chance of each individual, or the mean number of arrivals."""

    def __init__(self, model: Model, rng: random.Random) -> None:
        super().__init__(model, rng)
        self.history: list[State] = []

    def past(self, name: str, newest: int, oldest: int) -> float:
        values = [state[name] for state in [self.state, *reversed(self.history)]]
        return sum(values[newest : oldest + 1])

    def states_at(self, times: Sequence[float]) -> list[dict[str, float]]:
        agenda, rows = self._agenda(), []
        self._test_conditions()
        for step in range(1, int(times[-1]) + 1):
            self._fire_events(agenda, step - 1e-9)
            self.t = step
            for phase in [*self.model.phases, Phase(lambda run: None, self.model.arrows)]:
                phase.act(self)
                self._fire_at_once(phase.arrows)
            for individual in [it for group in self.occupants.values() for it in group if it.leaves == step]:
                self._leave(individual)
            agenda = sorted([*agenda, *((step, place) for place in self._turned())])
            self._fire_events(agenda, step)
            self.history.append(dict(self.state))
            rows += [{**self.state, "firings": self.firings}] * (step in times)
        return rows

    def _leaving(self, entry: float, arrow: TimedArrow) -> float:
        return math.floor(entry) + max(math.ceil(arrow.stay(self.rng, self.state, entry)), 1)

    def _has_left(self, individual: Individual) -> bool:
        return individual.leaves <= self.t

    def _fire_events(self, agenda: list[tuple[float, int]], until: float) -> None:
        while agenda and agenda[0][0] <= until:
            self.t, place = agenda.pop(0)
            self.model.events[place].act(self)
            self._test_conditions()

    def _fire_at_once(self, arrows: Sequence[Arrow]) -> None:
        fired = [
            arrow for arrow in arrows if not arrow.reactants for _ in poisson_times(self.rng, self._rate(arrow), 1)
        ]
        for name, group in self.occupants.items():
            exits = [arrow for arrow in arrows if name in arrow.reactants]
            chances = [self._rate(arrow) for arrow in exits]
            fired += filter(None, self.rng.choices([*exits, None], [*chances, 1 - sum(chances)], k=len(group)))
        lost, gained = Counter(), Counter()
        for arrow in fired:
            before, after = Counter(arrow.reactants), Counter(self._products(arrow.branches))
            lost, gained = lost + (before - after), gained + (after - before)
        self._turn(lost, Counter())
        self._turn(Counter(), gained)

    def _rate(self, arrow: Arrow) -> float:
        return arrow.value(self.state) * arrow.season(self.t)


def poisson_times(rng: random.Random, rate: float, end: float) -> list[float]:
    times = [0.0]
    while times[-1] <= end:
        times.append(times[-1] + (rng.expovariate(rate) if rate else math.inf))
    return times[1:-1]
