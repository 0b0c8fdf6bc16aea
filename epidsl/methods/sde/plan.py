"""One step of a model's Itô equations, as a program for `methods.sde.kernel`.

With drift f and noises g, a step of length h from y is

    m = y + f(y) h/2
    n = Milstein's increment of the noises at m, without Lévy areas
    p = y + f(m) h + n
    y + (f(y) + f(p)) h/2 + n
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_

from epidsl.ir.forms.scalars import PROBABILITY_SLACK
from epidsl.methods.ode import plan as flow
from epidsl.methods.ode.plan import OdePlan
from epidsl.methods.ode.table import encode
from epidsl.methods.sde import step_size, terms
from epidsl.methods.sde.jumps import Jumps
from epidsl.methods.sde.kernel.records import Input, Scheme
from epidsl.methods.sde.program import StepProgram
from epidsl.methods.sde.stage import Stage, readings
from epidsl.model.network import Network

# Rounding may take a rate this far below 0.
RATE_SLACK = 1e-10
# The shortest step, as a share of the largest time. One with more error than _HOPELESS even so ends the run.
_SHORTEST, _HOPELESS = 1e-14, 0.01
# What stands for an error that is no number, in tolerances.
_UNDEFINED_ERROR = 100.0
# Errors in a trough are held to a share of the unknown down to this size, by steps down to this share of the longest.
_DEEPEST, _FINEST_IN_A_TROUGH = 1e-290, 1 / 4096
# A step is wished so long that its error would be the square of this, in tolerances.
_CAUTION = 0.7

_Amounts = list[tuple[terms.Term, int]]


@dataclass(frozen=True)
class NoisePlan:
    """`filling` has what each row holds at first. `stages` has the rows of the unknowns and the time at y, m and p."""

    flow: OdePlan
    system: terms.Equations
    scheme: Scheme
    filling: Sequence[float]
    stages: Sequence[Sequence[int]]


def plan(network: Network, demographic: bool, end: float, dt: float | None) -> NoisePlan:
    return _Planner(flow.plan(network, with_noise=True), demographic, end, dt).plan


class _Planner:
    def __init__(self, limit: OdePlan, demographic: bool, end: float, dt: float | None) -> None:
        self._limit, tape, size, start = limit, limit.program, limit.tables.size, limit.network.start
        self._small = self._negligible(demographic)
        system = self._system = terms.equations(limit, demographic, self._small)
        self._noises = [term for term in system.terms if term.process is not None]
        self._switches = self._part_switches()
        self._gaps = step_size.gaps(limit, self._switches)
        self._masks = readings(tape, size)
        span = end - start or 1.0
        self._longest = min(dt, span) if dt else step_size.default_step(limit, system, self._masks, span)
        self._shortest = _SHORTEST * max(abs(start), abs(end), span)
        self._limits = step_size.STABLE if dt else step_size.ACCURATE
        self._program = StepProgram(size + Input.NORMALS + system.processes + system.processes % 2)
        self._jumps = Jumps(self._program, system)
        self.plan = self._plan_step()

    def _part_switches(self) -> list[int]:
        """Leaves to the deterministic kernel's search the switches that time alone turns, and gives the others."""
        tape, tables = self._limit.program, self._limit.tables
        masks = readings(tape, tables.size)
        moving = sum(1 << it for it in {unknown for term in self._system.terms for unknown in term.changes})
        pairs = list(zip(tables.live.tolist(), tables.held.tolist(), strict=True))
        timed = [(live, held) for live, held in pairs if not masks[live] & moving]
        tables.live, tables.held, tables.watched = [it for it, _ in timed], [it for _, it in timed], []
        tables.watch_code = encode(tape, tape.moving(tables.live.tolist()))
        return [live for live, _ in pairs if masks[live] & moving]

    def _negligible(self, demographic: bool) -> float:
        """The size below which an unknown's error is held to a share of it only as far as `_trough_error` goes."""
        sizes = [abs(it) for it in self._limit.tables.initial[: self._limit.tables.size] if 0 < abs(it) < float("inf")]
        return (0.1 if demographic else 1e-3) * min([1.0, *sizes]) + 1e-9 * max(sizes, default=0.0)

    def _stage(self, state: Iterable[int], time: int) -> Stage:
        program, floored = self._program, self._system.floored
        kept = [program.maximum(it, program.zero) if unknown in floored else it for unknown, it in enumerate(state)]
        return Stage(program, self._limit.program, self._masks, [*kept, time])

    def _plan_step(self) -> NoisePlan:
        program, drift = self._program, self._system.drift
        plus, times, now = program.plus, program.times, len(drift)
        first = Stage(program, self._limit.program, self._masks, range(now + 1))
        step, later = self._length(first)
        half, brink = program.scaled(0.5, step), now + Input.BRINK
        halfway = (plus(y, times(half, first[f])) for y, f in enumerate(drift))
        middle = self._stage(halfway, program.minimum(plus(now, half), brink))
        error = self._error(first, middle, step)
        last, reached, amounts = self._move(first, middle, step, program.minimum(later, brink))
        may_shorten = program.less(program.literal(1.5 * self._shortest), step)
        hope = program.minus(program.literal(_HOPELESS), times(error, program.minus(program.one, may_shorten)))
        relative = program.scaled(1 / self._limits.error, error)
        after = Stage(program, self._limit.program, self._masks, [*reached, later])
        results = {
            "later": later,
            "half_step": half,
            "wish": program.over(program.scaled(_CAUTION, step), program.sqrt(relative)),
            "error": times(relative, may_shorten),
            "margin": program.smallest([hope, *self._margins(first, reached)]),
            "lowest": program.smallest([reached[it] for it in sorted(self._system.floored)]),
            "turned": self._turned(first, after) if len(self._limit.tables.condition) else program.zero,
        }
        return self._laid_out(results, reached, amounts, middle, last)

    def _move(self, first: Stage, middle: Stage, step: int, end: int) -> tuple[Stage, list[int], _Amounts]:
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
        shaken = [plus(y, shocks.get(y, program.zero)) for y in range(len(drift))]
        gains = (program.minus(times(step, middle[f]), counted.get(y, program.zero)) for y, f in enumerate(drift))
        last = self._stage(map(plus, shaken, gains), end)
        flows = [
            (term, jumps.unless_jumping(term, stage[term.place]))
            for term in self._system.terms
            if term.process is None
            for stage in (first, last)
        ]
        slopes = {y: plus(first[f], last[f]) for y, f in enumerate(drift)}
        if any(map(jumps.has, self._noises)):
            slopes = self._by_unknown(flows)
        reached = [plus(it, times(half, slopes.get(y, program.zero))) for y, it in enumerate(shaken)]
        return last, reached, flows + noises

    def _normal(self, term: terms.Term) -> int:
        return len(self._system.drift) + Input.NORMALS + (term.process or 0)

    def _length(self, first: Stage) -> tuple[int, int]:
        """The step and its end. The way to the next stop is cut into equal steps."""
        program, now = self._program, len(self._system.drift)
        pace = step_size.Pace(program, self._system, first, self._limits)
        rate = pace.rate(self._longest, self._gaps, self._directions(first) if self._gaps else [])
        wished = program.over(program.one, now + Input.WISH)
        rate = program.largest([rate, wished, self._jumps.rate(first, self._limits.jumps)])
        rate = program.minimum(rate, program.literal(1 / self._shortest))
        stop = now + Input.STOP
        left = program.minus(stop, now)
        steps = program.ceil(program.scaled(1 - 1e-9, program.times(left, rate)))
        step = program.over(left, steps)
        is_last = program.less(steps, program.literal(1.5))
        sooner = program.mass(program.plus(now, step), program.minus(program.one, is_last))
        return step, program.plus(program.mass(stop, is_last), sooner)

    def _by_unknown(self, amounts: Iterable[tuple[terms.Term, int]]) -> dict[int, int]:
        program = self._program
        sums: dict[int, int] = {}
        for term, amount in amounts:
            for unknown, delta in term.changes.items():
                add = program.plus if delta > 0 else program.minus
                sums[unknown] = add(sums.get(unknown, program.zero), program.scaled(abs(delta), amount))
        return sums

    def _directions(self, stage: Stage) -> list[dict[int, int]]:
        """What each process does to the unknowns."""
        groups: dict[int | None, _Amounts] = {}
        for term in self._noises:
            groups.setdefault(term.process, []).append((term, stage[term.place]))
        return [self._by_unknown(groups[process]) for process in range(self._system.processes)]

    def _increments(self, stage: Stage, step: int) -> list[int]:
        """For each noise term g dW: g W + (W Dg - h Lg) / 2, with D along all the noise and L along its own."""
        program, times, noises = self._program, self._program.times, self._noises
        wieners = [self._jumps.unless_jumping(it, times(program.sqrt(step), self._normal(it))) for it in noises]
        plain = [times(stage[term.place], wiener) for term, wiener in zip(noises, wieners, strict=True)]
        along_all = stage.along(self._by_unknown(zip(noises, plain, strict=True)))
        directions = self._directions(stage)
        along_own = [stage.along(direction) for direction in directions]
        shaken = shared = 0
        moved = [sum(1 << unknown for unknown in direction) for direction in directions]
        for mask in moved:
            shaken, shared = shaken | mask, shared | (shaken & mask)
        increments = []
        for term, wiener, euler in zip(noises, wieners, plain, strict=True):
            own = along_own[term.process or 0](term.place)
            if self._masks[term.place] & (shared | (shaken & ~moved[term.process or 0])):
                factor, rest = (
                    1.0,
                    program.finite(program.minus(times(step, own), times(wiener, along_all(term.place)))),
                )
            else:
                factor, own = program.factored(own)
                # A slope may be infinite at 0, as that of a root is.
                own = own if own in stage.inputs else program.finite(own)
                rest = times(own, program.minus(step, times(wiener, wiener)))
            increments.append(program.plus(euler, program.scaled(-0.5 * factor, rest)))
        return increments

    def _error(self, first: Stage, middle: Stage, step: int) -> int:
        """How much the drift changes in half a step, as a share of each unknown; and likewise a noise with time."""
        program, drift = self._program, self._system.drift
        absolute, shares, changes = program.absolute, [], {}
        for unknown, place in enumerate(drift):
            if self._masks[place]:
                size = unknown if unknown in self._system.floored else absolute(unknown)
                change = absolute(program.minus(middle[place], first[place]))
                changes[unknown] = change, size
                if unknown in self._system.drained:
                    size = program.plus(size, self._passing(unknown, first[place], change))
                shares.append(program.over(change, program.plus(size, program.literal(self._small))))
        for term in self._noises:
            if self._masks[term.place] >> len(drift) and (term.process or 0) < self._system.declared:
                before, after = first[term.place], middle[term.place]
                share = program.over(program.minus(after, before), program.plus(absolute(after), absolute(before)))
                shares.append(program.scaled(1 / self._longest, program.times(share, share)))
        undefined = program.literal(_UNDEFINED_ERROR * self._limits.error)
        # Across a switch the drift jumps however short the step, so the finest step for a threshold has to do.
        is_finest = program.less(step, program.literal(1.01 * step_size.FINEST_AT_A_THRESHOLD * self._longest))
        excused = program.times(is_finest, program.less(program.zero, self._turned(first, middle)))
        share = program.largest([*shares, self._trough_error(changes, step)])
        error = program.times(program.times(step, share), program.minus(program.one, excused))
        return program.plus(program.finite(program.minus(error, undefined)), undefined)

    def _passing(self, count: int, drift: int, change: int) -> int:
        """A drained compartment's error is also a share of what passes while it is held at 0, or as it empties."""
        program = self._program
        held = program.mass(program.negative(drift), step_size.is_held(program, count, drift))
        return program.plus(program.scaled(self._longest, held), program.scaled(2 * self._shortest / _HOPELESS, change))

    def _trough_error(self, changes: Mapping[int, tuple[int, int]], step: int) -> int:
        """As a share of the unknown itself, however small, since what grows again keeps its relative error.

        That share has no bound where an unknown leaves or meets 0, so it may shorten a step only so far.
        """
        program, system = self._program, self._system
        read = reduce(or_, (self._masks[term.place] for term in system.terms), 0)
        counted = {unknown for term in system.terms if term.variance is not None for unknown in term.changes}
        shares = [
            program.mass(program.over(change, size), program.less(program.literal(_DEEPEST), size))
            for unknown, (change, size) in changes.items()
            if read >> unknown & 1 and unknown not in counted
        ]
        most = self._limits.error * (_CAUTION / (_FINEST_IN_A_TROUGH * self._longest)) ** 2
        return program.minimum(program.largest(shares), program.scaled(most, step)) if shares else program.zero

    def _margins(self, first: Stage, reached: Sequence[int]) -> list[int]:
        """Values that are 0 or more while all is well."""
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

    def _turned(self, before: Stage, after: Stage) -> int:
        program = self._program
        return program.total(program.absolute(program.minus(after[it], before[it])) for it in self._switches)

    def _laid_out(self, results: dict[str, int], reached: list[int], amounts: _Amounts, *stages: Stage) -> NoisePlan:
        system, kept = self._system, [place for stage in stages for place in stage.inputs]
        factored = [(term, *self._program.factored(amount)) for term, amount in amounts]
        layout = self._program.lay_out([*results.values(), *reached, *(amount for *_, amount in factored), *kept])
        rows = layout.rows
        moves = [
            (term, rows[amount], unknown, factor * delta)
            for term, factor, amount in factored
            for unknown, delta in term.changes.items()
        ]
        scheme = Scheme(
            code=layout.code,
            processes=system.processes,
            reached=[rows[place] for place in reached],
            unknown=[unknown for _, _, unknown, _ in moves],
            delta=[delta for _, _, _, delta in moves],
            amount=[amount for _, amount, _, _ in moves],
            is_rate=[term.process is None for term, *_ in moves],
            channel=[term.channel for term, *_ in moves],
            is_floored=[unknown in system.floored for unknown in range(len(reached))],
            longest=self._longest,
            **{name: rows[place] for name, place in results.items()},
        )
        inputs = [range(len(reached) + 1), *([rows[place] for place in stage.inputs] for stage in stages)]
        return NoisePlan(self._limit, system, scheme, layout.filling, inputs)
