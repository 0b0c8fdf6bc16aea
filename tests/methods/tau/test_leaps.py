"""Against closed forms and `exact`. Each statistical assertion has the false-alarm rate `statistics.ALARM`."""

import numpy as np
import pytest
from scipy import integrate, stats

import epidsl
from tests.support.statistics import assert_poisson, assert_share

# A large population that keeps the kernel leaping while the rest of a model is small.
BUSY = "\ncompartment Crowd = 1e6\n0 -> Crowd @ 1e5\nCrowd -> 0 @ 0.1"


def run(text, times, runs=1, **options):
    """With an `rtol`, even the default one, a run may leap from its start."""
    return epidsl.parse(text).run("tau", times=times, runs=runs, **{"seed": 1, "threads": 1, "rtol": 0.03, **options})


@pytest.mark.parametrize("background", ["", BUSY], ids=["alone", "leaping"])
@pytest.mark.parametrize(("recovery", "chance"), [("I -> 0 @ 1", 0.5), ("I|T -> 0 @ T + 1", 0.20318787)])
def test_extinction_from_one_case(recovery, chance, background):
    text = f"compartment I = 1\nvar going = 1\nI -> 2 I @ 2 * going\n{recovery}\non I >= 30: set going = 0{background}"
    runs = 1000 if background else 10_000
    assert_share(int(run(text, [25], runs)["going"].sum()), runs, chance)


def test_the_stationary_law_keeps_its_variance():
    assert_poisson(run(BUSY, [60], 3000)["Crowd"], 1e6)


def test_exponential_growth_is_unbiased_to_a_thousandth_and_a_half():
    assert run("compartment X = 1e8\nX -> 2 X @ 1", [5])["X"][0, 0] == pytest.approx(1e8 * np.exp(5), rel=1.5e-3)


def test_counts_stay_whole_and_conserved():
    text = "compartment S = 1e7, I = 20, R\nS + I -> 2 I @ 3e-6\nI|T -> R @ T + Gamma(shape=3, mean=2)\nI -> R @ 0.3"
    result = run(text, np.arange(0, 20, 0.5), 5, rtol=0.3)
    counts = np.array([result[name] for name in "SIR"])
    assert counts.min() == 0
    assert (counts.sum(axis=0) == 1e7 + 20).all()


def test_events_and_the_stays_that_they_start_are_on_time():
    text = f"compartment X, Y\nat 1.25: add 1e7 to X\nX|T -> Y @ T + 3\nvar when\non Y > 0: set when = t{BUSY}"
    result = run(text, [1.24, 1.25, 4.24, 4.25, 9])
    assert result["X"][0].tolist() == [0, 1e7, 1e7, 0, 0]
    assert result["when"][0, -1] == 4.25


def test_a_condition_fires_at_its_very_count_or_time():
    text = "compartment X = 1000\nvar seen, when\nX -> 2 X @ 1\non X >= 1e7: set seen = X\non t * t > 2: set when = t"
    result = run(text, [12], 20)
    assert (result["seen"] == 1e7).all()
    assert result["when"] == pytest.approx(np.sqrt(2), rel=1e-12)


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        ("1e9 * exp(-((t - 37.3) / 0.001)^2)", 1e6 * np.sqrt(np.pi)),
        ("schedule(0: 1e4, 50: 1e9, 50.001: 0)", 1.5e6),
        ("if(t > 20 and t < 20.01, 1e8, 1e4)", 1e6 + 99.99e4),
        ("1e5 * (1 + 0.1 * sin(2 * pi * t))", 1e7),
    ],
)
def test_no_pulse_is_leapt_over(rate, total):
    assert run(f"compartment X\n0 -> X @ {rate}", [100], 20)["X"].mean() == pytest.approx(total, rel=1e-3)


def test_a_branch_that_changes_with_time():
    text = "compartment A, B\nlet p = if(t < 3, 0.9, 0.1)\n0 -> <p; A> + <1 - p; B> @ 1e8"
    assert run(text, [10])["A"][0, 0] == pytest.approx(3.4e8, rel=1e-3)


@pytest.mark.parametrize(
    ("stay", "law"),
    [("Gamma(shape=3, mean=3)", stats.gamma(3)), ("Uniform(1, level)", stats.uniform(1, 4))],
)
def test_random_stays_compete_with_a_rate(stay, law):
    times = np.arange(0.5, 5, 0.5)
    result = run(f"var level = 5\ncompartment X = 1e9\nX|T -> 0 @ T + {stay}\nX -> 0 @ 0.2", times)
    assert result["X"][0] / 1e9 == pytest.approx(law.sf(times) * np.exp(-0.2 * times), abs=2e-3)


def test_a_flow_through_fixed_stays():
    text = "compartment A, B, C\n0 -> A @ 1e8\nA|T -> B @ T + 2\nB|T -> C @ T + 3\nB -> 0 @ 0.4"
    assert run(text, [20])["C"][0, 0] == pytest.approx(15e8 * np.exp(-1.2), rel=3e-3)


def test_ages():
    result = run("compartment X\ninit X = 1e9 aged Uniform(0, 10)\nX|T -> 0 @ T + 10", [2.5, 7])
    assert result["X"][0] == pytest.approx([7.5e8, 3e8], rel=2e-3)


def test_a_run_depends_on_the_seed_and_its_number_alone():
    text = "compartment X\n0 -> X @ 1e5\nX|T -> 0 @ T + Uniform(0, 9)\nX -> 0 @ 0.02"
    assert (run(text, [4, 12], 4)["X"] == run(text, [4, 12], 6, threads=3)["X"][:4]).all()


def test_an_invalid_rate_stops_the_run():
    with pytest.raises(epidsl.RunError, match="E0901"):
        run("compartment X\n0 -> X @ 1e7 * (5 - t)", [10])


@pytest.mark.slow
def test_covid_is_within_a_hundredth_of_each_peak():
    """Beyond the 1%, four standard errors are allowed, which matter for the few imported cases alone."""
    model = epidsl.load("covid")
    options = {"scenario": "exp3", "every": 10, "runs": 200, "seed": 1}
    tau, exact = model.run("tau", rtol=0.03, **options), model.run("exact", **options)
    for name in ("S", "L", "I", "V", "U", "Z", "D", "latent", "infectious", "isolated", "immune"):
        error = np.sqrt((tau[name].var(axis=0) + exact[name].var(axis=0)) / 200)
        gap, peak = np.abs(tau[name].mean(axis=0) - exact[name].mean(axis=0)), exact[name].mean(axis=0).max(axis=0)
        assert (gap <= np.maximum(0.01 * peak, 4 * error)).all(), name


def test_ages_with_two_random_exits():
    exits = "X|T -> A @ T + Gamma(shape=2, mean=1)\nX|T -> 0 @ T + Weibull(shape=2, scale=2)"
    found = run(f"compartment X, A\ninit X = 1e10 aged Uniform(0, 1)\n{exits}", [0.5])["X"][0, 0]

    def lasting(time):
        return stats.gamma.sf(time, 2, scale=0.5) * np.exp(-((time / 2) ** 2))

    share = integrate.quad(lambda age: lasting(age + 0.5) / lasting(age), 0, 1)[0]
    assert found == pytest.approx(1e10 * share, rel=1e-3)


@pytest.mark.parametrize(
    ("stay", "law", "error"),
    [("Uniform(0, 100)", stats.uniform(0, 100), 0.005), ("Exponential(mean=365)", stats.expon(scale=365), 0.03)],
)
def test_those_who_enter_together_leave_without_ripples(stay, law, error):
    """Within a span of the table the rate of leaving is constant, which the second law's is not."""
    times = np.arange(500.0)
    daily = np.diff(run(f"compartment X = 1e10, Y\nX|T -> Y @ T + {stay}", times)["Y"][0])
    expected = 1e10 * np.diff(law.cdf(times))
    assert daily == pytest.approx(expected, abs=error * expected.max())


def test_stays_that_follow_each_other_in_one_compartment():
    found = run("compartment X = 1e9, Y\nX|T -> X + Y @ T + Gamma(shape=20, mean=1)", [30])["Y"][0, 0]
    assert found == pytest.approx(1e9 * stats.gamma.cdf(30, 20 * np.arange(1, 60), scale=1 / 20).sum(), rel=1e-3)


@pytest.mark.slow
def test_a_run_that_begins_with_clocks_keeps_them_when_it_goes_on_in_leaps():
    """Leaps take over at about t = 11, among some 150,000 clocks. The counts are Poisson, and within 6 deviations."""
    text = "compartment Q, W, Late\n0 -> Q @ 50000\nQ|T -> W @ T + Uniform(1, 5)\n"
    model = epidsl.parse(text + "at 2: add 7 to Late\nLate|T -> 0 @ T + 10.5")
    result = model.run("tau", times=[12.4, 13, 5000], runs=3, seed=1, threads=1)
    assert (result["Late"] == [7, 0, 0]).all()
    assert (abs(result["Q"] - 150_000) < 6 * 150_000**0.5).all()
    assert (abs(result["W"][:, 1] - 500_000) < 6 * 500_000**0.5).all()
    assert (model.run("tau", times=[12.4, 13, 5000], runs=3, seed=1, threads=3)["Q"] == result["Q"]).all()
