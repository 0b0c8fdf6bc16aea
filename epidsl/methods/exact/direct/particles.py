"""Particles under the direct method. The process has no memory, so each stage is a new run from the state."""

from dataclasses import replace

import numpy as np

from epidsl.methods.exact.direct import plan as direct
from epidsl.methods.exact.direct.driver import DirectPointsWorker
from epidsl.methods.particles import ParticleJob, Population, Stage
from epidsl.runtime.block import Counts

# With fewer particles, handing the last runs over from the lanes costs more than the lanes save.
_FEWEST_FOR_LANES = 256


class DirectPopulation(Population[DirectPointsWorker]):
    """A particle is a row of the kernel's states, and then of the varying constants."""

    CHUNK = 4096

    def __init__(self, request: ParticleJob) -> None:
        super().__init__(request)
        self._plan = direct.plan(self.job.network).bind(self.job.network)
        slots = self._plan.slots
        self._columns = {node: column for column, node in enumerate([*slots, *sorted(request.varying)])}
        self._recorded = [slots.index(node) for node in self.job.recorded]
        self.require_room(len(self._columns))
        self._idle.put(self._new_engine())

    def _new_engine(self) -> DirectPointsWorker:
        slots, runs = self._plan.slots, self.size if self.size >= _FEWEST_FOR_LANES else 1
        job = replace(self.job, times=self.job.times[-1:], recorded=slots, runs=runs)
        return DirectPointsWorker(job, self._columns, {slot: slot for slot in range(len(slots))}, self._plan)

    def _prepare(self, stage: Stage, random: np.random.Generator) -> None:
        if stage.first:
            self._rows = np.tile([*self._plan.initial, *[0.0] * len(self.request.varying)], (self.size, 1))
        else:
            self._rows = self._rows.take(stage.parents, axis=0)
        for node, values in {
            **stage.constants,
            **(self.initial_values(stage.constants) if stage.first else {}),
        }.items():
            self._rows[:, self._columns[node]] = values

    def _advance(self, engine: DirectPointsWorker, stage: Stage, chunk: slice, key: Counts) -> None:
        times, alive = self.job.times, stage.alive[chunk]
        moving = chunk if alive.all() else chunk.start + np.flatnonzero(alive)
        engine.restart(self.job.network.start if stage.first else times[self._index], times[stage.index], key)
        states, _, sound = engine.simulate_points(self._rows[moving], range(-1, 0), lambda: True)
        if not (self.request.varying or sound.all()):
            # The same run again raises its fault.
            engine.simulate(int(sound.argmin()), int(sound.argmin()) + 1, lambda: True)
        self._rows[moving, : states.shape[2]] = states[:, 0]
        stage.alive[moving] &= sound
        stage.recorded[chunk] = self._rows[chunk, self._recorded]
