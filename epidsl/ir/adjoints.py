"""Reverse-mode automatic differentiation, as a pass from IR to IR.

The adjoint of a value is the derivative of the result by it. From the last instruction to the first, v = f(a, b) adds
(∂f/∂a) times the adjoint of v to that of a, and likewise for b. So a gradient costs a few times as much as the result,
however many inputs there are. See Griewank and Walther, Evaluating Derivatives (2008), chapter 3.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable

from epidsl.ir.derivatives import Derivative
from epidsl.ir.program import Program


def followers(program: Program, sources: Iterable[int]) -> set[int]:
    """The sources, and all that is computed from them."""
    found = set(sources)
    for register, operands in enumerate(program.operands):
        if not found.isdisjoint(operands):
            found.add(register)
    return found


def adjoints(
    program: Program, seeds: Iterable[tuple[int, int]], inputs: Collection[int], is_finite: bool = False
) -> dict[int, int]:
    """The adjoint of each input that has one. `seeds` pairs each result with its adjoint.

    An adjoint of 0 stays 0 beside an undefined derivative, as in the untaken branch of an `if`. That care is spared if
    every value `is_finite`.
    """
    active, derivative, terms = followers(program, inputs), Derivative(program, {}), defaultdict(list)
    zero, one, minus_one = map(program.literal, (0.0, 1.0, -1.0))
    for result, seed in seeds:
        terms[result].append(seed)
    found = {}
    for register in reversed(program.needs(list(terms), active.__contains__)):
        if register not in terms:
            continue
        adjoint = program.total(terms[register])
        if register in inputs:
            found[register] = adjoint
            continue
        for operand, partial in zip(program.operands[register], derivative.partials(register), strict=False):
            if operand not in active or partial == zero:
                continue
            if partial in (one, minus_one):
                terms[operand].append(adjoint if partial == one else program.negative(adjoint))
            elif adjoint == one:
                terms[operand].append(partial)
            else:
                is_plain = is_finite or (program.is_literal(partial) and abs(program.values[partial]) < 1e300)
                terms[operand].append((program.product if is_plain else program.mass)(partial, adjoint))
    return found
