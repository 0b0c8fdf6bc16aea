"""Many runs of one model that can be stopped, copied and resumed.

All that a kernel knows of a run is in its block. The block's numbers and arrays are moved into one stretch of memory,
and a particle is a copy of that stretch: a row of `Population._rows`.
"""

from typing import Any

import numpy as np
import psutil

from epidsl.diagnostics.errors import RunError
from epidsl.inference.observations import refusal
from epidsl.methods.discrete import driver as discrete
from epidsl.methods.exact import driver as exact
from epidsl.methods.job import Job
from epidsl.methods.runaway import Runaway
from epidsl.runtime.batch import Status

_CALLS_BEFORE_STUCK = 100
# The same for all particles, or of use only within one call.
_SHARED = ("key", "times", "recorded", "atoms")
_WORD = 8
# The rows, their resampled copy, and as much again to spare.
_COPIES = 3


class BufferFullError(Exception):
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
        """Takes a run that `advance` has left unfinished to the output time. Raises `RunError` or `BufferFullError`."""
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
            raise BufferFullError
        if run.status != Status.FINISHED:
            raise RunError([self._worker.fault()])


class Population:
    def __init__(self, job: Job, size: int) -> None:
        self.size, self.engine = size, Engine(job)
        self.is_stepped = job.network.spec.discrete
        run = self.engine.run
        run.key, run.start, run.times = np.arange(1, 4), job.network.start, np.zeros(1)
        run.output, run.events = np.zeros(len(job.recorded)), np.zeros(1)
        self._gather()

    def _gather(self) -> None:
        run = self.engine.run
        arrays = {name: one for name, one in vars(run).items() if isinstance(one, np.ndarray) and name not in _SHARED}
        words = run.word_count()
        self._fields = {name: (word, kind, 1) for name, (word, kind) in run.number_fields().items()}
        for name, array in arrays.items():
            self._fields[name] = words, array.dtype, array.size
            words += -(-array.nbytes // _WORD)
        self._check_room(words)
        self._live = np.zeros(words, np.uint64)
        run.move_to(self._live)
        for name, array in arrays.items():
            setattr(run, name, self._view(self._live, name))
            getattr(run, name)[:] = array
        self._unstarted = self._live.copy()

    def _check_room(self, words: int) -> None:
        needed, free = _COPIES * self.size * words * _WORD, psutil.virtual_memory().available
        if needed > free:
            message = f"{self.size:,} particles would take {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB is free"
            raise refusal("E0803", message, None, "use fewer particles, or fit the deterministic limit")

    def _view(self, memory: np.ndarray, name: str) -> np.ndarray:
        first, kind, size = self._fields[name]
        return memory[..., first : first - (-size * kind.itemsize // _WORD)].view(kind)[..., :size]

    def __getitem__(self, name: str) -> np.ndarray:
        """A field of the block, by particle and then by entry. It can be written to."""
        return self._view(self._rows, name)

    def make_room(self) -> None:
        """After this the particles must begin again."""
        self._live[:] = self._unstarted
        self.engine.make_room()
        self._gather()

    def begin(self, random: np.random.Generator) -> None:
        """A run's number is what gives it its first random stream."""
        self._rows = np.tile(self._unstarted, (self.size, 1))
        self["first"][:] = random.integers(1 << 62) + np.arange(self.size)[:, None]
        self["last"][:] = self["first"] + 1

    def resample(self, parents: np.ndarray, random: np.random.Generator) -> None:
        """Copies keep their parent's clocks, which are part of its state, but nothing else that was drawn ahead."""
        self._rows = self._rows[parents]
        for word in ("a", "b", "c"):
            self[word][:] = random.integers(1 << 64, size=(self.size, 1), dtype=np.uint64)
        self["started"][:], self["row"][:], self["time"][:] = 1, 0, self.engine.run.times[0]
        if not self.is_stepped:
            self["unsettled"][:], self["drawn_for"][:], self["picked"][:] = 1, np.nan, -1

    def set_constants(self, nodes: list[int], constants: np.ndarray) -> None:
        """Gives each particle its own values for the nodes, from its first constants."""
        values = self["values"][:, nodes] = constants[:, : len(nodes)]
        if self.is_stepped:
            return
        self["low"][:, nodes] = self["high"][:, nodes] = values
        # The input after the last stands for all, so that every bound is worked out anew.
        everything, count = self["values"].shape[1], self["moved_count"][:, 0]
        begun = np.flatnonzero(self["started"][:, 0] & ~self["is_moved"][:, everything])
        self["moved"][begun, count[begun]], self["is_moved"][begun, everything] = everything, True
        count[begun] += 1

    def advance(self, time: float, alive: np.ndarray | None = None, initial: Any = None) -> np.ndarray:
        """What is recorded of each particle at that time.

        With `alive`, a particle that meets a fault is marked as dead. `initial` has indices in the table of initial
        values, and each particle's values for them.
        """
        engine, live, rows = self.engine, self._live, self._rows
        advance, tables, run = engine.advance, engine.tables, engine.run
        status, finished = self._view(live, "status").data, Status.FINISHED.value
        run.times[0], self["status"][:], self["index"][:] = time, Status.GOING, self["first"]
        for particle in range(self.size) if alive is None else np.flatnonzero(alive).tolist():
            live[:] = rows[particle]
            if initial:
                tables.initial[initial[0]] = initial[1][particle]
            advance(tables, run)
            if status[0] != finished:
                try:
                    engine.finish()
                except RunError:
                    if alive is None:
                        raise
                    alive[particle] = False
            rows[particle] = live
        return self["output"].copy()
