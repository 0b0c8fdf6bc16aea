"""Every method but `exact` on random models with troughs, caps, cohorts and extreme scales.

Each statistical assertion has a false-alarm rate of 1e-6 or less. The quick tests make about 200, and the deep 4000.
"""

from functools import cache

import numpy as np
import pytest
from scipy.linalg import expm

import epidsl
from tests.properties.test_kernels_agree import SIZES, assert_law_of_the_reference, effort
from tests.properties.test_limits import counts
from tests.support.properties import assert_same_laws, depths, for_all, run
from tests.support.random_models import NAMES, Traits, Trough, models, padded, troughs
from tests.support.statistics import assert_same_law


@cache
def trough_model(clock: str) -> epidsl.Model:
    return epidsl.parse(f"time 0..1 {clock}\n{Trough.TEXT}")


def ill(trough: Trough, method: str, clock: str = "", runs: int = 1) -> np.ndarray:
    """At the bottom and at the end."""
    times = [trough.turn, 2 * trough.turn]
    options = {"params": trough.params, "until": times[1], "times": times, "runs": runs, "seed": 1, "threads": 1}
    return trough_model(clock).run(method, **options)["I"]


def mean_ill(trough: Trough, discrete: bool = False) -> list[float]:
    state, found = np.array([0, trough.start]), []
    for phase in (0, 1):
        matrix = np.array(trough.matrix(phase))
        # Many short spans, each with a matrix of no negative entry, keep the relative accuracy.
        span, spans = (np.eye(2) + matrix, int(trough.turn)) if discrete else (expm(matrix * trough.turn / 4096), 4096)
        state = np.linalg.matrix_power(span, spans) @ state
        found.append(state[1])
    return found


@depths(6, 100)
def test_sde_follows_a_trough_at_any_scale(examples):
    @for_all(examples, troughs([1e-9, 1, 1e12], [5, 60, 300], [1e-4, 1, 1e4]))
    def check(trough):
        assert ill(trough, "sde")[0] == pytest.approx(mean_ill(trough), rel=0.02, abs=0)


@depths(10, 200)
@pytest.mark.filterwarnings("ignore:.*W0923")
def test_ode_follows_a_trough_at_any_scale(examples):
    @for_all(examples, troughs([1e-9, 1, 1e12], [5, 60, 300], [1e-4, 1, 1e4]))
    def check(trough):
        assert ill(trough, "ode")[0] == pytest.approx(mean_ill(trough), rel=1e-5, abs=0)


@depths(6, 100)
def test_difference_equations_follow_a_trough_at_any_scale(examples):
    @for_all(examples, troughs([1e-9, 1, 1e12], [5, 60, 300], [0.02, 0.4]))
    def check(trough):
        assert ill(trough, "ode", "discrete")[0] == pytest.approx(mean_ill(trough, True), rel=1e-9, abs=0)


@depths(2, 30)
@pytest.mark.parametrize(("method", "clock"), [("tau", ""), ("langevin", ""), ("exact", "discrete")])
def test_a_huge_outbreak_falls_and_rises_as_its_mean_does(method, clock, examples):
    """At the bottom over 1e7 are left, so chance moves a count by less than 1e-3 of itself."""

    @for_all(examples, troughs([1e13, 1e14], [5, 10], [0.02, 0.4] if clock else [1e-4, 1, 1e4]))
    def check(trough):
        assert ill(trough, method, clock)[0] == pytest.approx(mean_ill(trough, bool(clock)), rel=0.02)


@depths(1, 15)
@pytest.mark.parametrize("method", ["tau", "langevin"])
def test_a_few_survive_a_trough_as_under_exact(method, examples):
    @for_all(examples, troughs([300, 1000], [5, 6], [1e-4, 1, 1e4]))
    def check(trough):
        found, expected = np.rint(ill(trough, method, runs=400)), ill(trough, "exact", runs=400)
        for row in (0, 1):
            assert_same_law(found[:, row], expected[:, row], method)


@depths(1, 30)
@pytest.mark.parametrize("discrete", [False, True], ids=["continuous", "discrete"])
def test_caps_have_the_law_of_the_reference(discrete, examples):
    @for_all(examples, models(Traits(capped=True, discrete=discrete), [*SIZES, 100]))
    def check(model):
        assert_law_of_the_reference(model, effort(examples), (model.padded, "exact" if discrete else "tau"))


@depths(1, 20)
@pytest.mark.parametrize("method", ["tau", "langevin"])
def test_caps_on_thousands_have_the_law_of_exact_steps(method, examples):
    """`langevin` has means in place of the laws in events, so its models have none."""
    traits = Traits(capped=True) if method == "tau" else Traits(capped=True, plain=True, smooth=True)

    @for_all(examples, models(traits, [5000]))
    def check(model):
        found = run(model.padded, model, method, 200)
        expected = run(model.padded + "\nat 1e9: set level = 1", model, "exact", 200, seed=2)
        assert_same_laws({"level": found["level"]} | {name: np.rint(found[name]) for name in NAMES}, expected, method)


@pytest.mark.slow
@depths(1, 25)
@pytest.mark.parametrize(("method", "discrete"), [("tau", False), ("sde", False), ("langevin", False), ("exact", True)])
def test_caps_on_a_huge_population_are_near_the_limit(method, discrete, examples):
    """Chance moves a count by about 1e-5 of the size."""
    traits = Traits(capped=True, smooth=True, timed=method in ("tau", "exact"), discrete=discrete)

    @for_all(examples, models(traits, [10**10]))
    def check(model):
        text = model.text.replace("add DiscreteUniform(0,", "add max(0,")
        found, limit = counts(run(padded(text), model, method)), counts(run(padded(text), model, "ode"))
        assert abs(found - limit).max() <= 5e-3 * max(limit.max(), model.params["size"])
