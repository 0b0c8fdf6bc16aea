"""What `show ode` and `show jacobian` print."""

from collections.abc import Sequence
from itertools import groupby

import sympy

from epidsl.diagnostics.records import printable
from epidsl.model.network import Network
from epidsl.report.equations.blocks import equation_blocks
from epidsl.report.equations.document import Formula, Paragraph, pieces
from epidsl.report.latex import as_latex, latex_pieces
from epidsl.symbolic.algebra import TIME
from epidsl.symbolic.equations import equations_of, jacobian, odes
from epidsl.symbolic.printing import as_epi, as_python, decimal_text, python_names
from epidsl.symbolic.steps import steps_of
from epidsl.syntax.spelling import member_name

_WIDEST_MATRIX = 10


def ode_listing(network: Network, form: str) -> str:
    if form == "python":
        rates = odes(network)
        return _module(network, list(rates), "rhs", [[rate] for rate in rates.values()])
    if network.spec.discrete:
        return _step_listing(network, form)
    blocks = list(equation_blocks(equations_of(network)))
    formulas = [block for block in blocks if isinstance(block, Formula)]
    remarks = [printable(str(block.text)) for block in blocks if isinstance(block, Paragraph)]
    if network.interventions:
        remarks.append("Events act on top of these equations; an 'every' with a random period is in them as a flow.")
    if form == "latex":
        return _lines([*_aligned(formulas), *(f"% {remark}" for remark in remarks)])
    return _lines([*map(_plain, formulas), *(f"# {remark}" for remark in remarks)])


def _aligned(formulas: Sequence[Formula]) -> list[str]:
    rows = [" ".join(latex_pieces(pieces(formula))).replace(" = ", " &= ", 1) for formula in formulas]
    return [r"\begin{align*}", " \\\\\n".join(rows), r"\end{align*}"]


def _plain(formula: Formula) -> str:
    return printable(" ".join(f"{sign} {as_epi(part)}".strip() for sign, part in pieces(formula)))


def _step_listing(network: Network, form: str) -> str:
    blocks, lines = list(equation_blocks(steps_of(network))), []
    if network.interventions:
        blocks.append(Paragraph("Events follow the step; an 'every' with a random period, or one of 1, is shown."))
    for _, run in groupby(blocks, type):
        group = list(run)
        mark = "%" if form == "latex" else "#"
        lines += [f"{mark} {printable(str(block.text))}" for block in group if isinstance(block, Paragraph)]
        if formulas := [block for block in group if isinstance(block, Formula)]:
            lines += _aligned(formulas) if form == "latex" else map(_plain, formulas)
    return _lines(lines)


def jacobian_listing(network: Network, form: str) -> str:
    matrix = jacobian(network)
    states = [sympy.Symbol(network.state(state).name) for state in network.flowing]
    if form == "python":
        return _module(network, states, "jacobian", matrix.tolist())
    order = printable(f"Rows and columns: {', '.join(state.name for state in states)}.")
    entries = [(states[row], states[column], entry) for (row, column), entry in sorted(matrix.todok().items())]
    if form == "text":
        rows = [printable(f"d({row.name}')/d({column.name}) = {as_epi(entry)}") for row, column, entry in entries]
        return _lines([f"# {order} Entries that are 0 are left out.", *rows])
    if len(states) <= _WIDEST_MATRIX:
        return _lines([f"% {order}", rf"\[ J = {as_latex(matrix)} \]"])
    rows = [rf"\partial {as_latex(a)}' / \partial {as_latex(b)} &= {as_latex(entry)}" for a, b, entry in entries]
    return _lines(["% Entries that are 0 are left out.", r"\begin{align*}", " \\\\\n".join(rows), r"\end{align*}"])


def _module(network: Network, states: list[sympy.Symbol], function: str, rows: Sequence[Sequence[sympy.Expr]]) -> str:
    """Python that `scipy.integrate.solve_ivp` can take. Params, and vars at their initial values, are globals."""
    inputs = sorted(set().union(*(entry.free_symbols for row in rows for entry in row)) - {*states, TIME}, key=str)
    names = python_names([TIME, *states, *inputs], taken=("state", "rhs", "jacobian", "initial_state"))
    values = _values(network)
    lines = ["import math", ""]
    for symbol in inputs:
        value = values.get(symbol.name)
        lines.append(f"{names[symbol]} = {'None' if value is None else decimal_text(value)}")
    starts = (values.get(state.name) for state in states)
    lines.append(f"initial_state = [{', '.join('None' if start is None else decimal_text(start) for start in starts)}]")
    lines += ["", "", f"def {function}(t, state):", f"    [{', '.join(names[state] for state in states)}] = state"]
    texts = (", ".join(as_python(entry, names) for entry in row) for row in rows)
    body = [f"        {text}," if function == "rhs" else f"        [{text}]," for text in texts]
    return _lines([*lines, "    return [", *body, "    ]"])


def _values(network: Network) -> dict[str, float | None]:
    constants = network.constants
    values = {network.state(node).name: network.constant(start.value) for node, start in enumerate(network.initials)}
    for family in network.spec.of_kind("param", "let"):
        if not network.spec.reads[family.name]:
            members = constants.members[family.name]
            values |= {member_name(family.name, member): constants.known(family.name, member) for member in members}
    return values


def _lines(lines: Sequence[str]) -> str:
    return "".join(f"{line}\n" for line in lines)
