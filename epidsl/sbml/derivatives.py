"""Works out `rateOf`, by lowering its argument to the IR and differentiating that by the time."""

import operator
from typing import Any

import sympy
from sympy import Expr

from epidsl.ir.derivatives import Derivative
from epidsl.ir.operations import Backend, Operation
from epidsl.ir.program import Program, Stage
from epidsl.model import expressions as ex
from epidsl.sbml.formulas import ONE, ZERO, call, number, power, quotient, substituted
from epidsl.sbml.quantities import Quantities


class _Formulas(Backend[Expr]):
    """Builds the expressions of `sbml.formulas`."""

    plus, minus, negative = operator.add, operator.sub, operator.neg
    times = mass = operator.mul
    over, power = staticmethod(quotient), staticmethod(power)

    def apply(self, operation: Operation, *operands: Expr) -> Expr:
        return call(operation.name, *operands)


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
    program = Program()
    inputs: dict[Expr, int] = {}

    def leaf(part: Expr) -> int:
        if part.is_number:
            return program.literal(float(part))
        return inputs[part] if part in inputs else inputs.setdefault(part, program.input(Stage.STATE))

    root = ex.fold(with_rates(quantities, expr, element), program, leaf)
    known, direction = {register: symbol for symbol, register in inputs.items()}, {}
    for symbol, register in inputs.items():
        if (rate := _derivative(quantities, symbol, element)) != 0:
            direction[register] = program.input(Stage.STATE)
            known[direction[register]] = rate
    return program.evaluate(_Formulas(), [Derivative(program, direction)(root)], known, number)[0]
