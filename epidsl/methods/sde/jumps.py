"""Under `langevin`, an arrow that changes a nearly empty compartment fires a Poisson number of times in a step.

That has the mean and the variance of the normal increment, which would have to be cut off at 0, and would so
make individuals out of nothing.
"""

from functools import reduce

from epidsl.methods.sde.program import POISSON, StepProgram, StepStage
from epidsl.methods.sde.terms import ItoEquations, ItoTerm

_FEW = 20.0
# This many firings empty a small compartment, so a greater mean would only cost time.
_LARGEST_MEAN = 50.0


class Jumps:
    """Builds the instructions for jumps, from the state at the start of a step."""

    def __init__(self, program: StepProgram, system: ItoEquations) -> None:
        self._program = program
        floored = system.floored
        self._terms = [term for term in system.terms if term.variance is not None and floored & term.changes.keys()]
        self._counts = {term.channel: program.smallest(sorted(floored & term.changes.keys())) for term in self._terms}

    def rate(self, stage: StepStage, share: float) -> int:
        """The reciprocal of the longest step in which no arrow's firings exceed `share` of a small count.

        For a large count, the limit applies to the standard deviation of the firings.
        """
        program, rates = self._program, []
        for term in self._terms:
            count = self._counts[term.channel]
            reach = program.maximum(program.one, program.scaled(1 / _FEW, count))
            size = program.times(program.plus(count, program.one), reach)
            rates.append(program.over(stage[term.variance or 0], size))
        return program.scaled(1 / share, program.finite(program.largest(rates)))

    def is_jumping(self, term: ItoTerm) -> int:
        program = self._program
        return program.less(self._counts[term.channel], program.literal(_FEW)) if self.has(term) else program.zero

    def has(self, term: ItoTerm) -> bool:
        return term.channel in self._counts

    def unless_jumping(self, term: ItoTerm, amount: int) -> int:
        return self._program.times(amount, self._program.minus(self._program.one, self.is_jumping(term)))

    def expected(self, term: ItoTerm, stage: StepStage, step: int) -> int:
        """The mean of the firings that are jumps."""
        if term.variance is None:
            return self._program.zero
        return self._program.times(self._program.times(stage[term.variance], step), self.is_jumping(term))

    def firings(self, term: ItoTerm, expected: int, normal: int) -> int:
        """If less than one individual is left, a jump takes what is left and is more frequent in proportion."""
        program = self._program
        if expected == program.zero:
            return program.zero
        left = (program.scaled(-1 / delta, unknown) for unknown, delta in term.changes.items() if delta < 0)
        size = reduce(program.minimum, left, program.one)
        mean = program.minimum(program.over(expected, size), program.literal(_LARGEST_MEAN))
        return program.times(size, program.emit(POISSON, program.mass(mean, program.ceil(size)), normal))
