"""Filippov's solution for a state that slides along a threshold, which is also the limit of the jump process.

While the flow on each side leads to the other, the two flows are mixed so that the state stays on the threshold.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from itertools import pairwise

from epidsl.codegen.flow_source import NUMBERS
from epidsl.codegen.flow_tape import Tape
from epidsl.model.expressions import Expr, fold
from epidsl.runtime.flow.records import HOLD, MASS, RAMPS
from epidsl.symbolic.derivatives import OPERANDS, partials

# The places of two values that some switch compares.
Threshold = tuple[int, int]

_NAMES = {number: name for name, number in NUMBERS.items()} | {MASS: "times"}
_TRUE_ABOVE = {"greater": True, "at_least": True, "less": False, "at_most": False}
_FLAT = ("negation", "both", "either")
# How near the state must come to begin sliding, and how far the solver's error may then take it, as shares of it.
_CAPTURE, _DRIFT = 1e-13, 1e-7
# A crossing may be found late by less than this share of the time.
_LATE = 1e-10
_partials = cache(partials)


class Entangled(Exception):
    """How the state slides along one threshold depends on another, and the mixture is then not determined."""


def compared(tape: Tape, switch: int) -> Threshold | None:
    """What the switch that is held at that place compares, unless it is a rounding or a side of an equality."""
    hold, live = tape.instructions[switch]
    operation, *operands = tape.instructions[live]
    return (operands[0], operands[1]) if hold == HOLD and _NAMES[operation] in _TRUE_ABOVE else None


class Slide:
    """`rows` has the stoichiometry of each unknown. `earlier` has the place of `sliding` for the slides so far."""

    def __init__(
        self, tape: Tape, threshold: Threshold, rows: Sequence[Mapping[int, float]], earlier: Sequence[int]
    ) -> None:
        self._tape, self._rows = tape, rows
        a, b = threshold
        switches = {
            place: tape.instructions[instruction[1]]
            for place, instruction in tape.instructions.items()
            if instruction[0] == HOLD and compared(tape, place) in ((a, b), (b, a))
        }
        above = {place: _TRUE_ABOVE[_NAMES[it[0]]] == (it[1] == a) for place, it in switches.items()}
        given = list(tape.instructions)
        self._above = self._replaced(given, {place: tape.constant(float(it)) for place, it in above.items()})
        self._below = self._replaced(given, {place: tape.constant(float(not it)) for place, it in above.items()})
        gap = tape.minus(a, b)
        if any(place in self._above for place in earlier):
            raise Entangled
        fall, rise = tape.negative(self._rate_of(gap, self._above)), self._rate_of(gap, self._below)
        self.sliding = self._is_sliding(threshold, fall, rise)
        # Switches do not follow the flows through timed arrows. Where those end a slide, the limits let the state go.
        share = tape.over(rise, tape.plus(rise, fall))
        self._share_above = tape.maximum(tape.minimum(share, tape.constant(1.0)), tape.constant(0.0))
        # On the threshold the switches would flicker with rounding, so they are given other things to compare.
        apart = {side: tape.choose(self.sliding, tape.constant(value), side) for side, value in ((a, 1.0), (b, 0.0))}
        calm = {place: getattr(tape, _NAMES[it[0]])(apart[it[1]], apart[it[2]]) for place, it in switches.items()}
        self._free = self._replaced(given, calm)

    def mixed(self, place: int) -> int:
        """What takes the place of a value."""
        if place not in self._free:
            return place
        tape, above, below = self._tape, self._above[place], self._below[place]
        mixture = tape.plus(below, tape.times(self._share_above, tape.minus(above, below)))
        return tape.choose(self.sliding, mixture, self._free[place])

    def _replaced(self, places: Iterable[int], given: dict[int, int]) -> dict[int, int]:
        """The twins of all values that are computed from the given ones."""
        tape, twins = self._tape, dict(given)
        for place in places:
            if place not in twins and any(operand in twins for operand in tape.operands(place)):
                twins[place] = tape.like(place, [twins.get(operand, operand) for operand in tape.operands(place)])
        return twins

    def _is_sliding(self, threshold: Threshold, fall: int, rise: int) -> int:
        tape, constant = self._tape, self._tape.constant
        before = tape.fresh(0)
        share = tape.plus(constant(_CAPTURE), tape.times(constant(_DRIFT), before))
        delay = tape.times(constant(_LATE), tape.plus(tape.absolute(tape.time), constant(1.0)))
        speed = tape.minimum(fall, rise)
        band = tape.plus(
            tape.times(share, tape.total([tape.absolute(side) for side in threshold])),
            tape.times(tape.times(delay, tape.plus(before, constant(1.0))), tape.absolute(speed)),
        )
        near = tape.at_most(tape.absolute(tape.minus(*threshold)), band)
        sliding = tape.greater(tape.choose(near, speed, constant(0.0)), constant(0.0))
        tape.carry(sliding, before)
        return sliding

    def _rate_of(self, root: int, twins: Mapping[int, int]) -> int:
        """How fast a value changes under the flow of one side."""
        tape = self._tape
        rates = {tape.time: tape.constant(1.0)}
        for place in tape.needs([root], moving=True):
            if place < len(self._rows):
                terms = self._rows[place].items()
                rates[place] = tape.total([tape.times(tape.constant(n), twins.get(it, it)) for it, n in terms])
            elif place in tape.instructions:
                rates[place] = self._chained(place, rates)
        return rates[root]

    def _chained(self, place: int, rates: Mapping[int, int]) -> int:
        tape = self._tape
        operation, *operands = tape.instructions[place]
        if operation == RAMPS:
            return self._slope_of_curve(tape.curves[operands[1]])
        if _NAMES[operation] in _FLAT:
            return tape.constant(0.0)

        def leaf(part: Expr) -> int:
            return operands[OPERANDS.index(part)] if part.is_Symbol else tape.constant(float(part))

        slopes = zip(_partials(_NAMES[operation], len(operands)), operands, strict=True)
        return tape.total([tape.times(fold(slope, tape, leaf), rates[it]) for slope, it in slopes if it in rates])

    def _slope_of_curve(self, row: tuple[float, ...]) -> int:
        knots, heights = row[: len(row) // 2], row[len(row) // 2 :]
        points = pairwise(zip(knots, heights, strict=True))
        slopes = [(last - first) / (end - start) if end > start else 0.0 for (start, first), (end, last) in points]
        return self._tape.curve(False, (knots[0], *knots), (0.0, *slopes, 0.0))
