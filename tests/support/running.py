"""Runs a model's text with a fixed seed."""

from functools import cache

import pytest

import epidsl

SEED = 1

# A small plain network has a kernel of its own. Any event, even one that never comes, brings the general kernel.
both_kernels = pytest.mark.parametrize(
    "kernel", ["", "\nvar unused_level\nat 1e9: set unused_level = 1\n"], ids=["direct", "general"]
)

_parsed = cache(epidsl.parse)


def run(text: str, times, runs: int = 1, **options):
    return _parsed(text).run("exact", times=times, runs=runs, **{"seed": SEED, "threads": 1, **options})


def path(text: str, name: str, times, **options) -> list[float]:
    """One column of a single run."""
    return run(text, times, **options)[name][0].tolist()
