"""Runs a property on random models: a few in every run of the tests, and many under the mark `slow`."""

import warnings

import pytest
from hypothesis import HealthCheck, Phase, given, settings

import epidsl
from tests.support.random_models import COLUMNS, RandomModel
from tests.support.statistics import assert_same_law


def depths(quick: int, deep: int):
    """Gives a test the argument `examples`."""
    both = [pytest.param(quick, id="quick"), pytest.param(deep, id="deep", marks=pytest.mark.slow)]
    return pytest.mark.parametrize("examples", both if quick else both[1:])


def for_all(examples: int, *strategies):
    """Checks the decorated function at once, on the same examples each time. A failure prints the model.

    Nothing is shrunk: a smaller model has less power, and each further try could raise a false alarm.
    """
    fixed = settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    return lambda check: fixed(given(*strategies)(check))()


def run(text: str, model: RandomModel, method: str, runs: int = 1, **options):
    with warnings.catch_warnings():
        # A random model may well have an arrow that can never fire.
        warnings.filterwarnings("ignore", r".*warning\[W0[^9]")
        # With an `rtol`, even the default one, `tau` keeps cohorts from the start.
        options = {"rtol": 0.03, **options} if method == "tau" else options
        return epidsl.parse(text).run(method, times=model.times, runs=runs, **{"seed": 1, "threads": 1, **options})


def assert_same_laws(first, second, what: str) -> None:
    """30 assertions, on the runs of each column at each time."""
    for name in COLUMNS:
        for row in range(first[name].shape[1]):
            assert_same_law(first[name][:, row], second[name][:, row], f"{what}: {name} in row {row}")
