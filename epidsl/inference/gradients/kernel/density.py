"""The log density: from the parameters to the model's constants, through a solver, to the rows of the data; and back.

Each of those stages has an adjoint, which takes the derivatives by its results to those by its inputs.
"""

import math
from enum import IntEnum
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from epidsl.runtime.block import Block, Floats, Indices
from epidsl.runtime.function_pointers import call
from epidsl.runtime.jit import hot, kernel, template

# The first of the constants: the log prior, whether the model is valid, and whether its plan still holds.
PRIOR, IS_VALID, PLAN_HOLDS = range(3)
# The share by which parameters are moved to part two stops that coincide.
_NUDGE = 1e-8


class Verdict(IntEnum):
    """Where the machine code is `UNDECIDED`, the general solver must be asked."""

    FOUND = 0
    INVALID = 1
    UNDECIDED = 2


class Density(Block):
    verdict: int
    with_priors: int
    with_gradient: int
    likelihood: float
    # Whether a stop whose time follows the parameters coincides with another.
    has_tie: int

    # The addresses of functions. `fallback` has the signature of `density`, or is 0.
    generated: int
    prepare: int
    prepare_adjoint: int
    row: int
    solve: int
    solve_adjoint: int
    fallback: int
    # The addresses of the solver's blocks, which it is called with after this one.
    tables: int
    run: int
    tape: int

    low: Floats
    high: Floats
    point: Floats
    gradient: Floats
    constants: Floats
    constant_adjoints: Floats

    # What the solver records, followed by a 0. Each input of a row is the difference of two of those.
    output: Floats
    output_adjoints: Floats
    rows: int
    minuends: Indices
    subtrahends: Indices
    inputs: Floats
    # The adjoint of each input, and then the log-likelihood of the row.
    results: Floats
    # For each row, the numbers that follow from the data alone.
    table: Floats


@intrinsic
def invoke(_typing: Any, address: Any, arguments: Any) -> Any:
    """Calls a C function that gives a float. Each argument is a pointer, a block or an address."""

    def lower(_context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        values = [builder.extract_value(given[1], k) for k in range(len(arguments))]
        function = ir.FunctionType(ir.DoubleType(), [value.type for value in values])
        return builder.call(builder.inttoptr(given[0], function.as_pointer()), values)

    return types.float64(types.int64, arguments), lower


@hot
def clear(values: Floats) -> None:
    for index in range(len(values)):
        values[index] = 0.0


@kernel
def _add_rows(density: Density) -> float:
    """The log-likelihood. Its derivatives by the outputs and the constants come with it."""
    inputs, results, output, adjoints = density.inputs, density.results, density.output, density.output_adjoints
    count, width, total = len(inputs), len(density.table) // density.rows, 0.0
    clear(adjoints)
    clear(density.constant_adjoints)
    for row in range(density.rows):
        minuends, subtrahends = density.minuends[row * count :], density.subtrahends[row * count :]
        for index in range(count):
            inputs[index] = output[minuends[index]] - output[subtrahends[index]]
        arrays = density.constants, density.table[row * width :], inputs, density.constant_adjoints, results
        call(density.row, density.generated, 0, arrays)
        total += results[count]
        for index in range(count):
            adjoints[minuends[index]] += results[index]
            adjoints[subtrahends[index]] -= results[index]
    return total


@kernel
def _forward(density: Density) -> float:
    point, constants = density.point, density.constants
    density.verdict, density.has_tie = Verdict.INVALID.value, 0
    for index in range(len(point) if density.with_priors else 0):
        if not (density.low[index] <= point[index] <= density.high[index] and math.isfinite(point[index])):
            return -np.inf
    call(density.prepare, density.generated, 0, (point, constants))
    prior = constants[PRIOR] if density.with_priors else 0.0
    if constants[IS_VALID] != 1.0 or not math.isfinite(prior):
        return -np.inf
    density.verdict = Verdict.UNDECIDED.value
    if constants[PLAN_HOLDS] == 1.0:
        invoke(density.solve, (density, density.tables, density.run, density.tape))
    if density.verdict != Verdict.FOUND:
        return -np.inf
    density.likelihood = _add_rows(density)
    if not density.likelihood < np.inf:
        density.verdict = Verdict.UNDECIDED.value
    return prior + density.likelihood


@kernel
def _backward(density: Density) -> None:
    """Where stops coincide, the derivatives from the two sides may differ. It gives those from one side."""
    point = density.point
    if density.has_tie:
        for index in range(len(point)):
            nudge = _NUDGE * (abs(point[index]) or 1.0) * math.sqrt(index + 2.3)
            point[index] += nudge if point[index] - nudge < density.low[index] else -nudge
        if not _forward(density) > -np.inf:
            density.verdict = Verdict.UNDECIDED.value
    if density.verdict != Verdict.FOUND:
        return
    invoke(density.solve_adjoint, (density, density.tables, density.run, density.tape))
    call(density.prepare_adjoint, density.generated, 0, (point, density.constant_adjoints, density.gradient))
    for index in range(len(point)):
        if not math.isfinite(density.gradient[index]):
            density.verdict = Verdict.UNDECIDED.value


@template
def evaluate(values: Any, gradient: Any, density: Density) -> float:
    for index in range(len(density.point)):
        density.point[index] = values[index]
    total = _forward(density)
    if density.with_gradient and density.verdict == Verdict.FOUND and total > -np.inf:
        _backward(density)
        for index in range(len(density.point)):
            gradient[index] = density.gradient[index]
    if density.verdict == Verdict.UNDECIDED and density.fallback:
        return invoke(density.fallback, (values, gradient, density))
    return total
