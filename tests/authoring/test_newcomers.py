"""What people write first, when they come from a paper or from another tool."""

import math

import pytest

import epidsl


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("S + I --> 2I @ k", "the arrow is '->'"),
        ("k, S + I --> 2I", "the rate after '@'"),
        ("S, I -> 0 @ k", "one arrow a line"),
        ("-> S @ k", "0 for nobody"),
        ("I -> ; k*I", "0 for nobody"),
        ("I -> S; k*I", "'I => R @ gamma * I'"),
        ("dS/dt = -k*S", "S' = "),
        ("deriv(I) <- -k*I", "I' = "),
        ("beta = 0.3", "'param beta = "),
        ("beta <- 0.3", "'param beta = "),
        ("N := S + I", "'let N = "),
        ("// a remark", "'#'"),
    ],
)
def test_another_notation_is_met_with_ours(line, advice):
    with pytest.raises(epidsl.ModelError) as raised:
        epidsl.parse(f"param k = 1\ncompartment S = 9, I = 1\nS -> I @ k\n{line}\n")
    (diagnostic,) = raised.value.diagnostics
    assert advice in diagnostic.fix


def test_a_model_of_equations_runs_with_no_method_named():
    assert epidsl.parse("time 0..1\nvar x = 1\nx' = -x").run()["x"][0, -1] == pytest.approx(math.exp(-1), rel=1e-6)


def test_check_does_not_count_an_equation_as_an_arrow(cli, here):
    (here / "m.epi").write_text("compartment I = 1, B\nI -> 0 @ 1\nB' = I - B")
    assert "1 arrow, 1 equation" in cli("check", "m.epi").out
