"""The distribution of a stay as a quadrature rule on ages, and its Laplace transform L(s) = Σ w exp(-s a)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from sympy import Dummy, Symbol

from epidsl.analysis.program import Array, Evaluator, Floats, Function
from epidsl.diagnostics.errors import ModelError
from epidsl.diagnostics.records import Diagnostic
from epidsl.distributions.table import DISTRIBUTIONS
from epidsl.symbolic.algebra import symbols_in
from epidsl.symbolic.equations import Exit
from epidsl.symbolic.laws import Drawn, Draws, affine_parts, stay_transform

Rule = tuple[Floats, Floats]

_TAILS = 10.0 ** -np.arange(1, 31)
_PANELS = 48
MOST_COMBINATIONS = 2_000_000
_BINS, _BINS_OF_A_SUM = 1500, 500
_FEW = 12
# Up to this product of |s| and the longest stay the weights are exact to rounding, while closed forms cancel.
_SMOOTH = 15.0
# With this many nodes, and |s| times a panel's width at most _PANEL_PHASE, the error is that of rounding.
_NODES, _PANEL_PHASE = 20, 5.0
MOST_PHASE = 4096 * _PANEL_PHASE


class Panels:
    """Sums w exp(-s a) over many ages a, for many s at once, by Chebyshev interpolation on equal panels.

    With the weights moved onto the nodes, the exponential factors into one for the panel and one for the node.
    """

    def __init__(self, ages: Floats, weights: Floats) -> None:
        self._ages, self._weights = ages, weights
        self._moved: dict[int, Floats] = {}

    def rule(self, fastest: float) -> tuple[Floats, Floats, Floats]:
        """The panels' starts, the nodes in one, and the weights by exit, panel and node; for |s| up to `fastest`."""
        count = 2 ** int(np.ceil(np.log2(max(1.0, fastest * self._ages[-1] / _PANEL_PHASE))))
        width, nodes = self._ages[-1] / count, chebpts1(_NODES)
        if count not in self._moved:
            panel = np.minimum((self._ages / width).astype(int), count - 1)
            within = chebvander(2 * (self._ages / width - panel) - 1, _NODES - 1)
            basis = within @ np.linalg.inv(chebvander(nodes, _NODES - 1))
            self._moved[count] = np.zeros((len(self._weights), count, _NODES))
            for moved, weights in zip(self._moved[count], self._weights, strict=True):
                np.add.at(moved, panel, weights[:, None] * basis)
        return width * np.arange(count), width * (nodes + 1) / 2, self._moved[count]

    def transforms(self, s: Array) -> Array:
        starts, nodes, weights = self.rule(float(np.abs(s).max()))
        return ((weights @ np.exp(-nodes[:, None] * s)) * np.exp(-starts[:, None] * s)).sum(axis=1)


@dataclass(frozen=True)
class GammaSum:
    """A stay of a fixed `shift` plus Gamma draws, each with its shape and its rate."""

    shift: float
    parts: tuple[tuple[float, float], ...]

    @property
    def stages(self) -> float:
        """How many exponential stages in a row it is; infinite if it is no such chain."""
        whole = not self.shift and all(abs(shape - round(shape)) <= 1e-14 * shape for shape, _ in self.parts)
        return sum(round(shape) for shape, _ in self.parts) if whole else math.inf


@dataclass(frozen=True, eq=False)
class StayLaw:
    """`weights[k, i]` is the chance that exit k is the first, at `ages[i]`.

    Transforms are sound for real parts above `-reach`, to a relative `error`. `closed` is the one exit's transform;
    that of a `gamma` continues further left, off the real axis.
    """

    ages: Floats
    weights: Floats
    reach: float
    error: float
    closed: Function | None = None
    gamma: GammaSum | None = None

    @cached_property
    def _panels(self) -> Panels:
        return Panels(self.ages, self.weights)

    @cached_property
    def mean(self) -> float:
        return float(self.weights.sum(axis=0) @ self.ages)

    @property
    def span(self) -> float:
        """An age that very few exceed."""
        return float(self.ages[np.searchsorted(np.cumsum(self.weights.sum(axis=0)), 0.999)])

    def transforms(self, s: Array) -> tuple[Array, Array]:
        """The transforms of each exit's density, along a new first axis, and of the survival function."""
        flat = np.ravel(s)
        exits = np.empty((len(self.weights), len(flat)), flat.dtype)
        lasting = np.empty_like(flat)
        phase, ages, weights = np.abs(flat) * self.ages[-1], self.ages, self.weights
        many = len(flat) > _FEW and len(ages) > 10 * _FEW
        far = (phase > _SMOOTH) & (self.closed is not None or many & (phase < MOST_PHASE))
        near = flat[~far]
        if many and (phase[~far] <= _SMOOTH).all():
            starts, nodes, moved = self._panels.rule(_SMOOTH / ages[-1])
            ages, weights = np.add.outer(starts, nodes).ravel(), moved.reshape(len(moved), -1)
        with np.errstate(all="ignore"):
            if far.any():
                exits[:, far] = self.closed(flat[None, far]) if self.closed else self._panels.transforms(flat[far])
                lasting[far] = (1 - exits[:, far].sum(axis=0)) / flat[far]
            exponents = -ages[:, None] * near
            exits[:, ~far] = weights @ np.exp(exponents)
            lasting[~far] = np.where(near == 0, self.mean, -(weights.sum(axis=0) @ np.expm1(exponents)) / near)
        return exits.reshape(-1, *np.shape(s)), lasting.reshape(np.shape(s))

    def exit_rates(self, hazard: Array) -> Array:
        """The rate per head of each exit in a steady state, with other ways out at the rate `hazard`."""
        exits, lasting = self.transforms(hazard)
        with np.errstate(all="ignore"):
            return exits / lasting


class StayLaws:
    """The distribution of one compartment's stay, for any values of the params."""

    def __init__(self, exits: Sequence[Exit], draws: Draws) -> None:
        self._exits = exits
        used = symbols_in(way.duration for way in exits)
        self._draws = {symbol: draw for symbol, draw in draws.items() if symbol in used}
        parts = [part for draw in self._draws.values() for part in (draw.copies, *draw.arguments)]
        if any(part.has(*draws) for part in parts):
            raise self._refusal("the arguments of its law are drawn themselves", "give the stay a single law")
        self._arguments = [Evaluator([draw.copies, *draw.arguments]) for draw in self._draws.values()]
        self._durations = Evaluator([way.duration for way in exits], list(self._draws))
        self._params = sorted(used.union(*(part.free_symbols for part in parts)) - draws.keys(), key=str)
        self._affine = [affine_parts(way.duration, draws) for way in exits]
        s = Dummy("s")
        closed = stay_transform(exits[0].duration, draws, s) if len(exits) == 1 and self._draws else None
        self._closed = None if closed is None else Evaluator([closed], [s])
        self._law = lru_cache(8)(self._build)

    def at(self, values: Mapping[Symbol, float]) -> StayLaw:
        return self._law(tuple(values[symbol] for symbol in self._params))

    def _refusal(self, cause: str, fix: str) -> ModelError:
        return ModelError([Diagnostic("E1003", f"this stay cannot be analysed: {cause}", self._exits[0].span, fix)])

    def _build(self, numbers: tuple[float, ...]) -> StayLaw:
        values = dict(zip(self._params, numbers, strict=True))
        arguments = [program.numbers(values).tolist() for program in self._arguments]
        pairs = list(zip(self._draws.values(), arguments, strict=True))
        if not all(DISTRIBUTIONS[draw.form].allows(*given[1:]) and given[0] >= 0 for draw, given in pairs):
            raise self._refusal("its law does not exist at these values of the params", "keep them within its range")
        laws = [_distribution(draw, given) for draw, given in pairs]
        return self._law_of(laws, self._durations.bind(values), values)

    def _law_of(self, laws: Sequence[Any], durations: Function, values: Mapping[Symbol, float]) -> StayLaw:
        race = self._race(laws, durations) if len(self._exits) > 1 else None
        ages, weights, error = race or self._combined(laws, durations)
        if not np.isfinite(ages).all() or weights[:, ages < 0].sum() > 1e-6 or not weights.sum(axis=0) @ ages > 0:
            raise self._refusal("it is 0, endless, or may be negative", "give a stay above 0, as with max(0, …)")
        order = np.argsort(ages, kind="stable")
        ages, weights = np.maximum(ages[order], 0), weights[:, order] / weights.sum()
        gamma = self._gamma(values)
        reach = 0.9 * min(rate for _, rate in gamma.parts) if gamma else reach_of(ages, weights.sum(axis=0))
        return StayLaw(ages, weights, reach, error, self._closed.bind(values) if self._closed else None, gamma)

    def _gamma(self, values: Mapping[Symbol, float]) -> GammaSum | None:
        if self._closed is None or self._affine[0] is None:
            return None
        shift, slopes = self._affine[0]
        terms = [shift]
        for symbol, slope in slopes.items():
            draw = self._draws[symbol]
            if (gamma := DISTRIBUTIONS[draw.form].gamma) is None:
                return None
            shape, scale = gamma(*draw.arguments)
            terms += [draw.copies * shape, scale * slope]
        length, *numbers = Evaluator(terms).numbers(values).tolist()
        pairs = [pair for pair in zip(numbers[::2], numbers[1::2], strict=True) if all(pair)]
        if not pairs or min(scale for _, scale in pairs) < 0:
            return None
        return GammaSum(length, tuple((shape, 1 / scale) for shape, scale in pairs))

    def _race(self, laws: Sequence[Any], durations: Function) -> tuple[Floats, Floats, float] | None:
        """The rule for competing exits, if each is fixed or grows linearly with a continuous draw of its own."""
        own = [list(parts[1]) for parts in self._affine if parts]
        if len(own) < len(self._exits) or max(map(len, own)) > 1 or sum(map(len, own)) != len(laws):
            return None
        starts = durations(np.zeros(len(laws)))
        gains = durations(np.ones(len(laws))) - starts
        mine = [laws[list(self._draws).index(draws[0])] if draws else None for draws in own]
        if any(
            law is not None and (isinstance(law, tuple) or gain <= 0) for law, gain in zip(mine, gains, strict=True)
        ):
            return None
        clocks = list(zip(mine, starts, gains, strict=True))
        breaks = np.concatenate([start + gain * edges_of(law) if law else [start] for law, start, gain in clocks])
        ages, weights = [], []
        for first, (law, start, gain) in enumerate(clocks):
            draws, chances = rule_of(law, (breaks - start) / gain) if law else (np.zeros(1), np.ones(1))
            age = start + gain * draws
            for other, (rival, begins, slope) in enumerate(clocks):
                if other != first:
                    fixed = age <= begins if other > first else age < begins
                    chances = chances * (rival.sf((age - begins) / slope) if rival else fixed)
            ages.append(age[chances > 0])
            weights.append(np.outer(np.arange(len(clocks)) == first, chances[chances > 0]))
        return np.concatenate(ages), np.hstack(weights), 1e-10

    def _combined(self, laws: Sequence[Any], durations: Function) -> tuple[Floats, Floats, float]:
        """The product rule over every combination of the draws."""
        smooth = len(self._exits) == 1 and self._affine[0] is not None
        finer = 1 if smooth else 16 if len(laws) == 1 else 2
        rules = [law if isinstance(law, tuple) else rule_of(law, panels=_PANELS * finer) for law in laws]
        error = 1e-10 if smooth or all(isinstance(law, tuple) for law in laws) else 1e-6 if len(laws) == 1 else 1e-3
        if math.prod(len(rule[0]) for rule in rules) > MOST_COMBINATIONS:
            most = max(1, int(MOST_COMBINATIONS ** (1 / len(rules)) / 2))
            rules, error = [condensed(rule, most) for rule in rules], 1e-5 if smooth else 1e-2
        grid = np.array([axis.ravel() for axis in np.meshgrid(*(rule[0] for rule in rules), indexing="ij")])
        chances = reduce(np.multiply.outer, (rule[1] for rule in rules), np.ones(1)).ravel()
        lengths = durations(grid if rules else np.empty((0, 1)))
        winner, shortest = lengths.argmin(axis=0), lengths.min(axis=0)
        won = [condensed((shortest[winner == k], chances[winner == k]), _BINS) for k in range(len(lengths))]
        weights = [np.outer(np.arange(len(won)) == k, rule[1]) for k, rule in enumerate(won)]
        return np.concatenate([rule[0] for rule in won]), np.hstack(weights), error


def reach_of(ages: Floats, chances: Floats) -> float:
    """How far to the left of 0 the transform is not decided by the far tail, which is cut off."""
    tail = (np.cumsum(chances[::-1])[::-1] < 1e-22) & (chances > 0)
    if not tail.any() or ages[tail][0] > ages[-1] * (1 - 1e-3):
        return 30 / ages[-1]
    return float(np.min(np.log(1e-10 / chances[tail]) / ages[tail]))


def _distribution(draw: Drawn, given: Sequence[float]) -> Any:
    """A frozen scipy distribution on the reals, or else a rule."""
    from epidsl.distributions.numeric import one_draw, sum_of_draws

    copies, *arguments = given
    distribution = DISTRIBUTIONS[draw.form]
    at_once = copies == 1 or distribution.gamma or distribution.certain(*arguments) is not None
    one = sum_of_draws(draw.form, copies, arguments) if at_once else one_draw(draw.form, arguments)
    one = one if hasattr(one, "pdf") else _listed(one)
    if at_once:
        return one
    power = condensed(one, _BINS_OF_A_SUM) if isinstance(one, tuple) else rule_of(one)
    total, left = (np.zeros(1), np.ones(1)), int(copies)
    while left:
        total = _added(total, power) if left % 2 else total
        power, left = _added(power, power), left // 2
    return total


def _listed(frozen: Any) -> Rule:
    """The values of a discrete distribution, and their probabilities."""
    if not hasattr(frozen, "pmf"):
        return frozen.values, frozen.weights / frozen.weights.sum()
    low, high = frozen.support()
    values = np.arange(low, min(high, 3 * np.nan_to_num(frozen.isf(1e-14)) + 3, low + MOST_COMBINATIONS) + 1.0)
    return values, frozen.pmf(values)


def _added(first: Rule, second: Rule) -> Rule:
    sums = np.add.outer(first[0], second[0]).ravel(), np.outer(first[1], second[1]).ravel()
    return condensed(sums, _BINS_OF_A_SUM)


def condensed(rule: Rule, bins: int) -> Rule:
    """A shorter rule, with two points in each bin, which keep its mass and its first three moments."""
    values, where = np.unique(rule[0], return_inverse=True)
    chances = np.bincount(where, rule[1], len(values)).astype(float)
    values, chances = values[chances > 0], chances[chances > 0]
    if len(values) <= 2 * bins:
        return values, chances
    _, cell = np.unique(np.arange(len(values)) * bins // len(values), return_inverse=True)
    mass = np.bincount(cell, chances)
    centre = np.bincount(cell, chances * values) / mass
    second, third = (np.bincount(cell, chances * (values - centre[cell]) ** power) / mass for power in (2, 3))
    shift = np.divide(third, 2 * second, out=np.zeros_like(third), where=second > 0)
    half = np.sqrt(second + shift**2)
    upper = 0.5 - np.divide(shift, 2 * half, out=np.zeros_like(half), where=half > 0)
    points = np.concatenate([centre + shift - half, centre + shift + half])
    return points, np.concatenate([mass * (1 - upper), mass * upper])


def edges_of(law: Any, panels: int = _PANELS) -> Floats:
    """Panels that shrink towards both ends, where a density may be singular."""
    even = np.linspace(law.ppf(1e-6), law.isf(1e-6), panels + 1)
    ends = [law.ppf(_TAILS[:14]), law.isf(_TAILS), law.ppf([0.2, 0.35, 0.5, 0.65, 0.8]), law.support()]
    graded = [end + (law.median() - end) / 3.0 ** np.arange(1, 19) for end in law.support() if math.isfinite(end)]
    # A stay that could be negative is cut off at 0, so it has a kink there.
    edges = np.concatenate([even, *ends, law.kinks, *graded, [0.0] if even[0] < 0 < even[-1] else []])
    return np.unique(edges[np.isfinite(edges)])


def rule_of(law: Any, breaks: Floats | None = None, panels: int = _PANELS) -> Rule:
    """Gauss's rule on each panel, scaled to the panel's probability."""
    edges = edges_of(law, panels)
    if breaks is not None:
        edges = np.union1d(edges, breaks[(breaks > edges[0]) & (breaks < edges[-1])])
    nodes, gauss = np.polynomial.legendre.leggauss(8)
    points = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
    mass = np.where(edges[1:] < law.median(), np.diff(law.cdf(edges)), -np.diff(law.sf(edges)))
    with np.errstate(all="ignore"):
        shape = gauss * law.pdf(points)
        shape = shape / shape.sum(axis=1, keepdims=True)
    shape = np.where(np.isfinite(shape).all(axis=1, keepdims=True), shape, gauss / 2)
    return points.ravel(), (np.maximum(mass, 0)[:, None] * shape).ravel()
