"""Searches again, in coordinates that suit it, for an estimate of quite another size than its first value."""

from dataclasses import replace

import numpy as np
from scipy.optimize import Bounds

from epidsl.inference.likelihood import Posterior
from epidsl.inference.optimisation.search import Optimum, polish, search, widths
from epidsl.inference.unknowns import Space

_MOST_MOVES = 4
# A coordinate below the first has lost its likeness to a logarithm; an interval needs the second as room.
_LINEAR, _ROOM = 0.1, 6.0


def locate(loss: Posterior, starts: int) -> Optimum | None:
    """The best point that is found, in `loss.space` as this leaves it."""
    best = search(loss, loss.space, starts)
    for _ in range(_MOST_MOVES):
        if best is None or not (misplaced := _misplaced(loss, best)).any():
            break
        values = loss.space.values(best.point)
        unknowns = zip(loss.space.unknowns, values.tolist(), misplaced, strict=True)
        space = loss.space = Space(
            [replace(it, first=value, given=True) if is_off else it for it, value, is_off in unknowns]
        )
        point = np.clip(space.point(values), space.lower, space.upper)
        kept = polish(loss, Optimum(point, loss(point)), Bounds(space.lower, space.upper))
        best = min(kept, search(loss, space, starts) or kept, key=lambda it: it.loss)
    return best


def _misplaced(loss: Posterior, best: Optimum) -> np.ndarray:
    """Those that the data let drift towards 0 or without end stay, as no coordinates would suit them."""
    space = loss.space
    far = (abs(best.point) < _LINEAR) | space.is_at_its_reach(best.point, _ROOM)
    if not far.any():
        return far
    return far & (widths(loss, best, Bounds(space.lower, space.upper)) < 0.3 * np.minimum(abs(best.point), 1.0))
