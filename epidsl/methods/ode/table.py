"""The table back end: a program as rows of numbers, which one compiled loop interprets for all models.

The loop has the commonest operations itself. It calls generated functions for the values of the others, and for
the bounds and the partial derivatives of all. The stiff solver chains those into the Jacobian.
"""

from collections.abc import Iterable
from functools import cache

from epidsl.ir.backends import source as printer
from epidsl.ir.backends.source import Lines, function, indented
from epidsl.ir.derivatives import Derivative
from epidsl.ir.operations import OPERATIONS, Operation
from epidsl.ir.program import Program, Stage
from epidsl.methods.ode.kernel import records

# These need the loop's own state: `methods.ode.kernel.records` says what they do.
HOLD, HOLD_SIDE = Operation("hold", ("x",)), Operation("hold_side", ("x",))
STEPS = Operation("steps", ("time", "curve"))
RAMPS = Operation("ramps", ("time", "curve"), partials=lambda f, _time, curve: [f.ramp_derivative(curve)])

_BUILT_IN = {"times": records.TIMES, "mass": records.MASS, "plus": records.PLUS, "minus": records.MINUS}
_BUILT_IN |= {"over": records.OVER}
OPCODES = {
    **{operation: _BUILT_IN.get(name, records.GENERATED + n) for n, (name, operation) in enumerate(OPERATIONS.items())},
    HOLD: records.HOLD,
    HOLD_SIDE: records.HOLD_SIDE,
    STEPS: records.STEPS,
    RAMPS: records.RAMPS,
}


def encode(program: Program, registers: Iterable[int]) -> list[int]:
    """A row for each of the registers that is no leaf: the opcode, the register, and three operands."""
    code: list[int] = []
    for register in registers:
        if operation := program.operations[register]:
            operands = program.operands[register]
            if operation is STEPS or operation is RAMPS:
                operands = operands[0], int(program.values[operands[1]])
            code += (OPCODES[operation], register, *operands, 0, 0)[: records.WIDTH]
    return code


LOOP = """\
from numba import float64

from epidsl.methods.ode.kernel import events, loop, interpreter, reactants, tolerances, steps, switches
from epidsl.methods.ode.kernel.records import OdeTables, OdeRun
from epidsl.runtime.jit import entry


@entry(OdeTables, OdeRun)
def open_agenda(tables, run):
    events.open_agenda(tables, run)


@entry(OdeTables, OdeRun)
def advance(tables, run):
    loop.advance(tables, run)


@entry(OdeTables, OdeRun, float64, float64[::1], float64[::1])
def derive(tables, run, time, state, derivative):
    reactants.derive(tables, run, time, state, derivative)


@entry(OdeTables, OdeRun, float64[::1])
def find_turn(tables, run, turn):
    turn[0] = switches.first_turn(tables, run)


@entry(OdeTables, OdeRun)
def find_rounding(tables, run):
    tolerances.find_rounding(tables, run)


@entry(OdeTables, float64[::1], float64[::1])
def slopes(tables, values, partials):
    interpreter.slopes(tables, values, partials)


@entry(OdeTables, OdeRun)
def propose(tables, run):
    steps.propose(tables, run)


@entry(OdeTables, OdeRun)
def conclude(tables, run):
    steps.conclude(tables, run)
"""


@cache
def operations_source() -> str:
    values, bounds, slopes = [], [], []
    for name, operation in OPERATIONS.items():
        number, operands = OPCODES[operation], range(operation.arity)
        points = ", ".join(f"values[a[{k}]]" for k in operands)
        ranges = ", ".join(f"(low[a[{k}]], high[a[{k}]])" for k in operands)
        values += _case(number, [f"values[place] = scalars.{name}({points})"])
        bounds += _case(number, [f"low[place], high[place] = intervals.{name}({ranges})"])
        slopes += _case(number, _slope_lines(operation)) if operation.partials else []
    return printer.module(
        [
            "from epidsl.ir.forms import intervals, scalars",
            "from epidsl.runtime.jit import callback",
            "from epidsl.runtime.function_pointers import BOUND_SIGNATURE, VALUE_SIGNATURE",
            *function("callback(VALUE_SIGNATURE)", "value(operation, place, a, values)", values),
            *function("callback(BOUND_SIGNATURE)", "bound(operation, place, a, low, high)", bounds),
            *function("callback(BOUND_SIGNATURE)", "slope(operation, place, a, values, partials)", slopes),
        ]
    )


def _case(number: int, lines: list[str]) -> list[str]:
    return [f"if operation == {number}:", *indented([*lines, "return"])]


def _slope_lines(operation: Operation) -> list[str]:
    program, code = Program(), Lines("scalars")
    known = {program.input(Stage.STATE): f"values[a[{k}]]" for k in range(operation.arity)}
    partials = program.evaluate(code, Derivative(program, {}).partials(program.emit(operation, *known)), known, repr)
    return [*code.lines, *(f"partials[place + {k}] = {partial}" for k, partial in enumerate(partials))]
