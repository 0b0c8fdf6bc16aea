"""The No-U-Turn sampler (Hoffman and Gelman 2014): the chain that drives the kernel, and its metric.

The inverse metric is the geometric mean of the covariance of the draws and the inverse covariance of the gradients,
as in nutpie. For a normal posterior that is its covariance, even from few draws.
"""

import math
import threading
from collections.abc import Callable

import numpy as np

from epidsl.inference.sampling import kernel
from epidsl.inference.sampling.chain import Chain
from epidsl.inference.sampling.target import Target
from epidsl.ir.backends.table import encode, values_source
from epidsl.runtime import cache

_SOURCE = """\
from epidsl.inference.sampling import kernel
from epidsl.runtime.jit import entry


@entry(kernel.Sampler)
def transitions(sampler):
    kernel.transitions(sampler)
"""
# The fields of the kernel's block that belong to the chain and not to the thread.
_STATE = ("a", "b", "c", "counter", "step", "adapted", "anchor", "shortfall", "mean_log_step")
# The old metric counts as this many draws.
_MEMORY = 5.0


def load_kernel(announce: Callable[[], None]) -> tuple[Callable, int]:
    """The kernel, and the address of the function that does the operations of the change of variables."""
    return cache.load(_SOURCE, announce).transitions, cache.load(values_source(), announce).value.address


class NutsChain(Chain):
    STATISTICS = kernel.STATISTICS

    def __init__(
        self,
        mode: np.ndarray,
        factor: np.ndarray,
        seed: np.random.SeedSequence,
        warmup: int,
        draws: int,
        acceptance: float,
    ) -> None:
        super().__init__(mode, factor, seed, warmup, draws)
        self._acceptance, self._gradients, self._unwhitened = acceptance, np.empty((warmup, len(mode))), 0
        words = self.random.integers(1 << 63, size=4).tolist()
        self._state = dict(zip(_STATE, words, strict=False))
        self._restart(0.8 * len(mode) ** -0.25)

    def _restart(self, step: float) -> None:
        self._state |= {
            "step": step,
            "adapted": 0,
            "anchor": math.log(step),
            "shortfall": 0.0,
            "mean_log_step": math.log(step),
        }

    def _iterate(self, target: Target, end: int, stop: threading.Event) -> None:
        if not hasattr(target.local, "sampler"):
            target.local.compiled = target.density.compiled()
            target.local.sampler = _sampler(target)
            target.samplers.append(target.local.sampler)
        sampler, size, first, is_warmup = target.local.sampler, len(self.mode), self.done, self.done < self.warmup
        if first == self.warmup:
            self._state["step"] = math.exp(self._state["mean_log_step"])
        for name, value in self._state.items():
            setattr(sampler, name, value)
        trace = np.empty((end - first, 3 * size + len(self.STATISTICS)))
        sampler.factor, sampler.trace, sampler.count, sampler.done = self.factor, trace, end - first, 0
        sampler.acceptance, sampler.adapts = self._acceptance, is_warmup
        sampler.vectors[:size] = self.point
        load_kernel(lambda: None)[0](sampler)
        if target.local.compiled.faults:
            raise target.local.compiled.faults[0]
        self._state = {name: getattr(sampler, name) for name in _STATE}
        rows = slice(first, first + sampler.done)
        points, values, gradients, statistics = np.split(trace[: sampler.done], [size, 2 * size, 3 * size], axis=1)
        self.points[rows], self.values[rows], self.statistics[rows] = points, values, statistics
        if is_warmup:
            self._gradients[rows] = gradients
        self.point, self.done = points[-1] if len(points) else self.point, rows.stop

    def _adapt(self, window: slice) -> None:
        points, gradients, factor = self.points[window], self._gradients[window], self.factor
        # The kernel gives the gradients times Lᵀ, which is undone before L changes.
        fresh, self._unwhitened = self._gradients[self._unwhitened : window.stop], window.stop
        fresh[:] = np.linalg.solve(factor.T, fresh.T).T if factor.ndim == 2 else fresh / factor
        draws = self.whitened(points - points.mean(axis=0))
        scores = gradients - gradients.mean(axis=0)
        if factor.ndim == 1:
            ratio = ((draws**2).sum(axis=0) + _MEMORY) / (((scores * factor) ** 2).sum(axis=0) + _MEMORY)
            self.factor = factor * ratio**0.25
        else:
            # With few draws for each parameter, the old metric is trusted more.
            memory, scores = (_MEMORY + 0.2 * len(factor)) * np.eye(len(factor)), scores @ factor
            root = _power(scores.T @ scores + memory, 0.5)
            inverse = np.linalg.inv(root)
            self.factor = factor @ _power(
                inverse @ _power(root @ (draws.T @ draws + memory) @ root, 0.5) @ inverse, 0.5
            )
        self._restart(math.exp(self._state["mean_log_step"]))


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    eigenvalues, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(eigenvalues, 1e-16 * eigenvalues[-1]) ** exponent @ vectors.T


def _sampler(target: Target) -> kernel.Sampler:
    coordinates, compiled = target.coordinates, target.local.compiled
    program, size = coordinates.program, len(coordinates.inputs)
    sampler = kernel.Sampler(size=size, density=compiled.address, workspace=compiled.workspace)
    sampler.operations, sampler.registers = load_kernel(lambda: None)[1], np.array(program.values)
    sampler.forward, sampler.backward = encode(program, coordinates.forward), encode(program, coordinates.backward)
    for name in ("inputs", "outputs", "seeds", "results", "log_jacobian"):
        setattr(sampler, name, getattr(coordinates, name))
    slots = kernel.MOST_DEPTH + 2
    sampler.values, sampler.gradient = np.zeros((2, size))
    sampler.log_weights, sampler.log_densities, sampler.energies = np.zeros((3, slots))
    sampler.vectors = np.zeros(size * (kernel.FIRST_SLOT + kernel.SLOT * slots))
    return sampler
