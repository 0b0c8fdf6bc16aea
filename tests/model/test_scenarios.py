"""Several scenarios at once, settings that undo one, and flags that are given twice."""

import json
import warnings
from pathlib import Path

import pytest

import epidsl
from epidsl.diagnostics.collector import Collector
from epidsl.diagnostics.records import Source
from epidsl.model.front import build_network
from epidsl.model.scenarios import overridden

TEXT = """
time 0..1
index g in {young, old}
param a = 1, b = 1, c = 1, k = 2 * c, w[g] = 1
compartment X = 1
0 -> X @ 1
observe A = a, B = b, K = k, W = sum(w)
data seen ~ Poisson(a * k * 10)
scenario base { a = 5, b = 5 }
scenario one extends base { a = 2 }
scenario two extends base { b = 3 }
scenario seven { a = 7 }
scenario slow { c = 0.5 }
scenario shield { w[old] = 0.1 }
scenario seeded { X = 9 }
"""
MODEL = epidsl.parse(TEXT)


@pytest.fixture
def path(here):
    Path("m.epi").write_text(TEXT)
    return "m.epi"


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ([], (1, 1, 2)),
        (["seven", "slow"], (7, 1, 1)),
        (["one", "seven"], (7, 5, 2)),
        (["seven", "one"], (2, 5, 2)),
        (["one", "two"], (2, 3, 2)),
        (["one", "base"], (5, 5, 2)),
    ],
)
def test_scenarios_apply_in_order_and_a_shared_parent_once(names, expected, cli, path):
    result = MODEL.run("ode", scenario=names)
    assert tuple(result[it][0, -1] for it in "ABK") == expected
    flags = [f"--scenario={it}" for it in names]
    outcome = cli("run", path, *flags, "--method=ode", "--vars=A,B,K", "--out=-")
    assert tuple(map(float, outcome.out.splitlines()[-1].split(",")[2:])) == expected
    assert "warning" not in outcome.err


def test_every_command_takes_several(cli, path):
    both = ["--scenario", "seven", "--scenario", "slow"]
    metrics = ["--metric=last(A)", "--metric=last(K)"]
    assert cli("sweep", path, *both, "--vary=b=1", "--method=ode", *metrics, "--out=-").out.endswith("1,0,7,1\n")
    assert json.loads(cli("check", path, *both, "--json").out)[0]["ok"]
    assert "has no scenario 'slw'" in cli("check", path, "--scenario=slw", "--scenario=one").err


def test_a_fitted_scenario_keeps_all_those_that_it_was_fitted_under():
    fit = MODEL.fit({"t": [1], "seen": [40]}, "a", scenario=["two", "slow", "shield"], starts=1)
    result = epidsl.parse(TEXT + fit.scenario()).run("ode", scenario="fitted")
    assert [result[it][0, -1] for it in "ABKW"] == pytest.approx([4, 3, 1, 1.1], rel=1e-3)
    with pytest.warns(RuntimeWarning, match="params undoes what the scenario 'seven' does to a"):
        MODEL.run("ode", params=fit.params, scenario="seven")


@pytest.mark.parametrize(
    ("scenario", "params", "undone"),
    [
        ("base", {"a": 1}, "a"),
        ("slow", {"k": 2}, "k"),
        ("shield", {"w": 1}, r"w\[old\]"),
        ("seeded", {"X": 1}, "X"),
        ("base", {"a": 5}, None),
        ("base", {"c": 3}, None),
        ("slow", {"k": "3 * c"}, None),
        ("shield", {"w[young]": 2}, None),
    ],
)
def test_params_that_undo_a_scenario_are_told(scenario, params, undone):
    if undone:
        with pytest.warns(RuntimeWarning, match=f"W0804.* does to {undone}\n"):
            MODEL.odes(scenario=scenario, params=params)
    else:
        with warnings.catch_warnings(action="error"):
            assert MODEL.odes(scenario=scenario, params=params)


@pytest.mark.parametrize(
    ("command", "is_told"),
    [
        ("run --scenario base --set a=1", False),
        ("run --scenario seven --set a=1", True),
        ("run --scenario base --set a=1 --set c=2", True),
        ("sweep --scenario base --vary a=1,2", False),
        ("sweep --vary scenario=none,seven --vary a=7,2", True),
        ("sweep --vary scenario=none,seven --set a=2", True),
    ],
)
def test_a_deliberate_change_to_part_of_a_scenario_is_not_told(command, is_told, cli, path):
    outcome = cli(*command.split(), path, "--method=ode")
    assert (outcome.status, "W0804" in outcome.err) == (0, is_told)


@pytest.mark.parametrize("flags", ["--vars B --vars A --set a=3", "--vars A --set a=2 --set a=3"])
def test_the_last_of_two_wins_with_a_warning(flags, cli, path):
    outcome = cli("run", path, "--method=ode", "--out=-", *flags.split())
    assert outcome.out.endswith("\n0,1,3\n")
    assert outcome.err.count("W0805") == 1


CHANGES = """\
index a, b in {x, y}
param R0 = 3, gamma = 0.1, beta = R0 * gamma in 0..1, mu
param w[a] = [1, 2], C[a,b] = w[a] + 10 * w[b]
compartment I[a] = 4
I[a] -> 0 @ beta * mu * sum(C[a,b] for b)
scenario half { beta *= 0.5, mu *= 2 }
scenario less extends half { beta -= 0.05 }
scenario more extends half { beta += 0.1; I[x] /= 2 }
scenario both extends less, more { C[b,x] *= w[b], w += [10, 20] }
scenario wild { beta *= 10 }
"""


def built(scenario, earlier=(), later=(), text=CHANGES):
    first, last = ([Source("params", text) for text in texts] for texts in (earlier, later))
    return build_network(epidsl.parse(text)._spec, scenario, last, Collector(), first)


@pytest.mark.parametrize(
    ("scenario", "earlier", "later", "beta"),
    [
        ("half", [], [], 0.15),
        ("both", [], [], 0.2),
        ("less + more", [], [], 0.2),
        ("less + half", [], [], 0.125),
        ("half + half", [], [], 0.15),
        ("half", ["beta=0.8"], [], 0.4),
        ("half", [], ["R0=5"], 0.25),
        ("half", ["beta=0.8"], ["beta=0.7"], 0.7),
    ],
)
def test_a_change_applies_once_to_the_value_that_would_otherwise_hold(scenario, earlier, later, beta):
    assert built(scenario, earlier, later).constants.known("beta", ()) == pytest.approx(beta)


def test_a_change_follows_each_member_s_own_formula():
    network = built("both")
    found = [network.constants.known("C", (a, b)) for a in "xy" for b in "xy"]
    assert found == [(11 + 110) * 11, 11 + 220, (22 + 110) * 22, 22 + 220]
    assert [network.constant(initial.value) for initial in network.initials] == [2, 4]


def test_a_change_reaches_every_member_of_a_large_family():
    text = "index a, b in 1..60\nparam C[a,b] = a + b\nobserve y = sum(C)\nscenario s { C *= 2, C[1,b] += 1 }"
    constants = built("s", text=text).constants
    assert (constants.known("C", (1, 5)), constants.known("C", (60, 60))) == (13, 240)


def test_a_changed_value_keeps_to_its_range_and_a_missing_one_stays_missing():
    assert built("half").missing == {"mu"}
    with pytest.raises(epidsl.ModelError, match="outside its range"):
        built("wild")
    assert [warning.code for warning in overridden(built("half", later=["mu=1", "R0=2"]))] == ["W0804"]


def test_a_drawn_count_takes_no_change():
    with pytest.raises(epidsl.ModelError, match="starts at a random draw"):
        built("s", text="compartment I = Poisson(5)\nscenario s { I *= 2 }")


def test_a_setting_takes_no_change():
    with pytest.raises(epidsl.ModelError, match="only in a scenario"):
        built(None, later=["beta*=2"])
