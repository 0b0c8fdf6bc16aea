"""Writes LLVM functions on vectors, in which each lane belongs to another run.

Python's operators on a `Vector` append instructions to its function. No lane's result may depend on its neighbours.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partialmethod
from typing import Any

from llvmlite import ir

WIDTH = 8
FLOAT, WORD, BIT = ir.DoubleType(), ir.IntType(64), ir.IntType(1)
POINTER = FLOAT.as_pointer()
FLOATS, WORDS = ir.VectorType(FLOAT, WIDTH), ir.VectorType(WORD, WIDTH)
_INDEX = ir.IntType(32)


class Vector:
    """Floats, unsigned words or truth values. A Python number as the other operand stands in every lane."""

    def __init__(self, code: "Code", value: Any) -> None:
        self.code, self.value = code, value

    def like(self, other: "Vector | float") -> Any:
        return other.value if isinstance(other, Vector) else self.value.type([other] * WIDTH)

    def _apply(self, on_floats: str, on_words: str, other: "Vector | float", swapped: bool = False) -> "Vector":
        operands = (self.like(other), self.value) if swapped else (self.value, self.like(other))
        instruction = getattr(self.code.builder, on_floats if self.value.type == FLOATS else on_words)
        return Vector(self.code, instruction(*operands))

    def _compare(self, sign: str, other: "Vector | float") -> "Vector":
        """Nothing holds of NaN."""
        return Vector(self.code, self.code.builder.fcmp_ordered(sign, self.value, self.like(other)))

    __add__ = __radd__ = partialmethod(_apply, "fadd", "add")
    __mul__ = __rmul__ = partialmethod(_apply, "fmul", "mul")
    __sub__, __rsub__ = partialmethod(_apply, "fsub", "sub"), partialmethod(_apply, "fsub", "sub", swapped=True)
    __truediv__, __rtruediv__ = partialmethod(_apply, "fdiv", ""), partialmethod(_apply, "fdiv", "", swapped=True)
    __and__, __or__ = partialmethod(_apply, "", "and_"), partialmethod(_apply, "", "or_")
    __xor__ = partialmethod(_apply, "", "xor")
    __lshift__, __rshift__ = partialmethod(_apply, "", "shl"), partialmethod(_apply, "", "lshr")
    __lt__, __le__ = partialmethod(_compare, "<"), partialmethod(_compare, "<=")
    __gt__, __ge__ = partialmethod(_compare, ">"), partialmethod(_compare, ">=")
    equals = partialmethod(_compare, "==")

    def __neg__(self) -> "Vector":
        return Vector(self.code, self.code.builder.fneg(self.value))

    def __invert__(self) -> "Vector":
        return self ^ 1

    def __abs__(self) -> "Vector":
        return self.call("fabs")

    def call(self, intrinsic: str, *others: "Vector | float") -> "Vector":
        """One of LLVM's functions of floats, such as `sqrt` or `floor`."""
        module, name = self.code.builder.module, f"llvm.{intrinsic}.v{WIDTH}f64"
        kind = ir.FunctionType(FLOATS, [FLOATS] * (1 + len(others)))
        function = module.globals.get(name) or ir.Function(module, kind, name)
        return Vector(self.code, self.code.builder.call(function, [self.value, *map(self.like, others)]))

    def bits(self) -> "Vector":
        """The same bits as words if these are floats, and as floats if these are words."""
        return Vector(self.code, self.code.builder.bitcast(self.value, WORDS if self.value.type == FLOATS else FLOATS))

    def choose(self, yes: "Vector | float", no: "Vector | float") -> "Vector":
        return Vector(self.code, self.code.builder.select(self.value, *(self.code.floats(x).value for x in (yes, no))))

    def flags(self) -> Any:
        """The truth values as the bits of one word."""
        return self.code.builder.zext(self.code.builder.bitcast(self.value, ir.IntType(WIDTH)), WORD)

    def any(self) -> Any:
        return self.code.builder.icmp_unsigned("!=", self.flags(), WORD(0))

    def lane(self, number: int) -> Any:
        return self.code.builder.extract_element(self.value, _INDEX(number))


class Code:
    """One function of a module. Its single numbers are LLVM's own values, which go to `builder`."""

    def __init__(self, module: ir.Module, name: str, arguments: Sequence[ir.Type]) -> None:
        self.function = declare(module, name, arguments)
        self.builder = ir.IRBuilder(self.function.append_basic_block())
        self.arguments = self.function.args

    def floats(self, value: Vector | float) -> Vector:
        return value if isinstance(value, Vector) else Vector(self, FLOATS([float(value)] * WIDTH))

    def joined(self, numbers: Sequence[Any]) -> Vector:
        vector = ir.VectorType(numbers[0].type, WIDTH)(ir.Undefined)
        for lane, number in enumerate(numbers):
            vector = self.builder.insert_element(vector, number, _INDEX(lane))
        return Vector(self, vector)

    def broadcast(self, number: Any) -> Vector:
        first, lanes = self.joined([number]).value, ir.VectorType(_INDEX, WIDTH)(None)
        return Vector(self, self.builder.shuffle_vector(first, first.type(ir.Undefined), lanes))

    def at(self, pointer: Any, *offsets: Any) -> Any:
        for offset in offsets:
            pointer = self.builder.gep(pointer, [WORD(offset) if isinstance(offset, int) else offset])
        return pointer

    def load(self, pointer: Any, *offsets: Any) -> Vector:
        address = self.builder.bitcast(self.at(pointer, *offsets), FLOATS.as_pointer())
        return Vector(self, self.builder.load(address, align=8))

    def store(self, vector: Vector, pointer: Any, *offsets: Any) -> None:
        self.builder.store(vector.value, self.builder.bitcast(self.at(pointer, *offsets), FLOATS.as_pointer()), 8)

    def _phis(self, values: Sequence[Any], block: Any) -> list[Any]:
        phis = [self.builder.phi(getattr(value, "value", value).type) for value in values]
        _feed(phis, values, block)
        return [Vector(self, phi) if isinstance(old, Vector) else phi for phi, old in zip(phis, values, strict=True)]

    def repeat(self, body: Callable[..., tuple], *start: Any) -> list[Any]:
        """Loops at least once. `body` takes the values, and returns whether to go on and then the new values."""
        builder, before = self.builder, self.builder.block
        top, after = self.function.append_basic_block(), self.function.append_basic_block()
        builder.branch(top)
        builder.position_at_end(top)
        values = self._phis(start, before)
        again, *results = body(*values)
        _feed(values, results, builder.block)
        builder.cbranch(again, top, after)
        builder.position_at_end(after)
        return results

    def when(self, condition: Any, body: Callable[[], Sequence[Any]], *otherwise: Any) -> list[Any]:
        """The values that `body` returns, or `otherwise` if the condition is false."""
        before = self.builder.block
        with self.builder.if_then(condition):
            results, block = body(), self.builder.block
        values = self._phis(otherwise, before)
        _feed(values, results, block)
        return values

    @contextmanager
    def each(self, end: Any, step: int = 1) -> Iterator[Any]:
        """Counts from 0 to before `end`, which must be above 0."""
        builder, before = self.builder, self.builder.block
        top, after = self.function.append_basic_block(), self.function.append_basic_block()
        builder.branch(top)
        builder.position_at_end(top)
        (index,) = self._phis([WORD(0)], before)
        yield index
        following = builder.add(index, WORD(step))
        index.add_incoming(following, builder.block)
        builder.cbranch(builder.icmp_signed("<", following, end), top, after)
        builder.position_at_end(after)


def declare(module: ir.Module, name: str, arguments: Sequence[ir.Type]) -> ir.Function:
    return module.globals.get(name) or ir.Function(module, ir.FunctionType(ir.VoidType(), arguments), name)


def _feed(phis: Sequence[Any], values: Sequence[Any], block: Any) -> None:
    for phi, value in zip(phis, values, strict=True):
        getattr(phi, "value", phi).add_incoming(getattr(value, "value", value), block)
