"""The bundled models against the tables of their papers.

A table is one fixed sample, so these criteria are the papers' own, and have no exact false-alarm rate. Were a table
drawn anew, an entry would lie five combined standard errors away with a chance of about 2e-6.
"""

import csv
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import epidsl
from tests.support.running import SEED
from tests.support.statistics import assert_mean, assert_poisson

slow = pytest.mark.slow
TABLES = Path(__file__).parents[2] / "examples" / "tables"
RENEWAL_MEANS = [37760.88, 75709.40, 89783.02, 91037.42, 85184.75, 86677.75, 86610.38, 86602.89]


def table(name, scenario):
    with (TABLES / f"{name}.csv").open(encoding="utf-8") as file:
        return [row for row in csv.DictReader(file) if row["scenario"] == scenario]


def column(rows, name):
    return np.array([float(row[name]) for row in rows])


@slow
@pytest.mark.parametrize("scenario", ["exp3", "exp4", "exp5"])
def test_covid_is_within_five_standard_errors_or_two_percent_of_each_entry(scenario, record_property):
    rows = table("covid", scenario)
    times = sorted(set(column(rows, "t")))
    result = epidsl.load("covid").run(scenario=scenario, times=times, runs=50, seed=SEED)
    names = {f"S{j}": f"S[{j}]" for j in (1, 2, 3)}
    ours = np.array([result[names.get(it["variable"], it["variable"])][:, times.index(float(it["t"]))] for it in rows])
    theirs = column(rows, "mean")
    error = np.hypot(column(rows, "half_width_99") / stats.t(49).ppf(0.995), stats.sem(ours, axis=1))
    gap, allowed = abs(ours.mean(axis=1) - theirs), np.maximum(5 * error, 0.02 * theirs)
    worst = np.argmax(gap / np.maximum(allowed, 1e-9))
    record_property(
        "worst", str((rows[worst], ours[worst].mean(), gap[worst] / error[worst], gap[worst] / allowed[worst]))
    )
    assert len(rows) == 92
    assert [row for row, wrong in zip(rows, gap > allowed, strict=True) if wrong] == []


@pytest.mark.parametrize(("runs", "entries"), [(30, 3), pytest.param(400, 8, marks=slow)])
@pytest.mark.parametrize("scenario", ["constant", "feedback"])
def test_immigration_has_the_means_and_sds_of_its_table(scenario, runs, entries, record_property):
    rows = table("immigration", scenario)[:entries]
    times = column(rows, "t")
    counts = epidsl.load("immigration").run(scenario=scenario, times=times, until=times[-1], runs=runs, seed=SEED)["X"]
    sd = column(rows, "sd")
    means = (counts.mean(axis=0) - column(rows, "mean")) / np.hypot(
        column(rows, "mean_half_width_95") / 1.96, sd / np.sqrt(runs)
    )
    sds = (counts.std(axis=0, ddof=1) - sd) / np.hypot(column(rows, "sd_half_width_95") / 1.96, sd / np.sqrt(2 * runs))
    record_property("worst", str((abs(means).max(), abs(sds).max(), counts.std(axis=0, ddof=1).round(1).tolist())))
    assert abs(means).max() < 5
    assert abs(sds).max() < 5
    for sample, time, renewal in zip(counts.T, np.minimum(times, 10), RENEWAL_MEANS, strict=False):
        if scenario == "feedback":
            assert_mean(sample, renewal)
        elif runs >= 400:
            assert_poisson(sample, 17320 * (time - time**2 / 20))


@pytest.mark.parametrize("runs", [600, pytest.param(20_000, marks=slow)])
def test_bistable_runs_share_out_between_its_two_levels(runs, record_property):
    counts = epidsl.load("bistable").run(times=[50], runs=runs, seed=SEED)["X"][:, 0]
    upper, lower = counts[counts > 837], counts[counts <= 837]
    share = len(upper) / runs
    record_property("levels", str((share, upper.mean(), upper.std(ddof=1), lower.mean(), lower.std(ddof=1))))
    assert abs(share - 0.253) < 5 * np.hypot(0.003, np.sqrt(0.253 * 0.747 / runs))
    # The reference share's error of 0.003 is that of about 20,000 runs, and the sds are taken to be from as many.
    for sample, level, sd, chance in [(upper, 1065.118, 10.3, 0.253), (lower, 501.113, 31.7, 0.747)]:
        assert abs(sample.std(ddof=1) - sd) < 5 * sd * np.sqrt((1 / runs + 1 / 20_000) / (2 * chance))
        assert abs(sample.mean() - level) < max(5 * stats.sem(sample), 0.02 * level)
