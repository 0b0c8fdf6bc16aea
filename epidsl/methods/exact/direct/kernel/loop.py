"""Gillespie's (1977) direct method, with the state in the processor's registers.

With rates a_j and their sum a, the next firing comes after an exponential wait of mean 1 / a, and is that of arrow j
with probability a_j / a. It is picked by a mark, a uniform number in (0, a), among the running sums of the rates.

The model supplies functions on tuples, which are inlined. `load` and `store` move the state from and to an array.
`careful_rates` gives the running sums and the least rate. `rates` is quicker, but may give invalid numbers for valid
rates, as with 0 / 0 for an empty group. `fire` gives the state after the arrow on which a mark falls.
"""

from collections.abc import Callable

import numpy as np

from epidsl.runtime.batch import Batch, Status, fail, record_before
from epidsl.runtime.block import Floats
from epidsl.runtime.jit import hot, kernel, template
from epidsl.runtime.random.bits import begin_run
from epidsl.runtime.random.counter_based import as_float, to_waits_and_marks, word_at

BLOCK = 64
# `advance` guesses the next arrow from older rates. With more channels than this, it would guess wrong too often.
FEW_CHANNELS = 4
_NEXT, _MARKS = np.uint64(1), np.uint64(BLOCK)


class DirectRun(Batch):
    """`draws` has a block of unit waits, one of marks and a spare one, for the events from number `drawn_from` on.

    In a sweep `points` has, for each point, the initial state and then the constants. `index` then counts through
    `per_point` runs of each point in turn, whose own numbers start at `first_of_point`. If that is -1, no two runs
    share a number.
    """

    initial: Floats
    constants: Floats
    draws: Floats
    drawn_from: int
    points: Floats
    per_point: int
    first_of_point: int


@kernel
def begin_at_point(run: DirectRun) -> None:
    index = run.index
    if run.per_point:
        point, states, constants = index // run.per_point, len(run.initial), len(run.constants)
        for slot in range(states):
            run.initial[slot] = run.points[point * (states + constants) + slot]
        for k in range(constants):
            run.constants[k] = run.points[point * (states + constants) + states + k]
        if run.first_of_point >= 0:
            run.index = run.first_of_point + index - point * run.per_point
    begin_run(run)
    run.index = index


@kernel
def draw_block(run: DirectRun) -> None:
    draws, origin, key, first = run.draws, run.a, run.b, run.fired
    run.drawn_from = first
    for k in range(BLOCK):
        draws[k] = as_float(word_at(origin, key, first + k))
    to_waits_and_marks(draws, 0, BLOCK)


@kernel
def start(run: DirectRun) -> None:
    begin_at_point(run)
    run.drawn_from = -BLOCK
    for node in range(len(run.values)):
        run.values[node] = run.initial[node]


@hot
def _agreement(sums: tuple, mark: float, other_sums: tuple, other_mark: float, wait: float) -> float:
    """Above 0 only if both marks fall on the same arrow and `wait` is above 0, which it is not for an invalid total."""
    least = wait
    for channel in range(len(sums) - 1):
        product = (mark - sums[channel]) * (other_mark - other_sums[channel])
        least = product if product < least else least
    return least


@template
def advance(
    run: DirectRun, load: Callable, store: Callable, rates: Callable, careful_rates: Callable, fire: Callable
) -> None:
    """The two inner loops make no calls, which would push the state out of registers."""
    for _ in range(run.budget // BLOCK):
        if run.status != Status.GOING:
            return
        if not run.started:
            start(run)
        if run.fired == run.drawn_from + BLOCK:
            draw_block(run)
        state, constants = load(run.values, run.constants)
        time, output_time, position = run.time, run.times[run.row], np.uint64(run.fired - run.drawn_from)
        later, valid = time, True
        while position < BLOCK:
            older, least = careful_rates(state, constants)
            later, valid = time + run.draws[position] / abs(older[-1]), (least >= 0.0) & (older[-1] < np.inf)
            if not (valid and later <= output_time):
                break
            time, state = later, fire(state, older, run.draws[position + _MARKS] * older[-1])
            position += _NEXT
            # The same step again, for as long as the older rates pick the same arrow as the present ones. The path is
            # the same, but the processor can go on to the next state without waiting for the rates of this one.
            while position < BLOCK and len(older) <= FEW_CHANNELS:
                sums, least = rates(state, constants)
                wait, share = run.draws[position] / sums[-1], run.draws[position + _MARKS]
                later, margin = time + wait, _agreement(older, share * older[-1], sums, share * sums[-1], wait)
                if not (margin > 0.0 and later <= output_time and least >= 0.0):
                    break
                time, state = later, fire(state, older, share * older[-1])
                position += _NEXT
        store(run.values, state)
        run.time, run.fired = time, run.drawn_from + np.int64(position)
        if not valid:
            fail(run, Status.BAD_RATE, -1, np.nan)
        elif position < BLOCK:
            # The event that lies beyond the output time is worked out again, from the same numbers.
            record_before(run, later)
