import math

import pytest

import epidsl


def test_equations_of_vars_and_families_are_integrated():
    model = epidsl.parse("index k in 1..2\nvar time = 1, x[k]\ntime' = -time\nx[k]′ = -k *\n t where k > 1")
    result = model.run("ode", until=2)
    assert result["time"][0, -1] == pytest.approx(math.exp(-2))
    assert result["x"][0, -1] == pytest.approx([0, -4])
    assert model.warnings == ()


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("var x\nx' = 1\nx' = 2", "E0412"),
        ("compartment X = 1\nX' = 1\nX|T -> X @ T + 1", "E0412"),
        ("param k = 1\nvar x\nk' = x", "E0206"),
        ("time 0..5 day discrete\nvar x\nx' = 1", "E0701"),
    ],
)
def test_a_wrong_equation_is_refused(text, code):
    with pytest.raises(epidsl.ModelError, match=code):
        epidsl.parse(text)


@pytest.mark.parametrize("method", ["exact", "tau"])
def test_a_jump_method_refuses_an_equation_at_its_line(method):
    with pytest.raises(epidsl.RunError, match="ode") as caught:
        epidsl.parse("compartment X = 5\nX' = -X").run(method, until=1)
    assert caught.value.diagnostics[0].line == 2
