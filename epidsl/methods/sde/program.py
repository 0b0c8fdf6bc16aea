"""Builds straight-line code for `methods.sde.kernel`, allocates its rows, and copies the model's values into it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import permutations

import numpy as np

from epidsl.ir.backends.table import HOLD, HOLD_SIDE, OPCODES, RAMPS, STEPS
from epidsl.ir.derivatives import Derivative
from epidsl.ir.operations import OPERATIONS, Operation
from epidsl.ir.program import Program, Stage
from epidsl.methods.ode.program import OdeProgram
from epidsl.methods.sde.kernel import records as op

# These exist only in this kernel: `methods.sde.kernel.records` says what they do.
POISSON, _FINITE = Operation("poisson", ("mean", "normal")), Operation("finite", ("x",))
_WIDEN = Operation("widen", ("a", "b"))
_PLUS, _MINUS, _PRODUCT = (OPERATIONS[name] for name in ("plus", "minus", "product"))
_VECTORISED = ("mass", "plus", "minus", "over", "minimum", "maximum", "absolute", "sqrt", "ceil", "less")
_OPCODES = {
    **{operation: op.CALLED + opcode for operation, opcode in OPCODES.items()},
    **{OPERATIONS[name]: getattr(op, name.upper()) for name in _VECTORISED},
    _PRODUCT: op.TIMES,
    POISSON: op.POISSON,
    _FINITE: op.FINITE,
    _WIDEN: op.WIDEN,
}


@dataclass(frozen=True)
class RowLayout:
    """`rows` has the row of each value that was asked for, and `initial_rows` what each row holds at first."""

    code: list[int]
    rows: dict[int, int]
    initial_rows: list[float]


class StepProgram(Program):
    """Rewrites what it can in the operations that the kernel has vector loops for. The inputs come first.

    Here `times` is the plain product, which is quicker. Use `mass` where a factor may be infinite.
    """

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self._inputs = [self.input(Stage.STATE) for _ in range(inputs)]
        self.zero, self.one = self.literal(0.0), self.literal(1.0)

    def number(self, register: int) -> float:
        """The value of a literal; otherwise NaN."""
        return self.values[register] if self.is_literal(register) else np.nan

    def ramp_derivative(self, _curve: int) -> int:
        """Steps end at knots, and the error estimate follows the change of a curve between them."""
        return self.zero

    def plus(self, a: int, b: int) -> int:
        return b if a == self.zero else a if b == self.zero else self.apply(_PLUS, *sorted((a, b)))

    def minus(self, a: int, b: int) -> int:
        return a if b == self.zero else self.apply(_MINUS, a, b)

    def negative(self, a: int) -> int:
        return self.minus(self.zero, a)

    def times(self, a: int, b: int) -> int:
        if self.zero in (a, b):
            return self.zero
        return b if a == self.one else a if b == self.one else self.apply(_PRODUCT, *sorted((a, b)))

    def mass(self, a: int, b: int) -> int:
        is_plain = any(np.isfinite(self.number(factor)) for factor in (a, b))
        return self.times(a, b) if is_plain else self.apply(OPERATIONS["mass"], a, b)

    def scaled(self, factor: float, a: int) -> int:
        return self.times(self.literal(factor), a)

    def power(self, a: int, b: int) -> int:
        exponent = self.number(b)
        if exponent in (-0.5, -1.0, -2.0):
            return self.over(self.one, self.power(a, self.literal(-exponent)))
        if exponent == 0.5:
            return self.sqrt(a)
        return a if exponent == 1.0 else self.times(a, a) if exponent == 2.0 else self.apply(OPERATIONS["power"], a, b)

    def floor(self, a: int) -> int:
        return self.negative(self.ceil(self.negative(a)))

    def greater(self, a: int, b: int) -> int:
        return self.less(b, a)

    def at_least(self, a: int, b: int) -> int:
        return self.minus(self.one, self.less(a, b))

    def at_most(self, a: int, b: int) -> int:
        return self.at_least(b, a)

    def unequal(self, a: int, b: int) -> int:
        return self.plus(self.less(a, b), self.less(b, a))

    def choose(self, condition: int, a: int, b: int) -> int:
        holds = self.less(self.zero, self.absolute(condition))
        return self.plus(self.mass(a, holds), self.mass(b, self.minus(self.one, holds)))

    def finite(self, a: int) -> int:
        """0 in place of what is infinite or no number."""
        if self.is_literal(a):
            return a if np.isfinite(self.values[a]) else self.zero
        return self.emit(_FINITE, a)

    def widest(self, terms: Iterable[int]) -> int:
        """The largest absolute value among the finite terms."""
        distinct = sorted(set(terms))
        known = self.largest(self.absolute(self.finite(term)) for term in distinct if self.is_literal(term))
        return reduce(partial(self.emit, _WIDEN), (term for term in distinct if not self.is_literal(term)), known)

    def largest(self, terms: Iterable[int]) -> int:
        """The maximum of terms that are not negative."""
        ordered = sorted(set(terms) - {self.zero}, key=lambda term: (not self.is_literal(term), term))
        return reduce(self.maximum, ordered) if ordered else self.zero

    def smallest(self, terms: Sequence[int]) -> int:
        return reduce(self.minimum, terms) if terms else self.zero

    def factored(self, register: int) -> tuple[float, int]:
        """Splits a value into a literal factor and the register that it multiplies."""
        for factor, other in permutations(self.operands[register]) if self.operations[register] is _PRODUCT else ():
            if self.is_literal(factor):
                further, core = self.factored(other)
                return self.values[factor] * further, core
        return 1.0, register

    def _fused(self, register: int, operation: Operation) -> tuple[int, ...]:
        """Fuses a sum or difference with a product that it reads, which saves a pass over the lanes."""
        operands = self.operands[register]
        for other, product in {_PLUS: [operands, operands[::-1]], _MINUS: [operands]}.get(operation, []):
            if self.operations[product] is _PRODUCT:
                return (op.ACCRUE if operation is _PLUS else op.DEDUCT, *self.operands[product], other)
        return _OPCODES[operation], *operands

    def _needed(self, results: Iterable[int]) -> dict[int, tuple[int, ...]]:
        """The instructions that the results need, in order."""
        read, needed = set(results), {}
        for register in reversed(range(len(self))):
            if register in read and (operation := self.operations[register]):
                needed[register] = self._fused(register, operation)
                read.update(needed[register][1:])
        return dict(reversed(needed.items()))

    def lay_out(self, results: Sequence[int]) -> RowLayout:
        """Allocates rows to registers. A row is reused after its last reader, to stay within the processor's cache."""
        needed = self._needed(results)
        last_reader = {operand: register for register, (_, *operands) in needed.items() for operand in operands}
        last_reader |= dict.fromkeys(results, -1)
        rows, initial_rows = {register: register for register in self._inputs}, [0.0] * len(self._inputs)
        for register in sorted(filter(self.is_literal, last_reader)):
            rows[register] = len(initial_rows)
            initial_rows.append(self.values[register])
        code: list[int] = []
        free: list[int] = []
        for register, (operation, *operands) in needed.items():
            if not free:
                free.append(len(initial_rows))
                initial_rows.append(0.0)
            rows[register] = free.pop()
            code += (operation, rows[register], *(rows[operand] for operand in operands), 0, 0)[:5]
            free += sorted(
                {rows[operand] for operand in operands if last_reader[operand] == register and operand in needed}
            )
        return RowLayout(code, rows, initial_rows)


def dependency_masks(model: OdeProgram, size: int) -> list[int]:
    """For each register, a bit for each of the unknowns that it is computed from, and bit `size` for the time."""
    masks = [1 << register if register <= size else 0 for register in range(len(model))]
    for register, operands in enumerate(model.operands):
        for operand in operands:
            masks[register] |= masks[operand]
    return masks


class StepStage:
    """The model's values at one state and time within a step. `stage[register]` is the step's copy of a register.

    `inputs` has the step's registers for the unknowns and then for the time.
    """

    def __init__(self, program: StepProgram, model: OdeProgram, masks: Sequence[int], inputs: Sequence[int]) -> None:
        self.inputs = inputs
        self._program, self._model, self._masks = program, model, masks
        self._copies = dict(enumerate(inputs))

    def __getitem__(self, root: int) -> int:
        if root not in self._copies:
            for register in self._model.needs([root], lambda register: register not in self._copies):
                self._copies[register] = self._lower(register)
        return self._copies[root]

    def _lower(self, register: int) -> int:
        program, operation = self._program, self._model.operations[register]
        if operation is None:
            return program.literal(self._model.values[register])
        operands = [self._copies[operand] for operand in self._model.operands[register]]
        if operation in (STEPS, RAMPS):
            # The kernel reads the curve, even at a time that is known.
            return program.emit(operation, *operands, stage=Stage.TIME)
        if operation in (HOLD, HOLD_SIDE):
            return operands[0]
        return getattr(program, "mass" if operation.name == "times" else operation.name)(*operands)

    def along(self, direction: Mapping[int, int]) -> Derivative:
        """The derivative of any of the model's values, as the inputs change at the rates that `direction` has."""
        moved = sum(1 << unknown for unknown in direction)
        return Derivative(self._model, direction, self._program, self.__getitem__, lambda at: self._masks[at] & moved)
