"""The joint law of some nodes, as weighted points."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import count, product
from typing import Any

import numpy as np
from scipy.stats import qmc

from epidsl.distributions.numeric import Finite, sum_of_draws
from epidsl.distributions.table import DISTRIBUTIONS, Form
from epidsl.model import network as net
from epidsl.model.evaluate import on_states
from epidsl.results.ensemble import Floats

# Sorts points, given the nodes' values at them, into the classes whose chances are wanted.
Label = Callable[[Floats], Floats]

SOBOL_POINTS = 1 << 17
_MOST_POINTS, _MOST_MIXED, _CELLS, _HALVINGS, _SOBOL_AXES = 1 << 21, 256, 4096, 48, 16


@dataclass(frozen=True)
class Points:
    """`values` is (nodes, points). If `exact`, each class of the label has its true chance, to rounding."""

    values: Floats
    weights: Floats
    exact: bool


def draws_in(network: net.Network, roots: Sequence[int]) -> dict[int, net.Draw]:
    return {place: node for place in network.needs(roots) if isinstance(node := network.nodes[place], net.Draw)}


def is_enumerable(network: net.Network, roots: Sequence[int]) -> bool:
    """Whether the laws are independent, have known distributions, and are discrete but for one at most."""
    draws = draws_in(network, roots).values()
    known = all(DISTRIBUTIONS[draw.form].scipy_sum or network.constant(draw.operands[0]) == 1 for draw in draws)
    nested = any(draws_in(network, it.operands) for it in draws)
    return known and not nested and sum(not DISTRIBUTIONS[draw.form].discrete for draw in draws) <= 1


def points(
    network: net.Network, roots: Sequence[int], known: Mapping[int, float], label: Label | None, tail: float
) -> Points:
    """`known` has the vars and the time. Values rarer than `tail` are left out."""

    def compute(drawn: Mapping[int, Any]) -> Floats:
        values = on_states(network, roots, {**known, **drawn})
        shape = np.broadcast_shapes((1,), *map(np.shape, drawn.values()))
        return np.array([np.broadcast_to(values[root], shape) for root in roots], float)

    with np.errstate(all="ignore"):
        if is_enumerable(network, roots):
            laws = {}
            for place, draw in draws_in(network, roots).items():
                copies, *arguments = _operands(network, draw, known)
                laws[place] = sum_of_draws(draw.form, copies, arguments)
            if found := _enumerated(laws, compute, label, tail):
                return found
        return Points(compute(_sampled(network, roots, known)), np.full(SOBOL_POINTS, 1 / SOBOL_POINTS), False)


def _operands(network: net.Network, draw: net.Draw, known: Mapping[int, Any]) -> list[Any]:
    values = on_states(network, draw.operands, known)
    return [np.asarray(values[operand], float)[()] for operand in draw.operands]


def _enumerated(laws: dict[int, Any], compute: Callable, label: Label | None, tail: float) -> Points | None:
    smooth = [place for place, law in laws.items() if hasattr(law, "pdf")]
    atoms = {place: _atoms(law, tail) for place, law in laws.items() if place not in smooth}
    combinations = math.prod(len(it.values) if it else math.inf for it in atoms.values())
    if combinations > (_MOST_MIXED if smooth else _MOST_POINTS):
        return None
    finite = {place: it for place, it in atoms.items() if it}
    if not smooth:
        grids = np.meshgrid(*(it.values for it in finite.values()), indexing="ij")
        weights = math.prod(np.meshgrid(*(it.weights for it in finite.values()), indexing="ij"))
        return Points(compute(dict(zip(finite, map(np.ravel, grids), strict=True))), np.ravel(weights) * 1.0, True)
    values, chances = [], []
    for chosen in product(*(zip(it.values, it.weights, strict=True) for it in finite.values())):
        fixed = {place: value for place, (value, _) in zip(finite, chosen, strict=True)}
        cells = _cells(laws[smooth[0]], lambda x, fixed=fixed: compute({**fixed, smooth[0]: x}), label, tail)
        values.append(cells.values)
        chances.append(cells.weights * math.prod(weight for _, weight in chosen))
    return Points(np.hstack(values), np.concatenate(chances), True)


def _atoms(law: Any, tail: float) -> Finite | None:
    if isinstance(law, Finite):
        return Finite(law.values, law.weights / law.weights.sum())
    middle, reach = np.floor(law.mean()), 4
    while law.sf(middle + reach) > tail or law.cdf(middle - reach) > tail:
        if (reach := 2 * reach) > _MOST_POINTS:
            return None
    values = np.arange(middle - reach, middle + reach + 1) if np.isfinite(middle) else np.zeros(0)
    weights = law.pmf(values)
    return Finite(values[weights > tail], weights[weights > tail]) if len(values) else None


def _cells(law: Any, compute: Callable, label: Label | None, tail: float) -> Points:
    """Cuts a continuous law at many quantiles, and wherever the label changes between two of those."""
    outer = np.geomspace(tail, 8 / _CELLS, int(-16 * math.log10(tail)))
    edges = np.concatenate([law.ppf(outer), law.ppf(np.arange(1, _CELLS) / _CELLS), law.isf(outer)])
    edges = np.unique(edges[np.isfinite(edges)])
    if label:
        low, high = edges[:-1], edges[1:]
        for _ in range(_HALVINGS):
            changes = label(compute(low)) != label(compute(high))
            low, high = low[changes], high[changes]
            middle = low + 0.5 * (high - low)
            low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
        edges = np.unique(np.concatenate([edges, low]))
    below, above = law.cdf(edges), law.sf(edges)
    below[0] = above[-1] = 0.0
    weights = np.where(below[1:] < 0.5, np.diff(below), -np.diff(above))
    return Points(compute(edges[:-1] + 0.5 * np.diff(edges)), np.maximum(weights, 0.0), True)


def _sampled(network: net.Network, roots: Sequence[int], known: Mapping[int, float]) -> dict[int, Floats]:
    drawn: dict[int, Floats] = {}
    axes = count()
    for place, draw in draws_in(network, roots).items():
        copies, *arguments = _operands(network, draw, {**known, **drawn})
        if DISTRIBUTIONS[draw.form].scipy_sum:
            drawn[place] = np.where(copies == 0, 0.0, _draws(draw.form, next(axes), copies, *arguments))
            continue
        drawn[place] = np.zeros(SOBOL_POINTS)
        for term in range(int(np.max(copies))):
            drawn[place] += np.where(term < copies, _draws(draw.form, next(axes), 1, *arguments), 0.0)
    return drawn


def _draws(form: Form, axis: int, *operands: Any) -> Floats:
    """A stay that reads the time asks for the same draws again and again, and quantiles are slow to find."""
    return (_quantiles.__wrapped__ if any(map(np.ndim, operands)) else _quantiles)(form, axis, *operands)


@lru_cache(maxsize=_SOBOL_AXES)
def _quantiles(form: Form, axis: int, copies: Any, *arguments: Any) -> Floats:
    """The same in every run: at Sobol's axes, and after those at shuffles of one of them."""
    axes = _sobol()
    shares = axes[axis] if axis < len(axes) else np.random.default_rng(axis - len(axes)).permutation(axes[0])
    return sum_of_draws(form, copies, arguments).ppf(shares)


@cache
def _sobol() -> Floats:
    return qmc.Sobol(_SOBOL_AXES, scramble=False).random(SOBOL_POINTS).T + 0.5 / SOBOL_POINTS
