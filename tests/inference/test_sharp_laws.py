"""A law whose spread is 0 gives its one value for certain."""

import math

import numpy as np
import pytest
from scipy import stats

import epidsl

LAWS = [
    "Normal(I, 0.1 * I)",
    "LogNormal(mu=log(I), sigma=0.5)",
    "Gamma(shape=I, rate=2)",
    "Gamma(shape=2, scale=I)",
    "Gamma(mean=I, sd=sqrt(I))",
    "Exponential(rate=1 / I)",
    "Weibull(shape=2, scale=I)",
    "Uniform(0, I)",
    "Beta(I, 3)",
    "NegBinomial(mean=I, size=I / 2)",
    "Binomial(I, I / (2 * I))",
]
IMPORTS = "time 0..3\nparam r = 0.5 in 0.001..10\ncompartment I\n0 -> I @ r\nI -> 0 @ 5\ndata y ~ Normal(I, 0.1 * I)"
ZEROS = {"t": [1, 2, 3], "y": [0, 0, 0]}


@pytest.mark.parametrize("law", LAWS)
def test_nobody_ill_explains_a_zero_and_nothing_else(law):
    model = epidsl.parse(f"time 0..3\ncompartment I\nat 5: add 1 to I\ndata y ~ {law}")
    assert model.log_likelihood(ZEROS) == 0
    assert model.log_likelihood(ZEROS, particles=5, seed=1) == 0
    with pytest.warns(RuntimeWarning, match="W1223"):
        assert model.log_likelihood({"t": [1], "y": [1]}, particles=5, seed=1) == -math.inf
    assert not model.run(seed=1)["y"].any()


def test_the_likelihood_of_zeros_is_the_chance_that_nobody_is_ill():
    found = epidsl.parse(IMPORTS).log_likelihood(ZEROS, particles=2000, seed=1)
    # From nobody, I is Poisson after a unit of time. The standard error is 0.004.
    assert found == pytest.approx(-3 * 0.5 / 5 * (1 - math.exp(-5)), abs=0.02)


def test_zeros_take_the_rate_of_imports_to_its_bound():
    found = epidsl.parse(IMPORTS).fit(ZEROS, "r", particles=200, seed=1)
    assert found.params["r"] == pytest.approx(0.001)
    assert [it.code for it in found.warnings].count("W1221") == 1
    assert found.log_likelihood > -0.1


def test_zeros_before_the_first_case_leave_a_deterministic_fit_alone():
    model = epidsl.parse("time 0..4\nparam n = 5\ncompartment I\nat 2.5: add n to I\ndata y ~ Normal(I, 0.1 * I)")
    found = model.fit({"t": [1, 2, 3, 4], "y": [0, 0, 9, 11]}, "n")
    sizes = np.linspace(9, 11, 2001)
    heights = stats.norm.logpdf([[9], [11]], sizes, 0.1 * sizes).sum(axis=0)
    assert (found.params["n"], found.log_likelihood) == pytest.approx(
        (sizes[heights.argmax()], heights.max()), abs=1e-3
    )
