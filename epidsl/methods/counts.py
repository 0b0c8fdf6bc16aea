"""Initial counts for the methods that count individuals."""

import math
from dataclasses import replace
from functools import lru_cache

from epidsl.diagnostics.errors import RunError
from epidsl.diagnostics.records import Diagnostic
from epidsl.methods import faults
from epidsl.model import network as net
from epidsl.runtime.batch import LARGEST_COUNT


@lru_cache(maxsize=8)
def with_whole_counts(network: net.Network) -> net.Network:
    """Refuses a fractional count, but forgives the rounding in one such as `0.07 * 100`."""
    nodes, initials = list(network.nodes), list(network.initials)
    refused: dict[object, Diagnostic] = {}
    for state in network.compartments:
        count = network.constant(initials[state].value)
        if count is not None and (count > LARGEST_COUNT or not math.isclose(count, round(count), rel_tol=1e-12)):
            refused.setdefault(initials[state].span, faults.bad_initial(network, state, count))
        elif count is not None and count != round(count):
            initials[state] = replace(initials[state], value=len(nodes))
            nodes.append(net.Constant(float(round(count)), False))
    if refused:
        raise RunError(refused.values())
    return replace(network, nodes=tuple(nodes), initials=tuple(initials))
