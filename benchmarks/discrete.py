"""An ensemble of `tuberculosis`, scenario `exp2`, beside a NumPy version that is vectorised over runs."""

import math

import numpy as np
from measure import Row, best_seconds, report

import epidsl

RUNS, STEPS, TAU = 400, 18250, 5840
_DEATH = 1 - np.array([0.99995, 0.99995, 0.999, 0.992, 0.9998, 0.9992])[:, None]
_IMMIGRANTS = np.array([180, 230, 15, 10, 8, 12])[:, None]
# D to L, B and D0; B to D and B0; D0 to L and B0; B0 to D0. Each compartment's first exit, then second, then third.
_FIRST = np.array([0.001, 0.005, 0.012, 0.007])[:, None]
_SECOND = np.array([0.002, 0.009, 0.008])[:, None] / (1 - _FIRST[:3])
_THIRD = 0.004 / (1 - 0.003)


def with_numpy(runs: int = RUNS) -> np.ndarray:
    """The last `not_ill`, `undetected` and `detected` of each run."""
    rng = np.random.default_rng(1)
    x = np.repeat(np.array([250000, 350000, 6800, 650, 2000, 2500])[:, None], runs, axis=1)
    s, latent, d, b, d0, b0 = x
    visits, arrival = np.zeros((STEPS + 1, runs), np.int64), rng.geometric(1 / 90, runs)
    for t in range(1, STEPS + 1):
        x -= rng.binomial(x, _DEATH)
        places = rng.poisson(2 * b + 0.4 * b0)
        np.add(visits[t - 1], places, out=visits[t])
        infected = rng.binomial(s, -np.expm1(places * math.log1p(-2e-8)))
        fast = rng.binomial(infected, 0.05)
        active = rng.binomial(latent, -np.expm1(math.log1p(-0.00015) + places * math.log1p(-2e-9)))
        first = rng.binomial(x[2:], _FIRST)
        second = rng.binomial(x[2:5] - first[:3], _SECOND)
        third = rng.binomial(d - first[0] - second[0], _THIRD)
        s -= infected
        latent += infected - fast - active + first[0] + first[2]
        d += fast + active - first[0] - second[0] - third + first[1]
        b += second[0] - first[1] - second[1]
        d0 += third - first[2] - second[2] + first[3]
        b0 += second[1] + second[2] - first[3]
        if t > TAU:
            middle = visits[t - TAU + 2999]
            young, older = middle - visits[t - TAU - 1], visits[t] - middle
            nu = -np.expm1(young * math.log1p(-1e-10) + older * math.log1p(-1e-9))
            grown = rng.poisson(46.0, runs)
            carriers = rng.binomial(grown, nu)
            s += grown - carriers
            latent += carriers
        else:
            s += 40
            latent += 5
        if len(due := np.flatnonzero(arrival == t)):
            x[:, due] += rng.poisson(_IMMIGRANTS, (6, len(due)))
            arrival[due] += rng.geometric(1 / 90, len(due))
    return x[::2] + x[1::2]


def rows() -> list[Row]:
    model, last = epidsl.load("tuberculosis"), {}

    def ours() -> None:
        result = model.run("exact", scenario="exp2", times=[STEPS], runs=RUNS, seed=1, threads=1)
        last["ours"] = np.array([result[name][:, 0] for name in ("not_ill", "undetected", "detected")])

    own, peer = best_seconds(ours, lambda: last.update(peer=with_numpy()), rounds=2)
    error = np.sqrt((last["ours"].var(axis=1) + last["peer"].var(axis=1)) / RUNS)
    gap = np.abs((last["ours"].mean(axis=1) - last["peer"].mean(axis=1)) / error).max()
    speed = f"{peer / own:.1f}× ({1e9 * own / RUNS / STEPS:.0f} ns a step)"
    return [
        Row(f"`tuberculosis`, {RUNS} runs, against NumPy", speed, "at least 4×", peer >= 4 * own),
        Row("The largest gap between their means", f"{gap:.1f} standard errors", "below 4", bool(gap < 4)),
    ]


if __name__ == "__main__":
    report(rows())
