import re

import pytest

import epidsl
from epidsl.results.columns import column_names, select, split_names
from tests.results.samples import MIXED, variable


@pytest.mark.parametrize(
    ("names", "columns"),
    [
        (["I[0,1]", "I[0, 1]", "I01", "I_01"], ["I[0,1]"]),
        (['S["0-4"]', "S[0-4]", "S['0-4']"], ['S["0-4"]']),
        (["S[child]", ' S[ "child" ] '], ["S[child]"]),
        (['S["x,y"]'], ['S["x,y"]']),
        (["I"], ["I[0,1]", "I[1,0]", "I[1,1]"]),
    ],
)
def test_spellings(names, columns):
    for name in names:
        assert list(column_names(select(MIXED, [name]))) == columns


def test_selection_is_in_declared_order_without_repeats():
    assert column_names(select(MIXED, "level,I11,I[0,1],I[1,1]")) == ("I[0,1]", "I[1,1]", "level")


def test_a_declared_name_beats_a_papers_spelling():
    assert column_names(select([variable("S", k=[1, 2]), variable("S1")], ["S1", "S2"])) == ("S[2]", "S1")


def test_a_name_with_two_readings_shows_both():
    with pytest.raises(epidsl.Error, match=re.escape("'I[0,1]' or 'I0[1]'")):
        select([*MIXED, variable("I0", k=[1])], ["I01"])


@pytest.mark.parametrize(
    ("name", "advice"),
    [("levle", "mean 'level'"), ("s", "mean 'S'"), ("S[chld]", "mean 'S[child]'"), ("I[0,0]", "mean"), ("zz", "S, I")],
)
def test_unknown_names_get_advice(name, advice):
    with pytest.raises(epidsl.Error, match=re.escape(advice)):
        select(MIXED, [name])


def test_an_empty_choice_is_refused():
    with pytest.raises(epidsl.Error, match="empty"):
        select(MIXED, split_names(" , "))


def test_split_names():
    assert split_names('a, I[0,1],S["x,y"],S["],"],b[1,') == ["a", "I[0,1]", 'S["x,y"]', 'S["],"]', "b[1,"]
