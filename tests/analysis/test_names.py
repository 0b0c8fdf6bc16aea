"""The analysis has symbols of its own, which must not be taken for a model's."""

import re

import pytest
import sympy

import epidsl
from epidsl.report.latex import name_parts
from epidsl.symbolic.equations import equations_of, renewal_equations


def test_a_param_called_lambda_is_not_the_eigenvalue():
    text = "param λ = 10, b = 0.002, m = 0.01\ncompartment S = 990, I = 10\n0 -> S @ λ\nS + I -> 2 I @ b\n"
    greek, latin = (epidsl.parse(f"{text}I -> 0 @ 50 * m\nS -> 0 @ m".replace("λ", name)) for name in "λw")
    conditions = [[it.conditions for it in model.stability().equilibria] for model in (greek, latin)]
    for ours, theirs in zip(*conditions, strict=True):
        parsed = [{sympy.sympify(it.replace("λ", "w"), convert_xor=True) for it in each} for each in (ours, theirs)]
        assert parsed[0] == parsed[1] != set()


@pytest.mark.parametrize("name", ["R_0", pytest.param("R0", marks=pytest.mark.slow)])
def test_a_param_called_r0_is_not_the_reproduction_number(name):
    text = f"param {name} = 3, g = 0.1, m = 0.05\ncompartment S = 1, I\nS + I -> 2 I @ {name} * g\nI -> S @ g + m"
    report = epidsl.parse(text).stability(budget=600)
    assert report.r0 == pytest.approx(2)
    stated = re.findall(r"^ +(\S+) [<>] 1$", str(report), re.MULTILINE)
    assert stated[0] == report.to_dict()["r0"]["strains"][0]["name"]
    assert name_parts(stated[0]) != name_parts(name)


def test_a_rate_called_a_is_not_the_age():
    network = epidsl.parse("param a = 0.1\ncompartment X = 1\nX|T -> 0 @ T + 3\nX -> 0 @ a")._network(None, None)
    (renewal,) = renewal_equations(equations_of(network))
    assert sympy.Symbol("a") in renewal.equations[-1].rhs.free_symbols
