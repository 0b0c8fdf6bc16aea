"""The explicit Runge–Kutta method of Dormand and Prince, of order 5, with an error estimate of order 4.

A step of length h takes the stages k_i = f(t + c_i h, y + h Σ a_ij k_j). The last is the derivative at the result, and
serves as the first of the next step. The dense output is a quartic. See Hairer, Nørsett and Wanner, Solving Ordinary
Differential Equations I (1993), II.5 and II.6; the test for stiffness is from their second volume, IV.2.
"""

import math

import numpy as np

from epidsl.methods.ode.kernel import steps
from epidsl.methods.ode.kernel.records import STAGES, TERMS, OdeRun, OdeTables, stage
from epidsl.runtime.jit import kernel

STAGE_TIMES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
TABLEAU = np.array(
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
# The weights of the error estimate, and of the dense output's highest term. Both leave out the second stage.
_E = (71 / 57600, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
DENSE = (
    *(-12715105075 / 11282082432, 87487479700 / 32700410799, -10690763975 / 1880347072),
    *(701980252875 / 199316789632, -1453857185 / 822651844, 69997945 / 29380423),
)
# After so many steps that accuracy has limited, the count of those that stability limited starts again.
_NONSTIFF_STEPS = 6


@kernel
def prepare_stage(run: OdeRun, number: int) -> float:
    """Puts the state of a stage in `trial`, and gives its time. The state of the last stage is the step's result."""
    length, trial, state = run.step_end - run.time, run.trial, run.state
    # A stage that is not yet known has the weight 0, and may hold no number, so the first stands in for it.
    k1, k2, k3 = stage(run, 0), stage(run, number > 1), stage(run, 2 * (number > 2))
    k4, k5, k6 = stage(run, 3 * (number > 3)), stage(run, 4 * (number > 4)), stage(run, 5 * (number > 5))
    a1, a2, a3 = length * TABLEAU[number, 0], length * TABLEAU[number, 1], length * TABLEAU[number, 2]
    a4, a5, a6 = length * TABLEAU[number, 3], length * TABLEAU[number, 4], length * TABLEAU[number, 5]
    for i in range(len(trial)):
        trial[i] = state[i] + (((a1 * k1[i] + a2 * k2[i]) + (a3 * k3[i] + a4 * k4[i])) + (a5 * k5[i] + a6 * k6[i]))
    return min(run.time + STAGE_TIMES[number] * length, run.step_end)


@kernel
def error(run: OdeRun) -> float:
    """The estimate of the step's error, in the norm of `steps.largest_error`."""
    k1, k3, k4, k5, k6, k7 = stage(run, 0), stage(run, 2), stage(run, 3), stage(run, 4), stage(run, 5), stage(run, 6)
    errors, trial = run.scratch, run.trial
    for i in range(len(trial)):
        estimate = _E[0] * k1[i] + _E[1] * k3[i] + _E[2] * k4[i] + _E[3] * k5[i] + _E[4] * k6[i] + _E[5] * k7[i]
        # The product is no number if the result has overflowed.
        errors[i] = estimate + 0.0 * trial[i]
    return steps.largest_error(run, errors) * (run.step_end - run.time)


@kernel
def accepts(tables: OdeTables, run: OdeRun, error: float) -> bool:
    """Tells whether a step with that error stands, and chooses the length of the next try."""
    length = run.step_end - run.time
    factor = min(max(0.9 * math.pow(error + 1e-30, -0.2), 0.1), 1.0 if run.rejected else 8.0)
    if not error <= 1.0:
        steps.reject(tables, run, factor, error)
        return False
    cut_short = run.step_end == run.stop and factor >= 1.0
    run.step, run.rejected = max(factor * length, run.step if cut_short else 0.0), 0
    return True


@kernel
def fit_dense_output(run: OdeRun) -> None:
    k1, k3, k4, k5, k6, k7 = stage(run, 0), stage(run, 2), stage(run, 3), stage(run, 4), stage(run, 5), stage(run, 6)
    length, size, b = run.step_end - run.time, len(run.state), TABLEAU[STAGES - 1]
    for i in range(size):
        rise = length * (b[0] * k1[i] + b[2] * k3[i] + b[3] * k4[i] + b[4] * k5[i] + b[5] * k6[i])
        top = length * (
            DENSE[0] * k1[i]
            + DENSE[1] * k3[i]
            + DENSE[2] * k4[i]
            + DENSE[3] * k5[i]
            + DENSE[4] * k6[i]
            + DENSE[5] * k7[i]
        )
        first, last, at = length * k1[i], length * k7[i], np.uint64(TERMS * i)
        c = run.dense[at:]
        c[0], c[1], c[4] = run.state[i], first, top
        c[2], c[3] = 3.0 * rise - 2.0 * first - last + top, first + last - 2.0 * rise - 2.0 * top


@kernel
def _is_limited_by_stability(run: OdeRun) -> bool:
    """Estimates h λ for the dominant eigenvalue from the last two stages, which differ in state but not in time."""
    length, apart, pull, along = run.step_end - run.time, 0.0, 0.0, 0.0
    for i in range(len(run.state)):
        gap, weight = 0.0, length / run.scale[i]
        for earlier in range(STAGES - 1):
            gap += (TABLEAU[STAGES - 1, earlier] - TABLEAU[STAGES - 2, earlier]) * stage(run, earlier)[i] * weight
        change = (stage(run, STAGES - 1)[i] - stage(run, STAGES - 2)[i]) * weight
        apart, pull, along = apart + gap * gap, pull + change * change, along + gap * change
    # An oscillation that is hardly damped is no reason for an implicit method, unless it is far too fast.
    return pull > 4.0 * apart or (pull > 0.25 * apart and along < -0.25 * apart)


@kernel
def watch_stiffness(run: OdeRun) -> None:
    """Sets `is_stiff` once stability has kept the steps short for a while, if enough of them lie ahead."""
    if not (run.stiff_steps or run.steps % 4 == 0):
        return
    if min((run.end - run.time) / run.worth_switching, (run.stop - run.time) / steps.FEWEST_STIFF_STEPS) < run.step:
        return
    if _is_limited_by_stability(run):
        run.stiff_steps += 1
        run.is_stiff, run.explicit_step = run.stiff_steps >= run.patience, run.step
        run.nonstiff_steps = 0
    else:
        run.nonstiff_steps += 1
        run.stiff_steps *= run.nonstiff_steps < _NONSTIFF_STEPS
