"""A document that can be written in any format. A `str` in it is plain text, and a sympy expression is a formula."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import sympy
from sympy import Basic

from epidsl.report.diagram.drawing import Drawing

Inline: TypeAlias = str | Basic
Point = tuple[float, float]


@dataclass(frozen=True)
class Heading:
    text: str
    level: int = 2


@dataclass(frozen=True)
class Paragraph:
    text: str
    strong: bool = False


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]


@dataclass(frozen=True)
class Formula:
    """Sides that are all equal; or just one, such as a condition. Sums are in falling powers of any `variable`."""

    sides: Sequence[Basic]
    variable: sympy.Symbol | None = None


@dataclass(frozen=True)
class Matrix:
    name: sympy.Symbol
    entries: sympy.MatrixBase


@dataclass(frozen=True)
class Table:
    head: Sequence[str]
    rows: Sequence[Sequence[Inline]]


@dataclass(frozen=True)
class Diagram:
    drawing: Drawing


@dataclass(frozen=True)
class Axis:
    label: str
    low: float
    high: float
    logarithmic: bool


@dataclass(frozen=True)
class Chart:
    """`lines` are solid or not, and `marks` named. Each of `areas` has its name and rectangles, by opposite corners."""

    caption: str
    x: Axis
    y: Axis
    lines: Sequence[tuple[bool, Sequence[Point]]] = ()
    marks: Sequence[tuple[str, Point]] = ()
    areas: Sequence[tuple[str, Sequence[tuple[Point, Point]]]] = ()


Block = Heading | Paragraph | Bullets | Formula | Matrix | Table | Diagram | Chart


def terms(expr: Basic, variable: sympy.Symbol | None = None) -> list[tuple[str, Basic]]:
    """The pieces between which a line may break, each with the sign or relation before it. Gains come first."""
    if isinstance(expr, sympy.core.relational.Relational):
        (_, first), *rest = terms(expr.rhs)
        return [*terms(expr.lhs), (expr.rel_op, first), *rest]
    if not isinstance(expr, sympy.Add):
        return [("", expr)]
    parts = sorted(expr.as_ordered_terms(), key=_is_negative)
    if variable is not None:
        parts.sort(key=lambda part: -sympy.degree(part.as_independent(variable)[1], variable))
    return [("", parts[0]), *(("-", _negated(part)) if _is_negative(part) else ("+", part) for part in parts[1:])]


def _is_negative(term: sympy.Expr) -> bool:
    return bool(term.as_coeff_Mul()[0].is_negative)


def _negated(term: sympy.Expr) -> sympy.Expr:
    """A sum that stands alone keeps its brackets."""
    coefficient, rest = term.as_coeff_Mul()
    if rest.is_Add:
        return sympy.Mul(-coefficient, rest, evaluate=False) if coefficient != -1 else Bracketed(rest)
    return -term


class Bracketed(sympy.UnevaluatedExpr):
    def _sympystr(self, printer: sympy.printing.printer.Printer) -> str:
        return f"({printer._print(self.args[0])})"

    def _latex(self, printer: sympy.printing.printer.Printer) -> str:
        return rf"\left({printer._print(self.args[0])}\right)"


def pieces(formula: Formula) -> list[tuple[str, Basic]]:
    sides = [terms(side, formula.variable) for side in formula.sides]
    return [*sides[0], *(piece for (_, first), *rest in sides[1:] for piece in (("=", first), *rest))]
