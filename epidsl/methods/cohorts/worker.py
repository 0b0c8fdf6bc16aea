"""Drives a kernel that keeps cohorts."""

import ctypes
from collections.abc import Collection
from types import ModuleType

import numpy as np
import psutil

from epidsl.diagnostics.records import Diagnostic
from epidsl.methods.cohorts.kernel.records import ATOM, CERTAIN, DRAWN, BulkRun
from epidsl.methods.cohorts.tables import StayTables
from epidsl.methods.exact.general.plan import GeneralPlan
from epidsl.methods.exact.general.runs import TableWorker, diagnose, impossible_age
from epidsl.methods.job import Job, Watcher
from epidsl.runtime import cache
from epidsl.runtime.batch import Status
from epidsl.runtime.numba_internals import address_of
from epidsl.runtime.trees import FAN, time_tree_size, weight_tree_size

_Ask = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p)
_FIRST_SLOTS, _BYTES_A_SLOT, _MOST_SLOTS = 64, 96, 1 << 27
_RECENT, _FEW_RECENT, _FEWEST_ASKED = 1 << 14, 1 << 8, 1 << 16

_RIVALS = """\
from epidsl.methods.cohorts.kernel import rivals
from epidsl.methods.cohorts.kernel.records import BulkRun, BulkTables
from epidsl.runtime.jit import entry


@entry(BulkTables, BulkRun)
def fire(tables, run):
    rivals.fire(tables, run)
"""


def link(plan: GeneralPlan, loop: str, watcher: Watcher) -> ModuleType:
    """Gives the tables the addresses of the functions that they need, and returns the compiled loop."""
    tables, shapes = plan.tables, cache.load(plan.source, watcher.compiling)
    tables.value_function = shapes.value.address
    tables.bound_function = shapes.bound.address if hasattr(shapes, "bound") else 0
    if len(tables.rivals):
        tables.rival_function = address_of(cache.load(_RIVALS, watcher.compiling).fire)
    return cache.load(loop, watcher.compiling)


class BulkWorker(TableWorker):
    _run: BulkRun
    _leaps = True

    def __init__(self, job: Job, plan: GeneralPlan, kernel: ModuleType, stays: StayTables, run: BulkRun) -> None:
        super().__init__(job, plan, kernel, run)
        self._stays = stays
        self._pools = len(plan.tables.pooled)
        self._failure: BaseException | None = None
        self._impossible: tuple[int, float] | None = None
        self._callback = _Ask(self._answer)
        run.ask = ctypes.cast(self._callback, ctypes.c_void_p).value or 0
        steps = int((job.times[-1] - job.network.start) / plan.tables.step_length) + 2 if plan.tables.stepped else 0
        exits = int(np.diff(plan.tables.exit_start).max(initial=0))
        run.atoms = np.zeros(len(stays.lasting) + stays.asks * ATOM * exits * max(steps, _FEWEST_ASKED))
        run.atoms[: len(stays.lasting)] = stays.lasting
        run.recent = np.zeros(_RECENT if self._pools else 0)
        for field in ("firings", "branch_chances", "earlier_chances"):
            setattr(run, field, np.zeros(len(plan.tables.probability)))
        run.waiting, run.doubted = np.zeros((2, len(plan.arrows) if len(plan.tables.rivals) else 0))
        for field in ("used", "free_count", "entering", "taken"):
            setattr(run, field, np.zeros(self._pools))
        self._make_room(_FIRST_SLOTS)

    def attend(self) -> None:
        if self._failure:
            raise self._failure

    def forget_constants(self, nodes: Collection[int]) -> list[int]:
        states, tables = super().forget_constants(nodes), self.plan.tables
        tables.stay_kind[[state for state in states if tables.stay_kind[state] != CERTAIN]] = DRAWN
        if self._job.network.spec.discrete:
            # The second half has the rounding error of each value in the first.
            tables.initial[len(tables.initial) // 2 :][list(nodes)] = 0.0
        return states

    def shrink(self) -> None:
        self._run.recent = self._run.recent[:_FEW_RECENT]

    def enlarge(self) -> None:
        self._make_room(FAN * self._run.slots)

    def _make_room(self, slots: int) -> None:
        run, pools = self._run, self._pools
        run.slots, (run.first_size, run.tree_size) = slots, weight_tree_size(slots)
        run.used[:], run.chosen = 0, np.zeros(slots)
        sizes = {
            ("sizes", "sizes_before"): pools * run.tree_size,
            ("ends", "exits", "free"): pools * slots,
            ("clock_times", "clock_owners"): time_tree_size(pools * slots),
        }
        for fields, size in sizes.items():
            for field in fields:
                setattr(run, field, np.zeros(size))

    def _answer(self, state: int, aged: int, _values: int) -> None:
        """Writes the table that the kernel asks for. Exceptions are stored, as they cannot pass through the kernel."""
        run, first = self._run, len(self._stays.lasting)
        try:
            atoms, age = self._stays.ask(state, bool(aged), run.values)
            run.atoms[first : first + atoms.size], run.asked = atoms.ravel(), len(atoms)
            self._impossible = (state, age) if aged else None
        except BaseException as failure:
            self._failure, run.asked, run.status = failure, 0, Status.STUCK

    def _advance(self) -> None:
        run = self._run
        self.kernel.advance(self.plan.tables, run)
        self.attend()
        if run.status == Status.NEEDS_ROOM:
            room = min(_MOST_SLOTS, psutil.virtual_memory().available // _BYTES_A_SLOT)
            if FAN * run.slots * self._pools <= room:
                # The run starts again, and takes the same path.
                self.enlarge()
                run.started, run.status = 0, Status.GOING

    def _diagnose(self) -> Diagnostic:
        run, network = self._run, self._job.network
        if run.status == Status.BAD_STAY and run.faulty_value == -np.inf and self._impossible:
            return impossible_age(network, *self._impossible)
        return diagnose(network, self.plan, run)
