"""Branches that read what their own firings change, in discrete time and under `tau`.

Each statistical assertion has the false-alarm rate `statistics.ALARM`.
"""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import epidsl
from tests.support.statistics import assert_binomial, assert_frequencies, assert_integer_law, assert_mean

BULK = [("tau", ""), ("exact", "discrete"), ("ode", "discrete")]
BEDS = """
param n = 100000, K = 30000
compartment E, F, H, G, Out
at 1: add n to E
"""
HARD = "<H < K; H> + <H >= K; Out>"
SMOOTH = "<1 - H / K; H> + <H / K; Out>"
parsed = cache(epidsl.parse)


def run(method, clock, text, runs=1, until=6, **params):
    model = parsed(f"time 0..{until} {clock}{BEDS}{text}")
    result = model.run(method, times=[until], runs=runs, seed=1, threads=1, params=params)
    return {name: result[name][:, 0] for name in ("E", "F", "H", "G", "Out")}


@pytest.mark.parametrize(("method", "clock"), BULK)
@pytest.mark.parametrize(("n", "beds"), [(1e5, 3e4), (1e12, 7), (1e12, 3e11), (5, 3), (5, 9)])
def test_a_cohort_fills_the_beds_and_no_more(method, clock, n, beds):
    found = run(method, clock, f"E|T -> {HARD} @ T + 3", n=n, K=beds)
    error = 1e-14 * n if method == "ode" else 0
    assert found["H"] == pytest.approx(min(n, beds), abs=error, rel=0)
    assert found["Out"] == pytest.approx(max(n - beds, 0), abs=10 * error, rel=0)


@pytest.mark.parametrize(("method", "clock"), BULK)
@pytest.mark.parametrize(
    "text",
    [
        "let full = H + G >= K\nat 1: add n to F\nE|T -> <not full; H> + <full; Out> @ T + 3\n"
        "F|T -> <not full; G> + <full; Out> @ T + 3",
        "go: E|T -> <count(go) < K; H> + <count(go) >= K; Out> @ T + 3",
        f"E|T -> {HARD} @ T + Uniform(1, 4)",
        f"E -> {HARD} @ 0.4",
        f"0 -> {HARD} @ n / 7",
    ],
    ids=["shared", "count", "random stay", "rate", "arrivals"],
)
def test_other_hard_caps(method, clock, text):
    found = run(method, clock, text, 20, n=1e7, K=3e6)
    assert found["H"] + found["G"] == pytest.approx(3e6, abs=1e-6 * (method == "ode"), rel=0)


@pytest.mark.parametrize(("method", "clock"), BULK[:2])
def test_a_smooth_cap_has_the_law_of_occupied_cells(method, clock):
    """Each picks one of K beds at random, and takes it if it is free."""
    n, beds, chances = 700, 500, np.eye(501)[0]
    for _ in range(n):
        taken = chances * (1 - np.arange(beds + 1) / beds)
        chances = chances - taken + np.roll(taken, 1)
    found = run(method, clock, f"E|T -> {SMOOTH} @ T + 3", 5000, n=n, K=beds)["H"]
    assert_frequencies(np.bincount(found.astype(int), minlength=beds + 1), chances)
    found = run(method, clock, f"E|T -> {SMOOTH} @ T + 3", 100, n=1e7, K=1e7)["H"]
    assert_mean(found, -1e7 * np.expm1(1e7 * np.log1p(-1e-7)))


@pytest.mark.parametrize(("n", "beds"), [(1e5, 3e4), (1, 1e3), (1e10, 10)])
def test_a_smooth_cap_in_the_limit(n, beds):
    found = run("ode", "discrete", f"E|T -> {SMOOTH} @ T + 3", n=n, K=beds)
    assert found["H"] == pytest.approx(-beds * np.expm1(-n / beds), rel=1e-6)


def test_the_arrows_of_a_phase_share_a_cap_in_random_order():
    text = (
        "at 1: add 2 * n to F\nE -> <H + G < K; H> + <H + G >= K; Out> @ 1\nF -> <H + G < K; G> + <H + G >= K; Out> @ 1"
    )
    assert_integer_law(run("exact", "discrete", text, 3000)["H"], stats.hypergeom(300_000, 100_000, 30_000))
    assert run("ode", "discrete", text)["H"] == pytest.approx(10_000)


def test_branches_see_the_other_arrows_of_their_phase_only_afterwards():
    text = "at 1: add n to F\nF -> G @ 1\nE -> <0.5 * (G == 0); H> + <1 - 0.5 * (G == 0); Out> @ 1"
    found = run("exact", "discrete", text, 2000)
    assert_binomial(found["H"], 100_000, 0.5)


@pytest.mark.parametrize(("method", "clock"), BULK)
def test_branches_that_switch_back_and_forth(method, clock):
    found = run(method, clock, "E|T -> <H < G; H> + <H >= G; G> @ T + 3", n=1e9)
    assert found["H"] + found["G"] == pytest.approx(1e9, rel=1e-11)
    assert found["H"] == pytest.approx(5e8, rel=1e-4)


@pytest.mark.parametrize("order", [1, -1])
def test_leaps_keep_a_nearly_full_ward_at_its_balance(order):
    text = "\n".join([f"0 -> {SMOOTH} @ 10 * K", "H -> G @ 1"][::order])
    found = run("tau", "", text, K=1e9)
    assert 1 - found["H"] / 1e9 == pytest.approx(1 / 11, rel=2e-3)
    assert found["G"] == pytest.approx(1e10 / 11 * (6 - 1 / 11), rel=1e-3)


@pytest.mark.parametrize(("method", "clock"), BULK)
def test_a_probability_that_the_cohort_takes_below_zero_stops_the_run(method, clock):
    with pytest.raises(epidsl.RunError, match="E0902"):
        run(method, clock, "E|T -> <1 - Out / K; Out> + <Out / K; 2 Out> @ T + 3")
