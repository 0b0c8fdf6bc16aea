"""The partial derivatives of the language's operations, as expressions that `fold` can compute."""

import sympy
from sympy import Expr

from epidsl.model import expressions as ex
from epidsl.symbolic import native

OPERANDS = sympy.symbols("a0:3", real=True)

_NAMES = {
    sympy.exp: "exp",
    sympy.log: "log",
    sympy.sin: "sin",
    sympy.cos: "cos",
    sympy.tan: "tan",
    sympy.tanh: "tanh",
    sympy.Ne: "unequal",
}


def partials(operation: str, arity: int) -> list[Expr]:
    """One for each of the first `arity` of `OPERANDS`. The operation is named as in `epidsl.maths`."""
    operands = OPERANDS[:arity]
    value = getattr(native, operation)(*operands)
    # Without `powsimp` the slope of a power would be 0/0 at 0.
    return [_foldable(sympy.powsimp(sympy.diff(value, operand))) for operand in operands]


def _foldable(expr: Expr) -> Expr:
    if expr.is_Atom or expr.is_number:
        return expr
    if isinstance(expr, sympy.Piecewise):
        (chosen, condition), (otherwise, _) = expr.args
        return ex.Apply.of("choose", *map(_foldable, (condition, chosen, otherwise)))
    inner = [_foldable(part) for part in expr.args]
    if isinstance(expr, sympy.sign):
        return ex.Apply.of("greater", inner[0], sympy.S.Zero) - ex.Apply.of("less", inner[0], sympy.S.Zero)
    if isinstance(expr, sympy.Heaviside):
        sides = [ex.Apply.of(name, inner[0], sympy.S.Zero) for name in ("greater", "at_least")]
        return sum(sides) / 2
    return ex.Apply.of(_NAMES[expr.func], *inner) if expr.func in _NAMES else expr.func(*inner, evaluate=False)
