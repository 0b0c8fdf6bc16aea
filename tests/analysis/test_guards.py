"""A number is given as a threshold only where it is one."""

import math

import numpy as np
import pytest

import epidsl
from epidsl.analysis.numeric import NumericSystem
from epidsl.analysis.r0.guards import threshold_fault
from tests.analysis.reports import MODELS, network_of, report_of

TUBERCULOSIS = (MODELS / "tuberculosis.epi").read_text(encoding="utf-8") + "infected D, B, D0, B0\n"
BIRTHS = """param beta = 0.001, back = 0.05
compartment S = 490, I = 10, R
0 -> S @ 10
S -> 0 @ 0.02
I -> 0 @ 0.02
R -> 0 @ 0.02
I -> R @ 0.2
"""
RELAPSE = BIRTHS + "S + I -> 2 I @ beta\nR -> I @ back\ninfected I\n"
SIS = "param beta = 0.3, swing = 0.5\ncompartment S = 0.99, I = 0.01\nI -> S @ 0.1\n"
# Bacaër (2007), Bull Math Biol 69:1067. Its periodic R0 is 0.9309.
SEASONAL = """time 0..240 month
param P = 1000, Lambda = 4000, mu = 2, b = 1, q = 0.45, qv = 0.5, alpha = 0.25
param eps = 0.9 in 0..1
compartment S = P - 1, I = 1, s = 2000, i
0 -> s @ Lambda * (1 + eps * cos(2 * pi * t / 12))
s -> i @ b * qv * I / P
s -> 0 @ mu
i -> 0 @ mu
S -> I @ b * q * i / P
I -> S @ alpha
"""


@pytest.mark.parametrize("at", [None, 6000])
def test_infection_that_passes_through_the_latent_has_no_r0_without_them(at):
    report = report_of(TUBERCULOSIS, at=at, budget=0)
    assert (report.r0, report.r_initial) == (None, None)
    assert "passes through L," in report.why_no_r0


@pytest.mark.parametrize(
    ("text", "through"),
    [
        (RELAPSE, "R"),
        (RELAPSE + "R + I -> 2 I @ beta / 2\n", "R"),
        (
            "compartment I = 0.1, R = 0.2\nI' = 0.5*I*(1 - I - R) + 0.1*I*R + 0.05*R - 0.2*I\n"
            "R' = 0.2*I - 0.1*I*R - 0.06*R\ninfected I\n",
            "R",
        ),
        (BIRTHS + "compartment E\nS + I -> E + I @ beta\nE -> I @ 0.2\ninfected I\n", "E"),
        (BIRTHS + "compartment W\nS -> I @ beta * (I + W)\nW' = I - W\ninfected I\n", "W"),
        ("compartment x = 0.1, y\nx' = y*(1 - x) - 0.1*x\ny' = x*(1 - y) - 0.2*y\ninfected x\n", "y"),
        ("compartment E, I = 0.1\nE' = I*(1 - E - I) - 0.1*E\nI' = 0.1*E - 0.2*I\ninfected E\n", "I"),
    ],
)
def test_infected_that_leave_out_a_link_of_the_cycle(text, through):
    report = report_of(text, budget=0)
    assert (report.r0, report.r_initial) == (None, None)
    assert f"passes through {through}," in report.why_no_r0


def test_no_form_has_a_number_that_failed_a_guard():
    model = epidsl.parse(RELAPSE)
    report = model.stability(budget=0, scan={"beta": (1e-5, 2e-3)})
    assert (report.r0, report.r_initial) == (None, None)
    assert [it["r0"] for it in report.to_dict()["scan"]["points"]] == [None]
    with pytest.warns(RuntimeWarning, match="passes through R"):
        table = model.sweep({"back": [0, 0.05]}, metrics=["r0"]).to_pandas()
    assert list(table["r0"]) == pytest.approx([0.5 / 0.22, math.nan], nan_ok=True)


def test_a_force_from_outside_is_an_import_and_no_link():
    text = BIRTHS + "S -> I @ beta * I + 1e-4\nR -> I @ 0.1 * (beta * I + 1e-4)\nR -> S @ 0.1\ninfected I\n"
    assert report_of(text, budget=0).r0.number.value == pytest.approx(0.5 / 0.22)


def test_a_number_below_1_is_withheld_beside_an_unstable_state():
    text = BIRTHS + "compartment J\nS + I -> 2 I @ beta / 10\nS + J -> 2 J @ beta\nJ -> 0 @ 0.1\ninfected I\n"
    report = report_of(text, budget=0)
    assert report.r0 is None
    assert "unstable" in report.why_no_r0


def test_a_state_that_the_infected_go_on_leaving_is_no_equilibrium():
    report = report_of("compartment I = 0.5\nI' = 0.5*I*(1 - I) - 0.2*I - 0.01\n", budget=0)
    assert report.r0 is None
    assert "no equilibrium" in report.why_no_r0


def test_a_state_off_the_conserved_total_fails():
    snapshot = NumericSystem(network_of(SIS + "S + I -> 2 I @ beta")).at()
    assert threshold_fault(snapshot, np.array([1.0, 0]), 3) is None
    assert "totals" in threshold_fault(snapshot, np.array([1.5, 0]), 4.5)
    assert threshold_fault(snapshot, np.array([1.0, 0]), 0.5)


def test_a_pair_that_is_infected_counts_for_two():
    text = "compartment S = 0.8, P = 0.1\nS' = 0.4*P - 2*S*P\nP' = S*P - 0.2*P\n"
    assert report_of(text, budget=0).r0.state["S"].value == pytest.approx(1)


def test_a_sweep_takes_a_param_of_0_as_the_report_does():
    text = "param back = 0, beta = 0.3\ncompartment S = 0.99, I = 0.01, R\n"
    model = epidsl.parse(text + "S + I -> 2 I @ beta\nI -> R @ 0.1\nR -> I @ back")
    assert list(model.sweep({"beta": [0.3, 0.6]}, metrics=["r0"]).to_pandas()["r0"]) == pytest.approx([3, 6])
    assert model.stability(budget=0).r0 == pytest.approx(3)


def test_a_frozen_number_is_not_called_a_threshold():
    model = epidsl.parse(SEASONAL)
    report = model.stability(at=0, budget=0)
    data = report.to_dict()
    assert data["frozen"]
    assert report.r0 == pytest.approx(math.sqrt(0.9 * 1.9))
    assert "no threshold" in data["verdict"]
    assert not any(words in str(report) for words in ("above 1", "multiply", "Threshold", "It is locally stable"))
    assert all(it == {"formula": None, "value": None} for it in data["r0"]["thresholds"].values())
    fading = epidsl.parse(SEASONAL.replace("cos(2 * pi * t / 12)", "exp(-t)"))
    with pytest.warns(RuntimeWarning, match="W1005"):
        assert list(fading.sweep({"b": [1]}, metrics=["r0"]).to_pandas()["r0"]) == pytest.approx([report.r0])


@pytest.mark.parametrize(
    ("body", "at", "changes"),
    [
        ("S + I -> 2 I @ beta * (1 + swing * sin(t))", None, True),
        ("S + I -> 2 I @ beta * (1 + 0 * swing * sin(t))", None, False),
        ("S + I -> 2 I @ beta * schedule(0: 1, 9: swing)", None, True),
        ("S + I -> 2 I @ beta * schedule(0: 1, 9: swing)", 9, False),
        ("S + I -> 2 I @ beta * if(t > 5 and t < 9, swing, 1)", 2, True),
        ("S + I -> 2 I @ beta * if(t > 5 and t < 9, swing, 1)", 10, False),
        ("S + I -> 2 I @ beta * max(swing, 1 - t / 10)", 20, False),
        ("S + I -> <exp(-t); I> + <1 - exp(-t); S> + I @ beta", None, True),
        ("var c = 1\nS + I -> 2 I @ beta * c", None, False),
        ("var c = 1\nS + I -> 2 I @ beta * c\nat 5: set c = swing", 9, True),
        ("var c = 1\nS + I -> 2 I @ beta * c\non I > 0.1: set c = swing", None, True),
        ("var peak\nS + I -> 2 I @ beta\non I > 0.1: set peak = t", None, False),
        ("case: S + I -> 2 I @ beta / (1 + count(case))", None, True),
        ("S + I -> 2 I @ beta\nevery 30: move I / 2 from I to S", None, True),
        ("S + I -> 2 I @ beta\nevery 30 until 100: move I / 2 from I to S", 200, False),
        ("S + I -> 2 I @ beta\nevery Exponential(mean=30): move I / 2 from I to S", None, False),
        ("S + I -> 2 I @ beta\nat 5: move 0.01 from S to I", None, False),
        ("S + I -> 2 I @ beta\nI|T -> S @ T + 5", None, False),
        ("S + I -> 2 I @ beta\nI|T -> S @ T + if(T < 9, 5, 2)", None, True),
    ],
)
def test_whether_the_frozen_equations_are_the_models(body, at, changes):
    assert bool(NumericSystem(network_of(SIS + body), at).system.changing) == changes


def test_a_wave_without_amplitude_and_a_rule_that_has_ended_change_nothing():
    assert not NumericSystem(network_of(SEASONAL, "eps=0")).system.changing
    assert not NumericSystem(network_of("tuberculosis"), 6000).system.changing
