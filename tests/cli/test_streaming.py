import io
import os
import resource
import subprocess
import sys
import tracemalloc
from pathlib import Path

import pandas
import pytest
import xarray

import epidsl
from epidsl.report.progress import watching
from epidsl.simulate import driver, memory

FAMILY = """
time 0..20
index a in {young, old}
compartment X[a] = 30
X -> 0 @ 0.1
observe all = sum(X) / 7
"""


@pytest.fixture
def small_pieces(monkeypatch, here):
    monkeypatch.setattr(driver, "_CELLS_PER_THREAD", 500)
    Path("family.epi").write_text(FAMILY)


@pytest.mark.parametrize("name", ["-", "a.csv", "a.parquet", "a.nc"])
def test_pieces_add_up_to_the_result(name, cli, small_pieces):
    outcome = cli("run", "family.epi", "--runs", 45, "--seed", 1, "--threads", 2, "--out", name)
    result = epidsl.load("family.epi").run(runs=45, seed=1)
    assert f"45 runs, {result.events.sum():,} events" in outcome.err
    if name == "a.nc":
        xarray.testing.assert_identical(xarray.load_dataset(name), result.to_xarray())
        return
    read = pandas.read_parquet if name == "a.parquet" else pandas.read_csv
    frame = read(io.StringIO(outcome.out) if name == "-" else name)
    pandas.testing.assert_frame_equal(frame, result.to_pandas(), check_dtype=False, rtol=1e-14)


@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.nc"])
def test_a_late_fault_leaves_the_old_file(name, cli, small_pieces):
    Path("family.epi").write_text("time 0..100\ncompartment X\n0 -> X @ 0.01\nX -> 0 @ if(X > 5, -1, 0)")
    Path(name).write_text("old")
    outcome = cli("run", "family.epi", "--runs", 100_000, "--seed", 1, "--threads", 1, "--out", name)
    assert int(outcome.err.partition("this was run ")[2].split()[0]) > 10
    assert (outcome.status, Path(name).read_text(), len(os.listdir())) == (1, "old", 2)


@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.nc"])
def test_a_file_that_cannot_grow(name, here):
    epidsl.load("sir").run(runs=500)
    done = subprocess.run(
        [sys.executable, "-B", "-m", "epidsl", "run", "sir", "--runs=500", f"--out={name}"],
        env=os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000)),
        capture_output=True,
        text=True,
    )
    assert done.stderr == f"epidsl: error: cannot write '{name}': file too large; choose another place\n"
    assert (done.returncode, os.listdir()) == (1, [])


def test_memory_does_not_grow_with_the_runs(cli, here, monkeypatch):
    monkeypatch.setattr(driver, "_CELLS_PER_THREAD", 50_000)
    peaks = []
    for runs in (200, 200, 4000):
        tracemalloc.start()
        cli("run", "sir", "--set", "N=20", "--runs", runs, "--threads", 1, "--out", "a.nc")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # All 4,000 runs would take 20 MB.
    assert peaks[2] < peaks[1] + 2e6


def test_only_what_must_be_held_is_refused(cli, here, monkeypatch):
    monkeypatch.setattr(memory, "_free_memory", lambda: 30e6)
    common = ("run", "sir", "--set", "N=20", "--runs", 6000, "--threads", 1, "--out", "a.parquet")
    refused = cli(*common, "--summary", "b.csv")
    assert (refused.status, "E0803" in refused.err, "--out" in refused.err, os.listdir()) == (1, True, True, [])
    assert cli(*common).status == 0


def test_compiling_is_told_once_and_a_quick_run_shows_no_bar():
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    with watching(log := io.StringIO(), tells=True) as watcher:
        watcher.compiling()
        watcher.compiling()
    with watching(terminal := Terminal()) as watcher:
        watcher.running(1, 2)
    assert (log.getvalue().count("compiling"), terminal.getvalue()) == (1, "")
