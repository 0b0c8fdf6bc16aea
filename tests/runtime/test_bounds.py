"""CI runs the suite with NUMBA_BOUNDSCHECK=1, which is of use only if the checks reach kernels as built here."""

import numba
import pytest

from epidsl.runtime.cache import load

PEEK = """
from epidsl.runtime.block import Block, Floats, Indices
from epidsl.runtime.jit import entry, hot, kernel

class Table(Block):
    values: Floats
    places: Indices
    found: float

@hot
def value_at(table, place):
    return table.values[place]

@kernel
def first(table):
    return value_at(table, table.places[0])

@entry(Table)
def peek(table):
    table.found = first(table)
"""


@pytest.mark.skipif(not numba.config.BOUNDSCHECK, reason="bounds checks are off")
def test_a_kernel_cannot_read_past_an_array():
    module = load(PEEK, lambda: None)
    table = module.Table(values=[1.5, 2.5], places=[1])
    module.peek(table)
    assert table.found == 2.5
    with pytest.raises(IndexError):
        module.peek(module.Table(values=[1.5, 2.5], places=[2]))
