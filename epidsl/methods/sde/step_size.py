"""Step size control. It never reads the step's own noise, which would bias the paths (Gaines and Lyons, 1997)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from epidsl.methods.ode.plan import OdePlan
from epidsl.methods.sde.program import StepProgram, StepStage
from epidsl.methods.sde.terms import ItoEquations

# The default for the longest step lies between these shares of the run.
_FEWEST_STEPS, _MOST_STEPS = 200, 5000
# The noise, and a threshold, may shorten a step to these shares of the longest.
_FINEST_FOR_NOISE, FINEST_AT_A_THRESHOLD = 1 / 4096, 1 / 256
# A threshold stays this many standard deviations of a step away.
_DEVIATIONS = 3.0


@dataclass(frozen=True)
class StepLimits:
    """Upper bounds on the step size times each of several rates.

    `noisy` and `quiet` are for the relaxation rate of an unknown with and without noise, and `noise` for the squared
    derivative of its noise. `error` bounds the drift's relative error, and `jumps` the firings out of a small count.
    """

    noisy: float
    quiet: float
    noise: float
    error: float
    jumps: float


ACCURATE = StepLimits(noisy=0.1, quiet=0.5, noise=0.02, error=4e-4, jumps=0.03)
STABLE = StepLimits(noisy=0.8, quiet=0.8, noise=0.5, error=0.05, jumps=0.25)


class StepControl:
    """Each method returns a rate, whose reciprocal is the longest step that it allows at `stage`."""

    def __init__(self, program: StepProgram, system: ItoEquations, stage: StepStage, limits: StepLimits) -> None:
        self._program, self._system, self._stage, self._limits = program, system, stage, limits

    def relaxation(self) -> int:
        """The limit from the Jacobian's diagonal. In a network of flows no eigenvalue is more than twice as large."""
        program, system, limits = self._program, self._system, self._limits
        noisy = {unknown for term in system.terms if term.process is not None for unknown in term.changes}
        derivatives: dict[float, list[int]] = {}
        for unknown, drift in enumerate(system.drift):
            derivative = self._stage.along({unknown: program.one})(drift)
            if unknown in system.drained:
                is_free = program.minus(program.one, is_held(program, self._stage.inputs[unknown], self._stage[drift]))
                derivative = program.mass(derivative, is_free)
            derivatives.setdefault(limits.noisy if unknown in noisy else limits.quiet, []).append(derivative)
        return program.largest(program.scaled(1 / limit, program.widest(group)) for limit, group in derivatives.items())

    def roughness(self) -> int:
        """The limit from the declared noise. An arrow's noise changes quickly only for the last individual."""
        program, system = self._program, self._system
        squares: dict[int, int] = {}
        for term in system.terms:
            for unknown in term.changes if term.process is not None and term.process < system.declared else ():
                derivative = program.finite(self._stage.along({unknown: program.one})(term.register))
                squares[unknown] = program.plus(
                    squares.get(unknown, program.zero), program.times(derivative, derivative)
                )
        return program.scaled(1 / self._limits.noise, program.largest(squares.values()))

    def nearness(self, gaps: Sequence[int], noises: Sequence[dict[int, int]]) -> int:
        """The limit that keeps `gaps` from crossing 0 unnoticed. `noises` has the direction of each process."""
        program, stage, drift = self._program, self._stage, self._system.drift
        if not gaps:
            return program.zero
        speed = stage.along({unknown: stage[at] for unknown, at in enumerate(drift)} | {len(drift): program.one})
        spreads, rates = [stage.along(direction) for direction in noises], []
        for gap in gaps:
            variance = program.total(program.times(spread(gap), spread(gap)) for spread in spreads)
            distance = program.plus(program.absolute(stage[gap]), program.literal(1e-100))
            diffusing = program.over(program.scaled(_DEVIATIONS**2, variance), distance)
            rates.append(program.finite(program.over(program.plus(program.absolute(speed(gap)), diffusing), distance)))
        return program.largest(rates)

    def rate(self, longest: float, gaps: Sequence[int], noises: Sequence[dict[int, int]]) -> int:
        program = self._program
        rough = program.minimum(self.roughness(), program.literal(1 / (_FINEST_FOR_NOISE * longest)))
        near = program.minimum(self.nearness(gaps, noises), program.literal(1 / (FINEST_AT_A_THRESHOLD * longest)))
        return program.largest([program.literal(1 / longest), self.relaxation(), rough, near])


def is_held(program: StepProgram, count: int, drift: int) -> int:
    """Whether a compartment is empty, and its arrows would take more than arrives."""
    return program.times(program.at_most(count, program.zero), program.less(drift, program.zero))


def gaps(plan: OdePlan, switches: Sequence[int]) -> list[int]:
    """For each of the switches that is a comparison, the difference between its sides."""
    model = plan.program
    comparisons = [switch for switch in switches if getattr(model.operations[switch], "kind", "") == "comparison"]
    return [model.minus(*model.operands[switch]) for switch in comparisons]


def default_step(plan: OdePlan, system: ItoEquations, masks: Sequence[int], span: float) -> float:
    """A round step size that suits the initial state. The inputs are literals, so the program folds to numbers."""
    program = StepProgram(0)
    start = [*plan.tables.initial[: plan.tables.size], plan.network.start]
    stage = StepStage(program, plan.program, masks, list(map(program.literal, start)))
    control = StepControl(program, system, stage, ACCURATE)
    rate = max(program.values[register] for register in (control.relaxation(), control.roughness()))
    step = span / min(max(rate * span, _FEWEST_STEPS), _MOST_STEPS) * (1 + 1e-9)
    exponent = math.floor(math.log10(step))
    return max(rounded for digit in (0.5, 1, 2, 5) if (rounded := float(f"{digit}e{exponent}")) <= step)
