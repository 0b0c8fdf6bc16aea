"""Orders of convergence and laws, against closed forms. Each assertion on a sample is false once in a million."""

import numpy as np
import pytest
from scipy import linalg, stats

import epidsl
from tests.support.statistics import assert_mean, assert_real_law, assert_share, assert_uncorrelated


def run(text, times, runs, method="sde", **options):
    return epidsl.parse(text).run(method, times=times, runs=runs, seed=1, threads=1, **options)


def assert_moments(sample, mean, variance):
    assert_mean(sample, mean)
    assert_mean((sample - mean) ** 2, variance, "variance")


def order(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


def test_svir_has_the_reference_moments_and_stays_positive():
    result = epidsl.load("svir").run(every=0.05, runs=10_000, seed=1, threads=1)
    means = {20: (12825975.5, 22189470.3, 18092.021, 73.528), 60: (11637130.4, 12548242.6, 13297.764, 111.908)}
    deviations = {20: (587268, 665878, 180.96, 2.062), 60: (846858, 653712, 230.36, 4.911)}
    for row in means:
        for name, mean, deviation in zip("SVIR", means[row], deviations[row], strict=True):
            assert_moments(result[name][:, row], mean, deviation**2)
    assert all((result[name][:, 1:] > 0).all() for name in "SVIR")


# The vars u and w are the Wiener processes themselves, of which the solution at t = 1 is a known function.
SOLVED = {
    "geometric": ("compartment x = 1\nx -> 2 x @ 0.5\nnoise W: x += 0.8 * x", lambda u, w: np.exp(0.18 + 0.8 * w)),
    "two that commute": (
        "compartment x = 1\nnoise W: x += 0.6 * x\nnoise U: x -= 0.5 * x",
        lambda u, w: np.exp(0.6 * w - 0.5 * u - 0.305),
    ),
    "nonlinear": ("var x\nx' = x / 2 + sqrt(1 + x^2)\nnoise W: x += sqrt(1 + x^2)", lambda u, w: np.sinh(1 + w)),
    "with time": ("var x\nx' = w^3 + 3 * t * w\nnoise W: x += 3 * t * w^2", lambda u, w: w**3),
}


@pytest.mark.parametrize("name", SOLVED)
def test_strong_order_is_one(name):
    text, solution = SOLVED[name]
    # Longer steps would be shortened by the kernel, which flatters them.
    steps, errors = [1 / 64, 1 / 256, 1 / 1024], []
    for dt in steps:
        result = run(f"{text}\nvar u, w\nnoise W: w += 1\nnoise U: u += 1", [1], 1000, dt=dt)
        errors.append(abs(result["x"] - solution(result["u"], result["w"])).mean())
    assert order(steps, errors) > 0.9


def test_a_product_of_two_processes_is_exact():
    result = run("var x, u, w\nnoise W: w += 1, x += u\nnoise U: u += 1, x += w", [1], 50, dt=0.25)
    np.testing.assert_allclose(result["x"], result["u"] * result["w"], atol=1e-12)


def test_weak_order_is_one_where_the_noise_does_not_commute():
    """x is the integral of w du, whose variance is 1/2."""
    steps = [1 / 2, 1 / 4, 1 / 8]
    text = "var x, u, w\nnoise W: w += 1\nnoise U: u += 1, x += w"
    errors = [abs((run(text, [1], 400_000, dt=dt)["x"] ** 2).mean() - 0.5) for dt in steps]
    assert 0.75 < order(steps, errors) < 1.25


def test_weak_order_of_the_mean_is_two():
    steps, text = [1 / 8, 1 / 16, 1 / 32], "compartment x = 1\nx -> 2 x @ 1\nnoise W: x += 0.001 * x"
    errors = [abs(run(text, [1], 100_000, dt=dt)["x"].mean() - np.e) for dt in steps]
    assert order(steps, errors) > 1.7


def test_a_family_of_processes_is_independent_and_a_shared_one_is_not():
    result = run("index a in 1..3\nvar x[a], y[a]\nnoise W[a]: x[a] += a\nnoise Z: y[a] += a", [4], 20_000, dt=2)
    x, y = result["x"][:, 0], result["y"][:, 0]
    for a in range(3):
        assert_real_law(x[:, a], stats.norm(0, 2 * (a + 1)).cdf)
        assert_uncorrelated(x[:, a], x[:, a - 1])
        assert_uncorrelated(x[:, a] ** 2, x[:, a - 1] ** 2)
        np.testing.assert_allclose(y[:, a], (a + 1) * y[:, 0], atol=1e-12)


def test_a_coefficient_that_swings_faster_than_the_default_step():
    result = run("var x\nnoise W: x += sin(2 * pi * t)", [200], 1500)
    assert_moments(result["x"][:, 0], 0, 100)


def test_a_stiff_drift_has_the_right_spread():
    result = run("var x = 5\nx' = 2000 * (1 - x)\nnoise W: x += 3", [0.1], 4000)
    assert_real_law(result["x"], stats.norm(1, 3 / 4000**0.5).cdf)


def test_a_long_dt_is_safe_on_a_stiff_drift():
    text = "compartment A = 100, B\nA -> B @ 3000\nB -> A @ 1000\nvar w\nnoise W: w += 1"
    np.testing.assert_allclose(run(text, [2], 2, dt=1)["A"], 25, rtol=0.02)


@pytest.mark.parametrize("kind", ["compartment", "var"])
@pytest.mark.parametrize("inflow", [1.0, 0.3])
def test_a_square_root_diffusion_has_its_law(kind, inflow):
    """By Feller's condition it stays above 0 with an inflow of 0.5 or more."""
    x = run(f"{kind} x = 0.2\nx' = {inflow} - x\nnoise W: x += sqrt(x)", np.linspace(0, 2, 101), 4000)["x"]
    scale = (1 - np.exp(-2)) / 4
    assert_real_law(x[:, -1], stats.ncx2(4 * inflow, 0.2 * np.exp(-2) / scale, scale=scale).cdf)
    assert x.min() > 0 if inflow > 0.5 else x.min() >= 0


def test_strong_proportional_noise_stays_positive_at_any_dt():
    assert run("compartment x = 1\nx -> 0 @ 1\nnoise W: x += 3 * x", [1, 2, 3], 5000, dt=1)["x"].min() > 0


def test_a_branching_diffusion_dies_out_as_often_as_it_should():
    x = run("compartment x = 1\nnoise W: x += sqrt(x)", [2], 10_000)["x"][:, 0]
    assert_share((x == 0).sum(), len(x), np.exp(-1))
    assert_mean(x, 1)


def test_a_threshold_is_met_at_the_time_of_first_passage():
    result = run("var x, hit\nnoise W: x += 1\non x > 1: set hit = 1", [1], 20_000, dt=0.05)
    assert_share(result["hit"].sum(), 20_000, 2 * stats.norm.sf(1))


def test_langevin_immigration_and_death_has_poisson_moments():
    text = "compartment X\nborn: 0 -> X @ 500\nX -> 0 @ 0.5\nobserve births = incidence(born)"
    result = run(text, [0, 2, 4], 10_000, "langevin")
    mean = 1000 * (1 - np.exp(-2))
    assert_moments(result["X"][:, 2], mean, mean)
    assert_moments(result["births"][:, 2], 1000, 1000)


def test_langevin_branches_are_multinomial():
    text = "compartment X = 5000, A, B\ngo: X -> <0.3; A> + <0.7; B> @ 1\nobserve gone = count(go)"
    result = run(text, [1], 10_000, "langevin")
    for name, share in (("A", 0.3), ("B", 0.7), ("gone", 1)):
        chance = share * (1 - np.exp(-1))
        assert_moments(result[name][:, 0], 5000 * chance, 5000 * chance * (1 - chance))
    np.testing.assert_allclose(result["gone"], result["A"] + result["B"])


def test_langevin_lets_a_few_cases_die_out_as_often_as_they_should():
    text = "compartment E, I = 2\nI -> E + I @ 0.6\nE -> I @ 0.5\nI -> 0 @ 0.3"
    result = run(text, [45], 2000, "langevin")
    assert_share((result["E"] + result["I"] == 0).sum(), 2000, 0.25)


def test_langevin_makes_nobody_out_of_nothing():
    result = run("compartment X = 60, Y\nX -> Y @ 0.01\nY -> 0 @ 1\nX -> 0 @ 0.49", [8], 10_000, "langevin")
    assert_mean(result["X"][:, 0], 60 * np.exp(-4))
    assert_mean(result["Y"][:, 0], 1.2 * (np.exp(-4) - np.exp(-8)))


def test_langevin_adds_to_declared_noise():
    result = run("compartment X = 400\nX -> 2 X @ 1\nX -> 0 @ 0.5\nnoise W: X += 0.1 * X", [1], 10_000, "langevin")
    mean, square = linalg.expm(np.array([[0.5, 0], [1.5, 1.01]])) @ [400, 400**2]
    assert_moments(result["X"][:, 0], mean, square - mean**2)
