"""Timed arrows under `sde` and `langevin`, by Strang's (1968) splitting, which is of second order.

The run is cut into short intervals, and those who enter a compartment within one are a cohort. The kernel solves the
model without its timed arrows. In the middle of each interval, each cohort loses those whose stays end in it: the
expected number under `sde`, and a binomial one under `langevin`. Other arrows and noise scale all cohorts alike.
"""

from collections.abc import Callable
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np

from epidsl.diagnostics.errors import RunError, UsageError
from epidsl.ir.forms.arrays import snap
from epidsl.ir.forms.scalars import PROBABILITY_SLACK
from epidsl.methods import faults
from epidsl.methods.exact.general.runs import impossible_age
from epidsl.methods.job import Job
from epidsl.methods.sde.plan import NoisePlan
from epidsl.methods.sde.terms import tally_of
from epidsl.methods.sde.worker import PathWorker, lanes_for
from epidsl.model import network as net
from epidsl.model.evaluate import on_states
from epidsl.runtime.block import Floats
from epidsl.runtime.simd.machine import binomials

_INTERVALS_A_STAY, _MOST_INTERVALS = 30, 5000
# The cohorts times the runs that one thread keeps.
_MOST_SIZES = 1 << 25
# A cohort with less than this share left leaves whole, and stays that are rarer than this are not judged.
_NEGLIGIBLE = 1e-9
# The counters of the binomial draws lie above those of the kernel's normal numbers.
_FIRST_DRAW = 1 << 54


def without_timed_arrows(network: net.Network) -> net.Network:
    """It counts the gains and the losses of each compartment that had them."""
    if not (exits := network.exits()):
        return network
    tallies = [tally_of(state, gains) for state in exits for gains in (True, False)]
    arrows = tuple(arrow for arrow in network.transitions if not arrow.arrow.timed)
    return replace(network, nodes=(*network.nodes, *tallies), transitions=arrows)


class _StayTable:
    """Sums over the points of a `StaySample`, in the order of their stays, with a column for each exit."""

    def __init__(self, sample: Any, exits: int) -> None:
        order = np.argsort(sample.stays)
        self._stays = sample.stays[order]
        weights = (sample.exits[order, None] == np.arange(exits)) * (sample.weights[order, None] / sample.weights.sum())
        finite = np.where(np.isfinite(self._stays), self._stays, 0.0)[:, None]
        self._shares, self._moments = (
            np.vstack([np.zeros(exits), np.cumsum(x, 0)]) for x in (weights, weights * finite)
        )

    def quantile(self, level: float) -> float:
        return float(self._stays[min(self._shares[1:].sum(axis=1).searchsorted(level), len(self._stays) - 1)])

    def gone(self, youngest: Floats, oldest: Floats) -> Floats:
        """The share of each cohort that has left by each exit, if its ages are uniform between those two."""

        def integral(ages: Floats) -> Floats:
            passed = self._stays.searchsorted(ages, side="right")
            return self._shares[passed] * ages[:, None] - self._moments[passed]

        widths = (oldest - youngest)[:, None]
        at_once = self._shares[self._stays.searchsorted(snap(oldest), side="right")]
        return np.where(
            widths > 0, (integral(oldest) - integral(youngest)) / np.where(widths > 0, widths, 1.0), at_once
        )


class _Compartment:
    """Cohort 0 has the initial occupants. Each interval then has one cohort, and one more if events act at its end."""

    def __init__(self, network: net.Network, state: int, exits: list[net.Transition]) -> None:
        # Imported only now, as SciPy's statistics take long to load.
        from epidsl.methods.cohorts.stays import StayDistribution

        self.state, self.exits = state, exits
        distribution = StayDistribution(network, state, exits, reads_time=False)
        with np.errstate(all="ignore"):
            sample, age = distribution.of_entrants({}, network.start), np.nan
            aged, age = (sample, age) if network.initials[state].age is None else distribution.of_occupants({})
        if (invalid := sample.where(~(sample.stays >= 0))).weights.sum() > _NEGLIGIBLE:
            moment, worst = faults.Moment(network, network.start, {}), invalid.weights.argmax()
            raise RunError([faults.bad_stay(moment, exits[invalid.exits[worst]], invalid.stays[worst])])
        if aged.weights[~(aged.stays >= 0)].sum() > _NEGLIGIBLE:
            raise RunError([impossible_age(network, state, age)])
        self.entrants, self.occupants = (_StayTable(one.where(one.stays >= 0), len(exits)) for one in (sample, aged))
        steps = (step for event in network.interventions for step in event.steps)
        self.per_interval = 1 + any(step.target == state for step in steps)

    def plan(self, edges: Floats) -> None:
        """`oldest` has the first cohort of entrants that still has anybody in each interval."""
        self._edges, begins = edges, np.column_stack([edges[:-1], edges[1:]])[:, : self.per_interval]
        self._begins, self._ends = np.append(edges[0], begins), np.append(edges[0], edges[1:].repeat(self.per_interval))
        self.oldest = np.maximum(
            self._ends.searchsorted(edges - self.entrants.quantile(1 - _NEGLIGIBLE) * (1 + 1e-9)) - 1, 1
        )

    def cohorts(self, interval: int) -> np.ndarray:
        """Those that began before the interval, and may still have anybody."""
        return np.append(0, np.arange(self.oldest[interval], self.newest(interval)))

    def newest(self, interval: int) -> int:
        return 1 + interval * self.per_interval

    def hazards(self, interval: int) -> Floats:
        """For each of `cohorts` and each exit, the probability that a member leaves by it in the interval."""
        cohorts, start = self.cohorts(interval)[1:], self._edges[0]

        def gone(time: float) -> Floats:
            entrants = self.entrants.gone(time - self._ends[cohorts], time - self._begins[cohorts])
            return np.vstack([self.occupants.gone(*np.full((2, 1), time - start)), entrants])

        before, after = gone(self._edges[interval]), gone(self._edges[interval + 1])
        # Nobody has yet left the cohorts of the last interval.
        before[np.append(interval == 0, cohorts >= self.newest(interval - 1))] = 0.0
        due = np.maximum(after - before, 0.0)
        is_last = 1 - after.sum(axis=1) < _NEGLIGIBLE
        left = np.where(is_last, due.sum(axis=1), 1 - before.sum(axis=1))
        return due / np.maximum(left, 1e-300)[:, None]


class TimedArrows:
    """What all threads share. `edges` are the ends of the intervals, and `rows` has that of each output time."""

    def __init__(self, job: Job, plan: NoisePlan, demographic: bool) -> None:
        network, self.demographic = job.network, demographic
        self.compartments = [_Compartment(network, state, exits) for state, exits in sorted(network.exits().items())]
        shortest = min(compartment.entrants.quantile(0.5) for compartment in self.compartments)
        span = job.times[-1] - network.start or 1.0
        wanted = min(plan.scheme.longest, shortest / _INTERVALS_A_STAY)
        self.interval = job.dt or max(wanted, min(span / _MOST_INTERVALS, shortest / 4), span / _MOST_INTERVALS / 20)
        if span / self.interval > _MOST_SIZES / 8 / len(self.compartments):
            raise UsageError("dt is too short to keep a cohort for each step in memory; give a longer one")
        triggers = (event.trigger for event in network.interventions)
        pulses = [time for trigger in triggers if isinstance(trigger, net.Timetable) for time in trigger.times]
        stops = np.union1d([network.start, *job.times], [t for t in pulses if network.start < t < job.times[-1]])
        counts = np.ceil(np.diff(stops) / self.interval * (1 - 1e-9)).astype(int)
        parts = (
            np.linspace(a, b, count, endpoint=False) for a, b, count in zip(stops, stops[1:], counts, strict=False)
        )
        self.edges = np.concatenate([*parts, stops[-1:]])
        self.rows = self.edges.searchsorted(job.times)
        for compartment in self.compartments:
            compartment.plan(self.edges)
        cohorts = sum(compartment.newest(len(self.edges)) for compartment in self.compartments)
        self.lanes = int(np.clip(_MOST_SIZES // cohorts, 1, lanes_for(plan)))


class TimedWorker(PathWorker):
    def __init__(self, job: Job, plan: NoisePlan, kernel: ModuleType, arrows: TimedArrows) -> None:
        super().__init__(replace(job, runs=min(job.runs, arrows.lanes)), plan, kernel)
        self._arrows, self._draws = arrows, 0
        self._rows = {plan.flow.network.nodes[node]: row for node, row in plan.flow.unknowns.items()}
        self._sizes = [np.zeros((one.newest(len(arrows.edges)), self._lanes)) for one in arrows.compartments]

    @property
    def _state(self) -> Floats:
        return self._cells[: self._plan.flow.tables.size, : self._paths.lanes]

    def _simulate_group(self, lanes: int, output: Floats, wanted: Callable[[], bool]) -> None:
        # The kernel's own records are not wanted.
        self._paths.output = np.zeros((self._paths.last - self._paths.first) * output.shape[2])
        self._open(lanes)
        for index in range(len(self._job.times)):
            self._between_outputs(index - 1, index, wanted)
            output[:, index] = self._state[self._paths.recorded].T

    def _open(self, lanes: int) -> None:
        super()._open(lanes)
        for compartment, sizes in zip(self._arrows.compartments, self._sizes, strict=True):
            sizes[0, :lanes] = self._state[compartment.state]

    def _lasting(self, lanes: int, index: int) -> list[np.ndarray]:
        interval, parts = self._arrows.rows[index], super()._lasting(lanes, index)
        for compartment, sizes in zip(self._arrows.compartments, self._sizes, strict=True):
            parts += [sizes[:1, :lanes].T, sizes[compartment.oldest[interval] : compartment.newest(interval), :lanes].T]
        return parts

    def _between_outputs(self, last: int, index: int, wanted: Callable[[], bool]) -> None:
        arrows = self._arrows
        for interval in range(arrows.rows[last] if last >= 0 else 0, arrows.rows[index]):
            if not wanted():
                return
            begin, end = arrows.edges[interval : interval + 2]
            for compartment, sizes in zip(arrows.compartments, self._sizes, strict=True):
                sizes[compartment.newest(interval) : compartment.newest(interval + 1)] = 0.0
            self._solve_to(0.5 * (begin + end), interval, False, wanted)
            self._end_stays(interval, 0.5 * (begin + end))
            self._solve_to(end, interval, True, wanted)

    def _solve_to(self, time: float, interval: int, is_end: bool, wanted: Callable[[], bool]) -> None:
        """Then brings the cohorts into line with what the other arrows, the noise and the events have done."""
        run, before = self._paths, self._state.copy()
        if len(self._plan.flow.tables.condition):
            # A stay that ends may turn a condition, which the kernel would not see.
            run.pause[:] = np.minimum(run.pause, time)
        self._go_to(time, 2 * interval + is_end, wanted)
        change = self._state - before
        for compartment, sizes in zip(self._arrows.compartments, self._sizes, strict=True):
            state, newest, sizes = compartment.state, compartment.newest(interval), sizes[:, : run.lanes]
            gained, lost = (change[self._rows[tally_of(state, gains)]] for gains in (True, False))
            old, total = before[state], self._state[state]
            pulse = np.clip(change[state] - gained + lost, 0.0, total) if compartment.per_interval > 1 else 0.0
            # Entrants have been exposed to the other arrows for half as long as the rest.
            gained = np.maximum(gained, 0.0)
            entered = gained * np.maximum(1 - 0.5 * lost / np.maximum(old + 0.5 * gained, 1e-300), 0.0)
            kept = np.where(old > 0, np.maximum(total - pulse - entered, 0.0), 0.0)
            factor = kept / np.maximum(old, 1e-300)
            sizes[0] *= factor
            sizes[compartment.oldest[interval] : newest + 1] *= factor
            sizes[newest] += total - pulse - kept
            sizes[newest + is_end * (compartment.per_interval - 1)] += pulse

    def _end_stays(self, interval: int, time: float) -> None:
        state, fired = self._state, []
        self._draws = _FIRST_DRAW + (interval << 28)
        for compartment, sizes in zip(self._arrows.compartments, self._sizes, strict=True):
            hazards, cohorts = compartment.hazards(interval), compartment.cohorts(interval)
            if (is_due := hazards.any(axis=1)).any():
                cohorts = cohorts[is_due]
                *leaving, staying = self._divided(sizes[cohorts, : state.shape[1]], hazards[is_due].T[..., None])
                sizes[cohorts, : state.shape[1]] = staying
                # A running sum adds in the same order for any number of runs.
                fired += [
                    (arrow, one.cumsum(axis=0)[-1]) for arrow, one in zip(compartment.exits, leaving, strict=True)
                ]
        arrivals = np.zeros_like(state)
        for arrow, number in fired:
            for outcome, part in zip(arrow.outcomes, self._branches(arrow, number, time), strict=True):
                for product, copies in outcome.products.items():
                    arrivals[product] += copies * part
            for counter in arrow.counters & self._rows.keys():
                state[self._rows[counter]] += number
        for compartment, sizes in zip(self._arrows.compartments, self._sizes, strict=True):
            newest, sizes = compartment.newest(interval), sizes[:, : state.shape[1]]
            present = sizes[np.append(compartment.cohorts(interval), newest)]
            state[compartment.state] = present.cumsum(axis=0)[-1]
            sizes[newest] += arrivals[compartment.state]
        state += arrivals

    def _branches(self, arrow: net.Transition, number: Floats, time: float) -> list[Floats]:
        nodes = [outcome.probability for outcome in arrow.outcomes if outcome.probability is not None]
        if not nodes:
            return [number]
        network = self._job.network
        known = {node: self._state[node] for node in network.needs(nodes) if node < network.time}
        values = on_states(network, nodes, known | {network.time: time})
        chances = np.array([np.broadcast_to(values[node], number.shape) for node in nodes])
        is_valid = (chances >= -PROBABILITY_SLACK).all(axis=0) & (abs(chances.sum(axis=0) - 1) <= PROBABILITY_SLACK)
        for lane in np.flatnonzero(~is_valid & (number > 0))[:1]:
            moment = faults.Moment(network, time, {node: row[lane] for node, row in known.items()})
            raise RunError([faults.bad_branches(moment, arrow)])
        return [
            part[0]
            for part in self._divided(number[None], np.where(is_valid, np.maximum(chances, 0.0), 0.0)[:-1, None])
        ]

    def _divided(self, sizes: Floats, chances: Floats) -> list[Floats]:
        """The part of the sizes that each chance takes, and then the rest. A size need not be whole."""
        parts, remaining, whole = [], 1.0, np.ceil(sizes)
        each = sizes / np.maximum(whole, 1.0)
        for chance in chances:
            share = np.minimum(chance / np.maximum(remaining, 1e-300), 1.0)
            if self._arrows.demographic:
                taken = binomials(whole, share, self._paths.origin, self._paths.salt, self._draws)
                self._draws += len(whole)
            else:
                taken = whole * share
            parts.append(taken * each)
            whole, remaining = whole - taken, remaining - chance
        return [*parts, whole * each]
