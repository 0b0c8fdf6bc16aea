"""The checked model, statement by statement. No param has a value yet, and no family is written out."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from epidsl.diagnostics.records import Source, Span
from epidsl.io.tables import TableFile
from epidsl.io.times.calendars import Calendar
from epidsl.model.expressions import Expr, Reference, free_indices
from epidsl.syntax.spelling import Subscript
from epidsl.syntax.tree import Item, Order, Verb

Kind = Literal["param", "compartment", "var", "let", "observe", "random", "data"]
# What an expression may depend on, beyond params and indices.
Reading = Literal["compartment", "var", "time", "count", "incidence", "past", "law", "data", "column", "history", "R"]


@dataclass(frozen=True, eq=False)
class Formula:
    """An expression and its span. `places` has the span of the first use of each name and call within it."""

    expr: Expr
    span: Span
    places: Mapping[Expr, Span] = field(default_factory=dict)

    def place(self, part: Expr) -> Span:
        return self.places.get(part, self.span)


def indices_of(formulas: Iterable[Formula | None]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(index for formula in formulas if formula for index in free_indices(formula.expr)))


@dataclass(frozen=True)
class Limits:
    low: Formula
    high: Formula


@dataclass(frozen=True)
class IndexSet:
    name: str
    span: Span
    values: Limits | tuple[Subscript, ...]

    @property
    def labelled(self) -> bool:
        return isinstance(self.values, tuple) and isinstance(self.values[0], str)

    @cached_property
    def labels(self) -> dict[str, None]:
        """The labels as the keys of a dict, which keeps their order and finds one quickly."""
        return dict.fromkeys(map(str, self.values)) if isinstance(self.values, tuple) and self.labelled else {}


@dataclass(frozen=True)
class Repeat:
    """The combinations of index values that a statement stands for."""

    indices: tuple[str, ...] = ()
    where: Formula | None = None


@dataclass(frozen=True)
class Listed:
    """Values in square brackets, nested once for each index."""

    span: Span
    items: tuple[Listed | Formula, ...]


@dataclass(frozen=True)
class Tabled:
    span: Span
    table: TableFile


@dataclass(frozen=True)
class Changed:
    """The right-hand side of `*=` or the like. `sign` is the operator that joins it to the earlier value."""

    span: Span
    sign: str
    by: Formula | Listed | Tabled


@dataclass(frozen=True, eq=False)
class Assignment:
    """Gives members of a family their value, which is the initial one for a compartment or a var."""

    span: Span
    target: Formula
    repeat: Repeat
    value: Formula | Listed | Tabled | Changed
    aged: Formula | None = None
    # The scenario in whose own braces it stands.
    scenario: str | None = None

    @property
    def reference(self) -> Reference:
        return self.target.expr

    def formulas(self) -> list[Formula]:
        """The formulas of the value and of the age."""
        found, pending = [], [self.value.by if isinstance(self.value, Changed) else self.value, self.aged]
        for part in pending:
            if isinstance(part, Listed):
                pending += part.items
            elif isinstance(part, Formula):
                found.append(part)
        return found


def scenario_items(names: Sequence[str], scenarios: Mapping[str, Sequence[Assignment]]) -> list[Assignment]:
    """The assignments of several scenarios, each once, so that a shared parent neither undoes one nor scales twice."""
    items: dict[Assignment, None] = {}
    for name in names:
        for item in scenarios.get(name, ()):
            if item.scenario == name:
                items.pop(item, None)
            items[item] = None
    return list(items)


@dataclass(frozen=True)
class Family:
    """A declared name, which without indices is a family of one. A parameter may have no `assignment`."""

    kind: Kind
    name: str
    span: Span
    repeat: Repeat
    assignment: Assignment | None
    limits: Limits | None = None
    prior: Formula | None = None

    @property
    def formula(self) -> Formula:
        """The definition of a let, an observable, a random or a data column."""
        assert self.assignment is not None
        assert isinstance(self.assignment.value, Formula)
        return self.assignment.value


@dataclass(frozen=True)
class Term:
    copies: int
    member: Formula


@dataclass(frozen=True)
class Branch:
    """`supplied` gives the indices that the arrow leaves open the subscripts of the branch's target."""

    probability: Formula
    products: tuple[Term, ...]
    supplied: tuple[tuple[str, Formula], ...]


@dataclass(frozen=True, eq=False)
class Arrow:
    """`value` is a rate or a probability per step; for a timed arrow, in which `TIME` is the moment of entry, it is
    the length of the stay or, where the entry is no term of it, the moment of leaving.

    An equation `x' = value` is an arrow `0 => x` whose rate may be negative, and whose product may be a var.
    """

    span: Span
    repeat: Repeat
    label: Formula | None
    reactants: tuple[Term, ...]
    products: tuple[Term, ...]
    branches: tuple[Branch, ...]
    kind: Literal["mass action", "as written", "stay", "leaving time"]
    value: Formula
    is_equation: bool = False

    @property
    def timed(self) -> bool:
        return self.kind in ("stay", "leaving time")


@dataclass(frozen=True)
class Action:
    """`repeat` is set only in a phase. Within an event, an action is repeated as the event is."""

    span: Span
    verb: Verb
    amount: Formula
    source: Formula | None
    target: Formula | None
    repeat: Repeat = Repeat()


@dataclass(frozen=True)
class At:
    times: tuple[Formula, ...]


@dataclass(frozen=True)
class Every:
    period: Formula
    first: Formula | None
    last: Formula | None


@dataclass(frozen=True)
class On:
    condition: Formula
    delay: Formula | None = None


def trigger_formulas(trigger: At | Every | On) -> tuple[Formula | None, ...]:
    match trigger:
        case At():
            return trigger.times
        case Every():
            return trigger.period, trigger.first, trigger.last
        case On():
            return trigger.condition, trigger.delay


@dataclass(frozen=True, eq=False)
class Event:
    span: Span
    repeat: Repeat
    trigger: At | Every | On
    actions: tuple[Action, ...]
    order: Order = None


@dataclass(frozen=True, eq=False)
class Noise:
    """`terms` pairs each member with its coefficient of the Wiener process that `process` names."""

    span: Span
    repeat: Repeat
    process: Formula
    terms: tuple[tuple[Formula, Formula], ...]


@dataclass(frozen=True)
class Phase:
    span: Span
    name: str
    actions: tuple[Action, ...]
    arrows: tuple[Arrow, ...]
    order: Order = None


@dataclass(frozen=True)
class Timeline:
    """`limits` is None only if they have an error."""

    span: Span
    limits: Limits | None
    unit: str | None
    discrete: bool
    calendar: Calendar | None = None


@dataclass(frozen=True)
class Lookup:
    """A reference to a family, whose subscript for that index follows the time."""

    span: Span
    family: str
    index: str


@dataclass(frozen=True, eq=False)
class Spec:
    """Everything is in file order. `arrows` includes those of the phases, and a scenario what it inherits.

    `reads` has what each family's value depends on, through any lets; it is empty for a constant. A name that is
    declared wrongly is missing from `indices` or `families`, so that the rest can still be checked.
    """

    source: Source
    title: str | None
    timeline: Timeline | None
    indices: Mapping[str, IndexSet]
    families: Mapping[str, Family]
    reads: Mapping[str, frozenset[Reading]]
    inits: tuple[Assignment, ...]
    scenarios: Mapping[str, tuple[Assignment, ...]]
    infected: tuple[tuple[Repeat, Formula], ...]
    arrows: tuple[Arrow, ...]
    events: tuple[Event, ...]
    noises: tuple[Noise, ...]
    phases: tuple[Phase, ...]
    # The first call of each built-in.
    calls: Mapping[str, Span]
    functions: Mapping[str, Item]
    lookups: tuple[Lookup, ...]
    # These two are as in `tree.Document`.
    files: Mapping[Source, frozenset[Source]]
    text: str

    @property
    def calendar(self) -> Calendar | None:
        return self.timeline.calendar if self.timeline else None

    @property
    def discrete(self) -> bool:
        return self.timeline is not None and self.timeline.discrete

    @property
    def equations(self) -> list[Arrow]:
        return [arrow for arrow in self.arrows if arrow.is_equation]

    def of_kind(self, *kinds: Kind) -> list[Family]:
        return [family for family in self.families.values() if family.kind in kinds]
