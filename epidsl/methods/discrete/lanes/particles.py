"""Particles in vector lanes. Each column of the state keeps its own random stream, whatever is copied into it."""

from dataclasses import replace

import numpy as np

from epidsl.diagnostics.errors import RunError
from epidsl.methods.counts import with_whole_counts
from epidsl.methods.discrete.lanes.kernel import Row
from epidsl.methods.discrete.lanes.plan import LanePlan, plan_lanes
from epidsl.methods.discrete.lanes.worker import moments_a_call
from epidsl.methods.particles import ParticleJob, Population, Stage
from epidsl.runtime.block import Counts, Floats, aligned_zeros


def in_lanes(request: ParticleJob, step: float | None) -> "LanePopulation | None":
    """None if the model does not suit. `step` is None in discrete time."""
    job = replace(request.job, network=with_whole_counts(request.job.network))
    plan = plan_lanes(job, step, request.varying, records=False)
    return LanePopulation(replace(request, job=job), plan) if plan else None


class LanePopulation(Population[Floats]):
    CHUNK = 1024

    def __init__(self, request: ParticleJob, plan: LanePlan) -> None:
        super().__init__(request)
        self.require_room(Row.NODES + len(plan.rows))
        self._plan, self._recorded = plan, [plan.rows[node] for node in self.job.recorded]

    def _new_engine(self) -> Floats:
        return aligned_zeros(self._plan.kernel.scratch_size)

    def _prepare(self, stage: Stage, random: np.random.Generator) -> None:
        plan, size = self._plan, self.size
        if stage.first:
            self._state = plan.new_state(size)
            self._state.view(np.uint64)[: Row.FAULT, :size] = random.integers(1 << 64, size=(2, size), dtype=np.uint64)
        else:
            self._state[Row.NODES :, :size] = self._state[Row.NODES :].take(stage.parents, axis=1)
        self._state[Row.FAULT, :size] = ~stage.alive
        for node, values in {
            **stage.constants,
            **(self.initial_values(stage.constants) if stage.first else {}),
        }.items():
            self._state[plan.rows[node], :size] = values

    def _advance(self, engine: Floats, stage: Stage, chunk: slice, key: Counts) -> None:
        plan, state, runs = self._plan, self._state, range(chunk.start, chunk.stop)
        first, last = 0 if stage.first else int(plan.ends[self._index]), int(plan.ends[stage.index])
        for moment in range(first, last, length := moments_a_call(plan, len(runs))):
            plan.advance(state, runs, range(moment, min(moment + length, last)), engine, None)
        stage.recorded[chunk] = state[self._recorded, chunk].T
        if (faults := state[Row.FAULT, chunk]).any():
            if not self.request.varying:
                raise RunError([plan.diagnose(state[:, chunk.start + np.flatnonzero(faults)[0]])])
            stage.alive[chunk] &= faults == 0
