"""Curves, and the mending of rounded times."""

import numpy as np
import pytest

from epidsl.ir.forms import curves
from epidsl.ir.forms.scalars import snap

KNOTS, HEIGHTS = np.array([1.0, 2.5, 4.0]), np.array([0.3, 7.0, 0.0])


def test_steps_are_continuous_from_the_right_and_hold_their_ends():
    times = np.array([-5, 1, np.nextafter(2.5, 0), 2.5, 4, 99])
    assert curves.sample(False, KNOTS, HEIGHTS, times).tolist() == [0.3, 0.3, 0.3, 7, 0, 0]


def test_ramps_are_straight_and_hold_their_ends():
    times = np.linspace(0, 5, 101)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(curves.sample(True, KNOTS, HEIGHTS, times), np.interp(times, KNOTS, HEIGHTS))


@pytest.mark.parametrize("parts", [3, 7, 10, 12, 24, 52, 365, 365.25, 1000])
def test_sums_and_multiples_of_a_fraction_snap_to_the_quotient(parts):
    total = 0.0
    for k in range(1, 3000):
        total = snap(total + 1 / parts)
        assert total == snap(k * (1 / parts)) == k / parts


def test_snapping_keeps_times_in_order_and_moves_them_by_rounding_at_most():
    rng = np.random.default_rng(1)
    for centre in [0.3, 5 / 12, 2020 + 1 / 365, *10 ** rng.uniform(-12, 12, 40)]:
        times = centre + np.spacing(centre) * np.arange(-200, 200)
        snapped = np.array([snap(time) for time in times])
        assert (np.diff(snapped) >= 0).all()
        np.testing.assert_allclose(snapped, times, rtol=1.1e-14)


@pytest.mark.parametrize("time", [np.inf, -np.inf, 1e305, 1e-300])
def test_snapping_leaves_extreme_times_alone(time):
    with np.errstate(all="ignore"):
        assert snap(time) == time
