"""Totals, events, seeds and faults under `sde` and `langevin`."""

import numpy as np
import pytest

import epidsl

SIRS = """
compartment S = 45, I = 5, R
S + I -> 2 I @ 0.02
I -> R @ 0.4
R -> S @ 0.1
"""
# Makes a model one for `sde`, and leaves the rest of it deterministic.
ASIDE = "\nvar w\nnoise W: w += 1"


def run(text, times, runs=1, method="sde", **options):
    return epidsl.parse(text).run(method, times=times, runs=runs, **{"seed": 1, "threads": 1, **options})


@pytest.mark.parametrize(
    ("method", "more"),
    [
        ("langevin", ""),
        ("langevin", "every Exponential(mean=1): move 3 from S to R"),
        ("sde", "noise W: S -= 3, I += 3"),
        ("sde", "noise W: S += -sqrt(S * I) - 2, I += sqrt(I * S), R += 2"),
    ],
)
def test_totals_are_kept_where_paths_reach_zero(method, more):
    result = run(SIRS + more, np.arange(41), 200, method)
    assert min(result[name][:, 1:].min() for name in "SIR") == 0
    np.testing.assert_allclose(result["S"] + result["I"] + result["R"], 50, rtol=1e-11)


def test_an_empty_compartment_does_not_damp_the_noise_of_others():
    result = run("compartment X, Y = 1000\nvar w\nnoise W: X += 1, Y += 1, w += 1", [1], 100)
    np.testing.assert_allclose(result["Y"] - 1000, result["w"], atol=1e-9)


def test_a_path_slides_along_a_switch():
    result = run("compartment X = 5, Y\n0 -> X @ 1\nX => Y @ if(X > 0, 3, 0)" + ASIDE, [1, 10])
    np.testing.assert_allclose(result["Y"][0], [3, 15], atol=1e-3)


def test_an_arrow_as_written_needs_its_reactants():
    result = run("compartment S = 10, I, R\nS + I => R + I @ 5\nR => S @ 2", [1], 20, "langevin")
    assert (result["S"] == 10).all()


@pytest.mark.parametrize(
    "text",
    [
        "compartment S = 999990, X = 10\nS + X -> 2 X @ 1e-6\nX -> 0 @ 0.3",
        "compartment X\n0 -> X @ schedule(0: 1, 3.3: 50, 3.31: 2) + interpolate(0: 0, 7.7: 4)",
        "compartment X\n0 -> X @ if(t > 10.013 and t < 10.014, 1000, 0)",
        "compartment X\n0 -> X @ 100 * exp(-((t - 17.31) / 0.003)^2)",
        "compartment X = 5\nX -> 0 @ 0.1\nat 0, 10: add Poisson(3) to X\nevery 7 from 1: remove 1 from X",
        "compartment X\ninit X = Uniform(2, 4)\nevery Exponential(mean=2): add 1 to X",
        "var X\non sin(t) > 0.999999: set X = X + t\non t == 12.345: set X = 2 * X",
        "var X, since = 100\nat 3.21: set since = t\non t > since + 4: set X = t",
        "compartment Y\nvar X\n0 -> Y @ 1\non Y == 7.77: set X = t",
        "compartment X = 1\nX -> 2 X @ 0.2\non X > 20: set X = 1",
        "var X = 1, v\nX' = v\nv' = -X",
        "compartment X = 100\nX => 0 @ 3 * sqrt(X)",
    ],
)
def test_without_noise_it_agrees_with_ode(text):
    times = np.arange(0, 41, 5)
    expected = run(text, times, method="ode")["X"][0]
    for path in run(text + ASIDE, times, 3)["X"]:
        np.testing.assert_allclose(path, expected, atol=3e-3 * abs(expected).max())


@pytest.mark.parametrize("method", ["sde", "langevin"])
def test_a_run_depends_on_the_seed_and_its_number_alone(method):
    text = SIRS + "noise W: I += 0.3 * I\non I > 12: move 5 from I to R\nevery 3: add 1 to I"
    many = run(text, [5, 10], 300, method)["I"]
    np.testing.assert_array_equal(run(text, [5, 10], 1, method)["I"], many[:1])
    np.testing.assert_array_equal(run(text, [5, 10], 280, method, threads=3)["I"], many[:280])
    assert (run(text, [5, 10], 1, method, seed=2)["I"] != many[:1]).any()


@pytest.mark.parametrize(
    ("text", "code", "line", "words"),
    [
        ("var x = 1\nx' = -1\nnoise W: x += 0.1 * sqrt(x)", "E0960", 3, "x = -"),
        ("compartment X = 2\n2 X -> 3 X @ 1" + ASIDE, "E0961", 2, "at t = 0.999"),
        ("compartment X\n0 -> X @ 1 / abs(5.0123 - t)" + ASIDE, "E0961", 2, "at t = 5.0123"),
        ("compartment X = 1, Y\nX -> Y @ 1e9\nY -> X @ 1e9" + ASIDE, "E0962", None, "billion"),
        ("compartment X = 5\nX -> 0 @ w" + ASIDE, "E0901", 2, "w = -"),
        ("compartment X = 5\nX -> 0 @ sqrt(3 - t)" + ASIDE, "E0901", 2, "at t = 3"),
        ("compartment X = 5, A, B\nX -> <t; A> + <1 - t; B> @ 1" + ASIDE, "E0902", 2, "at t = 1"),
        ("compartment X\nat 2: add 1 - t to X" + ASIDE, "E0905", 2, "at t = 2"),
        ("compartment X = 5\nX|T -> 0 @ 2 * T + 1" + ASIDE, "E0801", 2, "ode"),
    ],
)
def test_faults_name_the_line_the_time_and_the_state(text, code, line, words):
    with pytest.raises(epidsl.RunError) as caught:
        run(text, [10], 4)
    found = caught.value.diagnostics[0]
    assert found.code == code
    assert line in (None, found.span.line)
    assert words in str(caught.value)


def test_the_first_run_that_fails_is_the_one_reported():
    messages = set()
    for runs, threads in ((40, 1), (600, 1), (600, 2)):
        with pytest.raises(epidsl.RunError) as caught:
            run("compartment X = 5\nX -> 0 @ 1.5 + w" + ASIDE, [1], runs, threads=threads)
        messages.add(str(caught.value))
    assert len(messages) == 1
