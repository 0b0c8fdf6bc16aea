"""The filter's part in particle marginal Metropolis–Hastings (Andrieu, Doucet and Holenstein 2010).

The chain is most efficient where the log of the estimate has a standard deviation of about 1 (Doucet, Pitt,
Deligiannidis and Kohn 2015).
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from epidsl.diagnostics.errors import ModelError, RunError
from epidsl.diagnostics.records import Diagnostic
from epidsl.inference.observations import Observations
from epidsl.inference.outcome import Sampling
from epidsl.inference.particles.filtering import Filter, too_noisy
from epidsl.inference.particles.varying import estimated_counts, with_rounded
from epidsl.inference.unknowns import Unknown
from epidsl.methods.job import Watcher
from epidsl.methods.table import METHODS
from epidsl.model.network import Network
from epidsl.model.template import Binder

# The filters that measure the noise, and the standard deviation above which chains stick.
_PROBES, _STICKING_SD = 20, 1.7


class LikelihoodEstimator:
    """For one thread. Called with the parameters' values, it gives the log of an unbiased estimate."""

    def __init__(self, network: Network, unknowns: Sequence[Unknown], seen: Observations, how: Sampling) -> None:
        self._binder, self._seen, self._how = Binder.of(network, [unknown.name for unknown in unknowns]), seen, how
        self._unknowns, self._shortages = unknowns, list[int]()
        self._counts: list[int] | None = None

    def __call__(self, values: np.ndarray, random: np.random.Generator) -> float:
        """Values that the model does not allow, or at which a run meets a fault, have no likelihood."""
        try:
            return self.filter_at(values, int(random.integers(1 << 63)), Watcher()).run().log_likelihood
        except (ModelError, RunError):
            return -math.inf

    def filter_at(self, values: np.ndarray, seed: int, watcher: Watcher) -> Filter:
        network = self._binder.at(values.tolist())
        if METHODS[self._how.method].counts_individuals:
            if self._counts is None or self._binder.template is None:
                self._counts = estimated_counts(network, self._unknowns)
            network = with_rounded(network, self._counts)
        return Filter(network, self._seen, replace(self._how, seed=seed), watcher, shortages=self._shortages)

    def advice(self, values: np.ndarray) -> list[Diagnostic]:
        """A warning, with the number of particles to use, if the estimate is too noisy at those values."""
        particles = self.filter_at(values, self._how.seed, Watcher())
        return too_noisy([particles.run() for _ in range(_PROBES)], self._seen, particles.size, _STICKING_SD)
