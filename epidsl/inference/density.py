"""The log of likelihood times priors under the ODE model, with its gradient, on the parameters' own scale.

The optimiser and the samplers get values and gradients from `LogDensity` alone, and ask it three things:

- `value(values)`, and `density(values)`, which adds the gradient. Where there is no density they give minus infinity
  and raise nothing. Several threads may call them at once.
- `is_exact`: whether the gradient is exact and the density continuous. Only then does `fit` rely on the gradient, and
  does `sample` choose NUTS. Otherwise the gradient is by central differences.
- `compiled()`: the same as machine code, so that NUTS runs without Python. Each call gives a `CompiledDensity` with a
  workspace of its own, for one thread.
"""

import ctypes
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epidsl.diagnostics.errors import UsageError
from epidsl.inference.likelihood import Objective
from epidsl.inference.observations import Observations
from epidsl.inference.unknowns import Unknown
from epidsl.methods.job import Watcher
from epidsl.model.network import Network

# The step of a central difference, as a share of the value. A shorter one would magnify the solver's error.
_STEP = 1e-4
# This is Stan's too. The solver's error is then far below that of any number of draws, at half the steps.
_RTOL_OF_SAMPLING = 1e-6
_DOUBLES = ctypes.POINTER(ctypes.c_double)
_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_double, _DOUBLES, _DOUBLES, ctypes.c_void_p)


@dataclass(frozen=True, eq=False)
class CompiledDensity:
    """At `address` is `double density(double* values, double* gradient, void* workspace)`, which needs no GIL.

    A result that is not finite means that there is no density, and the gradient is then not read. `owner` keeps the
    code and the workspace alive. `faults` collects what Python has raised within a call.
    """

    address: int
    workspace: int
    owner: object
    faults: list[BaseException] = field(default_factory=list)


class LogDensity:
    """What `Model.log_density` returns. Called with a value for each of `names`, it gives the value and gradient."""

    def __init__(self, network: Network, unknowns: Sequence[Unknown], seen: Observations, watcher: Watcher) -> None:
        self._objective = Objective(network, unknowns, seen, watcher)
        self.names = tuple(unknown.name for unknown in unknowns)
        self._machine = self._objective.machine
        self.is_exact = self._machine is not None and not self._machine.has_jumps
        self._first = np.array([unknown.first for unknown in unknowns])

    def __repr__(self) -> str:
        return f"<epidsl log density of {', '.join(self.names)}>"

    def __call__(self, values: Any) -> tuple[float, np.ndarray]:
        point = self._checked(values)
        return (self._machine.with_gradient(point) if self._machine else None) or self._by_differences(point)

    def _by_differences(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.value(point), np.zeros(len(point))
        sizes = np.maximum(abs(point), 0.01 * abs(self._first))
        for index, step in enumerate(np.diag(_STEP * np.where(sizes > 0, sizes, 1.0))) if value > -math.inf else ():
            sides = [(sign, self.value(point + sign * step)) for sign in (-1, 1)]
            # Beside a bound the difference is one-sided.
            (left, low), (right, high) = (side if side[1] > -math.inf else (0, value) for side in sides)
            gradient[index] = (high - low) / ((right - left) * step[index]) if right > left else 0.0
        return value, gradient

    def value(self, values: Any) -> float:
        """The log density alone."""
        point = self._checked(values)
        if self._machine and (found := self._machine.value(point)) is not None:
            return found
        prior = float(self._objective.priors.log_density(point)) if np.isfinite(point).all() else math.nan
        is_inside = all(one.low <= value <= one.high for one, value in zip(self._ranges, point, strict=True))
        total = prior + self._objective.log_likelihood(point) if is_inside and math.isfinite(prior) else math.nan
        return total if math.isfinite(total) else -math.inf

    def compiled(self) -> CompiledDensity:
        """Where the model or a point allows no machine code of its own, this calls back into Python."""
        size, faults = len(self.names), list[BaseException]()

        def density(values: Any, gradient: Any, _workspace: int) -> float:
            try:
                value, np.ctypeslib.as_array(gradient, (size,))[:] = self._by_differences(np.array(values[:size]))
            except BaseException as fault:
                faults.append(fault)
                return math.nan
            return value

        callback = _SIGNATURE(density)
        address = ctypes.cast(callback, ctypes.c_void_p).value or 0
        if self._machine is None:
            return CompiledDensity(address, 0, callback, faults)
        workspace = self._machine.workspace(address, _RTOL_OF_SAMPLING)
        return CompiledDensity(self._machine.address, workspace.address, (self._machine, workspace, callback), faults)

    @property
    def _ranges(self) -> Sequence[Unknown]:
        return self._objective.space.unknowns

    def _checked(self, values: Any) -> np.ndarray:
        try:
            point = np.asarray(values, float)
        except (TypeError, ValueError):
            point = np.zeros(0)
        if point.shape != self._first.shape:
            raise UsageError(f"the density takes one number for each of {', '.join(self.names)}; not {values!r}")
        return point


def objective_of(density: LogDensity) -> Objective:
    """The way in for the package's own code, which keeps the public class small."""
    return density._objective
