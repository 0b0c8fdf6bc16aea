"""From the law of a stay to the table that a kernel reads."""

import numpy as np

from epidsl.methods.cohorts.stays import Fates, merged
from epidsl.runtime.block import Floats

_HEAVY = 2e-3
_TAILS = np.geomspace(1e-12, 1e-2, 21)
# The deterministic limit has a share of everybody in the far tail of a law, where no run would ever find one.
_UNSEEN = 1e-9


def atom_table(fates: Fates, first_exit: int, bins: int | None, fractional: bool) -> Floats:
    """With `bins`, many stays are gathered into even spreads that keep their mean and variance."""
    fates = merged(fates)
    if fractional:
        fates = fates.where((fates.stays >= 0) | (fates.weights > _UNSEEN))
    widths = np.zeros(len(fates.stays))
    if bins and len(widths) > 4 * bins:
        fates, widths = _binned(fates, bins)
    chances = fates.weights / np.cumsum(fates.weights[::-1])[::-1]
    return np.column_stack([fates.exits + first_exit, fates.stays, widths, chances])


def _binned(fates: Fates, bins: int) -> tuple[Fates, Floats]:
    alone = (fates.weights > _HEAVY) | ~np.isfinite(fates.stays) | (fates.stays < 0)
    light, single = fates.where(~alone), fates.where(alone)
    shares = np.cumsum(light.weights) / light.weights.sum()
    quantiles = np.interp([*_TAILS, *np.arange(1, bins) / bins, *(1 - _TAILS)], shares, light.stays)
    short, long = np.interp([1e-3, 1 - 1e-3], shares, light.stays)
    edges = np.unique([*quantiles, *np.linspace(short, long, bins)])
    keys = np.searchsorted(edges, light.stays) * (light.exits.max() + 1) + light.exits
    _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
    weights = np.bincount(places, light.weights)
    means = np.bincount(places, light.weights * light.stays) / weights
    widths = np.sqrt(12 * np.bincount(places, light.weights * (light.stays - means[places]) ** 2) / weights)
    exits, stays = np.append(single.exits, light.exits[firsts]), np.append(single.stays, means)
    return Fates(exits, stays, np.append(single.weights, weights)), np.append(np.zeros(len(single.stays)), widths)
