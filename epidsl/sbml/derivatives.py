"""Works out `rateOf`."""

from typing import Any

import sympy
from sympy import Expr

from epidsl.model import expressions as ex
from epidsl.sbml.formulas import ONE, ZERO, call, quotient, substituted
from epidsl.sbml.quantities import Quantities

_SLOPES: dict[str, Any] = {
    "exp": lambda whole, _x, dx: whole * dx,
    "log": lambda _whole, x, dx: quotient(dx, x),
    "sqrt": lambda whole, _x, dx: dx / (2 * whole),
    "sin": lambda _whole, x, dx: call("cos", x) * dx,
    "cos": lambda _whole, x, dx: -call("sin", x) * dx,
    "tanh": lambda whole, _x, dx: (1 - whole**2) * dx,
    "power": lambda whole, x, y, dx, dy: y * call("power", x, y - 1) * dx + whole * call("log", x) * dy,
}


def _is_choice(expr: Expr) -> bool:
    return isinstance(expr, ex.Apply) and expr.name == "choose"


def work_out_rates(quantities: Quantities) -> None:
    for quantity in quantities.all.values():
        quantity.start, quantity.rule, quantity.rate = (
            None if it is None else with_rates(quantities, it, quantity.element)
            for it in (quantity.start, quantity.rule, quantity.rate)
        )


def with_rates(quantities: Quantities, expr: Expr, element: Any) -> Expr:
    calls = [it for it in expr.atoms(ex.Apply) if it.name == "rate"]
    return substituted(expr, {it: _derivative(quantities, it.operands[0], element) for it in calls})


def _derivative(quantities: Quantities, expr: Expr, element: Any) -> Expr:
    if quantity := quantities.all.get(expr):
        if quantity.rule is not None:
            return _derivative(quantities, quantity.rule, element)
        flows = (it.change(expr) * it.symbol for it in quantities.reactions)
        return with_rates(quantities, sympy.Add(*flows) if quantity.rate is None else quantity.rate, element)
    if expr.is_Atom:
        return ONE if expr == ex.TIME else ZERO
    parts = ex.operands(expr)
    slopes = [_derivative(quantities, it, element) for it in (parts[1:] if _is_choice(expr) else parts)]
    if all(slope == 0 for slope in slopes):
        return ZERO
    if _is_choice(expr):
        return call("choose", parts[0], *slopes)
    if isinstance(expr, ex.Apply):
        if expr.name not in _SLOPES:
            raise quantities.document.refusal(element, f"the rate of change of '{expr.name}'", "give it as a rate rule")
        return _SLOPES[expr.name](expr, *parts, *slopes)
    stand_ins = [sympy.Dummy() for _ in parts]
    whole = expr.func(*stand_ins)
    changes = (whole.diff(it) * slope for it, slope in zip(stand_ins, slopes, strict=True) if slope != 0)
    return sympy.Add(*changes).xreplace(dict(zip(stand_ins, parts, strict=True)))
