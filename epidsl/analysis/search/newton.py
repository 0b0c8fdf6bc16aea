"""Looks for the feasible solutions of f(x) = 0 by Newton's method from many starts, and by integrating the ODEs."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import combinations, islice

import numpy as np
from scipy.linalg import null_space
from scipy.sparse import csc_array

from epidsl.analysis.dynamics import Steady, equilibrated, solved
from epidsl.analysis.program import Floats, jacobian_of
from epidsl.analysis.search.homotopy import between

_MOST_EVALUATIONS = 1500
_LARGEST_FOLLOWED = 150
# What the present speed would change over the time so far, as a share of the largest count.
_MOVING, _AT_REST = 1e-3, 1e-8


def same_state(first: Floats, second: Floats) -> bool:
    floor = 1e-12 * max(np.abs(first).max(initial=0.0), np.abs(second).max(initial=0.0))
    return bool((np.abs(first - second) <= 1e-6 * np.maximum(np.abs(first), np.abs(second)) + floor).all())


def settle(steady: Steady, start: Floats) -> Floats | None:
    """The equilibrium that the state tends to from `start`, or failing that one near its path."""
    if steady.balances(start):
        return start
    if (found := _linear_limit(steady, start)) is not None:
        return found
    found = steady.polish(_follow(steady, start), positive=True)
    return steady.polish(start, positive=True) if found is None else found


def _linear_limit(steady: Steady, start: Floats) -> Floats | None:
    """The equilibrium of linear equations that has the same totals, whatever their weights, if it is feasible."""
    jacobian = jacobian_of(steady.drift, start)
    elsewhere = jacobian_of(steady.drift, start + steady.scale / 7)
    if not np.isfinite(jacobian).all() or not np.allclose(jacobian, elsewhere, rtol=1e-12, atol=0):
        return None
    rows = np.abs(jacobian).max(axis=1, keepdims=True)
    rows[rows == 0] = 1
    totals = null_space((jacobian / rows).T, rcond=1e-12).T / rows.T
    target = np.append(-steady.drift(start), np.zeros(len(totals)))
    found = steady.polish(start + solved(np.vstack([jacobian, totals]), target, np.ones_like(start)))
    return found if found is not None and (found >= 0).all() else None


def _follow(steady: Steady, start: Floats) -> Floats:
    from scipy.integrate import BDF

    def drift(_: float, x: Floats) -> Floats:
        return np.nan_to_num(steady.drift(np.maximum(x, 0)), posinf=0, neginf=0)

    def dense(_: float, x: Floats) -> Floats:
        return np.nan_to_num(jacobian_of(steady.drift, np.maximum(x, 0)), posinf=0, neginf=0)

    last, least, is_large, has_moved = start, 1e-13 * steady.scale, len(start) > _LARGEST_FOLLOWED, False
    is_sparse = is_large and np.count_nonzero(dense(0.0, start + steady.scale / len(start))) < len(start) ** 2 / 10
    jacobian = (lambda time, x: csc_array(dense(time, x))) if is_sparse else dense
    with warnings.catch_warnings(action="ignore"), suppress(RuntimeError):
        solver = BDF(drift, 0.0, start, 1e12, rtol=1e-5, atol=least, jac=jacobian)
        while solver.status == "running" and solver.nfev < _MOST_EVALUATIONS and np.abs(last).max() < 1e40 * least:
            solver.step()
            if not np.isfinite(solver.y).all():
                break
            last = solver.y
            # A large model is left to Newton's method once it has come to rest, as its steps are costly.
            if is_large:
                pace = solver.t * np.abs(drift(0.0, last)).max() / np.abs(last).max()
                if has_moved and pace < _AT_REST:
                    break
                has_moved |= pace > _MOVING
    return np.maximum(last, 0)


def _flat_directions(steady: Steady, x: Floats) -> Floats:
    jacobian = steady.jacobian(x)
    if not len(x) or not np.isfinite(jacobian).all():
        return np.empty((0, len(x)))
    scaled, units, _ = equilibrated(jacobian, np.where(x == 0, np.abs(x).max() or 1.0, x))
    _, sizes, directions = np.linalg.svd(scaled)
    return directions[sizes < 1e-11] * units


def continuum(steady: Steady, x: Floats) -> int:
    """The dimension of the set of equilibria through `x`, at the same conserved totals."""
    directions = _flat_directions(steady, x)
    reached = []
    for direction in directions:
        step = 1e-3 * (np.abs(x).max() or 1.0) * direction / np.abs(direction).max()
        for sign in (1, -1):
            other = steady.polish(x + sign * step)
            if other is not None and 0.1 < np.abs(other - x).max() / np.abs(step).max() < 10:
                reached.append((other - x) / np.abs(step).max())
                break
    return int(np.linalg.matrix_rank(np.array(reached), tol=1e-2)) if reached else 0


def search(
    steady: Steady,
    known: Iterable[Floats],
    strains: Sequence[Sequence[int]],
    effort: float,
    wanted: Callable[[Floats], bool] = lambda _: True,
    guesses: Iterable[Floats] = (),
) -> list[Floats]:
    """The equilibria that the `known` guesses lead to, and any others found. One point stands for a whole continuum.

    `strains` are groups of compartments that may be absent together. With no `effort`, only the `known` are tried.
    The further `guesses` are tried in a thorough search.
    """
    found: list[Floats] = []
    spread: list[Floats] = []

    def keep(x: Floats | None) -> None:
        if x is None or (x < 0).any() or not wanted(x) or any(same_state(x, y) for y in found):
            return
        if continuum(steady, x):
            if any(_joined(steady, x, y) for y in spread):
                return
            spread.append(x)
        found.append(x)

    for guess in known:
        keep(guess if steady.balances(guess) else steady.polish(guess))
    size = len(steady.initial)
    if not effort or not size:
        return found
    if effort >= 1:
        keep(settle(steady, steady.initial))
    keep(np.zeros(size) if steady.balances(np.zeros(size)) else None)
    tries = max(2, round(effort * min(48, 3e4 / (steady.dynamics.flows.size + size**2 / 2))))
    for number, start in enumerate(islice(_starts(steady, strains, found), tries)):
        keep(steady.polish(start, positive=True, per_head=number % 3 != 2))
    thorough = effort >= 0.25 and size <= _LARGEST_FOLLOWED
    for start in guesses if thorough else ():
        keep(steady.polish(start, positive=True, per_head=True))
    # An unstable equilibrium often lies between two stable ones.
    for first, second in islice(combinations(list(found), 2), tries // 4):
        chord = [first + share * (second - first) for share in (0.5, 0.25, 0.75)]
        for start in (*chord, *(between(steady, first, second) if thorough and effort >= 1 else ())):
            keep(steady.polish(start, positive=True))
    return found


def _joined(steady: Steady, first: Floats, second: Floats) -> bool:
    """Whether two points seem to be of one continuum."""
    middle = (first + second) / 2
    nearest = steady.polish(middle, positive=True)
    return nearest is not None and np.abs(nearest - middle).max() <= 0.45 * np.abs(first - second).max()


def _starts(steady: Steady, strains: Sequence[Sequence[int]], found: Sequence[Floats]) -> Iterator[Floats]:
    generator = np.random.default_rng(0)
    size = len(steady.initial)
    while True:
        present: list[Sequence[int] | None] = [None, *strains] if len(strains) > 1 else [None]
        for only in (*present, None):
            scale = generator.choice([steady.scale, *(x.sum() for x in found if x.any())])
            wide = generator.random() < 0.4
            start = scale * 10 ** generator.uniform(*((-5, 2.5) if wide else (-2, 0.3)), size) / np.sqrt(size)
            if only is not None:
                others = [strain for strain in strains if strain is not only]
                absent = [strain for strain in others if len(strains) < 3 or generator.random() < 0.8]
                start[[row for strain in absent for row in strain]] = 0
            elif not strains and size > 1 and generator.random() < 0.4:
                start[generator.random(size) < 0.4] = 0
            yield start
