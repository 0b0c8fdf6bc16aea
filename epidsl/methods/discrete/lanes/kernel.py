"""Writes the machine code that takes runs through a list of moments, in each of which one routine acts on the state.

A routine is straight-line code. It is cut at its draws into loops over the runs, and a value that passes from one loop
to another is kept in a row of scratch memory. A run that fails a check notes which, and keeps its state from then on.
"""

from enum import IntEnum
from typing import Any, NamedTuple

from llvmlite import ir

from epidsl.runtime.simd.code import POINTER, WIDTH, WORD, Code, Vector, declare
from epidsl.runtime.simd.functions import FORMS
from epidsl.runtime.simd.samplers import COUNTS_A_DRAW, LANES, SAMPLERS, SIGNATURE

# The leaves of a routine: a row of the state, a number of the moment's part of the table, and a float in hexadecimal.
STATE, TABLE, LITERAL = "state", "table", "literal"
# In place of a routine's number, this writes a row of the output.
RECORD = -1
ARGUMENTS = 10
# The draws that a routine may have.
MOST_DRAWS = 1 << 12


class Row(IntEnum):
    """The first rows of the state. FAULT has the failed check, counted from 1, or else 0."""

    ORIGIN = 0
    KEY = 1
    FAULT = 2
    FAULTY_VALUE = 3
    FAULTY_MOMENT = 4
    FIRED = 5
    NODES = 6


class Check(NamedTuple):
    """`value` must lie between the two bounds, unless `gate` is 0. A failure reports `shown`."""

    value: int
    low: float
    high: float
    gate: int | None
    shown: int


class Routine(NamedTuple):
    """An instruction is a name and its operands, which are numbers of earlier instructions unless it is a leaf."""

    instructions: tuple[tuple, ...]
    checks: tuple[Check, ...]
    # Pairs of a row of the state and its new value.
    updates: tuple[tuple[int, int], ...]


class Kernel(NamedTuple):
    routines: tuple[Routine, ...]
    recorded: tuple[int, ...]

    @property
    def scratch_size(self) -> int:
        return LANES * max(len(routine.instructions) for routine in self.routines) + 1


def write(module: ir.Module, kernel: Kernel) -> None:
    """`advance` takes so many runs through the moments from `first` to before `last`.

    `moments` has three words for each: the routine; where its numbers begin in the table, or its row in a run's
    output; and its serial number, which picks its random numbers and does not count the outputs.
    """
    code = Code(
        module, "advance", [POINTER, WORD, WORD, POINTER, WORD.as_pointer(), WORD, WORD, POINTER, POINTER, WORD]
    )
    builder, (state, stride, runs, scratch, moments, first, last, table, output, run_size) = (
        code.builder,
        code.arguments,
    )
    kinds = [POINTER, WORD, WORD, POINTER, POINTER, WORD]
    functions = [
        _RoutineWriter(Code(module, f"routine{k}", kinds), one).write() for k, one in enumerate(kernel.routines)
    ]
    with code.each(runs, LANES) as run:
        left = builder.sub(runs, run)
        lanes = builder.select(builder.icmp_signed("<", left, WORD(LANES)), left, WORD(LANES))
        with code.each(builder.sub(last, first)) as passed:
            moment = builder.add(first, passed)
            number, offset, serial = (builder.load(code.at(moments, builder.mul(moment, WORD(3)), k)) for k in range(3))
            for k, function in enumerate(functions):
                with builder.if_then(builder.icmp_signed("==", number, WORD(k))):
                    builder.call(
                        function, [code.at(state, run), stride, lanes, scratch, code.at(table, offset), serial]
                    )
            with builder.if_then(builder.icmp_signed("==", number, WORD(RECORD))), code.each(lanes) as lane:
                target = code.at(output, builder.mul(builder.add(run, lane), run_size), offset)
                for column, row in enumerate(kernel.recorded):
                    value = builder.load(code.at(state, builder.mul(stride, WORD(row)), run, lane))
                    builder.store(value, code.at(target, column))
    builder.ret_void()


class _RoutineWriter:
    def __init__(self, code: Code, routine: Routine) -> None:
        self._code, self._routine = code, routine
        self._state, self._stride, self._lanes, self._scratch, self._table, self._moment = code.arguments
        self._operands = [() if name in (STATE, TABLE, LITERAL) else rest for name, *rest in routine.instructions]
        # An instruction's depth is the most draws on any path to it. It is computed in the loop of that number.
        self._depths: list[int] = []
        for (name, *_), operands in zip(routine.instructions, self._operands, strict=True):
            self._depths.append(max((self._depths[k] for k in operands), default=0) + (name in SAMPLERS))
        self._rows: dict[int, int] = {}
        self._known: dict[int, Vector] = {}
        self._lane: Any = None

    def write(self) -> ir.Function:
        code, routine, depths = self._code, self._routine, self._depths
        draws = [k for k, (name, *_) in enumerate(routine.instructions) if name in SAMPLERS]
        deepest = max(depths, default=0)
        results = {value for _, value in routine.updates}
        results.update(k for check in routine.checks for k in (check.value, check.gate, check.shown) if k is not None)
        later = {k for k in results if depths[k] < deepest}
        later.update(k for user, operands in enumerate(self._operands) for k in operands if depths[k] < depths[user])
        # Leaves are read afresh in every loop, but a sampler needs its arguments in rows.
        kept = {k for k in later if self._operands[k]} | {k for draw in draws for k in self._operands[draw]}
        for depth in range(deepest):
            if stored := sorted(k for k in kept.difference(draws) if depths[k] == depth):
                with code.each(self._lanes, WIDTH) as self._lane:
                    self._known = {}
                    for k in stored:
                        code.store(self._value(k), self._row(k), self._lane)
            for number, draw in enumerate(draws):
                if depths[draw] == depth + 1:
                    self._draw(draw, number)
        with code.each(self._lanes, WIDTH) as self._lane:
            self._known = {}
            self._commit()
        code.builder.ret_void()
        return code.function

    def _row(self, instruction: int) -> Any:
        return self._code.at(self._scratch, LANES * self._rows.setdefault(instruction, len(self._rows)))

    def _state_row(self, row: int) -> Any:
        return self._code.at(self._state, self._code.builder.mul(self._stride, WORD(int(row))))

    def _value(self, root: int) -> Vector:
        code, needed, pending = self._code, set[int](), [root]
        while pending:
            if (k := pending.pop()) not in self._known and k not in needed:
                needed.add(k)
                pending += () if k in self._rows else self._operands[k]
        for k in sorted(needed):
            name, *rest = self._routine.instructions[k]
            if k in self._rows or name == STATE:
                value = code.load(self._row(k) if k in self._rows else self._state_row(rest[0]), self._lane)
            elif name == TABLE:
                value = code.broadcast(code.builder.load(code.at(self._table, rest[0])))
            elif name == LITERAL:
                value = code.floats(float.fromhex(rest[0]))
            else:
                value = FORMS[name](*(self._known[operand] for operand in rest))
            self._known[k] = value
        return self._known[root]

    def _draw(self, instruction: int, number: int) -> None:
        builder = self._code.builder
        counter = builder.add(builder.mul(self._moment, WORD(MOST_DRAWS * COUNTS_A_DRAW)), WORD(number * COUNTS_A_DRAW))
        rows = [self._row(k) for k in (instruction, *self._operands[instruction], instruction, instruction)[:3]]
        function = declare(builder.module, self._routine.instructions[instruction][0], SIGNATURE)
        builder.call(function, [self._lanes, counter, self._state_row(Row.ORIGIN), self._state_row(Row.KEY), *rows])

    def _commit(self) -> None:
        code, routine = self._code, self._routine

        def load(row: int) -> Vector:
            return code.load(self._state_row(row), self._lane)

        def store(values: list[tuple[int, Vector]], where: Vector | None = None) -> None:
            for row, value in values:
                code.store(where.choose(value, load(row)) if where else value, self._state_row(row), self._lane)

        is_sound = was_sound = load(Row.FAULT).equals(0.0)
        outcomes = []
        for check in routine.checks:
            value = self._value(check.value)
            passes = (value >= check.low) & (value <= check.high)
            passes = passes if check.gate is None else passes | self._value(check.gate).equals(0.0)
            is_sound &= passes
            outcomes.append((passes, self._value(check.shown)))
        updates = [(row, self._value(value)) for row, value in routine.updates]
        with code.builder.if_else((~is_sound).any(), likely=False) as (some_fail, all_pass):
            with some_fail:
                store(updates, is_sound)
                moment = code.broadcast(code.builder.sitofp(self._moment, ir.DoubleType()))
                for number, (passes, shown) in reversed(list(enumerate(outcomes, 1))):
                    fault = [(Row.FAULT, code.floats(number)), (Row.FAULTY_VALUE, shown), (Row.FAULTY_MOMENT, moment)]
                    store(list(fault), was_sound & ~passes)
            with all_pass:
                store(updates)
