"""The change of variables from unconstrained coordinates z to the parameters x, with its Jacobian.

A parameter with one bound is that bound plus or minus exp(y), one with two is a logistic function of y, and any other
is a multiple of y. A bound may follow other parameters. Usually y = z.

A hierarchical prior with centre m and spread s, on the scale of y, makes a funnel in y (Neal 2003) where the data are
weak, and in (y - m) / s where they are strong (Papaspiliopoulos, Roberts and Sköld 2007). If the log-likelihood is
roughly ηy - τy²/2, then given the other parameters y is roughly normal with precision p = 1/s² + τ and mean
(m/s² + η) / p. So z is y less that mean, times √p, which has no funnel in either case. The draws are correct whatever
τ and η are, since the Jacobian is exact.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epidsl.distributions import numeric
from epidsl.distributions.table import TRUNCATED, Form
from epidsl.inference.hierarchy import Level, level_of
from epidsl.inference.unknowns import DeclaredParameter, Unknown, program_of
from epidsl.ir.derivatives import Derivative
from epidsl.ir.forms import scalars
from epidsl.ir.program import Program, Stage, run
from epidsl.model.network import Network

# A start on a bound is moved inside, to this share of the range or this distance.
_INSIDE = 1e-8


@dataclass(frozen=True)
class _Frame:
    """Registers of the bounds of x, and of the centre and the scale of y, given the parameters that come before."""

    low: int | None
    high: int | None
    centre: int
    scale: int


class Coordinates:
    """`data_terms` has τ and η for each parameter. Without it, y = z for all.

    `forward` computes `outputs`, which are x, and `log_jacobian` from `inputs`, which are z. Given the gradient by x in
    `seeds`, `backward` then computes `results`: the gradient by z, with that of the log Jacobian.
    """

    def __init__(self, network: Network, unknowns: Sequence[Unknown], data_terms: np.ndarray | None = None) -> None:
        self._unknowns, self._data_terms = unknowns, data_terms
        parameters = self._parameters = program_of(network, [unknown.key for unknown in unknowns])
        declared = [DeclaredParameter(parameters, unknown.family, unknown.member) for unknown in unknowns]
        self._units = [self._unit(unknown, one) for unknown, one in zip(unknowns, declared, strict=True)]
        self._arrange(declared)
        f = self.program = Program()
        self.inputs, self.seeds, self._given = ([f.input(Stage.STATE) for _ in unknowns] for _ in range(3))
        self.outputs, self.log_jacobian = self._to_values()
        self.forward = f.moving([*self.outputs, self.log_jacobian])
        self.results = self._adjoints()
        self.backward = sorted(set(f.moving(self.results)) - set(self.forward))
        self._inverted = self._to_coordinates()
        self._forward, self._backward = f.steps(scalars, self.forward), f.steps(scalars, self.backward)

    def values(self, point: np.ndarray) -> tuple[np.ndarray, float, list[float]]:
        """x, the log Jacobian, and the registers that `gradient` needs."""
        registers = self._run(self._forward, self.inputs, point, self.program.values.copy())
        return np.array([registers[output] for output in self.outputs]), float(registers[self.log_jacobian]), registers

    def gradient(self, registers: list[float], by_values: np.ndarray) -> np.ndarray:
        self._run(self._backward, self.seeds, by_values, registers)
        return np.array([registers[result] for result in self.results])

    def point(self, values: np.ndarray) -> np.ndarray:
        steps = self.program.steps(scalars, self.program.moving(self._inverted))
        registers = self._run(steps, self._given, values, self.program.values.copy())
        return np.array([registers[register] for register in self._inverted])

    @staticmethod
    def _run(steps: list, inputs: Sequence[int], numbers: np.ndarray, registers: list[float]) -> list[float]:
        for register, number in zip(inputs, numbers, strict=True):
            registers[register] = number
        run(steps, registers)
        return registers

    def _unit(self, unknown: Unknown, declared: DeclaredParameter) -> float:
        """The width of the prior of a parameter without bounds, unless that is far more than its size."""
        if not unknown.family.prior or math.isfinite(unknown.low) or math.isfinite(unknown.high):
            return 1.0
        first = np.array([other.first for other in self._unknowns])
        arguments = self._parameters.at(declared.prior_arguments(), first)
        width = float(np.diff(numeric.quantile(unknown.family.prior.expr.form, [0.25, 0.75], arguments))[0])
        return min(width, 100 * max(abs(unknown.first), 1.0)) if width > 0 else 1.0

    def _arrange(self, declared: Sequence[DeclaredParameter]) -> None:
        """Puts each parameter after those that its bounds and its prior read. What would make a cycle is left out."""
        parameters, is_literal = self._parameters, self._parameters.program.is_literal
        ends = [[[end for end in side if not is_literal(end)] for side in _ends_of(one)] for one in declared]
        levels = [level_of(parameters, one) for one in declared]
        of_levels = [
            parameters.positions(one.centre) | parameters.positions(one.spread) if one else set() for one in levels
        ]
        needs = [
            set().union(of_level, *map(parameters.positions, low + high))
            for of_level, (low, high) in zip(of_levels, ends, strict=True)
        ]
        self._order: dict[int, tuple[list[int], list[int], Level | None]] = {}
        while left := [index for index in range(len(declared)) if index not in self._order]:
            for index in [index for index in left if needs[index] <= self._order.keys()] or left[:1]:
                low, high = (
                    [end for end in side if parameters.positions(end) <= self._order.keys()] for side in ends[index]
                )
                self._order[index] = low, high, levels[index] if of_levels[index] <= self._order.keys() else None
        self.children = [index for index, (*_, level) in self._order.items() if level]
        self.parents = sorted(set().union(*(of_levels[index] for index in self.children)))

    def _frame(self, index: int, known: dict[int, int]) -> _Frame:
        """`known` maps registers of the program of the parameters to those of this one."""
        f, unknown, (lows, highs, level) = self.program, self._unknowns[index], self._order[index]

        def lowered(registers: Sequence[int]) -> list[int]:
            return self._parameters.program.evaluate(f, registers, known, f.literal)

        low, high = (f.literal(end) if math.isfinite(end) else None for end in (unknown.low, unknown.high))
        for end in lowered(lows):
            low = end if low is None else f.maximum(low, end)
        for end in lowered(highs):
            high = end if high is None else f.minimum(high, end)
        zero, one = f.literal(0.0), f.literal(1.0)
        if level is None or self._data_terms is None:
            return _Frame(low, high, zero, one)
        centre, spread = lowered([level.centre, level.spread])
        if level.logs and low == zero and high is None:
            centre, spread = lowered(level.logs)
        elif low is None and high is None:
            centre, spread = (f.quotient(part, f.literal(self._units[index])) for part in (centre, spread))
        else:
            centre, spread = _within_bounds(f, centre, spread, low, high)
        prior_precision = f.quotient(one, f.product(spread, spread))
        tau, eta = map(f.literal, self._data_terms[index].tolist())
        precision = f.plus(prior_precision, tau)
        mean = f.quotient(f.plus(f.product(centre, prior_precision), eta), precision)
        return _Frame(low, high, mean, f.quotient(one, f.sqrt(precision)))

    def _to_values(self) -> tuple[list[int], int]:
        f, leaves, known = self.program, self._parameters.program.parameters, dict[int, int]()
        terms = []
        for index in self._order:
            frame, y = self._frame(index, known), self.inputs[index]
            if not f.is_literal(frame.scale):
                terms.append(f.log(frame.scale))
            if (frame.centre, frame.scale) != (f.literal(0.0), f.literal(1.0)):
                y = f.plus(frame.centre, f.product(frame.scale, y))
            if frame.low is not None and frame.high is not None:
                width, share = f.minus(frame.high, frame.low), f.logistic(y)
                x = f.plus(frame.low, f.product(width, share))
                terms.append(f.log(f.product(f.product(width, share), f.logistic(f.negative(y)))))
            elif frame.low is None and frame.high is None:
                x = f.product(f.literal(self._units[index]), y)
            else:
                x = f.plus(frame.low, f.exp(y)) if frame.high is None else f.minus(frame.high, f.exp(y))
                terms.append(y)
            known[leaves[index]] = x
        return [known[leaves[index]] for index in range(len(leaves))], f.total(terms)

    def _to_coordinates(self) -> list[int]:
        f, leaves = self.program, self._parameters.program.parameters
        known, found = {leaves[index]: x for index, x in enumerate(self._given)}, []
        for index, x in enumerate(self._given):
            frame = self._frame(index, known)
            gaps = [
                None if frame.low is None else f.minus(x, frame.low),
                None if frame.high is None else f.minus(frame.high, x),
            ]
            least = f.literal(_INSIDE) if None in gaps else f.product(f.literal(_INSIDE), f.total(filter(None, gaps)))
            logs = [f.log(f.choose(f.greater(gap, f.literal(0.0)), gap, least)) for gap in gaps if gap is not None]
            y = f.minus(*logs) if len(logs) == 2 else logs[0] if logs else f.quotient(x, f.literal(self._units[index]))
            found.append(f.quotient(f.minus(y, frame.centre), frame.scale))
        return found

    def _adjoints(self) -> list[int]:
        """Reverse-mode differentiation of the seeds times the outputs, plus the log Jacobian."""
        f = self.program
        derivative, terms = Derivative(f, {}), {self.log_jacobian: [f.literal(1.0)]}
        for output, seed in zip(self.outputs, self.seeds, strict=True):
            terms.setdefault(output, []).append(seed)
        for register in reversed(self.forward):
            adjoint = f.total(terms.get(register, []))
            for operand, partial in zip(f.operands[register], derivative.partials(register), strict=False):
                terms.setdefault(operand, []).append(f.mass(partial, adjoint))
        return [f.total(terms.get(register, [])) for register in self.inputs]


def _ends_of(declared: DeclaredParameter) -> tuple[list[int], list[int]]:
    """The registers of the lower and of the upper bounds that the range and the prior set."""
    pairs = [declared.ends] if declared.ends else []
    if prior := declared.family.prior:
        form, arguments = prior.expr.form, declared.prior_arguments()
        if form & TRUNCATED:
            form, arguments, pairs = form - TRUNCATED, arguments[:-2], [*pairs, arguments[-2:]]
        if form in (Form.UNIFORM, Form.TRIANGULAR):
            pairs.append(arguments)
    return [pair[0] for pair in pairs], [pair[-1] for pair in pairs]


def _within_bounds(f: Program, centre: int, spread: int, low: int | None, high: int | None) -> tuple[int, int]:
    """The centre and the spread on the scale of y. A centre outside the bounds is brought smoothly inside."""

    def softened(gap: int) -> int:
        root = f.sqrt(f.plus(f.product(gap, gap), f.product(spread, spread)))
        return f.product(f.literal(0.5), f.plus(gap, root))

    gaps = [] if low is None else [softened(f.minus(centre, low))]
    gaps += [] if high is None else [softened(f.minus(high, centre))]
    steepness = f.total(f.quotient(spread, gap) for gap in gaps)
    # However wide the prior is, the spread of y stays below 2.
    bounded = f.quotient(
        steepness, f.sqrt(f.plus(f.literal(1.0), f.product(f.literal(0.25), f.product(steepness, steepness))))
    )
    return f.log(f.quotient(*gaps) if len(gaps) == 2 else gaps[0]), bounded
