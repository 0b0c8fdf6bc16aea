"""Drives any resumable kernel through a batch of runs, and stops a run that could never finish."""

from collections.abc import Callable

import numpy as np

from epidsl.diagnostics.errors import RunError
from epidsl.diagnostics.records import Diagnostic
from epidsl.methods.job import Job
from epidsl.methods.runaway import Checkpoint, Runaway
from epidsl.results.ensemble import Floats
from epidsl.runtime.batch import Batch, Status
from epidsl.runtime.block import Counts

# Steps at one and the same time, beyond those that the waiting clocks explain, after which a run counts as stuck.
_STUCK_AFTER = 5_000_000


class KernelWorker:
    """A subclass calls its kernel in `_advance`, and explains in `_diagnose` why it could not go on."""

    _leaps = False

    def __init__(self, job: Job, run: Batch) -> None:
        self._job = job
        self._run = run
        run.key = np.random.SeedSequence(job.seed).generate_state(3, np.uint64).view(np.int64)
        run.start, run.times = job.network.start, job.times

    @property
    def progress(self) -> float:
        run = self._run
        if run.index >= run.last:
            return 0.0
        share = (run.time - run.start) / (run.times[-1] - run.start) if run.start < run.time < run.times[-1] else 0.0
        return run.index - run.first + share

    def simulate(self, first: int, last: int, wanted: Callable[[], bool]) -> tuple[Floats, Counts]:
        output = self._begin(first, last)
        self._drive(wanted)
        return output, self._run.events

    def _begin(self, first: int, last: int) -> Floats:
        run = self._run
        output = np.zeros((last - first, len(run.times), len(run.recorded)))
        run.output, run.events = output, np.zeros(last - first)
        run.first, run.index, run.last, run.started, run.status = first, first, last, 0, Status.GOING
        return output

    def _drive(self, wanted: Callable[[], bool]) -> None:
        run = self._run
        run.status, moment, allowance = Status.GOING, None, 0
        runaway = Runaway(self._job, self._leaps)
        while run.status == Status.GOING and wanted():
            self._advance()
            self._recover()
            if moment != (run.index, run.time):
                moment, allowance = (run.index, run.time), _STUCK_AFTER + 10 * self._waiting()
            elif run.status == Status.GOING and (allowance := allowance - run.budget) < 0:
                run.status = Status.STUCK
            if run.status == Status.GOING and (found := runaway.verdict(run.index, run.time, self.look)):
                raise self._error(found)
        if run.status not in (Status.GOING, Status.FINISHED):
            raise self._error(self._diagnose())

    def _error(self, found: Diagnostic) -> RunError:
        where = f"{found.fix}\nthis was run {self._run.index} with seed {self._job.seed}"
        return RunError([Diagnostic(found.code, found.message, found.span, where)])

    def _recover(self) -> None:
        """Lets a run go on that the kernel has stopped for want of memory."""

    def _waiting(self) -> int:
        return 0

    def look(self, calls: int) -> Checkpoint:
        """How far the present run has come, in so many calls of the kernel."""
        raise NotImplementedError

    def _advance(self) -> None:
        raise NotImplementedError

    def _diagnose(self) -> Diagnostic:
        raise NotImplementedError
