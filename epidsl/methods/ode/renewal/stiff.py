"""Stiff renewal equations. Within a step, the flows through timed arrows are given by a guess at that step."""

from types import ModuleType

import numpy as np

from epidsl.methods.ode.kernel.records import OdeRun, OdeStatus
from epidsl.methods.ode.plan import OdePlan
from epidsl.methods.ode.renewal.channels import Channels
from epidsl.methods.ode.stiff import StiffSystem
from epidsl.results.ensemble import Floats


class StiffRenewalSystem(StiffSystem):
    def __init__(self, plan: OdePlan, run: OdeRun, kernel: ModuleType, channels: Channels) -> None:
        super().__init__(plan.tables, run, kernel)
        self._channels, self._past = channels, channels.past
        self._past.is_stiff = 1
        self._sources = [it.state for it in plan.clocked for _ in it.outflows]

    def atol(self, slope: Floats) -> Floats:
        atol, past = super().atol(slope), self._past
        # An error in a summed hazard is a relative one in those who survive it.
        atol[past.arrivals], atol[past.hazards] = atol[past.states], self.run.rtol
        return atol

    def derivative(self, time: float, state: Floats) -> Floats:
        derivative = np.empty(self.tables.size)
        self.kernel.derive(self.tables, self.run, self._past, time, np.ascontiguousarray(state), derivative)
        return derivative

    def propose(self) -> None:
        if not self._channels.make_room():
            self.run.status = OdeStatus.NEEDS_ROOM
        self.kernel.propose(self.tables, self.run, self._past)

    def stands(self) -> bool:
        run = self.run
        guessed = self._departures()
        self.kernel.remember(run, self._past)
        found = self._departures()
        held = np.maximum(abs(run.state), abs(run.trial))[self._sources]
        return bool(
            (abs(found - guessed) <= 0.3 * (run.scale[self._sources] + run.rtol * held) + 1e-13 * abs(found)).all()
        )

    def conclude(self) -> None:
        self.kernel.conclude(self.tables, self.run, self._past)

    def _departures(self) -> Floats:
        """The flows through the exits at the middle and the end of the step, times its length."""
        run, flows = self.run, []
        for time in (0.5 * (run.time + run.reach), run.reach):
            self.derivative(time, run.trial)
            flows.append(run.values[self._past.outflows])
        return np.array(flows) * (run.reach - run.time)
