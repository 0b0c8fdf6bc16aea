"""A model's equations as parts of a document."""

from collections.abc import Iterator

import sympy

from epidsl.report.equations.document import Block, Formula, Paragraph
from epidsl.symbolic.algebra import TIME
from epidsl.symbolic.equations import Equations, renewal_equations


def equation_blocks(equations: Equations) -> Iterator[Block]:
    for compartment, rate in equations.rates.items():
        if compartment not in equations.exits:
            yield Formula([sympy.Derivative(compartment, TIME, evaluate=False), rate])
    for renewal in renewal_equations(equations):
        yield from (Formula(equation.args) for equation in renewal.equations)
        yield Paragraph(renewal.legend)
    if equations.exits:
        yield Paragraph("The initial occupants add terms that die out, and are not shown.")
