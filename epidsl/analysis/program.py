"""Lowers sympy expressions to the IR, to evaluate many of them at once on real or complex arrays."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray
from sympy import Basic, Symbol

from epidsl.analysis.levels import Levels
from epidsl.ir import program as ir
from epidsl.ir.backends.complex_step import COMPLEX_ARRAYS, EXPM1, GAMMA, LOG1P, LOW_POWER, STEEP
from epidsl.ir.operations import OPERATIONS, Operation

Floats = NDArray[np.float64]
Array = NDArray[Any]
Function = Callable[[Array], Array]

_STEP = 1e-80
# A program with more instructions than this is run level by level.
_LONG = 600
_PLUS, _PRODUCT, _TIMES, _CHOOSE = (OPERATIONS[name] for name in ("plus", "product", "times", "choose"))
_BY_CLASS: dict[Any, Operation] = {operation.symbolic: operation for operation in OPERATIONS.values()}
_BY_CLASS |= {sympy.Add: _PLUS, sympy.Pow: OPERATIONS["power"], sympy.ITE: _CHOOSE, sympy.gamma: GAMMA}


class UnknownFunction(TypeError):
    """An expression has a function that the IR cannot compute."""


def _complemented_powers(expr: Basic) -> list[tuple[Basic, Basic]]:
    """The base and exponent of each factor, if this is like `1 - (1 - p)^n * exp(-x)`, which would lose its digits."""
    if not expr.is_Add or len(expr.args) != 2 or abs(sign := expr.as_coeff_Add()[0]) != 1:
        return []
    powers = [factor.as_base_exp() for factor in sympy.Mul.make_args((sign - expr) * sign)]
    is_near_one = all(
        base is sympy.E or (base.is_Add and base.as_coeff_Add()[0] == 1) or (base.is_Number and 0 < base < 1)
        for base, _ in powers
    )
    return powers if is_near_one and not all(exponent.is_Number for _, exponent in powers) else []


def _joined_powers(product: Basic) -> Basic:
    """`I * I^(p - 1)` as `I^p`, which has a value and a derivative at 0."""
    bases = [base for factor in product.args if (base := factor.as_base_exp()[0]).is_Symbol]
    if len(set(bases)) == len(bases):
        return product
    powers: dict[Basic, Basic] = {}
    for base, exponent in (factor.as_base_exp() for factor in product.args):
        powers[base] = powers.get(base, 0) + exponent
    return sympy.Mul(*(base**exponent for base, exponent in powers.items()))


class Evaluator:
    """Any symbol that is not among the `variables` is a param."""

    def __init__(self, outputs: Iterable[Basic], variables: Sequence[Symbol] = ()) -> None:
        program = self._program = ir.Program()
        self._registers = {symbol: program.input(ir.Stage.STATE) for symbol in variables}
        self._count = len(variables)
        self._params: dict[Symbol, int] = {}
        self._outputs = [self._register(sympy.S(output)) for output in outputs]
        steps = program.steps(COMPLEX_ARRAYS, range(len(program)))
        self._once = [step for step in steps if program.is_constant(step[0])]
        self._each_time = [step for step in steps if not program.is_constant(step[0])]
        is_long = len(self._each_time) > _LONG
        self._levels = Levels(program, self._each_time, self._count, self._outputs) if is_long else None

    @property
    def size(self) -> int:
        return len(self._program)

    def _register(self, expr: Basic) -> int:
        if expr not in self._registers:
            self._registers[expr] = self._lower(expr)
        return self._registers[expr]

    def _emit(self, operation: Operation, *operands: int) -> int:
        """Constants are not folded, since folding follows the rules of real numbers and these may be complex."""
        stage = max(ir.Stage.PARAMETER, *(self._program.stages[operand] for operand in operands))
        return self._program.emit(operation, *operands, stage=stage)

    def _lower(self, expr: Basic) -> int:
        program, emit, register = self._program, self._emit, self._register
        if expr.is_Symbol:
            return self._params.setdefault(expr, program.parameter(len(self._params), np.nan))
        if not expr.args:
            return program.literal(_number(expr))
        if expr.is_Mul:
            return register(joined) if (joined := _joined_powers(expr)) != expr else self._product(expr.args)
        if isinstance(expr, sympy.Piecewise):
            result = program.literal(np.nan)
            for value, condition in reversed(expr.args):
                result = emit(_CHOOSE, register(condition), register(value), result)
            return result
        if isinstance(expr, sympy.log) and expr.args[0].is_Add and expr.args[0].as_coeff_Add()[0] == 1:
            return emit(LOG1P, register(expr.args[0] - 1))
        if powers := _complemented_powers(expr):
            logs = [emit(_TIMES, emit(LOG1P, register(base - 1)), register(exponent)) for base, exponent in powers]
            return emit(_PRODUCT, register(-expr.as_coeff_Add()[0]), emit(EXPM1, reduce(partial(emit, _PLUS), logs)))
        if isinstance(expr, sympy.re):
            return register(expr.args[0])
        if isinstance(expr, sympy.cot):
            return emit(LOW_POWER, emit(OPERATIONS["tan"], register(expr.args[0])), program.literal(-1.0))
        if expr.func not in _BY_CLASS:
            raise UnknownFunction(f"there is no operation for '{expr.func}'")
        operation = LOW_POWER if expr.is_Pow and expr.exp.is_Integer and expr.exp < 3 else _BY_CLASS[expr.func]
        operands = list(map(register, expr.args))
        if len(operands) == operation.arity:
            return emit(operation, *operands)
        return reduce(partial(emit, operation), operands)

    def _product(self, factors: Sequence[Basic]) -> int:
        """A product in which 0/0 is 0, as in any rate."""
        divides = any(factor.is_Pow and factor.exp.is_negative for factor in factors)
        result, is_finite = self._register(factors[0]), factors[0].is_Atom
        for factor in factors[1:]:
            is_finite = is_finite and factor.is_Atom
            result = self._emit(_TIMES if divides and not is_finite else _PRODUCT, result, self._register(factor))
        return result

    def bind(self, values: Mapping[Symbol, float]) -> Function:
        """A function from the variables to the outputs, both along the first axis."""
        known: list[Any] = list(np.array(self._program.values))
        for symbol, register in self._params.items():
            known[register] = np.float64(values[symbol])
        ir.run(self._once, known)
        if self._levels:
            return partial(self._levels.evaluate, np.array(known, float))

        def evaluate(variables: Array) -> Array:
            registers = list(known)
            registers[: self._count] = variables
            ir.run(self._each_time, registers)
            results = np.empty((len(self._outputs), *variables.shape[1:]), variables.dtype)
            for row, register in enumerate(self._outputs):
                results[row] = registers[register]
            return results

        return evaluate

    def numbers(self, values: Mapping[Symbol, float]) -> Floats:
        """The outputs of a program without variables."""
        return self.bind(values)(np.empty(0))


def _number(atom: Basic) -> float:
    if atom in (sympy.true, sympy.false):
        return float(bool(atom))
    return float(atom) if atom.is_extended_real else np.inf if atom is sympy.zoo else np.nan


def value_of(expr: Basic, values: Mapping[Symbol, float]) -> float | None:
    """None if a param has no value, or the result is no finite real number. A condition is 1 or 0."""
    if not expr.free_symbols <= values.keys():
        return None
    value = float(Evaluator([expr]).numbers(values)[0])
    return value + 0.0 if np.isfinite(value) else None


def is_steep(matrix: Floats) -> bool:
    """Whether some of these derivatives are infinite or undefined."""
    return not (np.abs(matrix) < np.sqrt(STEEP)).all()


def jacobian_of(function: Function, point: Floats) -> Floats:
    """The Jacobian at the point, by the complex step: f'(x) = Im f(x + ih) / h (Squire and Trapp 1998)."""
    with np.errstate(all="ignore"):
        return function(point[:, None] + 1j * _STEP * np.eye(len(point))).imag / _STEP
