"""Kinds of model from the literature, against reproduction numbers that were worked out by hand."""

import math

import pytest
import sympy

import epidsl
from tests.analysis.reports import counts, report_of, same


def mortal(names, rate=0.02):
    return "".join(f"\n{it} -> 0 @ {rate}" for it in names.split())


BIRTHS = "compartment S = 490, L = 100, I = 10, R\n0 -> S @ 10" + mortal("S L I R") + "\n"
# Feng, Castillo-Chavez and Capurro (2000), with reactivation and reinfection in one arrow.
REINFECTION = BIRTHS + "S + I -> L + I @ 0.002\nL -> I @ 0.01 + 0.05 * I\nI -> R @ 0.2"
KINDS = {
    "relapse": (BIRTHS + "S + I -> 2 I @ 0.001\nI -> R @ 0.2\nR -> I @ 0.05", "I R", 0.5 * 0.07 / (0.02 * 0.27)),
    "reinfection": (REINFECTION, "L I", 1 / 3 / 0.22),
    "saturation": (BIRTHS + "S => I @ 0.001 * S * I / (1 + I^2)\nI -> R @ 0.2", "I", 0.5 / 0.22),
    "carriers": (
        "compartment S = 990, I = 10, C, R\nS -> I @ 0.4 * (I + 0.2 * C) / (S + I + C + R)\n"
        "I -> <0.3; C> + <0.7; R> @ 0.2\nC -> R @ 0.02\nR -> S @ 0.01",
        "I C",
        2 + 1.2,
    ),
    "vectors": (
        "compartment S = 490, I = 10, R, M = 3000, E, V\nlet N = S + I + R\n0 -> S @ 10\n0 -> M @ 500\n"
        "S -> I @ 0.15 * V / N\nM -> E @ 0.12 * I / N\nE -> V @ 0.1\nI -> R @ 0.1"
        + mortal("S I R")
        + mortal("M E V", 0.1),
        "I E V",
        math.sqrt(0.15 * 0.12 * 10 * 0.5 / (0.12 * 0.1)),
    ),
    "a stay with an infinite density": (
        "compartment S = 990, I = 10, R\nS + I -> 2 I @ 3e-4\nI|T -> R @ T + Gamma(shape=0.5, mean=10)",
        "I",
        3,
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_r0(kind):
    text, infected, number = KINDS[kind]
    report = report_of(text, budget=0)
    assert (report.infected.names, report.r0.number.value) == (tuple(infected.split()), pytest.approx(number))
    assert report.equilibria[0].verdict == "unstable"
    assert report.r_initial.number.value > 0


def test_the_number_at_the_initial_state_leaves_out_reinfection():
    assert report_of(REINFECTION, budget=0).r_initial.number.value == pytest.approx(0.98 / 3 / 0.22)


def test_a_fixed_ratio_of_dead_to_recovered_fixes_no_param():
    report = report_of(
        "param beta = 0.6, g = 0.2, f = 0.02\ncompartment S = 990, I = 10, R, D\n"
        "S -> I @ beta * I / (S + I + R)\nI -> R @ g\nI -> D @ f"
    )
    beta, g, f = sympy.symbols("beta g f")
    assert same(report.r0.number.formula, beta / (g + f))
    assert counts(report.equilibria[0], "S I R D") == [1000, 0, 0, 0]


def test_births_that_equal_deaths_by_value_conserve_the_population():
    text = "param b = 0.02, d = 0.02\ncompartment S = 990, I = 10\n0 -> S @ b * (S + I)\nS + I -> 2 I @ 1e-4"
    _, endemic = report_of(text + mortal("S I", "d"), budget=0).equilibria
    assert counts(endemic, "S I") == pytest.approx([200, 800])


def test_an_elasticity_that_hangs_on_the_last_digits():
    text = "param kept = 0.99995\ncompartment S = 1, I\nS + I -> 2 I @ 1e-4\nI -> S @ 1 - kept"
    (row,) = report_of(text, budget=0).r0.sensitivities
    assert row.elasticity.value == pytest.approx(0.99995 / 5e-5, rel=1e-5)


def test_erlang_stages_stand_in_for_a_stay():
    model = epidsl.parse("compartment S = 990, I = 10, R\nS + I -> 2 I @ 3e-4\nI|T -> R @ T + 10\nI -> R @ 0.1")
    report = model.stability(erlang=4, budget=0)
    assert report.r0 == pytest.approx(3 * (1 - 0.8**4))
    assert "approximation" in report.to_dict()["verdict"]
    assert "I_stage[4]" in str(report)
    with pytest.raises(epidsl.Error, match="erlang"):
        model.stability(erlang=2.5)
