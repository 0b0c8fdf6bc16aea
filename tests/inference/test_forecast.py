"""Forecasts against closed forms. `tests.support.statistics` gives the false-alarm rates."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import epidsl
from epidsl.inference.forecast.scores import scores_of
from tests.support.statistics import assert_integer_law, assert_mean, assert_poisson

MODEL = """time 0..30 day
param rate = 2
compartment X
arrival: 0 -> X @ rate
observe total = count(arrival)
data cases ~ Poisson(incidence(arrival))
"""
CASES = {"t": [1, 2, 4, 6, 8, 10], "cases": [2, 1, 5, 3, 9, None]}


def test_the_rows_go_on_at_their_spacing_from_the_last_value():
    forecast = epidsl.parse(MODEL).forecast(CASES, horizon=5, seed=1)
    assert forecast.t.tolist() == [1, 2, 4, 6, 8, 10, 12]
    assert forecast["cases"].shape == (1000, 7)
    assert forecast["total"][0] == pytest.approx(2 * forecast.t)
    assert_poisson(forecast["cases"][:, 0], 2)
    assert_poisson(forecast["cases"][:, -1], 4)
    assert forecast.scores == {}


def test_draws_from_a_gamma_posterior_give_a_negative_binomial(here):
    rates = stats.gamma(3).ppf((np.arange(600) + 0.5) / 600)
    Path("draws.csv").write_text("rate\n" + "\n".join(map(str, rates)))
    forecast = epidsl.parse(MODEL).forecast(CASES, "draws.csv", horizon=2, runs=600, seed=1)
    assert_integer_law(forecast["cases"][:, -1], stats.nbinom(3, 1 / 3))


@pytest.mark.parametrize("draws", [False, True])
def test_with_particles_the_runs_go_on_from_what_was_seen(here, draws):
    Path("draws.csv").write_text("rate\n2\n2\n")
    model = epidsl.parse(MODEL.replace("Poisson(incidence(arrival))", "Binomial(incidence(arrival), 1)"))
    options = {"horizon": 3, "runs": 90, "particles": 300, "seed": 1, "fitted": "draws.csv" if draws else None}
    total = model.forecast({"t": [1, 2], "cases": [3, 1]}, **options, threads=2)["total"]
    assert (total[:, :2] == [3, 4]).all()
    assert_mean(total[:, -1] - 4, 6)


def test_the_reproduction_number_follows_each_draw(here):
    Path("draws.csv").write_text("beta,stay,late\n0.5,4,0.9\n0.7,3,0.6\n0.2,6,0.3\n")
    model = epidsl.parse("""param beta = 1, stay = 2, late = 1
        compartment S = 1000, I = 10, R
        S -> I @ beta * schedule(0: 1, 3: late) * I / 1010
        I|T -> R @ T + Gamma(shape=2, mean=stay)
        observe Rt = reproduction_number(), plain = beta * stay * schedule(0: 1, 3: late) * S / 1010
        data ill ~ Poisson(I)""")
    forecast = model.forecast({"t": [2, 4], "ill": [20, 30]}, "draws.csv", horizon=4, runs=3)
    assert forecast["Rt"] == pytest.approx(forecast["plain"], rel=1e-6)
    assert len(set(forecast["Rt"][:, 0])) == 3


def test_the_scores_are_those_of_the_hidden_rows_within_the_horizon():
    model = epidsl.parse(MODEL.replace("Poisson(incidence(arrival))", "Normal(incidence(arrival), 0)"))
    scores = model.forecast(CASES, as_of=2, horizon=4, runs=2).scores["cases"]
    assert [scores[key] for key in ("wis", "mae", "mape", "coverage_95")] == pytest.approx([1, 1, 100 * 4 / 15, 0])


def test_the_weighted_interval_score_by_its_definition():
    runs, seen = np.linspace(0, 100, 101)[:, None], 93
    alphas = np.array([0.02, 0.05, *np.arange(1, 10) / 10])
    low, high = 50 * alphas, 100 - 50 * alphas
    intervals = high - low + 2 / alphas * np.maximum(seen - high, 0)
    found = scores_of(runs, np.array([seen]))
    assert found["wis"] == pytest.approx((abs(seen - 50) / 2 + (alphas / 2 * intervals).sum()) / 11.5)
    assert (found["coverage_50"], found["coverage_95"]) == (0, 1)


def test_weeks_and_a_family_in_the_files(cli, here):
    Path("m.epi").write_text("""time 2024-03-03..2024-06-01
        index location in {north, south}
        compartment X[location]
        come[location]: 0 -> X[location] @ 2
        data cases[location] ~ Normal(incidence(come[location]), 0)""")
    Path("d.csv").write_text("mmwr_week,location,cases\n202410,north,9\n202410,south,8\n202411,north,7\n")
    command = "forecast", "m.epi", "d.csv", "--as-of", "2024-03-09", "--horizon", "14", "--runs", "2"
    assert cli(*command, "--out", "f.json", "--plot", "f.png").status == 0
    written = json.loads(Path("f.json").read_text())
    assert written["scores"]["cases"]["mae"] == pytest.approx(7)
    assert len(written["quantiles"]) == 3 * 2 * 23
    assert cli(*command, "--out", "-").out.startswith("t,variable,quantile,value,date\n0,cases[north],0.01,")
    rows = list(csv.DictReader(cli(*command, "--format", "hubverse", "--quantiles", "0.5", "--out", "-").out.split()))
    assert [float(row.pop("value")) for row in rows] == pytest.approx([14] * 4)
    task = {"reference_date": "2024-03-09", "target": "cases", "location": "south", "horizon": "2"}
    assert rows[-1] == task | {"target_end_date": "2024-03-23", "output_type": "quantile", "output_type_id": "0.5"}


def test_a_column_of_the_file_is_used_as_far_as_it_goes():
    model = epidsl.parse('compartment X\n0 -> X @ 1\ndata positive ~ Binomial(column("tested"), 1)')
    forecast = model.forecast({"t": [1, 2], "positive": [3, None], "tested": [3, 8]}, horizon=2, runs=1)
    assert forecast["positive"][0] == pytest.approx([3, 8, np.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": -1}, "above 0"),
        ({"horizon": 1}, "next row"),
        ({"horizon": 1e9}, "rows"),
        ({"quantiles": [5]}, "0 and 1"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(epidsl.Error, match=message):
        epidsl.parse(MODEL).forecast(CASES, **options)
