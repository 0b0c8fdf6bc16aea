"""Discrete time, against closed forms and against the step written out by hand."""

import numpy as np
import pytest
import sympy
from scipy import stats
from scipy.optimize import brentq

import epidsl
from epidsl.analysis.equilibria.routh_hurwitz import schur_cohn_matrices
from epidsl.analysis.program import value_of
from epidsl.report.equations.listing import ode_listing
from tests.analysis.reports import counts, feasible, network_of, report_of, same

beta, gamma, N, R0, r = sympy.symbols("beta gamma N R0 r")

HEAD = "time 0..100 discrete\nparam beta = 0.5, gamma = 0.2 in 0..1, N = 1000\ncompartment S = N - 1, I = 1"
# Allen (1994), "Some discrete-time SI, SIR, and SIS epidemic models".
SIS = f"{HEAD}\nS -> I @ beta * I / N\nI -> S @ gamma"
# Maynard Smith's delayed logistic map: 1 - 1/r is stable for 1 < r < 2.
DELAYED = """
time 0..100 discrete
param r = 1.5
compartment X = 0.1
var seen
phase growth {
  set seen = X
  set X = r * X * (1 - past(seen, 1, 1))
}
"""


def holds(conditions, **values):
    return all(value_of(it, {sympy.Symbol(name): value for name, value in values.items()}) for it in conditions)


def multipliers_of(step, point):
    """By finite differences, largest first."""
    shifts = 1e-5 * np.eye(len(point))
    values = np.linalg.eigvals(np.transpose([(step(point + it) - step(point - it)) / 2e-5 for it in shifts]))
    return sorted(values, key=lambda z: (-round(abs(z), 9), -z.imag))


@pytest.mark.slow
def test_tuberculosis():
    report = report_of("tuberculosis", at=5841, budget=0)
    free, endemic = report.equilibria
    assert report.infected.names == ("L", "D", "B", "D0", "B0")
    assert report.r0.number.value == pytest.approx(1.491861, abs=1e-6)
    assert (free.state["S"].value, free.verdict) == (pytest.approx(920_000), "unstable")
    assert free.eigenvalues[0] == pytest.approx(1.000044747, abs=1e-9)
    assert counts(endemic, "S L D B D0 B0") == pytest.approx(
        [609024, 162718.5, 3393.2, 309.7, 1232.1, 1619.2], abs=0.05
    )
    assert endemic.verdict == "stable"


def test_sis_has_allens_closed_form():
    report = report_of(SIS)
    free, endemic = report.equilibria
    assert report.r0.number.formula == beta / gamma
    assert same(endemic.state["I"].formula, N * (1 - gamma / beta))
    assert (free.eigenvalues, endemic.eigenvalues) == (pytest.approx([1.3]), pytest.approx([0.7]))
    assert free.criteria == (R0 < 1,)
    assert [holds(endemic.conditions, beta=it, gamma=0.2) for it in (0.19, 0.21, 2.19, 2.21)] == [0, 1, 1, 0]


def test_the_difference_equations_are_shown_phase_by_phase():
    listing = ode_listing(network_of(f"{HEAD}, R\nphase first {{\nS -> I @ beta * I / N\n}}\nI -> R @ gamma"), "text")
    state = {"S": 900.0, "I": 100.0, "R": 0.0}
    for phase in listing.split("#"):
        known = {**state, "beta": 0.5, "gamma": 0.2, "N": 1000}
        state |= {line[5]: eval(line.partition("=")[2], known) for line in phase.splitlines()[1:]}
    assert state == pytest.approx({"S": 855, "I": 116, "R": 29})


def test_a_scan_finds_the_period_doubling():
    points = epidsl.parse(SIS).stability(scan={"beta": (0, 3)}, budget=0).to_dict()["scan"]["points"]
    assert [(it["kind"], it["value"]) for it in points] == [
        ("transcritical", pytest.approx(0.2)),
        ("flip", pytest.approx(2.2)),
    ]


def test_new_cases_must_outlast_the_later_phases():
    text = f"{HEAD}, R\nphase first {{\nS -> I @ 1 - exp(-beta * I / N)\n}}\nI -> R @ gamma"
    report = report_of(text, budget=0)
    assert (report.infected.names, report.r0.number.value) == (("I",), pytest.approx(0.5 * 0.8 / 0.2))
    assert report.equilibria[0].eigenvalues == pytest.approx([1.5 * 0.8])


def test_a_short_window_has_schur_cohn_conditions():
    empty, settled = report_of(DELAYED).equilibria
    assert same(settled.state["X"].formula, 1 - 1 / r)
    assert settled.eigenvalues == pytest.approx([0.5 + 0.5j, 0.5 - 0.5j])
    assert [holds(settled.conditions, r=it) for it in (0.99, 1.01, 1.99, 2.01)] == [0, 1, 1, 0]
    assert [holds(empty.conditions, r=it) for it in (0.99, 1.01)] == [1, 0]


@pytest.mark.parametrize("days", [4, 3000])
def test_a_window_of_infectiousness(days):
    arrows = f"S -> I @ beta * past(ill, 1, {days}) / {days} / N\nI -> S @ gamma"
    text = f"{HEAD}\nvar ill\nphase day {{\nset ill = I\n{arrows}\n}}"
    report = report_of(text, budget=0)
    free, endemic = report.equilibria
    lags = np.arange(1.0, days + 1)
    assert report.r0.number.value == pytest.approx(2.5)
    assert free.eigenvalues[0] == pytest.approx(brentq(lambda z: z - 0.8 - 0.5 * np.mean(z**-lags), 1, 2), abs=1e-10)
    assert endemic.verdict == "stable"
    for z in endemic.eigenvalues:
        assert z - 0.5 - 0.2 * np.mean(z**-lags) == pytest.approx(0, abs=1e-7)


def test_a_stay_is_a_chain_of_ages():
    """The hazard on those with a clock varies with the state."""
    text = f"{HEAD}, R\nS -> I @ beta * I / N\nI -> R @ gamma\nR -> I @ 0.1 * I / N\nR|T -> S @ T + 2.5"
    (endemic,) = feasible(report_of(text, budget=0), "endemic")

    def step(x):
        ill, *immune = x
        kept = 1 - 0.1 * ill / 1000
        new = (0.5 * (1000 - x.sum()) + 0.1 * sum(immune)) * ill / 1000
        return np.array([0.8 * ill + new, 0.2 * ill, kept * immune[0], kept * immune[1]])

    x = np.ones(4)
    for _ in range(500):
        x = step(x)
    assert counts(endemic, "I R") == pytest.approx([x[0], x[1:].sum()])
    assert endemic.eigenvalues == pytest.approx(multipliers_of(step, x), abs=1e-6)


def test_a_drawn_stay_is_rounded_up():
    report = report_of(f"{HEAD}, R\nS -> I @ beta * I / N\nI|T -> R @ T + Gamma(shape=2, mean=5)", budget=0)
    ages = np.arange(300.0)
    lasting = stats.gamma(2, scale=2.5).sf(ages)
    assert report.r0.number.value == pytest.approx(0.5 * lasting.sum(), rel=1e-9)
    growth = brentq(lambda z: 0.5 * lasting @ z ** -(ages + 1) - 1, 1, 2)
    assert report.equilibria[0].eigenvalues[0] == pytest.approx(growth, abs=1e-9)


def test_a_var_that_feeds_back_on_itself_is_part_of_the_state():
    text = f"{HEAD}\nvar dirt, total\nphase day {{\nset dirt = dirt / 2 + I\nset total = total + I\n}}"
    free, endemic = report_of(f"{text}\nS -> I @ beta * dirt / N / 2\nI -> S @ gamma", budget=0).equilibria
    assert counts(endemic, "I dirt") == pytest.approx([600, 1200])
    assert free.eigenvalues == pytest.approx(sorted(np.linalg.eigvals([[1.05, 0.125], [1, 0.5]]), reverse=True))


def test_schur_cohn_holds_exactly_when_the_roots_are_inside():
    generator, outcomes = np.random.default_rng(0), []
    for degree in np.repeat(range(1, 8), 100):
        terms = np.poly(generator.normal(0, 0.85 / np.sqrt(degree), (degree, degree))).real
        outcomes.append(np.abs(np.roots(terms)).max() < 1)
        assert all(np.linalg.det(it) > 0 for it in schur_cohn_matrices(list(terms), 0.0)) == outcomes[-1]
    assert 0.2 < np.mean(outcomes) < 0.9
