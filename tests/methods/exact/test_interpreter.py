"""The kernel that stands in for a model's own takes the same path."""

import numpy as np
import pytest

import epidsl
from epidsl.methods.exact.direct import interpreter
from epidsl.methods.job import Watcher
from epidsl.runtime import cache

MIXED = """time 0..3
param p = 0.3
compartment A = 300, B = 5, C, D
var v = 2
let N = A + B + C
go: A + B -> <p; 2 B> + <1 - p; B + C> @ 2 / N
2 B -> C @ 0.01 * exp(-C / N)
3 C -> 2 A @ 1e-3 * v
C => D @ if(D < 20, 4, sqrt(C) / 7)
D -> A @ C / (D + C)
0 -> A @ 2.5
observe fired = count(go)
"""


@pytest.fixture
def as_a_command(monkeypatch):
    def switch(work):
        monkeypatch.setattr(Watcher, "is_command", True)
        monkeypatch.setattr(cache, "is_kept", lambda *_: False)
        monkeypatch.setattr(interpreter, "_WORTH_COMPILING", work)

    return switch


@pytest.mark.parametrize("work", [1e30, 0], ids=["throughout", "at first"])
@pytest.mark.parametrize("model", [lambda: epidsl.parse(MIXED), lambda: epidsl.load("sir")], ids=["mixed", "sir"])
def test_the_paths_are_the_same(model, work, as_a_command):
    compiled = model().run(runs=9, seed=3, threads=2)
    as_a_command(work)
    interpreted = model().run(runs=9, seed=3, threads=2)
    assert compiled.events.max() > 100
    assert (interpreted.events == compiled.events).all()
    for column in compiled.columns:
        np.testing.assert_array_equal(interpreted[column], compiled[column])


def test_a_negative_rate_stops_the_run(as_a_command):
    as_a_command(1e30)
    with pytest.raises(epidsl.RunError, match="E0901"):
        epidsl.parse("compartment X = 9\nX -> 0 @ X - 4.5").run(until=100)
