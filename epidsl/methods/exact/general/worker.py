"""A worker of a kernel that reads the general tables, opened up for callers that change the tables or copy the run."""

import threading
from collections.abc import Callable
from functools import partial
from types import ModuleType

from epidsl.diagnostics.records import Diagnostic
from epidsl.methods.exact.general.kernel.records import Run
from epidsl.methods.exact.general.plan import GeneralPlan
from epidsl.methods.exact.general.runs import moment_of
from epidsl.methods.job import Job
from epidsl.methods.runaway import Look
from epidsl.methods.worker import KernelWorker
from epidsl.runtime.background import in_background


class TableWorker(KernelWorker):
    """Whoever calls `kernel.advance(plan.tables, run)` calls `attend` before looking at the run's status."""

    def __init__(self, job: Job, plan: GeneralPlan, kernel: ModuleType, run: Run) -> None:
        super().__init__(job, run)
        run.recorded = job.recorded
        self.plan, self.kernel, self.run = plan, kernel, run

    def _drive(self, wanted: Callable[[], bool]) -> None:
        """One step may start millions of clocks, and the main thread could not take Ctrl-C meanwhile."""
        drive = partial(super()._drive, wanted)
        if threading.current_thread() is threading.main_thread():
            in_background(drive)
        else:
            drive()

    def attend(self) -> None:
        """Does what the kernel has left to Python, other than making room."""
        raise NotImplementedError

    def fault(self) -> Diagnostic:
        """Why the run has stopped."""
        return self._diagnose()

    def shrink(self) -> None:
        """Leaves the run little room for clocks, as suits one of which there will be many copies."""
        raise NotImplementedError

    def enlarge(self) -> None:
        """Gives the run more room for clocks. It must then start again."""
        raise NotImplementedError

    def look(self, calls: int) -> Look:
        run = self.run
        return Look(moment_of(self._job.network, run), calls * run.budget, run.fired, run.last_event)
