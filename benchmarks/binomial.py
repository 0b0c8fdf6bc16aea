"""An SIR ensemble under `binomial`, beside the same steps in NumPy, vectorised over runs."""

from functools import partial

import numpy as np
from measure import Row, best_seconds, report

import epidsl

_RUNS, _DAYS, _STEPS_A_DAY = 10_000, 100, 4
_SIR = """
time 0..100 day
param N = 1000, beta = 0.3, gamma = 0.1
compartment S = N - 10, I = 10, R
S + I -> 2 I @ beta / N
I -> R @ gamma
"""


def with_numpy(size: int) -> np.ndarray:
    """(days, compartments, runs)."""
    generator, paths = np.random.Generator(np.random.SFC64(1)), np.empty((_DAYS + 1, 3, _RUNS))
    s, i = np.full(_RUNS, size - 10), np.full(_RUNS, 10)
    for day in range(_DAYS + 1):
        for _ in range(_STEPS_A_DAY if day else 0):
            infected = generator.binomial(s, -np.expm1(i * (-0.3 / size / _STEPS_A_DAY)))
            s -= infected
            i += infected - generator.binomial(i, -np.expm1(-0.1 / _STEPS_A_DAY))
        paths[day] = s, i, size - s - i
    return paths


def rows() -> list[Row]:
    found = []
    for size in (1000, 1_000_000):
        ours = partial(epidsl.parse(_SIR).run, "binomial", params={"N": size}, runs=_RUNS, seed=1, threads=1)
        mine, theirs = ours()["I"][:, 30], with_numpy(size)[30, 1]
        apart = abs(mine.mean() - theirs.mean()) / np.sqrt((mine.var() + theirs.var()) / _RUNS)
        own, peer = best_seconds(ours, partial(with_numpy, size), rounds=3)
        measured = f"{peer / own:.1f}× as fast ({own:.3f} s and {peer:.3f} s); means within {apart:.1f} standard errors"
        what = f"`binomial` on an SIR of {size:,}, {_RUNS:,} runs, against NumPy"
        found.append(Row(what, measured, "at least 4×", bool(peer >= 4 * own and apart < 4)))
    return found


if __name__ == "__main__":
    report(rows())
