"""The tables that describe one step of an Itô equation to the kernel, and the state of a group of runs.

Every value is a row of `Paths.cells`, with a column for each run. The first rows are the unknowns of the
deterministic limit, then the time, then those of `Input`, then a standard normal number for each Wiener process.
"""

from enum import IntEnum

from epidsl.runtime.batch import Batch
from epidsl.runtime.block import Block, Counts, Flags, Floats, Indices

# An instruction is laid out as in `methods.ode.kernel`. ACCRUE is c + a * b, and DEDUCT c - a * b.
# FINITE gives 0 for what is not finite. WIDEN is the greater of a and |b|, or a if b is not finite.
# POISSON turns the normal number b into a count with mean a.
# COMPILED calls `StepScheme.function` for the stretch of instructions whose number is in place of its result.
# The numbers from CALLED up are those of `methods.ode.kernel`, which are done lane by lane.
TIMES, ACCRUE, DEDUCT, MASS, PLUS, MINUS, OVER, MINIMUM = range(8)
MAXIMUM, ABSOLUTE, SQRT, CEIL, LESS, FINITE, WIDEN, POISSON, COMPILED, CALLED = range(8, 18)


class Input(IntEnum):
    """Rows, counted from that of the time."""

    # No step passes STOP. BEFORE_STOP is the float before it, where what changes at the stop has not yet changed.
    STOP = 1
    BEFORE_STOP = 2
    # The step size that the last step's error suggests.
    NEXT_STEP = 3
    NORMALS = 4


class StepScheme(Block):
    code: Indices
    function: int
    processes: int

    # The rows of the results. `error` does not depend on the noise, and above 1 the step is to be tried again.
    # `margin` is below 0, or no number, if a rate is invalid or a value undefined. `lowest` is the least value of
    # those that may not be negative, and `switched` is not 0 if something that a condition reads has changed sides.
    reached: Indices
    later: int
    half_step: int
    next_step: int
    error: int
    margin: int
    lowest: int
    switched: int

    # The step as a list of moves, each of which adds `delta` times `amount` to an unknown; a rate acts for half a step.
    # The moves of one channel belong together, as what an arrow takes and what it gives do.
    unknown: Indices
    delta: Floats
    amount: Indices
    is_rate: Flags
    channel: Indices
    is_floored: Flags

    longest: float


class Paths(Batch):
    """Runs `index` to `index + lanes - 1` go together. After a fault, `faulty_index` is the lane that met it."""

    cells: Floats
    stride: int
    lanes: int
    steps: int
    operands: Indices

    # For each lane. `pause` is the next time at which events and switches must be checked.
    # `accepted` is 1 if the last step was valid and reached no stop, so that it needs no handling by lane.
    accepted: Floats
    origin: Counts
    salt: Counts
    next_row: Counts
    pause: Floats
    # A row for each lane of those fields of a `OdeRun` that last from one pause to the next.
    agenda_times: Floats
    agenda_ticks: Floats
    holds: Flags

    # For cutting a step short at 0.
    gain: Floats
    loss: Floats
    share: Floats
    cut: Floats
