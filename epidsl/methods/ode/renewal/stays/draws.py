"""The values that a draw can have, and the values of stays at chosen quantiles of their draws."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from epidsl.distributions.numeric import Finite, one_draw
from epidsl.distributions.table import DISTRIBUTIONS, Form
from epidsl.methods.ode.renewal.stays.distribution import NEGLIGIBLE
from epidsl.model import network as net
from epidsl.model.evaluate import on_states
from epidsl.results.ensemble import Floats

_MOST_VALUES = 100_000


def enumerated(form: Form, arguments: Sequence[float]) -> tuple[Floats, Floats] | None:
    """The values and chances of a discrete law, unless they are too many."""
    if (value := DISTRIBUTIONS[form].certain(*arguments)) is not None:
        return np.array([value]), np.ones(1)
    if not DISTRIBUTIONS[form].discrete:
        return None
    law = one_draw(form, arguments)
    if isinstance(law, Finite):
        return law.values[law.weights > 0], law.weights[law.weights > 0] / law.weights.sum()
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
    return one_draw(form, arguments).ppf(levels)


def values_at(
    network: net.Network, roots: Sequence[int], known: Mapping[int, Any], draw: Callable[[int, list[Any]], Any]
) -> list[Any]:
    """The roots' values, with `draw` giving that of each Draw from its node_id and its operands."""
    known = dict(known)
    for node_id in network.needs(roots):
        node = network.nodes[node_id]
        if isinstance(node, net.Draw):
            known = on_states(network, node.operands, known)
            with np.errstate(all="ignore"):
                known[node_id] = draw(node_id, [known[operand] for operand in node.operands])
    known = on_states(network, roots, known)
    return [known[root] for root in roots]
