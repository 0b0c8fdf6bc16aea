"""The one program of a log density, apart from its solver: the model's constants, the priors, and a row of the data."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from epidsl.ir.adjoints import adjoints, followers
from epidsl.ir.backends.routine import Routine, Slot, Store
from epidsl.ir.forms import curves
from epidsl.ir.operations import ARRAYS, OPERATIONS, Operation, strict
from epidsl.ir.program import Program, Stage
from epidsl.ir.traced import Traced, register_of
from epidsl.model import network as net
from epidsl.model.evaluate import apply
from epidsl.model.means import Guard
from epidsl.model.template import Template
from epidsl.runtime.block import Floats

# Larger programs take too long to compile.
_MOST_INSTRUCTIONS = 1_000_000
# The log prior, and the two conditions of `kernel.density`, come first among the constants.
_HEAD = 3
_CHOOSE = OPERATIONS["choose"]


class NotCompiled(Exception):
    """The model has something that the machine code cannot do. The message names it."""


class DensityProgram(Program):
    """An input of the stage HELD is a column of numbers that are known beforehand, with one for each row or step.

    A `constant` is a value that is computed once for each point, and kept for the solver or the rows.
    """

    def __init__(self, template: Template, point: Sequence[float]) -> None:
        super().__init__()
        self.template = template
        self.leaves = [self.parameter(position, value) for position, value in enumerate(point)]
        self.prior: Any = 0.0
        self.is_valid: Any = True
        self.plan_holds: Any = True
        self.keeps_digits = False
        # What the model computes, as opposed to the densities and the checks.
        self.modelled: list[int] = []
        # The conditions that only tell whether a distribution's arguments are valid.
        self.guards: set[int] = set()
        self._columns: dict[int, Floats] = {}
        self._constants: dict[int, int] = {}
        self._differentiated: set[int] = set()
        self._copies: dict[Program, dict[int, int]] = {}

    def apply(self, operation: Operation, *operands: int) -> int:
        if len(self) > _MOST_INSTRUCTIONS:
            raise NotCompiled("its size")
        name, first = operation.name, operands[0]
        if name in ("choose", "provided") and self.is_literal(first) and self.values[first] == 1:
            return operands[1]
        if name == "choose" and self.is_literal(first) and self.values[first] == 0:
            return operands[2]
        if name == "minus" and self.keeps_digits and first == self.literal(1.0):
            exponent = self._logarithm(operands[1])
            if exponent is not None:
                return self.negative(self.expm1(exponent))
        return super().apply(operation, *operands)

    def _logarithm(self, register: int) -> int | None:
        """That of exp(x) or (1 - p)^n, which may be so close to 1 that their distance from it would lose its digits."""
        operation, operands = self.operations[register], self.operands[register]
        if operation is OPERATIONS["exp"]:
            return operands[0]
        if operation is OPERATIONS["power"] and self.operations[operands[0]] is OPERATIONS["minus"]:
            one, chance = self.operands[operands[0]]
            return self.times(operands[1], self.log1p(self.negative(chance))) if one == self.literal(1.0) else None
        return None

    def snap(self, time: int) -> int:
        """The kernel rounds the times that it is given."""
        return time

    def traced(self, program: Program, registers: Iterable[int]) -> list[Traced]:
        """Copies values that another program computes from the same parameters."""
        if program not in self._copies:
            self._copies[program] = {leaf: self.leaves[position] for position, leaf in program.parameters.items()}
        copies = program.evaluate(self, list(registers), self._copies[program], self.literal)
        return [Traced(self, register) for register in copies]

    def of_template(self, registers: Iterable[int]) -> list[Traced]:
        return self.traced(self.template.parameters.program, registers)

    def column(self, values: Any) -> int:
        register = self.input(Stage.HELD)
        self._columns[register] = np.asarray(values, float)
        return register

    def constant(self, value: Traced | float, has_adjoint: bool = True) -> int:
        """The index of a value among the constants."""
        register = register_of(self, value)
        if has_adjoint:
            self._differentiated.add(register)
        return self._constants.setdefault(register, _HEAD + len(self._constants))

    def has_jumps(self) -> bool:
        """Whether the model rounds or compares something that follows the parameters."""
        inputs = (at for at in range(len(self)) if not self.operations[at] and self.stages[at] == Stage.STATE)
        changing = followers(self, [*self.leaves, *inputs])
        needed = self.needs(self.modelled, lambda register: register not in self.guards)
        return any(is_jump(self.operations[at]) for at in needed if at in changing)

    def routine(
        self, rows: int, inputs: Sequence[int], results: Sequence[int], seeds: Sequence[tuple[int, int]]
    ) -> tuple[Routine, Floats]:
        """Compiles what is done for each row, and tabulates all in it that follows from the columns alone.

        Its arrays are the constants, the row of the table, the `inputs`, the adjoints of the constants, to which it
        adds, and what it gives: the adjoints of the inputs if there are `seeds`, and then the `results`.
        """
        constants = self._operands([result for result, _ in seeds], lambda at: self.stages[at] == Stage.PARAMETER)
        own = sorted(set(inputs) - {seed for _, seed in seeds}) if seeds else []
        found, zero = adjoints(self, seeds, {*own, *constants}), self.literal(0.0)
        given = [*(found.get(register, zero) for register in own), *results]
        stores = [Store((4, index), register) for index, register in enumerate(given)]
        stores += [Store((3, self.constant(Traced(self, at))), found[at], True) for at in constants if at in found]
        roots, changing = [store.register for store in stores], followers(self, [*self.leaves, *inputs])
        tabulated = self._operands(roots, lambda at: self.stages[at] == Stage.HELD and at not in changing)
        loads: dict[int, Slot] = {register: (2, index) for index, register in enumerate(inputs)}
        loads |= {register: (1, index) for index, register in enumerate(tabulated)}
        for register in self._operands(roots, lambda at: self.stages[at] == Stage.PARAMETER):
            loads[register] = 0, self.constant(Traced(self, register), has_adjoint=False)
        table = np.zeros((rows, len(tabulated)))
        for index, values in enumerate(self.evaluate(ARRAYS, tabulated, dict(self._columns))):
            table[:, index] = values
        return Routine(self, 5, loads, stores, finds_sums=True), table

    def _operands(self, roots: Sequence[int], is_given: Any) -> list[int]:
        """The values of a kind that the roots are computed from, if those are taken as given."""
        computed = self.needs(roots, lambda register: not is_given(register))
        return sorted(filter(is_given, {*roots, *(operand for at in computed for operand in self.operands[at])}))

    def preparation(self) -> tuple[Routine, Routine, int]:
        """The routine from a point to the constants, its adjoint, and the number of the constants."""
        head = [register_of(self, value) for value in (self.prior, self.is_valid, self.plan_holds)]
        loads = {leaf: (0, position) for position, leaf in enumerate(self.leaves)}
        stores = [Store((1, index), register) for index, register in enumerate([*head, *self._constants])]
        seeds = {register: self.input(Stage.STATE) for register in sorted(self._differentiated)}
        found = adjoints(self, [(head[0], self.literal(1.0)), *seeds.items()], set(self.leaves))
        gradient = [Store((2, index), found.get(leaf, self.literal(0.0))) for index, leaf in enumerate(self.leaves)]
        seeded = loads | {seed: (1, self._constants[register]) for register, seed in seeds.items()}
        return Routine(self, 2, loads, stores), Routine(self, 3, seeded, gradient), len(stores)


def is_jump(operation: Operation | None) -> bool:
    return operation is not None and (operation.kind in ("comparison", "rounding") or operation.name == "mod")


class NodeLowering:
    """Gives the registers of a network's nodes. `known` has those of the inputs, and `times` the time in each row.

    If `is_strict`, `0/0` is undefined, as it is outside a rate.
    """

    def __init__(
        self, program: DensityProgram, network: net.Network, known: Mapping[int, int], times: Any, is_strict: bool
    ) -> None:
        self._program, self._network, self._times, self.known = program, network, times, dict(known)
        self._backend = strict(program) if is_strict else program

    def __call__(self, root: int) -> int:
        known, nodes = self.known, self._network.nodes
        for index in self._network.needs([root], stop=known.__contains__):
            if index not in known:
                known[index] = self._lower(index, [known[operand] for operand in nodes[index].operands])
        self._program.modelled.append(known[root])
        return known[root]

    def _lower(self, index: int, operands: list[int]) -> int:
        program, node = self._program, self._network.nodes[index]
        if index in program.template.nodes:
            return program.of_template([program.template.nodes[index]])[0].register
        match node:
            case net.Constant():
                return program.literal(math.nan if node.value is None else node.value)
            case Guard():
                guarded = apply(node.shape, self._backend, operands)
                program.guards.update(program.operands[guarded][:1] if program.operations[guarded] is _CHOOSE else ())
                return guarded
            case net.Computed():
                return apply(node.shape, self._backend, operands)
            case net.Sum():
                return program.total(operands)
            case net.WeightedSum():
                terms = zip(node.weights.tolist(), operands, strict=True)
                return program.total(
                    [program.product(program.literal(weight), term) for weight, term in terms if weight]
                )
            case net.Curve() if index in program.template.curves:
                numbers = program.of_template(program.template.curves[index])
                return _curve(node.linear, numbers, Traced(program, operands[0])).register
            case net.Curve():
                with np.errstate(all="ignore"):
                    heights = curves.sample(node.linear, np.array(node.knots), np.array(node.heights), self._times)
                return program.column(heights)
        raise NotCompiled(type(node).__name__)


def _curve(is_linear: bool, numbers: Sequence[Traced], time: Traced) -> Traced:
    """From its knots and then its heights."""
    knots, heights = numbers[: len(numbers) // 2], numbers[len(numbers) // 2 :]
    value = heights[0]
    for (start, first), (end, last) in pairwise(zip(knots, heights, strict=True)):
        if not is_linear:
            value = (time >= end).choose(last, value)
        elif start.register == end.register:
            value = value + (last - first) * (time >= end)
        else:
            value = value + (last - first) * ((time - start) / (end - start)).maximum(0.0).minimum(1.0)
    return value
