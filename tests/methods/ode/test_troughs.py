"""Small numbers that grow again, against solutions for their logarithms and against closed forms."""

import math
import warnings
from itertools import pairwise

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import epidsl

LOCKDOWN = """time 0..700 day
param N = 1, L = 120, low = 0.05
compartment S = N - N*1e-5, I = N*1e-5, R
i: S -> I @ if(10 < t < 10 + L, low, 0.5) * I / N
I -> R @ 0.25
"""
DOWN_AND_UP = """time 0..200
param turn = 100
compartment I = 100
I -> 2 I @ if(t < turn, 0, 1)
I -> 0 @ 0.5
"""


def solve(text, **options):
    """The result, and the codes of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = epidsl.parse(text).run("ode", **options)
    return result, {str(it.message).partition("warning[")[2][:5] for it in caught}


def in_logarithms(derivative, start, times, breaks=()):
    """`derivative` takes the time, a time within the same stretch between `breaks`, and the logarithms."""
    edges, state, rows = [times[0], *breaks, times[-1]], np.log(start), [np.log(start)[:, None]]
    for low, high in pairwise(edges):
        solved = solve_ivp(
            lambda t, y, middle=(low + high) / 2: derivative(t, middle, y),
            (low, high),
            state,
            "DOP853",
            rtol=1e-12,
            atol=1e-12,
            max_step=5,
            dense_output=True,
        )
        state = solved.y[:, -1]
        rows.append(solved.sol(times[(low < times) & (times <= high)]))
    return np.exp(np.hstack(rows))


def lockdown(times, length, low=0.05):
    def derivative(_, middle, logs):
        beta = low if 10 < middle < 10 + length else 0.5
        return [-beta * math.exp(logs[1]), beta * math.exp(logs[0]) - 0.25]

    return in_logarithms(derivative, [1 - 1e-5, 1e-5], times, (10, 10 + length))


@pytest.mark.parametrize(
    ("size", "length", "peak"), [(1, 120, 262), (1, 90, 208), (1e6, 180, 370), (1e-6, 300, 586), (1e12, 300, 586)]
)
def test_the_second_wave_comes_on_time(size, length, peak):
    result, _ = solve(LOCKDOWN, params={"N": size, "L": length})
    assert result.t[result["I"][0].argmax()] == peak
    np.testing.assert_allclose(result["I"][0], size * lockdown(result.t, length)[1], rtol=1e-5)


def test_births_bring_a_second_wave_after_thirty_years():
    text = """time 0..15000 day
    param mu = 1/25550, N = 100
    compartment S = N - 1, I = 1, R
    0 -> S @ mu * N
    S -> I @ 0.5 * I / N
    I -> R @ 0.1
    S -> 0 @ mu
    I -> 0 @ mu
    R -> 0 @ mu"""

    def derivative(_, __, logs):
        (s, i), mu = np.exp(logs), 1 / 25550
        return [100 * mu / s - 0.005 * i - mu, 0.005 * s - 0.1 - mu]

    result, _ = solve(text, every=1)
    ill = result["I"][0]
    assert (1000 + ill[1000:].argmax(), ill[1000:].max()) == (11529, pytest.approx(4.5246, abs=1e-4))
    np.testing.assert_allclose(ill, in_logarithms(derivative, [99, 1], result.t)[1], rtol=1e-4)


@pytest.mark.parametrize("turn", [100, 460, 1200])
def test_a_fall_and_a_rise_cancel(turn):
    """The errors of the steps add up, to about the default rtol for each factor of e."""
    result, _ = solve(DOWN_AND_UP, params={"turn": turn}, until=2 * turn, times=[turn, 2 * turn])
    np.testing.assert_allclose(result["I"][0], [100 * math.exp(-turn / 2), 100], rtol=2e-8 * turn)


def test_a_stiff_model_keeps_its_trough():
    """The infected swap between two states a million times as fast as they recover."""
    text = DOWN_AND_UP + "compartment J = 100\nJ -> 2 J @ if(t < turn, 0, 1)\nJ -> 0 @ 0.5\nI -> J @ 1e6\nJ -> I @ 1e6"
    np.testing.assert_allclose(solve(text, times=[100, 200])[0]["I"][0], [100 * math.exp(-50), 100], rtol=1e-5)


def test_fast_arrows_elsewhere_do_not_move_a_wave():
    text = "time 0..1200\ncompartment E, I = 100\nI -> E + I @ (t > 300) / (1 + I / 100)\nE -> I @ 0.5\nI -> 0 @ 0.5\n"
    plain, stiff = (solve(text + more)[0]["I"] for more in ("", "compartment A = 1, B\nA -> B @ 1e6\nB -> A @ 1e6"))
    assert plain.min() < 1e-60
    np.testing.assert_allclose(stiff, plain, rtol=1e-4)


def test_a_force_of_infection_that_would_round_to_nothing():
    text = DOWN_AND_UP.replace("I -> 2 I @ if(t < turn, 0, 1)", "0 -> I @ if(t < turn, 0, 1e12) * (1 - exp(-I / 1e12))")
    assert solve(text, times=[200])[0]["I"][0, 0] == pytest.approx(100, rel=1e-5)


@pytest.mark.parametrize("shape", [2, 4])
def test_a_gamma_stay_follows_its_stages_through_a_trough(shape):
    head = "time 0..900\nparam N = 1e6\nlet beta = if(10 < t < 410, 0.05, 0.5)\ncompartment S = N, R\n"
    timed = f"compartment I = 10\nS -> I @ beta * I / N\nI|T -> R @ T + Gamma(shape={shape}, mean=4)"
    names = [f"I{stage}" for stage in range(shape)]
    staged = [
        f"compartment I0 = 10, {', '.join(names[1:])}\nobserve I = {' + '.join(names)}",
        f"S -> I0 @ beta * ({' + '.join(names)}) / N",
        *(f"{name} -> {later} @ {shape / 4}" for name, later in zip(names, [*names[1:], "R"], strict=True)),
    ]
    found, expected = (solve(head + it, every=10)[0]["I"][0] for it in (timed, "\n".join(staged)))
    assert expected.min() < 1e-50
    np.testing.assert_allclose(found, expected, rtol=5e-3)


def test_a_fixed_stay_grows_from_its_trough_at_the_rate_of_euler_and_lotka():
    text = "time 0..600\ncompartment I = 100\nI -> 2 I @ if(t < 200, 0.1, 0.5)\nI|T -> 0 @ T + 4"
    ill = solve(text, times=[100, 190, 400, 500])[0]["I"][0]

    def growth(beta, bracket):
        return optimize.brentq(lambda r: beta * -math.expm1(-4 * r) / r - 1, *bracket)

    assert math.log(ill[1] / ill[0]) / 90 == pytest.approx(growth(0.1, (-2, -0.01)), rel=1e-4)
    assert math.log(ill[3] / ill[2]) / 100 == pytest.approx(growth(0.5, (0.01, 2)), rel=1e-4)


@pytest.mark.slow
def test_a_fit_through_a_trough(tmp_path):
    times = np.arange(0.0, 449, 7)

    def weekly(low):
        return -1e6 * np.diff(lockdown(times, 180, low)[0]) + 0.1

    counts = np.random.default_rng(1).poisson(weekly(0.05))
    np.savetxt(tmp_path / "cases.csv", np.c_[times[1:], counts], "%d", ",", header="t,y", comments="")
    best = optimize.minimize_scalar(lambda low: -stats.poisson.logpmf(counts, weekly(low)).sum(), (0.0499, 0.0501))
    model = epidsl.parse(LOCKDOWN + "data y ~ Poisson(incidence(i) + 0.1)")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*W0923")
        fit = model.fit(tmp_path / "cases.csv", estimate=["low"], params={"N": 1e6, "L": 180})
    assert fit.params["low"] == pytest.approx(best.x, abs=1e-6)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=0.01)


def test_a_sweep_through_troughs():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*W0923")
        swept = epidsl.parse(LOCKDOWN).sweep({"L": [90, 120, 180]}, metrics=["argmax(I)"], method="ode")
    np.testing.assert_allclose(swept["argmax(I)"].ravel(), [208, 262, 370], atol=0.5)


@pytest.mark.parametrize(
    ("text", "options", "codes"),
    [
        (LOCKDOWN, {"params": {"N": 1e6}}, {"W0923"}),
        (LOCKDOWN, {"params": {"N": 1e6, "L": 20}}, set()),
        (LOCKDOWN, {"params": {"N": 1e6}, "until": 150}, set()),
        # Shares are no individuals, and imported cases are no trough.
        (LOCKDOWN, {}, set()),
        (LOCKDOWN + "at 200: add 5 to I", {"params": {"N": 1e6}}, set()),
        (LOCKDOWN + "0 -> I @ 0.001", {"params": {"N": 1e6}}, set()),
        (DOWN_AND_UP, {"atol": 1e-6}, {"W0924"}),
        (DOWN_AND_UP, {"params": {"turn": 2000}, "until": 4000}, {"W0924"}),
    ],
)
def test_a_wave_from_next_to_nobody_is_told(text, options, codes):
    assert solve(text, **options)[1] == codes


def test_a_given_absolute_tolerance_is_kept():
    ill = solve("time 0..200\ncompartment I = 100\nI -> 0 @ 0.5", atol=1e-6, every=1)[0]["I"][0]
    exact = 100 * np.exp(-0.5 * np.arange(201))
    assert ill.min() >= 0
    np.testing.assert_allclose(ill, exact, rtol=1e-6, atol=1e-5)
    assert abs(ill[-1] / exact[-1] - 1) > 0.01
