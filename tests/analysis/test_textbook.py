"""Cases whose results are published, or follow in a line or two."""

import math

import numpy as np
import pytest
import sympy
from scipy.optimize import brentq
from scipy.special import lambertw

from epidsl.analysis.numeric import NumericSystem
from epidsl.analysis.r0.guards import guarded_r0
from tests.analysis.reports import AMPLE, counts, feasible, network_of, report_of, same

beta, gamma, mu, sigma, N, R0 = sympy.symbols("beta gamma mu sigma N R0")

SEIR = """
param beta, sigma, gamma, mu, N
compartment S = N - 1, E, I = 1, R
0 -> S @ mu * N
S -> E @ beta * I / N
E -> I @ sigma
I -> R @ gamma
S -> 0 @ mu
E -> 0 @ mu
I -> 0 @ mu
R -> 0 @ mu
"""
ROSS = """
param a = 0.3, b = 0.5, c = 0.4, r = 0.05, g = 0.1, H = 1000, M = 5000
compartment Sh = H - 1, Ih = 1, Sv = M, Iv
Sh -> Ih @ a * b * Iv / H
Ih -> Sh @ r
Sv -> Iv @ a * c * Ih / H
Iv -> Sv @ g
"""
# Kribs-Zaleta and Velasco-Hernández (2000): SIS with a leaky vaccine.
VACCINE = """
param beta = 12, gamma = 1, phi = 2, theta = 0.01, sigma = 0.07 in 0..1
compartment S = 0.99, I = 0.01, V
S + I -> 2 I @ beta
V + I -> 2 I @ sigma * beta
I -> S @ gamma
S -> V @ phi
V -> S @ theta
"""
BRUSSELATOR = """
param a = 1, b = 1.5
compartment X = 1, Y = 1
0 -> X @ a
X -> Y @ b
Y => X @ X^2 * Y
X -> 0 @ 1
"""
# Hethcote, Stech and van den Driessche (1981): a fixed spell of immunity brings oscillation.
SIRS = """
param beta = 2, gamma = 1, omega = 10
compartment S = 0.99, I = 0.01, R
S + I -> 2 I @ beta
I -> R @ gamma
R|T -> S @ T + omega
"""
SIR = "param beta = 0.3, gamma = 0.1\ncompartment S = 990, I = 10, R\n"


def test_closed_sir_is_taken_with_everybody_susceptible():
    report = report_of("sir")
    (free,) = report.equilibria
    assert report.r0.number.formula == beta / gamma
    assert (counts(free, "S I R"), free.eigenvalues, free.criteria) == ([10000, 0, 0], pytest.approx([0.2]), (R0 < 1,))


@pytest.mark.parametrize(
    "arrows",
    [
        "S -> I @ beta * I / (S + I + R)\nI -> R @ gamma",
        "S => 0 @ beta * S * I / 1000\n0 => I @ beta * S * I / 1000 - gamma * I\n0 => R @ gamma * I",
        "S -> I @ 1 - exp(-beta * I / 1000)\nI -> R @ gamma",
        "S -> I @ beta * I / 1000 + 1e-4\nI -> R @ gamma\nR -> S @ 0.01",
        "S + I -> 2 I @ beta / 1000\nI|T -> R @ T + Weibull(shape=1, scale=1 / gamma)",
        "S + I -> 2 I @ beta / 1000\nevery 2: move Binomial(I, 2 * gamma) from I to R\nat 5: add 9 to S",
    ],
)
def test_however_sir_is_written(arrows):
    report = report_of(SIR + arrows, budget=0)
    assert (report.infected.names, report.r0.number.value) == (("I",), pytest.approx(3))


def test_r0_of_one_is_marginal():
    assert [it.verdict for it in report_of("sir", "beta=0.1", budget=0).equilibria] == ["marginal"]
    assert [it.verdict for it in report_of("sir", "beta=0.0999999", budget=0).equilibria] == ["stable"]


def test_seir_with_births_and_no_values():
    report = report_of(SEIR)
    number = beta * sigma / ((sigma + mu) * (gamma + mu))
    free, endemic = report.equilibria
    assert same(report.r0.number.formula, number)
    assert (report.r0.number.value, endemic.verdict, endemic.state["I"].value) == (None, None, None)
    assert same(endemic.state["I"].formula, mu * N * (number - 1) / beta)
    assert (free.criteria, endemic.criteria) == ((R0 < 1,), (R0 > 1,))


def test_ross_macdonald():
    report = report_of(ROSS)
    square = 5 * 0.3**2 * 0.5 * 0.4 / (0.05 * 0.1)
    free, endemic = report.equilibria
    assert report.r0.number.value == pytest.approx(math.sqrt(square))
    assert endemic.state["Ih"].value == pytest.approx(1000 * (square - 1) / (square + 0.3 * 0.4 / 0.1))
    assert (free.criteria, endemic.criteria) == ((R0 < 1,), (R0 > 1,))


@pytest.mark.parametrize("budget", [0, AMPLE])
def test_backward_bifurcation(budget):
    b, g, phi, theta, s = 12, 1, 2, 0.01, 0.07
    quadratic = [s * b, theta + s * phi + s * g - s * b, g * (theta + phi) / b - theta - s * phi]
    report = report_of(VACCINE, budget=budget)
    assert report.r0.number.value == pytest.approx(b * (theta + s * phi) / (g * (theta + phi)))
    assert report.r0.number.value < 1
    assert [it.state["I"].value for it in feasible(report)] == pytest.approx([0, *sorted(np.roots(quadratic))])
    assert [it.verdict for it in feasible(report)] == ["stable", "unstable", "stable"]
    assert report.complete == bool(budget)
    assert all(it.conditions for it in feasible(report)) == bool(budget)


def test_brusselator_oscillates_beyond_one_plus_a_squared():
    (state,) = report_of(BRUSSELATOR).equilibria
    a, b = sympy.symbols("a b")
    (condition,) = state.conditions
    assert same(condition.gts - condition.lts, 1 + a**2 - b)
    model = NumericSystem(network_of(BRUSSELATOR))
    verdicts = [model.at({"b": it}).spectrum(np.array([1, it])).verdict for it in (1.999, 2.0, 2.001)]
    assert verdicts == ["stable", "marginal", "unstable"]


@pytest.mark.parametrize(("omega", "verdict"), [(2, "stable"), (10, "unstable")])
def test_fixed_immunity_oscillates_when_long(omega, verdict):
    (endemic,) = feasible(report_of(SIRS, f"omega={omega}", budget=0), "endemic")
    ill = 0.5 / (1 + omega)
    assert (endemic.state["I"].value, endemic.verdict) == (pytest.approx(ill), verdict)
    assert endemic.eigenvalues[0].imag
    for root in endemic.eigenvalues:
        assert root + 2 * ill * (1 + (1 - np.exp(-root * omega)) / root) == pytest.approx(0, abs=1e-8)


def test_roots_of_a_delay_are_those_of_lambert():
    text = "compartment J, A = 1\nA -> A + J @ 3\nJ|T -> A @ T + 2\nA -> 0 @ 1"
    (state,) = report_of(text, budget=0).equilibria
    exact = sorted((lambertw(6 * math.exp(2), k) / 2 - 1 for k in range(-40, 41)), key=lambda z: (-z.real, -z.imag))
    assert len(state.eigenvalues) >= 3
    assert state.eigenvalues == pytest.approx(exact[: len(state.eigenvalues)], abs=1e-8)


def test_an_exponential_clock_is_a_rate_even_when_the_hazard_varies():
    text = (
        SIR + "0 -> S @ 10\nS + I -> 2 I @ beta / 1000\nR + I -> 2 I @ 1e-4\n"
        "I -> R @ gamma\nS -> 0 @ 0.01\nI -> 0 @ 0.01\n"
    )
    clock, rate = (
        feasible(report_of(text + arrow, budget=0), "endemic")[0]
        for arrow in ("R|T -> 0 @ T + Exponential(rate=0.2)", "R -> 0 @ 0.2")
    )
    assert counts(clock, "S I R") == pytest.approx(counts(rate, "S I R"))
    assert clock.eigenvalues[:2] == pytest.approx(rate.eigenvalues[:2], abs=1e-8)


def test_r0_with_competing_exits():
    text = SIR + "S + I -> 2 I @ beta / 1000\nI|T -> R @ T + 6\nI|T -> R @ T + Uniform(0, 10)\nI -> R @ gamma"
    ages = np.linspace(0, 6, 20001)
    report = report_of(text, budget=0)

    def lasting(rate):
        return np.trapezoid((1 - ages / 10) * np.exp(-rate * ages), ages)

    assert report.r0.number.value == pytest.approx(0.3 * lasting(0.1), rel=1e-8)
    assert report.equilibria[0].eigenvalues[0] == pytest.approx(
        brentq(lambda r: 0.3 * lasting(0.1 + r) - 1, -1, 1), abs=1e-8
    )


def test_r0_of_a_fixed_stay_is_a_formula():
    report = report_of(SIR + "S + I -> 2 I @ beta / 1000\nI|T -> R @ T + 6\nI -> R @ gamma")
    assert same(report.r0.number.formula, beta * (1 - sympy.exp(-6 * gamma)) / gamma)
    assert report.equilibria[0].criteria == (R0 < 1,)


def test_rates_are_frozen_at_the_time_asked_for():
    text = SIR + "S + I -> 2 I @ beta * schedule(0: 1, 9: 0.5) / 1000\nI -> R @ gamma"
    assert [report_of(text, at=at, budget=0).r0.number.value for at in (None, 9)] == pytest.approx([3, 1.5])


def test_infected_may_be_declared():
    text = "compartment I = 1\n0 -> I @ 0.01 + 0.3 * I\nI -> 0 @ 0.1\n"
    assert report_of(text, budget=0).r0 is None
    assert report_of(text + "infected I", budget=0).r0.number.value == pytest.approx(3)


def test_a_param_of_zero_that_closes_the_model():
    report = report_of("sliar", "mu=0")
    assert report.r0.number.value == pytest.approx(0.4 * (0.6 / 0.1428 + 0.5 * 0.4 / 0.2))
    assert [(it.continuum, it.criteria) for it in report.equilibria] == [(1, (R0 < 1,))]


def test_sixteen_age_groups():
    contacts = np.random.default_rng(1).uniform(0.1, 2, (16, 16)).round(3)
    text = f"""
    index a, b in 1..16
    param C[a,b] = {contacts.tolist()}, p = 0.03, gamma = 0.2
    compartment S[a] = 1000, I[a] = 1, R[a]
    S[a] -> I[a] @ p * sum(C[a,b] * I[b] / (S[b] + I[b] + R[b]) for b)
    I -> R @ gamma
    """
    assert guarded_r0(NumericSystem(network_of(text)).at()) == pytest.approx(
        0.15 * np.abs(np.linalg.eigvals(contacts)).max()
    )
