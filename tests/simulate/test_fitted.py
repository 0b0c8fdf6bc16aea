"""`--fitted` on run, sweep and stability, and the sweep's baseline and `first`."""

import json
from pathlib import Path

import numpy as np
import pytest

import epidsl

ARRIVALS = """time 0..4
param rate = 1 in 0..50, other = 1, twice = 2 * rate
compartment X
0 -> X @ rate * other
observe doubled = twice * t
scenario half { rate *= 0.5 }
scenario fixed { rate = 7 }
scenario busy { other = 3 }
"""
SIR = "param beta = 1, gamma = 1\ncompartment S = 1, I, R\nS + I -> 2 I @ beta\nI -> R @ gamma"
RATES = [2.0, 3.0, 5.0]


@pytest.fixture
def model(here):
    Path("draws.csv").write_text("chain,draw,rate\n" + "".join(f"0,{n},{rate}\n" for n, rate in enumerate(RATES)))
    Path("m.epi").write_text(ARRIVALS)
    return epidsl.load("m.epi")


def test_fitted_values_apply_first_and_each_run_has_the_same_draw_under_every_scenario(model):
    def rates(**options):
        return model.run("ode", times=[1], runs=6, seed=1, fitted="draws.csv", **options)["X"][:, 0]

    plain = rates()
    assert sorted(plain) == pytest.approx(sorted(2 * RATES))
    assert rates(scenario="half", threads=2) == pytest.approx(plain / 2)
    assert rates(scenario="busy") == pytest.approx(3 * plain)
    assert rates(scenario="fixed") == pytest.approx([7] * 6)
    assert rates(params={"rate": 9}) == pytest.approx([9] * 6)
    halved = model.run("ode", times=[1], runs=6, seed=1, fitted="draws.csv", scenario="half")
    assert halved["doubled"][:, 0] == pytest.approx(plain)


def test_stochastic_runs_with_draws_have_their_own_streams(model):
    Path("same.csv").write_text("rate\n9\n9\n")
    drawn = model.run("exact", runs=5, seed=1, fitted="same.csv")["X"]
    assert (drawn == model.run("exact", runs=5, seed=1, params={"rate": 9})["X"]).all()


def test_an_initial_count_that_follows_a_fitted_value_is_rounded(here):
    Path("draws.csv").write_text("seeds\n2.4\n6.7\n")
    model = epidsl.parse("param seeds = 1\ncompartment X = seeds\nX -> 0 @ 1")
    assert sorted(model.run("exact", times=[0], runs=2, fitted="draws.csv")["X"][:, 0]) == [2, 7]


def test_there_are_a_thousand_runs_with_draws_and_one_with_a_fit(model, cli):
    Path("fit.json").write_text(json.dumps({"estimates": {"rate": {"value": 4}}}))
    assert model.run("ode", times=[1], fitted="fit.json")["X"] == pytest.approx(np.array([[4]]))
    assert len(model.run("ode", times=[1], fitted="draws.csv", runs=1)["X"]) == 1
    outcome = cli("run", "m.epi", "--method", "ode", "--times", "1", "--fitted", "draws.csv", "--out", "-")
    assert outcome.out.count("\n") == 1001


def test_a_sweep_gives_the_change_from_the_same_run_of_the_baseline(model, cli):
    vary = {"scenario": "half,none", "other": [1, 2]}
    metrics = {"n": "last(X)", "when": "first(X + 0.5 > 6 and t > 0)"}
    sweep = model.sweep(vary, metrics, method="ode", every=1, runs=3, seed=1, fitted="draws.csv", baseline="none")
    assert sweep.columns == ("scenario", "other", "run", "n", "when", "n_change", "when_change")
    halved, plain = sweep["n"].reshape(2, 6)
    assert sorted(plain[:3]) == pytest.approx([8, 12, 20])
    assert sweep["n_change"] == pytest.approx([*-halved, *[0] * 6])
    expected = np.ceil(5.5 / (sweep["n"] / 4))
    assert sweep["when"] == pytest.approx(np.where(expected <= 4, expected, np.nan), nan_ok=True)
    flags = "--vary", "scenario=none,half", "--metric", "n=last(X)", "--method", "ode", "--runs", "3"
    assert "-6.667 (-9.8 to -4.1)" in cli("sweep", "m.epi", "--fitted", "draws.csv", "--baseline", "none", *flags).out
    assert cli("sweep", "m.epi", "--baseline", "busy", *flags).status == 2
    assert "E0204" in cli("sweep", "m.epi", *flags, "--metric", "first(Y > 1)").err


def test_r0_over_the_draws(here):
    beta = np.linspace(1, 3, 41)
    Path("draws.csv").write_text("beta,gamma\n" + "".join(f"{value},0.5\n" for value in beta))
    report = epidsl.parse(SIR).stability(fitted="draws.csv", budget=0)
    assert report.r0 == pytest.approx(4)
    assert report.to_dict()["r0"]["interval"] == pytest.approx([2.1, 5.9])
    assert "between 2.1 and 5.9" in " ".join(str(report).split())
    sweep = epidsl.parse(SIR).sweep({"gamma": [1]}, ["r0"], fitted="draws.csv", runs=41)
    assert sorted(sweep["r0"]) == pytest.approx(beta)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("d.csv", "chain,draw,speed\n0,0,1\n", "E1227.*'speed'"),
        ("d.csv", "X\n1\n", "E1227.*'X'"),
        ("d.csv", "rate\n1\nmany\n", "E1227.*row 3"),
        ("d.csv", "chain,draw,rate\n", "E1227.*no values"),
        ("d.csv", "rate\n1\n2\n-3\n", "(?s)outside its range.*draw 3 of d.csv"),
        ("d.json", "[1]", "E1227.*damaged"),
        ("d.nc", "rate", "E1227.*damaged"),
        ("d.parquet", "rate", "E1227.*damaged"),
        ("d.epi", "scenario fitted { rate = 1 }", "E1227.*paste"),
    ],
)
def test_files_that_do_not_belong(model, name, text, message):
    Path(name).write_text(text)
    with pytest.raises(epidsl.Error, match=message):
        model.run("ode", fitted=name, runs=3)
