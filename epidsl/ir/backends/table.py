"""The table back end: a program as rows of numbers, which one compiled loop interprets for all models.

The loop has the commonest operations itself. It calls generated functions for the values of the others, and for
the bounds and the partial derivatives of all. Those carry rounding errors through the code.
"""

from collections.abc import Iterable
from functools import cache
from itertools import accumulate, chain

import numpy as np

from epidsl.ir.backends import opcodes
from epidsl.ir.backends import source as printer
from epidsl.ir.backends.source import Lines, function, indented
from epidsl.ir.derivatives import Derivative
from epidsl.ir.operations import OPERATIONS, Dot, Operation
from epidsl.ir.program import Program, Stage

# These need the loop's own state: `opcodes` says what they do.
HOLD, HOLD_SIDE = Operation("hold", ("x",)), Operation("hold_side", ("x",))
STEPS = Operation("steps", ("time", "curve"))
RAMPS = Operation("ramps", ("time", "curve"), partials=lambda f, _time, curve: [f.ramp_derivative(curve)])

_BUILT_IN = {"times": opcodes.TIMES, "mass": opcodes.MASS, "plus": opcodes.PLUS, "minus": opcodes.MINUS}
_BUILT_IN |= {"over": opcodes.OVER}
OPCODES = {
    **{operation: _BUILT_IN.get(name, opcodes.GENERATED + n) for n, (name, operation) in enumerate(OPERATIONS.items())},
    HOLD: opcodes.HOLD,
    HOLD_SIDE: opcodes.HOLD_SIDE,
    STEPS: opcodes.STEPS,
    RAMPS: opcodes.RAMPS,
}


def encode(program: Program, registers: Iterable[int]) -> list[int]:
    """A row for each of the registers that is no leaf: the opcode, the register, and three operands."""
    code: list[int] = []
    for register in registers:
        if operation := program.operations[register]:
            operands = program.operands[register]
            if operation is STEPS or operation is RAMPS:
                operands = operands[0], int(program.values[operands[1]])
            if isinstance(operation, Dot):
                code += (opcodes.DOT, register, operands[0], 0, 0)
            else:
                code += (OPCODES[operation], register, *operands, 0, 0)[: opcodes.WIDTH]
    return code


def dot_tables(program: Program) -> tuple[np.ndarray, np.ndarray, list[int], list[int]]:
    """The weights and the terms of each DOT, each as the start of every register's row and all the rows end to end.

    Terms in consecutive registers are not listed.
    """
    dots = {register: own for register, own in enumerate(program.operations) if isinstance(own, Dot)}
    if not dots:
        return np.zeros(0), np.zeros(0), [], []
    lengths = np.zeros(len(program) + 1, int)
    lengths[1:][list(dots)] = [len(dot.weights) for dot in dots.values()]
    is_listed = cache(lambda terms: terms != tuple(range(terms[0], terms[0] + len(terms))))
    listed = [terms if register in dots and is_listed(terms) else () for register, terms in enumerate(program.operands)]
    starts, terms = [0, *accumulate(map(len, listed))], list(chain.from_iterable(listed))
    return np.cumsum(lengths), np.concatenate([dot.weights for dot in dots.values()]), starts, terms


_HEAD = [
    "from epidsl.ir.forms import intervals, scalars",
    "from epidsl.runtime.function_pointers import BOUND_SIGNATURE, VALUE_SIGNATURE",
    "from epidsl.runtime.jit import callback",
]


@cache
def values_source() -> str:
    cases = []
    for name, operation in OPERATIONS.items():
        operands = ", ".join(f"values[a[{k}]]" for k in range(operation.arity))
        cases += _case(OPCODES[operation], [f"values[register] = scalars.{name}({operands})"])
    return printer.module(
        [*_HEAD, *function("callback(VALUE_SIGNATURE)", "value(operation, register, a, values)", cases)]
    )


@cache
def bounds_and_partials_source() -> str:
    bounds, partials = [], []
    for name, operation in OPERATIONS.items():
        ranges = ", ".join(f"(low[a[{k}]], high[a[{k}]])" for k in range(operation.arity))
        bounds += _case(OPCODES[operation], [f"low[register], high[register] = intervals.{name}({ranges})"])
        partials += _case(OPCODES[operation], _partial_lines(operation)) if operation.partials else []
    bound = function("callback(BOUND_SIGNATURE)", "bound(operation, register, a, low, high)", bounds)
    partial = function("callback(BOUND_SIGNATURE)", "partial(operation, register, a, values, partials)", partials)
    return printer.module([*_HEAD, *bound, *partial])


def _case(number: int, lines: list[str]) -> list[str]:
    return [f"if operation == {number}:", *indented([*lines, "return"])]


def _partial_lines(operation: Operation) -> list[str]:
    program, code = Program(), Lines("scalars")
    known = {program.input(Stage.STATE): f"values[a[{k}]]" for k in range(operation.arity)}
    partials = program.evaluate(code, Derivative(program, {}).partials(program.emit(operation, *known)), known, repr)
    return [*code.lines, *(f"partials[register + {k}] = {partial}" for k, partial in enumerate(partials))]
