"""Transitions of the No-U-Turn sampler, with multinomial sampling (Betancourt 2017) and dual averaging of the step.

The momentum p is standard normal. A leapfrog step moves the coordinates by L p and the momentum by Lᵀ times the
gradient, where L Lᵀ is the inverse metric. The tree is built without recursion: subtrees lie on a stack, and two of the
same size are merged, as a binary counter carries. The test for a U-turn is Stan's, across each junction too.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from epidsl.ir.backends.opcodes import WIDTH
from epidsl.runtime.batch import Stream
from epidsl.runtime.block import Floats, Indices
from epidsl.runtime.function_pointers import call
from epidsl.runtime.jit import kernel
from epidsl.runtime.numba_internals import first_item
from epidsl.runtime.random.bits import uniform
from epidsl.runtime.random.samplers import normal

MOST_DEPTH = 10
# Under ArviZ's names.
STATISTICS = ("lp", "acceptance_rate", "n_steps", "diverging", "energy", "step_size")
_DIVERGENCE = 1000.0
# Rows of `vectors`: the coordinates, Lᵀ times the gradient and the momentum at the end that grows; then the other end.
_POINT, _FORCE, _MOMENTUM, _OTHER_END, FIRST_SLOT = 0, 1, 2, 3, 6
# Rows of a slot of the stack: the subtree's chosen point and force, its first and last momentum, and their sum.
_CHOSEN, _FIRST, _LAST, _SUM, SLOT = 0, 2, 3, 4, 5


class Sampler(Stream):
    """Each row of `trace` gets the coordinates, the parameters, Lᵀ times the gradient, and `STATISTICS`.

    The fields from `operations` to `log_jacobian` are the change of variables, as `Coordinates` names its parts.
    """

    size: int
    density: int
    workspace: int
    values: Floats
    gradient: Floats

    operations: int
    registers: Floats
    forward: Indices
    backward: Indices
    inputs: Indices
    outputs: Indices
    seeds: Indices
    results: Indices
    log_jacobian: int

    factor: Floats
    step: float
    adapts: int
    acceptance: float
    adapted: int
    anchor: float
    shortfall: float
    mean_log_step: float

    vectors: Floats
    log_weights: Floats
    log_densities: Floats
    energies: Floats
    trace: Floats
    count: int
    done: int
    stop: int


@intrinsic
def _call_density(_typing: Any, address: Any, values: Any, gradient: Any, workspace: Any) -> Any:
    def lower(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        given = [
            first_item(context, builder, kind, array)
            for kind, array in zip((values, gradient), arguments[1:3], strict=True)
        ]
        given.append(builder.inttoptr(arguments[3], ir.IntType(8).as_pointer()))
        function = ir.FunctionType(ir.DoubleType(), [value.type for value in given])
        return builder.call(builder.inttoptr(arguments[0], function.as_pointer()), given)

    return types.float64(types.int64, values, gradient, types.int64), lower


@kernel
def _run(sampler: Sampler, code: Indices) -> None:
    for at in range(0, len(code), WIDTH):
        call(sampler.operations, np.int64(code[at]), np.int64(code[at + 1]), (code[at + 2 :], sampler.registers))


@kernel
def _constrain(sampler: Sampler) -> None:
    for i in range(sampler.size):
        sampler.registers[sampler.inputs[i]] = sampler.vectors[i]
    _run(sampler, sampler.forward)
    for i in range(sampler.size):
        sampler.values[i] = sampler.registers[sampler.outputs[i]]


@kernel
def _evaluate(sampler: Sampler) -> float:
    """The log density at the growing end, whose force it sets."""
    n, registers, factor = sampler.size, sampler.registers, sampler.factor
    _constrain(sampler)
    total = registers[sampler.log_jacobian]
    if math.isfinite(total):
        total += _call_density(sampler.density, sampler.values, sampler.gradient, sampler.workspace)
    if not math.isfinite(total):
        return -np.inf
    for i in range(n):
        registers[sampler.seeds[i]] = sampler.gradient[i]
    _run(sampler, sampler.backward)
    for j in range(n):
        force = 0.0
        if len(factor) == n:
            force = factor[j] * registers[sampler.results[j]]
        else:
            for i in range(n):
                force += factor[i * n + j] * registers[sampler.results[i]]
        sampler.vectors[_FORCE * n + j] = force
    return total


@kernel
def _leapfrog(sampler: Sampler, step: float) -> float:
    n, vectors, factor = sampler.size, sampler.vectors, sampler.factor
    for i in range(n):
        vectors[_MOMENTUM * n + i] += 0.5 * step * vectors[_FORCE * n + i]
    for i in range(n):
        if len(factor) == n:
            vectors[i] += step * factor[i] * vectors[_MOMENTUM * n + i]
        else:
            for j in range(n):
                vectors[i] += step * factor[i * n + j] * vectors[_MOMENTUM * n + j]
    log_density = _evaluate(sampler)
    for i in range(n):
        vectors[_MOMENTUM * n + i] += 0.5 * step * vectors[_FORCE * n + i]
    return log_density


@kernel
def _copy(sampler: Sampler, target: int, source: int, rows: int) -> None:
    for i in range(rows * sampler.size):
        sampler.vectors[target * sampler.size + i] = sampler.vectors[source * sampler.size + i]


@kernel
def _swap(sampler: Sampler, first: int, second: int, rows: int) -> None:
    n, vectors = sampler.size, sampler.vectors
    for i in range(rows * n):
        vectors[first * n + i], vectors[second * n + i] = vectors[second * n + i], vectors[first * n + i]


@kernel
def _dot(sampler: Sampler, first: int, second: int) -> float:
    total = 0.0
    for i in range(sampler.size):
        total += sampler.vectors[first * sampler.size + i] * sampler.vectors[second * sampler.size + i]
    return total


@kernel
def _push(sampler: Sampler, slot: int, log_density: float) -> float:
    """Makes the growing end a subtree of its own, and gives its energy."""
    row, energy = FIRST_SLOT + SLOT * slot, 0.5 * _dot(sampler, _MOMENTUM, _MOMENTUM) - log_density
    _copy(sampler, row + _CHOSEN, _POINT, 3)
    _copy(sampler, row + _LAST, _MOMENTUM, 1)
    _copy(sampler, row + _SUM, _MOMENTUM, 1)
    sampler.log_weights[slot], sampler.log_densities[slot], sampler.energies[slot] = -energy, log_density, energy
    return energy


@kernel
def _goes_on(sampler: Sampler, first: int, last: int, part: int, rest: int) -> bool:
    """Whether the momenta at both ends still point along the sum of the rows `part` and `rest`."""
    ahead = _dot(sampler, first, part) + _dot(sampler, first, rest) > 0.0
    return ahead and _dot(sampler, last, part) + _dot(sampler, last, rest) > 0.0


@kernel
def _merge(sampler: Sampler, slot: int) -> bool:
    """Joins the next subtree to that in the slot, and tells whether there is no U-turn. Slot 0 favours the new one."""
    old, weights = FIRST_SLOT + SLOT * slot, sampler.log_weights
    new, difference = old + SLOT, weights[slot + 1] - weights[slot]
    gain = max(difference, 0.0) + math.log1p(math.exp(-abs(difference)))
    if uniform(sampler) < math.exp(difference - (gain if slot else 0.0)):
        _copy(sampler, old + _CHOSEN, new + _CHOSEN, 2)
        sampler.log_densities[slot], sampler.energies[slot] = (
            sampler.log_densities[slot + 1],
            sampler.energies[slot + 1],
        )
    weights[slot] += gain
    goes_on = (
        _goes_on(sampler, old + _FIRST, new + _LAST, old + _SUM, new + _SUM)
        and _goes_on(sampler, old + _FIRST, new + _FIRST, old + _SUM, new + _FIRST)
        and _goes_on(sampler, old + _LAST, new + _LAST, old + _LAST, new + _SUM)
    )
    _copy(sampler, old + _LAST, new + _LAST, 1)
    for i in range(sampler.size):
        sampler.vectors[(old + _SUM) * sampler.size + i] += sampler.vectors[(new + _SUM) * sampler.size + i]
    return goes_on


@kernel
def _transition(sampler: Sampler, log_density: float, statistics: Floats) -> None:
    """Leaves the chosen point in slot 0."""
    for i in range(sampler.size):
        sampler.vectors[_MOMENTUM * sampler.size + i] = normal(sampler)
    first_energy = _push(sampler, 0, log_density)
    _copy(sampler, _OTHER_END, _POINT, 3)
    step, steps, accepted, diverged, goes_on, depth = sampler.step, 0, 0.0, False, True, 0
    while goes_on and depth < MOST_DEPTH:
        if uniform(sampler) < 0.5:
            step = -step
            _swap(sampler, _POINT, _OTHER_END, 3)
            _swap(sampler, FIRST_SLOT + _FIRST, FIRST_SLOT + _LAST, 1)
        top = 0
        for leaf in range(1 << depth):
            top, steps = top + 1, steps + 1
            error = _push(sampler, top, _leapfrog(sampler, step)) - first_energy
            diverged = not error < _DIVERGENCE
            accepted += 0.0 if diverged else math.exp(-max(error, 0.0))
            goes_on, carry = not diverged and not sampler.stop, leaf
            while goes_on and carry & 1:
                top, carry = top - 1, carry >> 1
                goes_on = _merge(sampler, top)
            if not goes_on:
                break
        goes_on, depth = goes_on and _merge(sampler, 0), depth + 1
    statistics[0], statistics[1], statistics[2] = sampler.log_densities[0], accepted / steps, steps
    statistics[3], statistics[4], statistics[5] = diverged, sampler.energies[0], sampler.step


@kernel
def _adapt_step(sampler: Sampler, accepted: float) -> None:
    """Dual averaging, with the constants of Hoffman and Gelman's algorithm 5."""
    sampler.adapted += 1
    count = float(sampler.adapted)
    sampler.shortfall += (sampler.acceptance - accepted - sampler.shortfall) / (count + 10.0)
    log_step = sampler.anchor - math.sqrt(count) / 0.05 * sampler.shortfall
    sampler.mean_log_step += (log_step - sampler.mean_log_step) * count**-0.75
    sampler.step = math.exp(log_step)


@kernel
def transitions(sampler: Sampler) -> None:
    n = sampler.size
    log_density = _evaluate(sampler)
    while sampler.done < sampler.count:
        row = sampler.trace[sampler.done * (3 * n + len(STATISTICS)) :]
        _transition(sampler, log_density, row[3 * n :])
        if sampler.stop:
            return
        _copy(sampler, _POINT, FIRST_SLOT + _CHOSEN, 2)
        _constrain(sampler)
        for i in range(n):
            row[i], row[n + i], row[2 * n + i] = sampler.vectors[i], sampler.values[i], sampler.vectors[n + i]
        log_density = sampler.log_densities[0]
        if sampler.adapts:
            _adapt_step(sampler, row[3 * n + 1])
        sampler.done += 1
