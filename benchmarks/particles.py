"""Particle filters beside the same filter in NumPy, vectorised over particles. The data are made up by the models."""

from functools import partial

import numpy as np
from measure import Row, best_seconds, report
from scipy import stats

import epidsl

_SCHOOL = """
time 0..14 day
compartment S = 762, I = 1, R
S + I -> 2 I @ 1.8 / 763
I -> R @ 0.5
data in_bed ~ NegBinomial(mean=I, size=10)
"""
_IN_BED = {"t": list(range(1, 15)), "in_bed": [3, 9, 30, 85, 200, 290, 260, 200, 150, 100, 60, 35, 18, 8]}
# The measles model of He, Ionides and King (2010) in daily steps, with a steady population and a sine for the terms.
_MEASLES = """
time 0..728 day discrete
param dt = 1 / 365.25, mu = 0.02
compartment S = 100000, E = 175, I = 175
var dw = 1
let foi = 56.8 * 30.42 * (1 + 0.25 * cos(6.2832 * t * dt)) * (I + 2.9)^0.976 / 3.39e6 * dw
phase step {
  set dw = Gamma(shape=dt / 0.0878^2, mean=1)
  0 -> S @ 60000 * dt
  S -> E @ (1 - exp(-(foi + mu) * dt)) * foi / (foi + mu)
  S -> 0 @ (1 - exp(-(foi + mu) * dt)) * mu / (foi + mu)
  E -> I @ (1 - exp(-(28.9 + mu) * dt)) * 28.9 / (28.9 + mu)
  E -> 0 @ (1 - exp(-(28.9 + mu) * dt)) * mu / (28.9 + mu)
  rec: I -> 0 @ (1 - exp(-(30.4 + mu) * dt)) * 30.4 / (30.4 + mu)
  I -> 0 @ (1 - exp(-(30.4 + mu) * dt)) * mu / (30.4 + mu)
}
data cases ~ Normal(0.5 * incidence(rec), sqrt(0.25 * incidence(rec) * (1 + 0.0135 * incidence(rec)) + 1))
"""
_PARTICLES = 10_000


def _resampled(weights: np.ndarray, random: np.random.Generator) -> np.ndarray:
    sums = np.cumsum(weights)
    return np.searchsorted(sums, (np.arange(_PARTICLES) + random.random()) / _PARTICLES * sums[-1])


def school_with_numpy() -> float:
    random, total = np.random.Generator(np.random.SFC64(1)), 0.0
    s, i = np.full(_PARTICLES, 762), np.ones(_PARTICLES, int)
    for seen in _IN_BED["in_bed"]:
        for _ in range(12):
            infected = random.binomial(s, -np.expm1(i * (-1.8 / 763 / 12)))
            s, i = s - infected, i + infected - random.binomial(i, -np.expm1(-0.5 / 12))
        weights = stats.nbinom.pmf(seen, 10, 10 / (10 + i))
        parents, total = _resampled(weights, random), total + np.log(weights.mean())
        s, i = s[parents], i[parents]
    return total


def measles_with_numpy(cases: np.ndarray) -> float:
    random, total, dt, mu = np.random.Generator(np.random.SFC64(1)), 0.0, 1 / 365.25, 0.02
    s, e, i = (np.full(_PARTICLES, count) for count in (100_000, 175, 175))

    def leave(count: np.ndarray, rate: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        gone = random.binomial(count, -np.expm1(-(rate + mu) * dt))
        return gone, gone - random.binomial(gone, mu / (rate + mu))

    for week, seen in enumerate(cases):
        count = 0
        for t in range(7 * week + 1, 7 * week + 8):
            force = 56.8 * 30.42 * (1 + 0.25 * np.cos(6.2832 * t * dt)) / 3.39e6 * (i + 2.9) ** 0.976
            force *= random.gamma(dt / 0.0878**2, 0.0878**2 / dt, _PARTICLES)
            (from_s, infected), (from_e, ill), (from_i, recovered) = leave(s, force), leave(e, 28.9), leave(i, 30.4)
            s, e, i = s - from_s + random.poisson(60000 * dt, _PARTICLES), e + infected - from_e, i + ill - from_i
            count = count + recovered
        weights = stats.norm.pdf(seen, 0.5 * count, np.sqrt(0.25 * count * (1 + 0.0135 * count) + 1))
        parents, total = _resampled(weights, random), total + np.log(weights.mean())
        s, e, i = s[parents], e[parents], i[parents]
    return total


def rows() -> list[Row]:
    options = {"particles": _PARTICLES, "filters": 1, "threads": 1, "seed": 1}
    school = partial(epidsl.parse(_SCHOOL).log_likelihood, _IN_BED, **options)
    steps, exact, peer = best_seconds(partial(school, method="binomial", dt=1 / 12), school, school_with_numpy)
    found = [
        Row(
            f"A filter of {_PARTICLES:,} particles on an outbreak in a school, `{method}`",
            f"{1e6 * own / _PARTICLES:.1f} µs a particle, {peer / own:.1f}× as fast as NumPy's binomial steps",
            "6.5 µs, half of pypomp's",
            own / _PARTICLES <= 6.5e-6,
        )
        for method, own in (("binomial", steps), ("exact", exact))
    ]
    model = epidsl.parse(_MEASLES)
    cases = model.run(every=7, seed=1)["cases"][0, 1:]
    ours = partial(model.log_likelihood, {"t": 7 * np.arange(1, 105), "cases": cases}, **options)
    apart, (own, peer) = (
        abs(ours() - measles_with_numpy(cases)),
        best_seconds(ours, partial(measles_with_numpy, cases), rounds=1),
    )
    measured = f"{peer / own:.1f}× as fast ({1e9 * own / _PARTICLES / 728:.0f} ns a particle and day)"
    measured += f"; log-likelihoods {apart:.1f} apart"
    return [
        *found,
        Row(
            "A filter of measles in discrete time, against NumPy",
            measured,
            "at least 3×",
            bool(peer >= 3 * own and apart < 2),
        ),
    ]


if __name__ == "__main__":
    report(rows())
