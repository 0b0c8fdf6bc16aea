"""Scores of a forecast against values that were hidden from it.

The weighted interval score is twice the mean quantile loss (1[y <= q] - p) (q - y) over the forecast hubs' levels p
(Bracher, Ray, Gneiting and Reich 2021).
"""

import math

import numpy as np

from epidsl.results.summary import quantiles

HUB_LEVELS = (0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99)


def scores_of(runs: np.ndarray, seen: np.ndarray) -> dict[str, float]:
    """`runs` has a row for each run and a column for each value. The percentage error leaves out values of 0."""
    at = dict(zip(HUB_LEVELS, quantiles(runs, HUB_LEVELS), strict=True))
    losses = [((seen <= quantile) - level) * (quantile - seen) for level, quantile in at.items()]
    errors, nonzero = abs(at[0.5] - seen), seen != 0
    return {
        "wis": float(2 * np.mean(losses)),
        "mae": float(errors.mean()),
        "mape": float(100 * np.mean(errors[nonzero] / abs(seen[nonzero]))) if nonzero.any() else math.nan,
        "coverage_50": float(np.mean((at[0.25] <= seen) & (seen <= at[0.75]))),
        "coverage_95": float(np.mean((at[0.025] <= seen) & (seen <= at[0.975]))),
        "values": len(seen),
    }
