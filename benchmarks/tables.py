"""Models of many patches and ages, from their text on: whole commands, each in a new process."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from measure import Row, report
from workloads import AGES_IN_PATCHES

_ROUNDS = 2
_COUPLED = """
time 0..200
index p, q in 1..1000
param M[p,q] = table("coupling.csv"), N[p] = 10000
compartment S[p] = N[p] - if(p == 1, 10, 0), E[p], I[p] = if(p == 1, 10, 0), R[p]
S[p] -> E[p] @ 0.5 * sum(M[p,q] * I[q] / N[q] for q)
E -> I @ 1/3
I -> R @ 1/4
"""
_SCRIPT = """
import numpy as np
from scipy.integrate import solve_ivp

M = np.loadtxt("coupling.csv", delimiter=",")
start = np.zeros((4, len(M)))
start[0], start[0, 0], start[2, 0] = 10000, 9990, 10


def derivative(_, state):
    S, E, I, R = state.reshape(4, -1)
    new = 0.5 * S * (M @ (I / 10000))
    return np.concatenate([-new, new - E / 3, E / 3 - I / 4, I / 4])


solve_ivp(derivative, (0, 200), start.ravel(), rtol=1e-8, atol=1e-10, t_eval=np.arange(201))
"""


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def rows() -> list[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        towns = np.random.default_rng(1).uniform(0, 100, (1000, 2))
        coupling = 1 / (1 + np.linalg.norm(towns[:, None] - towns, axis=2)) ** 2
        np.savetxt(folder / "coupling.csv", coupling / coupling.sum(axis=1, keepdims=True), "%.8g", ",")
        for patches in (10, 1000):
            text = AGES_IN_PATCHES.replace("0..99", f"0..{patches - 1}").replace(", 100)", f", {patches})")
            (folder / f"ages{patches}.epi").write_text(text)
        (folder / "coupled.epi").write_text(_COUPLED)
        (folder / "script.py").write_text(_SCRIPT)
        unit, check, script, ode, exact, stability = _least(
            folder,
            ["-c", "import numba"],
            ["-m", "epidsl", "check", "ages1000.epi"],
            ["script.py"],
            ["-m", "epidsl", "run", "coupled.epi", "--method", "ode"],
            ["-m", "epidsl", "run", "coupled.epi", "--until", "1", "--seed", "1"],
            ["-m", "epidsl", "stability", "ages10.epi", "--budget", "0"],
        )
    return [
        _row("`check` of 16 ages in 1,000 patches", check, unit, " units", 10, 400),
        _row("1,000 densely coupled patches under `ode`, against NumPy and SciPy", ode, script, "×", 3, 500),
        _row("The same to its first events under `exact`", exact, script, "×", 3, 500),
        _row("`stability --budget 0` of 16 ages in 10 patches, 640 states", stability, unit, " units", 15),
    ]


def _row(what: str, cost: Cost, peer: Cost, unit: str, most: float, most_megabytes: float = np.inf) -> Row:
    ratio = cost.seconds / peer.seconds
    measured = f"{ratio:.1f}{unit} ({cost.seconds:.1f} s against {peer.seconds:.2f} s), {cost.megabytes:.0f} MB"
    target = f"{most}{unit}" + (f", {most_megabytes} MB" if most_megabytes < np.inf else "")
    return Row(what, measured, target, ratio <= most and cost.megabytes <= most_megabytes)


def _least(folder: Path, *commands: list[str]) -> list[Cost]:
    """The commands take turns. A first round may have to compile."""
    rounds = [[_cost(folder, command) for command in commands] for _ in range(_ROUNDS)]
    return [min(costs) for costs in zip(*rounds, strict=True)]


def _cost(folder: Path, arguments: list[str]) -> Cost:
    """The processor's time, with one thread for linear algebra, and the peak memory."""
    environment, quiet = os.environ | {"OPENBLAS_NUM_THREADS": "1"}, subprocess.DEVNULL
    with subprocess.Popen(
        [sys.executable, *arguments], cwd=folder, env=environment, stdout=quiet, stderr=quiet
    ) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"this failed: {' '.join(arguments)}")
    return Cost(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024))


if __name__ == "__main__":
    report(rows())
