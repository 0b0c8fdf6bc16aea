"""Checks that the spectral radius of the next-generation matrix is a threshold where it was taken.

These are the assumptions of Theorem 2 of van den Driessche and Watmough (2002, Math Biosci 180:29), and its
conclusion: R0 - 1 has the sign of the growth rate at the disease-free equilibrium. Each `_fault` function gives the
reason for the user, or None if its checks pass. Imports are infections that arrive while nobody is infected.
"""

import numpy as np

from epidsl.analysis.dynamics import Steady
from epidsl.analysis.numeric import Snapshot
from epidsl.analysis.program import Floats, is_steep, jacobian_of
from epidsl.analysis.search.newton import continuum
from epidsl.analysis.spectrum.eigenvalues import blocks_of, spectrum
from epidsl.diagnostics.collector import listing


def guarded_r0(snapshot: Snapshot) -> float | None:
    """R0, or None where the model has none or it would be no threshold."""
    return None if snapshot.radius is None or guard_fault(snapshot) else snapshot.radius


def guard_fault(snapshot: Snapshot) -> str | None:
    """Why no reproduction number of these infected compartments is a threshold, if so."""
    if (detour := detour_fault(snapshot)) or snapshot.radius is None or snapshot.disease_free is None:
        return detour
    return threshold_fault(snapshot, snapshot.disease_free, snapshot.radius)


def detour_fault(snapshot: Snapshot) -> str | None:
    """Why the infected compartments are not all that infection passes through, if so."""
    model = snapshot.model
    # The state is arbitrary and positive. The test is meant for flows that these parameter values switch off.
    flows = model.detours.bind(snapshot.values)(np.full(len(model.compartments), 0.37))
    names = [state.name for state, flow in zip(model.infection.detours, flows, strict=True) if flow]
    return _passes_through(names) if names else None


def _passes_through(names: list[str]) -> str:
    return (
        f"infection also passes through {listing(names, most=12)}, which the infected compartments leave out, so "
        "their number would be no threshold. Name all of them in an 'infected' statement"
    )


def threshold_fault(snapshot: Snapshot, x: Floats, radius: float) -> str | None:
    """Why the `radius` at the disease-free state `x` is no threshold, if so. A radius of 1 has no sign to check."""
    model, totals = snapshot.model, snapshot.dynamics.totals
    if (np.abs(totals @ x - snapshot.amounts) > 1e-8 * np.abs(totals) @ (x + np.abs(snapshot.initial))).any():
        return "no state without infection was found that keeps the conserved totals"
    is_steady = snapshot.balances(x, 1e-8)
    if not is_steady and (not model.infection.imports or model.generation.flows_at(snapshot, x).any()):
        return "the state without infection is no equilibrium, since some flows of the infected go on when nobody is"
    # With imports, the state is an equilibrium of the uninfected alone.
    steady, state = (snapshot, x) if is_steady else (snapshot.healthy, x[model.uninfected])
    jacobian = jacobian_of(steady.drift, state)
    if is_steady and (names := _links(snapshot, jacobian)):
        return _passes_through(names)
    if abs(radius - 1) < 1e-6 or is_steep(jacobian) or (radius > 1 and not is_steady):
        return None
    # Above 1 the infected must grow, and below 1 nothing may. Only if that quick test fails does the spectrum decide.
    block = jacobian[np.ix_(model.infected, model.infected)] if radius > 1 else jacobian
    if _grows(steady, block) == (radius > 1) and (radius > 1 or not _may_oscillate(snapshot.healthy)):
        return None
    if is_steady:
        verdict = snapshot.spectrum(x).verdict
    else:
        verdict = "marginal" if model.lookback else spectrum(steady, state, continuum(steady, state), None).verdict
    if verdict != ("stable" if radius > 1 else "unstable"):
        return None
    if radius > 1:
        return (
            "a few cases die out at the disease-free equilibrium, though the next-generation matrix has them multiply"
        )
    return (
        "the disease-free equilibrium is unstable, though not by the growth of these infected compartments, so their "
        "number would be no threshold. If others carry infection too, name all in an 'infected' statement"
    )


def _links(snapshot: Snapshot, jacobian: Floats) -> list[str]:
    """The uninfected compartments on a cycle with an infected one in the Jacobian's graph: cases pass through them."""
    model = snapshot.model
    if not model.infection.imports or not jacobian[np.ix_(model.infected, model.uninfected)].any():
        return []
    cycles = [block for block in blocks_of(jacobian != 0) if not set(block).isdisjoint(model.infected)]
    return [model.compartments[row] for block in cycles for row in block if row not in model.infected]


def _grows(steady: Steady, jacobian: Floats) -> bool:
    """Whether some mode grows beyond rounding. In discrete time the multipliers are 1 + the eigenvalues."""
    eigenvalues = np.linalg.eigvals(jacobian)
    rates = np.abs(1 + eigenvalues) - 1 if steady.dynamics.system.equations.discrete else eigenvalues.real
    return bool(rates.max(initial=0.0) > 1e-12 * np.abs(eigenvalues).max(initial=0.0))


def _may_oscillate(healthy: Steady) -> bool:
    """Whether the uninfected have delays and nonlinear rates, so that the Jacobian does not decide their stability."""
    if not healthy.laws:
        return False
    # Linear rates have the same Jacobian at any two states.
    here, there = (jacobian_of(healthy.drift, healthy.initial + share * healthy.scale) for share in (0.1, 0.7))
    return not np.allclose(here, there, rtol=1e-10, atol=0)
