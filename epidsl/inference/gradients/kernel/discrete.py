"""Iterates difference equations, y_k = F_k(y_{k-1}), and their adjoint, λ_{k-1} = (∂F_k/∂y)ᵀ λ_k."""

from epidsl.inference.gradients.kernel.density import Density, Verdict, clear
from epidsl.runtime.block import Block, Counts, Floats, Indices
from epidsl.runtime.function_pointers import call
from epidsl.runtime.jit import template


class Iteration(Block):
    # The addresses of a step and of its adjoint, and their tables, which have a row for each step.
    step: int
    step_adjoint: int
    table: Floats
    adjoint_table: Floats
    size: int
    recorded: int
    # The constants that are the initial state, and for each step the row of the output that it gives, or -1.
    slots: Indices
    rows: Counts
    # After the initial state, each step has its state, the recorded values, and whether it is valid.
    path: Floats
    # The state before a step, and the adjoints of the state and the recorded values after it.
    inputs: Floats
    costate: Floats


@template
def solve(density: Density, own: Iteration) -> None:
    size, recorded, steps = own.size, own.recorded, len(own.rows)
    width, columns = size + recorded + 1, len(own.table) // steps
    for index in range(size):
        own.path[index] = density.constants[own.slots[index]]
    for step in range(steps):
        before, after = own.path[step * width :], own.path[(step + 1) * width :]
        arrays = density.constants, own.table[step * columns :], before, density.constant_adjoints, after
        call(own.step, density.generated, 0, arrays)
        if after[width - 1] != 1.0:
            return
        for column in range(recorded if own.rows[step] >= 0 else 0):
            density.output[own.rows[step] * recorded + column] = after[size + column]
    density.verdict = Verdict.FOUND.value


@template
def solve_adjoint(density: Density, own: Iteration) -> None:
    size, recorded, steps, inputs = own.size, own.recorded, len(own.rows), own.inputs
    width, columns = size + recorded + 1, len(own.adjoint_table) // steps
    clear(own.costate)
    for step in range(steps - 1, -1, -1):
        for index in range(size):
            inputs[index], inputs[size + index] = own.path[step * width + index], own.costate[index]
        for column in range(recorded):
            row = own.rows[step]
            inputs[2 * size + column] = density.output_adjoints[row * recorded + column] if row >= 0 else 0.0
        arrays = density.constants, own.adjoint_table[step * columns :], inputs, density.constant_adjoints, own.costate
        call(own.step_adjoint, density.generated, 0, arrays)
    for index in range(size):
        density.constant_adjoints[own.slots[index]] += own.costate[index]
