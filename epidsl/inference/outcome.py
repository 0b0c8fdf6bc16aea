"""What a fit is asked for, and what it finds."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from epidsl.diagnostics.records import Diagnostic
from epidsl.io.series import Series
from epidsl.model.network import Network


@dataclass(frozen=True)
class FitRequest:
    """The arguments of `Model.fit` that do not change the model."""

    data: object
    estimate: str | Iterable[str] | None = None
    start: object = None
    starts: int | None = None
    particles: int | None = None
    iterations: int | None = None
    seed: int | None = None
    weeks: str | None = None
    intervals: str | None = None
    as_of: object = None
    threads: int | None = None
    rtol: float | None = None
    atol: float | None = None
    method: str | None = None
    dt: float | None = None
    filters: int | None = None


@dataclass(frozen=True)
class Estimate:
    """`low` and `high` end the 95% interval; each is None where the data set no limit on that side.

    `error` is the Monte Carlo standard error of a `value` that particles have found.
    """

    value: float
    low: float | None
    high: float | None
    error: float | None = None


class LogLikelihood(float):
    """A number with its Monte Carlo standard `error`, which is 0 for the deterministic limit."""

    error: float

    def __new__(cls, value: float, error: float = 0.0) -> "LogLikelihood":
        number = super().__new__(cls, value)
        number.error = error
        return number


@dataclass(frozen=True, eq=False)
class Band:
    """The mean of a column of data, and the range that holds 95% of it."""

    times: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True)
class Sampling:
    particles: int
    chains: int
    iterations: int
    seed: int
    method: str = "exact"
    dt: float | None = None
    threads: int = 1


@dataclass(frozen=True, eq=False)
class FitOutcome:
    """`network` is as it was given. A profile has values of its param, and how far below its peak it is at each."""

    network: Network
    series: Series
    estimates: Mapping[str, Estimate]
    log_likelihood: LogLikelihood
    log_prior: float | None
    converged: bool
    warnings: tuple[Diagnostic, ...]
    profiles: Mapping[str, tuple[np.ndarray, np.ndarray]]
    bands: tuple[Band, ...]
    sampling: Sampling | None = None
    intervals: str = "profile"
    covariance: np.ndarray | None = None
