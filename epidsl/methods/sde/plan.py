"""One step of a model's Itô equations, as a program for `methods.sde.kernel`.

With drift f and noises g, a step of length h from y is

    m = y + f(y) h/2
    n = Milstein's increment of the noises at m, without Lévy areas
    p = y + f(m) h + n
    y + (f(y) + f(p)) h/2 + n
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_

from epidsl.ir.backends.table import encode
from epidsl.ir.forms.scalars import PROBABILITY_SLACK
from epidsl.methods.ode import plan as flow
from epidsl.methods.ode.plan import OdePlan
from epidsl.methods.sde import step_size, terms
from epidsl.methods.sde.jumps import Jumps
from epidsl.methods.sde.kernel.records import Input, StepScheme
from epidsl.methods.sde.program import StepProgram, StepStage, dependency_masks
from epidsl.model.network import Network

# Rounding may take a rate this far below 0.
RATE_SLACK = 1e-10
# The shortest step, as a share of the largest time. One with more error than _HOPELESS even so ends the run.
_SHORTEST, _HOPELESS = 1e-14, 0.01
# What stands for an error that is no number, in tolerances.
_UNDEFINED_ERROR = 100.0
# Errors in a trough are held to a share of the unknown down to this size, by steps down to this share of the longest.
_DEEPEST, _FINEST_IN_A_TROUGH = 1e-290, 1 / 4096
# The safety factor of step size control: the next step aims at an error of this squared times the tolerance.
_CAUTION = 0.7

_Amounts = list[tuple[terms.ItoTerm, int]]


@dataclass(frozen=True)
class NoisePlan:
    """`initial_rows` has each row's first value. `stages` has the rows of the unknowns and the time at y, m and p."""

    flow: OdePlan
    system: terms.ItoEquations
    scheme: StepScheme
    initial_rows: Sequence[float]
    stages: Sequence[Sequence[int]]
    # The rows that are read after a step.
    results: Collection[int]


class StepPlanner:
    def __init__(self, network: Network, demographic: bool, end: float, dt: float | None) -> None:
        limit = flow.plan(network, with_noise=True)
        self._limit, model, size, start = limit, limit.program, limit.tables.size, limit.network.start
        self._small = self._negligible(demographic)
        system = self._system = terms.equations(limit, demographic, self._small)
        self._noises = [term for term in system.terms if term.process is not None]
        self._switches = self._part_switches()
        self._gaps = step_size.gaps(limit, self._switches)
        self._masks = dependency_masks(model, size)
        span = end - start or 1.0
        self._longest = min(dt, span) if dt else step_size.default_step(limit, system, self._masks, span)
        self._shortest = _SHORTEST * max(abs(start), abs(end), span)
        self._limits = step_size.STABLE if dt else step_size.ACCURATE
        self._program = StepProgram(size + Input.NORMALS + system.processes + system.processes % 2)
        self._jumps = Jumps(self._program, system)
        self.plan = self._plan_step()

    def _part_switches(self) -> list[int]:
        """Leaves switches that depend on time alone to the ODE kernel's root search, and returns the others."""
        model, tables = self._limit.program, self._limit.tables
        masks = dependency_masks(model, tables.size)
        moving = sum(1 << unknown for unknown in {unknown for term in self._system.terms for unknown in term.changes})
        pairs = list(zip(tables.live.tolist(), tables.held.tolist(), strict=True))
        timed = [(live, held) for live, held in pairs if not masks[live] & moving]
        tables.live, tables.held, tables.watched = [live for live, _ in timed], [held for _, held in timed], []
        tables.watch_code = encode(model, model.moving(tables.live.tolist()))
        return [live for live, _ in pairs if masks[live] & moving]

    def _negligible(self, demographic: bool) -> float:
        """The size below which errors are measured absolutely, apart from the control in `_trough_error`."""
        initial = self._limit.tables.initial[: self._limit.tables.size]
        sizes = [abs(value) for value in initial if 0 < abs(value) < float("inf")]
        return (0.1 if demographic else 1e-3) * min([1.0, *sizes]) + 1e-9 * max(sizes, default=0.0)

    def _stage(self, state: Iterable[int], time: int) -> StepStage:
        program, floored = self._program, self._system.floored
        kept = [program.maximum(y, program.zero) if unknown in floored else y for unknown, y in enumerate(state)]
        return StepStage(program, self._limit.program, self._masks, [*kept, time])

    def _plan_step(self) -> NoisePlan:
        program, drift = self._program, self._system.drift
        plus, times, now = program.plus, program.times, len(drift)
        first = StepStage(program, self._limit.program, self._masks, range(now + 1))
        step, later = self._length(first)
        half, before_stop = program.scaled(0.5, step), now + Input.BEFORE_STOP
        halfway = (plus(y, times(half, first[f])) for y, f in enumerate(drift))
        middle = self._stage(halfway, program.minimum(plus(now, half), before_stop))
        error = self._error(first, middle, step)
        last, reached, amounts = self._move(first, middle, step, program.minimum(later, before_stop))
        may_shorten = program.less(program.literal(1.5 * self._shortest), step)
        hope = program.minus(program.literal(_HOPELESS), times(error, program.minus(program.one, may_shorten)))
        relative = program.scaled(1 / self._limits.error, error)
        after = StepStage(program, self._limit.program, self._masks, [*reached, later])
        results = {
            "later": later,
            "half_step": half,
            "next_step": program.over(program.scaled(_CAUTION, step), program.sqrt(relative)),
            "error": times(relative, may_shorten),
            "margin": program.smallest([hope, *self._margins(first, reached)]),
            "lowest": program.smallest([reached[unknown] for unknown in sorted(self._system.floored)]),
            "switched": self._switched(first, after) if len(self._limit.tables.condition) else program.zero,
        }
        return self._laid_out(results, reached, amounts, middle, last)

    def _move(self, first: StepStage, middle: StepStage, step: int, end: int) -> tuple[StepStage, list[int], _Amounts]:
        """The stage at p, the state after the step, and the amounts of the terms that lead to it."""
        program, drift, jumps = self._program, self._system.drift, self._jumps
        plus, times, half = program.plus, program.times, program.scaled(0.5, step)
        noises, means = [], []
        for term, increment in zip(self._noises, self._increments(middle, step), strict=True):
            expected = jumps.expected(term, middle, step)
            firings = jumps.firings(term, expected, self._normal(term))
            noises.append((term, plus(jumps.unless_jumping(term, increment), firings)))
            means.append((term, expected))
        shocks, counted = self._by_unknown(noises), self._by_unknown(means)
        perturbed = [plus(y, shocks.get(y, program.zero)) for y in range(len(drift))]
        gains = (program.minus(times(step, middle[f]), counted.get(y, program.zero)) for y, f in enumerate(drift))
        last = self._stage(map(plus, perturbed, gains), end)
        flows = [
            (term, jumps.unless_jumping(term, stage[term.register]))
            for term in self._system.terms
            if term.process is None
            for stage in (first, last)
        ]
        derivatives = {y: plus(first[f], last[f]) for y, f in enumerate(drift)}
        if any(map(jumps.has, self._noises)):
            derivatives = self._by_unknown(flows)
        reached = [plus(value, times(half, derivatives.get(y, program.zero))) for y, value in enumerate(perturbed)]
        return last, reached, flows + noises

    def _normal(self, term: terms.ItoTerm) -> int:
        return len(self._system.drift) + Input.NORMALS + (term.process or 0)

    def _length(self, first: StepStage) -> tuple[int, int]:
        """The step size and the step's end. The time until the next stop is divided into equal steps."""
        program, now = self._program, len(self._system.drift)
        control = step_size.StepControl(program, self._system, first, self._limits)
        rate = control.rate(self._longest, self._gaps, self._directions(first) if self._gaps else [])
        proposed = program.over(program.one, now + Input.NEXT_STEP)
        rate = program.largest([rate, proposed, self._jumps.rate(first, self._limits.jumps)])
        rate = program.minimum(rate, program.literal(1 / self._shortest))
        stop = now + Input.STOP
        left = program.minus(stop, now)
        steps = program.ceil(program.scaled(1 - 1e-9, program.times(left, rate)))
        step = program.over(left, steps)
        is_last = program.less(steps, program.literal(1.5))
        sooner = program.mass(program.plus(now, step), program.minus(program.one, is_last))
        return step, program.plus(program.mass(stop, is_last), sooner)

    def _by_unknown(self, amounts: Iterable[tuple[terms.ItoTerm, int]]) -> dict[int, int]:
        program = self._program
        sums: dict[int, int] = {}
        for term, amount in amounts:
            for unknown, delta in term.changes.items():
                add = program.plus if delta > 0 else program.minus
                sums[unknown] = add(sums.get(unknown, program.zero), program.scaled(abs(delta), amount))
        return sums

    def _directions(self, stage: StepStage) -> list[dict[int, int]]:
        """What each process does to the unknowns."""
        groups: dict[int | None, _Amounts] = {}
        for term in self._noises:
            groups.setdefault(term.process, []).append((term, stage[term.register]))
        return [self._by_unknown(groups[process]) for process in range(self._system.processes)]

    def _increments(self, stage: StepStage, step: int) -> list[int]:
        """For each noise term g dW: g W + (W Dg - h Lg) / 2, with D along all the noise and L along its own."""
        program, times, noises = self._program, self._program.times, self._noises
        wieners = [self._jumps.unless_jumping(term, times(program.sqrt(step), self._normal(term))) for term in noises]
        plain = [times(stage[term.register], wiener) for term, wiener in zip(noises, wieners, strict=True)]
        along_all = stage.along(self._by_unknown(zip(noises, plain, strict=True)))
        directions = self._directions(stage)
        along_own = [stage.along(direction) for direction in directions]
        perturbed = shared = 0
        moved = [sum(1 << unknown for unknown in direction) for direction in directions]
        for mask in moved:
            perturbed, shared = perturbed | mask, shared | (perturbed & mask)
        increments = []
        for term, wiener, euler in zip(noises, wieners, plain, strict=True):
            own = along_own[term.process or 0](term.register)
            if self._masks[term.register] & (shared | (perturbed & ~moved[term.process or 0])):
                factor = 1.0
                rest = program.finite(program.minus(times(step, own), times(wiener, along_all(term.register))))
            else:
                factor, own = program.factored(own)
                # A derivative may be infinite at 0, as that of a root is.
                own = own if own in stage.inputs else program.finite(own)
                rest = times(own, program.minus(step, times(wiener, wiener)))
            increments.append(program.plus(euler, program.scaled(-0.5 * factor, rest)))
        return increments

    def _error(self, first: StepStage, middle: StepStage, step: int) -> int:
        """The error estimate: the relative change of the drift, and of noise that reads the time, over half a step."""
        program, drift = self._program, self._system.drift
        absolute, shares, changes = program.absolute, [], {}
        for unknown, register in enumerate(drift):
            if self._masks[register]:
                size = unknown if unknown in self._system.floored else absolute(unknown)
                change = absolute(program.minus(middle[register], first[register]))
                changes[unknown] = change, size
                if unknown in self._system.drained:
                    size = program.plus(size, self._passing(unknown, first[register], change))
                shares.append(program.over(change, program.plus(size, program.literal(self._small))))
        for term in self._noises:
            if self._masks[term.register] >> len(drift) and (term.process or 0) < self._system.declared:
                before, after = first[term.register], middle[term.register]
                share = program.over(program.minus(after, before), program.plus(absolute(after), absolute(before)))
                shares.append(program.scaled(1 / self._longest, program.times(share, share)))
        undefined = program.literal(_UNDEFINED_ERROR * self._limits.error)
        # Across a switch the drift jumps however short the step, so the finest step for a threshold has to do.
        is_finest = program.less(step, program.literal(1.01 * step_size.FINEST_AT_A_THRESHOLD * self._longest))
        excused = program.times(is_finest, program.less(program.zero, self._switched(first, middle)))
        share = program.largest([*shares, self._trough_error(changes, step)])
        error = program.times(program.times(step, share), program.minus(program.one, excused))
        return program.plus(program.finite(program.minus(error, undefined)), undefined)

    def _passing(self, count: int, drift: int, change: int) -> int:
        """The extra error allowed in a drained compartment, from the flow through it while it is empty or emptying."""
        program = self._program
        held = program.mass(program.negative(drift), step_size.is_held(program, count, drift))
        return program.plus(program.scaled(self._longest, held), program.scaled(2 * self._shortest / _HOPELESS, change))

    def _trough_error(self, changes: Mapping[int, tuple[int, int]], step: int) -> int:
        """The relative error of unknowns however small, since what grows again from a trough keeps that error.

        It has no bound where an unknown leaves or meets 0, so it may shorten a step only to a set limit.
        """
        program, system = self._program, self._system
        read = reduce(or_, (self._masks[term.register] for term in system.terms), 0)
        counted = {unknown for term in system.terms if term.variance is not None for unknown in term.changes}
        shares = [
            program.mass(program.over(change, size), program.less(program.literal(_DEEPEST), size))
            for unknown, (change, size) in changes.items()
            if read >> unknown & 1 and unknown not in counted
        ]
        most = self._limits.error * (_CAUTION / (_FINEST_IN_A_TROUGH * self._longest)) ** 2
        return program.minimum(program.largest(shares), program.scaled(most, step)) if shares else program.zero

    def _margins(self, first: StepStage, reached: Sequence[int]) -> list[int]:
        """Values that turn negative or NaN if a rate, a branch probability or the state is invalid."""
        program, limit = self._program, self._limit
        total, slack = program.total(reached), program.literal(PROBABILITY_SLACK)
        margins = [program.minus(total, total)]
        for number in self._system.doubtful:
            rate = first[limit.program.node(limit.network.transitions[number].value)]
            firing = first[int(limit.tables.firing[number])]
            margins.append(program.plus(program.maximum(rate, firing), program.literal(RATE_SLACK)))
        for number, shares in enumerate(limit.shares.values()):
            if not all(map(limit.program.is_constant, shares)):
                chances = [first[share] for share in shares]
                excess = program.absolute(program.minus(program.total(chances), program.one))
                room = program.plus(program.smallest([*chances, program.negative(excess)]), slack)
                margins.append(program.mass(room, program.absolute(first[int(limit.tables.firing[number])])))
        return margins

    def _switched(self, before: StepStage, after: StepStage) -> int:
        program = self._program
        return program.total(program.absolute(program.minus(after[at], before[at])) for at in self._switches)

    def _laid_out(
        self, results: dict[str, int], reached: list[int], amounts: _Amounts, *stages: StepStage
    ) -> NoisePlan:
        system, kept = self._system, [register for stage in stages for register in stage.inputs]
        factored = [(term, *self._program.factored(amount)) for term, amount in amounts]
        wanted = [*results.values(), *reached, *(amount for *_, amount in factored), *kept]
        layout = self._program.lay_out(wanted)
        rows = layout.rows
        moves = [
            (term, rows[amount], unknown, factor * delta)
            for term, factor, amount in factored
            for unknown, delta in term.changes.items()
        ]
        scheme = StepScheme(
            code=layout.code,
            processes=system.processes,
            reached=[rows[register] for register in reached],
            unknown=[unknown for _, _, unknown, _ in moves],
            delta=[delta for _, _, _, delta in moves],
            amount=[amount for _, amount, _, _ in moves],
            is_rate=[term.process is None for term, *_ in moves],
            channel=[term.channel for term, *_ in moves],
            is_floored=[unknown in system.floored for unknown in range(len(reached))],
            longest=self._longest,
            **{name: rows[register] for name, register in results.items()},
        )
        inputs = [range(len(reached) + 1), *([rows[register] for register in stage.inputs] for stage in stages)]
        return NoisePlan(
            self._limit, system, scheme, layout.initial_rows, inputs, {rows[register] for register in wanted}
        )
