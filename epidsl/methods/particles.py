"""What a stochastic method offers a particle filter: many runs that can be advanced, copied and reseeded.

Particles are advanced in chunks of a fixed size, each with random numbers of its own, so threads change no result.
"""

import os
import queue
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache
from typing import Generic, TypeVar

import numpy as np
import psutil

from epidsl.diagnostics.errors import RunError
from epidsl.diagnostics.records import Diagnostic
from epidsl.methods.job import Job
from epidsl.runtime.block import Counts, Flags, Floats

Engine = TypeVar("Engine")
# By node, each particle's value of a constant, or its heights of a curve.
Constants = Mapping[int, Floats]

# Any machine has this much memory to spare.
_SURELY_FREE = 100_000_000


@dataclass(frozen=True)
class ParticleJob:
    """`job.runs` is the number of particles, and `job.times` are those at which they stop.

    Each particle has its own values of the `varying` constants and curves, and then a fault ends that particle alone.
    `shortages` has the status with which a kernel ran out of room, once for each time that it has.
    """

    job: Job
    threads: int = 1
    varying: frozenset[int] = frozenset()
    shortages: list[int] = field(default_factory=list)


class BufferFullError(Exception):
    """A particle ran out of room. With `status` among the job's `shortages`, a new population has more."""

    def __init__(self, status: int) -> None:
        self.status = status


@dataclass(frozen=True)
class Stage:
    """One call of `Population.advance`. `first` says that the particles have not yet started."""

    index: int
    first: bool
    parents: Counts
    constants: Constants
    alive: Flags
    recorded: Floats


class Population(Generic[Engine]):
    """A subclass keeps the particles' states. An engine is what one thread needs to advance a chunk of them."""

    CHUNK = 2048

    def __init__(self, request: ParticleJob) -> None:
        self.request, self.job, self.size = request, request.job, request.job.runs
        self._idle: queue.SimpleQueue[Engine] = queue.SimpleQueue()
        self._index = -1

    def begin(self) -> None:
        """Puts the particles back before the start."""
        self._index = -1

    def advance(
        self, index: int, parents: Counts | None, constants: Constants, alive: Flags, random: np.random.Generator
    ) -> Floats:
        """Makes each particle a copy of its parent, and takes it to `job.times[index]`. Returns what is recorded there.

        Copies keep their parent's clocks, but go on with random numbers of their own. A particle that is not `alive`
        need not move. One that meets a fault is struck from `alive` if constants vary, and otherwise raises `RunError`.
        """
        parents = np.arange(self.size) if parents is None else parents
        stage = Stage(index, self._index < 0, parents, constants, alive, np.zeros((self.size, len(self.job.recorded))))
        chunks = [slice(first, min(first + self.CHUNK, self.size)) for first in range(0, self.size, self.CHUNK)]
        keys = random.integers(1 << 62, size=(len(chunks), 3))
        self._prepare(stage, random)

        def work(chunk: slice, key: Counts) -> None:
            try:
                engine = self._idle.get_nowait()
            except queue.Empty:
                engine = self._new_engine()
            self._advance(engine, stage, chunk, key)
            self._idle.put(engine)

        is_shared = min(self.request.threads, len(chunks)) > 1
        list((_pool(self.request.threads, os.getpid()).map if is_shared else map)(work, chunks, keys))
        self._index = index
        return stage.recorded

    def initial_values(self, constants: Constants) -> dict[int, Floats]:
        """By state, those that differ among the particles. A count of individuals is rounded."""
        network = self.job.network
        return {
            state: np.rint(constants[initial.value])
            if network.state(state).is_compartment
            else constants[initial.value]
            for state, initial in enumerate(network.initials)
            if initial.value in constants
        }

    def require_room(self, floats_a_particle: int) -> None:
        # The states, their resampled copy, and as much again to spare.
        needed = 3 * 8 * self.size * floats_a_particle
        if needed > _SURELY_FREE and needed > (free := psutil.virtual_memory().available):
            message = f"{self.size:,} particles would take {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB is free"
            raise RunError([Diagnostic("E0803", message, None, "use fewer particles, or fit the deterministic limit")])

    def _new_engine(self) -> Engine:
        raise NotImplementedError

    def _prepare(self, stage: Stage, random: np.random.Generator) -> None:
        """Does what concerns all chunks, before any of them moves."""
        raise NotImplementedError

    def _advance(self, engine: Engine, stage: Stage, chunk: slice, key: Counts) -> None:
        raise NotImplementedError


@cache
def _pool(threads: int, _process: int) -> ThreadPoolExecutor:
    """Kept, since starting threads takes as long as a small filter's row does. A forked process needs its own."""
    return ThreadPoolExecutor(threads)
