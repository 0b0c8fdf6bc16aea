"""A quadratic through noisy values of a log-likelihood around its peak."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from epidsl.inference.unknowns import Space

# In standard errors.
_RADIUS = 2.5
_FIRST_ERROR, _LARGEST_ERROR = 0.1, 3.0
_MOST_ROUNDS, _POINTS_A_TERM, _FEWEST_POINTS = 6, 4, 32
_MOST_CHANGE = 3.0


@dataclass(frozen=True, eq=False)
class Surface:
    """`gain` is how much higher than at the centre the quadratic is at its peak, which is at `shift` from there."""

    covariance: np.ndarray
    shift: np.ndarray
    gain: float


def survey(
    height: Callable[[np.ndarray], float], centre: np.ndarray, space: Space, random: np.random.Generator
) -> Surface | None:
    """Each round samples the region that the last one found. None if no peak stands out from the noise."""
    size = len(centre)
    pairs = np.triu_indices(size)
    count = max(_FEWEST_POINTS, _POINTS_A_TERM * (1 + size + len(pairs[0])))
    axes = _FIRST_ERROR * np.eye(size)
    for _ in range(_MOST_ROUNDS):
        points = np.clip(centre + _in_a_ball(count, size, random) @ axes.T, space.lower, space.upper)
        heights = np.array([height(point) for point in points])
        found = np.isfinite(heights)
        if 2 * found.sum() < count:
            axes = axes / _MOST_CHANGE
            continue
        steps = np.linalg.solve(axes, (points - centre)[found].T).T
        terms = np.column_stack([np.ones(len(steps)), steps, steps[:, pairs[0]] * steps[:, pairs[1]]])
        weights, curvature = np.linalg.lstsq(terms, heights[found])[0], np.zeros((size, size))
        curvature[pairs] = -weights[1 + size :]
        strengths, directions = np.linalg.eigh(curvature + curvature.T)
        axes = axes @ directions / np.sqrt(np.clip(strengths, _MOST_CHANGE**-2, _MOST_CHANGE**2))
        if np.linalg.norm(axes, 2) > _LARGEST_ERROR:
            return None
        if strengths.min() > 0.5 and strengths.max() < 2:
            slopes = weights[1 : 1 + size] @ directions / np.sqrt(strengths)
            return Surface(axes @ axes.T, axes @ slopes, float(slopes @ slopes / 2))
    return None


def _in_a_ball(count: int, size: int, random: np.random.Generator) -> np.ndarray:
    """In opposite pairs, so that a skew does not leak into the curvature."""
    half = random.standard_normal((count // 2, size))
    half *= (_RADIUS * np.sqrt(random.random(len(half))) / np.linalg.norm(half, axis=1))[:, None]
    return np.vstack([half, -half])
