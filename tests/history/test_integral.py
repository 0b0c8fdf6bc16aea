"""`integral(x)`, against closed forms and against identities that hold on every path."""

import numpy as np
import pytest

import epidsl
from tests.support.running import SEED

slow = pytest.mark.slow
METHODS = ["exact", "ode", *(pytest.param(name, marks=slow) for name in ("tau", "binomial", "sde", "langevin"))]


def run(text, method, times, **options):
    return epidsl.parse(text).run(method, times=times, seed=SEED, threads=1, **options)


@pytest.mark.parametrize("method", METHODS)
def test_integrands_of_the_state_and_of_the_time(method):
    text = """
    time 0..30
    compartment H = 4
    at 10: add 6 to H
    observe days = integral(H), twice = integral(integral(H))
    observe cost = integral(H * exp(-0.1 * t)), brief = integral(t > 17.3 and t < 17.31)
    observe priced = integral(H * schedule(0: 1, 12.5: 3))
    """
    result = run(text, method, [5, 30])
    close = {"rel": 1e-3 if method in ("sde", "langevin") else 1e-7 if method == "ode" else 1e-10}
    assert result["days"][0] == pytest.approx([20, 240], **close)
    assert result["twice"][0] == pytest.approx([50, 3000], **close)
    assert result["cost"][0, 1] == pytest.approx(40 * (1 - np.exp(-3)) + 60 * (np.exp(-1) - np.exp(-3)), **close)
    assert result["brief"][0] == pytest.approx([0, 0.01], rel=1e-6)
    assert result["priced"][0] == pytest.approx([20, 40 + 25 + 525], **close)


def test_under_exact_it_is_the_time_that_individuals_spend_there():
    # Each who enters stays exactly 2.5, and all have left by the end.
    text = """
    time 0..60
    compartment S = 300, H, R
    admitted: S -> H @ if(t < 50, 0.02, 0)
    H|T -> R @ T + 2.5
    observe days = integral(H), entered = count(admitted)
    """
    result = run(text, "exact", [60], runs=20)
    assert result["entered"].std() > 0
    assert result["days"] == pytest.approx(2.5 * result["entered"], rel=1e-12)


def test_an_integral_does_not_change_the_paths():
    text = "time 0..20\nindex p in 1..40\ncompartment X[p] = 5\nX[p] -> 0 @ 0.1\n0 -> X[p] @ 0.4\n"
    times = np.linspace(0, 20, 4001)
    plain, summed = run(text, "exact", times), run(text + "observe A[p] = integral(X[p])", "exact", times)
    assert np.array_equal(plain["X[7]"], summed["X[7]"])
    steps = np.abs(np.diff(plain["X[7]"][0])).sum()
    assert summed["A[7]"][0, -1] == pytest.approx(plain["X[7]"][0, :-1].sum() * 0.005, abs=0.005 * steps)


@pytest.mark.parametrize("method", [pytest.param(name, marks=slow) for name in ("tau", "langevin")])
def test_the_mean_of_a_decay(method):
    text = "time 0..3\ncompartment X = 100000\nX -> 0 @ 1\nobserve A = integral(X)"
    found = run(text, method, [3], runs=400)["A"][:, 0]
    # The standard error of the mean is 0.014%, so this allows for a bias of 0.05% and four standard errors.
    assert found.mean() == pytest.approx(1e5 * (1 - np.exp(-3)), rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_budget_runs_out_at_the_right_moment(method):
    text = """
    time 0..30
    compartment H = 4
    var when = 0, spent = 0
    at 10: add 6 to H
    on integral(H) > 95 { set when = t; set spent = integral(H) }
    """
    result = run(text, method, [30])
    close = 0.03 if method == "binomial" else 1e-4 if method in ("sde", "langevin") else 1e-9
    assert (result["when"][0, 0], result["spent"][0, 0]) == pytest.approx((15.5, 95), rel=close)


def test_a_rate_may_read_an_integral():
    # The hazard is 0.02 * t, so the chance to last until 10 is exp(-1).
    text = "time 0..10\ncompartment X = 20000, K = 2\nX -> 0 @ 0.01 * integral(K)"
    assert run(text, "ode", [10])["X"][0, 0] == pytest.approx(20000 / np.e, rel=1e-7)
    # That is four standard deviations, which chance exceeds once in 15,000.
    assert run(text, "exact", [10])["X"][0, 0] == pytest.approx(20000 / np.e, abs=4 * 68.2)


@pytest.mark.parametrize("method", ["exact", "ode"])
def test_in_discrete_time_it_adds_up_the_earlier_rows(method):
    text = "time 0..12 day discrete\ncompartment X = 1000\nX -> 0 @ 0.2\nobserve A = integral(X * t)"
    result = run(text, method, range(13))
    assert result["A"][0, 1:] == pytest.approx(np.cumsum(result["X"][0] * np.arange(13))[:-1], rel=1e-12)


def test_with_timed_arrows_under_ode():
    text = "time 0..40\ncompartment H = 100, R\nH|T -> R @ T + Gamma(shape=3, mean=2)\nobserve days = integral(H)"
    assert run(text, "ode", [40])["days"][0, 0] == pytest.approx(200, rel=1e-4)


def test_what_exact_cannot_do_is_refused_by_name():
    text = "time 0..9\ncompartment X = 5\non integral(X * exp(-t)) > 4: add 1 to X"
    with pytest.raises(epidsl.RunError, match=r"(?s)integral of what depends on the time only in.*use the method ode"):
        run(text, "exact", [9])
    assert run(text, "ode", [1.6, 1.61])["X"][0].tolist() == [5, 6]
