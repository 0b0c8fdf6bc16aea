"""`argmax` where there is no peak to see."""

import math

import numpy as np
import pytest

import epidsl

MODEL = epidsl.parse("""
    time 0..5
    param n = 10
    compartment E = n, I, R
    E -> I @ 1
    I -> R @ 0.5
    observe N = (E + I + R) / 3
""")


def test_a_column_that_never_changes_has_no_time_of_peak():
    with pytest.warns(RuntimeWarning, match="W1204"):
        sweep = MODEL.sweep({"n": [0, 10]}, ["argmax(I)", "argmax(E)", "argmax(N)"], method="ode", every=0.01)
    assert sweep["argmax(I)"] == pytest.approx([math.nan, 2 * math.log(2)], abs=0.005, nan_ok=True)
    np.testing.assert_equal(sweep["argmax(E)"], [math.nan, 0])
    assert np.isnan(sweep["argmax(N)"]).all()


def test_a_peak_after_the_end_is_told():
    with pytest.warns(RuntimeWarning, match="W1205"):
        assert MODEL.sweep({"n": [10]}, ["argmax(I)"], method="ode", until=1)["argmax(I)"] == [1]


def test_a_sweep_without_any_peak_can_be_shown(cli, here):
    (here / "m.epi").write_text(MODEL.text)
    flags = ["sweep", "m.epi", "--vary=n=0", "--metric=argmax(I)", "--runs=3", "--seed=1"]
    assert "nan" in cli(*flags).out
    assert cli(*flags, "--plot=m.svg").status == 0
