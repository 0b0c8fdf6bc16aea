"""Rates that depend on time, against their integrals. `tests.support.statistics` gives the false-alarm rates."""

from math import cos, e, exp, log, pi, sin, sqrt

import numpy as np
import pytest
from scipy import stats

from tests.support.running import run
from tests.support.statistics import (
    assert_binomial,
    assert_integer_law,
    assert_poisson,
    assert_survival,
    assert_uncorrelated,
)

# Each rate, with its integral from 0 to 4.
RATES = {
    "t": 8,
    "1 + sin(5 * t)": 4 + (1 - cos(20)) / 5,
    "sin(40 * t)^2": 2 - sin(320) / 160,
    "exp(t) / 4": (exp(4) - 1) / 4,
    "8 * (exp(-t) - exp(-2 * t))": 8 * (0.5 - exp(-4) + exp(-8) / 2),
    "sqrt(t)": 16 / 3,
    "log(1 + t)": 5 * log(5) - 4,
    "3 / (0.001 + t)": 3 * log(4001),
    "abs(t - 1)": 5,
    "max(0, 6 * cos(pi * t))": 24 / pi,
    "floor(t)": 6,
    "3 * mod(t, 1.5)": 8.25,
    "if(t > 1 and t < 1.5 or t >= 3, 4, 0)": 6,
    "if(t < 2, sqrt(2 - t), 1)": 2 + 4 * sqrt(2) / 3,
    "schedule(1: 2, 2: 0, 3.5: 8)": 8,
    "interpolate(1: 1, 2: 5, 3: 0)": 6.5,
    "t * schedule(0: 0, 2: 1) + interpolate(0: 0, 8: 2)": 8,
}


@pytest.fixture(scope="module")
def counts():
    lines = [f"compartment X{k}\n0 -> X{k} @ {rate}" for k, rate in enumerate(RATES)]
    result = run("\n".join(lines), [4], 10_000)
    return {rate: result[f"X{k}"] for k, rate in enumerate(RATES)}


@pytest.mark.parametrize("rate", RATES)
def test_a_count_is_poisson_with_the_integral_of_its_rate(counts, rate):
    assert_poisson(counts[rate], RATES[rate])


@pytest.mark.parametrize("runs", [500, pytest.param(10_000, marks=pytest.mark.slow)])
def test_so_it_is_where_intervals_cannot_prove_the_rate_non_negative(runs):
    assert_poisson(run("compartment X\n0 -> X @ t^2 - 2 * t + 1", [4], runs)["X"][:, 0], 28 / 3)


def test_counts_in_separate_stretches_are_independent():
    counts = run("compartment X\n0 -> X @ t", [2, 4], 20_000)["X"]
    assert_poisson(np.diff(counts), 6)
    assert_uncorrelated(counts[:, 0], np.diff(counts))


@pytest.mark.parametrize(
    ("rate", "mean"),
    [("schedule(0: 0, 50: 2)", 4), ("interpolate(50: 0, 52: 5)", 5), ("max(0, t - 50)", 2), ("if(t >= 50, 3, 0)", 6)],
)
def test_a_model_wakes_up_though_every_rate_is_zero_at_the_start(rate, mean):
    counts = run(f"compartment X\n0 -> X @ {rate}", [50, 52], 5000)["X"]
    assert not counts[:, 0].any()
    assert_poisson(counts[:, 1], mean)


@pytest.mark.parametrize("width", [1e-2, 1e-7])
@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        ("exp(-((t - 37.3) / w)^2)", sqrt(pi)),
        ("if(abs(t - 37.3) < w, 1, 0)", 2),
        ("interpolate(37.3 - w: 0, 37.3: 1, 37.3 + w: 0)", 1),
    ],
)
def test_a_pulse_far_narrower_than_the_output_step_is_not_missed(pulse, area, width):
    text = f"param w = 1\ncompartment X\n0 -> X @ 3 / w * {pulse}"
    assert_poisson(run(text, [100], 2000, params={"w": width})["X"], 3 * area)


def test_survival_follows_a_hazard_that_varies():
    times, n = np.linspace(0.1, 3, 30), 300_000
    text = f"compartment A = {n}\nA -> 0 @ 1 + sin(5 * t)"
    assert_survival(run(text, times)["A"][0], n, np.exp(-times - (1 - np.cos(5 * times)) / 5))


def test_growth_at_a_rate_that_varies_is_negative_binomial():
    text = "compartment A = 30\nA -> 2 A @ 1 + sin(5 * t)"
    assert_integer_law(run(text, [2], 5000)["A"], stats.nbinom(30, exp(-2 - (1 - cos(10)) / 5), loc=30))


@pytest.mark.parametrize("start", [-50, 2020])
def test_time_may_start_anywhere(start):
    text = f"param s = 0\ntime {start}..{start + 2}\ncompartment A = 20\nA -> 0 @ max(0, t - s) / 2"
    assert_binomial(run(text, [start + 2], 5000, params={"s": start})["A"], 20, 1 / e)


def test_a_var_changes_a_rate_at_once():
    text = """
    compartment X
    var level = 0
    0 -> X @ level
    at 5: set level = 4000
    at 5.001: set level = 0
    """
    counts = run(text, [5, 5.001, 100], 10_000)["X"]
    assert not counts[:, 0].any()
    assert_poisson(counts[:, 1], 4)
    assert (counts[:, 2] == counts[:, 1]).all()


def test_a_rate_stops_at_the_very_firing_that_switches_it_off():
    text = """
    compartment X, Y, Z
    var level = 1
    0 -> X @ 1000 * level
    on X >= 777: set level = 0
    made: 0 -> Y @ if(count(made) < 555, 1000, 0)
    0 -> Z @ 3 * (333 - Z)
    """
    result = run(text, [50], 50)
    assert [set(result[name].flat) for name in "XYZ"] == [{777}, {555}, {333}]
