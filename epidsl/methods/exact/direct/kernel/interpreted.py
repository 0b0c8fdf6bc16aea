"""The direct method of `loop`, with the rates read from a table. It takes the same path, some ten times as slowly."""

import numpy as np

from epidsl.ir.backends.opcodes import WIDTH
from epidsl.methods.exact.direct.kernel.loop import BLOCK, DirectRun, draw_block, start
from epidsl.runtime.batch import Status, fail, record_before
from epidsl.runtime.block import Block, Floats, Indices
from epidsl.runtime.function_pointers import call
from epidsl.runtime.jit import kernel


class RateTable(Block):
    """`values` begins with the run's values and then its constants. `changes` has a row for each slot."""

    value_function: int
    code: Indices
    values: Floats
    rates: Indices
    sums: Floats
    changes: Floats


@kernel
def _find_sums(table: RateTable, run: DirectRun) -> bool:
    """Computes the running sums of the rates, and tells whether the rates are valid."""
    for slot in range(len(run.values)):
        table.values[slot] = run.values[slot]
    for k in range(len(run.constants)):
        table.values[len(run.values) + k] = run.constants[k]
    for at in range(0, len(table.code), WIDTH):
        call(table.value_function, table.code[at], table.code[at + 1], (table.code[at + 2 :], table.values))
    total, valid = 0.0, True
    for channel in range(len(table.rates)):
        rate = table.values[table.rates[channel]]
        total, valid = total + rate, valid and rate >= 0.0
        table.sums[channel] = total
    return valid and total < np.inf


@kernel
def advance(table: RateTable, run: DirectRun) -> None:
    channels = len(table.sums)
    for _ in range(run.budget):
        if run.status != Status.GOING:
            return
        if not run.started:
            start(run)
        if run.fired == run.drawn_from + BLOCK:
            draw_block(run)
        if not _find_sums(table, run):
            fail(run, Status.BAD_RATE, -1, np.nan)
            return
        position, total = run.fired - run.drawn_from, table.sums[channels - 1]
        later = run.time + run.draws[position] / abs(total)
        if not later <= run.times[run.row]:
            record_before(run, later)
            continue
        mark, fired = run.draws[position + BLOCK] * total, 0
        for channel in range(channels - 1):
            fired += table.sums[channel] <= mark
        for slot in range(len(run.values)):
            run.values[slot] += table.changes[slot * channels + fired]
        run.time, run.fired = later, run.fired + 1
