"""What holds in every single run of a random model, so that there are no false alarms."""

import numpy as np
import pytest
from hypothesis import strategies as st

import epidsl
from tests.support.properties import depths, for_all, run
from tests.support.random_models import COLUMNS, NAMES, Traits, models

JUMPING = [("exact", False), ("tau", False), ("exact", True)]


def counts(result) -> np.ndarray:
    return np.array([result[name] for name in NAMES])


@depths(2, 60)
@pytest.mark.parametrize(("method", "discrete"), JUMPING)
def test_counts_are_whole_and_never_negative(method, discrete, examples):
    sizes = [1, 20, 2000] if (method, discrete) == ("exact", False) else [1, 20, 2000, 50_000]

    @for_all(examples, models(Traits(discrete=discrete), sizes))
    def check(model):
        found = counts(run(model.padded, model, method, 8))
        assert (found == np.floor(found)).all()
        assert found.min() >= 0


@pytest.mark.slow
@depths(2, 30)
@pytest.mark.parametrize(
    ("method", "traits"),
    [
        ("exact", Traits(closed=True)),
        ("exact", Traits(closed=True, discrete=True)),
        ("tau", Traits(closed=True)),
        ("ode", Traits(closed=True, smooth=True, timed=False)),
        ("ode", Traits(closed=True, smooth=True)),
        ("ode", Traits(closed=True, discrete=True)),
        ("sde", Traits(closed=True, timed=False, noisy=True)),
        ("langevin", Traits(closed=True, timed=False, noisy=True)),
    ],
    ids=["exact", "discrete", "tau", "ode", "renewal", "differences", "sde", "langevin"],
)
def test_a_closed_population_keeps_its_total(method, traits, examples):
    @for_all(examples, models(traits, [1, 20, 2000]))
    def check(model):
        found = counts(run(model.text if traits.noisy else model.padded, model, method, 8))
        total = sum(model.reference.compartments.values())
        # Renewal equations count a compartment anew from its past arrivals, and so keep totals to their stated error.
        error = 0 if method in ("exact", "tau") else 1e-4 if model.reference.timed and not traits.discrete else 1e-9
        assert found.sum(axis=0) == pytest.approx(total, rel=error, abs=0)
        # The solver of the limit has an error of its own.
        assert found.min() >= (-1e-4 * total if method == "ode" else 0)


@depths(1, 15)
@pytest.mark.parametrize(("method", "discrete"), JUMPING)
def test_a_row_of_a_sweep_is_the_run_with_those_params(method, discrete, examples):
    @for_all(examples, models(Traits(discrete=discrete), [5, 50]), st.sampled_from([0, 0.5]))
    def check(model, factor):
        params = model.params
        vary = {"k2": [factor * params["k2"], params["k2"] + 0.01], "unit": [3, 2], "moment": [2, 0.5]}
        metrics = {name: f"last({name})" for name in COLUMNS}
        sweep = epidsl.parse(model.padded).sweep(vary, metrics, method=method, times=model.times, runs=2, seed=1)
        for row in (2, 14):
            alone = run(model.padded, model, method, 2, params={name: sweep[name][row] for name in vary})
            for name in COLUMNS:
                assert (sweep[name][row : row + 2] == alone[name][:, -1]).all()
