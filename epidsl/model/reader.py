"""Converts the expressions of the syntax tree to sympy, node by node. No text is ever evaluated."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import cast

import sympy

from epidsl.diagnostics.collector import Abandoned, Collector, Fault, listing, suggest
from epidsl.diagnostics.errors import FileError
from epidsl.diagnostics.records import Included, Span
from epidsl.io.tables import TableFile, read_table
from epidsl.model import calls
from epidsl.model import expressions as ex
from epidsl.model.expressions import Expr
from epidsl.model.functions import Expander
from epidsl.model.lookups import Lookups
from epidsl.model.names import NOUNS, Names
from epidsl.model.spec import Formula, Kind, Limits, Repeat, indices_of
from epidsl.model.usage import CONSTANT, SUBSCRIPT, Usage
from epidsl.syntax import tree

_PLAIN = (ex.Index, ex.Label, sympy.Number)


class Reader:
    """`contexts` has each formula with its usage, which is checked once the dependencies of all lets are known."""

    def __init__(self, names: Names, folder: Path, found: Collector) -> None:
        self.names = names
        self.found = found
        self.contexts: list[tuple[Formula, Usage]] = []
        self.used: set[str] = set()
        self.calls: dict[str, Span] = {}
        self.curve_files: list[tuple[Span, TableFile]] = []
        self.folder = folder
        self._places: dict[Expr, Span] = {}
        self._entry: str | None = None
        self._faulty = False
        self._span: Span | None = None
        self._sites: dict[int, tuple[int, tree.Expression]] = {}
        self.functions = Expander(names)
        self.lookups = Lookups(names, self.functions.expanded)

    def formula(self, node: tree.Expression, context: Usage, entry: str | None = None) -> Formula:
        """`entry` is the name that a timed arrow gives the moment of entry."""
        self._entry = entry
        return self._whole(node.span, context, lambda: self.read(self.functions.expanded(node)))

    def optional(self, node: tree.Expression | None, context: Usage) -> Formula | None:
        return None if node is None else self.formula(node, context)

    def limits(self, node: tree.Range) -> Limits:
        low, high = self.found.every(lambda end: self.formula(end, CONSTANT), (node.low, node.high))
        return Limits(low, high)

    def member(self, node: tree.Reference, *kinds: Kind) -> Formula:
        """What a statement moves or assigns to, which must be one of `kinds`."""
        node = self.names.family(self._expanded(node), kinds[0] if len(kinds) == 1 else None)
        kind = self.names.families[node.name.text].kind
        if kind not in kinds:
            wanted = listing((NOUNS[fitting] for fitting in kinds), joint="or")
            message = f"'{node.name.text}' is {NOUNS[kind]}, but {wanted} is needed here"
            raise Fault("E0206", node.span, message, f"name {wanted}, or declare '{node.name.text}' as one")
        return self._whole(node.span, None, lambda: self._reference(node))

    def tag(self, node: tree.Reference) -> Formula:
        """The label of an arrow or the name of a Wiener process, which may have any subscripts."""
        return self._whole(
            node.span, None, lambda: ex.Count.of(node.name.text, *self.loose_subscripts(self._expanded(node)))
        )

    def _expanded(self, node: tree.Reference) -> tree.Reference:
        return cast(tree.Reference, self.functions.expanded(node))

    def table(self, call: tree.Call) -> TableFile:
        name, named = call.name.text, {key.text: value for key, value in call.named}
        column, default = named.pop("column", None), named.pop("default", None) if name == "table" else None
        file = call.positional[0] if len(call.positional) == 1 else None
        if named or call.pairs or not isinstance(file, tree.Text) or not isinstance(column, tree.Text | None):
            fix = f'write {name}("values.csv"), or {name}("values.csv", column="heading")'
            raise Fault("E0208", call.span, f"'{name}' takes the name of a file", fix)
        try:
            fill = None if default is None else float(default.span.text.replace("−", "-"))
        except ValueError:
            fill = math.nan
        if fill is not None and not math.isfinite(fill):
            raise Fault("E0208", call.span, "the default of a table is a plain number", "write default=0")
        try:
            return replace(
                read_table(self._folder_of(call.span) / file.value),
                column=column.value if column else None,
                default=fill,
            )
        except FileError as error:
            raise Fault("E0306", call.span, error.cause, error.fix) from None

    def _folder_of(self, span: Span) -> Path:
        return span.source.folder if isinstance(span.source, Included) else self.folder

    def _whole(self, span: Span, context: Usage | None, read: Callable[[], Expr]) -> Formula:
        self._places, self._faulty, self._span = {}, False, span
        try:
            formula = Formula(read(), span, self._places)
        finally:
            self._entry = None
        if self._faulty:
            raise Abandoned
        if context:
            self.contexts.append((formula, context))
        else:
            self.contexts += [(Formula(part, span, formula.places), CONSTANT) for part in formula.expr.operands]
        return formula

    def read(self, node: tree.Expression) -> Expr:
        """A faulty part is reported and replaced by 1, so that the rest of the expression is still read."""
        with self.found.attempt():
            return self._read(node)
        self._faulty = True
        return sympy.S.One

    def placed(self, expr: Expr, span: Span) -> Expr:
        """What comes from the body of a function has the span of the formula that calls it."""
        if self._is_own(span):
            self._places.setdefault(expr, span)
        return expr

    def _is_own(self, span: Span) -> bool:
        return self._span is not None and self._span.holds(span)

    def _called(self, node: tree.Call | tree.Comprehension) -> Expr:
        """Each distribution in the tree is one draw, however often it is read."""
        expr = calls.read(self, node)
        if not isinstance(expr, ex.Draw):
            return expr
        # The node is kept so that no other gets its id.
        site, _ = self._sites.setdefault(id(node), (len(self._sites), node))
        return ex.Draw.of(site, expr.form, expr.copies, expr.arguments)

    def _read(self, node: tree.Expression) -> Expr:
        match node:
            case tree.Number():
                return _number(node)
            case tree.Reference():
                return self._name(node)
            case tree.Chain():
                invert, join = (ex.negated, ex.add) if node.kind == "sum" else (ex.reciprocal, ex.multiply)
                parts = zip(map(self.read, node.items), node.inverse, strict=True)
                return join([invert(part) if inverse else part for part, inverse in parts])
            case tree.Operation(name="power"):
                return ex.power(*map(self.read, node.operands))
            case tree.Operation():
                return ex.Apply.of(node.name, *self._operands(node))
            case tree.Call() | tree.Comprehension():
                self.calls.setdefault(node.name.text, node.name.span)
                return self.placed(self._called(node), node.span)
            case tree.Vector():
                fix = "a list can only be the whole value of a family, as in 'param q[m] = [0.4, 0.6]'"
                raise Fault("E0304", node.span, "a single number is needed here, not a list", fix)
            case tree.Text():
                raise Fault("E0305", node.span, "a number is needed here, not text", "remove the quotes")

    def _operands(self, node: tree.Operation) -> Sequence[Expr]:
        labelled = [index for index in map(self._labelled_index, node.operands) if index]
        if labelled and node.name in ("equal", "unequal"):
            return [self._label(operand, labelled[0]) for operand in node.operands]
        return [self.read(operand) for operand in node.operands]

    def _name(self, node: tree.Reference) -> Expr:
        word = node.name.text
        if node.subscripts is None:
            if word == "t" or (word == self._entry and self._is_own(node.span)):
                return self.placed(ex.TIME, node.span)
            if word == "pi":
                return sympy.pi
            if self._labelled_index(node):
                fix = f"use it as a subscript, compare it with == or !=, or let it run over numbers: '{word} in 1..3'"
                raise Fault("E0305", node.span, f"'{word}' runs over labels, which are not numbers", fix)
            if word in self.names.indices:
                return self.placed(ex.Index.of(word), node.span)
        node = self.names.family(node)
        self.used.add(node.name.text)
        reference = self._reference(node)
        subscripts = reference.operands
        timed = [
            k for k, part in enumerate(subscripts) if not isinstance(part, _PLAIN) and self.lookups.follows_time(part)
        ]
        if not timed:
            return reference
        self.contexts += [(Formula(subscripts[k], node.span, self._places), SUBSCRIPT) for k in timed]
        return self.placed(self.lookups.lowered(node, subscripts, timed), node.span)

    def _reference(self, node: tree.Reference) -> Expr:
        word = node.name.text
        axes = self.names.families[word].indices
        if node.subscripts is None:
            subscripts = [self.placed(ex.Index.of(axis), node.span) for axis in axes]
        elif len(node.subscripts) == len(axes):
            subscripts = [self._subscript(part, axis) for part, axis in zip(node.subscripts, axes, strict=True)]
        else:
            declared = f"{word}[{','.join(axes)}]" if axes else word
            message = f"'{word}' takes {len(axes)} subscript{'s' * (len(axes) != 1)}, not {len(node.subscripts)}"
            raise Fault("E0301", node.span, message, f"it is declared as '{declared}'")
        return self.placed(ex.Reference.of(word, *subscripts), node.span)

    def _subscript(self, node: tree.Expression, axis: str) -> Expr:
        return self._label(node, axis) if self.names.indices[axis].labelled else self.read(node)

    def loose_subscripts(self, node: tree.Reference) -> list[Expr]:
        """Reads the subscripts of a name without declared indices. Each may be an index, a label or a number."""
        subscripts = []
        for part in node.subscripts or ():
            word = word_of(part)
            if self._labelled_index(part):
                subscripts.append(self.placed(ex.Index.of(word or ""), part.span))
            elif word and word not in self.names.indices and self.names.is_label(word):
                subscripts.append(ex.Label.of(word))
            else:
                subscripts.append(self.read(part))
        return subscripts

    def _labelled_index(self, node: tree.Expression) -> str | None:
        word = word_of(node) if isinstance(node, tree.Reference) else None
        return word if word in self.names.indices and self.names.indices[word].labelled else None

    def _label(self, node: tree.Expression, axis: str) -> Expr:
        labels, word = self.names.labels_of(axis), word_of(node)
        if word and self._labelled_index(node):
            if word in labels:
                message = f"'{word}' could be the index {word} or the label \"{word}\""
                raise Fault("E0205", node.span, message, "rename the index")
            return self.placed(ex.Index.of(word), node.span)
        if word is None:
            fix = f'name one label, in quotes if it is no identifier: "{next(iter(labels))}"'
            raise Fault("E0305", node.span, f"'{axis}' runs over labels, so no arithmetic fits here", fix)
        if word in self.names.failed and word not in labels:
            raise Abandoned
        if word not in labels:
            fix = suggest(word, labels, f"'{axis}' runs over {listing(labels)}")
            raise Fault("E0302", node.span, f"'{word}' is not one of the labels of '{axis}'", fix)
        return ex.Label.of(word)


def repeat_over(reader: Reader, formulas: Iterable[Formula | None], where: tree.Expression | None) -> Repeat:
    indices = indices_of(formulas)
    condition = reader.optional(where, CONSTANT)
    return Repeat(indices, check_bound(condition, indices) if condition else None)


def check_bound(formula: Formula, indices: Sequence[str]) -> Formula:
    """Refuses a formula that uses an index to which its statement gives no value."""
    for index in ex.free_indices(formula.expr):
        if index not in indices:
            span = formula.place(ex.Index.of(index))
            within = "" if span.text == index else f", which '{span.text}' has,"
            fix = f"add over it with sum(… for {index}), or name one member"
            raise Fault("E0303", span, f"nothing in this statement gives the index '{index}'{within} a value", fix)
    return formula


def word_of(node: tree.Expression) -> str | None:
    """The node's text, if the node could be a label."""
    match node:
        case tree.Reference(subscripts=None):
            return node.name.text
        case tree.Text():
            return node.value
        case tree.Number():
            return node.digits
    return None


def _number(node: tree.Number) -> Expr:
    value = float(node.digits)
    if math.isinf(value):
        raise Fault("E0209", node.span, "this number is too large", "keep numbers below 1e308")
    # The shortest decimal of the float: exact for symbolic work, and of bounded length whatever was typed.
    exact = Fraction(repr(value))
    return sympy.Rational(exact.numerator, exact.denominator)
