"""Fires an arrow many times at once, and sorts those who enter a compartment with timed arrows into cohorts."""

import math

import numpy as np

from epidsl.ir.forms.scalars import snap
from epidsl.methods.cohorts.kernel import branches, pools
from epidsl.methods.cohorts.kernel.counts import binomial
from epidsl.methods.cohorts.kernel.records import ASKED, ATOM, CERTAIN, TABLED, BulkRun, BulkTables
from epidsl.methods.exact.general.kernel.clocks import first_exit
from epidsl.methods.exact.general.kernel.nodes import evaluate
from epidsl.methods.exact.general.kernel.start import start_run
from epidsl.runtime.batch import Status, fail
from epidsl.runtime.function_pointers import call, call_entry
from epidsl.runtime.jit import hot, kernel
from epidsl.runtime.random.bits import uniform

# Up to these numbers of entrants, drawing each stay is quicker than using a fixed table, or asking Python for one.
_FEW, _FEW_TO_ASK, _FEW_TO_ASK_EACH_TIME = 24, 400, 20_000
_PARTS_OF_A_LEAP, _GRAINS_OF_A_STAY = 8, 32
_MOST_LOOSE_COHORTS = 8192


@kernel
def start(tables: BulkTables, run: BulkRun) -> None:
    pools.empty_all(run)
    for arrow in range(len(run.waiting)):
        run.waiting[arrow] = 0.0
    start_run(tables, run)
    enter_aged(tables, run)


@hot
def branch(tables: BulkTables, run: BulkRun, arrow: int, number: float, time: float) -> None:
    """Divides the firings among the arrow's branches. Those of a rival arrow wait for `fire_rivals`."""
    first, end = branches.row(tables.outcome_start, arrow)
    run.firings[first] = number
    if end - first > 1 or tables.branch_program[np.uint64(arrow)] >= 0:
        _share(tables, run, arrow, number, time)


@kernel
def _share(tables: BulkTables, run: BulkRun, arrow: int, number: float, time: float) -> None:
    if tables.rival_group[arrow] >= 0:
        run.waiting[arrow], number = number, 0.0
    if number > 0.0:
        branches.weigh(tables, run, arrow, time)
        branches.share(tables, run, arrow, number)
    else:
        for outcome in range(tables.outcome_start[arrow], tables.outcome_start[arrow + 1]):
            run.firings[outcome] = 0.0


@hot
def fire_rivals(tables: BulkTables, run: BulkRun, group: int) -> None:
    run.group = group
    call_entry(tables.rival_function, tables, run)


@kernel
def _steps_at(tables: BulkTables, time: float) -> float:
    """The number of steps from their origin to that time, with the fraction of the last."""
    return snap((time - tables.step_origin) / tables.step_length, tables.step_origin / tables.step_length)


@kernel
def end_of_step(tables: BulkTables, number: float) -> float:
    return snap(tables.step_origin + number * tables.step_length, tables.step_origin)


@kernel
def take(tables: BulkTables, run: BulkRun) -> None:
    """Removes from the cohorts those who left by other arrows. Any who have not yet been admitted are removed later."""
    for pool in range(len(tables.pooled)):
        number = min(run.taken[pool], pools.total(run, pool))
        run.taken[pool] = 0.0 if tables.stepped else run.taken[pool] - number
        pools.remove(tables, run, pool, number)


@kernel
def admit(tables: BulkTables, run: BulkRun, begin: float, end: float) -> None:
    for pool in range(len(tables.pooled)):
        _admit(tables, run, pool, begin, end)


@hot
def _admit(tables: BulkTables, run: BulkRun, pool: int, begin: float, end: float) -> None:
    number, run.entering[pool] = run.entering[pool], 0.0
    enter(tables, run, tables.pooled[pool], number, begin, end)


@kernel
def release(tables: BulkTables, run: BulkRun, cohort: int) -> None:
    """Fires the timed arrow of a cohort for all its members at once."""
    arrow, number = tables.rated + run.exits[cohort], pools.size(run, cohort)
    run.last_arrow, run.last_event = arrow, -1
    pools.shrink(run, cohort, number)
    branch(tables, run, arrow, number, run.time)
    branches.apply(tables, run, arrow)
    if tables.rival_group[arrow] >= 0:
        fire_rivals(tables, run, tables.rival_group[arrow])
    first, end = branches.row(tables.outcome_start, arrow)
    for index in range(tables.clocked_start[first], tables.clocked_start[end]):
        _admit(tables, run, tables.pool[tables.clocked[index]], run.time, run.time)


@kernel
def adjust(tables: BulkTables, run: BulkRun, state: int, arrivals: float) -> None:
    if arrivals < 0:
        pools.remove(tables, run, tables.pool[state], -1.0 * arrivals)
    else:
        enter(tables, run, state, 1.0 * arrivals, run.time, run.time)


@kernel
def enter(tables: BulkTables, run: BulkRun, state: int, number: float, begin: float, end: float) -> None:
    """Adds `number` entrants, whose times of entry are uniform between `begin` and `end`."""
    if number <= 0.0:
        return
    kind, middle = tables.stay_kind[state], begin + 0.5 * (end - begin)
    few = _FEW if kind == TABLED else _FEW_TO_ASK_EACH_TIME if tables.stay_reads_time[state] else _FEW_TO_ASK
    if kind == CERTAIN:
        _enter_alike(tables, run, state, number, begin, end)
    elif kind == TABLED and (number > few or tables.fractional):
        first, last = tables.atom_start[state], tables.atom_start[state + 1]
        _share_out(tables, run, state, number, middle, end - begin, first, last)
    elif kind == ASKED and (number > few or tables.fractional):
        _ask(tables, run, state, number, middle, end - begin, 0)
    else:
        while number > 0.0 and run.status == Status.GOING:
            exit, time = _leaving(tables, run, state, begin + (end - begin) * uniform(run))
            pools.add(run, tables.pool[state], exit, time, time, 1.0)
            number -= 1.0


@kernel
def enter_aged(tables: BulkTables, run: BulkRun) -> None:
    for pool in range(len(tables.pooled)):
        state = tables.pooled[pool]
        if tables.age_program[state] >= 0 and run.values[state] > 0.0 and run.status == Status.GOING:
            _ask(tables, run, state, run.values[state], run.start, 0.0, 1)


@kernel
def _ask(tables: BulkTables, run: BulkRun, state: int, number: float, entry: float, width: float, aged: int) -> None:
    run.values[tables.time] = entry
    call(run.ask, state, aged, (run.values,))
    first = tables.atom_start[tables.time]
    _share_out(tables, run, state, number, entry, width, first, first + run.asked)


@kernel
def _leaving(tables: BulkTables, run: BulkRun, state: int, entry: float) -> tuple[int, float]:
    """The exit and leaving time of one entrant. With fixed steps, stays are rounded up before they are compared."""
    if not tables.stepped:
        return first_exit(tables, run, state, entry)
    winner, earliest, step = np.int64(tables.exit_start[state]), np.inf, np.floor(_steps_at(tables, entry))
    for exit in range(tables.exit_start[state], tables.exit_start[state + 1]):
        value = snap(evaluate(tables, run, tables.stay_program[exit], entry))
        stay = value if tables.stay_is_length[exit] else value - entry
        if not stay >= 0.0:
            fail(run, Status.BAD_STAY, tables.rated + exit, stay)
        steps = snap(value / tables.step_length) if tables.stay_is_length[exit] else _steps_at(tables, value)
        time = end_of_step(tables, max(np.ceil(steps) + (step if tables.stay_is_length[exit] else 0.0), step + 1.0))
        if time < earliest:
            winner, earliest = np.int64(exit), time
    return winner, earliest


@kernel
def _enter_alike(tables: BulkTables, run: BulkRun, state: int, number: float, begin: float, end: float) -> None:
    parts = _PARTS_OF_A_LEAP if end > begin and tables.stay_reads_time[state] else 1
    width = (end - begin) / parts
    for part in range(parts):
        entrants = binomial(tables, run, number, 1.0 / (parts - part))
        number -= entrants
        exit, time = _leaving(tables, run, state, begin + (part + 0.5) * width)
        grain = min(run.grain, (time - end) / _GRAINS_OF_A_STAY) if parts == 1 else 0.0
        if 0.0 < 2.0 * width < grain:
            _align(tables, run, tables.pool[state], exit, time, grain, entrants)
        else:
            _spread(run, tables.pool[state], exit, time, width if tables.stay_is_length[exit] else 0.0, entrants)


@kernel
def _spread(run: BulkRun, pool: int, exit: int, middle: float, width: float, number: float) -> None:
    """Adds a cohort that leaves over an interval. It must begin after now, or all of it would leave at once."""
    begin = max(middle - 0.5 * width, np.nextafter(run.time, np.inf)) if width > 0.0 else middle
    pools.add(run, pool, exit, begin, max(middle + 0.5 * width, begin), number)


@kernel
def _share_out(
    tables: BulkTables, run: BulkRun, state: int, number: float, entry: float, width: float, first: int, last: int
) -> None:
    # A grid would distort the leaving times of a single instant's entrants, so it is used only once cohorts are many.
    pool = tables.pool[state]
    is_loose = width == 0.0 and run.used[pool] - run.free_count[pool] < _MOST_LOOSE_COHORTS
    step = np.floor(_steps_at(tables, entry)) if tables.stepped else 0.0
    for atom in range(first, last):
        exit, stay = int(run.atoms[ATOM * atom]), run.atoms[ATOM * atom + 1]
        entrants = binomial(tables, run, number, run.atoms[ATOM * atom + 3])
        if entrants > 0.0 and not stay >= 0.0:
            fail(run, Status.BAD_STAY, tables.rated + exit, stay)
        elif entrants > 0.0:
            time = end_of_step(tables, step + stay) if tables.stepped else snap(entry + stay)
            span = math.hypot(width, run.atoms[ATOM * atom + 2])
            if is_loose:
                _spread(run, pool, exit, time, min(span, 2.0 * (time - run.time)), entrants)
            else:
                _align(tables, run, pool, exit, time, span, entrants)
        number -= entrants
        if number == 0.0:
            return


@kernel
def _align(tables: BulkTables, run: BulkRun, pool: int, exit: int, middle: float, width: float, number: float) -> None:
    """Divides a cohort between two cells of a time grid, keeping its mean, so that later cohorts can merge with it."""
    cell = 2.0 ** np.floor(np.log2(width)) if width > 0.0 else 0.0
    position = middle / cell - 0.5
    lower = np.floor(position)
    if not (abs(position) < 1e12 and lower * cell > run.time):
        _spread(run, pool, exit, middle, min(width, 2.0 * (middle - run.time)), number)
        return
    later = binomial(tables, run, number, position - lower)
    pools.add(run, pool, exit, lower * cell, (lower + 1.0) * cell, number - later)
    pools.add(run, pool, exit, (lower + 1.0) * cell, (lower + 2.0) * cell, later)
