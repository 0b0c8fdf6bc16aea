"""All solutions of polynomial equations in counts that are not negative, for params in general position.

The equations are factored, and split into cases by their factors. An unknown that occurs linearly is eliminated, and
where there is none the equations reduce one another's degrees. No step loses a solution, so the list is complete.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from epidsl.symbolic.field import Field, Poly, Ratio, TooHard, cleared, coefficients, places_in, product_of, times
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
        self._unknowns = {place: rank for rank, place in enumerate(unknowns)}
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
        return places_in(poly) & self._unknowns.keys()

    def _degree(self, poly: Poly) -> int:
        places = self._within(poly)
        return max(sum(powers[place] for place in places) for powers in poly.monoms())

    def _factors(self, poly: Poly) -> list[Poly]:
        """Those that can be 0."""
        if len(poly) > _MOST_TERMS or poly.total_degree() > 3 * _MOST_DEGREE:
            raise TooHard("the equations grow too large")
        key = str(poly)
        if key not in self._factored:
            factors = (factor for factor, _ in poly.factor()[1] if self._within(factor))
            self._factored[key] = sorted((it for it in factors if not self._never_zero(it)), key=len)
        return self._factored[key]

    def _never_zero(self, poly: Poly) -> bool:
        return not poly.subs(dict.fromkeys(self._within(poly), 0)).is_zero() and bool(self._signs.of(poly))

    def _step(self, case: _Case) -> Iterator[_Case | Solution]:
        if any(poly.is_zero() for poly in case.nonzero):
            return
        nonzero = [factor for poly in case.nonzero for factor in self._factors(poly)]
        choices = [
            [it for it in self._factors(poly) if it not in nonzero] for poly in case.equations if not poly.is_zero()
        ]
        if not all(choices):
            return
        single = list({str(it[0]): it[0] for it in choices if len(it) == 1}.values())
        several = [it for it in choices if len(it) > 1 and not any(factor in single for factor in it)]
        products = [product_of(it) for it in several]
        if empty := [it for it in single if len(it) == 1]:
            yield self._assign(_Case(single + products, nonzero, case.values), {min(self._within(it)) for it in empty})
        elif sums := [it for it in single if self._signs.of(it)]:
            # A sum of terms that are not negative is 0 only if each is.
            others = [it for it in single if it not in sums]
            yield _Case([*others, *products, *(it for poly in sums for it in self._terms(poly))], nonzero, case.values)
        elif several:
            split = min(several, key=lambda factors: (len(factors[0]), sum(map(len, factors))))
            others = single + [product_of(it) for it in several if it is not split]
            for number, factor in enumerate(split):
                yield _Case([*others, factor], [*nonzero, *split[:number]], case.values)
        else:
            yield from self._eliminate(_Case(single, nonzero, case.values))

    def _terms(self, poly: Poly) -> list[Poly]:
        shapes = {tuple(min(n, 1) * (place in self._unknowns) for place, n in enumerate(it)) for it in poly.monoms()}
        return [self._field.context.from_dict({shape: 1}) for shape in shapes]

    def _assign(self, case: _Case, empty: set[int]) -> _Case:
        zeros = dict.fromkeys(empty, 0)
        equations, nonzero = ([poly.subs(zeros) for poly in polys] for polys in (case.equations, case.nonzero))
        return _Case(equations, nonzero, [*case.values, *((place, self._field.zero) for place in empty)])

    def _eliminate(self, case: _Case) -> Iterator[_Case | Solution]:
        degrees = [self._degree(poly) for poly in case.equations]
        if max(degrees, default=0) > _MOST_DEGREE or sum(degree > 1 for degree in degrees) > 2 * _MOST_COUPLED:
            raise TooHard("too many of the equations are nonlinear")
        options = []
        for number, (poly, degree) in enumerate(zip(case.equations, degrees, strict=True)):
            for place in (it for it in self._within(poly) if poly.degrees()[it] == 1):
                slope = poly.derivative(place)
                cost = (degree > 1, self._degree(slope), len(self._within(poly)), self._unknowns[place], len(poly))
                options.append((cost, number, place))
        if options:
            _, number, place = min(options)
            rest, slope = coefficients(case.equations[number], place)
            others, value = [it for k, it in enumerate(case.equations) if k != number], Ratio.of(-rest, slope)
            if any(it not in case.nonzero for it in self._factors(slope)):
                yield _Case([*others, slope, rest], case.nonzero, case.values)
            equations, nonzero = ([cleared(it, place, value) for it in polys] for polys in (others, case.nonzero))
            yield _Case(equations, [*nonzero, slope], [*case.values, (place, value)])
        elif len(case.equations) <= 1 and all(len(self._within(it)) == 1 for it in case.equations):
            yield self._finished(case)
        else:
            yield from self._lower_degree(case)

    def _lower_degree(self, case: _Case) -> Iterator[_Case]:
        """One step of Euclid's algorithm, in the unknown of least degree that two equations share."""
        shared = [(place, [it for it in case.equations if place in places_in(it)]) for place in self._unknowns]
        shared = [(place, sorted(it, key=lambda poly: poly.degrees()[place])) for place, it in shared if len(it) > 1]
        if not shared:
            raise TooHard("more than one equation stays nonlinear")
        place, (low, high, *_) = min(shared, key=lambda it: it[1][0].degrees()[it[0]])
        symbol, lead = self._field.context.gen(place), coefficients(low, place)[-1]
        others = [it for it in case.equations if it is not high and it is not low]
        if any(it not in case.nonzero for it in self._factors(lead)):
            yield _Case([*others, high, lead, low - lead * symbol ** low.degrees()[place]], case.nonzero, case.values)
        shift = symbol ** (high.degrees()[place] - low.degrees()[place])
        lowered = times(high, lead) - times(low, coefficients(high, place)[-1]) * shift
        yield _Case([*others, low, lowered], [*case.nonzero, lead], case.values)

    def _finished(self, case: _Case) -> Solution:
        values: dict[int, Ratio] = {}
        for place, value in reversed(case.values):
            for later in (places_in(value.top) | places_in(value.bottom)) & values.keys():
                value = value.substituted(later, values[later])
            values[place] = value
        return Solution(values, case.equations[0] if case.equations else None)
