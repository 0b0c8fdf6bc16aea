"""Models with noise. An estimate may miss by four of its errors: a false alarm about once in 10,000 seeds."""

import numpy as np
import pytest
import sympy
from scipy.integrate import quad

import epidsl
from tests.analysis.reports import AMPLE, report_of, same

beta, gamma, mu, sigma, N = sympy.symbols("beta gamma mu sigma N")

# Gray, Greenhalgh, Hu, Mao and Pan (2011): extinction if R0 - sigma^2 N^2 / (2 gamma) < 1.
SIS = """
param beta = 0.5, gamma = 45, sigma = 0.035, N = 100
compartment S = N - 1, I = 1
S + I -> 2 I @ beta
I -> S @ gamma
noise W: S -= sigma * S * I, I += sigma * S * I
"""
OPEN = "compartment S = 1, E, I = 0.01\n0 -> S @ 1\nS -> 0 @ 1\nI -> 0 @ 1\n"


def test_noise_ends_an_epidemic_with_r0_above_one():
    report = report_of(SIS)
    assert same(report.noise.growth.rate.formula, beta * N - gamma - sigma**2 * N**2 / 2)
    assert (report.noise.growth.rate.value, report.noise.growth.error) == (pytest.approx(-1.125), None)
    # Beside the line S + I = N, the terms sigma^2 S^2 / 2 have no bound.
    assert report.noise.bound is None


@pytest.mark.parametrize(("size", "ends"), [(0.035, True), (0.03, False)])
def test_the_verdict_says_so(size, ends, tmp_path):
    report = epidsl.parse(SIS).stability(params={"sigma": size}, budget=0)
    assert ("noise ends the epidemic" in report.to_dict()["verdict"]) == ends
    assert report.to_dict()["noise"]["growth_rate"]["value"] == pytest.approx(5 - size**2 * 5000)
    for ending in ("txt", "md", "tex", "html"):
        report.save(path := tmp_path / f"report.{ending}")
        assert "generator" in path.read_text(encoding="utf-8")


def test_an_estimate_where_the_susceptible_move():
    """S has an inverse gamma law, with shape 9 and scale 8."""
    growth = report_of(OPEN + "S => I @ 3 * S^2 * I\nnoise W: S += 0.5 * S\nnoise V: I += I", budget=0).noise.growth
    assert growth.error < 0.1
    assert growth.rate.value == pytest.approx(3 * 64 / (8 * 7) - 1.5, abs=4 * growth.error)


def test_an_estimate_with_two_infected_compartments():
    """The logarithm v of E / I is a diffusion on the line, whose stationary density is known."""
    text = OPEN + "S + I -> E + I @ 2\nE -> I @ 1\nnoise W: E += E"
    growth = report_of(text, budget=0).noise.growth

    def mean(weight):
        v = sympy.Symbol("v")
        density = sympy.exp(2 * (-2 * sympy.exp(-v) - sympy.exp(v) - v / 2))
        return quad(sympy.lambdify(v, density * weight(v)), -6, 6)[0]

    assert growth.error < 0.02
    assert growth.rate.value == pytest.approx(mean(sympy.exp) / mean(lambda _: 1) - 1, abs=4 * growth.error)


@pytest.mark.parametrize("term", ["0.1", "sqrt(I)"])
def test_noise_that_does_not_shrink_with_the_infected_gives_no_rate(term):
    noise = report_of(f"{OPEN}S + I -> 2 I @ 2\nnoise W: I += {term}", budget=0).noise
    assert noise.growth is None
    assert "in proportion" in noise.notes[-1]


ONE = "time 0..10\nparam k = 1, s = 0.1\ncompartment X = 5\n0 -> X @ 1\nnoise W: X += s * X\n"
SWITCHED = "var v = 1\nat 1: set v = {}\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    "rest",
    [
        "X => 0 @ if(t < 1, k * X, 50)",
        "X => 0 @ 50 * sin(t)^2",
        "X => 0 @ schedule(0: 0, 1: 50)",
        "X -> 0 @ log(1 + t)",
        "X -> 0 @ k\nnoise V: X += t",
        SWITCHED.format(0) + "X => 0 @ 50 * (1 - v)",
        "var v = 1\nevery 1: set v = v + 1\nX -> 0 @ v",
        "X -> 0 @ k\nat 3: set X = 0",
    ],
)
def test_positivity_is_not_claimed_from_the_start_alone(rest):
    report = epidsl.parse(ONE + rest).stability(budget=AMPLE)
    assert report.to_dict()["noise"]["bound"] is None
    assert "positive stay positive" not in str(report)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rest", "most"),
    [
        ("X -> 0 @ k * (2 + cos(t + 3))", 3),
        ("X -> 0 @ interpolate(0: 1, 5: 4, 6: 2)", 4),
        ("X => 0 @ if(mod(t, 7) < 5, 0, 2 * k * X)", 2),
        ("X -> 0 @ 3 - 2 * exp(-t)", 3),
        (SWITCHED.format(6) + "X -> 0 @ v", 6),
        ("X -> 0 @ k\nevery 1: add 2 to X", 1),
    ],
)
def test_the_bound_takes_the_supremum_over_time(rest, most):
    """Lf = 1 - 1/X - k(t) X + k(t) + s^2 / 2."""
    assert report_of(ONE + rest).noise.bound.value == pytest.approx(1 + most + 0.005)


def test_svir_with_seasons():
    text = epidsl.load("svir").text.replace("c = 0.1, ", "") + "let c = 0.1 * (1 + 0.9 * sin(2 * pi * t))"
    noise = report_of(text).noise
    assert noise.bound.value == pytest.approx(2.1248, abs=1e-9)
    assert noise.generator.has(sympy.sin)
    assert noise.growth is None


def test_the_bound_holds_where_a_divisor_has_a_difference():
    text = "param p = 0.9 in 0..1\ncompartment X = 5, Y = 1\nX -> 0 @ Y / (X + (1 - p) * Y)\nnoise W: X += 0.1 * X"
    noise = report_of(text).noise
    generator = sympy.lambdify(sympy.symbols("X Y"), noise.generator.subs("p", 0.9))
    greatest = generator(*np.meshgrid(*[np.logspace(-6, 6, 25)] * 2)).max()
    assert greatest <= noise.bound.value == pytest.approx(10.005)
