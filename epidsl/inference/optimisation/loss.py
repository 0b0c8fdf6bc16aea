"""What the optimiser minimises: minus the log density, in the coordinates of a `Space`."""

import math
import threading
import time
from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import numpy as np

from epidsl.inference.density import LogDensity, objective_of
from epidsl.methods.job import Watcher
from epidsl.runtime.background import on_threads

Item = TypeVar("Item")
Found = TypeVar("Found")
WithGradient = Callable[[np.ndarray], tuple[float, np.ndarray]]

# A quicker evaluation is mostly Python, which threads would only slow down.
_SECONDS_WORTH_A_THREAD = 2e-3


class Loss(Protocol):
    """It is infinite where there is no density. `with_gradient` is None unless there is an exact gradient."""

    @property
    def with_gradient(self) -> WithGradient | None: ...

    def __call__(self, point: np.ndarray, /) -> float: ...


class _Stopped(Exception):
    """Ends the work of a thread for which nobody waits any more."""


class DensityLoss:
    """`best` has the least loss so far and its values, for a fit that is interrupted."""

    def __init__(self, density: LogDensity, watcher: Watcher, threads: int = 1) -> None:
        objective = objective_of(density)
        self.density, self.space, self.priors = density, objective.space, objective.priors
        self.network_at = objective.network_at
        self.with_gradient = self._with_gradient if density.is_exact else None
        self.best: tuple[float, np.ndarray | None] = math.inf, None
        self._watcher, self._threads, self._is_stopped = watcher, threads, False
        self._quickest, self._stage, self._reported = math.inf, ("", 0, 1), time.monotonic()

    @property
    def useful_threads(self) -> int:
        return self._threads if self._quickest > _SECONDS_WORTH_A_THREAD else 1

    def __call__(self, point: np.ndarray) -> float:
        values, began = self.space.values(point), time.thread_time()
        loss = self._noted(-self.density.value(values), values)
        self._quickest = min(self._quickest, time.thread_time() - began if loss < math.inf else math.inf)
        return loss

    def _with_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.density(values := self.space.values(point))
        return self._noted(-value, values), -gradient * self.space.derivatives(point)

    def _noted(self, loss: float, values: np.ndarray) -> float:
        if self._is_stopped:
            raise _Stopped
        if loss < self.best[0]:
            self.best = loss, values
        if (now := time.monotonic()) > self._reported + 0.1:
            self._reported, (stage, done, total) = now, self._stage
            self._watcher.working(f"{stage}, best log density {-self.best[0]:.2f}", done, total)
        return loss

    def each(self, stage: str, work: Callable[[Item], Found], items: Sequence[Item]) -> list[Found]:
        """Does the work for each item, on threads if that pays. The first item's exception is the one raised."""
        outcomes: dict[int, Found] = {}
        faults: dict[int, Exception] = {}
        pending, lock = iter(enumerate(items)), threading.Lock()

        def serve() -> None:
            while not faults:
                with lock:
                    index, item = next(pending, (-1, items[0]))
                if index < 0:
                    return
                try:
                    outcomes[index] = work(item)
                except Exception as fault:
                    faults[index] = fault
                self._stage = stage, len(outcomes), len(items)

        self._stage = stage, 0, len(items)
        threads = min(self.useful_threads, len(items))
        try:
            if threads > 1:
                on_threads([serve] * threads, lambda: None)
            elif items:
                serve()
        except KeyboardInterrupt:
            self._is_stopped = True
            raise
        if faults:
            raise faults[min(faults)]
        return [outcomes[index] for index in range(len(items))]
