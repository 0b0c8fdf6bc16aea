"""What a step's arrows, an event's actions and the random initial values do, each as a routine of the lanes' kernel."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce

from epidsl.diagnostics.records import Diagnostic
from epidsl.ir.forms.scalars import PROBABILITY_SLACK
from epidsl.ir.program import Stage
from epidsl.methods import faults
from epidsl.methods.discrete.lanes.kernel import LITERAL, STATE, TABLE, Check, Routine, Row
from epidsl.methods.discrete.lanes.program import Lowering, UnsuitedError, Value
from epidsl.methods.discrete.plan import too_likely
from epidsl.methods.faults import Moment
from epidsl.methods.obstacles import sources_of
from epidsl.model import network as net
from epidsl.runtime.batch import LARGEST_COUNT
from epidsl.runtime.random.draws import MOST_TERMS
from epidsl.runtime.simd.samplers import SAMPLERS

_LARGEST_RATE, _LARGEST_FLOAT = 1e290, 1.7e308
# Rounding may take a probability this far below 0.
_ROUNDING = 5e-16

# Explains a failed check from the state before the routine and the value that was shown.
Explanation = Callable[[Moment, float], Diagnostic]


class RoutineBuilder:
    """After `finish`, `shared` has the registers that the routine reads from the table, which all runs share."""

    def __init__(self, network: net.Network, lowering: Lowering, fired: int) -> None:
        self._network, self._lowering, self._program = network, lowering, lowering.program
        self._known = {node: Value(register) for node, register in lowering.inputs.items()}
        self._fired_before = self._fired = fired
        self._changed: dict[int, int] = {}
        self._checks: list[Check] = []
        self.explanations: list[Explanation] = []
        self.shared: list[int] = []

    def _node(self, node: int) -> int:
        return self._lowering.node(node, self._known)

    def _count(self, node: int) -> int:
        return self._changed.get(node, self._lowering.inputs[node])

    def _add(self, node: int, number: int, times: int = 1) -> None:
        program = self._program
        change = program.product(number, program.literal(abs(times)))
        self._changed[node] = (program.plus if times > 0 else program.minus)(self._count(node), change)

    def _require(
        self,
        value: int,
        bounds: tuple[float, float],
        why: Explanation,
        gate: int | None = None,
        shown: int | None = None,
    ) -> None:
        self._checks.append(Check(value, *bounds, gate, value if shown is None else shown))
        self.explanations.append(why)

    def draw_initial_values(self) -> None:
        network, program = self._network, self._program
        for state, initial in enumerate(network.initials):
            if network.constant(initial.value) is not None:
                continue
            value = self._changed[state] = self._node(initial.value)
            why = self._or_bad_draw(initial.value, partial(_bad_initial, state))
            if network.state(state).is_compartment:
                count = self._changed[state] = program.plus(program.rint(value), program.literal(0.0))
                slack = program.product(count, program.literal(1e-12))
                self._require(count, (0.0, LARGEST_COUNT), why, shown=value)
                self._require(
                    program.minus(slack, program.absolute(program.minus(value, count))),
                    (0.0, math.inf),
                    why,
                    None,
                    value,
                )
            else:
                self._require(value, (-_LARGEST_FLOAT, _LARGEST_FLOAT), why)

    def act(self, steps: Iterable[net.Step]) -> None:
        """Each action sees what those before it have done, and they share their draws."""
        network, program = self._network, self._program
        for step in steps:
            amount, verb = self._node(step.amount), step.action.verb
            why = self._or_bad_draw(step.amount, partial(_bad_amount, step))
            if step.target is not None and verb == "set" and not network.state(step.target).is_compartment:
                self._require(amount, (-_LARGEST_FLOAT, _LARGEST_FLOAT), why)
                self._changed[step.target] = amount
            else:
                # Adding 1 and taking it away turns -0 into 0.
                number = program.minus(program.plus(program.rint(amount), program.one), program.one)
                if step.source is not None:
                    number = program.minimum(number, self._count(step.source))
                    self._add(step.source, number, -1)
                self._require(number, (0.0, LARGEST_COUNT), why, shown=amount)
                if step.target is not None and verb == "set":
                    self._changed[step.target] = number
                elif step.target is not None:
                    self._add(step.target, number)
                    self._require(self._changed[step.target], (0.0, LARGEST_COUNT - 1), why, shown=amount)
            draws = {node: value for node, value in self._known.items() if isinstance(network.nodes[node], net.Draw)}
            self._known = {node: Value(self._count(node)) for node in self._lowering.inputs} | draws

    def _or_bad_draw(self, root: int, otherwise: Explanation) -> Explanation:
        def explain(moment: Moment, shown: float) -> Diagnostic:
            nodes = [self._network.nodes[node] for node in self._network.needs([root])]
            draws = [node for node in nodes if isinstance(node, net.Draw)]
            if math.isnan(shown) and len(draws) == 1:
                return faults.bad_draw(moment, draws[0], list(map(moment.value, draws[0].operands)), MOST_TERMS)
            return otherwise(moment, shown)

        return explain

    def fire(self, arrows: Sequence[net.Transition], step: float | None) -> None:
        """All the arrows at once. With the length of a `step` they have rates, and otherwise probabilities."""
        program, groups = self._program, dict[int, list[net.Transition]]()
        for arrow in arrows:
            sources = list(arrow.reactants) if step is None else sources_of(arrow)
            if sources:
                groups.setdefault(sources[0], []).append(arrow)
                continue
            rate = self._node(arrow.value) if step is None else self._rate(arrow, None)
            self._require(rate, (0.0, _LARGEST_RATE), partial(_bad_rate, arrow))
            self._branch(arrow, program.draw("poisson", program.product(rate, program.literal(step or 1.0))))
        for source, exits in groups.items():
            self._leave(source, exits, step)
        for arrow in arrows:
            for outcome in (outcome for outcome in arrow.outcomes if sum(arrow.change(outcome).values()) > 0):
                for state in outcome.products:
                    self._require(self._count(state), (0.0, LARGEST_COUNT - 1), partial(_overflow, arrow))

    def _rate(self, arrow: net.Transition, source: int | None) -> int:
        """The rate for each occupant of the source, or without one the rate in all."""
        program, rate, inputs = self._program, self._node(arrow.value), self._lowering.inputs
        if arrow.arrow.kind != "mass action":
            for state, copies in arrow.reactants.items():
                rate = program.mass(rate, program.at_least(inputs[state], program.literal(copies)))
            return rate if source is None else int(program.over(rate, inputs[source]))
        for state, copies in arrow.reactants.items():
            for taken in range(state == source, copies):
                left = program.minus(inputs[state], program.literal(taken))
                ways = program.maximum(left, program.zero) if taken else left
                rate = program.mass(rate, program.product(ways, program.literal(1 / (taken + 1))))
        return rate

    def _leave(self, source: int, exits: Sequence[net.Transition], step: float | None) -> None:
        program, present = self._program, self._lowering.inputs[source]
        weights = [self._node(arrow.value) if step is None else self._rate(arrow, source) for arrow in exits]
        for arrow, weight in zip(exits, weights, strict=True):
            bounds = (-_ROUNDING, math.inf) if step is None else (0.0, _LARGEST_RATE)
            self._require(weight, bounds, partial(_bad_rate, arrow), present)
        if step is None:
            weights = [program.maximum(weight, program.zero) for weight in weights]
            total = program.total(weights)
            self._require(total, (0.0, 1 + PROBABILITY_SLACK), lambda moment, _: too_likely(moment, exits), present)
            # Several exits whose sum is within rounding of 1 are meant to leave nobody behind.
            is_all = program.at_least(total, program.literal(1 - _ROUNDING * (len(exits) - 1)))
            chance = program.choose(is_all, program.one, total)
        else:
            chance = program.negative(program.expm1(program.product(program.total(weights), program.literal(-step))))
        for arrow, number in zip(exits, self._divide(program.draw("binomial", present, chance), weights), strict=True):
            self._branch(arrow, number)

    def _divide(self, number: int, weights: Sequence[int]) -> list[int]:
        """A multinomial draw, as binomial ones among those who are left."""
        program, parts = self._program, []
        for k in range(len(weights) - 1):
            remaining = reduce(program.plus, reversed(weights[k:]))
            parts.append(program.draw("binomial", number, program.quotient(weights[k], remaining)))
            number = program.minus(number, parts[-1])
        return [*parts, number]

    def _branch(self, arrow: net.Transition, number: int) -> None:
        network, program = self._network, self._program
        nodes = [outcome.probability for outcome in arrow.outcomes if outcome.probability is not None]
        for read in (network.nodes[index] for index in network.needs(nodes)):
            if isinstance(read, net.Firings) or (isinstance(read, net.State) and read.is_compartment):
                raise UnsuitedError
        chances = [self._node(node) for node in nodes]
        why = partial(_bad_branches, arrow)
        if not all(map(program.is_literal, chances)):
            self._require(reduce(program.minimum, chances), (-PROBABILITY_SLACK, math.inf), why, number)
            self._require(program.total(chances), (1 - PROBABILITY_SLACK, 1 + PROBABILITY_SLACK), why, number)
        parts = self._divide(number, [program.maximum(chance, program.zero) for chance in chances])
        for outcome, part in zip(arrow.outcomes, parts, strict=True):
            for state, delta in arrow.change(outcome).items():
                self._add(state, part, delta)
        for node in self._lowering.inputs if arrow.label else ():
            if isinstance(counter := network.nodes[node], net.Firings) and counter in arrow.counters:
                self._add(node, number)
        self._fired = program.plus(self._fired, number)

    def finish(self) -> Routine:
        program, inputs = self._program, self._lowering.inputs
        row_of = {node: int(Row.NODES) + k for k, node in enumerate(inputs)}
        rows = {inputs[node]: row for node, row in row_of.items()} | {self._fired_before: int(Row.FIRED)}
        updates = [(row_of[node], value) for node, value in self._changed.items()] + [(int(Row.FIRED), self._fired)]
        roots = [value for _, value in updates]
        roots += [k for check in self._checks for k in (check.value, check.gate, check.shown) if k is not None]
        numbers: dict[int, int] = {}
        instructions: list[tuple] = []

        def number(register: int) -> int:
            if register not in numbers:
                operation, operands = program.operations[register], program.operands[register]
                if program.is_literal(register):
                    instruction: tuple = LITERAL, float(program.values[register]).hex()
                elif program.stages[register] < Stage.STATE:
                    instruction = TABLE, len(self.shared)
                    self.shared.append(register)
                elif operation is None:
                    instruction = STATE, rows[register]
                else:
                    instruction = (
                        operation.name,
                        *map(number, operands[:-1] if operation.name in SAMPLERS else operands),
                    )
                numbers[register] = len(instructions)
                instructions.append(instruction)
            return numbers[register]

        # Operands come first, so `number` does not recurse deeply.
        for register in program.needs(roots, lambda at: program.stages[at] == Stage.STATE):
            number(register)
        checks = tuple(
            Check(number(value), low, high, None if gate is None else number(gate), number(shown))
            for value, low, high, gate, shown in self._checks
        )
        numbered = tuple((row, number(value)) for row, value in updates)
        return Routine(tuple(instructions), checks, numbered)


def _bad_initial(state: int, moment: Moment, value: float) -> Diagnostic:
    return faults.bad_initial(moment.network, state, value)


def _bad_amount(step: net.Step, moment: Moment, amount: float) -> Diagnostic:
    return faults.bad_amount(moment, step, amount)


def _bad_rate(arrow: net.Transition, moment: Moment, rate: float) -> Diagnostic:
    return faults.bad_rate(moment, arrow, rate)


def _bad_branches(arrow: net.Transition, moment: Moment, _shown: float) -> Diagnostic:
    return faults.bad_branches(moment, arrow)


def _overflow(arrow: net.Transition, moment: Moment, _shown: float) -> Diagnostic:
    return faults.overflow(moment, arrow)
