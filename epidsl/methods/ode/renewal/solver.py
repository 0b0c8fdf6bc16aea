"""Drives the renewal kernels from stop to stop. At a stop it fires events and moves the cohorts whose stays end."""

import math
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from epidsl.diagnostics.errors import RunError
from epidsl.diagnostics.records import Diagnostic
from epidsl.methods import faults
from epidsl.methods.job import Job
from epidsl.methods.ode.failures import moment_of
from epidsl.methods.ode.kernel.reactants import CERTAIN_LOSS
from epidsl.methods.ode.kernel.records import DEEPEST, OdeStatus
from epidsl.methods.ode.plan import OdePlan
from epidsl.methods.ode.renewal import source as renewal_source
from epidsl.methods.ode.renewal.branching import depart
from epidsl.methods.ode.renewal.channels import Channels
from epidsl.methods.ode.renewal.kernel import records as at
from epidsl.methods.ode.renewal.stays.aged import ImpossibleInitialAge, remaining_distribution
from epidsl.methods.ode.renewal.stays.distribution import InvalidStay, StayDistribution
from epidsl.methods.ode.renewal.stays.entries import CompartmentStays, Epoch, distribution_of
from epidsl.methods.ode.sliding import compared
from epidsl.methods.ode.solver import ATOL, RENEWAL_RTOL, Solver, load, new_ode_run
from epidsl.model import network as net
from epidsl.syntax.spelling import number_text

# The error of one step, as a share of that of the whole solution.
_PER_STEP, _FINEST_STEP = 1e-4, 1e-12
_STEPS_PER_CALL = 200
_MOST_ROUNDS_OF_CLOCKS = 10_000
# With this share of a compartment in a far tail that is not known, the compartment is not known either.
_UNKNOWN = 0.01
# So many crossings in a row, each within this share of the run after the last, are chatter.
_MANY_CROSSINGS, _BRIEF = 200, 1e-8
# The stiff solver's shorter steps all have to be remembered, so it takes over only where far more lie ahead.
_WORTH_SWITCHING = 1000


class RenewalSolver(Solver):
    """Every tolerance is multiplied by `coarseness`."""

    def __init__(self, job: Job, plan: OdePlan, coarseness: float) -> None:
        self._rtol = min(job.rtol or RENEWAL_RTOL, RENEWAL_RTOL)
        per_step = max(self._rtol * _PER_STEP, _FINEST_STEP)
        run = new_ode_run(job, plan, coarseness * per_step, coarseness * (job.atol or ATOL))
        super().__init__(job, plan, run)
        run.budget, run.worth_switching = _STEPS_PER_CALL, max(run.worth_switching, _WORTH_SWITCHING)
        self._kernel, self._crossings = load(renewal_source.LOOP, job.watcher), 0
        self._kernel.open_agenda(plan.tables, run)
        timed_compartments = plan.timed_compartments
        self._channels = Channels(timed_compartments, run.start, run.end, max(run.rtol / 100, 1e-13))
        self._stays = [CompartmentStays(plan.network, timed.exits, run.end, run.rtol) for timed in timed_compartments]
        self._owners = {timed.state: owner for owner, timed in enumerate(timed_compartments)}
        self._exits = {
            register: exit
            for timed in timed_compartments
            for register, exit in zip(timed.outflows, timed.exits, strict=True)
        }
        self._epoch_ends = [-math.inf] * len(timed_compartments)
        # Where the stay is invalid for now: why, and the arrivals so far.
        self._closed: dict[int, tuple[InvalidStay, float]] = {}
        # Whether some stay of each owner has a law that is known only to an absolute error.
        self._is_rough = [False] * len(timed_compartments)
        for owner, timed in enumerate(timed_compartments):
            self._admit(owner, run.state[timed.state], is_initial=True)

    def _advance(self, wanted: Callable[[], bool]) -> None:
        run = self.run
        if run.at_stop:
            self._settle(wanted)
        if run.status == OdeStatus.GOING and not run.at_stop:
            self._take_steps()
        for owner, (fault, before) in self._closed.items():
            if self._arrived(owner) - before > 1e3 * run.atol + 10 * run.rtol * before:
                raise self._bad_stay(owner, fault)
        if run.is_relative and self._channels.past.remote.max() > at.REMOTE:
            self._follow_far_tails()

    def _take_steps(self) -> None:
        run, tables, past, before = self.run, self._plan.tables, self._channels.past, self.run.time
        if not self._channels.make_room():
            run.status = OdeStatus.NEEDS_ROOM
        if run.is_stiff and (bdf := self._stiff_solver()):
            load(renewal_source.STIFF_LOOP, self._job.watcher).advance(tables, run, past, bdf)
        else:
            self._kernel.advance(tables, run, past)
        is_brief = run.crossed and run.status == OdeStatus.GOING and run.time - before < _BRIEF * (run.end - run.start)
        self._crossings = self._crossings + 1 if is_brief else 0
        # The kernel notices chatter too, but only after many more steps, each of which is kept.
        is_chatter = self._crossings > _MANY_CROSSINGS + 2 * len(tables.held)
        if is_chatter and compared(self._plan.program, int(tables.held[run.faulty_index])):
            run.status = OdeStatus.CHATTER

    def _arrived(self, owner: int) -> float:
        return self.run.state[self._plan.timed_compartments[owner].arrivals] + self._channels.past.retired[owner]

    def _follow_far_tails(self) -> None:
        """A compartment has fallen so fast that those who stay unusually long make up some of it."""
        run, channels = self.run, self._channels
        channels.deepen()
        for owner in np.flatnonzero(channels.past.remote > _UNKNOWN):
            if self._is_rough[owner]:
                run.resolution = max(run.resolution, run.state[self._plan.timed_compartments[owner].state])
        channels.past.remote[:] = 0.0

    def _settle(self, wanted: Callable[[], bool]) -> None:
        run, tables, channels = self.run, self._plan.tables, self._channels
        rounds = 0
        while run.status == OdeStatus.GOING and wanted():
            before = run.state.copy()
            self._kernel.fire_next_action(tables, run)
            if run.at_stop:
                self._follow_action(self._plan.actions[run.action - 1], before)
            elif run.status != OdeStatus.GOING or not self._fire_clocks():
                break
            elif (rounds := rounds + 1) > _MOST_ROUNDS_OF_CLOCKS:
                run.status = OdeStatus.ENDLESS_PASSAGE
        self._kernel.find_stop(tables, run)
        if run.status != OdeStatus.GOING:
            return
        self._renew_epochs()
        channels.publish(run.time)
        run.stop = min(run.stop, channels.next_stop(run.time))
        earlier = run.stages[-tables.size :][channels.past.arrivals]
        self._kernel.derive_after_stop(tables, run, channels.past)
        later = run.stages[channels.past.arrivals]
        slack = np.minimum(run.atol, run.scale[channels.past.states]) if run.is_relative else run.atol
        for owner in np.flatnonzero(abs(later - earlier) > 10 * run.rtol * (abs(later) + abs(earlier)) + slack):
            channels.follow_jump(int(owner), run.time)
        run.stop = min(run.stop, channels.next_stop(run.time))

    def _inputs(self, owner: int) -> list[float]:
        return [float(self.run.state[self._plan.unknowns[node]]) for node in self._stays[owner].inputs]

    def _trends(self, owner: int) -> list[float]:
        """How fast each input of the stays changes; nothing if none can between two stops."""
        run, registers = self.run, [self._plan.unknowns[node] for node in self._stays[owner].inputs]
        if not any(self._plan.program.moves(register) for register in registers):
            return []
        self._kernel.derive_after_stop(self._plan.tables, run, self._channels.past)
        return run.stages[registers].tolist()

    def _renew_epochs(self) -> None:
        time = self.run.time
        for owner, stays in enumerate(self._stays):
            if time < self._epoch_ends[owner]:
                continue
            inputs = self._inputs(owner)
            self._channels.close_epoch(owner, time)
            self._closed.pop(owner, None)
            epoch = stays.epoch(time, inputs, self._trends(owner))
            if isinstance(epoch, Epoch):
                end = epoch.end
                self._channels.open_epoch(owner, epoch, time)
                self._note_error(owner, epoch.error)
            else:
                end = epoch[0]
                self._closed[owner] = epoch[1], self._arrived(owner)
            self._epoch_ends[owner] = end
            self._channels.stop_at(end)

    def _follow_action(self, action: net.Step, before: np.ndarray) -> None:
        """Those whom an action takes are a fair sample, and those whom it brings enter anew."""
        run, lost, gained = self.run, self.run.moved, self.run.moved
        source = action.source
        for owner, stays in enumerate(self._stays):
            if any(node in (source, action.target) and run.state[node] != before[node] for node in stays.inputs):
                self._epoch_ends[owner] = -math.inf
        if action.action.verb == "set":
            source, change = action.target, run.moved - before[action.target]
            lost, gained = max(-change, 0.0), max(change, 0.0)
        if source in self._owners and lost > 0:
            kept = 1 - lost / before[source]
            run.state[self._plan.timed_compartments[self._owners[source]].hazard] += (
                -math.log(kept) if kept > 0 else CERTAIN_LOSS
            )
        if action.target in self._owners:
            self._admit(self._owners[action.target], gained)

    def _admit(self, owner: int, number: float, is_initial: bool = False) -> None:
        run, timed_compartments = self.run, self._plan.timed_compartments[owner]
        if not number > (DEEPEST if run.is_relative else 1e-6 * run.atol):
            return
        age = self._plan.network.initials[timed_compartments.state].age if is_initial else None
        try:
            law = self._stays[owner].law(run.time, self._inputs(owner)) if age is None else self._aged(owner, age)
        except InvalidStay as fault:
            raise self._bad_stay(owner, fault) from None
        self._note_error(owner, law.error)
        self._channels.admit(owner, law, number, run.time, run.state[timed_compartments.hazard])

    def _aged(self, owner: int, age: int) -> StayDistribution:
        network, stays, start, inputs = self._plan.network, self._stays[owner], self.run.start, self._inputs(owner)
        try:
            try:
                ages = distribution_of(
                    network, [age], {**moment_of(self._plan, self.run).values, network.time: start}, [0.0]
                )
            except InvalidStay as negative:
                raise ImpossibleInitialAge(negative.stay) from None
            law, error = remaining_distribution(
                ages, lambda age: stays.law(start - age, inputs), stays.varies, stays.coarseness
            )
        except ImpossibleInitialAge as fault:
            state = self._plan.timed_compartments[owner].state
            message = f"some occupants of {network.state(state).name} have the age {number_text(fault.age)}"
            message += ", and stays that long are impossible" if fault.age >= 0 else ""
            fix = "give ages from 0 to the longest stay"
            raise RunError([Diagnostic("E0908", message, network.initials[state].age_span, fix)]) from None
        self._note_error(owner, error)
        return law

    def _fire_clocks(self) -> bool:
        """Moves all whose clocks run out now, and tells whether there were any."""
        run, plan, channels = self.run, self._plan, self._channels
        arrivals: dict[int, float] = defaultdict(float)
        largest: dict[int, float] = defaultdict(float)
        touched = set()
        while due := channels.take_due(run.time):
            for row in due:
                run.faulty_index = owner = int(row[at.OWNER])
                touched.add(owner)
                self._kernel.weigh(channels.past, row, run.time, run.state[plan.timed_compartments[owner].hazard])
                self._fire(self._exits[int(row[at.OUTFLOW])], row[at.WEIGHT], arrivals)
            for owner, number in arrivals.items():
                largest[owner] = max(largest[owner], number)
                # What is left of a cohort that goes round and round is dropped in the end.
                if number > 1e-16 * largest[owner]:
                    self._admit(owner, number)
            arrivals.clear()
            run.fired += 1
            if run.fired > _MOST_ROUNDS_OF_CLOCKS:
                run.status = OdeStatus.ENDLESS_PASSAGE
                return False
        channels.publish(run.time)
        for owner in touched:
            self._kernel.recount(run, channels.past, owner)
        return bool(touched)

    def _fire(self, transition: net.Transition, number: float, arrivals: dict[int, float]) -> None:
        for outcome, taken in zip(transition.outcomes, depart(self._plan, self.run, transition, number), strict=True):
            for state, copies in outcome.products.items():
                if state in self._owners:
                    arrivals[self._owners[state]] += taken * copies

    def _bad_stay(self, owner: int, fault: InvalidStay) -> RunError:
        transition = self._plan.timed_compartments[owner].exits[fault.exit]
        return RunError([faults.bad_stay(moment_of(self._plan, self.run), transition, fault.stay)])

    def _note_error(self, owner: int, error: float) -> None:
        self._is_rough[owner] |= error > 0
        if error > self._rtol and not self.warnings:
            self.admitted = error
            message = f"the law of this stay is followed only to about {error:.0e}, not to {self._rtol:g}"
            fix = "fixed stays, single laws and sums of continuous laws are followed most closely"
            span = self._plan.timed_compartments[owner].exits[0].arrow.value.span
            self.warnings.append(Diagnostic("W0921", message, span, fix))
