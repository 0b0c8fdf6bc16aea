"""`include`."""

import pickle
from pathlib import Path

import pytest

import epidsl

DISEASE = """\
model "Disease"
time 0..10 week
index a, b in labels("ages.csv")
param beta[a] = table("ages.csv"), gamma = 1 in 0..2, spare = 1
compartment S[a] = 10, I[a], R = 1
init I[young] = 2
S[a] -> I[a] @ beta * sum(I[b] for b)
I -> R @ gamma
scenario fast { gamma *= 2 }
"""
HEAD = 'include "disease/base.epi"\n'


@pytest.fixture
def load(here):
    (here / "project/disease").mkdir(parents=True)

    def write(text, **others):
        files = {"main.epi": text, "disease/base.epi": DISEASE, "disease/ages.csv": "a,beta\nyoung,1\nold,2\n"}
        for name, content in (files | {f"{name}.epi": other for name, other in others.items()}).items():
            (here / "project" / name).write_text(content)
        return epidsl.load("project/main.epi")

    return write


def counts(model):
    network = model._network(None, None)
    return {network.state(k).name: network.constant(initial.value) for k, initial in enumerate(network.initials)}


def error_of(load, text, **others):
    with pytest.raises(epidsl.ModelError) as raised:
        load(text, **others)
    (error,) = (found for found in raised.value.diagnostics if found.severity == "error")
    return error


def test_an_included_model_runs_as_if_it_stood_there(load):
    first, last = "compartment V\nS -> V @ 0.1\n", "V -> R @ 0.3\n"
    included = load(first + HEAD + last)
    pasted = epidsl.parse(first + DISEASE.replace('"ages', '"project/disease/ages') + last)
    one, other = (model.run(seed=1, scenario="fast").to_pandas() for model in (included, pasted))
    assert one.equals(other)
    assert included.warnings == ()


@pytest.mark.parametrize("order", [lambda own: HEAD + own, lambda own: own + HEAD])
def test_the_including_file_wins(load, order):
    model = load(order('model "Mine"\ntime 0..3\nparam gamma = 5\ncompartment S[a] = 7\ninit I[a] = 4, R = 9\n'))
    assert list(counts(model).values()) == ([7, 7, 4, 4, 9])
    assert (model._spec.title, model._default.end, model._default.constants.known("gamma", ())) == ("Mine", 3, 5)


def test_an_index_and_a_count_can_be_declared_again(load):
    model = load(HEAD + "index a, b in {x}\nparam beta[a] = 1\ncompartment I[a] = 3".replace("{x}", "{young}"))
    assert counts(model) == {"S[young]": 10, "I[young]": 3, "R": 1}


def test_a_file_that_is_reached_twice_counts_once_and_the_outermost_wins(load):
    model = load('include "one.epi"\ninclude "two.epi"\ninit R = 5', one=HEAD, two=HEAD + "param gamma = 2\ninit R = 3")
    assert (counts(model)["R"], model._default.constants.known("gamma", ())) == (5, 2)
    assert len(model._default.transitions) == 4


def test_a_bundled_model_can_be_included_by_a_file_of_its_own_name(here):
    Path("sir.epi").write_text('include "sir"\nparam gamma = 0.15')
    assert epidsl.load("sir.epi").stability().to_dict()["r0"]["value"] == pytest.approx(2, rel=1e-2)


def test_the_text_and_the_model_itself_serve_elsewhere(load, here):
    model = load(HEAD + "init R = 5")
    assert counts(epidsl.parse(model.text + "\ncompartment V = 1")) == counts(model) | {"V": 1}
    parcel = pickle.dumps(model._spec)
    (here / "project/disease/base.epi").unlink()
    assert len(pickle.loads(parcel).arrows) == 2


def test_dates_in_one_file_hold_in_all(load):
    model = load('include "events.epi"\ntime 2024-01-01..2024-02-01', events="var x = 2024-01-11")
    assert (counts(model), model.warnings) == ({"x": 10}, ())


def test_a_message_shows_its_file_and_how_that_was_reached(load):
    text = str(error_of(load, '\ninclude "one.epi"', one='include "two.epi"', two="\n\nobserve y = typo"))
    assert text.replace("\\", "/").splitlines()[0::3] == [
        "project/two.epi:3:13: error[E0204]: 'typo' is not declared",
        "      = included from project/one.epi:1",
    ]
    assert "main.epi:2" in text


DEEP = {f"f{k}": f'include "f{k + 1}.epi"' for k in range(30)}


@pytest.mark.parametrize(
    ("text", "others", "code", "words"),
    [
        ('include "one.epi"', {"one": 'include "./main.epi"'}, "E0111", "includes itself"),
        ('include "f0.epi"', DEEP, "E0111", "20 deep"),
        ('include "one"\nS -> I @ 1', {"one": ""}, "E0110", '"one.epi"'),
        ('include "disease"', {}, "E0110", "disease"),
        ('include "one.epi"', {"one": "<sbml/>"}, "E0110", "convert"),
        (HEAD + 'include "one.epi"', {"one": "param gamma = 2"}, "E0201", "base.epi"),
        (HEAD + "compartment R", {}, "E0201", "initial count"),
        (HEAD + "let gamma = 2", {}, "E0201", "only a param"),
        (HEAD + "index a in {young}", {}, "E0201", "index a, b"),
    ],
)
def test_a_mistake_is_named(load, text, others, code, words):
    error = error_of(load, text, **others)
    assert (error.code, words in str(error)) == (code, True)


def test_include_is_still_a_name():
    model = epidsl.parse("time 0..1 include\ncompartment include = 1\ninclude: include -> 0 @ 1")
    assert counts(model) == {"include": 1}
