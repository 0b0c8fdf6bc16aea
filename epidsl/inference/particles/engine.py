"""An exact kernel with one run, which is taken from one output time to the next."""

from epidsl.diagnostics.errors import RunError
from epidsl.methods.discrete import driver as discrete
from epidsl.methods.exact import driver as exact
from epidsl.methods.job import Job
from epidsl.methods.runaway import Runaway
from epidsl.runtime.batch import Status

_CALLS_BEFORE_STUCK = 100


class Cramped(Exception):
    """A particle has no room for its clocks."""


class Engine:
    def __init__(self, job: Job) -> None:
        worker = self._worker = (discrete if job.network.spec.discrete else exact).table_worker(job)
        worker.shrink()
        self._job = job
        self.run, self.tables, self.make_room = worker.run, worker.plan.tables, worker.enlarge
        # This spares each call the look at its arguments' types, which takes longer than a short step.
        self.advance = worker.kernel.advance.get_overload(worker.kernel.advance.signatures[0])

    def finish(self) -> None:
        """Takes a run that `advance` has left unfinished to the output time. Raises `RunError` or `Cramped`."""
        run, calls, time = self.run, 0, self.run.time
        runaway = Runaway(self._job, leaps=self._job.network.spec.discrete)
        self._worker.attend()
        while run.status == Status.GOING:
            self.advance(self.tables, run)
            self._worker.attend()
            calls, time = (calls + 1 if run.time == time else 0), run.time
            if calls > _CALLS_BEFORE_STUCK and run.status == Status.GOING:
                run.status = Status.STUCK
            if run.status == Status.GOING and (found := runaway.verdict(0, run.time, self._worker.look)):
                raise RunError([found])
        if run.status == Status.NEEDS_ROOM:
            raise Cramped
        if run.status != Status.FINISHED:
            raise RunError([self._worker.fault()])
