"""`schedule` and `interpolate` as functions of time."""

from typing import Any

import numpy as np


def on_piece(time: Any, start: Any, end: Any, first: Any, last: Any) -> Any:
    """The straight line between two knots. It never overshoots an end, so a ramp down to 0 is never negative."""
    value = first + (last - first) * ((time - start) / (end - start))
    return np.minimum(np.maximum(value, np.minimum(first, last)), np.maximum(first, last))


def sample(linear: bool, knots: np.ndarray, heights: np.ndarray, times: Any) -> Any:
    passed = np.searchsorted(knots, times, side="right")
    before, after = np.maximum(passed - 1, 0), np.minimum(passed, len(knots) - 1)
    if not linear:
        return heights[before]
    ramp = on_piece(times, knots[before], knots[after], heights[before], heights[after])
    return np.where(before == after, heights[before], ramp)
