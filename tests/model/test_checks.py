import pytest

import epidsl
from epidsl import _bundled
from epidsl.model.conservation import conserved_totals, total_text
from tests.model.inspection import faults, network

STATE = "compartment S = 90, I = 10, A = 1\nlet N = S + I + A\nlet flow = S * I / N\n"


def codes(text):
    return [code for code, _ in faults(text)]


@pytest.mark.parametrize("name", _bundled.models())
def test_a_bundled_model_has_no_warning(name):
    assert epidsl.load(name).warnings == ()


@pytest.mark.parametrize(
    "arrow",
    [
        "S -> I @ 0.3 * S * I / N",
        "S -> I @ 0.3 * flow",
        "S + I -> 2 I @ I",
        "S -> I @ 0.3 * S * I + 0.1 * A * S",
        "S -> I @ if(t < 5, 0.3 * S, 0)",
        "S -> I @ S^2 / S",
        "2 S -> I @ S / (1 + S)",
    ],
)
def test_a_reactant_that_is_a_factor_of_the_rate_is_refused(arrow):
    assert codes(STATE + arrow) == ["E0401"]


@pytest.mark.parametrize(
    "arrow",
    [
        "S => I @ 0.3 * flow",
        "S -> I @ 0.3 * I / N",
        "S -> 0 @ 0.1 + 0.01 * S",
        "S -> 0 @ 0.1 * N",
        "S -> I @ flow / S",
        "S -> I @ 1 / (1 + S)",
        "S -> I @ exp(-S)",
        "S -> I @ if(S > 5, 1, 2)",
    ],
)
def test_a_reactant_may_appear_in_a_rate_in_other_ways(arrow):
    assert codes(STATE + arrow) == []


@pytest.mark.parametrize(
    ("leaving", "expected"),
    [
        ("T + omega - xi", []),
        ("omega - xi + T", []),
        ("T + max(0, Normal(1, 2))", []),
        ("T + Gamma(shape=2, mean=1) + Weibull(shape=1, scale=2)", []),
        ("T + delay", []),
        ("ceil(T)", []),
        ("max(T, 30)", []),
        ("2 * T + 1", []),
        ("T + 1 / 0", []),
        ("T + xi - 1", ["W0405"]),
        ("T + 10 - T / 2", ["W0405"]),
        ("5", ["W0405"]),
        ("T - 1 - xi", ["E0405"]),
        ("T + omega - 7", ["E0405"]),
        ("T + X", ["E0210"]),
    ],
)
def test_stays_that_are_or_may_be_negative(leaving, expected):
    text = "time 0..50\nparam omega = 6\nrandom xi ~ Uniform(0, omega)\nvar delay = 2\ncompartment X = 1\n"
    assert [code for code in codes(f"{text}X|T -> 0 @ {leaving}") if code != "W0212"] == expected


def test_a_loop_of_zero_stays_is_shown_and_a_chain_of_them_is_fine():
    chain = "param d = 0\ncompartment A = 1, B, C\nA|T -> B @ T\nB|T -> C @ T + d\n"
    assert codes(chain) == []
    with pytest.raises(epidsl.ModelError, match="A -> B -> C -> A"):
        epidsl.parse(chain + "C|T -> A @ T + 0")


@pytest.mark.parametrize(
    ("statements", "expected"),
    [
        ("S -> I @ 0.3 * I / (S + I)", [("W0410", 1), ("W0411", 2)]),
        ("S -> I @ 1 - exp(-I)", [("W0410", 1), ("W0411", 2)]),
        ("on I > 5: add 1 to I", [("W0410", 1)]),
        ("S -> <1; S> + <0; I> @ 1", [("W0410", 1)]),
        ("S -> I @ 0.3 * I + 0.001", []),
        ("S -> I @ exp(-I)", []),
        ("S -> I @ if(t > 5, 1, 0)", []),
        ("at 5: move 1 from S to I", []),
        ("param k = 0\nS -> I @ k", []),
        ("S|T -> I @ T + 1\nS|T -> 0 @ T + Uniform(1, 2)", [("W0411", 3)]),
    ],
)
def test_what_cannot_be_reached_or_cannot_fire(statements, expected):
    assert faults(f"compartment S = 10, I\n{statements}") == expected


def test_a_cycle_among_lets_is_shown_once():
    with pytest.raises(epidsl.ModelError, match="a -> b -> c -> a") as caught:
        epidsl.parse("compartment X = 1\nlet a = b + X\nlet b = c\nlet c = 2 * a\nX -> 0 @ a")
    assert len(caught.value.diagnostics) == 1


@pytest.mark.parametrize(
    "statement", ["x: X -> 0 @ incidence(x)", "let y = seen", "on seen > 1: add 1 to X", "at 1: add seen to X"]
)
def test_incidence_cannot_steer_a_run(statement):
    assert codes(f"compartment X = 1\nx: X -> 0 @ 1\nobserve seen = incidence(x)\n{statement}") == ["E0210"]


def test_a_long_chain_of_lets_and_a_long_sum_are_fine():
    chain = "\n".join(f"let x{k + 1} = x{k} + 1" for k in range(1500))
    assert codes(f"compartment X = 1\nlet x0 = t\n{chain}\nX -> 0 @ x1500 + {' + '.join(['t'] * 1500)}") == []


@pytest.mark.parametrize(
    ("statements", "totals"),
    [
        ("A + B -> 2 B @ 1\nB|T -> C @ T + 1", ["A + B + C"]),
        ("A + B -> C @ 1", ["A + C", "B + C"]),
        ("2 A -> B @ 1\nC -> 0 @ 1", ["A + 2*B"]),
        ("A -> <0.5; B> + <0.5; 0> @ 1", ["C"]),
        ("0 -> A + B @ 1\nC -> 0 @ 1", ["A - B"]),
        ("A -> B @ 1\nat 1: move 1 from B to C", ["A + B + C"]),
        ("A -> B @ 1\nat 1: add 1 to A", ["C"]),
        ("noise W: A -= 0.1*A*B, B += 0.1*A*B\nnoise V: C += C", ["A + B"]),
    ],
)
def test_conserved_totals(statements, totals):
    net = network(f"compartment A = 5, B = 5, C = 5\n{statements}")
    assert [total_text(net, weights) for weights in conserved_totals(net)] == totals
