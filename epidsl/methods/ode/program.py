"""Lowers a network's nodes to the IR of an ODE model, in which every discontinuity is a switch of its own.

A switch is a comparison or a rounding of something that moves. Its value is held during a step, so that the
right-hand side is smooth there, and the solver locates the time at which it changes.
"""

from collections.abc import Callable, Collection, Container, Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from epidsl.ir.backends.opcodes import PLUS
from epidsl.ir.backends.table import HOLD, HOLD_SIDE, RAMPS, STEPS, encode
from epidsl.ir.forms import scalars
from epidsl.ir.operations import OPERATIONS, Dot, Operation
from epidsl.ir.program import Program, Stage
from epidsl.model import network as net
from epidsl.model.evaluate import apply
from epidsl.model.template import Template

# Gives the knots of a curve and then its heights, for any network of the template.
CurveNumbers = Callable[[Any], Sequence[float]]
_EXP, _POWER, _PLUS = OPERATIONS["exp"], OPERATIONS["power"], OPERATIONS["plus"]


class OdeProgram(Program):
    """The unknowns are the first registers, and the time is the next. `known` has the register of each node.

    The constants that follow the free parameters of `template` are computed from those; all others are literals.
    """

    def __init__(
        self,
        network: net.Network,
        unknowns: dict[int, int],
        size: int,
        flowing: Collection[int],
        template: Template | None,
        point: Sequence[float],
    ) -> None:
        super().__init__()
        for unknown in range(size):
            self.input(Stage.STATE if unknown in flowing else Stage.HELD)
        self.time = self.input(Stage.TIME)
        self.known = {**unknowns, network.time: self.time}
        self.curves: list[CurveNumbers] = []
        self._network, self._template = network, template
        self._carried: list[tuple[int, int]] = []
        self.keeps_digits = False
        # Whether a weighted sum becomes one instruction. Only the ODE kernels can run that.
        self.keeps_rows = False
        self._vectors: dict[tuple[int, ...], tuple[int, ...]] = {}
        leaves = template.parameters.program.parameters.items() if template else ()
        self._imported = {leaf: self.parameter(position, point[position]) for position, leaf in leaves}

    def node(self, root: int, known: dict[int, int] | None = None) -> int:
        """`known` may give other registers to the states."""
        known = self.known if known is None else known
        if root not in known:
            for index in self._network.needs([root], stop=known.__contains__):
                if index not in known:
                    known[index] = self._lower(index, [known[at] for at in self._network.nodes[index].operands])
        return known[root]

    def _lower(self, index: int, operands: list[int]) -> int:
        node, template = self._network.nodes[index], self._template
        if isinstance(node, net.Computed):
            return apply(node.shape, self, operands)
        if isinstance(node, net.Sum):
            return self.total(operands)
        if isinstance(node, net.WeightedSum):
            return self._dot(node.weights, tuple(operands))
        if isinstance(node, net.Curve):
            return self.curve(node.linear, lambda network: (*network.nodes[index].knots, *network.nodes[index].heights))
        assert isinstance(node, net.Constant)
        if template and index in template.nodes:
            return template.parameters.program.evaluate(self, [template.nodes[index]], self._imported, self.literal)[0]
        return self.literal(np.nan if node.value is None else node.value)

    def _dot(self, weights: np.ndarray, terms: tuple[int, ...]) -> int:
        """A dense row reads copies of its terms in consecutive registers, which all rows of the matrix share."""
        present = np.flatnonzero(weights)
        if not (self.keeps_rows and len(present)):
            return self.total(self.times(self.literal(float(weights[k])), terms[k]) for k in present)
        if 4 * len(present) < len(weights):
            own = [terms[k] for k in present]
            return self.emit(Dot.of(weights[present]), *own, stage=self._stage_of_dot(own))
        if (copies := self._vectors.get(terms)) is None:
            stage, zero = self._stage_of_dot(terms), self.literal(0.0)
            copies = self._vectors[terms] = tuple(self._append(_PLUS, (term, zero), stage, 0.0) for term in terms)
        return self._append(Dot.of(weights), copies, self.stages[copies[0]], 0.0)

    def _stage_of_dot(self, terms: Iterable[int]) -> Stage:
        """It never counts as constant, since only the kernels can compute it."""
        return max(Stage.HELD, *(self.stages[term] for term in terms))

    def total(self, terms: Iterable[int]) -> int:
        """Adds by halves, which lets the processor overlap the additions."""
        terms = list(terms)
        if len(terms) <= 1:
            return super().total(terms)
        half = (len(terms) + 1) // 2
        return self.plus(self.total(terms[:half]), self.total(terms[half:]))

    def curve(self, linear: bool, numbers: CurveNumbers) -> int:
        self.curves.append(numbers)
        operands = self.time, self.literal(len(self.curves) - 1)
        return self.emit(RAMPS, *operands) if linear else self.emit(STEPS, *operands, stage=Stage.HELD)

    def ramp_derivative(self, curve: int) -> int:
        numbers = self.curves[int(self.values[curve])]
        return self.curve(False, lambda network: _slopes(numbers(network)))

    def carry(self, source: int, target: int) -> None:
        """Makes an input hold the value that `source` had at the last stop."""
        self._carried.append((source, target))

    def apply(self, operation: Operation, *operands: int, hold: Operation = HOLD) -> int:
        if operation.name == "times" and (one := self.literal(1.0)) in operands:
            return operands[operands[0] == one]
        register = super().apply(operation, *operands)
        is_switch = operation.kind in ("comparison", "rounding") and self.moves(register)
        return self.emit(hold, register, stage=Stage.HELD) if is_switch else register

    def choose(self, condition: int, a: int, b: int) -> int:
        """A branch that the constants rule out is left out, with its switches."""
        may_drop = self.is_constant(condition) and not (self.is_constant(a) and self.is_constant(b))
        if may_drop and (holds := self.decide(condition, _truth)) is not None:
            return a if holds else b
        return self.apply(OPERATIONS["choose"], condition, a, b)

    def minus(self, a: int, b: int) -> int:
        """1 - exp(x) would round to 0 for a small x, as in a trough. It equals -tanh(x / 2) * (1 + exp(x))."""
        operation, operands = self.operations[b], self.operands[b]
        is_growth = self.keeps_digits and self.stages[b] == Stage.STATE and operation in (_EXP, _POWER)
        if is_growth and self.is_constant(a) and self.decide(a, _is_one):
            base = operands[0]
            if operation is _EXP or (self.is_constant(base) and self.decide(base, _is_positive)):
                exponent = base if operation is _EXP else self.times(self.log(base), operands[1])
                return self.times(self.tanh(self.times(self.literal(-0.5), exponent)), self.plus(a, b))
        return self.apply(OPERATIONS["minus"], a, b)

    def mod(self, a: int, b: int) -> int:
        """Of what moves, the whole quotient is a switch. Within rounding of a multiple it is 0, as in `scalars`."""
        if not (self.moves(a) or self.moves(b)):
            return self.apply(OPERATIONS["mod"], a, b)
        quotient = self.over(a, b)
        if self.is_constant(b) and not self.decide(b, scalars.is_rounded):
            return self.minus(a, self.times(b, self.floor(quotient)))
        nudge = self.times(self.literal(scalars.QUOTIENT_SLACK), self.absolute(quotient))
        rest = self.minus(a, self.times(b, self.floor(self.plus(quotient, nudge))))
        slack = self.times(self.literal(2 * scalars.QUOTIENT_SLACK), self.absolute(a))
        return self.minus(rest, self.maximum(self.minimum(rest, slack), self.negative(slack)))

    def equal(self, a: int, b: int) -> int:
        hold = HOLD_SIDE if Stage.STATE in (self.stages[a], self.stages[b]) else HOLD
        return self.times(*(self.apply(OPERATIONS[side], a, b, hold=hold) for side in ("at_most", "at_least")))

    def sign(self, a: int) -> int:
        """As comparisons, the solver can slide along its step."""
        return self.minus(self.greater(a, self.literal(0.0)), self.less(a, self.literal(0.0)))

    def unequal(self, a: int, b: int) -> int:
        return self.minus(self.literal(1.0), self.equal(a, b))

    def poles(self) -> tuple[set[int], set[int]]:
        """The unknowns that something is divided by, or the like, and the registers that may thereby be infinite."""
        divisors, singular = list[int](), set[int]()
        for register in filter(lambda at: self.stages[at] == Stage.STATE, range(len(self))):
            operation, operands = self.operations[register], self.operands[register]
            own = operands[operation.name == "over" :] if operation and operation.has_poles else ()
            own = tuple(operand for operand in own if self.stages[operand] == Stage.STATE)
            divisors += own
            if own or not singular.isdisjoint(operands):
                singular.add(register)
        return {register for register in self.moving(divisors) if register < self.time}, singular

    def full_code(self, left_out: Container[int] = ()) -> list[int]:
        """All that a run can change. What is carried over to the next stop comes last."""
        changing = (register for register in range(len(self)) if not self.is_constant(register))
        code, zero = encode(self, (register for register in changing if register not in left_out)), self.literal(0.0)
        return code + [word for source, target in self._carried for word in (PLUS, target, source, zero, 0)]


def _is_one(value: float) -> bool:
    return value == 1


def _is_positive(value: float) -> bool:
    return value > 0


def _truth(value: float) -> bool | None:
    return None if value != value else value != 0


def _slopes(numbers: Sequence[float]) -> Sequence[float]:
    knots, heights = numbers[: len(numbers) // 2], numbers[len(numbers) // 2 :]
    points = pairwise(zip(knots, heights, strict=True))
    slopes = [(last - first) / (end - start) if end > start else 0.0 for (start, first), (end, last) in points]
    return knots[0], *knots, 0.0, *slopes, 0.0
