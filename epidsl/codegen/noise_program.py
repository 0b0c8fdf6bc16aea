"""Straight-line code for `runtime.noise`: how it is built, and how its values share rows."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import permutations

import numpy as np

from epidsl.codegen.flow_source import NUMBERS
from epidsl.maths import scalars
from epidsl.runtime.noise import records as op

_NATIVE = {
    "times": op.TIMES,
    "plus": op.PLUS,
    "minus": op.MINUS,
    "over": op.OVER,
    "minimum": op.MINIMUM,
    "maximum": op.MAXIMUM,
    "absolute": op.ABSOLUTE,
    "sqrt": op.SQRT,
    "ceil": op.CEIL,
    "less": op.LESS,
}


@dataclass(frozen=True)
class Layout:
    """`rows` has the row of each value that was asked for, and `filling` what each row holds at first."""

    code: list[int]
    rows: dict[int, int]
    filling: list[float]


class Program:
    """Stands in for a module of `maths` whose values are places, the first of which are the inputs.

    `times` is the plain product. `mass` is 0 if its second factor is, and for 0 times infinity.
    """

    def __init__(self, inputs: int) -> None:
        self.constants: dict[int, float] = {}
        self._inputs = inputs
        self._instructions: dict[int, tuple[int, ...]] = {}
        self._places: dict[object, int] = {}
        self.zero, self.one = self.constant(0.0), self.constant(1.0)

    def _place(self, key: object) -> int:
        return self._places.setdefault(key, self._inputs + len(self._places))

    def constant(self, value: float) -> int:
        place = self._place(float(value))
        self.constants[place] = float(value)
        return place

    def emit(self, operation: int, *operands: int) -> int:
        place = self._place((operation, *operands))
        self._instructions[place] = (operation, *operands)
        return place

    def _apply(self, name: str, *operands: int) -> int:
        if all(operand in self.constants for operand in operands):
            with np.errstate(all="ignore"):
                return self.constant(getattr(scalars, name)(*(self.constants[it] for it in operands)))
        return self.emit(_NATIVE[name] if name in _NATIVE else op.CALLED + NUMBERS[name], *operands)

    def __getattr__(self, name: str) -> Callable[..., int]:
        return partial(self._apply, name)

    def plus(self, a: int, b: int) -> int:
        return b if a == self.zero else a if b == self.zero else self._apply("plus", *sorted((a, b)))

    def minus(self, a: int, b: int) -> int:
        return a if b == self.zero else self._apply("minus", a, b)

    def negative(self, a: int) -> int:
        return self.minus(self.zero, a)

    def times(self, a: int, b: int) -> int:
        if self.zero in (a, b):
            return self.zero
        return b if a == self.one else a if b == self.one else self._apply("times", *sorted((a, b)))

    def mass(self, a: int, b: int) -> int:
        is_plain = any(np.isfinite(self.constants.get(it, np.nan)) for it in (a, b))
        return self.times(a, b) if is_plain else self.emit(op.MASS, a, b)

    def scaled(self, factor: float, a: int) -> int:
        return self.times(self.constant(factor), a)

    def power(self, a: int, b: int) -> int:
        exponent = self.constants.get(b)
        if exponent in (-0.5, -1.0, -2.0):
            return self.over(self.one, self.power(a, self.constant(-self.constants[b])))
        if exponent == 0.5:
            return self.sqrt(a)
        return a if exponent == 1.0 else self.times(a, a) if exponent == 2.0 else self._apply("power", a, b)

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
        if a in self.constants:
            return a if np.isfinite(self.constants[a]) else self.zero
        return self.emit(op.FINITE, a)

    def widest(self, terms: Iterable[int]) -> int:
        """The greatest size among those that are finite."""
        distinct = sorted(set(terms))
        known = self.largest(self.absolute(self.finite(it)) for it in distinct if it in self.constants)
        return reduce(partial(self.emit, op.WIDEN), (it for it in distinct if it not in self.constants), known)

    def total(self, terms: Iterable[int]) -> int:
        return reduce(self.plus, terms, self.zero)

    def largest(self, terms: Iterable[int]) -> int:
        """Of values that are 0 or more."""
        ordered = sorted(set(terms) - {self.zero}, key=lambda it: (it not in self.constants, it))
        return reduce(self.maximum, ordered) if ordered else self.zero

    def smallest(self, terms: Sequence[int]) -> int:
        return reduce(self.minimum, terms) if terms else self.zero

    def factored(self, place: int) -> tuple[float, int]:
        """A number and a place, whose product the value is."""
        operation, *operands = self._instructions.get(place, (-1,))
        for factor, other in permutations(operands) if operation == op.TIMES else ():
            if factor in self.constants:
                further, core = self.factored(other)
                return self.constants[factor] * further, core
        return 1.0, place

    def _fused(self, place: int) -> tuple[int, ...]:
        """A sum or a difference does the multiplication that leads to it, which spares a pass over the lanes."""
        operation, *operands = self._instructions[place]
        for other, product in {op.PLUS: [operands, operands[::-1]], op.MINUS: [operands]}.get(operation, []):
            inner, *factors = self._instructions.get(product, (-1,))
            if inner == op.TIMES:
                return (op.ACCRUE if operation == op.PLUS else op.DEDUCT, *factors, other)
        return self._instructions[place]

    def _needed(self, results: Iterable[int]) -> dict[int, tuple[int, ...]]:
        """The instructions that the results need, in order."""
        read, needed = set(results), {}
        for place in sorted(self._instructions, reverse=True):
            if place in read:
                needed[place] = self._fused(place)
                read.update(needed[place][1:])
        return dict(reversed(needed.items()))

    def lay_out(self, results: Sequence[int]) -> Layout:
        """Uses a row again once its value is spent, to stay within the cache."""
        needed = self._needed(results)
        last_reader = {it: place for place, (_, *operands) in needed.items() for it in operands}
        last_reader |= dict.fromkeys(results, -1)
        rows, filling = {place: place for place in range(self._inputs)}, [0.0] * self._inputs
        for place in sorted(self.constants.keys() & last_reader.keys()):
            rows[place] = len(filling)
            filling.append(self.constants[place])
        code: list[int] = []
        free: list[int] = []
        for place, (operation, *operands) in needed.items():
            if not free:
                free.append(len(filling))
                filling.append(0.0)
            rows[place] = free.pop()
            code += (operation, rows[place], *(rows[it] for it in operands), 0, 0)[:5]
            free += sorted({rows[it] for it in operands if last_reader[it] == place and it in self._instructions})
        return Layout(code, rows, filling)
