"""Filippov's solution for a state that slides along a threshold, which is also the limit of the jump process.

While the flow on each side leads to the other, the two flows are mixed so that the state stays on the threshold.
"""

from collections.abc import Mapping, Sequence

from epidsl.ir.derivatives import Derivative
from epidsl.ir.program import Stage
from epidsl.methods.ode.program import OdeProgram
from epidsl.methods.ode.table import HOLD

# The places of two values that some switch compares.
Threshold = tuple[int, int]

_TRUE_ABOVE = {"greater": True, "at_least": True, "less": False, "at_most": False}
# How near the state must come to begin sliding, and how far the solver's error may then take it, as shares of it.
_CAPTURE, _DRIFT = 1e-13, 1e-7
# A crossing may be found late by less than this share of the time.
_LATE = 1e-10


class Entangled(Exception):
    """How the state slides along one threshold depends on another, and the mixture is then not determined."""


def compared(tape: OdeProgram, switch: int) -> Threshold | None:
    """What the switch that is held at that place compares, unless it is a rounding or a side of an equality."""
    if tape.operations[switch] is not HOLD or _name(tape, switch) not in _TRUE_ABOVE:
        return None
    a, b = tape.operands[tape.operands[switch][0]]
    return a, b


def _name(tape: OdeProgram, switch: int) -> str:
    operation = tape.operations[tape.operands[switch][0]]
    assert operation is not None
    return operation.name


class Slide:
    """`rows` has the stoichiometry of each unknown. `earlier` has the place of `sliding` for the slides so far."""

    def __init__(
        self, tape: OdeProgram, threshold: Threshold, rows: Sequence[Mapping[int, float]], earlier: Sequence[int]
    ) -> None:
        self._tape, self._rows = tape, rows
        a, b = threshold
        given = range(len(tape))
        switches = {switch: sides for switch in given if (sides := compared(tape, switch)) in ((a, b), (b, a))}
        above = {switch: _TRUE_ABOVE[_name(tape, switch)] == (sides == threshold) for switch, sides in switches.items()}
        self._above = tape.substitute(given, {switch: tape.literal(holds) for switch, holds in above.items()})
        self._below = tape.substitute(given, {switch: tape.literal(not holds) for switch, holds in above.items()})
        gap = tape.minus(a, b)
        if any(place in self._above for place in earlier):
            raise Entangled
        fall, rise = tape.negative(self._rate_of(gap, self._above)), self._rate_of(gap, self._below)
        self.sliding = self._is_sliding(threshold, fall, rise)
        # Switches do not follow the flows through timed arrows. Where those end a slide, the limits let the state go.
        share = tape.over(rise, tape.plus(rise, fall))
        self._share_above = tape.maximum(tape.minimum(share, tape.literal(1.0)), tape.literal(0.0))
        # On the threshold the switches would flicker with rounding, so they are given other things to compare.
        apart = {side: tape.choose(self.sliding, tape.literal(value), side) for side, value in ((a, 1.0), (b, 0.0))}
        steady = {
            switch: getattr(tape, _name(tape, switch))(*map(apart.get, sides or ()))
            for switch, sides in switches.items()
        }
        self._free = tape.substitute(given, steady)

    def mixed(self, place: int) -> int:
        """What takes the place of a value."""
        if place not in self._free:
            return place
        tape, above, below = self._tape, self._above[place], self._below[place]
        mixture = tape.plus(below, tape.times(self._share_above, tape.minus(above, below)))
        return tape.choose(self.sliding, mixture, self._free[place])

    def _is_sliding(self, threshold: Threshold, fall: int, rise: int) -> int:
        tape, constant = self._tape, self._tape.literal
        before = tape.input(Stage.HELD)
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
        direction = {tape.time: tape.literal(1.0)}
        for unknown in (register for register in tape.moving([root]) if register < len(self._rows)):
            terms = self._rows[unknown].items()
            direction[unknown] = tape.total([tape.times(tape.literal(n), twins.get(flux, flux)) for flux, n in terms])
        return Derivative(tape, direction, may_change=tape.moves)(root)
