"""The typed tree of a model's text. Nothing here knows what a name means."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from epidsl.diagnostics.records import Source, Span


@dataclass(frozen=True)
class Name:
    span: Span
    text: str


@dataclass(frozen=True)
class Number:
    span: Span
    digits: str


@dataclass(frozen=True)
class Text:
    span: Span
    value: str


@dataclass(frozen=True)
class Reference:
    span: Span
    name: Name
    subscripts: tuple[Expression, ...] | None


@dataclass(frozen=True)
class Vector:
    span: Span
    items: tuple[Expression, ...]


@dataclass(frozen=True)
class Chain:
    """Terms joined by `+` and `-`, or factors by `*` and `/`. `inverse` marks those subtracted or divided by."""

    span: Span
    kind: Literal["sum", "product"]
    items: tuple[Expression, ...]
    inverse: tuple[bool, ...]


@dataclass(frozen=True)
class Operation:
    """A power, a comparison or a word of logic, by its name in `ir.operations`."""

    span: Span
    name: str
    operands: tuple[Expression, ...]


@dataclass(frozen=True)
class Call:
    span: Span
    name: Name
    positional: tuple[Expression, ...]
    named: tuple[tuple[Name, Expression], ...]
    pairs: tuple[tuple[Expression, Expression], ...]


@dataclass(frozen=True)
class Comprehension:
    span: Span
    name: Name
    body: Expression
    indices: tuple[Name, ...]
    where: Expression | None


Expression = Number | Text | Reference | Vector | Chain | Operation | Call | Comprehension


@dataclass(frozen=True)
class Range:
    span: Span
    low: Expression
    high: Expression


@dataclass(frozen=True)
class Title:
    span: Span
    text: str


@dataclass(frozen=True)
class Time:
    span: Span
    range: Range
    unit: str | None
    discrete: bool


@dataclass(frozen=True)
class Index:
    span: Span
    names: tuple[Name, ...]
    values: Range | Vector | Call


@dataclass(frozen=True)
class Item:
    """One of the comma-separated parts of a declaration."""

    span: Span
    target: Reference
    value: Expression | None = None
    range: Range | None = None
    prior: Expression | None = None
    aged: Expression | None = None


Keyword = Literal["param", "compartment", "var", "init", "let", "observe", "random", "data"]


@dataclass(frozen=True)
class Declaration:
    span: Span
    keyword: Keyword
    items: tuple[Item, ...]
    where: Expression | None


@dataclass(frozen=True)
class Infected:
    span: Span
    members: tuple[Reference, ...]


@dataclass(frozen=True)
class Scenario:
    span: Span
    name: Name
    parent: Name | None
    items: tuple[Item, ...]


@dataclass(frozen=True)
class Term:
    span: Span
    copies: int
    member: Reference


@dataclass(frozen=True)
class Branch:
    span: Span
    probability: Expression
    products: tuple[Term, ...]


@dataclass(frozen=True)
class Arrow:
    span: Span
    label: Reference | None
    reactants: tuple[Term, ...]
    entry: Name | None
    mass_action: bool
    products: tuple[Term, ...]
    branches: tuple[Branch, ...]
    value: Expression
    where: Expression | None


@dataclass(frozen=True)
class Equation:
    span: Span
    target: Reference
    value: Expression
    where: Expression | None


Verb = Literal["add", "remove", "move", "set"]


@dataclass(frozen=True)
class Action:
    span: Span
    verb: Verb
    amount: Expression
    source: Reference | None
    target: Reference | None
    where: Expression | None = None


@dataclass(frozen=True)
class At:
    span: Span
    times: tuple[Expression, ...]


@dataclass(frozen=True)
class Every:
    span: Span
    period: Expression
    first: Expression | None
    last: Expression | None


@dataclass(frozen=True)
class On:
    span: Span
    condition: Expression


# How the members of a family act, where the text says so.
Order = Literal["together", "in turn"] | None


@dataclass(frozen=True)
class Event:
    span: Span
    trigger: At | Every | On
    actions: tuple[Action, ...]
    where: Expression | None
    order: Order


@dataclass(frozen=True)
class Noise:
    span: Span
    process: Reference
    terms: tuple[tuple[Reference, Expression], ...]
    where: Expression | None


@dataclass(frozen=True)
class Phase:
    span: Span
    name: Name
    actions: tuple[Action, ...]
    arrows: tuple[Arrow, ...]
    order: Order


Statement = Title | Time | Index | Declaration | Infected | Scenario | Arrow | Equation | Event | Noise | Phase


@dataclass(frozen=True)
class Document:
    """`unreadable` holds the words of the statements that did not parse, any of which they may have declared."""

    source: Source
    statements: tuple[Statement, ...]
    unreadable: frozenset[str]
