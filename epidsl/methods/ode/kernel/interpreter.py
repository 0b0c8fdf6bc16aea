"""Runs code: values, their bounds and their slopes; and from the values, the sums of the fluxes."""

import numpy as np

from epidsl.ir.forms import curves, intervals, scalars
from epidsl.methods.ode.kernel.records import (
    GENERATED,
    HOLD,
    HOLD_SIDE,
    MASS,
    MINUS,
    OVER,
    PLUS,
    RAMPS,
    WIDTH,
    OdeRun,
    OdeTables,
)
from epidsl.runtime.block import Floats, Indices
from epidsl.runtime.function_pointers import call
from epidsl.runtime.jit import hot, kernel


@hot
def copy(source: Floats, target: Floats) -> None:
    for place in range(len(source)):
        target[place] = source[place]


@kernel
def count_up_to(ordered: Floats, value: float) -> int:
    passed, ahead = 0, len(ordered)
    while passed < ahead:
        middle = (passed + ahead) // 2
        if ordered[middle] <= value:
            passed = middle + 1
        else:
            ahead = middle
    return passed


@kernel
def curve_at(tables: OdeTables, linear: bool, curve: int, time: float) -> float:
    row = tables.curves[tables.curve_start[curve] : tables.curve_start[curve + 1]]
    knots = len(row) // 2
    passed = count_up_to(row[:knots], time)
    first = row[knots + max(passed - 1, 0)]
    if not linear or passed == 0 or passed == knots:
        return first
    return curves.on_piece(time, row[passed - 1], row[passed], first, row[knots + passed])


@kernel
def execute(tables: OdeTables, code: Indices, values: Floats, crossing: bool) -> None:
    for line in range(len(code) // WIDTH):
        at = WIDTH * line
        operation, place = code[at], code[at + 1]
        a, b = values[code[at + 2]], values[code[at + 3]]
        if operation <= MASS:
            product = a * b
            if product != product:
                product = 0.0 if operation == MASS and b == 0.0 else scalars.times(a, b)
            values[place] = product
        elif operation == PLUS:
            values[place] = a + b
        elif operation == MINUS:
            values[place] = a - b
        elif operation == OVER:
            values[place] = scalars.over(a, b)
        elif operation >= GENERATED:
            call(tables.value_function, operation, place, (code[at + 2 :], values))
        elif operation >= HOLD:
            values[place] = max(a, values[place]) if crossing and operation == HOLD_SIDE else a
        else:
            values[place] = curve_at(tables, operation == RAMPS, code[at + 3], a)


@kernel
def bound(tables: OdeTables, code: Indices, low: Floats, high: Floats) -> None:
    """No step holds a knot, so within one a curve lies between its two ends."""
    for at in range(0, len(code), WIDTH):
        operation, place = code[at], code[at + 1]
        if operation == RAMPS:
            first = curve_at(tables, operation == RAMPS, code[at + 3], low[tables.size])
            last = curve_at(tables, operation == RAMPS, code[at + 3], high[tables.size])
            low[place], high[place] = intervals.between(first, last)
        else:
            call(tables.bound_function, operation, place, (code[at + 2 :], low, high))


@kernel
def slopes(tables: OdeTables, values: Floats, partials: Floats) -> None:
    """The derivative of each instruction of `rate_code` by each of its three operands."""
    code = tables.rate_code
    for line in range(len(code) // WIDTH):
        call(tables.slope_function, code[WIDTH * line], 3 * line, (code[WIDTH * line + 2 :], values, partials))


@kernel
def add_fluxes(tables: OdeTables, values: Floats, derivative: Floats) -> bool:
    """Tells whether every sum is a number."""
    check = 0.0
    for unknown in range(tables.size):
        total = 0.0
        for term in range(np.uint64(tables.flux_start[unknown]), np.uint64(tables.flux_start[unknown + 1])):
            total += tables.deltas[term] * values[tables.fluxes[term]]
        derivative[unknown] = total
        check += total
    return check == check


@kernel
def refresh(tables: OdeTables, run: OdeRun, crossing: bool) -> None:
    """Computes every value for the present state, and sets the switches."""
    copy(run.state, run.values)
    run.values[tables.size] = run.time
    execute(tables, tables.full_code, run.values, crossing)
