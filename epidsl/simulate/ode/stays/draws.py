"""Draws as SciPy's distributions, and the values of stays at chosen quantiles of their draws."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from epidsl.maths.laws import LAWS, Form
from epidsl.model import network as net
from epidsl.model.evaluate import on_states
from epidsl.results.ensemble import Floats
from epidsl.simulate.ode.stays.law import NEGLIGIBLE

_MOST_VALUES = 100_000


def _lognormal(mean: Any, sd: Any) -> Any:
    variance = np.log1p((sd / mean) ** 2)
    return stats.lognorm(np.sqrt(variance), scale=mean * np.exp(-variance / 2))


# Those that `LAWS` lacks, or has for single numbers only.
_OTHERS: dict[Form, Callable[..., Any]] = {
    Form.LOGNORMAL: lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
    Form.LOGNORMAL_MOMENTS: _lognormal,
    Form.POISSON: stats.poisson,
    Form.BINOMIAL: stats.binom,
    Form.BERNOULLI: stats.bernoulli,
    Form.DISCRETE_UNIFORM: lambda a, b: stats.randint(a, b + 1),
    Form.GEOMETRIC_MEAN: lambda mean: stats.geom(1 / mean),
    Form.GEOMETRIC_P: stats.geom,
    Form.NEGATIVE_BINOMIAL: lambda mean, size: stats.nbinom(size, size / (size + mean)),
}


def distribution(form: Form, arguments: Sequence[Any]) -> Any:
    numbers = [np.asarray(argument, float) for argument in arguments]
    if form in _OTHERS:
        return _OTHERS[form](*numbers)
    continuous = LAWS[form].continuous
    assert continuous is not None
    return continuous(stats, *numbers)


def certain(form: Form, arguments: Sequence[float]) -> float | None:
    """The value of a draw that can have only one. It is NaN if there is no such law."""
    if not LAWS[form].allows(*arguments):
        return math.nan
    if form in (Form.LOGNORMAL, Form.LOGNORMAL_MOMENTS) and arguments[1] == 0:
        return math.exp(arguments[0]) if form is Form.LOGNORMAL else arguments[0]
    if form is Form.EXPONENTIAL_RATE and arguments[0] == 0:
        return math.inf
    low, high = LAWS[form].support(*arguments)
    return low if low == high else None


def enumerated(form: Form, arguments: Sequence[float]) -> tuple[Floats, Floats] | None:
    """The values and chances of a discrete law, unless they are too many."""
    if (value := certain(form, arguments)) is not None:
        return np.array([value]), np.ones(1)
    if form is Form.CHOICE:
        values, weights = np.reshape(arguments, (2, -1))
        return values[weights > 0], weights[weights > 0] / weights.sum()
    if LAWS[form].continuous:
        return None
    law = distribution(form, arguments)
    low, high = law.ppf(NEGLIGIBLE), law.ppf(1 - 100 * NEGLIGIBLE)
    if not high - low < _MOST_VALUES:
        return None
    values = np.arange(low, high + 1)
    return values, law.pmf(values) / law.pmf(values).sum()


def quantiles(form: Form, arguments: Sequence[Any], levels: Any) -> Any:
    if all(np.size(argument) == 1 for argument in arguments):
        listed = enumerated(form, [float(np.ravel(argument)[0]) for argument in arguments])
        if listed:
            return listed[0][np.minimum(np.searchsorted(np.cumsum(listed[1]), levels), len(listed[0]) - 1)]
    if form is not Form.CHOICE:
        return distribution(form, arguments).ppf(levels)
    levels, *both = np.broadcast_arrays(levels, *arguments)
    sums = np.cumsum(both[len(both) // 2 :], axis=0)
    return np.take_along_axis(np.array(both), (sums < levels * sums[-1]).sum(axis=0)[None], axis=0)[0]


def values_at(
    network: net.Network, roots: Sequence[int], known: Mapping[int, Any], draw: Callable[[int, list[Any]], Any]
) -> list[Any]:
    """The roots' values, with `draw` giving that of each Draw from its place and its operands."""
    known = dict(known)
    for place in network.needs(roots):
        node = network.nodes[place]
        if isinstance(node, net.Draw):
            known = on_states(network, node.operands, known)
            with np.errstate(all="ignore"):
                known[place] = draw(place, [known[operand] for operand in node.operands])
    known = on_states(network, roots, known)
    return [known[root] for root in roots]
