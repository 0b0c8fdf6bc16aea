"""The table of operations: one record for each, from which every back end takes what it needs.

The forms that kernels compile are plain functions of the same name in `scalars` and `intervals`.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any, Generic, Literal, TypeVar

import numpy as np
import sympy

from epidsl.ir.forms import arrays, scalars, symbolic

Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class Operation:
    """One scalar operation.

    `array` computes it with NumPy and `symbolic` with sympy, and `mathml` is its element in SBML. `spelling` is the
    name under which a model calls it; a `variadic` one takes further arguments there, as `min` does.
    `definition(f, *operands)` writes it with other operations of the back end `f`, for one that lacks it.

    `partials(f, *operands)` builds the derivative by each operand with the back end `f`. An operation without it is
    piecewise constant. One that is linear in its operands from `linear_from` on is its own derivative. One that
    `has_poles` may be infinite for finite operands.
    """

    name: str
    arguments: tuple[str, ...]
    array: Any = None
    symbolic: Any = None
    mathml: str | None = None
    partials: Callable[..., Sequence[Any]] | None = None
    spelling: str | None = None
    kind: Literal["arithmetic", "rounding", "comparison", "logic"] = "arithmetic"
    variadic: bool = False
    linear_from: int | None = None
    has_poles: bool = False
    definition: Callable[..., Any] | None = None

    @property
    def arity(self) -> int:
        return len(self.arguments)


@dataclass(frozen=True, eq=False)
class Dot(Operation):
    """The sum of any number of operands, each times its weight. A weight of 0 adds nothing."""

    weights: Any = None

    @classmethod
    def of(cls, weights: np.ndarray) -> "Dot":
        return cls("dot", (), partials=lambda f, *_: list(map(f.literal, weights.tolist())), weights=weights)


def _function(name: str, array: Any, symbolic: Any, mathml: str | None, derivative: Any, **more: Any) -> Operation:
    """A smooth function of one argument."""
    return Operation(name, ("x",), array, symbolic, mathml, lambda f, x: [derivative(f, x)], name, **more)


def _one_plus(f: Any, x: Any) -> Any:
    return f.plus(f.literal(1.0), x)


def _one_minus(f: Any, x: Any) -> Any:
    return f.minus(f.literal(1.0), x)


def _reciprocal(f: Any, x: Any) -> Any:
    return f.over(f.literal(1.0), x)


def _square(f: Any, x: Any) -> Any:
    return f.times(x, x)


def _of_asin(f: Any, x: Any) -> Any:
    return _reciprocal(f, f.sqrt(f.times(_one_minus(f, x), _one_plus(f, x))))


def _rint_by_floor(f: Any, x: Any) -> Any:
    half, quarter = f.times(f.literal(0.5), x), f.literal(0.25)
    return f.plus(f.ceil(f.minus(half, quarter)), f.floor(f.plus(half, quarter)))


def _sign_by_comparison(f: Any, x: Any) -> Any:
    return f.minus(f.greater(x, f.literal(0.0)), f.less(x, f.literal(0.0)))


def _of_product(_f: Any, a: Any, b: Any) -> Sequence[Any]:
    return b, a


def _of_quotient(f: Any, a: Any, b: Any) -> Sequence[Any]:
    return _reciprocal(f, b), f.negative(f.over(f.over(a, b), b))


def _of_power(f: Any, a: Any, b: Any) -> Sequence[Any]:
    return f.times(b, f.power(a, f.minus(b, f.literal(1.0)))), f.times(f.power(a, b), f.log(a))


def _of_maximum(f: Any, a: Any, b: Any) -> Sequence[Any]:
    """Where the operands are equal, each gets half."""
    first = f.times(f.literal(0.5), f.plus(f.greater(a, b), f.at_least(a, b)))
    return first, f.minus(f.literal(1.0), first)


def _of_choice(f: Any, condition: Any, _a: Any, _b: Any) -> Sequence[Any]:
    return f.literal(0.0), f.negation(f.negation(condition)), f.negation(condition)


def _constants(*values: float) -> Callable[..., Sequence[Any]]:
    return lambda f, *_: [f.literal(value) for value in values]


_X, _AB = ("x",), ("a", "b")

# fmt: off
_TABLE = (
    Operation("plus", _AB, np.add, operator.add, "plus", _constants(1.0, 1.0), linear_from=0),
    Operation("minus", _AB, np.subtract, operator.sub, "minus", _constants(1.0, -1.0), linear_from=0),
    Operation("negative", _X, np.negative, operator.neg, "minus", _constants(-1.0), linear_from=0),
    # In `times` and `over` zero wins over infinity, as a rate needs for an empty group. `product` and `quotient` are
    # those of IEEE 754. `mass` is 0 whenever its second factor is, even if the first is undefined.
    Operation("times", _AB, arrays.times, operator.mul, "times", _of_product),
    Operation("over", _AB, arrays.over, operator.truediv, "divide", _of_quotient, has_poles=True),
    Operation("product", _AB, np.multiply, operator.mul, "times", _of_product),
    Operation("quotient", _AB, arrays.quotient, operator.truediv, "divide", _of_quotient),
    Operation("mass", _AB, arrays.mass, operator.mul, "times", _of_product),
    Operation("power", _AB, arrays.power, symbolic.power, "power", _of_power, has_poles=True),

    _function("exp", np.exp, sympy.exp, "exp", lambda f, x: f.exp(x)),
    _function("log", np.log, sympy.log, "ln", _reciprocal, has_poles=True),
    _function("log10", np.log10, lambda x: sympy.log(x, 10), "log",
              lambda f, x: _reciprocal(f, f.times(x, f.log(f.literal(10.0)))), has_poles=True),
    _function("sqrt", np.sqrt, sympy.sqrt, "root", lambda f, x: f.over(f.literal(0.5), f.sqrt(x))),
    _function("sin", np.sin, sympy.sin, "sin", lambda f, x: f.cos(x)),
    _function("cos", np.cos, sympy.cos, "cos", lambda f, x: f.negative(f.sin(x))),
    _function("tan", np.tan, sympy.tan, "tan", lambda f, x: _one_plus(f, _square(f, f.tan(x))), has_poles=True),
    _function("tanh", np.tanh, sympy.tanh, "tanh", lambda f, x: _one_minus(f, _square(f, f.tanh(x)))),
    _function("sinh", np.sinh, sympy.sinh, "sinh", lambda f, x: f.cosh(x)),
    _function("cosh", np.cosh, sympy.cosh, "cosh", lambda f, x: f.sinh(x)),
    _function("asin", np.arcsin, sympy.asin, "arcsin", _of_asin),
    _function("acos", np.arccos, sympy.acos, "arccos", lambda f, x: f.negative(_of_asin(f, x))),
    _function("atan", np.arctan, sympy.atan, "arctan", lambda f, x: _reciprocal(f, _one_plus(f, _square(f, x)))),
    _function("expm1", np.expm1, None, None, lambda f, x: f.exp(x),
              definition=lambda f, x: f.minus(f.exp(x), f.literal(1.0))),
    _function("log1p", np.log1p, None, None, lambda f, x: _reciprocal(f, _one_plus(f, x)),
              definition=lambda f, x: f.log(_one_plus(f, x)), has_poles=True),
    _function("logit", scalars.logit, None, None, lambda f, x: _reciprocal(f, f.times(x, _one_minus(f, x))),
              definition=lambda f, x: f.log(f.quotient(x, _one_minus(f, x))), has_poles=True),
    _function("logistic", scalars.logistic, symbolic.Logistic, None,
              lambda f, x: f.times(f.logistic(x), f.logistic(f.negative(x))),
              definition=lambda f, x: f.quotient(f.literal(1.0), _one_plus(f, f.exp(f.negative(x))))),
    _function("erf", arrays.from_scipy("erf"), sympy.erf, None,
              lambda f, x: f.times(f.literal(2 / np.pi**0.5), f.exp(f.negative(_square(f, x))))),
    _function("lgamma", arrays.from_scipy("gammaln"), symbolic.LogGamma, None,
              lambda f, x: f.polygamma(f.literal(0.0), x), has_poles=True),
    Operation("polygamma", ("order", "x"), np.vectorize(scalars.polygamma, [float]), sympy.polygamma, None,
              lambda f, order, x: (f.literal(0.0), f.polygamma(_one_plus(f, order), x)), has_poles=True),

    Operation("floor", _X, np.floor, sympy.floor, "floor", spelling="floor", kind="rounding"),
    Operation("ceil", _X, np.ceil, sympy.ceiling, "ceiling", spelling="ceil", kind="rounding"),
    Operation("rint", _X, scalars.rint, symbolic.Round, spelling="round", kind="rounding", definition=_rint_by_floor),
    Operation("sign", _X, np.sign, spelling="sign", kind="rounding", definition=_sign_by_comparison),
    Operation("absolute", _X, np.absolute, sympy.Abs, "abs", lambda f, x: [_sign_by_comparison(f, x)], "abs"),
    Operation("minimum", _AB, np.minimum, sympy.Min, "min", lambda f, a, b: _of_maximum(f, b, a), "min", variadic=True),
    Operation("maximum", _AB, np.maximum, sympy.Max, "max", _of_maximum, "max", variadic=True),
    Operation("mod", _AB, arrays.mod, sympy.Mod, None,
              lambda f, a, b: (f.literal(1.0), f.over(f.minus(f.mod(a, b), a), b)), "mod"),
    Operation("choose", ("condition", *_AB), arrays.choose, symbolic.choose, None, _of_choice, "if", linear_from=1),
    # The value where the condition holds, and else no number. It guards a subscript that follows the time.
    Operation("provided", ("condition", "x"), lambda condition, x: arrays.choose(condition, x, np.nan), None, None,
              _constants(0.0, 1.0), linear_from=1, definition=lambda f, c, x: f.choose(c, x, f.literal(np.nan))),

    Operation("less", _AB, arrays.comparison(np.less), sympy.Lt, "lt", kind="comparison"),
    Operation("at_most", _AB, arrays.comparison(np.less_equal), sympy.Le, "leq", kind="comparison"),
    Operation("greater", _AB, arrays.comparison(np.greater), sympy.Gt, "gt", kind="comparison"),
    Operation("at_least", _AB, arrays.comparison(np.greater_equal), sympy.Ge, "geq", kind="comparison"),
    Operation("equal", _AB, arrays.comparison(np.equal), sympy.Eq, "eq", kind="comparison"),
    Operation("unequal", _AB, arrays.comparison(np.not_equal), sympy.Ne, "neq", kind="comparison"),
    Operation("both", _AB, arrays.both, sympy.And, "and", kind="logic"),
    Operation("either", _AB, arrays.either, sympy.Or, "or", kind="logic"),
    Operation("negation", _X, arrays.negation, sympy.Not, "not", kind="logic"),
)
# fmt: on

OPERATIONS = {operation.name: operation for operation in _TABLE}
FUNCTIONS = {operation.spelling: operation for operation in _TABLE if operation.spelling}


class Backend(Generic[Value]):
    """A back end that treats most operations alike, in `apply`. A method with an operation's name overrides that."""

    def apply(self, operation: Operation, *operands: Value) -> Value:
        raise NotImplementedError

    def __getattr__(self, name: str) -> Callable[..., Value]:
        if name not in OPERATIONS:
            raise AttributeError(f"there is no operation '{name}'")
        return partial(self.apply, OPERATIONS[name])


def backend_of(form: Callable[[Operation], Callable[..., Any]]) -> Any:
    """The back end that computes each operation with the function that `form` gives for it."""
    backend = ModuleType("backend")
    vars(backend).update({name: form(operation) for name, operation in OPERATIONS.items()})
    return backend


def strict(backend: Any) -> Any:
    """The same back end with `0/0` and `0 * inf` undefined, as they are in a parameter and in an observable."""
    renamed = {"times": "product", "over": "quotient"}
    return backend_of(lambda operation: getattr(backend, renamed.get(operation.name, operation.name)))


def _in_sympy(operation: Operation) -> Callable[..., Any]:
    """sympy keeps numbers and conditions apart, and the language does not."""
    if operation.name == "choose":
        return symbolic.choose
    if operation.symbolic is None and operation.definition:
        return partial(_defined_in_sympy, operation.definition)
    converted = symbolic.as_condition if operation.kind == "logic" else symbolic.as_number
    return lambda *operands: operation.symbolic(*map(converted, operands))


def _defined_in_sympy(definition: Callable[..., Any], *operands: Any) -> Any:
    return definition(SYMPY, *operands)


ARRAYS = backend_of(lambda operation: operation.array)
STRICT_ARRAYS = strict(ARRAYS)
SYMPY = backend_of(_in_sympy)
SYMPY.literal = lambda value: sympy.nan if value != value else sympy.Rational(value)
