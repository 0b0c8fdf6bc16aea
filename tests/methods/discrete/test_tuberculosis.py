"""Against a separate program. At four standard errors, the 36 comparisons raise a false alarm 1 time in 300."""

import numpy as np
import pytest

import epidsl

TIMES, COLUMNS = [5840, 11680, 17520], ["not_ill", "undetected", "detected"]
REFERENCE = {
    "exp1": [[604344, 6519, 5045], [627276, 5249, 4068], [653632, 4476, 3465]],
    "exp2": [[626770, 6921, 5418], [662543, 5978, 4680], [695775, 5514, 4309]],
    "exp3": [[670465, 7733, 6130], [733177, 7503, 5938], [779673, 7634, 6036]],
    "exp4": [[804215, 10318, 8397], [943034, 12329, 9962], [1025298, 14334, 11492]],
}


def columns(method, scenario, runs):
    result = epidsl.load("tuberculosis").run(method, times=TIMES, scenario=scenario, runs=runs, seed=1, threads=1)
    return np.stack([result[name] for name in COLUMNS], axis=-1)


@pytest.mark.slow
@pytest.mark.parametrize("scenario", REFERENCE)
def test_the_means_are_those_of_the_reference(scenario):
    values = columns("exact", scenario, 100)
    error = values.std(axis=0, ddof=1) * np.sqrt(1 / 100 + 1 / 300)
    assert np.abs((values.mean(axis=0) - REFERENCE[scenario]) / error).max() < 4


def test_the_deterministic_limit():
    assert columns("ode", "exp1", 1)[0, -1] == pytest.approx([653686.6, 4480.9, 3468.5], abs=0.05)
