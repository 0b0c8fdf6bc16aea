"""Turns a `Spec` and settings into a `Network`, by writing each statement out for every combination of indices."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

from epidsl.diagnostics.collector import Abandoned, Collector, Fault, listing
from epidsl.ir.forms import scalars
from epidsl.model import expressions as ex
from epidsl.model import network as net
from epidsl.model.constants import Binding, Constants, Member
from epidsl.model.graph import Graph
from epidsl.model.spec import (
    Action,
    Arrow,
    Assignment,
    At,
    Branch,
    Event,
    Every,
    Family,
    Formula,
    Noise,
    Repeat,
    Spec,
    Term,
)
from epidsl.syntax.spelling import member_name, number_text


def expand(spec: Spec, settings: Sequence[Assignment], found: Collector) -> net.Network:
    """Reports all faults to `found`, and gives the network without the statements that have them."""
    return _Expander(spec, settings, found).network()


class _Expander:
    def __init__(self, spec: Spec, settings: Sequence[Assignment], found: Collector) -> None:
        self._spec = spec
        self._found = found
        self._constants = Constants(spec, settings, found)
        self._graph = Graph(self._constants, found)
        self._inits: dict[str, list[Assignment]] = {}
        for init in spec.inits:
            self._inits.setdefault(init.reference.name, []).append(init)
        self._plain_initials: dict[tuple[int, str], net.Initial] = {}
        self._start = 0.0
        self._end: float | None = None

    def network(self) -> net.Network:
        spec, graph, found = self._spec, self._graph, self._found
        with found.attempt():
            self._start, self._end = self._time_range()
        initials = [initial for family in spec.of_kind("compartment", "var") for initial in self._initials(family)]
        transitions = tuple(chain(*found.keep(self._transitions, spec.arrows)))
        interventions = tuple(chain(*found.keep(self._interventions, spec.events)))
        actions = [action for phase in spec.phases for action in phase.actions]
        phase_steps = tuple(chain(*found.keep(self._phase_steps, actions)))
        diffusions = tuple(chain(*found.keep(self._diffusions, spec.noises)))
        found.keep(self._check_infected, spec.infected)
        found.keep(self._check_prior, [family for family in spec.families.values() if family.prior])
        for fault in graph.unexcused():
            found.add(fault.diagnostic)
        if not found.failed:
            self._check_counts()
        self._constants.stop_counting()
        return net.Network(
            spec=spec,
            nodes=tuple(graph.nodes),
            constants=self._constants,
            members=graph.members,
            initials=tuple(initials),
            transitions=transitions,
            interventions=interventions,
            phase_steps=phase_steps,
            diffusions=diffusions,
            start=self._start,
            end=self._end,
            missing=frozenset(graph.missing),
            rigid=self._constants.rigid,
        )

    def _moment(self, formula: Formula, binding: Binding) -> float:
        return float(scalars.snap(self._graph.number(formula, binding)))

    def _time_range(self) -> tuple[float, float | None]:
        timeline = self._spec.timeline
        if timeline is None or timeline.limits is None:
            return 0.0, None
        start, end = self._moment(timeline.limits.low, {}), self._moment(timeline.limits.high, {})
        if end <= start or math.isinf(end - start):
            message = f"time cannot run from {number_text(start)} to {number_text(end)}"
            raise Fault("E0601", timeline.span, message, "give a start, then a later end")
        return start, end

    def _initials(self, family: Family) -> list[net.Initial]:
        members = self._graph.members.get(family.name, {})
        with self._found.attempt():
            ages = self._ages(family)
            sources = self._constants.sources(family.name)
            return [self._initial(family, member, *sources[member], ages.get(member)) for member in members]
        return [net.Initial(self._graph.add(net.Constant(None, False)), family.span, None, None)] * len(members)

    def _ages(self, family: Family) -> dict[Member, tuple[Formula, Binding]]:
        """The ages come from the model's own text, so that they outlast a setting of the count."""
        assert family.assignment is not None
        ages: dict[Member, tuple[Formula, Binding]] = {}
        if not family.assignment.aged and family.name not in self._inits:
            return ages
        holders: dict[Member, tuple[Assignment, set[Member]]] = {}
        for assignment in (family.assignment, *self._inits.get(family.name, ())):
            bindings = self._constants.targets(assignment)
            members = set(bindings)
            for member, binding in bindings.items():
                included = self._spec.files[assignment.span.source]
                is_rival = member in holders and holders[member][0].span.source not in included
                if is_rival and not members < holders[member][1]:
                    line = holders[member][0].span.line_text
                    message = f"{member_name(family.name, member)} already has an 'init' on {line}"
                    raise Fault("E0201", assignment.target.span, message, "remove one, or put the general one first")
                if assignment is not family.assignment:
                    holders[member] = (assignment, members)
                if assignment.aged:
                    ages[member] = (assignment.aged, binding)
        return ages

    def _initial(
        self,
        family: Family,
        member: Member,
        assignment: Assignment,
        value: Formula | float,
        binding: Binding,
        aged: tuple[Formula, Binding] | None,
    ) -> net.Initial:
        graph = self._graph
        node = graph.add(net.Constant(value, False)) if isinstance(value, float) else graph.strict_node(value, binding)
        if aged is None and (known := self._plain_initials.get((node, family.name))):
            return known
        span = value.span if isinstance(value, Formula) else assignment.span
        number, least = graph.constant(node), 0.0 if family.kind == "compartment" else -math.inf
        if number is not None and (number < least or math.isinf(number)):
            message = f"{member_name(family.name, member)} cannot start at {number_text(number)}"
            raise Fault("E0215", span, message, "give a finite number, and for a compartment 0 or more")
        if aged is None:
            return self._plain_initials.setdefault((node, family.name), net.Initial(node, span, None, None))
        age = graph.strict_node(*aged)
        if (graph.constant(age) or 0.0) < 0:
            raise Fault("E0215", aged[0].span, "an age cannot be negative", "give the time since they entered")
        return net.Initial(node, span, age, aged[0].span)

    def _copies(self, terms: Iterable[Term]) -> Callable[[Binding], dict[int, int]]:
        graph = self._graph
        parts = [
            (graph.builder(term.member.expr, term.member), term.copies)
            if term.member.expr.name in graph.members
            else (partial(self._state, term.member), term.copies)
            for term in terms
        ]

        def side(binding: Binding) -> dict[int, int]:
            copies: dict[int, int] = {}
            for build, number in parts:
                state = build(binding)
                copies[state] = copies.get(state, 0) + number
            return copies

        return side

    def _state(self, member: Formula, binding: Binding) -> int:
        if member.expr.name not in self._graph.members:
            raise Abandoned
        return self._graph.node(member, binding)

    def _transitions(self, arrow: Arrow) -> list[net.Transition]:
        bindings, label = self._constants.bindings(arrow.repeat, arrow.span), arrow.label
        reactants, outcomes = self._copies(arrow.reactants), self._outcomes(arrow)
        value, firings = self._graph.builder(arrow.value.expr, arrow.value), self._graph.firings
        transitions = []
        for binding in bindings:
            counter = firings(label.expr, binding, label) if label else None
            transitions.append(net.Transition(arrow, counter, reactants(binding), outcomes(binding), value(binding)))
        return transitions

    def _outcomes(self, arrow: Arrow) -> Callable[[Binding], tuple[net.Outcome, ...]]:
        if not arrow.branches:
            products = self._copies(arrow.products)
            return lambda binding: (net.Outcome(None, products(binding)),)
        sides = [self._copies((*branch.products, *arrow.products)) for branch in arrow.branches]

        def outcome(branch: Branch, products: dict[int, int], binding: Binding) -> net.Outcome:
            supplied = {axis: self._constants.subscript(part.expr, binding, part) for axis, part in branch.supplied}
            return net.Outcome(self._graph.node(branch.probability, {**binding, **supplied}), products)

        pairs = list(zip(arrow.branches, sides, strict=True))
        return lambda binding: tuple(outcome(branch, side(binding), binding) for branch, side in pairs)

    def _interventions(self, event: Event) -> list[net.Intervention]:
        def member(binding: Binding) -> net.Intervention:
            trigger = self._trigger(event, binding)
            return net.Intervention(event, trigger, tuple(self._step(step, binding) for step in event.actions), binding)

        return list(map(member, self._constants.bindings(event.repeat, event.span)))

    def _trigger(self, event: Event, binding: Binding) -> net.Timetable | net.Period | net.Condition:
        trigger = event.trigger
        if isinstance(trigger, At):
            return net.Timetable(tuple(self._event_time(time, binding) for time in trigger.times))
        if not isinstance(trigger, Every):
            return net.Condition(self._graph.node(trigger.condition, binding), self._delay(trigger.delay, binding))
        length = self._graph.strict_node(trigger.period, binding)
        period = self._graph.constant(length)
        if period is not None and not period > 0:
            raise Fault("E0602", trigger.period.span, f"the period is {number_text(period)}", "give a period above 0")
        first = self._event_time(trigger.first, binding) if trigger.first else None
        return net.Period(length, first, self._moment(trigger.last, binding) if trigger.last else math.inf)

    def _delay(self, formula: Formula | None, binding: Binding) -> int | None:
        if formula is None:
            return None
        delay = self._graph.node(formula, binding)
        if (value := self._graph.constant(delay)) is not None and not value >= 0:
            raise Fault("E0620", formula.span, f"the delay is {number_text(value)}", "give a time of 0 or more")
        return delay

    def _event_time(self, formula: Formula, binding: Binding) -> float:
        time = self._moment(formula, binding)
        if time == -math.inf:
            raise Fault("E0209", formula.span, "this time is infinitely early", "look for a division by 0")
        if time < self._start:
            message = f"the event does not fire at {number_text(time)}, before the start at {number_text(self._start)}"
            fix = "move the event or the start; or set the state with 'init'"
            self._found.report("W0603", formula.span, message, fix)
        return time

    def _step(self, action: Action, binding: Binding) -> net.Step:
        source, target = (self._state(end, binding) if end else None for end in (action.source, action.target))
        return net.Step(action, self._graph.node(action.amount, binding), source, target)

    def _phase_steps(self, action: Action) -> list[net.Step]:
        return [self._step(action, binding) for binding in self._constants.bindings(action.repeat, action.span)]

    def _diffusions(self, noise: Noise) -> list[net.Diffusion]:
        process = noise.process
        return [
            net.Diffusion(
                noise,
                member_name(process.expr.name, self._constants.subscripts(process.expr, binding, process)),
                self._state(member, binding),
                -1 if ex.is_negated(size.expr) else 1,
                self._graph.node(replace(size, expr=size.expr.args[1]) if ex.is_negated(size.expr) else size, binding),
            )
            for binding in self._constants.bindings(noise.repeat, noise.span)
            for member, size in noise.terms
        ]

    def _check_infected(self, infected: tuple[Repeat, Formula]) -> None:
        repeat, member = infected
        if len(repeat.indices) < len(member.expr.operands):
            for binding in self._constants.bindings(repeat, member.span):
                self._state(member, binding)

    def _check_prior(self, family: Family) -> None:
        assert family.prior is not None
        needed = set(self._graph.missing)
        for binding in self._constants.bindings(family.repeat, family.span):
            self._graph.node(family.prior, binding)
        self._graph.missing = needed

    def _check_counts(self) -> None:
        """Checks the subscripts in `count(label[…])`. One that only a `where` removes is allowed, and counts 0."""
        axes: dict[tuple[str, int], dict[str, None]] = {}
        asked = {counter.label for counter in self._graph.counted if counter.member}
        for arrow in self._spec.arrows:
            if arrow.label and arrow.label.expr.name in asked:
                for binding in self._constants.bindings(replace(arrow.repeat, where=None), arrow.span):
                    with Collector().attempt():
                        label = self._graph.firings(arrow.label.expr, binding, arrow.label)
                        for position, value in enumerate(label.member):
                            axes.setdefault((label.label, position), {})[value] = None
        for counter, span in self._graph.counted.items():
            for position, value in enumerate(counter.member):
                if value not in (known := axes.get((counter.label, position), {})):
                    message = f"no arrow has the label {counter.label}[{','.join(counter.member)}]"
                    fix = f"in place of {value} write {listing(known, joint='or')}"
                    self._found.report("E0302", span, message, fix)
