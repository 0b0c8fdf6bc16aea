"""The filter under each method, its states, and particle MCMC, against what is known exactly.

A comparison allows 5 of the filter's own standard errors, which has 9 degrees of freedom: a false alarm in 1,300.
"""

import csv
import datetime
from pathlib import Path

import numpy as np
import pytest
from scipy import interpolate, linalg, stats

import epidsl
from tests.inference.test_particles import ILL, SIS, agrees, exact_sis, forward

SHARED = Path(__file__).parents[3] / "shared"
# An `on` sends a model to the kernel that takes one run at a time.
ONE_BY_ONE = "var never\non never > 1: set never = 0\n"
COUNTS = np.arange(31)
CHANCES = [np.ones(31) if np.isnan(seen) else stats.binom.pmf(seen, COUNTS, 0.8) for seen in ILL["ill"]]
GAPS = np.diff(ILL["t"], prepend=0)


def exact_moves(beta=1.2, gamma=0.5):
    rates = np.diag(((beta * COUNTS / 30 + 0.02) * (30 - COUNTS))[:-1], 1) + np.diag(gamma * COUNTS[1:], -1)
    return [linalg.expm((rates - np.diag(rates.sum(axis=1))) * gap) for gap in GAPS]


def binomial_sis(step):
    def row(ill):
        new = stats.binom.pmf(np.arange(31 - ill), 30 - ill, -np.expm1(-step * (1.2 * ill / 30 + 0.02)))
        return np.convolve(new, stats.binom.pmf(np.arange(ill + 1), ill, np.exp(-step * 0.5)))

    move = np.array([row(ill) for ill in COUNTS])
    return forward(COUNTS == 3, [np.linalg.matrix_power(move, round(gap / step)) for gap in GAPS], CHANCES)


@pytest.mark.parametrize("extra", ["", ONE_BY_ONE], ids=["lanes", "one by one"])
@pytest.mark.parametrize("method", ["exact", "binomial", "tau"])
def test_each_jump_method_agrees_with_its_master_equation_on_any_number_of_threads(method, extra):
    model, options = (
        epidsl.parse(SIS + extra),
        {"method": method, "dt": 0.5 if method == "binomial" else None, "seed": 1},
    )
    found = model.log_likelihood(ILL, particles=2000, **options)
    assert agrees(found, binomial_sis(0.5) if method == "binomial" else exact_sis(1.2, 0.5))
    one, three = (model.log_likelihood(ILL, particles=5000, filters=1, threads=n, **options) for n in (1, 3))
    assert one == three


def test_sde_agrees_with_the_kalman_filter():
    text = "var x = 1\nx' = -0.7 * x\nnoise W: x += 0.5\nat 2.5: set x = x + 1\ndata y ~ Normal(x, 0.3)"
    seen, mean, variance, exact = [0.6, 0.1, 0.9, 0.2, -0.4, 0.1], 1.0, 0.0, 0.0
    for t, y in enumerate(seen, 1):
        mean = mean * np.exp(-0.7) + (t == 3) * np.exp(-0.35)
        variance = variance * np.exp(-1.4) - 0.25 / 1.4 * np.expm1(-1.4)
        exact += stats.norm.logpdf(y, mean, np.sqrt(variance + 0.09))
        gain = variance / (variance + 0.09)
        mean, variance = mean + gain * (y - mean), variance * (1 - gain)
    model, data = epidsl.parse(text), {"t": range(1, 7), "y": seen}
    found = model.log_likelihood(data, particles=1500, seed=1, threads=1)
    assert agrees(found, exact)
    assert found == model.log_likelihood(data, particles=1500, seed=1, threads=2)


def test_tiny_probabilities_keep_their_digits_in_discrete_time():
    text = """
    time 0..1 discrete
    param p = 1e-18
    compartment S = 1e15, I = 3000, A = 1e15, B
    S -> I @ 1 - (1 - p) * (1 - p)^I
    A -> B @ 1 - exp(-p * I)
    data y ~ Poisson(1)
    """
    states = epidsl.parse(text).filter({"t": [1], "y": [1]}, particles=20_000, seed=1).filtered
    assert states["I"].mean() - 3000 == pytest.approx(3, abs=0.07)
    assert states["B"].mean() == pytest.approx(3, abs=0.07)


def test_filtered_and_smoothed_states_agree_with_the_forward_backward_algorithm():
    """A state has a standard deviation of about 2, and thousands of ancestors are left, so 0.25 is 5 errors."""
    moves, filtered, ess, state = exact_moves(), [], [], COUNTS == 3
    for move, chance in zip(moves, CHANCES, strict=True):
        ahead = state @ move
        filtered.append(state := ahead * chance / (ahead @ chance))
        ess.append((ahead @ chance) ** 2 / (ahead @ chance**2))
    smoothed, later = [], np.ones(31)
    for move, chance, state in zip(moves[::-1], CHANCES[::-1], filtered[::-1], strict=True):
        smoothed.insert(0, state * later / (state @ later))
        later = move @ (chance * later)
    found = epidsl.parse(SIS + "observe new = incidence(infection)").filter(ILL, particles=50_000, seed=1)
    assert found.filtered["I"].mean(axis=0) == pytest.approx(filtered @ COUNTS, abs=0.25)
    assert found.smoothed["I"].mean(axis=0) == pytest.approx(smoothed @ COUNTS, abs=0.25)
    assert np.abs((np.array(filtered) - smoothed) @ COUNTS).max() > 0.5
    assert found.ess / 50_000 == pytest.approx(ess, abs=0.02)
    assert found.smoothed["new"].min() >= 0
    assert (np.diff(found.ancestors) >= 0).all()


def test_what_goes_wrong_is_named():
    model = epidsl.parse(SIS)
    with pytest.raises(epidsl.RunError, match=r"E1223.*collapsed: none of 50 particles could give row 3"):
        model.filter({"t": [1, 2], "ill": [3, 31]}, particles=50, seed=1)
    with pytest.raises(ValueError, match=r"time 4\.5 lies between two steps of 1;"):
        model.log_likelihood(ILL, particles=50, method="binomial", dt=1)
    with pytest.raises(ValueError, match="stochastic method"):
        model.log_likelihood(ILL, particles=50, method="ode")
    with pytest.raises(ValueError, match="give particles too"):
        model.log_likelihood(ILL, method="binomial")
    for method in ("exact", "binomial"):
        with pytest.raises(epidsl.RunError, match="E0901"):
            epidsl.parse(SIS + "I -> S @ 0.01 * (10 - I)").log_likelihood(ILL, particles=300, method=method, seed=1)
    with pytest.warns(RuntimeWarning, match="particles would bring that down to 1"):
        epidsl.parse(SIS.replace("Binomial(I, 0.8)", "Normal(I, 0.4)")).log_likelihood(ILL, particles=8, seed=1)


def test_if2_under_binomial_finds_the_maximum():
    """Of 200, each leaves in a step with the probability 1 - exp(-mu / 2), so the estimate has a closed form."""
    left = np.array([200, 163, 137, 108, 90, 71])
    model = epidsl.parse("param mu = 0.5\ncompartment X = 200\nX -> 0 @ mu\ndata y ~ Normal(X, 0.3)")
    fit = model.fit({"t": range(1, 6), "y": left[1:]}, "mu", particles=1000, iterations=15, method="binomial", seed=1)
    assert fit.params["mu"] == pytest.approx(-np.log(left[1:].sum() / left[:-1].sum()), abs=0.008)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*W1229")
@pytest.mark.parametrize("draws", [150, pytest.param(4000, marks=pytest.mark.slow)])
def test_particle_mcmc_agrees_with_quadrature_of_the_exact_likelihood(draws):
    """The mean is within 5 of its standard errors, and the ODE model's posterior is far narrower."""
    model = epidsl.parse(SIS.replace("param beta = 1.2, ", "param beta = 1.2 in 0.3..3\nparam "))
    grid = np.linspace(0.3, 3, 55)
    weights = np.exp([forward(COUNTS == 3, exact_moves(beta), CHANCES) for beta in grid])
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    found = model.sample(ILL, "beta", particles=100, chains=2, draws=draws, warmup=60, seed=1).summary().loc["beta"]
    assert abs(found["mean"] - mean) < 5 * sd / np.sqrt(found["ess"]) < 0.6 * sd
    assert abs(found["sd"] / sd - 1) < 5 / np.sqrt(2 * found["ess"])


def _outbreak(name):
    path = SHARED / "data" / "outbreaks" / name
    if not path.exists():
        pytest.skip(f"{path} is absent")
    return path


def test_the_boarding_school_has_the_likelihood_that_pomp_finds():
    text = "compartment S = 762, I = 1, R\nS + I -> 2 I @ 1.8 / 763\nI -> R @ 0.5\n"
    text += "data in_bed ~ NegBinomial(mean=I, size=10)"
    data = _outbreak("boarding_school_1978.csv")
    found = epidsl.parse(text).log_likelihood(
        data, start="1978-01-21", particles=10_000, method="binomial", dt=1 / 12, seed=1
    )
    assert found == pytest.approx(-61.81, abs=0.1)


@pytest.mark.slow
def test_london_has_the_published_likelihood(tmp_path):
    """He, Ionides and King (2010) give -3804.9."""
    years, people, births = np.loadtxt(_outbreak("london_demography.csv"), delimiter=",", skiprows=1).T
    days = np.arange(0, 5118, 7)
    for name, knots, heights in (("population", years, people), ("births", years + 4.5, births)):
        curve = interpolate.CubicSpline(knots, heights)(1949.99589 + (days - 1) / 365.25)
        np.savetxt(tmp_path / f"measles_{name}.csv", np.c_[days, curve], delimiter=",", header="t,value", comments="")
    text = (SHARED / "workloads" / "measles.epi").read_text()
    (tmp_path / "measles.epi").write_text(text.replace("~ Normal(", "~ Rounded(Normal(").rstrip() + ")")
    with _outbreak("london_measles.csv").open() as file:
        rows = [(datetime.date.fromisoformat(date), float(cases)) for date, cases in list(csv.reader(file))[1:]]
    data = {"t": [(date - datetime.date(1949, 12, 30)).days for date, _ in rows], "cases": [cases for _, cases in rows]}
    found = epidsl.load(tmp_path / "measles.epi").log_likelihood(data, particles=10_000, filters=3, seed=1)
    assert found == pytest.approx(-3804.9, abs=3)
