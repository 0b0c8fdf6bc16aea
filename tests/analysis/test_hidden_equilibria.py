"""Equilibria that Newton's method does not find by itself: those on a switch, and saddles."""

import json
from pathlib import Path

import numpy as np
import pytest

import epidsl
from tests.analysis.reports import AMPLE, counts, feasible, report_of

PUBLISHED = Path(__file__).with_name("published")
VALUES = json.loads((PUBLISHED / "values.json").read_text(encoding="utf-8"))
BIRTHS = """param limit = 50, low = 1e-4
compartment S = 990, I = 10, R
0 -> S @ 20
S -> 0 @ 0.02
I -> 0 @ 0.02
R -> 0 @ 0.02
I -> R @ 0.1
"""
SLIDING = BIRTHS + "S + I -> 2 I @ if(I > limit, low, 5e-4)\n"


@pytest.mark.parametrize("budget", [0, AMPLE])
def test_the_equilibrium_on_a_switch(budget):
    report = report_of(SLIDING, budget=budget)
    free, sliding = feasible(report)
    assert (free.verdict, sliding.verdict, report.complete) == ("unstable", "stable", bool(budget))
    assert counts(sliding, "S I R") == pytest.approx([700, 50, 250])
    # On the switch S' = 20 - 0.02 S - 0.12 * 50, and R' = 5 - 0.02 R.
    assert sliding.eigenvalues == pytest.approx([-0.02, -0.02])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arrows", "levels", "verdicts"),
    [
        ("S + I -> 2 I @ if(I > limit, 5e-4, low)", [0, 50, 380 / 3], "stable unstable stable"),
        ("S + I -> 2 I @ if(I / (S + I + R) >= 0.05, low, 5e-4)", [0, 50], "unstable stable"),
        ("S + I -> 2 I @ if(I <= limit, 5e-4, 0)\nI -> R @ if(limit < I, 0.1, 0)", [0, 50], "unstable stable"),
        ("S + I -> 2 I @ if(I > 200, low, 5e-4)", [0, 380 / 3], "unstable stable"),
        ("S + I -> 2 I @ if(I > 20, if(I > limit, low, 3e-4), 5e-4)", [0, 50], "unstable stable"),
        ("S + I -> 2 I @ 5e-4\nS -> R @ if(I > limit, 0.2, 0)", [0, 50], "unstable marginal"),
        ("S -> I @ if(S + I + R > 0, 0.5 * I / (S + I + R), 0)", [0, 380 / 3], "unstable stable"),
    ],
)
def test_switches_of_other_kinds(arrows, levels, verdicts):
    found = feasible(report_of(BIRTHS + arrows, budget=0))
    assert [it.state["I"].value for it in found] == pytest.approx(levels)
    assert [it.verdict for it in found] == verdicts.split()


def test_two_switches_hold_at_once():
    text = """index a in 1..2
    param limit[a] = [1e6, 2e6]
    compartment S[a] = 1e8, I[a] = 10
    S[a] -> I[a] @ if(I[a] > limit[a], 0.01, 0.3) * (I[a] + 0.1 * sum(I)) / 1e8
    I -> S @ 0.1
    """
    (stable,) = (it for it in feasible(report_of(text, budget=0)) if it.verdict == "stable")
    assert counts(stable, "I[1] I[2]") == pytest.approx([1e6, 2e6])


@pytest.mark.slow
def test_a_scan_follows_the_equilibrium_along_the_switch():
    scan = epidsl.parse(SLIDING).stability(budget=0, scan={"limit": (10, 200)}).to_dict()["scan"]
    endemic = [it for it in scan["branches"] if it["kind"] == "endemic"]
    limits, levels = (
        np.concatenate(it) for it in zip(*((it["values"], it["states"]["I"]) for it in endemic), strict=True)
    )
    assert levels == pytest.approx(np.minimum(limits, 380 / 3))
    assert (limits.min(), limits.max(), scan["notes"], scan["points"]) == (
        pytest.approx(10),
        pytest.approx(200),
        [],
        [],
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", [it for it in VALUES if "period" not in VALUES[it]])
def test_published_models(name):
    report, right = report_of((PUBLISHED / f"{name}.epi").read_text(encoding="utf-8"), budget=0), VALUES[name]
    if not right.get("shedding_is_a_transition"):
        assert report.r0.number.value == pytest.approx(right["r0"])
    assert len(feasible(report)) == len(right["equilibria"])
    for wanted in right["equilibria"]:
        names, sizes = " ".join(wanted["state"]), pytest.approx(list(wanted["state"].values()))
        assert [it.verdict for it in feasible(report) if counts(it, names) == sizes] == [wanted["verdict"]]


@pytest.mark.slow
@pytest.mark.parametrize("biting", [0.60665, pytest.param(0.6133, marks=pytest.mark.slow)])
def test_the_saddle_is_found_from_the_fold_to_the_threshold(biting):
    text = (PUBLISHED / "chitnis2006.epi").read_text(encoding="utf-8")
    report = report_of(text, f"sigma_v={biting}", budget=0)
    assert VALUES["chitnis2006"]["fold_r0"] < report.r0.number.value < 1
    assert [it.verdict for it in feasible(report, "endemic")] == ["unstable", "stable"]


def test_a_saddle_beside_a_stable_state_without_infection():
    text = "compartment X = 1, Y = 1\nX' = -(X - 1)*(X - 100)*(X - 100.5)*exp(X/50)/1e4\nY' = X^2 - Y\n"
    found = feasible(report_of(text, budget=0))
    assert [(it.state["X"].value, it.verdict) for it in found] == [
        (pytest.approx(1), "stable"),
        (pytest.approx(100), "unstable"),
        (pytest.approx(100.5), "stable"),
    ]
