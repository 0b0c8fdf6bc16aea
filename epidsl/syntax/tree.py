"""The abstract syntax tree of a model's text. Names are not yet looked up."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeVar

from epidsl.diagnostics.records import Source, Span
from epidsl.io.times.calendars import Calendar

AnyNode = TypeVar("AnyNode", bound="Node")


@dataclass(frozen=True)
class Node:
    span: Span


@dataclass(frozen=True)
class Name(Node):
    text: str


@dataclass(frozen=True)
class Number(Node):
    digits: str


@dataclass(frozen=True)
class Text(Node):
    value: str


@dataclass(frozen=True)
class Reference(Node):
    name: Name
    subscripts: tuple[Expression, ...] | None


@dataclass(frozen=True)
class Vector(Node):
    items: tuple[Expression, ...]


@dataclass(frozen=True)
class Chain(Node):
    """Terms joined by `+` and `-`, or factors by `*` and `/`. `inverse` marks those subtracted or divided by."""

    kind: Literal["sum", "product"]
    items: tuple[Expression, ...]
    inverse: tuple[bool, ...]


@dataclass(frozen=True)
class Operation(Node):
    """A power, a comparison or a word of logic, by its name in `ir.operations`."""

    name: str
    operands: tuple[Expression, ...]


@dataclass(frozen=True)
class Call(Node):
    name: Name
    positional: tuple[Expression, ...]
    named: tuple[tuple[Name, Expression], ...]
    pairs: tuple[tuple[Expression, Expression], ...]


@dataclass(frozen=True)
class Comprehension(Node):
    name: Name
    body: Expression
    indices: tuple[Name, ...]
    where: Expression | None


Expression = Number | Text | Reference | Vector | Chain | Operation | Call | Comprehension


@dataclass(frozen=True)
class Range(Node):
    low: Expression
    high: Expression


@dataclass(frozen=True)
class Include(Node):
    file: Text


@dataclass(frozen=True)
class Title(Node):
    text: str


@dataclass(frozen=True)
class Time(Node):
    range: Range
    unit: str | None
    discrete: bool


@dataclass(frozen=True)
class Index(Node):
    names: tuple[Name, ...]
    values: Range | Vector | Call


@dataclass(frozen=True)
class Item(Node):
    """One of the comma-separated parts of a declaration. `change` is the `*` of `beta *= 0.5`, or the like."""

    target: Reference
    value: Expression | None = None
    range: Range | None = None
    prior: Expression | None = None
    aged: Expression | None = None
    change: str | None = None
    # Only a function has these.
    parameters: tuple[Name, ...] | None = None

    @property
    def body(self) -> Expression:
        assert self.value is not None
        return self.value


Keyword = Literal["param", "compartment", "var", "init", "let", "observe", "random", "data"]


@dataclass(frozen=True)
class Declaration(Node):
    keyword: Keyword
    items: tuple[Item, ...]
    where: Expression | None


@dataclass(frozen=True)
class Infected(Node):
    members: tuple[Reference, ...]


@dataclass(frozen=True)
class Scenario(Node):
    name: Name
    parents: tuple[Name, ...]
    items: tuple[Item, ...]


@dataclass(frozen=True)
class Term(Node):
    copies: int
    member: Reference


@dataclass(frozen=True)
class Branch(Node):
    probability: Expression
    products: tuple[Term, ...]


@dataclass(frozen=True)
class Arrow(Node):
    label: Reference | None
    reactants: tuple[Term, ...]
    entry: Name | None
    mass_action: bool
    products: tuple[Term, ...]
    branches: tuple[Branch, ...]
    value: Expression
    where: Expression | None


@dataclass(frozen=True)
class Equation(Node):
    target: Reference
    value: Expression
    where: Expression | None


Verb = Literal["add", "remove", "move", "set"]


@dataclass(frozen=True)
class Action(Node):
    verb: Verb
    amount: Expression
    source: Reference | None
    target: Reference | None
    where: Expression | None = None


@dataclass(frozen=True)
class At(Node):
    times: tuple[Expression, ...]


@dataclass(frozen=True)
class Every(Node):
    period: Expression
    first: Expression | None
    last: Expression | None


@dataclass(frozen=True)
class On(Node):
    condition: Expression
    delay: Expression | None = None


# How the members of a family act, where the text says so.
Order = Literal["together", "in turn"] | None


@dataclass(frozen=True)
class Event(Node):
    trigger: At | Every | On
    actions: tuple[Action, ...]
    where: Expression | None
    order: Order


@dataclass(frozen=True)
class Noise(Node):
    process: Reference
    terms: tuple[tuple[Reference, Expression], ...]
    where: Expression | None


@dataclass(frozen=True)
class Phase(Node):
    name: Name
    actions: tuple[Action, ...]
    arrows: tuple[Arrow, ...]
    order: Order


Statement = (
    Include | Title | Time | Index | Declaration | Infected | Scenario | Arrow | Equation | Event | Noise | Phase
)


@dataclass(frozen=True)
class Document:
    """`unreadable` has the words of the statements that did not parse, since those may have declared any of them.

    `files` has each file with all that it includes, directly or not. A file comes after those. `text` is that of
    `source`, with absolute paths in its includes.
    """

    source: Source
    statements: tuple[Statement, ...]
    unreadable: frozenset[str]
    files: Mapping[Source, frozenset[Source]] = field(default_factory=dict)
    calendar: Calendar | None = None
    text: str = ""

    def overrides(self, winner: Span, loser: Span) -> bool:
        return loser.source in self.files.get(winner.source, ())

    def in_force(self, rivals: Sequence[AnyNode]) -> list[AnyNode]:
        """Of the declarations of one thing, those that no including file declares again."""
        hidden = frozenset[Source]().union(*(self.files.get(rival.span.source, ()) for rival in rivals))
        return [rival for rival in rivals if rival.span.source not in hidden]
