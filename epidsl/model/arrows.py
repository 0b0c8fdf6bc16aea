"""Reads arrows and differential equations."""

from dataclasses import replace
from functools import partial

import sympy

from epidsl.diagnostics.collector import Fault
from epidsl.model import expressions as ex
from epidsl.model import usage
from epidsl.model.extent import MOST_REACTANTS
from epidsl.model.names import NOUNS
from epidsl.model.reader import Reader, check_bound, repeat_over
from epidsl.model.spec import Arrow, Branch, Formula, Repeat, Term
from epidsl.syntax import tree


def read_arrow(reader: Reader, node: tree.Arrow, discrete: bool) -> Arrow:
    # In a paper's `L|_T` the underscore only lowers the name.
    if node.entry and node.entry.text.startswith("_") and node.entry.text not in node.value.span.text:
        name = node.entry.text.removeprefix("_")
        is_free = name.isidentifier() and name not in (*reader.names.families, *reader.names.indices, "pi")
        node = replace(node, entry=replace(node.entry, text=name)) if is_free else node
    reader.names.in_arrow = True
    try:
        return _arrow(reader, node, discrete)
    finally:
        reader.names.in_arrow = False


def _arrow(reader: Reader, node: tree.Arrow, discrete: bool) -> Arrow:
    def term(written: tree.Term) -> Term:
        return Term(written.copies, reader.member(written.member, "compartment"))

    def terms(written: tuple[tree.Term, ...]) -> tuple[Term, ...]:
        return tuple(reader.found.every(term, written))

    entry = node.entry.text if node.entry else None
    label, reactants, products, targets, probabilities, value = reader.found.together(
        lambda: _label(reader, node.label) if node.label else None,
        partial(terms, node.reactants),
        partial(terms, node.products),
        lambda: reader.found.every(lambda branch: terms(branch.products), node.branches),
        lambda: reader.found.every(lambda branch: _probability(reader, branch, entry), node.branches),
        lambda: reader.formula(node.value, usage.STAY if entry else usage.RATE, entry),
    )
    members = [term.member for side in (reactants, products, *targets) for term in side]
    repeat = repeat_over(reader, [label, *members], node.where)
    branches = tuple(_branch(reader, *parts, repeat) for parts in zip(probabilities, targets, strict=True))
    check_bound(value, repeat.indices)
    arrow = Arrow(node.span, repeat, label, reactants, products, branches, "mass action", value)
    arrow = arrow if node.mass_action else replace(arrow, kind="as written")
    if node.entry:
        return _timed(reader, arrow, node.entry)
    if node.mass_action and sum(term.copies for term in reactants) > MOST_REACTANTS:
        message = f"mass action takes at most {MOST_REACTANTS} individuals at a time"
        raise Fault("E0105", node.span, message, "write '=>', which takes the rate as it stands")
    if discrete and (sum(term.copies for term in reactants) > 1 or (reactants and not node.mass_action)):
        message = "in discrete time an arrow is '->' with one reactant or none, and '@' is a probability per step"
        raise Fault("E0701", node.span, message, "put the others in the probability: 'S -> I @ 1 - (1 - p)^I'")
    return arrow


def read_equation(reader: Reader, node: tree.Equation, discrete: bool) -> Arrow:
    if discrete:
        fix = "remove 'discrete', or change the value with 'set' in a phase"
        raise Fault("E0701", node.span, "a differential equation needs continuous time", fix)
    target, value = reader.found.together(
        lambda: reader.member(node.target, "var", "compartment"), lambda: reader.formula(node.value, usage.RATE)
    )
    repeat = repeat_over(reader, [target], node.where)
    check_bound(value, repeat.indices)
    return Arrow(node.span, repeat, None, (), (Term(1, target),), (), "as written", value, is_equation=True)


def _label(reader: Reader, node: tree.Reference) -> Formula:
    rank = reader.names.label_ranks[node.name.text]
    if len(node.subscripts or ()) != rank:
        message = f"an earlier arrow gives the label '{node.name.text}' {rank} subscripts"
        raise Fault("E0301", node.span, message, "give a shared label the same number of subscripts everywhere")
    return reader.tag(node)


def _probability(reader: Reader, node: tree.Branch, entry: str | None) -> Formula:
    formula = reader.formula(node.probability, usage.PROBABILITY, entry)
    if entry and ex.TIME in formula.places and formula.place(ex.TIME).text == entry != "t":
        message = f"the branch is chosen on leaving, when the time of entry '{entry}' is no longer known"
        raise Fault("E0210", formula.place(ex.TIME), message, "use 't', the time of leaving")
    return formula


def _branch(reader: Reader, probability: Formula, targets: tuple[Term, ...], repeat: Repeat) -> Branch:
    supplied: dict[str, Formula] = {}
    for member in (term.member for term in targets):
        axes = reader.names.families[member.expr.name].indices
        for axis, subscript in zip(axes, member.expr.operands, strict=True):
            if axis in repeat.indices or axis not in ex.free_indices(probability.expr):
                continue
            if supplied.setdefault(axis, replace(member, expr=subscript)).expr != subscript:
                message = f"both {supplied[axis].span.text} and {member.span.text} could give '{axis}' its value"
                raise Fault("E0205", probability.span, message, "write the subscripts of the probability out")
    return Branch(check_bound(probability, [*repeat.indices, *supplied]), targets, tuple(supplied.items()))


def _timed(reader: Reader, arrow: Arrow, entry: tree.Name) -> Arrow:
    if arrow.kind != "mass action" or sum(term.copies for term in arrow.reactants) != 1 or entry.text == "pi":
        message = "a timed arrow takes one individual out of one compartment, with '->'"
        raise Fault("E0404", arrow.span, message, "write 'X|T -> Y @ T + stay'")
    hidden = reader.names.families.get(entry.text)
    if hidden and hidden.kind != "compartment":
        line, noun = hidden.span.line_text, NOUNS[hidden.kind]
        message = f"here '{entry.text}' is the time of entry, though {line} makes it {noun}"
        reader.found.report("W0407", entry.span, message, "give the time of entry another name")
    terms = _terms(arrow.value.expr)
    if ex.TIME not in terms:
        return replace(arrow, kind="leaving time")
    terms.remove(ex.TIME)
    return replace(arrow, kind="stay", value=replace(arrow.value, expr=ex.add(terms) if terms else sympy.S.Zero))


def _terms(expr: ex.Expr) -> list[ex.Expr]:
    """The terms of a sum, with the brackets around the time of entry opened."""
    if not expr.is_Add:
        return [expr]
    return [inner for term in expr.args for inner in (_terms(term) if ex.TIME in _terms(term) else [term])]
