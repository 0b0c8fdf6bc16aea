"""Limits on the size of a model. Each is checked before the work that would take too long or too much memory."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from epidsl.diagnostics.collector import Fault
from epidsl.diagnostics.errors import ModelError
from epidsl.diagnostics.records import Span
from epidsl.ir.operations import backend_of
from epidsl.model import expressions as ex
from epidsl.model.expressions import Expr
from epidsl.model.spec import Assignment, Formula, Repeat, Spec, trigger_formulas

MOST_MEMBERS = 1_000_000
MOST_COMBINATIONS = 10_000_000
MOST_OPERANDS = 1000
MOST_REACTANTS = 100
_MOST_DIGITS = 4000
_DEEPEST_WRITTEN_OUT, _LARGEST_WRITTEN_OUT = 100, 100_000


def too_many_copies(span: Span) -> Fault:
    message = f"this stands for more than {MOST_MEMBERS:,} members, arrows or events"
    return Fault("E0308", span, message, "use smaller indices, or fewer in one statement")


def too_many_combinations(span: Span) -> Fault:
    message = f"written out, the model has more than {MOST_COMBINATIONS:,} members, arrows and terms"
    return Fault("E0308", span, message, "use smaller indices, or fewer in one statement")


class Extent:
    """A lower bound on the size of the expanded model, from the sizes of its indices alone."""

    def __init__(self, spec: Spec) -> None:
        self._unfiltered: dict[tuple[str, ...], Span] = {}
        self._loops: dict[object, tuple[tuple[str, ...], Span]] = {}
        for span, repeat, formulas in _statements(spec) if spec.indices else ():
            if repeat.indices:
                self._loops[span] = repeat.indices, span
                self._unfiltered |= {} if repeat.where else {repeat.indices: span}
            for formula in filter(None, formulas):
                self._add_sums(formula.expr, formula, set(repeat.indices if repeat.where else ()))

    def _add_sums(self, expr: Expr, formula: Formula, filtered: set[str]) -> None:
        if isinstance(expr, ex.Total):
            outer = [index for index in ex.free_indices(expr) if index not in filtered]
            self._loops[expr] = (*outer, *expr.indices), formula.place(expr)
            filtered = filtered if expr.condition.is_Number else filtered.union(expr.indices)
        for operand in ex.operands(expr):
            self._add_sums(operand, formula, filtered)

    def check(self, domains: Mapping[str, Sequence[object]]) -> None:
        """An index whose values are not known yet counts as 1."""

        def size(indices: tuple[str, ...]) -> int:
            return math.prod(len(domains[index]) for index in indices if index in domains)

        for indices, span in self._unfiltered.items():
            if size(indices) > MOST_MEMBERS:
                raise too_many_copies(span)
        sizes = Counter({key: size(indices) for key, (indices, _) in self._loops.items()})
        if sizes.total() > MOST_COMBINATIONS:
            raise too_many_combinations(self._loops[sizes.most_common(1)[0][0]][1])


def _statements(spec: Spec) -> Iterator[tuple[Span, Repeat, Sequence[Formula | None]]]:
    for family in spec.families.values():
        yield family.span, family.repeat, family.assignment.formulas() if family.assignment else ()
    for init in spec.inits:
        yield init.span, init.repeat, init.formulas()
    for arrow in spec.arrows:
        yield arrow.span, arrow.repeat, [arrow.value, *(branch.probability for branch in arrow.branches)]
    for event in spec.events:
        yield event.span, event.repeat, [*trigger_formulas(event.trigger), *(action.amount for action in event.actions)]
    for action in (action for phase in spec.phases for action in phase.actions):
        yield action.span, action.repeat, [action.amount]
    for noise in spec.noises:
        yield noise.span, noise.repeat, [size for _, size in noise.terms]


@cache
def refusing_towers(maths: Any) -> Any:
    """The same arithmetic, but a power such as `9^9^9`, which algebra would try to work out, is an `OverflowError`."""

    def power(base: Any, exponent: Any) -> Any:
        result = maths.power(base, exponent)
        if np.isinf(result).any() and np.any(exponent * np.log10(np.abs(base) + (base == 0)) > _MOST_DIGITS):
            raise OverflowError
        return result

    return backend_of(lambda operation: power if operation.name == "power" else getattr(maths, operation.name))


def tower(span: Span) -> Fault:
    return Fault("E0209", span, f"a power here has more than {_MOST_DIGITS:,} digits", "keep numbers below 1e308")


def check_written_out(spec: Spec, order: Sequence[str], assignments: Mapping[str, Sequence[Assignment]]) -> None:
    """Limits the size of expressions with every let and derived parameter substituted, as only algebra needs them."""
    # The depth and the size of each name's expression, and whether it is a sum that would merge into another.
    known: dict[str, tuple[int, int, bool]] = {}

    def measure(expr: Expr) -> tuple[int, int, bool]:
        if isinstance(expr, ex.Curve):
            return 1, 1, False
        if isinstance(expr, ex.Reference):
            return known.get(expr.name, (0, 1, False))
        parts = [measure(operand) for operand in ex.operands(expr)]
        depth = max((depth + (not (is_sum and expr.is_Add)) for depth, _, is_sum in parts), default=0)
        return depth, 1 + sum(size for _, size, _ in parts), expr.is_Add

    def checked(formula: Formula) -> tuple[int, int, bool]:
        depth, size, _ = found = measure(formula.expr)
        if depth > _DEEPEST_WRITTEN_OUT or size > _LARGEST_WRITTEN_OUT:
            is_large = size > _LARGEST_WRITTEN_OUT
            excess = f"{_LARGEST_WRITTEN_OUT:,} parts" if is_large else f"{_DEEPEST_WRITTEN_OUT} levels"
            message = f"with its lets and params written out, this has more than {excess}, too many for algebra"
            fix = "shorten the chain of definitions; the model can be run as it is"
            raise ModelError([Fault("E0309", formula.span, message, fix).diagnostic])
        return found

    for name in order:
        if name in spec.families and spec.families[name].kind not in ("compartment", "var"):
            found = [checked(formula) for given in assignments[name] for formula in given.formulas()] or [(0, 1, False)]
            depth, size, is_sum = map(max, zip(*found, strict=True))
            # Constants are written out by recursion, so each link of a chain of them is a level.
            known[name] = (depth, size, is_sum) if spec.reads[name] else (depth + (size == 1), size, False)
    for _, _, formulas in _statements(spec):
        for formula in filter(None, formulas):
            checked(formula)
