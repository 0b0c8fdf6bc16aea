"""The eigenvalues at an equilibrium, or with timed arrows its characteristic roots, and the verdict."""

import cmath
import math
from dataclasses import dataclass, replace

import networkx as nx
import numpy as np

from epidsl.analysis.dynamics import Steady, solved
from epidsl.analysis.findings import Verdict
from epidsl.analysis.program import Array, Floats, is_steep, jacobian_of
from epidsl.analysis.spectrum.characteristic import Characteristic, in_stages
from epidsl.analysis.spectrum.multipliers import Lookback, largest_multipliers
from epidsl.analysis.spectrum.roots import Roots, rightmost_roots

_ROUNDING = 1e-13
_LEAST = 1e-100


@dataclass(frozen=True)
class Spectrum:
    """`roots` are the rightmost first, without the zeros of conserved totals and of a continuum.

    In discrete time they are the logarithms of the multipliers.
    """

    roots: tuple[complex, ...]
    verdict: Verdict
    notes: tuple[str, ...] = ()


def blocks_of(pattern: Array) -> list[list[int]]:
    """The diagonal blocks of a matrix, in the order of their first rows, once it is made block triangular."""
    graph = nx.DiGraph()
    graph.add_nodes_from(range(len(pattern)))
    graph.add_edges_from(np.argwhere(pattern).tolist())
    return sorted(map(sorted, nx.strongly_connected_components(graph)))


def spectrum(steady: Steady, x: Floats, continuum: int, lookback: Lookback | None) -> Spectrum:
    with np.errstate(all="ignore"):
        jacobian = jacobian_of(steady.drift, x)
        if is_steep(jacobian):
            return Spectrum((), "marginal", ("A rate has no finite derivative here, so linearisation cannot decide.",))
        if lookback:
            return _looking_back(largest_multipliers(lookback, steady, x), continuum + len(steady.dynamics.dependent))
        if steady.laws:
            return _with_delays(steady, x, continuum + len(steady.dynamics.dependent))
        matrix, error_bound = steady.dynamics.reduced(jacobian), _error_bound(steady, x, jacobian)
    found = [pair for block in blocks_of(matrix != 0) for pair in _eigenvalues(matrix, error_bound, block)]
    if steady.dynamics.system.equations.discrete:
        found = [(_logarithm(root), error + 1e-15) for root, error in found]
    return _judged(found, continuum)


def of_matrix(matrix: Floats, size: float) -> Spectrum:
    """The spectrum of a matrix in continuous time, whose entries were computed from numbers up to `size`."""
    error_bound = np.full(matrix.shape, 1e3 * _ROUNDING * size)
    return _judged(_eigenvalues(matrix, error_bound, list(range(len(matrix)))) if len(matrix) else [], 0)


def _logarithm(change: complex) -> complex:
    """The logarithm of the multiplier 1 + change."""
    return cmath.log(complex(1 + change.real, change.imag + 0.0) or _LEAST)


def multiplier(root: complex) -> complex:
    value = cmath.exp(root)
    return 0j if abs(value) < 2 * _LEAST else complex(value.real, 0.0) if abs(root.imag) == math.pi else value


def _looking_back(located: Roots, zeros: int) -> Spectrum:
    counted = (
        f"The multipliers listed are all that have a modulus above {math.exp(located.edge):.7g}. They are counted by "
        "the argument principle, which decides what the Schur–Cohn conditions ask."
    )
    note = counted if located.sure else "The multipliers come from a search; it is not proved that none is larger."
    result = _judged([(root, located.error) for root in located.roots], zeros, (note,))
    return replace(result, verdict="marginal") if located.hidden_growth and result.verdict == "stable" else result


def _error_bound(steady: Steady, x: Floats, jacobian: Floats) -> Floats:
    """How far rounding, in the state and in the rates, may have moved each entry of the reduced Jacobian."""
    dynamics, pinned = steady.dynamics, steady.jacobian(x)
    signs = np.random.default_rng(0).uniform(0.5, 1, len(x)) * (-1) ** np.arange(len(x))
    shift = solved(pinned, _ROUNDING * signs * steady.turnover(x, pinned), x) + 10 * _ROUNDING * signs * x
    shift[x == 0] = 0
    moved = [np.abs(dynamics.reduced(jacobian_of(steady.drift, x + side * shift) - jacobian)) for side in (1, -1)]
    gross = dynamics.gross @ np.abs(jacobian_of(steady.flows, x))
    kept = np.ix_(dynamics.independent, dynamics.independent)
    return np.nan_to_num(np.maximum(*moved)) + _ROUNDING * (gross[kept] + np.abs(dynamics.reduced(gross)))


def _eigenvalues(matrix: Floats, error_bound: Floats, block: list[int]) -> list[tuple[complex, float]]:
    """The eigenvalues of one block, each with a bound on its error."""
    from scipy.linalg import eig, matrix_balance

    part, (units, _) = matrix_balance(matrix[np.ix_(block, block)], permute=False, separate=True)
    size = np.linalg.norm(part)
    error = np.linalg.norm(error_bound[np.ix_(block, block)] * units / units[:, None]) + 1e-15 * size
    values, left, right = eig(part, left=True)
    # SciPy promises unit length only for the right ones.
    overlap = np.maximum(np.abs((left.conj() * right).sum(axis=0)) / np.linalg.norm(left, axis=0), 1e-300)
    # A double eigenvalue moves by the root of a disturbance, however badly it is conditioned.
    errors = np.minimum(error / overlap, max(error, np.sqrt(error * size)))
    return list(zip(map(complex, values), map(float, errors), strict=True))


def _judged(found: list[tuple[complex, float]], zeros: int, notes: tuple[str, ...] = ()) -> Spectrum:
    found = sorted(found, key=lambda pair: abs(pair[0]))[zeros:]
    verdict: Verdict = "stable"
    if any(root.real > error for root, error in found):
        verdict = "unstable"
    elif any(root.real >= -error for root, error in found):
        verdict = "marginal"
    roots = sorted((root + 0.0 for root, _ in found), key=lambda root: (-root.real, -root.imag))
    return Spectrum(tuple(roots), verdict, notes)


def _with_delays(steady: Steady, x: Floats, zeros: int) -> Spectrum:
    whole, chained = in_stages(Characteristic.at(steady, x))
    found: list[tuple[complex, float]] = []
    searched: list[Roots] = []
    for block in blocks_of(whole.pattern):
        part = whole.part(block)
        if part.stays:
            searched += [rightmost_roots(part)] if len(block) > 1 or part.pattern.any() else []
        # A stage that nothing comes back to gives a pole of its stay's transform, and no root.
        elif len(block) > 1 or block[0] not in chained:
            found += _eigenvalues(whole.rates, whole.error_bound, block)
    if not searched:
        return _judged(found, zeros)
    edge, cut = max(search.edge for search in searched), max(search.cut for search in searched)
    found += [(root, search.error) for search in searched for root in search.roots]
    result = _judged([pair for pair in found if pair[0].real > edge], zeros)
    note = "The roots come from a search; it is not proved that none lies further right."
    if all(search.sure for search in searched):
        lead = "The roots listed are all that have" if result.roots else "No root has"
        note = f"{lead} a real part above {edge:.4g}, as the argument principle confirms."
    notes = [note]
    if edge < cut:
        notes.append(
            f"Left of {cut:.4g} the transform of a Gamma law is continued analytically, and roots are not sought "
            "beside the real axis, where it is singular."
        )
    if result.verdict == "stable" and any(search.hidden_growth for search in searched):
        notes.append("Some roots were not located, and may lie to the right of 0.")
        result = replace(result, verdict="marginal")
    return replace(result, notes=tuple(notes))
