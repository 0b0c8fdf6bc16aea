"""`binomial` against closed forms and against the same steps in NumPy, in vector lanes and run by run."""

import math

import numpy as np
import pytest
from scipy import stats

import epidsl
from tests.support.statistics import assert_binomial, assert_frequencies, assert_poisson, assert_same_law

# An `on` sends a model to the kernel that takes one run at a time.
BOTH = pytest.mark.parametrize("extra", ["", "\nvar never\non never > 1: set never = 0"], ids=["lanes", "run by run"])


def run(text, runs=4000, **options):
    return epidsl.parse(text).run("binomial", runs=runs, **{"seed": 1, **options})


@BOTH
def test_one_step_is_a_multinomial_draw_and_nobody_moves_twice(extra):
    text = "compartment X = 1000, A, B, C, D\nX -> A @ 1\nX -> <0.25; B> + <0.75; C> @ 3\nA -> D @ 100"
    result = run(text + extra, times=[0.25])
    left = -math.expm1(-1)
    for name, share in {"X": 1 - left, "A": left / 4, "B": left * 3 / 16, "C": left * 9 / 16}.items():
        assert_binomial(result[name], 1000, share, name)
    assert not result["D"].any()
    assert (result.events == 1000 - result["X"][:, 0]).all()


@BOTH
def test_arrows_that_take_nobody_away_are_poisson(extra):
    result = run("compartment I = 50, W, S, P\nI -> I + W @ 2\n0 -> S @ 3\n2 I -> 2 I + P @ 0.01" + extra, times=[2])
    for name, mean in {"W": 200, "S": 6, "P": 24.5}.items():
        assert_poisson(result[name], mean, name)


@BOTH
def test_the_rate_per_head_of_each_kind_of_arrow(extra):
    text = "compartment A = 100, B = 200, C = 30, D\nA => 0 @ 50\n2 B -> B @ 0.01\nC + D -> D @ 1 / D"
    result = run(text + extra, times=[1], dt=1)
    assert_binomial(result["A"], 100, math.exp(-0.5))
    assert_binomial(result["B"], 200, math.exp(-0.995))
    assert (result["C"] == 30).all()


@BOTH
def test_rates_are_read_at_the_start_of_a_step_and_events_fire_at_their_times(extra):
    text = """
    time 1..3
    compartment X = 1000, Y, Z
    X -> 0 @ t * schedule(0: 1, 2: 0.1)
    Y -> 0 @ 1
    at 2: add 500 to Y
    every 0.4 from 1 until 2.5: add 1 to Z
    """
    result = run(text + extra, dt=0.5, times=[1, 1.45, 2, 3])
    assert_binomial(result["X"][:, 3], 1000, math.exp(-0.5 * (1 + 1.5 + 0.2 + 0.25)))
    assert_binomial(result["Y"][:, 3], 500, math.exp(-1))
    assert (result["X"][:, 1] == 1000).all()
    assert (result["Y"][:, 2] == 500).all()
    assert (result["Z"] == [1, 2, 3, 4]).all()
    assert "rows between steps" in result._ensemble.provenance.remarks[0]


@BOTH
def test_an_epidemic_with_gamma_noise_agrees_with_numpy(extra):
    text = """
    compartment S, E, I = 20, R
    init S = Binomial(6000, 0.9)
    var noise = 1
    every 0.5 from 0: set noise = Gamma(shape=0.8, mean=1)
    infection: S + I -> E + I @ noise * (1 + 0.3 * cos(t)) * 0.9 / 5000
    0 -> S @ 40
    E -> I @ 0.5
    E -> R @ 0.05
    I -> R @ 0.3
    observe cases = count(infection)
    """
    random, runs = np.random.default_rng(5), 3000
    s, e, i, cases = random.binomial(6000, 0.9, runs), np.zeros(runs, int), np.full(runs, 20), 0
    for t in np.arange(0, 20, 0.5):
        force = random.gamma(0.8, 1 / 0.8, runs) * (1 + 0.3 * math.cos(t)) * 0.9 / 5000 * i
        infected, gone = random.binomial(s, -np.expm1(-0.5 * force)), -math.expm1(-0.275)
        ill, cured, _ = random.multinomial(e, [gone / 1.1, gone * 0.1 / 1.1, 1 - gone]).T
        s, e, cases = s - infected + random.poisson(20, runs), e + infected - ill - cured, cases + infected
        i = i + ill - random.binomial(i, -math.expm1(-0.15))
    result = run(text + extra, runs, dt=0.5, times=[20])
    for name, expected in {"S": s, "E": e, "I": i, "cases": cases}.items():
        assert_same_law(result[name][:, 0], expected, name)


@pytest.mark.parametrize("size", [5, 5000])
def test_stays_are_rounded_up_to_whole_steps(size):
    text = f"""
    time 2020..2022
    compartment A = {size}, B = {size}, C = {size}, D = {size}
    A|T -> 0 @ T + 0.3
    B|T -> 0 @ T + 0.31
    C|T -> 0 @ T + Gamma(shape=2, mean=0.5)
    D|T -> 0 @ 2020.7
    """
    result = run(text, 100_000 // size, dt=0.1, every=0.1)
    for name, steps in {"A": 3, "B": 4, "D": 7}.items():
        assert (result[name] == size * (np.arange(21) < steps)).all(), name
    survival = stats.gamma(2, scale=0.25).sf(np.arange(21) / 10)
    assert_frequencies(-np.diff([*result["C"].sum(axis=0), 0]), -np.diff([*survival, 0]))


@pytest.mark.slow
def test_ages_caps_and_conditions():
    text = """
    compartment E, H, Out, Late
    init E = 1000 aged 1
    E|T -> <H < 300; H> + <H >= 300; Out> @ T + 2.1
    on H > 0: add 1 to Late
    """
    result = run(text, 3, times=[1, 1.25])
    assert (result["H"] == [0, 300]).all()
    assert (result["Late"] == [0, 1]).all()


@BOTH
def test_a_path_depends_on_neither_threads_nor_other_runs_nor_output_times(extra):
    text = "time 0..30\ncompartment S = 5000, I = 3, R\nS + I -> 2 I @ 1e-4\nI -> R @ 0.2" + extra
    paths = run(text, 700, threads=1)["I"]
    assert len(np.unique(paths[:, 20])) > 100
    assert (run(text, 700, threads=3)["I"] == paths).all()
    assert (run(text, 3, times=[7, 30])["I"] == paths[:3, [7, 30]]).all()


def test_a_step_that_is_nearly_a_fraction_is_that_fraction():
    assert_binomial(run("compartment X = 1e9\nX -> 0 @ 1", dt=0.083333, times=[7])["X"], 10**9, math.exp(-7))


@BOTH
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("compartment A = 9, B = 9, C\nA + B -> C @ 1", r"E0801.*A \+ B -> C, which takes more than one"),
        ("compartment X = 1000\nX -> 0 @ 0.01 * (1 - t)", r"E0901\]: at t = 1.25, the rate of X -> 0"),
        ("compartment X = 1000, Y\nX -> <t; Y> + <1 - t; X> @ 1", r"E0902\]: at t = 1.25"),
        ("compartment X = 5\nat 2: add 1 - X to X", r"E0905\]: at t = 2, the value for this 'add' is -4"),
        ("compartment X = 5\nat 2: add Poisson(1 - X) to X", "E0904"),
        ("compartment X = 5\nX -> 2 X @ 1e5", "E0941"),
    ],
)
def test_faults_are_named(text, message, extra):
    with pytest.raises(epidsl.RunError, match=message):
        run(text + extra, 3, until=5)


def test_a_tiny_step_is_refused():
    with pytest.raises(ValueError, match="billion steps"):
        run("compartment X = 5\nX -> 0 @ 1", dt=1e-12, until=5)
