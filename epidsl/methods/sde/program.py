"""Straight-line code for `methods.sde.kernel`: how it is built, and how its values share rows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import permutations

import numpy as np

from epidsl.ir.operations import OPERATIONS, Operation
from epidsl.ir.program import Program, Stage
from epidsl.methods.ode.table import OPCODES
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
class Layout:
    """`rows` has the row of each value that was asked for, and `filling` what each row holds at first."""

    code: list[int]
    rows: dict[int, int]
    filling: list[float]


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
        is_plain = any(np.isfinite(self.number(it)) for it in (a, b))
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
        """The greatest size among those that are finite."""
        distinct = sorted(set(terms))
        known = self.largest(self.absolute(self.finite(it)) for it in distinct if self.is_literal(it))
        return reduce(partial(self.emit, _WIDEN), (it for it in distinct if not self.is_literal(it)), known)

    def largest(self, terms: Iterable[int]) -> int:
        """Of values that are 0 or more."""
        ordered = sorted(set(terms) - {self.zero}, key=lambda it: (not self.is_literal(it), it))
        return reduce(self.maximum, ordered) if ordered else self.zero

    def smallest(self, terms: Sequence[int]) -> int:
        return reduce(self.minimum, terms) if terms else self.zero

    def factored(self, place: int) -> tuple[float, int]:
        """A number and a place, whose product the value is."""
        for factor, other in permutations(self.operands[place]) if self.operations[place] is _PRODUCT else ():
            if self.is_literal(factor):
                further, core = self.factored(other)
                return self.values[factor] * further, core
        return 1.0, place

    def _fused(self, place: int, operation: Operation) -> tuple[int, ...]:
        """A sum or a difference does the multiplication that leads to it, which spares a pass over the lanes."""
        operands = self.operands[place]
        for other, product in {_PLUS: [operands, operands[::-1]], _MINUS: [operands]}.get(operation, []):
            if self.operations[product] is _PRODUCT:
                return (op.ACCRUE if operation is _PLUS else op.DEDUCT, *self.operands[product], other)
        return _OPCODES[operation], *operands

    def _needed(self, results: Iterable[int]) -> dict[int, tuple[int, ...]]:
        """The instructions that the results need, in order."""
        read, needed = set(results), {}
        for place in reversed(range(len(self))):
            if place in read and (operation := self.operations[place]):
                needed[place] = self._fused(place, operation)
                read.update(needed[place][1:])
        return dict(reversed(needed.items()))

    def lay_out(self, results: Sequence[int]) -> Layout:
        """Uses a row again once its value is spent, to stay within the cache."""
        needed = self._needed(results)
        last_reader = {it: place for place, (_, *operands) in needed.items() for it in operands}
        last_reader |= dict.fromkeys(results, -1)
        rows, filling = {place: place for place in self._inputs}, [0.0] * len(self._inputs)
        for place in sorted(filter(self.is_literal, last_reader)):
            rows[place] = len(filling)
            filling.append(self.values[place])
        code: list[int] = []
        free: list[int] = []
        for place, (operation, *operands) in needed.items():
            if not free:
                free.append(len(filling))
                filling.append(0.0)
            rows[place] = free.pop()
            code += (operation, rows[place], *(rows[it] for it in operands), 0, 0)[:5]
            free += sorted({rows[it] for it in operands if last_reader[it] == place and it in needed})
        return Layout(code, rows, filling)
