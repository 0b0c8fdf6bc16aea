"""The direction of the bifurcation at R0 = 1, by the centre manifold (Castillo-Chavez and Song 2004, MBE 1:361).

With w and v the right and left null vectors of the Jacobian at the critical value of the parameter p, and v.w = 1,

    a = sum v_k w_i w_j d²f_k/dx_i dx_j,    b = sum v_k w_i d²f_k/dx_i dp,

and the flow on the manifold is c' = a c²/2 + b (p - p*) c. The bifurcation is backward if a > 0. Where the disease-free
state moves with p, the derivative in b follows it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import sympy
from sympy import Symbol

from epidsl.analysis.context import Context
from epidsl.analysis.findings import Quantity, Reproduction, Sketch, Threshold
from epidsl.analysis.notation import checked, values_with
from epidsl.analysis.numeric import Snapshot
from epidsl.analysis.program import Array, Floats, is_steep, jacobian_of, value_of
from epidsl.analysis.r0.sensitivity import ParameterResponse
from epidsl.analysis.r0.transmission import leading_vector, transmission_rates
from epidsl.analysis.scan.bifurcations import crossings
from epidsl.analysis.scan.continuation import Continuation, snapshots
from epidsl.analysis.scan.ranges import Range
from epidsl.analysis.spectrum.eigenvalues import spectrum
from epidsl.analysis.thresholds.centre_manifold import Coefficients, coefficient_formulas

_NONE = Quantity(None, None)
_MOST_COMPARTMENTS, _MOST_WITH_FORMULAS, _MOST_SKETCHED = 300, 24, 40


@dataclass(frozen=True, eq=False)
class _Centre:
    """The state `x` and the vector `w` at R0 = 1, where w is 1 in the row `pivot`. `a` is known to within `error`."""

    x: Floats
    w: Floats
    pivot: int
    a: float
    b: float
    error: float


def threshold_of(context: Context, r0: Reproduction, scanned: str | None) -> tuple[Threshold | None, str | None]:
    """The bifurcation along the `scanned` parameter, or else a rate of transmission; or why there is none."""
    model, free = context.model, context.snapshot.disease_free
    assert free is not None
    if model.infection.imports:
        return None, "with imports of infection no equilibrium is free of it"
    if len(free) > _MOST_COMPARTMENTS:
        return None, "the model is too large"
    if context.snapshot.continuum(free):
        return None, "the disease-free equilibria form a continuum, as in a model without births or loss of immunity"
    param, critical = next(_critical_values(context, r0, scanned), (None, 0.0))
    if param is None:
        return None, "no one parameter brings R0 to 1 within its range"
    centre = _centre(context, param, critical)
    if isinstance(centre, str):
        return None, centre
    found = _checked_formulas(context, param, critical, centre)
    direction = None if abs(centre.a) <= centre.error else "backward" if centre.a > 0 else "forward"
    when = found.backward_when if found else None
    if when:
        values = values_with(context.shorthand, context.values, *when)
        when = when if all(value_of(test, values) for test in when) == (centre.a > 0) or not direction else None
    if not context.has_values:
        direction = "backward" if when == () else "forward" if when == (sympy.false,) else None
    a, b = checked(context, found and found.a, centre.a, centre.error), checked(context, found and found.b, centre.b)
    notes = []
    if context.snapshot.laws or model.lookback:
        a = b = _NONE
        notes.append("With stays or windows there are no a and b. The direction is that of the endemic equilibria.")
    if context.has_values and direction is None:
        notes.append("As a is 0, terms of higher order decide the direction.")
    seed, fold = _seed(critical, centre), None
    if direction == "backward" and context.has_values:
        fold = _fold(context, param, critical, seed)
        notes += ["The branch that leaves backward was not seen to turn."] * (fold is None)
    where = checked(context, found and found.critical, critical)
    vectors = found.vectors if found else ()
    return Threshold(param.name, where, direction, a, b, when, Quantity(None, fold), vectors, seed, tuple(notes)), None


def _response(context: Context, param: Symbol) -> ParameterResponse:
    def radius(symbol: Symbol, value: float) -> float | None:
        return Snapshot(context.model, {**context.values, symbol: value}).radius

    return ParameterResponse(radius, context.snapshot.radius or 0.0, context.system.parameters[param], context.values)


def _main_rates(context: Context) -> list[Symbol]:
    assert context.snapshot.disease_free is not None
    generations = context.snapshot.generations(context.snapshot.disease_free)
    return transmission_rates(
        context.snapshot, max(context.model.strains, key=lambda rows: generations.part(rows).radius)
    )


def _critical_values(context: Context, r0: Reproduction, scanned: str | None) -> Iterator[tuple[Symbol, float]]:
    known = {Symbol(row.param): row for row in r0.sensitivities if context.has_values}
    others = sorted(known, key=lambda param: -abs(known[param].elasticity.value or 0))
    others = others if len(r0.strains) == 1 else []
    chosen = [param for param in context.system.parameters if param.name == scanned]
    for param in dict.fromkeys([*chosen, *_main_rates(context)[:8], *others]):
        if param in known:
            critical = known[param].threshold.value
        else:
            response = _response(context, param)
            critical = response.threshold(response.elasticity() or 0.0)
        if critical:
            yield param, critical


def _centre(context: Context, param: Symbol, critical: float) -> _Centre | str:
    """The coefficients as numbers, without any formula; or the assumption that fails."""
    model = context.model
    snapshot, below, above = (Snapshot(model, {**context.values, param: critical * k}) for k in (1, 1 - 1e-5, 1 + 1e-5))
    rows, others, x = model.infected, model.uninfected, snapshot.disease_free
    if x is None or below.disease_free is None or above.disease_free is None or is_steep(snapshot.jacobian(x)):
        return "there is no smooth disease-free equilibrium at R0 = 1"

    def growth(near: Snapshot) -> Floats:
        return jacobian_of(near.drift, np.asarray(near.disease_free))[np.ix_(rows, rows)]

    block, whole = growth(snapshot), snapshot.jacobian(x)
    if (np.linalg.eigvals(block).real > -1e-9 * np.abs(snapshot.generations(x).losses).max()).sum() > 1:
        return "two strains reach R0 = 1 together, so 0 is no simple eigenvalue"
    if others and not model.lookback and spectrum(snapshot.healthy, x[others], 0, None).verdict != "stable":
        return "the disease-free equilibrium is not stable without infection"
    w, v = np.zeros(len(x)), leading_vector(block.T)
    w[rows] = leading_vector(block)
    pivot = next(row for row in rows if w[row] > 1e-12 * w.max())
    w /= w[pivot]
    equations = sorted({*others, *model.dynamics.dependent})
    w[others] = np.linalg.lstsq(whole[np.ix_(equations, others)], -(whole @ w)[equations], rcond=1e-15)[0]
    if (np.abs(whole @ w) > 1e-6 * np.abs(whole) @ np.abs(w) + 1e-13 * np.abs(whole).max() * np.abs(w).max()).any():
        return "0 is no simple eigenvalue at R0 = 1"
    v /= v @ w[rows]
    b = float(v @ (growth(above) - growth(below)) @ w[rows] / (2e-5 * critical))
    second = _second_derivative(snapshot, x, w, v, float(v @ np.abs(snapshot.generations(x).gains) @ w[rows]))
    return "a rate has no second derivative there" if second is None else _Centre(x, w, pivot, second[0], b, second[1])


def _second_derivative(snapshot: Snapshot, x: Floats, w: Floats, v: Floats, gross: float) -> tuple[float, float] | None:
    """The coefficient a and its error, by a complex step within a one-sided difference at the best of many steps."""
    rows = snapshot.model.infected
    reach = np.divide(x, np.abs(w), out=np.full(len(x), np.inf), where=(x > 0) & (w != 0)).min(initial=snapshot.scale)
    steps = reach * 0.02 / 2.0 ** np.arange(45)
    points: Array = x[:, None] + w[:, None] * (np.append(steps, 0) + 1e-60j * reach)
    slopes = v @ snapshot.drift(points)[rows].imag / (1e-60 * reach)
    estimates = (slopes[:-1] - slopes[-1]) / steps
    # Two rounds of Richardson's extrapolation remove the errors of first and second order.
    for factor in (2, 4):
        estimates = (factor * estimates[1:] - estimates[:-1]) / (factor - 1)
    errors = np.abs(np.diff(estimates)) + 2e-14 * gross / steps[3:]
    best = int(np.nan_to_num(errors, nan=np.inf).argmin())
    is_accurate = errors[best] <= 1e-5 * abs(estimates[best]) + 1e-8 * gross / reach
    return (float(estimates[best + 1]), 10 * float(errors[best])) if is_accurate else None


def _seed(critical: float, centre: _Centre) -> tuple[float, tuple[float, ...]]:
    """A value of the parameter and a state that are close to the endemic branch, near where it leaves."""
    x, w = centre.x, centre.w
    reach = np.divide(x, np.abs(w), out=np.full(len(x), np.inf), where=(x > 0) & (w != 0)).min(initial=x.sum() or 1.0)
    rate = -centre.a / (2 * centre.b) if centre.b else 0.0
    length = min(1e-3 * reach, 1e-3 * abs(critical / rate) if rate else math.inf)
    return critical + rate * length, tuple((x + length * w).tolist())


def _range(context: Context, param: Symbol, high: float) -> Range:
    limits = [value_of(end, context.values) for end in context.system.parameters[param].limits or ()] or [0.0, None]
    return Range(param.name, (param.name,), limits[0] or 0.0, min(limits[1] or math.inf, high), context.values[param])


def _fold(context: Context, param: Symbol, critical: float, seed: tuple[float, Sequence[float]]) -> float | None:
    """The least R0 at which the branch that leaves the threshold turns."""
    varied = _range(context, param, critical * (2 if seed[0] < critical else 1e3))
    continuation = Continuation(snapshots(context.model, varied), varied, np.append(seed[1], seed[0]))
    # The branch is followed towards more infection.
    heading = np.where(np.isin(range(len(continuation.seed)), context.model.infected), continuation.seed, 0.0)
    start = continuation.corrected(continuation.seed, heading)
    if start is None or critical < 0:
        return None
    curve = continuation.walk(start)[0]
    folds = (fold for ends in pairwise(curve) for fold in crossings(continuation, ends, (0, 0)))
    numbers = [continuation.at(fold.point.value).radius for fold in folds]
    return min((number for number in numbers if number is not None and number < 1), default=None)


def sketch_of(context: Context, threshold: Threshold | None, states: Sequence[Floats]) -> Sketch | None:
    """What the small bifurcation diagram needs, so that it can be drawn only when it is asked for."""
    free = context.snapshot.disease_free
    if free is None or len(free) > _MOST_SKETCHED or not context.has_values or context.snapshot.continuum(free):
        return None
    # Each point would need a search for characteristic roots, or for the one equilibrium that stands for a continuum.
    has_delays = any(not (gamma := getattr(law, "gamma", None)) or gamma.stages > 50 for law in context.snapshot.laws)
    if has_delays or context.model.lookback or any(map(context.snapshot.continuum, states)):
        return None
    param = Symbol(threshold.param) if threshold else next(iter(_main_rates(context)), None)
    if param is None or (own := context.values[param]) <= 0:
        return None
    critical = (threshold and threshold.critical.value) or own
    varied = _range(context, param, max(1.25 * own, (1.25 if threshold and threshold.fold_r0.value else 2) * critical))
    probes = [(own, [tuple(x.tolist()) for x in states])] + (
        [(threshold.seed[0], [threshold.seed[1]])] if threshold else []
    )
    low = max(varied.low, 0.03 * min(own, critical))
    if threshold and (fold := threshold.fold_r0.value or 0) > 0.9 and abs(own / critical - 1) < 0.1 and fold < 1:
        # A fold this near the threshold would not be seen over the whole range.
        width = 4 * max(1 - fold, abs(own / critical - 1))
        low, varied = max(low, critical * (1 - width)), _range(context, param, critical * (1 + width))
    return Sketch(context.system, param.name, low, varied.high, tuple(probes))


def _checked_formulas(context: Context, param: Symbol, critical: float, centre: _Centre) -> Coefficients | None:
    system = context.system
    is_ordinary = not system.equations.exits and not system.equations.discrete
    if not is_ordinary or len(system.live) > _MOST_WITH_FORMULAS or len(context.free_state) < len(system.live):
        return None
    infected = [system.live[row] for row in context.model.infected]
    problem = (system, infected, system.live[centre.pivot], context.free_state, param, context.shorthand)
    for found in context.budget.run("Formulas for the bifurcation at R0 = 1", 0.1, coefficient_formulas, *problem):
        before, context.shorthand = context.shorthand, found.shorthand
        if checked(context, found.a, centre.a, centre.error).formula is not None:
            return found
        context.shorthand = before
    return None
