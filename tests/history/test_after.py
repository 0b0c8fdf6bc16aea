"""`on CONDITION after DELAY`, against the times that can be worked out by hand."""

import numpy as np
import pytest

import epidsl
from tests.support.running import SEED

slow = pytest.mark.slow
METHODS = ["exact", "ode", *(pytest.param(name, marks=slow) for name in ("tau", "binomial", "sde", "langevin"))]
# The level is 1 from each whole time to half past, so the condition turns true at 1, 2, 3, ...
PULSES = """
time 0..{end} {kind}
compartment X = 0
var level = 0
every 1: set level = 1
every 1 from 1.5: set level = 0
on level > 0 after {delay}: add 1 to X
"""


def column(text, name, method, times, **options):
    return epidsl.parse(text).run(method, times=times, seed=SEED, threads=1, **options)[name]


@pytest.mark.parametrize("method", METHODS)
def test_each_turn_acts_once_whatever_has_happened_since(method):
    times = [3.2, 3.25, 4.2, 4.25, 10]
    found = column(PULSES.format(end=10, kind="", delay=2.25), "X", method, times, runs=3)
    assert found.tolist() == [[0, 1, 1, 2, 7]] * 3


@pytest.mark.parametrize("method", METHODS)
def test_any_number_may_be_waiting(method):
    found = column(PULSES.format(end=2000, kind="", delay=1500), "X", method, [1500, 1501, 2000], runs=2)
    assert found.tolist() == [[0, 1, 500]] * 2


@pytest.mark.parametrize("method", METHODS)
def test_the_delay_is_taken_at_the_turn_and_later_turns_may_overtake(method):
    # The turns at 1, 2, 3 and 4 act at 9, 8, 7 and 6, and the others never.
    text = PULSES.format(end=10, kind="", delay="if(t < 5, 10 - 2 * t, 1 / 0)")
    assert column(text, "X", method, [5.9, 6, 7, 8, 9, 10]).tolist() == [[0, 1, 2, 3, 4, 4]]


@pytest.mark.parametrize("method", ["exact", "ode"])
def test_in_discrete_time(method):
    text = "time 0..10 day discrete\ncompartment X = 0, Y = 0\nevery 1: add 1 to X\non X >= 2 after 3: add X to Y"
    assert column(text, "Y", method, [4, 5, 10]).tolist() == [[0, 5, 5]]


@pytest.mark.parametrize("method", ["exact", "ode"])
def test_events_of_one_moment_go_in_file_order(method):
    text = """
    time 0..3
    var x = 1
    on t >= 0.1 after 0.2: set x = x + 1
    at 0.3: set x = 10 * x
    on t >= 0 after 0.3: set x = x + 3
    on t >= 1 after 0: set x = -x
    """
    assert column(text, "x", method, [0.29, 0.3, 1]).tolist() == [[1, 23, -23]]


def test_a_crossing_of_the_ode_starts_the_delay():
    text = "time 0..6\ncompartment H = 1\nvar noted = 0\nH -> 2 H @ 1\non H > 20 after 2: set noted = H"
    assert column(text, "noted", "ode", [6])[0, 0] == pytest.approx(20 * np.exp(2), rel=1e-7)


def test_a_drawn_delay_is_drawn_for_each_turn_and_is_its_mean_under_ode():
    text = PULSES.format(end=20, kind="", delay="Exponential(mean=5)")
    chances = 1 - np.exp(-(20 - np.arange(1, 21)) / 5)
    counts = column(text, "X", "exact", [20], runs=4000)[:, 0]
    variance = (chances * (1 - chances)).sum()
    # Each bound is over four standard errors wide, so this fails by chance less than once in 5,000.
    assert counts.mean() == pytest.approx(chances.sum(), abs=4 * np.sqrt(variance / 4000))
    assert counts.var() == pytest.approx(variance, rel=0.1)
    assert column(text, "X", "ode", [20]).tolist() == [[15]]


def test_members_have_their_own_delays_and_may_act_together():
    text = """
    time 0..5
    index a in 1..2
    compartment X[a] = 10 * a
    on t >= 1 after a: add 1 to X[a]
    on t >= 1 after 3 together: set X[a] = X[3 - a]
    """
    result = epidsl.parse(text).run("ode", times=[2, 3, 4])
    assert result["X[1]"][0].tolist() == [11, 11, 21]
    assert result["X[2]"][0].tolist() == [20, 21, 11]


@pytest.mark.parametrize("method", ["exact", "ode"])
def test_a_delay_that_turns_negative_stops_the_run(method):
    with pytest.raises(epidsl.RunError, match="at t = 4, the delay of this event is -1"):
        column(PULSES.format(end=10, kind="", delay="3 - t"), "X", method, [10])


def test_the_new_words_are_still_names():
    text = """
    time 0..4 after
    param lag = 1, integral = 2
    compartment after = 1, X = 0
    after -> X @ 0
    on after > 0 after after + lag: add integral to X
    """
    assert column(text, "X", "ode", [1.9, 2]).tolist() == [[0, 2]]
