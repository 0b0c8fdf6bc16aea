"""The explicit Runge–Kutta pair of Dormand and Prince, of orders 5 and 4, with its quartic interpolant."""

import numpy as np

from epidsl.methods.ode.kernel.records import TERMS, OdeRun, OdeTables
from epidsl.runtime.jit import kernel, template

STAGES = 7
_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_WEIGHTS = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_BULGE = np.array(
    [
        -12715105075 / 11282082432,
        0,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ]
)


@template
def slope(run: OdeRun, stage: int) -> np.ndarray:
    size = len(run.state)
    return run.stages[stage * size : (stage + 1) * size]


@kernel
def prepare_stage(run: OdeRun, stage: int) -> float:
    """Puts the stage's state in `trial`, and gives its time. That of the last stage is the step's result."""
    length, trial = run.reach - run.time, run.trial
    for unknown in range(len(trial)):
        run.sixth[unknown] = trial[unknown]
        trial[unknown] = 0.0
    for earlier in range(stage):
        weight, known = length * _WEIGHTS[stage, earlier], slope(run, earlier)
        for unknown in range(len(trial)):
            trial[unknown] += weight * known[unknown]
    for unknown in range(len(trial)):
        trial[unknown] += run.state[unknown]
    return min(run.time + _NODES[stage] * length, run.reach)


@kernel
def error(tables: OdeTables, run: OdeRun) -> float:
    """The largest error of an unknown as a multiple of its `scale`; infinite if any is no number."""
    worst = 0.0
    for unknown in range(tables.size):
        total = 0.0
        for stage in range(STAGES):
            total += _ERROR[stage] * run.stages[stage * tables.size + unknown]
        ratio = abs(total) / run.scale[unknown] + 0.0 * run.trial[unknown]
        if not ratio <= worst:
            worst, run.faulty_index = ratio if ratio == ratio else np.inf, unknown
    return worst * (run.reach - run.time)


@kernel
def fit_interpolant(tables: OdeTables, run: OdeRun) -> None:
    length, size = run.reach - run.time, tables.size
    for unknown in range(size):
        rise, bulge = 0.0, 0.0
        for stage in range(STAGES - 1):
            rise += length * _WEIGHTS[STAGES - 1, stage] * run.stages[stage * size + unknown]
        for stage in range(STAGES):
            bulge += length * _BULGE[stage] * run.stages[stage * size + unknown]
        first, last = length * run.stages[unknown], length * run.stages[(STAGES - 1) * size + unknown]
        at = TERMS * unknown
        run.dense[at], run.dense[at + 1] = run.state[unknown], first
        run.dense[at + 2] = 3.0 * rise - 2.0 * first - last + bulge
        run.dense[at + 3] = first + last - 2.0 * rise - 2.0 * bulge
        run.dense[at + 4] = bulge


@kernel
def is_strained(run: OdeRun) -> bool:
    """Whether the step is as long as the fastest time scale, going by the last two stages, which share their time."""
    apart, pull = 0.0, 0.0
    before, after = slope(run, STAGES - 2), slope(run, STAGES - 1)
    for unknown in range(len(run.state)):
        apart += ((run.trial[unknown] - run.sixth[unknown]) / run.scale[unknown]) ** 2
        pull += ((after[unknown] - before[unknown]) / run.scale[unknown]) ** 2
    return (run.reach - run.time) ** 2 * pull > 0.25 * apart
