import math
import random

import pytest

import epidsl
from epidsl import _bundled
from tests.model.inspection import arrows, faults, initial, network, value


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("1 + 2 * 3 - 4 / 8", 6.5),
        ("7 / 2 / 2", 1.75),
        ("10 - 3 - 2", 5),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2 ** -1", 0.5),
        ("2 * -3", -6),
        ("1.5e3 + .5 + 2. + 1E−1", 1502.6),
        ("2 × 3 · 4 − 1", 23),
        ("(1 ≤ 1) + (2 ≥ 3) + (1 != 2) + (1 == 1)", 3),
        ("1 < 2 < 3", 1),
        ("3 > 2 > 2", 0),
        ("not 1 > 2 and 1 > 2 or 2 > 1", 1),
        ("not (1 or 0)", 0),
        ("if(0, 1/0, 2)", 2),
        ("mod(-1, 7) + floor(-0.5) + ceil(0.5) + abs(-2)", 8),
        ("min(3, 1, 2) + max(3, 1, 5)", 6),
        ("exp(1) + log(pi) + log10(1000) + sqrt(9)", math.e + math.log(math.pi) + 6),
        ("sin(1) + cos(2) + tan(3) + tanh(4)", math.sin(1) + math.cos(2) + math.tan(3) + math.tanh(4)),
    ],
)
def test_expressions_have_their_usual_values(expression, expected):
    assert value(expression) == pytest.approx(expected, rel=1e-15)


def test_an_expression_is_computed_as_written():
    assert value("(t / 1000)^200", time=1000) == 1
    assert math.isnan(value("X / X", "compartment X"))


def test_a_line_continues_in_brackets_and_after_commas_and_operators():
    text = """
        param a = 1,   # the first
              b = (2
                   + 3)
        index g in {x,
                    y}
        compartment S[g] = [1,
                            2], I
        S[x] ->
          I @
          a +

          b
    """
    assert arrows(text) == {"S[x] -> I": 6}
    assert initial(text) == {"S[x]": 1, "S[y]": 2, "I": 0}


def test_text_from_a_paper_equals_its_ascii_form():
    pasted = "param\u00a0β = 2\ncompartment Здорові = 5, E, I\nЗдорові → ⟨0.25; E⟩ + ⟨1 − 0.25; ∅⟩ @ β×3\nE ⇒ I @ β·2"
    assert arrows(pasted) == {"Здорові -> E or 0": 6, "E -> I": 4}


KEYWORDS = """model time discrete index param compartment var init aged let observe random data infected scenario
    extends at every from until on add to remove move set noise phase sum count incidence schedule table labels past
    exp Gamma lambda E I S N beta"""


@pytest.mark.parametrize("word", KEYWORDS.split())
def test_any_word_that_is_not_reserved_can_be_a_name(word):
    text = f"""
        compartment {word} = 3, other = 1
        {word} -> other @ 2
        {word} + other -> 0 @ 4
        {word}: other -> {word} @ 5
        {word}|entry -> 2 other @ entry + 6
        at 1: move {word} from {word} to {word}
        observe seen = {word} + count({word})
        scenario {word} {{ {word} = 7 }}
    """
    assert list(arrows(text).values()) == [2, 4, 5, 6]
    assert initial(text, word)[word] == 7


def test_keywords_are_names_within_a_phase_too():
    text = "time 0..5 discrete\ncompartment set = 3, add\nphase phase { set -> <1; add> @ 0.5; set add = 2 }"
    net = network(text)
    assert (len(net.transitions), len(net.phase_steps), net.spec.timeline.unit) == (1, 1, None)


def test_one_pass_reports_syntax_names_and_values_without_follow_on_faults():
    text = """compartment S = 10, I
        param broken = 3 +* 4
        S -> I @ broken
        S -> I @ gama + delt
        S -> <0.5; I> + <0.4; 0> @ 1
        param open = (1
I -> Z @ 1
    """
    assert faults(text) == [("E0101", 2), ("E0204", 4), ("E0204", 4), ("E0403", 5), ("E0103", 6), ("E0204", 7)]


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("param x = 0,5", "0.5"),
        ("compartment S\nS -> 0 @ 0,5", "0.5"),
        ("param N = 1,000,000", "thousands as 1000"),
        ("var x = exp(0,5)", "0.5"),
        ("var x = Poisson(2,5)", "2.5"),
        ("var x = Exponential(mean=2,5)", "2.5"),
        ("observe x = schedule(0:1,9:0,45)", "point"),
        ("index a in 1..2\nvar x[a] = [0,4,0,6]", "0.4"),
        ("index a in 1..2\nvar x[a] = [0,4 0,6]", "0.4"),
        ("Compartment S", "'compartment'"),
        ("compartment in", "reserved"),
        ("let x = 3 +\nlet y = 4", "continues"),
        ("var x\non x = 3: set x = 2", "=="),
        ("compartment S\nS -> 0 @ 3 S", "'*'"),
        ("compartment A, B\nA <-> B @ 1", "two arrows"),
    ],
)
def test_a_common_slip_gets_its_own_advice(text, advice):
    with pytest.raises(epidsl.ModelError) as caught:
        epidsl.parse(text)
    assert advice in caught.value.diagnostics[0].fix


@pytest.mark.parametrize(
    ("line", "doubted"),
    [
        ("observe y = min(x, 0,5)", True),
        ("observe y = min(x,1,000)", True),
        ("at 7,5, 10: set x = 1", True),
        ("observe y = min(x,0,5) + max(0,5) + min(x, 1,2,3)", False),
        ("index a in {01,02}\nobserve y[a] = a", False),
    ],
)
def test_a_comma_that_may_be_part_of_a_number_gets_a_warning(line, doubted):
    assert ("W0107" in [it.code for it in epidsl.parse(f"var x\n{line}").warnings]) == doubted


@pytest.mark.parametrize("quoted", ["“a b”", "„a b“", "”a b”", "«a b»", '“a b"', '"a b”', '"a\xa0b"'])
def test_quotes_and_spaces_of_a_word_processor_equal_the_plain_ones(quoted):
    assert initial(f"index g in {{{quoted}}}\ncompartment X[g] = 1") == {'X["a b"]': 1}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("var x = " + "(" * 5000 + "1" + ")" * 5000, "nested too deeply"),
        ("var x = " + "-" * 5000 + "1", "nested too deeply"),
        ("var x = " + "2^" * 5000 + "1", "nested too deeply"),
        ("var x = " + "0 < (" * 30 + "1" + ") < 2" * 30, "nested too deeply"),
        ("1,2\n" * 1_000_000, "from here on is not looked at"),
        ("#" * 10_000_001, "more than 10,000,000 characters"),
    ],
    ids=range(6),
)
def test_a_text_beyond_the_limits_is_refused(text, words):
    with pytest.raises(epidsl.ModelError, match=words):
        epidsl.parse(text)


def test_a_message_has_the_shape_that_editors_read():
    with pytest.raises(epidsl.ModelError) as caught:
        epidsl.parse("param gamma = 1\ncompartment I = 1\nI -> 0 @\tgama")
    assert str(caught.value).splitlines() == [
        "<text>:3:10: error[E0204]: 'gama' is not declared",
        "    3 | I -> 0 @ gama",
        "      |          ^^^^",
        "      = did you mean 'gamma'?",
    ]


@pytest.mark.parametrize("tries", [120, pytest.param(1500, marks=pytest.mark.slow)])
def test_a_damaged_model_is_read_or_refused_but_never_crashes(tries):
    generator = random.Random(1)
    texts = [path.read_text(encoding="utf-8") for path in _bundled.models().values()]
    splinters = [*'()[]{}<>;:,|@=~+-*/^\n"01 ', "t", "..", "->", "1e308", "where", "sum(", "-1", "0/0", "aged ", "[1]"]
    outcomes = set()
    for _ in range(tries):
        text = generator.choice(texts)
        for _ in range(generator.randint(1, 3)):
            place = generator.randrange(len(text))
            text = text[:place] + generator.choice(splinters) + text[place + generator.choice([0, 1, 4]) :]
        try:
            outcomes.add(type(epidsl.parse(text)))
        except epidsl.ModelError as error:
            assert all(diagnostic.span and diagnostic.fix for diagnostic in error.diagnostics)  # noqa: PT017
            outcomes.add(epidsl.ModelError)
    assert outcomes == {epidsl.Model, epidsl.ModelError}
