"""The record through which Python tells a kernel which runs to make, and the kernel reports back."""

from enum import IntEnum

from epidsl.runtime.block import Block, Counts, Floats, Indices, Word
from epidsl.runtime.jit import kernel

LARGEST_COUNT, LARGEST_REAL = 2.0**53, 1e300
# The verbs of actions.
ADD, REMOVE, MOVE, SET = range(4)


class Status(IntEnum):
    """Why a kernel returned. After a fault, `faulty_index` and `faulty_value` say where and with what value."""

    GOING = 0
    FINISHED = 1
    NEEDS_AGES = 2
    NEEDS_ROOM = 3
    BAD_RATE = 4
    BAD_BRANCHES = 5
    BAD_STAY = 6
    BAD_DRAW = 7
    BAD_AMOUNT = 8
    BAD_PERIOD = 9
    BAD_CONDITION = 10
    BAD_INITIAL = 11
    UNDECIDED = 12
    STUCK = 13
    OVERFLOW = 14
    QUEUE_FULL = 15
    BAD_DELAY = 16
    BAD_INTEGRAL = 17


class Stream(Block):
    """The state of an SFC64 generator."""

    a: Word
    b: Word
    c: Word
    counter: Word


class Batch(Stream):
    """Runs `first` to `last - 1`, of which `index` is under way. A kernel does `budget` steps, and can be resumed.

    `output` is (runs, times, recorded) and `events` (runs,), both from run `first` on.
    """

    key: Counts
    first: int
    last: int
    index: int
    budget: int
    status: int
    faulty_index: int
    faulty_value: float

    start: float
    times: Floats
    recorded: Indices
    output: Floats
    events: Counts

    started: int
    time: float
    row: int
    fired: int
    values: Floats


@kernel
def fail(run: Batch, status: Status, faulty_index: int, faulty_value: float) -> None:
    """The first fault stands: later ones may only follow from it."""
    if run.status == Status.GOING:
        run.status = status.value
        run.faulty_index = faulty_index
        run.faulty_value = faulty_value


@kernel
def record_before(run: Batch, time: float) -> bool:
    """Writes the rows for the output times before `time`, and tells whether the run is then over."""
    rows, width = len(run.times), len(run.recorded)
    while run.row < rows and run.times[run.row] < time:
        offset = ((run.index - run.first) * rows + run.row) * width
        for column in range(width):
            run.output[offset + column] = run.values[run.recorded[column]]
        run.row += 1
    if run.row < rows:
        return False
    run.events[run.index - run.first] = run.fired
    run.index += 1
    run.started = 0
    if run.index == run.last:
        run.status = Status.FINISHED.value
    return True
