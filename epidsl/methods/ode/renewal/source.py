"""The entry points of the renewal kernels, which are the same for all models. They give those a place in the cache."""

_HEAD = """\
from numba import float64, int64

from epidsl.methods.ode.kernel import events, steps
from epidsl.methods.ode.kernel.records import Bdf, OdeRun, OdeTables
from epidsl.methods.ode.renewal.kernel import loop, memory
from epidsl.methods.ode.renewal.kernel.records import WEIGHT, History
from epidsl.runtime.jit import entry
"""

STIFF_LOOP = f"""{_HEAD}

@entry(OdeTables, OdeRun, History, Bdf)
def advance(tables, run, past, bdf):
    loop.advance_stiff(tables, run, past, bdf)
"""

LOOP = f"""{_HEAD}

@entry(OdeTables, OdeRun)
def open_agenda(tables, run):
    events.open_agenda(tables, run)


@entry(OdeTables, OdeRun)
def fire_next_action(tables, run):
    run.at_stop = events.fire_next_action(tables, run)


@entry(OdeTables, OdeRun)
def find_stop(tables, run):
    steps.find_next_stop(tables, run)


@entry(OdeTables, OdeRun, History)
def derive_after_stop(tables, run, past):
    loop.derive_after_stop(tables, run, past)


@entry(OdeTables, OdeRun, History)
def advance(tables, run, past):
    loop.advance(tables, run, past)


@entry(OdeRun, History, int64)
def recount(run, past, owner):
    loop.recount(run, past, owner)


@entry(History, float64[::1], float64, float64)
def weigh(past, row, time, hazard):
    row[WEIGHT] = memory.remaining(past, row, time, hazard)
"""
