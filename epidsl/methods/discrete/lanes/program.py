"""Lowers a network's nodes to straight-line code in which draws are operations."""

import math
from collections.abc import Collection, Mapping
from functools import reduce
from typing import NamedTuple

from epidsl.distributions.table import Form
from epidsl.ir.operations import OPERATIONS, Backend, Operation
from epidsl.ir.program import Program, Stage
from epidsl.methods.discrete.source import refined_constants
from epidsl.model import network as net
from epidsl.model.evaluate import apply
from epidsl.runtime.simd.functions import FORMS
from epidsl.runtime.simd.samplers import SAMPLERS

_DRAWS = {name: Operation(name, ()) for name in SAMPLERS}


class UnsuitedError(Exception):
    """The model needs the kernel that takes one run at a time."""


class Value(NamedTuple):
    """`excess` is the register of the value less 1, where that may be known to more digits than the value is."""

    register: int
    excess: int | None = None


class LaneProgram(Program):
    """Registers of the stage STATE differ from run to run. All others are computed beforehand, with NumPy."""

    def __init__(self) -> None:
        super().__init__()
        self.zero, self.one, self._draws = self.literal(0.0), self.literal(1.0), 0

    def apply(self, operation: Operation, *operands: int) -> int:
        name = operation.name
        if name in ("times", "product") and self.one in operands:
            return operands[operands[0] == self.one]
        if name in ("plus", "minus") and operands[1] == self.zero:
            return operands[0]
        if name in FORMS or all(self.stages[operand] < Stage.STATE for operand in operands):
            return super().apply(operation, *operands)
        if operation.definition is None:
            raise UnsuitedError
        return int(operation.definition(self, *operands))

    def power(self, a: int, b: int) -> int:
        return self.times(a, a) if b == self.literal(2.0) else self.apply(OPERATIONS["power"], a, b)

    def draw(self, sampler: str, *arguments: int) -> int:
        """The last operand is a serial number, which keeps equal draws apart."""
        self._draws += 1
        return self.emit(_DRAWS[f"draw_{sampler}"], *arguments, self.literal(self._draws), stage=Stage.STATE)

    def gamma(self, shape: int) -> int:
        """A Gamma(shape + 1) draw times U^(1/shape) is a Gamma(shape) draw, also for a shape below 1."""
        shrinking = self.exp(self.quotient(self.log(self.draw("uniform")), shape))
        return self.product(self.draw("gamma", self.plus(shape, self.one)), shrinking)

    def from_distribution(self, form: Form, copies: int, *arguments: int) -> int:
        """As `random.draws` has it: the sum of so many draws, or NaN for arguments that are not allowed."""
        x, y, product, quotient = arguments[0], arguments[-1], self.product, self.quotient
        positive, not_negative = [], []
        if form in (Form.GAMMA_MEAN, Form.GAMMA_RATE, Form.GAMMA_SCALE, Form.GAMMA_MOMENTS):
            shape, scale = {
                Form.GAMMA_MEAN: (x, quotient(y, x)),
                Form.GAMMA_RATE: (x, quotient(self.one, y)),
                Form.GAMMA_SCALE: (x, y),
                Form.GAMMA_MOMENTS: (product(quotient(x, y), quotient(x, y)), quotient(product(y, y), x)),
            }[form]
            value, positive = product(self.gamma(product(copies, shape)), scale), [x, y]
        elif form == Form.NORMAL:
            value = self.plus(product(copies, x), product(product(self.sqrt(copies), y), self.draw("normal")))
            not_negative = [y]
        elif form == Form.POISSON:
            value, not_negative = self.draw("poisson", product(copies, x)), [x]
        elif form in (Form.BINOMIAL, Form.BERNOULLI):
            trials = x if form == Form.BINOMIAL else self.one
            value = self.draw("binomial", product(copies, trials), y)
            not_negative = [y, self.minus(self.one, y), trials, self.minus(self.floor(trials), trials)]
        elif form == Form.NEGATIVE_BINOMIAL:
            value = self.draw("poisson", product(self.gamma(product(copies, y)), quotient(x, y)))
            positive, not_negative = [y], [x]
        elif form == Form.LOGNORMAL and copies == self.one:
            value, not_negative = self.exp(self.plus(x, product(y, self.draw("normal")))), [y]
        elif form == Form.UNIFORM and copies == self.one:
            value, not_negative = self.plus(x, product(self.minus(y, x), self.draw("uniform"))), [self.minus(y, x)]
        else:
            raise UnsuitedError
        allowed = [self.greater(term, self.zero) for term in positive]
        allowed += [self.at_least(term, self.zero) for term in not_negative]
        allowed += [self.less(self.absolute(term), self.literal(math.inf)) for term in arguments]
        nan = self.literal(math.nan)
        is_whole = self.both(self.at_least(copies, self.zero), self.equal(self.floor(copies), copies))
        value = self.choose(reduce(self.product, allowed), value, nan)
        return value if copies == self.one else self.choose(is_whole, self.choose(copies, value, self.zero), nan)


class Lowering(Backend[Value]):
    """Gives the register of any node. The states, the counts of firings and the `varying` constants are inputs.

    In discrete time, products and powers of values near 1 carry their excess over 1, so 1 - (1 - p)^n keeps its digits.
    """

    def __init__(self, network: net.Network, varying: Collection[int]) -> None:
        self._network, self._keeps_digits = network, network.spec.discrete
        program = self.program = LaneProgram()
        nodes = [k for k, node in enumerate(network.nodes) if isinstance(node, net.State | net.Firings) or k in varying]
        if any(isinstance(network.nodes[node], net.Curve) for node in nodes):
            raise UnsuitedError
        self.inputs = {node: program.input(Stage.STATE) for node in nodes}
        self.time = program.input(Stage.TIME)
        # By register: the values of constants, and the nodes of curves.
        self.numbers: dict[int, float] = {}
        self.curves: dict[int, int] = {}
        self._fixed = {network.time: Value(self.time)}

    def node(self, root: int, known: dict[int, Value]) -> int:
        """`known` has the inputs as they are now, and any draws that have been made. It gains the rest."""
        for index in self._network.needs([root], stop=known.__contains__):
            if index not in known:
                known[index] = self._lower(index, known)
        return known[root].register

    def _lower(self, index: int, known: Mapping[int, Value]) -> Value:
        node, program = self._network.nodes[index], self.program
        operands = [known[operand] for operand in node.operands]
        if isinstance(node, net.Computed):
            return Value(*apply(node.shape, self, operands))
        if isinstance(node, net.Sum):
            return Value(program.total(operand.register for operand in operands))
        if isinstance(node, net.Draw):
            return Value(program.from_distribution(node.form, *(operand.register for operand in operands)))
        if index not in self._fixed:
            if isinstance(node, net.Curve) and node.operands == (self._network.time,):
                self._fixed[index] = Value(program.input(Stage.TIME))
                self.curves[self._fixed[index].register] = index
            elif isinstance(node, net.Constant) and node.value is not None:
                refined = refined_constants(self._network, [index]) if self._keeps_digits else {}
                value, error = refined.get(index, (node.value, 0.0))
                excess = self._number((value - 1.0) + error, node.literal) if self._keeps_digits else None
                self._fixed[index] = Value(self._number(value, node.literal), excess)
            else:
                raise UnsuitedError
        return self._fixed[index]

    def _number(self, value: float, is_literal: bool) -> int:
        if is_literal:
            return self.program.literal(value)
        register = self.program.input(Stage.HELD)
        self.numbers[register] = value
        return register

    def apply(self, operation: Operation, *operands: Value) -> Value:
        program, name = self.program, operation.name
        registers = [operand.register for operand in operands]
        value = getattr(program, name)(*registers)
        if not self._keeps_digits:
            return Value(value)
        (a, of_a), (b, of_b) = operands[0], operands[-1]
        if name == "minus" and a == program.one:
            return Value(value if of_b is None else program.minus(program.zero, of_b), program.negative(b))
        if name == "exp":
            return Value(value, program.expm1(a))
        if name == "over":
            return Value(value, self._near_one(program.quotient(program.minus(a, b), b), value, value))
        if name == "choose" and operands[1].excess is not None and of_b is not None:
            return Value(value, program.choose(a, operands[1].excess, of_b))
        if of_a is None:
            return Value(value)
        if name in ("plus", "minus"):
            return Value(value, getattr(program, name)(of_a, b))
        if name == "log":
            return Value(program.choose(self._is_near_one(a), program.log1p(of_a), value))
        if name in ("power", "sqrt"):
            exponent = b if name == "power" else program.literal(0.5)
            return Value(value, self._near_one(program.expm1(program.times(exponent, program.log1p(of_a))), a, value))
        if name == "times" and of_b is not None:
            return Value(value, self._near_one(program.plus(of_a, program.times(a, of_b)), a, value))
        return Value(value)

    def _is_near_one(self, register: int) -> int:
        program = self.program
        return int(program.less(program.absolute(program.minus(register, program.one)), program.literal(0.5)))

    def _near_one(self, excess: int, operand: int, value: int) -> int:
        """That excess if the operand is near 1, and otherwise the plain one."""
        return int(self.program.choose(self._is_near_one(operand), excess, self.program.minus(value, self.program.one)))
