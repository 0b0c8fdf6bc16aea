"""Tells a run that could never finish from one that is merely long.

The pace of a run is not enough to tell: a large outbreak starts as an explosion does, and a burst may soon be over.
So where the pace is alarming, the ODE model is solved from the present state to see what comes next.
"""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass

from epidsl.diagnostics.records import Diagnostic
from epidsl.methods import faults
from epidsl.methods.faults import Moment
from epidsl.methods.job import Job
from epidsl.syntax.spelling import number_text

# These many steps take hours at the least, and over a century.
MANY, HOPELESS = 1e12, 1e18
# A run is looked at after so many calls of its kernel, and at each doubling. The third look may judge it.
_FIRST_LOOK = 16
# At a steady pace each doubling of the steps takes twice as long as the last; in exponential growth, as long.
_QUICKENING = 1.5
# An explosion needs this many times the steps that its present pace would.
_STEEP = 100
# A run with fewer firings of arrows than this for each step is taken up by its events, or by the bounds of its rates.
_IDLE = 0.01


@dataclass(frozen=True)
class Checkpoint:
    """How far a run has come. `event` is the intervention that fired last, if no arrow has fired since."""

    moment: Moment
    steps: float
    fired: float
    event: int = -1

    @property
    def population(self) -> float:
        return sum(self.moment.values[state] for state in self.moment.network.compartments)


class Runaway:
    """Follows one run after another. If the kernel `leaps`, a step may fire any number of arrows."""

    def __init__(self, job: Job, leaps: bool) -> None:
        self._job, self._leaps = job, leaps
        self._run, self._time, self._calls, self._began = -1, math.inf, 0, 0.0
        self._looks: list[Checkpoint] = []
        self._warned = False

    def verdict(self, run: int, now: float, look: Callable[[int], Checkpoint]) -> Diagnostic | None:
        """Call this after each call of the kernel. `look` is given the number of calls that this run has had."""
        if run != self._run or now < self._time:
            self._run, self._calls, self._looks, self._began = run, 0, [], time.thread_time()
        self._time, self._calls = now, self._calls + 1
        if self._calls < _FIRST_LOOK << len(self._looks):
            return None
        self._looks.append(look(self._calls))
        return self._judge(*self._looks[-3:]) if len(self._looks) >= 3 else None

    def _judge(self, first: Checkpoint, second: Checkpoint, last: Checkpoint) -> Diagnostic | None:
        moment = last.moment
        earlier, stride = second.moment.time - first.moment.time, moment.time - second.moment.time
        stride, left, steps = stride or earlier, self._job.times[-1] - moment.time, last.steps - second.steps
        if not (stride > 0 and left > 0):
            return None
        at_this_pace = steps * left / stride
        if last.fired - second.fired < _IDLE * steps:
            return _crawling(last, at_this_pace) if at_this_pace > MANY else None
        quickens = not self._leaps and stride <= _QUICKENING * earlier
        swells = last.population - second.population > max(second.population - first.population, 1e-3 * steps)
        is_alarming = at_this_pace > MANY or (quickens and swells and left / stride > math.log2(MANY / steps))
        if not is_alarming or moment.network.spec.discrete:
            return None
        # Imported only now, as few runs come this far.
        from epidsl.methods.lookahead import forecast

        explosive = max(MANY, min(_STEEP * at_this_pace, HOPELESS))
        patience = max(1.0, (time.thread_time() - self._began) / 4)
        ahead = forecast(self._job, moment, stride, explosive if quickens else HOPELESS, patience)
        if ahead and quickens and ahead.firings >= explosive:
            return faults.explosion(moment, ahead.firings, ahead.by)
        needed = min(at_this_pace, ahead.until(self._job.times[-1]) if ahead else math.inf)
        if needed > HOPELESS:
            return _crawling(last, needed)
        if needed > MANY and not self._warned:
            self._warned = True
            self._warn(moment, needed, needed * (time.thread_time() - self._began) / last.steps)
        return None

    def _warn(self, moment: Moment, steps: float, seconds: float) -> None:
        where = f"run {self._run} is at t = {number_text(float(f'{moment.time:.3g}'))}"
        message = f"{where}, and at this pace needs {steps:.0e} more steps, or about {seconds / 3600:,.0f} hours"
        warnings.warn(f"epidsl: {message}; try a shorter run, or the method tau or ode", RuntimeWarning, stacklevel=1)


def _crawling(look: Checkpoint, steps: float) -> Diagnostic:
    return faults.crawling(look.moment, look.event, f"{steps:.0e} more steps")
