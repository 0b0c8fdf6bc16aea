"""Finds the long weighted sums in a program, such as the rows of a contact matrix times a vector.

To compute them as such reassociates them, so the result differs from the program's by rounding.
"""

import math
from collections import Counter
from collections.abc import Container, Mapping, Sequence

from epidsl.ir.program import Program

# The weight of each register in a sum.
Weights = dict[int, float]
# A sum that has several users is written into each only if it has so few terms.
_SHARED, _LONG = 2, 12


def long_sums(program: Program, roots: Sequence[int]) -> dict[int, Weights]:
    """The registers that are sums of many others times literals. Some are part of another, and are not needed."""
    needed = program.needs(roots)
    users = Counter([*roots, *roots, *(operand for register in needed for operand in program.operands[register])])
    sums: dict[int, Weights] = {}
    for register in needed:
        parts = []
        for operand, factor in _as_sum(program, register):
            if operand in sums and users[operand] == 1:
                inner = sums.pop(operand)
            else:
                inner = dict(sums[operand]) if 0 < len(sums.get(operand, ())) <= _SHARED else {operand: 1.0}
            parts.append(inner if factor == 1 else {term: factor * weight for term, weight in inner.items()})
        if parts:
            *smaller, total = sorted(parts, key=len)
            for term, weight in (pair for part in smaller for pair in part.items()):
                total[term] = total.get(term, 0.0) + weight
            sums[register] = total
    return {register: weights for register, weights in sums.items() if len(weights) >= _LONG}


def needs(program: Program, roots: Sequence[int], sums: Mapping[int, Weights], given: Container[int] = ()) -> set[int]:
    """As `Program.needs`, where those sums are computed from their terms at once, and some values are `given`."""
    needed = set(roots)
    for register in range(max(roots, default=0), -1, -1):
        if register in needed and register not in given:
            needed.update(sums.get(register, program.operands[register]))
    return needed


def _as_sum(program: Program, register: int) -> list[tuple[int, float]]:
    """The operands with their factors, or nothing if the instruction is not linear."""
    operation, operands = program.operations[register], program.operands[register]
    name = operation.name if operation else ""
    if name in ("plus", "minus", "negative"):
        return list(zip(operands, {"plus": (1.0, 1.0), "minus": (1.0, -1.0), "negative": (-1.0,)}[name], strict=True))
    if name in ("times", "product", "mass", "over", "quotient"):
        divides = name in ("over", "quotient")
        for term, factor in (operands, operands[::-1])[: 1 if divides else 2]:
            if program.is_literal(factor) and math.isfinite(value := program.values[factor]) and value:
                return [(term, 1 / value if divides else value)]
    return []
