"""Forward-mode automatic differentiation, as a pass from IR to IR.

For each instruction v = f(a, b), the tangent is v' = (∂f/∂a) a' + (∂f/∂b) b'. The result is ordinary IR, so a second
pass gives second derivatives. See Griewank and Walther, Evaluating Derivatives (2008), chapter 3.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence

from epidsl.ir.operations import Dot
from epidsl.ir.program import Program


class Derivative:
    """The derivatives of a program's values along one direction, which has the tangent of each input that changes.

    They are built in the program itself, or else in `target`, where `value` finds each of the program's values.
    `may_change` spares the search a register that is known not to read the direction.
    """

    def __init__(
        self,
        program: Program,
        direction: Mapping[int, int],
        target: Program | None = None,
        value: Callable[[int], int] = lambda register: register,
        may_change: Callable[[int], object] | None = None,
    ) -> None:
        self._program, self._target, self._value = program, program if target is None else target, value
        self._may_change = may_change or (lambda register: not program.is_literal(register))
        self._tangents, self._zero, self._one = dict(direction), self._target.literal(0.0), self._target.literal(1.0)
        self._partials: dict[int, Sequence[int]] = {}

    def __call__(self, root: int) -> int:
        tangents, zero = self._tangents, self._zero
        for register in self._program.needs([root], lambda at: at not in tangents and self._may_change(at)):
            tangents[register] = self._chain(
                register, [tangents.get(at, zero) for at in self._program.operands[register]]
            )
        return tangents.get(root, zero)

    def gradients(self, roots: Iterable[int], inputs: Iterable[int], widest: float) -> dict[int, dict[int, int]]:
        """For each register that the roots need, its derivative by each of the inputs that it reads.

        A value that reads more than `widest` of them is taken to be constant.
        """
        found = {register: {register: self._one} for register in inputs}
        for register in self._program.needs(roots):
            operands = [found.get(operand, {}) for operand in self._program.operands[register]]
            if 0 < len(read := set[int]().union(*operands)) <= widest:
                chained = ((by, self._chain(register, [row.get(by, self._zero) for row in operands])) for by in read)
                found[register] = {by: derivative for by, derivative in chained if derivative != self._zero}
        return found

    def partials(self, register: int) -> Sequence[int]:
        """The derivative of one instruction by each of its operands; none if the instruction is piecewise constant."""
        operation = self._program.operations[register]
        if operation is None or operation.partials is None:
            return ()
        if register not in self._partials:
            self._partials[register] = operation.partials(
                self._target, *map(self._value, self._program.operands[register])
            )
        return self._partials[register]

    def _chain(self, register: int, tangents: list[int]) -> int:
        operation, target, zero = self._program.operations[register], self._target, self._zero
        if operation is None or all(tangent == zero for tangent in tangents):
            return zero
        if isinstance(operation, Dot) and target is self._program:
            return target.emit(operation, *tangents)
        if (first := operation.linear_from) is not None and (first or zero not in tangents):
            fixed = map(self._value, self._program.operands[register][:first])
            return getattr(target, operation.name)(*fixed, *tangents[first:])
        pairs = zip(self.partials(register), tangents, strict=False)
        return target.total([self._scaled(partial, tangent) for partial, tangent in pairs if tangent != zero])

    def _scaled(self, partial: int, tangent: int) -> int:
        """`mass` keeps an infinite partial, such as that of a square root at 0, from spoiling a tangent of 0."""
        if self._one in (partial, tangent):
            return tangent if partial == self._one else partial
        return self._target.mass(partial, tangent)
