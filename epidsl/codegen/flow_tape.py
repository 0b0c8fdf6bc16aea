"""Lowers a network's nodes to single operations, each done once, with every discontinuity as a switch of its own."""

from collections.abc import Callable, Collection, Iterable
from functools import partial

import numpy as np

from epidsl.codegen.flow_source import NUMBERS
from epidsl.maths import scalars
from epidsl.model import network as net
from epidsl.model.expressions import fold
from epidsl.model.shapes import slot_position
from epidsl.runtime.flow.records import HOLD, HOLD_SIDE, MASS, OVER, PLUS, RAMPS, STEPS

# What a value changes with between two stops.
WITH_TIME, WITH_STATE = 1, 2
_SWITCHES = frozenset(("floor", "ceil", "less", "at_most", "greater", "at_least"))
_SINGULAR = frozenset(NUMBERS[name] for name in ("over", "power", "log", "log10", "tan"))


class Tape:
    """Stands in for a module of `maths` whose values are places. `known` has the place of each node of the network."""

    def __init__(self, network: net.Network, unknowns: dict[int, int], size: int, flowing: Collection[int]) -> None:
        self.values = [0.0] * (size + 1)
        self.moves = [WITH_STATE * (place in flowing) for place in range(size)] + [WITH_TIME]
        self.instructions: dict[int, tuple[int, ...]] = {}
        self.constants: set[int] = set()
        self.curves: list[tuple[float, ...]] = []
        self.knots: set[float] = set()
        self.known = {**unknowns, network.time: size}
        self._network, self.time = network, size
        self._places: dict[object, int] = {}
        self.keeps_digits = False

    def fresh(self, moves: int, value: float = 0.0) -> int:
        self.values.append(value)
        self.moves.append(moves)
        return len(self.values) - 1

    def constant(self, value: float) -> int:
        if value not in self._places:
            self._places[value] = self.fresh(0, value)
            self.constants.add(self._places[value])
        return self._places[value]

    def node(self, root: int, known: dict[int, int] | None = None) -> int:
        """`known` may give other places to the states."""
        known = self.known if known is None else known
        if root not in known:
            with np.errstate(all="ignore"):
                for place in self._network.needs([root], stop=known.__contains__):
                    if place not in known:
                        node = self._network.nodes[place]
                        known[place] = self._lower(node, [known[operand] for operand in node.operands])
        return known[root]

    def _lower(self, node: net.Node, operands: list[int]) -> int:
        if isinstance(node, net.Computed):
            return fold(node.shape, self, lambda symbol: operands[slot_position(symbol)])
        if isinstance(node, net.Sum):
            return self.total(operands)
        if isinstance(node, net.Curve):
            return self.curve(node.linear, node.knots, node.heights)
        assert isinstance(node, net.Constant)
        return self.constant(np.nan if node.value is None else float(node.value))

    def total(self, terms: list[int]) -> int:
        """Adds by halves, which lets the processor overlap the additions."""
        if len(terms) <= 1:
            return terms[0] if terms else self.constant(0.0)
        half = (len(terms) + 1) // 2
        return self.plus(self.total(terms[:half]), self.total(terms[half:]))

    def curve(self, linear: bool, knots: tuple[float, ...], heights: tuple[float, ...]) -> int:
        self.curves.append((*knots, *heights))
        self.knots.update(knots)
        return self._emit(RAMPS if linear else STEPS, (self.time, len(self.curves) - 1), WITH_TIME * linear)

    def _emit(self, operation: int, operands: tuple[int, ...], moves: int) -> int:
        key = (operation, *operands)
        if key not in self._places:
            place = self._places[key] = self.fresh(moves)
            self.instructions[place] = key
        return self._places[key]

    def like(self, place: int, operands: Iterable[int]) -> int:
        """The same operation on other operands."""
        return self._emit(self.instructions[place][0], tuple(operands), self.moves[place])

    def carry(self, source: int, target: int) -> None:
        """Makes a fresh place hold, for the instructions so far, the value that `source` had at the last stop."""
        self.instructions[target] = (PLUS, source, self.constant(0.0))

    def _apply(self, name: str, *operands: int, hold: int = HOLD) -> int:
        if self.constants.issuperset(operands):
            return self.constant(float(getattr(scalars, name)(*(self.values[it] for it in operands))))
        if name == "times" and (one := self.constant(1.0)) in operands:
            return operands[operands[0] == one]
        moves = 0
        for operand in operands:
            moves |= self.moves[operand]
        place = self._emit(NUMBERS[name], operands, moves)
        return self._emit(hold, (place,), 0) if moves and name in _SWITCHES else place

    def __getattr__(self, name: str) -> Callable[..., int]:
        return partial(self._apply, name)

    def mass(self, rate: int, reactant: int) -> int:
        return self._emit(MASS, (rate, reactant), self.moves[rate] | self.moves[reactant])

    def choose(self, condition: int, a: int, b: int) -> int:
        if condition in self.constants and not np.isnan(self.values[condition]):
            return a if self.values[condition] else b
        return self._apply("choose", condition, a, b)

    def minus(self, a: int, b: int) -> int:
        """1 - exp(x) would round to 0 for a small x, as in a trough. It equals -tanh(x / 2) * (1 + exp(x))."""
        operation, *operands = self.instructions.get(b, (None,))
        if not (self.keeps_digits and a in self.constants and self.values[a] == 1.0 and self.moves[b] & WITH_STATE):
            return self._apply("minus", a, b)
        if operation == NUMBERS["exp"]:
            exponent = operands[0]
        elif operation == NUMBERS["power"] and operands[0] in self.constants and self.values[operands[0]] > 0:
            exponent = self.times(self.log(operands[0]), operands[1])
        else:
            return self._apply("minus", a, b)
        return self.times(self.tanh(self.times(self.constant(-0.5), exponent)), self.plus(a, b))

    def mod(self, a: int, b: int) -> int:
        """Of what moves, the whole quotient is a switch. Within rounding of a multiple it is 0, as in `scalars`."""
        if not self.moves[a] | self.moves[b]:
            return self._apply("mod", a, b)
        quotient = self.over(a, b)
        if b in self.constants and not scalars.is_rounded(self.values[b]):
            return self.minus(a, self.times(b, self.floor(quotient)))
        nudge = self.times(self.constant(scalars.QUOTIENT_SLACK), self.absolute(quotient))
        rest = self.minus(a, self.times(b, self.floor(self.plus(quotient, nudge))))
        slack = self.times(self.constant(2 * scalars.QUOTIENT_SLACK), self.absolute(a))
        return self.minus(rest, self.maximum(self.minimum(rest, slack), self.negative(slack)))

    def equal(self, a: int, b: int) -> int:
        hold = HOLD_SIDE if (self.moves[a] | self.moves[b]) & WITH_STATE else HOLD
        return self.times(self._apply("at_most", a, b, hold=hold), self._apply("at_least", a, b, hold=hold))

    def unequal(self, a: int, b: int) -> int:
        return self.minus(self.constant(1.0), self.equal(a, b))

    def operands(self, place: int) -> tuple[int, ...]:
        operation, *operands = self.instructions.get(place, (0,))
        return (self.time,) if operation in (STEPS, RAMPS) else tuple(operands)

    def needs(self, roots: Iterable[int], moving: bool) -> list[int]:
        """The roots and what they are computed from, in order; if `moving`, only what changes between stops."""
        seen = {root for root in roots if self.moves[root] or not moving}
        pending = list(seen)
        while pending:
            for operand in self.operands(pending.pop()):
                if operand not in seen and (self.moves[operand] or not moving):
                    seen.add(operand)
                    pending.append(operand)
        return sorted(seen)

    def divisors(self) -> list[int]:
        """For each place, the unknowns whose running out may make it infinite, as the bits of a number."""
        size = self.time
        reads = [1 << place for place in range(size)] + [0] * (len(self.values) - size)
        found = [0] * len(reads)
        for place, (operation, *operands) in self.instructions.items():
            if not self.moves[place] & WITH_STATE:
                continue
            for operand in operands:
                reads[place] |= reads[operand]
                found[place] |= found[operand]
            if operation in _SINGULAR:
                found[place] |= reads[operands[1] if operation == OVER else place]
        return found

    def code(self, places: Iterable[int]) -> list[int]:
        code: list[int] = []
        for place in places:
            if instruction := self.instructions.get(place):
                code += (instruction[0], place, *instruction[1:], 0, 0)[:5]
        return code
