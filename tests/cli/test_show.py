import math
import operator
from xml.etree import ElementTree

import pytest


def test_python_forms_compute_the_rates_and_their_derivatives(cli):
    scope = {}
    exec(cli("show", "ode", "sir", "--format", "python", "--set", "beta=0.5").out, scope)
    exec(cli("show", "jacobian", "sir", "--format", "python", "--set", "beta=0.5").out, scope)
    assert scope["rhs"](0, [6000, 100, 3900]) == pytest.approx([-30, 20, 10])
    assert scope["jacobian"](0, [6000, 100, 3900])[1] == pytest.approx([0.005, 0.2, 0])


def test_timed_arrows_give_renewal_equations(cli):
    assert "integral(" in cli("show", "ode", "bistable").out
    assert r"\int" in cli("show", "ode", "bistable", "--format", "latex").out
    assert cli("show", "ode", "bistable", "--format", "python").status == 1


def test_the_ending_picks_the_format(cli, here):
    for name in ("figure.svg", "figure.dot"):
        assert cli("show", "diagram", "sliar", "--out", name).status == 0
    assert ElementTree.parse("figure.svg").getroot().tag.endswith("svg")
    assert (here / "figure.dot").read_text(encoding="utf-8").startswith("digraph")


@pytest.mark.parametrize("words", ["ode sir --format svg", "diagram sir --format python", "diagram sir --out a.png"])
def test_a_format_that_does_not_apply_is_refused(cli, here, words):
    assert cli("show", *words.split()).status == 2
    assert not list(here.iterdir())


def test_the_ir_computes_the_rates_from_the_parameters_as_inputs(cli, here):
    (here / "m.epi").write_text("param a = 2\nparam b = 3\ncompartment X = 1\nX' = a * b - exp(X)\n", encoding="utf-8")
    instructions, outputs = cli("show", "ir", "m.epi").out.replace("%", "r").split("\n\n")
    scope = {"a": 5, "b": 7, "X": 2, "times": operator.mul, "minus": operator.sub, "exp": math.exp}
    exec(instructions, scope)
    assert scope[outputs.split()[-1]] == pytest.approx(35 - math.exp(2))
