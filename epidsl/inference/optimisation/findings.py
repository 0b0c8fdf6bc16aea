"""What the user must know before trusting an estimate."""

import math
from collections.abc import Iterator, Sequence

import networkx as nx
import numpy as np

from epidsl.diagnostics.collector import listing
from epidsl.diagnostics.records import Diagnostic
from epidsl.inference.optimisation.profiles import Profile
from epidsl.inference.optimisation.search import Optimum
from epidsl.inference.unknowns import Space, Unknown
from epidsl.syntax.spelling import number_text

# How many times further than on its own a param can move if another moves with it: a correlation of 0.9995.
_TANGLED = 32.0
_FLAT = 1e-3
# An interval narrower than this in the search's coordinates, about a factor of e, determines its param all the same.
_NARROW = 1.0


def not_converged(cause: str, fix: str) -> Diagnostic:
    return Diagnostic("W1220", f"the search did not converge: {cause}", None, fix)


def on_bound(unknown: Unknown, value: float) -> Diagnostic:
    message = f"the estimate of '{unknown.name}' sits on its bound, {number_text(value)}"
    fix = "the data would take it further; widen the range if that makes sense, and take its interval as rough"
    return Diagnostic("W1221", message, unknown.family.span, fix)


def undetermined(unknown: Unknown, what: str) -> Diagnostic:
    fix = "give it a value, a range or a prior, or add data that depend on it"
    return Diagnostic("W1222", f"the data {what} '{unknown.name}'", unknown.family.span, fix)


def of_profiles(
    space: Space, best: Optimum, profiles: Sequence[Profile], scale: np.ndarray, walled: Sequence[bool]
) -> Iterator[Diagnostic]:
    """`walled` marks the estimates that have no likelihood just beside them."""
    unknowns, values = space.unknowns, space.values(best.point)
    if not best.converged:
        fix = "these may not be the best values; start from others with --set, try more --starts, or give ranges"
        yield not_converged("it was still finding better values when it stopped", fix)
    pairs = nx.Graph(pair for place, it in enumerate(profiles) for pair in _tangled(place, it, best, scale))
    for group in map(sorted, nx.connected_components(pairs)):
        names = listing(f"'{unknowns[place].name}'" for place in group)
        message = f"the data cannot tell {names} apart: a change in one is made up for by another"
        fix = "only a combination of them is estimated; give one a value or a prior, or add data of another kind"
        yield Diagnostic("W1222", message, unknowns[group[0]].family.span, fix)
    for place, (unknown, profile) in enumerate(zip(unknowns, profiles, strict=True)):
        if place not in pairs:
            yield from _of_one(unknown, float(values[place]), profile, best, walled[place])


def _tangled(place: int, profile: Profile, best: Optimum, scale: np.ndarray) -> Iterator[tuple[int, int]]:
    if profile.low is not None and profile.high is not None and profile.high - profile.low < _NARROW:
        return
    for it in profile.path:
        root = math.sqrt(2 * max(it.loss - best.loss, 0.0))
        moves = abs(it.point - best.point) / scale / max(root, 0.1)
        # One that the data hardly bear on may drift without making up for anything.
        moves[scale == 1] = 0.0
        if moves[place] > _TANGLED:
            yield from ((place, other) for other in np.flatnonzero(moves > _TANGLED).tolist() if other != place)


def _of_one(unknown: Unknown, value: float, profile: Profile, best: Optimum, is_walled: bool) -> Iterator[Diagnostic]:
    if profile.low is None and profile.high is None and max(it.loss for it in profile.path) < best.loss + _FLAT:
        yield undetermined(unknown, "say nothing about")
    elif value in (unknown.low, unknown.high):
        yield on_bound(unknown, value)
    elif is_walled and best.converged:
        message = (
            f"the estimate of '{unknown.name}' sits where the model is about to make no sense, or to rule the data out"
        )
        yield Diagnostic("W1221", message, unknown.family.span, "take its interval as rough")
    elif profile.low is None and profile.high is None:
        yield undetermined(unknown, "rule out no value in the range of")
    elif profile.high is None and math.isinf(unknown.high):
        yield undetermined(unknown, "set no upper limit on")
    elif profile.low is None and math.isinf(unknown.low):
        yield undetermined(unknown, "set no lower limit on")
