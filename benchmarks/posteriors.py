"""Posteriors, and a fit of many parameters, in the processor's time. The data lie beside the checkout, in `shared`."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from measure import Row, report

import epidsl

_SHARED = Path(__file__).parents[2] / "shared"
_SCHOOL_DATA, _WORKLOADS = _SHARED / "data" / "outbreaks" / "boarding_school_1978.csv", _SHARED / "workloads"
_SCHOOL = """
time 0..14 day
param beta = 2 in 0..inf ~ Normal(2, 1), gamma = 0.4 in 0..inf ~ Normal(0.4, 0.5), v ~ Exponential(rate=5)
compartment S = 762, I = 1, R
S + I -> 2 I @ beta / 763
I -> R @ gamma
data in_bed ~ NegBinomial(mean=I, size=1 / v)
"""
# NumPyro with JAX's odeint, which is not run here: effective draws a second, and seconds in a new process.
_NUMPYRO_RATE, _NUMPYRO_SECONDS = 356, 15


def _seconds(*arguments: object) -> float:
    before = os.times()
    subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, check=True)
    after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system


def _command(*arguments: object) -> tuple[float, dict]:
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "out.json")
        return _seconds("-m", "epidsl", *arguments, "--seed", 1, "--out", out), json.loads(out.read_text())


def _school() -> list[Row]:
    model, effective = epidsl.parse(_SCHOOL), 0.0
    model.sample(_SCHOOL_DATA, start="1978-01-21", seed=0, threads=1)
    began = time.process_time()
    for seed in (1, 2, 3):
        effective += model.sample(_SCHOOL_DATA, start="1978-01-21", seed=seed, threads=1).summary()["ess"].min()
    rate, least, most = effective / (time.process_time() - began), 5 * _NUMPYRO_RATE, _NUMPYRO_SECONDS / 3
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "school.epi")
        path.write_text(_SCHOOL)
        seconds, _ = _command("sample", path, _SCHOOL_DATA, "--start", "1978-01-21", "--threads", 1)
    what = "The boarding school, warm-up included"
    return [
        Row(what, f"{rate:,.0f} effective draws a second", f"{least:,}, 5× NumPyro's", rate >= least),
        Row("The same, as a whole command", f"{seconds:.1f} s", f"{most:.0f} s, a third of NumPyro's", seconds <= most),
    ]


def _workloads() -> list[Row]:
    unit = min(_seconds("-c", "import numba") for _ in range(3))
    fit = ("fit", _WORKLOADS / "sitrep.epi", _WORKLOADS / "sitrep.csv", "--intervals", "hessian", "--threads", 1)
    fitting = min(_command(*fit)[0] for _ in range(2)) / unit
    seconds, posterior = _command("sample", _WORKLOADS / "patches.epi", _WORKLOADS / "patches.csv")
    sampling, rhat = seconds / unit, max(row["rhat"] for row in posterior["params"].values())
    measured = f"{sampling:,.0f} units ({seconds:.0f} s), R-hat {rhat:.3f}, {posterior['divergences']} divergences"
    return [
        Row("`fit` of `sitrep`, 15 parameters, `--intervals hessian`", f"{fitting:.0f} units", "40", fitting <= 40),
        Row("`sample` of 50 towns, 52 parameters", measured, "1,000, R-hat 1.02", sampling <= 1000 and rhat < 1.02),
    ]


def rows() -> list[Row]:
    return [*_school(), *_workloads()] if _SCHOOL_DATA.exists() else []


if __name__ == "__main__":
    report(rows())
