"""Assertions about samples. Each raises a false alarm with a chance of about `ALARM` or less.

A test's own rate is at most that times the number of its assertions. None makes more than 100, so it is 1e-4 or less.
"""

import numpy as np
from scipy import stats

ALARM = 1e-6
# Far out, the chi-squared law fits only where every cell expects a fair number.
_FEWEST_IN_A_CELL = 50
_MOST_CELLS = 40


def _assert_plausible(p: float, what: str) -> None:
    assert p > ALARM, f"{what}: p = {p:.2g}"


def assert_share(hits, trials: int, chance: float, what: str = "share") -> None:
    """An exact binomial test."""
    law = stats.binom(trials, chance)
    _assert_plausible(2 * min(law.cdf(hits), law.sf(hits - 1)), f"{what}: {hits} of {trials}, not {chance:.6g}")


def assert_mean(sample, mean: float, what: str = "mean") -> None:
    """Student's test, for a large sample with light tails."""
    _assert_plausible(stats.ttest_1samp(sample, mean).pvalue, f"{what}: {np.mean(sample):.6g}, not {mean:.6g}")


def assert_frequencies(counts, chances, what: str = "frequencies") -> None:
    """Pearson's test. Neighbouring cells are joined until each is full enough; an impossible one must be empty."""
    counts, chances = np.asarray(counts, float), np.asarray(chances, float)
    assert np.isclose(chances.sum(), 1), f"{what}: the chances add up to {chances.sum()}"
    assert not counts[chances == 0].any(), f"{what}: something impossible happened"
    expected = chances / chances.sum() * counts.sum()
    if np.count_nonzero(chances) == 1:
        return
    starts = _cell_starts(expected)
    p = stats.chisquare(np.add.reduceat(counts, starts), np.add.reduceat(expected, starts)).pvalue
    _assert_plausible(p, what)


def _cell_starts(sizes) -> list[int]:
    starts, filled = [0], 0.0
    for place, size in enumerate(sizes):
        filled += size
        if filled >= _FEWEST_IN_A_CELL:
            starts.append(place + 1)
            filled = 0.0
    assert len(starts) > 2, "the sample is too small to test"
    return starts[:-1]


def assert_integer_law(sample, law, what: str = "law") -> None:
    """`law` is a frozen distribution of `scipy.stats`."""
    sample, (least, most) = np.ravel(sample), law.support()
    assert (sample == np.floor(sample)).all(), f"{what}: a value is not whole"
    assert least <= sample.min() <= sample.max() <= most, f"{what}: a value is out of range"
    # The edges need only be spread out, and some laws have no quantiles for extreme arguments.
    edges = np.unique(np.floor(law.mean() + law.std() * np.linspace(-4, 4, _MOST_CELLS)))
    counts = np.bincount(np.searchsorted(edges, sample), minlength=len(edges) + 1)
    assert_frequencies(counts, np.diff([0, *law.cdf(edges), 1]), f"{what} (mean {sample.mean():.6g})")


def assert_poisson(sample, mean: float, what: str = "count") -> None:
    assert_integer_law(sample, stats.poisson(mean), f"{what}, Poisson({mean:.6g})")


def assert_binomial(sample, n: int, chance: float, what: str = "count") -> None:
    assert_integer_law(sample, stats.binom(n, chance), f"{what}, Binomial({n}, {chance:.6g})")


def assert_real_law(sample, cdf, what: str = "law") -> None:
    """The test of Kolmogorov and Smirnov."""
    _assert_plausible(stats.ks_1samp(np.ravel(sample), cdf, method="asymp").pvalue, what)


def assert_survival(remaining, total: int, survival, what: str = "survival") -> None:
    """Of `total` independent individuals, `remaining` were left at times when each is with the chance `survival`."""
    assert_frequencies(-np.diff([total, *remaining, 0]), -np.diff([1, *survival, 0]), what)


def assert_uncorrelated(first, second, what: str = "correlation") -> None:
    _assert_plausible(stats.pearsonr(np.ravel(first), np.ravel(second)).pvalue, what)


def assert_same_law(first, second, what: str = "two samples") -> None:
    """Two assertions: on ranks, which is keen on a shift, and on the whole distribution."""
    what = f"{what}: means {np.mean(first):.6g} and {np.mean(second):.6g}"
    if np.ptp(np.concatenate([first, second])) > 0:
        _assert_plausible(stats.mannwhitneyu(first, second, method="asymptotic").pvalue, what)
        _assert_plausible(stats.ks_2samp(first, second, method="asymp").pvalue, what)
