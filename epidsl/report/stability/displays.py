"""Formulas and tables that several sections of the report display."""

from collections.abc import Iterator, Sequence

import sympy
from sympy import Basic

from epidsl.analysis.findings import Quantity
from epidsl.report.equations.document import Block, Formula, Paragraph, Table, Text
from epidsl.report.stability.widths import width
from epidsl.report.stability.wording import number
from epidsl.symbolic.printing import as_epi
from epidsl.symbolic.shorthand import size_of

MOST_ROWS = 60


def is_short(expr: Basic) -> bool:
    """Whether a formula fits in a table's cell or in running text."""
    return size_of(expr) <= 40 and width(expr) <= 25 and len(as_epi(expr)) <= 68


def equality(name: Basic, quantity: Quantity, verbatim: bool = False) -> Block:
    """As in `R0 = beta/gamma = 3`."""
    formula, value = quantity.formula, quantity.value
    if formula is None and value is None:
        return Paragraph(["No closed form was found for ", name, "."])
    numeric = [] if value is None else [sympy.Float(float(number(value)))]
    is_idle = formula is None or formula == name or (numeric and formula.is_number)
    return Formula([name, *([] if is_idle else [formula]), *numeric], verbatim=verbatim)


def quantity_table(head: Sequence[Text], rows: Sequence[tuple[Basic, Quantity]]) -> Iterator[Block]:
    """A table of names, formulas and values; or one equation for each, if some formula is long."""
    if not all(quantity.formula is None or is_short(quantity.formula) for _, quantity in rows):
        yield from (equality(name, quantity) for name, quantity in rows[:MOST_ROWS])
    elif rows:
        yield table(head, [[name, *cells(quantity)] for name, quantity in rows])


def cells(quantity: Quantity) -> list[Text]:
    return ["" if quantity.formula is None else quantity.formula, number(quantity.value)]


def table(head: Sequence[Text], rows: Sequence[Sequence[Text]]) -> Table:
    """A table without its empty columns, and cut short if it is long."""
    kept = [column for column in range(len(head)) if any(row[column] != "" for row in rows)]
    cut = [[f"and {len(rows) - MOST_ROWS} more", *[""] * len(head)]] * (len(rows) > MOST_ROWS)
    shown = [[row[column] for column in kept] for row in (*rows[:MOST_ROWS], *cut)]
    return Table([head[column] for column in kept], shown)
