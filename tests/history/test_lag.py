"""`lag(x, tau)`, against closed forms, the method of steps, and a run's own rows."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import epidsl
from tests.support.running import SEED

slow = pytest.mark.slow
METHODS = ["exact", "ode", *(pytest.param(name, marks=slow) for name in ("tau", "binomial", "sde", "langevin"))]
SIR = """
time 0..30 {kind}
param tau = 2
compartment S = 990, I = 10, R
infection: S -> I @ 0.0004 * I
I -> R @ 0.1
"""
LINEAR = "time 0..{end}\nparam a = 1, tau = 1\nvar x = 1\nx' = -a * lag(x, tau)"


def run(text, method, times=None, **options):
    return epidsl.parse(text).run(method, times=times, seed=SEED, threads=1, **options)


@pytest.mark.parametrize("method", METHODS)
def test_an_observable_is_an_earlier_row(method):
    text = SIR.format(kind="") + "observe now = I * t + incidence(infection), then = lag(now, tau), far = lag(then, 1)"
    result = run(text, method, runs=3)
    assert np.array_equal(result["then"][:, 2:], result["now"][:, :-2])
    assert np.array_equal(result["far"][:, 3:], result["now"][:, :-3])
    assert not result["far"][:, :3].any()


@pytest.mark.parametrize("method", ["exact", "ode"])
def test_before_the_start_it_is_the_initial_value_and_not_what_an_event_made_of_it(method):
    text = """
    time 5..9
    compartment X = 3
    var seen = 0
    at 5: add 10 to X
    at 5.5, 6, 7.5: set seen = lag(X + t + interpolate(0: 0, 10: 100), 1)
    observe then = lag(X + t + interpolate(0: 0, 10: 100), 1)
    """
    result = run(text, method, [5.5, 6, 7.5])
    assert result["then"][0].tolist() == result["seen"][0].tolist() == [58, 68, 84.5]


@pytest.mark.parametrize("kind", ["", "day discrete"])
def test_exact_reads_its_own_past(kind):
    text = SIR.format(kind=kind) + "var a = 10, b = 0\nevery 1 { set a = lag(I, 3); set b = lag(count(infection), 1) }"
    result = run(text + "\nobserve all = count(infection)", "exact", runs=5, params={"tau": 1})
    assert np.array_equal(result["a"][:, 3:], result["I"][:, :-3])
    assert np.array_equal(result["b"][:, 1:], result["all"][:, :-1])
    assert (result["a"][:, :3] == 10).all()


def test_every_change_comes_round_however_many_are_waiting():
    text = "time 0..6\ncompartment X\n0 -> X @ if(t < 3, 20000, 0)\nobserve A = integral(X), B = integral(lag(X, 2))"
    result = run(text, "exact", [1, 3, 4, 6], runs=2)
    assert result["B"][:, [1, 3]] == pytest.approx(result["A"][:, [0, 2]], rel=1e-9)


def _delayed_growth(time, rate):
    """The solution of x' = rate * x(t - 1) with x = 1 until 0."""
    return sum(rate**k * (time - k + 1) ** k / math.factorial(k) for k in range(int(time) + 2))


def test_the_mean_of_a_linear_process_solves_its_delay_equation():
    counts = run("time 0..5\ncompartment X = 1\n0 -> X @ 0.8 * lag(X, 1)", "exact", [5], runs=20000)["X"][:, 0]
    # Four standard errors: this fails by chance once in 15,000.
    assert counts.mean() == pytest.approx(_delayed_growth(5, 0.8), abs=4 * counts.std() / np.sqrt(len(counts)))


def test_a_lagged_condition_turns_at_the_exact_moment():
    text = SIR.format(kind="") + "var a = 0, b = 0\non S < 900: set a = t\non lag(S, tau) < 900: set b = t"
    for method in ("exact", "ode"):
        result = run(text, method, [30], runs=5)
        assert result["a"].min() > 0
        assert result["b"] == pytest.approx(result["a"] + 2, abs=1e-9)


@pytest.mark.parametrize("rtol", [1e-5, 1e-8, 1e-11])
def test_a_delay_equation_is_solved_to_the_tolerance(rtol):
    # The tolerance is that of one step, and the errors of the steps add up.
    times = np.linspace(0.13, 10, 23)
    found = run(LINEAR.format(end=10), "ode", times, rtol=rtol)["x"][0]
    assert found == pytest.approx([_delayed_growth(time, -1.0) for time in times], abs=10 * rtol)


def _by_steps(derivative, initial, lag, end):
    """The method of steps, with SciPy's solver on each interval of one lag."""
    past, state = (lambda _: initial), initial
    for start in np.arange(0, end, lag):
        span = start, min(start + lag, end)
        piece = solve_ivp(
            lambda t, y, past=past: derivative(y, past(t - lag)),
            span,
            state,
            "LSODA",
            None,
            True,
            rtol=1e-11,
            atol=1e-13,
        )
        past, state = piece.sol, piece.y[:, -1]
    return state


def test_hutchinsons_equation():
    text = "time 0..12\ncompartment N = 0.1\nN' = 1.8 * N * (1 - lag(N, 1))"
    expected = _by_steps(lambda y, old: 1.8 * y * (1 - old), np.array([0.1]), 1, 12)
    assert run(text, "ode", [12])["N"][0] == pytest.approx(expected, rel=1e-6)


def test_a_stiff_delay_equation():
    text = "time 0..9\nvar x = 1, y = 0\nx' = -lag(y, 1.5)\ny' = 1e6 * (x - y)"
    expected = _by_steps(lambda y, old: [-old[1], 1e6 * (y[0] - y[1])], np.array([1.0, 0.0]), 1.5, 9)
    assert run(text, "ode", [9])["x"][0, 0] == pytest.approx(expected[0], abs=1e-6)


def test_a_jump_comes_round_after_each_lag():
    text = "time 0..4\nvar x = 0, y = 0\nat 0.1: set x = 1\ny' = lag(x, 0.2) + lag(x, 0.7) + lag(y, 3)"
    assert run(text, "ode", [0.3, 0.8, 3.3, 3.7])["y"][0] == pytest.approx([0, 0.5, 5.5, 6.38], abs=1e-12)


def test_a_long_run_settles_to_the_leading_root():
    result = run(LINEAR.format(end=20000), "ode", [19000, 20000], params={"a": 0.001, "tau": 0.5})
    assert np.log(result["x"][0, 1] / result["x"][0, 0]) == pytest.approx(2000 * lambertw(-0.0005).real, rel=1e-7)


def test_a_lag_of_nothing_is_the_present():
    assert run(LINEAR.format(end=1), "ode", [1], params={"tau": 0})["x"][0, 0] == pytest.approx(1 / np.e, rel=1e-7)


@pytest.mark.parametrize("method", ["tau", "sde", "langevin"])
def test_other_methods_refuse_a_lag_in_a_rate(method):
    with pytest.raises(epidsl.RunError, match=r"(?s)cannot honour a 'lag'.*use the method exact, binomial or ode"):
        run("time 0..5\ncompartment X = 100\n0 -> X @ lag(X, 1)", method)


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("observe x = lag(I, -1)", "E0620"),
        ("observe x = lag(I, S)", "E0210"),
        ("observe x = integral(incidence(infection))", "E0210"),
        ("data x ~ Poisson(lag(Poisson(I), 1))", "E0502"),
        ("on I > 1 after -tau: add 1 to R", "E0620"),
        ("S -> R @ reproduction_number()", "E0210"),
    ],
)
def test_mistakes(line, code):
    with pytest.raises(epidsl.ModelError) as caught:
        epidsl.parse(SIR.format(kind="") + line).run("ode")
    assert code in [found.code for found in caught.value.diagnostics]


@pytest.mark.parametrize("method", ["exact", "ode"])
def test_a_large_sum_over_a_table_is_lagged_and_integrated_whole(method):
    text = """
    time 0..4
    index p, q in 1..70
    param M[p,q] = 1 / (1 + abs(p - q))
    compartment S[p] = 30, I[p] = 2
    let force[p] = sum(M[p,q] * I[q] for q)
    S[p] -> I[p] @ 0.01 * force[p]
    observe now = force[5], then = lag(force[5], 1), whole = integral(force[5]), late = integral(lag(force[5], 1))
    """
    result = run(text, method, [0, 3, 4])
    assert result["then"][0, 2] == pytest.approx(result["now"][0, 1], rel=1e-12)
    assert result["late"][0, 2] == pytest.approx(result["now"][0, 0] + result["whole"][0, 1], rel=1e-7)
