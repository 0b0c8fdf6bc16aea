"""All solutions of polynomial equations in counts that are not negative, for params in general position.

The equations are factored, and split into cases by their factors. An unknown that occurs linearly is eliminated, and
where there is none the equations reduce one another's degrees. No step loses a solution, so the list is complete.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from epidsl.symbolic.field import Field, Poly, Ratio, TooHard, cleared, coefficients, indices_in, product_of, times
from epidsl.symbolic.signs import Signs

_MOST_STEPS = 3000
_MOST_TERMS = 3000
_MOST_DEGREE = 24
_MOST_COUPLED = 10


@dataclass(frozen=True)
class Solution:
    """`values` are in the unknowns that have none. One of those may be a root of `polynomial`; the rest are free."""

    values: dict[int, Ratio]
    polynomial: Poly | None


@dataclass(frozen=True)
class _Case:
    equations: Sequence[Poly]
    nonzero: Sequence[Poly]
    values: Sequence[tuple[int, Ratio]]


class Elimination:
    """Of the `unknowns`, the earlier are eliminated first where there is a choice."""

    def __init__(self, field: Field, signs: Signs, unknowns: Sequence[int]) -> None:
        self._field, self._signs = field, signs
        self._unknowns = {index: rank for rank, index in enumerate(unknowns)}
        self._steps = 0
        self._factored: dict[str, list[Poly]] = {}

    def solve(self, equations: Sequence[Poly], nonzero: Sequence[Poly]) -> list[Solution]:
        solutions, pending = [], [_Case(equations, nonzero, ())]
        while pending:
            self._steps += 1
            if self._steps > _MOST_STEPS:
                raise TooHard("there are too many cases")
            for outcome in self._step(pending.pop()):
                if isinstance(outcome, Solution):
                    solutions.append(outcome)
                else:
                    pending.append(outcome)
        return solutions

    def _within(self, poly: Poly) -> set[int]:
        return indices_in(poly) & self._unknowns.keys()

    def _degree(self, poly: Poly) -> int:
        indices = self._within(poly)
        return max(sum(powers[index] for index in indices) for powers in poly.monoms())

    def _factors(self, poly: Poly) -> list[Poly]:
        """The irreducible factors that can be 0."""
        if len(poly) > _MOST_TERMS or poly.total_degree() > 3 * _MOST_DEGREE:
            raise TooHard("the equations grow too large")
        key = str(poly)
        if key not in self._factored:
            factors = (factor for factor, _ in poly.factor()[1] if self._within(factor))
            self._factored[key] = sorted((factor for factor in factors if not self._never_zero(factor)), key=len)
        return self._factored[key]

    def _never_zero(self, poly: Poly) -> bool:
        return not poly.subs(dict.fromkeys(self._within(poly), 0)).is_zero() and bool(self._signs.of(poly))

    def _step(self, case: _Case) -> Iterator[_Case | Solution]:
        if any(poly.is_zero() for poly in case.nonzero):
            return
        nonzero = [factor for poly in case.nonzero for factor in self._factors(poly)]
        factored = [self._factors(poly) for poly in case.equations if not poly.is_zero()]
        choices = [[factor for factor in factors if factor not in nonzero] for factors in factored]
        if not all(choices):
            return
        single = list({str(options[0]): options[0] for options in choices if len(options) == 1}.values())
        several = [group for group in choices if len(group) > 1 and not any(factor in single for factor in group)]
        products = list(map(product_of, several))
        if empty := {min(self._within(poly)) for poly in single if len(poly) == 1}:
            yield self._assign(_Case(single + products, nonzero, case.values), empty)
        elif terms := [term for poly in single if self._signs.of(poly) for term in self._terms(poly)]:
            # A sum of terms that are not negative is 0 only if each is.
            others = [poly for poly in single if not self._signs.of(poly)]
            yield _Case([*others, *products, *terms], nonzero, case.values)
        elif several:
            split = min(several, key=lambda factors: (len(factors[0]), sum(map(len, factors))))
            others = single + [product_of(options) for options in several if options is not split]
            for number, factor in enumerate(split):
                yield _Case([*others, factor], [*nonzero, *split[:number]], case.values)
        else:
            yield from self._eliminate(_Case(single, nonzero, case.values))

    def _terms(self, poly: Poly) -> list[Poly]:
        shapes = {tuple(min(n, 1) * (k in self._unknowns) for k, n in enumerate(powers)) for powers in poly.monoms()}
        return [self._field.context.from_dict({shape: 1}) for shape in shapes]

    def _assign(self, case: _Case, empty: set[int]) -> _Case:
        zeros = dict.fromkeys(empty, 0)
        equations, nonzero = ([poly.subs(zeros) for poly in polys] for polys in (case.equations, case.nonzero))
        return _Case(equations, nonzero, [*case.values, *((index, self._field.zero) for index in empty)])

    def _eliminate(self, case: _Case) -> Iterator[_Case | Solution]:
        degrees = [self._degree(poly) for poly in case.equations]
        if max(degrees, default=0) > _MOST_DEGREE or sum(degree > 1 for degree in degrees) > 2 * _MOST_COUPLED:
            raise TooHard("too many of the equations are nonlinear")
        options = []
        for number, (poly, degree) in enumerate(zip(case.equations, degrees, strict=True)):
            for index in (k for k in self._within(poly) if poly.degrees()[k] == 1):
                slope = poly.derivative(index)
                cost = (degree > 1, self._degree(slope), len(self._within(poly)), self._unknowns[index], len(poly))
                options.append((cost, number, index))
        if options:
            _, number, index = min(options)
            rest, slope = coefficients(case.equations[number], index)
            others, value = [poly for k, poly in enumerate(case.equations) if k != number], Ratio.of(-rest, slope)
            if any(factor not in case.nonzero for factor in self._factors(slope)):
                yield _Case([*others, slope, rest], case.nonzero, case.values)
            equations, nonzero = ([cleared(poly, index, value) for poly in polys] for polys in (others, case.nonzero))
            yield _Case(equations, [*nonzero, slope], [*case.values, (index, value)])
        elif len(case.equations) <= 1 and all(len(self._within(poly)) == 1 for poly in case.equations):
            yield self._finished(case)
        else:
            yield from self._lower_degree(case)

    def _lower_degree(self, case: _Case) -> Iterator[_Case]:
        """One step of Euclid's algorithm, in the unknown of least degree that two equations share."""
        shared = [(index, [poly for poly in case.equations if index in indices_in(poly)]) for index in self._unknowns]
        shared = [(k, sorted(polys, key=lambda poly: poly.degrees()[k])) for k, polys in shared if len(polys) > 1]
        if not shared:
            raise TooHard("more than one equation stays nonlinear")
        index, (low, high, *_) = min(shared, key=lambda pair: pair[1][0].degrees()[pair[0]])
        symbol, lead = self._field.context.gen(index), coefficients(low, index)[-1]
        others = [poly for poly in case.equations if poly is not high and poly is not low]
        if any(factor not in case.nonzero for factor in self._factors(lead)):
            yield _Case([*others, high, lead, low - lead * symbol ** low.degrees()[index]], case.nonzero, case.values)
        shift = symbol ** (high.degrees()[index] - low.degrees()[index])
        lowered = times(high, lead) - times(low, coefficients(high, index)[-1]) * shift
        yield _Case([*others, low, lowered], [*case.nonzero, lead], case.values)

    def _finished(self, case: _Case) -> Solution:
        values: dict[int, Ratio] = {}
        for index, value in reversed(case.values):
            for later in (indices_in(value.top) | indices_in(value.bottom)) & values.keys():
                value = value.substituted(later, values[later])
            values[index] = value
        return Solution(values, case.equations[0] if case.equations else None)
