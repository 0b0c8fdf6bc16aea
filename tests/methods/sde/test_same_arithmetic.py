"""Each operation has one value, at its edges too: under every method, and in params, observables, reports and SBML."""

import math
from pathlib import Path

import numpy as np
import pytest

import epidsl
from tests.sbml.building import by_roadrunner

# By a and b: the remainders of the decimals as they are written.
REMAINDERS = {
    (1, 0.1): 0,
    (0.3, 0.1): 0,
    (0.35, 0.01): 0,
    (-1, 0.1): 0,
    (0.7, -0.1): 0,
    (1, 0.3): 0.1,
    (-1, 0.3): 0.2,
    (1, -0.3): -0.2,
    (5.5, 2): 1.5,
    (-1, 7): 6,
    (0, 3): 0,
}
PAIRS = [*REMAINDERS, (2, 2), (-8, 3), (-2.5, -2), (1.01, 2), (0.5, -1), (4, 0.5), (2.5, 1), (1, 1e-300)]
OPERATIONS = {
    "floor(a / b)": lambda a, b: math.floor(a / b),
    "ceil(a) + 10 * floor(-a)": lambda a, b: math.ceil(a) + 10 * math.floor(-a),
    "(a < b) + 2 * (a <= b) + 4 * (a == b) + 8 * (a != b)": lambda a, b: (a < b) + 2 * (a <= b) + (4 if a == b else 8),
    "min(a, b) + 3 * max(a, b)": lambda a, b: min(a, b) + 3 * max(a, b),
    "a^floor(b) + abs(a)^abs(b) + 0^(a - a)": lambda a, b: a ** math.floor(b) + abs(a) ** abs(b) + 1,
    "if(a, b, 7) + (not a) + 2 * (a and b) + 4 * (a or 0)": lambda a, b: b + 6 if a else 8,
}
WAYS = [
    ("exact", ""),
    ("tau", ""),
    ("ode", ""),
    ("sde", ""),
    ("langevin", ""),
    ("exact", "discrete"),
    ("ode", "discrete"),
]


def declared(pairs, kind):
    a, b = (list(it) for it in zip(*pairs, strict=True))
    return f"index k in 1..{len(a)}\nparam pa[k] = {a}, pb[k] = {b}\n{kind} a[k] = pa[k], b[k] = pb[k]\n"


@pytest.mark.parametrize(("method", "clock"), WAYS)
def test_actions_and_observables(method, clock):
    expected = {text: [value(*it) for it in PAIRS] for text, value in OPERATIONS.items()}
    lines = [
        f"var y{n}[k]\nat 1: set y{n}[k] = {it}\nobserve z{n}[k] = {it}"
        for n, it in enumerate([*expected, "mod(a, b)"])
    ]
    text = f"time 0..1 {clock}\ncompartment X\n{declared(PAIRS, 'var')}" + "\n".join(lines)
    result = epidsl.parse(text).run(method, times=[1], seed=1)
    for name in "yz":
        for n, values in enumerate([*expected.values(), list(REMAINDERS.values())]):
            assert result[f"{name}{n}"][0, 0, : len(values)] == pytest.approx(values, rel=1e-14, abs=0)


@pytest.mark.parametrize(("method", "clock"), WAYS)
@pytest.mark.parametrize("x", ["param x = 1", "var x = 1", "compartment x = 1\nx -> 0 @ 0"])
def test_a_rate_with_a_remainder_of_nothing(method, clock, x):
    model = epidsl.parse(f"time 0..1 {clock}\ncompartment A\n{x}\n0 -> A @ 1e6 * mod(x, 0.1)")
    assert model.run(method, seed=1)["A"][0, -1] == 0


@pytest.mark.parametrize("method", ["ode", "sde"])
def test_remainders_of_what_moves(method):
    text = f"{declared(REMAINDERS, 'var')}var y[k], saw\na[k]' = 0 * t\ny[k]' = mod(a, b)\nsaw' = mod(t, 0.1)"
    result = epidsl.parse(text).run(method, times=[1], seed=1)
    assert result["y"][0, 0] == pytest.approx(list(REMAINDERS.values()), rel=1e-10, abs=0)
    assert result["saw"][0, 0] == pytest.approx(0.05, rel=1e-6)


def test_remainders_of_large_whole_numbers_are_exact():
    model = epidsl.parse("compartment X\nvar a = 2^53 - 1, y\nat 0: set y = mod(a, 7)\nobserve z = mod(a, 7)")
    result = model.run("ode", times=[1])
    assert result["y"][0, 0] == result["z"][0, 0] == (2**53 - 1) % 7


def test_remainders_in_sbml(cli, here):
    Path("model.epi").write_text(f"time 0..1\n{declared(REMAINDERS, 'var')}var y[k]\ny[k]' = mod(a, b)")
    assert cli("convert", "model.epi", "model.xml").status == 0
    names = [f"y_{k + 1}" for k in range(len(REMAINDERS))]
    found = by_roadrunner("model.xml", names, np.array([0.0, 1.0]))
    assert [found[name][-1] for name in names] == pytest.approx(list(REMAINDERS.values()), abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("a", "b"), [(1, 0.1), (0.3, 0.1), (1, 0.3)])
def test_remainders_in_a_report(a, b):
    text = f"param a = {a}, b = {b}\ncompartment S = 1, I\ninfected I\nS -> I @ (2 + 10 * mod(a, b)) * I\nI -> S @ 1"
    assert epidsl.parse(text).stability().r0 == pytest.approx(2 + 10 * REMAINDERS[a, b])
