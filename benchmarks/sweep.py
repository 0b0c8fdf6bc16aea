"""A sweep of 1,000 points against one ensemble with as many runs."""

from collections.abc import Callable
from functools import partial

from measure import Row, best_seconds, report

import epidsl

POINTS, RUNS, MOST = 1000, 10, 1.5

CLOCKS = """
time 0..160 day
param beta = 0.5, latent = 3, ill = 5, N = 1000
compartment S = N - 10, E, I = 10, R
S + I -> E + I @ beta / N
E|T -> I @ T + latent
I|T -> R @ T + Gamma(shape=2, mean=ill)
"""
LOCKDOWN = """
time 0..160 day
param beta = 0.4, gamma = 0.1, day = 20, level = 0.6, N = 1000
compartment S = N - 10, I = 10, R
S + I -> 2 I @ beta * schedule(0: 1, day: level) / N
I -> R @ gamma
"""


def contenders(model: epidsl.Model, vary: dict[str, str], runs: int) -> tuple[Callable, Callable]:
    """The ensemble keeps the one column that the sweep reads."""
    return (
        partial(model.sweep, vary, ["max(I)"], runs=runs, seed=1, threads=1),
        partial(model.run, vars=["I"], runs=POINTS * runs, seed=1, threads=1),
    )


def cases() -> dict[str, tuple[Callable, Callable]]:
    """The ranges are narrow about the models' own values, so that both sides have about as many events."""
    sir, rates = epidsl.load("sir"), {"beta": "0.28..0.32:40", "gamma": "0.095..0.105:25"}
    stays = {"beta": "0.48..0.52:10", "latent": "2.8..3.2:10", "ill": "4.8..5.2:10"}
    lockdown = {"day": "18..22:40", "level": "0.58..0.62:25"}
    return {
        f"sir, {RUNS} runs a point": contenders(sir, rates, RUNS),
        "sir, 1 run a point": contenders(sir, rates, 1),
        f"SEIR of 1,000 with clocks, {RUNS} runs a point": contenders(epidsl.parse(CLOCKS), stays, RUNS),
        f"SIR of 1,000 with a schedule, {RUNS} runs a point": contenders(epidsl.parse(LOCKDOWN), lockdown, RUNS),
    }


def rows() -> list[Row]:
    found = []
    for name, (sweep, ensemble) in cases().items():
        ours, theirs = best_seconds(sweep, ensemble, rounds=3)
        events = sweep()._table.events / ensemble().events.sum()
        ratio = ours / theirs / events
        measured = f"{ratio:.2f}× an event ({ours:.2f} s against {theirs:.2f} s)"
        found.append(Row(f"A sweep of {POINTS:,} points: {name}", measured, f"at most {MOST}×", ratio <= MOST))
    return found


if __name__ == "__main__":
    report(rows())
