"""Takes a group of runs from the start to the end. Each has its own time and its own step."""

import numpy as np

from epidsl.runtime.batch import Status
from epidsl.runtime.bits import begin_run
from epidsl.runtime.flow.records import Flow, Solve
from epidsl.runtime.jit import hot, template
from epidsl.runtime.noise import pauses, vectors
from epidsl.runtime.noise.floor import stop_at_zero
from epidsl.runtime.noise.records import Input, Paths, Scheme


@template
def advance(net: Flow, scheme: Scheme, run: Paths, solve: Solve) -> None:
    """In round 0 the lanes are opened, and in each later one they try a step."""
    cells, stride, size, rows = run.cells, run.stride, net.size, len(run.times)
    time, wish = size * stride, (size + Input.WISH.value) * stride
    for _ in range(run.budget):
        if run.steps > 0:
            vectors.draw_normals(net, scheme, run)
            vectors.execute(net, scheme, run)
        run.time = np.inf
        for lane in range(run.lanes):
            if run.steps == 0:
                _seed(run, lane)
                pauses.open_lane(net, solve)
                now, pausing, cells[wish + lane] = run.start, True, scheme.longest
            elif run.next_row[lane] == rows:
                continue
            else:
                cells[wish + lane] = cells[scheme.wish * stride + lane]
                if cells[scheme.error * stride + lane] > 1.0:
                    run.time = min(run.time, cells[time + lane])
                    continue
                if not cells[scheme.margin * stride + lane] >= 0.0:
                    run.status, run.culprit = Status.BAD_RATE.value, lane
                    return
                now = cells[scheme.later * stride + lane]
                pausing = now >= run.pause[lane] or cells[scheme.turned * stride + lane] != 0.0
                if cells[scheme.lowest * stride + lane] < 0.0:
                    stop_at_zero(scheme, run, lane)
                    pausing = pausing or len(net.condition) > 0
                if pausing:
                    pauses.resume_lane(net, scheme, run, solve, lane)
                else:
                    for unknown in range(size):
                        cells[np.uint64(unknown * stride + lane)] = cells[scheme.reached[unknown] * stride + lane]
            if pausing:
                pauses.settle_lane(net, scheme, run, solve, lane)
                if solve.status != 0:
                    run.status, run.culprit = Status.BAD_AMOUNT.value, lane
                    return
            cells[time + lane], run.time = now, min(run.time, now)
            if pausing or now >= cells[time + Input.STOP.value * stride + lane]:
                _record(run, lane, now, time)
        run.steps += 1
        if run.time == np.inf:
            run.status = Status.FINISHED.value
            return


@hot
def _seed(run: Paths, lane: int) -> None:
    leader, earliest = run.index, run.time
    run.index = leader + lane
    begin_run(run)
    run.index, run.time = leader, earliest
    run.origin[lane], run.salt[lane], run.next_row[lane] = run.a, run.b, 0


@hot
def _record(run: Paths, lane: int, now: float, time: int) -> None:
    """Writes the rows that are due, and sets the lane's next stop. `time` is where the row of the times begins."""
    rows, width, row = len(run.times), len(run.recorded), run.next_row[lane]
    while row < rows and run.times[row] <= now:
        offset = ((run.index + lane - run.first) * rows + row) * width
        for column in range(width):
            run.output[offset + column] = run.cells[run.recorded[column] * run.stride + lane]
        row += 1
    run.next_row[lane] = row
    stop = min(run.times[min(row, rows - 1)], run.pause[lane])
    run.cells[time + Input.STOP.value * run.stride + lane] = stop
    run.cells[time + Input.BRINK.value * run.stride + lane] = np.nextafter(stop, -np.inf)
