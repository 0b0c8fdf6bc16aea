"""Initial occupants with an age. `tests.support.statistics` gives the false-alarm rates."""

import numpy as np
import pytest
from scipy import integrate, stats

import epidsl
from tests.support.running import path, run
from tests.support.statistics import assert_share, assert_survival

# A stay, an age, the chance that a stay is longer than x, and the scale of what remains.
CASES = [
    ("Gamma(shape=3, scale=1)", 2, stats.gamma(3).sf, 2),
    ("Uniform(1, 5)", 0.5, stats.uniform(1, 4).sf, 2),
    ("Geometric(p=0.3)", 2.5, stats.geom(0.3).sf, 4),
    ("Uniform(0, 2)^2", 1, lambda x: np.maximum(1 - np.sqrt(x) / 2, 0), 1),
    ("max(Uniform(0, 4), Uniform(0, 4))", 3, lambda x: np.maximum(1 - (x / 4) ** 2, 0), 0.4),
]
FAR_CASES = [
    ("Exponential(mean=1)", 9, stats.expon().sf, 1),
    ("Exponential(mean=1)", 200, stats.expon().sf, 1),
    ("Weibull(shape=2, scale=1)", 10, stats.weibull_min(2).sf, 0.05),
    ("1 + 2 * Gamma(shape=3, scale=1)", 101, stats.gamma(3, 1, 2).sf, 2),
    ("max(0, Normal(5, 1))", 15, stats.norm(5, 1).sf, 0.1),
    ("6 - Uniform(0, 6)", 5.999999, stats.uniform(0, 6).sf, 3e-7),
]


@pytest.mark.parametrize(
    ("stay", "age", "beyond", "scale", "n"), [(*it, 50_000) for it in CASES] + [(*it, 3000) for it in FAR_CASES]
)
def test_the_rest_of_a_stay_is_conditional_on_the_age(stay, age, beyond, scale, n):
    times = scale * np.linspace(0.1, 3, 20)
    remaining = path(f"compartment A\ninit A = {n} aged {age}\nA|T -> 0 @ T + {stay}", "A", times)
    assert_survival(remaining, n, beyond(age + times) / beyond(age))


def test_ages_keep_their_own_law():
    # Drawing the age again with a stay that is too short would favour the young.
    n, times = 100_000, np.linspace(0.5, 11.5, 23)
    text = f"time 7..20\ncompartment A\ninit A = {n} aged Uniform(0, 12)\nA|T -> 0 @ T + Uniform(0, 12)"
    expected = [integrate.quad(lambda age, t=t: (1 - t / (12 - age)) / 12, 0, 12 - t)[0] for t in times]
    assert_survival(path(text, "A", 7 + times), n, expected)


@pytest.mark.parametrize("age", [1, 100])
def test_an_age_conditions_on_every_timed_arrow(age):
    n, times = 5000, np.linspace(0.05, 1, 20)
    text = f"""
    compartment A, B, C
    init A = {n} aged {age}
    A|T -> B @ T + Exponential(rate=1)
    A|T -> C @ T + Exponential(rate=2)
    """
    result = run(text, [*times, 100])
    assert_survival(result["A"][0, :-1], n, np.exp(-3 * times))
    assert_share(result["B"][0, -1], n, 1 / 3)


def test_the_aged_leave_a_fixed_stay_in_order_and_before_newcomers():
    n, times = 50_000, np.linspace(0.25, 3.75, 15)
    text = f"compartment A, B\ninit A = {n} aged Uniform(0, 4)\nA|T -> B @ T + 4\nat 0.1: add 7 to A"
    left = np.array(path(text, "B", [*times, 4, 4.1]))
    assert_survival(n - left[:-2], n, 1 - times / 4)
    assert left[-2:].tolist() == [n, n + 7]


@pytest.mark.parametrize(
    ("stay", "age"), [("3", "4"), ("Uniform(0, 3)", "4"), ("Uniform(0, 2)^2", "5"), ("3", "Normal(0, 0.1)")]
)
def test_an_impossible_age_is_refused(stay, age):
    with pytest.raises(epidsl.Error, match="age"):
        run(f"compartment A\ninit A = 50 aged {age}\nA|T -> 0 @ T + {stay}", [1])
