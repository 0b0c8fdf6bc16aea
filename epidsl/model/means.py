"""The network of the ODE model, in which each random value is replaced by its mean."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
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
    """The mean of `draw`, or no number if its first operand, a margin, is below its second."""

    draw: net.Draw


def is_random(network: net.Network, node: int) -> bool:
    return any(isinstance(network.nodes[place], net.Draw) for place in live_needs(network, [node]))


def _values(network: net.Network) -> list[int]:
    """The node of each `init`, amount and period."""
    events = network.interventions
    steps = [*network.phase_steps, *(step for event in events for step in event.steps)]
    periods = [event.trigger.length for event in events if isinstance(event.trigger, net.Period)]
    return [*(initial.value for initial in network.initials), *(step.amount for step in steps), *periods]


def _has_random_values(network: net.Network) -> bool:
    return any(isinstance(network.nodes[node], net.Draw) for node in network.needs(_values(network)))


def with_means(network: net.Network, guarded: bool = False) -> net.Network:
    """Each random `init`, amount or period becomes its mean, given the state. Stays and ages keep their laws.

    Nodes are only added, so those of the given network keep their places. Ask that one which periods are random.
    If `guarded`, the mean is no number while the arguments are such that there is no such law.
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
        return replace(given, trigger=trigger, steps=steps(given.steps))

    return replace(
        network,
        initials=tuple(replace(initial, value=means.of(initial.value)) for initial in network.initials),
        interventions=tuple(map(intervention, network.interventions)),
        phase_steps=steps(network.phase_steps),
        nodes=tuple(means.nodes),
    )


def nonlinear_laws(network: net.Network) -> dict[Span, bool]:
    """A law of each `init`, amount or period that is not linear in its draws, and whether its mean can be found."""
    if not _has_random_values(network):
        return {}
    means = _Means(network, guarded=False)
    twins = list(map(means.of, _values(network)))
    used = [means.nonlinear[it] for it in live_needs(means.network, twins) if it in means.nonlinear]
    return dict(sorted(used, key=lambda it: not it[1]))


def linear_in_draws(network: net.Network) -> net.Network:
    """A network in which putting its mean in place of each law is right. Its events keep their places."""
    return with_means(network) if nonlinear_laws(network) else network


def random_periods(network: net.Network) -> list[int]:
    """The places of the events that the deterministic limit makes steady flows."""
    triggers = enumerate(it.trigger for it in network.interventions)
    return [place for place, it in triggers if isinstance(it, net.Period) and is_random(network, it.length)]


def rough_means(network: net.Network) -> list[Diagnostic]:
    """A warning for each law within a value whose mean `with_means` cannot find."""
    spans = [span for span, is_found in nonlinear_laws(network).items() if not is_found]
    message = "this law is taken at its mean, so what is computed from it is not at its own mean"
    fix = "keep the state and the time outside any function of a draw, as in 'x * exp(Normal(0, 1))'; or use exact"
    return [Diagnostic("W0505", message, span, fix) for span in spans]


def means_of(network: net.Network, roots: Sequence[int]) -> tuple[net.Network, list[int]]:
    """The network with further nodes, and for each root the one in which laws are their means."""
    means = _Means(network, guarded=False)
    twins = list(map(means.of, roots))
    return replace(network, nodes=tuple(means.nodes)), twins


class _Means:
    """`nonlinear` has, for each mean that needs more than those of laws, a law's place and whether it was found."""

    def __init__(self, network: net.Network, guarded: bool) -> None:
        self.nodes = list(network.nodes)
        self.network, self._guarded = replace(network, nodes=self.nodes), guarded  # type: ignore[arg-type]
        self.nonlinear: dict[int, tuple[Span, bool]] = {}
        self._twins: dict[int, int] = {}
        # The draws that each random node depends on.
        self._draws: dict[int, set[int]] = {}

    def of(self, root: int) -> int:
        for place in self.network.needs([root], stop=self._twins.__contains__):
            if place not in self._twins:
                self._twins[place] = self._twin(place)
        return self._twins[root]

    def _twin(self, place: int) -> int:
        node = self.nodes[place]
        operands = tuple(self._twins[operand] for operand in node.operands)
        if draws := set().union(*(self._draws.get(operand, ()) for operand in node.operands)):
            self._draws[place] = draws
        if isinstance(node, net.Draw):
            self._draws[place] = {place, *draws}
            slots = [slot(position) for position in range(len(operands))]
            given = dict(zip(slots, node.operands, strict=True))
            value = self._computed(slots[0] * DISTRIBUTIONS[node.form].mean(*slots[1:]), given)
            value = self._expected(value) if draws else value
            places = dict(zip(slots, operands, strict=True))
            return self._guard(replace(node, operands=operands), places, value) if self._guarded else value
        if operands == node.operands or not isinstance(node, net.Computed | net.Sum | net.Past):
            return place
        return self._expected(place) if isinstance(node, net.Computed) else self._add(replace(node, operands=operands))

    def _expected(self, place: int) -> int:
        """The mean passes through sums, and products of independent factors. What is left takes quadrature."""
        node = self.nodes[place]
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
            return filled(self._twins.get(operand, operand))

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

        shape = expected(taken(node.shape, [self.network.constant(it) for it in node.operands]))
        twin = operands[0] if shape.is_Symbol else self._add(net.Computed(shape, tuple(operands)))
        for is_found, draw in sorted(attempts)[:1]:
            law = self.nodes[draw]
            assert isinstance(law, net.Draw)
            self.nonlinear[twin] = law.span, is_found
        return twin

    def _integral(self, part: Expr, operands: Sequence[int]) -> float | None:
        """The mean of a part of a shape, if it depends only on constants, and on laws whose arguments are constants."""
        from epidsl.model.quadrature import expectation

        network, roots = self.network, [operands[position] for position in slots_of(part)]
        laws: dict[int, tuple[Form, list[float]]] = {}
        for place in network.needs(roots):
            node = self.nodes[place]
            if isinstance(node, net.Draw):
                known = [value for it in node.operands if (value := value_of_constant(network, it)) is not None]
                if len(known) < len(node.operands) or known[0] != 1 or not DISTRIBUTIONS[node.form].allows(*known[1:]):
                    return None
                laws[place] = node.form, known[1:]
            elif not isinstance(node, net.Computed | net.Sum) and network.constant(place) is None:
                return None
        # A law without spread has no quantiles.
        only = {place: DISTRIBUTIONS[form].certain(*arguments) for place, (form, arguments) in laws.items()}
        certain = {place: value for place, value in only.items() if value is not None}
        spread = [place for place in laws if place not in certain]

        def function(drawn: Sequence[Any]) -> Any:
            values = on_states(network, roots, certain | dict(zip(spread, drawn, strict=True)))
            return ex.fold(
                part, STRICT_ARRAYS, lambda it: values[operands[slot_position(it)]] if it.is_Symbol else float(it)
            )

        return expectation(function, [laws[place] for place in spread])

    def _guard(self, draw: net.Draw, places: dict[Expr, int], value: int) -> int:
        copies, *arguments = places
        shape = ex.Apply.of("choose", ex.Apply.of("at_least", slot(0), slot(1)), slot(2), slot(3))
        for margin in (copies, *DISTRIBUTIONS[draw.form].margins(arguments)):
            node = self.nodes[places[margin]] if margin in places else None
            is_count = isinstance(node, net.State) and node.is_compartment
            if not is_count and not (isinstance(node, net.Constant) and (node.value or 0) >= 0):
                # A sum of no draws asks nothing of the law.
                tested = self._computed(margin if margin == copies else copies * margin, places)
                least, invalid = (self._add(net.Constant(it, True)) for it in (-SOLVER_SLACK, math.nan))
                value = self._add(Guard(shape, (tested, least, value, invalid), draw))
        return value

    def _computed(self, expr: Expr, places: dict[Expr, int]) -> int:
        operands: list[int] = []

        def shape(part: Expr) -> Expr:
            if part.is_Atom:
                operands.append(places[part] if part in places else self._add(net.Constant(float(part), True)))
                return slot(len(operands) - 1)
            if isinstance(part, sympy.gamma):
                return shape(_stirling(part.args[0]))
            if ex.is_reciprocal(part):
                return ex.multiply((shape(sympy.S.One), ex.reciprocal(shape(part.args[0]))))
            inner = [shape(operand) for operand in part.args]
            return ex.Apply.of(part.func.__name__, *inner) if part.is_Function else part.func(*inner, evaluate=False)

        return self._add(net.Computed(shape(expr), tuple(operands)))

    def _add(self, node: net.Node) -> int:
        self.nodes.append(node)
        return len(self.nodes) - 1


def _stirling(x: Expr) -> Expr:
    """The gamma function, which the language lacks, to 1e-13 from 1 up."""
    z = x + 12
    series = 1 / (12 * z) - 1 / (360 * z**3) + 1 / (1260 * z**5) - 1 / (1680 * z**7)
    rising = sympy.Mul(*(x + k for k in range(12)))
    return math.sqrt(2 * math.pi) * z ** (z - 0.5) * sympy.exp(series - z) / rising


def value_of_constant(network: net.Network, root: int) -> float | None:
    """The value of a node that reads neither the state nor the time, such as a mean; else None."""
    values: dict[int, float] = {}
    for place in network.needs([root]):
        node = network.nodes[place]
        operands = [values[operand] for operand in node.operands]
        if isinstance(node, net.Computed):
            values[place] = float(apply(node.shape, scalars, operands))
        elif isinstance(node, net.Sum):
            values[place] = sum(operands, 0.0)
        elif (value := network.constant(place)) is not None:
            values[place] = value
        else:
            return None
    return values[root]
