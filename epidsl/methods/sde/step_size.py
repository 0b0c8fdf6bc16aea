"""How long a step may be. Nothing here reads the step's own noise, so the choice brings no bias."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from epidsl.methods.ode.plan import OdePlan
from epidsl.methods.sde.program import StepProgram
from epidsl.methods.sde.stage import Stage
from epidsl.methods.sde.terms import Equations

# The default for the longest step lies between these shares of the run.
_FEWEST_STEPS, _MOST_STEPS = 200, 5000
# The noise, and a threshold, may shorten a step to these shares of the longest.
_FINEST_FOR_NOISE, FINEST_AT_A_THRESHOLD = 1 / 4096, 1 / 256
# A threshold stays this many standard deviations of a step away.
_DEVIATIONS = 3.0


@dataclass(frozen=True)
class Limits:
    """Bounds on a step times the rate at which an unknown relaxes, with noise of its own and without, and times the
    square of its noise's slope; and on the drift's error in a step, as a share of the unknown; and on an arrow's
    firings, as a share of a small count.
    """

    noisy: float
    quiet: float
    noise: float
    error: float
    jumps: float


ACCURATE = Limits(noisy=0.1, quiet=0.5, noise=0.02, error=4e-4, jumps=0.03)
STABLE = Limits(noisy=0.8, quiet=0.8, noise=0.5, error=0.05, jumps=0.25)


class Pace:
    """Each of its rates is the reciprocal of a step, for the state at `stage`."""

    def __init__(self, program: StepProgram, system: Equations, stage: Stage, limits: Limits) -> None:
        self._program, self._system, self._stage, self._limits = program, system, stage, limits

    def relaxation(self) -> int:
        """From the diagonal of the Jacobian. In a network of flows no mode is more than twice as fast."""
        program, system, limits = self._program, self._system, self._limits
        noisy = {unknown for term in system.terms if term.process is not None for unknown in term.changes}
        slopes: dict[float, list[int]] = {}
        for unknown, drift in enumerate(system.drift):
            slope = self._stage.along({unknown: program.one})(drift)
            if unknown in system.drained:
                is_free = program.minus(program.one, is_held(program, self._stage.inputs[unknown], self._stage[drift]))
                slope = program.mass(slope, is_free)
            slopes.setdefault(limits.noisy if unknown in noisy else limits.quiet, []).append(slope)
        return program.largest(program.scaled(1 / limit, program.widest(group)) for limit, group in slopes.items())

    def roughness(self) -> int:
        """For the declared noise. That of an arrow is rough only in the last individual."""
        program, system = self._program, self._system
        squares: dict[int, int] = {}
        for term in system.terms:
            for unknown in term.changes if term.process is not None and term.process < system.declared else ():
                slope = program.finite(self._stage.along({unknown: program.one})(term.place))
                squares[unknown] = program.plus(squares.get(unknown, program.zero), program.times(slope, slope))
        return program.scaled(1 / self._limits.noise, program.largest(squares.values()))

    def nearness(self, gaps: Sequence[int], noises: Sequence[dict[int, int]]) -> int:
        """For values that must not pass 0 unseen. `noises` has the direction of each process."""
        program, stage, drift = self._program, self._stage, self._system.drift
        if not gaps:
            return program.zero
        speed = stage.along({unknown: stage[it] for unknown, it in enumerate(drift)} | {len(drift): program.one})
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
    tape = plan.program
    return [
        tape.minus(*tape.operands[it]) for it in switches if getattr(tape.operations[it], "kind", "") == "comparison"
    ]


def default_step(plan: OdePlan, system: Equations, masks: Sequence[int], span: float) -> float:
    """A round step that suits the initial state. With constants for inputs, a program computes as it is built."""
    program = StepProgram(0)
    start = [*plan.tables.initial[: plan.tables.size], plan.network.start]
    pace = Pace(program, system, Stage(program, plan.program, masks, list(map(program.literal, start))), ACCURATE)
    rate = max(program.values[it] for it in (pace.relaxation(), pace.roughness()))
    step = span / min(max(rate * span, _FEWEST_STEPS), _MOST_STEPS) * (1 + 1e-9)
    exponent = math.floor(math.log10(step))
    return max(it for digit in (0.5, 1, 2, 5) if (it := float(f"{digit}e{exponent}")) <= step)
