from functools import cache

import numpy as np
import pytest
from scipy import stats

import epidsl
from tests.sbml.building import DATA, data_files, gap_to_roadrunner

RUNS = 10_000


@cache
def scores(path):
    """The suite's Z and Y at each time with a spread. Where there is none, the value must be exact."""
    case = path.parent
    expected = np.genfromtxt(case / f"{case.name}-results.csv", delimiter=",", names=True, deletechars="")
    result = epidsl.load(path).run("exact", times=expected["time"], runs=RUNS, seed=1)
    z, y = [], []
    for name in (column.removesuffix("-mean") for column in expected.dtype.names if column.endswith("-mean")):
        mean, sd = expected[f"{name}-mean"], expected[f"{name}-sd"]
        gaps = result[name] - mean
        assert not gaps[:, sd == 0].any()
        standard = gaps[:, sd > 0] / sd[sd > 0]
        z += list(np.sqrt(RUNS) * standard.mean(axis=0))
        # Y has a spread of 1 only for a normal law, so it is also given in units of its own standard error.
        excess = (standard**2).mean(axis=0) - 1
        y += list(zip(np.sqrt(RUNS / 2) * excess, np.sqrt(RUNS) * excess / (standard**2).std(axis=0), strict=True))
    return np.abs(z), np.abs(y)


@pytest.mark.parametrize("path", data_files("dsmts/*/*.xml", quick_step=5))
def test_a_case_of_the_stochastic_suite_has_no_failure_beyond_chance(path):
    """With about 1,650 times in all, |Z| > 5 has a chance of 0.1%, and Y in its own units about the same."""
    z, y = scores(path)
    assert z.max() < 5
    assert y.min(axis=1).max() < 5


@pytest.mark.slow
@pytest.mark.skipif(not (DATA / "dsmts").exists(), reason="the public data are absent")
def test_the_suite_fails_about_as_often_as_chance_has_it():
    """0.27% of Z lie outside (-3, 3): 4.5 of the 1,649 here. They come in runs, so six times that is allowed."""
    z = np.concatenate([scores(path)[0] for path in sorted(DATA.glob("dsmts/*/*.xml"))])
    assert (z >= 3).sum() <= 6 * len(z) * 2 * stats.norm.sf(3)


@pytest.mark.parametrize("path", data_files("biomodels/*.xml"))
@pytest.mark.filterwarnings("error:(?s).*W092[34]")
def test_a_published_model_agrees_with_roadrunner(path):
    assert gap_to_roadrunner(path, np.linspace(0, 365, 366)) < 1e-4


@pytest.mark.parametrize("path", data_files("stiff/*.xml"))
def test_a_stiff_published_model_agrees_with_roadrunner(path):
    assert gap_to_roadrunner(path, np.linspace(0, 100, 101)) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("path", data_files("biomodels/*.xml"))
def test_a_published_model_gets_a_report_whose_r0_agrees_with_its_verdict(path):
    report = epidsl.load(path).stability(budget=1).to_dict()
    verdicts = {it["verdict"] for it in report["equilibria"] if it["kind"] == "disease-free"}
    assert report["infected"]
    assert report["r0"] is None or ("unstable" if report["r0"]["value"] > 1 else "stable") in verdicts
