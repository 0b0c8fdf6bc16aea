"""Every kernel gives a random model the law that the reference simulator does.

A comparison makes 32 assertions, each with a false-alarm rate of 1e-6. The quick tests make 10 comparisons, for 4e-4
in all, and the deep ones 210, for 7e-3.
"""

import numpy as np

from tests.support.properties import assert_same_laws, depths, for_all, run
from tests.support.random_models import COLUMNS, Traits, models
from tests.support.statistics import assert_same_law

SIZES = [2, 8, 40]
# Any event, even one that never comes, brings the general kernel.
NEVER = "\nat 1e9: set level = 1"


def effort(examples: int) -> int:
    """The reference's runs times the size of a compartment. The deep tests look harder as well as more often."""
    return 1000 if examples < 10 else 4000


def assert_law_of_the_reference(model, people: int, *ways: tuple[str, str]) -> None:
    runs = max(people // model.params["size"], 100)
    rows = model.reference_runs(runs)
    expected = {name: np.array([[row[name] for row in it] for it in rows]) for name in (*COLUMNS, "firings")}
    for number, (text, method) in enumerate(ways):
        found, what = run(text, model, method, 5 * runs), f"way {number}, {method}"
        assert_same_laws(found, expected, what)
        assert_same_law(found.events, expected["firings"][:, -1], f"{what}: firings")


def assert_plain_kernels_agree(model, people: int) -> None:
    ways = (model.text, "exact"), (model.padded + NEVER, "exact"), (model.padded, "tau")
    assert_law_of_the_reference(model, people, *ways)
    lone, in_lanes = (run(model.text, model, "exact", runs) for runs in (7, 100))
    for name in COLUMNS:
        assert (lone[name] == in_lanes[name][:7]).all()


@depths(1, 10)
def test_one_plain_network_with_any_numbers(examples):
    @for_all(examples, models(Traits(plain=True), SIZES, layout=0))
    def check(model):
        assert_plain_kernels_agree(model, effort(examples))


@depths(0, 10)
def test_any_plain_network(examples):
    @for_all(examples, models(Traits(plain=True), SIZES))
    def check(model):
        assert_plain_kernels_agree(model, effort(examples))


@depths(2, 40)
def test_clocks_events_and_seasons(examples):
    @for_all(examples, models(Traits(), SIZES))
    def check(model):
        assert_law_of_the_reference(model, effort(examples), (model.padded, "exact"), (model.padded, "tau"))


@depths(0, 10)
def test_a_model_with_a_kernel_of_its_own(examples):
    @for_all(examples, models(Traits(), SIZES))
    def check(model):
        assert_law_of_the_reference(model, effort(examples), (model.text, "exact"))


@depths(2, 40)
def test_discrete_time(examples):
    @for_all(examples, models(Traits(discrete=True), SIZES))
    def check(model):
        assert_law_of_the_reference(model, effort(examples), (model.padded, "exact"))


@depths(1, 20)
def test_leaps_have_the_law_of_exact_steps(examples):
    """The reference is too slow for counts at which `tau` leaps."""

    @for_all(examples, models(Traits(), [5000]))
    def check(model):
        assert_same_laws(run(model.padded, model, "tau", 200), run(model.padded, model, "exact", 200, seed=2), "tau")
