"""Lags, integrals and delayed events in sweeps, fits, reports and SBML."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.special import lambertw

import epidsl
from tests.sbml.building import libsbml

HUTCHINSON = "time 0..10\nparam r = 1, tau = 1\ncompartment N = 0.5\nN' = r * N * (1 - lag(N, tau))"
REPORTED = """
time 0..30
param beta = 0.5, tau = 2 in 0.1..8, N = 10000
compartment S = N - 10, I = 10
infection: S -> I @ beta * I / N
I -> 0 @ 0.2
data cases ~ Poisson(1 + lag(incidence(infection), tau))
observe mean = 1 + lag(incidence(infection), tau)
"""


@pytest.mark.parametrize(("tau", "verdict"), [(1.5, "stable"), (1.6, "unstable")])
def test_the_roots_of_hutchinsons_equation_are_those_of_lamberts_function(tau, verdict):
    report = epidsl.parse(HUTCHINSON).stability(params={"tau": tau}, budget=0)
    (full,) = [found for found in report.equilibria if found.state["N"] > 0.5]
    assert full.verdict == verdict
    assert full.eigenvalues[0] == pytest.approx(lambertw(-tau) / tau, rel=1e-7)


def test_the_report_writes_the_lag_and_the_characteristic_function_and_no_conditions():
    report = epidsl.parse(HUTCHINSON).stability()
    assert "lag(N, tau)" in str(report)
    assert "lambda + r*exp(-lambda*tau)" in str(report)
    assert not any(found.conditions for found in report.equilibria)


@pytest.mark.slow
def test_a_scan_finds_the_lag_at_which_waves_begin():
    scan = epidsl.parse(HUTCHINSON).stability(scan={"tau": (0.5, 2.5)}, budget=0).to_dict()["scan"]
    assert [point["value"] for point in scan["points"]] == pytest.approx([np.pi / 2], rel=1e-5)


def test_r0_takes_a_lag_as_the_present_and_growth_does_not():
    text = "compartment S = 99, I = 1\nS -> I @ 0.005 * lag(I, 2)\nI -> S @ 0.2"
    report = epidsl.parse(text).stability(budget=0)
    assert report.r0 == pytest.approx(2.5)
    assert report.equilibria[0].eigenvalues[0] == pytest.approx(lambertw(np.exp(0.4)) / 2 - 0.2, rel=1e-7)


@pytest.mark.slow
def test_a_fit_finds_the_lag():
    model = epidsl.parse(REPORTED)
    truth = model.run("ode", params={"tau": 3.4, "beta": 0.6}, vars=["mean"])
    fit = model.fit({"t": range(1, 31), "cases": truth["mean"][0, 1:].round()}, ["tau", "beta"], starts=1)
    assert [fit.estimates[name].value for name in ("tau", "beta")] == pytest.approx([3.4, 0.6], rel=0.01)


def test_particles_carry_their_past():
    # Nothing is left to chance, so every particle has the same path and the likelihood is known.
    text = """
    time 0..300
    compartment X = 5, Y = 1
    every 1 from 0: add 1 to X
    on lag(X, 200) > 20 after 3: add 10 to Y
    data seen ~ Poisson(lag(X, 150) + Y + integral(Y) / 100)
    """
    found = epidsl.parse(text).log_likelihood({"t": [100, 160, 300], "seen": [4, 20, 170]}, particles=4, seed=1)
    assert found == pytest.approx(stats.poisson.logpmf([4, 20, 170], [7, 18.6, 167 + 3 + 8.2]).sum())


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "binomial", "sde"])
def test_particles_carry_their_delayed_events(method):
    # A hundred are pending at once, which is more than a particle has room for at first.
    text = """
    time 0..200
    compartment Y = 1, Z
    var flag = 0
    every 1 from 1: set flag = 1
    every 1 from 1.5: set flag = 0
    on flag > 0 after 100: add 1 to Y
    Z -> 0 @ 1
    data seen ~ Poisson(Y)
    """
    data = {"t": [50, 120, 200], "seen": [1, 20, 100]}
    found = epidsl.parse(text).log_likelihood(data, particles=4, seed=1, method=method)
    assert found == pytest.approx(stats.poisson.logpmf(data["seen"], [1, 21, 101]).sum())


@pytest.mark.parametrize("method", ["exact", "ode"])
def test_a_sweep_varies_lags_and_delays_and_what_they_read(method):
    text = """
    time 0..10
    param tau = 1, wait = 1, first = 1, price = 1
    compartment X = first
    on t >= 0 after wait: add 2 to X
    observe cost = integral(price * lag(X, tau)), before = lag(X, 20)
    """
    for name, expected in {"tau": [26, 22], "wait": [26, 22], "first": [26, 46], "price": [26, 78]}.items():
        swept = epidsl.parse(text).sweep({name: [1, 3]}, {"c": "last(cost)", "b": "last(before)"}, method=method)
        assert list(swept.to_pandas()["c"]) == pytest.approx(expected)
        assert list(swept.to_pandas()["b"]) == [1, 3 if name == "first" else 1]


def test_sbml_has_the_delays_and_a_rule_for_the_integral(cli, here):
    Path("m.epi").write_text(HUTCHINSON + "\nvar seen\non N > 1 after 2 * tau: set seen = 1\nobserve A = integral(N)")
    assert cli("convert", "m.epi", "m.xml").status == 0
    document = libsbml.readSBMLFromFile("m.xml")
    document.checkConsistency()
    assert document.getNumErrors(libsbml.LIBSBML_SEV_ERROR) == 0
    model, written = document.getModel(), libsbml.formulaToL3String
    assert "delay(N, tau)" in written(model.getRateRule("N").getMath())
    assert written(model.getRateRule("integral").getMath()) == "N"
    assert written(model.getEvent(0).getDelay().getMath()) == "2 * tau"
    assert not model.getEvent(0).getUseValuesFromTriggerTime()


@pytest.mark.slow
@pytest.mark.parametrize("rate", ["lag(I, 2)", "I * exp(-integral(I) / 2000)"])
def test_the_gradient_of_the_log_density(rate):
    text = f"""
    time 0..30
    param b = 0.5
    compartment S = 990, I = 10, R
    S -> I @ b * {rate} / 1000
    I -> R @ 0.2
    data seen ~ Poisson(lag(I, 1))
    """
    density = epidsl.parse(text).log_density({"t": [5, 10, 20, 30], "seen": [30, 100, 150, 60]}, "b")
    difference = (density([0.50001])[0] - density([0.49999])[0]) / 2e-5
    assert density([0.5])[1] == pytest.approx([difference], rel=1e-4)
