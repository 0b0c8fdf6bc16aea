"""Discrete time against closed forms. Each statistical assertion has the false-alarm rate `statistics.ALARM`."""

import math
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from scipy import stats

import epidsl
from tests.support.statistics import assert_binomial, assert_frequencies, assert_mean, assert_poisson


def run(text, until, runs=1, method="exact", **options):
    model = epidsl.parse(f"time 0..{until} discrete\n{text}")
    return model.run(method, runs=runs, **{"every": 1, "seed": 1, "threads": 1, **options})


def path(text, name, until, method="exact"):
    return run(text, until, method=method)[name][0].tolist()


def test_reed_frost_has_its_exact_final_size():
    @cache
    def escapes(susceptible, infected):
        if not infected:
            return np.eye(13)[susceptible]
        cases = stats.binom(susceptible, 1 - 0.88**infected)
        return sum(cases.pmf(k) * escapes(susceptible - k, k) for k in range(susceptible + 1))

    left = run("compartment S = 12, I = 1, R\nS -> I @ 1 - (1 - 0.12)^I\nI -> R @ 1", 14, 50_000)["S"][:, -1]
    assert_frequencies(np.bincount(left.astype(int), minlength=13), escapes(12, 1))


@pytest.mark.parametrize(
    ("n", "p"), [(10**10, 1e-12), (10**10, 3e-9), (10**10, 0.3), (5, 0.1), (590, 0.1), (3000, 0.009), (40, 0.97)]
)
def test_an_exit_is_binomial(n, p):
    assert_binomial(run(f"compartment X = {n}, Y\nX -> Y @ {p}", 1, 100_000)["Y"][:, 1], n, p)


def test_certain_exits_leave_nobody():
    assert path("compartment X = 1e10\nX -> 0 @ 1", "X", 1) == [1e10, 0]
    assert path("compartment X = 9e15\nX -> 0 @ 0.1\nX -> 0 @ 0.2\nX -> 0 @ 0.7", "X", 1)[1] == 0


def test_exits_are_one_draw_and_phases_follow_each_other():
    text = """compartment X = 50, A, B, C, D
        phase first {
          a: X -> <0.25; A> + <0.75; B> @ 0.4
          X -> C @ 0.5
        }
        X -> D @ 0.5
        observe fired = incidence(a)"""
    result = run(text, 1, 20_000)
    for name, chance in {"A": 0.1, "B": 0.3, "C": 0.5, "D": 0.05, "X": 0.05, "fired": 0.4}.items():
        assert_binomial(result[name][:, 1], 50, chance, name)


@pytest.mark.parametrize("mean", [0.01, 0.7, 17.3, 63.99, 500])
def test_arrivals_and_sums_are_poisson(mean):
    result = run(f"compartment X\nvar v\nphase p {{ set v = SumOf(4, Poisson({mean})) }}\n0 -> X @ {mean}", 1, 50_000)
    assert_poisson(result["X"][:, 1], mean)
    assert_poisson(result["v"][:, 1], 4 * mean)


@pytest.mark.parametrize(
    ("chance", "expected"),
    [
        ("1 - (1 - p)^I", 7e-18),
        ("1 - q^I", 7e-18),
        ("1 - escape", 7e-18),
        ("1 - (1 - 2 * p) * (1 - p)^I", 9e-18),
        ("1 - exp(-p * I)", 7e-18),
        ("1 - (1 - p)^3", 3e-18),
        ("1 - (1 - p / I)^I", 1e-18),
    ],
)
def test_tiny_chances_keep_their_digits(chance, expected):
    text = f"param p = 1e-18, q = 1 - p\ncompartment S = 1, I = 7, E\nlet escape = q^I\nS -> E @ {chance}"
    assert path(text, "E", 1, "ode")[1] == pytest.approx(expected, rel=1e-13, abs=0)


@pytest.mark.parametrize(("newest", "oldest"), [(0, 0), (0, 6), (1, 1), (3, 7), (5, 10**12), (90, 95)])
def test_past_adds_its_window(newest, oldest):
    window = f"past(x, {newest}, {oldest})"
    text = f"var x, y\nphase p {{\nset x = t * t\nset y = {window}\n}}\nobserve z = {window}"
    expected = [sum(s * s for s in range(t + 1) if newest <= t - s <= oldest) for t in range(41)]
    assert path(text, "y", 40) == path(text, "z", 40) == expected


def test_past_keeps_no_trace_of_a_huge_value():
    sums = path("var x\nphase p { set x = if(t == 3, 1e20, (t < 20) / 10) }\nobserve z = past(x, 0, 4)", "z", 30)
    assert sums[8:20] == pytest.approx([0.5] * 12, rel=1e-15)
    assert sums[24:] == [0] * 7


def test_events_follow_the_step_and_may_lie_between_steps():
    text = "compartment X, Y\nvar when\nX -> Y @ 1\nat 1, 2.5: add 5 to X\non Y > 7: set when = t"
    assert path(text, "X", 4) == [0, 5, 0, 0, 0]
    assert path(text, "Y", 4) == [0, 0, 5, 10, 10]
    assert path(text, "when", 4) == [0, 0, 0, 3, 3]


def test_a_random_period_and_its_steady_flow():
    text = "compartment X, Y = Poisson(2.5)\nevery Geometric(mean=4): add 1 to X"
    result = run(text, 30, 10_000)
    assert_binomial(result["X"][:, -1], 30, 0.25)
    assert_poisson(result["Y"][:, 0], 2.5)
    assert path(text, "X", 3, "ode") == [0, 0.25, 0.5, 0.75]
    assert path(text, "Y", 1, "ode") == [2.5, 2.5]


_STAYS = {
    "T + 2.2": lambda t: t < 3,
    "T + Gamma(shape=2, mean=4)": stats.gamma(2, scale=2).sf,
    "T + Gamma(shape=2, mean=level)": stats.gamma(2, scale=2).sf,
    "T + 6 - Uniform(0, 6)": stats.uniform(0, 6).sf,
    "T + 1 + Poisson(2)": stats.poisson(2, loc=1).sf,
    "T + SumOf(3, Exponential(mean=1))": stats.gamma(3).sf,
    "max(T + 2, Weibull(shape=2, scale=5))": lambda t: np.where(t < 2, 1, stats.weibull_min(2, scale=5).sf(t)),
}


@pytest.mark.parametrize("stay", _STAYS)
def test_stays_are_rounded_up(stay):
    text, survival = f"var level = 4\ncompartment X = 1e10\nX|T -> 0 @ {stay}", _STAYS[stay](np.arange(13)) * 1.0
    assert_frequencies(-np.diff([*path(text, "X", 12), 0]), -np.diff([*survival, 0]))
    assert path(text, "X", 12, "ode") == pytest.approx(1e10 * survival, rel=1e-9, abs=1e-2)


def test_a_stay_of_two_continuous_laws():
    text = "compartment X = 100000\nX|T -> 0 @ T + Exponential(mean=2) + Exponential(mean=2)"
    survival = stats.gamma(2, scale=2).sf(np.arange(13))
    assert_frequencies(-np.diff([*path(text, "X", 12), 0]), -np.diff([*survival, 0]))
    assert path(text, "X", 12, "ode") == pytest.approx(1e5 * survival, abs=30)


@pytest.mark.parametrize(("n", "runs"), [(10, 20_000), (10**9, 1)])
def test_exits_compete_and_the_first_wins_a_tie(n, runs):
    text = f"""compartment X = {n}, A, B, C
        X|T -> A @ T + Geometric(p=0.2)
        X|T -> B @ T + Exponential(rate=log(2))
        X -> C @ 0.1"""
    result = run(text, 40, runs)
    assert_frequencies([result[it][:, -1].sum() for it in "ABC"], np.array([0.18, 0.36, 0.1]) / 0.64)


@pytest.mark.parametrize("taken", [7, 5000])
def test_an_action_picks_occupants_of_all_cohorts_alike(taken):
    text = f"compartment X = 3000, Y\nX|T -> Y @ T + 3\nat 1: add 6000 to X\nat 2: remove {taken} from X"
    left = run(text, 3, 20_000)["Y"][:, 3].astype(int)
    assert_frequencies(np.bincount(3000 - left, minlength=3001), stats.hypergeom(9000, 3000, taken).pmf(range(3001)))


def test_ages():
    text = "compartment X\ninit X = 1.2e9 aged {}\nX|T -> 0 @ T + {}"
    assert_frequencies(-np.diff(path(text.format("Uniform(0, 12)", 12), "X", 12)), [1 / 12] * 12)
    old = path(text.format(300, "Geometric(p=0.5)"), "X", 3, "ode")
    assert old == pytest.approx([1.2e9 * Fraction(1, 2**t) for t in range(4)])
    with pytest.raises(epidsl.RunError, match=r"E0908.*age 13"):
        run(text.format(13, 12), 3)


def test_a_run_depends_on_the_seed_and_its_number_alone():
    text = "compartment X\n0 -> X @ 300\nX|T -> 0 @ T + Uniform(0, 200)\nX -> 0 @ 0.02"
    assert (run(text, 100, 6)["X"] == run(text, 100, 9, threads=3)["X"][:6]).all()


def test_exits_past_one_name_their_lines_and_values():
    with pytest.raises(
        epidsl.RunError, match=r"(?s)t = 3.*up to 1.25.*0.5 for X -> A on line 3.*0.75 for X -> B on line 4"
    ):
        run("compartment X = 1000, A, B\nX -> A @ 0.5\nX -> B @ t * t / 12", 5)


@pytest.mark.parametrize("times", [{"every": 0.5}, {"every": None, "times": [1.5]}])
def test_a_time_between_steps_is_refused(times):
    with pytest.raises(epidsl.Error, match="whole numbers"):
        run("compartment X = 1", 5, **times)


def test_the_mean_of_a_linear_chain_is_its_limit():
    text = "compartment X, Y\n0 -> X @ 3\nX -> 0 @ 0.1\nX|T -> Y @ T + 4"
    expected = 3 * (10 - 4) * math.pow(0.9, 4)
    assert path(text, "Y", 10, "ode")[-1] == pytest.approx(expected)
    assert_mean(run(text, 10, 5000)["Y"][:, -1], expected)
