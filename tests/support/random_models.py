"""Random small models, each both as text and as a model of the reference simulator."""

import math
import random

from tests.support.reference import Arrow, Event, Model, TimedArrow

NAMES = ("A", "B", "C", "D")

_SEASONS = (
    (" * (0.5 + 0.5 * sin(3 * t))", lambda t: 0.5 + 0.5 * math.sin(3 * t)),
    (" * exp(-(t - 2)^2)", lambda t: math.exp(-((t - 2) ** 2))),
    (" * schedule(0: 0, 0.5: 1, 2: 0.25)", lambda t: 0 if t < 0.5 else 1 if t < 2 else 0.25),
    (" * interpolate(1: 1, 3: 0)", lambda t: min(1, max(0, (3 - t) / 2))),
)
# Fixed times are multiples of 1/4, so that ties are common and need no rounding.
_STAYS = (
    ("0.75", lambda rng, state, entry: 0.75),
    ("1.5", lambda rng, state, entry: 1.5),
    ("level", lambda rng, state, entry: state["level"]),
    ("Uniform(0, 2)", lambda rng, state, entry: rng.uniform(0, 2)),
    ("Gamma(shape=2, mean=1)", lambda rng, state, entry: rng.gammavariate(2, 0.5)),
    ("Weibull(shape=0.7, scale=1)", lambda rng, state, entry: rng.weibullvariate(1, 0.7)),
    ("DiscreteUniform(1, 3) / 2", lambda rng, state, entry: rng.randint(1, 3) / 2),
    ("0.5 + abs(T) / 2", lambda rng, state, entry: 0.5 + abs(entry) / 2),
)


def random_model(seed: int, size: int, plain: bool) -> tuple[str, Model]:
    """`size` is about the number in a compartment. A `plain` model has no clocks, events or functions of time."""
    maker = _Maker(random.Random(seed), size, plain)
    return "\n".join(maker.lines), maker.model


class _Maker:
    def __init__(self, rng: random.Random, size: int, plain: bool) -> None:
        self.rng, self.size, self.plain = rng, size, plain
        self.model = Model({name: rng.randint(0, 2 * size) for name in NAMES}, {"level": 1.0})
        self.lines = [f"compartment {', '.join(NAMES)}", "var level = 1"]
        for kind in (0, *rng.sample(range(1, 7), 4)):
            self._arrow(kind)
        if not plain:
            for source in rng.choices(NAMES[:3], k=3):
                self._timed(source)
            self._events()
        for name, count in self.model.compartments.items():
            aged = any(arrow.source == name for arrow in self.model.timed) and rng.random() < 0.5
            self.lines.append(f"init {name} = {count}{' aged Uniform(0, 0.5)' * aged}")
            if aged:
                self.model.ages[name] = lambda rng: rng.uniform(0, 0.5)

    def _branches(self, always: list[str], constant: bool):
        first, second, read = self.rng.sample(NAMES, 3)
        size, rest = self.size, "".join(f" + {name}" for name in always)
        options = [
            None,
            ("0.25", lambda state, t: 0.25),
            ("1 / (1 + t)", lambda state, t: 1 / (1 + t)),
            (f"{read} / ({read} + {size})", lambda state, t: state[read] / (state[read] + size)),
        ]
        if (option := self.rng.choice(options[: 2 if constant else 4])) is None:
            return first + rest, [(lambda state, t: 1, [first, *always])]
        text, chance = option
        others = self.rng.choice([[second], []])
        return f"<{text}; {first}> + <1 - {text}; {''.join(others) or 0}>{rest}", [
            (chance, [first, *always]),
            (lambda state, t: 1 - chance(state, t), [*others, *always]),
        ]

    def _arrow(self, kind: int) -> None:
        x, y, z = self.rng.sample(NAMES, 3)
        k, size = round(self.rng.uniform(0.3, 1.2), 2), self.size
        reactants, always, sign, text, value = [
            ([], [], "->", f"{k * size} * level", lambda s: k * size * s["level"]),
            ([x], [], "->", f"{k} / level", lambda s: k / s["level"]),
            ([x, y], [y], "->", f"{k} / {size}", lambda s: k / size),
            ([x, x], [], "->", f"{k} / {size}", lambda s: k / size),
            ([x], [], "->", f"{k} * {y} / ({y} + {z})", lambda s: s[y] and k * s[y] / (s[y] + s[z])),
            ([x], [], "=>", f"{k} * abs({y} - {z})", lambda s: k * abs(s[y] - s[z])),
            ([x], [], "->", f"if({y} > {size}, {k}, 0.125)", lambda s: k if s[y] > size else 0.125),
        ][kind]
        factor, season = ("", lambda t: 1) if self.plain or self.rng.random() < 0.5 else self.rng.choice(_SEASONS)
        products, branches = self._branches(always, self.plain)
        self.lines.append(f"{' + '.join(reactants) or 0} {sign} {products} @ {text}{factor}")
        self.model.arrows.append(Arrow(reactants, branches, value, season, sign == "->"))

    def _timed(self, source: str) -> None:
        text, stay = self.rng.choice(_STAYS)
        # The order of clocks that run out together is left open, so their branches do not read the state.
        products, branches = self._branches([], constant=True)
        self.lines.append(f"{source}|T -> {products} @ T + {text}")
        self.model.timed.append(TimedArrow(source, branches, stay))

    def _events(self) -> None:
        (x, y), (watched, culled) = self.rng.sample(NAMES, 2), self.rng.choices(NAMES, k=2)
        fed, size, batch = self.rng.choice(NAMES), self.size, max(self.size // 4, 1)

        def move(run) -> None:
            run.add(y, run.remove(x, sum(run.rng.random() < 0.4 for _ in range(run.state[x]))))

        def react(run) -> None:
            run.state["level"] = 2 - run.state["level"] / 2 if run.state["level"] < 1.25 else 0.5
            run.remove(culled, batch)

        self.lines += [
            f"at 0.75, 2.5: move Binomial({x}, 0.4) from {x} to {y}",
            f"every 0.5 from 1 until 3: add DiscreteUniform(0, {batch}) to {fed}",
            f"on {watched} > {size} {{",
            "  set level = if(level < 1.25, 2 - level / 2, 0.5)",
            f"  remove {batch} from {culled}",
            "}",
        ]
        self.model.events += [
            Event(move, [0.75, 2.5]),
            Event(lambda run: run.add(fed, run.rng.randint(0, batch)), [1, 1.5, 2, 2.5, 3]),
            Event(react, condition=lambda state: state[watched] > size),
        ]
