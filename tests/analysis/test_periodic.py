"""The periodic R0, against a published value, closed forms and SciPy's integrator."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epidsl

BACAER = (Path(__file__).with_name("published") / "bacaer_seasonal.epi").read_text(encoding="utf-8")
SIS = "param beta = 0.3\ncompartment S = 0.99, I = 0.01\nI -> S @ 0.1\nS + I -> 2 I @ beta * "


def r0_of(text, **flags):
    return epidsl.parse(text).stability(budget=0, **flags).to_dict()["r0"]


@pytest.mark.slow
def test_a_seasonal_vector():
    model = epidsl.parse(BACAER)
    report = model.stability(budget=0)
    assert (report.r0, report.to_dict()["r0"]["period"]) == (pytest.approx(0.9309018437655), 12)
    assert "below 1" in report.to_dict()["verdict"]
    assert re.findall(r"^ +R0 = (.*)", str(report), re.MULTILINE) == ["0.9309018"]
    assert "cos(" in str(report)
    swept = model.sweep({"b": [1, 2]}, metrics=["r0"])["r0"]
    assert list(swept) == pytest.approx([report.r0, 2 * report.r0])


@pytest.mark.parametrize(
    ("factor", "period", "mean"),
    [
        ("(1 + 0.8 * sin(t))", 2 * math.pi, 1),
        ("if(mod(t, 7) < 2.3, 2, 0)", 7, 4.6 / 7),
        ("(1 + (t - 5 * floor(t / 5)))", 5, 3.5),
        ("(2 + cos(pi * t) + cos(2 * pi * t / 3))", 6, 2),
    ],
)
def test_with_one_infected_compartment_the_rates_are_averaged(factor, period, mean):
    found = r0_of(SIS + factor)
    assert (found["value"], found["period"]) == pytest.approx((3 * mean, period))
    assert found["multipliers"][0] == pytest.approx([math.exp(period * (0.3 * mean - 0.1)), 0])
    assert found["elasticities"]["beta"]["value"] == pytest.approx(1)


def test_dividing_transmission_by_r0_gives_a_multiplier_of_1():
    text = "compartment E = 1e-3, I\nE' = 500 * (1 + 0.7 * cos(2 * pi * t)) * I * (1 - E - I) - 40 * E\n"
    r0 = r0_of(text + "I' = 40 * E - 70 * I")["value"]

    def rates(t, y):
        return (
            np.array([[-40, 500 / r0 * (1 + 0.7 * math.cos(2 * math.pi * t))], [40, -70]]) @ y.reshape(2, 2)
        ).ravel()

    monodromy = solve_ivp(rates, (0, 1), np.eye(2).ravel(), "DOP853", rtol=1e-10, atol=1e-30).y[:, -1]
    assert np.abs(np.linalg.eigvals(monodromy.reshape(2, 2))).max() == pytest.approx(1)
    assert r0 < 0.97 * 500 / 70


@pytest.mark.parametrize(
    "factor", ["(1 + sin(t)) * if(t < 90, 1, 0.5)", "(1 + sin(t^2))", "(1 + sin(t) * sin(sqrt(2) * t))"]
)
def test_rates_that_do_not_repeat_are_frozen(factor):
    found = r0_of(SIS + factor)
    assert (found["value"], found["period"]) == (pytest.approx(3), None)
