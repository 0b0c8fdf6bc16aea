import numpy as np
import pytest
from scipy import stats

import epidsl
from tests.sbml.building import by_roadrunner, libsbml, worst_gap

MIXED = """
time 2..22 day
index a in {young, "65+"}
param β[a] = [0.4, 0.2], half = β[young] / 2, when[a] = [5, 7.5], tiny = 1.2345678901234567e-12
compartment S[a] = 90, I[a] = 10, R, Empty, Ж = 5
var level = 1, mood[a]
let N = sum(S) + sum(I) + R, same = N, fixed = 2 * half
infection[a]: S[a] -> I[a] @ β * level * sum(I) / same * interpolate(4: 1, 9: half)
I -> <0.3; R> + <0.7; S> @ schedule(0: 0.1, 12.1: fixed) + tiny + Empty / (Empty + Empty)
2 Ж -> R @ 0.05 * (1 + (mod(t, 7) < 5)) * log10(30) * sqrt(2)
mood[a]' = I[a] - mood[a]
at when[a]: move 1000 from S[a] to R
at 5: set level = level + S[young]
every 3 from 1 until 13 {
  add 2 to S[young]
  set level = 50 / N
}
on R > 150: remove 20 from R
observe cases = count(infection), moods = sum(mood), all = N
"""


def converted(cli, model, *flags):
    outcome = cli("convert", model, "out.xml", *flags)
    assert outcome.status == 0, outcome.err
    document = libsbml.readSBMLFromFile("out.xml")
    document.checkConsistency()
    errors = [document.getError(place) for place in range(document.getNumErrors())]
    assert [error.getMessage() for error in errors if error.isError() or error.isFatal()] == []
    return document, outcome.err


def assert_same_solution(cli, model, times, start=0):
    document, _ = converted(cli, model)
    parts = [*document.getModel().getListOfSpecies(), *document.getModel().getListOfParameters()]
    original = epidsl.load(model).run("ode", times=times + start)
    columns = set(original.to_pandas().columns)
    expected = {it.getId(): original[it.getName()][0] for it in parts if it.getName() in columns}
    assert worst_gap(by_roadrunner("out.xml", expected, times), expected) < 1e-5
    assert cli("convert", "out.xml", "back.epi").status == 0
    back = epidsl.load("back.epi").run("ode", times=times)
    assert worst_gap({name: back[name][0] for name in expected}, expected) < 1e-6


@pytest.mark.parametrize("model", ["sir", "sliar", "two_strains", "age_groups", "metapopulation"])
def test_a_bundled_model_keeps_its_solution(model, cli, here):
    assert_same_solution(cli, model, np.linspace(0, 150, 151))


def test_events_curves_and_equations_keep_their_solution(cli, here):
    (here / "mixed.epi").write_text(MIXED, encoding="utf-8")
    assert_same_solution(cli, "mixed.epi", np.linspace(0, 19.9, 54), start=2)


def test_the_span_of_a_run_and_derived_values_come_back(cli, here):
    converted(cli, "sir", "--set", "gamma=0.2")
    back = epidsl.load("out.xml").run("ode", params={"N": 500})
    assert back["R"] == pytest.approx(epidsl.load("sir").run("ode", params={"N": 500, "gamma": 0.2})["R"])


@pytest.mark.parametrize(
    ("model", "words"), [("seir", "--erlang"), ("svir", "'noise'"), ("tuberculosis", "discrete time")]
)
def test_what_has_no_sbml_form_is_refused_at_its_line(model, words, cli, here):
    outcome = cli("convert", model, "out.xml")
    assert outcome.status == 1
    assert outcome.err.startswith(f"{model}.epi:")
    assert words in outcome.err
    assert not (here / "out.xml").exists()


def test_stages_give_the_erlang_law_beside_competing_arrows_and_catalysts(cli, here):
    (here / "stay.epi").write_text(
        "compartment X = 100, Y, Z\nrandom u ~ Uniform(0, 4)\nX|T -> Y @ T + 6 - u\n"
        "X -> 0 @ 0.1\nX => 0 @ 0.05 * X\nX -> X + Z @ 1\n"
    )
    document, messages = converted(cli, "stay.epi", "--erlang", 3)
    assert "approximation" in messages
    assert "approximation" in document.getModel().getNotesString()
    times = np.linspace(0, 12, 1201)
    left = 100 * stats.gamma(3, scale=4 / 3).sf(times) * np.exp(-0.15 * times)
    solution = by_roadrunner("out.xml", ["X", "Z"], times)
    assert solution["X"] == pytest.approx(left, abs=1e-5)
    assert solution["Z"][-1] == pytest.approx(np.trapezoid(left, times), rel=1e-5)


@pytest.mark.parametrize("model", ["seir", "covid", "immigration"])
def test_a_bundled_model_with_stays_converts_with_stages(model, cli, here):
    converted(cli, model, "--erlang", 2)
    assert epidsl.load("out.xml")


@pytest.mark.parametrize("stay", ["T + Uniform(0, 2)^2", "T + 1\nX|T -> 0 @ T + 2", "T + 1\nat 1: remove 1 from X"])
def test_stages_are_refused_where_they_would_mislead(stay, cli, here):
    (here / "stay.epi").write_text(f"compartment X = 9\nX|T -> 0 @ {stay}\n")
    assert "E1107" in cli("convert", "stay.epi", "out.xml", "--erlang", 2).err


@pytest.mark.parametrize("head", ["every 1.3", "on t > 2.2", "at min(a, 2) + 0.1", "on S[a] > 150 and t > 2.2"])
def test_members_that_act_together(cli, here, head):
    text = f"index a in 1..4\ncompartment S[a] = 100 * a\nS -> 0 @ 0.01\n{head} together: "
    (here / "m.epi").write_text(text + "move 2 * S[a] from S[a] to S[mod(a, 4) + 1]")
    assert_same_solution(cli, "m.epi", np.arange(6.0))
    assert ("amount_" in (here / "out.xml").read_text()) == ("a" in head.removeprefix("at"))
