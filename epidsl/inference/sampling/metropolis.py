"""Adaptive Metropolis–Hastings (Haario, Saksman and Tamminen 2001), which needs no gradient.

Steps of a random walk alternate with independent proposals from a Student's t distribution. The warm-up fits the
covariance of both, and scales the walk by Robbins–Monro (Andrieu and Thoms 2008). The density at the present point is
never computed again, so a particle filter's estimate gives the exact posterior (Andrieu, Doucet and Holenstein 2010).
"""

import math
import threading

import numpy as np

from epidsl.inference.sampling.chain import Chain
from epidsl.inference.sampling.target import Target

_DEGREES_OF_FREEDOM, _WIDENING = 5, 1.1
# The old covariance counts as this many draws for each parameter.
_MEMORY = 5


class MetropolisChain(Chain):
    STATISTICS = ("lp", "acceptance_rate")

    _log_density, _log_scale, _walked = -math.inf, 0.0, 0

    def _is_a_start(self, target: Target, point: np.ndarray) -> bool:
        self._log_density = target.log_density(point, self.random)
        return math.isfinite(self._log_density)

    def _iterate(self, target: Target, end: int, stop: threading.Event) -> None:
        # A random walk needs more steps in more dimensions, so an iteration has more of them.
        pairs = 1 if target.problem.make_estimator else math.ceil(len(self.mode) / 2)
        while self.done < end:
            accepted = 0.0
            for _ in range(pairs):
                if stop.is_set():
                    return
                accepted += self._walk(target) + self._jump(target)
            assert self.point is not None
            self.points[self.done], self.values[self.done] = self.point, target.coordinates.values(self.point)[0]
            self.statistics[self.done] = self._log_density, accepted / (2 * pairs)
            self.done += 1

    def _walk(self, target: Target) -> float:
        size = len(self.mode)
        step = 2.38 / math.sqrt(size) * math.exp(self._log_scale) * self.spread(self.random.standard_normal(size))
        chance = self._propose(target, self.point + step, 0.0)
        # A noisy density limits the acceptance rate however short the steps are, so there they are not tuned by it.
        if self.done < self.warmup and target.problem.make_estimator is None:
            self._walked += 1
            self._log_scale += (chance - (0.234 + 0.2 / size)) / (self._walked + 5) ** 0.6
        return chance

    def _jump(self, target: Target) -> float:
        size, freedom = len(self.mode), _DEGREES_OF_FREEDOM
        there = self.random.standard_normal(size) / math.sqrt(self.random.chisquare(freedom) / freedom)
        here = self.whitened(self.point - self.mode) / _WIDENING
        correction = (freedom + size) / 2 * (math.log1p(there @ there / freedom) - math.log1p(here @ here / freedom))
        return self._propose(target, self.mode + _WIDENING * self.spread(there), correction)

    def _propose(self, target: Target, point: np.ndarray, log_correction: float) -> float:
        """Gives the probability with which the proposal was accepted."""
        log_density = target.log_density(point, self.random)
        chance = math.exp(min(log_density - self._log_density + log_correction, 0.0))
        if self.random.random() < chance:
            self.point, self._log_density = point, log_density
        return chance

    def _adapt(self, window: slice) -> None:
        points, size = self.points[window], len(self.mode)
        self.mode, self._walked = points.mean(axis=0), 0
        whitened, memory = self.whitened(points - self.mode), _MEMORY * size
        covariance = (whitened.T @ whitened + memory * np.eye(size)) / (len(points) + memory)
        is_dense = self.factor.ndim == 2
        self.factor = (
            self.factor @ np.linalg.cholesky(covariance) if is_dense else self.factor * np.diag(covariance) ** 0.5
        )
