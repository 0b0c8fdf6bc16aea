"""Arrows with a rate, against laws in closed form. `tests.support.statistics` gives the false-alarm rates."""

from collections import defaultdict
from math import comb, exp

import numpy as np
import pytest
from scipy import linalg, stats

import epidsl
from epidsl.methods.exact.driver import kernel_source
from tests.support.running import both_kernels, run
from tests.support.statistics import (
    assert_binomial,
    assert_frequencies,
    assert_integer_law,
    assert_poisson,
    assert_share,
    assert_uncorrelated,
)

LINEAR = """
param n = 20, r = 3
compartment A = n, Left, Right, Never, Always, X, Y = 1, W = 4, Z
decay: A -> <0.3; Left> + <0; Never> + <0.5; 2 Right> + <0.2; 0> + Always @ 0.5
birth: 0 -> X @ r
X -> 0 @ 0.5
birth: Y -> 2 Y @ 0.5
W => Z @ 2
observe decays = count(decay), fresh = incidence(decay), births = count(birth)
"""

PAIRS = """
param k = 0.4
compartment A = 7, B = 7, C = 5, D = 3, S = 5, I, R, Ill
2 A -> 0 @ k
3 B -> 2 B @ k / 4
C + D -> 0 @ k
S -> Ill @ 2 * I / (I + R)
"""

SIR = """
param beta = 1.5, n = 8
compartment S = n, I = 1, R
S + I -> 2 I @ beta / n
I -> R @ 1
"""


def pure_death(rates, time):
    """The chance of each number of steps by then, in a chain that takes step `k` at `rates[k]`."""
    return linalg.expm((np.diag(rates, 1) - np.diag([*rates, 0])) * time)[0]


def tally(sample, cells):
    return np.bincount(sample.astype(int), minlength=cells)


@both_kernels
@pytest.mark.parametrize("text", [LINEAR, PAIRS, SIR], ids=["linear", "pairs", "sir"])
def test_the_models_here_reach_both_kernels(text, kernel):
    assert ("direct.advance" in kernel_source(epidsl.parse(text + kernel)._network(None, None))) == (not kernel)


@both_kernels
@pytest.mark.parametrize(("n", "runs"), [(20, 20_000), (2000, 2000)])
def test_decay_and_its_branches_are_binomial(kernel, n, runs):
    result = run(LINEAR + kernel, [1], runs, params={"n": n})
    gone = 1 - exp(-0.5)
    assert_binomial(result["A"], n, 1 - gone)
    assert_binomial(result["Left"], n, 0.3 * gone)
    assert_binomial(result["Right"] / 2, n, 0.5 * gone)
    assert not result["Never"].any()
    assert (result["Always"] == n - result["A"]).all()
    assert_uncorrelated(result["A"], result["X"])


@both_kernels
@pytest.mark.parametrize(("r", "runs"), [(3, 20_000), (1000, 2000)])
def test_immigration_with_death_is_poisson(kernel, r, runs):
    assert_poisson(run(LINEAR + kernel, [2], runs, params={"r": r})["X"], 2 * r * (1 - exp(-1)))


@both_kernels
def test_pure_birth_is_geometric(kernel):
    assert_integer_law(run(LINEAR + kernel, [8], 10_000)["Y"], stats.geom(exp(-4)))


@both_kernels
def test_a_rate_as_written_ignores_its_reactant_until_none_is_left(kernel):
    arrivals = stats.poisson(3)
    moved = run(LINEAR + kernel, [1.5], 20_000)["Z"][:, 0]
    assert_frequencies(tally(moved, 5), [*arrivals.pmf(range(4)), arrivals.sf(3)])


@both_kernels
def test_count_and_incidence_follow_the_firings(kernel):
    result = run(LINEAR + kernel, [0.5, 1, 3], 200, params={"r": 0})
    assert (result["decays"] == result["Always"]).all()
    assert not result["fresh"][:, 0].any()
    assert (result["fresh"][:, 1:] == np.diff(result["Always"])).all()
    assert (result.events == (result["Always"] + result["Y"] - 1 + result["Z"])[:, -1]).all()


@both_kernels
def test_arrows_that_share_a_label_share_its_count(kernel):
    result = run(LINEAR + kernel, [2], 10_000)
    assert_poisson(result["births"] - (result["Y"] - 1), 6)


@both_kernels
def test_mass_action_counts_the_ways_to_pick_the_reactants(kernel):
    result = run(PAIRS + kernel, [0.8], 20_000)
    pairs, triples = [0.4 * comb(n, 2) for n in (7, 5, 3)], [0.1 * comb(n, 3) for n in range(7, 2, -1)]
    assert_frequencies(tally((7 - result["A"][:, 0]) / 2, 4), pure_death(pairs, 0.8))
    assert_frequencies(tally(7 - result["B"][:, 0], 6), pure_death(triples, 0.8))
    assert_frequencies(tally(3 - result["D"][:, 0], 4), pure_death([0.4 * 15, 0.4 * 8, 0.4 * 3], 0.8))


@both_kernels
def test_too_few_reactants_never_react(kernel):
    result = run(PAIRS + kernel, [1e6], 500)
    assert [set(result[name].flat) for name in "ABCD"] == [{1}, {2}, {2}, {0}]


@both_kernels
def test_an_empty_group_infects_nobody(kernel):
    assert not run(PAIRS + kernel, [100], 100)["Ill"].any()
    assert_binomial(run(PAIRS + kernel, [1], 5000, params={"I": 1, "R": 3})["Ill"], 5, 1 - exp(-0.5))


def final_sizes(n, beta):
    """Follows the chain of jumps, in which each is an infection or a recovery."""
    chances, sizes = defaultdict(float, {(n, 1): 1.0}), np.zeros(n + 1)
    for s in range(n, -1, -1):
        infection = beta * s / n / (beta * s / n + 1)
        for i in range(n - s + 1, 0, -1):
            chances[s - 1, i + 1] += chances[s, i] * infection
            chances[s, i - 1] += chances[s, i] * (1 - infection)
        sizes[n - s] = chances[s, 0]
    return sizes


@both_kernels
@pytest.mark.parametrize(("n", "runs"), [(8, 50_000), (200, 10_000)])
def test_an_epidemic_has_the_final_sizes_of_its_jump_chain(kernel, n, runs):
    result = run(SIR + kernel, [1e4], runs, params={"n": n})
    assert_frequencies(tally(n - result["S"][:, 0], n + 1), final_sizes(n, 1.5))


@both_kernels
def test_a_scenario_applies_before_params_and_derived_params_follow(kernel):
    text = """
    param a = 1, b = 1, rate = a * b
    compartment X
    0 -> X @ rate
    scenario more { a = 3 }
    scenario most extends more { b = 2 }
    """
    for scenario, params, mean in [(None, {}, 1), ("more", {}, 3), ("most", {}, 6), ("most", {"a": 5}, 10)]:
        assert_poisson(run(text + kernel, [1], 5000, scenario=scenario, params=params)["X"], mean)


@both_kernels
def test_each_member_of_a_family_has_its_own_rate(kernel):
    text = """
    index a, b in {young, old}
    index p in 1..3
    param C[a,b] = [[3, 1], [0.5, 2]], ill[a] = [1, 6], well[a] = [3, 2]
    compartment S[a] = 30, I[a] = ill[a], R[a] = well[a], L[a], Stage[p]
    init Stage[1] = 25
    let N[a] = I[a] + R[a]
    infection[a]: S[a] -> L[a] @ sum(C[a,b] * I[b] / N[b] for b)
    Stage[p] -> Stage[p+1] @ 2 where p < 3
    observe old_cases = count(infection[old]), cases = count(infection)
    """
    result = run(text + kernel, [0.5], 10_000)
    assert_binomial(result["L[young]"], 30, 1 - exp(-0.5 * (3 / 4 + 6 / 8)))
    assert_binomial(result["L[old]"], 30, 1 - exp(-0.5 * (0.5 / 4 + 12 / 8)))
    assert_binomial(result["Stage[3]"], 25, stats.gamma(2, scale=0.5).cdf(0.5))
    assert (result["old_cases"] == result["L[old]"]).all()
    assert (result["cases"] == result["L"].sum(axis=-1)).all()


def test_each_of_hundreds_of_arrows_fires_at_its_own_rate():
    text = "index k in 1..600\ncompartment X[k]\n0 -> X[k] @ mod(k, 7)"
    weights = np.arange(1, 601) % 7
    counts = run(text, [200])["X"][0, 0]
    assert_frequencies(counts, weights / weights.sum())


def test_a_branch_reads_the_state_before_its_firing():
    # Pólya's urn: after 9 draws from one ball of each colour, every number of red ones is as likely.
    text = """
    compartment Draws = 9, Red = 1, Blue = 1
    Draws -> <Red / (Red + Blue); Red> + <Blue / (Red + Blue); Blue> @ 1
    """
    assert_integer_law(run(text, [1e3], 20_000)["Red"], stats.randint(1, 11))


def test_a_branch_reads_the_time_of_its_firing():
    text = """
    compartment Early, Late, A = 1000, Kept, Lost
    0 -> <t / 4; Late> + <1 - t / 4; Early> @ 5
    A|T -> <t / 4; Kept> + <1 - t / 4; Lost> @ T + 1
    """
    result = run(text, [2], 2000)
    assert_poisson(result["Late"], 2.5)
    assert_poisson(result["Early"], 7.5)
    assert_share(result["Kept"].sum(), 2_000_000, 0.25)


def test_initial_counts_are_drawn_anew_in_each_run():
    text = """
    index a in 1..2
    random n ~ Binomial(10, 0.3)
    compartment S, I, X[a]
    init I = n
    init S = 10 - n
    init X[a] = Poisson(4 * a)
    X -> 0 @ 1
    """
    result = run(text, [0, 1], 10_000)
    assert_binomial(result["I"][:, 0], 10, 0.3)
    assert (result["S"] + result["I"] == 10).all()
    assert_poisson(result["X[1]"][:, 0], 4)
    assert_poisson(result["X[2]"][:, 1], 8 * exp(-1))
    assert_uncorrelated(result["X[1]"][:, 0], result["X[2]"][:, 0])
