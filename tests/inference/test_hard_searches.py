"""Fits in which a plain search would give a wrong number, against closed forms."""

import warnings

import numpy as np
import pytest
from scipy import optimize, stats

import epidsl

CUT = stats.chi2.ppf(0.95, 1) / 2
STILL = "\ncompartment X = 1\nX -> 0 @ 0\n"


def codes(fit):
    return [it.code for it in fit.warnings]


@pytest.mark.parametrize(("declared", "truth"), [("r = 1", 3e12), ("r = 0.5 in 0..1", 3e-11)])
def test_an_estimate_far_from_its_first_value(declared, truth):
    model = epidsl.parse(f"param {declared}{STILL}data y ~ Poisson(r * {300 / truth})")
    found = model.fit({"t": [1], "y": [300]}, "r", starts=1).estimates["r"]
    ends = [optimize.brentq(lambda it: 300 * (it - 1 - np.log(it)) - CUT, 1, far) for far in (0.1, 10)]
    assert np.array([found.value, found.low, found.high]) / truth == pytest.approx([1, *ends], rel=1e-3)


def test_a_first_value_on_a_plateau():
    model = epidsl.parse(f"param r = 0.5 in 0..1{STILL}data y ~ Normal(100 * exp(-1e4 * r), 1)")
    assert model.fit({"t": [1], "y": [50]}, "r").params["r"] == pytest.approx(np.log(2) / 1e4, rel=1e-3)


def test_a_vague_gamma_prior():
    model = epidsl.parse(f"param r ~ Gamma(shape=0.01, rate=0.01){STILL}data y ~ Poisson(r)")
    assert model.fit({"t": [1, 2], "y": [10, 12]}).params["r"] == pytest.approx(21.01 / 2.01, rel=1e-4)


@pytest.mark.parametrize("estimate", ["a", None])
def test_the_prior_of_a_derived_param_counts(estimate):
    model = epidsl.parse(f"param a, twice = 2 * a ~ Normal(4, 2){STILL}data y ~ Normal(a, 1)")
    assert model.fit({"t": [1], "y": [6]}, estimate, starts=1).params == pytest.approx({"a": 4}, rel=1e-4)


@pytest.mark.parametrize("limit", ["in 0..b", "~ Uniform(b - 100, b)"])
def test_a_range_follows_another_estimate(limit):
    model = epidsl.parse(f"param a = 1 {limit}, b = 2{STILL}data x ~ Normal(a, 1)\ndata y ~ Normal(b, 1)")
    fit = model.fit({"t": [1], "x": [10], "y": [30]}, "a,b", starts=1)
    assert (fit.params, codes(fit)) == (pytest.approx({"a": 10, "b": 30}, rel=1e-4), [])


@pytest.mark.slow
def test_a_profile_follows_the_edge_of_what_the_model_allows():
    """The data would have p + q above 1. Along p + q = 1 the likelihood is a binomial one."""
    model = epidsl.parse(
        f"param p = 0.2, q = 0.2, r = 1 - p - q in 0..1{STILL}data a ~ Poisson(100 * p)\ndata b ~ Poisson(100 * q)"
    )
    fit = model.fit({"t": [1], "a": [70], "b": [50]}, "p,q", starts=1)

    def fall(p):
        return stats.binom.logpmf(70, 120, 7 / 12) - stats.binom.logpmf(70, 120, p) - CUT

    found = fit.estimates["p"]
    assert (found.value, found.high) == pytest.approx((7 / 12, optimize.brentq(fall, 7 / 12, 0.9)), rel=1e-3)
    assert codes(fit) == ["W1221", "W1221"]


def test_params_that_are_correlated_but_well_determined_bring_no_warning():
    model = epidsl.parse(f"param a = 3, b = 2{STILL}data x ~ Normal(a - b, 1e-4)\ndata y ~ Normal(a + b, 0.1)")
    fit = model.fit({"t": [1], "x": [1], "y": [7]}, "a,b", starts=1)
    assert fit.estimates["a"].high == pytest.approx(4 + 0.05 * np.sqrt(2 * CUT), rel=1e-4)
    assert codes(fit) == []


@pytest.mark.parametrize(
    "text",
    [
        "param K = 3\nindex i in 1..K\ncompartment X[i] = 1\nX -> 0 @ 0\ndata y ~ Poisson(sum(X))",
        f"param K = 30{STILL}data y ~ Binomial(K, 0.5)",
        "param K = 0.5, L = 0.5\ncompartment X = 9, Y\nX -> <K; Y> + <L; 0> @ 1\ndata y ~ Poisson(Y)",
    ],
)
def test_a_param_that_cannot_move_is_refused(text):
    with pytest.raises(epidsl.RunError, match="no value near that"):
        epidsl.parse(text).fit({"t": [1], "y": [6]}, "K")


@pytest.mark.parametrize("mean", ["abs(X)", "incidence(out)"])
def test_a_log_likelihood_is_right_or_says_that_it_is_not(mean):
    model = epidsl.parse(f"compartment X = 1e6\nout: X -> 0 @ 1\ndata y ~ Poisson({mean})")
    for time in (20, 30, 40, 60, 200):
        with warnings.catch_warnings(record=True, action="always") as given:
            found = model.log_likelihood({"t": [time - np.log(2), time], "y": [None, 1]})
        is_right = found == pytest.approx(stats.poisson.logpmf(1, 1e6 * np.exp(-time)), abs=0.1)
        assert is_right != any("W1224" in str(it.message) for it in given)
