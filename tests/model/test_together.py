"""Members of a family that act on one another: the warning, `together` and `in turn`."""

from pathlib import Path

import numpy as np
import pytest

import epidsl
from tests.model.inspection import faults

AGES = "time 0..1 year\nindex a, b in 1..4\ncompartment S[a] = 100 * a\n"
STEPS = AGES.replace("year", "year discrete")
AGEING = "move S[a] from S[a] to S[a+1] where a < 4"


def last(text, method="ode", name="S", **options):
    result = epidsl.parse(text).run(method, seed=1, threads=1, **options)
    return np.asarray(result[name])[0, -1].tolist()


@pytest.mark.parametrize("method", ["exact", "tau", "ode", "sde", "langevin"])
@pytest.mark.parametrize(
    ("event", "expected"),
    [
        (f"every 1 in turn: {AGEING}", [0, 0, 0, 1000]),
        (f"every 1 together: {AGEING}", [0, 100, 200, 700]),
        (f"on t > 0.5 together: {AGEING}", [0, 100, 200, 700]),
        ("at 1 where a < 4 together: move 1e9 from S[a] to S[a+1]", [0, 100, 200, 700]),
        ("at 1 together where a < 4 { set S[a] = 0; add S[a] to S[a+1] }", [0, 100, 200, 700]),
        ("at 1 together: set S[a] = S[5 - a]", [400, 300, 200, 100]),
        ("at 1 together: move S[a] from S[a] to S[mod(a, 4) + 1]", [400, 100, 200, 300]),
        ("at 1 together: remove sum(S) / 10 from S[a]", [0, 100, 200, 300]),
        # Those who ask more of S[2] than it had get none of those who arrive.
        ("at 1 together: move 150 from S[a] to S[b] where a < 3 and b > a", [0, 100, 450, 450]),
        ("at 0.5, 0.75, 2 * a together: move 1e9 from S[a] to S[a+1] where a < 4", [0, 0, 100, 900]),
        ("at min(a, 2) / 4 together: move 1e9 from S[a] to S[a+1] where a < 4", [0, 0, 300, 700]),
        (f"on S[a] > 150 and t > 0.5 together: {AGEING}", [100, 0, 200, 700]),
    ],
)
def test_members_act_as_the_text_says(event, expected, method):
    assert last(AGES + event, method) == pytest.approx(expected, abs=1e-9)
    assert faults(AGES + event) == []


@pytest.mark.parametrize("method", ["exact", "ode"])
@pytest.mark.parametrize("text", [f"phase p together {{ {AGEING} }}", f"every 1 together: {AGEING}"])
def test_together_in_discrete_time(text, method):
    assert last(STEPS + text, method) == [0, 100, 200, 700]


def test_a_random_period_is_one_for_all_members():
    text = f"every Exponential(mean=1) together: {AGEING}"
    jumps = {tuple(row) for row in epidsl.parse(AGES + text).run("exact", runs=50, seed=1)["S"][:, -1].tolist()}
    assert jumps <= {(100, 200, 300, 400), (0, 100, 200, 700), (0, 0, 100, 900), (0, 0, 0, 1000)}
    assert last(AGES + text)[:3] == pytest.approx(np.array([100, 300, 550]) / np.e, rel=1e-5)
    assert last(STEPS + text.replace("Exponential(mean=1)", "Geometric(mean=2)")) == [50, 150, 250, 550]


@pytest.mark.parametrize("method", ["exact", "ode"])
def test_those_who_arrive_keep_their_new_clocks(method):
    text = f"{AGES}compartment R\nS[a]|T -> R @ T + 0.75\nat 0.5 together: {AGEING}"
    assert last(text, method) == pytest.approx([0, 100, 200, 300], abs=1e-4)


def test_no_condition_is_tested_between_members():
    text = f"{AGES}var seen\nat 1 together: {AGEING}\non sum(S) < 1000 or S[2] > 250: set seen = 1"
    assert last(text, "exact", "seen") == 0


def test_a_total_is_still_conserved_and_nothing_hidden_shows(cli, here):
    (here / "m.epi").write_text(f"{STEPS}var x = 1, y\nphase p together {{ {AGEING}; set x = y; set y = x }}")
    outcomes = [
        cli(*command, "m.epi") for command in (["check"], ["run"], ["show", "ode"], ["stability", "--budget=0"])
    ]
    assert [outcome.status for outcome in outcomes] == [0] * 4
    assert "sum(S) = 1000" in outcomes[0].out
    assert "2 vars" in outcomes[0].out
    assert not any("amount" in outcome.out for outcome in outcomes)


def test_a_bad_amount_is_told_in_the_words_of_the_model():
    with pytest.raises(epidsl.RunError, match="'move' is -100") as error:
        last(f"{AGES}at 1 together: move -S[a] from S[a] to S[a+1] where a < 4", "exact")
    assert "amount" not in str(error.value)


@pytest.mark.parametrize("time", ["", " discrete"])
def test_a_report_sees_members_together(time):
    """Each stage lasts 2 days and infects at 0.3. In discrete time, half of the new cases move on at once."""
    text = f"""time 0..10 day{time}
        index a in 1..2
        compartment S = 1000, I[a], R
        init I[1] = 1
        infected I
        S -> I[1] @ 0.3 * sum(I) / 1001
        every 1 together {{ move I[1] / 2 from I[1] to I[2]; move I[2] / 2 from I[2] to R }}"""
    assert epidsl.parse(text).stability(budget=0).r0 == pytest.approx(0.9 if time else 1.2, rel=2e-3)


@pytest.mark.parametrize(
    "text",
    [
        f"{AGES}every 1: {AGEING}",
        f"{AGES}on t > 0.5: {AGEING}",
        f"{AGES}on S[a] > 5: {AGEING}",
        f"{AGES}at min(a, 2): {AGEING}",
        f"{AGES}every a: {AGEING}",
        f"{STEPS}phase p {{ {AGEING} }}",
        f"{AGES}at 1: move Binomial(S[a], 0.1) from S[a] to S[a+1] where a < 4",
        f"{AGES}at 1: move 1e9 from S[a] to S[a+1] where a < 4",
        f"{AGES}at 1: set S[a] = S[a-1] where a > 1",
        f"{AGES}let N = sum(S)\nat 1: remove 10 * S[a] / N from S[a]",
        f"{AGES}compartment V[a]\nat 1: move S[1] / 5 from S[1] to V[a]",
        f"{AGES}compartment V[a]\nat 1: move 60 from S[1] to V[a]",
        f"{AGES}at 1: add if(S[a-1] > 5000, 10, 0) + S[a-1] * (t > 0.5) to S[a] where a > 1",
    ],
)
def test_an_order_that_changes_the_result_is_told(text):
    assert [code for code, _ in faults(text)] == ["W0606"]


@pytest.mark.parametrize(
    "event",
    [
        "every 1: move S[a] from S[a] to S[a-1] where a > 1",
        "every 1: move S[a] / 2 from S[a] to V",
        "every 1: add Poisson(S[a]) to S[a]",
        "at 1: move 10 from V to S[a]",
        "at 1: move 10 from S[a] to S[a+1] where a < 4",
        "every 1: move 10 * S[a] / (sum(S) + V) from S[a] to V",
        "every 1: add V * a / 100 to V",
        f"at a: {AGEING}",
        f"every Exponential(mean=1): {AGEING}",
        f"on S[a] > 5000: {AGEING}",
        "on S[a] > 5: set V = V + 1",
    ],
)
def test_an_order_that_changes_nothing_raises_no_alarm(event):
    assert faults(f"{AGES}compartment V = 500\n{event}") == []


def test_the_words_are_not_reserved():
    text = "time 0..4 together\nparam turn = 2, k = 3 in turn..4\ncompartment together = k\n"
    assert last(f"{text}every turn together: add together to together", name="together") == 12
    assert last(f"{text}on together in turn: add turn to together", name="together") == 5


def test_members_with_their_own_triggers_cannot_share_clocks():
    text = f"{AGES}S[a]|T -> 0 @ T + 1\non S[a] > 5 together: {AGEING}"
    assert faults(text) == [("E0607", 5)]


def test_a_fit_finds_the_share_that_moves(here):
    (here / "d.csv").write_text("t,seen\n1,175\n")
    text = f"{AGES}param p = 0.5\nat 1 together: {AGEING.replace('move', 'move p *')}\ndata seen ~ Normal(S[2], 1)"
    assert epidsl.parse(text).fit("d.csv", estimate=["p"]).params["p"] == pytest.approx(0.25, abs=1e-4)


@pytest.mark.parametrize("method", ["exact", "ode"])
def test_the_recipe_for_doses_gives_one_supply_a_day(method):
    page = (Path(__file__).parents[2] / "docs" / "recipes.md").read_text(encoding="utf-8")
    recipe = page.partition("# doses.epi")[2].partition("```")[0]
    assert faults(recipe) == []
    assert last(recipe, method, "V") == pytest.approx([6000, 15000, 9000])
    assert last(recipe, method, "V", until=120) == pytest.approx([20000, 50000, 30000])
