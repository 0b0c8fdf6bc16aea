"""Growth, herd immunity, final size and extinction, against closed forms and simulation."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

import epidsl
from tests.analysis.reports import report_of

SIR = "compartment S = 999, I = 1, R\nS + I -> 2 I @ 0.0005\n"
VECTORS = """compartment M = 3000, V, S = 499, I = 1, R
0 -> M @ 300
M -> V @ 0.12 * I / 500
M -> 0 @ 0.1
V -> 0 @ 0.1
S -> I @ 0.15 * V / 500
I -> R @ 0.1
"""


def outbreak(text, budget=0):
    return report_of(text, budget=budget).outbreak


def final_size(r0, susceptible=1.0):
    return brentq(lambda z: z - susceptible * (1 - math.exp(-r0 * z)), 1e-6, 1)


@pytest.mark.parametrize(
    ("recovery", "transform"),
    [
        ("I -> R @ 0.2", lambda s: 0.2 / (0.2 + s)),
        ("I|T -> R @ T + 5", lambda s: math.exp(-5 * s)),
        ("I|T -> R @ T + Gamma(shape=2.5, mean=5)", lambda s: (1 + 2 * s) ** -2.5),
        ("I|T -> R @ T + Uniform(2, 8)", lambda s: (math.exp(-2 * s) - math.exp(-8 * s)) / (6 * s)),
    ],
)
def test_an_sir_with_any_infectious_period(recovery, transform):
    found = outbreak(SIR + recovery)
    rate = brentq(lambda r: 0.5 * (1 - transform(r)) / r - 1, 1e-6, 1, xtol=1e-14)
    assert (found.growth_rate.value, found.doubling_time.value) == pytest.approx((rate, math.log(2) / rate))
    assert found.dies_out["I"].value == pytest.approx(brentq(lambda q: transform(0.5 * (1 - q)) - q, 0, 0.99))
    assert (found.herd_immunity.value, found.final_size.value) == pytest.approx((0.6, final_size(2.5)))


def test_below_the_threshold_nothing_grows():
    found = outbreak(SIR + "I|T -> R @ T + 1")
    assert found.growth_rate.value == pytest.approx(brentq(lambda r: 0.5 * -math.expm1(-r) / r - 1, -5, -0.1))
    values = (found.doubling_time, found.herd_immunity, found.final_size, found.dies_out["I"])
    assert [quantity.value for quantity in values] == [None, 0, 0, 1]


def test_the_final_size_counts_the_immune_and_ignores_a_counter():
    text = "compartment S = 799, I = 1, R = 200, C\nS + I -> 2 I + C @ 0.0005\nI -> R @ 0.2"
    assert outbreak(text).final_size.value == pytest.approx(final_size(2.5, 0.8))


def test_the_final_size_from_equations_and_near_the_threshold():
    text = "compartment I = 10, R\nI' = 0.201 * I * (1000 - I - R) / 1000 - 0.2 * I\nR' = 0.2 * I"
    found = outbreak(text)
    assert found.final_size.value == pytest.approx(final_size(1.005), rel=1e-5)
    assert found.dies_out["I"].value is None


@pytest.mark.parametrize("replacement", ["R -> S @ 0.01", "0 -> S @ 10\nS -> 0 @ 0.01\nR -> 0 @ 0.01"])
def test_there_is_no_final_size_where_the_susceptible_are_replaced(replacement):
    found = outbreak(f"{SIR}I -> R @ 0.2\n{replacement}")
    assert found.final_size.value is None
    assert "replaced" in " ".join(found.notes)


def test_a_final_size_that_depends_on_the_stay_is_not_guessed():
    text = "compartment S = 999, I = 1, R, D\nS -> I @ 0.5 * I / (S + I + R)\nI|T -> <0.5; R> + <0.5; D> @ T + 5"
    assert outbreak(text).final_size.value is None


def test_only_the_hosts_of_a_vector_are_made_immune():
    found = outbreak(VECTORS)
    assert found.hosts == ("S", "I", "R")
    assert found.herd_immunity.value == pytest.approx(1 - 1 / (0.15 * 0.12 * 6 / 0.01))
    # Bartlett's (1964) probability for one infected host.
    assert found.dies_out["I"].value == pytest.approx(0.1 * (0.15 + 0.1) / (0.15 * (0.72 + 0.1)))


def test_making_that_share_immune_brings_r0_to_1():
    text = (
        "param p = 0\ncompartment S = 1 - p, I, W, R = p\nS -> I @ 0.3 * I + 0.4 * W\nI -> I + W @ 0.1\nW -> 0 @ 0.2\n"
    )
    text += "I -> 2 I @ 0.02\nI -> R @ 0.25"
    share = outbreak(text).herd_immunity.value
    assert report_of(text, f"p={share}", budget=0).r0.number.value == pytest.approx(1)


@pytest.mark.slow
def test_extinction_agrees_with_exact_simulation():
    """A false alarm has probability 6e-5: the limit is four standard errors. The susceptible are not depleted."""
    text = """time 0..45
    compartment E = 1, I, H
    I -> I + E @ 0.55 * (E + I + H < 40)
    H -> H + E @ 0.2 * (E + I + H < 40)
    E|T -> <0.7; I> + <0.3; H> @ T + Uniform(0.5, 1.5)
    I|T -> H @ T + Gamma(shape=3, mean=3)
    I -> 0 @ 0.05
    H -> 0 @ 0.5
    """
    chance, runs = outbreak(text).dies_out["E"].value, 3000
    result = epidsl.parse(text).run("exact", runs=runs, seed=1, times=[45], threads=1)
    ended = np.mean(sum(result[name][:, -1] for name in "EIH") == 0)
    assert abs(ended - chance) < 4 * math.sqrt(chance * (1 - chance) / runs)
