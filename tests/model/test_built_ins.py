"""The built-in functions against SciPy, and in runs, reports and SBML."""

import math

import numpy as np
import pytest
import sympy
from scipy import special

import epidsl
from epidsl.ir.forms import scalars
from epidsl.report.latex import _Printer
from epidsl.symbolic.printing import as_epi

POINTS = [-800, -30.5, -2.5, -0.5, -1e-12, 1e-30, 1e-9, 0.25, 0.5, 0.9, 1.5, 2.5, 17, 800]
PEERS = {
    "round": round,
    "sign": np.sign,
    "logit": special.logit,
    "logistic": special.expit,
    "erf": special.erf,
    "lgamma": special.gammaln,
    "expm1": special.expm1,
    "log1p": special.log1p,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
}


def faults(text):
    with pytest.raises(epidsl.ModelError) as raised:
        epidsl.parse(text)
    return raised.value.diagnostics


@pytest.mark.parametrize("name", PEERS)
def test_a_function_of_a_parameter_is_that_of_scipy(name):
    with np.errstate(all="ignore"):
        wanted = {x: PEERS[name](x) for x in POINTS if math.isfinite(PEERS[name](x))}
    model = epidsl.parse(f"index a in 1..{len(wanted)}\nparam x[a] = {list(wanted)}\nvar y[a] = {name}(x)")
    assert model.run("ode", until=1)["y"][0, 0] == pytest.approx(list(wanted.values()), rel=1e-13, abs=0)


@pytest.mark.parametrize("order", range(4))
def test_the_derivatives_of_lgamma_are_those_of_scipy(order):
    points = [-7.3, -0.4, 1e-8, 0.3, 1, 2.5, 19.9, 20.1, 1e3, 1e12]
    found = [scalars.polygamma(order, x) for x in points]
    assert found == pytest.approx(special.polygamma(order, points), rel=1e-13, abs=0)


def test_the_solver_stops_at_each_step_of_round_and_slides_along_that_of_sign():
    result = epidsl.parse("var x, y = 1\nx' = round(t)\ny' = -sign(y)").run(times=[0, 0.5, 3])
    assert result["x"][0] == pytest.approx([0, 0, 4.5], abs=1e-9)
    assert result["y"][0] == pytest.approx([1, 0.5, 0], abs=1e-7)


def test_a_steep_logistic_rate_fires_as_often_as_its_integral_says():
    """False alarms: 6e-5."""
    model = epidsl.parse("compartment X\n0 -> X @ 5000 * logistic((t - 6) / 0.001)")
    assert model.run("exact", until=10, seed=1)["X"][0, -1] == pytest.approx(20000, abs=4 * 20000**0.5)


def test_a_report_has_them_in_its_formulas_and_their_derivatives():
    text = "param b = 2.5, g = 0.3\ncompartment S = 0.9, I = 0.1\nI -> S @ logistic(g) + lgamma(b) + sign(g)\n"
    model = epidsl.parse(text + "S => I @ round(b) * S * erf(3 * I)")
    r0 = model.stability().to_dict()["r0"]
    wanted = 2 * 6 / math.sqrt(math.pi) / (special.expit(0.3) + math.lgamma(2.5) + 1)
    assert r0["value"] == pytest.approx(wanted, rel=1e-9)
    pasted = epidsl.parse(f"param b = 2.5, g = 0.3\nvar x = {as_epi(model.jacobian()[0, 1].subs({'S': 1, 'I': 0}))}")
    assert pasted.run("ode", until=1)["x"][0, 0] == pytest.approx(12 / math.sqrt(math.pi) * (1 / wanted - 1))
    latex = _Printer().doprint(model.odes()[sympy.Symbol("I")])
    assert r"\operatorname{round}" in latex
    assert r"\operatorname{lgamma}" in latex


def test_sbml_refuses_what_it_lacks_by_name(cli, here):
    (here / "m.epi").write_text("index a in 1..2\nparam k = 1\ncompartment X\n0 -> X @ sum(erf(k * a) for a)")
    outcome = cli("convert", "m.epi", "m.xml")
    assert (outcome.status, "m.epi:4:14: error[E1105]: the function 'erf'" in outcome.err) == (1, True)


def test_a_name_of_the_model_hides_a_new_function_but_not_in_its_own_definition():
    model = epidsl.parse("param round = 2, exp = 3\nobserve sign = sign(-round) * exp(exp)")
    assert model.run("ode", until=1)["sign"][0, 0] == pytest.approx(-math.exp(3))
    assert "hides the built-in" in faults("param round = 2\nobserve y = round(t)")[0].message


@pytest.mark.parametrize(
    ("name", "hint"),
    [("expit", "logistic(x)"), ("log2", "log(x) / log(2)"), ("sqr", "'sqrt'"), ("cosec", "the functions are")],
)
def test_a_hint_does_not_name_another_function(name, hint):
    assert hint in faults(f"observe y = {name}(t)")[0].fix


def test_a_steep_logistic_does_not_overflow_in_a_report():
    text = "compartment S = 990, I = 10\nS -> I @ 2 * I / 1000 * (1 - logistic((I - 300) / 0.1))\nI -> S @ 1"
    assert epidsl.parse(text).stability(budget=0).to_dict()["r0"]["value"] == pytest.approx(2)
