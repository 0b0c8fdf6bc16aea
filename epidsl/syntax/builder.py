"""Turns lark's parse tree into the nodes of `tree`. Each method is named after a rule of the grammar."""

from dataclasses import replace
from typing import Any

from lark import Token, Tree

from epidsl.diagnostics.collector import Fault
from epidsl.diagnostics.records import Source, Span
from epidsl.io.text import MEND_UNREADABLE, UNREADABLE
from epidsl.io.times.calendars import ISO_DATE, Calendar
from epidsl.syntax import commas, dates, tree
from epidsl.syntax.layout import CHANGES

_DECLARATIONS: dict[str, tree.Keyword] = {
    "params": "param",
    "compartments": "compartment",
    "variables": "var",
    "inits": "init",
    "lets": "let",
    "observables": "observe",
    "randoms": "random",
    "data": "data",
}
_COMPARISONS = {
    "LESS": "less",
    "GREATER": "greater",
    "AT_MOST": "at_most",
    "AT_LEAST": "at_least",
    "EQUAL": "equal",
    "UNEQUAL": "unequal",
}
_LOGIC = {"any_of": "either", "all_of": "both", "inverted": "negation", "power": "power"}
# The rules whose parts are the fields of a node, in order.
_NODES: dict[str, Any] = {"reference": tree.Reference, "range": tree.Range, "every": tree.Every, "on": tree.On}
_NODES |= {"param": tree.Item, "assignment": tree.Item, "include": tree.Include}
_PASS_THROUGH = {"where", "setting"}
_LISTS = {"subscripts", "arguments", "side", "outcome", "named", "pair", "parents", "parameters"}
MOST_COPIES = 1_000_000
_DEEPEST = 120
_PLAIN_SPACES = str.maketrans("\xa0\u2007\u202f", "   ")


def _unquoted(token: Token) -> str:
    return token[1:-1].translate(_PLAIN_SPACES)


class TreeBuilder:
    def __init__(self, source: Source, calendar: Calendar | None) -> None:
        self._source, self._calendar = source, calendar

    def transform(self, node: Tree, depth: int = 0) -> Any:
        span = Span(self._source, node.meta.start_pos, node.meta.end_pos)
        if depth > _DEEPEST:
            raise Fault("E0104", span, "this is nested too deeply", "name the inner parts with 'let'")
        # `a < b < c` reads b twice, so chains within chains double the work at each level.
        depth += _DEEPEST // 8 if node.data == "comparison" and len(node.children) > 3 else 1
        parts = [self.transform(child, depth) if isinstance(child, Tree) else child for child in node.children]
        parts = [part for part in parts if not (isinstance(part, Token) and part.type == "NEWLINE")]
        rule = str(node.data)
        if rule in _DECLARATIONS:
            return tree.Declaration(span, _DECLARATIONS[rule], tuple(parts[:-1]), parts[-1])
        if rule in _LOGIC:
            return tree.Operation(span, _LOGIC[rule], tuple(parts))
        if rule in _NODES:
            return _NODES[rule](span, *parts)
        if rule in _PASS_THROUGH:
            return parts[0]
        if rule in _LISTS:
            return tuple(part for part in parts if part is not None)
        return getattr(self, f"_{rule}")(span, *parts)

    def _name(self, span: Span, token: Token) -> tree.Name:
        return tree.Name(span, str(token))

    def _number(self, span: Span, token: Token) -> tree.Number:
        if self._calendar and ISO_DATE.fullmatch(token):
            return tree.Number(span, repr(dates.time_of(span, self._calendar)).removesuffix(".0"))
        return tree.Number(span, token.replace("−", "-"))

    def _text(self, span: Span, token: Token) -> tree.Text:
        if UNREADABLE in token:
            raise Fault("E0102", span, "this text cannot be read", MEND_UNREADABLE)
        return tree.Text(span, _unquoted(token))

    def _vector(self, span: Span, *items: tree.Expression) -> tree.Vector:
        return tree.Vector(span, items)

    _label_set = _vector

    def _parenthesised(self, span: Span, inner: tree.Expression) -> tree.Expression:
        return replace(inner, span=span)

    def _sum(self, span: Span, *parts: Any) -> tree.Chain:
        return tree.Chain(span, "sum", parts[::2], (False, *(sign.type == "MINUS" for sign in parts[1::2])))

    def _product(self, span: Span, *parts: Any) -> tree.Chain:
        return tree.Chain(span, "product", parts[::2], (False, *(sign.type == "SLASH" for sign in parts[1::2])))

    def _negated(self, span: Span, _minus: Token, operand: tree.Expression) -> tree.Chain:
        return tree.Chain(span, "sum", (operand,), (True,))

    def _comparison(self, span: Span, *parts: Any) -> tree.Operation:
        links = [
            tree.Operation(span, _COMPARISONS[sign.type], (left, right))
            for left, sign, right in zip(parts[:-1:2], parts[1::2], parts[2::2], strict=True)
        ]
        return links[0] if len(links) == 1 else tree.Operation(span, "both", tuple(links))

    def _call(self, span: Span, name: tree.Name, arguments: Any) -> tree.Call:
        arguments = arguments or ()
        keyed = [argument for argument in arguments if isinstance(argument, tuple)]
        positional = tuple(argument for argument in arguments if not isinstance(argument, tuple))
        if tuple(arguments[: len(positional)]) != positional:
            message = f"the arguments of '{name.text}' are mixed up"
            fix = "put plain arguments first, and those with '=' or ':' after them"
            raise Fault("E0101", span, message, commas.with_advice(span, fix))
        named = tuple(pair for pair in keyed if isinstance(pair[0], tree.Name))
        pairs = tuple(pair for pair in keyed if not isinstance(pair[0], tree.Name))
        return tree.Call(span, name, positional, named, pairs)

    def _conditional(self, span: Span, arguments: Any) -> tree.Call:
        return self._call(span, tree.Name(Span(self._source, span.start, span.start + 2), "if"), arguments)

    def _comprehension(self, span: Span, name: tree.Name, body: tree.Expression, *rest: Any) -> tree.Comprehension:
        return tree.Comprehension(span, name, body, rest[:-1], rest[-1])

    def _title(self, span: Span, token: Token) -> tree.Title:
        return tree.Title(span, _unquoted(token))

    def _time(self, span: Span, limits: tree.Range, unit: tree.Name | None, discrete: Token | None) -> tree.Time:
        return tree.Time(span, limits, unit.text if unit else None, discrete is not None)

    def _index(self, span: Span, *parts: Any) -> tree.Index:
        if not isinstance(parts[-1], tree.Range | tree.Vector | tree.Call):
            raise Fault("E0101", parts[-1].span, "an index cannot run over this", "write 1..3, {a, b} or labels(…)")
        return tree.Index(span, parts[:-1], parts[-1])

    def _param_with_prior_first(self, span: Span, target: Any, value: Any, prior: Any, limits: Any) -> tree.Item:
        return tree.Item(span, target, value, limits, prior)

    def _initial(self, span: Span, target: tree.Reference, value: Any, aged: Any) -> tree.Item:
        return tree.Item(span, target, value, aged=aged)

    def _infected(self, span: Span, *members: tree.Reference) -> tree.Infected:
        return tree.Infected(span, members)

    def _scenario(self, span: Span, name: tree.Name, parents: Any, *items: tree.Item) -> tree.Scenario:
        return tree.Scenario(span, name, parents or (), items)

    def _function(self, span: Span, name: tree.Name, parameters: Any, body: tree.Expression) -> tree.Item:
        return tree.Item(span, tree.Reference(name.span, name, None), body, parameters=parameters or ())

    def _change(self, span: Span, target: tree.Reference, sign: Token, value: tree.Expression) -> tree.Item:
        return tree.Item(span, target, value, change=CHANGES[sign.type])

    def _term(self, span: Span, copies: tree.Number | None, member: tree.Reference) -> tree.Term:
        number = float(copies.digits) if copies else 1.0
        if not (number.is_integer() and 1 <= number <= MOST_COPIES):
            message = f"an arrow moves whole individuals, from 1 to {MOST_COPIES:,} at a time"
            raise Fault("E0105", span, message, "for a share, use branches: '<p; A> + <1 - p; B>'")
        return tree.Term(span, int(number), member)

    def _nobody(self, span: Span, sign: tree.Number | Token) -> None:
        if isinstance(sign, tree.Number) and float(sign.digits) != 0:
            message = f"'{sign.digits}' is not a compartment"
            raise Fault("E0105", span, message, "write '0' for nobody, or a count, a space and a name: '2 E1'")

    def _branch(self, span: Span, *parts: Any) -> tree.Branch:
        probability, products = (part for part in parts if not isinstance(part, Token))
        return tree.Branch(span, probability, products)

    def _arrow(self, span: Span, label: Any, reactants: Any, entry: Any, sign: Token, *rest: Any) -> tree.Arrow:
        outcome, value, where = rest
        products = tuple(part for part in outcome if isinstance(part, tree.Term))
        branches = tuple(part for part in outcome if isinstance(part, tree.Branch))
        return tree.Arrow(span, label, reactants, entry, sign.type == "MASS_ACTION", products, branches, value, where)

    def _equation(self, span: Span, target: tree.Reference, _sign: Token, value: Any, where: Any) -> tree.Equation:
        return tree.Equation(span, target, value, where)

    def _at(self, span: Span, *times: tree.Expression) -> tree.At:
        return tree.At(span, times)

    def _add(self, span: Span, amount: tree.Expression, target: tree.Reference) -> tree.Action:
        return tree.Action(span, "add", amount, None, target)

    def _remove(self, span: Span, amount: tree.Expression, source: tree.Reference) -> tree.Action:
        return tree.Action(span, "remove", amount, source, None)

    def _move(self, span: Span, amount: tree.Expression, source: Any, target: Any) -> tree.Action:
        return tree.Action(span, "move", amount, source, target)

    def _set(self, span: Span, target: tree.Reference, amount: tree.Expression) -> tree.Action:
        return tree.Action(span, "set", amount, None, target)

    def _order(self, _span: Span, word: Token, where: Any) -> tuple[tree.Order, Any]:
        return "together" if word.type == "TOGETHER" else "in turn", where

    def _event(self, span: Span, trigger: Any, where_before: Any, ordered: Any, *rest: Any) -> tree.Event:
        (order, where_between), (*actions, where_after) = ordered or (None, None), rest
        wheres = [where for where in (where_before, where_between, where_after) if where]
        if wheres[1:]:
            raise Fault("E0101", wheres[1].span, "this event has two 'where's", "join the conditions with 'and'")
        return tree.Event(span, trigger, tuple(actions), next(iter(wheres), None), order)

    def _noise_term(self, span: Span, target: tree.Reference, sign: Token, size: tree.Expression) -> Any:
        return target, size if sign.type == "PLUS_EQUALS" else tree.Chain(size.span, "sum", (size,), (True,))

    def _noise(self, span: Span, process: tree.Reference, *rest: Any) -> tree.Noise:
        return tree.Noise(span, process, rest[:-1], rest[-1])

    def _phase_action(self, span: Span, action: tree.Action, where: Any) -> tree.Action:
        return replace(action, where=where)

    def _phase(self, span: Span, name: tree.Name, ordered: Any, *items: Any) -> tree.Phase:
        order, where = ordered or (None, None)
        if where:
            raise Fault("E0101", where.span, "a phase takes no 'where'", "put it after each action or arrow")
        actions = tuple(item for item in items if isinstance(item, tree.Action))
        return tree.Phase(span, name, actions, tuple(item for item in items if isinstance(item, tree.Arrow)), order)
