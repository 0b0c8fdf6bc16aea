"""The log density, and what a fit makes of its gradient and its curvature."""

import math

import numpy as np
import pytest
from scipy import stats

import epidsl
from epidsl.inference.optimisation import estimate

ARRIVALS = "compartment X\narrival: 0 -> X @ {rate}\ndata cases ~ Poisson(incidence(arrival))\n"
CASES = {"t": [1, 2, 3, 4], "cases": [40, 70, 50, 30]}
LINE = "param a = 1, b = 1\ncompartment X\n0 -> X @ 1\ndata cases ~ Normal(a + b * X, 5)"


def test_the_value_and_the_gradient_include_the_prior():
    model = epidsl.parse("param rate ~ Gamma(shape=3, rate=0.1)\n" + ARRIVALS.format(rate="rate"))
    density = model.log_density(CASES)
    value, gradient = density([30])
    assert density.names == ("rate",)
    assert value == pytest.approx(stats.poisson.logpmf(CASES["cases"], 30).sum() + stats.gamma(3, scale=10).logpdf(30))
    assert gradient == pytest.approx([192 / 30 - 4.1], rel=1e-6)
    assert density([-1])[0] == density([math.nan])[0] == -math.inf
    assert model.log_density(CASES, as_of=2)([30])[1] == pytest.approx([112 / 30 - 2.1], rel=1e-6)
    with pytest.raises(epidsl.Error, match="one number for each of rate"):
        density([1, 2])


def test_the_covariance_is_that_of_least_squares():
    design = np.column_stack([np.ones(4), CASES["t"]])
    for intervals in ("hessian", "profile"):
        fit = epidsl.parse(LINE).fit(CASES, "a,b", intervals=intervals)
        assert fit.to_dict()["covariance"] == pytest.approx(25 * np.linalg.inv(design.T @ design), rel=1e-3)
    plain = epidsl.parse(LINE).fit(CASES, "a,b", intervals="none")
    assert (plain.covariance, plain.estimates["a"].low) == (None, None)
    assert plain.params == pytest.approx({"a": 60, "b": -5}, rel=1e-4)


@pytest.mark.parametrize("first", [1e-9, 0.5])
def test_a_tiny_parameter_and_its_interval(first):
    model = epidsl.parse(f"param beta = {first}\n" + ARRIVALS.format(rate="beta * 1e10"))
    found = model.fit(CASES, "beta", intervals="hessian").estimates["beta"]
    expected = 4.75e-9 * np.exp(np.array([0, -1.96, 1.96]) / math.sqrt(190))
    assert [found.value, found.low, found.high] == pytest.approx(expected, rel=1e-2, abs=0)


def test_the_hessian_finds_what_is_undetermined_or_on_a_bound():
    fit = epidsl.parse("param a = 2, b = 3\n" + ARRIVALS.format(rate="a * b")).fit(CASES, "a,b", intervals="hessian")
    assert [warning.code for warning in fit.warnings] == ["W1222"]
    assert fit.to_dict()["covariance"] == [[None, None], [None, None]]
    fit = epidsl.parse("param a = 2 in 0..9\n" + ARRIVALS.format(rate="a")).fit(CASES, "a", intervals="hessian")
    assert [warning.code for warning in fit.warnings] == ["W1221"]


def test_rows_after_a_date_are_hidden():
    data = {"date": ["2024-03-02", "2024-03-03", "2024-03-04"], "cases": [40, 70, 10]}
    model = epidsl.parse("param a = 2\n" + ARRIVALS.format(rate="a"))
    fit = model.fit(data, "a", start="2024-03-01", as_of="2024-03-03", intervals="none")
    assert fit.params["a"] == pytest.approx(55, rel=1e-4)


def test_an_interrupted_fit_gives_the_best_point_so_far(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(estimate, "profile_all", interrupt)
    with pytest.warns(RuntimeWarning, match="interrupted"):
        fit = epidsl.parse("param a = 2\n" + ARRIVALS.format(rate="a")).fit(CASES, "a")
    assert fit.params["a"] == pytest.approx(47.5, rel=1e-4)
    assert not fit.converged
    assert "interrupted" in fit.warnings[0].message
