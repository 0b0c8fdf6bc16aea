"""The network of the ODE model, in which each random value is replaced by its mean."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import sympy

from epidsl.diagnostics.records import Diagnostic, Span
from epidsl.distributions.record import SOLVER_SLACK
from epidsl.distributions.table import DISTRIBUTIONS, Form
from epidsl.ir.forms import scalars
from epidsl.ir.operations import STRICT_ARRAYS
from epidsl.model import expressions as ex
from epidsl.model import network as net
from epidsl.model.evaluate import apply, on_states
from epidsl.model.expressions import Expr
from epidsl.model.shapes import slot, slot_position
from epidsl.model.sides import is_choice, live_needs, rebuilt, slots_of, taken


@dataclass(frozen=True)
class Guard(net.Computed):
    """The mean of `draw`, or NaN if its arguments are invalid, which is when operand 0 is below operand 1."""

    draw: net.Draw


def is_random(network: net.Network, node: int) -> bool:
    return any(isinstance(network.nodes[node_id], net.Draw) for node_id in live_needs(network, [node]))


def _values(network: net.Network) -> list[int]:
    """The node of each `init`, amount, period and delay."""
    return [
        *(initial.value for initial in network.initials),
        *(step.amount for step in network.steps),
        *network.periods,
        *network.delays,
    ]


@lru_cache(maxsize=8)
def _has_random_values(network: net.Network) -> bool:
    return any(isinstance(network.nodes[node], net.Draw) for node in network.needs(_values(network)))


def with_means(network: net.Network, guarded: bool = False) -> net.Network:
    """Replaces each random `init`, amount or period by its mean given the state. Stays and ages remain random.

    Nodes are only added, so ids stay valid. If `guarded`, a mean is NaN while its distribution's arguments are invalid.
    """
    if not _has_random_values(network):
        return network
    means = _Means(network, guarded)

    def steps(given: Sequence[net.Step]) -> tuple[net.Step, ...]:
        return tuple(replace(step, amount=means.of(step.amount)) for step in given)

    def intervention(given: net.Intervention) -> net.Intervention:
        trigger = given.trigger
        if isinstance(trigger, net.Period):
            trigger = replace(trigger, length=means.of(trigger.length))
        elif isinstance(trigger, net.Condition) and trigger.delay is not None:
            trigger = replace(trigger, delay=means.of(trigger.delay))
        return replace(given, trigger=trigger, steps=steps(given.steps))

    return replace(
        network,
        initials=tuple(replace(initial, value=means.of(initial.value)) for initial in network.initials),
        interventions=tuple(map(intervention, network.interventions)),
        phase_steps=steps(network.phase_steps),
        nodes=tuple(means.nodes),
    )


def nonlinear_laws(network: net.Network) -> dict[Span, bool]:
    """For each `init`, amount or period that is not linear in its draws: a draw's span, and whether it has a mean."""
    if not _has_random_values(network):
        return {}
    means = _Means(network, guarded=False)
    mean_ids = list(map(means.of, _values(network)))
    used = [means.nonlinear[mean] for mean in live_needs(means.network, mean_ids) if mean in means.nonlinear]
    return dict(sorted(used, key=lambda found: not found[1]))


def linear_in_draws(network: net.Network) -> net.Network:
    """An equivalent network in which each draw may be replaced by its mean. The events keep their order."""
    return with_means(network) if nonlinear_laws(network) else network


def random_periods(network: net.Network) -> list[int]:
    """The indices of the events with a random period, which the ODE model turns into steady flows."""
    triggers = enumerate(event.trigger for event in network.interventions)
    return [index for index, when in triggers if isinstance(when, net.Period) and is_random(network, when.length)]


def rough_means(network: net.Network) -> list[Diagnostic]:
    """A warning for each distribution within a value whose mean `with_means` cannot find."""
    spans = [span for span, is_found in nonlinear_laws(network).items() if not is_found]
    message = "this law is taken at its mean, so what is computed from it is not at its own mean"
    fix = "keep the state and the time outside any function of a draw, as in 'x * exp(Normal(0, 1))'; or use exact"
    draws = (node for node in network.nodes if isinstance(node, net.Draw)) if spans else ()
    numerical = {draw.span for draw in draws if not DISTRIBUTIONS[draw.form].mean_is_formula}
    uncut = "the mean of this law is taken as if it were neither truncated nor rounded"
    return [
        Diagnostic("W0505", uncut, span, "give it only numbers and params as arguments; or use exact")
        if span in numerical
        else Diagnostic("W0505", message, span, fix)
        for span in spans
    ]


def means_of(network: net.Network, roots: Sequence[int]) -> tuple[net.Network, list[int]]:
    """The network with further nodes, and the node of each root's mean."""
    means = _Means(network, guarded=False)
    mean_ids = list(map(means.of, roots))
    return replace(network, nodes=tuple(means.nodes)), mean_ids


class _Means:
    """`nonlinear` has, for each mean that needs quadrature, the span of a draw and whether the quadrature worked."""

    def __init__(self, network: net.Network, guarded: bool) -> None:
        self.nodes = list(network.nodes)
        self.network, self._guarded = replace(network, nodes=self.nodes), guarded  # type: ignore[arg-type]
        self.nonlinear: dict[int, tuple[Span, bool]] = {}
        self._mean_ids: dict[int, int] = {}
        # The draws that each random node depends on.
        self._draws: dict[int, set[int]] = {}

    def of(self, root: int) -> int:
        for node_id in self.network.needs([root], stop=self._mean_ids.__contains__):
            if node_id not in self._mean_ids:
                self._mean_ids[node_id] = self._mean_of(node_id)
        return self._mean_ids[root]

    def _mean_of(self, node_id: int) -> int:
        node = self.nodes[node_id]
        operands = tuple(self._mean_ids[operand] for operand in node.operands)
        if draws := set().union(*(self._draws.get(operand, ()) for operand in node.operands)):
            self._draws[node_id] = draws
        if isinstance(node, net.Draw):
            self._draws[node_id] = {node_id, *draws}
            slots = [slot(position) for position in range(len(operands))]
            given = dict(zip(slots, node.operands, strict=True))
            value = self._computed(slots[0] * DISTRIBUTIONS[node.form].mean(*slots[1:]), given)
            value = self._expected(value) if draws else value
            if not DISTRIBUTIONS[node.form].mean_is_formula:
                value = self._numerical_mean(node, value)
            node_ids = dict(zip(slots, operands, strict=True))
            return self._guard(replace(node, operands=operands), node_ids, value) if self._guarded else value
        if operands == node.operands or not isinstance(node, net.Computed | net.Sum | net.Past):
            return node_id
        is_linear = not isinstance(node, net.Computed)
        return self._add(replace(node, operands=operands)) if is_linear else self._expected(node_id)

    def _numerical_mean(self, draw: net.Draw, rough: int) -> int:
        """The mean of a truncated or a rounded distribution, which can be found only if its arguments are constants."""
        known = [value_of_constant(self.network, operand) for operand in draw.operands]
        found = rough
        if None not in known:
            from epidsl.distributions import numeric

            found = self._add(net.Constant(float(known[0] * numeric.mean(draw.form, known[1:])), False))
        self.nonlinear[found] = draw.span, None not in known
        return found

    def _expected(self, node_id: int) -> int:
        """The mean passes through sums, and products of independent factors. What is left takes quadrature."""
        node = self.nodes[node_id]
        assert isinstance(node, net.Computed)
        operands: list[int] = []
        attempts: list[tuple[bool, int]] = []

        def filled(operand: int) -> Expr:
            operands.append(operand)
            return slot(len(operands) - 1)

        def draws(part: Expr) -> set[int]:
            return set().union(*(self._draws.get(node.operands[position], ()) for position in slots_of(part)))

        def at_means(part: Expr) -> Expr:
            if not part.is_Symbol:
                return rebuilt(part, at_means)
            operand = node.operands[slot_position(part)]
            return filled(self._mean_ids.get(operand, operand))

        def integrated(part: Expr) -> Expr:
            value = self._integral(part, node.operands)
            attempts.append((value is not None, min(draws(part))))
            return at_means(part) if value is None else filled(self._add(net.Constant(value, False)))

        def expected(part: Expr) -> Expr:
            if part.is_Symbol or not draws(part):
                return at_means(part)
            if part.is_Add or (is_choice(part) and not draws(part.operands[0])):
                return rebuilt(part, expected)
            if part.is_Mul:
                uses = Counter(draw for factor in part.args for draw in draws(factor))
                tied = [factor for factor in part.args if any(uses[draw] > 1 for draw in draws(factor))]
                if not tied:
                    return rebuilt(part, expected)
                free = [factor for factor in part.args if factor not in tied]
                return ex.multiply([integrated(ex.multiply(tied)), *map(expected, free)])
            if is_choice(part) and draws(part.operands[0]).isdisjoint(draws(ex.add(part.operands[1:]))):
                fails = ex.Apply.of("negation", part.operands[0])
                sides = zip((ex.Apply.of("negation", fails), fails), part.operands[1:], strict=True)
                return ex.add([ex.multiply((integrated(holds), expected(side))) for holds, side in sides])
            return integrated(part)

        shape = expected(taken(node.shape, [self.network.constant(operand) for operand in node.operands]))
        mean_id = operands[0] if shape.is_Symbol else self._add(net.Computed(shape, tuple(operands)))
        for is_found, draw in sorted(attempts)[:1]:
            drawn = self.nodes[draw]
            assert isinstance(drawn, net.Draw)
            self.nonlinear[mean_id] = drawn.span, is_found
        return mean_id

    def _integral(self, part: Expr, operands: Sequence[int]) -> float | None:
        """The mean of a part of a shape that reads only constants and draws with constant arguments; else None."""
        from epidsl.model.quadrature import expectation

        network, roots = self.network, [operands[position] for position in slots_of(part)]
        distributions: dict[int, tuple[Form, list[float]]] = {}
        for node_id in network.needs(roots):
            node = self.nodes[node_id]
            if isinstance(node, net.Draw):
                values = (value_of_constant(network, operand) for operand in node.operands)
                known = [value for value in values if value is not None]
                if len(known) < len(node.operands) or known[0] != 1 or not DISTRIBUTIONS[node.form].allows(*known[1:]):
                    return None
                distributions[node_id] = node.form, known[1:]
            elif not isinstance(node, net.Computed | net.Sum) and network.constant(node_id) is None:
                return None
        # A distribution with a single value has no quantile function, so it is treated as a constant.
        only = {draw: DISTRIBUTIONS[form].certain(*arguments) for draw, (form, arguments) in distributions.items()}
        certain = {node_id: value for node_id, value in only.items() if value is not None}
        spread = [node_id for node_id in distributions if node_id not in certain]

        def function(drawn: Sequence[Any]) -> Any:
            values = on_states(network, roots, certain | dict(zip(spread, drawn, strict=True)))
            return apply(part, STRICT_ARRAYS, [values.get(operand) for operand in operands])

        return expectation(function, [distributions[node_id] for node_id in spread])

    def _guard(self, draw: net.Draw, node_ids: dict[Expr, int], value: int) -> int:
        copies, *arguments = node_ids
        shape = ex.Apply.of("choose", ex.Apply.of("at_least", slot(0), slot(1)), slot(2), slot(3))
        for margin in (copies, *DISTRIBUTIONS[draw.form].margins(arguments)):
            node = self.nodes[node_ids[margin]] if margin in node_ids else None
            is_count = isinstance(node, net.State) and node.is_compartment
            if not is_count and not (isinstance(node, net.Constant) and (node.value or 0) >= 0):
                # A sum of zero draws is valid whatever the distribution's arguments are.
                tested = self._computed(margin if margin == copies else copies * margin, node_ids)
                least, invalid = (self._add(net.Constant(bound, True)) for bound in (-SOLVER_SLACK, math.nan))
                value = self._add(Guard(shape, (tested, least, value, invalid), draw))
        return value

    def _computed(self, expr: Expr, node_ids: dict[Expr, int]) -> int:
        operands: list[int] = []

        def shape(part: Expr) -> Expr:
            if part.is_Atom:
                operands.append(node_ids[part] if part in node_ids else self._add(net.Constant(float(part), True)))
                return slot(len(operands) - 1)
            if isinstance(part, sympy.gamma):
                return ex.Apply.of("exp", ex.Apply.of("lgamma", shape(part.args[0])))
            if ex.is_reciprocal(part):
                return ex.multiply((shape(sympy.S.One), ex.reciprocal(shape(part.args[0]))))
            inner = [shape(operand) for operand in part.args]
            return ex.Apply.of(part.func.__name__, *inner) if part.is_Function else part.func(*inner, evaluate=False)

        return self._add(net.Computed(shape(expr), tuple(operands)))

    def _add(self, node: net.Node) -> int:
        self.nodes.append(node)
        return len(self.nodes) - 1


def value_of_constant(network: net.Network, root: int) -> float | None:
    """The value of a node that reads neither the state nor the time, such as a mean; else None."""
    if (value := network.constant(root)) is not None:
        return value
    inner = (node for node in network.needs([root]) if network.constant(node) is None)
    if all(isinstance(network.nodes[node], net.Computed | net.Sum) for node in inner):
        return float(on_states(network, [root], {}, scalars)[root])
    return None
