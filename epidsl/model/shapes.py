"""Splits expressions into shapes: arithmetic on numbered slots, such as `a0 * a1 / a2`, and what fills the slots.

Members of a family share a shape, and so do arrows that are written alike. Only shapes are compiled, so the amount of
code does not grow with the number of members or depend on the parameters.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache

import sympy

from epidsl.diagnostics.records import Span
from epidsl.model import expressions as ex
from epidsl.model.expressions import Expr
from epidsl.model.spec import Formula, Spec
from epidsl.model.usage import reads_of

_LONGEST_INLINE_SUM = 8
# A part with more operands than this gets a node of its own, as if a let named it.
_LARGEST_INLINE_PART = 100


def slot(position: int) -> sympy.Symbol:
    return sympy.Symbol(f"a{position}")


def slot_position(symbol: Expr) -> int:
    return int(symbol.name[1:])


PRODUCT = ex.multiply((slot(0), slot(1)))


@dataclass(frozen=True)
class Factored:
    """A `sum` as `outside * sum(weight * term)`, where the weight is constant and the term lacks one of its indices."""

    outside: Expr | None
    weight: Expr
    term: Expr


def _factors(expr: Expr) -> list[Expr]:
    if ex.is_negated(expr):
        return [ex.negated(sympy.S.One), *_factors(expr.args[1])]
    return [factor for part in expr.args for factor in _factors(part)] if expr.is_Mul else [expr]


def _product(factors: list[Expr]) -> Expr:
    """The numerator comes first, as a shape has no slot for the 1 in `1/N`."""
    ordered = sorted(factors, key=ex.is_reciprocal)
    ordered = ordered if ordered and not ex.is_reciprocal(ordered[0]) else [sympy.S.One, *ordered]
    return ex.multiply(ordered) if ordered[1:] else ordered[0]


class Shapes:
    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self.reads = cache(lambda expr: reads_of(expr, spec.reads))
        self.cut = cache(self._cut)
        self.factored = cache(self._factored)
        self.is_guard = cache(self._is_guard)
        self._is_headcount = cache(self._adds_compartments)
        self._size = cache(lambda expr: sum(map(self._size, ex.operands(expr))) if self.has_shape(expr) else 1)

    def is_sum(self, expr: Expr) -> bool:
        """Whether this `+` gets a node of its own: it is long, or adds compartments and can be kept by increments."""
        return expr.is_Add and (len(expr.args) > _LONGEST_INLINE_SUM or self._is_headcount(expr))

    def _adds_compartments(self, expr: Expr) -> bool:
        if isinstance(expr, ex.Reference):
            return self.reads(expr) == {"compartment"}
        if isinstance(expr, ex.Total):
            return self._is_headcount(expr.body)
        return expr.is_Add and all(map(self._is_headcount, expr.args))

    def _is_guard(self, expr: Expr) -> bool:
        """Whether this is an `if` that indices decide. Its other side may name members that do not exist."""
        if not (isinstance(expr, ex.Apply) and expr.name == "choose"):
            return False
        return not self.reads(expr.operands[0]) and bool(ex.free_indices(expr.operands[0]))

    def _factored(self, total: Expr) -> Factored | None:
        """The sum as a matrix times a vector, if it has that form, as `sum(M[p,q] * I[q] / N[q] for q)` does."""
        if not isinstance(total, ex.Total) or not self.reads(total).isdisjoint(("law", "column")):
            return None
        factors, summed = _factors(total.body), set(total.indices)
        outside = [factor for factor in factors if summed.isdisjoint(ex.free_indices(factor))]
        inside = [factor for factor in factors if not summed.isdisjoint(ex.free_indices(factor))]
        of_terms = summed.union(*(ex.free_indices(factor) for factor in inside if self.reads(factor)))
        weights = [factor for factor in inside if not of_terms.issuperset(ex.free_indices(factor))]
        term = _product([factor for factor in inside if of_terms.issuperset(ex.free_indices(factor))])
        if not self.reads(term) or (not weights and of_terms.issuperset(ex.free_indices(total.condition))):
            return None
        return Factored(_product(outside) if outside else None, _product(weights), term)

    def has_shape(self, expr: Expr) -> bool:
        return ex.is_arithmetic(expr) and bool(self.reads(expr)) and not self.is_sum(expr) and not self.is_guard(expr)

    def _cut(self, expr: Expr) -> tuple[Expr, tuple[Expr, ...]]:
        """The shape of an expression that has one, and what fills its slots."""
        fillings: list[Expr] = []

        def shape_of(part: Expr) -> Expr:
            if ex.is_reciprocal(part):
                return ex.reciprocal(shape_of(part.args[0]))
            if not self.has_shape(part) or (part is not expr and self._size(part) > _LARGEST_INLINE_PART):
                fillings.append(part)
                return slot(len(fillings) - 1)
            if ex.is_negated(part):
                return ex.negated(shape_of(part.args[1]))
            inner = [shape_of(operand) for operand in ex.operands(part)]
            return ex.Apply.of(part.name, *inner) if isinstance(part, ex.Apply) else part.func(*inner, evaluate=False)

        return shape_of(expr), tuple(fillings)

    def within(self, formulas: Iterable[Formula]) -> dict[Expr, list[Span]]:
        """Every shape that the formulas may need, directly or through lets, with the spans where it is written."""
        found: dict[Expr, list[Span]] = {}
        pending, opened = list(formulas), set()
        for formula in pending:
            for part in self._pieces(formula.expr):
                if self.has_shape(part):
                    found.setdefault(self.cut(part)[0], []).append(formula.span)
                elif form := self.factored(part):
                    # Whether the sum is large enough to be factored depends on the parameters, and the code must not.
                    pending += [Formula(own, formula.span) for own in (form.term, form.outside) if own is not None]
                    if form.outside is not None:
                        found.setdefault(PRODUCT, []).append(formula.span)
                elif isinstance(part, ex.Reference) and part.name not in opened:
                    opened.add(part.name)
                    family = self._spec.families[part.name]
                    pending += [family.formula] if family.kind in ("let", "observe", "random") else []
        return found

    def _pieces(self, expr: Expr) -> Iterator[Expr]:
        if self.reads(expr):
            yield expr
            for part in self.cut(expr)[1] if self.has_shape(expr) else ex.operands(expr):
                yield from self._pieces(part)
