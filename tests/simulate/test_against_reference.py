"""Random models against a plain simulator. A test makes 36 assertions, for a false-alarm rate of 4e-5."""

import random

import pytest

from tests.support.random_models import random_model
from tests.support.reference import Simulation
from tests.support.running import run
from tests.support.statistics import assert_same_law

TIMES = [0.75, 1.5, 3.25]


def compare(seed, size, runs, plain=False):
    text, model = random_model(seed, size, plain)
    rng = random.Random(seed)
    expected = [Simulation(model, rng).states_at(TIMES) for _ in range(runs)]
    result = run(text, TIMES, 5 * runs)
    for row, time in enumerate(TIMES):
        for name in result.columns:
            assert_same_law(result[name][:, row], [it[row][name] for it in expected], f"{text}\n{name} at {time}")
    assert_same_law(result.events, [it[-1]["firings"] for it in expected], f"{text}\nfirings")


@pytest.mark.parametrize(("seed", "size", "runs"), [(2, 3, 1000), (3, 8, 400), (4, 50, 100)])
def test_a_random_model_has_the_law_of_the_reference(seed, size, runs):
    compare(seed, size, runs)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10, 46))
def test_many_random_models_have_the_law_of_the_reference(seed):
    size, runs = [(2, 4000), (8, 1200), (60, 250)][seed % 3]
    compare(seed, size, runs, plain=seed % 4 == 0)
