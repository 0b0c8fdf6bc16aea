"""Filippov's solution for a state that slides along a threshold, which is also the limit of the jump process.

While the flow on each side leads to the other, the two flows are mixed so that the state stays on the threshold.
"""

from collections.abc import Mapping, Sequence

from epidsl.ir.backends.table import HOLD
from epidsl.ir.derivatives import Derivative
from epidsl.ir.program import Stage
from epidsl.methods.ode.program import OdeProgram

# The registers of two values that some switch compares.
Threshold = tuple[int, int]

_TRUE_ABOVE = {"greater": True, "at_least": True, "less": False, "at_most": False}
# How near the state must come to begin sliding, and how far the solver's error may then take it, as shares of it.
_CAPTURE, _DRIFT = 1e-13, 1e-7
# A crossing may be found late by less than this share of the time.
_LATE = 1e-10


class Entangled(Exception):
    """How the state slides along one threshold depends on another, and the mixture is then not determined."""


def compared(program: OdeProgram, switch: int) -> Threshold | None:
    """What the switch that is held in that register compares, unless it is a rounding or a side of an equality."""
    if program.operations[switch] is not HOLD or _name(program, switch) not in _TRUE_ABOVE:
        return None
    a, b = program.operands[program.operands[switch][0]]
    return a, b


def _name(program: OdeProgram, switch: int) -> str:
    operation = program.operations[program.operands[switch][0]]
    assert operation is not None
    return operation.name


class Slide:
    """`rows` has the stoichiometry of each unknown. `earlier` has the register of `sliding` for the slides so far."""

    def __init__(
        self, program: OdeProgram, threshold: Threshold, rows: Sequence[Mapping[int, float]], earlier: Sequence[int]
    ) -> None:
        self._program, self._rows = program, rows
        a, b = threshold
        given = range(len(program))
        switches = {switch: sides for switch in given if (sides := compared(program, switch)) in ((a, b), (b, a))}
        above = {
            switch: _TRUE_ABOVE[_name(program, switch)] == (sides == threshold) for switch, sides in switches.items()
        }
        self._above = program.substitute(given, {switch: program.literal(holds) for switch, holds in above.items()})
        self._below = program.substitute(given, {switch: program.literal(not holds) for switch, holds in above.items()})
        gap = program.minus(a, b)
        if any(register in self._above for register in earlier):
            raise Entangled
        fall, rise = program.negative(self._rate_of(gap, self._above)), self._rate_of(gap, self._below)
        self.sliding = self._is_sliding(threshold, fall, rise)
        # Switches do not follow the flows through timed arrows. Where those end a slide, the limits let the state go.
        share = program.over(rise, program.plus(rise, fall))
        self._share_above = program.maximum(program.minimum(share, program.literal(1.0)), program.literal(0.0))
        # On the threshold the switches would flicker with rounding, so they are given other things to compare.
        apart = {
            side: program.choose(self.sliding, program.literal(value), side) for side, value in ((a, 1.0), (b, 0.0))
        }
        steady = {
            switch: getattr(program, _name(program, switch))(*map(apart.get, sides or ()))
            for switch, sides in switches.items()
        }
        self._free = program.substitute(given, steady)

    def mixed(self, register: int) -> int:
        """The register that replaces a value: the mixture of its two sides during a slide, and the value otherwise."""
        if register not in self._free:
            return register
        program, above, below = self._program, self._above[register], self._below[register]
        mixture = program.plus(below, program.times(self._share_above, program.minus(above, below)))
        return program.choose(self.sliding, mixture, self._free[register])

    def _is_sliding(self, threshold: Threshold, fall: int, rise: int) -> int:
        program, constant = self._program, self._program.literal
        before = program.input(Stage.HELD)
        share = program.plus(constant(_CAPTURE), program.times(constant(_DRIFT), before))
        delay = program.times(constant(_LATE), program.plus(program.absolute(program.time), constant(1.0)))
        speed = program.minimum(fall, rise)
        band = program.plus(
            program.times(share, program.total([program.absolute(side) for side in threshold])),
            program.times(program.times(delay, program.plus(before, constant(1.0))), program.absolute(speed)),
        )
        near = program.at_most(program.absolute(program.minus(*threshold)), band)
        sliding = program.greater(program.choose(near, speed, constant(0.0)), constant(0.0))
        program.carry(sliding, before)
        return sliding

    def _rate_of(self, root: int, twins: Mapping[int, int]) -> int:
        """How fast a value changes under the flow of one side."""
        program = self._program
        direction = {program.time: program.literal(1.0)}
        for unknown in (register for register in program.moving([root]) if register < len(self._rows)):
            terms = self._rows[unknown].items()
            direction[unknown] = program.total(
                [program.times(program.literal(n), twins.get(flux, flux)) for flux, n in terms]
            )
        return Derivative(program, direction, may_change=program.moves)(root)
