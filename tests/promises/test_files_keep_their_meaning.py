"""The second promise: a model or a result that was stored at commit 6413732 still opens, with its meaning.

Nothing in `models/` or `stored/` may be edited or made again.
"""

import json
import pickle

import pytest

import epidsl
from tests.promises.calls import MODELS, STORED
from tests.promises.inventory import RESULTS, results_of

EXPECTED = json.loads(RESULTS.read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_a_model_gives_the_results_that_it_gave(name):
    found = results_of(MODELS / name)
    for method, columns in EXPECTED[name].items():
        assert list(found[method]) == list(columns)
        # A solver may change within its tolerance. A path may not, but an observable's last digit depends on libm.
        tolerance = 1e-5 if method == "ode" else 1e-13
        for column, values in columns.items():
            assert found[method][column] == pytest.approx(values, rel=tolerance, abs=tolerance), (method, column)


def test_an_exported_sbml_file_is_still_its_model():
    result = epidsl.load(STORED / "sir.xml").run("ode", times=[5, 10])
    assert result["I"][0] == pytest.approx(EXPECTED["sir.epi"]["ode"]["I"], rel=1e-5)


def test_a_fitted_scenario_still_has_the_likelihood_of_its_fit():
    model = epidsl.parse((MODELS / "outbreak.epi").read_text() + (STORED / "fitted.epi").read_text())
    expected = json.loads((STORED / "fit.json").read_text())["log_likelihood"]
    assert model.log_likelihood(STORED / "outbreak.csv", scenario="fitted") == pytest.approx(expected, rel=1e-6)


def unpickled(name):
    """A pickle names the modules of its classes, which must therefore stay importable. No `Model`, `Fit` or `Report`
    could be pickled at that commit."""
    return pickle.loads((STORED / "objects.pickle").read_bytes())[name]


def test_a_pickled_result_opens():
    result = unpickled("result")
    assert (result.columns, result.seed, result["S"][:, 0].tolist()) == (("S", "I"), 1, [797, 797])
    assert (len(result.to_pandas()), len(result.summary()), result.to_xarray()["I"].shape) == (12, 12, (2, 6))
    assert "exact" in repr(result)
    assert result.plot().axes


def test_a_pickled_sweep_opens():
    sweep = unpickled("sweep")
    assert (sweep["beta"].tolist(), sweep.seed, sweep.failures) == ([1, 1, 2, 2], 1, [])
    assert sweep.to_pandas()["peak"].min() >= 3
    assert "2 points" in repr(sweep)
    assert sweep.plot().axes


def test_pickled_parts_of_fits_and_reports_open():
    assert unpickled("estimate").low < unpickled("estimate").value < unpickled("estimate").high
    assert unpickled("log-likelihood") < 0 < unpickled("log-likelihood").error
    assert unpickled("r0").value > 1
    assert "beta" in unpickled("r0").formula
    assert unpickled("equilibrium").verdict == "stable"


def test_pickled_errors_open():
    assert (unpickled("diagnostic").line, unpickled("diagnostic").code) == (2, "E0204")
    assert "I -> 0 @ gama" in str(unpickled("model error"))
    assert all(isinstance(unpickled(f"{kind} error"), epidsl.Error) for kind in ("model", "run", "usage", "column"))
