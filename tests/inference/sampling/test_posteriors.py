"""Posteriors against conjugate formulas and quadrature.

A mean or a quantile must lie within 4.5 Monte Carlo standard errors, so a check fails by chance 7 times in a million.
"""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import epidsl
from epidsl.inference.sampling import convergence, running

ARRIVALS = "compartment X\narrival: 0 -> X @ rate\ndata cases ~ Poisson(incidence(arrival))\n"
GAMMA = "param rate ~ Gamma(shape=2, rate=1)\n" + ARRIVALS
CASES = {"t": [1, 2, 3], "cases": [1, 0, 2]}
ARVIZ = [
    [1.03012359, 90.9593011, 278.146886],
    [1.00071929, 3695.0175, 1110.25408],
    [1.09394974, 31.2136171, 328.977725],
    [1.06807712, 1182.51218, 31.2331076],
]
STILL = "compartment X\n0 -> X @ 1\n"
SCHOOL = Path(__file__).parents[4] / "shared" / "data" / "outbreaks" / "boarding_school_1978.csv"
EFFECTS, ERRORS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def assert_mean(draws, expected):
    error = draws.std() / math.sqrt(convergence.bulk_ess(draws))
    assert abs(draws.mean() - expected) < 4.5 * error


def assert_follows(draws, distribution):
    assert_mean(draws, distribution.mean())
    for level in (0.1, 0.5, 0.9):
        assert_mean(1.0 * (draws < distribution.ppf(level)), level)


@pytest.fixture(scope="module")
def small():
    text = "index a in {x, y}\nparam m[a] ~ Normal(0, 1), rate = 2 in 0..9\ndata z[a] ~ Normal(m[a], 1)\n" + ARRIVALS
    model, data = epidsl.parse(text), CASES | {"z[x]": [1, None, None], "z[y]": [-4, 0, None]}
    return model, data, model.sample(data, "rate,m", chains=2, draws=25, warmup=20, seed=1)


@pytest.mark.parametrize("sampler", ["nuts", "metropolis"])
def test_a_gamma_prior_and_poisson_counts(sampler):
    posterior = epidsl.parse(GAMMA).sample(CASES, chains=2, draws=400, warmup=150, sampler=sampler, seed=1)
    assert_follows(posterior["rate"], stats.gamma(5, scale=1 / 4))
    assert posterior.divergences == 0


def test_a_range_is_a_uniform_prior_and_may_follow_another_parameter():
    text = f"param a = 0.5 in 0..1, b = 0.2 ~ Uniform(0, a)\n{STILL}data y ~ Binomial(5, a)"
    posterior = epidsl.parse(text).sample({"t": [1], "y": [1]}, "a,b", chains=2, draws=500, warmup=200, seed=1)
    assert_follows(posterior["a"], stats.beta(2, 5))
    assert_follows(posterior["b"] / posterior["a"], stats.uniform())


@pytest.mark.slow
@pytest.mark.parametrize("precision", [1, 30])
def test_the_eight_schools_as_written_with_weak_and_with_strong_data(precision):
    errors = ERRORS / precision
    text = f"""index s in 1..8
        param mu ~ Normal(0, 5), tau = 3 in 0..inf ~ Normal(0, 10), theta[s] ~ Normal(mu, tau)
        param sd[s] = {errors.tolist()}
        {STILL}data y[s] ~ Normal(theta[s], sd[s])"""
    data = {"t": [1]} | {f"y[{school}]": [effect] for school, effect in enumerate(EFFECTS, 1)}
    posterior = epidsl.parse(text).sample(data, sampler="nuts", seed=1)
    mu, tau = np.meshgrid(np.linspace(-25, 30, 400), np.linspace(0.025, 60.025, 1201))
    marginal = stats.norm.logpdf(EFFECTS, mu[..., None], np.hypot(tau[..., None], errors)).sum(axis=-1)
    weights = np.exp(marginal + stats.norm.logpdf(mu, 0, 5) + stats.norm.logpdf(tau, 0, 10))
    for name, grid in (("mu", mu), ("tau", tau)):
        assert_mean(posterior[name], np.average(grid, weights=weights))
    assert posterior.summary()["rhat"].max() < 1.01


@pytest.mark.slow
@pytest.mark.skipif(not SCHOOL.exists(), reason="the data are not part of the project")
def test_the_boarding_school_against_quadrature():
    model = epidsl.parse("""time 0..14 day
        param beta = 2 in 0..inf ~ Normal(2, 1), gamma = 0.4 in 0..inf ~ Normal(0.4, 0.5), v ~ Exponential(rate=5)
        compartment S = 762, I = 1, R
        S + I -> 2 I @ beta / 763
        I -> R @ gamma
        data in_bed ~ NegBinomial(mean=I, size=1 / v)""")
    posterior = model.sample(SCHOOL, start="1978-01-21", seed=1)
    for name, mean, sd in (("beta", 1.7349, 0.0529), ("gamma", 0.5420, 0.0454), ("v", 0.1375, 0.0748)):
        assert_mean(posterior[name], mean)
        assert_mean((posterior[name] - mean) ** 2, sd**2)
    assert posterior.converged


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nuts", "metropolis"])
def test_simulation_based_calibration(sampler):
    """The rank of the truth among the draws is uniform (Talts and others 2018). False alarms: 1 in 5,000."""
    model = epidsl.parse("""time 0..12
        param beta ~ LogNormal(mu=0, sigma=0.3), seen ~ Beta(4, 4)
        compartment S = 300, I = 3
        infection: S + I -> 2 I @ beta / 300
        I -> 0 @ 0.4
        data cases ~ Poisson(seen * incidence(infection))""")
    random, times, ranks = np.random.default_rng(1), [0, 3, 6, 9, 12], []
    for seed in range(100):
        truth = {"beta": random.lognormal(0, 0.3), "seen": random.beta(4, 4)}
        cases = model.run("ode", params=truth, times=times, seed=seed)["cases"][0]
        data = {"t": times[1:], "cases": cases[1:]}
        posterior = model.sample(data, chains=1, draws=95, warmup=100, sampler=sampler, seed=seed)
        ranks.append([(posterior[name][0, ::5] < value).sum() for name, value in truth.items()])
    for column in np.transpose(ranks):
        assert stats.chisquare(np.bincount(column // 4, minlength=5)).pvalue > 1e-4


def test_the_diagnostics_are_those_of_arviz():
    """The expected values are ArviZ's, for these very draws."""
    noise = np.random.RandomState(1).standard_normal((3, 4, 301))
    sticky, antithetic = (
        np.cumsum(rho ** np.arange(301.0)[::-1] * noise[0], axis=1) / rho ** np.arange(301.0)[::-1]
        for rho in (0.9, -0.5)
    )
    cases = sticky, antithetic, noise[1] + [[0], [0], [0], [1]], np.exp(noise[2] * [[1], [1], [1], [3]])
    found = [[f(draws) for f in (convergence.rhat, convergence.bulk_ess, convergence.tail_ess)] for draws in cases]
    assert np.array(found) == pytest.approx(np.array(ARVIZ), rel=1e-6)


def test_a_run_that_has_not_converged_says_so_first(small):
    *_, posterior = small
    assert not posterior.converged
    assert repr(posterior).startswith("warning[W1229]: the sampler has not converged")
    assert posterior["m"].shape == (2, 25, 2)
    assert (posterior["m"][:, :, 1] == posterior["m[y]"]).all()
    assert posterior.summary().loc["rate", "mean"] == pytest.approx(posterior["rate"].mean())


@pytest.mark.parametrize("sampler", ["nuts", "metropolis"])
def test_the_draws_depend_on_the_seed_and_not_on_threads_or_turns(sampler, monkeypatch):
    def draws(**options):
        return epidsl.parse(GAMMA).sample(CASES, chains=2, draws=5, warmup=50, sampler=sampler, **options)["rate"]

    first = draws(seed=1, threads=1)
    monkeypatch.setattr(running, "_SECONDS_A_TURN", 0.002)
    assert (draws(seed=1, threads=2) == first).all()
    assert (draws(seed=2) != first).any()


@pytest.mark.slow
def test_a_cluster_gives_the_same_draws(small):
    model, data, posterior = small
    remote = model.sample(data, "rate,m", chains=2, draws=25, warmup=20, seed=1, cluster="local", threads=1)
    assert remote["m"] == pytest.approx(posterior["m"])


def test_the_files(small, here):
    import pandas
    import xarray

    model, _, posterior = small
    for ending in ("csv", "parquet", "nc", "json", "png"):
        posterior.save(f"draws.{ending}")
    expected = model.run("ode", times=[1], runs=3, seed=1, fitted=posterior)["z"]
    for ending in ("csv", "parquet", "nc", "json"):
        assert (model.run("ode", times=[1], runs=3, seed=1, fitted=f"draws.{ending}")["z"] == expected).all()
    for table in (pandas.read_csv("draws.csv"), pandas.read_parquet("draws.parquet")):
        assert list(table) == ["chain", "draw", "rate", "m[x]", "m[y]"]
        assert table["m[y]"].tolist() == pytest.approx(posterior["m[y]"].ravel(), rel=1e-12)
    assert json.loads(Path("draws.json").read_text())["params"]["rate"]["q50"] == np.median(posterior["rate"])
    with xarray.open_dataset("draws.nc", group="posterior") as stored:
        assert stored["m"].dims == ("chain", "draw", "a")
        assert (stored["m"].sel(a="y") == posterior["m[y]"]).all()
    with xarray.open_dataset("draws.nc", group="log_likelihood") as stored:
        terms = stored["data"].values[:, :, stored["variable"].values == "cases"]
    assert terms == pytest.approx(stats.poisson.logpmf(CASES["cases"], posterior["rate"][:, :, None]))


def test_an_interrupted_run_keeps_its_draws(cli, here, monkeypatch):
    def report(chains, _watcher):
        if all(chain.kept > 3 for chain in chains):
            raise KeyboardInterrupt

    monkeypatch.setattr(running, "_report", report)
    Path("m.epi").write_text(GAMMA)
    Path("d.csv").write_text("t,cases\n1,2\n")
    outcome = cli("sample", "m.epi", "d.csv", "--chains", "2", "--draws", "1000000", "--warmup", "9", "--out", "o.csv")
    assert "it was interrupted after" in outcome.out.splitlines()[0]
    assert 4 < len(Path("o.csv").read_text().splitlines()) < 2_000_000


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("param rate = 1 in 0..inf\n" + ARRIVALS, {"estimate": "rate"}, "E1226"),
        ("time 1..5\n" + GAMMA, {}, "E1223"),
        (GAMMA, {"draws": 0}, "draws must be"),
        (GAMMA, {"draws": 10**12}, "E0803"),
        (GAMMA, {"as_of": 0.5}, "no values up to"),
    ],
)
def test_mistakes(text, options, message):
    with pytest.raises(epidsl.Error, match=message):
        epidsl.parse(text).sample(CASES, **options)
