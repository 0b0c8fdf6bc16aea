"""What a `->` arrow does under `sde` and `langevin` as its reactants run out.

With a rate such as 100/S the flow does not fade as S empties: it is 100 just above 0, and 0 there. An inflow would
make the steps chatter between the two. So below a negligible count the flow keeps the value that it has at that count,
for as long as anybody is there or arrives, and the floor at 0 cuts it down to those who do (Filippov's solution).
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce

import numpy as np

from epidsl.ir.forms import intervals
from epidsl.ir.forms.intervals import Interval
from epidsl.methods.ode.plan import OdePlan
from epidsl.methods.ode.table import HOLD, HOLD_SIDE, RAMPS, STEPS
from epidsl.methods.sde.stage import readings
from epidsl.model import network as net

# The transition, if there is one; the place of the flow through one of its branches; and what that changes.
OdeTables = tuple[net.Transition | None, int, dict[int, float]]

# A loss per head has no bound if it doubles between these two counts, with all other states in the usual range.
_NEARLY_EMPTY, _USUAL = (1e-20, 1e-60), (1e-3, 1e12)
# The flow is kept only while the rate is greater than at the negligible count by this factor.
_RISE = 1.01


class Reactants:
    """A reactant's pole is the compartments that must be empty for its loss per head to have no bound."""

    def __init__(self, plan: OdePlan, demographic: bool, small: float) -> None:
        self._plan, self._tape, self._demographic, self._small = plan, plan.program, demographic, small
        self._masks = readings(plan.program, plan.tables.size)
        self._usual: dict[int, Interval] = {}
        arrows = [it for it in plan.network.transitions if it.arrow.kind == "mass action"]
        self._poles = {arrow: poles for arrow in arrows if (poles := self._poles_of(arrow))}
        self.drained = frozenset(state for poles in self._poles.values() for pole in poles.values() for state in pole)

    def _poles_of(self, arrow: net.Transition) -> dict[int, list[int]]:
        tape, masks, rate = self._tape, self._masks, self._tape.node(arrow.value)
        used = {state for it in arrow.outcomes for state, delta in arrow.change(it).items() if delta < 0}
        poles = {}
        for reactant in (it for it in sorted(used) if masks[rate] >> it & 1):
            places = tape.needs([rate])
            named = [(operation.name, tape.operands[it]) for it in places if (operation := tape.operations[it])]
            divisors = {masks[it[name == "over"]] for name, it in named if name in ("over", "power", "log", "log10")}
            for mask in sorted({1 << reactant, *divisors}, key=int.bit_count):
                empty = [it for it in self._plan.network.compartments if mask >> it & 1] if mask >> reactant & 1 else []
                order = sum(arrow.reactants.get(it, 0) for it in empty) - 1
                if empty and _doubles(*(self._most(places, empty, it) * it**order for it in _NEARLY_EMPTY)):
                    poles[reactant] = empty
                    break
        return poles

    def _most(self, places: Sequence[int], empty: Sequence[int], count: float) -> float:
        """The upper bound of the last of the places."""
        mask, ranges = sum(1 << it for it in empty), dict.fromkeys(empty, (count, count))
        with np.errstate(all="ignore"):
            for place in places:
                if place not in self._usual:
                    self._usual[place] = self._range(place, self._usual.__getitem__)
                if self._masks[place] & mask and place not in ranges:
                    ranges[place] = self._range(place, lambda it: ranges.get(it, self._usual[it]))
        return float(ranges[places[-1]][1])

    def _range(self, place: int, known: Callable[[int], Interval]) -> Interval:
        tape, network = self._tape, self._plan.network
        if place == tape.time:
            return network.start, _USUAL[1] if network.end is None else network.end
        if tape.is_constant(place):
            return tape.values[place], tape.values[place]
        operation, operands = tape.operations[place], [known(it) for it in tape.operands[place]]
        if operation is None or operation in (STEPS, RAMPS):
            return _USUAL
        return operands[0] if operation in (HOLD, HOLD_SIDE) else getattr(intervals, operation.name)(*operands)

    def mended(self, flows: Sequence[OdeTables]) -> list[OdeTables]:
        """Each round lets those who arrive pass through one more empty compartment."""
        tape, zero = self._tape, self._tape.literal(0.0)
        supplied = {it: tape.greater(it, zero) for poles in self._poles.values() for it in poles}
        for _ in range(len(supplied) + 1):
            mended = [self._flow(flows, place, supplied) for place in range(len(flows))]
            before, supplied = supplied, {}
            for state in before:
                gains = [
                    tape.times(tape.literal(float(it[state])), flux) for _, flux, it in mended if it.get(state, 0) > 0
                ]
                supplied[state] = tape.greater(tape.maximum(state, tape.total(gains)) if gains else state, zero)
            if supplied == before:
                break
        return mended

    def _flow(self, flows: Sequence[OdeTables], place: int, supplied: Mapping[int, int]) -> OdeTables:
        tape, (arrow, flux, changes) = self._tape, flows[place]
        if arrow is None or arrow.arrow.kind != "mass action":
            return flows[place]
        poles, rate = self._poles.get(arrow, {}), tape.node(arrow.value)
        if not poles and not (self._demographic and max(arrow.reactants.values(), default=0) > 1):
            return flows[place]
        firing = self._times_ways(rate, arrow, {})
        if poles:
            raised = self._raised(poles)
            mask = sum(1 << it for it in raised)
            known = {node: it for node, it in tape.known.items() if not self._masks[it] & mask}
            there = tape.node(arrow.value, known | raised)
            # A branch that gives a reactant back is not cut by the floor, so it needs somebody to be there.
            kept = self._times_ways(there, arrow, {it: raised[it] for it in poles if changes.get(it, 0) < 0})
            kept = reduce(tape.mass, (supplied[it] for it in poles), kept)
            firing = tape.choose(tape.greater(rate, tape.times(tape.literal(_RISE), there)), kept, firing)
        branch = sum(it[0] is arrow for it in flows[max(place - len(arrow.outcomes), 0) : place])
        flux = tape.mass(self._plan.shares[arrow][branch], firing) if arrow.outcomes[1:] else firing
        return arrow, flux, changes

    def _raised(self, poles: Mapping[int, Sequence[int]]) -> dict[int, int]:
        """Each compartment of a pole gains what they together lack of the negligible count."""
        tape, raised = self._tape, dict[int, int]()
        for pole in poles.values():
            lack = tape.maximum(tape.minus(tape.literal(self._small), tape.total(list(pole))), tape.literal(0.0))
            for state in pole:
                lifted = tape.plus(state, lack)
                raised[state] = tape.maximum(raised[state], lifted) if state in raised else lifted
        return raised

    def _times_ways(self, rate: int, arrow: net.Transition, counts: Mapping[int, int]) -> int:
        """`langevin` counts individuals, so a lone one cannot meet itself."""
        tape = self._tape
        for state, copies in arrow.reactants.items():
            rate = tape.times(tape.literal(1 / math.factorial(copies)), rate)
            for taken in range(copies):
                count = counts.get(state, state)
                if taken and self._demographic:
                    count = tape.maximum(tape.minus(count, tape.literal(float(taken))), tape.literal(0.0))
                rate = tape.mass(rate, count)
        return rate


def _doubles(first: float, second: float) -> bool:
    return 0 < 2 * first < second
