"""Under `langevin`, an arrow that changes a nearly empty compartment fires a Poisson number of times in a step.

That has the mean and the variance of the normal increment, which would have to be cut off at 0, and would so
make individuals out of nothing.
"""

from functools import reduce

from epidsl.methods.sde.program import POISSON, StepProgram
from epidsl.methods.sde.stage import Stage
from epidsl.methods.sde.terms import Equations, Term

_FEW = 20.0
# So many firings take all there is, and a greater mean would only cost time.
_LARGEST_MEAN = 50.0


class Jumps:
    """For the state at the start of a step, which the program's first inputs hold."""

    def __init__(self, program: StepProgram, system: Equations) -> None:
        self._program = program
        self._terms = [it for it in system.terms if it.variance is not None and system.floored & it.changes.keys()]
        self._counts = {it.channel: program.smallest(sorted(system.floored & it.changes.keys())) for it in self._terms}

    def rate(self, stage: Stage, share: float) -> int:
        """The reciprocal of a step in which no arrow fires for more than that share of a small count.

        For a large count it keeps the standard deviation of the firings to a share of it.
        """
        program, rates = self._program, []
        for term in self._terms:
            count = self._counts[term.channel]
            reach = program.maximum(program.one, program.scaled(1 / _FEW, count))
            rates.append(
                program.over(stage[term.variance or 0], program.times(program.plus(count, program.one), reach))
            )
        return program.scaled(1 / share, program.finite(program.largest(rates)))

    def is_jumping(self, term: Term) -> int:
        program = self._program
        return program.less(self._counts[term.channel], program.literal(_FEW)) if self.has(term) else program.zero

    def has(self, term: Term) -> bool:
        return term.channel in self._counts

    def unless_jumping(self, term: Term, amount: int) -> int:
        return self._program.times(amount, self._program.minus(self._program.one, self.is_jumping(term)))

    def expected(self, term: Term, stage: Stage, step: int) -> int:
        """The mean of the firings that are jumps."""
        if term.variance is None:
            return self._program.zero
        return self._program.times(self._program.times(stage[term.variance], step), self.is_jumping(term))

    def firings(self, term: Term, expected: int, normal: int) -> int:
        """Where less than one is left to take, a jump takes that, and comes the more often."""
        program = self._program
        if expected == program.zero:
            return program.zero
        left = (program.scaled(-1 / delta, unknown) for unknown, delta in term.changes.items() if delta < 0)
        size = reduce(program.minimum, left, program.one)
        mean = program.minimum(program.over(expected, size), program.literal(_LARGEST_MEAN))
        return program.times(size, program.emit(POISSON, program.mass(mean, program.ceil(size)), normal))
