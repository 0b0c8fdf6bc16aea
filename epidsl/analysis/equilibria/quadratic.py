"""The conditions of an equilibrium whose unknown is a root of a quadratic, without the square root where that can be.

As on paper, the quadratic is solved for a param in place of the unknown. Many signs are then plain to see, since the
unknown is positive and the quadratic's slope has the sign of the square root.
"""

from collections.abc import Callable, Iterable

import sympy
from sympy.logic.boolalg import Boolean

from epidsl.analysis.equilibria.conditions import Conditions, Requirement
from epidsl.symbolic.field import Field, Ratio, coefficients, places_in
from epidsl.symbolic.steady import Branch

_MOST_PARAMS, _MOST_TERMS = 8, 400


class QuadraticRoot:
    """`fresh` gives conditions that know only the params' ranges."""

    def __init__(self, branch: Branch, field: Field, fresh: Callable[[], Conditions]) -> None:
        self._branch, self._field, self._fresh, self._plain = branch, field, fresh, fresh()
        self._terms = [field.of(it) for it in branch.coefficients]
        self._signs = list(map(self._plain.sign, self._terms))
        self._unknown = field.place[branch.unknown]
        whole = field.of(branch.polynomial)
        slope = whole.derivative(self._unknown) * field.of(branch.root)
        solved = [
            (place, Ratio.of(-parts[0], parts[1]))
            for place in sorted(places_in(whole.top) - {self._unknown})
            if field.atoms[place].is_Symbol and len(parts := coefficients(whole.top, place)) == 2
        ]
        self._trials = [(*it, fresh()) for it in sorted(solved, key=lambda it: len(it[1]))[:_MOST_PARAMS]]
        for place, value, trial in self._trials:
            if sign := self._plain.sign(own := field.of(field.atoms[place])):
                trial.assume(own.substituted(place, value) * field.of(sign))
            trial.assume(slope.substituted(place, value))

    @property
    def is_always_real(self) -> bool:
        return self._signs[0] * self._signs[2] < 0

    def existence(self) -> tuple[list[Requirement], list[Boolean]]:
        """What makes the root real and positive."""
        branch, (_, b, c), (lead, middle, last) = self._branch, self._terms, self._signs
        real = sympy.Gt(branch.discriminant, 0, evaluate=False)
        if self.is_always_real and branch.root == lead:
            return [], []
        if lead <= 0:
            return [], [real, sympy.Gt(branch.unknown, 0)]
        if branch.root < 0 or last > 0:
            return [Requirement(c), Requirement(-b)], [real]
        below = self._fresh()
        below.assume(c)
        if middle > 0 or below.sign(b) > 0:
            return [Requirement(-c)], []
        return [], [self._plain.relation(-c) | (self._plain.relation(-b) & real)]

    def undecided(self, requirements: Iterable[Requirement]) -> list[Requirement]:
        """Without those that hold wherever the root exists and the earlier ones hold."""
        left = []
        for requirement in requirements:
            value, sign = requirement.value, 0
            if self._unknown in places_in(value.top) | places_in(value.bottom) and len(value) <= _MOST_TERMS:
                sign = self._sign(value)
            if sign <= 0:
                left.append(Requirement(-self._field.one) if sign else requirement)
        return left

    def _sign(self, value: Ratio) -> int:
        """If none is proved, the value is taken as positive from now on."""
        tried = []
        for place, param, trial in self._trials:
            tried.append((trial, value.substituted(place, param)))
            if sign := trial.sign(tried[-1][1]):
                return sign
        for trial, written in tried:
            trial.assume(written)
        return 0
