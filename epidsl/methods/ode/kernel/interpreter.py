"""Interprets the code of the table back end: for values, for bounds on them, and for partial derivatives."""

import numpy as np

from epidsl.ir.backends.opcodes import DOT, GENERATED, HOLD, HOLD_SIDE, MASS, MINUS, OVER, PLUS, RAMPS, WIDTH
from epidsl.ir.forms import curves, intervals, scalars
from epidsl.methods.ode.kernel import lags
from epidsl.methods.ode.kernel.records import OdeRun, OdeTables
from epidsl.runtime.block import Floats, Indices
from epidsl.runtime.function_pointers import call
from epidsl.runtime.jit import hot, kernel


@hot
def copy(source: Floats, target: Floats) -> None:
    for register in range(len(source)):
        target[register] = source[register]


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
def signed_dot(tables: OdeTables, register: int, first: int, positive: Floats, negative: Floats, sign: float) -> float:
    """A DOT with the terms of its positive weights from one array, and `sign` times the others from another."""
    weights = tables.weights[tables.weight_start[register] : tables.weight_start[register + 1]]
    terms, total = tables.terms[tables.term_start[register] : tables.term_start[register + 1]], 0.0
    for k in range(len(weights)):
        term = np.uint64(terms[k]) if len(terms) else np.uint64(first + k)
        if weights[k] != 0.0:
            total += weights[k] * (positive[term] if weights[k] > 0.0 else sign * negative[term])
    return total


@kernel
def _dot(tables: OdeTables, register: int, first: int, values: Floats) -> float:
    """Eight partial sums let the processor overlap the additions, and give the same result on any processor."""
    weights = tables.weights[tables.weight_start[register] : tables.weight_start[register + 1]]
    if tables.term_start[register] == tables.term_start[register + 1]:
        terms, whole = values[first : first + len(weights)], len(weights) // 8
        a = b = c = d = e = f = g = h = 0.0
        for block in range(whole):
            a, b = a + _term(weights, terms, block, 0), b + _term(weights, terms, block, 1)
            c, d = c + _term(weights, terms, block, 2), d + _term(weights, terms, block, 3)
            e, f = e + _term(weights, terms, block, 4), f + _term(weights, terms, block, 5)
            g, h = g + _term(weights, terms, block, 6), h + _term(weights, terms, block, 7)
        for k in range(8 * whole, len(weights)):
            a += weights[k] * terms[k]
        total = ((a + b) + (c + d)) + ((e + f) + (g + h))
        if total == total:
            return total
    return signed_dot(tables, register, first, values, values, 1.0)


@hot
def _term(weights: Floats, terms: Floats, block: int, offset: int) -> float:
    return weights[np.uint64(8 * block + offset)] * terms[np.uint64(8 * block + offset)]


@kernel
def execute(tables: OdeTables, code: Indices, values: Floats, crossing: bool) -> None:
    for line in range(len(code) // WIDTH):
        at = WIDTH * line
        operation, register = code[at], code[at + 1]
        a, b = values[code[at + 2]], values[code[at + 3]]
        if operation <= MASS:
            product = a * b
            if product != product:
                product = 0.0 if operation == MASS and b == 0.0 else scalars.times(a, b)
            values[register] = product
        elif operation == PLUS:
            values[register] = a + b
        elif operation == MINUS:
            values[register] = a - b
        elif operation == OVER:
            values[register] = scalars.over(a, b)
        elif operation >= GENERATED:
            call(tables.value_function, operation, register, (code[at + 2 :], values))
        elif operation >= HOLD:
            values[register] = max(a, values[register]) if crossing and operation == HOLD_SIDE else a
        elif operation == DOT:
            values[register] = _dot(tables, np.int64(register), np.int64(code[at + 2]), values)
        else:
            values[register] = curve_at(tables, operation == RAMPS, code[at + 3], a)


@kernel
def bound(tables: OdeTables, code: Indices, low: Floats, high: Floats) -> None:
    """No step holds a knot, so within one a curve lies between its two ends."""
    for at in range(0, len(code), WIDTH):
        operation, register = code[at], code[at + 1]
        if operation == RAMPS:
            first = curve_at(tables, operation == RAMPS, code[at + 3], low[tables.size])
            last = curve_at(tables, operation == RAMPS, code[at + 3], high[tables.size])
            low[register], high[register] = intervals.between(first, last)
        elif operation == DOT:
            row, term = np.int64(register), np.int64(code[at + 2])
            least, most = signed_dot(tables, row, term, low, high, 1.0), signed_dot(tables, row, term, high, low, 1.0)
            low[register], high[register] = intervals.between(least, most)
        else:
            call(tables.bound_function, operation, register, (code[at + 2 :], low, high))


@kernel
def find_partials(tables: OdeTables, values: Floats, partials: Floats) -> None:
    """The derivative of each instruction of `rate_code` by each of its three operands."""
    code = tables.rate_code
    for line in range(len(code) // WIDTH):
        call(tables.partial_function, code[WIDTH * line], 3 * line, (code[WIDTH * line + 2 :], values, partials))


@kernel
def add_up(starts: Indices, terms: Indices, weights: Floats, values: Floats, sums: Floats) -> None:
    for row in range(len(sums)):
        total = 0.0
        for term in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            total += weights[term] * values[terms[term]]
        sums[row] = total


@hot
def is_sound(values: Floats) -> bool:
    """Whether all of them are numbers."""
    is_undefined = False
    for index in range(len(values)):
        is_undefined |= values[index] != values[index]
    return not is_undefined


@hot
def run_native(tables: OdeTables, address: int, code: Indices, values: Floats, sums: Floats) -> bool:
    """Runs the machine code that `ir.backends.llvm` has made of `code` and its sums. Tells whether there is any."""
    if address:
        call(address, tables.value_function, 0, (code, values, sums))
    return address != 0


@kernel
def refresh(tables: OdeTables, run: OdeRun, crossing: bool) -> None:
    """Computes every value for the present state, and sets the switches."""
    copy(run.state, run.values)
    run.values[tables.size] = run.time
    if len(tables.lagged):
        lags.read(tables, run, run.time, run.values)
    execute(tables, tables.full_code, run.values, crossing)
