"""Models in the manner of the stochastic test suite, against the master equation of their one free count."""

import numpy as np
import pytest
from scipy.linalg import expm

import epidsl
from tests.sbml.building import Builder

COUNTS = np.arange(400)
RUNS = 10_000


def generator(*jumps):
    matrix = np.zeros((len(COUNTS), len(COUNTS)))
    for rate, target in jumps:
        np.add.at(matrix, (COUNTS, np.clip(target, 0, COUNTS[-1])), np.maximum(rate, 0) * np.ones(len(COUNTS)))
    return matrix - np.diag(matrix.sum(axis=1))


def law_after(time, start, *jumps):
    return expm(time * generator(*jumps))[start]


def size_in_the_law(b):
    b.space.setSize(0.5)
    b.species("X", 100)
    b.reaction("birth", {"X": 1}, {"X": 2}, "V * 0.1 * (X / 2) / 0.5")
    b.reaction("death", {"X": 1}, {}, "V * 0.11 * X")
    return law_after(30, 100, (0.05 * COUNTS, COUNTS + 1), (0.055 * COUNTS, COUNTS - 1))


def concentration_in_the_law(b):
    b.space.setSize(4)
    b.species("X", initialConcentration=25, hasOnlySubstanceUnits=False)
    b.reaction("birth", {"X": 1}, {"X": 2}, "0.1 * X")
    b.reaction("death", {"X": 1}, {}, "0.11 * X")
    return law_after(30, 100, (0.025 * COUNTS, COUNTS + 1), (0.0275 * COUNTS, COUNTS - 1))


def batches_from_a_boundary(b):
    b.params(k=99)
    b.species("X", 0)
    b.species("source", 0, boundaryCondition=True)
    b.species("sink", 0)
    b.reaction("arrival", {"source": 1}, {"X": 10}, "k", k=1)
    b.reaction("death", {"X": 1}, {"sink": 1}, "k * X", k=0.4)
    return law_after(30, 0, (1, COUNTS + 10), (0.4 * COUNTS, COUNTS - 1))


def dimers_without_their_monomers(b):
    b.species("X", 0)
    b.reaction("joining", {}, {"X": 1}, "0.001 * (100 - 2 * X) * (99 - 2 * X) / 2")
    b.reaction("parting", {"X": 1}, {}, "0.01 * X")
    joining = 0.001 * (100 - 2 * COUNTS) * (99 - 2 * COUNTS) / 2 * (COUNTS < 50)
    return law_after(30, 0, (joining, COUNTS + 1), (0.01 * COUNTS, COUNTS - 1))


def reset_between_outputs(b):
    b.species("X", 0)
    b.reaction("arrival", {}, {"X": 1}, "1")
    b.reaction("death", {"X": 1}, {}, "0.1 * X")
    b.event("time >= 22.5", X="20")
    return law_after(7.5, 20, (1, COUNTS + 1), (0.1 * COUNTS, COUNTS - 1))


def reset_at_a_level(b):
    b.species("P", 100)
    b.species("X", 0)
    b.reaction("joining", {"P": 2}, {"X": 1}, "0.001 * P * (P - 1) / 2")
    b.reaction("parting", {"X": 1}, {"P": 2}, "0.01 * X")
    b.event("X > 20", P="100", X="0")
    joining = 0.001 * (100 - 2 * COUNTS) * (99 - 2 * COUNTS) / 2 * (COUNTS <= 20)
    return law_after(30, 0, (joining, np.where(COUNTS < 20, COUNTS + 1, 0)), (0.01 * COUNTS, COUNTS - 1))


@pytest.mark.slow
@pytest.mark.parametrize("level", [(2, 4), (3, 2)])
@pytest.mark.parametrize(
    "build",
    [
        *(size_in_the_law, concentration_in_the_law, batches_from_a_boundary, dimers_without_their_monomers),
        *(reset_between_outputs, reset_at_a_level),
    ],
)
def test_the_count_has_the_law_of_the_master_equation(build, level, tmp_path):
    """By the Dvoretzky-Kiefer-Wolfowitz inequality a case fails by chance less than once in 100,000."""
    builder = Builder(*level)
    law = build(builder)
    last = epidsl.load(builder.save(tmp_path / "model.xml")).run(until=30, runs=RUNS, seed=1)["X"][:, -1]
    seen = np.bincount(last.astype(int), minlength=len(COUNTS)) / RUNS
    assert np.abs(np.cumsum(seen - law)).max() < 0.025
