"""The stub that gives the loop for Itô equations a place in the cache. A model is a table, and compiles nothing."""

LOOP = """\
from epidsl.runtime.flow.records import Flow, Solve
from epidsl.runtime.jit import entry
from epidsl.runtime.noise import loop
from epidsl.runtime.noise.records import Paths, Scheme


@entry(Flow, Scheme, Paths, Solve)
def advance(net, scheme, run, solve):
    loop.advance(net, scheme, run, solve)
"""
