"""Estimates of how wide formulas and words are when typeset, in ems. They err on the wide side."""

from collections.abc import Sequence

import sympy
from sympy import Basic

from epidsl.report.equations.document import Text, runs
from epidsl.report.latex import name_parts
from epidsl.symbolic.printing import as_epi

# The text of the LaTeX report is this wide, and a displayed formula has the rest after its indent.
PAGE_WIDTH, LINE_WIDTH = 43.0, 38.0
_SIGN, _BRACKETS = 1.3, 1.0


def width(expr: Basic) -> float:
    if expr.is_Symbol:
        stem, subscripts = name_parts(expr.name)
        return (0.72 if len(stem) == 1 else 0.55 * len(stem)) + 0.52 * len(",".join(subscripts))
    if expr.is_Number:
        return 0.52 * len(text := as_epi(expr)) + 1.6 * ("e" in text) + 0.3 * (text[0] == "-")
    if expr.is_Mul or (expr.is_Pow and expr.exp.is_negative):
        sides = [0.0, 0.0]
        for factor in sympy.Mul.make_args(expr):
            is_divisor = bool(factor.is_Pow and factor.exp.is_negative)
            factor = 1 / factor if is_divisor else factor
            sides[is_divisor] += 0.8 if factor == -1 else width(factor) + 0.17 + _BRACKETS * bool(factor.is_Add)
        return max(sides) + 0.3 * bool(sides[1])
    if expr.is_Pow:
        return width(expr.base) + 1.4 * bool(expr.base.args) + 0.7 * width(expr.exp)
    if isinstance(expr, sympy.Piecewise):
        return 3 + sum(max(map(width, column)) for column in zip(*(case.args for case in expr.args), strict=True))
    parts = sum(map(width, expr.args)) + _SIGN * max(len(expr.args) - 1, 0)
    return parts if expr.is_Add or expr.is_Relational else parts + 3


def text_width(text: Text) -> float:
    return sum(width(run) if isinstance(run, Basic) else 0.5 * len(str(run)) for run in runs(text))


def line_breaks(pieces: Sequence[tuple[str, Basic]]) -> list[int]:
    """The index of the first piece of each line of a formula, and then the number of pieces."""
    starts, used = [0], 0.0
    for index, (_, piece) in enumerate(pieces):
        used += (extra := width(piece) + _SIGN)
        if used > LINE_WIDTH and index:
            starts.append(index)
            used = extra
    return [*starts, len(pieces)]
