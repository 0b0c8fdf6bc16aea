"""What is too large is refused before the work, with its line. A regression here shows as a hang."""

import math

import pytest

import epidsl
from epidsl.model import extent

HEAD = "time 0..1\ncompartment X = 10, Y = 1\n"


def refusal(attempt):
    with pytest.raises(epidsl.ModelError) as caught:
        attempt()
    (error,) = [it for it in caught.value.diagnostics if it.severity == "error"]
    return error.code, error.line


def chain(kind, first, link, length):
    links = "".join(f"{kind} a{k + 1} = {link.replace('$', f'a{k}')}\n" for k in range(length))
    return f"{HEAD}{kind} a0 = {first}\n{links}0 => X @ a{length}"


@pytest.mark.parametrize(
    "statement",
    [
        "param k = 9^9^9^9",
        "param k = 1 / 9^9^9",
        "param k = 1 in 0..9^9^9^9",
        "param n = 9, k = min(1, n^n^n^n)",
        "X -> Y @ Y^9^9^9^9",
        "X|T -> Y @ T + Gamma(shape=9^9^9^9, mean=1)",
        "X -> <1 / 9^9^9^9; Y> + <1; 0> @ 1",
        "init X = 9^9^9^9",
        "observe z = X / 9^9^9^9",
        "at 9^9^9^9: add 1 to X",
        "on X > 9^9^9^9: add 1 to X",
        "0 -> X @ schedule(0: 1, 1: 1 / 9^9^9^9)",
        "index i in 1..9^9^9^9",
        "noise W: X += X / 9^9^9^9",
    ],
)
def test_a_tower_of_powers_is_refused_wherever_it_stands(statement):
    assert refusal(lambda: epidsl.parse(HEAD + statement)) == ("E0209", 3)


def test_a_tower_is_refused_in_a_setting_and_a_filter_but_a_steep_switch_is_not():
    model = epidsl.parse(HEAD + "param k = 3\nobserve z = 1 / (1 + k^1000) + 0.5^(9^9)")
    assert model.run("ode")["z"].max() == 0
    assert refusal(lambda: model.odes(params={"k": "1 / 9^9^9^9"}))[0] == "E0209"
    assert refusal(lambda: epidsl.parse(HEAD + "index i in 1..3\nvar v[i] where i > 9^9^9^9")) == ("E0209", 4)


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("index i in 1..1e12", 3),
        ("index i, j in 1..3000\nvar v[i,j]", 4),
        ("index i, j in 1..1100\nvar v[i,j] where i != j", 4),
        ("index i, j in 1..1e5\nvar v[i,j] where i == j", 4),
        ("index i, j in 1..2000\ncompartment Z[i]\nZ[i] -> Z[j] @ 1", 5),
        (
            "index a, b, c, d in 1..100\nlet z = sum(sum(sum(sum(a * b * c * d for a) for b) for c) for d)",
            4,
        ),
    ],
)
def test_too_many_members_arrows_or_terms_are_refused(text, line):
    assert refusal(lambda: epidsl.parse(HEAD + text)) == ("E0308", line)


def test_the_use_of_a_model_does_not_count_against_its_size(monkeypatch):
    monkeypatch.setattr(extent, "MOST_COMBINATIONS", 100)
    model = epidsl.parse(HEAD + "index i in 1..20\nparam k[i] = 1\nX -> Y @ sum(k)")
    assert len({str(model.odes()) for _ in range(10)}) == 1


def test_too_many_operands_or_reactants_are_refused():
    assert refusal(lambda: epidsl.parse(f"{HEAD}0 -> X @ {' * '.join(['Y'] * 1001)}")) == ("E0104", 3)
    assert refusal(lambda: epidsl.parse(f"{HEAD}1000000 X -> 0 @ 1")) == ("E0105", 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "rate"),
    [
        (f"{HEAD}0 => X @ {' + '.join(['Y'] * 10_000)}", 10_000),
        (f"{HEAD}0 => X @ 3 * {' * '.join(['abs(' + ' * '.join(['Y'] * 101) + ')'] * 11)}", 3),
        (chain("let", "Y", "$ + 1", 500), 501),
        (chain("param", "1", "$ + 1", 500), 501),
        (chain("let", "Y", "$ + $", 60) + " / 2^50", 2**10),
    ],
    ids=["long sum", "large parts", "lets", "params", "doubling"],
)
@pytest.mark.parametrize("method", ["exact", "ode"])
def test_long_sums_and_chains_run(text, rate, method):
    """A Poisson count lies this far from its mean with a chance of about 1e-8."""
    assert abs(epidsl.parse(text).run(method, seed=1)["X"][0, -1] - 10 - rate) < 6 * math.sqrt(rate)


@pytest.mark.parametrize(
    "text",
    [chain("let", "Y", "sin($)", 200), chain("param", "1", "$", 200), chain("let", "Y", "$ + sin($)", 60)],
    ids=["deep", "aliases", "doubling"],
)
@pytest.mark.parametrize("algebra", ["odes", "jacobian", "stability"])
def test_algebra_refuses_chains_that_it_could_not_write_out(text, algebra):
    assert refusal(getattr(epidsl.parse(text), algebra))[0] == "E0309"


def test_a_chain_of_sums_is_one_level():
    assert str(epidsl.parse(chain("let", "Y", "$ + 1", 300)).odes()) == "{X: Y + 300, Y: 0}"
