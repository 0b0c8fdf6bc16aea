"""`at`, `every`, `on` and their actions. `tests.support.statistics` gives the false-alarm rates."""

from math import pi, sqrt

import numpy as np
import pytest
from scipy import stats

from tests.support.running import path, run
from tests.support.statistics import assert_binomial, assert_poisson, assert_real_law, assert_uncorrelated

# Each firing appends a digit to `log`, which so spells their order.
LOG = "var log_\n"


def note(digit):
    return f"set log_ = 10 * log_ + {digit}"


@pytest.mark.parametrize(
    ("trigger", "expected"),
    [
        ("at 0, 3, 2", [1, 1, 2, 3, 3, 3, 3]),
        ("at -1, 6", [0, 0, 0, 0, 0, 0, 1]),
        ("every 2", [0, 0, 1, 1, 2, 2, 3]),
        ("every 2 from 0", [1, 1, 2, 2, 3, 3, 4]),
        ("every 2 from 1 until 3", [0, 1, 1, 2, 2, 2, 2]),
        ("every 2 until 5.9", [0, 0, 1, 1, 2, 2, 2]),
        ("every 2 from -7", [0, 1, 1, 2, 2, 3, 3]),
        ("every 2 from -8", [1, 1, 2, 2, 3, 3, 4]),
        ("every Uniform(2, 2) from 1 until 3", [0, 1, 1, 2, 2, 2, 2]),
    ],
)
def test_an_event_fires_at_its_times(trigger, expected):
    assert path(f"compartment X\n{trigger}: add 1 to X", "X", range(7)) == expected


def test_a_random_period_is_drawn_anew_each_time():
    text = """
    compartment X, Y
    every Exponential(rate=2): add 1 to X
    every Exponential(rate=2) from 1 until 3: add 1 to Y
    """
    result = run(text, [5], 10_000)
    assert_poisson(result["X"], 10)
    assert_poisson(result["Y"] - 1, 4)
    assert_uncorrelated(result["X"], result["Y"])


@pytest.mark.parametrize(
    ("action", "expected"),
    [
        ("add 2.5 to B", [5, 2]),
        ("add 3.5 to B", [5, 4]),
        ("remove 9 from A", [0, 0]),
        ("move 9 from A to B", [0, 5]),
        ("move 1.6 from A to B", [3, 2]),
        ("set A = 8.5", [8, 0]),
    ],
)
def test_an_action_rounds_to_even_and_takes_at_most_what_is_there(action, expected):
    result = run(f"compartment A = 5, B\nat 1: {action}", [1])
    assert [result["A"].item(), result["B"].item()] == expected


def test_each_action_sees_the_one_before_and_draws_anew():
    text = """
    compartment S = 40, V, W
    at 1, 2 {
      move Binomial(S, 0.25) from S to V
      move Binomial(S, 0.5) from S to W
    }
    """
    result = run(text, [1, 2], 10_000)
    assert_binomial(result["W"][:, 0], 40, 0.375)
    assert_binomial(result["S"][:, 1], 40, 0.375**2)


def test_an_action_changes_the_totals_that_rates_read():
    text = """
    index a in 1..3
    compartment P[a], X
    0 -> X @ sum(P)
    at 1: add a to P[a]
    at 2: move 9 from P[3] to P[1]
    at 3: set P[1] = 0
    """
    assert_poisson(run(text, [4], 5000)["X"], 6 + 6 + 2)


# Each condition, with the number of times it turns true up to t = 20, and the last of those.
CONDITIONS = {
    "t >= 3.7": (1, 3.7),
    "t < 5": (1, 0),
    "t == 7.3": (1, 7.3),
    "t > 7.3 and t < 7.3 + 1e-9": (1, 7.3),
    "abs(t - 11.1) < 1e-8": (1, 11.1 - 1e-8),
    "t * t > 2": (1, sqrt(2)),
    "sin(t) > 0.999999": (3, 4 * pi + np.arcsin(0.999999)),
    "mod(t, 7) >= 6.9999": (2, 13.9999),
    "exp(-t) - exp(-2 * t) > 0.2": (1, -np.log((1 + sqrt(0.2)) / 2)),
    "schedule(0: 0, 4: 1, 4.000001: 0, 9: 1) > 0.5": (2, 9),
    "interpolate(0: 0, 10: 1, 20: 0) >= 1": (1, 10),
    "t > 25": (0, 0),
}


@pytest.fixture(scope="module")
def turns():
    lines = [
        f"var n{k}, last{k}\non {it} {{\nset n{k} = n{k} + 1\nset last{k} = t\n}}" for k, it in enumerate(CONDITIONS)
    ]
    result = run("\n".join(lines), [20])
    return {it: (result[f"n{k}"].item(), result[f"last{k}"].item()) for k, it in enumerate(CONDITIONS)}


@pytest.mark.parametrize("condition", CONDITIONS)
def test_a_condition_in_time_fires_at_each_turn_however_brief(turns, condition):
    assert turns[condition] == pytest.approx(CONDITIONS[condition], abs=1e-11)


@pytest.mark.parametrize("level", [3, 400])
def test_a_condition_of_the_state_fires_at_the_firing_that_turns_it(level):
    text = f"compartment X\nvar hit, seen\n0 -> X @ 10\non X >= {level} {{\nset hit = t\nset seen = X\n}}"
    result = run(text, [80], 3000)
    assert (result["seen"] == level).all()
    assert_real_law(result["hit"], stats.gamma(level, scale=0.1).cdf)


def test_a_condition_of_state_and_time_fires_between_firings():
    # The line t reaches 1 + X at the whole time 1 + k with Borel's chances.
    text = "compartment X\nvar hit\n0 -> X @ 0.5\non t >= 1 + X and hit == 0: set hit = t"
    hit = run(text, [200], 5000)["hit"]
    assert (hit == np.floor(hit)).all()
    for k in (1, 2, 3):
        assert_binomial(1.0 * (hit == k), 1, stats.poisson(0.5 * k).pmf(k - 1) / k)


def test_a_condition_fires_again_once_it_has_been_false():
    text = "compartment X, Batches\nborn: 0 -> X @ 50\non X >= 10 {\nremove 10 from X\nadd 1 to Batches\n}"
    result = run(text + "\nobserve births = count(born)", [1, 5], 200)
    assert (result["Batches"] == result["births"] // 10).all()


def test_events_of_one_instant_fire_in_file_order():
    text = f"{LOG}every 1: {note(1)}\nat 1: {note(2)}\non t >= 1: {note(3)}\nat 1: {note(4)}"
    assert path(text, "log_", [1]) == [1234]


def test_a_condition_is_tested_after_each_event():
    text = f"{LOG}compartment X\nat 1: add 1 to X\nat 1 {{\nremove 1 from X\n{note(2)}\n}}\non X > 0: {note(1)}"
    assert path(text, "log_", [1]) == [12]


def test_events_come_before_the_clocks_of_their_instant():
    text = "compartment A = 5, B, Saved\nA|T -> B @ T + 2\nat 2: move 3 from A to Saved"
    assert path(text, "B", [2]) == [2]


def test_a_condition_is_tested_once_after_the_clocks_of_an_instant():
    text = f"""{LOG}compartment A = 5, Other = 2, B
    A|T -> B @ T + 2
    Other|T -> B @ T + 2
    on B > 0 and B < 7: {note(1)}
    on B == 7: {note(2)}
    """
    assert path(text, "log_", [2]) == [2]


def test_an_output_shows_the_end_of_a_chain_of_things_at_its_instant():
    text = "compartment A, B, C\nat 1: add 1 to A\nA|T -> B @ T\non B > 0: move 1 from B to C"
    assert path(text, "C", [0.999, 1]) == [0, 1]


def test_each_of_many_conditions_fires_at_its_own_threshold():
    text = """index p in 1..60
    compartment X[p]
    var seen[p], times[p]
    0 -> X[p] @ 1 + p / 60
    on X[p] >= 20 + p {
      set seen[p] = X[p]
      set times[p] = times[p] + 1
    }"""
    result = run(text, [300], runs=3)
    assert (result["seen"][:, 0] == range(21, 81)).all()
    assert (result["times"] == 1).all()
    assert (run(text, [300], runs=3, threads=3)["X"] == result["X"]).all()
