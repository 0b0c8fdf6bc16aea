"""A run that could never finish stops with its time and line, and one that is only long goes on."""

import math
import warnings

import pytest

import epidsl
from epidsl.methods import runaway
from tests.support.running import both_kernels, path, run

METHODS = ["exact", "tau", "ode", "sde", "langevin"]


@pytest.fixture(autouse=True)
def early_looks(monkeypatch):
    monkeypatch.setattr(runaway, "_FIRST_LOOK", 2)


def fault(text, method="exact", **options):
    with pytest.raises(epidsl.RunError) as caught:
        epidsl.parse(text).run(method, **{"until": 100, "seed": 1, "threads": 1, **options})
    return caught.value.diagnostics[0]


@both_kernels
def test_growth_without_bound_stops_at_the_arrow_that_adds(kernel):
    found = fault("compartment X = 100, Y\nX -> Y @ 3\nY -> X @ 3\nY -> 2 Y @ 1" + kernel)
    assert (found.code, found.line) == ("E0911", 4)


@pytest.mark.slow
@pytest.mark.parametrize("runs", [1, 64])
@pytest.mark.parametrize("arrow", ["X -> 2 X @ 1", "2 X -> 3 X @ 1", "X|T -> 2 X @ T + 1"])
def test_other_explosions_stop_in_the_first_run(arrow, runs):
    found = fault(f"compartment X = 10\n{arrow}", runs=runs)
    assert (found.code in ("E0911", "E0907"), found.line) == (True, 2)
    assert "this was run 0" in found.fix


@both_kernels
@pytest.mark.slow
def test_each_point_of_a_sweep_is_judged_by_its_own_params(kernel):
    model = epidsl.parse("param k = 1\ncompartment X = 100\nX -> 2 X @ k" + kernel)
    with pytest.warns(RuntimeWarning, match="E0911"):
        found = model.sweep({"k": [0, 1]}, {"end": "last(X)"}, until=100, seed=1, threads=1)
    assert (found["end"][0], math.isnan(found["end"][1])) == (100, True)


def test_a_particle_that_explodes_stops_the_filter():
    model = epidsl.parse("compartment X = 100\nX -> 2 X @ 1\ndata y ~ Poisson(X)")
    with pytest.raises(epidsl.RunError, match="E0911"):
        model.log_likelihood({"t": [100], "y": [1]}, particles=10, seed=1)


@pytest.mark.parametrize(
    "brake", ["at 10: set r = 0", "on X >= 3e6: set r = 0", "on X > 2000: set r = r / 2\nevery 17: set r = 0"]
)
def test_growth_that_something_will_end_goes_on(brake):
    assert path(f"compartment X = 100\nvar r = 1\nX -> 2 X @ r\n{brake}", "X", [1000])[0] > 1.6e6


@pytest.mark.slow
def test_growth_that_saturates_goes_on():
    assert path("compartment X = 100\nX -> 2 X @ max(0, 1 - X / 4e7)", "X", [1e12]) == [4e7]


def test_a_burst_is_not_taken_for_the_pace_of_the_whole_run():
    with warnings.catch_warnings(action="error"):
        assert path("compartment X = 4e7\nX -> 0 @ 1e9", "X", [1e9]) == [0]


@pytest.mark.slow
def test_a_run_of_days_is_told_of_and_goes_on():
    with warnings.catch_warnings(action="error"), pytest.raises(RuntimeWarning, match=r"2e\+15 more steps"):
        run("compartment X = 1e6\n0 -> X @ 1e6\nX -> 0 @ 1", [1e9])


def test_an_event_with_tiny_random_periods_stops_the_run():
    found = fault("compartment X\nX -> 0 @ 0\nevery Exponential(mean=1e-14): add 1 to X")
    assert (found.code, found.line) == ("E0907", 3)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS[:3])
@pytest.mark.parametrize(
    "statement", ["every tiny: add 1 to X", "X|T -> X @ T + Uniform(0, 1e-19)", "X|T -> X @ T + floor(tiny)"]
)
def test_time_that_hardly_advances_stops_the_run(statement, method):
    found = fault(f"compartment X = 10\nvar tiny = 1e-300\n{statement}", method)
    assert (found.code, found.line) == ("E0907", 3)


@pytest.mark.parametrize("method", METHODS)
def test_a_tiny_fixed_period_is_refused_before_the_run(method):
    found = fault("compartment X\nevery 1e-300: add 1 to X", method)
    assert (found.code, found.line) == ("E0602", 2)


@pytest.mark.parametrize("method", ["exact", "ode"])
def test_all_the_events_of_a_loop_are_named_and_no_others(method):
    text = "var x, y\non x == 0: set x = 1\non x == 1: set x = 2\non x == 2: set x = 0\non y > 0: set x = 5"
    found = fault(text, method)
    assert "loop with lines {} and {}\n".format(*sorted({2, 3, 4} - {found.line})) in found.fix


@pytest.mark.parametrize("method", ["exact", "tau"])
def test_a_count_may_reach_2_to_the_53_and_not_pass_it(method):
    text = "param n = 5\ncompartment X = 2^53 - 5, Y = n\nY -> X @ 1"
    assert int(epidsl.parse(text).run(method, until=100, seed=1)["X"][0, -1]) == 2**53
    found = fault(text, method, params={"n": 6})
    assert (found.code, found.line) == ("E0941", 3)
    assert fault(text, method, params={"X": math.nextafter(2**53, math.inf)}).code == "E0802"
    assert fault(f"{text}\nat 0: add 6 to X", method).code == "E0905"


@pytest.mark.slow
def test_a_count_that_grows_past_2_to_the_53_stops_the_direct_kernel():
    assert fault("compartment X = 2^52\n0 -> 1000000 X @ 1e8").code == "E0941"
