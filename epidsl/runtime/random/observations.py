"""Draws one law of a `data` line, for each run and output time."""

from epidsl.runtime.batch import Batch
from epidsl.runtime.block import Counts, Floats, Indices
from epidsl.runtime.jit import kernel
from epidsl.runtime.random.bits import begin_run
from epidsl.runtime.random.draws import draw


class Draws(Batch):
    """`arguments` is (runs, times, operands) and `output` (runs, times). `numbers` has the number of each run."""

    form: int
    numbers: Counts
    arguments: Floats
    operands: Indices


@kernel
def draw_all(run: Draws) -> None:
    rows, width = len(run.times), len(run.operands)
    for place in range(len(run.numbers)):
        run.index = run.numbers[place]
        begin_run(run)
        for cell in range(place * rows, (place + 1) * rows):
            for operand in range(width):
                run.values[operand] = run.arguments[cell * width + operand]
            run.output[cell] = draw(run, run.form, run.values, run.operands)
