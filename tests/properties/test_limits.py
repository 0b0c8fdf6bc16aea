"""The stochastic methods against the deterministic limit, which shares no kernel with them in continuous time.

A mean may be 5.5 standard errors off, a false-alarm rate of about 1e-7 for each of the 12 that a comparison has: 5e-6
for the quick tests in all, and 1e-4 for the deep ones.
"""

import numpy as np
import pytest

from tests.support.properties import depths, for_all, run
from tests.support.random_models import NAMES, Traits, models, padded

RUNS = 1000


def counts(result) -> np.ndarray:
    return np.stack([result[name] for name in NAMES], axis=-1)


@depths(1, 25)
@pytest.mark.parametrize(
    ("method", "traits"),
    [
        ("exact", Traits(linear=True)),
        ("exact", Traits(linear=True, discrete=True)),
        ("tau", Traits(linear=True)),
        ("langevin", Traits(linear=True, timed=False)),
    ],
    ids=["exact", "discrete", "tau", "langevin"],
)
def test_the_means_of_a_linear_model_are_its_limit(method, traits, examples):
    @for_all(examples, models(traits, [30, 100]))
    def check(model):
        text = model.text if method == "langevin" else model.padded
        found, limit = counts(run(text, model, method, RUNS)), counts(run(model.padded, model, "ode"))[0]
        # A count that few runs have at all has no standard error to go by.
        allowed = 5.5 * found.std(axis=0) / np.sqrt(RUNS) + 15 / RUNS + 1e-4 * limit.max(axis=0)
        assert (abs(found.mean(axis=0) - limit) <= allowed).all(), (found.mean(axis=0), limit)


@depths(1, 25)
@pytest.mark.parametrize("method", ["tau", "sde"])
def test_a_huge_population_is_within_half_a_hundredth_of_the_limit(method, examples):
    """Chance moves a count by about 1e-5 of the size."""

    @for_all(examples, models(Traits(smooth=True, timed=method == "tau"), [10**10]))
    def check(model):
        # The size of a batch is drawn anew in each run.
        text = model.text.replace("add DiscreteUniform(0,", "add max(0,")
        found, limit = counts(run(padded(text), model, method)), counts(run(text, model, "ode"))
        assert abs(found - limit).max() <= 5e-3 * max(limit.max(), model.params["size"])
