"""The joint distribution of random expressions as weighted points, by enumeration or else by a Sobol sequence."""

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

# Assigns each point, from the nodes' values there, to one of the classes whose probabilities are wanted.
Classifier = Callable[[Floats], Floats]

SOBOL_POINTS = 1 << 17
_MOST_POINTS, _MOST_MIXED, _CELLS, _HALVINGS, _SOBOL_AXES = 1 << 21, 256, 4096, 48, 16


@dataclass(frozen=True)
class Points:
    """`values` is (nodes, points). If `exact`, each class of the label has its true chance, to rounding."""

    values: Floats
    weights: Floats
    exact: bool


def draws_in(network: net.Network, roots: Sequence[int]) -> dict[int, net.Draw]:
    return {index: node for index in network.needs(roots) if isinstance(node := network.nodes[index], net.Draw)}


def is_enumerable(network: net.Network, roots: Sequence[int]) -> bool:
    """Whether the draws are independent and have known distributions, of which at most one is continuous."""
    draws = draws_in(network, roots).values()
    known = all(DISTRIBUTIONS[draw.form].scipy_sum or network.constant(draw.operands[0]) == 1 for draw in draws)
    nested = any(draws_in(network, draw.operands) for draw in draws)
    return known and not nested and sum(not DISTRIBUTIONS[draw.form].discrete for draw in draws) <= 1


def points(
    network: net.Network, roots: Sequence[int], known: Mapping[int, float], label: Classifier | None, tail: float
) -> Points:
    """`known` has the vars and the time. Values rarer than `tail` are left out."""

    def compute(drawn: Mapping[int, Any]) -> Floats:
        values = on_states(network, roots, {**known, **drawn})
        shape = np.broadcast_shapes((1,), *map(np.shape, drawn.values()))
        return np.array([np.broadcast_to(values[root], shape) for root in roots], float)

    with np.errstate(all="ignore"):
        if is_enumerable(network, roots):
            distributions = {}
            for index, draw in draws_in(network, roots).items():
                copies, *arguments = _operands(network, draw, known)
                distributions[index] = sum_of_draws(draw.form, copies, arguments)
            if found := _enumerated(distributions, compute, label, tail):
                return found
        return Points(compute(_sampled(network, roots, known)), np.full(SOBOL_POINTS, 1 / SOBOL_POINTS), False)


def _operands(network: net.Network, draw: net.Draw, known: Mapping[int, Any]) -> list[Any]:
    values = on_states(network, draw.operands, known)
    return [np.asarray(values[operand], float)[()] for operand in draw.operands]


def _enumerated(distributions: dict, compute: Callable, label: Classifier | None, tail: float) -> Points | None:
    smooth = [index for index, distribution in distributions.items() if hasattr(distribution, "pdf")]
    atoms = {index: _atoms(distribution, tail) for index, distribution in distributions.items() if index not in smooth}
    combinations = math.prod(len(table.values) if table else math.inf for table in atoms.values())
    if combinations > (_MOST_MIXED if smooth else _MOST_POINTS):
        return None
    finite = {index: table for index, table in atoms.items() if table}
    if not smooth:
        grids = np.meshgrid(*(table.values for table in finite.values()), indexing="ij")
        weights = math.prod(np.meshgrid(*(table.weights for table in finite.values()), indexing="ij"))
        return Points(compute(dict(zip(finite, map(np.ravel, grids), strict=True))), np.ravel(weights) * 1.0, True)
    values, chances = [], []
    for chosen in product(*(zip(table.values, table.weights, strict=True) for table in finite.values())):
        fixed = {index: value for index, (value, _) in zip(finite, chosen, strict=True)}
        cells = _cells(distributions[smooth[0]], lambda x, fixed=fixed: compute({**fixed, smooth[0]: x}), label, tail)
        values.append(cells.values)
        chances.append(cells.weights * math.prod(weight for _, weight in chosen))
    return Points(np.hstack(values), np.concatenate(chances), True)


def _atoms(distribution: Any, tail: float) -> Finite | None:
    if isinstance(distribution, Finite):
        return Finite(distribution.values, distribution.weights / distribution.weights.sum())
    middle, reach = np.floor(distribution.mean()), 4
    while distribution.sf(middle + reach) > tail or distribution.cdf(middle - reach) > tail:
        if (reach := 2 * reach) > _MOST_POINTS:
            return None
    values = np.arange(middle - reach, middle + reach + 1) if np.isfinite(middle) else np.zeros(0)
    weights = distribution.pmf(values)
    return Finite(values[weights > tail], weights[weights > tail]) if len(values) else None


def _cells(distribution: Any, compute: Callable, label: Classifier | None, tail: float) -> Points:
    """Cuts a continuous distribution at many quantiles, and wherever the label changes between two of those."""
    outer = np.geomspace(tail, 8 / _CELLS, int(-16 * math.log10(tail)))
    edges = np.append(distribution.ppf([*outer, *np.arange(1, _CELLS) / _CELLS]), distribution.isf(outer))
    edges = np.unique(edges[np.isfinite(edges)])
    if label:
        low, high = edges[:-1], edges[1:]
        for _ in range(_HALVINGS):
            changes = label(compute(low)) != label(compute(high))
            low, high = low[changes], high[changes]
            middle = low + 0.5 * (high - low)
            low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
        edges = np.unique(np.concatenate([edges, low]))
    below, above = distribution.cdf(edges), distribution.sf(edges)
    below[0] = above[-1] = 0.0
    weights = np.where(below[1:] < 0.5, np.diff(below), -np.diff(above))
    return Points(compute(edges[:-1] + 0.5 * np.diff(edges)), np.maximum(weights, 0.0), True)


def _sampled(network: net.Network, roots: Sequence[int], known: Mapping[int, float]) -> dict[int, Floats]:
    drawn: dict[int, Floats] = {}
    axes = count()
    for index, draw in draws_in(network, roots).items():
        copies, *arguments = _operands(network, draw, {**known, **drawn})
        if DISTRIBUTIONS[draw.form].scipy_sum:
            drawn[index] = np.where(copies == 0, 0.0, _draws(draw.form, next(axes), copies, *arguments))
            continue
        drawn[index] = np.zeros(SOBOL_POINTS)
        for term in range(int(np.max(copies))):
            drawn[index] += np.where(term < copies, _draws(draw.form, next(axes), 1, *arguments), 0.0)
    return drawn


def _draws(form: Form, axis: int, *operands: Any) -> Floats:
    """Caches the quantiles, which are slow to find, since a stay that reads the time needs them repeatedly."""
    return (_quantiles.__wrapped__ if any(map(np.ndim, operands)) else _quantiles)(form, axis, *operands)


@lru_cache(maxsize=_SOBOL_AXES)
def _quantiles(form: Form, axis: int, copies: Any, *arguments: Any) -> Floats:
    """Quantiles at one coordinate of the Sobol points. Coordinates beyond the last are shuffles of the first."""
    axes = _sobol()
    shares = axes[axis] if axis < len(axes) else np.random.default_rng(axis - len(axes)).permutation(axes[0])
    return sum_of_draws(form, copies, arguments).ppf(shares)


@cache
def _sobol() -> Floats:
    return qmc.Sobol(_SOBOL_AXES, scramble=False).random(SOBOL_POINTS).T + 0.5 / SOBOL_POINTS
