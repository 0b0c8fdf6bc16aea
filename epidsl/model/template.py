"""A network compiled once for some free parameters, and bound to any values of them.

A point has one value for each free parameter. The constants that depend on the point are registers of a
`ParameterProgram`, which does the front end's arithmetic operation for operation, so a bound network has the numbers
of a fresh build to the last bit. A point that fails a check is left to a fresh build, which reports the error.
"""

import math
import operator
import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from decimal import Decimal
from functools import cache, partial, partialmethod
from itertools import filterfalse, pairwise
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import sympy

from epidsl.diagnostics.collector import Collector
from epidsl.diagnostics.records import Source
from epidsl.distributions.record import Distribution
from epidsl.distributions.table import DISTRIBUTIONS
from epidsl.ir.forms import scalars
from epidsl.ir.forms.scalars import PROBABILITY_SLACK
from epidsl.ir.operations import Backend, Operation
from epidsl.model import network as net
from epidsl.model.checks.stays import check_stays
from epidsl.model.constants import Binding, Constants, Member
from epidsl.model.expressions import Expr
from epidsl.model.front import build_network, check_values
from epidsl.model.parameters import ParameterProgram, decides_structure, followers
from epidsl.model.resolve import resolve_settings
from epidsl.model.spec import At, Every, Formula, On, Spec

Plan = TypeVar("Plan")

# A predicate, and the registers of its arguments.
Check = tuple[Callable[..., Any], Sequence[int]]

_MOST_PLANS = 16
_SNAP = Operation("snap", ("time",))
# This is no field of `Network`, so that a modified copy of a network does not inherit its origin.
_ORIGINS: "WeakKeyDictionary[net.Network, tuple[Template, Sequence[float]]]" = WeakKeyDictionary()


class _PointByPoint(Backend[list[float]]):
    """NumPy's vector loops may round differently from its scalar ones, so each point is computed by itself."""

    def apply(self, operation: Operation, *columns: list[float]) -> list[float]:
        return list(map(float, map(getattr(scalars, operation.name), *columns)))

    snap = partialmethod(apply, _SNAP)


class Binder:
    """Builds the model with the same settings and any values for some further names. Threads may share it.

    `template` is set after the first valid point, unless the names decide the model's structure.
    """

    def __init__(
        self,
        spec: Spec,
        scenario: str | None,
        settings: Sequence[Source],
        names: Sequence[str],
        flag: str = "params",
        earlier: Sequence[Source] = (),
    ) -> None:
        """`flag` names the source of a point's settings in messages. `earlier` is as in `build_network`."""
        self._build = lambda texts: build_network(
            spec, scenario, [*settings, *(Source(flag, text) for text in texts)], Collector(), earlier
        )
        self._names, self._lock, self._is_compiled = names, threading.Lock(), False
        self.template: Template | None = None

    @classmethod
    def of(cls, network: net.Network, names: Sequence[str]) -> "Binder":
        settings = [Source("params", text) for text in network.settings]
        return cls(network.spec, network.scenario, settings, names, earlier=network.earlier)

    def at(self, point: Sequence[float], texts: Sequence[str] | None = None) -> net.Network:
        """The network at a point. Raises `ModelError` as a fresh build does.

        `texts` are the settings as a user wrote them. If given, checks otherwise left to the run are made too.
        """
        own = texts or [f"{name}={float(value)!r}" for name, value in zip(self._names, point, strict=True)]
        if self.template and (network := self.template.bind(point, own, check_values if texts else None)):
            return network
        network = self._build(own)
        with self._lock:
            if not self._is_compiled:
                self.template, self._is_compiled = compile_template(network, self._names), True
                if self.template:
                    _ORIGINS[network] = self.template, point
        return network


def compile_template(network: net.Network, names: Sequence[str]) -> "Template | None":
    """The network's last settings must assign numbers to the names. None if the names decide its structure."""
    constants = network.constants
    settings = resolve_settings(network.spec, [Source("params", f"{name}=0") for name in names], Collector())
    free = {
        (setting.reference.name, member): position
        for position, setting in enumerate(settings)
        for member in constants.targets(setting)
    }
    params = {name for name, _ in free if network.spec.families[name].kind == "param"}
    if decides_structure(constants, followers(constants, params)):
        return None
    parameters = ParameterProgram(constants, free)
    # A name that a later one overrides has no member of its own.
    return None if len(parameters.program.parameters) < len(names) else Template(network, parameters)


def origin_of(network: net.Network) -> "tuple[Template | None, Sequence[float]]":
    """The template that a network was bound from, and the values of its free parameters."""
    return _ORIGINS.get(network, (None, ()))


def shared_plan(
    network: net.Network,
    key: Hashable,
    lowered: net.Network,
    compile_plan: Callable[[], Plan],
    bind: Callable[[Plan], Plan | None],
) -> Plan:
    """A method's plan for `lowered`, which it has derived from `network`. All networks of a template share one.

    `key` has all else that the plan depends on. `bind` gives a plan this network's numbers, or None if they do not fit.
    """
    template, _ = origin_of(network)
    plans = template.plans if template else {}
    if template and (kept := plans.get(key)) and template.fits(kept[0], lowered) and (bound := bind(kept[1])):
        return bound
    if len(plans) >= _MOST_PLANS:
        plans.clear()
    plans[key] = lowered, (plan := compile_plan())
    bound = bind(plan)
    assert bound is not None
    return bound


class Template:
    """A network, with a register for each of its numbers that depends on the free parameters.

    By node, `nodes` has a constant's register, and `curves` the registers of a curve's knots and then its heights. By
    intervention, `moments` has the registers of an `at`'s times, or of the first and the last time of an `every`.
    `checks` has the checks that also work on symbolic values, which are all but those of distributions.
    """

    def __init__(self, network: net.Network, parameters: ParameterProgram) -> None:
        self.network, self.parameters, self._program = network, parameters, parameters.program
        self.plans: dict[Hashable, tuple[net.Network, Any]] = {}
        self._count = len(self._program.parameters)
        own = network.settings[len(network.settings) - self._count :]
        texts = {text: position for position, text in enumerate(own)}
        self._settings = [
            (name, order, texts[assignment.span.source.text])
            for name, assignments in network.constants.assignments.items()
            for order, assignment in enumerate(assignments)
            if assignment.span.source.text in texts
        ]
        self._all_checks: list[Check] = []
        self.checks: list[Check] = []
        self._members = {
            key: register
            for key, register in parameters.members.items()
            if not network.spec.reads[key[0]] and network.constants.known(*key) is not None
        }
        self._check_parameters()
        self.nodes = self._lower_constants()
        self.curves = {
            index: self._lower_curve(node)
            for index, node in enumerate(network.nodes)
            if isinstance(node, net.Curve) and parameters.is_read_by(node.origin[0])
        }
        self.moments = self._lower_moments()
        self._stays_to_check: bool = False
        self._check_draws()
        self._check_arrows()

    def values(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A row for each point with a column for each register, and whether the point has passed the checks.

        A stay that is neither a constant nor a distribution is left for the run to check.
        """
        known = {leaf: points[:, position].tolist() for position, leaf in self._program.parameters.items()}
        columns = self._program.evaluate(_PointByPoint(), range(len(self._program)), known, lambda x: [x] * len(points))
        passed = [list(map(holds, *(columns[register] for register in read))) for holds, read in self._all_checks]
        table = np.array(columns, float).reshape(len(columns), len(points))
        return table.T, np.logical_and.reduce(np.array(passed, bool).reshape(len(passed), len(points)))

    def bind(
        self,
        point: Sequence[float],
        texts: Sequence[str],
        check: Callable[[net.Network, Collector], None] | None = None,
    ) -> net.Network | None:
        """None if the point does not pass the checks. `texts` are the point as settings."""
        values, base = list(map(float, self._program.bind(point) or ())), self.network
        if not all(holds(*[values[register] for register in read]) for holds, read in self._all_checks):
            return None
        nodes: list[Any] = list(base.nodes)
        for index, register in self.nodes.items():
            old = nodes[index]
            origin = (_written(values[register]), old.origin[1]) if old.literal else old.origin
            nodes[index] = net.Constant(values[register], old.literal, origin)
        for index, registers in self.curves.items():
            numbers, half = [values[register] for register in registers], len(registers) // 2
            nodes[index] = replace(nodes[index], knots=tuple(numbers[:half]), heights=tuple(numbers[half:]))
        events = list(base.interventions)
        for index, registers in self.moments.items():
            events[index] = with_times(events[index], [values[register] for register in registers])
        constants, settings = self._constants_at(values), (*base.settings[: len(base.settings) - self._count], *texts)
        network = replace(base, nodes=tuple(nodes), interventions=tuple(events), constants=constants, settings=settings)
        if check := check or (check_stays if self._stays_to_check else None):
            found = Collector()
            with np.errstate(all="ignore"):
                check(network, found)
            if found.failed:
                return None
        _ORIGINS[network] = self, point
        return network

    def fits(self, first: net.Network, second: net.Network) -> bool:
        """Whether two networks that a method has derived from this template's differ only in its numbers."""

        def agree(index: int, a: Any, b: Any) -> bool:
            if type(a) is not type(b):
                return False
            if isinstance(a, net.Constant):
                return index in self.nodes or repr(a.value) == repr(b.value)
            if isinstance(a, net.Computed):
                return (a.shape, a.operands) == (b.shape, b.operands)
            return index in self.curves or a == b

        pairs = enumerate(zip(first.nodes, second.nodes, strict=False))
        return len(first.nodes) == len(second.nodes) and all(a is b or agree(index, a, b) for index, (a, b) in pairs)

    def _constants_at(self, values: list[float]) -> Constants:
        """The constants at a point. Their formulas change too, as some methods work constants out again from those."""
        assignments = dict(self.network.constants.assignments)
        for name, order, position in self._settings:
            own = assignments[name] = list(assignments[name])
            value = values[self._program.parameters[position]]
            own[order] = replace(own[order], value=Formula(_written(value), own[order].value.span))
        changed: dict[str, dict[Member, float]] = {}
        for (name, member), register in self._members.items():
            changed.setdefault(name, {})[member] = values[register]
        return self.network.constants.rebound(assignments, changed)

    def _require(self, holds: Callable[..., bool], *registers: int, may_trace: bool = True) -> None:
        """Adds a check for each point. If it `may_trace`, `holds` gets symbolic values too, and must not branch."""
        self._all_checks.append((holds, registers))
        self.checks += self._all_checks[-1:] * may_trace

    def _time(self, expr: Expr, binding: Binding) -> int:
        return self._program.apply(_SNAP, self.parameters.lower(expr, binding))

    def _check_parameters(self) -> None:
        parameters = self.parameters
        for family in self.network.spec.of_kind("param"):
            ends = [family.limits.low.expr, family.limits.high.expr] if family.limits else []
            ends_move = any(map(parameters.is_read_by, ends))
            is_affected = ends_move or family.name in parameters.changed
            for member in self.network.constants.members[family.name] if is_affected else ():
                key = family.name, member
                if key in self._members:
                    self._require(_is_finite, self._members[key])
                if ends and (ends_move or key in self._members):
                    binding = dict(zip(family.repeat.indices, member, strict=True))
                    low, high = (parameters.lower(end, binding) for end in ends)
                    self._require(
                        lambda low, value, high: (low <= value) & (value <= high), low, parameters.member(key), high
                    )

    def _lower_constants(self) -> dict[int, int]:
        network, parameters, periods = self.network, self.parameters, self.network.periods
        strict = {*periods, *(node for initial in network.initials for node in (initial.value, initial.age))}
        is_read_by = cache(parameters.is_read_by)
        registers = {
            index: parameters.lower(*node.origin, index in strict)
            for index, node in enumerate(network.nodes)
            if isinstance(node, net.Constant) and node.value is not None
            if node.origin and is_read_by(node.origin[0])
        }
        for index, initial in enumerate(network.initials):
            state = network.state(index)
            if (state.family, state.member) in parameters.free:
                registers[initial.value] = parameters.members[state.family, state.member]
            for node in (initial.value, initial.age):
                if node is not None and node in registers:
                    counts = state.is_compartment or node == initial.age
                    self._require(_is_count if counts else _is_finite, registers[node])
        for node in registers.keys() & periods:
            self._require(lambda period: period > 0, registers[node])
        # Only NaN fails this comparison.
        for register in dict.fromkeys(registers.values()):
            self._require(lambda value: value >= -math.inf, register)
        return registers

    def _lower_curve(self, curve: net.Curve) -> list[int]:
        parts, binding = curve.origin[0].operands, dict(curve.origin[1])
        knots = [self._time(part, binding) for part in parts[: len(curve.knots)]]
        heights = [self.parameters.lower(part, binding) for part in parts[len(curve.knots) :]]
        for register in filterfalse(self._program.is_literal, (*knots, *heights)):
            self._require(_is_finite, register)
        for times in pairwise(knots):
            if not all(map(self._program.is_literal, times)):
                self._require(operator.le, *times)
        return [*knots, *heights]

    def _lower_moments(self) -> dict[int, list[int]]:
        def moment(formula: Formula | None, binding: Binding, otherwise: float) -> int:
            if formula is None:
                return self._program.literal(otherwise)
            time = self._time(formula.expr, binding)
            self._require(lambda value: value > -math.inf, time)
            return time

        moments = {}
        for index, event in enumerate(self.network.interventions):
            times = _times(event.event.trigger, self.network.start)
            if any(formula and self.parameters.is_read_by(formula.expr) for formula, _ in times):
                moments[index] = [moment(formula, event.binding, otherwise) for formula, otherwise in times]
        return moments

    def _registers_of(self, nodes: Sequence[int]) -> list[int]:
        """The registers of these nodes, if all are constants and any of them changes."""
        values: list[Any] = list(map(self.network.constant, nodes))
        if self.nodes.keys().isdisjoint(nodes) or None in values:
            return []
        pairs = zip(nodes, values, strict=True)
        return [self.nodes[node] if node in self.nodes else self._program.literal(value) for node, value in pairs]

    def _check_draws(self) -> None:
        for node in self.network.nodes:
            if isinstance(node, net.Draw) and (copies := self._registers_of(node.operands[:1])):
                self._require(lambda number: number >= 0 and number.is_integer(), *copies, may_trace=False)
            if isinstance(node, net.Draw) and (arguments := self._registers_of(node.operands[1:])):
                self._require(DISTRIBUTIONS[node.form].allows, *arguments, may_trace=False)

    def _check_arrows(self) -> None:
        network, changing = self.network, {*self.nodes, *self.curves}
        for transition in network.transitions:
            shares = [outcome.probability for outcome in transition.outcomes if outcome.probability is not None]
            for share in self.nodes.keys() & shares:
                self._require(lambda value: abs(value - 0.5) <= 0.5 + PROBABILITY_SLACK, self.nodes[share])
            if known := self._registers_of(shares):
                self._require(lambda *values: abs(sum(values) - 1) <= PROBABILITY_SLACK, *known)
            if not transition.arrow.timed or changing.isdisjoint(network.needs([transition.value])):
                continue
            stay, is_length = network.nodes[transition.value], transition.arrow.kind == "stay"
            if is_length and transition.value in self.nodes:
                self._require(lambda length: length > 0, self.nodes[transition.value])
            elif is_length and isinstance(stay, net.Draw) and (known := self._registers_of(stay.operands)):
                self._require(partial(_can_last, DISTRIBUTIONS[stay.form]), *known, may_trace=False)
            else:
                self._stays_to_check = True


def _written(value: float) -> Expr:
    """The exact decimal that the parser would make of the value's text."""
    return sympy.Rational(*Decimal(repr(value)).as_integer_ratio())


def _times(trigger: At | Every | On, start: float) -> list[tuple[Formula | None, float]]:
    """The formulas of a trigger's times, each with its default."""
    if isinstance(trigger, Every):
        return [(trigger.first, start), (trigger.last, math.inf)]
    return [(time, start) for time in trigger.times] if isinstance(trigger, At) else []


def _is_finite(value: Any) -> Any:
    return abs(value) < math.inf


def _is_count(value: Any) -> Any:
    return (value >= 0) & (value < math.inf)


def with_times(event: net.Intervention, times: Sequence[Any]) -> net.Intervention:
    old = event.trigger
    if isinstance(old, net.Period):
        return replace(event, trigger=net.Period(old.length, None if old.first is None else times[0], times[1]))
    return replace(event, trigger=net.Timetable(tuple(times)))


def _can_last(distribution: Distribution, copies: float, *arguments: float) -> bool:
    return distribution.allows(*arguments) and copies * distribution.support(*arguments)[1] > 0
