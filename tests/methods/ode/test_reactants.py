"""A `->` arrow that lacks its reactants does not fire, whatever the form of its rate."""

import numpy as np
import pytest

import epidsl

# Each with the amount of S over time.
CASES = [
    ("S -> V @ 100 / S", lambda t: np.maximum(1000 - 100 * t, 0)),
    ("S -> V @ if(S > 0, 100 / S, 0)", lambda t: np.maximum(1000 - 100 * t, 0)),
    ("S -> V @ 100 * S^-1", lambda t: np.maximum(1000 - 100 * t, 0)),
    ("S -> V @ 4 / sqrt(S)", lambda t: np.maximum(1000**0.5 - 2 * t, 0) ** 2),
    ("S -> V @ 60 / S\nS -> W @ 40 / S", lambda t: np.maximum(1000 - 100 * t, 0)),
    ("2 S -> 2 V @ 100 / S^2", lambda t: np.maximum(1000 - 100 * t, 0)),
    # Those who arrive are taken as they come, until they outrun the doses.
    ("S -> V @ 150 / S\n0 -> S @ 50", lambda t: np.maximum(1000 - 100 * t, 0)),
    (
        "S -> V @ 200 / S\n0 -> S @ schedule(0: 0, 12: 250)",
        lambda t: np.maximum(1000 - 200 * t, 0) + 50 * np.maximum(t - 12, 0),
    ),
    ("S -> V @ 200 / S\nat 12: add 600 to S", lambda t: np.maximum(np.where(t < 12, 1000, 3000) - 200 * t, 0)),
    ("S -> V @ 100 / S\nS|T -> W @ T + 50", lambda t: np.maximum(1000 - 100 * t, 0)),
]


def run(arrows, method, **options):
    return epidsl.parse(f"time 0..20\ncompartment S = 1000, V\n{'compartment W' * ('W' in arrows)}\n{arrows}").run(
        method, every=0.5, **options
    )


@pytest.mark.parametrize(("arrows", "expected"), CASES)
def test_a_compartment_runs_out_under_ode(arrows, expected):
    result = run(arrows, "ode")
    assert result["S"].min() >= 0
    np.testing.assert_allclose(result["S"][0], expected(result.t), atol=0.2 if "|T" in arrows else 1e-4)


@pytest.mark.parametrize("method", ["exact", "tau", "ode", "sde", "langevin"])
def test_doses_end_with_everybody_vaccinated(method):
    result = run("S -> V @ 100 / S", method, **({} if method == "ode" else {"seed": 1}))
    assert (result["S"][0, -1], result["V"][0, -1]) == (0, pytest.approx(1000, abs=1e-6))


def test_an_empty_compartment_passes_on_what_it_gets():
    result = run("S -> V @ 100 / S\nV -> W @ 300 / V", "ode")
    np.testing.assert_allclose(result["W"][0], np.minimum(100 * result.t, 1000), atol=1e-4)


def test_two_compartments_share_a_supply():
    result = run("S -> V @ 100 / (S + W)\nW -> V @ 100 / (S + W)\ninit W = 500", "ode")
    np.testing.assert_allclose(result["V"][0], np.minimum(100 * result.t, 1500), atol=1e-4)


def test_an_arrow_as_written_goes_below_zero_with_a_warning():
    with pytest.warns(RuntimeWarning, match="W0920"):
        result = run("S => V @ 100", "ode")
    assert result["S"][0, -1] == pytest.approx(-1000)
