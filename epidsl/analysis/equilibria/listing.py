"""Lists the equilibria, and pairs their numbers with their formulas."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from sympy import Expr

from epidsl.analysis.context import MOST_FOR_ALGEBRA, Context
from epidsl.analysis.program import Floats
from epidsl.analysis.search.newton import same_state
from epidsl.symbolic import steady
from epidsl.symbolic.steady import Branch

_GENERAL = "Elimination gave every solution of the equations for params in general position"
_NO_SEARCH = "The list is not complete: without values there can be no search."
_SEARCHED = "The list comes from a numerical search, and is not proved complete"
_NO_SWITCHES = "The list is not complete: without values, equilibria on a switch of the rates are not sought."


@dataclass(frozen=True, eq=False)
class Candidate:
    """`x` is None where params have no value, and `branch` where there is no formula."""

    x: Floats | None
    branch: Branch | None


@dataclass(frozen=True)
class Listing:
    candidates: Sequence[Candidate]
    complete: bool
    completeness: str


def list_equilibria(context: Context, preferred: Sequence[Expr]) -> Listing:
    """Formulas use the `preferred` expressions where they can."""
    if not context.has_values:
        found, whole = _branches(context, preferred)
        if context.model.surfaces[0]:
            return Listing([Candidate(None, branch) for branch in found], False, _NO_SWITCHES)
        words = f"{_GENERAL}. Those that are never feasible are not listed." if whole else _NO_SEARCH
        return Listing([Candidate(None, branch) for branch in found], whole, words)
    guesses, cause = _exact(context)
    snapshot = context.snapshot
    proved = snapshot.equilibria(guesses, effort=0)
    states = snapshot.equilibria(proved, effort=1 if cause else 0.25)
    if not cause and any(x.any() and not any(same_state(x, other) for other in proved) for x in states):
        cause = "some lie where a rate is 0/0"
    hopeless = cause is not None and ("too " in cause or "time" in cause)
    found, _ = _branches(context, preferred, cause if hopeless else None)
    candidates = [Candidate(x, context.branch_of(x, found)) for x in states]
    for branch in (branch for branch in found if not any(branch is candidate.branch for candidate in candidates)):
        closed = context.states_of(branch) if branch.unknown is None else []
        candidates += [Candidate(x, branch) for x in closed if _is_infeasible(x) and snapshot.balances(x, 1e-8)]
    if cause:
        return Listing(candidates, False, f"{_SEARCHED}: {cause}.")
    return Listing(candidates, True, "The list is proved complete at these values, by exact elimination.")


def _is_infeasible(x: Floats) -> bool:
    return bool((x < -1e-9 * np.abs(x).max(initial=0.0)).any())


def _separately(context: Context) -> bool:
    """Whether the disease-free equilibria are those of the system without infection."""
    return bool(context.model.infected) and not context.model.infection.imports


def _exact(context: Context) -> tuple[list[Floats], str | None]:
    """The equilibria that exact algebra gives at the values, and why they may not be all, if so."""
    system, infection, snapshot = context.system, context.model.infection, context.snapshot
    if len(system.live) > MOST_FOR_ALGEBRA:
        return [], "the model is too large"
    known = context.exit_rates(snapshot.initial)
    problems = [(system, infection.compartments, _separately(context))]
    problems += [(infection.healthy, (), False)] if _separately(context) else []
    surfaces, are_all = context.model.surfaces
    problems += [(surface.system, infection.compartments, False) for surface in surfaces]
    states, causes = [], [None if are_all else "the rates have too many switches"]
    for part, infected, skip in problems:
        found, cause = context.budget.attempt(0.25, steady.exact_states, part, known, infected, skip)
        for numbers, isolated in found:
            rows = np.array(numbers)
            states += [snapshot.embedded(x) if part is infection.healthy else x[: len(system.live)] for x in rows]
            cause = None if isolated else "some equilibria form a continuum"
        causes.append(cause)
    return states, next(filter(None, causes), None)


def _branches(context: Context, preferred: Sequence[Expr], hopeless: str | None = None) -> tuple[list[Branch], bool]:
    """The formulas for equilibria, and whether they are all."""
    system, separately = context.system, _separately(context)
    healthy = context.healthy_branches if separately else []
    what = "Formulas for the endemic equilibria" if separately else "Formulas for the equilibria"
    if hopeless or len(system.live) > MOST_FOR_ALGEBRA:
        context.budget.leave_out(what, hopeless or "the model is too large")
        return healthy or [], False
    arguments = (system, context.constant_rates, context.model.infection.compartments, separately, preferred)
    found = context.budget.run(what, 0.3, steady.branches, *arguments)
    others = sorted(found[0], key=lambda branch: [count == 0 for count in branch.state.values()]) if found else []
    return [*(healthy or ()), *others], bool(found) and healthy is not None
