"""Conditions come out as the papers print them."""

import random

import numpy as np
import pytest
import sympy

from epidsl.analysis.program import value_of
from tests.analysis.reports import feasible, report_of

R0 = sympy.Symbol("R0")
VITAL = "param mu = 0.01, g = 0.1\ncompartment S = 990, I = 10, R\n0 -> S @ 10\nS -> 0 @ mu\nI -> 0 @ mu\nR -> 0 @ mu\n"


def criteria(text):
    return [it.criteria for it in feasible(report_of(text))]


@pytest.mark.slow
def test_the_root_of_a_quadratic_is_stable_whenever_it_exists():
    """The incidence of Xiao and Ruan (2007), which falls when many are ill."""
    text = VITAL + "param k = 5e-4, a = 1e-3, w = 0.02\nS -> I @ k * I / (1 + a * I^2)\nI -> R @ g\nR -> S @ w"
    assert criteria(text) == [(R0 < 1,), (R0 > 1,)]


@pytest.mark.slow
def test_routes_with_rates_of_their_own_under_standard_incidence():
    arrows = "S -> I @ (b1 * I + b2 * R) / (S + I + R)\nI -> R @ g\nR -> 0 @ d"
    assert criteria(f"{VITAL}param b1 = 0.3, b2 = 0.1, d = 0.05\n{arrows}") == [(R0 < 1,), (R0 > 1,)]


@pytest.mark.slow
def test_two_patches_that_conserve_their_people():
    text = (
        "index p in 1..2\nparam b[p] = [0.3, 0.05], g = 0.1, m = 0.02\ncompartment S[p] = 1, I[p]\n"
        "S[p] + I[p] -> 2 I[p] @ b[p]\nI -> S @ g\nS[p] -> S[3 - p] @ m\nI[p] -> I[3 - p] @ m"
    )
    assert criteria(text)[0] == (R0 < 1,)


@pytest.mark.slow
def test_saturated_treatment_against_its_eigenvalues_at_other_values():
    report = report_of(VITAL + "param b = 6e-4, r = 0.6, a = 0.5\nS + I -> 2 I @ b\nI -> R @ g + r / (1 + a * I)")
    _, lower, upper = feasible(report)
    assert lower.conditions == (sympy.false,)
    generator, seen = random.Random(1), set()
    for _ in range(300):
        values = {name: value * 10 ** generator.uniform(-1, 1) for name, value in report.params.items()}
        mu, g, b, r, a = map(values.get, ("mu", "g", "b", "r", "a"))
        ill = max(np.roots(np.polymul([b, mu], [a * (g + mu), g + mu + r]) - [0, 10 * b * a, 10 * b]), key=np.real)
        outcome = "none"
        if not ill.imag and ill.real > 0:
            s = 10 / (mu + b * ill)
            jacobian = [[-mu - b * ill, -b * s], [b * ill, b * s - g - mu - r / (1 + a * ill) ** 2]]
            outcome = "stable" if np.linalg.eigvals(jacobian).real.max() < 0 else "unstable"
        named = {sympy.Symbol(name): value for name, value in values.items()}
        assert all(value_of(it, named) for it in upper.conditions) == (outcome == "stable")
        seen.add(outcome)
    assert seen == {"none", "stable", "unstable"}


@pytest.mark.slow
def test_r0_has_a_formula_with_a_switch_and_with_some_in_hospital_at_the_start():
    text = (
        "param b = 3e-4, g = 0.1, h = 0.2, wet = 1, N = 1000\ncompartment S = N - 1, I = 1, H = 5, R, D\n"
        "S + I -> 2 I @ if(wet == 1, 2 * b, b)\nI -> H @ g\nH -> R @ h\nH -> D @ 0.01\nR -> D @ 1e-3 * I"
    )
    b, g, size = sympy.symbols("b g N")
    assert report_of(text).r0.number.formula == 2 * b * size / g
