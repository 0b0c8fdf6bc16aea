"""The network at other values of some params, without expanding and checking the model again.

The arithmetic from those params to the constants is traced once, and replayed operation for operation, so the numbers
are those of `with_values` to the last bit. Whatever looks wrong is left to `with_values`, which has the messages.
"""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from epidsl.diagnostics.collector import Abandoned, Collector
from epidsl.diagnostics.records import Source
from epidsl.maths import arrays, scalars
from epidsl.maths.laws import LAWS, PROBABILITY_SLACK, Law
from epidsl.model import expressions as ex
from epidsl.model import network as net
from epidsl.model.checks.stays import check_stays
from epidsl.model.constants import Binding, Member
from epidsl.model.expressions import Expr
from epidsl.model.front import with_values
from epidsl.model.resolve import resolve_settings
from epidsl.model.spec import At, Every, Formula, IndexSet, Repeat, Timeline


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
    """The network's last settings must give the names numbers. None if they have a say in its structure or events."""
    found = Collector()
    settings = resolve_settings(network.spec, [Source("params", f"{name}=0") for name in names], found)
    constants, spec = network.constants, network.spec
    changed = {it.reference.name for it in settings if spec.families[it.reference.name].kind == "param"}
    for name in constants.order:
        formulas = [formula for it in constants.assignments.get(name, ()) for formula in it.formulas()]
        if name in spec.families and not spec.reads[name] and any(_mentions(it.expr, changed) for it in formulas):
            changed.add(name)
    parts = [spec.indices, spec.families, spec.timeline, spec.arrows, spec.events, spec.noises, spec.phases]
    if any(_mentions(expr, changed) for expr in _structural([*parts, constants.assignments])):
        return None
    inputs = {(it.reference.name, member): k for k, it in enumerate(settings) for member in constants.targets(it)}
    return Trace(network, names, inputs, changed)


def _mentions(expr: Expr, names: set[str]) -> bool:
    return any(isinstance(part, ex.Reference) and part.name in names for part in ex.walk(expr))


def _structural(thing: object, whole: bool = False) -> Iterator[Expr]:
    """All within it that decides which members and arrows there are, or when something happens."""
    if isinstance(thing, Formula):
        yield from [thing.expr] if whole else (it for part in ex.walk(thing.expr) for it in _fixed_operands(part))
    elif isinstance(thing, dict | list | tuple):
        for item in thing.values() if isinstance(thing, dict) else thing:
            yield from _structural(item, whole)
    elif is_dataclass(thing) and type(thing).__module__ == Formula.__module__:
        for it in fields(thing):
            fixed = isinstance(thing, IndexSet | Repeat | Timeline | At | Every) and it.name != "period"
            yield from _structural(getattr(thing, it.name), whole or fixed)


def _fixed_operands(part: Expr) -> Sequence[Expr]:
    if isinstance(part, ex.Total | ex.Past):
        return part.operands[1:]
    if isinstance(part, ex.Apply) and part.name == "choose" and ex.free_indices(part.operands[0]):
        return part.operands[:1]
    return part.operands if isinstance(part, ex.Reference | ex.Count | ex.Incidence) else ()


class _Recording:
    """Stands in for a module of `epidsl.maths`, and notes each operation."""

    def __init__(self, maths: Any, step: Callable[..., int]) -> None:
        self.maths, self._step = maths, step

    def __getattr__(self, name: str) -> Callable[..., int]:
        return partial(self._step, getattr(self.maths, name))


class Trace:
    """`nodes` are the constants that follow the names; `curves` those that do, with their knots and then heights.

    `inputs` has, for each member that a name sets, the name's place.
    """

    def __init__(
        self, network: net.Network, names: Sequence[str], inputs: dict[tuple[str, Member], int], changed: set[str]
    ) -> None:
        self.network, self.inputs, self._names, self._changed = network, inputs, names, changed
        self._steps: list[tuple[Callable[..., Any], tuple[int, ...]] | float] = []
        self._checks: list[int] = []
        self._strict, self._lenient = _Recording(arrays, self._step), _Recording(scalars, self._step)
        self._totals: dict[tuple[Expr, Member], int] = {}
        self._params: dict[str, dict[Member, int]] = {}
        for name in filter(changed.__contains__, network.constants.order):
            self._trace_family(name, inputs)
        self._check_ranges()
        self._registers = self._trace_constants(inputs)
        self.nodes = list(self._registers)
        self.curves = {
            place: [self._traced(part, dict(node.origin[1]), self._strict) for part in node.origin[0].operands]
            for place, node in enumerate(network.nodes)
            if isinstance(node, net.Curve) and _mentions(node.origin[0], changed)
        }
        self._stays_to_check: bool = False
        self._check_nodes()
        self._check_arrows()

    def values(self, points: Sequence[Sequence[float]]) -> tuple[np.ndarray, np.ndarray]:
        """The value of each of `nodes` at each point, and whether the point has passed the checks.

        A stay that is neither a constant nor a law is left for the run to check.
        """
        table, sound = self._replay(points)
        return table[list(self._registers.values())].T, sound

    def network_at(self, point: Sequence[float]) -> net.Network | None:
        """None if the point does not pass the checks."""
        table, sound = self._replay([point])
        if not sound[0]:
            return None
        values, base = table[:, 0].tolist(), self.network
        nodes: list[Any] = list(base.nodes)
        for place, register in self._registers.items():
            nodes[place] = net.Constant(values[register], False, nodes[place].origin)
        for place, registers in self.curves.items():
            numbers, half = [values[it] for it in registers], len(registers) // 2
            knots = tuple(float(scalars.snap(knot)) for knot in numbers[:half])
            nodes[place] = replace(nodes[place], knots=knots, heights=tuple(numbers[half:]))
        constants = copy.copy(base.constants)
        constants._totals = {}
        constants._values = constants._values | {
            name: constants._values[name] | {member: values[register] for member, register in members.items()}
            for name, members in self._params.items()
        }
        own = (f"{name}={float(value)!r}" for name, value in zip(self._names, point, strict=True))
        settings = (*base.settings[: len(base.settings) - len(self._names)], *own)
        network, found = replace(base, nodes=tuple(nodes), constants=constants, settings=settings), Collector()
        if self._stays_to_check:
            with np.errstate(all="ignore"):
                check_stays(network, found)
        return None if found.failed else network

    def _replay(self, points: Sequence[Sequence[float]]) -> tuple[np.ndarray, np.ndarray]:
        rows = np.array(points, float).reshape(len(points), len(self._names)).T.tolist()
        with np.errstate(all="ignore"):
            for step in self._steps:
                if isinstance(step, float):
                    rows.append([step] * len(points))
                else:
                    rows.append(list(map(float, map(step[0], *(rows[it] for it in step[1])))))
        table = np.array(rows).reshape(len(rows), len(points))
        return table, (table[self._checks] == 1).all(axis=0)

    def _step(self, operation: Callable[..., Any], *operands: int) -> int:
        self._steps.append((operation, operands))
        return len(self._names) + len(self._steps) - 1

    def _number(self, value: float | None) -> int:
        self._steps.append(math.nan if value is None else float(value))
        return len(self._names) + len(self._steps) - 1

    def _require(self, holds: Callable[..., bool], *operands: int) -> None:
        self._checks.append(self._step(holds, *operands))

    def _traced(self, expr: Expr, binding: Binding, recording: _Recording) -> int:
        return ex.fold(expr, recording, lambda part: self._leaf(part, binding, recording))

    def _leaf(self, part: Expr, binding: Binding, recording: _Recording) -> int:
        """A faulty part counts as NaN, which does no harm on the side of an `if` that is not taken."""
        constants = self.network.constants
        formula = Formula(part, next(iter(self.network.spec.families.values())).span)
        with suppress(Abandoned):
            if isinstance(part, ex.Reference) and part.name in self._params:
                member = constants.member(part, binding, formula)
                if member in self._params[part.name]:
                    return self._params[part.name][member]
            elif isinstance(part, ex.Total) and _mentions(part, self._changed):
                key = part, tuple(binding[index] for index in constants.free_indices(part))
                if key not in self._totals:
                    terms = [self._traced(part.body, it, recording) for it in constants.terms(part, binding, formula)]
                    self._totals[key] = self._step(lambda *values: sum(values), self._number(0.0), *terms)
                return self._totals[key]
            return self._number(constants.evaluate(part, binding, formula, recording.maths))
        return self._number(None)

    def _trace_family(self, name: str, inputs: dict[tuple[str, Member], int]) -> None:
        is_param = self.network.spec.families[name].kind == "param"
        own: dict[Member, int] = {}
        for member, (_, value, binding) in self.network.constants.sources(name).items():
            if (name, member) in inputs:
                own[member] = inputs[name, member]
            elif self.network.constants.known(name, member) is None:
                continue
            elif isinstance(value, Formula) and _mentions(value.expr, self._changed):
                own[member] = self._traced(value.expr, binding, self._strict if is_param else self._lenient)
            if is_param and member in own:
                self._require(math.isfinite, own[member])
        self._params[name] = own

    def _check_ranges(self) -> None:
        constants = self.network.constants
        for family in self.network.spec.of_kind("param"):
            ends = [family.limits.low.expr, family.limits.high.expr] if family.limits else []
            own, move = self._params.get(family.name, {}), any(_mentions(end, self._changed) for end in ends)
            for member in constants.members[family.name] if move else own if ends else ():
                binding = dict(zip(family.repeat.indices, member, strict=True))
                low, high = (self._traced(end, binding, self._strict) for end in ends)
                value = own[member] if member in own else self._number(constants.known(family.name, member))
                self._require(lambda low, value, high: low <= value <= high, low, value, high)

    def _trace_constants(self, inputs: dict[tuple[str, Member], int]) -> dict[int, int]:
        network = self.network
        periods = [it.trigger.length for it in network.interventions if isinstance(it.trigger, net.Period)]
        strict = {*periods, *(node for it in network.initials for node in (it.value, it.age))}
        registers = {
            place: self._traced(*node.origin, self._strict if place in strict else self._lenient)
            for place, node in enumerate(network.nodes)
            if isinstance(node, net.Constant) and node.value is not None
            if node.origin and _mentions(node.origin[0], self._changed)
        }
        for state, initial in enumerate(network.initials):
            it = network.state(state)
            if (it.family, it.member) in inputs:
                registers[initial.value] = inputs[it.family, it.member]
            for node in {initial.value, initial.age} & registers.keys():
                counts = it.is_compartment or node == initial.age
                self._require((lambda value: 0 <= value < math.inf) if counts else math.isfinite, registers[node])
        for node in registers.keys() & periods:
            self._require(lambda period: period > 0, registers[node])
        for register in registers.values():
            self._require(lambda value: value == value, register)
        return registers

    def _known(self, nodes: Sequence[int]) -> list[int]:
        """The registers of these nodes, if all are constants and any of them changes."""
        if self._registers.keys().isdisjoint(nodes) or None in map(self.network.constant, nodes):
            return []
        return [
            self._registers[it] if it in self._registers else self._number(self.network.constant(it)) for it in nodes
        ]

    def _check_nodes(self) -> None:
        for registers in self.curves.values():
            self._require(lambda *numbers: all(map(math.isfinite, numbers)), *registers)
            self._require(lambda *knots: all(a <= b for a, b in pairwise(knots)), *registers[: len(registers) // 2])
        for node in self.network.nodes:
            if isinstance(node, net.Draw) and (copies := self._known(node.operands[:1])):
                self._require(lambda number: number >= 0 and number.is_integer(), *copies)
            if isinstance(node, net.Draw) and (arguments := self._known(node.operands[1:])):
                self._require(LAWS[node.form].allows, *arguments)

    def _check_arrows(self) -> None:
        network, changing = self.network, {*self._registers, *self.curves}
        for transition in network.transitions:
            shares = [it.probability for it in transition.outcomes if it.probability is not None]
            for share in self._registers.keys() & shares:
                self._require(lambda value: abs(value - 0.5) <= 0.5 + PROBABILITY_SLACK, self._registers[share])
            if known := self._known(shares):
                self._require(lambda *values: abs(sum(values) - 1) <= PROBABILITY_SLACK, *known)
            if not transition.arrow.timed or changing.isdisjoint(network.needs([transition.value])):
                continue
            stay, is_length = network.nodes[transition.value], transition.arrow.kind == "stay"
            if is_length and transition.value in self._registers:
                self._require(lambda length: length > 0, self._registers[transition.value])
            elif is_length and isinstance(stay, net.Draw) and (known := self._known(stay.operands)):
                self._require(partial(_can_last, LAWS[stay.form]), *known)
            else:
                self._stays_to_check = True


def _can_last(law: Law, copies: float, *arguments: float) -> bool:
    return law.allows(*arguments) and copies * law.support(*arguments)[1] > 0
