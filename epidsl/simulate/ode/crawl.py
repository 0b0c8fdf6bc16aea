"""Gives up a solve whose steps stay so short that it could never end."""

import time

import numpy as np

from epidsl.codegen.flow import FlowPlan
from epidsl.diagnostics.errors import RunError
from epidsl.runtime.flow.records import Solve
from epidsl.simulate import faults
from epidsl.simulate.ode.failures import moment_of

# Steps differ in cost ten-thousandfold, so work is counted in seconds of the processor. This is about four months.
_HOPELESS = 1e7
# The first look comes after both of these, and each later one after twice as many.
_FIRST_SECONDS, _FIRST_CALLS = 0.75, 16
# Steps that come out of a transient grow by far more than this from one look to the next.
_RECOVERY = 8


class Crawl:
    def __init__(self, plan: FlowPlan, run: Solve) -> None:
        self._plan, self._run, self._began, self._calls = plan, run, time.thread_time(), 0
        self._due = _FIRST_SECONDS, _FIRST_CALLS
        self._looks: list[tuple[float, float]] = []

    def check(self) -> None:
        """Between steps, or calls of the kernel."""
        self._calls += 1
        if self._calls < self._due[1] or (spent := time.thread_time() - self._began) < self._due[0]:
            return
        run, self._due = self._run, (2 * spent, 2 * self._calls)
        self._looks.append((spent, run.time))
        if len(self._looks) < 3:
            return
        (_, first), (spent_before, second), _ = self._looks[-3:]
        stride, left = run.time - second, run.end - run.time
        if stride <= _RECOVERY * (second - first) and (spent - spent_before) * left > _HOPELESS * stride:
            raise RunError([faults.crawling(moment_of(self._plan, run), self._due_event(stride), "months or more")])

    def _due_event(self, stride: float) -> int:
        """The event that is keeping the steps short, or -1."""
        run = self._run
        if not len(self._plan.tables.agenda_event) or run.agenda_times.min() > run.time + stride:
            return -1
        return int(self._plan.tables.agenda_event[np.argmin(run.agenda_times)])
