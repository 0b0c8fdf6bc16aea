"""A run depends on the model, the params, the seed and its number alone."""

import numpy as np
import pytest

import epidsl
from epidsl.methods.exact import driver as exact
from tests.support.running import run

MODELS = {
    "direct": "param beta = 1.5, n = 300\ncompartment S = n, I = 5, R\nS + I -> 2 I @ beta / n\nI -> R @ 1",
    "direct with many arrows": """
    compartment S = 60, I = 5, R, V, W
    S -> <0.8; I> + <0; W> + <0.2; R> @ 2 * I / (S + I + R)
    I -> <0.5; R> + <0.5; S> @ 0.7
    R => V @ 3
    2 V -> S + I @ 0.2
    V -> S @ W / (W + V)
    """,
    "general": """
    compartment S = 300, L, I, R
    var level = 1
    init I = DiscreteUniform(5, 40) aged Uniform(0, 1)
    S -> L @ level * (2 + sin(3 * t)) * I / (S + L + I + R)
    L|T -> I @ T + 0.5
    I|T -> <0.7; R> + <0.3; S> @ T + Gamma(shape=2, mean=1)
    L -> 0 @ 0.3
    I -> 0 @ interpolate(0: 0, 4: 0.5)
    every Exponential(mean=1): move Binomial(R, 0.5) from R to S
    at 2.5: add 40 to L
    on I > 40 + 10 * sin(t): set level = 0.7 * level
    """,
    "far ages": "compartment I\ninit I = 40 aged 50\nI|T -> 0 @ T + Exponential(mean=2)",
}
TIMES = [1, 2.5, 4, 8]
models = pytest.mark.parametrize("text", MODELS.values(), ids=MODELS)


def states(result, times=TIMES):
    rows = np.searchsorted(result.t, times)
    assert result.t[rows].tolist() == times
    return np.stack([result[name][:, rows] for name in result.columns], axis=-1)


@models
def test_the_output_grid_does_not_change_a_path(text):
    coarse = run(text, TIMES, 20)
    for every in (0.5, 0.01):
        fine = run(text, None, 20, every=every, until=8)
        assert (states(fine) == states(coarse)).all()
        assert (fine.events == coarse.events).all()


@models
@pytest.mark.parametrize("rows", [1, 2, 3])
def test_the_end_does_not_change_a_path(text, rows):
    assert (states(run(text, TIMES[:rows], 20), TIMES[:rows]) == states(run(text, TIMES, 20))[:, :rows]).all()


@models
@pytest.mark.parametrize(("runs", "threads"), [(1, 1), (7, 7), (100, 3)])
def test_the_number_of_runs_and_of_threads_does_not_change_a_path(text, runs, threads):
    assert (states(run(text, TIMES, runs, threads=threads)) == states(run(text, TIMES, 130))[:runs]).all()


@models
def test_the_choice_of_columns_does_not_change_a_path(text):
    assert (run(text, TIMES, 20, vars=["I"])["I"] == run(text, TIMES, 20)["I"]).all()


@models
def test_other_seeds_and_other_runs_take_other_paths(text):
    paths = [it.tobytes() for seed in (0, 1, 2**64) for it in run(text, np.arange(80) / 10, 10, seed=seed)["I"]]
    assert len(set(paths)) == 30


@pytest.mark.parametrize("name", ["general", "far ages"])
@pytest.mark.parametrize("threads", [1, 4])
def test_a_path_is_the_same_when_the_room_for_clocks_has_to_grow(monkeypatch, name, threads):
    roomy = run(MODELS[name], TIMES, 20)
    monkeypatch.setattr(exact, "_FIRST_ARENA", 4)
    cramped = run(MODELS[name], TIMES, 20, threads=threads)
    assert (states(cramped) == states(roomy)).all()
    assert (cramped.events == roomy.events).all()


GUARDED = "param k = 1, start = 0\ncompartment X = 20, Y = start\nX -> 0 @ 0.5\nY -> X @ 1 / k"


@pytest.mark.parametrize("k", [-1, 0])
def test_an_invalid_rate_of_nobody_changes_no_path_of_many_runs(k):
    assert (states(run(GUARDED, TIMES, 40, params={"k": k})) == states(run(GUARDED, TIMES, 40))).all()


@pytest.mark.parametrize("k", [-1, 0])
def test_an_invalid_rate_of_somebody_stops_many_runs_as_it_does_one(k):
    for runs in (1, 40):
        with pytest.raises(epidsl.RunError, match=r"E0901.*t = 0\b"):
            run(GUARDED, TIMES, runs, params={"k": k, "start": 1})
