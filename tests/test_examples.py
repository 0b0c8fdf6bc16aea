"""What the example scripts print in quick mode, against the papers and against programs written for one model each.

A comparison of runs allows five standard errors, which gives a false alarm about once in a million where the error is
known, and 8e-5 where it is estimated from 20 runs. In all that is below 0.4%.
"""

import re
import runpy
import sys
from math import hypot, sqrt
from pathlib import Path

import numpy as np
import pytest

import epidsl

EXAMPLES = Path(__file__).parents[1] / "examples"

# Of 300 runs: not_ill, undetected and detected at each of the three times.
TUBERCULOSIS = {
    "exp1": [604344, 6519, 5045, 627276, 5249, 4068, 653632, 4476, 3465],
    "exp2": [626770, 6921, 5418, 662543, 5978, 4680, 695775, 5514, 4309],
    "exp3": [670465, 7733, 6130, 733177, 7503, 5938, 779673, 7634, 6036],
    "exp4": [804215, 10318, 8397, 943034, 12329, 9962, 1025298, 14334, 11492],
}


def cell(text):
    if pair := re.fullmatch(r"(\S+) \+- (\S+)i", text):
        return complex(float(pair[1]), float(pair[2]))
    return float(text) if re.fullmatch(r"-?\d[\d.e-]*", text) else text


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    """Runs a script, which must write these files. Gives its tables by title, each as a dict of columns."""

    def run(name, *files):
        monkeypatch.syspath_prepend(EXAMPLES)
        monkeypatch.setattr(sys, "argv", [name, str(tmp_path / "out"), "--quick", "--threads", "1"])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        assert {it.name for it in (tmp_path / "out").iterdir() if it.stat().st_size} == set(files)
        tables = {}
        for block in capsys.readouterr().out.strip().split("\n\n"):
            title, *lines = block.splitlines()
            columns = zip(*(re.split(r" {2,}", line.strip()) for line in lines), strict=True)
            tables[title] = {heading: [cell(it) for it in cells] for heading, *cells in columns}
        return tables

    return run


def test_the_scripts_use_public_names_alone():
    text = "".join(script.read_text(encoding="utf-8") for script in EXAMPLES.glob("*.py"))
    assert {"load", "parse"} <= set(re.findall(r"epidsl\.(\w+)", text)) <= set(epidsl.__all__)
    assert re.findall(r"from epidsl|\._\w+", text) == []


@pytest.mark.slow
def test_covid(example):
    tables = example("covid", "covid_waves.png", "covid_serology.png")
    at_day_600 = {"exp3": [322700, 103800, 804300], "exp4": [129500, 410400, 706300], "exp5": [774, 975200, 287100]}
    for scenario, means in at_day_600.items():
        table = tables[f"Vaccination: {scenario}"]
        assert len(table["entry"]) == 92
        for paper, ours, apart in zip(table["paper"], table["ours"], table["standard errors apart"], strict=True):
            assert ours == pytest.approx(paper, rel=0.02) or abs(apart) < 5
        assert [table["limit"][table["entry"].index(f"S{j} t=600")] for j in (1, 2, 3)] == pytest.approx(
            means, rel=0.005
        )
    assert tables["The tables fit no inflow"]["limit with the text's inflow"] == pytest.approx([342_000], rel=0.01)
    serology = tables["Seroprevalence: exp1"]
    assert max(map(abs, serology["standard errors apart"])) < 5
    assert serology["limit"][::4] == pytest.approx([7.307, 12.389, 31.050], abs=2e-3)
    surveys = tables["The limit at the middle of each survey"]
    assert surveys["fit"] == pytest.approx([7.4, 12.4, 31.0], abs=0.1)


def test_tuberculosis(example):
    tables = example("tuberculosis", "tuberculosis_scenarios.png", "tuberculosis_gaps.png", "tuberculosis.html")
    table = {name: np.array(column) for name, column in tables["Four scenarios"].items()}
    error = table["standard error"] * sqrt(1 + 20 / 300)
    assert np.all(abs(table["ours"] - np.ravel(list(TUBERCULOSIS.values()))) < 5 * error)
    assert table["limit"][6:9] == pytest.approx([653686.6, 4480.9, 3468.5], abs=0.11)
    assert table["upper bound"][6:9] == pytest.approx([896345.3, 6265.4, 4817.0], abs=0.11)
    assert np.all(table["upper bound"] > table["ours"])
    r0, *equilibria = tables["The long run without immigration"]["ours"]
    assert r0 == pytest.approx(1.491861, abs=1e-6)
    assert equilibria[:5] == [
        "unstable",
        920_000,
        pytest.approx(4.4747e-5, abs=1e-9),
        "stable",
        pytest.approx(609_024, abs=1),
    ]
    peaks = tables["The most detected when only the ill arrive"]
    assert peaks["peak of the limit"] == pytest.approx([16_740, 8320, 6550], rel=0.01)
    assert np.all(np.diff(peaks["mean peak of a run"]) < 0)


@pytest.mark.slow
def test_influenza(example):
    tables = example("influenza", "sliar.html", "two_strains.html", "two_strains_map.png")
    r0, formula, *conditions = tables["SLIAR: the paper gives no values, and its R0 leaves out N and mu"]["ours"]
    assert r0 == pytest.approx(1.994119, abs=1e-6)
    assert conditions == [f"{formula} < 1", f"{formula} > 1"]
    sliar = tables["SLIAR: equilibria"]
    assert [sliar[name][1] for name in "SLIA"] == pytest.approx([50147.467, 493.589, 1001.873, 481.551], rel=2e-6)
    assert sliar["rightmost eigenvalue"] == pytest.approx([0.1031019, -0.0045516 + 0.0239112j], abs=1e-7)
    assert tables["Two strains: reproduction numbers"]["ours"] == pytest.approx([2.706360, 2.029770], abs=1e-6)
    strains = tables["Two strains: equilibria"]
    assert strains["S"] == pytest.approx([100_000, 36950, 49266.667])
    assert strains["verdict"] == ["unstable", "stable", "unstable"]
    stable = tables["Two strains: the map"]["what we find stable"]
    assert stable == ["disease-free", "endemic in I[1]", "endemic in I[2]"]


@pytest.mark.slow
def test_svir(example):
    tables, runs = example("svir", "svir_paths.png", "svir.html"), 1000
    paths = tables["Paths"]
    limit = np.array([12825975.5, 11637130.4, 22189470.3, 12548242.6, 18092.021, 13297.764, 73.528, 111.908])
    sd = np.array([587268, 846858, 665878, 653712, 180.96, 230.36, 2.062, 4.911])
    assert paths["without noise"] == pytest.approx(limit, rel=1e-5)
    assert np.all(abs(paths["mean"] - limit) < 5 * sd / sqrt(runs))
    assert paths["sd"] == pytest.approx(sd, rel=5 / sqrt(2 * runs))
    assert min(paths["least since the start"]) > 0
    theorem = tables["Solutions stay positive if Lf is bounded, for f the sum of x - 1 - ln x"]
    assert theorem["ours"] == pytest.approx([0.231088, 2.0483], abs=1e-6)


@pytest.mark.slow
def test_immigration(example):
    tables = example("immigration", "immigration_tables.png", "immigration_poisson.png", "immigration_levels.png")
    renewal = {
        "constant": [17320 * (t - t**2 / 20) for t in (0.5, 2.5, 4.5, 8.5, 10)],
        "feedback": [37760.88, 75709.40, 89783.02, 91037.42, 85184.75],
    }
    for scenario, means in renewal.items():
        table = {name: np.array(column) for name, column in tables[f"Table of {scenario} immigration"].items()}
        assert table["renewal equation"] == pytest.approx(means, rel=1e-6)
        assert np.all(abs(table["ours"] - table["paper"]) < 5 * table["paper's sd"] * sqrt(1 / 10 + 1 / 1000))
    tails = {name: np.array(column) for name, column in tables["The chance of X > x at t = 0.5"].items()}
    law = tails["Poisson law"]
    allowed = 5 * np.sqrt(law * (1 - law) / 500)
    assert np.all(abs(tails["constant rate"] - law) < allowed)
    assert np.all(tails["lower rate"] < law + allowed)
    levels = tables["Equilibria of the bistable model"]
    assert levels["X"] == pytest.approx([501.113, 837.268, 1065.118], abs=1e-3)
    assert levels["rightmost root"] == pytest.approx([-0.161504, 0.860750, -0.218335 + 0.593345j], abs=1e-6)
    share = tables["Where the runs are at t = 50"]["share"][1]
    assert share == pytest.approx(0.253, abs=5 * hypot(0.003, sqrt(0.253 * 0.747 / 500)))
