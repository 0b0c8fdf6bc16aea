"""A document that can be written in any format. A `str` in it is plain text, and a sympy expression is a formula."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import sympy
from sympy import Basic

from epidsl.report.diagram.drawing import Drawing


@dataclass(frozen=True)
class Cite:
    """Stands for the name and number of the statement or section that has this label, such as "Theorem 2"."""

    label: str


Inline: TypeAlias = str | Basic | Cite
# Running text is one piece, or several in a row: `["It is stable if ", R0 < 1, "."]`.
Text: TypeAlias = Inline | Sequence[Inline]
Point = tuple[float, float]


@dataclass(frozen=True)
class Heading:
    """`number` is filled in when the document is laid out."""

    text: Text
    level: int = 2
    label: str = ""
    number: int = 0


@dataclass(frozen=True)
class Paragraph:
    text: Text
    strong: bool = False


@dataclass(frozen=True)
class Bullets:
    items: Sequence[Text]


@dataclass(frozen=True)
class Formula:
    """Sides that are all equal; or just one, such as a condition. Sums are in falling powers of any `variable`.

    A report writes a formula in its shorthand, unless it is `verbatim`. Those `beside` it follow on its line.
    """

    sides: Sequence[Basic]
    variable: sympy.Symbol | None = None
    verbatim: bool = False
    beside: Sequence["Formula"] = ()


@dataclass(frozen=True)
class Matrix:
    name: sympy.Symbol
    entries: sympy.MatrixBase


@dataclass(frozen=True)
class Table:
    head: Sequence[Text]
    rows: Sequence[Sequence[Text]]


@dataclass(frozen=True)
class Diagram:
    drawing: Drawing


@dataclass(frozen=True)
class Axis:
    label: Text
    low: float
    high: float
    logarithmic: bool


@dataclass(frozen=True)
class Chart:
    """`lines` are solid or not, and `marks` named. Each of `areas` has its name and rectangles, by opposite corners."""

    caption: Text
    x: Axis
    y: Axis
    lines: Sequence[tuple[bool, Sequence[Point]]] = ()
    marks: Sequence[tuple[str, Point]] = ()
    areas: Sequence[tuple[str, Sequence[tuple[Point, Point]]]] = ()
    small: bool = False


@dataclass(frozen=True)
class Statement:
    """A numbered statement with its proof. A report lists each `summary`, of one line, on its first screen.

    `number` is filled in when the document is laid out.
    """

    kind: Literal["Theorem", "Proposition", "Lemma", "Remark"]
    title: str
    claim: Sequence["Block"]
    proof: Sequence["Block"] = ()
    summary: Text = ""
    label: str = ""
    number: int = 0


@dataclass(frozen=True)
class Contents:
    sections: Sequence[Heading]


Block = Heading | Paragraph | Bullets | Formula | Matrix | Table | Diagram | Chart | Statement | Contents


def runs(text: Text) -> list[Inline]:
    return [text] if isinstance(text, str | Basic | Cite) else list(text)


def written(text: Text, words: Callable[[str], str], maths: Callable[[Basic], str]) -> str:
    """The text in some format, given how that format writes words and formulas."""
    return "".join(maths(run) if isinstance(run, Basic) else words(str(run)) for run in runs(text))


def led(lead: str, blocks: Sequence[Block], end: str = "") -> list[Block]:
    """The blocks with words before their first paragraph and after their last, or in paragraphs of their own."""
    first, *rest = blocks
    body = [Paragraph([lead, " ", *runs(first.text)]), *rest] if isinstance(first, Paragraph) else None
    *rest, last = body or [Paragraph(lead), *blocks]
    if not end:
        return [*rest, last]
    return [
        *rest,
        *([Paragraph([*runs(last.text), " ", end])] if isinstance(last, Paragraph) else [last, Paragraph(end)]),
    ]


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


class Notation(sympy.Symbol):
    """Mathematics that is no sympy expression, written once in plain text and once in LaTeX. Neither is escaped."""

    def __new__(cls, text: str, latex: str) -> "Notation":
        notation = super().__new__(cls, text)
        notation.latex = latex
        return notation

    def _latex(self, printer: sympy.printing.printer.Printer) -> str:
        return self.latex


def pieces(formula: Formula) -> list[tuple[str, Basic]]:
    sides = [terms(side, formula.variable) for side in formula.sides]
    own = [*sides[0], *(piece for (_, first), *rest in sides[1:] for piece in (("=", first), *rest))]
    return own + [piece for (_, first), *rest in map(pieces, formula.beside) for piece in ((",", first), *rest)]
