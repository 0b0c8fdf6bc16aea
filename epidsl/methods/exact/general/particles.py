"""Particles for the kernels that read the general tables: `exact` with clocks, `tau`, and fixed steps run by run.

All that such a kernel knows of a run is in its block. The block's numbers and arrays are moved into one stretch of
memory, and a particle is a copy of that stretch.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from epidsl.diagnostics.errors import RunError
from epidsl.methods.exact.general.kernel.copies import Copies
from epidsl.methods.exact.general.runs import TableWorker
from epidsl.methods.particles import BufferFullError, ParticleJob, Population, Stage
from epidsl.methods.runaway import Runaway
from epidsl.model import network as net
from epidsl.runtime import cache
from epidsl.runtime.batch import Status
from epidsl.runtime.block import Counts
from epidsl.runtime.numba_internals import address_of

_LOOP = """\
from epidsl.methods.exact.general.kernel import copies
from epidsl.runtime.jit import entry


@entry(copies.Copies)
def advance(block):
    copies.advance(block)
"""
_CALLS_BEFORE_STUCK, _PARTICLES_A_CALL = 100, 64
# These are the same for all particles, belong to one thread, or are of use only within one call.
_SHARED = ("key", "times", "recorded", "atoms", "ask")


class _Engine:
    """`fields` has the first word, the type and the length of each field within `live`."""

    def __init__(self, worker: TableWorker, request: ParticleJob) -> None:
        self.worker, self._job = worker, request.job
        run, tables = worker.run, worker.plan.tables
        worker.shrink()
        for status in request.shortages:
            (worker.enlarge if status == Status.NEEDS_ROOM else worker.enlarge_queue)()
        worker.forget_constants(request.varying)
        run.times, run.output, run.events = np.zeros(1), np.zeros(len(request.job.recorded)), np.zeros(1)
        arrays = {name: one for name, one in vars(run).items() if isinstance(one, np.ndarray) and name not in _SHARED}
        self.fields = {
            name: (word, kind, 1) for name, (word, kind) in run.number_fields().items() if name not in _SHARED
        }
        numbers, words = [word for word, _, _ in self.fields.values()], run.word_count()
        for name, array in arrays.items():
            self.fields[name] = words, array.dtype, array.size
            words += -(-array.nbytes // 8)
        self.live = np.zeros(words, np.int64)
        run.move_to(self.live)
        for name, array in arrays.items():
            setattr(run, name, self.view(self.live, name))
            getattr(run, name)[:] = array
        self.copies = Copies(function=address_of(worker.kernel.advance), tables=tables._address, run=run._address)
        self.copies.live, self.copies.numbers, self.copies.first_array = self.live, numbers, run.word_count()
        self.copies.status_word, self.copies.initial = self.fields["status"][0], tables.initial.view(np.int64)

    def view(self, memory: np.ndarray, name: str) -> np.ndarray:
        first, kind, size = self.fields[name]
        return memory[..., first : first - (-size * kind.itemsize // 8)].view(kind)[..., :size]

    def finish(self) -> None:
        """Takes the run that the kernel has left unfinished to the output time."""
        worker, run = self.worker, self.worker.run
        calls, time, runaway = 0, run.time, Runaway(self._job, worker._leaps)
        worker.attend()
        while run.status == Status.GOING:
            worker.kernel.advance(worker.plan.tables, run)
            worker.attend()
            calls, time = (calls + 1 if run.time == time else 0), run.time
            if calls > _CALLS_BEFORE_STUCK and run.status == Status.GOING:
                run.status = Status.STUCK
            if run.status == Status.GOING and (found := runaway.verdict(0, run.time, worker.look)):
                raise RunError([found])
        if run.status in (Status.NEEDS_ROOM, Status.QUEUE_FULL):
            raise BufferFullError(run.status)
        if run.status != Status.FINISHED:
            raise RunError([worker.fault()])


class TablePopulation(Population[_Engine]):
    """`make_worker` gives one whose tables nobody else reads. A kernel that `has_bands` draws its next firing ahead."""

    CHUNK = 256

    def __init__(self, request: ParticleJob, make_worker: Callable[[], Any], has_bands: bool) -> None:
        super().__init__(request)
        self._make_worker, self._has_bands = make_worker, has_bands
        self._loop = cache.load(_LOOP, self.job.watcher.compiling)
        first = self._first = self._new_engine()
        self._unstarted = first.live[None].copy()
        self.require_room(len(first.live))
        self._rows, self._before = (np.empty((self.size, len(first.live)), np.int64) for _ in range(2))
        self._idle.put(first)

    def _new_engine(self) -> _Engine:
        return _Engine(self._make_worker(), self.request)

    def _numbers(self, stage: Stage) -> dict[int, np.ndarray]:
        """By index among the kernel's values. It keeps the times and then the heights of a curve as further nodes."""
        tables, found = self._first.worker.plan.tables, dict[int, np.ndarray]()
        for node, values in stage.constants.items():
            if isinstance(self.job.network.nodes[node], net.Curve):
                indices = tables.operands[tables.operand_start[node] : tables.operand_start[node + 1]].tolist()
                found |= dict(zip(indices[len(indices) // 2 :], values.T, strict=False))
            else:
                found[node] = values
        return found

    def _prepare(self, stage: Stage, random: np.random.Generator) -> None:
        self._rows, self._before = self._before, self._rows
        engine, numbers = self._first, self._numbers(stage)
        # A run's number gives it its first random stream.
        run = random.integers(1 << 62) + np.arange(self.size)
        fields: dict[str, Any] = {"status": Status.GOING, "index": run, "first": run, "last": run + 1}
        if not stage.first:
            fields |= dict(zip("abc", random.integers(1 << 64, size=(3, self.size), dtype=np.uint64), strict=True)) | {
                "started": 1,
                "row": 0,
            }
        if not stage.first and self._has_bands:
            fields |= {"time": self.job.times[self._index], "unsettled": 1, "drawn_for": np.nan, "picked": -1}
        settings = {engine.fields[name][0]: np.asarray(value, engine.fields[name][1]) for name, value in fields.items()}
        for name in ("values", "low", "high", "probe_low", "probe_high"):
            settings |= {engine.fields[name][0] + index: values for index, values in numbers.items()}
        if numbers and self._has_bands and not stage.first:
            self._renew_bounds()
        self._settings = _words(settings, self.size)
        self._initial = _words(numbers | self.initial_values(stage.constants) if stage.first else {}, self.size)

    def _renew_bounds(self) -> None:
        """The input after the last stands for all, so marking it as moved has every bound worked out anew."""
        moved, is_moved, count = (self._first.view(self._before, name) for name in ("moved", "is_moved", "moved_count"))
        everything = self._first.fields["values"][2]
        unmarked = np.flatnonzero(~is_moved[:, everything])
        moved[unmarked, count[unmarked, 0]], is_moved[unmarked, everything] = everything, True
        count[unmarked] += 1

    def _advance(self, engine: _Engine, stage: Stage, chunk: slice, key: Counts) -> None:
        copies, size = engine.copies, chunk.stop - chunk.start
        engine.worker.run.times[0] = self.job.times[stage.index]
        copies.before, copies.after = self._unstarted if stage.first else self._before, self._rows[chunk]
        copies.parents, copies.alive = np.zeros(size) if stage.first else stage.parents[chunk], stage.alive[chunk]
        copies.targets, copies.settings = self._settings[0], self._settings[1][chunk]
        copies.initial_targets, copies.initial_values = self._initial[0], self._initial[1][chunk]
        copies.index, copies.resumed = 0, 0
        while copies.index < size:
            copies.last = min(copies.index + _PARTICLES_A_CALL, size)
            self._loop.advance(copies)
            if copies.index < copies.last:
                copies.resumed = 1
                try:
                    engine.finish()
                except RunError:
                    if not self.request.varying:
                        raise
                    stage.alive[chunk.start + copies.index] = False
        stage.recorded[chunk] = engine.view(self._rows[chunk], "output")


def _words(columns: dict[int, np.ndarray], size: int) -> tuple[list[int], np.ndarray]:
    """The keys, and a row for each particle with the bits of its values."""
    table = np.empty((size, len(columns)), np.int64)
    for column, values in enumerate(columns.values()):
        table[:, column] = values.view(np.int64)
    return list(columns), table
