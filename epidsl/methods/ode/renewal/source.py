"""The entries of the renewal kernel, which is the same for all models. They give it a place in the cache."""

LOOP = """\
from numba import float64, int64

from epidsl.methods.ode.kernel import events, interpreter, tolerances, steps, switches
from epidsl.methods.ode.kernel.records import OdeTables, OdeRun
from epidsl.runtime.jit import entry
from epidsl.methods.ode.renewal.kernel import loop, memory
from epidsl.methods.ode.renewal.kernel.records import WEIGHT, History


@entry(OdeTables, OdeRun)
def open_agenda(tables, run):
    events.open_agenda(tables, run)


@entry(OdeTables, OdeRun)
def settle_once(tables, run):
    run.unsettled = events.settle_once(tables, run)


@entry(OdeTables, OdeRun)
def find_stop(tables, run):
    steps.set_out(tables, run)


@entry(OdeTables, OdeRun, History)
def set_out(tables, run, past):
    loop.set_out(tables, run, past)


@entry(OdeTables, OdeRun, History)
def advance(tables, run, past):
    loop.advance(tables, run, past)


@entry(OdeTables, OdeRun, History, float64, float64[::1], float64[::1])
def derive(tables, run, past, time, state, derivative):
    loop.derive_with_past(tables, run, past, time, state, derivative)


@entry(OdeTables, OdeRun, float64[::1])
def find_turn(tables, run, turn):
    turn[0] = switches.first_turn(tables, run)


@entry(OdeTables, OdeRun)
def find_rounding(tables, run):
    tolerances.find_rounding(tables, run)


@entry(OdeTables, float64[::1], float64[::1])
def slopes(tables, values, partials):
    interpreter.slopes(tables, values, partials)


@entry(OdeTables, OdeRun, History)
def propose(tables, run, past):
    loop.propose(tables, run, past)


@entry(OdeRun, History)
def remember(run, past):
    for owner in range(len(past.states)):
        loop.remember(run, past, owner)


@entry(OdeTables, OdeRun, History)
def conclude(tables, run, past):
    loop.conclude(tables, run, past)


@entry(OdeRun, History, int64)
def count_anew(run, past, owner):
    loop.count_anew(run, past, owner)


@entry(History, float64[::1], float64, float64)
def weigh(past, row, time, hazard):
    row[WEIGHT] = memory.remaining(past, row, time, hazard)
"""
