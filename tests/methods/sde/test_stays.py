"""Timed arrows under `sde` and `langevin`, against closed forms and against the same model in stages."""

import numpy as np
import pytest
from scipy import integrate, stats

import epidsl
from tests.support.statistics import assert_binomial, assert_mean, assert_real_law

SEIR = """
time 0..40
compartment S = 9900, E = 60, I = 40, R, D
S + I -> E + I @ 0.8 / 10000
onset: E|T -> <0.9; I> + <0.1; R> @ T + Gamma(shape=2, mean=4)
I|T -> R @ T + Exponential(mean=3)
I -> D @ 0.05
observe cases = count(onset)
"""


def test_without_noise_the_error_is_of_second_order():
    def derivative(_, y):
        s, first, second, i, _ = y
        new = 0.8e-4 * s * i
        return [-new, new - first / 2, (first - second) / 2, 0.45 * second - (1 / 3 + 0.05) * i, second / 2]

    exact = integrate.solve_ivp(derivative, (0, 40), [9900, 60, 0, 40, 0], t_eval=range(41), rtol=1e-10).y
    model = epidsl.parse(SEIR)
    errors = [abs(model.run("sde", dt=dt)["I"][0] - exact[3]).max() / exact[3].max() for dt in (0.5, 0.25)]
    assert 3 < errors[0] / errors[1] < 5
    result = model.run("sde")
    assert result["I"][0] == pytest.approx(exact[3], abs=2e-3 * exact[3].max())
    assert result["cases"][0] == pytest.approx(exact[4], abs=2e-3 * exact[4].max())
    assert sum(result[name] for name in "SEIRD") == pytest.approx(10000, rel=1e-8)


def test_pulses_ages_and_conditions_keep_their_times():
    text = """
    time 0..10
    compartment A, B, C, Old, Late
    init Old = 70 aged 2
    at 1.3: add 100 to A
    A|T -> B @ T + 2.7
    B|T -> C @ T + 2.5
    Old|T -> 0 @ T + 5
    on C > 50: add 1 to Late
    """
    result, t = epidsl.parse(text).run("sde"), np.arange(11)
    for name, expected in {
        "A": 100 * ((t > 1) & (t < 4)),
        "C": 100 * (t > 6),
        "Old": 70 * (t < 3),
        "Late": t > 6,
    }.items():
        assert result[name][0] == pytest.approx(1.0 * expected, abs=1e-7), name


def test_noise_scales_the_occupants_while_they_leave():
    text = "compartment X = 1000\nX|T -> 0 @ T + Uniform(0, 4)\nnoise W: X += 0.3 * X"
    left = epidsl.parse(text).run(times=[1], runs=2000, dt=0.05, seed=1)["X"]
    assert_real_law(np.log(left / 750), stats.norm(-0.045, 0.3).cdf)


def test_langevin_has_the_noise_of_stays_and_of_branches():
    text = """
    compartment X = 4000, A, B, Q
    X|T -> <0.3; A> + <0.7; B> @ T + Gamma(shape=3, mean=2)
    0 -> Q @ 500
    Q|T -> 0 @ T + Uniform(0.5, 1.5)
    """
    model = epidsl.parse(text)
    result = model.run("langevin", times=[2], runs=1500, dt=0.1, seed=1, threads=1)
    gone = stats.gamma(3, scale=2 / 3).cdf(2)
    assert_binomial(result["X"], 4000, 1 - gone)
    assert_binomial(result["A"], 4000, 0.3 * gone)
    assert_mean(result["Q"][:, 0], 500)
    assert_mean((result["Q"][:, 0] - 500) ** 2, 500)
    assert (model.run("langevin", times=[2], runs=3, dt=0.1, seed=1, threads=2)["Q"] == result["Q"][:3]).all()


def test_particles_keep_their_cohorts():
    text = "compartment X = 100, Y\nX|T -> Y @ T + 1.5\nY|T -> 0 @ T + Uniform(0, 4)\ndata y ~ Normal(Y, 2)"
    found = epidsl.parse(text).filter({"t": [1, 2, 3, 4], "y": [0, 88, 60, 37]}, particles=300, method="sde", dt=0.04)
    assert found.smoothed["Y"] == pytest.approx(np.tile([0, 87.5, 62.5, 37.5], (300, 1)), abs=0.5)


@pytest.mark.parametrize("arrow", ["X|T -> Y @ T + 1 + T / 2", "X|T -> <Y < 5; Y> + <Y >= 5; Z> @ T + 1"])
def test_what_one_table_cannot_serve_is_refused(arrow):
    with pytest.raises(epidsl.RunError, match=r"E0801.*sde and langevin cannot honour"):
        epidsl.parse(f"compartment X = 10, Y, Z\n{arrow}").run("sde", until=3)
