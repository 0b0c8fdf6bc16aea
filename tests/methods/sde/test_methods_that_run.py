"""`check` lists the methods that will run, and `langevin` tells of compartments that are not counts."""

import json
import warnings
from pathlib import Path

import pytest

import epidsl

SHARES = "compartment S = 0.99, I = 0.01, R\nS -> I @ 0.3 * I\nI -> R @ 0.1"
DECAY = "\nX -> 0 @ 0.1"
ALL = ["exact", "tau", "binomial", "ode", "sde", "langevin"]


@pytest.mark.parametrize(
    ("text", "methods"),
    [
        (SHARES, ["ode", "sde"]),
        ("compartment S = 1, X\nat 1: move 0.01 from S to X\nS -> X @ X", ["exact", "tau", "binomial", "ode", "sde"]),
        ("compartment X = 1234.5" + DECAY, ["ode", "sde", "langevin"]),
        ("compartment X = 1e17" + DECAY, ["ode", "sde", "langevin"]),
        ("compartment X = 0.07 * 100" + DECAY, ALL),
        ("compartment X\ninit X = 10 * Uniform(5, 9)" + DECAY, ["ode", "sde", "langevin"]),
        ("compartment X\ninit X = floor(Uniform(5, 9))" + DECAY, ALL),
        ("compartment X = 50, Y = 90\nX => Y @ X - Y", ["ode", "sde"]),
        ("compartment X = 50, Y = 90\nat 0: remove 90 from Y\nX => 0 @ X - Y", ALL),
        ("compartment X = 50\n2 X -> 0 @ 0.01", ["exact", "tau", "ode", "sde", "langevin"]),
        ("compartment X = 50, Y\nX -> Y @ 1 / Y", []),
        ("discrete\ncompartment X = 0.5" + DECAY, ["ode"]),
        ("discrete\ncompartment X = 5, Y\nX -> Y @ 0.95" + DECAY, []),
    ],
)
def test_check_lists_just_the_methods_that_run(text, methods, cli, here):
    Path("model.epi").write_text("time 0..2" + (" " if text.startswith("discrete") else "\n") + text)
    assert json.loads(cli("check", "model.epi", "--json").out)[0]["methods"] == methods
    assert [it for it in ALL if cli("run", "model.epi", "--method", it, "--seed", "1").status == 0] == methods


def test_check_says_why_a_method_is_left_out(cli, here):
    Path("model.epi").write_text(SHARES)
    assert "langevin takes compartments as counts" in cli("check", "model.epi").out


def test_langevin_refuses_shares():
    with pytest.raises(epidsl.RunError, match=r"E0963.*counts of individuals, and S starts at 0\.99"):
        epidsl.parse(SHARES).run("langevin", until=200)


def test_langevin_warns_of_percentages_but_not_of_large_counts():
    model = epidsl.parse("param N = 100\ncompartment S = 0.995 * N, I = 0.005 * N\nS -> I @ 0.3 * I / N")
    with pytest.warns(RuntimeWarning, match="W0964"):
        model.run("langevin", until=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.run("langevin", until=1, params={"N": 12345})
