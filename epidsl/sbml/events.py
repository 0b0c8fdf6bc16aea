"""Translates SBML's events into the language's.

The two differ. In SBML all of an event's assignments are computed before any is made, a trigger need not fire at the
start, an event may be cancelled by another at the same moment, and a triggered event waits for those of higher
priority. Where a difference can change the result, extra vars reproduce SBML's behaviour.
"""

from dataclasses import dataclass, field, replace
from functools import cache
from itertools import combinations, permutations, product
from typing import Any

import networkx as nx
from sympy import Expr, Symbol

from epidsl.model import expressions as ex
from epidsl.sbml.formulas import ONE, ZERO, call
from epidsl.sbml.quantities import Quantities, with_rates

_MIRRORED = {"less": "greater", "at_most": "at_least", "equal": "equal"}


@dataclass(frozen=True, eq=False)
class SbmlEvent:
    """`trigger` is a time where `is_timed`, and else a condition. The assignments are made in order."""

    element: Any
    trigger: Expr
    assignments: dict[Symbol, Expr] = field(default_factory=dict)
    is_timed: bool = False


def mark_assigned(quantities: Quantities) -> None:
    for event in quantities.model.getListOfEvents():
        for assignment in event.getListOfEventAssignments():
            quantity = quantities.target(assignment.getVariable(), assignment)
            if quantity.rule is not None:
                raise quantities.document.invalid(assignment, f"'{quantity.symbol}' has an assignment rule already")
            quantity.is_assigned = True


def events_of(quantities: Quantities) -> list[SbmlEvent]:
    return _Events(quantities).translated()


class _Events:
    def __init__(self, quantities: Quantities) -> None:
        self._quantities = quantities
        self._document = quantities.document
        self._time = cache(self._only_time)
        self._preparations: list[SbmlEvent] = []
        self._events = self._document.found.keep(self._event, quantities.model.getListOfEvents())
        self._sets_off = nx.DiGraph()
        self._sets_off.add_nodes_from(self._events)
        self._sets_off.add_edges_from((a, b) for a, b in permutations(self._events, 2) if self._changes(a, b.trigger))
        self._chain = cache(lambda event: {event, *nx.descendants(self._sets_off, event)})
        self._ranks: dict[SbmlEvent, float | None] = {}

    def translated(self) -> list[SbmlEvent]:
        with self._document.found.attempt():
            self._check_priorities()
        # As in libRoadRunner, an event without a priority has 0.
        ordered = sorted(self._events, key=lambda event: -(self._ranks.get(event) or 0))
        is_ranked = any(self._rank_matters(*pair) for pair in combinations(ordered, 2))
        ordered = ordered if is_ranked else self._events
        events = [self._honoured(event, ordered[:position]) for position, event in enumerate(ordered)]
        if is_ranked and any(self._is_overtaken(*pair, ordered) for pair in combinations(ordered, 2)):
            events = self._queued(events)
        return [event for event in (*self._preparations, *events) if event.assignments]

    def _read(self, element: Any) -> Expr:
        return with_rates(self._quantities, self._quantities.math.read(element), element)

    def _constant(self, expr: Expr) -> float | None:
        return None if self._quantities.reads_of(expr) else self._quantities.at_start(expr)

    def _event(self, element: Any) -> SbmlEvent:
        if element.getTrigger() is None:
            raise self._document.invalid(element, f"{_called(element)} has no trigger")
        if element.isSetDelay() and element.getDelay().isSetMath():
            lag = self._read(element.getDelay())
            if self._constant(lag) != 0:
                fix = "only a delay of 0 is possible; for a trigger on the time, add the delay to that time"
                raise self._document.refusal(element.getDelay(), f"the delay of {_called(element)}", fix)
        assignments = {}
        given = list(element.getListOfEventAssignments())
        targets = [self._quantities.target(assignment.getVariable(), assignment) for assignment in given]
        for assignment, target in zip(given, targets, strict=True):
            if self._quantities.reads_of(target.size) & {quantity.symbol for quantity in targets}:
                what = f"{_called(element)}, which sets a concentration and the size of its compartment at once"
                raise self._document.refusal(assignment, what, "give the species as an amount")
            assignments[target.symbol] = self._read(assignment) * target.size
        condition = self._read(element.getTrigger())
        relation, moment = self._moment(condition)
        if relation in ("at_least", "equal") and (self._constant(moment) or 0) > 0:
            return SbmlEvent(element, moment, assignments, is_timed=True)
        return SbmlEvent(element, condition, assignments)

    def _moment(self, condition: Expr) -> tuple[str, Expr]:
        """How a condition compares the time with a constant, if that is what it does."""
        if isinstance(condition, ex.Apply) and len(condition.operands) == 2:
            left, right = condition.operands
            if left == ex.TIME and self._constant(right) is not None:
                return condition.name, right
            if right == ex.TIME and self._constant(left) is not None:
                return _MIRRORED.get(condition.name, ""), left
        return "", ZERO

    def _only_time(self, event: SbmlEvent) -> float | None:
        """The only time at which the event can fire, or None if its trigger does not show one."""
        if event.is_timed:
            return self._constant(event.trigger)
        is_conjunction = isinstance(event.trigger, ex.Apply) and event.trigger.name == "both"
        parts = event.trigger.operands if is_conjunction else (event.trigger,)
        moments = [self._moment(part) for part in parts if self._constant(part) is None]
        if not {relation for relation, _ in moments} <= {"greater", "at_least", "equal", "less", "at_most"}:
            return None
        lower_bounds = (moment for name, moment in moments if name not in ("less", "at_most"))
        return max([0.0, *map(self._quantities.at_start, lower_bounds)])

    def _may_coincide(self, a: SbmlEvent, b: SbmlEvent) -> bool:
        times = self._time(a), self._time(b)
        return None in times or times[0] == times[1]

    def _changes(self, event: SbmlEvent, *exprs: Expr) -> bool:
        return any(self._quantities.reads_of(expr) & event.assignments.keys() for expr in exprs)

    def _interfere(self, a: SbmlEvent, b: SbmlEvent) -> bool:
        touched = any(self._changes(x, y.trigger, *y.assignments.values()) for x, y in ((a, b), (b, a)))
        return self._may_coincide(a, b) and (touched or not a.assignments.keys().isdisjoint(b.assignments))

    def _order_matters(self, a: SbmlEvent, b: SbmlEvent) -> bool:
        """Whether the two interfere, or any events that they set off."""
        pairs = product(self._chain(a), self._chain(b))
        return self._may_coincide(a, b) and any(x is y or self._interfere(x, y) for x, y in pairs)

    def _rank_matters(self, high: SbmlEvent, low: SbmlEvent) -> bool:
        return (self._ranks.get(high) or 0) > (self._ranks.get(low) or 0) and self._order_matters(high, low)

    def _is_overtaken(self, high: SbmlEvent, low: SbmlEvent, ordered: list[SbmlEvent]) -> bool:
        """Whether an earlier event may set `low` off while `high` is waiting."""
        causes = (cause for cause in self._sets_off.predecessors(low) if ordered.index(cause) < ordered.index(high))
        return any(self._may_coincide(cause, high) for cause in causes) and self._rank_matters(high, low)

    def _queued(self, events: list[SbmlEvent]) -> list[SbmlEvent]:
        """The events of a moment are first marked as due, and then all set off at once, so that none jumps ahead."""
        go, dues = self._holder("events_go", events[0]), [self._holder(f"{_id(event)}_due", event) for event in events]
        marks = [replace(event, assignments={due: ONE}) for event, due in zip(events, dues, strict=True)]
        starts = [replace(event, assignments={go: ONE}) for event in events]
        runs = [
            SbmlEvent(event.element, call("both", go, due), {**event.assignments, due: ZERO})
            for event, due in zip(events, dues, strict=True)
        ]
        end = SbmlEvent(events[0].element, call("both", go, call("negation", ex.add(dues))), {go: ZERO})
        return [*marks, *starts, *runs, end]

    def _check_priorities(self) -> None:
        """Priorities do not matter where they ask for the order that events have anyway."""
        priorities = {event: event.element.getPriority() for event in self._events if event.element.isSetPriority()}
        ranked = [event for event, priority in priorities.items() if priority.isSetMath()]
        ranks = self._ranks = {event: self._constant(self._read(priorities[event])) for event in ranked}
        for first, second in combinations(ranked, 2):
            high, low = ranks[first], ranks[second]
            # An event that another sets off fires next, whatever else is waiting.
            jumps = (self._changes(event, second.trigger) for event in self._events[: self._events.index(first)])
            if high is None or low is None:
                is_refused = self._order_matters(first, second)
            else:
                is_refused = self._interfere(first, second) and (not high > low or any(jumps))
            if is_refused:
                what = f"the priority that orders {_called(first.element)} and {_called(second.element)}"
                fix = "events of one moment fire in file order; list them so, and remove the priorities"
                raise self._document.refusal(second.element.getPriority(), what, fix)

    def _holder(self, name: str, event: SbmlEvent) -> Symbol:
        quantity = self._quantities.add(name, event.element, ZERO)
        quantity.is_assigned = True
        return quantity.symbol

    def _honoured(self, event: SbmlEvent, earlier: list[SbmlEvent]) -> SbmlEvent:
        element, name, condition = event.element, _id(event), event.trigger
        rivals = set().union(*(self._chain(other) for other in earlier if self._may_coincide(other, event))) - {event}
        if not event.is_timed and element.getTrigger().getInitialValue() and self._quantities.at_start(condition):
            armed = self._holder(f"{name}_armed", event)
            self._preparations.append(SbmlEvent(element, call("negation", condition), {armed: ONE}))
            event = replace(event, trigger=call("both", armed, condition))
        values = dict(event.assignments)
        for target, value in values.items() if element.getUseValuesFromTriggerTime() else ():
            if any(self._changes(rival, value) for rival in rivals):
                values[target] = self._holder(f"{target}_next", event)
                self._preparations.append(replace(event, assignments={values[target]: value}))
        first = {}
        if not element.getTrigger().getPersistent() and any(self._changes(rival, condition) for rival in rivals):
            holds = self._holder(f"{name}_holds", event)
            first[holds] = condition
            values = {target: call("choose", holds, value, target) for target, value in values.items()}
        return replace(event, assignments=first | self._in_order(values, event))

    def _in_order(self, values: dict[Symbol, Expr], event: SbmlEvent) -> dict[Symbol, Expr]:
        """Orders assignments so that each comes before those that set what it reads. Temporary vars break cycles."""
        before = nx.DiGraph()
        before.add_nodes_from(values)
        before.add_edges_from((a, b) for a, b in permutations(values, 2) if b in self._quantities.reads_of(values[a]))
        aside = {}
        while cycle := next(nx.simple_cycles(before), None):
            target = min(cycle, key=str)
            holder = self._holder(f"{target}_next", event)
            aside[holder], values[target] = values[target], holder
            before.remove_edges_from(list(before.out_edges(target)))
        order = nx.lexicographical_topological_sort(before, list(values).index)
        return aside | {target: values[target] for target in order}


def _id(event: SbmlEvent) -> str:
    return event.element.getId() or "event"


def _called(event: Any) -> str:
    return f"the event '{event.getId()}'" if event.getId() else f"the event on line {event.getLine()}"
