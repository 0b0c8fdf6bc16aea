"""Computes nodes: their values in the present state, and their bounds over bands."""

import numpy as np

from epidsl.ir.forms import curves, intervals
from epidsl.methods.exact.general.kernel.records import DRAW, LINE, STEPS, SUM, WEIGHTED, Run, Tables
from epidsl.runtime.batch import Status, fail
from epidsl.runtime.block import Floats, Indices
from epidsl.runtime.function_pointers import call
from epidsl.runtime.jit import hot, kernel
from epidsl.runtime.random.draws import draw


@hot
def line(values: Floats, operands: Indices, time: float) -> float:
    """An integral. The operands are the indices in `values` of a time, the integral then, and its slope since."""
    since = time - values[operands[0]]
    return values[operands[1]] + (since * values[operands[2]] if since else 0.0)


@kernel
def _curve(kind: int, values: Floats, operands: Indices, time: float) -> float:
    """The operands are the indices in `values` of the knots, and then of the heights."""
    if kind == LINE:
        return line(values, operands, time)
    knots = len(operands) // 2
    passed, ahead = 0, knots
    while passed < ahead:
        middle = (passed + ahead) // 2
        if values[operands[middle]] <= time:
            passed = middle + 1
        else:
            ahead = middle
    first = values[operands[knots + max(passed - 1, 0)]]
    if kind == STEPS or passed == 0 or passed == knots:
        return first
    last = values[operands[knots + passed]]
    return curves.on_piece(time, values[operands[passed - 1]], values[operands[passed]], first, last)


@kernel
def weighted_sum(tables: Tables, node: int, with_positive: Floats, with_negative: Floats) -> float:
    """The operands' values are taken from one array or the other, by the sign of their weights."""
    operands = tables.operands[tables.operand_start[node] : tables.operand_start[node + 1]]
    weights, total = tables.weights[tables.weight_start[node] : tables.weight_start[node + 1]], 0.0
    for k in range(len(operands)):
        total += weights[k] * (with_positive[operands[k]] if weights[k] > 0.0 else with_negative[operands[k]])
    return total


@kernel
def evaluate(tables: Tables, run: Run, program: int, time: float) -> float:
    """A program's result at that time. Each distribution in it is drawn anew."""
    values = run.values
    values[tables.time] = time
    for step in range(tables.program_start[program], tables.program_start[program + 1]):
        node = tables.programs[step]
        kind, operands = tables.kind[node], tables.operands[tables.operand_start[node] : tables.operand_start[node + 1]]
        if kind >= 0:
            call(tables.value_function, kind, node, (operands, values))
        elif kind == SUM:
            total = 0.0
            for k in range(len(operands)):
                total += values[operands[k]]
            values[node] = total
        elif kind == WEIGHTED:
            values[node] = weighted_sum(tables, node, values, values)
        elif kind > DRAW:
            values[node] = _curve(kind, values, operands, time)
        else:
            values[node] = draw(run, DRAW - kind, values, operands)
    result = values[tables.result[program]]
    if result != result:
        _report_bad_draw(tables, run, program)
    return result


@kernel
def _report_bad_draw(tables: Tables, run: Run, program: int) -> None:
    for step in range(tables.program_start[program], tables.program_start[program + 1]):
        node = tables.programs[step]
        if tables.kind[node] <= DRAW and np.isnan(run.values[node]):
            fail(run, Status.BAD_DRAW, node, np.nan)


@kernel
def bound(tables: Tables, nodes: Indices, low: Floats, high: Floats) -> None:
    """Bounds the nodes in order. No window holds a knot, so within one a curve lies between its two ends."""
    for step in range(len(nodes)):
        node = nodes[step]
        kind, operands = tables.kind[node], tables.operands[tables.operand_start[node] : tables.operand_start[node + 1]]
        if kind >= 0:
            call(tables.bound_function, kind, node, (operands, low, high))
        elif kind == SUM:
            least, most = 0.0, 0.0
            for k in range(len(operands)):
                least += low[operands[k]]
                most += high[operands[k]]
            low[node], high[node] = (least, most) if least > -np.inf or most < np.inf else intervals.UNKNOWN
        elif kind == WEIGHTED:
            least, most = weighted_sum(tables, node, low, high), weighted_sum(tables, node, high, low)
            low[node], high[node] = (least, most) if least > -np.inf or most < np.inf else intervals.UNKNOWN
        else:
            first = _curve(kind, low, operands, low[tables.time])
            low[node], high[node] = intervals.between(first, _curve(kind, low, operands, high[tables.time]))


@kernel
def bound_in_time(tables: Tables, run: Run, program: int, start: float, end: float) -> tuple[float, float]:
    """Bounds a program's result between those times, in the present state."""
    low, high, result = run.probe_low, run.probe_high, tables.result[program]
    nodes = tables.programs[tables.program_start[program] : tables.program_start[program + 1]]
    for step in range(len(nodes)):
        for k in range(tables.operand_start[nodes[step]], tables.operand_start[nodes[step] + 1]):
            low[tables.operands[k]] = high[tables.operands[k]] = run.values[tables.operands[k]]
    low[tables.time], high[tables.time] = start, end
    bound(tables, nodes, low, high)
    return low[result], high[result]


@hot
def ways(tables: Tables, arrow: int, counts: Floats) -> float:
    """The number of ways to choose the arrow's reactants. For a rate as written it is 1 if they are all present."""
    product = 1.0
    for k in range(tables.reactant_start[arrow], tables.reactant_start[arrow + 1]):
        present, needed = counts[tables.reactants[k]], tables.copies[k]
        if present < needed:
            return 0.0
        product *= present
        taken = 1.0
        while taken < needed:
            product *= (present - taken) / (taken + 1.0)
            taken += 1.0
    return product if tables.mass_action[arrow] else 1.0


@kernel
def rate(tables: Tables, run: Run, arrow: int, time: float) -> float:
    factor = ways(tables, arrow, run.values)
    return factor * evaluate(tables, run, arrow, time) if factor > 0.0 else 0.0
