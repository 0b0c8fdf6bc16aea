"""The three forms of each operation agree: on numbers, on arrays and on intervals."""

import itertools
import math
import random

import numpy as np
import pytest

from epidsl.ir.forms import intervals, scalars
from epidsl.ir.operations import ARRAYS, OPERATIONS

ARITIES = {name: operation.arity for name, operation in OPERATIONS.items()}
SIZES = [0.0, 5e-324, 1e-200, 0.5, 1.0, math.pi / 2, 2.0, 3.0, math.pi, 7.0, 1e17, 1e200, math.inf]
EDGES = [sign * size for size in SIZES for sign in (1, -1)]
operations = pytest.mark.parametrize("name", ARITIES)


@pytest.fixture(autouse=True)
def _quietly():
    with np.errstate(all="ignore"):
        yield


def any_interval(rng):
    """An interval, and points of it."""
    if rng.random() < 0.05:
        return intervals.UNKNOWN, [math.nan, *EDGES]
    first = rng.choice([rng.choice(EDGES), rng.uniform(-10, 10), float(rng.randint(-4, 4))])
    second = rng.choice([first, rng.choice(EDGES), first + rng.uniform(0, 4), math.nextafter(first, math.inf)])
    low, high = sorted([first, second])
    near = [rng.uniform(max(low, -20), min(high, 20)) for _ in range(4)]
    return (low, high), [low, high, *(it for it in (*EDGES, *near) if low <= it <= high)]


@operations
def test_an_interval_holds_every_value_for_arguments_within(name):
    rng = random.Random(1)
    for _ in range(3000):
        bounds, points = zip(*(any_interval(rng) for _ in range(ARITIES[name])), strict=True)
        low, high = getattr(intervals, name)(*bounds)
        assert math.isnan(low) == math.isnan(high), bounds
        for _ in range(0 if math.isnan(low) else 8):
            arguments = [rng.choice(it) for it in points]
            assert low <= getattr(scalars, name)(*arguments) <= high, (bounds, arguments)


@operations
def test_the_bounds_at_a_single_point_are_its_value(name):
    for arguments in itertools.product([-3.0, -0.5, 0.0, 1.0, 2.0, 7.5], repeat=ARITIES[name]):
        value = getattr(scalars, name)(*arguments)
        if math.isfinite(value):
            assert getattr(intervals, name)(*((it, it) for it in arguments)) == (value, value), arguments


@operations
def test_arrays_agree_with_numbers(name):
    rows = list(itertools.product([*EDGES, math.nan], repeat=ARITIES[name]))
    # numpy takes a root for this one power when it is a lone number, and so disagrees with itself.
    rows = [row for row in rows if (name, row) != ("power", (-math.inf, 0.5))]
    # SciPy's own lgamma is infinite at the least float, and at -inf has the other sign.
    rows = [row for row in rows if name != "lgamma" or not (0 < abs(row[0]) < 1e-300 or row[0] == -math.inf)]
    expected = np.array([getattr(scalars, name)(*row) for row in rows])
    # The two forms of lgamma come from different libraries.
    rtol = 1e-13 if name == "lgamma" else 1e-15
    np.testing.assert_allclose(getattr(ARRAYS, name)(*np.array(rows).T), expected, rtol=rtol)


def test_zero_wins_over_infinity():
    assert scalars.over(0.0, 0.0) == scalars.times(0.0, math.inf) == scalars.times(-math.inf, 0.0) == 0
    assert scalars.over(1.0, -0.0) == math.inf


@pytest.mark.parametrize("name", sorted(ARITIES.keys() - {"choose"}))
def test_an_undefined_value_is_not_hidden(name):
    harmless = 0.0 if name == "either" else 1.0
    for arguments in set(itertools.permutations([math.nan, harmless][: ARITIES[name]])):
        assert math.isnan(getattr(scalars, name)(*arguments))
