"""What a `->` arrow does under `sde` and `langevin` as its reactants run out.

With a rate such as 100/S the flow does not fade as S empties: it is 100 just above 0, and 0 there. An inflow would
make the steps chatter between the two. So below a negligible count the flow keeps the value that it has at that count,
for as long as anybody is there or arrives, and the floor at 0 cuts it down to those who do (Filippov's solution).
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce

import numpy as np

from epidsl.ir.backends.table import HOLD, HOLD_SIDE, RAMPS, STEPS
from epidsl.ir.forms import intervals
from epidsl.ir.forms.intervals import Interval
from epidsl.methods.ode.plan import OdePlan
from epidsl.methods.sde.program import dependency_masks
from epidsl.model import network as net

# The transition, if there is one; the register of the flow through one of its branches; and what that changes.
Flow = tuple[net.Transition | None, int, dict[int, float]]

# A loss per head has no bound if it doubles between these two counts, with all other states in the usual range.
_NEARLY_EMPTY, _USUAL = (1e-20, 1e-60), (1e-3, 1e12)
# The flow is kept only while the rate is greater than at the negligible count by this factor.
_RISE = 1.01


class Reactants:
    """A reactant's pole is the compartments that must be empty for its loss per head to have no bound."""

    def __init__(self, plan: OdePlan, demographic: bool, small: float) -> None:
        self._plan, self._model, self._demographic, self._small = plan, plan.program, demographic, small
        self._masks = dependency_masks(plan.program, plan.tables.size)
        self._usual: dict[int, Interval] = {}
        arrows = [arrow for arrow in plan.network.transitions if arrow.arrow.kind == "mass action"]
        self._poles = {arrow: poles for arrow in arrows if (poles := self._poles_of(arrow))}
        self.drained = frozenset(state for poles in self._poles.values() for pole in poles.values() for state in pole)

    def _poles_of(self, arrow: net.Transition) -> dict[int, list[int]]:
        model, masks, rate = self._model, self._masks, self._model.node(arrow.value)
        used = {state for outcome in arrow.outcomes for state, delta in arrow.change(outcome).items() if delta < 0}
        poles = {}
        for reactant in (state for state in sorted(used) if masks[rate] >> state & 1):
            registers = model.needs([rate])
            named = [(operation.name, model.operands[at]) for at in registers if (operation := model.operations[at])]
            divisors = {
                masks[operands[name == "over"]] for name, operands in named if name in ("over", "power", "log", "log10")
            }
            for mask in sorted({1 << reactant, *divisors}, key=int.bit_count):
                empty = [state for state in self._plan.network.compartments if mask >> state & 1]
                order = sum(arrow.reactants.get(state, 0) for state in empty) - 1
                losses = (self._most(registers, empty, count) * count**order for count in _NEARLY_EMPTY)
                if mask >> reactant & 1 and 0 < 2 * next(losses) < next(losses):
                    poles[reactant] = empty
                    break
        return poles

    def _most(self, registers: Sequence[int], empty: Sequence[int], count: float) -> float:
        """The upper bound of the last of the registers."""
        mask, ranges = sum(1 << state for state in empty), dict.fromkeys(empty, (count, count))
        with np.errstate(all="ignore"):
            for register in registers:
                if register not in self._usual:
                    self._usual[register] = self._range(register, self._usual.__getitem__)
                if self._masks[register] & mask and register not in ranges:
                    ranges[register] = self._range(register, lambda at: ranges.get(at, self._usual[at]))
        return float(ranges[registers[-1]][1])

    def _range(self, register: int, known: Callable[[int], Interval]) -> Interval:
        model, network = self._model, self._plan.network
        if register == model.time:
            return network.start, _USUAL[1] if network.end is None else network.end
        if model.is_constant(register):
            return model.values[register], model.values[register]
        operation, operands = model.operations[register], [known(operand) for operand in model.operands[register]]
        if operation is None or operation in (STEPS, RAMPS):
            return _USUAL
        return operands[0] if operation in (HOLD, HOLD_SIDE) else getattr(intervals, operation.name)(*operands)

    def corrected(self, flows: Sequence[Flow]) -> list[Flow]:
        """Each round lets those who arrive pass through one more empty compartment."""
        model, zero = self._model, self._model.literal(0.0)
        supplied = {state: model.greater(state, zero) for poles in self._poles.values() for state in poles}
        for _ in range(len(supplied) + 1):
            corrected = [self._flow(flows, index, supplied) for index in range(len(flows))]
            before, supplied = supplied, {}
            for state in before:
                changed = ((flux, float(changes.get(state, 0))) for _, flux, changes in corrected)
                gains = [model.times(model.literal(delta), flux) for flux, delta in changed if delta > 0]
                supplied[state] = model.greater(model.maximum(state, model.total(gains)) if gains else state, zero)
            if supplied == before:
                break
        return corrected

    def _flow(self, flows: Sequence[Flow], index: int, supplied: Mapping[int, int]) -> Flow:
        model, (arrow, flux, changes) = self._model, flows[index]
        if arrow is None or arrow.arrow.kind != "mass action":
            return flows[index]
        poles, rate = self._poles.get(arrow, {}), model.node(arrow.value)
        if not poles and not (self._demographic and max(arrow.reactants.values(), default=0) > 1):
            return flows[index]
        firing = self._times_ways(rate, arrow, {})
        if poles:
            raised = self._raised(poles)
            mask = sum(1 << state for state in raised)
            known = {node: at for node, at in model.known.items() if not self._masks[at] & mask}
            there = model.node(arrow.value, known | raised)
            # A branch that gives a reactant back is not cut by the floor, so it needs somebody to be there.
            taken = {state: raised[state] for state in poles if changes.get(state, 0) < 0}
            kept = self._times_ways(there, arrow, taken)
            kept = reduce(model.mass, (supplied[state] for state in poles), kept)
            firing = model.choose(model.greater(rate, model.times(model.literal(_RISE), there)), kept, firing)
        branch = sum(flow[0] is arrow for flow in flows[max(index - len(arrow.outcomes), 0) : index])
        flux = model.mass(self._plan.shares[arrow][branch], firing) if arrow.outcomes[1:] else firing
        return arrow, flux, changes

    def _raised(self, poles: Mapping[int, Sequence[int]]) -> dict[int, int]:
        """Each compartment of a pole gains what they together lack of the negligible count."""
        model, raised = self._model, dict[int, int]()
        for pole in poles.values():
            lack = model.maximum(model.minus(model.literal(self._small), model.total(list(pole))), model.literal(0.0))
            for state in pole:
                lifted = model.plus(state, lack)
                raised[state] = model.maximum(raised[state], lifted) if state in raised else lifted
        return raised

    def _times_ways(self, rate: int, arrow: net.Transition, counts: Mapping[int, int]) -> int:
        """`langevin` counts individuals, so a lone one cannot meet itself."""
        model = self._model
        for state, copies in arrow.reactants.items():
            rate = model.times(model.literal(1 / math.factorial(copies)), rate)
            for taken in range(copies):
                count = counts.get(state, state)
                if taken and self._demographic:
                    count = model.maximum(model.minus(count, model.literal(float(taken))), model.literal(0.0))
                rate = model.mass(rate, count)
        return rate
