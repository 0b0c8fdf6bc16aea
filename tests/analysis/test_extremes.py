"""Stays and rates at which a plain numerical method gives a wrong answer."""

import numpy as np
import pytest
from scipy.optimize import newton

from epidsl.analysis.numeric import NumericSystem
from epidsl.analysis.r0.guards import guarded_r0
from tests.analysis.reports import network_of, report_of

SIRS = "compartment S = 999, I = 1, R\nS + I -> 2 I @ 0.5 / 1000\nI -> R @ 0.1\n"
SEIRS = "compartment S = 999, E, I = 1, R\nS + I -> E + I @ 0.5 / 1000\nI -> R @ 0.1\nR -> S @ 0.01\n"
BIRTHS = "compartment S = 990, I = 10\n0 -> S @ 10\nS -> 0 @ 0.01\nI -> 0 @ 0.11\n"


def endemic(text):
    snapshot = NumericSystem(network_of(text)).at()
    _, state = snapshot.equilibria([snapshot.initial.mean() * np.ones(len(snapshot.initial))], effort=0)
    return snapshot.spectrum(state)


def test_an_exponential_stay_has_the_eigenvalues_of_its_rate():
    clock, rate = (
        report_of(SIRS + it, budget=0) for it in ("R|T -> S @ T + Gamma(shape=1, mean=200)", "R -> S @ 0.005")
    )
    assert len(clock.equilibria) == 2
    for ours, theirs in zip(clock.equilibria, rate.equilibria, strict=True):
        assert ours.eigenvalues == pytest.approx(theirs.eigenvalues, rel=1e-9)


def test_an_erlang_stay_has_the_eigenvalues_of_its_stages_under_a_hazard_that_varies():
    clock = "R|T -> S @ T + Gamma(shape=2, mean=200)\nR + I -> 2 I @ 1e-4"
    stages = "compartment Q\nR -> Q @ 0.01\nQ -> S @ 0.01\nR + I -> 2 I @ 1e-4\nQ + I -> 2 I @ 1e-4"
    assert endemic(SIRS + clock).roots == pytest.approx(endemic(SIRS + stages).roots, rel=1e-8)


@pytest.mark.parametrize(("shift", "shape"), [(0, 1.5), (10, 1), (0, 0.4)])
def test_roots_left_of_the_abscissa_of_a_gamma_law(shift, shape):
    found = endemic(f"{SIRS}R|T -> S @ T + {shift} + Gamma(shape={shape}, mean=200)")
    force = 0.5 * 0.8 / (1 + 0.1 * (200 + shift))

    def characteristic(z):
        return z + force * (1 + 0.1 * (1 - np.exp(-shift * z) * (1 + 200 / shape * z) ** -shape) / z)

    root = newton(characteristic, -0.01 + 0.04j, tol=1e-13)
    assert root.real < -shape / 200
    assert found.verdict == "stable"
    assert found.roots == pytest.approx([root, root.conjugate()], abs=1e-9)


@pytest.mark.parametrize("stay", ["1e-6", "Uniform(0, 1e-9)", "Gamma(shape=3, mean=1e-6)"])
def test_a_very_short_stay_is_nearly_none(stay):
    found = endemic(f"{SEIRS}E|T -> I @ T + {stay}\nE + I -> 2 I @ 0.01")
    assert found.verdict == "stable"
    assert found.roots[:2] == pytest.approx(endemic(SIRS + "R -> S @ 0.01").roots, rel=1e-4)


@pytest.mark.parametrize("arrow", ["S => I @ 0.001 * S * I^p", "S + I -> 2 I @ 0.001 * I^(p - 1)"])
@pytest.mark.parametrize(
    ("power", "r0", "verdict"), [(0.9, None, "marginal"), (1, 1 / 0.11, "unstable"), (1.1, 0, "stable")]
)
def test_a_power_of_the_infected_is_steep_or_flat_at_0(arrow, power, r0, verdict):
    snapshot = NumericSystem(network_of(f"param p = {power}\n{BIRTHS}{arrow}")).at()
    assert guarded_r0(snapshot) == (r0 and pytest.approx(r0))
    assert snapshot.spectrum(snapshot.disease_free).verdict == verdict
    assert not snapshot.model.infection.imports


@pytest.mark.parametrize(
    "arrows",
    [
        "0 -> I @ 1 / 30\nS + I -> 2 I @ 0.36 / 1000\nI -> S @ 0.1",
        "S' = 0.1 * I - 0.00036 * S * I\nI' = 1 / 30 + 0.00036 * S * I - 0.1 * I",
    ],
)
def test_arrivals_without_deaths_leave_no_equilibrium(arrows):
    snapshot = NumericSystem(network_of(f"compartment S = 990, I = 10\n{arrows}")).at()
    assert snapshot.equilibria([np.array([0.1 / 0.00036, 1e12])], effort=0) == []
