"""The entries of the renewal kernel, which is the same for all models. They give it a place in the cache."""

LOOP = """\
from numba import float64, int64

from epidsl.methods.ode.kernel import events, interpreter, tolerances, steps, switches
from epidsl.methods.ode.kernel.records import Flow, Solve
from epidsl.runtime.jit import entry
from epidsl.methods.ode.renewal.kernel import loop, memory
from epidsl.methods.ode.renewal.kernel.records import WEIGHT, History


@entry(Flow, Solve)
def open_agenda(net, run):
    events.open_agenda(net, run)


@entry(Flow, Solve)
def settle_once(net, run):
    run.unsettled = events.settle_once(net, run)


@entry(Flow, Solve)
def find_stop(net, run):
    steps.set_out(net, run)


@entry(Flow, Solve, History)
def set_out(net, run, past):
    loop.set_out(net, run, past)


@entry(Flow, Solve, History)
def advance(net, run, past):
    loop.advance(net, run, past)


@entry(Flow, Solve, History, float64, float64[::1], float64[::1])
def derive(net, run, past, time, state, derivative):
    loop.derive_with_past(net, run, past, time, state, derivative)


@entry(Flow, Solve, float64[::1])
def find_turn(net, run, turn):
    turn[0] = switches.first_turn(net, run)


@entry(Flow, Solve)
def find_rounding(net, run):
    tolerances.find_rounding(net, run)


@entry(Flow, float64[::1], float64[::1])
def slopes(net, values, partials):
    interpreter.slopes(net, values, partials)


@entry(Flow, Solve, History)
def propose(net, run, past):
    loop.propose(net, run, past)


@entry(Solve, History)
def remember(run, past):
    for owner in range(len(past.states)):
        loop.remember(run, past, owner)


@entry(Flow, Solve, History)
def conclude(net, run, past):
    loop.conclude(net, run, past)


@entry(Solve, History, int64)
def count_anew(run, past, owner):
    loop.count_anew(run, past, owner)


@entry(History, float64[::1], float64, float64)
def weigh(past, row, time, hazard):
    row[WEIGHT] = memory.remaining(past, row, time, hazard)
"""
