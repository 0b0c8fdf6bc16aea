"""Rank-normalised split R-hat, and the bulk and tail effective sample sizes.

See Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), Bayesian Analysis 16, 667. Each function takes the draws of
one parameter as (chains, draws), and gives NaN if they are too few or all the same.
"""

import math

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

_FEWEST_DRAWS = 4


def rhat(draws: np.ndarray) -> float:
    if not _suffice(draws):
        return math.nan
    halves = _halves(draws)
    return max(_variance_ratio(_normal_scores(part)) for part in (halves, abs(halves - np.median(halves))))


def bulk_ess(draws: np.ndarray) -> float:
    return _ess(_normal_scores(_halves(draws))) if _suffice(draws) else math.nan


def tail_ess(draws: np.ndarray) -> float:
    """The smaller of those of the 5% and the 95% quantile."""
    if not _suffice(draws):
        return math.nan
    return min(_ess(_halves(draws <= end).astype(float)) for end in np.quantile(draws, [0.05, 0.95]))


def _suffice(draws: np.ndarray) -> bool:
    return draws.shape[1] >= _FEWEST_DRAWS and bool(np.ptp(draws) > 0)


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    return ndtri((rankdata(draws).reshape(draws.shape) - 3 / 8) / (draws.size + 1 / 4))


@np.errstate(all="ignore")
def _variance_ratio(draws: np.ndarray) -> float:
    length, within = draws.shape[1], draws.var(axis=1, ddof=1).mean()
    return float(np.sqrt((length - 1) / length + draws.mean(axis=1).var(ddof=1) / within))


def _ess(draws: np.ndarray) -> float:
    """The autocorrelations are summed in pairs, as Geyer's (1992) initial monotone sequence."""
    if np.ptp(draws) == 0:
        return float(draws.size)
    length = draws.shape[1]
    spectrum = np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * length)
    covariances = np.fft.irfft(abs(spectrum) ** 2)[:, :length].mean(axis=0) / length
    within = covariances[0] * length / (length - 1)
    correlations = 1 - (within - covariances) / (covariances[0] + draws.mean(axis=1).var(ddof=1))
    correlations[0] = 1.0
    pairs = correlations[: 2 * max((length - 1) // 2, 1)].reshape(-1, 2).sum(axis=1)
    end = int(np.argmax(pairs <= 0)) if (pairs <= 0).any() else len(pairs) - 1
    # The even term of the pair that ends the sum lessens the variance for antithetic chains.
    last = correlations[2 * end] if pairs[end] >= 0 else max(correlations[2 * end], 0.0)
    time = -1 + 2 * np.minimum.accumulate(pairs[:end]).sum() + last
    return float(draws.size / max(time, 1 / math.log10(draws.size)))
