"""Reads the statements that declare names and give values."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import sympy

from epidsl.diagnostics.collector import Abandoned, Fault
from epidsl.diagnostics.errors import FileError
from epidsl.model import expressions as ex
from epidsl.model import usage
from epidsl.model.names import FamilyName, Names
from epidsl.model.reader import Reader, check_bound, repeat_over, word_of
from epidsl.model.sides import is_choice
from epidsl.model.spec import (
    Assignment,
    Changed,
    Family,
    Formula,
    IndexSet,
    Kind,
    Limits,
    Listed,
    Repeat,
    Tabled,
    indices_of,
)
from epidsl.model.usage import Usage
from epidsl.syntax import tree
from epidsl.syntax.spelling import Subscript

_CONTEXTS: dict[Kind, Usage] = {
    "param": usage.CONSTANT,
    "compartment": usage.INITIAL,
    "var": usage.INITIAL,
    "let": usage.LET,
    "observe": usage.OBSERVABLE,
    "random": usage.RANDOM,
    "data": usage.DATA,
}
SETTABLE: tuple[Kind, ...] = ("param", "compartment", "var")


def listed_values(reader: Reader, statement: tree.Index) -> tuple[Subscript, ...]:
    """The values of an index that is given by `{…}` or `labels(…)`: integers if all of them are, else labels."""
    node = statement.values
    if isinstance(node, tree.Vector):
        words = [_listed_word(item) for item in node.items]
    elif isinstance(node, tree.Call) and node.name.text == "labels":
        try:
            words = list(reader.table(node).labels([name.text for name in statement.names]))
        except FileError as error:
            raise Fault("E0306", node.span, error.cause, error.fix) from None
    else:
        raise Fault("E0307", node.span, "an index cannot run over this", 'write 1..3, {a, b} or labels("file.csv")')
    whole = all(word.removeprefix("-").isdecimal() and len(word) < 16 for word in words)
    values: tuple[Subscript, ...] = tuple(map(int, words)) if whole else tuple(words)
    if len(set(values)) < len(values):
        repeated = next(value for value, times in Counter(values).items() if times > 1)
        raise Fault("E0201", node.span, f"'{repeated}' stands twice among these values", "remove one of them")
    return values


def _listed_word(node: tree.Expression) -> str:
    if (word := word_of(node)) is not None:
        return word
    match node:
        case tree.Chain(kind="sum", items=(tree.Number() as number,)):
            return f"-{number.digits}"
    raise Fault("E0307", node.span, "this is neither a label nor an integer", f'quote it: "{node.span.text}"')


def declare(names: Names, kind: Kind, item: tree.Item) -> None:
    target = item.target
    names.claim(target.name)
    indices = []
    for subscript in target.subscripts or ():
        if not isinstance(subscript, tree.Reference) or subscript.subscripts:
            fix = "declare the whole family; then use 'init' for one member's count, or a list for a param"
            raise Fault("E0301", subscript.span, "the subscripts of a declared name must be indices", fix)
        indices.append(names.index(subscript.name).name)
    if len(set(indices)) < len(indices):
        fix = "declare two indices over the same values, as in 'index a, b in …'"
        raise Fault("E0301", target.span, "this family has the same index twice", fix)
    names.families[target.name.text] = FamilyName(kind, target.name.span, tuple(indices), item.span)
    if kind in ("let", "observe"):
        names.lets[target.name.text] = item.body


def share_where(reader: Reader, statement: tree.Declaration, used: Sequence[Sequence[str]]) -> list[Repeat]:
    """A declaration's `where` filters those of its items that have all the indices that it names."""
    where = reader.optional(statement.where, usage.CONSTANT)
    needed = set(ex.free_indices(where.expr)) if where else set()
    if where and used and not any(needed <= set(indices) for indices in used):
        check_bound(where, used[-1])
    return [Repeat(tuple(indices), where if needed <= set(indices) else None) for indices in used]


def read_family(reader: Reader, item: tree.Item, repeat: Repeat) -> Family:
    name = item.target.name
    kind = reader.names.families[name.text].kind
    target = reader.member(item.target, kind)
    assignment = None
    if item.value is not None:
        assignment = read_assignment(reader, item, target, repeat, _CONTEXTS[kind])
    elif kind != "param":
        assignment = Assignment(item.span, target, repeat, Formula(sympy.S.Zero, item.span))
    limits = _range(reader, item.range, repeat) if item.range else None
    family = Family(kind, name.text, name.span, repeat, assignment, limits, reader.optional(item.prior, usage.INITIAL))
    law = family.formula if kind in ("random", "data") else family.prior
    if law:
        check_bound(law, repeat.indices)
        if kind == "random":
            is_law = any(isinstance(part, ex.Draw) for part in ex.walk(law.expr))
        else:
            is_law = _is_choice_of_laws(reader, law, law.expr) if kind == "data" else isinstance(law.expr, ex.Draw)
        if not is_law:
            raise Fault("E0503", law.span, "a law must follow '~'", "write one such as Uniform(0, 1)")
    return family


def _is_choice_of_laws(reader: Reader, whole: Formula, part: ex.Expr) -> bool:
    """Whether this is a law, or an `if` by which params choose between laws."""
    if not is_choice(part):
        return isinstance(part, ex.Draw)
    reader.contexts.append((Formula(part.operands[0], whole.span, whole.places), usage.CHOICE_OF_LAW))
    return all(_is_choice_of_laws(reader, whole, side) for side in part.operands[1:])


def _range(reader: Reader, node: tree.Range, repeat: Repeat) -> Limits:
    def end(part: tree.Expression) -> Formula:
        if part.span.text.lstrip("-−") == "inf" and "inf" not in reader.names.families:
            return Formula(sympy.oo if part.span.text == "inf" else ex.negated(sympy.oo), part.span)
        return check_bound(reader.formula(part, usage.CONSTANT), repeat.indices)

    return Limits(*reader.found.every(end, (node.low, node.high)))


def read_assignment(reader: Reader, item: tree.Item, target: Formula, repeat: Repeat, context: Usage) -> Assignment:
    def value(node: tree.Expression) -> Formula | Listed:
        if isinstance(node, tree.Vector) and kind in SETTABLE:
            return Listed(node.span, tuple(reader.found.every(value, node.items)))
        return check_bound(reader.formula(node, context), repeat.indices)

    kind = reader.names.families[target.expr.name].kind
    assert item.value is not None
    aged = reader.optional(item.aged, usage.INITIAL)
    if aged:
        check_bound(aged, repeat.indices)
    if aged and kind != "compartment":
        raise Fault("E0206", aged.span, "only the occupants of a compartment have an age", "remove 'aged'")
    if isinstance(item.value, tree.Call) and item.value.name.text == "table" and kind in SETTABLE:
        return Assignment(item.span, target, repeat, Tabled(item.value.span, reader.table(item.value)), aged)
    return Assignment(item.span, target, repeat, value(item.value), aged)


def read_inits(reader: Reader, statement: tree.Declaration) -> list[Assignment]:
    targets = reader.found.every(lambda item: reader.member(item.target, "compartment", "var"), statement.items)
    repeats = share_where(reader, statement, [indices_of([target]) for target in targets])
    parts = zip(statement.items, targets, repeats, strict=True)
    return reader.found.every(lambda part: read_assignment(reader, *part, usage.INITIAL), parts)


def read_setting(reader: Reader, item: tree.Item) -> Assignment:
    """An item of a scenario, or a `--set`."""
    target = reader.member(item.target, *SETTABLE)
    whole = read_assignment(reader, item, target, repeat_over(reader, [target], None), usage.CONSTANT)
    assert not isinstance(whole.value, Changed)
    return replace(whole, value=Changed(item.span, item.change, whole.value)) if item.change else whole


def read_index(reader: Reader, statement: tree.Index, name: tree.Name) -> IndexSet:
    if name.text not in reader.names.indices or reader.names.indices[name.text].span != name.span:
        raise Abandoned
    if not isinstance(statement.values, tree.Range):
        return reader.names.indices[name.text]
    limits = reader.limits(statement.values)
    return IndexSet(name.text, name.span, Limits(check_bound(limits.low, ()), check_bound(limits.high, ())))
