"""Stiff stretches: SciPy's Radau takes the steps, and the kernel still sees to switches, checks and outputs."""

import copy
import math
from collections.abc import Callable
from types import ModuleType

import numpy as np
from scipy import sparse
from scipy.integrate import Radau

from epidsl.methods.ode.kernel.records import DEEPEST, RAMPS, TERMS, WIDTH, OdeRun, OdeStatus, OdeTables
from epidsl.results.ensemble import Floats

_LARGEST_DENSE = 60
_SHARES = np.linspace(0, 1, TERMS)
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_SHARES, increasing=True)).T
# SciPy accepts nothing finer.
_FINEST = 3e-14
_MOST_ROUNDS = 6
# A turn that is no further into a step than this share of the time is taken from the interpolant.
_IMMINENT = 1e-7
# A small state has this many times rtol in place of atol. Radau's estimate, of order 3, far exceeds its error.
_SMALL = 1e3
# A step of this share of the time resolves nothing more.
_INSTANT = 1e-11


class StiffSystem:
    """The compiled right-hand sides and their Jacobian, with the switches as `run` holds them."""

    def __init__(self, tables: OdeTables, run: OdeRun, kernel: ModuleType) -> None:
        self.tables, self.run, self.kernel = tables, run, kernel
        self._places = len(tables.initial)
        self._code = tables.rate_code.reshape(-1, WIDTH).astype(np.int64)
        self._code[self._code[:, 0] == RAMPS, 2:] = 0
        shape = (tables.size, self._places)
        self._stoichiometry = sparse.csr_array((tables.deltas, tables.fluxes, tables.flux_start), shape, copy=True)

    def derivative(self, time: float, state: Floats) -> Floats:
        derivative = np.empty(self.tables.size)
        self.kernel.derive(self.tables, self.run, time, np.ascontiguousarray(state), derivative)
        return derivative

    def atol(self, slope: Floats) -> Floats:
        """For the step that is proposed from a state with that slope, as `kernel.tolerances` has it for the pair."""
        run, states = self.run, self.tables.states
        atol, length = np.full(self.tables.size, run.atol), run.reach - run.time
        if not run.is_relative or length <= _INSTANT * max(abs(run.time), abs(run.start)):
            return atol
        sizes = np.maximum(abs(run.state), length * slope * np.sign(run.state + DEEPEST))[:states]
        relative = min(_SMALL * run.rtol, 1e-3) * sizes
        if (small := (relative < run.atol) & (sizes > 0) & ~run.is_filling[:states]).any():
            self.kernel.find_rounding(self.tables, run)
            finest = np.minimum(relative + length * run.rounding[:states] + DEEPEST, run.atol)
            atol[:states][small] = finest[small]
        return atol

    def propose(self) -> None:
        self.kernel.propose(self.tables, self.run)

    def stands(self) -> bool:
        """Whether the step in `run` is what the equations took it to be. If not, they now take it to be that."""
        return True

    def conclude(self) -> None:
        self.kernel.conclude(self.tables, self.run)

    def jacobian(self, time: float, state: Floats) -> sparse.csc_array | Floats:
        """Chains the slopes of the single operations back from the fluxes, one layer of the graph at a time."""
        derivative = self.derivative(time, state)
        size, partials = self.tables.size, np.zeros(3 * len(self._code))
        self.kernel.slopes(self.tables, self.run.values, partials)
        # An infinite slope, as of a root at 0, would only spoil Newton's iteration.
        used = np.isfinite(partials) & (partials != 0)
        ends = np.repeat(self._code[:, 1], 3)[used], self._code[:, 2:].ravel()[used]
        links = sparse.csr_array((partials[used], ends), (self._places, self._places))
        layer = self._stoichiometry
        total = layer[:, :size]
        while (layer := layer @ links).nnz:
            total = total + layer[:, :size]
        if (empty := self.tables.is_scarce & (state <= 0) & (derivative == 0)).any():
            # Newton's iteration must leave at exactly 0 what stays empty.
            others = sparse.diags_array(1.0 * ~empty)
            total = others @ total @ others
        return total.toarray() if size <= _LARGEST_DENSE or 4 * total.nnz > size * size else total.tocsc()


def solve_to_stop(equations: StiffSystem, wanted: Callable[[], bool]) -> None:
    """Goes as far as the next stop, the turn of a switch, or a change that the kernel makes to the state."""
    run = equations.run
    run.status = OdeStatus.GOING
    growth, slope = 10.0, None
    with np.errstate(all="ignore"):
        equations.propose()
        solver = _radau(equations)
        while run.status == OdeStatus.GOING and not run.unsettled and _goes_on_from(run, solver) and wanted():
            run.step = min(growth * run.step, _to_next_output(run))
            equations.propose()
            if (stepped := _settled_step(equations, solver)) is None:
                growth = 0.25
                continue
            if (wait := _distant_turn(equations)) is not None:
                run.step, growth = wait, 0.999
                continue
            solver = stepped
            growth, slope = _growth(run, slope) if len(equations.tables.watched) else (10.0, None)
            equations.derivative(solver.t, solver.y)
            equations.conclude()


def _goes_on_from(run: OdeRun, solver: Radau) -> bool:
    """Whether the state is the solver's. A change that is within the step's error is passed on to it."""
    if (run.state == solver.y).all():
        return True
    if not (abs(run.state - solver.y) <= np.minimum(run.scale, run.atol)).all():
        return False
    solver.y = run.state.copy()
    return True


def _radau(equations: StiffSystem) -> Radau:
    run = equations.run
    is_sparse = sparse.issparse(equations.jacobian(run.time, run.state))

    def jacobian(time: float, state: Floats) -> sparse.csc_array | Floats:
        matrix = equations.jacobian(time, state)
        if sparse.issparse(matrix) == is_sparse:
            return matrix
        return sparse.csc_array(matrix) if is_sparse else sparse.csc_array(matrix).toarray()

    options = {"rtol": max(run.rtol / _tighter(run), _FINEST), "atol": run.atol, "jac": jacobian}
    solver = Radau(
        equations.derivative, run.time, run.state.copy(), run.stop, first_step=run.reach - run.time, **options
    )
    factor, solve = solver.lu, solver.solve_lu

    def factor_weighted(matrix: sparse.csc_array | Floats) -> tuple[object, Floats | float]:
        """Pivots are chosen by each row's tolerance, or the rounding of large states would drown the small."""
        if not run.scale.min() < 1e-6 * run.atol:
            return factor(matrix), 1.0
        weights = np.sqrt(run.scale.min()) / run.scale
        weighted = sparse.csc_array(sparse.diags_array(weights) @ matrix) if is_sparse else weights[:, None] * matrix
        return factor(weighted), weights

    solver.lu, solver.solve_lu = factor_weighted, lambda factors, side: solve(factors[0], factors[1] * side)
    return solver


def _tighter(run: OdeRun) -> float:
    """SciPy bounds the root mean square of the errors, and the kernel the largest."""
    return math.sqrt(len(run.state))


def _settled_step(equations: StiffSystem, before: Radau) -> Radau | None:
    """Puts a step in `run`, and gives the solver after it. A step that depends on itself is repeated."""
    run = equations.run
    shortest = 100 * np.spacing(abs(run.time))
    atol = equations.atol(before.f)
    run.scale[:] = atol + run.rtol * abs(run.state)
    for _ in range(_MOST_ROUNDS):
        solver = copy.copy(before)
        solver.atol = atol / _tighter(run)
        # Rounding must not leave a sliver before the stop, which the solver does not pass in any case.
        solver.max_step = max((run.reach - run.time) * (1.001 if run.reach == run.stop else 1.0), shortest)
        if not _take_step(solver):
            break
        run.step, run.reach, run.trial[:] = solver.t - run.time, solver.t, solver.y
        rises = solver.dense_output()(run.time + _SHARES * run.step) - run.state[:, None]
        run.dense[:] = (rises @ _TO_COEFFICIENTS).ravel()
        run.dense[::TERMS] = run.state
        if equations.stands():
            return solver
    if run.step <= 2 * shortest + 1e-200:
        run.status, run.faulty_index = OdeStatus.NO_STEP, int(np.argmax(abs(before.f) / (abs(before.y) + run.atol)))
    return None


def _distant_turn(equations: StiffSystem) -> float | None:
    """How far into the step a switch turns, if a shorter one must first draw near.

    From a state that is only interpolated, a fast component would spring back across the threshold.
    """
    run, turn = equations.run, np.full(1, np.inf)
    if len(equations.tables.watched):
        equations.kernel.find_turn(equations.tables, run, turn)
    wait = turn[0] - run.time
    return wait if _IMMINENT * (abs(run.time) + 1e-3 * (run.end - run.start)) < wait < np.inf else None


def _to_next_output(run: OdeRun) -> float:
    """Radau controls the error at the ends of its steps alone. Between them a fast component can be far off."""
    row = np.searchsorted(run.times, run.time + 1e-12 * abs(run.time), side="right")
    return run.times[row] - run.time if row < len(run.times) else np.inf


def _growth(run: OdeRun, slope_before: Floats | None) -> tuple[float, Floats]:
    """Keeps the interpolant, in which switches are sought, accurate, going by its kink between two steps.

    Gives the factor for the next step's length, and the slope at this one's end.
    """
    terms = run.dense.reshape(-1, TERMS)
    kink = 0.0 if slope_before is None else abs(terms[:, 1] - run.step * slope_before)
    error = np.max(kink / (100 * (run.atol + run.rtol * abs(run.trial))))
    return float(np.clip(error**-0.25, 0.5, 4.0)), terms @ np.arange(TERMS) / run.step


def _take_step(solver: Radau) -> bool:
    try:
        solver.step()
    except (ValueError, RuntimeError):
        # A matrix that has overflowed, or is singular.
        return False
    # With a sparse matrix, SciPy accepts a step whose error is not a number.
    return solver.status != "failed" and not np.isnan(solver.error_norm_old)
