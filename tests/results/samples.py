"""Results made from arrays."""

from dataclasses import replace
from itertools import product

import numpy as np

from epidsl.results.columns import Variable, column_names
from epidsl.results.result import Provenance, Result

SEED = 2**100 + 1


def variable(name, kind="compartment", /, **axes):
    return Variable(name, kind, tuple(axes), tuple(map(tuple, axes.values())), tuple(product(*axes.values())))


def result_of(variables, values=None, runs=3, times=4, **provenance):
    if values is None:
        values = np.random.default_rng(1).gamma(2, 50, (runs, times, len(column_names(variables))))
    runs, times, _ = np.shape(values)
    origin = replace(Provenance("SIR", "day", "exact", SEED, "masks", ("beta=0.4",)), **provenance)
    return Result(np.arange(times) / 2, values, variables, np.full(runs, 1000), origin)


MIXED = (
    variable("S", a=["child", "0-4", "x,y"]),
    replace(variable("I", n=[0, 1], m=[0, 1]), members=((0, 1), (1, 0), (1, 1))),
    variable("level", "var"),
    variable("хворі", "observable"),
)
MIXED_COLUMNS = ["S[child]", 'S["0-4"]', 'S["x,y"]', "I[0,1]", "I[1,0]", "I[1,1]", "level", "хворі"]
