"""Compiles the instructions of a step to vector code, which keeps values in registers in place of rows.

The arithmetic is the interpreter's to the bit. Instructions without a vector form are left to the interpreter.
"""

import math
from collections.abc import Callable, Collection
from itertools import groupby

import numpy as np
from llvmlite import ir

from epidsl.methods.sde.kernel import records as op
from epidsl.runtime.simd import machine
from epidsl.runtime.simd.code import POINTER, WIDTH, WORD, Code, Vector
from epidsl.runtime.simd.functions import FORMS

# Longer code takes seconds to compile, and a shorter stretch gains nothing.
_MOST_INSTRUCTIONS, _SHORTEST_STRETCH = 3000, 4

_NAMED = ("mass", "plus", "minus", "over", "minimum", "maximum", "less")
_FORMS: dict[int, tuple[int, Callable[..., Vector]]] = {
    **{getattr(op, name.upper()): (2, FORMS[name]) for name in _NAMED},
    **{getattr(op, name.upper()): (1, FORMS[name]) for name in ("absolute", "sqrt", "ceil")},
    op.TIMES: (2, lambda a, b: a * b),
    op.ACCRUE: (3, lambda a, b, c: a * b + c),
    op.DEDUCT: (3, lambda a, b, c: c - a * b),
    op.FINITE: (1, lambda a: (abs(a) < math.inf).choose(a, 0.0)),
    op.WIDEN: (2, lambda a, b: ((a < abs(b)) & (abs(b) < math.inf)).choose(abs(b), a)),
}

# Instructions, and the positions among them of those whose results must be stored.
Stretch = tuple[tuple[tuple[int, ...], ...], tuple[int, ...]]


def compile_step(
    code: np.ndarray, results: Collection[int], stride: int
) -> tuple[list[int], machine.VectorCode] | None:
    """Code in which a COMPILED instruction stands for each stretch, and the function that those call.

    `results` are the rows that are read after the step.
    """
    instructions = [tuple(row) for row in code.reshape(-1, 5).tolist()]
    if len(instructions) > _MOST_INSTRUCTIONS:
        return None
    parts = [(has_form, tuple(part)) for has_form, part in groupby(instructions, lambda row: row[0] in _FORMS)]
    live, stretches, shorter = set(results), list[Stretch](), list[tuple[int, ...]]()
    for has_form, part in reversed(parts):
        if has_form and len(part) >= _SHORTEST_STRETCH:
            last_writers = {row[1]: position for position, row in enumerate(part)}
            shorter.append((op.COMPILED, len(stretches), 0, 0, 0))
            stretches.append((part, tuple(sorted(last_writers[row] for row in live & last_writers.keys()))))
        else:
            shorter += reversed(part)
        for opcode, target, *operands in reversed(part):
            live.discard(target)
            live.update(operands[: _FORMS[opcode][0]] if has_form else operands)
    return [word for row in reversed(shorter) for word in row], machine.load(
        _write, (tuple(stretches), stride), 3, False
    )


def _write(module: ir.Module, description: tuple[tuple[Stretch, ...], int]) -> None:
    """`advance` takes the number of a stretch, that of the lanes, and the cells."""
    code, (stretches, stride) = Code(module, "advance", [WORD, WORD, POINTER]), description
    builder, (which, lanes, cells) = code.builder, code.arguments
    for number, (instructions, stored) in enumerate(stretches):
        with builder.if_then(builder.icmp_signed("==", which, WORD(number))), code.each(lanes, WIDTH) as lane:
            first, known = code.at(cells, lane), dict[int, Vector]()
            for position, (opcode, target, *operands) in enumerate(instructions):
                arity, form = _FORMS[opcode]
                known[target] = form(*(known.get(row) or code.load(first, stride * row) for row in operands[:arity]))
                if position in stored:
                    code.store(known[target], first, stride * target)
    builder.ret_void()
