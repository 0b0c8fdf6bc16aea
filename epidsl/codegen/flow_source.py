"""The generated part of the deterministic kernels: the value, the bounds and the slopes of each operation.

A model is a list of these operations, so the source is the same for all models.
"""

from functools import cache

from epidsl.codegen import printer
from epidsl.codegen.printer import Lines, function, indented
from epidsl.model.expressions import Expr, fold
from epidsl.runtime.flow.records import GENERATED, MASS, MINUS, OVER, PLUS, TIMES
from epidsl.symbolic.derivatives import OPERANDS, partials

_SMOOTH = {
    **dict.fromkeys(("negative", "exp", "log", "log10", "sqrt", "sin", "cos", "tan", "tanh", "absolute"), 1),
    **dict.fromkeys(("power", "minimum", "maximum"), 2),
    "choose": 3,
}
_FLAT = {
    **dict.fromkeys(("floor", "ceil", "negation"), 1),
    **dict.fromkeys(("less", "at_most", "greater", "at_least", "equal", "both", "either"), 2),
    # Only of what stays as it is between stops.
    "mod": 2,
}
_BASIC = {TIMES: "times", MASS: "times", PLUS: "plus", MINUS: "minus", OVER: "over"}
_NAMES = _BASIC | dict(enumerate([*_SMOOTH, *_FLAT], GENERATED))
NUMBERS = {name: number for number, name in _NAMES.items() if number != MASS}

LOOP = """\
from numba import float64

from epidsl.runtime.flow import events, loop, rates, reactants, scales, steps, switches
from epidsl.runtime.flow.records import Flow, Solve
from epidsl.runtime.jit import entry


@entry(Flow, Solve)
def open_agenda(net, run):
    events.open_agenda(net, run)


@entry(Flow, Solve)
def advance(net, run):
    loop.advance(net, run)


@entry(Flow, Solve, float64, float64[::1], float64[::1])
def derive(net, run, time, state, derivative):
    reactants.derive(net, run, time, state, derivative)


@entry(Flow, Solve, float64[::1])
def find_turn(net, run, turn):
    turn[0] = switches.first_turn(net, run)


@entry(Flow, Solve)
def find_rounding(net, run):
    scales.find_rounding(net, run)


@entry(Flow, float64[::1], float64[::1])
def slopes(net, values, partials):
    rates.slopes(net, values, partials)


@entry(Flow, Solve)
def propose(net, run):
    steps.propose(net, run)


@entry(Flow, Solve)
def conclude(net, run):
    steps.conclude(net, run)
"""


@cache
def operations_source() -> str:
    values, bounds, slopes = [], [], []
    for number, name in _NAMES.items():
        operands = range((_SMOOTH | _FLAT).get(name, 2))
        points = ", ".join(f"values[a[{k}]]" for k in operands)
        ranges = ", ".join(f"(low[a[{k}]], high[a[{k}]])" for k in operands)
        values += _case(number, [f"values[place] = scalars.{name}({points})"])
        bounds += _case(number, [f"low[place], high[place] = intervals.{name}({ranges})"])
        slopes += [] if name in _FLAT else _case(number, _slope_lines(name, len(operands)))
    return printer.module(
        [
            "from epidsl.maths import intervals, scalars",
            "from epidsl.runtime.jit import callback",
            "from epidsl.runtime.linkage import BOUND_SIGNATURE, VALUE_SIGNATURE",
            *function("callback(VALUE_SIGNATURE)", "value(operation, place, a, values)", values),
            *function("callback(BOUND_SIGNATURE)", "bound(operation, place, a, low, high)", bounds),
            *function("callback(BOUND_SIGNATURE)", "slope(operation, place, a, values, partials)", slopes),
        ]
    )


def _case(number: int, lines: list[str]) -> list[str]:
    return [f"if operation == {number}:", *indented([*lines, "return"])]


def _slope_lines(name: str, arity: int) -> list[str]:
    def leaf(part: Expr) -> str:
        return f"values[a[{OPERANDS.index(part)}]]" if part.is_Symbol else repr(float(part))

    code = Lines("scalars")
    results = [fold(partial, code, leaf) for partial in partials(name, arity)]
    return [*code.lines, *(f"partials[place + {k}] = {result}" for k, result in enumerate(results))]
