import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import epidsl
from tests.results.samples import MIXED, MIXED_COLUMNS, SEED, result_of, variable

VALUES = np.arange(2.0 * 4 * 8).reshape(2, 4, 8)


def test_arrays_by_name():
    result = pickle.loads(pickle.dumps(result_of(MIXED, VALUES)))
    assert list(result.columns) == MIXED_COLUMNS
    assert_array_equal(result["level"], VALUES[:, :, 6])
    assert_array_equal(result["S"], VALUES[:, :, :3])
    assert_array_equal(result["I[1,0]"], VALUES[:, :, 4])
    assert_array_equal(result["I"][0, 0], [[np.nan, 3], [4, 5]])
    assert [name in result for name in ("I", "I01", "I[0,0]", 0)] == [True, True, False, False]


def test_a_family_without_members_is_all_nan():
    result = result_of([variable("S"), replace(variable("I", k=[1, 2]), members=())])
    assert_array_equal(result["I"], np.full((3, 4, 2), np.nan))


def test_unknown_name():
    with pytest.raises(KeyError, match=r"^'levl' is not a column; did you mean 'level'\?$") as caught:
        result_of(MIXED)["levl"]
    assert isinstance(caught.value, epidsl.Error)


def test_a_result_cannot_be_changed_by_accident():
    result = result_of(MIXED, VALUES)
    with pytest.raises(ValueError, match="read-only"):
        result["S"][0] = -1
    frame = result.to_pandas()
    frame.loc[0, "level"] = -1
    result.to_xarray()["level"][0, 0] = -1
    assert result["level"][0, 0] == 6


def test_public_surface():
    result = result_of(MIXED)
    public = {name for name in dir(result) if not name.startswith("_")}
    assert public == {"t", "events", "seed", "columns", "to_pandas", "to_xarray", "summary", "plot"}
    assert f"3 runs, method exact, seed {SEED}, 4 times in 0..1.5; S[a], I[n,m], level" in repr(result)


def test_pandas():
    frame = result_of(MIXED, VALUES).to_pandas()
    assert list(frame) == ["run", "t", *MIXED_COLUMNS]
    assert frame.set_index(["run", "t"]).loc[(1, 0.5)].tolist() == VALUES[1, 1].tolist()


def test_xarray():
    dataset = result_of(MIXED, VALUES).to_xarray()
    assert dataset["I"].dims == ("run", "t", "n", "m")
    assert dataset["S"].sel(run=1, t=0.5, a="0-4") == VALUES[1, 1, 1]


def test_clashing_names_stay_apart():
    square = replace(variable("C", a=[1, 2], b=[1, 2]), indices=("a", "a"))
    variables = [variable("run", "var"), square, variable("X", run=["p", 3]), variable("Y", X=[7])]
    result = result_of(variables, VALUES)
    dataset, frame = result.to_xarray(), result.to_pandas()
    assert [dataset[name].dims[2:] for name in "CXY"] == [("a", "a_2"), ("run_2",), ("X_2",)]
    assert_array_equal(dataset["run (var)"], result["run"])
    assert_array_equal(frame["run (var)"], result["run"].ravel())
    assert frame["run"].unique().tolist() == dataset["run"].values.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("method", "library"), [("to_pandas", "pandas"), ("summary", "pandas"), ("to_xarray", "xarray")]
)
def test_a_missing_extra_is_named(method, library, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(epidsl.Error, match=f"pip install {library}"):
        getattr(result_of(MIXED), method)()


def test_importing_loads_no_heavy_library():
    code = "import sys, epidsl.results.files; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"matplotlib", "scipy", "pandas", "xarray", "pyarrow", "rich"} & set(loaded)
