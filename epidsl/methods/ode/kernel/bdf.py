"""The implicit method for stiff stretches: the numerical differentiation formulas (NDF) of orders 1 to 5.

The formula of order k is Σ_j ∇^j y / j = h f(t, y) + κ γ_k d at the step's end, where j = 1..k and γ_k = Σ_j 1 / j. The
past is kept as backward differences at the present step length h, which give the prediction p = y_n + Σ_j ∇^j y_n.
With α = (1 - κ) γ_k, ψ = Σ_j γ_j ∇^j y_n / α and c = h / α, a step solves d + ψ = c f(t, p + d) for the correction
d = y - p, by Newton's method with the matrix I - c J. The local error is (κ γ_k + 1 / (k + 1)) d.
See Shampine and Reichelt (1997), SIAM J. Sci. Comput. 18:1. The rules for ending the iteration and for keeping the
matrix are adapted from CVODE (Hindmarsh and others, 2005, ACM Trans. Math. Softw. 31:363).
"""

import math

import numpy as np

from epidsl.methods.ode.kernel import sparse_lu, steps, tolerances
from epidsl.methods.ode.kernel.interpreter import add_up, copy, execute, is_sound, run_native
from epidsl.methods.ode.kernel.records import HIGHEST_ORDER, STAGES, TERMS, Bdf, OdeRun, OdeStatus, OdeTables, stage
from epidsl.runtime.block import Floats
from epidsl.runtime.jit import kernel, template

_KAPPA = np.array([0, -0.1850, -1 / 9, -0.0823, -0.0415, 0])
_GAMMA = np.append(0, np.cumsum(1 / np.arange(1, HIGHEST_ORDER + 1)))
_ALPHA = (1 - _KAPPA) * _GAMMA
_ERROR_CONSTANTS = _KAPPA * _GAMMA + 1 / np.arange(1, HIGHEST_ORDER + 2)
_SIGNED_BINOMIALS = np.array([[(-1.0) ** m * math.comb(j, m) for m in range(6)] for j in range(6)])
_MOST_ITERATIONS, _STEPS_PER_MATRIX = 4, 20
# The errors of these steps add up faster than Dormand and Prince's, so they count tenfold unless the user sets `atol`.
_FINER_BY_DEFAULT = 10.0


@template
def _difference(bdf: Bdf, order: int) -> Floats:
    size = len(bdf.correction)
    return bdf.differences[(order - 1) * size : order * size]


@kernel
def start(run: OdeRun, bdf: Bdf) -> None:
    """Starts at order 1, from the state and its derivative in the first stage."""
    for at in range(len(bdf.differences)):
        bdf.differences[at] = 0.0
    for i in range(len(run.state)):
        _difference(bdf, 1)[i] = run.step * stage(run, 0)[i]
    bdf.order, bdf.length, bdf.equal_steps, bdf.factored_for = 1, run.step, 0, 0.0


@kernel
def _rescale(bdf: Bdf, ratio: float) -> None:
    """Turns the differences, in place, into those of the same interpolating polynomial at `ratio` times the step."""
    for order in range(1, bdf.order + 1):
        for higher in range(order, bdf.order + 1):
            weight = 0.0
            for back in range(1, order + 1):
                basis = _SIGNED_BINOMIALS[order, back]
                for factor in range(higher):
                    basis *= factor - ratio * back
                weight += basis
            for factor in range(2, higher + 1):
                weight /= factor
            target, source, kept = _difference(bdf, order), _difference(bdf, higher), 1.0 * (higher > order)
            for i in range(len(target)):
                target[i] = kept * target[i] + weight * source[i]
    bdf.length *= ratio
    # Rounding of the time changes the length a little, and such steps still count as equal.
    bdf.equal_steps *= abs(ratio - 1.0) < 1e-3


@kernel
def predict(tables: OdeTables, run: OdeRun, bdf: Bdf, blur: float) -> None:
    """Puts the prediction for the chosen step in `trial`, and sets the scales. `blur` is added to `atol`."""
    ratio = (run.step_end - run.time) / bdf.length
    if abs(ratio - 1.0) > 1e-11:
        _rescale(bdf, ratio)
    order, last = bdf.order, stage(run, STAGES - 1)
    # The weights mask the differences above the order. The last stage starts as ψ / c.
    w2, w3, w4, w5 = 1.0 * (order > 1), 1.0 * (order > 2), 1.0 * (order > 3), 1.0 * (order > 4)
    for i in range(len(run.state)):
        d1, d2, d3 = _difference(bdf, 1)[i], w2 * _difference(bdf, 2)[i], w3 * _difference(bdf, 3)[i]
        d4, d5 = w4 * _difference(bdf, 4)[i], w5 * _difference(bdf, 5)[i]
        run.trial[i] = run.state[i] + (d1 + (d2 + d3) + (d4 + d5))
        last[i] = (d1 + _GAMMA[2] * d2 + _GAMMA[3] * d3 + _GAMMA[4] * d4 + _GAMMA[5] * d5) * (1.0 / bdf.length)
        bdf.correction[i] = 0.0
    bdf.coefficient, bdf.iterations, bdf.has_converged, bdf.is_fresh = bdf.length / _ALPHA[order], 0, 0, 0
    tolerances.set_scale(tables, run, blur)
    if run.rounding_matters:
        tolerances.widen_by_rounding(tables, run)


@kernel
def evaluate_jacobian(tables: OdeTables, run: OdeRun, bdf: Bdf) -> None:
    """Evaluates J where `derive` last put f in the second stage. The row of a reactant that stays empty is 0."""
    copy(run.values, bdf.values)
    if not (run_native(tables, bdf.native_function, bdf.code, bdf.values, bdf.jacobian) and is_sound(bdf.jacobian)):
        execute(tables, bdf.code, bdf.values, False)
        add_up(bdf.term_start, bdf.terms, bdf.weights, bdf.values, bdf.jacobian)
    bdf.fastest_rate = 0.0
    for i in range(tables.size):
        stays_empty = tables.is_scarce[i] and run.trial[i] <= 0.0 and stage(run, 1)[i] == 0.0
        for entry in range(np.uint64(bdf.row_start[i]), np.uint64(bdf.row_start[i + 1])):
            # An infinite derivative, as of a square root at 0, would only spoil the iteration.
            if stays_empty or not abs(bdf.jacobian[entry]) < 1e150:
                bdf.jacobian[entry] = 0.0
        bdf.fastest_rate = max(bdf.fastest_rate, abs(bdf.jacobian[bdf.diagonal[i]]))


@kernel
def _damps_growth(run: OdeRun, bdf: Bdf) -> bool:
    """Whether the step is so long that a state which should grow would shrink, and is too small for the error test.

    Among states that feed one another, a pivot of I - c J is negative just if c times their growth rate is above 1.
    """
    for i in range(len(run.state)):
        if bdf.factors[bdf.diagonal[i]] < 0.0 and 0.0 < abs(run.state[i]) < 1e3 * run.scale[i]:
            return True
    return False


@kernel
def _error_constant(run: OdeRun, order: int) -> float:
    return _ERROR_CONSTANTS[order] * (_FINER_BY_DEFAULT if run.is_relative else 1.0)


@kernel
def iterate(tables: OdeTables, run: OdeRun, bdf: Bdf) -> bool:
    """One Newton iteration, with f at `trial` in the second stage. Tells whether another is needed.

    The last stage holds (d + ψ) / c throughout, which is the derivative that the formula gives the step's end.
    """
    c, derivative, last, update = bdf.coefficient, stage(run, 1), stage(run, STAGES - 1), run.scratch
    if not bdf.iterations and (abs(c - bdf.factored_for) > 0.3 * bdf.factored_for or bdf.age >= _STEPS_PER_MATRIX):
        evaluate_jacobian(tables, run, bdf)
        sparse_lu.factorise(bdf, c)
        bdf.factored_for, bdf.age, bdf.is_fresh, bdf.convergence_rate = c, 0, 1, 1.0
        if _damps_growth(run, bdf):
            return False
    # The residual is c (f - last). The factor 2 / (1 + c / c_old) makes up in part for a matrix factorised at c_old.
    weight = 2.0 * c / (1.0 + c / bdf.factored_for)
    for i in range(len(update)):
        update[i] = weight * (derivative[i] - last[i])
    sparse_lu.solve(bdf, update)
    for i in range(len(update)):
        run.trial[i] += update[i]
        bdf.correction[i] += update[i]
        last[i] += update[i] * (1.0 / c)
    norm = steps.largest_error(run, update) * _error_constant(run, bdf.order)
    diverges = not norm < np.inf or (bdf.iterations > 0 and norm > 2.0 * bdf.last_update)
    if bdf.iterations:
        bdf.convergence_rate = max(0.3 * bdf.convergence_rate, norm / (bdf.last_update + 1e-300))
    bdf.iterations, bdf.last_update = bdf.iterations + 1, norm
    # A matrix factorised at another c converges no faster than this rate.
    mismatch = 0.5 * abs(c / bdf.factored_for - 1.0)
    bdf.has_converged = norm * min(1.0, max(bdf.convergence_rate, mismatch)) <= 0.05
    return not (bdf.has_converged or diverges or bdf.iterations >= _MOST_ITERATIONS)


@kernel
def accepts(tables: OdeTables, run: OdeRun, bdf: Bdf) -> bool:
    """Tells whether the step stands. If not, it is tried again: with a new matrix, shorter, or at a lower order."""
    bdf.error = bdf.last_update if bdf.has_converged else np.inf
    if bdf.has_converged and bdf.iterations > 1:
        bdf.error = steps.largest_error(run, bdf.correction) * _error_constant(run, bdf.order)
    if bdf.error <= 1.0:
        return True
    bdf.failures += 1
    # Rounding may be what fails a small state, so the first failure is retried with scales that allow for rounding.
    is_unwidened = bdf.failures == 1 and not run.rounding_matters
    if is_unwidened and tolerances.allows_rounding(tables, run, 2.0) and run.rounding_matters:
        return False
    if not (bdf.has_converged or bdf.is_fresh):
        bdf.factored_for = 0.0
        return False
    factor = max(0.8 * math.pow(bdf.error, -1.0 / (bdf.order + 1)), 0.1 if bdf.has_converged else 0.25)
    steps.reject(tables, run, min(factor, 0.5) if bdf.failures > 1 else factor, bdf.error)
    # Repeated failures point to a kink, across which the past says nothing. Order 0 asks for a new start.
    bdf.order = 0 if bdf.failures > 3 else max(bdf.order - (bdf.failures > 1), 1)
    return False


@kernel
def fit_dense_output(run: OdeRun, bdf: Bdf) -> None:
    """Expands Newton's backward formula, with the new differences e1 to e5, in powers of the share x of the step.

    The dense output is a quartic, so (x-1) x (x+1) (x+2) (x+3) gives way to the minimax quartic with the same ends.
    """
    order = bdf.order
    w2, w3, w4, w5 = 1.0 * (order > 1), 1.0 * (order > 2), 1.0 * (order > 3), 1.0 * (order > 4)
    for i in range(len(run.state)):
        e5 = bdf.correction[i] + w5 * _difference(bdf, 5)[i]
        e4 = e5 + w4 * _difference(bdf, 4)[i]
        e3 = e4 + w3 * _difference(bdf, 3)[i]
        e2 = e3 + w2 * _difference(bdf, 2)[i]
        e1 = e2 + _difference(bdf, 1)[i]
        e2, e3, e4, e5 = e2 * (w2 / 2), e3 * (w3 / 6), e4 * (w4 / 24), e5 * (w5 / 120)
        c = run.dense[np.uint64(TERMS * i) :]
        c[0], c[1], c[2] = run.state[i], e1 - e2 - e3 - 2.0 * e4 - 6.0775 * e5, e2 - e4 - 4.2675 * e5
        c[3], c[4] = e3 + 2.0 * e4 + 2.845 * e5, e4 + 7.5 * e5


@kernel
def aims_at_root(run: OdeRun, bdf: Bdf, root: float) -> bool:
    """Tells whether to redo the step so that it ends at a switch's `root`. A root close to either end needs no redo.

    A stiff state that is read from the dense output would relax at once, and could so cross the threshold again.
    """
    length = run.step_end - run.time
    if not 1e-5 * length < root - run.time < (1.0 - 1e-5) * length or bdf.failures > 5:
        return False
    run.step, bdf.failures = root - run.time, bdf.failures + 1
    return True


@kernel
def _step_factor(run: OdeRun, bdf: Bdf, order: int) -> float:
    """The factor on the step length that the error estimate of that order allows, with a safety margin."""
    error = bdf.error
    if order != bdf.order:
        error = steps.largest_error(run, _difference(bdf, order + 1)) * _error_constant(run, order)
    return math.pow(error + 1e-30, -1.0 / (order + 1)) * (0.85 if order == bdf.order else 0.8)


@kernel
def move_on(run: OdeRun, bdf: Bdf) -> None:
    """After `steps.accept`: updates the differences, and chooses the next step's order and length."""
    order, correction = bdf.order, bdf.correction
    higher, highest = _difference(bdf, order + 1), _difference(bdf, order + 2)
    for i in range(len(correction)):
        highest[i], higher[i] = correction[i] - higher[i], correction[i]
    for lower in range(order, 0, -1):
        target, source = _difference(bdf, lower), _difference(bdf, lower + 1)
        for i in range(len(target)):
            target[i] += source[i]
    copy(stage(run, STAGES - 1), stage(run, 0))
    for i in range(len(correction) if run.was_clipped else 0):
        # A clipped count loses its differences, which would predict a negative value again.
        if run.trial[i] < 0.0 <= run.state[i]:
            stage(run, 0)[i] = 0.0
            for lower in range(order):
                bdf.differences[lower * len(correction) + i] = 0.0
    bdf.equal_steps, bdf.age, bdf.failures, run.step = bdf.equal_steps + 1, bdf.age + 1, 0, bdf.length
    if bdf.equal_steps > order and not run.at_stop and run.status == OdeStatus.GOING:
        best, factor = order, _step_factor(run, bdf, order)
        for other in (order - 1, order + 1):
            other_factor = _step_factor(run, bdf, other) if 1 <= other <= HIGHEST_ORDER else 0.0
            if other_factor > factor:
                best, factor = other, other_factor
        if not 0.9 < factor < 1.2:
            bdf.order, bdf.equal_steps, run.step = best, 0, bdf.length * min(factor, 10.0)
    run.nonstiff_steps = (run.nonstiff_steps + 1) * (bdf.length * bdf.fastest_rate < 0.2)


@kernel
def review(run: OdeRun, bdf: Bdf) -> None:
    """Starts anew after a stop. Hands back to the explicit method where that would be stable with such steps."""
    if run.nonstiff_steps > 4 * run.patience:
        run.is_stiff, run.stiff_steps, run.nonstiff_steps, run.patience = 0, 0, 0, 2 * run.patience
    elif run.at_stop:
        run.step = max(0.01 * run.step, run.explicit_step)
    if run.at_stop or not run.is_stiff:
        bdf.order = bdf.failures = 0
