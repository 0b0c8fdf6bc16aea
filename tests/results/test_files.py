import io
import sys

import numpy as np
import pandas
import pyarrow.parquet
import pytest
import xarray
from pandas.testing import assert_frame_equal

import epidsl
from epidsl.diagnostics.errors import FileError, UsageError
from epidsl.results.files import check_output, write_plot, write_runs, write_summary
from tests.results.samples import MIXED, SEED, result_of, variable

pytestmark = pytest.mark.filterwarnings("error")
AWKWARD = (*MIXED, variable("run", "observable"), variable("Z", k=["1.0,2", "a\nb"]))


@pytest.mark.parametrize(("write", "method"), [(write_runs, "to_pandas"), (write_summary, "summary")])
def test_csv_reads_back_exactly(write, method, tmp_path):
    result = result_of(AWKWARD, runs=2, times=3000)
    write(result, tmp_path / "a.csv")
    expected = getattr(result, method)()
    # Python's own float() is exact, which not every release of pandas' parser is.
    exact = {name: float for name in expected if name not in ("run", "variable")}
    assert_frame_equal(pandas.read_csv(tmp_path / "a.csv", converters=exact), expected, check_exact=True)


def test_csv_on_standard_output_ignores_the_locale(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii", newline="\r\n"))
    values = [[[10, 1e22, -0.0], [2**53, np.nan, 0.1], [-3, -np.inf, 100]]]
    write_runs(result_of([variable("β"), variable("I", n=[0], m=[1, 2])], values), "-")
    assert sys.stdout.buffer.getvalue().decode() == (
        'run,t,β,"I[0,1]","I[0,2]"\n0,0,10,1e+22,0\n0,0.5,9007199254740992,nan,0.1\n0,1,-3,-inf,100\n'
    )


def test_summary_on_a_text_stream(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.StringIO())
    write_summary(result_of([variable("X")], [[[7]]]), "-", 0.9)
    assert sys.stdout.getvalue().splitlines()[1:] == ["0,X,7,nan,nan,nan,7,7,7,7,7"]


def test_parquet(tmp_path):
    result = result_of(AWKWARD)
    write_runs(result, tmp_path / "a.parquet")
    assert_frame_equal(pandas.read_parquet(tmp_path / "a.parquet"), result.to_pandas(), check_exact=True)
    metadata = pyarrow.parquet.read_schema(tmp_path / "a.parquet").metadata
    assert (int(metadata[b"seed"]), metadata[b"epidsl_version"].decode()) == (SEED, epidsl.__version__)


def test_netcdf(tmp_path):
    result = result_of(AWKWARD, title="Грип\0", unit="days", scenario=None)
    write_runs(result, tmp_path / "a.nc")
    read = xarray.load_dataset(tmp_path / "a.nc")
    xarray.testing.assert_identical(read, result.to_xarray())
    assert (int(read.attrs["seed"]), read.attrs["settings"]) == (SEED, "beta=0.4")


@pytest.mark.parametrize(("name", "start"), [("a.PNG", b"\x89PNG"), ("a.svg", b"<?xml"), ("a.pdf", b"%PDF")])
def test_plots(name, start, tmp_path):
    write_plot(result_of(MIXED), tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(start)


def test_csv_and_plots_need_no_extra(tmp_path, monkeypatch):
    for library in ("pandas", "xarray", "pyarrow", "pyarrow.parquet", "h5netcdf"):
        monkeypatch.setitem(sys.modules, library, None)
    write_runs(result_of(MIXED), tmp_path / "a.csv")
    write_summary(result_of(MIXED), tmp_path / "b.csv")
    write_plot(result_of(MIXED), tmp_path / "c.svg")
    for name, libraries in [("d.parquet", "pyarrow"), ("d.nc", "xarray h5netcdf")]:
        with pytest.raises(epidsl.Error, match=f"pip install {libraries}$"):
            check_output("out", tmp_path / name)


@pytest.mark.parametrize(
    ("kind", "path", "endings"),
    [("out", "a.xlsx", ".csv, .parquet or .nc"), ("summary", "a", "in .csv,"), ("plot", "-", ".png, .svg or .pdf$")],
)
def test_a_wrong_ending_lists_the_right_ones(kind, path, endings):
    with pytest.raises(UsageError, match=endings):
        check_output(kind, path)


def test_the_place_is_checked(tmp_path):
    check_output("out", "-")
    with pytest.raises(FileError, match="folder"):
        check_output("plot", tmp_path / "missing" / "a.png")
