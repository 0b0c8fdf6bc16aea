"""Runs a long program with one NumPy call for all the like instructions at each depth of its graph.

A Jacobian by the complex step needs a column for each variable. Variables that no output reads together can share a
column (Curtis, Powell and Reid 1974, J Inst Math Appl 13:117), so a sparse model needs only a few.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np

from epidsl.ir.program import Program, Step


class Levels:
    """The variables are the program's first `width` registers. `steps` are the instructions that depend on them."""

    def __init__(self, program: Program, steps: Sequence[Step], width: int, outputs: Sequence[int]) -> None:
        self._steps, self._width, self._outputs = steps, width, np.array(outputs, int)
        depths, groups = [0] * len(program), defaultdict(list)
        for register, function, operands in steps:
            depths[register] = 1 + max(depths[operand] for operand in operands)
            groups[depths[register], function].append((register, *operands))
        self._constant = np.flatnonzero(np.array(depths) == 0)
        self._groups = [(key[1], np.array(groups[key]).T) for key in sorted(groups, key=lambda key: key[0])]

    def evaluate(self, constants: np.ndarray, variables: np.ndarray) -> np.ndarray:
        """`constants` has an entry for each register. Variables and outputs lie along the first axis."""
        if (stepped := _stepped_variables(variables)) is None:
            return self._run(constants, variables)
        colours, reads = self._pattern
        used, columns = np.unique(colours[stepped], return_inverse=True)
        merged = np.repeat(variables[:, :1].real.astype(complex), len(used), axis=1)
        merged[stepped, columns] = variables[stepped, np.arange(len(stepped))]
        results = self._run(constants, merged)[:, columns]
        results.imag[~reads[:, stepped]] = 0.0
        return results

    def _run(self, constants: np.ndarray, variables: np.ndarray) -> np.ndarray:
        values = np.empty((len(constants), *variables.shape[1:]), variables.dtype)
        values[self._constant] = constants[self._constant].reshape(-1, *[1] * (variables.ndim - 1))
        values[: self._width] = variables
        with np.errstate(all="ignore"):
            for function, (registers, *operands) in self._groups:
                values[registers] = function(*[values[own] for own in operands])
        return values[self._outputs]

    @cached_property
    def _pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """The column that each variable takes, and which variables each output reads."""
        masks: dict[int, int] = defaultdict(int, {variable: 1 << variable for variable in range(self._width)})
        for register, _, operands in self._steps:
            for operand in operands:
                masks[register] |= masks[operand]
        size = self._width // 8 + 1
        packed = np.frombuffer(
            b"".join(masks[own].to_bytes(size, "little") for own in self._outputs.tolist()), np.uint8
        )
        reads = np.unpackbits(packed.reshape(-1, size), axis=1, count=self._width, bitorder="little").astype(bool)
        colours = np.full(self._width, -1)
        for variable in range(self._width):
            taken = set(colours[reads[reads[:, variable]].any(axis=0)].tolist())
            colours[variable] = next(colour for colour in count() if colour not in taken)
        return colours, reads


def _stepped_variables(variables: np.ndarray) -> Any:
    """If the columns are one point, each with an imaginary step in a variable of its own, those variables."""
    if variables.ndim != 2 or variables.shape[1] < 2 or not np.iscomplexobj(variables):
        return None
    is_stepped = variables.imag != 0
    rows, columns = is_stepped.argmax(axis=0), np.arange(variables.shape[1])
    is_step = is_stepped[rows, columns].all() and np.count_nonzero(is_stepped) == len(set(rows.tolist())) == len(rows)
    is_small = is_step and np.abs(variables.imag[rows, columns]).max() < 1e-60
    return rows if is_small and (variables.real == variables.real[:, :1]).all() else None
