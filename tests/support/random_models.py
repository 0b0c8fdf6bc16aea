"""A hypothesis strategy for small valid models, each both as text and as a model of the reference simulator."""

import math
import random
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from hypothesis import strategies as st

from tests.support.reference import Arrow, Event, Model, Phase, Simulation, Steps, TimedArrow, poisson_times

NAMES = ("A", "B", "C", "D")
COLUMNS = (*NAMES, "level")


@dataclass(frozen=True)
class Traits:
    """What a model may have.

    A `plain` one has no clocks, events or functions of time. In a `closed` one nobody comes or goes. The means of a
    `linear` one are its deterministic limit, and the rates of a `smooth` one have no jumps and vanish with a reactant.
    In a `capped` one, branches lead to D for as long as it has room.
    """

    plain: bool = False
    closed: bool = False
    linear: bool = False
    smooth: bool = False
    timed: bool = True
    noisy: bool = False
    discrete: bool = False
    capped: bool = field(default=False, repr=False)


@dataclass(frozen=True)
class _Rate:
    """`reactants` and `kept` are letters for compartments; `value` takes k, the size, the level, and x, y and z."""

    reactants: str
    kept: str
    text: str
    value: Callable[..., float]
    linear: bool = False
    smooth: bool = True
    closed: bool = True
    sign: str = "->"


_RATES = (
    _Rate("x", "", "{k} / level", lambda k, level, **_: k / level, linear=True),
    _Rate("", "", "{k} * size * level", lambda k, size, level, **_: k * size * level, linear=True, closed=False),
    _Rate("x", "x", "{k} / 4", lambda k, **_: k / 4, linear=True, closed=False),
    _Rate("x", "", "{k} * {y} / ({y} + {z})", lambda k, y, z, **_: y and k * y / (y + z)),
    _Rate("x", "", "if({y} > size + 0.5, {k}, 0.125)", lambda k, size, y, **_: k if y > size else 0.125, smooth=False),
    _Rate("xy", "y", "{k} / size", lambda k, size, **_: k / size),
    _Rate("xx", "x", "{k} / size", lambda k, size, **_: k / size),
    _Rate("xx", "", "{k} / size", lambda k, size, **_: k / size, closed=False),
    _Rate("x", "", "{k} * abs({y} - {z})", lambda k, y, z, **_: k * abs(y - z), smooth=False, sign="=>"),
)
_SEASONS = {
    "wave": ("0.5 + 0.5 * sin(3 * t)", lambda t: 0.5 + 0.5 * math.sin(3 * t)),
    "pulse": ("exp(-(t - 2)^2)", lambda t: math.exp(-((t - 2) ** 2))),
    "term": ("schedule(0: 0, 0.5: 1, 2: 0.25)", lambda t: 0 if t < 0.5 else 1 if t < 2 else 0.25),
    "decline": ("interpolate(1: 1, 3: 0)", lambda t: min(1, max(0, (3 - t) / 2))),
}
# Constant, then of the time, then of the state.
_SHARES = (
    ("0.25", lambda y, size, t: 0.25),
    ("1 / (1 + t)", lambda y, size, t: 1 / (1 + t)),
    ("{y} / ({y} + size)", lambda y, size, t: y / (y + size)),
)
# Smooth, then hard.
_CAPS = (
    ("size / ({y} + size)", lambda y, size, t: size / (y + size)),
    ("max(0, 1 - {y} / (2 * size))", lambda y, size, t: max(0, 1 - y / (2 * size))),
    ("({y} < size + size)", lambda y, size, t: y < 2 * size),
)
# Fixed times are multiples of 1/4, so that ties are common and need no rounding.
_STAYS = (
    ("0.75 * unit", lambda rng, unit, level, entry: 0.75 * unit),
    ("1.5 * unit", lambda rng, unit, level, entry: 1.5 * unit),
    ("level * unit", lambda rng, unit, level, entry: level * unit),
    ("Uniform(0, 2 * unit)", lambda rng, unit, level, entry: rng.uniform(0, 2 * unit)),
    ("Gamma(shape=2, mean=unit)", lambda rng, unit, level, entry: rng.gammavariate(2, unit / 2)),
    ("Weibull(shape=0.7, scale=unit)", lambda rng, unit, level, entry: rng.weibullvariate(unit, 0.7)),
    ("DiscreteUniform(1, 3) * unit / 2", lambda rng, unit, level, entry: rng.randint(1, 3) * unit / 2),
    ("unit / 2 + abs(T) / 2", lambda rng, unit, level, entry: (unit + abs(entry)) / 2),
)
_NEXT_LEVEL = "if(level < 1.25, 2 - level / 2, 0.5)"
_REMEMBERED_LEVEL = "0.5 + mod(past(level, 1, 2) + past(level, 0, 3), 1)"
# The output times, by whether time is discrete.
_TIMES = {False: [0.75, 1.5, 3.25], True: [1, 3, 6]}


def _every_shape() -> list[str]:
    """Arrows that never fire, with all the arithmetic that a model can have. Models with them share their kernels."""
    rates = [it.text + season for it in _RATES for season in ("", " * level")]
    shares = [sign + text for text, _ in (*_SHARES, *_CAPS) for sign in ("", "1 - ")]
    others = [text for text, _ in (*_SEASONS.values(), *_STAYS)]
    texts = [*rates, *shares, *others, _NEXT_LEVEL, _REMEMBERED_LEVEL, "level > size"]
    texts = [re.sub(r"\b([A-Z]\w+|past|schedule|interpolate)\([^)]*\)|\b[tT]\b", "level", it) for it in texts]
    formulas = dict.fromkeys(it.format(k="tiny", y="Spare", z="Spare") for it in texts if re.search(r"level|\{y", it))
    return ["param tiny = 1e-6", "compartment Idle, Spare", *(f"Idle -> 0 @ {it}" for it in formulas)]


class _Capped(list):
    """Branches that read D, which they also change."""


class _CappedSteps(Steps):
    """The capped firings of a phase go in random order, and each sees those before it."""

    def _fire_at_once(self, arrows: Sequence[Arrow]) -> None:
        if not any(isinstance(arrow.branches, _Capped) for arrow in arrows):
            super()._fire_at_once(arrows)
            return
        fired = [it for it in arrows if not it.reactants for _ in poisson_times(self.rng, self._rate(it), 1)]
        for name, group in self.occupants.items():
            exits = [arrow for arrow in arrows if name in arrow.reactants]
            chances = [self._rate(arrow) for arrow in exits]
            fired += filter(None, self.rng.choices([*exits, None], [*chances, 1 - sum(chances)], k=len(group)))
        self.rng.shuffle(fired)
        lost, gained, ward = Counter(), Counter(), self.state["D"]
        for arrow in sorted(fired, key=lambda it: isinstance(it.branches, _Capped)):
            before, after = Counter(arrow.reactants), Counter(self._products(arrow.branches))
            lost, gained = lost + (before - after), gained + (after - before)
            self.state["D"] += (after["D"] - before["D"]) * isinstance(arrow.branches, _Capped)
        self.state["D"] = ward
        self._turn(lost, Counter())
        self._turn(Counter(), gained)


@dataclass(frozen=True)
class RandomModel:
    """The order of the `free` statements means nothing; that of the `ordered` ones breaks ties."""

    free: Sequence[str]
    ordered: Sequence[str]
    reference: Model
    params: dict[str, float]
    discrete: bool

    @property
    def text(self) -> str:
        return "\n".join([*self.free, *self.ordered])

    @property
    def padded(self) -> str:
        """The same model, for the kernels that read tables, at no further cost in compiling."""
        return padded(self.text)

    @property
    def times(self) -> list[float]:
        return _TIMES[self.discrete]

    def reference_runs(self, runs: int) -> list[list[dict[str, float]]]:
        rng, kind = random.Random(1), _CappedSteps if self.discrete else Simulation
        return [kind(self.reference, rng).states_at(self.times) for _ in range(runs)]

    def _repr_pretty_(self, printer, _cycle) -> None:
        printer.text(f"\n{self.text}\n")


def padded(text: str) -> str:
    return "\n".join([*_every_shape(), text])


@st.composite
def models(draw, traits: Traits, sizes: Sequence[int], layout: int | None = None) -> RandomModel:
    """A size is about the number in a compartment. Models of one `layout` differ in their numbers alone."""
    # A generator that hypothesis seeds gives varied models from the first example on, where its own draws start small.
    values = random.Random(f"{traits} {sizes} {draw(st.integers(0, 2**32))}")
    return _Maker(values if layout is None else random.Random(layout), values, traits, values.choice(sizes)).made


def seeded_model(traits: Traits, size: int, seed: int) -> RandomModel:
    """The same model for the same seed, without hypothesis."""
    rng = random.Random(f"{traits} {seed}")
    return _Maker(rng, rng, traits, size).made


class _Maker:
    def __init__(self, rng: random.Random, values: random.Random, traits: Traits, size: int) -> None:
        self.rng, self.values, self.traits, self.size = rng, values, traits, size
        self.params = {"size": size, "unit": values.choice([2, 3] if traits.discrete else [1, 1, 2])}
        counts = {name: values.choice([0, *[values.randint(0, 2 * size)] * 4]) for name in NAMES}
        if size > 10**6:
            # Beside so many, a count that stays small would make every method take tiny steps.
            counts = {name: count or size for name, count in counts.items()}
        self.model = Model(counts, {"level": 1.0})
        self.free = [f"time 0..{_TIMES[traits.discrete][-1]}{' discrete' * traits.discrete}", "var level = 1"]
        self.free += [f"compartment {name}" for name in NAMES]
        self.free += [f"let {name} = {text}" for name, (text, _) in _SEASONS.items()] * (not traits.plain)
        self.ordered: list[str] = []
        self._arrows()
        if not traits.plain:
            sources = rng.choices(NAMES[:3], k=rng.randint(1, 1 if traits.capped else 3) * traits.timed)
            for source in sources:
                # Beside a random stay, one that reads the time needs new tables all along, which is slow.
                self._timed(source, _STAYS if sources.count(source) == 1 or traits.discrete else _STAYS[:-1])
            self._events()
        if traits.noisy:
            x, y, z = rng.sample(NAMES, 3)
            self.free += [f"noise W: {x} -= 0.5 * {x}, {y} += 0.5 * {x}", f"noise V: {y} -= 1, {z} += 1"]
        self._initial_counts()
        self.free += [f"param {name} = {value}" for name, value in self.params.items()]
        self.made = RandomModel(self.free, self.ordered, self.model, self.params, traits.discrete)

    def _initial_counts(self) -> None:
        for name, count in self.model.compartments.items():
            age = ""
            if any(arrow.source == name for arrow in self.model.timed) and self.rng.random() < 0.5:
                oldest = 1.5 if self.traits.discrete else 0.5
                age, whole = f" aged Uniform(0, {oldest})", math.floor if self.traits.discrete else float
                self.model.ages[name] = lambda rng, oldest=oldest, whole=whole: whole(rng.uniform(0, oldest))
            self.free.append(f"init {name} = {count}{age}")

    def _arrows(self) -> None:
        traits = self.traits
        rates = [it for it in _RATES if all(getattr(it, name) >= getattr(traits, name) for name in _LIMITING)]
        if not traits.discrete:
            for rate in rates if traits.plain and self.rng is not self.values else self.rng.choices(rates, k=5):
                self.free.append(self._arrow(rate, 1.0, self.model.arrows))
            return
        # With these factors the chances of three exits add up to 1 at most.
        rates = [it for it in rates if len(it.reactants) < 2 and it.sign == "->"]
        self.free += [self._arrow(it, 0.125, self.model.arrows) for it in self.rng.choices(rates, k=3)]
        arrows: list[Arrow] = []
        lines = [self._arrow(it, 0.125, arrows) for it in self.rng.choices(rates, k=3)]

        def remember(run: Steps) -> None:
            run.state["level"] = 0.5 + (run.past("level", 1, 2) + run.past("level", 0, 3)) % 1

        self.ordered.append("\n".join(["phase first {", f"set level = {_REMEMBERED_LEVEL}", *lines, "}"]))
        self.model.phases.append(Phase(remember, arrows))

    def _arrow(self, rate: _Rate, factor: float, arrows: list[Arrow]) -> str:
        names, size = dict(zip("xyz", self.rng.sample(NAMES, 3), strict=True)), self.size
        param = f"k{len(self.params)}"
        k = self.params[param] = factor * self.values.choice([0, *[round(self.values.uniform(0.3, 1.2), 2)] * 9])
        season = None if self.traits.plain else self.rng.choice([*_SEASONS, *[None] * 4])
        reactants, kept = ([names[it] for it in letters] for letters in (rate.reactants, rate.kept))
        products, branches = self._branches(kept, 1 if self.traits.plain else 2 if self.traits.linear else 3)

        def value(state) -> float:
            return rate.value(k=k, size=size, level=state["level"], **{it: state[name] for it, name in names.items()})

        arrows.append(Arrow(reactants, branches, value, _SEASONS[season][1] if season else _steady, rate.sign == "->"))
        text = rate.text.format(k=param, **names) + (f" * {season}" if season else "")
        return f"{' + '.join(reactants) or 0} {rate.sign} {products} @ {text}"

    def _branches(self, always: list[str], kinds: int):
        first, second, read = self.rng.sample(NAMES, 3)
        size, rest = self.size, "".join(f" + {name}" for name in always)
        option = self.rng.choice([None, *_SHARES[:kinds]])
        if is_capped := self.traits.capped and (option is not None or kinds < len(_SHARES)):
            first, second, read = "D", self.rng.choice(NAMES[:3]), "D"
            option = self.rng.choice(_CAPS[:2] if self.traits.smooth else _CAPS)
        if option is None:
            return first + rest, [(lambda state, t: 1, [first, *always])]
        text, share = option[0].format(y=read), option[1]
        others = [second] if self.traits.closed else self.rng.choice([[second], []])
        branches = [
            (lambda state, t: share(state[read], size, t), [first, *always]),
            (lambda state, t: 1 - share(state[read], size, t), [*others, *always]),
        ]
        written = f"<{text}; {first}> + <1 - {text}; {''.join(others) or 0}>{rest}"
        return written, _Capped(branches) if is_capped else branches

    def _timed(self, source: str, stays: Sequence[tuple[str, Callable]]) -> None:
        (text, stay), unit = self.rng.choice(stays), self.params["unit"]
        # The order of clocks that run out together is left open, so only a lone arrow's branches read the state.
        products, branches = self._branches([], 2)
        self.ordered.append(f"{source}|T -> {products} @ T + {text}")
        self.model.timed.append(
            TimedArrow(source, branches, lambda rng, it, entry: stay(rng, unit, it["level"], entry))
        )

    def _events(self) -> None:
        (x, y), (watched, culled, fed) = self.rng.sample(NAMES, 2), self.rng.choices(NAMES, k=3)
        traits, size, batch = self.traits, self.size, max(self.size // 4, 1)
        moment = self.params["moment"] = self.values.choice([0.75, 1, 1.5])

        def move(run: Simulation) -> None:
            run.add(y, run.remove(x, sum(run.rng.random() < 0.4 for _ in range(run.state[x]))))

        def change_level(run: Simulation) -> None:
            run.state["level"] = 2 - run.state["level"] / 2 if run.state["level"] < 1.25 else 0.5

        def react(run: Simulation) -> None:
            change_level(run)
            run.add(fed, run.remove(culled, batch) * traits.closed)

        self._event(f"at moment, 2.5: move Binomial({x}, 0.4) from {x} to {y}", move, lambda rng: [moment, 2.5])
        if not traits.closed:
            text = f"every 0.5 from 1 until 3: add DiscreteUniform(0, {batch}) to {fed}"
            self._event(text, lambda run: run.add(fed, run.rng.randint(0, batch)), lambda rng: [1, 1.5, 2, 2.5, 3])
        if not (traits.closed or traits.discrete):
            text = f"every Exponential(rate=2): add 1 to {culled}"
            self._event(text, lambda run: run.add(culled, 1), lambda rng: poisson_times(rng, 2, _TIMES[False][-1]))
        if traits.linear or traits.smooth:
            self._event(f"at 1.25: set level = {_NEXT_LEVEL}", change_level, lambda rng: [1.25])
            return
        action = f"move {batch} from {culled} to {fed}" if traits.closed else f"remove {batch} from {culled}"
        self.ordered.append(f"on {watched} > size {{\nset level = {_NEXT_LEVEL}\n{action}\n}}")
        self.model.events.append(Event(react, condition=lambda state: state[watched] > size))

    def _event(self, text: str, act: Callable, times: Callable) -> None:
        self.ordered.append(text)
        self.model.events.append(Event(act, times))


_LIMITING = ("linear", "smooth", "closed")


def _steady(_time: float) -> float:
    return 1.0


@dataclass(frozen=True)
class Trough:
    """A latent and an infectious stage, whose `rates` of infection hold before and after the time `turn`."""

    start: float
    rates: tuple[float, float]
    onset: float
    recovery: float
    turn: float

    TEXT = """param start = 1, low = 0, high = 0, onset = 0, recovery = 0, turn = 1
    compartment E, I = start
    I -> E + I @ if(t <= turn, low, high)
    E -> I @ onset
    I -> 0 @ recovery"""

    @property
    def params(self) -> dict[str, float]:
        low, high = self.rates
        others = {name: getattr(self, name) for name in ("start", "onset", "recovery", "turn")}
        return {"low": low, "high": high, **others}

    def matrix(self, phase: int) -> list[list[float]]:
        """Of the equations of the means of E and I."""
        return [[-self.onset, self.rates[phase]], [self.onset, -self.recovery]]


@st.composite
def troughs(draw, starts: Sequence[float], depths: Sequence[float], units: Sequence[float]) -> Trough:
    """I falls by about so many powers of e, and as long again it grows about as fast. A unit scales the time."""
    rng = random.Random(draw(st.integers(0, 2**32)))
    unit = rng.choice(units)
    onset, recovery = rng.uniform(0.2, 0.45) * unit, rng.uniform(0.2, 0.45) * unit
    pace = rng.uniform(0.3, 0.7) * min(onset, recovery)
    low, high = ((onset + growth) * (recovery + growth) / onset for growth in (-pace, pace))
    return Trough(rng.choice(starts), (low, high), onset, recovery, math.ceil(rng.choice(depths) / pace * unit) / unit)
