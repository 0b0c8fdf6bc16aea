"""A large system is evaluated level by level and solved by factors, and must give the numbers of a small one."""

import numpy as np
import pytest
import sympy

import epidsl
from epidsl.analysis import program
from epidsl.analysis.program import Evaluator, jacobian_of


def test_levels_give_the_values_and_the_jacobian_of_single_instructions(monkeypatch):
    x, k = sympy.symbols("x:12"), sympy.Symbol("k")
    outputs = [
        k * a * b / (a + b + c) + sympy.Abs(a - 1) * sympy.exp(-k * c) for a, b, c in zip(x, x[1:], x[3:], strict=False)
    ]
    outputs += [sympy.Piecewise((x[0] ** 1.5, x[1] > k), (x[2], True)), sympy.Max(x[4], x[9]), x[5], k, sympy.S.Zero]
    point = np.array([0, 0, 2, 0, 1, 3, 0.5, 7, 0, 2, 4, 1e-9])
    singly = Evaluator(outputs, x).bind({k: 0.3})
    monkeypatch.setattr(program, "_LONG", 0)
    together = Evaluator(outputs, x).bind({k: 0.3})
    for at in (point, point + 0.7):
        np.testing.assert_array_equal(together(at), singly(at))
        np.testing.assert_allclose(jacobian_of(together, at), jacobian_of(singly, at), rtol=1e-13)


def test_many_like_patches_have_the_endemic_state_of_one():
    text = """
        index p in 0..59
        compartment S[p] = 990, I[p] = 10 + mod(p, 3), R[p]
        0 -> S[p] @ 10
        S -> I @ 0.5 * I / (S + I + R)
        I -> R @ 0.19
        S -> 0 @ 0.01
        I -> 0 @ 0.01
        R -> 0 @ 0.01
        I[p] -> I[mod(p + 1, 60)] @ 0.02
    """
    report = epidsl.parse(text).stability(budget=0).to_dict()
    assert report["r0"]["value"] == pytest.approx(2.5)
    free, endemic = report["equilibria"]
    assert (free["verdict"], endemic["verdict"]) == ("unstable", "stable")
    assert [endemic["state"][name] for name in ("S[7]", "I[59]")] == pytest.approx([400, 30])
