"""The sympy expressions of a model.

They stay as written: sums, products and powers are unevaluated, and the classes here are inert. Left to itself sympy
would cancel `I/I`, split `(t/1000)^200` into parts that overflow, and try to work out `9^9^9^9`.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, TypeVar

import sympy
from sympy import Expr
from sympy.core.symbol import Str

from epidsl.distributions.table import Form
from epidsl.ir.operations import OPERATIONS

Value = TypeVar("Value")

TIME = sympy.Symbol("t", real=True)


class _Named(Expr):
    """A name, then the operands."""

    is_commutative = True

    @classmethod
    def of(cls, name: str, *operands: Expr) -> Any:
        return cls(Str(name), *operands)

    @property
    def name(self) -> str:
        return self.args[0].name

    @property
    def operands(self) -> tuple[Expr, ...]:
        return self.args[1:]


class Index(_Named):
    """The value that an index has in one of the combinations that a statement stands for."""


class Label(_Named):
    """One of the values of an index that runs over labels."""


class Reference(_Named):
    """A declared name. The operands are its subscripts."""


class Count(_Named):
    """The firings of the arrows with a label; of all of them where there are no subscripts."""


class Incidence(_Named):
    """As `Count`, since the previous output time."""


class Over(_Named):
    """`incidence(label, over=length)`. The operands are the `Incidence` and the length."""


class Column(_Named):
    """`column("tested")`: a column of the data file, by its heading."""


class Apply(_Named):
    """A function, a comparison or a word of logic, by its name in the table of operations."""


class Curve(_Named):
    """`schedule` or `interpolate`. The operands are the times, then the values."""


class Past(_Named):
    """The operands are a var and the two ends of the window."""


class Lag(_Named):
    """`lag(x, length)`."""


class Integral(_Named):
    """`integral(x)`."""


class Reproduction(_Named):
    """`reproduction_number()`."""


class Total(Expr):
    """`sum(body for indices where condition)`."""

    is_commutative = True

    @classmethod
    def of(cls, body: Expr, indices: Sequence[str], condition: Expr | None) -> "Total":
        return cls(body, sympy.S.One if condition is None else condition, *map(Str, indices))

    @property
    def body(self) -> Expr:
        return self.args[0]

    @property
    def condition(self) -> Expr:
        return self.args[1]

    @property
    def indices(self) -> tuple[str, ...]:
        return tuple(index.name for index in self.args[2:])

    @property
    def operands(self) -> tuple[Expr, ...]:
        return self.args[:2]


class FamilyTotal(Total):
    """`sum(X)`: over the members that `X` has, which a `where` in its declaration may have filtered."""


class Draw(Expr):
    """The sum of `copies` draws. `site` tells apart distributions that are written alike, which are independent."""

    is_commutative = True

    @classmethod
    def of(cls, site: int, form: Form, copies: Expr, arguments: Sequence[Expr]) -> "Draw":
        return cls(sympy.Integer(site), sympy.Integer(int(form)), copies, *arguments)

    @property
    def form(self) -> Form:
        return Form(int(self.args[1]))

    @property
    def copies(self) -> Expr:
        return self.args[2]

    @property
    def arguments(self) -> tuple[Expr, ...]:
        return self.args[3:]

    @property
    def operands(self) -> tuple[Expr, ...]:
        return self.args[2:]


def add(terms: Sequence[Expr]) -> Expr:
    return sympy.Add(*terms, evaluate=False)


def multiply(factors: Sequence[Expr]) -> Expr:
    return sympy.Mul(*factors, evaluate=False)


def power(base: Expr, exponent: Expr) -> Expr:
    return sympy.Pow(base, exponent, evaluate=False)


def negated(term: Expr) -> Expr:
    return multiply((sympy.S.NegativeOne, term))


def reciprocal(factor: Expr) -> Expr:
    return power(factor, sympy.S.NegativeOne)


def is_negated(expr: Expr) -> bool:
    return expr.is_Mul and len(expr.args) == 2 and expr.args[0] is sympy.S.NegativeOne


def is_reciprocal(expr: Expr) -> bool:
    return expr.is_Pow and expr.args[1] is sympy.S.NegativeOne


def is_arithmetic(expr: Expr) -> bool:
    """Whether `fold` looks inside this expression."""
    return expr.is_Add or expr.is_Mul or expr.is_Pow or isinstance(expr, Apply)


def operands(expr: Expr) -> tuple[Expr, ...]:
    return getattr(expr, "operands", expr.args)


def walk(expr: Expr) -> Iterator[Expr]:
    pending = [expr]
    while pending:
        part = pending.pop()
        yield part
        pending.extend(reversed(operands(part)))


def free_indices(expr: Expr) -> list[str]:
    """The indices that no `sum` within the expression binds, in order of appearance."""
    if isinstance(expr, Index):
        return [expr.name]
    bound = expr.indices if isinstance(expr, Total) else ()
    return list(dict.fromkeys(name for part in operands(expr) for name in free_indices(part) if name not in bound))


def with_indices(expr: Expr, values: Mapping[str, int | str]) -> Expr:
    """The expression with values in place of some free indices, and otherwise as it is written."""
    if isinstance(expr, Index) and expr.name in values:
        return Label.of(value) if isinstance(value := values[expr.name], str) else sympy.Integer(value)
    if not values or not expr.args:
        return expr
    if isinstance(expr, Total):
        values = {index: value for index, value in values.items() if index not in expr.indices}
    parts = [with_indices(part, values) for part in expr.args]
    return expr.func(*parts, evaluate=False) if expr.is_Add or expr.is_Mul or expr.is_Pow else expr.func(*parts)


def number(expr: Expr) -> float:
    return expr.p / expr.q if expr.is_Rational else float(expr)


def fold(expr: Expr, maths: Any, leaf: Callable[[Expr], Value]) -> Value:
    """Computes an expression left to right, with the back end `maths`.

    `leaf` gives the value of every part that is not arithmetic. One order of operations thus serves numbers, arrays,
    intervals and generated code.
    """

    def value(part: Expr) -> Value:
        if is_negated(part):
            return maths.negative(value(part.args[1]))
        if part.is_Add or part.is_Mul:
            result = value(part.args[0])
            for operand in part.args[1:]:
                if part.is_Add and is_negated(operand):
                    result = maths.minus(result, value(operand.args[1]))
                elif part.is_Mul and is_reciprocal(operand):
                    result = maths.over(result, value(operand.args[0]))
                else:
                    result = (maths.plus if part.is_Add else maths.times)(result, value(operand))
            return result
        if part.is_Pow:
            return maths.power(*map(value, part.args))
        if isinstance(part, Apply):
            operation, values = getattr(maths, part.name), [value(operand) for operand in part.operands]
            return operation(*values) if len(values) == OPERATIONS[part.name].arity else reduce(operation, values)
        return leaf(part)

    return value(expr)
