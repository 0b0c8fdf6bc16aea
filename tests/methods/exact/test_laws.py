"""Every law against scipy, as a draw and as a stay. `tests.support.statistics` gives the false-alarm rates."""

from math import exp, log1p, sqrt

import numpy as np
import pytest
from scipy import stats

from tests.support.running import run
from tests.support.statistics import assert_frequencies, assert_integer_law, assert_real_law, assert_survival


def lognormal(mean, sd):
    variance = log1p((sd / mean) ** 2)
    return stats.lognorm(sqrt(variance), scale=mean * exp(-variance / 2))


ORDINARY = {
    "Uniform(1, 4)": stats.uniform(1, 3),
    "Triangular(1, 2, 5)": stats.triang(0.25, 1, 4),
    "Beta(2, 5)": stats.beta(2, 5),
    "Exponential(rate=4)": stats.expon(scale=0.25),
    "Exponential(mean=4)": stats.expon(scale=4),
    "Gamma(shape=2.5, mean=4)": stats.gamma(2.5, scale=1.6),
    "Gamma(shape=0.5, rate=4)": stats.gamma(0.5, scale=0.25),
    "Gamma(scale=4, shape=3)": stats.gamma(3, scale=4),
    "Gamma(mean=6, sd=2)": stats.gamma(9, scale=2 / 3),
    "Weibull(shape=1.5, scale=3)": stats.weibull_min(1.5, scale=3),
    "Normal(30, 2)": stats.norm(30, 2),
    "LogNormal(mu=1, sigma=0.5)": stats.lognorm(0.5, scale=exp(1)),
    "LogNormal(mean=5, sd=2)": lognormal(5, 2),
    "Poisson(3)": stats.poisson(3),
    "Binomial(12, 0.3)": stats.binom(12, 0.3),
    "Bernoulli(0.3)": stats.bernoulli(0.3),
    "DiscreteUniform(2, 6)": stats.randint(2, 7),
    "Geometric(mean=4)": stats.geom(0.25),
    "Geometric(p=0.4)": stats.geom(0.4),
    "NegBinomial(mean=6, size=2)": stats.nbinom(2, 0.25),
    "Choice([1, 3, 4, 7], [2, 0, 5, 1])": stats.rv_discrete(values=([1, 4, 7], [2 / 8, 5 / 8, 1 / 8]))(),
    "SumOf(3, Exponential(rate=2))": stats.gamma(3, scale=0.5),
    "SumOf(2, Uniform(0, 1))": stats.triang(0.5, 0, 2),
}
EXTREME = {
    "Uniform(-1e9, 1e-9)": stats.uniform(-1e9, 1e9),
    "Triangular(0, 0, 1)": stats.triang(0),
    "Triangular(0, 1, 1)": stats.triang(1),
    "Beta(0.02, 0.5)": stats.beta(0.02, 0.5),
    "Beta(1e6, 3)": stats.beta(1e6, 3),
    "Exponential(rate=1e-200)": stats.expon(scale=1e200),
    "Gamma(shape=0.02, scale=1)": stats.gamma(0.02),
    "Gamma(shape=1, scale=1)": stats.expon(),
    "Gamma(mean=5, sd=1e-4)": stats.gamma(2.5e9, scale=2e-9),
    "Weibull(shape=0.05, scale=1)": stats.weibull_min(0.05),
    "Weibull(shape=500, scale=2)": stats.weibull_min(500, scale=2),
    "Normal(-5, 1e-6)": stats.norm(-5, 1e-6),
    "LogNormal(mu=-3, sigma=30)": stats.lognorm(30, scale=exp(-3)),
    "LogNormal(mean=1, sd=1000)": lognormal(1, 1000),
    **{f"Poisson({mean})": stats.poisson(mean) for mean in (0.01, 9.99, 10, 47.5, 1e12)},
    **{
        f"Binomial({n}, {p})": stats.binom(n, p)
        for n, p in [(19, 0.5), (20, 0.5), (100, 0.1), (100, 0.97), (1000, 0.8), (10**12, 2e-12), (10**12, 0.4)]
    },
    "DiscreteUniform(-3, 1e9)": stats.randint(-3, 10**9 + 1),
    "Geometric(p=1e-9)": stats.geom(1e-9),
    "Geometric(mean=1.01)": stats.geom(1 / 1.01),
    "NegBinomial(mean=50, size=0.05)": stats.nbinom(0.05, 0.05 / 50.05),
    "NegBinomial(mean=5, size=1e7)": stats.nbinom(1e7, 1e7 / (1e7 + 5)),
    "SumOf(4, Exponential(mean=2))": stats.gamma(4, scale=2),
    "SumOf(4, Gamma(shape=0.5, mean=2))": stats.gamma(2, scale=4),
    "SumOf(4, Gamma(mean=6, sd=2))": stats.gamma(36, scale=2 / 3),
    "SumOf(9, Normal(1, 2))": stats.norm(9, 6),
    "SumOf(1e9, Poisson(2))": stats.poisson(2e9),
    "SumOf(5, Binomial(4, 0.3))": stats.binom(20, 0.3),
    "SumOf(50, Bernoulli(0.3))": stats.binom(50, 0.3),
    "SumOf(5, Geometric(mean=4))": stats.nbinom(5, 0.25, loc=5),
    "SumOf(5, Geometric(p=0.4))": stats.nbinom(5, 0.4, loc=5),
    "SumOf(3, NegBinomial(mean=6, size=2))": stats.nbinom(6, 0.25),
    "SumOf(8, Choice([0, 1], [3, 1]))": stats.binom(8, 0.25),
    "SumOf(Poisson(6), Bernoulli(0.5))": stats.poisson(3),
    "Poisson(Gamma(shape=2, mean=6))": stats.nbinom(2, 0.25),
}
CERTAIN = {
    "Uniform(2, 2)": 2,
    "Triangular(2, 2, 2)": 2,
    "Normal(2, 0)": 2,
    "LogNormal(mean=2, sd=0)": 2,
    "Poisson(0)": 0,
    "Binomial(0, 0.5)": 0,
    "Binomial(50, 0)": 0,
    "Binomial(50, 1)": 50,
    "Geometric(p=1)": 1,
    "NegBinomial(mean=0, size=1)": 0,
    "SumOf(0, Geometric(p=0.5))": 0,
}
LAWS = ORDINARY | EXTREME


def draw(laws, runs):
    result = run("\n".join(f"var x{k}\nat 0: set x{k} = {law}" for k, law in enumerate(laws)), [0], runs)
    return {law: result[f"x{k}"][:, 0] for k, law in enumerate(laws)}


def assert_follows(sample, law):
    if isinstance(law.dist, stats.rv_discrete):
        assert_integer_law(sample, law)
    else:
        assert_real_law(sample, law.cdf)


@pytest.fixture(scope="module")
def draws():
    return draw([*LAWS, *CERTAIN, "Beta(1e-5, 3e-5)"], 50_000)


@pytest.mark.parametrize("law", LAWS)
def test_a_draw_follows_its_law(draws, law):
    assert_follows(draws[law], LAWS[law])


@pytest.mark.slow
@pytest.mark.parametrize("law", LAWS)
def test_a_million_draws_follow_their_law(law):
    assert_follows(draw([law], 1_000_000)[law], LAWS[law])


@pytest.mark.parametrize("law", CERTAIN)
def test_a_law_without_spread_gives_its_one_value(draws, law):
    assert set(draws[law]) == {CERTAIN[law]}


def test_a_beta_law_with_tiny_shapes_is_a_coin(draws):
    sample, low = draws["Beta(1e-5, 3e-5)"], stats.beta(1e-5, 3e-5).cdf(0.5)
    assert_frequencies([(sample < 0.5).sum(), (sample >= 0.5).sum()], [low, 1 - low])
    assert np.isfinite(sample).all()


@pytest.mark.parametrize("law", ORDINARY)
def test_a_stay_follows_its_law(law):
    n, expected = 100_000, ORDINARY[law]
    times = np.unique(expected.ppf(np.linspace(0.01, 0.99, 30)))
    remaining = run(f"compartment A = {n}\nA|T -> 0 @ T + {law}", times)["A"][0]
    assert_survival(remaining, n, expected.sf(times))
