"""The values of a model at one state and time within a step, and their derivatives along any direction."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

from epidsl.codegen.flow_source import NUMBERS
from epidsl.codegen.flow_tape import Tape
from epidsl.codegen.noise_program import Program
from epidsl.model.expressions import Expr, fold
from epidsl.runtime.flow.records import HOLD, HOLD_SIDE, MASS, RAMPS, STEPS, TIMES
from epidsl.runtime.noise.records import CALLED
from epidsl.symbolic.derivatives import OPERANDS, partials

NAMES = {number: name for name, number in NUMBERS.items()} | {MASS: "times"}
COMPARISONS = frozenset(NUMBERS[name] for name in ("less", "at_most", "greater", "at_least"))
_JUMPS = ("floor", "ceil", "negation", "equal", "both", "either", "mod")
_FLAT = COMPARISONS | {STEPS, RAMPS, HOLD, HOLD_SIDE, *(NUMBERS[name] for name in _JUMPS)}

_partials = cache(partials)


def readings(tape: Tape, size: int) -> list[int]:
    """For each place, a bit for each of the unknowns that it is computed from, and bit `size` for the time."""
    masks = [1 << place if place <= size else 0 for place in range(len(tape.values))]
    for place in tape.instructions:
        for operand in tape.operands(place):
            masks[place] |= masks[operand]
    return masks


class Stage:
    """`inputs` has the program's places for the unknowns and then for the time. Indexing takes a place of the tape."""

    def __init__(self, program: Program, tape: Tape, masks: Sequence[int], inputs: Sequence[int]) -> None:
        self.inputs = inputs
        self._program, self._tape, self._masks = program, tape, masks
        self._places = dict(enumerate(inputs))

    def _in_order(self, root: int, is_wanted: Callable[[int], object]) -> list[int]:
        seen = {root} if is_wanted(root) else set()
        pending = list(seen)
        while pending:
            fresh = {it for it in self._tape.operands(pending.pop()) if it not in seen and is_wanted(it)}
            seen |= fresh
            pending += fresh
        return sorted(seen)

    def __getitem__(self, root: int) -> int:
        for place in self._in_order(root, lambda it: it not in self._places):
            self._places[place] = self._lower(place)
        return self._places[root]

    def _lower(self, place: int) -> int:
        program, tape = self._program, self._tape
        if place not in tape.instructions:
            return program.constant(tape.values[place])
        operation, operands = tape.instructions[place][0], [self._places[it] for it in tape.operands(place)]
        if operation in (STEPS, RAMPS):
            return program.emit(CALLED + operation, *operands, program.constant(tape.instructions[place][2]))
        if operation in (HOLD, HOLD_SIDE):
            return operands[0]
        return getattr(program, "mass" if operation in (TIMES, MASS) else NAMES[operation])(*operands)

    def along(self, direction: Mapping[int, int]) -> Callable[[int], int]:
        """The derivative of any place of the tape, as the inputs change at the rates that `direction` has."""
        program, tape, slopes = self._program, self._tape, dict(direction)
        moved = sum(1 << place for place in direction)

        def derivative(root: int) -> int:
            for place in self._in_order(root, lambda it: it not in slopes and self._masks[it] & moved):
                slopes[place] = self._chain(place, [slopes.get(it, program.zero) for it in tape.operands(place)])
            return slopes.get(root, program.zero)

        return derivative

    def _chain(self, place: int, slopes: list[int]) -> int:
        program, (operation, *operands) = self._program, self._tape.instructions[place]
        if operation in _FLAT:
            return program.zero
        name = NAMES[operation]
        if name in ("plus", "minus"):
            return getattr(program, name)(*slopes)

        def leaf(part: Expr) -> Any:
            return self[operands[OPERANDS.index(part)]] if part.is_Symbol else program.constant(float(part))

        return program.total(
            program.mass(fold(partial, program, leaf), slope)
            for partial, slope in zip(_partials(name, len(operands)), slopes, strict=True)
            if slope != program.zero
        )
