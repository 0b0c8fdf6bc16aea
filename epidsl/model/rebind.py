"""The network at other values of some params, without expanding and checking the model again.

The arithmetic from those params to the constants is traced once, and replayed operation for operation, so the numbers
are those of `with_values` to the last bit. Whatever looks wrong is left to `with_values`, which has the messages.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import sympy

from epidsl.diagnostics.collector import Abandoned, Collector
from epidsl.diagnostics.records import Source
from epidsl.maths import arrays, scalars
from epidsl.maths.laws import LAWS, PROBABILITY_SLACK, Law
from epidsl.model import expressions as ex
from epidsl.model import network as net
from epidsl.model.checks.stays import check_stays
from epidsl.model.constants import Binding, Constants, Member
from epidsl.model.expressions import Expr
from epidsl.model.front import with_values
from epidsl.model.rebind_reach import followers, mentions, reshape
from epidsl.model.rebind_tape import Recording, Tape
from epidsl.model.resolve import resolve_settings
from epidsl.model.spec import At, Every, Formula, On


def rebinder(network: net.Network, names: Sequence[str]) -> Callable[[Sequence[float]], net.Network]:
    """A quick `with_values` for these names, as `--set` takes them. What it gives raises `ModelError` likewise."""
    traced: list[Trace | None] = []

    def rebound(values: Sequence[float]) -> net.Network:
        if traced and traced[0] and (quick := traced[0].network_at(values)):
            return quick
        built = with_values(network, dict(zip(names, values, strict=True)))
        if not traced:
            traced.append(trace(built, names))
        return built

    return rebound


def trace(network: net.Network, names: Sequence[str]) -> "Trace | None":
    """The network's last settings must give the names numbers. None if they have a say in its structure."""
    constants, spec = network.constants, network.spec
    settings = resolve_settings(spec, [Source("params", f"{name}=0") for name in names], Collector())
    params = {it.reference.name for it in settings if spec.families[it.reference.name].kind == "param"}
    if reshape(constants, changed := followers(constants, params)):
        return None
    inputs = {(it.reference.name, member): k for k, it in enumerate(settings) for member in constants.targets(it)}
    return Trace(network, names, inputs, changed)


class Trace:
    """Each number that follows the names has a column in `values`. `nodes` has that of each constant.

    `curves` has those of a curve's knots and then its heights, by node. `moments` has those of an `at`'s times, or of
    the first and the last time of an `every`, by intervention.

    `inputs` has, for each member that a name sets, the name's place.
    """

    def __init__(
        self, network: net.Network, names: Sequence[str], inputs: dict[tuple[str, Member], int], changed: set[str]
    ) -> None:
        self.network, self.inputs, self._names, self._changed = network, inputs, names, changed
        self._tape = Tape(len(names))
        texts = {text: place for place, text in enumerate(network.settings[len(network.settings) - len(names) :])}
        self._settings = [
            (name, position, texts[it.span.source.text])
            for name, assignments in network.constants.assignments.items()
            for position, it in enumerate(assignments)
            if it.span.source.text in texts
        ]
        self._strict, self._lenient = Recording(arrays, self._tape.step), Recording(scalars, self._tape.step)
        self._totals: dict[tuple[Expr, Member], int] = {}
        self._params: dict[str, dict[Member, int]] = {}
        for name in filter(changed.__contains__, network.constants.order):
            self._trace_family(name, inputs)
        self._check_ranges()
        self.nodes = self._trace_constants(inputs)
        self.curves = {
            place: self._trace_curve(node)
            for place, node in enumerate(network.nodes)
            if isinstance(node, net.Curve) and mentions(node.origin[0], changed)
        }
        self.moments = self._trace_moments()
        self._stays_to_check: bool = False
        self._check_draws()
        self._check_arrows()

    def values(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A row for each point, and whether the point has passed the checks.

        A stay that is neither a constant nor a law is left for the run to check.
        """
        table, sound = self._tape.replay(points.tolist())
        return table.T, sound

    def network_at(self, point: Sequence[float]) -> net.Network | None:
        """None if the point does not pass the checks."""
        table, sound = self._tape.replay([point])
        if not sound[0]:
            return None
        values, base = table[:, 0].tolist(), self.network
        nodes: list[Any] = list(base.nodes)
        for place, register in self.nodes.items():
            old = nodes[place]
            origin = (_written(values[register]), old.origin[1]) if old.literal else old.origin
            nodes[place] = net.Constant(values[register], old.literal, origin)
        for place, registers in self.curves.items():
            numbers, half = [values[it] for it in registers], len(registers) // 2
            nodes[place] = replace(nodes[place], knots=tuple(numbers[:half]), heights=tuple(numbers[half:]))
        events = list(base.interventions)
        for place, registers in self.moments.items():
            events[place] = _timed(events[place], [values[it] for it in registers])
        constants = self._constants_at(values)
        own = (f"{name}={float(value)!r}" for name, value in zip(self._names, point, strict=True))
        settings = (*base.settings[: len(base.settings) - len(self._names)], *own)
        network = replace(base, nodes=tuple(nodes), interventions=tuple(events), constants=constants, settings=settings)
        found = Collector()
        if self._stays_to_check:
            with np.errstate(all="ignore"):
                check_stays(network, found)
        return None if found.failed else network

    def _constants_at(self, values: list[float]) -> Constants:
        """The settings change too, as some methods work constants out again from what was written."""
        assignments = dict(self.network.constants.assignments)
        for name, position, place in self._settings:
            own = assignments[name] = list(assignments[name])
            own[position] = replace(own[position], value=Formula(_written(values[place]), own[position].value.span))
        changed = {name: {member: values[place] for member, place in it.items()} for name, it in self._params.items()}
        return self.network.constants.rebound(assignments, changed)

    def _traced(self, expr: Expr, binding: Binding, recording: Recording) -> int:
        return ex.fold(expr, recording, lambda part: self._leaf(part, binding, recording))

    def _leaf(self, part: Expr, binding: Binding, recording: Recording) -> int:
        """A faulty part counts as NaN, which does no harm on the side of an `if` that is not taken."""
        constants = self.network.constants
        formula = Formula(part, next(iter(self.network.spec.families.values())).span)
        with suppress(Abandoned):
            if isinstance(part, ex.Reference) and part.name in self._params:
                member = constants.member(part, binding, formula)
                if member in self._params[part.name]:
                    return self._params[part.name][member]
            elif isinstance(part, ex.Total) and mentions(part, self._changed):
                key = part, tuple(binding[index] for index in constants.free_indices(part))
                if key not in self._totals:
                    terms = [self._traced(part.body, it, recording) for it in constants.terms(part, binding, formula)]
                    self._totals[key] = self._tape.step(lambda *values: sum(values), self._tape.number(0.0), *terms)
                return self._totals[key]
            return self._tape.number(constants.evaluate(part, binding, formula, recording.maths))
        return self._tape.number(None)

    def _trace_family(self, name: str, inputs: dict[tuple[str, Member], int]) -> None:
        is_param = self.network.spec.families[name].kind == "param"
        own: dict[Member, int] = {}
        for member, (_, value, binding) in self.network.constants.sources(name).items():
            if (name, member) in inputs:
                own[member] = inputs[name, member]
            elif self.network.constants.known(name, member) is None:
                continue
            elif isinstance(value, Formula) and mentions(value.expr, self._changed):
                own[member] = self._traced(value.expr, binding, self._strict if is_param else self._lenient)
            if is_param and member in own:
                self._tape.require(math.isfinite, own[member])
        self._params[name] = own

    def _check_ranges(self) -> None:
        constants = self.network.constants
        for family in self.network.spec.of_kind("param"):
            ends = [family.limits.low.expr, family.limits.high.expr] if family.limits else []
            own, move = self._params.get(family.name, {}), any(mentions(end, self._changed) for end in ends)
            for member in constants.members[family.name] if move else own if ends else ():
                binding = dict(zip(family.repeat.indices, member, strict=True))
                low, high = (self._traced(end, binding, self._strict) for end in ends)
                value = own[member] if member in own else self._tape.number(constants.known(family.name, member))
                self._tape.require(lambda low, value, high: low <= value <= high, low, value, high)

    def _trace_constants(self, inputs: dict[tuple[str, Member], int]) -> dict[int, int]:
        network = self.network
        periods = [it.trigger.length for it in network.interventions if isinstance(it.trigger, net.Period)]
        strict = {*periods, *(node for it in network.initials for node in (it.value, it.age))}
        registers = {
            place: self._traced(*node.origin, self._strict if place in strict else self._lenient)
            for place, node in enumerate(network.nodes)
            if isinstance(node, net.Constant) and node.value is not None
            if node.origin and mentions(node.origin[0], self._changed)
        }
        for state, initial in enumerate(network.initials):
            it = network.state(state)
            if (it.family, it.member) in inputs:
                registers[initial.value] = inputs[it.family, it.member]
            for node in registers.keys() & {initial.value, initial.age}:
                counts = it.is_compartment or node == initial.age
                self._tape.require((lambda value: 0 <= value < math.inf) if counts else math.isfinite, registers[node])
        for node in registers.keys() & periods:
            self._tape.require(lambda period: period > 0, registers[node])
        for register in registers.values():
            self._tape.require(lambda value: value == value, register)
        return registers

    def _trace_curve(self, curve: net.Curve) -> list[int]:
        numbers = [self._traced(part, dict(curve.origin[1]), self._strict) for part in curve.origin[0].operands]
        knots, heights = numbers[: len(curve.knots)], numbers[len(curve.knots) :]
        self._tape.require(lambda *values: all(map(math.isfinite, values)), *numbers)
        self._tape.require(lambda *times: all(a <= b for a, b in pairwise(times)), *knots)
        return [*(self._tape.step(scalars.snap, knot) for knot in knots), *heights]

    def _trace_moments(self) -> dict[int, list[int]]:
        def moment(formula: Formula | None, binding: Binding, otherwise: float) -> int:
            if formula is None:
                return self._tape.number(otherwise)
            time = self._tape.step(scalars.snap, self._traced(formula.expr, binding, self._strict))
            self._tape.require(lambda value: value > -math.inf, time)
            return time

        moments = {}
        for place, it in enumerate(self.network.interventions):
            times = _times(it.event.trigger, self.network.start)
            if any(formula and mentions(formula.expr, self._changed) for formula, _ in times):
                moments[place] = [moment(formula, it.binding, otherwise) for formula, otherwise in times]
        return moments

    def _known(self, nodes: Sequence[int]) -> list[int]:
        """The registers of these nodes, if all are constants and any of them changes."""
        if self.nodes.keys().isdisjoint(nodes) or None in map(self.network.constant, nodes):
            return []
        return [self.nodes[it] if it in self.nodes else self._tape.number(self.network.constant(it)) for it in nodes]

    def _check_draws(self) -> None:
        for node in self.network.nodes:
            if isinstance(node, net.Draw) and (copies := self._known(node.operands[:1])):
                self._tape.require(lambda number: number >= 0 and number.is_integer(), *copies)
            if isinstance(node, net.Draw) and (arguments := self._known(node.operands[1:])):
                self._tape.require(LAWS[node.form].allows, *arguments)

    def _check_arrows(self) -> None:
        network, changing = self.network, {*self.nodes, *self.curves}
        for transition in network.transitions:
            shares = [it.probability for it in transition.outcomes if it.probability is not None]
            for share in self.nodes.keys() & shares:
                self._tape.require(lambda value: abs(value - 0.5) <= 0.5 + PROBABILITY_SLACK, self.nodes[share])
            if known := self._known(shares):
                self._tape.require(lambda *values: abs(sum(values) - 1) <= PROBABILITY_SLACK, *known)
            if not transition.arrow.timed or changing.isdisjoint(network.needs([transition.value])):
                continue
            stay, is_length = network.nodes[transition.value], transition.arrow.kind == "stay"
            if is_length and transition.value in self.nodes:
                self._tape.require(lambda length: length > 0, self.nodes[transition.value])
            elif is_length and isinstance(stay, net.Draw) and (known := self._known(stay.operands)):
                self._tape.require(partial(_can_last, LAWS[stay.form]), *known)
            else:
                self._stays_to_check = True


def _written(value: float) -> Expr:
    return sympy.Rational(*Decimal(repr(value)).as_integer_ratio())


def _times(trigger: At | Every | On, start: float) -> list[tuple[Formula | None, float]]:
    """Each with what holds where it is not written."""
    if isinstance(trigger, Every):
        return [(trigger.first, start), (trigger.last, math.inf)]
    return [(time, start) for time in trigger.times] if isinstance(trigger, At) else []


def _timed(event: net.Intervention, times: list[float]) -> net.Intervention:
    old = event.trigger
    if isinstance(old, net.Period):
        return replace(event, trigger=net.Period(old.length, None if old.first is None else times[0], times[1]))
    return replace(event, trigger=net.Timetable(tuple(times)))


def _can_last(law: Law, copies: float, *arguments: float) -> bool:
    return law.allows(*arguments) and copies * law.support(*arguments)[1] > 0
