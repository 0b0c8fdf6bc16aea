"""The values of a model at one state and time within a step, and their derivatives along any direction."""

from collections.abc import Mapping, Sequence

from epidsl.ir import program as ir
from epidsl.ir.derivatives import Derivative
from epidsl.methods.ode.program import OdeProgram
from epidsl.methods.ode.table import HOLD, HOLD_SIDE, RAMPS, STEPS
from epidsl.methods.sde.program import StepProgram


def readings(tape: OdeProgram, size: int) -> list[int]:
    """For each register, a bit for each of the unknowns that it is computed from, and bit `size` for the time."""
    masks = [1 << register if register <= size else 0 for register in range(len(tape))]
    for register, operands in enumerate(tape.operands):
        for operand in operands:
            masks[register] |= masks[operand]
    return masks


class Stage:
    """`inputs` has the step's registers for the unknowns and then for the time. Indexing takes one of the model's."""

    def __init__(self, program: StepProgram, tape: OdeProgram, masks: Sequence[int], inputs: Sequence[int]) -> None:
        self.inputs = inputs
        self._program, self._tape, self._masks = program, tape, masks
        self._copies = dict(enumerate(inputs))

    def __getitem__(self, root: int) -> int:
        if root not in self._copies:
            for register in self._tape.needs([root], lambda register: register not in self._copies):
                self._copies[register] = self._lower(register)
        return self._copies[root]

    def _lower(self, register: int) -> int:
        program, operation = self._program, self._tape.operations[register]
        if operation is None:
            return program.literal(self._tape.values[register])
        operands = [self._copies[operand] for operand in self._tape.operands[register]]
        if operation in (STEPS, RAMPS):
            # The kernel reads the curve, even at a time that is known.
            return program.emit(operation, *operands, stage=ir.Stage.TIME)
        if operation in (HOLD, HOLD_SIDE):
            return operands[0]
        return getattr(program, "mass" if operation.name == "times" else operation.name)(*operands)

    def along(self, direction: Mapping[int, int]) -> Derivative:
        """The derivative of any of the model's values, as the inputs change at the rates that `direction` has."""
        moved = sum(1 << unknown for unknown in direction)
        return Derivative(self._tape, direction, self._program, self.__getitem__, lambda at: self._masks[at] & moved)
