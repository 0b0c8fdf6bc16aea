"""The whole `epidsl fit` command on the boarding-school outbreak, from the start of Python to the written plot.

The data are not part of the project. EPIDSL_SCHOOL_DATA names a file with the columns `date` and `in_bed`.
"""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from measure import Row, best_seconds, report

_BESIDE_THE_CHECKOUT = Path(__file__).parents[2] / "shared" / "data" / "outbreaks" / "boarding_school_1978.csv"
_MOST_SECONDS = 5
_MODEL = """
time 0..14 day
param beta = 1, gamma = 0.3, N = 763
compartment S = N - 1, I = 1, R
S + I -> 2 I @ beta / N
I -> R @ gamma
data in_bed ~ Poisson(I)
"""


def rows() -> list[Row]:
    data = Path(os.environ.get("EPIDSL_SCHOOL_DATA", _BESIDE_THE_CHECKOUT))
    if not data.exists():
        return []
    with tempfile.TemporaryDirectory() as folder:
        model, out, plot = (Path(folder, name) for name in ("school.epi", "fit.json", "fit.png"))
        model.write_text(_MODEL)
        flags = ["--start", "1978-01-21", "--estimate", "beta,gamma", "--out", str(out), "--plot", str(plot)]
        command = [sys.executable, "-m", "epidsl", "fit", str(model), str(data), *flags]
        (seconds,) = best_seconds(partial(subprocess.run, command, check=True, capture_output=True), rounds=2)
        likelihood = json.loads(out.read_text())["log_likelihood"]
    what = f"`fit` of the boarding school, with profiles and plot (log-likelihood {likelihood:.4f})"
    return [Row(what, f"{seconds:.1f} s", f"under {_MOST_SECONDS} s", seconds < _MOST_SECONDS)]


if __name__ == "__main__":
    report(rows())
