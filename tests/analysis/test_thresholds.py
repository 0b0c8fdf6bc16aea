"""Invasion numbers, named infections, the bifurcation at R0 = 1 and the endemic polynomial."""

import json
import math
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import epidsl
from tests.analysis.reports import AMPLE, report_of

PUBLISHED = Path(__file__).with_name("published")
VALUES = json.loads((PUBLISHED / "values.json").read_text(encoding="utf-8"))
SIS = "param beta = 0.3, g = 0.1\ncompartment S = 0.9, I = 0.1\nS + I -> 2 I @ beta\n"
SLOW = pytest.mark.slow


def text_of(name):
    return (PUBLISHED / f"{name}.epi").read_text(encoding="utf-8")


@cache
def data_of(text, budget=AMPLE):
    return epidsl.parse(text).stability(budget=budget).to_dict()


def evaluated(formula, data, **changes):
    """By Python's own arithmetic, with the shorthand in its order."""
    names = {"sqrt": math.sqrt, "log": math.log, "exp": math.exp, **data["params"], **changes}
    for name, meaning in data["shorthand"].items():
        names[name] = eval(meaning.replace("^", "**"), names)
    return eval(formula.replace("^", "**"), names)


def quantities(part):
    if isinstance(part, dict) and part.keys() == {"formula", "value"}:
        yield part
    elif isinstance(part, dict | list):
        yield from (
            found for inner in (part.values() if isinstance(part, dict) else part) for found in quantities(inner)
        )


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[SLOW] * (name != "kribs_vacc")) for name in VALUES if "period" not in VALUES[name]],
)
def test_published_models(name):
    data, right = data_of(text_of(name)), VALUES[name]
    outbreak, threshold = data["outbreak"], data["threshold"]
    found = {
        "direction": threshold and threshold["direction"],
        "dies_out_from_one_I": outbreak["dies_out"].get("I", {}).get("value"),
        **{key: outbreak[key]["value"] for key in ("herd_immunity", "final_size")},
    }
    assert {key: found[key] for key in found if key in right} == pytest.approx(
        {key: right[key] for key in found if key in right}
    )
    assert ("backward bifurcation" in data["verdict"]) == (right.get("direction") == "backward")
    for quantity in quantities([outbreak, threshold, data["endemic_polynomial"]]):
        assert quantity["formula"] is None or evaluated(quantity["formula"], data) == pytest.approx(quantity["value"])


def test_the_coefficients_of_an_sis_model():
    """With S = 1 - I the equation is I' = (beta - g) I - beta I^2."""
    data = data_of(SIS + "I -> S @ g")
    threshold = data["threshold"]
    assert (threshold["param"], threshold["direction"]) == ("beta", "forward")
    assert [threshold[key]["value"] for key in ("critical", "a", "b")] == pytest.approx([0.1, -0.2, 1])
    assert evaluated(threshold["a"]["formula"], data, g=0.07) == pytest.approx(-0.14)
    assert not all(evaluated(test, data) for test in threshold["backward_when"])


def test_the_condition_for_a_backward_bifurcation_is_the_papers():
    data, generator, seen = data_of(text_of("kribs_vacc")), np.random.default_rng(1), set()
    assert data["threshold"]["fold_r0"]["value"] == pytest.approx(VALUES["kribs_vacc"]["fold_r0"])
    for mu, phi, c, theta, sigma in (10 ** generator.uniform(-2, 0, (200, 5))).tolist():
        backward = (mu + theta + sigma * phi) ** 2 < (mu + c) * sigma * (1 - sigma) * phi
        values = {"mu": mu, "phi": phi, "c": c, "theta": theta, "sigma": sigma}
        assert all(evaluated(test, data, **values) for test in data["threshold"]["backward_when"]) == backward
        seen.add(backward)
    assert seen == {True, False}


@SLOW
def test_the_fold_is_along_the_scanned_parameter():
    report = epidsl.parse(text_of("chitnis2006")).stability(scan={"sigma_v": (0.6, 0.62)}, budget=0)
    threshold = report.to_dict()["threshold"]
    assert (threshold["param"], threshold["fold_r0"]["value"]) == (
        "sigma_v",
        pytest.approx(VALUES["chitnis2006"]["fold_r0"]),
    )


def test_two_strains_that_cross_together_have_no_direction():
    report = report_of(SIS + "compartment J = 0.1\nS + J -> 2 J @ beta\nI -> S @ g\nJ -> S @ g", budget=0)
    assert report.threshold is None
    assert "simple eigenvalue" in report.why_not["threshold"]


def test_a_stay_has_a_direction_but_no_coefficients():
    threshold = report_of(SIS + "I|T -> S @ T + 1 / g", budget=0).threshold
    assert (threshold.direction, threshold.a.value, threshold.b.value) == ("forward", None, None)


def test_the_polynomial_of_the_vaccination_model_is_the_papers():
    data = data_of(text_of("kribs_vacc"))
    values = {"mu": 0.02, "phi": 0.3, "c": 0.8, "theta": 0.05, "sigma": 0.2, "beta": 4.0}
    mu, phi, c, theta, sigma, beta = values.values()
    terms = np.array(
        [evaluated(term["formula"], data, **values) for term in data["endemic_polynomial"]["coefficients"]]
    )
    middle = mu + theta + sigma * (mu + c + phi - beta)
    assert terms * sigma / terms[0] == pytest.approx(
        [sigma, middle, (mu + c) * (mu + theta + phi) - beta * (mu + theta + sigma * phi)]
    )


@SLOW
def test_a_cubic_has_a_root_for_each_endemic_equilibrium():
    text = """param b = 12, s1 = 0.3, s2 = 0.02, v = 0.5, mu = 0.02, g = 1
    compartment S = 0.9, V1, V2, I = 0.1
    0 -> S @ mu
    S -> I @ b * I
    V1 -> I @ s1 * b * I
    V2 -> I @ s2 * b * I
    S -> V1 @ v
    V1 -> V2 @ v
    I -> S @ g
    """ + "".join(f"{name} -> 0 @ mu\n" for name in ("S", "V1", "V2", "I"))
    data = data_of(text, 8)
    terms = [term["value"] for term in data["endemic_polynomial"]["coefficients"]]
    forces = [
        12 * found["state"]["I"] for found in data["equilibria"] if found["kind"] == "endemic" and found["feasible"]
    ]
    assert (len(terms), len(forces)) == (4, 2)
    assert sorted(root.real for root in np.roots(terms) if root.real > 0 and not root.imag) == pytest.approx(
        sorted(forces)
    )


def test_superinfection_counts_for_the_invader():
    report, right = report_of(text_of("vdw_multistrain"), budget=0), VALUES["vdw_multistrain"]
    found = [{name: number.value for name, number in one.invasion.items()} for one in report.equilibria]
    assert found[0] == pytest.approx({"R0[1]": 0.6 / 0.42, "R0[2]": 3.75})
    wanted = [{f"R0[{strain}]": pytest.approx(right[f"strain_{strain}_invades"])} for strain in (2, 1)]
    assert [numbers for numbers in found[1:] if numbers] == wanted


def test_shedding_is_a_transition_when_the_infections_are_named():
    model = epidsl.parse(
        text_of("tien_earn").replace("S -> I @", "infection: S -> I @").replace("I -> R", "cure: I -> R")
    )
    assert model.stability(infections=["infection"], budget=0).r0 == pytest.approx(VALUES["tien_earn"]["r0"])
    for wrong, words in (("infecton", "infection"), ("cure", "no infected"), ([], "labels"), (3, "labels")):
        with pytest.raises(epidsl.Error, match=words):
            model.stability(infections=wrong, budget=0)


@SLOW
def test_a_map_over_the_strains_numbers():
    found = (
        epidsl.load("two_strains").stability(region={"R0[1]": (0, 3), "R0[2]": (0, 3)}, budget=0).to_dict()["region"]
    )
    for y, row in zip(found["y"]["values"], found["cells"], strict=True):
        for x, cell in zip(found["x"]["values"], row, strict=True):
            winner = max((1, "disease-free"), (x, "endemic in I[1]"), (y, "endemic in I[2]"))[1]
            assert x == y or found["regimes"][cell]["stable"] == [winner]


@pytest.mark.parametrize(
    ("axes", "words"), [(("R0[3]", "R0[1]"), "no reproduction number"), (("R0[1]", "beta[1]"), "no other parameter")]
)
def test_an_axis_that_cannot_be_set_is_refused(axes, words):
    with pytest.raises(epidsl.Error, match=words):
        epidsl.load("two_strains").stability(region=dict.fromkeys(axes, (0, 1)), budget=0)
