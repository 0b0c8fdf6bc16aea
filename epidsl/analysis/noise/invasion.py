"""Estimates the top Lyapunov exponent of the infected, linearised about noisy paths without infection.

With dy = A y dt + Σ B y dW and u the direction of y, it is the long-run mean of u·Au + Σ (|Bu|²/2 - (u·Bu)²), after
Khasminskii. That mean has far less variance than log |y| itself.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr

from epidsl.analysis.dynamics import Steady
from epidsl.analysis.program import Evaluator, Floats, jacobian_of

_PATHS = 256
_STEP = 0.1
_RELAXATIONS = 6
_FEWEST_STEPS, _MOST_STEPS = 600, 8000


class Invasion:
    """`matrices` are A and then each B. `noise` has each process's coefficients in the others, those with a B first."""

    def __init__(
        self, healthy: Steady, rest: Floats, matrices: Sequence[sympy.Matrix], noise: Sequence[Sequence[Expr]]
    ) -> None:
        live = healthy.dynamics.system.live
        self._healthy, self._rest, self._random = healthy, rest, np.random.default_rng(0)
        self._shape = (len(matrices), *matrices[0].shape)
        self._entries = Evaluator([entry for matrix in matrices for entry in matrix], live).bind(healthy.values)
        self._noise = Evaluator([entry for row in noise for entry in row], live).bind(healthy.values)
        self._processes = len(noise)
        rates = np.linalg.eigvals(healthy.dynamics.reduced(jacobian_of(healthy.drift, rest)))
        spread = self._spread(rest[:, None])[..., 0] / np.where(rest > 0, rest, np.inf)
        self._fast = max(np.abs(rates).max(initial=0.0), (spread**2).sum(axis=0).max(initial=0.0))
        self._slow = -rates.real.max(initial=-np.inf)

    @property
    def settles(self) -> bool:
        return bool(self._slow > 1e-12 * self._fast)

    @cached_property
    def sits_still(self) -> bool:
        """Whether the noise on the others leaves A and B as they are."""
        if not self._spread(self._rest[:, None]).any():
            return True
        x = np.repeat(self._rest[:, None], 8, axis=1)
        for _ in range(len(x) + 2):
            x = self._moved(x, _STEP / (self._fast or 1.0), self._random.standard_normal((self._processes, 8)))
        return np.allclose(self._entries(x), self._entries(self._rest[:, None]), rtol=1e-11, atol=0)

    def _spread(self, x: Floats) -> Floats:
        return self._noise(x).reshape(self._processes, *x.shape)

    def _moved(self, x: Floats, step: float, normals: Floats) -> Floats:
        shocks = np.einsum("wip,wp->ip", self._spread(x), normals)
        return np.abs(x + step * self._healthy.drift(x) + np.sqrt(step) * shocks)

    def estimate(self) -> tuple[float, float]:
        """The exponent and its error. Two runs at different steps are extrapolated to a step of 0."""
        coarse, fine = self._run(1), self._run(2)
        error = np.sqrt((4 * fine.var() + coarse.var()) / _PATHS)
        return float(2 * fine.mean() - coarse.mean()), float(error + abs(fine.mean() - coarse.mean()))

    def _run(self, fineness: int) -> Floats:
        """The mean on each path."""
        x, fast = np.repeat(self._rest[:, None], _PATHS, axis=1), 0.0 if self.sits_still else self._fast
        for _ in range(0 if self.sits_still else fineness * _count(self._fast, self._slow, 1)):
            x = self._moved(x, _STEP / fast / fineness, self._random.standard_normal((self._processes, _PATHS)))
        drift, *spreads = self._entries(self._rest).reshape(self._shape)
        rates, vectors = np.linalg.eig(drift)
        if len(rates) > 1:
            fast = max(fast, np.ptp(rates.real), np.abs(rates).max(), sum(np.linalg.norm(b, 2) ** 2 for b in spreads))
        gap = np.diff(np.sort(rates.real))[-1] if len(rates) > 1 else np.inf
        step, skipped = _STEP / (fast or 1.0) / fineness, fineness * _count(fast, gap, 0)
        u = np.repeat(np.abs(vectors[:, [rates.real.argmax()]]) + 1e-6, _PATHS, axis=1)
        total, kept = np.zeros(_PATHS), fineness * _FEWEST_STEPS
        matrices = self._entries(x).reshape(*self._shape, _PATHS)
        for number in range(skipped + kept):
            u /= np.linalg.norm(u, axis=0)
            images = np.einsum("mijp,jp->mip", matrices, u)
            along = np.einsum("mip,ip->mp", images, u)
            if number >= skipped:
                total += along[0] + (images[1:] ** 2).sum(axis=(0, 1)) / 2 - (along[1:] ** 2).sum(axis=0)
            normals = self._random.standard_normal((self._processes, _PATHS))
            shocks = np.einsum("wip,wp->ip", images[1:], normals[: len(spreads)])
            u = np.abs(u + step * images[0] + np.sqrt(step) * shocks)
            if not self.sits_still:
                x = self._moved(x, step, normals)
                matrices = self._entries(x).reshape(*self._shape, _PATHS)
        return total / kept


def _count(fast: float, slow: float, least: int) -> int:
    """The number of steps of burn-in, given the fastest and the slowest rate."""
    return int(np.clip(_RELAXATIONS * fast / _STEP / max(slow, 1e-300), least, _MOST_STEPS))
