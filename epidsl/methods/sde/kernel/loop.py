"""Takes a group of runs from the start to the end. Each has its own time and its own step."""

import numpy as np

from epidsl.methods.ode.kernel.records import OdeRun, OdeStatus, OdeTables
from epidsl.methods.sde.kernel import pauses, vectors
from epidsl.methods.sde.kernel.floor import stop_at_zero
from epidsl.methods.sde.kernel.records import Input, Paths, Scheme
from epidsl.runtime.batch import Status
from epidsl.runtime.jit import hot, template
from epidsl.runtime.random.bits import begin_run


@template
def advance(tables: OdeTables, scheme: Scheme, run: Paths, solve: OdeRun) -> None:
    """In round 0 the lanes are opened, and in each later one they try a step."""
    for _ in range(run.budget):
        if run.steps > 0:
            vectors.draw_normals(tables, scheme, run)
            vectors.execute(tables, scheme, run)
            vectors.take_calm_steps(tables, scheme, run)
        busy = False
        for lane in range(run.lanes):
            if run.steps > 0 and run.calm[np.uint64(lane)] != 0.0:
                busy = True
            elif run.steps == 0 or run.next_row[lane] < len(run.times):
                busy = True
                if (
                    _open(tables, scheme, run, solve, lane)
                    if run.steps == 0
                    else _conclude(tables, scheme, run, solve, lane)
                ):
                    pauses.settle_lane(tables, scheme, run, solve, lane)
                if run.status != Status.GOING or solve.status != OdeStatus.GOING:
                    run.status, run.faulty_index = Status.BAD_RATE.value, lane
                    return
                _record(tables, run, lane)
        run.steps += 1
        if not busy:
            run.status = Status.FINISHED.value
            return


@hot
def _open(tables: OdeTables, scheme: Scheme, run: Paths, solve: OdeRun, lane: int) -> bool:
    leader = run.index
    run.index = leader + lane
    begin_run(run)
    run.index, run.origin[lane], run.salt[lane], run.next_row[lane] = leader, run.a, run.b, 0
    run.cells[tables.size * run.stride + lane] = run.start
    run.cells[(tables.size + Input.WISH.value) * run.stride + lane] = scheme.longest
    pauses.open_lane(tables, solve)
    return True


@hot
def _conclude(tables: OdeTables, scheme: Scheme, run: Paths, solve: OdeRun, lane: int) -> bool:
    """Sees to a step that is not calm. Tells whether the lane pauses, in which case `solve` has its state."""
    cells, stride = run.cells, run.stride
    if cells[scheme.error * stride + lane] > 1.0:
        return False
    if not cells[scheme.margin * stride + lane] >= 0.0:
        run.status = Status.BAD_RATE.value
        return False
    now = cells[scheme.later * stride + lane]
    pausing = now >= run.pause[lane] or cells[scheme.turned * stride + lane] != 0.0
    if cells[scheme.lowest * stride + lane] < 0.0:
        stop_at_zero(scheme, run, lane)
        pausing = pausing or len(tables.condition) > 0
    if pausing:
        pauses.resume_lane(tables, scheme, run, solve, lane)
    for unknown in range(tables.size):
        cells[unknown * stride + lane] = cells[scheme.reached[unknown] * stride + lane]
    cells[tables.size * stride + lane] = now
    return pausing


@hot
def _record(tables: OdeTables, run: Paths, lane: int) -> None:
    """Writes the rows that are due, and sets the lane's next stop."""
    rows, width, row = len(run.times), len(run.recorded), run.next_row[lane]
    time = tables.size * run.stride
    while row < rows and run.times[row] <= run.cells[time + lane]:
        offset = ((run.index + lane - run.first) * rows + row) * width
        for column in range(width):
            run.output[offset + column] = run.cells[run.recorded[column] * run.stride + lane]
        row += 1
    run.next_row[lane] = row
    stop = min(run.times[min(row, rows - 1)], run.pause[lane])
    run.cells[time + Input.STOP.value * run.stride + lane] = stop
    run.cells[time + Input.BRINK.value * run.stride + lane] = np.nextafter(stop, -np.inf)
