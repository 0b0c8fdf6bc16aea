"""A model's equations as parts of a document."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

import sympy

from epidsl.diagnostics.records import Span
from epidsl.report.equations.document import Block, Formula, Paragraph
from epidsl.symbolic.algebra import TIME
from epidsl.symbolic.equations import Equations, renewal_equations
from epidsl.symbolic.steps import Difference

_MOST_BRANCHES = 8


def equation_blocks(equations: Equations) -> Iterator[Block]:
    if isinstance(equations, Difference):
        yield from _step_blocks(equations)
        return
    for compartment, rate in _rates(equations).items():
        if compartment not in equations.exits:
            yield Formula([sympy.Derivative(compartment, TIME, evaluate=False), rate])
    for renewal in renewal_equations(equations):
        yield from (Formula(equation.args) for equation in renewal.equations)
        yield Paragraph(renewal.legend)
    if equations.exits:
        yield Paragraph("The initial occupants add terms that die out, and are not shown.")


def _step_blocks(equations: Difference) -> Iterator[Block]:
    after = sympy.Function("next")
    windows = {symbol: window.written for symbol, window in equations.windows.items() if symbol != window.var}
    yield Paragraph("One step, line by line: next(X) then takes the place of X. The lines of arrows act at once.")
    for title, stages in groupby(equations.stages, lambda stage: stage.title):
        formulas = []
        for stage in stages:
            changes = _rates(replace(equations, flows=stage.flows))
            values = {state: state + change for state, change in changes.items() if change != 0}
            for state, value in (values if stage.var is None else {stage.var: stage.value}).items():
                formulas.append(Formula([after(state), value.xreplace(windows)]))
        if formulas:
            yield Paragraph(f"{title}:")
            yield from formulas
    for way in (arrow for group in equations.exits.values() for arrow in group):
        yield Paragraph(f"{way.flux.name} are those whose stay by '{way.span.text}', rounded up, ends in this step.")


def _rates(equations: Equations) -> dict[sympy.Symbol, sympy.Expr]:
    """What the branches of one arrow take is one term, `-kappa*L`, however they share it."""
    terms: dict[sympy.Symbol, dict[Span, list[sympy.Expr]]] = {state: {} for state in equations.compartments}
    for flow in equations.flows:
        for compartment, delta in flow.change.items():
            terms[compartment].setdefault(flow.span, []).append(delta * flow.rate)
    return {compartment: sympy.Add(*map(_joined, groups.values())) for compartment, groups in terms.items()}


def _joined(terms: list[sympy.Expr]) -> sympy.Expr:
    whole = sympy.Add(*terms)
    if 1 < len(terms) <= _MOST_BRANCHES:
        common = sympy.Mul(*set.intersection(*(set(sympy.Mul.make_args(term)) for term in terms)))
        shares = sympy.Add(*(term / common for term in terms))
        return common * shares if shares.is_Number else whole
    return whole
