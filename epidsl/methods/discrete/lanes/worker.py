"""Takes the lanes' kernel through a batch of runs."""

from collections.abc import Callable

import numpy as np

from epidsl.diagnostics.errors import RunError
from epidsl.diagnostics.records import Diagnostic
from epidsl.methods.discrete.lanes.kernel import Row
from epidsl.methods.discrete.lanes.plan import LanePlan
from epidsl.methods.job import Job
from epidsl.runtime.block import Counts, Floats, aligned_zeros
from epidsl.runtime.simd.samplers import LANES

# Runs times moments times instructions in one call, which then takes some hundredths of a second.
_WORK_A_CALL = 100_000_000


def _mixed(word: np.ndarray, key: np.ndarray) -> np.ndarray:
    """`counter_based.mix` on arrays."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = ((word ^ (word >> np.uint64(27))) + key) * np.uint64(0x94D049BB133111EB)
    return np.asarray(word ^ (word >> np.uint64(31)))


def seed_runs(state: Floats, seed: int, first: int) -> None:
    """Gives each column a stream that depends only on the seed and on the run's number."""
    key, words = np.random.SeedSequence(seed).generate_state(3, np.uint64), state.view(np.uint64)
    words[Row.ORIGIN] = _mixed(
        _mixed(np.arange(first, first + state.shape[1], dtype=np.uint64) + key[0], key[1]), key[2]
    )
    words[Row.KEY] = _mixed(words[Row.ORIGIN] + key[1], key[0])


def moments_a_call(plan: LanePlan, runs: int) -> int:
    return 1 + _WORK_A_CALL // (plan.kernel.scratch_size // LANES * max(runs, 32) + 1)


class LaneWorker:
    def __init__(self, job: Job, plan: LanePlan) -> None:
        self._job, self._plan, self._scratch = job, plan, aligned_zeros(plan.kernel.scratch_size)
        self.progress = 0.0

    def simulate(self, first: int, last: int, wanted: Callable[[], bool]) -> tuple[Floats, Counts]:
        job, plan, moments = self._job, self._plan, len(self._plan.moments)
        output, state = np.empty((last - first, len(job.times), len(job.recorded))), plan.new_state(last - first)
        seed_runs(state, job.seed, first)
        for column in range(0, last - first, LANES):
            runs = range(column, min(column + LANES, last - first))
            for moment in range(0, moments, length := moments_a_call(plan, len(runs))):
                self.progress = column + len(runs) * moment / moments
                if state[Row.FAULT, column] or not wanted():
                    break
                plan.advance(state, runs, range(moment, min(moment + length, moments)), self._scratch, output[column:])
            for failed in column + np.flatnonzero(state[Row.FAULT, column : runs.stop])[:1]:
                found = plan.diagnose(state[:, failed])
                where = f"{found.fix}\nthis was run {first + failed} with seed {job.seed}"
                raise RunError([Diagnostic(found.code, found.message, found.span, where)])
        self.progress = 0.0
        return output, np.minimum(state[Row.FIRED, : last - first], 2.0**62).astype(np.int64)
