"""Interprets a step's instructions on all lanes at once, and draws their normal numbers."""

import math

import numpy as np

from epidsl.ir.backends.opcodes import GENERATED, RAMPS, WIDTH
from epidsl.ir.forms import scalars
from epidsl.methods.ode.kernel.interpreter import curve_at
from epidsl.methods.ode.kernel.records import OdeTables
from epidsl.methods.sde.kernel import records as op
from epidsl.methods.sde.kernel.records import Input, Paths, StepScheme
from epidsl.runtime.function_pointers import call
from epidsl.runtime.jit import hot, kernel
from epidsl.runtime.random.counter_based import as_float, as_word, cubic, minus_log, times_plus, to_pair, word_at

_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(9))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(9))


@kernel
def execute(tables: OdeTables, scheme: StepScheme, run: Paths) -> None:
    """Unsigned indices and one plain loop for each operation let LLVM use vectors."""
    code, cells, stride, lanes = scheme.code, run.cells, np.uint64(run.stride), np.uint64(run.lanes)
    for at in range(0, len(code), WIDTH):
        operation, to, a, b = code[at], code[at + 1] * stride, code[at + 2] * stride, code[at + 3] * stride
        if operation == op.TIMES:
            for k in range(lanes):
                cells[to + k] = cells[a + k] * cells[b + k]
        elif operation == op.ACCRUE:
            c = code[at + 4] * stride
            for k in range(lanes):
                cells[to + k] = cells[a + k] * cells[b + k] + cells[c + k]
        elif operation == op.DEDUCT:
            c = code[at + 4] * stride
            for k in range(lanes):
                cells[to + k] = cells[c + k] - cells[a + k] * cells[b + k]
        elif operation == op.PLUS:
            for k in range(lanes):
                cells[to + k] = cells[a + k] + cells[b + k]
        elif operation == op.MINUS:
            for k in range(lanes):
                cells[to + k] = cells[a + k] - cells[b + k]
        elif operation == op.MASS:
            for k in range(lanes):
                product = scalars.times(cells[a + k], cells[b + k])
                cells[to + k] = 0.0 if cells[b + k] == 0.0 else product
        elif operation == op.OVER:
            for k in range(lanes):
                cells[to + k] = scalars.over(cells[a + k], cells[b + k])
        elif operation == op.MINIMUM:
            for k in range(lanes):
                cells[to + k] = scalars.minimum(cells[a + k], cells[b + k])
        elif operation == op.MAXIMUM:
            for k in range(lanes):
                cells[to + k] = scalars.maximum(cells[a + k], cells[b + k])
        elif operation == op.ABSOLUTE:
            for k in range(lanes):
                cells[to + k] = abs(cells[a + k])
        elif operation == op.SQRT:
            for k in range(lanes):
                cells[to + k] = np.sqrt(cells[a + k])
        elif operation == op.CEIL:
            for k in range(lanes):
                cells[to + k] = np.ceil(cells[a + k])
        elif operation == op.LESS:
            for k in range(lanes):
                cells[to + k] = scalars.less(cells[a + k], cells[b + k])
        elif operation == op.FINITE:
            for k in range(lanes):
                cells[to + k] = cells[a + k] if abs(cells[a + k]) < np.inf else 0.0
        elif operation == op.WIDEN:
            for k in range(lanes):
                width, size = cells[a + k], abs(cells[b + k])
                cells[to + k] = size if (width < size) & (size < np.inf) else width
        elif operation == op.POISSON:
            for k in range(lanes):
                cells[to + k] = _poisson(cells[a + k], cells[b + k]) if cells[a + k] > 0.0 else 0.0
        elif operation == op.COMPILED:
            call(scheme.function, code[at + 1], run.lanes, (cells,))
        else:
            _lane_by_lane(tables, scheme, run, at)


@kernel
def _poisson(mean: float, normal: float) -> float:
    """By inversion. The first test spares the functions where the answer is surely 0."""
    if mean < 0.15 and normal < 1.0:
        return 0.0
    count, term, left = 0.0, math.exp(-mean), 0.5 * math.erfc(-normal * math.sqrt(0.5))
    while left > term > 1e-30:
        left -= term
        count += 1.0
        term *= mean / count
    return count


@kernel
def _lane_by_lane(tables: OdeTables, scheme: StepScheme, run: Paths, at: int) -> None:
    code, cells = scheme.code, run.cells
    operation, to = code[at] - op.CALLED, code[at + 1] * run.stride
    for lane in range(run.lanes):
        for operand in range(3):
            run.operands[operand] = code[at + 2 + operand] * run.stride + lane
        if operation >= GENERATED:
            call(tables.value_function, operation, to + lane, (run.operands, cells))
        else:
            cells[to + lane] = curve_at(tables, operation == RAMPS, int(cells[run.operands[1]]), cells[run.operands[0]])


@kernel
def take_accepted_steps(tables: OdeTables, scheme: StepScheme, run: Paths) -> None:
    cells, accepted, stride, lanes = run.cells, run.accepted, np.uint64(run.stride), np.uint64(run.lanes)
    error, margin = np.uint64(scheme.error) * stride, np.uint64(scheme.margin) * stride
    lowest, switched = np.uint64(scheme.lowest) * stride, np.uint64(scheme.switched) * stride
    later, stop = np.uint64(scheme.later) * stride, np.uint64(tables.size + Input.STOP.value) * stride
    for k in range(lanes):
        is_valid = (cells[error + k] <= 1.0) & (cells[margin + k] >= 0.0) & (cells[lowest + k] >= 0.0)
        accepted[k] = 1.0 if is_valid & (cells[switched + k] == 0.0) & (cells[later + k] < cells[stop + k]) else 0.0
    for row in range(tables.size + 1):
        to, reached = np.uint64(row) * stride, scheme.reached[row] * stride if row < tables.size else later
        for k in range(lanes):
            new, old = cells[reached + k], cells[to + k]
            cells[to + k] = new if accepted[k] != 0.0 else old
    to, next_step = np.uint64(tables.size + Input.NEXT_STEP.value) * stride, np.uint64(scheme.next_step) * stride
    for k in range(lanes):
        cells[to + k] = cells[next_step + k]


@hot
def _polynomial(terms: tuple, x: float) -> float:
    fourth = (x * x) * (x * x)
    late = times_plus(fourth, terms[8], cubic(terms[4:], x))
    return times_plus(fourth, late, cubic(terms, x))


@kernel
def draw_normals(tables: OdeTables, scheme: StepScheme, run: Paths) -> None:
    """The Box–Muller transform of words that depend only on the run and the step. Rows are filled in pairs."""
    cells, origin, salt = run.cells, run.origin, run.salt
    for process in range(0, scheme.processes, 2):
        row, counter = tables.size + Input.NORMALS.value + process, run.steps * (scheme.processes + 1) + process
        first, second = cells[row * run.stride :], cells[(row + 1) * run.stride :]
        for k in range(np.uint64(run.lanes)):
            first[k] = as_float(word_at(np.uint64(origin[k]), np.uint64(salt[k]), counter))
        for k in range(np.uint64(run.lanes)):
            first[k], second[k] = to_pair(as_word(first[k]))
        for k in range(np.uint64(run.lanes)):
            first[k] = 2.0 * minus_log(first[k])
        for k in range(np.uint64(run.lanes)):
            radius, half = np.sqrt(first[k]), math.pi * (second[k] - 0.5)
            sine, cosine = half * _polynomial(_SINE, half * half), _polynomial(_COSINE, half * half)
            first[k] = radius * (1.0 - 2.0 * sine * sine)
            second[k] = radius * 2.0 * sine * cosine
