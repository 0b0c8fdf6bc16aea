"""An `svir` ensemble under `sde`, against the same scheme and step in NumPy, vectorised over runs."""

import numpy as np
from measure import Row, best_seconds, report

import epidsl

_RUNS, _STEP, _STEPS_A_ROW, _ROWS = 10_000, 0.01, 25, 13
_START = np.array([12624828.0, 29507240.0, 21132.0, 0.0])[:, None]
_SIGMA = np.array([0.05, 0.03, 0.01, 0.05])[:, None]
_BIRTHS = np.array([0.355, 0.355, 0.0, 0.0])[:, None]
_LINEAR = np.array([[-0.185, 0.1, 0, 0.4], [0, -0.285, 0, 0], [0, 0, -0.1953, 0], [0, 0, 0.005, -0.585]])


def _drift(y: np.ndarray) -> np.ndarray:
    force = 0.05 * y[2] / y.sum(axis=0)
    plain, vaccinated = force * y[0], 0.7 * force * y[1]
    slope = _LINEAR @ y
    slope += _BIRTHS
    slope[0] -= plain
    slope[1] -= vaccinated
    slope[2] += plain + vaccinated
    return slope


def _step(y: np.ndarray, normals: np.ndarray) -> np.ndarray:
    first = _drift(y)
    first *= _STEP / 2
    middle = y + first
    shock = _SIGMA * _STEP**0.5 * normals
    shaken = y + middle * (shock * (1 + 0.5 * shock) - _SIGMA**2 * _STEP / 2)
    last = _drift(shaken + _STEP * _drift(middle))
    last *= _STEP / 2
    last += first
    last += shaken
    return last


def with_numpy() -> np.ndarray:
    """(rows, compartments, runs). It is spared all checks, and all control of the step."""
    generator, paths = np.random.Generator(np.random.SFC64(1)), np.empty((_ROWS, 4, _RUNS))
    paths[0], normals = _START, np.empty((4, _RUNS))
    for row in range(1, _ROWS):
        y = paths[row - 1]
        for _ in range(_STEPS_A_ROW):
            y = _step(y, generator.standard_normal(out=normals))
        paths[row] = y
    return paths


def rows() -> list[Row]:
    model = epidsl.load("svir")

    def with_epidsl() -> epidsl.Result:
        return model.run("sde", every=_STEP * _STEPS_A_ROW, dt=_STEP, runs=_RUNS, seed=1, threads=1)

    result, theirs = with_epidsl(), with_numpy()[-1]
    ours = np.array([result[name][:, -1] for name in "SVIR"])
    apart = np.max(abs(ours.mean(axis=1) - theirs.mean(axis=1)) / np.sqrt((ours.var(1) + theirs.var(1)) / _RUNS))
    own, peer = best_seconds(with_epidsl, with_numpy)
    measured = f"{peer / own:.1f}× as fast ({own:.3f} s and {peer:.3f} s); means within {apart:.1f} standard errors"
    what = f"`sde` on `svir`, {_RUNS:,} runs, against NumPy"
    return [Row(what, measured, "at least 4×", bool(peer >= 4 * own and apart < 4))]


if __name__ == "__main__":
    report(rows())
