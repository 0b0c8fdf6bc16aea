"""A straight-line program in static single assignment form, built with constant folding and value numbering.

Each value has a register, which is its position in the program, and operands come before their users. Two values
share a register only if they are the same operation on the same registers, never because parameters happen to be
equal. So one program serves for all values of its parameters. Nothing is reassociated.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import IntEnum
from typing import Any

import numpy as np

from epidsl.ir.forms import scalars
from epidsl.ir.operations import Backend, Operation

# An instruction that is ready to run: its register, its function in some back end, and its operands.
Step = tuple[int, Callable[..., Any], tuple[int, ...]]


def run(steps: Iterable[Step], values: Any) -> None:
    """`values` is indexed by register."""
    with np.errstate(all="ignore"):
        for register, function, operands in steps:
            values[register] = function(*[values[operand] for operand in operands])


class Stage(IntEnum):
    """How often a value changes. That of an operation is the latest among its operands."""

    LITERAL = 0
    PARAMETER = 1
    # It changes only where a solver stops: at an event, a knot of a curve or the root of a condition.
    HELD = 2
    TIME = 3
    STATE = 4


class Program(Backend[int]):
    """The lists have an entry for each register. A leaf has no operation.

    `values` has the value of each literal, and of all that follows from the parameters as they were given.
    `parameters` has the register of each parameter, by its position in a point.
    """

    def __init__(self) -> None:
        self.operations: list[Operation | None] = []
        self.operands: list[tuple[int, ...]] = []
        self.stages: list[Stage] = []
        self.values: list[float] = []
        self.parameters: dict[int, int] = {}
        self._registers: dict[object, int] = {}
        self._derived: list[Step] = []
        self._guards: dict[tuple[int, Callable[[float], Any]], Any] = {}

    def __len__(self) -> int:
        return len(self.stages)

    def _append(self, operation: Operation | None, operands: tuple[int, ...], stage: Stage, value: float) -> int:
        self.operations.append(operation)
        self.operands.append(operands)
        self.stages.append(stage)
        self.values.append(value)
        return len(self.stages) - 1

    def input(self, stage: Stage) -> int:
        """A new leaf, whose value the caller of the program supplies."""
        return self._append(None, (), stage, 0.0)

    def literal(self, value: float) -> int:
        if value not in self._registers:
            self._registers[value] = self._append(None, (), Stage.LITERAL, float(value))
        return self._registers[value]

    def parameter(self, position: int, value: float) -> int:
        if position not in self.parameters:
            self.parameters[position] = self._append(None, (), Stage.PARAMETER, value)
        return self.parameters[position]

    def is_literal(self, register: int) -> bool:
        return self.stages[register] == Stage.LITERAL

    def is_constant(self, register: int) -> bool:
        """Whether the value stays the same throughout a run."""
        return self.stages[register] <= Stage.PARAMETER

    def moves(self, register: int) -> bool:
        """Whether the value changes between two stops of a solver."""
        return self.stages[register] > Stage.HELD

    def emit(self, operation: Operation, *operands: int, stage: Stage | None = None) -> int:
        """The register of this very instruction, which is neither folded nor simplified."""
        key = (operation, *operands)
        if key not in self._registers:
            stage = max([self.stages[operand] for operand in operands]) if stage is None else stage
            self._registers[key] = self._append(operation, operands, stage, 0.0)
        return self._registers[key]

    def apply(self, operation: Operation, *operands: int) -> int:
        stage = max([self.stages[operand] for operand in operands])
        if stage > Stage.PARAMETER:
            return self.emit(operation, *operands, stage=stage)
        function = getattr(scalars, operation.name)
        with np.errstate(all="ignore"):
            value = float(function(*[self.values[operand] for operand in operands]))
        if stage == Stage.LITERAL:
            return self.literal(value)
        size, register = len(self), self.emit(operation, *operands, stage=stage)
        if register == size:
            self.values[register] = value
            self._derived.append((register, function, operands))
        return register

    def total(self, terms: Iterable[int]) -> int:
        """The sum, from left to right."""
        result, *others = [*terms] or [self.literal(0.0)]
        for term in others:
            result = self.plus(result, term)
        return result

    def decide(self, register: int, question: Callable[[float], Any]) -> Any:
        """The answer for a constant. The program then holds only for parameters that give the same answer."""
        answer = question(self.values[register])
        if not self.is_literal(register):
            self._guards[register, question] = answer
        return answer

    @property
    def guarded(self) -> set[int]:
        """The registers that `decide` has been asked about."""
        return {register for register, _ in self._guards}

    def bind(self, point: Sequence[float]) -> list[float] | None:
        """`values` for other parameters, or None if `decide` would have answered differently for those."""
        values = self.values.copy()
        for position, register in self.parameters.items():
            values[register] = point[position]
        run(self._derived, values)
        holds = all(question(values[register]) == answer for (register, question), answer in self._guards.items())
        return values if holds else None

    def needs(self, roots: Iterable[int], wanted: Callable[[int], object] = lambda _: True) -> list[int]:
        """The roots and all that they are computed from, in order. The search passes only `wanted` registers."""
        seen = set(filter(wanted, roots))
        pending = list(seen)
        while pending:
            operands = self.operands[pending.pop()]
            for operand in () if len(operands) > 3 and seen.issuperset(operands) else operands:
                if operand not in seen and wanted(operand):
                    seen.add(operand)
                    pending.append(operand)
        return sorted(seen)

    def moving(self, roots: Iterable[int]) -> list[int]:
        """As `needs`, for the values that move."""
        return self.needs(roots, self.moves)

    def steps(self, backend: Any, registers: Iterable[int]) -> list[Step]:
        return [
            (register, getattr(backend, operation.name), self.operands[register])
            for register in registers
            if (operation := self.operations[register])
        ]

    def evaluate(
        self, backend: Any, roots: Sequence[int], known: dict[int, Any], literal: Callable[[float], Any] = float
    ) -> list[Any]:
        """The roots as a back end computes them. `known` has the inputs and parameters, and gains the rest."""
        needed = self.needs(roots, lambda register: register not in known)
        known.update((register, literal(self.values[register])) for register in needed if self.is_literal(register))
        run(self.steps(backend, needed), known)
        return [known[root] for root in roots]

    def substitute(self, registers: Iterable[int], replacements: Mapping[int, int]) -> dict[int, int]:
        """Copies those of the registers that read a replaced one, and gives each with its copy."""
        copies = dict(replacements)
        for register in registers:
            operation, operands = self.operations[register], self.operands[register]
            if operation and register not in copies and not copies.keys().isdisjoint(operands):
                renamed = [copies.get(operand, operand) for operand in operands]
                copies[register] = self.emit(operation, *renamed, stage=self.stages[register])
        return copies
