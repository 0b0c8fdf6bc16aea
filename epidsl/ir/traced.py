"""Lets a formula be written with Python's operators, and records it in a program. Truth is 1 or 0."""

from collections.abc import Callable
from typing import Any

from epidsl.ir.operations import OPERATIONS
from epidsl.ir.program import Program


def _operator(name: str, is_reflected: bool = False) -> Callable[..., Any]:
    def method(self: "Traced", *others: Any) -> "Traced":
        operands = (*others, self) if is_reflected else (self, *others)
        return self.apply(name, *operands)

    return method


class Traced:
    """A register of a program. Any operation is a method too, as in `x.log()` and `condition.choose(a, b)`."""

    __array_ufunc__ = None

    def __init__(self, program: Program, register: int) -> None:
        self.program, self.register = program, register

    def apply(self, name: str, *operands: Any) -> "Traced":
        registers = [register_of(self.program, operand) for operand in operands]
        return Traced(self.program, self.program.apply(OPERATIONS[name], *registers))

    def __getattr__(self, name: str) -> Callable[..., "Traced"]:
        if name not in OPERATIONS:
            raise AttributeError(name)
        return lambda *others: self.apply(name, self, *others)

    def __bool__(self) -> bool:
        raise TypeError("a traced value is not known yet")

    __add__, __radd__ = _operator("plus"), _operator("plus", True)
    __sub__, __rsub__ = _operator("minus"), _operator("minus", True)
    __mul__, __rmul__ = _operator("product"), _operator("product", True)
    __truediv__, __rtruediv__ = _operator("quotient"), _operator("quotient", True)
    __and__ = __rand__ = _operator("both")
    __or__ = __ror__ = _operator("either")
    __lt__, __le__ = _operator("less"), _operator("at_most")
    __gt__, __ge__ = _operator("greater"), _operator("at_least")
    __neg__, __abs__, __pow__ = _operator("negative"), _operator("absolute"), _operator("power")


def register_of(program: Program, value: "Traced | float") -> int:
    return value.register if isinstance(value, Traced) else program.literal(float(value))
