"""Timed arrows, against laws in closed form. `tests.support.statistics` gives the false-alarm rates."""

from math import comb, exp

import numpy as np
import pytest
from scipy import linalg, stats

from tests.support.running import path, run
from tests.support.statistics import assert_binomial, assert_frequencies, assert_poisson, assert_share, assert_survival

N = 100_000
TIMES = np.arange(1, 17) / 4
# A fixed stay and a random one are queued in different ways.
STAYS = {"2": lambda t: 1.0 * (t < 2), "Uniform(1, 3)": stats.uniform(1, 2).sf}
stays = pytest.mark.parametrize("stay", STAYS)


def test_a_fixed_stay_ends_at_its_very_time():
    text = "compartment A = 5, B, C\nA|T -> B @ T + 0.1\nB|T -> C @ T + 0.2"
    assert path(text, "B", [0.1 - 1e-9, 0.1, 0.3 - 1e-9, 0.3]) == [0, 5, 5, 0]


@stays
@pytest.mark.parametrize("mu", [0.3, 3])
def test_survival_under_a_clock_and_a_competing_exit_is_the_product(stay, mu):
    text = f"compartment A = {N}\nA|T -> 0 @ T + {stay}\nA -> 0 @ {mu}"
    assert_survival(path(text, "A", TIMES), N, STAYS[stay](TIMES) * np.exp(-mu * TIMES))


@pytest.mark.parametrize("mu", [0.5, 4])
@pytest.mark.parametrize("stay", ["1", "1 + Uniform(0, 0)"])
def test_a_competing_exit_takes_the_young_and_the_old_alike(stay, mu):
    text = f"compartment A, Done\n0 -> A @ 100\nA|T -> Done @ T + {stay}\nA -> 0 @ {mu}"
    result = run(text, [3], 2000)
    assert_poisson(result["A"], 100 * (1 - exp(-mu)) / mu)
    assert_poisson(result["Done"], 200 * exp(-mu))


@pytest.mark.parametrize("stay", ["3", "3 + Uniform(0, 0)"])
@pytest.mark.parametrize("action", ["remove 10 from A", "move 10 from A to B", "set A = 20"])
def test_an_action_takes_occupants_uniformly(stay, action):
    text = f"compartment A = 12, B, Done\nA|T -> Done @ T + {stay}\nat 1: add 18 to A\nat 2: {action}"
    done = run(text, [3, 4], 10_000)["Done"]
    assert_frequencies(np.bincount(done[:, 0].astype(int), minlength=13), stats.hypergeom(30, 12, 20).pmf(range(13)))
    assert (done[:, 1] == 20).all()


def test_a_competing_exit_is_fair_among_several_timed_arrows():
    text = f"""
    compartment A = {N}, Soon, Late, Dead
    A|T -> Soon @ T + Choice([1, 9], [1, 3])
    A|T -> Late @ T + 2
    A -> Dead @ 0.5
    """
    result, chances = run(text, [10]), [exp(-0.5) / 4, 3 * exp(-1) / 4]
    assert_frequencies([result[name].item() for name in ("Soon", "Late", "Dead")], [*chances, 1 - sum(chances)])


def test_the_earliest_of_several_timed_arrows_wins():
    text = f"compartment A = {N}, B, C\nA|T -> B @ T + Exponential(rate=1)\nA|T -> C @ T + Uniform(0, 2)"
    result = run(text, TIMES)
    assert_survival(result["A"][0], N, np.exp(-TIMES) * np.maximum(1 - TIMES / 2, 0))
    assert_share(result["C"][0, -1], N, (1 - exp(-2)) / 2)


def test_of_equal_times_the_first_arrow_in_the_file_wins():
    text = f"""
    compartment A = {N}, First, Second, X = 9, Y, Z
    A|T -> Second @ T + DiscreteUniform(1, 4)
    A|T -> First @ T + DiscreteUniform(1, 4)
    X|T -> Z @ T + 0.1 + 0.2
    X|T -> Y @ T + 0.3
    """
    result = run(text, [5])
    assert_share(result["Second"].item(), N, 10 / 16)
    assert result["Z"].item() == 9


def test_a_random_is_drawn_once_for_each_entry():
    text = f"""
    random xi ~ Uniform(0, 1)
    compartment A = {N}, B, C, X = {N}, Y
    A|T -> B @ T + xi + xi
    A|T -> C @ T + 1 - xi
    X|T -> Y @ T + xi
    Y|T -> 0 @ T + xi
    """
    times = np.arange(1, 21) / 10
    result = run(text, times)
    assert_share(result["B"][0, -1], N, 1 / 3)
    assert_survival(result["A"][0], N, np.maximum(1 - 1.5 * times, 0))
    assert_survival((result["X"] + result["Y"])[0], N, stats.triang(0.5, 0, 2).sf(times))


def test_a_product_of_a_timed_arrow_enters_anew():
    text = "compartment A = 1, Ticks\nA|T -> A + Ticks @ T + Exponential(rate=2)"
    assert_poisson(run(text, [3], 10_000)["Ticks"], 6)


def test_an_individual_on_both_sides_of_an_arrow_keeps_its_clock():
    text = "compartment S = 1000, I = 3, L\nS + I -> L + I @ 0.1\nI|T -> 0 @ T + 2"
    result = run(text, [1.999, 2, 9], 2000)
    assert (result["I"] == [3, 0, 0]).all()
    assert_binomial(result["L"][:, -1], 1000, 1 - exp(-0.6))


def test_a_stay_reads_vars_and_the_time_on_entry():
    text = """
    compartment A = 1, B
    var length = 5
    A|T -> 0 @ T + length
    B|T -> 0 @ 3 * T
    at 1 { set length = 1
      add 10 to A }
    at 1, 2: add 1 to B
    """
    result = run(text, [1.9, 2, 2.9, 3, 4.9, 5, 5.9, 6])
    assert result["A"][0].tolist() == [11, 1, 1, 1, 1, 0, 0, 0]
    assert result["B"][0].tolist() == [1, 2, 2, 1, 1, 1, 1, 0]


def test_an_endless_stay_leaves_the_other_exits_open():
    text = "param g = 0\ncompartment A = 20, B\nA|T -> B @ T + Exponential(rate=g)\nA -> 0 @ 1"
    result = run(text, [1], 5000)
    assert not result["B"].any()
    assert_binomial(result["A"], 20, exp(-1))


@pytest.mark.parametrize(
    ("stay", "laplace"), [("1", lambda s: exp(-s)), ("Gamma(shape=2, mean=1)", lambda s: (1 + s / 2) ** -2)]
)
def test_final_sizes_with_any_infectious_period_solve_balls_equations(stay, laplace):
    n, beta = 8, 0.2
    system = [
        [comb(n - k, j - k) / laplace(beta * (n - j)) ** (k + 1) if k <= j else 0 for k in range(n + 1)]
        for j in range(n + 1)
    ]
    chances = linalg.solve_triangular(system, [comb(n, j) for j in range(n + 1)], lower=True)
    text = f"compartment S = {n}, I = 1\nS + I -> 2 I @ {beta}\nI|T -> 0 @ T + {stay}"
    sizes = n - run(text, [1e3], 50_000)["S"][:, 0].astype(int)
    assert_frequencies(np.bincount(sizes, minlength=n + 1), chances)
