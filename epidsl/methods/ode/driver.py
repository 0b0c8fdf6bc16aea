"""Method `ode` in continuous time: differential equations, or renewal equations where there are timed arrows.

One run may take several solves. It starts again when the state turns out to slide along a threshold, and renewal
equations are solved at two tolerances or more, whose difference estimates the error.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from epidsl.diagnostics.errors import RunError
from epidsl.diagnostics.records import Diagnostic
from epidsl.ir.backends import table
from epidsl.methods.job import Job, Prepared
from epidsl.methods.ode import failures
from epidsl.methods.ode import plan as flow
from epidsl.methods.ode.kernel.records import OdeRun, OdeStatus
from epidsl.methods.ode.plan import OdePlan
from epidsl.methods.ode.sliding import Entangled, Threshold, compared
from epidsl.methods.ode.solver import ATOL, LOOP, RENEWAL_RTOL, OdeSolver, Solver, grow_queues, link
from epidsl.model import network as net
from epidsl.model.network import Network
from epidsl.results.ensemble import Floats
from epidsl.runtime.block import Counts


def kernel_source(_network: Network) -> str:
    return f"{table.values_source()}\n\n# The loop, which all models share.\n{LOOP}"


def prepare(job: Job, checked: bool = True) -> Prepared:
    """Unless `checked`, renewal equations are solved once, and the error of the whole solution is not estimated."""
    worker = OdeWorker(job, checked)
    return Prepared(lambda: worker)


# The ratio of the tolerances of two solves that are compared, and the finest that is tried.
_RATIO, _FINEST = 30.0, 2e-13
# The finer solve should take about twice the steps. It is given up at this multiple.
_MOST_GROWTH = 12
# Where the output times miss a column's peak, this share of it stands in for the peak.
_UNSEEN_PEAK = 1e-3


@lru_cache(maxsize=8)
def plan_of(network: net.Network, thresholds: tuple[Threshold, ...]) -> flow.OdePlan:
    plan = flow.plan(network, thresholds=thresholds)
    failures.check_means(plan)
    return plan


class OdeWorker:
    """If `checked`, renewal equations are solved ever more finely until two solutions agree."""

    def __init__(self, job: Job, checked: bool) -> None:
        self._job, self._plan = job, plan_of(job.network, ())
        self._checked = checked and bool(self._plan.timed_compartments)
        self._current = self._worker(1.0)

    @property
    def progress(self) -> float:
        return self._current.progress

    def simulate(self, _first: int, _last: int, wanted: Callable[[], bool], /) -> tuple[Floats, Counts]:
        best = self._solve(1.0, wanted, self._current)
        if self._checked and best.run.status == OdeStatus.FINISHED:
            best = self._refined(best, wanted)
        return best.result()

    def _worker(self, coarseness: float) -> Solver:
        link(self._plan.tables, self._job.watcher)
        if not self._plan.timed_compartments:
            return OdeSolver(self._job, self._plan)
        # Imported only now, as it brings parts of SciPy with it.
        from epidsl.methods.ode.renewal.solver import RenewalSolver

        return RenewalSolver(self._job, self._plan, coarseness)

    def _solve(self, coarseness: float, wanted: Callable[[], bool], begun: Solver | None = None) -> Solver:
        worker = self._current = begun or self._worker(coarseness)
        worker.finish(wanted)
        while worker.run.status > OdeStatus.FINISHED and self._recovers(worker.run):
            worker = self._current = self._worker(coarseness)
            worker.finish(wanted)
        return worker

    def _recovers(self, run: OdeRun) -> bool:
        """Prepares a new start that will get past the run's fault, if there is a way."""
        if run.status == OdeStatus.QUEUE_FULL:
            return grow_queues(self._plan)
        if run.status != OdeStatus.CHATTER or not (threshold := sliding_threshold(self._plan, run)):
            return False
        try:
            self._plan = plan_of(self._job.network, (*self._plan.thresholds, threshold))
        except Entangled:
            return False
        return True

    def _try(self, coarseness: float, wanted: Callable[[], bool], best: Solver) -> Solver | None:
        """None if the solve fails, or takes far more steps than its tolerance explains."""
        most = _MOST_GROWTH * (best.run.steps + 100)
        try:
            worker = self._solve(coarseness, lambda: wanted() and self._current.run.steps < most)
        except RunError:
            return None
        return worker if worker.run.status == OdeStatus.FINISHED else None

    def _refined(self, best: Solver, wanted: Callable[[], bool]) -> Solver:
        """The distance between two solutions is about the error of the coarser, and the finer is kept."""
        aim = min(self._job.rtol or RENEWAL_RTOL, RENEWAL_RTOL)
        coarser, coarseness = self._try(_RATIO, wanted, best), 1.0
        error = self._distance(best, coarser, aim) if coarser else np.inf
        # Where a stay's law is what falls short, the user has been told, and finer steps would not help.
        while error > aim and not best.warnings and best.run.rtol / _RATIO >= _FINEST and wanted():
            coarseness /= _RATIO
            if (finer := self._try(coarseness, wanted, best)) is None:
                break
            best, error = finer, self._distance(finer, best, aim)
        if error > max(aim, 2 * best.admitted) and wanted():
            best.warnings.append(self._inaccurate(error, aim))
        return best

    def _distance(self, fine: Solver, coarse: Solver, aim: float) -> float:
        """The largest difference as a share of its column's peak. Counts are also judged by their increases."""
        nodes = self._job.network.nodes
        counts = [isinstance(nodes[node], net.Firings) for node in self._job.recorded]
        ours, theirs = (
            np.hstack([rows, np.diff(rows, axis=0, prepend=rows[:1])[:, counts]]) for rows in (fine.rows, coarse.rows)
        )
        unseen = _UNSEEN_PEAK * fine.run.peak[fine.run.recorded]
        peaks = np.maximum(abs(ours).max(axis=0), np.append(unseen, _UNSEEN_PEAK * unseen[counts]))
        return float((abs(ours - theirs) / (peaks + (self._job.atol or ATOL) / aim)).max(initial=0.0))

    def _inaccurate(self, error: float, aim: float) -> Diagnostic:
        message = f"the solution may be off by {error:.0e} of a column's peak, not {aim:g}"
        if error == np.inf:
            message = "the error of the solution could not be estimated"
        fix = (
            "solves at two tolerances differ by that much; if the model magnifies errors, as chaos does, end it sooner"
        )
        return Diagnostic("W0922", message, self._plan.timed_compartments[0].exits[0].arrow.span, fix)


_NEAR = 1e-6


def sliding_threshold(plan: OdePlan, run: OdeRun) -> Threshold | None:
    """The threshold of a switch that chatters. None if an `on` or another switch changes there too, as sliding would
    leave that one on one side for good.
    """
    program, switch = plan.program, int(plan.tables.held[run.faulty_index])
    threshold = compared(program, switch)
    if threshold is None or switch >= plan.written or {threshold, threshold[::-1]} & set(plan.thresholds):
        return None
    # To slide along a threshold takes its derivative in time, which is not known for a lagged value.
    if not set(program.needs([switch])).isdisjoint(plan.tables.lag_registers.tolist()):
        return None
    conditions = set(program.needs(plan.tables.condition.tolist()))
    read = _unknowns(plan, switch)
    for other in plan.tables.held.tolist():
        is_same = compared(program, other) in (threshold, threshold[::-1]) and other not in conditions
        if other < plan.written and not is_same and _is_at_root(plan, run, other) and read & _unknowns(plan, other):
            return None
    return threshold


def _unknowns(plan: OdePlan, switch: int) -> set[int]:
    return {register for register in plan.program.moving(plan.program.operands[switch]) if register < plan.tables.size}


def _is_at_root(plan: OdePlan, run: OdeRun, switch: int) -> bool:
    (live,) = plan.program.operands[switch]
    # The search for the root has left the values of that moment in `low`.
    first, *others = run.low[list(plan.program.operands[live])]
    second = others[0] if others else first.round()
    return abs(first - second) <= _NEAR * (abs(first) + abs(second) + _NEAR)
