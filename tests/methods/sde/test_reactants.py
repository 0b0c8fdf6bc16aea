"""A `->` arrow that lacks its reactants does not fire, whatever its rate's form, under each method with chance."""

from functools import cache

import numpy as np
import pytest

import epidsl
from tests.support.statistics import assert_mean

HEAD = "compartment S = 1000, R, V, W\nobserve fired = count(go)\n"
METHODS = ["exact", "tau", "sde", "langevin"]
parsed = cache(epidsl.parse)


def run(text, method, times=(40,), runs=8):
    result = parsed(text).run(method, times=times, runs=runs, seed=1, threads=1)
    return {name: result[name][:, -1] for name in ("S", "R", "V", "W", "fired")}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("arrows", "doses", "left"),
    [
        ("go: S -> V @ 100 / S", 1000, 0),
        ("go: S -> V @ 10 / sqrt(S)", 1000, 0),
        ("go: S -> V @ 1e6 / S^2", 1000, 0),
        ("init R = 500\ngo: S -> V @ 100 / (S + R)\ngo: R -> V @ 100 / (S + R)", 1500, 0),
        ("init R = 300\ngo: S + R -> V @ 100 / (S * R)", 300, 700),
        ("go: 2 S -> V @ 400 / S^2", 500, 0),
        ("go: S -> <0.3; V> + <0.7; V + W> @ 100 / S", 1000, 0),
        ("go: S + R -> V + R @ 100 / (S * R)", 0, 1000),
        ("go: R -> V @ 100 / R\nV -> R @ 100 / V", 0, 1000),
    ],
    ids=["constant", "root", "square", "shared", "two reactants", "pair", "branches", "catalyst", "empty cycle"],
)
def test_an_arrow_stops_with_its_reactants(method, arrows, doses, left):
    found = run(HEAD + arrows, method)
    # Under langevin counts are real, and less than a pair may be left.
    error = 1 if method == "langevin" and "2 S" in arrows else 1e-6
    assert found["S"] == pytest.approx(left, abs=error)
    assert found["V"] == pytest.approx(doses, abs=error)
    assert found["fired"] == pytest.approx(found["V"], abs=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "arrows",
    [
        "0 -> S @ 10\ngo: S -> V @ 100 / S",
        "0 -> S @ 10 + 10 * sin(pi * t)\ngo: S -> V @ 100 / S",
        "init R = 400\nR -> S @ 1\ngo: S -> V @ 100 / sqrt(S)",
        "0 -> S @ 5\n0 -> R @ 5\ngo: S -> V @ 100 / (S + R)\ngo: R -> V @ 100 / (S + R)",
        "0 -> S @ 10\nS -> R @ 100 / S\ngo: R -> V @ 200 / R",
    ],
    ids=["steady", "seasonal", "fading", "shared", "chain"],
)
def test_an_empty_compartment_passes_on_those_who_arrive(method, arrows):
    found = run(HEAD + arrows, method, runs=1 if method == "sde" else 15)
    total = found["S"] + found["R"] + found["V"]
    assert found["fired"] == pytest.approx(found["V"], abs=1e-6)
    assert np.mean(found["S"] + found["R"]) < (1e-2 if method == "sde" else 2)
    if np.ptp(total) < 1e-6:
        assert total == pytest.approx(1400, rel=1e-4)
    else:
        assert_mean(total, 1400)


def test_a_queue_forms_again_when_more_arrive_than_are_served():
    found = run(HEAD + "0 -> S @ if(t < 30, 10, 150)\ngo: S -> V @ 100 / S", "sde", runs=1)
    assert found["S"] == pytest.approx(500, rel=1e-4)


def test_a_rate_that_is_bounded_for_the_present_keeps_a_trough():
    found = run(HEAD + "go: S -> V @ if(t < 50, 2, 100 / S)\ntime 0..100", "sde", runs=1)
    assert found["S"] == pytest.approx(1000 * np.exp(-80), rel=0.02, abs=0)


@pytest.mark.parametrize("method", ["exact", "tau", "langevin"])
def test_a_lone_individual_does_not_meet_itself(method):
    assert (run(HEAD + "init R = 1\ngo: 2 R -> V @ 5", method)["fired"] == 0).all()


@pytest.mark.parametrize("method", ["exact", "ode"])
@pytest.mark.parametrize("chance", ["min(1, 100 / S)", "min(1, 10 / sqrt(S))", "min(1, 100 / (S + R))"])
def test_discrete_time(method, chance):
    found = run(f"time 0..40 discrete\n{HEAD}go: S -> V @ {chance}", method)
    assert (found["S"] == 0).all()
    assert found["fired"] == pytest.approx(1000)


@pytest.mark.parametrize("doses", [100, 10, 1 / 3])
def test_rounding_leaves_nobody_for_the_last_doses(doses):
    text = f"time 0..40 discrete\n{HEAD}init R = 30 * {doses}\ngo: R -> V @ {doses} / R"
    found = run(text, "ode")
    assert found["R"] == pytest.approx(0, abs=0)
    assert found["V"] == pytest.approx(30 * doses)
