"""Models with noise. An estimate may miss by four of its errors: a false alarm about once in 10,000 seeds."""

import pytest
import sympy
from scipy.integrate import quad

import epidsl
from tests.analysis.reports import report_of, same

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
