"""Lays out a report: numbers its parts, writes its formulas in shorthand, and makes each fit in three lines."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import count, groupby
from typing import Any

import sympy
from sympy import Basic, Symbol

from epidsl.report.equations import document as doc
from epidsl.report.latex import latex_number, name_parts
from epidsl.report.stability.widths import LINE_WIDTH, line_breaks, width
from epidsl.symbolic.printing import as_epi
from epidsl.symbolic.shorthand import Shorthand, rebuilt, size_of

# Three lines of the terminal hold this many characters, however they break.
_MOST_LINES, _MOST_CHARACTERS = 3, 215
_MOST_OPERATIONS = 2500
_LARGEST_MATRIX = 20
_NAME, _NUMBER = r"[^\W\d]\w*(?:\[[^\[\]]*\])?", r"-?\d+(?:\.\d+)?(?:e-?\d+)?"
_IN_PROSE = re.compile(
    rf"(?<!\w)'[^']*'|(?P<name>(?<![\w'.-]){_NAME})(?: (?P<sign>[<>]=?|=) (?P<right>{_NUMBER}|{_NAME}))?"
    rf"|(?<![\w.])(?P<number>{_NUMBER})"
)
_ARTICLE = re.compile(r"[aA] (?!and |or |is |has |[<>=+])")
_SIGNS = {
    "+/-": "±",
    "Routh-Hurwitz": "Routh–Hurwitz",
    "Schur-Cohn": "Schur–Cohn",
    " Ito ": " Itô ",
    "Bacaer": "Bacaër",
    "Euler-Lotka": "Euler–Lotka",
}


class _Count(sympy.Dummy):
    """A compartment in a formula that is about to be printed. It sorts last in a product, in the model's order."""

    @classmethod
    def class_key(cls) -> tuple[int, int, str]:
        return 9, 0, "Count"

    def sort_key(self, order: None = None) -> tuple[Any, ...]:
        return self.class_key(), (2, (self.dummy_index, self.name)), sympy.S.One.sort_key(), sympy.S.One


def numbered(blocks: Iterable[doc.Block]) -> list[doc.Block]:
    sections, statements = count(1), count(1)

    def with_number(block: doc.Block) -> doc.Block:
        if isinstance(block, doc.Heading) and block.level == 2:
            return replace(block, number=next(sections))
        return replace(block, number=next(statements)) if isinstance(block, doc.Statement) else block

    return list(map(with_number, blocks))


def mapped(block: doc.Block, text: Callable[[doc.Text], doc.Text], maths: Callable[[Basic], Basic]) -> doc.Block:
    """The block with one function applied to its running text, and another to its displayed formulas."""
    match block:
        case doc.Heading(level=2 | 3) | doc.Paragraph():
            return replace(block, text=text(block.text))
        case doc.Bullets():
            return doc.Bullets(list(map(text, block.items)))
        case doc.Table():
            return doc.Table(list(map(text, block.head)), [list(map(text, row)) for row in block.rows])
        case doc.Formula():
            variable = None if block.variable is None else maths(block.variable)
            return replace(block, sides=list(map(maths, block.sides)), variable=variable)
        case doc.Matrix():
            return replace(block, entries=block.entries.applyfunc(maths))
        case doc.Chart():
            x, y = (replace(axis, label=text(axis.label)) for axis in (block.x, block.y))
            return replace(block, caption=text(block.caption), x=x, y=y)
        case doc.Statement():
            claim, proof = ([mapped(part, text, maths) for part in parts] for parts in (block.claim, block.proof))
            return replace(block, claim=claim, proof=proof)
        case doc.Contents():
            return doc.Contents([replace(section, text=text(section.text)) for section in block.sections])
    return block


def _in_formulas(block: doc.Block, change: Callable[[Basic], Basic]) -> doc.Block:
    return mapped(
        block, lambda text: [change(run) if isinstance(run, Basic) else run for run in doc.runs(text)], change
    )


def formulas_in(blocks: Iterable[doc.Block]) -> list[Basic]:
    found: list[Basic] = []

    def noted(expr: Basic) -> Basic:
        found.append(expr)
        return expr

    for block in blocks:
        _in_formulas(block, noted)
    return found


def fits(formula: doc.Formula) -> bool:
    size = sum(map(size_of, formula.sides))
    if size > _MOST_CHARACTERS / 2 or (size <= 12 and sum(map(width, formula.sides)) < LINE_WIDTH / 2):
        return size <= 12
    pieces = doc.pieces(formula)
    if max(width(piece) for _, piece in pieces) > LINE_WIDTH - 2 or len(line_breaks(pieces)) > _MOST_LINES + 1:
        return False
    return sum(len(as_epi(piece)) + 3 for _, piece in pieces) <= _MOST_CHARACTERS


class Layout:
    """Each symbol of the shorthand is defined where it is first used, unless a formula has defined it by then."""

    def __init__(self, shorthand: Shorthand) -> None:
        self._shorthand, self._defined = shorthand.copy(), set[Symbol]()
        self._known: dict[Basic, Basic] = {}

    def short(self, expr: Basic) -> Basic:
        if expr not in self._known:
            rounded = expr.xreplace({value: sympy.Float(f"{float(value):.7g}") for value in _long_decimals(expr)})
            self._known[expr] = expr if size_of(expr) > 4 * _MOST_OPERATIONS else _signed(self._shorthand(rounded))
        return self._known[expr]

    def shortened(self, block: doc.Block) -> doc.Block:
        if isinstance(block, doc.Statement):
            claim, proof = (list(map(self.shortened, parts)) for parts in (block.claim, block.proof))
            return replace(block, claim=claim, proof=proof)
        return block if isinstance(block, doc.Formula) and block.verbatim else _in_formulas(block, self.short)

    def fitted(self, blocks: Iterable[doc.Block]) -> Iterator[doc.Block]:
        for is_displayed, group in groupby(blocks, lambda block: isinstance(block, doc.Formula | doc.Matrix)):
            for run in [list(group)] if is_displayed else ([block] for block in group):
                done = [part for block in run for part in self._fitted(block)]
                yield from done
                if not isinstance(run[0], doc.Statement):
                    yield from self._where(done)

    def _where(self, blocks: Sequence[doc.Block]) -> Iterator[doc.Block]:
        self._defined |= {block.sides[0] for block in blocks if isinstance(block, doc.Formula) and block.sides[1:]}
        lead: list[doc.Block] = [doc.Paragraph("where" if isinstance(blocks[-1], doc.Formula | doc.Matrix) else "Here")]
        while new := [symbol for symbol in self._shorthand.needed(formulas_in(blocks)) if symbol not in self._defined]:
            self._defined.update(new)
            blocks = [
                self._formula(doc.Formula([symbol, _signed(self._shorthand.definitions[symbol])])) for symbol in new
            ]
            yield from (*lead, *blocks)
            lead = []

    def _fitted(self, block: doc.Block) -> Iterator[doc.Block]:
        if isinstance(block, doc.Statement):
            yield replace(block, claim=list(self.fitted(block.claim)), proof=list(self.fitted(block.proof)))
        elif isinstance(block, doc.Matrix):
            yield from self._matrix(block)
        else:
            yield self._formula(block) if isinstance(block, doc.Formula) else block

    def _formula(self, formula: doc.Formula) -> doc.Block:
        """Parts of a long formula are given names, one at a time, until it fits."""
        if sum(map(size_of, formula.sides)) > _MOST_OPERATIONS:
            name = as_epi(formula.sides[0]) if size_of(formula.sides[0]) < 5 else "This formula"
            return doc.Paragraph(f"({name} is too long to print.)")
        while not fits(formula) and (part := self._part(formula)) is not None:
            known = (symbol for symbol, meaning in self._shorthand.definitions.items() if meaning == part)
            symbol = next(known, None) or self._shorthand.define("A#", part)
            formula = replace(formula, sides=[_replaced(side, part, symbol) for side in formula.sides])
        return formula

    def _part(self, formula: doc.Formula) -> Basic | None:
        """The part whose naming saves most, of those that fit in a formula of their own."""
        savings: dict[Basic, int] = {}
        bound = {symbol for side in formula.sides for symbol in side.atoms(Symbol) - side.free_symbols}
        fixed = bound | ({formula.variable} - {None})

        def visit(expr: Basic) -> None:
            parts = [expr]
            if (expr.is_Add or expr.is_Mul) and len(free := [x for x in expr.args if not x.has(*fixed)]) > 2:
                free = [factor for factor in free if not (expr.is_Mul and factor.is_Number)]
                parts += [expr.func(*free[:end]) for end in range(2, min(len(free), 24) + 1)]
            for part in parts:
                if isinstance(part, sympy.Expr) and part not in formula.sides and not part.has(*fixed):
                    is_divisor = part.is_Pow and part.exp.is_negative
                    savings[part] = savings.get(part, 0) + (0 if is_divisor else size_of(part))
            for inner in expr.args:
                visit(inner)

        for side in formula.sides:
            visit(side)
        # A whole bracket reads better than some terms of one.
        whole = {part for side in formula.sides for part in side.atoms(sympy.Add)}
        ranked = sorted(savings, key=lambda part: -savings[part] * (2 if part in whole else 1))
        return next((part for part in ranked if savings[part] > 1 and fits(doc.Formula([Symbol("A10"), part]))), None)

    def _matrix(self, block: doc.Matrix) -> Iterator[doc.Block]:
        """A matrix that is too wide is given by its entries, or a few columns at a time."""
        name, matrix = block.name, block.entries
        if max(matrix.shape) > _LARGEST_MATRIX:
            yield doc.Paragraph(["(", name, f" is {matrix.rows} by {matrix.cols}, too large to print.)"])
            return
        matrix = matrix.applyfunc(lambda entry: sympy.Float(f"{float(entry):.4g}") if entry.is_Float else entry)
        widths = [max(map(width, matrix.col(column))) + 1.2 for column in range(matrix.cols)]
        entries = sorted(matrix.todok().items())
        # Both the page and a browser take a matrix that is a little wider than a formula.
        if sum(widths) <= LINE_WIDTH:
            yield doc.Matrix(name, matrix)
        elif max(widths) > LINE_WIDTH / 2 or matrix.cols < 4 or len(entries) <= 1.5 * matrix.cols:
            for (row, column), entry in entries:
                yield self._formula(doc.Formula([Symbol(f"{name.name}[{row + 1},{column + 1}]"), entry]))
            if len(entries) < len(matrix):
                yield doc.Formula([name, doc.Notation("0 elsewhere", r"0\;\text{elsewhere}")])
        else:
            start = 0
            for end in range(1, matrix.cols + 1):
                if end == matrix.cols or sum(widths[start : end + 1]) > LINE_WIDTH - 6:
                    columns = f"columns {start + 1} to {end}" if end - start > 1 else f"column {end}"
                    yield doc.Matrix(Symbol(f"{name.name}[{columns}]"), matrix[:, start:end])
                    start = end


def _signed(expr: Basic) -> Basic:
    """With `-a*(b + c)` in place of `a*(-b - c)`."""
    parts = list(map(_signed, expr.args))
    negative = [part for part in parts if part.is_Add and all(term.could_extract_minus_sign() for term in part.args)]
    if expr.is_Mul and negative:
        return sympy.Mul((-1) ** len(negative), *(-part if part in negative else part for part in parts))
    return rebuilt(expr, parts)


def _long_decimals(expr: Basic) -> list[Basic]:
    return [x for x in expr.atoms(sympy.Number) if x.is_Float or (x.is_Rational and x.q > 10**9 and abs(x) > 1e-300)]


def _replaced(expr: Basic, part: Basic, symbol: Symbol) -> Basic:
    if expr == part:
        return symbol
    if expr.func == part.func and (expr.is_Add or expr.is_Mul) and set(part.args) < set(expr.args):
        return expr.func(symbol, *(set(expr.args) - set(part.args)))
    return rebuilt(expr, [_replaced(inner, part, symbol) for inner in expr.args])


def side_by_side(blocks: Sequence[doc.Block]) -> list[doc.Block]:
    """Sets short equations that follow one another in one line, as a paper sets its definitions."""
    found: list[doc.Block] = []
    for block in blocks:
        if isinstance(block, doc.Statement):
            block = replace(block, claim=side_by_side(block.claim), proof=side_by_side(block.proof))
        last = found[-1] if found else None
        if isinstance(last, doc.Formula) and _is_brief(last) and isinstance(block, doc.Formula) and _is_brief(block):
            row = [last, *last.beside, block]
            if sum(width(side) + 2.5 for part in row for side in part.sides) <= LINE_WIDTH:
                found[-1] = replace(last, beside=(*last.beside, block))
                continue
        found.append(block)
    return found


def _is_brief(formula: doc.Formula) -> bool:
    return len(formula.sides) == 2 and bool(formula.sides[0].is_Symbol) and width(formula.sides[1]) < 12


def finished(
    blocks: Sequence[doc.Block],
    cited: Sequence[doc.Statement | doc.Heading],
    states: Sequence[Symbol],
    names: Iterable[str] | None,
) -> list[doc.Block]:
    """Resolves citations and puts compartments last in products. The `names`, if given, are typeset in prose too."""
    labels = {
        block.label: f"{block.kind if isinstance(block, doc.Statement) else 'Section'} {block.number}"
        for block in cited
    }
    counts = {state: _Count(state.name, dummy_index=index + 1) for index, state in enumerate(states)}
    symbols = {name: Symbol(name) for name in names or () if name_parts(name) != (name, []) or len(name) == 1}

    def maths(expr: Basic) -> Basic:
        if not expr.args or isinstance(expr, sympy.Derivative):
            return counts.get(expr, expr)
        return rebuilt(expr, list(map(maths, expr.args)))

    def text(whole: doc.Text) -> doc.Text:
        found: list[doc.Inline] = []
        for run in doc.runs(whole):
            run = labels[run.label] if isinstance(run, doc.Cite) else run
            found += [maths(run)] if isinstance(run, Basic) else [run] if names is None else _typeset(run, symbols)
        return found

    done = [mapped(block, text, maths) for block in blocks]
    return done if names is None else side_by_side(done)


def _typeset(words: str, symbols: Mapping[str, Symbol]) -> list[doc.Inline]:
    """Plain words, with the model's names, simple comparisons and signed or scaled numbers made into formulas."""
    for plain, sign in _SIGNS.items():
        words = words.replace(plain, sign)
    found: list[doc.Inline] = []
    done = 0
    for match in _IN_PROSE.finditer(words):
        expr, end = symbols.get(match["name"]), match.end("name")
        if match["number"] and (re.search("[-e.]", match["number"]) or match["number"] == words):
            expr, end = doc.Notation(match["number"], latex_number(match["number"])), match.end()
        elif expr is not None and _ARTICLE.match(words, match.start()):
            expr = None
        elif match["sign"] and (expr is not None or re.fullmatch(_NUMBER, match["right"])):
            right = sympy.Float(match["right"]) if re.fullmatch(_NUMBER, match["right"]) else Symbol(match["right"])
            sign = "==" if match["sign"] == "=" else match["sign"]
            expr, end = sympy.Rel(Symbol(match["name"]), right, sign, evaluate=False), match.end()
        if expr is not None:
            found += [words[done : match.start()], expr]
            done = end
    return [run for run in (*found, words[done:]) if run != ""]
