"""The density that the chains sample, in unconstrained coordinates, and where they start.

They start around its mode, with the covariance of the Laplace approximation there.
"""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from epidsl.inference.density import LogDensity, objective_of
from epidsl.inference.observations import Observations
from epidsl.inference.optimisation.curvature import hessian
from epidsl.inference.optimisation.estimate import without_likelihood
from epidsl.inference.optimisation.loss import DensityLoss
from epidsl.inference.optimisation.search import Optimum, settle, starting_points, widths
from epidsl.inference.sampling.coordinates import Coordinates
from epidsl.inference.unknowns import Unknown
from epidsl.methods.job import Watcher
from epidsl.model.network import Network

# The log of an unbiased estimate of the likelihood at some values, as a particle filter gives it.
Estimator = Callable[[np.ndarray, np.random.Generator], float]

MOST_DENSE = 300
_SEARCHES, _MOST_FOR_SEARCHES = 3, 20
# The gradient at which a search stops, and how much lower a mode may be for chains to start there too.
_ROUGHLY, _RIVAL = 0.03, 6.0
_DIFFERENCE = 0.02


@dataclass(frozen=True, eq=False)
class Problem:
    """All that a cluster's worker needs to build the `Target`.

    `make_estimator` is called once on each thread. Its estimates take the place of the ODE model's likelihood.
    """

    network: Network
    unknowns: Sequence[Unknown]
    seen: Observations
    data_terms: np.ndarray | None = None
    make_estimator: Callable[[], Estimator] | None = None


class Target:
    """Called with a point, it is a `Loss`: minus the log density under the ODE model."""

    def __init__(self, problem: Problem, density: LogDensity | None = None) -> None:
        # Each thread keeps its compiled code in `local`. `samplers` has the blocks of NUTS, so that all can be stopped.
        self.problem, self.local, self.samplers = problem, threading.local(), list[Any]()
        self.density = density or LogDensity(problem.network, problem.unknowns, problem.seen, Watcher())
        self.coordinates = Coordinates(problem.network, problem.unknowns, problem.data_terms)
        self.with_gradient = self._with_gradient if self.density.is_exact else None

    def __call__(self, point: np.ndarray) -> float:
        values, log_jacobian, _ = self.coordinates.values(point)
        return -self.density.value(values) - log_jacobian if math.isfinite(log_jacobian) else math.inf

    def _with_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        values, log_jacobian, registers = self.coordinates.values(point)
        value, gradient = self.density(values)
        loss = -value - log_jacobian if math.isfinite(log_jacobian) else math.inf
        return loss, -self.coordinates.gradient(registers, gradient)

    def log_density(self, point: np.ndarray, random: np.random.Generator) -> float:
        """With an estimator this is random, and its exponential is unbiased."""
        if self.problem.make_estimator is None:
            return -self(point)
        values, log_jacobian, _ = self.coordinates.values(point)
        total = float(objective_of(self.density).priors.log_density(values)) + log_jacobian
        if math.isfinite(total):
            if not hasattr(self.local, "estimator"):
                self.local.estimator = self.problem.make_estimator()
            total += self.local.estimator(values, random)
        return total if math.isfinite(total) else -math.inf


def find_modes(problem: Problem, loss: DensityLoss, watcher: Watcher) -> tuple[Target, list[Optimum]]:
    """The target in coordinates that suit it, and the modes that matter among those found, the highest first."""
    size = len(problem.unknowns)
    starts = starting_points(loss, _SEARCHES if size <= _MOST_FOR_SEARCHES else 1)
    if not starts:
        raise without_likelihood(loss, problem.seen, watcher)
    centred = target = Target(problem, loss.density)
    coordinates = centred.coordinates

    def climb(target: Target, values: np.ndarray, held: Sequence[int] = ()) -> Optimum:
        point = target.coordinates.point(values)
        reach = np.where(np.isin(np.arange(size), held), 0.0, np.inf)
        start = Optimum(point, target(point))
        return settle(target, start, Bounds(point - reach, point + reach), _ROUGHLY) if start.loss < math.inf else start

    def climbed(target: Target, others: Sequence[np.ndarray], held: Sequence[int] = ()) -> list[Optimum]:
        found = loss.each("looking for the mode", lambda values: climb(target, values, held), others)
        return sorted(found, key=lambda mode: mode.loss)

    # A hierarchy has no mode in the plain coordinates, so at first its upper levels are held fixed.
    modes = climbed(target, [loss.space.values(start.point) for start in starts], coordinates.parents)
    if modes[0].loss == math.inf:
        raise without_likelihood(loss, problem.seen, watcher)
    for _ in range(2 if coordinates.children else 0):
        values = [target.coordinates.values(mode.point)[0] for mode in modes]
        target = Target(replace(problem, data_terms=_data_terms(centred, values[0])), loss.density)
        modes = climbed(target, values)
    return target, [mode for mode in modes if mode.loss <= modes[0].loss + _RIVAL]


def _data_terms(centred: Target, values: np.ndarray) -> np.ndarray:
    """τ and η of the parabola through the log-likelihood along each parameter that has a hierarchical prior."""
    coordinates, log_likelihood = centred.coordinates, objective_of(centred.density).log_likelihood
    point, terms = coordinates.point(values), np.zeros((len(values), 2))
    middle = log_likelihood(coordinates.values(point)[0])
    for index in coordinates.children:
        step = _DIFFERENCE * (np.arange(len(point)) == index)
        low, high = (log_likelihood(coordinates.values(point + sign * step)[0]) for sign in (-1, 1))
        if 0 < (tau := (2 * middle - low - high) / _DIFFERENCE**2) < math.inf:
            terms[index] = tau, tau * point[index] + (high - low) / (2 * _DIFFERENCE)
    return terms


def laplace_factor(target: Target, mode: Optimum) -> np.ndarray:
    """L with L Lᵀ the inverse of the Hessian; or for very many parameters, the diagonal of L."""
    size = len(mode.point)
    scale = widths(target, mode, Bounds(np.full(size, -np.inf), np.full(size, np.inf)))
    if size > MOST_DENSE:
        return scale
    found = hessian(target, mode, scale, range(size))
    if not np.isfinite(found).all():
        return np.diag(scale)
    eigenvalues, vectors = np.linalg.eigh(found)
    directions = scale[:, None] * vectors
    # Along a flat direction the warm-up begins with a modest spread, and finds the true one.
    longest = 3 / np.linalg.norm(directions, axis=0)
    return directions * np.where(eigenvalues > 0, np.minimum(np.maximum(eigenvalues, 1e-12) ** -0.5, longest), 1.0)
