"""Fits of the deterministic limit, against published values and closed forms."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import epidsl

SCHOOL_DATA = Path(__file__).parents[3] / "shared" / "data" / "outbreaks" / "boarding_school_1978.csv"
SIR = """
time 0..14 day
param beta = 1, gamma = 0.3, N = 763
compartment S = N - 1, I = 1, R
S + I -> 2 I @ beta / N
I -> R @ gamma
data in_bed ~ Poisson(I)
"""
ARRIVALS = "compartment X\narrival: 0 -> X @ {rate}\ndata cases ~ Poisson(incidence(arrival))\n"
# 48 cases in 8 days; the missing row closes a gap of its own.
CASES = {"t": [2, 3, 4, 7, 9], "cases": [11, 7, None, 20, 10]}
CUT = stats.chi2.ppf(0.95, 1) / 2


def codes(fit):
    return [it.code for it in fit.warnings]


@pytest.mark.skipif(not SCHOOL_DATA.exists(), reason="the boarding-school data are not at hand")
def test_the_boarding_school(cli, here):
    Path("school.epi").write_text(SIR)
    flags = ["--start", "1978-01-21", "--estimate", "beta,gamma", "--out", "fit.json", "--plot", "fit.svg"]
    outcome = cli("fit", "school.epi", SCHOOL_DATA, *flags)
    found = json.loads(Path("fit.json").read_text())
    assert outcome.status == 0
    assert found["estimates"]["beta"] == pytest.approx({"value": 1.68943, "low": 1.65975, "high": 1.71965}, abs=1e-5)
    assert found["estimates"]["gamma"]["value"] == pytest.approx(0.476116, abs=1e-6)
    assert (found["log_likelihood"], found["aic"]) == pytest.approx((-76.2891, 156.5782), abs=1e-4)
    assert (found["converged"], found["warnings"]) == (True, [])
    assert "95% predictive band" in Path("fit.svg").read_text()


def test_incidence_covers_uneven_gaps_and_the_interval_is_that_of_the_profile():
    def exact(rate):
        return stats.poisson.logpmf([11, 7, 20, 10], rate * np.array([2, 1, 3, 2])).sum()

    fit = epidsl.parse(f"param r\n{ARRIVALS.format(rate='r')}").fit(CASES)
    ends = [optimize.brentq(lambda it: exact(it) - exact(6) + CUT, 6, far) for far in (1, 20)]
    found = fit.estimates["r"]
    assert (found.value, found.low, found.high, fit.log_likelihood) == pytest.approx((6, *ends, exact(6)), rel=1e-4)


def test_a_prior_gives_the_posterior_mode():
    fit = epidsl.parse(f"param r = 1 ~ Gamma(shape=5, rate=4)\n{ARRIVALS.format(rate='r')}").fit(CASES)
    assert fit.params["r"] == pytest.approx((48 + 5 - 1) / (8 + 4), rel=1e-4)
    assert fit.to_dict()["log_prior"] == pytest.approx(stats.gamma.logpdf(fit.params["r"], 5, scale=0.25))


@pytest.mark.slow
def test_a_param_without_a_range_may_change_its_sign():
    model = epidsl.parse("param a = 1, b = 1, sd = 1\ncompartment X\n0 -> X @ 1\ndata y ~ Normal(a + b * X, sd)")
    t, y = np.arange(1.0, 7.0), np.array([3.1, 1.2, -0.4, -3.3, -4.6, -7.4])
    line = stats.linregress(t, y)
    sd = np.std(y - line.intercept - line.slope * t)
    fit = model.fit({"t": t, "y": y}, ["a", "b", "sd"])
    assert list(fit.params.values()) == pytest.approx([line.intercept, line.slope, sd], rel=1e-3)
    # With the variance profiled out, the loss rises by n/2 log(1 + F / (n - 2)).
    reach = line.stderr * np.sqrt(4 * np.expm1(2 * CUT / 6))
    assert (fit.estimates["b"].low, fit.estimates["b"].high) == pytest.approx(line.slope + np.r_[-reach, reach], 1e-3)


def test_an_initial_count_and_a_timed_arrow():
    model = epidsl.parse("""
        param first = 100, stay = 5
        compartment X = first
        out: X|T -> 0 @ T + Gamma(shape=3, mean=stay)
        data y ~ Normal(incidence(out), 2)
    """)
    t = np.arange(1.0, 7.0)
    fit = model.fit({"t": t, "y": 240 * np.diff(stats.gamma.cdf([0, *t], 3, scale=1))}, "first,stay", starts=1)
    assert fit.params == pytest.approx({"first": 240, "stay": 3}, rel=1e-3)


def test_discrete_time_and_a_family():
    model = epidsl.parse("""
        time 0..9 discrete
        index a in {young, old}
        param p[a] = 0.5
        compartment X[a] = 100
        X -> 0 @ p[a]
        data y[a] ~ Normal(X[a], 1)
    """)
    t = np.array([1, 2, 5])
    fit = model.fit({"t": t, "y[young]": 100 * 0.9**t, "y[old]": 100 * 0.3**t}, "p", starts=1)
    assert fit.params == pytest.approx({"p[young]": 0.1, "p[old]": 0.7}, rel=1e-4)


def test_a_rate_stops_at_zero_without_a_range():
    model = epidsl.parse("param g = 1\ncompartment X = 10, R\nX -> R @ g\ndata y ~ Poisson(X)")
    fit = model.fit({"t": [1, 2], "y": [12, 15]}, "g")
    assert (fit.params["g"], codes(fit)) == (0, ["W1221"])


def test_an_estimate_on_a_bound_is_reported():
    fit = epidsl.parse(f"param r = 1 in 0..5\n{ARRIVALS.format(rate='r')}").fit(CASES, "r")
    assert (fit.params["r"], fit.estimates["r"].high, codes(fit)) == (5, 5, ["W1221"])


@pytest.mark.parametrize("rate", ["a * b", pytest.param("a + b", marks=pytest.mark.slow)])
def test_params_that_the_data_cannot_tell_apart_are_named(rate):
    fit = epidsl.parse(f"param a = 1, b = 2\n{ARRIVALS.format(rate=rate)}").fit(CASES, "a,b", starts=1)
    assert "cannot tell 'a' and 'b' apart" in str(fit)


def test_a_param_without_effect_is_named():
    fit = epidsl.parse(f"param a = 1, idle = 2\n{ARRIVALS.format(rate='a')}").fit(CASES, "a,idle", starts=1)
    assert [it.message for it in fit.warnings] == ["the data say nothing about 'idle'"]
    assert fit.params["a"] == pytest.approx(6, rel=1e-4)


def test_a_likelihood_without_a_maximum_does_not_converge():
    model = epidsl.parse("param sd = 1\ncompartment X = 5\nX -> 0 @ 0\ndata y ~ Normal(X, sd)")
    fit = model.fit({"t": [1, 2], "y": [5, 5]}, "sd", starts=1)
    assert not fit.converged
    assert "W1220" in codes(fit)


def test_the_scenario_gives_the_fitted_model():
    text = f"param a = 1, b = 1, c = 1\nscenario half {{ b = 0.5 }}\n{ARRIVALS.format(rate='a * b * c')}"
    fit = epidsl.parse(text).fit(CASES, "a", scenario="half", params={"c": 3, "a": 2, "X": 4}, starts=1)
    pasted = epidsl.parse(text + fit.scenario())
    assert pasted.log_likelihood(CASES, scenario="fitted") == pytest.approx(fit.log_likelihood)


@pytest.mark.parametrize(
    ("law", "peer"),
    [
        ("NegBinomial(mean=X, size=3)", stats.nbinom(3, 3 / 13).logpmf),
        ("NegBinomial(mean=X, size=1e13)", stats.poisson(10).logpmf),
        ("Binomial(X, 0.4)", stats.binom(10, 0.4).logpmf),
        ("Geometric(mean=X)", stats.geom(0.1).logpmf),
        ("LogNormal(mu=log(X), sigma=0.5)", stats.lognorm(0.5, scale=10).logpdf),
        ("Gamma(mean=X, sd=5)", stats.gamma(4, scale=2.5).logpdf),
    ],
)
def test_the_log_likelihood_includes_its_constants(law, peer):
    model = epidsl.parse(f"compartment X = 10\nX -> 0 @ 0\ndata y ~ {law}")
    assert model.log_likelihood({"t": [0, 1], "y": [3, 7]}) == pytest.approx(peer([3, 7]).sum(), abs=1e-9)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ({"t": [1, 2], "cases": [1, -1]}, "row 3: cases is -1"),
        ({"t": [1, 2], "cases": [1.5, 1]}, "row 2: cases is 1.5"),
        ({"t": [-1, 2], "cases": [1, 1]}, "row 2: the time -1 is before"),
        ({"t": [0, 2], "cases": [1, 1]}, r"row 2: cases is 1, which Poisson\(mean = 0\) cannot give"),
    ],
)
def test_data_that_cannot_be_are_refused_by_row(data, words):
    with pytest.raises(epidsl.RunError, match=words):
        epidsl.parse(f"param r = 1\n{ARRIVALS.format(rate='r')}").fit(data, "r", starts=1)


@pytest.mark.slow
def test_the_intervals_cover_the_truth():
    """Each of the two counts raises a false alarm less than once in 1,000."""
    truth, t, trials = {"beta": 1.7, "gamma": 0.48}, np.arange(1.0, 15.0), 150

    def slopes(y, _):
        return [-1.7 * y[0] * y[1] / 763, 1.7 * y[0] * y[1] / 763 - 0.48 * y[1]]

    ill = integrate.odeint(slopes, [762, 1], [0, *t], rtol=1e-10)[1:, 1]
    model, random = epidsl.parse(SIR), np.random.default_rng(1)
    fits = [model.fit({"t": t, "in_bed": random.poisson(ill)}, list(truth), starts=1) for _ in range(trials)]
    least, most = stats.binom.interval(0.999, trials, 0.95)
    for name, value in truth.items():
        covered = sum(fit.estimates[name].low < value < fit.estimates[name].high for fit in fits)
        assert least <= covered <= min(most, trials - 1)
