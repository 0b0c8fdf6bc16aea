"""`sde` at its default step against its own drift, which SciPy solves for the logarithm of what falls."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epidsl


def run(text, **options):
    return epidsl.parse(text).run("sde", seed=1, threads=1, **options)


def solved(slopes, start, times, breaks=()):
    ends, rows = [times[0], *breaks, times[-1]], []
    for first, last in pairwise(ends):
        found = solve_ivp(
            slopes, (first, last), start, "DOP853", rtol=1e-12, atol=1e-14, dense_output=True, args=[first]
        )
        rows += [found.sol(it) for it in times[len(rows) :] if it <= last]
        start = found.y[:, -1]
    return np.array(rows).T


@pytest.mark.parametrize(("fall", "end"), [(0.5, 200), (2.3, 200), (6, 200), (2.3, 20_000)])
def test_down_and_up(fall, end):
    text = f"compartment I = 100\nI -> 2 I @ if(100 <= t < 200, {2 * fall}, 0)\nI -> 0 @ if(t < 200, {fall}, 0)"
    found = run(text, times=[100, end])["I"][0]
    assert found == pytest.approx([100 * np.exp(-100 * fall), 100], rel=0.02, abs=0)


@pytest.mark.parametrize(("size", "lockdown"), [(1, 120), (1, 90), (1e6, 180)])
def test_a_wave_after_a_lockdown(size, lockdown):
    text = f"""time 0..700 day
    param N = {size}, L = {lockdown}
    compartment S = N - N*1e-5, I = N*1e-5, R
    S -> I @ if(10 < t < 10 + L, 0.05, 0.5) * I / N
    I -> R @ 0.25"""

    def slopes(_t, y, since):
        beta = 0.05 if since == 10 else 0.5
        return [-beta * y[0] * np.exp(y[1]), beta * y[0] - 0.25]

    times = np.arange(701.0)
    expected = size * np.exp(solved(slopes, [1 - 1e-5, np.log(1e-5)], times, [10, 10 + lockdown])[1])
    assert run(text, times=times)["I"][0] == pytest.approx(expected, rel=0.02, abs=0)


def test_a_wave_after_births_have_filled_the_susceptible():
    text = """param beta = 0.5, gamma = 0.1, mu = 1/25550, N = 100
    compartment S = N - 1, I = 1, R
    0 -> S @ mu * N
    S -> I @ beta * I / N
    I -> R @ gamma
    S -> 0 @ mu
    I -> 0 @ mu
    R -> 0 @ mu"""

    def slopes(_t, y, _since):
        return [(1 - y[0]) / 25550 - 0.5 * y[0] * np.exp(y[1]), 0.5 * y[0] - 0.1 - 1 / 25550]

    times = np.arange(0, 15001.0, 50)
    expected = 100 * np.exp(solved(slopes, [0.99, np.log(0.01)], times)[1])
    assert run(text, times=times)["I"][0] == pytest.approx(expected, rel=0.02, abs=0)


def test_a_trough_with_a_latent_stage_and_quick_seasons():
    text = "compartment E, I = 1e-30\nI -> E + I @ if(t < 150, 0.1, 3) * (1 + sin(5 * t))\nE -> I @ 0.5\nI -> 0 @ 0.7"

    def slopes(t, y, since):
        """Of the ratio of E to I, and of the logarithm of I."""
        growth = 0.5 * y[0] - 0.7
        return [(3 if since else 0.1) * (1 + np.sin(5 * t)) - (0.5 + growth) * y[0], growth]

    times = np.array([0, 150.0, 300])
    expected = np.exp(solved(slopes, [0, np.log(1e-30)], times, [150])[1])
    assert run(text, times=times)["I"][0] == pytest.approx(expected, rel=0.02, abs=0)


def test_a_noisy_path_through_a_trough():
    text = "compartment I = 100\nvar w\nI -> 2 I @ if(t < 100, 0, 1)\nI -> 0 @ 0.5\nnoise W: I += 0.05 * I, w += 1"
    result = run(text, times=[200], runs=20)
    assert result["I"] == pytest.approx(100 * np.exp(0.05 * result["w"] - 0.25), rel=0.02)
