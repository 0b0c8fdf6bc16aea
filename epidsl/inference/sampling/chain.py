"""What the samplers share: a Markov chain that can be stopped, sent to another process and resumed."""

import math
import threading

import numpy as np

from epidsl.inference.observations import refusal
from epidsl.inference.sampling.target import Target

# The windows of the warm-up from whose draws the covariance is estimated, as shares of its length.
_WINDOWS = ((0.1, 0.3), (0.3, 0.55), (0.3, 0.85))
_SHORTEST_WINDOW = 10
# The chains start this many standard deviations apart, so that R-hat shows whether they have come together.
_DISPERSION = 1.5


class Chain:
    """`points` has the coordinates at each iteration, the warm-up included, and `values` the parameters.

    `factor` is L, where L Lᵀ estimates the covariance of the coordinates; or the diagonal of a diagonal L.
    """

    STATISTICS: tuple[str, ...] = ()

    def __init__(
        self, mode: np.ndarray, factor: np.ndarray, seed: np.random.SeedSequence, warmup: int, draws: int
    ) -> None:
        self.mode, self.factor, self.random = mode, factor, np.random.default_rng(seed)
        self.warmup, self.length, self.done = warmup, warmup + draws, 0
        self.point: np.ndarray | None = None
        self.points, self.values = np.empty((2, self.length, len(mode)))
        self.statistics = np.empty((self.length, len(self.STATISTICS)))

    @property
    def kept(self) -> int:
        return max(self.done - self.warmup, 0)

    def advance(self, target: Target, count: int, stop: threading.Event) -> None:
        """Does up to so many iterations. The result does not depend on how they are divided among calls."""
        if self.point is None:
            self.point = self._start(target)
        windows = {round(last * self.warmup): round(first * self.warmup) for first, last in _WINDOWS}
        goal = min(self.done + count, self.length)
        while self.done < goal and not stop.is_set():
            self._iterate(target, min(end for end in (*windows, self.warmup, goal) if end > self.done), stop)
            if self.done - windows.get(self.done, self.done) >= _SHORTEST_WINDOW:
                self._adapt(slice(windows[self.done], self.done))

    def spread(self, whitened: np.ndarray) -> np.ndarray:
        """L times a vector."""
        return self.factor @ whitened if self.factor.ndim == 2 else self.factor * whitened

    def whitened(self, differences: np.ndarray) -> np.ndarray:
        """L⁻¹ times each row."""
        return np.linalg.solve(self.factor, differences.T).T if self.factor.ndim == 2 else differences / self.factor

    def _start(self, target: Target) -> np.ndarray:
        for attempt in range(40):
            point = self.mode + _DISPERSION * 0.8**attempt * self.spread(self.random.standard_normal(len(self.mode)))
            if self._is_a_start(target, point):
                return point
        fix = "use more particles, or a law with more scatter" if target.problem.make_estimator else "try 'epidsl fit'"
        raise refusal("E1223", "the likelihood is 0 wherever a chain tried to start", None, fix)

    def _is_a_start(self, target: Target, point: np.ndarray) -> bool:
        return math.isfinite(target(point))

    def _iterate(self, target: Target, end: int, stop: threading.Event) -> None:
        raise NotImplementedError

    def _adapt(self, window: slice) -> None:
        raise NotImplementedError
