"""Forward-mode automatic differentiation, as a pass from IR to IR.

For each instruction v = f(a, b), the tangent is v' = (∂f/∂a) a' + (∂f/∂b) b'. The result is ordinary IR, so a second
pass gives second derivatives. See Griewank and Walther, Evaluating Derivatives (2008), chapter 3.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence

from epidsl.ir.operations import Dot
from epidsl.ir.program import Program


class Derivative:
    """Directional derivatives: a call with a register emits the code for its tangent, and gives the tangent's register.

    `direction` maps each input that changes to the register of its tangent. The code goes into the program itself, or
    else into `target`, and then `value` maps each register of the program to the one with the same value in `target`.
    A register for which `may_change` is false has the tangent 0, and its operands are not visited.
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
        """For each register that the roots need, its sparse gradient by the inputs. `direction` plays no part.

        A value that reads more than `widest` inputs is taken to be constant, so the gradients are then approximate.
        """
        found = {register: {register: self._one} for register in inputs}
        for register in self._program.needs(roots):
            operands = [found.get(operand, {}) for operand in self._program.operands[register]]
            if 0 < len(read := set[int]().union(*operands)) <= widest:
                chained = ((x, self._chain(register, [row.get(x, self._zero) for row in operands])) for x in read)
                found[register] = {x: derivative for x, derivative in chained if derivative != self._zero}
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
        """The chain rule: an instruction's tangent from those of its operands."""
        operation, target, zero = self._program.operations[register], self._target, self._zero
        if operation is None or all(tangent == zero for tangent in tangents):
            return zero
        if isinstance(operation, Dot) and target is self._program:
            return target.emit(operation, *tangents)
        # A linear operation applies to the tangents themselves. The operands before `first` are conditions, and stay.
        if (first := operation.linear_from) is not None and (first or zero not in tangents):
            fixed = map(self._value, self._program.operands[register][:first])
            return getattr(target, operation.name)(*fixed, *tangents[first:])
        pairs = zip(self.partials(register), tangents, strict=False)
        return target.total([self._scaled(partial, tangent) for partial, tangent in pairs if tangent != zero])

    def _scaled(self, partial: int, tangent: int) -> int:
        """The product. By `mass` it is 0 if the tangent is, even with an infinite partial, as of a square root at 0."""
        if self._one in (partial, tangent):
            return tangent if partial == self._one else partial
        return self._target.mass(partial, tangent)
