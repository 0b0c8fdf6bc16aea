import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import epidsl
from tests.results.samples import result_of, variable

pytestmark = pytest.mark.filterwarnings("error")


def summary_of(*runs):
    return result_of([variable("X")], np.reshape(runs, (-1, 1, 1))).summary().iloc[0, 2:].astype(float)


@pytest.mark.parametrize(("runs", "level"), [(2, 0.95), (37, 0.8), (5000, 0.99)])
def test_against_scipy(runs, level):
    result = result_of([variable("X", k=[1, 2, 3])], runs=runs, times=40)
    summary, samples = result.summary(level), result["X"].reshape(runs, -1)
    assert ",".join(summary) == "t,variable,mean,sd,ci_low,ci_high,q025,q25,q50,q75,q975"
    assert summary.iloc[4, :2].tolist() == [0.5, "X[2]"]
    interval = stats.ttest_1samp(samples, 0).confidence_interval(level)
    spread = np.percentile(samples, [2.5, 25, 50, 75, 97.5], axis=0)
    assert_allclose(summary.iloc[:, 2:].T, [samples.mean(0), samples.std(0, ddof=1), *interval, *spread], rtol=1e-9)


def test_one_run_has_no_spread():
    assert_array_equal(summary_of(3), [3, np.nan, np.nan, np.nan, 3, 3, 3, 3, 3])


def test_equal_runs_show_no_rounding():
    assert summary_of(0.1, 0.1, 0.1).tolist() == [0.1, 0, *[0.1] * 7]


def test_nan_propagates():
    assert summary_of(1, np.nan, 2, 3).isna().all()


def test_infinity_leaves_the_other_quantiles_alone():
    assert summary_of(1, 2, np.inf)[["mean", "q25", "q50", "q75"]].tolist() == [np.inf, 1.5, 2, np.inf]


@pytest.mark.parametrize("level", [0, 1, 95, np.nan, "0.9"])
def test_bad_level(level):
    with pytest.raises(epidsl.Error, match="between 0 and 1"):
        result_of([variable("X")]).summary(level)
