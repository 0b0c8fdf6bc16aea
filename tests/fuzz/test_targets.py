from contextlib import suppress
from random import Random

import pytest

import epidsl
from tests.fuzz.targets import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_a_target_reads_some_changed_seeds_and_refuses_the_others(name, here):
    target, random = TARGETS[name], Random(1)
    seeds, read = target.seeds(), 0
    for _ in range(100):
        with suppress(epidsl.Error):
            target.read(target.mutate(random.choice(seeds), random, seeds, target.words))
            read += 1
    assert 0 < read < 100
