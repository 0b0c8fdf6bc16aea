"""Computes nodes: their values in the present state, and their bounds over bands."""

import numpy as np

from epidsl.ir.forms import curves, intervals
from epidsl.methods.exact.general.kernel.records import DRAW, RAMPS, SUM, Run, Tables
from epidsl.runtime.batch import Status, fail
from epidsl.runtime.block import Floats, Places
from epidsl.runtime.function_pointers import call
from epidsl.runtime.jit import hot, kernel
from epidsl.runtime.random.draws import draw


@kernel
def _curve(linear: bool, values: Floats, operands: Places, time: float) -> float:
    """The operands are the places of the knots, then of the heights."""
    knots = len(operands) // 2
    passed, ahead = 0, knots
    while passed < ahead:
        middle = (passed + ahead) // 2
        if values[operands[middle]] <= time:
            passed = middle + 1
        else:
            ahead = middle
    first = values[operands[knots + max(passed - 1, 0)]]
    if not linear or passed == 0 or passed == knots:
        return first
    last = values[operands[knots + passed]]
    return curves.on_piece(time, values[operands[passed - 1]], values[operands[passed]], first, last)


@kernel
def evaluate(net: Tables, run: Run, program: int, time: float) -> float:
    """A program's result at that time. Each law in it is drawn anew."""
    values = run.values
    values[net.time] = time
    for step in range(net.program_start[program], net.program_start[program + 1]):
        node = net.programs[step]
        kind, operands = net.kind[node], net.operands[net.operand_start[node] : net.operand_start[node + 1]]
        if kind >= 0:
            call(net.value_function, kind, node, (operands, values))
        elif kind == SUM:
            total = 0.0
            for place in range(len(operands)):
                total += values[operands[place]]
            values[node] = total
        elif kind > DRAW:
            values[node] = _curve(kind == RAMPS, values, operands, time)
        else:
            values[node] = draw(run, DRAW - kind, values, operands)
    result = values[net.result[program]]
    if result != result:
        _blame_a_draw(net, run, program)
    return result


@kernel
def _blame_a_draw(net: Tables, run: Run, program: int) -> None:
    for step in range(net.program_start[program], net.program_start[program + 1]):
        node = net.programs[step]
        if net.kind[node] <= DRAW and np.isnan(run.values[node]):
            fail(run, Status.BAD_DRAW, node, np.nan)


@kernel
def bound(net: Tables, nodes: Places, low: Floats, high: Floats) -> None:
    """Bounds the nodes in order. No window holds a knot, so within one a curve lies between its two ends."""
    for step in range(len(nodes)):
        node = nodes[step]
        kind, operands = net.kind[node], net.operands[net.operand_start[node] : net.operand_start[node + 1]]
        if kind >= 0:
            call(net.bound_function, kind, node, (operands, low, high))
        elif kind == SUM:
            least, most = 0.0, 0.0
            for place in range(len(operands)):
                least += low[operands[place]]
                most += high[operands[place]]
            low[node], high[node] = (least, most) if least > -np.inf or most < np.inf else intervals.UNKNOWN
        else:
            first = _curve(kind == RAMPS, low, operands, low[net.time])
            low[node], high[node] = intervals.between(first, _curve(kind == RAMPS, low, operands, high[net.time]))


@hot
def ways(net: Tables, arrow: int, counts: Floats) -> float:
    """In how many ways the arrow's reactants can be chosen; for a rate as written, 1 if there is any way."""
    product = 1.0
    for place in range(net.reactant_start[arrow], net.reactant_start[arrow + 1]):
        present, needed = counts[net.reactants[place]], net.copies[place]
        if present < needed:
            return 0.0
        product *= present
        taken = 1.0
        while taken < needed:
            product *= (present - taken) / (taken + 1.0)
            taken += 1.0
    return product if net.mass_action[arrow] else 1.0


@kernel
def rate(net: Tables, run: Run, arrow: int, time: float) -> float:
    factor = ways(net, arrow, run.values)
    return factor * evaluate(net, run, arrow, time) if factor > 0.0 else 0.0
